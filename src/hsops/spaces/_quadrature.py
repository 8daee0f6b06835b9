"""Quadrature formulas and polynomial interpolation, on plain arrays.

The module approximates ``integral of f(x) w(x) dx`` by ``sum(weights * f(nodes))`` in three cases.

*Smooth integrands* get Gauss-Legendre rules. The polynomial through values at their nodes is
evaluated by the barycentric formula [1].

*Integrands that are singular at known points* get a geometrically graded mesh. Its layers approach
the singular point, each a quarter as far from it as the one before. For any mix of powers and
logarithms, the integrals over the layers form a sum of geometric series. So the integral over the
remaining gap is extrapolated, with Wynn's epsilon algorithm [2]. Floats are sparse near a point
other than 0. The nodes of the layers therefore lie at distances that have few binary digits, and
can be added to the point without rounding.

*A user's weight function* ``w`` gets its own Gauss rule, by the discretised Stieltjes
procedure [3].

References
----------
[1] J.-P. Berrut and L. N. Trefethen, "Barycentric Lagrange interpolation", 2004.
[2] P. Wynn, "On a device for computing the e_m(S_n) transformation", 1956.
[3] W. Gautschi, "Orthogonal Polynomials: Computation and Approximation", 2004.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, first, frozen
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._sampling import Function, Points, sample

#: The number of nodes on a cell. `cell_edges` cuts an interval into cells so short that this many
#: nodes on each represent a given polynomial to working precision.
CELL_ORDER = 32
#: How close the layers come to a singular point, relative to the length over which the smooth part
#: of the integrand varies.
GRADING_DEPTH = 2.0**-31
#: A singular integral whose estimated relative error exceeds this deserves a warning.
QUADRATURE_RTOL = 1e-8

_ROUNDING_ULPS = 16  # A singular point this many floats from a jump is taken to lie on it.
_LAYER_ORDER = 24  # The number of nodes in a layer.
_INNERMOST_BITS = 8  # The number of binary digits in the nodes of the innermost layer.
_EXTRAPOLATED_LAYERS = 7  # This many give two estimates for a sum of three geometric series.


# Gauss rules and barycentric interpolation.


class Gauss(NamedTuple):
    """A Gauss rule on [0, 1], with the barycentric weights of its nodes."""

    nodes: Array
    weights: Array
    barycentric: Array


@lru_cache(maxsize=128)
def legendre(n: int) -> Gauss:
    """Return the Gauss-Legendre rule with ``n`` nodes."""
    import scipy.special

    nodes = scipy.special.roots_legendre(n)[0]
    # SciPy's weights lose digits near the ends as n grows, and those from the recurrence do not.
    k = np.arange(1, n)
    weights = _gauss_weights(nodes, np.zeros(n), k / np.sqrt(4 * k * k - 1.0))
    return Gauss(frozen((nodes + 1) / 2), frozen(weights), frozen(_barycentric_weights(nodes)))


def _gauss_weights(nodes: Array, diagonal: Array, off_diagonal: Array) -> Array:
    """Return the Gauss weights of a Jacobi matrix whose eigenvalues are ``nodes``. They sum to 1.

    The weight at ``x`` is the Christoffel function ``1 / sum(p_k(x)**2)``, where the orthonormal
    polynomials ``p_k`` come from the three-term recurrence.
    """
    previous, current = np.zeros_like(nodes), np.ones_like(nodes)
    sum_of_squares = np.ones_like(nodes)
    for k, coefficient in enumerate(off_diagonal):
        previous_coefficient = off_diagonal[k - 1] if k else 0
        following = (nodes - diagonal[k]) * current - previous_coefficient * previous
        previous, current = current, following / coefficient
        sum_of_squares += current * current
    return np.asarray(1 / sum_of_squares / np.sum(1 / sum_of_squares))


def _barycentric_weights(nodes: Array) -> Array:
    """Return ``1 / prod(x_j - x_k for k != j)`` for sorted nodes, up to a common factor."""
    # Sum logarithms, since the products overflow. The sums stay small if distances are measured in
    # quarters of the interval, which is its logarithmic capacity.
    scale = 4 / (np.ptp(nodes) or 1)
    log_products = np.empty(len(nodes))
    for j, node in enumerate(nodes):
        distances = np.abs(np.delete(nodes, j) - node)
        log_products[j] = np.log(distances * scale).sum()
    signs = (-1.0) ** np.arange(len(nodes))
    return np.asarray(signs * np.exp(log_products.min() - log_products))


def lagrange(t: Array, nodes: Array, barycentric: Array) -> Array:
    """Evaluate the Lagrange basis polynomials at ``t``, along a new last axis.

    ``nodes`` and their ``barycentric`` weights lie along the last axis, and broadcast with ``t``.
    """
    # This is a hot spot. NumPy is fastest in place, and with the long axis contiguous.
    n = nodes.shape[-1]
    terms = np.empty((n, t.size)).T.reshape(*t.shape, n)
    np.subtract(t[..., None], nodes, out=terms)
    terms += 1e-290  # This avoids 0 / 0 at a node, and is too small to change any other term.
    np.divide(barycentric, terms, out=terms)
    terms *= 1 / terms.sum(axis=-1, keepdims=True)
    return terms


@cache
def to_high_coefficients(n: int) -> Array:
    """Return the matrix from values at ``n`` Gauss nodes to their last Legendre coefficients.

    Those are the last four that a cell holds, and all beyond. A resolved function has none.
    """
    gauss, degrees = legendre(n), np.arange(min(n, CELL_ORDER) - 4, n)
    polynomials = np.polynomial.legendre.legvander(2 * gauss.nodes - 1, n - 1)[:, degrees]
    return frozen(polynomials * np.sqrt(2 * degrees + 1) * gauss.weights[:, None])


def composite(edges: Array, n: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a composite rule with ``n`` Gauss nodes on each subinterval.

    The edges, nodes and weights all lie along the last axis.
    """
    rule = legendre(n)
    widths = np.diff(edges)[..., None]
    nodes = edges[..., :-1, None] + widths * rule.nodes
    weights = widths * rule.weights
    shape = (*edges.shape[:-1], widths.shape[-2] * n)
    return nodes.reshape(shape), weights.reshape(shape)


