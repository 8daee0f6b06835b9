"""The Gauss rules of L2: composite on a bounded interval, Gauss-Hermite and Gauss-Laguerre.

A bounded interval is cut at its breaks into *pieces*. On each piece, a function is the polynomial
of degree ``n - 1`` through its values at the ``n`` Gauss nodes. Gauss quadrature is exact up to
degree ``2 n - 1``, so the inner product of two such functions is exactly ``sum(weights * u * v)``.
The Hermite and Laguerre rules have a single piece.

Refinement is of hp type: it raises the order up to `CELL_ORDER`, and then cuts the pieces on which
the error is large. The formulas themselves, with their sources, are in ``_quadrature``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, final

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from hsops._arrays import Array, SparseArray, frozen, norms
from hsops._checks import as_count
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._quadrature import (
    CELL_ORDER,
    cell_edges,
    composite,
    format_point,
    lagrange,
    legendre,
    weighted_gauss,
)
from hsops.spaces._rule import MAX_NODES, Rule, random_signs, require_all
from hsops.spaces._sampling import Function, Points, StoredFunction, sample

MAX_ORDER = 10_000

# The search for features next to an edge halves its distance this many times, and removes a Taylor
# polynomial of this degree.
_HALVINGS = 44
_TAYLOR_DEGREE = 4


@final
class Piecewise(IntervalRule):
    """``n`` Gauss nodes on each piece between two ``edges``, for the measure ``weight(x) dx``."""

    def __init__(self, edges: Array, n: int, weight: Function | None = None) -> None:
        piece_count = len(edges) - 1
        self.n = as_count(n, "n", limit=MAX_ORDER, hint="Use breaks to get more nodes.")
        as_count(self.n * piece_count, "The number of nodes", limit=MAX_NODES)
        self.edges = edges
        self.weight = None if weight is None else StoredFunction.of(weight)
        _warn_if_floats_are_sparse(edges[0], edges[-1])

        if self.weight is None:
            rules = [legendre(self.n)]  # One rule serves all pieces, by broadcasting.
        else:
            # A stored function records values from its first call, so let that cover every piece.
            self.density(composite(edges, 2 * CELL_ORDER)[0])
            rules = [weighted_gauss(self.weight, a, b, self.n) for a, b in pairwise(edges)]
        nodes = np.array([rule.nodes for rule in rules])
        weights = np.array([rule.weights for rule in rules])
        barycentric = np.array([rule.barycentric for rule in rules])

        widths = np.diff(edges)[:, None]
        self.nodes = frozen((edges[:-1, None] + widths * nodes).ravel())
        self.weights = frozen((widths * weights).ravel())
        # Where the weight nearly vanishes, as in a tail, only the L2 norm of an error matters.
        self.pointwise = bool(np.all(weights.min(axis=1) > 1e-12 * weights.max(axis=1)))
        # The nodes of each piece, mapped to [0, 1], and their barycentric weights.
        self._local_nodes = np.broadcast_to(nodes, (piece_count, self.n))
        self._barycentric = np.broadcast_to(barycentric, (piece_count, self.n))

    def bounding_box(self) -> tuple[Array, Array]:
        return self.edges[0], self.edges[-1]

    # The weight function.

    def density(self, x: Array) -> Array | float:
        """Return the weight function at ``x``. It is never evaluated at the two ends."""
        if self.weight is None:
            return 1.0
        a, b = self.edges[[0, -1]]
        interior = x.clip(np.nextafter(a, b), np.nextafter(b, a))
        return sample(self.weight, "weight", Points(interior), real=True)

    def singular_pieces(self) -> Array:
        """Return a mask of the pieces on which, or close to which, the weight is singular.

        They are the pieces on which a plain Gauss-Legendre rule fails to integrate the weight.
        """
        order = 24
        nodes, weights = (array.reshape(-1, order) for array in composite(self.edges, order))
        legendre_mass = np.sum(weights * self.density(nodes), axis=1)
        true_mass = self.weights.reshape(-1, self.n).sum(axis=1)
        rounding = np.spacing(np.abs(nodes).max(axis=1)) / np.diff(self.edges)
        return np.asarray(np.abs(legendre_mass - true_mass) > true_mass * (1e-13 + 10 * rounding))

    # Interpolation.

    def basis_on_piece(self, piece: Array | int, t: Array) -> Array:
        return lagrange(t, self._local_nodes[piece], self._barycentric[piece])

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        piece = self._piece_of(points)
        t = (points - self.edges[piece]) / (self.edges[piece + 1] - self.edges[piece])
        return self._node_indices(piece), self.basis_on_piece(piece, t)

    def basis_at(self, cells: Piecewise) -> SparseArray:
        # Offsets within each piece avoid the rounding error in the nodes of the cells.
        starts = cells.edges[:-1]
        piece = np.searchsorted(self.edges, starts, side="right") - 1
        offsets = (starts - self.edges[piece])[:, None]
        offsets = offsets + np.diff(cells.edges)[:, None] * cells._local_nodes
        piece = piece.repeat(cells.n)
        t = offsets.ravel() / np.diff(self.edges)[piece]
        return self._basis_matrix(self._node_indices(piece), self.basis_on_piece(piece, t))

    def interpolate(self, values: Array, points: Points) -> Array:
        if points.array.size < 256 * len(self.edges):
            return super().interpolate(values, points)

        # With many points on each piece, a dense product for each is several times faster.
        x = points.array.ravel()
        piece_of_point = self._piece_of(x)
        by_piece = np.argsort(piece_of_point, kind="stable")
        starts = np.searchsorted(piece_of_point[by_piece], np.arange(len(self.edges)))
        piece_values = values.reshape(-1, len(self.edges) - 1, self.n)
        result = np.empty((len(piece_values), len(x)), np.result_type(np.float64, values))
        block_size = max(64, 2**16 // self.n)
        for piece, (a, b) in enumerate(pairwise(self.edges)):
            on_piece = by_piece[starts[piece] : starts[piece + 1]]
            for start in range(0, len(on_piece), block_size):
                block = on_piece[start : start + block_size]
                basis = self.basis_on_piece(piece, (x[block] - a) / (b - a))
                result[:, block] = piece_values[:, piece] @ basis.T
        return result.reshape(values.shape[:-1] + points.shape)

    # Error estimation and refinement.

    def highest_modes(self) -> Array:
        return self._highest_modes

    @cached_property
    def _highest_modes(self) -> Array:
        sqrt_weights = np.sqrt(self.weights).reshape(-1, self.n)
        modes = _gauss_modes(self._local_nodes, self._barycentric / sqrt_weights)
        piece_signs = random_signs(len(sqrt_weights))[:, None]
        return (modes * piece_signs).reshape(len(modes), -1)

    def finer(self) -> Piecewise:
        return self._finer

    @cached_property
    def _finer(self) -> Piecewise:
        midpoints = (self.edges[:-1] + self.edges[1:]) / 2
        return self._with_breaks(midpoints, self.n)

    def with_order(self, n: int) -> Piecewise:
        return self._with_breaks([], n)

    def refined(self, errors: Array, tol: float) -> Piecewise:
        if self.n < CELL_ORDER:
            return self.with_order(min(2 * self.n, CELL_ORDER))
        if self.n > CELL_ORDER:
            # Change to more pieces of moderate order, which can follow a singularity cheaply.
            parts = math.ceil(self.n / CELL_ORDER) + 1
            breaks = np.linspace(self.edges[:-1], self.edges[1:], parts + 1)
            return self._with_breaks(breaks, CELL_ORDER)

        # Cut the worst piece, and any other whose error exceeds both tol and 1% of the worst.
        errors = errors.reshape(len(self.edges) - 1, -1)
        piece_errors = errors.max(axis=1)
        worst = piece_errors.max()
        threshold = min(worst, max(tol, worst / 100))
        cuts = []
        for piece in np.flatnonzero(piece_errors >= threshold):
            a, b = self.edges[piece : piece + 2]
            min_width = 2**20 * np.spacing(max(abs(a), abs(b), np.ptp(self.edges) * 1e-6))
            if b - a > min_width:
                cuts += [a + (b - a) * fraction for fraction in self._cut_fractions(errors[piece])]
        return self._with_breaks(cuts, self.n)

    def _cut_fractions(self, errors: Array) -> list[float]:
        """Return where to cut a piece, as fractions of its length, given the errors along it."""
        # An error that peaks at an end indicates a singularity there, so cut close to that end.
        interior_error = errors[self.n // 2 : -self.n // 2].max()
        fractions = []
        if errors[:2].max() > 10 * interior_error:
            fractions.append(1 / 8)
        if errors[-2:].max() > 10 * interior_error:
            fractions.append(7 / 8)
        return fractions or [1 / 2]

    def cut_at(self, points: ArrayLike) -> Piecewise:
        points = np.ravel(points)
        slack = 2**8 * np.spacing(np.abs(self.edges).max())
        is_new = np.abs(points[:, None] - self.edges).min(axis=1) > slack
        is_inside = (points > self.edges[0]) & (points < self.edges[-1])
        return self._with_breaks(points[is_new & is_inside], self.n)

    def cut_at_hidden_features(self, values_at: Callable[[Array], Array]) -> Piecewise:
        cuts = _cuts_near_edges(self.edges, self.nodes, values_at)
        return self._with_breaks(cuts, self.n) if cuts else self

    def subdivided(self, pieces: Array) -> Piecewise:
        if self.n > CELL_ORDER:
            return self.in_cells()
        return self.cut_at((self.edges[:-1] + self.edges[1:])[pieces] / 2)

    @property
    def order_on_cells(self) -> int:
        return min(self.n, CELL_ORDER)

    def mesh(self) -> Array:
        return np.unique([cell_edges(a, b, self.n) for a, b in pairwise(self.edges)])

    def in_cells(self) -> Piecewise:
        return self._with_breaks(self.mesh(), min(self.n + 12, CELL_ORDER))

    def _with_breaks(self, breaks: ArrayLike, n: int) -> Piecewise:
        """Return the rule with these additional breaks, and ``n`` nodes on each piece."""
        return Piecewise(np.union1d(self.edges, breaks), n, self.weight)

    def __getstate__(self) -> dict[str, object]:
        caches = ("_finer", "_highest_modes")
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __repr__(self) -> str:
        a, *breaks, b = (format_point(edge, np.ptp(self.edges)) for edge in self.edges)
        arguments = [a, b, f"n={self.n}", *format_breaks(breaks)]
        if self.weight is not None:
            arguments.append(f"weight={self.weight.__name__ or 'function'}")
        return f"L2({', '.join(arguments)})"


def format_breaks(breaks: list[str]) -> list[str]:
    """Return the argument that shows these breaks in a repr, or no argument if there are none."""
    shown = ", ".join(breaks) if len(breaks) < 5 else f"{len(breaks)} points"
    return [f"breaks=[{shown}]"] if breaks else []


def _warn_if_floats_are_sparse(a: float, b: float) -> None:
    relative_spacing = np.spacing(max(-a, b)) / (b - a)
    if relative_spacing > 1e-6:
        _warn(
            f"Floats in [{a}, {b}] lie {relative_spacing:.0e} of its length apart, which limits "
            "the accuracy of every integral. Shift the variable, so that the interval is near 0.",
            ConvergenceWarning,
        )


class _Family(NamedTuple):
    """A family of classical orthogonal polynomials."""

    #: The function in ``scipy.special`` that gives the nodes and weights.
    roots: str
    left_end: float
    #: The largest order that a user may ask for. ``finer`` goes a fifth beyond it, where the
    #: outermost weight is near the smallest float.
    max_order: int


_FAMILIES = {
    "hermite": _Family("roots_hermitenorm", left_end=-np.inf, max_order=250),
    "laguerre": _Family("roots_laguerre", left_end=0.0, max_order=125),
}


class ClassicalGauss(Rule):
    """The Gauss-Hermite or Gauss-Laguerre rule, with weights that sum to 1."""

    pointwise = False

    def __init__(self, name: str, n: int) -> None:
        import scipy.special

        self._name = name
        self._family = _FAMILIES[name]
        nodes, weights = getattr(scipy.special, self._family.roots)(n)
        self.nodes = frozen(nodes)
        self.weights = frozen(weights / weights.sum())

    @classmethod
    def checked(cls, name: str, n: int) -> ClassicalGauss:
        """Validate a user's ``n``, and return the rule."""
        hint = "Beyond it the outer weights underflow."
        return cls(name, as_count(n, "n", limit=_FAMILIES[name].max_order, hint=hint))

    def bounding_box(self) -> tuple[Array, Array]:
        lower = np.maximum(self._family.left_end, -3.0)
        return lower, lower + 6

    def require_inside(self, points: Array, name: str) -> None:
        require_all(points >= self._family.left_end, points, name, "in [0, inf)")

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        # The second barycentric formula suffers cancellation away from the centre. So use the
        # first, l_j(x) = prod(x - x_k) / (x - x_j) / prod(x_j - x_k for k != j), in logarithms.
        n = len(self.nodes)
        node_gaps = self.nodes[:, None] - self.nodes + np.eye(n)
        offsets = points[:, None] - self.nodes
        at_node = offsets == 0
        offsets[at_node] = 1

        logs, signs = np.log(np.abs(offsets)), np.sign(offsets)
        logs = logs.sum(axis=1, keepdims=True) - logs - np.log(np.abs(node_gaps)).sum(axis=1)
        signs = signs.prod(axis=1, keepdims=True) * signs * np.sign(node_gaps).prod(axis=1)
        basis_values = np.where(at_node.any(axis=1, keepdims=True), at_node, signs * np.exp(logs))
        return np.broadcast_to(np.arange(n), basis_values.shape), basis_values

    def highest_modes(self) -> Array:
        # The barycentric weights over the square roots of the Gauss weights, in logarithms.
        n = len(self.nodes)
        node_gaps = np.abs(self.nodes[:, None] - self.nodes) + np.eye(n)
        logs = -np.log(node_gaps).sum(axis=1) - np.log(self.weights) / 2
        return _gauss_modes(self.nodes, (-1.0) ** np.arange(n) * np.exp(logs - logs.max()))

    def finer(self) -> Rule:
        return ClassicalGauss(self._name, min(2 * len(self.nodes), self._family.max_order * 6 // 5))

    def refinement_ratio(self) -> float:
        # More nodes also cover a longer interval, so their spacing falls only like 1 / sqrt(n).
        return float(np.sqrt(len(self.finer().nodes) / len(self.nodes)))

    def with_order(self, n: int) -> Rule:
        return ClassicalGauss.checked(self._name, n)

    def refined(self, errors: Array, tol: float) -> Rule:
        return ClassicalGauss(self._name, min(2 * len(self.nodes), self._family.max_order))

    def __repr__(self) -> str:
        return f"L2.{self._name}(n={len(self.nodes)})"


def _gauss_modes(nodes: Array, highest: Array) -> Array:
    """Return `Rule.highest_modes` for Gauss rules whose nodes lie along the last axis.

    ``highest`` holds the coordinates of the orthogonal polynomial of degree ``n - 1``, which are
    the barycentric weights over the square roots of the Gauss weights. Its product with a Chebyshev
    polynomial of degree ``k`` is orthogonal to all polynomials of degree below ``n - 1 - k``.

    Besides ``k = 0`` and ``k = 1``, two lower modes are included, because aliasing cancels the last
    coefficients of a function that is singular at an end.
    """
    n = nodes.shape[-1]
    left, right = nodes[..., :1], nodes[..., -1:]
    width = right - left if n > 1 else 1.0
    angles = np.arccos(np.clip((2 * nodes - left - right) / width, -1, 1))
    degrees = np.unique(np.minimum([0, 1, n // 8, n // 8 + 1], max(n - 2, 0)))
    modes = np.cos(np.multiply.outer(degrees, angles)) * highest
    return np.asarray(modes / norms(modes)[..., None])


# Features that the nodes miss: between an edge and the nearest node, or between two nodes.


def _cuts_near_edges(
    edges: Array, nodes: Array, values_at: Callable[[Array], Array]
) -> list[float]:
    """Return breaks that would put nodes around a jump, a kink or a thin layer next to an edge.

    The functions are sampled at points that approach each edge, halving the distance each time.
    Once its Taylor polynomial is removed, a function that is smooth, or singular at the edge,
    changes steadily along these points. Any other changes suddenly. A needless cut costs only time.
    """
    cuts = []
    for (a, b), piece_nodes in zip(pairwise(edges), np.split(nodes, len(edges) - 1), strict=True):
        # The factor 0.93 avoids the round numbers at which a user would place a feature.
        distances = 0.93 * (b - a) / 2.0 ** np.arange(_HALVINGS)
        # Stay far above the spacing of floats.
        distances = distances[distances > 2**19 * np.spacing(max(abs(a), abs(b)) - distances)]
        if len(distances) <= _TAYLOR_DEGREE + 4:
            continue
        for edge, direction, nearest_node in (a, 1, piece_nodes[0]), (b, -1, piece_nodes[-1]):
            values = values_at(edge + direction * distances)
            distance = _distance_of_sudden_change(values, distances, abs(nearest_node - edge))
            if distance:
                cuts.append(edge + direction * distance)
    return cuts


def _distance_of_sudden_change(values: Array, distances: Array, node_gap: float) -> float | None:
    """Return a distance from the edge just beyond the first sudden change, or None.

    A change counts only within a few times ``node_gap``, the distance of the nearest node.
    """
    noise = 1e-14 * np.abs(values).max()
    for power in range(_TAYLOR_DEGREE + 1):  # Richardson extrapolation removes each power in turn.
        values = values[1:] - values[:-1] / 2**power
    remainder = np.abs(values).max(axis=1)
    previous_remainder = sliding_window_view(remainder[:-1], 2).max(axis=1)
    last_unaffected = distances[_TAYLOR_DEGREE + 2 : -1]
    # Even near a pole, the remainder grows by less than a factor of 50 in one halving.
    is_sudden = remainder[2:] > np.maximum(50 * previous_remainder, 10 * noise)
    is_sudden &= last_unaffected < 4 * node_gap
    return float(last_unaffected[is_sudden.argmax()] * 4 / 3) if is_sudden.any() else None


def find_jumps(points: Array, values_at: Callable[[Array], Array]) -> Array:
    """Locate the jumps of a function by bisection, at most one between each two sorted points."""
    lower, upper = points[:-1], points[1:]
    at_lower, at_upper = np.split(values_at(np.append(lower, upper)), 2)
    noise = 1e-12 * np.abs([at_lower, at_upper]).max()
    changes = []
    for _ in range(_HALVINGS + 16):
        middle = lower + (upper - lower) / 2
        at_middle = values_at(middle)
        # Keep the half over which the function changes more.
        keep_left = np.abs(at_middle - at_lower) > np.abs(at_upper - at_middle)
        lower, upper = np.where(keep_left, [lower, middle], [middle, upper])
        at_lower, at_upper = np.where(keep_left, [at_lower, at_middle], [at_middle, at_upper])
        changes.append(np.abs(at_upper - at_lower))
    # Across a jump, the change is the same after 30 halvings as at the end.
    is_jump = (changes[-1] > noise) & np.isclose(changes[-1], changes[30], rtol=0.01, atol=0)
    return np.asarray(upper[is_jump])
