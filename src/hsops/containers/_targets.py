"""The arguments ``rows``, ``cols``, ``e`` and ``f``, read against a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, Shape, precision
from hsops._checks import dimensions
from hsops.containers._align import align, fits, settle
from hsops.containers._foreign import computed, is_live, is_traced
from hsops.containers._labelled import as_line, labels_of
from hsops.containers._layout import Axis, Layout
from hsops.operators._hs_space import HSSpace
from hsops.operators._operator import HSOperator
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._space import HilbertSpace, rule_of
from hsops.spaces._vector import Vector

#: The axis of the table that each argument lies along.
SIDES = {"rows": -2, "cols": -1, "e": -1, "f": -2}


class Arguments(NamedTuple):
    """The four arguments as the user gave them."""

    rows: Any
    cols: Any
    e: Any
    f: Any

    def given(self, stack: Sequence[Axis] = ()) -> list[tuple[str, Any, int]]:
        """Return the name, value and side of each that is not None."""
        pairs = zip(self._fields, self, strict=True)
        return [(n, as_line(v, stack), SIDES[n]) for n, v in pairs if v is not None]

    def space(self, side: int) -> HilbertSpace | None:
        """Return the space of a Vector on one side, if there is one."""
        spaces = (v.space for _, v, own in self.given() if own == side and isinstance(v, Vector))
        return next(spaces, None)

    @property
    def traced(self) -> bool:
        return any(map(is_traced, self))

    @property
    def live(self) -> bool:
        return any(map(is_live, self))


@dataclass(frozen=True, eq=False)
class Targets:
    """Checked arrays in the table's order. A free side has a zero target and a zero direction."""

    X: HilbertSpace
    Y: HilbertSpace
    layout: Layout
    rows: Array
    cols: Array
    e: Array
    f: Array
    arguments: Arguments
    #: The rounding level of the coarsest dtype among the arguments.
    eps: float

    def present(self, values: Array, side: int) -> Any:
        """Return a margin in the user's terms: a Vector, a labelled array or a plain one."""
        space = self.Y if side == -2 else self.X
        if values.ndim == 1 and values.dtype.kind == "f" and space != Euclidean(space.dim):
            return space.element(values)
        return self.layout.labelled(values, self.layout.line_axes(side))

    def report(self, duals: tuple[Array, Array], met: tuple[Array, Array]) -> dict[str, Any]:
        """Return the duals and the targets that were met, as fields of a Solution."""
        rows, cols = (
            None if given is None else self.present(values, side)
            for given, values, side in zip(self.arguments[:2], met, (-2, -1), strict=True)
        )
        return {"duals": tuple(map(self.present, duals, (-2, -1))), "rows": rows, "cols": cols}

    def moved_to(self, T: HSOperator) -> Targets:
        """Return the same targets for an operator at another resolution."""
        moved = dict(self.arguments._asdict())
        for name, value, side in self.arguments.given():
            old, new = (self.Y, T.codomain) if side == -2 else (self.X, T.domain)
            if isinstance(value, Vector) or not (callable(value) or np.isscalar(value)):
                moved[name] = rule_of(old).transfer(getattr(self, name), rule_of(new))
        return read_targets(Arguments(**moved), Layout.of(T.shape), HSSpace(T.domain, T.codomain))


def read_targets(arguments: Arguments, layout: Layout, space: HSSpace | None) -> Targets:
    """Check the arguments against a table, whose spaces may be known already."""
    m, n = layout.shape[-2:]
    Y = space.codomain if space else arguments.space(-2) or Euclidean(m)
    X = space.domain if space else arguments.space(-1) or Euclidean(n)
    if (Y.dim, X.dim) != (m, n):
        raise ValueError(
            f"T is {m} x {n}, but a matrix from {X!r} to {Y!r} is {Y.dim} x {X.dim}."
            f"{_SWAPPED if (X.dim, Y.dim) == (m, n) else ''}"
        )
    arguments = Arguments(*computed(arguments))
    given = arguments.given(layout.axes[:-2])
    if layouts := {name: own for name, value, _ in given if (own := labels_of(value))}:
        layout = _with_named_sides(layout, layouts)
        layout = settle(layout, [(value, _axes(name, layout)) for name, value, _ in given])
    lines = {}
    for name, value, side in given:
        line = _read_line(value, name, layout, Y if side == -2 else X)
        lines[name] = _without_kept_axis(line, name, layout.shape)
    _require_shapes(lines, layout)
    eps = max((precision(line.dtype) for line in lines.values()), default=EPS)

    def full(name: str, default: float) -> Array:
        line = lines.get(name, np.array(default))
        # An operator keeps its targets, to project anew, so they must not be the user's arrays.
        dtype = np.complex128 if line.dtype.kind == "c" else np.float64
        line = line.astype(dtype, copy=line.ndim == 1)
        return line if line.ndim else np.broadcast_to(line, layout.shape[SIDES[name]])

    e = full("e", 1) if "rows" in lines else np.zeros(n)
    f = full("f", 1) if "cols" in lines else np.zeros(m)
    return Targets(X, Y, layout, full("rows", 0), full("cols", 0), e, f, arguments, eps)


