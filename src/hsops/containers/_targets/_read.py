"""Reading one target against the axes of the table that it keeps.

A target holds the totals that a table is to have when it is summed over all its other axes. So
``rows`` keeps the axis of the rows, a margin with the key ``(0, 2)`` keeps two axes, and a grand
total keeps none. `read_target` takes any of them through the same steps:

1. It gives a pandas object one axis for each axis that is kept (`with_axes_of_table`).
2. It matches axes by name and entries by label. Unlike other arguments, a target may leave out a
   label whose cells are all zero, as ``groupby`` does. It may also have an extra label whose total
   is zero, as ``value_counts`` gives for an unused category.
3. It refuses NaN and infinity.
4. It drops the axes of length 1 that a sum with ``keepdims=True`` leaves, and repeats a scalar.

The caller checks the final shape, since the best explanation of a wrong one depends on the other
arguments: ``rows`` and ``cols`` may have been swapped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hsops._arrays import Array, DType, Shape, as_double, first
from hsops._checks import unmasked
from hsops.containers._align import find_alignment, numbers_in, require_finite_along
from hsops.containers._labelled import BARE, is_pandas, labels_of, squeeze_frame, values_of
from hsops.containers._labels import OptionalLabels
from hsops.containers._layout import Axis, Labelled, Labels, Layout

if TYPE_CHECKING:
    import pandas

#: The most labels that an error lists in its attributes.
_MAX_REPORTED_LABELS = 1000


class Target(NamedTuple):
    """A target that has been read."""

    #: The totals in the order of the table, in double precision.
    values: Array
    #: The kept axes of the table, in the order in which ``values`` has them.
    axes: tuple[int, ...]
    #: The dtype that the totals came in, which tells how much they have been rounded.
    given_dtype: DType


def read_target(
    value: object,
    name: str,
    layout: Layout,
    kept: tuple[int, ...],
    stack: Sequence[int] = (),
    *,
    allow_complex: bool = False,
    default: float | None = None,
    extra_totals_error: Callable[[list[Hashable]], Exception] | None = None,
) -> Target:
    """Read a target that keeps some axes of a table.

    Parameters
    ----------
    value : array, Series, DataFrame, DataArray, dict or scalar
        The target, as the user gave it.
    name : str
        What error messages call it.
    layout : Layout
        The axes of the table.
    kept : tuple of int
        The axes along which the target has a total for every position.
    stack : sequence of int
        The leading axes of the table that index independent problems. The target may have these
        too, before the kept ones, or broadcast along them.
    allow_complex : bool
        If true, accept complex totals.
    default : float, optional
        If given, the target may be incomplete. Any label may be left out, and gets this value. NaN
        and infinity are accepted, and a masked entry becomes NaN. A traced array is refused.
    extra_totals_error : callable, optional
        For a target with one axis. It makes the error for the labels that the table lacks, and
        whose totals are neither zero nor NaN. By default they are reported as a mismatch of labels.
    """
    axes = [*stack, *kept]
    is_complete = default is None
    value = with_axes_of_table(value, name, layout, kept, stack)
    given = labels_of(value)
    value = value if is_complete else unmasked(value)
    values = numbers_in(value, given, name, allow_complex=allow_complex, may_trace=is_complete)
    if given is not None:
        omitted = value.omitted if isinstance(value, Labelled) else None
        values = _aligned(values, omitted, given, name, layout, axes, default, extra_totals_error)
    if is_complete:
        require_finite_along(values, name, layout, axes)

    shape = tuple(layout.shape[k] for k in kept)
    if given is not None and stack and values.shape[-1:] == (1,):
        # It names axes of the stack alone, so it has one total for all the lines of a problem.
        values = np.broadcast_to(values, values.shape[:-1] + shape)
    if values.shape != shape and values.ndim > 0:
        values, kept = _without_keepdims_axes(values, layout.shape, kept, len(stack))

    # An operator or a lazy result may hold on to the totals, so they are copied. A stack of them
    # is not, since it may be as large as the table.
    totals = as_double(values, copy=values.ndim <= len(kept))
    if totals.ndim == 0:  # Over several axes a scalar is only broadcast, for the same reason.
        totals = totals.repeat(shape[0]) if len(shape) == 1 else np.broadcast_to(totals, shape)
    return Target(totals, kept, values.dtype)


# Shapes with axes of length 1.


def shape_without_summed_axes(shape: Shape, summed: Sequence[int]) -> Shape | None:
    """Return the shape that a sum would have had without ``keepdims=True``.

    The ``summed`` axes are counted from the end. The result is None unless each has length 1.
    """
    sizes = list(shape)
    for k in sorted(summed):
        if -k > len(sizes) or sizes.pop(k) != 1:
            return None
    return tuple(sizes)


def _without_keepdims_axes(
    values: Array, table_shape: Shape, kept: tuple[int, ...], stack_ndim: int
) -> tuple[Array, tuple[int, ...]]:
    """Drop the summed axes if a target has them, as after ``keepdims=True`` or from `numpy.matrix`.

    It must then have all the axes of the table, or all those of one problem in the stack. They are
    in the table's order whatever the order of ``kept``, so the kept axes are returned too.
    """
    ndim = len(table_shape)
    if values.ndim not in (ndim, ndim - stack_ndim):
        return values, kept
    summed = [k - ndim for k in range(stack_ndim, ndim) if k not in kept and k - ndim not in kept]
    shape = shape_without_summed_axes(values.shape, summed)
    if shape is None:
        return values, kept
    in_order = tuple(sorted(kept))
    if list(shape[len(shape) - len(kept) :]) != [table_shape[k] for k in in_order]:
        return values, kept
    return values.reshape(shape), in_order


def shape_as_vector(shape: Shape) -> Shape:
    """Return the shape of a single row or column as that of a vector, and any other unchanged.

    This is for weights, which are no sums and so may come either way.
    """
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape


# Labels that a target may leave out or add.


def _aligned(
    totals: Array,
    omitted: Array | None,
    given: Layout,
    name: str,
    layout: Layout,
    axes: Sequence[int],
    default: float | None,
    extra_totals_error: Callable[[list[Hashable]], Exception] | None,
) -> Array:
    """Put totals with the labels ``given`` into the order of the table.

    ``omitted`` marks the combinations of labels that the user left out, as in `Labelled`.
    """

    def optional_labels(k: int, table_axis: int) -> OptionalLabels:
        def may_lack() -> Array | bool:
            if default is None and layout.occupied:
                return ~layout.occupied([table_axis])
            return True

        def may_add() -> Array | bool:
            if extra_totals_error:  # They are checked below.
                return True
            other_axes = tuple(j for j in range(totals.ndim) if j != k)
            return ~np.asarray(totals.any(axis=other_axes))

        needs_every_label = default is None and layout.occupied is None
        return OptionalLabels(None if needs_every_label else may_lack, may_add)

    alignment = find_alignment(given, name, layout, axes, optional_labels)
    if extra_totals_error and (extra := _extra_labels(totals, given.axes[0], alignment.orders[0])):
        raise extra_totals_error(extra)
    aligned = alignment.apply(totals, default or 0)
    if omitted is None:
        return aligned
    omitted = alignment.apply(omitted) != 0
    if default is None:
        _require_no_cells_under(omitted, name, layout, axes)
    return np.where(omitted, default, aligned) if default else aligned


def _extra_labels(totals: Array, axis: Axis, order: Array | None) -> list[Hashable]:
    """Return the labels that have no match in the table, and a total other than zero or NaN."""
    if order is None:
        return []
    is_extra = (totals != 0) & ~np.isnan(totals)
    is_extra[order[order >= 0]] = False
    return [axis.label(int(k)) for k in np.flatnonzero(is_extra)[:_MAX_REPORTED_LABELS]]


def _require_no_cells_under(omitted: Array, name: str, layout: Layout, axes: Sequence[int]) -> None:
    """Refuse a target that leaves out a combination of labels under which the table has cells."""
    is_needed = omitted & layout.occupied(axes) if layout.occupied else omitted
    if is_needed.any():
        raise ValueError(
            f"{name} has no total for {layout.locator(axes)(first(is_needed))}. A combination may "
            "be left out only if all its cells are zero. If its total is 0, say so."
        )


# Results of ``groupby``, which list combinations of labels along one axis.


def with_axes_of_table(
    value: object, name: str, layout: Layout, kept: Sequence[int], stack: Sequence[int] = ()
) -> object:
    """Reshape a pandas object or a dict so that each of its axes is one axis of the table.

    Where one axis is kept, a frame with one row or column becomes a Series. A Series with a
    MultiIndex is unstacked if its levels stand for several axes. Anything else comes back as it is.
    """
    if type(value) in BARE:
        return value
    if len(kept) == 1:
        value = squeeze_frame(value, [layout.axes[k] for k in stack])
    axes = [layout.axes[k] for k in (*stack, *kept)]
    if len(axes) < 2:
        return value
    # A key lists the kept axes in order. Nothing but names tells the axes of a stack apart.
    return _unstacked(value, name, axes, by_position=not stack)


class _Factor(NamedTuple):
    """The distinct labels along one axis, and the position among them of each entry."""

    labels: Labels
    codes: Array


def _unstacked(value: object, name: str, axes: Sequence[Axis], *, by_position: bool) -> object:
    """Spread a Series with a MultiIndex over the ``axes`` of a table that its levels name.

    With ``by_position``, it is enough that there is one level for each axis. A DataFrame with that
    many levels, or a dict with tuples for keys, is then accepted too.
    """
    if by_position and is_pandas(value) and value.ndim == 2:
        value = _stacked(value, axes)
    factors: list[_Factor] = []
    if is_pandas(value) and value.ndim == 1 and value.index.nlevels > 1:
        index = value.index.remove_unused_levels()
        groups = _levels_of_each_axis(index.names, axes, by_position)
        factors = [_factorize_levels(index, levels) for levels in groups]
    elif by_position and isinstance(value, Mapping):
        has_tuple_keys = all(type(key) is tuple and len(key) == len(axes) for key in value)
        if has_tuple_keys:
            factors = [_factorize_keys(level) for level in zip(*value, strict=True)]
    if len(factors) < 2 or (flat := labels_of(value)) is None:
        return value

    layout = replace(flat, axes=tuple(Axis(len(labels), labels) for labels, _ in factors))
    cells = tuple(factor.codes for factor in factors)
    counts = np.zeros(layout.shape, np.intp)
    np.add.at(counts, cells, 1)
    if (repeated := counts > 1).any():
        raise ValueError(
            f"{name} has more than one total for {layout.locator()(first(repeated))}, so it cannot "
            "be matched by label."
        )
    entries = np.asarray(values_of(value, flat, name))
    grid = np.zeros(layout.shape, entries.dtype)
    grid[cells] = entries
    return Labelled(grid, layout, omitted=None if counts.all() else counts == 0)


def _stacked(frame: pandas.DataFrame, axes: Sequence[Axis]) -> object:
    """Turn a frame into a Series if its levels, and not its two sides, stand for the axes."""
    has_shape_of_margin = frame.shape == tuple(axis.size for axis in axes)
    if has_shape_of_margin or any(len(axis.levels) > 1 for axis in axes):
        return frame
    nlevels = frame.index.nlevels + frame.columns.nlevels
    if _is_column_of_totals(frame, len(axes)) or nlevels == len(axes) > 2:
        return frame_as_series(frame, len(axes))
    return frame


def _is_column_of_totals(frame: pandas.DataFrame, nlevels: int) -> bool:
    """Tell whether a frame has one column and ``nlevels`` index levels, as from ``groupby.agg``."""
    return bool(frame.index.nlevels == nlevels and frame.shape[1] == 1)


def frame_as_series(frame: pandas.DataFrame, nlevels: int) -> pandas.Series:
    """Return the totals in a frame as a Series, for a margin that keeps ``nlevels`` axes."""
    if _is_column_of_totals(frame, nlevels):
        return frame.iloc[:, 0]
    # Its columns stand for axes too, as in the result of crosstab.
    return frame.stack(list(range(frame.columns.nlevels)), future_stack=True)


def _levels_of_each_axis(
    levels: Sequence[Hashable], axes: Sequence[Axis], by_position: bool
) -> list[list[int]]:
    """Return the levels that make up each axis. An axis with a MultiIndex takes several.

    The result is empty unless each level belongs to exactly one axis.
    """
    if by_position and len(levels) == len(axes):
        return [[k] for k in range(len(levels))]
    groups = [[k for k, level in enumerate(levels) if level in axis.names] for axis in axes]
    uses_each_level_once = sorted(k for group in groups for k in group) == list(range(len(levels)))
    return [group for group in groups if group] if uses_each_level_once else []


def _factorize_levels(index: pandas.MultiIndex, levels: list[int]) -> _Factor:
    """Return the distinct combinations in some levels of an index, in the levels' order."""
    codes = np.transpose([index.codes[k] for k in levels])
    _, firsts, inverse = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    # The names are removed for a moment, or pandas could mistake the position of a level for a
    # name that is a number.
    labels = index[firsts].set_names([None] * index.nlevels)
    labels = labels.droplevel([k for k in range(index.nlevels) if k not in levels])
    return _Factor(labels.set_names([index.names[k] for k in levels]), inverse.ravel())


def _factorize_keys(keys: Sequence[Hashable]) -> _Factor:
    """Return the distinct keys, in the order in which they first appear."""
    code_of = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    return _Factor(list(code_of), np.array([code_of[key] for key in keys], np.intp))
