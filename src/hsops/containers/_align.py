"""Putting an argument into the order of a table.

Names say which axis of the table each axis of the argument is, and labels give the order along each
axis. An axis without a name, or without labels, goes by position.

There are two steps. First `infer_labels` gives the table any labels and names that it lacks and the
arguments have, so that the arguments are also matched to each other. Then `align` reads each
argument. Targets may leave labels out, so they have a reader of their own, `_targets._read`, which
is built from the same parts.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array
from hsops._checks import as_numbers, listing, require_finite, unmasked
from hsops.containers._array_libraries import on_host
from hsops.containers._labelled import labels_of, values_of
from hsops.containers._labels import (
    NO_OPTIONAL_LABELS,
    OptionalLabels,
    match_labels,
    pair_by_name,
    pair_rest_by_position,
    reordered,
    warn_of_shuffled_codes,
)
from hsops.containers._layout import COLS, ROWS, Axis, Layout


def pair_axes_by_name(given: Sequence[Axis], table: Sequence[Axis]) -> list[int | None]:
    """Return which axis of a table each axis of an argument is, or None where names do not say."""
    return pair_by_name([axis.names for axis in given], [axis.names for axis in table])


def are_xarray_dimensions(*axes: Axis) -> bool:
    """Tell whether all these axes are xarray dimensions, which are never paired by position."""
    return all(axis.name is not None for axis in axes)


def broadcasts_to(shape: Sequence[int], full_shape: Sequence[int]) -> bool:
    """Tell whether ``shape`` broadcasts to ``full_shape`` without enlarging it."""
    pairs = zip(reversed(shape), reversed(full_shape), strict=False)
    return len(shape) <= len(full_shape) and all(size in (1, full) for size, full in pairs)


def infer_labels(layout: Layout, arguments: Iterable[tuple[object, Sequence[int]]]) -> Layout:
    """Return the layout with the labels and names that it lacks and the arguments have.

    Each argument comes with the axes of the table that it may lie along.
    """
    vectors: list[tuple[Axis, int]] = []  # The axis of each vector, and where it lies in the table.
    for value, axes in arguments:
        given = labels_of(value)
        if given is None or given.keyed or len(given.axes) > len(axes):
            continue
        partners = pair_axes_by_name(given.axes, [layout.axes[k] for k in axes])
        table_axes = [axes[place] for place in pair_rest_by_position(partners, len(axes))]
        if len(given.axes) == 1:
            vectors.append((given.axes[0], table_axes[0]))
        elif _names_of_other_axes(given, layout, axes):
            continue  # `find_alignment` will refuse it.
        for axis, k in zip(given.axes, table_axes, strict=True):
            had_labels = layout.axes[k].labels is not None
            layout = layout.with_axis(k, layout.axes[k].completed_from(axis))
            if not had_labels:
                warn_of_shuffled_codes(layout.axes[k], _noun(layout, k))
    # One Series may be passed as both rows and cols. Its name must then be accepted on both axes.
    for axis, k in vectors:
        table_axis = layout.axes[k]
        is_on_two_axes = any(j != k and axis.shares_name_with(other) for other, j in vectors)
        if is_on_two_axes and not are_xarray_dimensions(axis, table_axis):
            aliases = table_axis.aliases | axis.names
            layout = layout.with_axis(k, replace(table_axis, aliases=aliases))
    return layout


def infer_cell_labels(layout: Layout, values: Iterable[object]) -> Layout:
    """Do as `infer_labels`, for arguments that have a value for each cell."""
    axes = range(-len(layout.axes), 0)
    usable = [value for value in values if not _has_ambiguous_axis(value, layout)]
    return infer_labels(layout, [(value, axes) for value in usable])


def read_cells(
    value: object,
    name: str,
    layout: Layout,
    *,
    allow_infinite: bool = False,
    allow_missing: bool = False,
) -> Array:
    """Read an argument with a value for each cell, as an array that broadcasts to the table."""
    if _has_ambiguous_axis(value, layout):
        raise TypeError(
            f"{name} has one set of labels, which could mean rows or columns. Pass a DataFrame."
        )
    axes = range(-len(layout.axes), 0)
    array = align(
        value, name, layout, axes, allow_infinite=allow_infinite, allow_missing=allow_missing
    )
    if not broadcasts_to(array.shape, layout.shape):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the table's shape "
            f"{layout.shape}."
        )
    return array


def _has_ambiguous_axis(value: object, layout: Layout) -> bool:
    """Tell whether ``value`` is a labelled vector, and no name says which axis it lies along."""
    given = labels_of(value)
    if given is None or len(given.axes) != 1 or len(layout.axes) < 2:
        return False
    if are_xarray_dimensions(*given.axes, *layout.axes):
        return False
    return pair_axes_by_name(given.axes, layout.axes) == [None]


def align(
    value: object,
    name: str,
    layout: Layout,
    axes: Sequence[int],
    *,
    allow_infinite: bool = False,
    allow_missing: bool = False,
    allow_complex: bool = False,
    may_trace: bool = False,
) -> Array:
    """Return the numbers in an argument, ordered like the table along some of its axes.

    As in broadcasting, a result with fewer axes than ``axes`` lies along the last of them. An
    argument with labels must have exactly those of the table. The shape of one without labels is
    left for the caller to check.

    With ``allow_missing``, NaN and infinity are accepted, and a masked entry becomes NaN. For
    ``may_trace``, see `on_host`.
    """
    given = labels_of(value)
    value = unmasked(value) if allow_missing else value
    array = numbers_in(value, given, name, allow_complex=allow_complex, may_trace=may_trace)
    if given is not None:
        array = find_alignment(given, name, layout, axes).apply(array)
    if not allow_missing:
        require_finite_along(array, name, layout, axes, allow_infinite=allow_infinite)
    return array


def numbers_in(
    value: object,
    given: Layout | None,
    name: str,
    *,
    allow_complex: bool = False,
    may_trace: bool = False,
) -> Array:
    """Return the numbers in an argument, in its own order. ``given`` is ``labels_of(value)``."""
    if given is None:
        entries = on_host(value, name, may_trace=may_trace)
        return as_numbers(entries, name, allow_complex=allow_complex)
    entries = on_host(values_of(value, given, name), name)
    return as_numbers(entries, name, allow_complex=allow_complex, locate=given.locator())


def require_finite_along(
    array: Array, name: str, layout: Layout, axes: Sequence[int], *, allow_infinite: bool = False
) -> None:
    """Refuse NaN or infinity in an aligned array, and name its place by the table's labels."""
    # The lambda delays making the locator until there is an error to report.
    require_finite(
        array, name, lambda index: layout.locator(axes)(index), allow_infinite=allow_infinite
    )


