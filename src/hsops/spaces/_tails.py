"""Users' functions far out on a half-line or the line, where the measure is ``dx``.

Two things can go wrong there that cannot on a bounded interval.

*The function may not be square-integrable.* Its square is integrated over two shells far beyond
the usual nodes, the second 16 times as far out as the first. For ``|x|^-a`` the ratio of the two
integrals is ``16^(1 - 2 a)``, so it must be clearly below 1.

*Its formula may overflow*, as ``exp(x) / (1 + exp(x))**2`` does at 710, long after it has decayed.
It is then followed back towards the core. If it is negligible where it first has a value, it is
taken to be zero beyond.

The module also says how much of a tail a figure should show.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from hsops._arrays import Array, largest, norms
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import (
    Evaluator,
    Function,
    Points,
    StoredFunction,
    describe_location,
    sample_unchecked,
    scattered_positions,
)
from hsops.spaces._tangent_map import TangentMap

# The depths at which a tail is sampled: near the core, and in the two shells. They avoid round
# numbers. Any further out, a formula that cancels would give only rounding errors.
_NEAR_DEPTHS = 0.93 * 4.0 ** np.arange(-3, 5)
_SHELL_DEPTHS = 0.93 * 2.0 ** np.linspace(10, 18, 32, endpoint=False)
_MAX_SHELL_RATIO = 0.7  # This is the ratio for the power -0.56.
_NEGLIGIBLE = 1e-12  # The size of a tail, relative to the function, that rounding can explain.
_MIN_VISIBLE_SIZE = 1e-2  # A figure shows a tail down to this fraction of the largest value.
_MAX_LINES = 12  # On how many lines a function of several variables is examined.


# Square-integrability.


def is_square_integrable(values_at: Callable[[Array], Array], rule: Rule) -> bool:
    """Tell whether some functions decay fast enough in every tail of a rule.

    ``values_at`` gives a row of values for each point of a list. Any that is not finite is ignored.
    """
    depths = np.append(_NEAR_DEPTHS, _SHELL_DEPTHS)
    for axis, tangent_map in rule.unbounded_axes().items():
        x = tangent_map.at_depth(np.outer(tangent_map.directions, depths))
        try:
            values = values_at(_on_lines(rule, axis, x.ravel()))
        except (ValueError, LookupError):
            return True  # It cannot be examined. If it fails at a node, that is reported there.
        sizes = norms(np.where(np.isfinite(values), values, 0).reshape(*x.shape, -1))
        # The samples are evenly spaced in log(x), so each stands for a length in proportion to x.
        sizes = sizes * np.sqrt(depths)
        shells = norms(sizes[:, len(_NEAR_DEPTHS) :].reshape(len(x), 2, -1))
        if not _falls(shells[:, 0], shells[:, 1], largest(sizes)):
            return False
    return True


def decays_at_nodes(values: Array, rule: Rule) -> bool:
    """Do as `is_square_integrable` for a function that is known only at the nodes."""
    for axis, tangent_map in rule.unbounded_axes().items():
        coordinates = rule.nodes.reshape(len(values), -1)[:, axis]
        for direction in tangent_map.directions:
            depths = direction * tangent_map.depth(coordinates)
            sizes = np.abs(values) * np.sqrt(np.abs(depths))
            is_last, is_far = depths == depths.max(), depths > depths.max() / 64
            inner, outer = largest(sizes[is_far & ~is_last]), largest(sizes[is_last])
            if not _falls(inner, outer, largest(sizes)):
                return False
    return True


def _falls(inner: Array | float, outer: Array | float, scale: float) -> bool:
    """Tell whether the norm on each outer shell is negligible, or well below that on the inner."""
    return bool(np.all(outer <= np.maximum(_MAX_SHELL_RATIO**0.5 * inner, _NEGLIGIBLE * scale)))


def _on_lines(rule: Rule, axis: int, coordinates: Array) -> Array:
    """Return the points with these coordinates, on lines along an axis through a few nodes."""
    if rule.nodes.ndim == 1:
        return coordinates
    anchors = rule.nodes[scattered_positions(len(rule.nodes), _MAX_LINES)]
    ndim = anchors.shape[1]
    return np.where(np.arange(ndim) == axis, coordinates[:, None, None], anchors).reshape(-1, ndim)


def function_decays(function: Function, rule: Rule) -> bool:
    """Tell whether a user's function of one point is square-integrable in the tails of a rule."""

    def values_at(x: Array) -> Array:
        return sample_unchecked(function, "The function", rule.points(x))

    return is_square_integrable(values_at, rule)


# Overflow.


def with_vanishing_tails(function: Function, *rules: Rule) -> Function:
    """Wrap a function of a point of each rule, so that it is 0 where it overflows in a tail."""
    maps = [rule.unbounded_axes() for rule in rules]
    if not any(maps) or isinstance(function, StoredFunction | _VanishingTails):
        return function
    return _VanishingTails(function, maps)


