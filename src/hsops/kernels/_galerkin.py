"""Galerkin quadrature for a kernel that is not smooth on the diagonal.

With the Lagrange polynomials ``p_i`` and ``q_j`` of two Gauss rules, and their weight functions
``v`` and ``w``, the Galerkin matrix is::

    A[i, j] = double integral of p_i(y) k(y, x) q_j(x) v(y) w(x) dx dy

The polynomials are real, so the conjugate transpose is the matrix of ``conj(k(x, y))``, and
adjoints are exact. Collocation does not have that property. If one variable ranges over sample
points, its integral is a sum, and the method is product integration.

Both intervals are cut into *cells*, on which the polynomials are of low order to rounding. Each
pair of cells is integrated in one of four ways:

- A pair far from the diagonal takes the tensor Gauss rule.
- A near pair needs no grading if the kernel has only a kink or a jump; see `_smooth_sides`.
- Any other near pair is integrated along the lines ``y - x = t``, on which the kernel is smooth,
  and then over ``t``, on a mesh that is graded geometrically towards 0.
- A singular weight function is not smooth on those lines, and nor is a kernel that is singular in
  a corner. Such a pair is integrated over ``x`` and then over ``y``, with a graded mesh in each,
  which costs more.

Source, for Galerkin's method and graded meshes: K. E. Atkinson, The Numerical Solution of Integral
Equations of the Second Kind, 1997.
"""

import math
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from hsops._arrays import EPS, Array
from hsops._checks import as_count
from hsops._native._blas import one_thread
from hsops.algebra._scalars import number
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._decay import cells_for
from hsops.kernels._diagonal import Kernel, is_nonsmooth_along_diagonal
from hsops.kernels._product_integration import integrals_on_cell, product_weights
from hsops.kernels._smooth_sides import smooth_blocks
from hsops.spaces._gauss_rules import Piecewise
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._quadrature import (
    CELL_ORDER,
    GRADING_DEPTH,
    QUADRATURE_RTOL,
    Gauss,
    GradedQuadrature,
    composite,
    integrate_singular,
    lagrange,
    legendre,
    min_exact_distance,
)
from hsops.spaces._rule import UserRule
from hsops.spaces._sampling import widened
from hsops.spaces._space import HilbertSpace, rule_of

#: The rule of one variable of a split kernel: an interval, or sample points on the line.
SplitRule: TypeAlias = IntervalRule | UserRule

MAX_SPLIT_NODES = 10_000


def interval_rule(space: HilbertSpace) -> IntervalRule:
    """Return the rule of a space on an interval, and raise ValueError for any other."""
    rule = rule_of(space)
    if not isinstance(rule, IntervalRule):
        raise ValueError(
            "A kernel that is singular on the diagonal needs spaces on bounded intervals, "
            f"half-lines or the line, as from L2(a, b), but one is {space!r}. One of its two "
            "spaces may instead hold sample points of one variable, from L2.from_rule."
        )
    return rule


def is_at_points(space: HilbertSpace) -> bool:
    """Tell whether a space holds values at sample points, so that an integral over it is a sum."""
    return isinstance(rule_of(space), UserRule)


def can_split(codomain: HilbertSpace, domain: HilbertSpace) -> bool:
    """Tell whether a kernel between two spaces can be split at its diagonal."""
    try:
        split_rules(codomain, domain)
    except ValueError:
        return False
    return True


def split_rules(codomain: HilbertSpace, domain: HilbertSpace) -> tuple[SplitRule, SplitRule]:
    """Return the rules of ``y`` and ``x``, and raise ValueError unless a split kernel has them."""
    Y, X = rule_of(codomain), rule_of(domain)
    if isinstance(Y, UserRule) and Y.nodes.ndim == 1:
        return Y, interval_rule(domain)
    if isinstance(X, UserRule) and X.nodes.ndim == 1:
        return interval_rule(codomain), X
    return interval_rule(codomain), interval_rule(domain)


@one_thread()
def galerkin_matrix(k: Kernel, Y: SplitRule, X: SplitRule, grade_corners: bool = False) -> Array:
    """Return the integrals of ``k`` against the products of the two rules' basis functions.

    At most one of the rules may be a list of points. With ``grade_corners``, the kernel may have a
    further singularity at an end of the diagonal, as ``1 / sqrt(y^2 - x^2)`` has at 0.
    """
    if isinstance(X, UserRule):
        return galerkin_matrix(lambda x, y: k(y, x), X, Y).T
    if isinstance(Y, UserRule):
        matrix, errors = product_weights(k, Y.nodes, X)
        _warn_if_inaccurate(errors.max(), np.abs(matrix).sum(axis=1).max())
        return np.asarray(Y.weights[:, None] * matrix)
    return _matrix_between_intervals(k, Y, X, grade_corners)


