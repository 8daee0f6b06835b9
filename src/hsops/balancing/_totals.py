"""Totals that are unknown, soft or bounded, and how they are read."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, Shape, first
from hsops.containers._array_libraries import precision_of
from hsops.containers._layout import Layout
from hsops.containers._targets._arguments import SIDES, TARGETS, Arguments, Line
from hsops.containers._targets._two_way import (
    Targets,
    infer_labels_from_arguments,
    read_part_of_totals,
    read_targets,
)
from hsops.errors import InfeasibleError
from hsops.operators._hs_space import HSSpace
from hsops.spaces._space import is_plain


@dataclass(frozen=True, eq=False)
class Totals:
    """Totals that are unknown, soft or bounded, to pass as ``rows`` or ``cols`` of `nearest`.

    Each argument is a scalar, or has a value for each row or each column. Labels are matched to
    those of the table, and any label may be left out. The arguments are checked by `nearest`.

    Parameters
    ----------
    values : array, Series, dict or scalar, optional
        The totals. One that is NaN, or whose label is left out, is unknown. By default all are.
    variance : array, Series, dict or scalar, optional
        The variance of each total. A total with a positive variance is soft: it may be missed, at
        a cost. One with a variance of 0, which is the default, is met exactly. An infinite
        variance makes a total unknown.
    lower, upper : array, Series, dict or scalar, optional
        Bounds on the totals that are unknown or soft. NaN, or a label that is left out, means no
        bound. An exact total must lie within its bounds, or `nearest` raises `InfeasibleError`.

    See Also
    --------
    nearest : Finds the nearest table that has such totals.

    Notes
    -----
    Let ``s[i]`` be the total of row or column ``i`` of the result. To the sum of squares that
    `nearest` minimises, each soft total adds ::

        (s[i] - values[i])**2 / variance[i]

    and each soft or unknown total is subject to ``lower[i] <= s[i] <= upper[i]``.

    ``Totals`` needs a table in plain Euclidean spaces, and at most one vector of weights on each
    side. It cannot be used with `rescale` or with ``margins``.

    Examples
    --------
    The rows add up to 12 and the columns to 14. Soft column totals absorb the difference:

    >>> solution = hs.nearest([[1, 2], [3, 8]], rows=[4, 8], cols=hs.Totals([5, 9], variance=2))
    >>> solution.cols.round(9)
    array([3.5, 8.5])

    The first row must add up to 5. The total of the second is unknown, but at most 9:

    >>> hs.nearest([[1, 2], [3, 8]], rows=hs.Totals([5, np.nan], upper=9)).x.round(9)
    array([[2., 3.],
           [2., 7.]])
    """

    values: Line | None = None
    _: KW_ONLY
    variance: Line | None = None
    lower: Line | None = None
    upper: Line | None = None


class Ranges(NamedTuple):
    """The fields of `Totals` as arrays, for each problem its rows followed by its columns.

    An exact total has variance 0, and both bounds equal to its value. An unknown total has infinite
    variance, and the value 0.
    """

    value: Array
    variance: Array
    lower: Array
    upper: Array


#: The fields of a `Totals`, each with the value that it has where it is not given.
PARTS = {"values": np.nan, "variance": 0.0, "lower": -np.inf, "upper": np.inf}


def read_totals(
    arguments: Arguments, layout: Layout, space: HSSpace | None
) -> tuple[Targets, Ranges | None]:
    """Do as `read_targets`, where ``rows`` and ``cols`` may be `Totals`.

    The targets hold the exact totals, and 0 in place of the others. The ranges describe all the
    totals, and are None if all are exact.
    """
    sides = zip(TARGETS, arguments, strict=False)
    given = {name: value for name, value in sides if isinstance(value, Totals)}
    if not given:
        return _read_real_targets(arguments, layout, space), None

    arguments.require_single("Totals is for one on each side. Use dykstra, with a MarginSet.")
    for part in PARTS:
        fields = {name: getattr(totals, part) for name, totals in given.items()}
        layout = infer_labels_from_arguments(layout, arguments._replace(**fields))
    ranges_of, eps = {}, 0.0
    for name, totals in given.items():
        ranges_of[name], side_eps = _read_side(totals, name, layout)
        eps = max(eps, side_eps)

    exact = {name: np.where(side.variance == 0, side.value, 0) for name, side in ranges_of.items()}
    targets = _read_real_targets(arguments._replace(**exact), layout, space)
    if not is_plain(targets.X, targets.Y):
        raise TypeError("Totals needs a plain table, not an operator between weighted spaces.")
    targets.eps = max(targets.eps, eps)

    for name, values in ("rows", targets.rows), ("cols", targets.cols):
        if name not in ranges_of:
            ranges_of[name] = Ranges(values, 0 * values, values, values)
    ranges = _concatenated(ranges_of["rows"], ranges_of["cols"], stack=layout.shape[:-2])
    return targets, ranges if ranges.variance.any() else None


def _read_real_targets(arguments: Arguments, layout: Layout, space: HSSpace | None) -> Targets:
    targets = read_targets(arguments, layout, space)
    if targets.is_complex:
        raise TypeError(
            "nearest and rescale need real targets and weights. project takes complex ones."
        )
    return targets


def _concatenated(rows: Ranges, cols: Ranges, stack: Shape) -> Ranges:
    """Put the ranges of the rows before those of the columns, for each problem of a stack."""
    fields = []
    for pair in zip(rows, cols, strict=True):
        stacked = [np.broadcast_to(field, (*stack, field.shape[-1])) for field in pair]
        fields.append(np.concatenate(stacked, axis=-1))
    return Ranges(*fields)


def _read_side(totals: Totals, name: str, layout: Layout) -> tuple[Ranges, float]:
    """Return the ranges of one side, and the machine epsilon of its values and bounds."""
    arrays, eps = [], 0.0
    for part, default in PARTS.items():
        given = getattr(totals, part)
        read = read_part_of_totals(default if given is None else given, name, part, layout, default)
        arrays.append(read.values)
        if part != "variance":
            eps = max(eps, precision_of(given, read.given_dtype))
    value, variance, lower, upper = np.broadcast_arrays(*arrays)
    lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)  # A NaN bound becomes infinite.
    variance = np.where(np.isnan(value), np.inf, variance)
    _require_valid(Ranges(value, variance, lower, upper), name, layout, eps)

    is_exact = variance == 0
    lower, upper = np.where(is_exact, value, lower), np.where(is_exact, value, upper)
    return Ranges(np.where(variance < np.inf, value, 0), variance, lower, upper), eps


def _require_valid(ranges: Ranges, name: str, layout: Layout, eps: float) -> None:
    """Refuse a bad value or variance, an empty range, and an exact total outside its range."""
    value, variance, lower, upper = ranges
    locate = layout.locator(layout.line_axes(SIDES[name]))
    if (wrong := np.isinf(value) | ~(variance >= 0)).any():
        k = first(wrong)
        raise ValueError(
            f"{name} has the value {value[k]} and the variance {variance[k]} at {locate(k)}. A "
            "value must be finite, or NaN if it is unknown, and its variance must be 0 or more."
        )
    if (wrong := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        k = first(wrong)
        raise ValueError(
            f"{name} has the range from {lower[k]} to {upper[k]} at {locate(k)}: no number lies in "
            "it."
        )
    is_outside = np.abs(np.clip(value, lower, upper) - value) > eps * abs(value)
    if (wrong := (variance == 0) & is_outside).any():
        k = first(wrong)
        labels = [layout.axes[SIDES[name]].label(k[-1])]
        raise InfeasibleError(
            f"{name} has the exact total {value[k]} at {locate(k)}, outside its range. Give it a "
            "variance.",
            rows=labels if name == "rows" else [],
            cols=labels if name == "cols" else [],
        )
