"""Values at nodes whose weights all but vanish, such as the outer nodes of a Hermite rule.

An orthogonal factorisation gives each coordinate to within rounding of the whole vector. A value
is its coordinate over the root of its weight, so at such a node it would be all rounding error.
A product with the operator is accurate entry by entry, though, and these nodes have no influence
on the others. So their values are taken from the equation that the vector satisfies.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hsops._arrays import Array, norms
from hsops.spaces._space import HilbertSpace

_LIGHT = 1e-10  # A share of the largest weight. Its root is what the values lose.
_SWEEPS = 8  # Each gains up to 16 digits, and the least weights are near 1e-200.


def light_nodes(space: HilbertSpace) -> Array | None:
    """Return a mask of such nodes, or None if the space has none."""
    weights = space.gram_diagonal
    if weights is None or not weights.strides[0]:  # Equal weights are stored once.
        return None
    light = weights < _LIGHT * weights.max()
    return light if light.any() else None


def polished(x: Array, light: Array, equation: Callable[[Array], Array]) -> Array:
    """Improve the light coordinates of some rows that satisfy ``x == equation(x)``.

    A change above the rounding of a whole row is no such improvement, and is not made.
    """
    allowed = 1e-12 * norms(x)[:, None]
    with np.errstate(all="ignore"):
        for _ in range(_SWEEPS):
            new = equation(x)
            x = np.where(light & (np.abs(new - x) <= allowed), new, x)
    return x


def orthonormal_rows(F: Array) -> Array:
    """Return an orthonormal basis for the rows of ``F``, accurate in its small columns too."""
    if (gram := _independent_gram(F)) is not None:  # Cholesky's QR is several times quicker.
        return np.asarray(np.linalg.inv(np.linalg.cholesky(gram)) @ F)
    # Householder's method is as accurate if it meets the large entries first.
    order = np.argsort(-np.abs(F).max(axis=0, initial=0), kind="stable")
    Q = np.empty((min(F.shape), F.shape[1]))
    Q[:, order] = np.linalg.qr(F[:, order].T).Q.T
    return Q


def _independent_gram(F: Array) -> Array | None:
    """Return the Gram matrix of the rows of ``F``, or None if they are nearly dependent."""
    with np.errstate(all="ignore"):
        gram: Array = F @ F.T
    lengths = np.sqrt(gram.diagonal())
    if not (len(F) and np.all((lengths > 1e-100) & (lengths < 1e100))):
        return None
    return gram if np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > 0.1 else None