def double_integral(f: Kernel, Y: SplitRule, X: SplitRule) -> complex:
    """Integrate a function that is not smooth on the diagonal over the whole rectangle."""

    # The envelope, which is 1 on a bounded interval, is a sum of the basis functions.
    def without_envelopes(y: Array, x: Array) -> Array:
        return np.asarray(f(y, x) / Y.envelope(y) / X.envelope(x))

    matrix = galerkin_matrix(without_envelopes, Y, X) * X.envelope(X.nodes)
    return number(np.sum(matrix.sum(axis=1) * Y.envelope(Y.nodes)))


def _warn_if_inaccurate(error: float, scale: float) -> None:
    if error > QUADRATURE_RTOL * scale:
        _warn(
            "The integrals across the diagonal have a relative error of about "
            f"{error / scale:.0e}. The kernel, times any weight function, is too "
            "singular there, or floats are too sparse to resolve it; they are densest near 0.",
            ConvergenceWarning,
        )


def _matrix_between_intervals(
    k: Kernel, Y: IntervalRule, X: IntervalRule, grade_corners: bool
) -> Array:
    node_count = max(len(X.nodes), len(Y.nodes))
    as_count(node_count, 'With singular="diagonal", the number of nodes', limit=MAX_SPLIT_NODES)
    y_cells, x_cells = cells_for(k, Y, X)
    # These express the basis functions of the two rules in those of the cells.
    x_basis, y_basis = X.basis_at(x_cells), Y.basis_at(y_cells)
    if len(X.edges) < 10:  # With few pieces, the matrix is nearly full.
        x_basis = x_basis.toarray()
    if min(X.n, Y.n) > CELL_ORDER:
        # Both rules are cut into cells. Their polynomials vary so slowly on one cell that a
        # product of two needs few more nodes than one does.
        t_rule = legendre(CELL_ORDER + 4)
    else:
        t_rule = legendre(X.order_on_cells + Y.order_on_cells)

    corners = _singular_corners(k, Y, X, y_cells, x_cells) if grade_corners else set()
    near_pairs = _NearPairs(k, y_cells, x_cells, t_rule, corners)
    a, b = x_cells.edges[:-1], x_cells.edges[1:]
    matrix, scale = np.zeros((len(Y.nodes), len(X.nodes))), 0.0
    for i, (c, d) in enumerate(pairwise(y_cells.edges)):
        # The strip holds the integrals over cell i in y, which is [c, d], and every cell in x.
        rows = _nodes_of_cell(y_cells, i)
        is_near = np.maximum(a - d, c - b) < np.maximum(b - a, d - c) / 2
        far = np.repeat(~is_near, x_cells.n)
        values = k(y_cells.nodes[rows, None], x_cells.nodes[None, far])
        strip = np.empty((y_cells.n, len(x_cells.nodes)), values.dtype)
        strip[:, far] = y_cells.weights[rows, None] * values * x_cells.weights[far]
        importance = Y.envelope(d) * X.envelope(d)  # Far out in a tail, the basis is small.
        for j in np.flatnonzero(is_near).tolist():
            block = near_pairs.integrate(i, j, importance)
            strip = widened(strip, block)
            strip[:, _nodes_of_cell(x_cells, j)] = block
        scale += importance * np.abs(strip).sum()

        # Each of these rows of y_basis has an entry for each node of the piece that holds the cell.
        entries = slice(rows.start * Y.n, rows.stop * Y.n)
        first_node = y_basis.indices[entries.start]
        cell_basis = y_basis.data[entries].reshape(y_cells.n, Y.n)
        matrix = widened(matrix, strip)
        matrix[first_node : first_node + Y.n] += cell_basis.T @ (strip @ x_basis)

    _warn_if_inaccurate(near_pairs.error, scale)
    return matrix


def _nodes_of_cell(cells: Piecewise, index: int) -> slice:
    return slice(index * cells.n, (index + 1) * cells.n)


def _singular_corners(
    k: Kernel, Y: IntervalRule, X: IntervalRule, y_cells: Piecewise, x_cells: Piecewise
) -> set[tuple[int, int]]:
    """Return the pairs of cells at the ends of the diagonal on whose lines ``k`` is not smooth."""
    start, end = max(Y.edges[0], X.edges[0]), min(Y.edges[-1], X.edges[-1])
    pairs = set()
    for corner, inwards in (start, end), (end, start):
        if start < end and np.isfinite(corner):
            inside = np.nextafter(corner, inwards)
            i, j = (int(np.searchsorted(c.edges[1:-1], inside)) for c in (y_cells, x_cells))
            a = max(y_cells.edges[i], x_cells.edges[j])
            b = min(y_cells.edges[i + 1], x_cells.edges[j + 1])
            if is_nonsmooth_along_diagonal(k, a, b):
                pairs.add((i, j))
    return pairs


