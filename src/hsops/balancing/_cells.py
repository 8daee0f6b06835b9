"""The conditions on single cells, read against each kind of table, and the answer put back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import Array, Shape, SparseArray, first, is_sparse, precision, working_dtype
from hsops._checks import overflow, require_finite, require_memory
from hsops.algebra._storage import read_sparse
from hsops.balancing._bounds import read_bounds
from hsops.balancing._exact._network import Cells
from hsops.containers._align import read_cells, settle_cells
from hsops.containers._dense._passes import magnitude
from hsops.containers._layout import Axis, Layout
from hsops.containers._table import Table
from hsops.errors import InfeasibleError


class Conditions(NamedTuple):
    """The user's conditions on single cells."""

    lower: Any
    upper: Any
    variance: Any
    fixed: Any


class DenseCells:
    """All the cells of a matrix or a stack. A cell is an entry without the domain's weight."""

    def __init__(
        self, M: Array, weights: Array, given: Conditions, integer: bool, layout: Layout
    ) -> None:
        require_memory(M.shape, "Pass a sparse T with a sparse variance.")
        self._M, self._weights = M, None if np.all(weights == 1) else weights
        with np.errstate(over="ignore"):
            values = np.asarray(M if self._weights is None else M / weights, dtype=np.float64)
        given = Conditions(*(c.toarray() if is_sparse(c) else c for c in given))
        self._dtype = working_dtype(M.dtype)
        layout = settle_cells(layout, given)
        self._narrow = read_bounds(given.lower, given.upper, integer, layout, self._dtype)
        self._arrays = _checked(M, values, given, integer, layout, lambda k: k[-2:], layout)

    def cells(self, k: Shape) -> Cells:
        """Return one problem of the stack."""
        *stack, m, n = self._M.shape
        own = (
            np.broadcast_to(a, (*stack, *a.shape[-2:]))[k] for a in map(np.atleast_2d, self._arrays)
        )
        return Cells(np.arange(m)[:, None], np.arange(n)[None], *own)

    def matrix(self, values: Array) -> Array:
        """Return the entries for the cells of every problem, in the dtype of the table."""
        if self._weights is None and self._dtype == np.float64:
            return values
        if self._weights is None:
            result = self._narrow.project(values.astype(self._dtype))
        else:
            result = (values * self._weights).astype(self._dtype)
        np.copyto(result, self._M, where=self._arrays[1] == 0, casting="unsafe")
        return result


class SparseCells:
    """The cells stored in a sparse table or in its variance. All others stay zero."""

    def __init__(
        self, table: Table, weights: Array, given: Conditions, integer: bool, layout: Layout
    ) -> None:
        import scipy.sparse

        self._original: SparseArray = table.original
        shape = table.layout.shape
        stored = [
            _canonical(S, name, shape)
            for S, name in ((table.original, "T"), (given.variance, "variance"))
        ]
        marks = [
            scipy.sparse.csr_array((np.ones(S.nnz), S.indices, S.indptr), shape) for S in stored
        ]
        self._where = tuple(index.astype(np.intp) for index in (marks[0] + marks[1]).tocoo().coords)
        self._entries, self._weights = self._at(stored[0]), weights[self._where[1]]
        values = self._entries.astype(np.float64) / self._weights
        layout = settle_cells(layout, given)
        listed = [
            None if c is None else self._read(c, name, layout)
            for name, c in given._asdict().items()
        ]
        flat = Layout((Axis(len(values), _Positions(*self._where), "cell"),))
        checked = _checked(
            self._entries, values, Conditions(*listed), integer, flat, self._position, table.layout
        )
        self._cells = Cells._make([*self._where, *np.broadcast_arrays(*checked)])
        self._narrow = read_bounds(listed[0], listed[1], integer, flat, self._entries.dtype)

    def _position(self, k: Shape) -> Shape:
        return tuple(int(index[k]) for index in self._where)

    def _at(self, S: Any) -> Array:
        return np.asarray(S[self._where]) if len(self._where[0]) else np.empty(0, S.dtype)

    def _read(self, condition: Any, name: str, layout: Layout) -> Array:
        """Return a condition at the stored cells, once the zeros elsewhere are seen to meet it."""
        if is_sparse(condition):
            S = _canonical(condition, name, layout.shape)
            own, everywhere, repeats = self._at(S), S.data, 1
        else:
            everywhere = read_cells(condition, name, layout, allow_infinite=True)
            own = np.broadcast_to(everywhere, layout.shape)[self._where]
            repeats = layout.shape[0] * layout.shape[1] // everywhere.size
        if name in ("lower", "upper"):
            sign = 1 if name == "lower" else -1
            if np.count_nonzero(sign * everywhere > 0) * repeats > np.count_nonzero(sign * own > 0):
                raise InfeasibleError(
                    f"{name} rules out 0 in cells that are not stored, and so are fixed at 0. "
                    f"Pass {name} as a sparse matrix, to bound only the stored cells."
                )
        return own

    def cells(self, k: Shape) -> Cells:
        """Return the one problem."""
        return self._cells

    def matrix(self, values: Array) -> Any:
        """Return a sparse matrix of the class and format that came in."""
        import scipy.sparse

        entries = (values * self._weights).astype(self._entries.dtype)
        entries = self._narrow.project(entries) if np.all(self._weights == 1) else entries
        entries = np.where(self._cells.variance == 0, self._entries, entries)
        result = scipy.sparse.coo_array((entries, self._where), self._original.shape)
        return type(self._original)(result)


