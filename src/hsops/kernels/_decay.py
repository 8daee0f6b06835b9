"""How a kernel decays at infinity: whether it is square-integrable, and where it is negligible.

On a half-line or the line, even a bounded kernel may not be Hilbert-Schmidt: ``exp(-|x - y|)``,
``1 / (x + y)`` and ``exp(-x y)`` are not. A kernel is if the norm of its rows::

    r(y) = sqrt(integral of |k(y, x)|^2 dx)

is a square-integrable function, and likewise that of its columns. Far out, the nodes are too sparse
to give ``r``. So it is estimated on points that approach the diagonal and the finite edges
geometrically. Only its rate of decay matters, so a crude estimate is enough.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hsops._arrays import EPS, Array, norms
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._diagonal import Kernel, KernelOnPoints
from hsops.spaces._gauss_rules import Piecewise
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import Function, Points, sample_unchecked, scattered_positions
from hsops.spaces._space import HilbertSpace, rule_of
from hsops.spaces._tails import is_square_integrable

# The distances from the diagonal and from the ends, relative to the bounding box.
_DISTANCES = 0.71 * 4.0 ** np.arange(-13, 14)
_MAX_COLUMNS = 64


def warn_unless_kernel_decays(
    function: Function, domain: HilbertSpace, codomain: HilbertSpace
) -> None:
    """Warn if a user's kernel is not square-integrable in the tails of its two spaces."""
    X, Y = rule_of(domain), rule_of(codomain)
    k = partial(sample_unchecked, function, "The kernel")
    rows_decay = is_square_integrable(partial(_row_norms, k, Y, X), Y)
    if rows_decay and is_square_integrable(partial(_row_norms, lambda x, y: k(y, x), X, Y), X):
        return
    _warn(
        "The kernel does not decay fast enough to be square-integrable on "
        f"{X if rows_decay else Y!r}, or scale is far too small. Its norm, trace, determinant and "
        "spectrum on these nodes may mean nothing. If the operator is bounded, solve still checks "
        "its own answer.",
        ConvergenceWarning,
    )


def cells_for(k: Kernel, Y: IntervalRule, X: IntervalRule) -> tuple[Piecewise, Piecewise]:
    """Return the cells of two rules, without those beyond the nodes where ``k`` is negligible."""

    def kernel(y: Points, x: Points) -> Array:
        return k(y.array, x.array)

    def transposed(x: Points, y: Points) -> Array:
        return k(y.array, x.array)

    y_cells = Y.in_cells()
    x_cells = y_cells if X is Y else X.in_cells()
    if not (Y.unbounded_axes() or X.unbounded_axes()):
        return y_cells, x_cells
    y_needed = _needed_cells(kernel, Y, X, y_cells)
    x_needed = _needed_cells(transposed, X, Y, x_cells)
    if X is Y:
        cells = _span_of(y_cells, y_needed | x_needed)
        return cells, cells
    return _span_of(y_cells, y_needed), _span_of(x_cells, x_needed)


def _needed_cells(k: KernelOnPoints, Y: IntervalRule, X: IntervalRule, cells: Piecewise) -> Array:
    """Return a mask of the cells of ``Y`` that lie among its nodes, or hold a part of ``k``."""
    if not Y.unbounded_axes():
        return np.ones(len(cells.edges) - 1, bool)
    starts, stops = cells.edges[:-1], cells.edges[1:]
    sizes = _row_norms(k, Y, X, starts + 0.31 * (stops - starts)) * np.sqrt(stops - starts)
    lower, upper = Y.bounding_box()
    is_among_nodes = (stops > min(Y.nodes[0], lower)) & (starts < max(Y.nodes[-1], upper))
    return np.asarray(is_among_nodes | (sizes > EPS * sizes.max()))


def _span_of(cells: Piecewise, mask: Array) -> Piecewise:
    """Return the rule on the masked cells, on those between them, and on one more at each end."""
    first, last = np.flatnonzero(mask)[[0, -1]]
    return cells if mask.all() else Piecewise(cells.edges[max(first - 1, 0) : last + 3], cells.n)


def _row_norms(k: KernelOnPoints, Y: Rule, X: Rule, y: Array) -> Array:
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
    # A kernel of x + y on the line is largest along the other diagonal.
    edges = np.hstack([np.tile(around_ends, (len(y), 1)), around_diagonal, -around_diagonal])
    edges = np.sort(edges.clip(*X.edges[[0, -1]]))
    edges = edges[:, np.append(True, np.diff(edges).any(axis=0))]  # Many were outside.
    widths = np.diff(edges)
    # The kernel may fail on an end, or on the diagonal. Such a node has next to no weight.
    x = edges[:, :-1] + 0.47 * widths
    x = np.where((widths > 0) & (x != y[:, None]), x, X.nodes[0])
    return x, widths


def _some_nodes(X: Rule, y: Array) -> tuple[Array, Array]:
    """Return a few nodes, with a point near the diagonal if there is one, and equal weights."""
    nodes = X.nodes[scattered_positions(len(X.nodes), _MAX_COLUMNS)]
    x = np.broadcast_to(nodes, (len(y), *nodes.shape))
    box = X.bounding_box()
    if box is not None and y.shape[1:] == nodes.shape[1:] and X.unbounded_axes():
        lower, upper = box
        near_diagonal = np.clip(y, lower, upper)
        for axis, tangent_map in X.unbounded_axes().items():
            is_in_tail = np.isin(np.sign(tangent_map.depth(y[:, axis])), tangent_map.directions)
            near_diagonal[is_in_tail, axis] = y[is_in_tail, axis]
        # Step towards the middle of the box, which cannot leave the set.
        near_diagonal += ((lower + upper) / 2 - np.clip(y, lower, upper)) / 64
        x = np.concatenate([x, near_diagonal[:, None]], axis=1)
    return x, np.ones(x.shape[:2])