class _NearPairs:
    """Integrates over the pairs of cells that are near the diagonal, and adds up their errors."""

    def __init__(
        self,
        k: Kernel,
        y_cells: Piecewise,
        x_cells: Piecewise,
        t_rule: Gauss,
        singular_corners: set[tuple[int, int]],
    ) -> None:
        self._k, self._y_cells, self._x_cells, self._t_rule = k, y_cells, x_cells, t_rule
        self._singular_corners = singular_corners
        self._singular_in_x = x_cells.singular_pieces()
        self._singular_in_y = y_cells.singular_pieces()
        #: The blocks that need no grading, or were computed along with their mirror images.
        self._known = smooth_blocks(k, x_cells) if x_cells is y_cells else {}
        self.error = 0.0

    def integrate(self, i: int, j: int, importance: Array | float) -> Array:
        """Return the block of integrals over cell ``i`` in ``y`` and cell ``j`` in ``x``."""
        if (i, j) in self._known:
            return self._known.pop((i, j))
        k, y_cells, x_cells = self._k, self._y_cells, self._x_cells
        if self._singular_in_y[i] or self._singular_in_x[j] or (i, j) in self._singular_corners:
            block, error = _iterated_integral(k, y_cells, i, x_cells, j)
        else:
            # Cells grow along a tail, but a layer along the diagonal may stay as thin as it was.
            depth = GRADING_DEPTH * math.sqrt(importance)
            blocks, error = _integral_along_lines(k, y_cells, i, x_cells, j, self._t_rule, depth)
            block, has_mirror_image = blocks[0], len(blocks) == 2
            if has_mirror_image and i == j:
                block = block + blocks[1].T
            elif has_mirror_image:
                self._known[j, i] = blocks[1].T
        self.error += float(importance * error)
        return block


def _integral_along_lines(
    k: Kernel, y_cells: Piecewise, i: int, x_cells: Piecewise, j: int, t_rule: Gauss, depth: float
) -> tuple[Array, float]:
    """Integrate over a pair of cells along the lines ``y - x = t``, and then over ``t``.

    Returns a stack of blocks, and their error. The first block is for ``k(y, x)``. If both
    variables have the same cells, the same nodes serve the mirror image of the pair, and a second
    block is for ``k(x, y)``. A cell paired with itself is then integrated only where ``y > x``.
    """
    c, d = y_cells.edges[i : i + 2]
    a, b = x_cells.edges[j : j + 2]
    if b - a < (d - c) / 2:  # The length of a line is exact only across the narrower cell.
        blocks, error = _integral_along_lines(
            lambda x, y: k(y, x), x_cells, j, y_cells, i, t_rule, depth
        )
        return blocks.swapaxes(1, 2), error
    same_cells = x_cells is y_cells
    has_weight = x_cells.weight is not None or y_cells.weight is not None
    line_rule = legendre(max(x_cells.n, y_cells.n) + (24 if has_weight else 8))

    def lines(t: Array) -> tuple[Array, Array]:
        """Return the nodes on each line ``y - x = t``, as ``y - c``, and the length of the line."""
        start, stop = np.maximum(0, a - c + t), np.minimum(d - c, b - c + t)
        lengths = np.maximum(stop - start, 0)
        offsets = lengths * line_rule.nodes[:, None]
        offsets += start
        return offsets, lengths

    def integrand(t: Array, side: float) -> Array:
        """Return the kernel at the nodes of each line, times the weights and the line's length."""
        y, lengths = lines(t)
        y += c
        np.minimum(y, d, out=y)
        x = y - t  # Computed from y, so that the distance between them is not rounded.
        np.clip(x, a, b, out=x)
        on_diagonal = y == x
        if on_diagonal.any():
            y[on_diagonal] = np.nextafter(y[on_diagonal], side * np.inf)
        values = np.array([k(y, x), k(x, y)] if same_cells else [k(y, x)])
        values *= y_cells.density(y) * x_cells.density(x) * lengths
        return values

    # Where the cells only touch, the lines near the diagonal are short, and contribute little.
    cells_overlap = max(a, c) < min(b, d)
    if not cells_overlap:
        depth /= GRADING_DEPTH ** (1 / 3)
    min_distance = max(depth * min(b - a, d - c), float(min_exact_distance(max(-a, b, -c, d))))
    # The integral along a line is a smooth function of t, except at the corners and at t = 0.
    nearest_to_zero = min(max(0, c - b), d - a)
    breakpoints = np.array([c - b, c - a, d - b, d - a, nearest_to_zero])
    breakpoints[np.abs(breakpoints) < min(min_distance, (b - a) / 2**20, (d - c) / 2**20)] = 0

    blocks, error = np.zeros((2 if same_cells else 1, y_cells.n, x_cells.n)), 0.0
    for t0, t1 in pairwise(np.sort(breakpoints)):
        is_empty = t1 - t0 <= 2 * EPS * (d - c + b - a)
        if is_empty or (same_cells and i == j and t0 < 0):
            continue
        side = np.sign(t0 + t1)
        near, far = sorted([abs(t0), abs(t1)])
        if near == 0:
            graded = GradedQuadrature(far, min_distance)
            t = side * graded.nodes
            terms, errors = graded.weighted_terms(integrand(t, side))
            error += float(np.sum(line_rule.weights * errors))
        else:
            count = math.ceil(math.log(far / near, 4))
            geometric_mesh = near * (far / near) ** (np.arange(count + 1) / count)
            distances, weights = composite(geometric_mesh, CELL_ORDER + 16)
            t = side * distances
            terms = integrand(t, side) * weights

        # A product of two basis functions is a polynomial in t, which a few lines determine. So
        # move the terms from the many graded lines to those few, and evaluate the basis only there.
        interpolation = lagrange((t - t0) / (t1 - t0), t_rule.nodes, t_rule.barycentric)
        moments = line_rule.weights[:, None] * (terms @ interpolation)
        t = t0 + (t1 - t0) * t_rule.nodes
        offsets, _ = lines(t)
        x_basis = x_cells.basis_on_piece(j, (offsets + (c - a - t)).ravel() / (b - a))
        y_basis = y_cells.basis_on_piece(i, offsets.ravel() / (d - c))
        blocks = widened(blocks, moments)
        for block, block_moments in zip(blocks, moments, strict=True):
            block += y_basis.T @ (x_basis * block_moments.reshape(-1, 1))
    return blocks, error


