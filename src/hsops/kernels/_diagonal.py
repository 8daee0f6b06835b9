"""Numerical tests of how a kernel ``k(y, x)`` behaves near its diagonal ``x = y``.

A kernel is a function that can only be called, so each test samples it close to the diagonal:

- How fast does it grow? If it is like ``|x - y|^-a``, it is square-integrable for ``a < 1/2``, and
  integrable for ``a < 1``. The power is measured at distances in geometric progression.
- Is it smooth across the diagonal? Its last Legendre coefficients on a segment that crosses the
  diagonal are compared with those on segments that do not. Along the diagonal, they must be small.
- Is it continuous there? Its distance from ``k(y, y)`` must shrink as ``x`` approaches ``y``.
- What is its limit, where the formula gives ``0 / 0``? The values along four directions are
  extrapolated with Wynn's epsilon algorithm.

Source: P. Wynn, "On a device for computing the e_m(S_n) transformation", 1956.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hsops._arrays import EPS, Array, first, largest
from hsops.algebra._form import CRITICAL_POWER
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._quadrature import (
    CELL_ORDER,
    QUADRATURE_RTOL,
    format_point,
    legendre,
    series_tail,
    to_high_coefficients,
)
from hsops.spaces._rule import Rule, UserRule
from hsops.spaces._sampling import (
    Function,
    Points,
    is_undefined,
    sample,
    sample_unchecked,
    widened,
)

#: A kernel of two real variables, ``k(y, x)``, which broadcasts its arguments.
Kernel: TypeAlias = Callable[[Array, Array], Array]
#: The same, for points with any number of coordinates.
KernelOnPoints: TypeAlias = Callable[[Points, Points], Array]

_NONINTEGRABLE_POWER = 0.9995  # The power 1, less the error with which it is measured.
# Where the diagonal is sampled, as fractions of its length. They avoid any likely symmetry.
_FEW_FRACTIONS = np.array([0.137, 0.319, 0.541, 0.713, 0.859])
_MANY_FRACTIONS = np.linspace(0.0113, 0.9871, 40)
_MIN_FLOATS = 2**12  # An interval that holds fewer floats is too short to be tested.

# The directions in (y, x) along which a limit is taken. At either end of the diagonal, one
# direction on each side of it stays in the square.
_DIRECTIONS = np.array([[0, 1], [2, 1], [0, -1], [-2, -1]])
_MAX_DISTANCES = 22  # The number of samples along each direction.


class _DiagonalSample(NamedTuple):
    """Some points of the diagonal."""

    points: Array
    length: float  #: The length of the whole diagonal.
    ulp: float  #: The largest distance between neighbouring floats on it.


def _sample_diagonal(Y: Rule, X: Rule, fractions: Array) -> _DiagonalSample | None:
    """Return points at about the given fractions of the diagonal, or None if there is none.

    ``X`` must be a continuous set of one variable. ``Y`` may also be a user's list of points.
    """
    x_box, y_box = X.bounding_box(), Y.bounding_box()
    if x_box is None or X.nodes.ndim > 1 or Y.nodes.ndim > 1:
        return None
    starts, ends = np.transpose([x_box, y_box or x_box])
    a, b = float(starts.max()), float(ends.min())
    ulp = float(np.spacing(max(abs(a), abs(b))))
    points = a + (b - a) * fractions
    if y_box is None:
        if not isinstance(Y, UserRule):
            return None
        inside = Y.nodes[(Y.nodes > points[0]) & (Y.nodes < points[-1])]
        points = inside[:: 1 + len(inside) // len(fractions)]
    if b - a >= _MIN_FLOATS * ulp and len(points):
        return _DiagonalSample(points, b - a, ulp)
    return None


def off_diagonal_pairs(Y: Rule, X: Rule) -> tuple[Array, Array]:
    """Return pairs of nodes ``y`` and ``x`` from all over the rectangle, with ``y != x``."""
    y, x = np.meshgrid(*(rule.nodes[:: len(rule.nodes) // 128 + 1] for rule in (Y, X)))
    return y[y != x], x[y != x]


class Growth(NamedTuple):
    """The fastest growth ``|x - y|^-power`` of a kernel, and a ``place`` that has it, as text."""

    power: float = 0.0
    place: str = ""

    def require_integrable(self) -> None:
        """Raise ValueError if the kernel grows like ``1 / |x - y|``, or faster."""
        if self.power >= _NONINTEGRABLE_POWER:
            raise ValueError(
                f"The kernel is not Hilbert-Schmidt, nor even weakly singular: {self}, and it is "
                "integrable only for powers above -1. A principal value or a finite part, as for "
                "Cauchy's kernel 1 / (x - y), gives no compact operator, and is not supported."
            )

    def require_square_integrable(self) -> None:
        """Raise ValueError if the kernel grows like ``|x - y|^(-1/2)``, or faster."""
        self.require_integrable()
        if self.power >= CRITICAL_POWER:
            raise ValueError(
                f"The kernel is not Hilbert-Schmidt: {self}, and its square is integrable only "
                "for powers above -1/2. Use WeaklySingularOperator, which takes any power above -1."
            )

    def __str__(self) -> str:
        return f"on the diagonal, at x = y = {self.place}, it grows like |x - y|^{-self.power:.2f}"


def measure_growth(k: Kernel, Y: Rule, X: Rule) -> Growth:
    """Measure how fast a kernel grows towards its diagonal. The power is 0 if none is found."""
    if isinstance(X, UserRule) and not isinstance(Y, UserRule):
        # The test varies x, so that must be the continuous variable.
        return measure_growth(lambda x, y: k(y, x), X, Y)
    diagonal = _sample_diagonal(Y, X, _MANY_FRACTIONS)
    if diagonal is None:
        return Growth()
    points, length, ulp = diagonal

    # Use whole multiples of the ulp, so that no distance is rounded, wherever the interval lies.
    y = np.round(points / ulp).reshape(-1, 1, 1, 1) * ulp
    bits = int(math.log2(length / ulp))
    # There are three sequences of four distances. Each distance is 2^step times the next.
    step = min((bits - 9) // 3, 7)
    nearest = ulp * 2.0 ** max(bits - 32, 0)
    distances = nearest * np.array([[1], [3], [5]]) * 2.0 ** (step * np.array([3, 2, 1, 0]))
    try:
        values = k(y, y + np.array([distances, -distances]))  # By point, side, sequence, distance.
    except (ValueError, LookupError):
        return Growth()  # If the kernel fails at the nodes too, the error is reported there.

    # Take differences, so that a large smooth part cannot hide a singular one.
    far, middle, near = np.moveaxis(np.diff(values), -1, 0)
    ratios = near / np.where(middle != 0, middle, np.inf)
    ratio = np.abs(ratios[..., 0])  # The phase may turn, as it does for a complex power.
    is_geometric = (np.abs(middle - ratios * far) < np.abs(middle) / 2).all(axis=-1)
    # The rounding errors of a formula that cancels grow too, but differently in each sequence.
    sequences_agree = _spread(ratios) < ratio / 8
    grows = (ratio > 1) & is_geometric & sequences_agree
    powers = np.log2(np.where(grows, ratio, 1)).max(axis=-1) / step
    (index,) = first(powers > powers.max() - 1e-3)
    return Growth(float(powers.max()), format_point(y.flat[index], length, digits=3))


def _spread(values: Array) -> Array:
    """Return the diameter of the box in the complex plane that holds the values of each row."""
    return np.asarray(np.hypot(np.ptp(values.real, axis=-1), np.ptp(values.imag, axis=-1)))


def is_unbounded_on_diagonal(k: Kernel, Y: Rule, X: IntervalRule) -> bool:
    """Tell whether the kernel grows at least like a logarithm as ``x`` nears a node of ``Y``."""
    y = Y.nodes[:, None]
    nearest = np.maximum(np.ptp(X.bounding_box()) / 2**30, 16 * np.spacing(np.abs(y)))
    offsets = nearest * np.array([2**12, 2**6, 1])
    x, y = np.vstack([y - offsets, y + offsets]), np.vstack([y, y])
    is_inside = ((x > X.edges[0]) & (x < X.edges[-1])).all(axis=1)
    values = k(y[is_inside], x[is_inside])
    # A logarithm changes by as much in each step, and the steps of a bounded kernel shrink.
    far, near = np.abs(np.diff(values)).T
    return bool(np.any((near > 0.9 * far) & (far > 1e-9 * np.abs(values[:, 0]))))


def is_nonsmooth_on_diagonal(k: Kernel, Y: Rule, X: Rule) -> bool:
    """Tell whether polynomials fit the kernel far worse across the diagonal than next to it."""
    if not (isinstance(Y, IntervalRule) and isinstance(X, IntervalRule)):
        return False
    diagonal = _sample_diagonal(Y, X, _FEW_FRACTIONS)
    if diagonal is None:
        return False
    points, length, ulp = diagonal

    # At each y, sample a segment in x that is centred on the diagonal, and one on either side.
    gauss = legendre(CELL_ORDER)  # An even number of nodes, so none is on the diagonal.
    y, t = points[:, None, None], 2 * gauss.nodes - 1
    centres = np.array([[0.0], [-3.0], [3.0]])
    values = k(y, y + length / 32 * (t + centres))
    to_coefficients = np.polynomial.legendre.legvander(t, CELL_ORDER - 1) * gauss.weights[:, None]
    last_coefficients = values @ to_coefficients[:, -4:]
    across, left, right = np.abs(last_coefficients).max(axis=-1).T

    # Both the values and the points at which they were taken are rounded.
    noise = 1e-14 * np.abs(values).max(axis=(1, 2)) + 32 * ulp / length * _spread(values[:, 0])
    fits_badly = across > np.maximum(100 * np.maximum(left, right), noise)
    return bool(np.count_nonzero(fits_badly) > len(_FEW_FRACTIONS) // 2)


def is_nonsmooth_along_diagonal(k: Kernel, a: float, b: float) -> bool:
    """Tell whether polynomials fit the kernel badly on two lines next to the diagonal of [a, b]."""
    if not has_many_floats(a, b):
        return False
    offset = 2.0 ** math.floor(math.log2((b - a) / 64))  # So that y - x is not rounded.
    y = a + offset + (b - a - offset) * legendre(CELL_ORDER).nodes
    values = np.array([k(y, y - offset), k(y - offset, y)])
    return largest(values @ to_high_coefficients(CELL_ORDER)) > 1e-10 * largest(values)


def has_many_floats(a: Array | float, b: Array | float) -> Array:
    """Tell whether points in [a, b] can come within 1e-10 of its length of one another."""
    return np.asarray(b - a > 2**36 * np.spacing(np.maximum(-a, b)))


def find_discontinuity(k: KernelOnPoints, X: Rule) -> str | None:
    """Return, as text, a point of the diagonal at which the kernel is not continuous, or None."""
    box = X.bounding_box()
    if box is None:
        return None
    lower, upper = np.atleast_1d(*box)
    lengths, ulps = upper - lower, np.spacing(np.maximum(-lower, upper))
    if np.any(lengths < _MIN_FLOATS * ulps):
        return None
    fractions = np.transpose([np.roll(_MANY_FRACTIONS, 7 * axis) for axis in range(len(lower))])
    points = lower + lengths * fractions
    # Any nearer, and a formula such as sin(y - x) / (y - x) would give only rounding errors.
    nearest = np.maximum(lengths / 2**26, 4 * ulps)
    near_and_far_offsets = nearest * np.array([[1, -1], [2**7, -(2**7)]])[..., None]

    def as_points(coordinates: Array) -> Points:
        return X.points(coordinates if X.nodes.ndim > 1 else coordinates[..., 0])

    def values_at(offsets: Array) -> Array:
        y = points[:, None, None]
        return k(as_points(y), as_points(y + offsets))

    def describe(index: int | np.intp) -> str:
        words = [format_point(*pair, digits=3) for pair in zip(points[index], lengths, strict=True)]
        return words[0] if len(words) == 1 else f"({', '.join(words)})"

    off_diagonal = values_at(near_and_far_offsets)
    try:
        on_diagonal = values_at(np.zeros(1))
    except ValueError:
        return describe(0)
    with np.errstate(invalid="ignore"):
        near, far = np.abs(off_diagonal - on_diagonal).max(axis=-1).T
    jumps = (near > 0.7 * far) & (near > 1e-6 * np.abs(off_diagonal).max())
    is_discontinuous = jumps | ~np.isfinite(near)
    return describe(is_discontinuous.argmax()) if is_discontinuous.any() else None


def sample_with_limits(function: Function, y: Points, x: Points, Y: Rule, X: Rule) -> Array:
    """Return ``function(y, x)``, or its limit at points of the diagonal where it is not finite."""
    k = partial(sample, function, "The kernel", allow_infinite=True)
    on_diagonal = y.array == x.array
    if not on_diagonal.any():
        return k(y, x)
    ys, xs = y.broadcast_to(on_diagonal.shape), x.broadcast_to(on_diagonal.shape)
    off_diagonal = k(Points(ys[~on_diagonal]), Points(xs[~on_diagonal]))

    points, index = np.unique(ys[on_diagonal], return_inverse=True)
    diagonal = _formula_on_diagonal(partial(sample_unchecked, function, "The kernel"), points)
    not_finite = ~np.isfinite(diagonal)
    if not_finite.any():
        limits = _limits(k, points[not_finite], Y, X)
        diagonal = widened(diagonal, limits)
        diagonal[not_finite] = np.where(np.isnan(limits), diagonal[not_finite], limits)
    if is_undefined(diagonal).any():
        place = points[first(is_undefined(diagonal))]
        raise ValueError(
            f"The kernel has no value at x = y = {place}, and no limit was "
            "found there. Give it a value on the diagonal, as with np.where(x == y, ..., ...)."
        )
    values = np.empty(on_diagonal.shape, np.result_type(off_diagonal, diagonal))
    values[~on_diagonal] = off_diagonal
    values[on_diagonal] = diagonal[index]
    return values


def _formula_on_diagonal(k: KernelOnPoints, points: Array) -> Array:
    """Return ``k(x, x)`` at each point, with NaN where the call fails."""
    try:
        return k(Points(points), Points(points))
    except ValueError:  # If it has another cause, it is raised again off the diagonal.
        if len(points) == 1:
            return np.array([np.nan])
        return np.concatenate([_formula_on_diagonal(k, point) for point in points[:, None]])


def _limits(k: KernelOnPoints, points: Array, Y: Rule, X: Rule) -> Array:
    """Return the limits at points of the diagonal, with NaN where the directions disagree."""
    # A ray is a point and a direction. Use those rays that do not leave the rectangle at once.
    intervals = [rule for rule in (Y, X) if isinstance(rule, IntervalRule)]  # Not sample points.
    lower, upper = np.transpose([rule.edges[[0, -1]] for rule in intervals])
    boxes = np.array([rule.bounding_box() for rule in intervals])
    length, centres = np.diff(boxes).min(), points[:, None, None]
    to_edge = np.where(_DIRECTIONS > 0, upper - centres, centres - lower)
    to_edge = np.where(_DIRECTIONS == 0, length, to_edge).min(axis=-1)
    point, direction = np.nonzero(to_edge > length / 2**10)

    # The distances along a ray double. They are exact floats, but not round numbers, at which
    # rounding errors would look like a regular sequence.
    farthest = np.minimum(to_edge[point, direction] / 2, length / 2)
    ulp = np.spacing(np.maximum(np.abs(boxes).max(), np.abs(points[point])))
    count = int(np.clip(np.log2((farthest / ulp).min(initial=np.inf)), 12, _MAX_DISTANCES))
    nearest = (np.ceil(farthest / np.e / 2.0 ** (count - 2) / ulp) * ulp)[:, None]
    offsets = _DIRECTIONS[direction].T[..., None] * nearest * 2.0 ** np.arange(count)
    y, x = points[point, None] + offsets
    values = k(Points(y), Points(x))

    errors = np.full((len(points), len(_DIRECTIONS)), np.inf)
    estimates = errors.astype(values.dtype)
    scales = np.zeros(len(points))
    with np.errstate(all="ignore"):
        estimates[point, direction], errors[point, direction] = _extrapolate(values)
        # Take the scale from the far samples: the near ones may be rounding errors, or unbounded.
        np.maximum.at(scales, point, np.abs(values[:, -8:]).max(axis=-1))
        limits = estimates[np.arange(len(points)), errors.argmin(axis=-1)]
        tolerances = QUADRATURE_RTOL * np.maximum(scales, np.abs(limits))
        exists = np.isfinite(limits) & (errors.min(axis=-1) <= tolerances)
        deviations = (np.abs(estimates - limits[:, None]) + errors)[point, direction]
        np.logical_and.at(exists, point, deviations <= 1000 * tolerances[point])
    return np.where(exists, limits, np.nan)


def _extrapolate(values: Array) -> tuple[Array, Array]:
    """Return the limit and its error, for values at distances that double along the last axis.

    Each window of consecutive values gives an estimate. Near windows suffer from cancellation, and
    far ones may miss a narrow peak. So we start from the nearest estimate, and replace it only by
    one that agrees with it and has a smaller error.
    """
    steps = -np.diff(values)
    tails, errors = series_tail(sliding_window_view(steps, 7, axis=-1))
    # The nearest values may be equal only because of cancellation. The first step that is not
    # zero then bounds their error.
    first_change = np.argmax(steps != 0, axis=-1)[:, None]
    starts_constant = np.arange(errors.shape[1]) < first_change
    errors += starts_constant * np.abs(np.take_along_axis(steps, first_change, -1))
    estimates = values[:, : tails.shape[1]] + tails
    # Two neighbouring estimates may agree by chance, so compare three.
    spread = _spread(sliding_window_view(estimates, 3, axis=-1))
    estimates, errors = estimates[:, :-2], np.maximum(errors[:, :-2], spread)
    errors += EPS * np.abs(estimates)

    limit, error = estimates[:, 0], errors[:, 0]
    for candidate, candidate_error in zip(estimates.T, errors.T, strict=True):
        is_better = (candidate_error < error) & (np.abs(candidate - limit) <= 1000 * error)
        limit = np.where(is_better, candidate, limit)
        error = np.where(is_better, candidate_error, error)

    # An estimate that differs from the limit by far more than its error makes the limit uncertain.
    deviations = np.abs(estimates - limit[:, None])
    contradicts = deviations > 1000 * errors
    return limit, np.maximum(error, np.max(deviations, axis=-1, where=contradicts, initial=0))
