"""Bounds on each entry."""

from __future__ import annotations

from typing import Any

import numpy as np

from hsops._arrays import working_dtype
from hsops.balancing._bounds import Bounds, read_bounds, require_clippable
from hsops.containers._foreign import snapshots
from hsops.containers._implied import await_a_table, joined, own_layout
from hsops.containers._layout import Layout
from hsops.containers._table import open_table
from hsops.operators._matrix import MatrixOperator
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
