"""The table that targets imply, for a set that is made before it meets one."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hsops._arrays import Shape
from hsops._checks import as_numbers
from hsops.containers._foreign import is_foreign, is_lazy, on_host
from hsops.containers._labelled import is_a, labels_of
from hsops.containers._layout import Layout
from hsops.containers._targets import SIDES, Arguments
from hsops.spaces._vector import Vector


def snapshot(value: Any) -> Any:
    """Copy an argument that the user could change later."""
    if callable(value):
        return value
    if is_foreign(value):
        return value.clone() if hasattr(value, "clone") else value
    return np.asarray(value) if is_lazy(value) else copy.deepcopy(value)


def implied_layout(arguments: Arguments, shape: Shape | None) -> tuple[Layout, set[int]]:
    """Return the smallest table that the arguments fit, and the sides whose size they fix."""
    arguments = _in_one_order(arguments)
    sizes = {-2: shape[-2], -1: shape[-1]} if shape else {}
    shapes = _shapes(arguments, sizes)
    for name, own in shapes.items():
        if own:
            sizes.setdefault(SIDES[name], own[-1])
    for name in "rows", "cols":
        if getattr(arguments, name) is not None and SIDES[name] not in sizes:
            raise ValueError(
                f"Nothing says how many {name} there are. Pass space=, as a shape or an HSSpace."
            )
    if 0 in sizes.values():
        raise ValueError("A target is empty, but a table must have some entries.")
    rows, cols = shapes.get("rows", ())[:-1], shapes.get("cols", ())[:-1]
    try:
        stack = np.broadcast_shapes(rows, cols, (shape or ())[:-2])
    except ValueError:
        raise ValueError(f"rows is a stack of shape {rows}, but cols one of {cols}.") from None
    layout = Layout.of((*stack, sizes.get(-2, 1), sizes.get(-1, 1)))
    return _with_labels(layout, arguments), set(sizes)


def _in_one_order(arguments: Arguments) -> Arguments:
    """Settle the orders that only a table could say, as far as the arguments do."""
    rows, cols, e, f = map(_by_position, arguments)
    if is_a(rows, "xarray", "DataArray") and is_a(cols, "xarray", "DataArray"):
        # Dimensions that both have are the stack. Each of them gets those of the other's stack.
        lines = [
            [d for d in a.dims if d not in b.dims][-1:] or [*a.dims[-1:]]
            for a, b in ((rows, cols), (cols, rows))
        ]
        stack = {
            d: n for a in (rows, cols) for d, n in a.sizes.items() if d not in lines[0] + lines[1]
        }
        rows, cols = (
            a.expand_dims({d: n for d, n in stack.items() if d not in a.dims}).transpose(
                *stack, ...
            )
            for a in (rows, cols)
        )
    return Arguments(rows, cols, e, f)


def _by_position(value: Any) -> Any:
    """Sort a dict whose keys are positions."""
    positional = isinstance(value, Mapping) and set(value) == set(range(len(value)))
    return dict(sorted(value.items())) if positional else value


def _shapes(arguments: Arguments, sizes: dict[int, int]) -> dict[str, Shape]:
    """Return the shape of each argument, less any axis that ``keepdims`` left."""
    shapes: dict[str, Shape] = {}
    for name, value, _ in arguments.given():
        if own := labels_of(value):
            shapes[name] = own.shape
        elif isinstance(value, Vector) or not callable(value):
            shapes[name] = as_numbers(
                on_host(value, name, may_trace=True), name, allow_complex=True
            ).shape
    for name in {"e", "f"} & set(shapes):
        if len(shapes[name]) == 2 and 1 in shapes[name]:
            shapes[name] = (max(shapes[name]),)
    rows, cols = shapes.get("rows", ()), shapes.get("cols", ())
    # Shape (k, 1) may also be a stack of problems of one row; cols or a known size tells.
    one_row = sizes.get(-2) == 1 or (rows[:-1] == cols[:-1] and rows[-2:-1] != (1,))
    if len(rows) > 1 and rows[-1] == 1 and not one_row:
        rows = shapes["rows"] = rows[:-1]
    if len(cols) == max(len(rows), 1) + 1 and cols[-2] == 1:
        shapes["cols"] = (*cols[:-2], cols[-1])
    return shapes


def _with_labels(layout: Layout, arguments: Arguments) -> Layout:
    """Give each axis the labels of the first argument that has some for it."""
    for _, value, side in arguments.given():
        if own := labels_of(value):
            layout = replace(layout, relabel=layout.relabel or own.relabel)
            for k, axis in zip(layout.line_axes(side)[::-1], own.axes[::-1], strict=False):
                held = layout.axes[k]
                if held.labels is None and held.name is None and held.size == axis.size:
                    layout = layout.with_axis(k, axis)
    return layout