class _VanishingTails(Evaluator):
    """Replaces the values that are not finite by 0, if the function has decayed before them."""

    def __init__(self, function: Function, maps: list[dict[int, TangentMap]]) -> None:
        if isinstance(function, Evaluator):
            super().__init__(function._function, function._vectorized)
        else:
            super().__init__(function)
        self._maps = maps

    def evaluate(self, name: str, arguments: Sequence[Points]) -> Array:
        values = self._evaluate_with_overflow(name, arguments)
        failed = np.flatnonzero(~np.isfinite(values))
        if not len(failed):
            return values
        points = [argument.pick(values.shape, failed) for argument in arguments]
        distances = sum(map(_distance_to_core, points, self._maps))
        # The failure nearest to the core is the likeliest to have another cause, such as a pole.
        chosen = np.append(np.argmin(distances), scattered_positions(len(failed), 7))
        if self._vanishes_before(name, [each.pick(failed.shape, chosen) for each in points]):
            values.flat[failed] = 0
        return values

    def _evaluate_with_overflow(self, name: str, arguments: Sequence[Points]) -> Array:
        """Give NaN where Python's arithmetic raises OverflowError, and NumPy's would not."""
        try:
            return super().evaluate(name, arguments)
        except ValueError as error:
            if not isinstance(error.__cause__, OverflowError):
                raise
        function = partial(_nan_on_overflow, self._function)
        return Evaluator(function, vectorized=False).evaluate(name, arguments)

    def _vanishes_before(self, name: str, failures: Sequence[Points]) -> bool:
        """Follow the function from each failure to the core, and tell whether it had decayed.

        Raises ValueError if it fails on a whole stretch of a tail, and had not decayed.
        """
        # The first factor is above 1, to tell a stretch of failures from an isolated pole.
        factors = 2.0 ** (-np.arange(-1, 200) / 4)
        rays = [_scaled(*pair, factors) for pair in zip(failures, self._maps, strict=True)]
        sizes = np.abs(self._evaluate_with_overflow(name, rays))
        is_finite = np.isfinite(sizes)
        if is_finite[:, 0].any() or not is_finite.any(axis=1).all():
            return False
        last_sizes = sizes[np.arange(len(sizes)), is_finite.argmax(axis=1)]
        has_decayed = last_sizes <= _NEGLIGIBLE * sizes[is_finite].max()
        if not has_decayed.all():
            point = [each.array[has_decayed.argmin()] for each in failures]
            raise ValueError(
                f"{name} is NaN or infinite {describe_location(point)} It has not decayed by then. "
                "If its formula overflows so far out, rewrite it, as with tanh(x) for "
                "sinh(x) / cosh(x)."
            )
        return True


def _nan_on_overflow(function: Function, *point: object) -> object:
    with suppress(OverflowError):
        return function(*point)
    return np.nan


def _distance_to_core(points: Points, maps: dict[int, TangentMap]) -> Array:
    coordinates = points.array.reshape(len(points.array), -1)
    depths = [np.abs(tangent_map.depth(coordinates[:, axis])) for axis, tangent_map in maps.items()]
    return np.asarray(sum(depths, np.zeros(len(coordinates))))


def _scaled(points: Points, maps: dict[int, TangentMap], factors: Array) -> Points:
    """Multiply the distances from the core by each factor, along a new axis."""
    count = len(points.array)
    rays = points.array.reshape(count, 1, -1).repeat(len(factors), axis=1)
    for axis, tangent_map in maps.items():
        in_core = tangent_map.nearest_in_core(rays[..., axis])
        rays[..., axis] = in_core + factors * (rays[..., axis] - in_core)
    return Points(rays if points.vector else rays[..., 0], points.vector)


# How much of a tail to draw.


def visible_range(rule: Rule, sizes: Array, axis: int = 0) -> tuple[float, float]:
    """Return the range of a coordinate in which a function with these ``sizes`` can be seen.

    A tail in which the function does not decay is shown to the depth 1.
    """
    coordinates = rule.nodes.reshape(len(sizes), -1)[:, axis]
    nodes = np.unique(coordinates)
    tangent_map = rule.unbounded_axes().get(axis)
    if tangent_map is None:
        return nodes[0], nodes[-1]
    visible = coordinates[sizes >= _MIN_VISIBLE_SIZE * sizes.max()]
    first, last = np.searchsorted(nodes, [visible.min(), visible.max()])
    lower, upper = tangent_map.at_depth(np.array([-1, 1]))
    # Go one node further, so that the function is seen to vanish.
    start, stop = nodes[max(first - 1, 0)], nodes[min(last + 1, len(nodes) - 1)]
    if first == 0:
        start = max(start, min(lower, stop - tangent_map.length))
    if last == len(nodes) - 1:
        stop = min(stop, max(upper, start + tangent_map.length))
    return start, stop


def visible_nodes(rule: Rule, sizes: Array) -> Array:
    """Return a mask of the nodes that lie in the `visible_range` of each of several coordinates."""
    mask = np.ones(len(sizes), bool)
    for axis in rule.unbounded_axes():
        start, stop = visible_range(rule, sizes, axis)
        mask &= (rule.nodes[:, axis] >= start) & (rule.nodes[:, axis] <= stop)
    return mask