def cell_edges(a: float, b: float, n: int) -> Array:
    """Cut [a, b] into cells on which `CELL_ORDER` nodes resolve a polynomial of degree ``n``."""
    # Such a polynomial oscillates fastest near the ends. With Chebyshev points as edges, each cell
    # holds about three of its oscillations.
    count = 1 if n <= CELL_ORDER else math.ceil(n / 6)
    edges: Array = a + (b - a) * np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
    edges[-1] = b
    return edges


def format_point(x: float, length: float, digits: int = 6) -> str:
    """Format a point of an interval of this ``length``, with more digits if it lies far from 0."""
    extra_digits = int(math.log10(max(abs(x) / length, 1)))
    return f"{x:.{digits + extra_digits}g}"


# Graded meshes, for integrands that are singular at known points.


def min_exact_distance(coordinate: Array | float) -> Array:
    """Return the least distance from a point at which the nodes of a layer are exact floats."""
    return np.asarray(2**_INNERMOST_BITS * np.spacing(np.maximum(np.abs(coordinate), 1e-280)))


class GradedQuadrature:
    """Quadrature on [0, length] for an integrand that is singular at 0.

    The layers reach down to about ``min_distance``. Both arguments may be arrays, which gives one
    rule for each entry, with its ``nodes`` and ``weights`` along a new last axis.
    """

    def __init__(self, length: Array | float, min_distance: Array | float) -> None:
        # The layers end at a power of 2, so that all their edges are powers of 2.
        top = 2.0 ** np.floor(np.log2(np.asarray(length) / 16))[..., None]
        layers_needed = np.floor(np.log2(top / np.asarray(min_distance)[..., None]) / 2)
        layers_needed = np.maximum(layers_needed, 4)
        self._layer_count = int(layers_needed.max())

        # A rule that needs fewer layers than the others is padded with layers of zero width.
        edges = np.minimum(top * 4 ** (np.arange(self._layer_count + 1) - layers_needed), top)
        widths = np.diff(edges)[..., None]
        layers = [_layer_rule(k) for k in range(self._layer_count)]
        layer_nodes = edges[..., :-1, None] + widths * np.array([nodes for nodes, _ in layers])
        layer_weights = widths * np.array([weights for _, weights in layers])

        # The gap between 0 and the layers has one node, which will carry the extrapolated integral.
        gap_node, gap_weight = edges[..., :1] / 8, np.zeros_like(top)

        # The two outer subintervals need more nodes, for the polynomials in the integrand.
        middle_nodes, middle_weights = composite(top * [1, 4], CELL_ORDER)
        outer_edges = np.concatenate([4 * top, np.asarray(length)[..., None]], axis=-1)
        outer_nodes, outer_weights = composite(outer_edges, CELL_ORDER + 16)

        def joined(*parts: Array) -> Array:
            return np.concatenate([part.reshape(*top.shape[:-1], -1) for part in parts], axis=-1)

        self.nodes = joined(gap_node, layer_nodes, middle_nodes, outer_nodes)
        self.weights = joined(gap_weight, layer_weights, middle_weights, outer_weights)

    def weighted_terms(self, values: Array) -> tuple[Array, Array]:
        """Return the terms of each quadrature sum, and an estimate of its error.

        ``values`` holds the integrand at the nodes. The first term is the extrapolated integral
        over the gap. It is 0 if the integrals over the layers diverge.
        """
        terms = values * self.weights
        count = min(self._layer_count, _EXTRAPOLATED_LAYERS)
        innermost = terms[..., 1 : 1 + count * _LAYER_ORDER]
        layer_integrals = innermost.reshape(*terms.shape[:-1], count, _LAYER_ORDER).sum(axis=-1)
        terms[..., 0], error = series_tail(layer_integrals)
        return terms, error


