"""The test of whether a kernel is square-integrable at infinity.

On a half-line or the line, even a bounded kernel may not be Hilbert-Schmidt: ``exp(-|x - y|)``,
``1 / (x + y)`` and ``exp(-x y)`` are not. A kernel is if the norm of its rows::

    r(y) = sqrt(integral of k(y, x)^2 dx)

is a square-integrable function, and likewise that of its columns. Far out, the nodes are too sparse
to give ``r``. So it is estimated on points that approach the diagonal and the finite edges
geometrically. Only its rate of decay matters, so a crude estimate is enough.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, norms
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import Function, Points, sample_unchecked, scattered_positions
from hsops.spaces._tails import is_square_integrable, with_vanishing_tails

_Kernel: TypeAlias = Callable[[Points, Points], Array]

# The distances from the diagonal and from the ends, relative to the bounding box.
_DISTANCES = 0.71 * 4.0 ** np.arange(-13, 14)
_MAX_COLUMNS = 64


def warn_unless_kernel_decays(function: Function, Y: Rule, X: Rule) -> None:
    """Warn if a user's kernel is not square-integrable in the tails of its two rules."""
    k = partial(sample_unchecked, with_vanishing_tails(function, Y, X), "The kernel")
    rows_decay = is_square_integrable(partial(_row_norms, k, Y, X), Y)
    if rows_decay and is_square_integrable(partial(_row_norms, lambda x, y: k(y, x), X, Y), X):
        return
    _warn(
        f"The kernel does not decay fast enough to be square-integrable on "
        f"{X if rows_decay else Y!r}, or scale is far too small. Its norm, trace, determinant and "
        "spectrum on these nodes may mean nothing. If the operator is bounded, solve still checks "
        "its own answer.",
        ConvergenceWarning,
    )


def _row_norms(k: _Kernel, Y: Rule, X: Rule, y: Array) -> Array:
    """Return an estimate of ``r`` at each of the points ``y``."""
    if isinstance(X, IntervalRule) and y.ndim == 1:
        x, weights = _graded_midpoint_rule(X, y)
    else:
        x, weights = _some_nodes(X, y)
    values = k(Y.points(y).new_axis(), X.points(x))
    return norms(np.where(np.isfinite(values), values, 0) * np.sqrt(weights))


def _graded_midpoint_rule(X: IntervalRule, y: Array) -> tuple[Array, Array]:
    """Return a row of nodes and of weights for each ``y``."""
    lower, upper = X.bounding_box()
    distances = (upper - lower) * _DISTANCES
    around_ends = np.append(lower + distances, upper - distances)
    around_diagonal = y[:, None] + np.append(distances, -distances)
    edges = np.hstack([np.tile(around_ends, (len(y), 1)), around_diagonal])
    edges = np.sort(edges.clip(*X.edges[[0, -1]]))
    widths = np.diff(edges)
    # A subinterval of no width lies on an end, where the kernel may fail. So move its node inside.
    x = np.where(widths > 0, edges[:, :-1] + 0.47 * widths, X.nodes[0])
    return x, widths


def _some_nodes(X: Rule, y: Array) -> tuple[Array, Array]:
    """Return a few nodes, with a point near the diagonal if there is one, and equal weights."""
    nodes = X.nodes[scattered_positions(len(X.nodes), _MAX_COLUMNS)]
    x = np.broadcast_to(nodes, (len(y), *nodes.shape))
    box = X.bounding_box()
    if box is not None and y.shape[1:] == nodes.shape[1:] and X.unbounded_axes():
        lower, upper = box
        near_diagonal = np.clip(y, lower, upper)
        for axis, map in X.unbounded_axes().items():
            is_in_tail = np.isin(np.sign(map.depth(y[:, axis])), map.directions)
            near_diagonal[is_in_tail, axis] = y[is_in_tail, axis]
        # Step towards the middle of the box, which cannot leave the set.
        near_diagonal += ((lower + upper) / 2 - np.clip(y, lower, upper)) / 64
        x = np.concatenate([x, near_diagonal[:, None]], axis=1)
    return x, np.ones(x.shape[:2])