class Alignment(NamedTuple):
    """How to rearrange a labelled argument so that it lies along ``ndim`` axes of a table."""

    #: For each axis of the argument, which of those ``ndim`` axes it is.
    places: list[int]
    #: For each axis of the argument, the result of `match_labels`.
    orders: list[Array | None]
    ndim: int

    def apply(self, array: Array, fill_value: float = 0) -> Array:
        """Reorder each axis and move it to its place. Missing labels get ``fill_value``."""
        for k, order in enumerate(self.orders):
            array = reordered(array, order, k, fill_value)
        # An axis that the argument lacks gets length 1, unless broadcasting would supply it.
        start = min(self.places, default=self.ndim)
        absent = tuple(k - start for k in range(start, self.ndim) if k not in self.places)
        return np.expand_dims(array.transpose(np.argsort(self.places)), absent)


def find_alignment(
    given: Layout,
    name: str,
    layout: Layout,
    axes: Sequence[int],
    optional_labels: Callable[[int, int], OptionalLabels] | None = None,
) -> Alignment:
    """Match the axes and labels of an argument, ``given``, to some axes of a table.

    ``optional_labels(k, table_axis)`` says which labels need no match between axis ``k`` of the
    argument and that axis of the table. By default each needs one.
    """
    places = _places(given, name, layout, axes)
    orders = []
    for k, place in enumerate(places):
        optional = optional_labels(k, axes[place]) if optional_labels else NO_OPTIONAL_LABELS
        orders.append(_order(given, k, name, layout, axes[place], optional))
    return Alignment(places, orders, len(axes))


def _places(given: Layout, name: str, layout: Layout, axes: Sequence[int]) -> list[int]:
    """Return which of ``axes`` each axis of the argument is."""
    wanted = [layout.axes[k] for k in axes]
    partners = pair_axes_by_name(given.axes, wanted)
    if None in partners and are_xarray_dimensions(*given.axes, *wanted):
        unknown = [axis.name for axis, k in zip(given.axes, partners, strict=True) if k is None]
        raise ValueError(
            f"{name} has the dimension {listing(unknown)}, but must lie along "
            f"{listing([axis.name for axis in wanted])}. The table's dimensions are "
            f"{listing([axis.name for axis in layout.axes], 9)}, in that order."
        )
    if len(given.axes) > len(axes):
        raise ValueError(f"{name} has shape {given.shape}, but must have {len(axes)} axes at most.")
    if misplaced := _names_of_other_axes(given, layout, axes):
        nouns = " or ".join(_noun(layout, k) for k in axes)
        raise ValueError(
            f"{name} has an axis named {listing(sorted(misplaced, key=str))}, but in the table "
            f"that is not the name of the {nouns}; it is that of another axis. Are they swapped? "
            "If not, rename the axis, with rename_axis or rename."
        )
    return pair_rest_by_position(partners, len(axes))


def _names_of_other_axes(given: Layout, layout: Layout, axes: Sequence[int]) -> set[object]:
    """Return the argument's names that belong to an axis of the table outside ``axes``."""
    allowed = {name for k in axes for name in layout.axes[k].names}
    in_table = {name for axis in layout.axes for name in axis.names}
    unplaced = [axis for axis in given.axes if not axis.names & allowed]
    return {name for axis in unplaced for name in axis.names & in_table}


def _order(
    given: Layout, k: int, name: str, layout: Layout, table_axis: int, optional: OptionalLabels
) -> Array | None:
    """Match axis ``k`` of an argument to an axis of the table. None means the same order."""
    axis, wanted, noun = given.axes[k], layout.axes[table_axis], _noun(layout, table_axis)
    if given.keyed and wanted.labels is None:  # A dict has no order, so its keys are positions.
        wanted = replace(wanted, labels=list(range(wanted.size)))
    if axis.labels is not None and wanted.labels is not None:
        return match_labels(axis, wanted, name, noun, optional)
    # Only an axis of polars or pyarrow has neither an index nor a name, and may broadcast.
    broadcasts = axis.size == 1 and not axis.levels and axis.name is None
    if axis.size != wanted.size and not broadcasts:
        raise ValueError(f"{name} has {axis.size} {noun}, but the table has {wanted.size}.")
    return None


def _noun(layout: Layout, k: int) -> str:
    """Return what a message calls the items along axis ``k`` of a table, such as "rows"."""
    ndim = len(layout.axes)
    if layout.axes[k].name is not None:
        return f"{layout.axes[k].name!r} labels"
    if ndim == 1:
        return "entries"
    from_end = k % ndim - ndim
    return {ROWS: "rows", COLS: "columns"}.get(from_end, f"entries on axis {k % ndim}")
