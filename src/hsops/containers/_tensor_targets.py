"""The margins of a K-way array, read against it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import Array, precision
from hsops._checks import listing
from hsops.containers._align import adopt_labels, align
from hsops.containers._labelled import is_a
from hsops.containers._layout import Layout


class TensorTarget(NamedTuple):
    """One margin, under the user's ``key``, with its ``axes`` in the key's order."""

    key: Any
    axes: tuple[int, ...]
    given: Any
    values: Array
    eps: float

    def in_place(self, values: Any, layout: Layout, xp: Any = np) -> Any:
        """Give values of the margin's shape the table's axes, of length 1 where it sums."""
        shape = tuple(size if k in self.axes else 1 for k, size in enumerate(layout.shape))
        return xp.reshape(xp.permute_dims(values, tuple(np.argsort(self.axes).tolist())), shape)


def read_tensor_targets(margins: Any, layout: Layout) -> list[TensorTarget]:
    """Check each margin against the table."""
    if not isinstance(margins, Mapping):
        raise TypeError(
            f"margins is a {type(margins).__name__}, but must be a dict whose keys are the axes "
            "that each margin keeps, such as {0: a, (1, 2): M}."
        )
    for key, value in margins.items():
        axes = _axes(key, layout)
        if getattr(value, "ndim", 0) == len(axes):
            layout = adopt_labels(layout, value, axes)
    return [_read(key, value, layout) for key, value in margins.items()]


def _read(key: Any, given: Any, layout: Layout) -> TensorTarget:
    name = f"The margin {key!r}"
    axes = _axes(key, layout)
    if len(set(axes)) < len(axes):
        raise ValueError(f"{name} names an axis twice.")
    value = given
    if is_a(value, "pandas", "Series") and value.index.nlevels == len(axes) > 1:  # From groupby.
        value = value.unstack() if layout.axes[0].name is None else value.to_xarray()
    if is_a(value, "pandas", "DataFrame") and value.shape[1] == len(axes) == 1:
        value = value.iloc[:, 0]
    names = [layout.axes[k].name for k in axes]
    if is_a(value, "pandas", "DataFrame") and [value.columns.name, value.index.name] == names:
        value = value if names[0] is None else value.T
    values, shape = (
        align(value, name, layout, axes, may_trace=True),
        tuple(layout.shape[k] for k in axes),
    )
    with_all_axes = tuple(size if k in axes else 1 for k, size in enumerate(layout.shape))
    if values.shape != shape and values.shape == with_all_axes:
        values = values.reshape([layout.shape[k] for k in sorted(axes)])
        values = values.transpose(np.argsort(np.argsort(axes)))
    if values.shape not in ((), shape):
        raise ValueError(
            f"{name} has shape {values.shape}, but T has shape {layout.shape}, so it needs "
            f"{shape}. A key lists the axes that a margin keeps."
        )
    full = np.broadcast_to(values.astype(np.float64), shape)
    return TensorTarget(key, axes, given, full, precision(values.dtype))


def _axes(key: Any, layout: Layout) -> tuple[int, ...]:
    return tuple(_axis(k, layout) for k in (key if isinstance(key, tuple) else (key,)))


def _axis(key: Any, layout: Layout) -> int:
    names, count = [axis.name for axis in layout.axes], len(layout.axes)
    if key is not None and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and -count <= key < count:
        return int(key) % count
    known = f"dimensions {listing(names, 9)}" if names[0] is not None else f"{count} axes"
    raise ValueError(f"margins has the key {key!r}, which is no axis of T. It has {known}.")
