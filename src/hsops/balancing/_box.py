"""Bounds on each entry."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import Array, first, working_dtype
from hsops.containers._align import read_cells, settle_cells
from hsops.containers._foreign import snapshots
from hsops.containers._implied import await_a_table, joined, own_layout
from hsops.containers._layout import Layout
from hsops.containers._table import open_table
from hsops.operators._matrix import MatrixOperator
from hsops.operators._operator import HSOperator
from hsops.spaces._space import HilbertSpace
from hsops.spaces._vector import Vector


class Box:
    """All arrays with ``lower <= T <= upper``, entry by entry.

    For an operator, the entries are the values of its kernel at the nodes.

    Parameters
    ----------
    lower, upper : scalar, array, DataFrame or DataArray, optional
        They broadcast against ``T``, and may be infinite. A missing one is no bound.
    integer : bool
        Whether the entries must be whole numbers. Halves round to even. The set is then not convex.

    Examples
    --------
    >>> hs.Box(lower=0, upper=[1, 9, 9], integer=True).project([7.2, -3.0, 2.5])
    array([1., 0., 2.])
    """

    def __init__(self, lower: Any = None, upper: Any = None, integer: bool = False) -> None:
        self._lower, self._upper = snapshots(lower=lower, upper=upper)
        self._integer = bool(integer)
        self._excludes_zero = any(
            np.any(own.lower > 0) or np.any(own.upper < 0)
            for own in _on_their_own(self._lower, self._upper, self._integer)
        )

    def _may_hold_zero(self) -> bool:
        return not self._excludes_zero

    def _bounds(self, layout: Layout, dtype: np.dtype[Any]) -> Bounds:
        return read_bounds(self._lower, self._upper, self._integer, layout, dtype)

    def project(self, T: Any) -> Any:
        """Return the member of the box nearest to ``T``."""
        if isinstance(T, Vector):
            require_clippable(T.space)
            return T.space.element(self.project(T.values))
        table = open_table(T, least_axes=1)
        if table.kind == "operator":
            S = table.data
            require_clippable(S.domain, S.codomain, operator=S)
            return MatrixOperator._of_cells(self.project(S._cells()), S.domain, S.codomain)
        array = table.in_numpy("Box")
        table.require_finite()
        dtype = working_dtype(array.dtype)
        return table.rebuild(
            self._bounds(table.layout, dtype).project(array.astype(dtype, copy=False))
        )

    def __repr__(self) -> str:
        lower, upper = (
            b if np.ndim(b) == 0 else f"<{np.shape(b)}>" for b in (self._lower, self._upper)
        )
        return f"Box(lower={lower}, upper={upper}, integer={self._integer})"


class Bounds(NamedTuple):
    """Checked bounds in the order and dtype of a table, against which they broadcast."""

    lower: Array
    upper: Array
    integer: bool

    def project(self, T: Array, out: Array | None = None) -> Array:
        """Clip, and round if need be."""
        result: Array = np.clip(T, self.lower, self.upper, out=out)
        if self.integer:
            np.rint(result, out=result)
            result += 0  # So that equal matrices have equal bytes: -0.0 + 0 is 0.0.
        return result


def read_bounds(lower: Any, upper: Any, integer: bool, layout: Layout, dtype: Any) -> Bounds:
    """Check bounds against a table, and draw them in to numbers that an entry can take."""
    layout = settle_cells(layout, (lower, upper))
    given = [
        np.array(default) if value is None else read_cells(value, name, layout, allow_infinite=True)
        for value, name, default in ((lower, "lower", -np.inf), (upper, "upper", np.inf))
    ]
    low, high = (bound.astype(np.float64, copy=False) for bound in given)
    _require_room(low, high, given, layout, "number")
    if integer:
        low, high = np.ceil(low), np.floor(high)
        _require_room(low, high, given, layout, "integer")
    if dtype != np.float64:
        with np.errstate(over="ignore"):
            near_low, near_high = low.astype(dtype), high.astype(dtype)
            inner_low = np.where(near_low < low, np.nextafter(near_low, np.inf), near_low)
            inner_high = np.where(near_high > high, np.nextafter(near_high, -np.inf), near_high)
        low, high = inner_low, inner_high
        if np.any(pinned := low > high):  # No number lies between: take the nearest.
            low, high = np.where(pinned, near_low, low), np.where(pinned, near_low, high)
    return Bounds(np.asarray(low), np.asarray(high), integer)


def _require_room(low: Array, high: Array, given: list[Array], layout: Layout, what: str) -> None:
    empty = np.asarray((low > high) | (low == np.inf) | (high == -np.inf))
    if empty.any():
        k = first(empty)
        lower, upper = (np.broadcast_to(bound, empty.shape)[k] for bound in given)
        place = f" at {layout.locator()((0,) * (len(layout.axes) - len(k)) + k)}" if k else ""
        raise ValueError(f"lower is {lower} and upper is {upper}{place}: no {what} lies between.")


def _on_their_own(lower: object, upper: object, integer: bool) -> list[Bounds]:
    """Check the bounds as far as that can be done without a table."""
    low, high = (
        Layout(()) if value is None else own_layout(value, name)
        for name, value in (("lower", lower), ("upper", upper))
    )
    if await_a_table(low, high):
        return [*_on_their_own(lower, None, integer), *_on_their_own(None, upper, integer)]
    try:
        layout = Layout(joined(low.axes, high.axes))
    except ValueError:
        raise ValueError(f"lower has shape {low.shape}, but upper has {high.shape}.") from None
    return [read_bounds(lower, upper, integer, layout, np.float64)]


def require_clippable(*spaces: HilbertSpace[object], operator: HSOperator | None = None) -> None:
    """Refuse bounds where clipping each value is not the nearest point within them."""
    for space in spaces:
        if space.gram_diagonal is None:
            raise ValueError(
                f"Bounds and other conditions on single entries need a diagonal inner product, but "
                f"{space!r} has a full Gram matrix. Lump it into weights."
            )
    if operator is not None and operator._singular:
        raise ValueError(
            'Bounds and other conditions on single entries do not apply with singular="diagonal": '
            "the entries are then averages, and not values, of the kernel. Build it without."
        )
