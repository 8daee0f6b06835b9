"""Arguments that lie along some axes of the table, put into the table's order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hsops._arrays import Array
from hsops._checks import as_numbers, listing, require_finite
from hsops.containers._foreign import on_host
from hsops.containers._labelled import is_a, labels_of, values_of
from hsops.containers._labels import match
from hsops.containers._layout import Layout


def adopt_labels(layout: Layout, value: Any, axes: Sequence[int]) -> Layout:
    """Where the table has no labels, let those of an argument along the last of ``axes`` stand."""
    own = None if isinstance(value, Mapping) else labels_of(value)
    for k, axis in zip(axes[::-1], own.axes[::-1] if own else (), strict=False):
        held = layout.axes[k]
        if held.labels is None and held.name is None and held.size == axis.size:
            layout = layout.with_axis(k, replace(held, labels=axis.labels))
    return layout


def as_line(value: Any, side: int) -> Any:
    """Read a DataFrame of one column, or for columns one of one row, as a Series."""
    if is_a(value, "pandas", "DataFrame"):
        if value.shape[1] == 1:
            return value.iloc[:, 0]
        if value.shape[0] == 1 and side == -1:
            return value.iloc[0]
    return value


def align(
    value: Any,
    name: str,
    layout: Layout,
    axes: Sequence[int],
    *,
    allow_complex: bool = False,
    allow_infinite: bool = False,
    may_trace: bool = False,
) -> Array:
    """Return checked numbers that lie along the last of ``axes``. Labels overrule positions."""
    own = labels_of(value)
    if own is None:
        array = as_numbers(
            on_host(value, name, may_trace=may_trace), name, allow_complex=allow_complex
        )
    else:
        entries = on_host(values_of(value, own, name), name)
        array = as_numbers(entries, name, allow_complex=allow_complex, locate=own.locator())
        array = _by_label(array, own, name, layout, axes, isinstance(value, Mapping))
    require_finite(array, name, layout.locator(axes), allow_infinite=allow_infinite)
    return array


def _by_label(
    array: Array, own: Layout, name: str, layout: Layout, axes: Sequence[int], keyed: bool
) -> Array:
    places = _places(own, name, layout, axes)
    for k, (given, place) in enumerate(zip(own.axes, places, strict=True)):
        axis = layout.axes[axes[place]]
        if keyed and axis.labels is None:  # A dict has no order to rely on, so keys are positions.
            axis = replace(axis, labels=list(range(axis.size)))
        if given.labels is not None and axis.labels is not None:
            order = match(given.labels, axis, name, _lines(layout, axes[place]))
            array = array if order is None else array.take(order, axis=k)
        elif given.size != axis.size:
            lines = _lines(layout, axes[place])
            raise ValueError(f"{name} has {given.size} {lines}, but the table has {axis.size}.")
    absent = [k for k in range(min(places, default=len(axes)), len(axes)) if k not in places]
    shifted = [k - min(places) for k in absent]
    return np.expand_dims(array.transpose(np.argsort(places)), tuple(shifted))


def _places(own: Layout, name: str, layout: Layout, axes: Sequence[int]) -> list[int]:
    """Return which of ``axes`` each axis of the argument is: by name if both have names."""
    given, wanted = [axis.name for axis in own.axes], [layout.axes[k].name for k in axes]
    if None not in given and None not in wanted:
        if strangers := [dim for dim in given if dim not in wanted]:
            raise ValueError(
                f"{name} has the dimension {listing(strangers)}, but must lie along "
                f"{listing(wanted)}. The table's dimensions are "
                f"{listing([axis.name for axis in layout.axes], 9)}, in that order."
            )
        return [wanted.index(dim) for dim in given]
    if len(given) > len(axes):
        raise ValueError(f"{name} has shape {own.shape}, but must have {len(axes)} axes at most.")
    return list(range(len(axes) - len(given), len(axes)))


def _lines(layout: Layout, k: int) -> str:
    if layout.axes[k].name is not None:
        return f"{layout.axes[k].name!r} labels"
    from_end = k % len(layout.axes) - len(layout.axes)
    return {-2: "rows", -1: "columns"}.get(from_end, f"entries on axis {k % len(layout.axes)}")


def read_cells(value: Any, name: str, layout: Layout, *, allow_infinite: bool = False) -> Array:
    """Return a value for each cell, as an array that broadcasts to the table."""
    own = labels_of(value)
    if (
        own
        and len(own.axes) == 1 < len(layout.axes)
        and None in (own.axes[0].name, layout.axes[0].name)
    ):
        raise TypeError(
            f"{name} has one set of labels, which could mean rows or columns. Pass a DataFrame."
        )
    axes = range(-len(layout.axes), 0)
    array = align(value, name, layout, axes, allow_infinite=allow_infinite)
    if not fits(array.shape, layout.shape):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the table's shape "
            f"{layout.shape}."
        )
    return array


def fits(shape: Sequence[int], into: Sequence[int]) -> bool:
    """Tell whether ``shape`` broadcasts to ``into`` without enlarging it."""
    pairs = zip(shape[::-1], into[::-1], strict=False)
    return len(shape) <= len(into) and all(own in (1, size) for own, size in pairs)