def _iterated_integral(
    k: Kernel, y_cells: Piecewise, i: int, x_cells: Piecewise, j: int
) -> tuple[Array, float]:
    """Integrate over a pair of cells in ``x`` and then in ``y``. Return the block and its error.

    The weight functions may be singular at the edges of the cells.
    """
    c, d = y_cells.edges[i : i + 2]
    a, b = x_cells.edges[j : j + 2]
    modes = _modal_basis(x_cells, j)

    def inner_integrals(y: Array) -> Array:
        """Return a row of integrals over ``x`` for each mode, and a last row with their errors."""
        moments, errors = integrals_on_cell(k, y, x_cells, j, singular_edges=True)
        return np.vstack([(moments @ modes).T, errors])

    def outer_integrand(row: Array, y: Array) -> Array:
        batches = np.array_split(y.ravel(), math.ceil(y.size / 16))
        inner = np.hstack([inner_integrals(batch) for batch in batches])
        return np.asarray(inner.reshape(-1, *y.shape) * y_cells.density(y))

    integrals, outer_errors, _ = integrate_singular(
        outer_integrand,
        np.array([[a, b, c, d]]),
        np.array([c, d]),
        basis=lambda y: y_cells.basis_on_piece(i, (y - c) / (d - c)),
        clearance=2**18,  # The graded mesh in x must fit between y and an edge.
    )
    modal_block, inner_errors = integrals[:-1, 0], integrals[-1]
    block = np.linalg.solve(modes.T, modal_block).T
    return block, float(outer_errors[0] + abs(inner_errors.sum()))


def _modal_basis(cells: Piecewise, j: int) -> Array:
    """Return polynomials of rising degree at the nodes of a cell, one in each column.

    The first is 1, and the others vanish at the end where the weight function is larger. They
    replace the Lagrange polynomials because the extrapolation in a graded rule is not linear: its
    errors in those steep polynomials would not cancel in a smooth function. These decrease with
    their degree, as the coefficients of a smooth function do.
    """
    a, b = cells.edges[j : j + 2]
    nodes = _nodes_of_cell(cells, j)
    t, weights = 2 * (cells.nodes[nodes] - a) / (b - a) - 1, cells.weights[nodes]
    heavier_end = np.sign(t @ weights or 1)
    vanishing = (t - heavier_end)[:, None] * np.polynomial.chebyshev.chebvander(t, cells.n - 2)
    sqrt_weights = np.sqrt(weights / weights.sum())[:, None]
    orthonormal = np.linalg.qr(sqrt_weights * vanishing).Q / sqrt_weights
    return np.column_stack([np.ones(cells.n), orthonormal / np.arange(2, cells.n + 1) ** 4])