def line_of(name: str, layouts: Mapping[str, Layout]) -> list[Axis]:
    """Return the axes of an argument that may be its line, to judge by the other arguments.

    It is the one that it shares with the weights on its side. What both sides have is the stack.
    """
    near = {
        a for k, own in layouts.items() if SIDES[k] == SIDES[name] and k != name for a in own.axes
    }
    far = {a for k, own in layouts.items() if SIDES[k] != SIDES[name] for a in own.axes}
    axes = layouts[name].axes
    return (
        [axis for axis in axes if any(axis.names & other.names for other in near)]
        or [axis for axis in axes if not any(axis.names & other.names for other in far)]
        or list(axes)
    )


def _with_named_sides(layout: Layout, layouts: Mapping[str, Layout]) -> Layout:
    """Name the sides of a bare stack first, so that no target has to come with its line last."""
    for name, own in layouts.items():
        held = layout.axes[SIDES[name]]
        if len(own.axes) > 1 and not any(axis.names for axis in (*layout.axes[:-2], held)):
            *others, line = line_of(name, layouts)
            layout = (
                layout
                if others
                else layout.with_axis(SIDES[name], replace(held, aliases=line.names))
            )
    return layout


def _axes(name: str, layout: Layout) -> list[int]:
    return layout.line_axes(SIDES[name]) if name in ("rows", "cols") else [SIDES[name]]


def _read_line(value: Any, name: str, layout: Layout, space: HilbertSpace) -> Array:
    if callable(value):
        if not isinstance(value, Vector) and space == Euclidean(space.dim):
            raise TypeError(
                f"{name} is a function, but the table is a plain matrix. Pass its values, or give "
                "an operator or a space in L2."
            )
        return space.values_of(value, name)
    axes = _axes(name, layout)
    line = align(value, name, layout, axes, allow_complex=name in ("rows", "cols"), may_trace=True)
    own = labels_of(value)
    if own and own.axes and line.shape[-1] == 1 and len(axes) > 1:  # Named stack dimensions alone.
        return np.broadcast_to(line, (*line.shape[:-1], space.dim))
    return line


def _without_kept_axis(line: Array, name: str, shape: Shape) -> Array:
    """Drop the axis that ``keepdims=True`` or an ``np.matrix`` leaves in a sum."""
    size = shape[SIDES[name]]
    if name in ("e", "f"):
        return line.reshape(-1) if line.shape in ((size, 1), (1, size)) else line
    whole = line.ndim in (2, len(shape))
    if name == "rows" and whole and line.shape[-2:] == (size, 1):
        return line[..., 0]
    if name == "cols" and whole and line.shape[-2:] == (1, size):
        return line[..., 0, :]
    return line


_SWAPPED = " Are rows and cols swapped?"


def _require_shapes(lines: Mapping[str, Array], layout: Layout) -> None:
    shape = layout.shape
    lengths = {name: line.shape[-1] for name, line in lines.items() if line.ndim}
    for name, length in lengths.items():
        line, side = lines[name], SIDES[name]
        if length != shape[side]:
            pair = [k for k in (("e", "f") if name in "ef" else ("rows", "cols")) if k in lengths]
            swapped = all(lengths[k] == shape[-3 - SIDES[k]] for k in pair)
            found = " and ".join(f"{k} has shape {lines[k].shape}" for k in pair)
            if all(lines[k].ndim == 1 for k in pair):
                found = " and ".join(f"{k} has {lengths[k]} entries" for k in pair)
            question = _SWAPPED if name not in "ef" else " Are e and f swapped?"
            raise ValueError(
                f"{found}, but T is {dimensions(shape)}, so {name} needs {shape[side]}."
                f"{question if swapped else ''}{layout.axes[side].total_hint()}"
            )
        if name in "ef" and line.ndim > 1:
            raise ValueError(f"{name} has shape {line.shape}, but must be one vector for all of T.")
        if not fits(line.shape[:-1], shape[:-2]):
            raise ValueError(
                f"{name} has shape {line.shape}, but T has shape {shape}, so it must broadcast to "
                f"{(*shape[:-2], shape[side])}. Targets never enlarge the stack."
            )
