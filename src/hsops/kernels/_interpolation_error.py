"""The error with which the nodes interpolate a kernel, from its last polynomial coefficients.

Source: J. L. Aurentz and L. N. Trefethen, "Chopping a Chebyshev series", 2017.
"""

import numpy as np

from hsops._arrays import Array, norm, norms
from hsops.algebra._form import Form
from hsops.algebra._stored import Diagonal
from hsops.spaces._space import rule_of


def relative_tail(T: Form) -> float:
    """Return an operator's size in the highest modes of its spaces, relative to its norm."""
    x_modes, y_modes = rule_of(T.domain).highest_modes(), rule_of(T.codomain).highest_modes()
    if not (len(x_modes) or len(y_modes)):
        return 0.0
    if isinstance(T, Diagonal):
        if not T.g.ndim:
            return 0.0
        rule = rule_of(T.domain)
        g = T.domain.whitened(T.g * rule.envelope(rule.nodes))
        return _largest_norm(x_modes @ g[:, None]) / (norm(g) or 1.0)
    # An extra last row in each product takes a step of the power method, to estimate the norm.
    start = np.random.default_rng(0).standard_normal(T.shape[1])
    images = T.on_coords(np.vstack([x_modes, start]))
    direction = images[-1] / (norm(images[-1]) or 1.0)
    adjoint_images = T.adjoint_on_coords(np.vstack([y_modes, direction]))
    tail = max(_largest_norm(images[:-1]), _largest_norm(adjoint_images[:-1]))
    return tail / max(norm(adjoint_images[-1]), tail) if tail else 0.0


def _largest_norm(rows: Array) -> float:
    return float(norms(rows).max(initial=0))