@cache
def _layer_rule(k: int) -> tuple[Array, Array]:
    """Return the nodes and weights on [0, 1] for layer ``k``, counted from the innermost.

    The Gauss nodes are rounded to few binary digits. The weights are those of the interpolatory
    rule at the rounded nodes.
    """
    scale = 2.0 ** min(_INNERMOST_BITS + 2 * k, 60)
    nodes = np.round(legendre(_LAYER_ORDER).nodes * scale) / scale
    vandermonde = np.polynomial.legendre.legvander(2 * nodes - 1, _LAYER_ORDER - 1)
    legendre_moments = np.eye(_LAYER_ORDER)[0]
    return nodes, np.linalg.solve(vandermonde.T, legendre_moments)


def series_tail(terms: Array) -> tuple[Array, Array]:
    """Extrapolate the sum of the remaining terms of a series, and estimate the error of that.

    ``terms`` holds the last known terms along its last axis, the latest first. The method is Wynn's
    epsilon algorithm. Each even column of its table is exact for one more geometric series. The
    result comes from the column whose two latest entries agree best. The terms may be complex.
    """
    terms = np.moveaxis(terms, -1, 0)
    scale = np.abs(terms[:2]).max(axis=0)
    decreasing = np.abs(terms[0]) < 0.999 * scale
    tail, error = np.zeros_like(scale), scale
    with np.errstate(all="ignore"):
        # The partial sums, measured from the latest one, so that their limit is the tail.
        column = -np.cumsum([tail, *terms], axis=0) / scale
        previous = np.zeros_like(column)
        for _ in range((len(terms) - 1) // 2):
            for _ in range(2):  # Advance to the next even column.
                differences = column[1:] - column[:-1]
                differences[differences == 0] = np.nan
                previous, column = column, previous[1 : len(column)] + 1 / differences
            # The terms of a convergent series may grow for a while. A divergent series shows itself
            # by a tail that points away from its terms, since Re(r / (1 - r)) < 0 if |r| > 1.
            converges = decreasing | ((column[0] * terms[0].conj()).real > 0)
            change = np.where(converges, np.abs(column[0] - column[1]) * scale, np.inf)
            tail = np.where(change < error, column[0] * scale, tail)
            error = np.fmin(change, error)
    return tail, error


class _Batch(NamedTuple):
    """Quadrature sums over some subintervals. Sum ``k`` is part of the integral ``rows[k]``."""

    rows: Array
    nodes: Array
    terms: Array


def integrate_singular(
    f: Callable[[Array, Array], Array],
    points: Array,
    mesh: Array,
    *,
    jumps: Array | None = None,
    basis: Callable[[Array], Array] = lambda z: np.ones((*z.shape, 1)),
    clearance: float = 1,
) -> tuple[Array, Array, Array]:
    """Integrate ``f(row, z) * basis(z)`` with respect to ``z``, for each row of ``points``.

    Parameters
    ----------
    f : callable
        The integrand. It takes arrays of row numbers and of nodes, which broadcast.
    points : array
        For each integral, a row of the points at which its integrand is singular.
    mesh : array
        The edges of a mesh on the interval of integration. Its subintervals show how fast ``f``
        may vary away from the singular points.
    jumps : array, optional
        The edges of the mesh at which ``f`` may jump. By default, only its two ends.
    basis : callable, optional
        Evaluates smooth functions at the nodes, along a new last axis.
    clearance : float, optional
        The layers stay this many times as far from a singular point as rounding requires.

    Returns
    -------
    integrals : array
        Its last two axes are the row and the basis function. Any axes that ``f`` adds come first.
    errors, abs_integrals : array
        For each row, the error of extrapolation and the integral of ``abs(f)``.
    """
    points = np.sort(points)
    row_count = len(points)
    start, end = mesh[0], mesh[-1]
    radius = _grading_radii(points, mesh, mesh[[0, -1]] if jumps is None else jumps)
    batches, errors = [], np.zeros(row_count)

    # Each side of each distinct singular point gets a graded rule, if it lies within the mesh.
    is_distinct = np.diff(points, prepend=-np.inf) > 0
    slack = _ROUNDING_ULPS * np.spacing(np.abs(points))
    has_left_side = (points > start + slack) & (points <= end + slack)
    has_right_side = (points >= start - slack) & (points < end - slack)
    is_right, rows, columns = np.nonzero(is_distinct & np.array([has_left_side, has_right_side]))
    if len(rows):
        centre, length = points[rows, columns], radius[rows, columns]
        min_distance = min_exact_distance(centre)
        rule = GradedQuadrature(
            length, np.maximum(GRADING_DEPTH * length, clearance * min_distance)
        )
        distances = np.maximum(rule.nodes, min_distance[:, None] / 2**_INNERMOST_BITS)
        direction = 2 * is_right[:, None] - 1
        nodes = _moved_off(points[rows], centre[:, None] + direction * distances, is_right)
        terms, error = rule.weighted_terms(f(rows[:, None], nodes))
        # Between two points that nearly coincide there are too few floats to resolve the
        # integrand, so that whole part of the integral counts as error.
        too_short = length < 2**8 * min_distance
        error = np.where(too_short, np.abs(terms).sum(axis=-1), error)
        np.add.at(errors, rows, _sum_leading_axes(error))
        batches.append(_Batch(rows, nodes, terms))

    # The rest of the interval gets Gauss rules.
    rows, nodes, weights = _rules_outside_radii(points, radius, mesh)
    if len(rows):
        batches.append(_Batch(rows, nodes, f(rows[:, None], nodes) * weights))

    rows = np.concatenate([batch.rows for batch in batches])
    sums = [(batch.terms[..., None, :] @ basis(batch.nodes))[..., 0, :] for batch in batches]
    abs_sums = [_sum_leading_axes(np.abs(batch.terms).sum(axis=-1)) for batch in batches]
    belongs_to_row = rows == np.arange(row_count)[:, None]
    integrals = belongs_to_row @ np.concatenate(sums, axis=-2)
    return integrals, errors, np.bincount(rows, np.concatenate(abs_sums), row_count)


def _grading_radii(points: Array, mesh: Array, jumps: Array) -> Array:
    """Return how far the graded rule of each singular point extends.

    It goes at most half way to the next singular point or jump, and no further than the local width
    of the mesh.
    """
    to_points = np.abs(points[..., None] - points[:, None])
    to_jumps = np.abs(points[..., None] - jumps)
    # No rule fits between 0.1 * 3 and a break at 0.3, so in effect the break moves to the point.
    to_jumps[to_jumps <= _ROUNDING_ULPS * np.spacing(np.abs(points))[..., None]] = 0
    distances = np.concatenate([to_points, to_jumps], axis=-1)
    to_nearest = np.where(distances > 0, distances, np.inf).min(axis=-1)
    mesh_width = np.diff(mesh)[np.searchsorted(mesh[1:-1], points)]
    return np.asarray(np.maximum(np.minimum(to_nearest / 2, mesh_width), 1e-280))


def _rules_outside_radii(points: Array, radius: Array, mesh: Array) -> tuple[Array, Array, Array]:
    """Return the rows, nodes and weights of Gauss rules for what the graded rules do not cover."""
    # Cut the mesh at 1, 4, 16, ... radii from each point, so that no subinterval is long compared
    # with its distance from a singularity.
    count = np.ceil(np.log2(np.ptp(mesh) / radius.min()) / 2)
    distances = radius[..., None] * 4 ** np.arange(max(count, 1))
    cuts = points[..., None] + np.concatenate([-distances, distances], axis=-1)
    cuts = cuts.reshape(len(points), -1).clip(mesh[0], mesh[-1])
    edges = np.sort(np.hstack([np.tile(mesh, (len(points), 1)), cuts]))

    lower, upper = edges[:, :-1, None], edges[:, 1:, None]
    within_radius = (lower >= (points - radius)[:, None]) & (upper <= (points + radius)[:, None])
    has_width = np.diff(edges) > 4 * np.spacing(np.abs(edges[:, 1:]))
    rows, k = np.nonzero(has_width & ~within_radius.any(axis=-1))
    nodes, weights = composite(np.stack([edges[rows, k], edges[rows, k + 1]], axis=-1), CELL_ORDER)
    return rows, _moved_off(points[rows], nodes, np.ones(len(rows))), weights


def _moved_off(points: Array, nodes: Array, to_right: Array) -> Array:
    """Move each node that rounding has put on a singular point to the adjacent float."""
    towards = np.where(to_right, np.inf, -np.inf)[:, None]
    for point in points.T:
        nodes = np.where(nodes == point[:, None], np.nextafter(nodes, towards), nodes)
    return nodes


def _sum_leading_axes(array: Array) -> Array:
    return np.asarray(array.reshape(-1, array.shape[-1]).sum(axis=0))


# The Gauss rule of a user's weight function.


class _DiscreteMeasure(NamedTuple):
    """Point masses on [0, 1] that approximate a measure, and the error of their total."""

    points: Array
    masses: Array
    error: float


def weighted_gauss(weight: Function, a: float, b: float, n: int) -> Gauss:
    """Return the Gauss rule of ``weight(x) dx`` on [a, b], mapped to [0, 1]."""
    import scipy.linalg

    measure = _discretise_weight(weight, a, b, degree=2 * n + CELL_ORDER + 1)
    finer_measure = _discretise_weight(weight, a, b, degree=3 * n + 2 * CELL_ORDER)
    total = measure.masses.sum()
    error = measure.error + abs(total - finer_measure.masses.sum())
    piece = f"[{format_point(a, b - a)}, {format_point(b, b - a)}]"
    if np.count_nonzero(measure.masses) < 2 * n:
        raise ValueError(f"weight is zero on nearly all of {piece}, but must be positive.")
    if error > total * (1e-7 + 1e3 * np.spacing(max(abs(a), abs(b))) / (b - a)):
        _warn(
            f"weight is not resolved on {piece}: its integral is uncertain by "
            f"{error:.1e}. Put breaks where it has a kink, a jump or a peak.",
            ConvergenceWarning,
        )
    diagonal, off_diagonal = _stieltjes(measure.points, measure.masses / total, n)
    nodes = scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal)
    weights = _gauss_weights(nodes, diagonal, off_diagonal)
    return Gauss(nodes, weights * total / (b - a), _barycentric_weights(nodes))


