"""The margins of a K-way array, read against it."""

from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import NamedTuple, cast

import numpy as np

from hsops._arrays import Array, precision
from hsops._checks import listing
from hsops.containers._align import align, settle
from hsops.containers._foreign import computed
from hsops.containers._labelled import as_line
from hsops.containers._layout import Axis, Layout
from hsops.containers._unstack import unstacked


class TensorTarget(NamedTuple):
    """One margin, under the user's ``key``, with its ``axes`` in the order of its values."""

    key: Hashable
    axes: tuple[int, ...]
    given: object
    values: Array
    eps: float

    def in_place(self, values: Array, layout: Layout, xp: ModuleType = np) -> Array:
        """Give values of the margin's shape the table's axes, of length 1 where it sums."""
        shape = tuple(size if k in self.axes else 1 for k, size in enumerate(layout.shape))
        order = tuple(np.argsort(self.axes).tolist())
        return cast(Array, xp.reshape(xp.permute_dims(values, order), shape))


def read_tensor_targets(margins: object, layout: Layout) -> list[TensorTarget]:
    """Check each margin against the table."""
    if not isinstance(margins, Mapping):
        raise TypeError(
            f"margins is a {type(margins).__name__}, but must be a dict whose keys are the axes "
            "that each margin keeps, such as {0: a, (1, 2): M}."
        )
    axes = {key: _axes(key, layout) for key in margins}
    given = {
        key: _with_axes(value, key, [layout.axes[k] for k in axes[key]])
        for key, value in zip(margins, computed(tuple(margins.values())), strict=True)
    }
    layout = settle(layout, [(given[key], axes[key]) for key in margins])
    return [_read(key, axes[key], given[key], layout) for key in margins]


def _with_axes(value: object, key: Hashable, axes: list[Axis]) -> object:
    """Give a labelled margin an axis for each that it keeps."""
    if len(axes) == 1:
        return as_line(value)
    return unstacked(value, f"The margin {key!r}", axes, by_position=True)


def _read(key: Hashable, axes: tuple[int, ...], value: object, layout: Layout) -> TensorTarget:
    name = f"The margin {key!r}"
    if len(set(axes)) < len(axes):
        raise ValueError(f"{name} names an axis twice.")
    values, shape = (
        align(value, name, layout, axes, may_trace=True, totals=True),
        tuple(layout.shape[k] for k in axes),
    )
    with_all_axes = tuple(size if k in axes else 1 for k, size in enumerate(layout.shape))
    if values.shape != shape and values.shape == with_all_axes:  # So in the table's own order.
        axes = tuple(sorted(axes))
        shape = tuple(layout.shape[k] for k in axes)
        values = values.reshape(shape)
    if values.shape not in ((), shape):
        raise ValueError(
            f"{name} has shape {values.shape}, but T has shape {layout.shape}, so it needs "
            f"{shape}. A key lists the axes that a margin keeps."
        )
    full = np.broadcast_to(values.astype(np.float64), shape)
    return TensorTarget(key, axes, value, full, precision(values.dtype))


def _axes(key: Hashable, layout: Layout) -> tuple[int, ...]:
    return tuple(_axis(k, layout) for k in (key if isinstance(key, tuple) else (key,)))


def _axis(key: Hashable, layout: Layout) -> int:
    names, count = [axis.name for axis in layout.axes], len(layout.axes)
    if key is not None and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and -count <= key < count:
        return int(key) % count
    known = f"dimensions {listing(names, 9)}" if names[0] is not None else f"{count} axes"
    raise ValueError(f"margins has the key {key!r}, which is no axis of T. It has {known}.")