def _canonical(S: Any, name: str, shape: Shape) -> Any:
    if S.shape != shape:
        raise ValueError(f"{name} has shape {S.shape}, but T has shape {shape}.")
    matrix = read_sparse(S, name, finite=False).tocsr(copy=True)
    matrix.sum_duplicates()
    return matrix


@dataclass
class _Positions:
    """The labels of a list of cells, made only when a message asks for one."""

    row: Array
    col: Array

    def __getitem__(self, part: Any) -> Any:
        return list(zip(self.row[part].tolist(), self.col[part].tolist(), strict=True))


def _checked(
    entries: Array,
    values: Array,
    given: Conditions,
    integer: bool,
    layout: Layout,
    position: Callable[[Shape], Shape],
    table: Layout,
) -> tuple[Array, Array, Array, Array]:
    """Return the values, the variance and the bounds. ``position`` finds a cell in ``table``."""

    def at(mask: Array) -> tuple[Shape, str]:
        k = first(np.broadcast_to(mask, values.shape))
        return k, layout.locator()(k)

    lower, upper, _ = read_bounds(given.lower, given.upper, integer, layout, np.float64)
    variance = 1 if given.variance is None else given.variance
    barred = _barred(entries, values, lower, upper, layout)
    variance = read_cells(variance, "variance", layout, allow_infinite=barred is not None)
    if barred is not None:
        values = np.where(barred, np.clip(values, lower, upper), values)
        lower, upper = np.where(barred, values, lower), np.where(barred, values, upper)
        variance = np.where(barred & (variance > 1e38), 1, variance)  # It came from abs(T).
        require_finite(variance, "variance", layout.locator())
    if np.any(variance < 0):
        k, place = at(variance < 0)
        raise ValueError(
            f"variance is {np.broadcast_to(variance, values.shape)[k]} at {place}, but must not be "
            "negative. For a table with negative cells, pass abs(T)."
        )
    variance = variance.astype(np.float64, copy=False)
    if given.fixed is not None:
        fixed = read_cells(given.fixed, "fixed", layout)
        if np.any(other := (fixed != 0) & (fixed != 1)):
            raise ValueError(
                f"fixed must be a mask of True and False, but is not at {at(other)[1]}."
            )
        variance = np.where(fixed, 0.0, variance)
    if variance.all():
        return values, variance, lower, upper
    held = variance == 0
    if integer and np.any(broken := held & (values != np.rint(values))):
        k, place = at(broken)
        raise ValueError(
            f"T is fixed at {values[k]} at {place}, but integer=True. Round or free it."
        )
    slack = 2 * precision(entries.dtype) * np.abs(values)  # It was on its bound before rounding.
    if np.any(outside := held & ((values < lower - slack) | (values > upper + slack))):
        k, place = at(outside)
        rows, cols = ([axis.label(i)] for axis, i in zip(table.axes[-2:], position(k), strict=True))
        raise InfeasibleError(
            f"T is fixed at {values[k]} at {place}, outside its bounds.", rows, cols
        )
    return values, variance, np.where(held, values, lower), np.where(held, values, upper)


def _barred(
    entries: Array, values: Array, lower: Array, upper: Array, layout: Layout
) -> Array | None:
    """Mark the cells at the end of the float range, or past it, that have a bound on that side."""
    end = float(np.finfo(working_dtype(entries.dtype)).max)
    if not values.size or magnitude(np.atleast_2d(values)) < end / 2**64:
        return None
    barred = (entries <= -end) | (values == -np.inf), (entries >= end) | (values == np.inf)
    held = (barred[0] & (lower > -np.inf)) | (barred[1] & (upper < np.inf))
    if not np.all(held | np.isfinite(values)):
        try:
            require_finite(np.where(held, 0, entries), "T", layout.locator())
        except ValueError as error:
            mend = " An infinity bars a cell only if it has a finite bound on that side."
            raise ValueError(f"{error}{mend * ('NaN' not in str(error))}") from None
        raise overflow(values.dtype)
    return held if held.any() else None