def _stieltjes(x: Array, probabilities: Array, n: int) -> tuple[Array, Array]:
    """Return the diagonal and off-diagonal of the ``n x n`` Jacobi matrix of a discrete measure."""
    diagonal, off_diagonal = np.zeros(n), np.zeros(n)
    # These are the orthonormal polynomials at x, times the square roots of the probabilities.
    previous, current = np.zeros_like(x), np.sqrt(probabilities)
    for k in range(n):
        diagonal[k] = np.sum(x * current * current)
        following = (x - diagonal[k]) * current - off_diagonal[k - 1] * previous
        off_diagonal[k] = np.sqrt(np.sum(following * following))
        previous, current = current, following / off_diagonal[k]
    return diagonal, off_diagonal[:-1]


def _discretise_weight(weight: Function, a: float, b: float, degree: int) -> _DiscreteMeasure:
    """Approximate ``weight(x) dx`` by point masses, accurately for polynomials up to ``degree``.

    The two end cells get graded rules, since the weight may be singular at ``a`` and ``b``.
    """

    def density(x: Array) -> Array:
        x = np.clip(x, np.nextafter(a, b), np.nextafter(b, a))
        values = sample(weight, "weight", Points(x), real=True)
        if np.any(values < 0):
            k = first(values < 0)
            place = format_point(x[k], b - a)
            raise ValueError(f"weight is {values[k]:g} at x = {place}, but must be positive.")
        return values

    edges = cell_edges(a, b, degree)
    inner_nodes, inner_weights = composite(edges[1:-1], CELL_ORDER)
    offsets = [inner_nodes - a]
    masses = [inner_weights * density(inner_nodes)]
    total_error = 0.0
    for end, next_edge in (edges[0], edges[1]), (edges[-1], edges[-2]):
        min_distance = max(GRADING_DEPTH**2 * (b - a), float(min_exact_distance(end)))
        rule = GradedQuadrature(abs(next_edge - end), min_distance)
        direction = np.sign(next_edge - end)
        end_masses, error = rule.weighted_terms(density(end + direction * rule.nodes))
        diverges = end_masses[0] == 0 and error > end_masses.sum() / 100
        if diverges:
            raise ValueError(f"weight is not integrable at x = {format_point(end, b - a)}.")
        offsets.append(end - a + direction * rule.nodes)
        masses.append(end_masses.clip(0))
        total_error += float(error)
    return _DiscreteMeasure(np.concatenate(offsets) / (b - a), np.concatenate(masses), total_error)
