"""The shape and labels of a table, and how to speak of a place in it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, TypeAlias

from hsops._arrays import Array, Shape
from hsops._checks import Locator, position

if TYPE_CHECKING:
    import pandas

Labels: TypeAlias = "pandas.Index | list[Hashable]"

_TOTALS = {"total", "totals", "sum", "all", "grand total", "subtotal"}


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a table. ``labels`` is a pandas Index or a list; ``name`` an xarray dimension."""

    size: int
    labels: Labels | None = None
    name: Hashable | None = None
    #: The indexes that xarray holds along it, by coordinate. ``labels`` is the first of them.
    indexes: Mapping[Hashable, pandas.Index] | None = None
    #: Names that it has from the arguments that lie along it.
    aliases: frozenset[Hashable] = frozenset()

    @property
    def names(self) -> frozenset[Hashable]:
        """All that it is called: as a dimension, and by its indexes and their levels."""
        return self.aliases | ({self.name, *self.levels, *(self.indexes or ())} - {None})

    @property
    def levels(self) -> list[Hashable]:
        """The name of each level of its pandas index, which may be None."""
        return list(getattr(self.labels, "names", ()))

    def completed(self, other: Axis) -> Axis:
        """Return it with the labels and names of ``other``, where it has none of its own."""
        if other.size != self.size or (self.labels is not None and self.names):
            return self
        axis = self if self.names else replace(self, aliases=other.names)
        if self.labels is None:
            return replace(axis, labels=other.labels, indexes=other.indexes)
        return axis

    def label(self, position: int) -> Hashable:
        """Return the label at a position, as a plain Python value, or the position itself."""
        return position if self.labels is None else as_list(self.labels[position : position + 1])[0]

    def total_hint(self) -> str:
        """Point out a line of totals that was left in the table."""
        for k in {0, self.size - 1} if self.size and self.labels is not None else ():
            label = self.label(k)
            parts = label if isinstance(label, tuple) else (label,)
            if any(str(part).strip(" :").lower() in _TOTALS for part in parts):
                return f" If {label!r} holds totals, drop it from the table first."
        return ""


def as_list(labels: Labels) -> list[Hashable]:
    """Return labels as plain Python values."""
    return labels if isinstance(labels, list) else list(labels.tolist())


@dataclass(frozen=True, eq=False)
class Layout:
    """The axes of a table. The last two are its rows and columns."""

    axes: tuple[Axis, ...]
    #: Labels an array that lies along the given axes, in the library that the labels came from.
    relabel: Callable[[Array, Sequence[Axis]], object] | None = None
    #: Whether the labels are the keys of a dict, whose order means nothing.
    keyed: bool = False
    #: Given some axes, returns a mask over them, in that order: where the table has a non-zero
    #: cell. A target may leave out the other places. Without it, a target must have every label.
    occupied: Callable[[Sequence[int]], Array] | None = None

    @staticmethod
    @lru_cache(maxsize=256)
    def of(shape: Shape) -> Layout:
        """Return the layout of an array without labels."""
        return Layout(tuple(map(Axis, shape)))

    @cached_property
    def shape(self) -> Shape:
        return tuple(axis.size for axis in self.axes)

    def line_axes(self, side: int) -> list[int]:
        """Return the axes of a target: the stack's, then -2 for rows or -1 for columns."""
        return [*range(-len(self.axes), -2), side]

    def with_axis(self, k: int, axis: Axis) -> Layout:
        """Return a copy with one axis replaced."""
        axes = list(self.axes)
        axes[k] = axis
        return replace(self, axes=tuple(axes))

    def labelled(self, values: Array, axes: Sequence[int]) -> object:
        """Give labels to an array that lies along the last of ``axes``."""
        along = [self.axes[k] for k in axes][len(axes) - values.ndim :]
        fits = values.ndim and tuple(axis.size for axis in along) == values.shape
        return self.relabel(values, along) if self.relabel and fits else values

    def locator(self, axes: Sequence[int] | None = None) -> Locator:
        """Return what names a place in an array that lies along the last of ``axes``."""
        return _Places(self.axes if axes is None else tuple(self.axes[k] for k in axes))


@dataclass(frozen=True, eq=False)
class Labelled:
    """An argument that we have reshaped, with its labels. Its values have not been checked."""

    values: Array
    layout: Layout
    #: True for the combinations of labels that the user left out. Their values are zero.
    omitted: Array | None = None

    def pick(self, axis: int, k: int) -> Labelled | Array:
        """Return line ``k`` along an axis of a matrix, bare if it has no labels."""
        line, other = self.values.take(k, axis), self.layout.axes[1 - axis % 2]
        return line if other.labels is None else Labelled(line, replace(self.layout, axes=(other,)))


@dataclass(frozen=True)
class _Places:
    axes: tuple[Axis, ...]

    def __call__(self, index: Shape) -> str:
        axes = self.axes[max(0, len(self.axes) - len(index)) :]
        if all(axis.labels is None and axis.name is None for axis in axes):
            return position(index)
        if len(axes) != len(index) or any(k >= a.size for a, k in zip(axes, index, strict=True)):
            return position(index)
        unnamed = ["row ", "column "] if len(axes) == 2 else ["label "] * len(axes)
        return ", ".join(
            f"{word if axis.name is None else f'{axis.name}='}{axis.label(k)!r}"
            for word, axis, k in zip(unnamed, axes, index, strict=True)
        )
