"""NumPy arrays, bare or inside a DataFrame or a DataArray."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hsops._arrays import Array, DType, Pair, Shape, largest, norms, working_dtype
from hsops._checks import require_memory
from hsops.containers._adapters._array_api import ForeignTable
from hsops.containers._dense import _k_way, _products
from hsops.containers._table import Table, Term, Weights

if TYPE_CHECKING:
    from hsops.operators._hs_space import HSSpace


class ArrayTable(Table[Array]):
    """A NumPy array. A large one goes through compiled loops, with no temporary of its size."""

    #: Whether ``data`` is a copy that the user does not hold, which `minus` may overwrite.
    owns_data = False
    _out: Array | None = None

    def margins(self, e: Weights, f: Weights) -> Pair:
        y, x = _products.margins(self.data, e.vector, f.dual)
        return y, e.space.riesz_inverse(x.conj())

    def minus(self, term: Term) -> Array:
        T, dtype, out = self.destination(term.is_complex)
        if (result := _products.subtract(T, term.factors(), dtype, out)) is None:
            raise self.nonfinite_error(dtype)
        return result

    def rebuild(self, result: object) -> object:
        if isinstance(self.original, np.matrix) and isinstance(result, np.ndarray):
            return result.view(np.matrix)
        return super().rebuild(result)

    @property
    def has_default_output(self) -> bool:
        """Whether the result is to be a new array in C order: no ``out``, and no Fortran order."""
        return self._out is None and not self.data.flags.fnc

    def require_memory_for_result(self) -> None:
        """Refuse a result that the machine cannot hold."""
        if self._out is None:
            advice = "Pass a memory map as out, or use Dask."
            require_memory(self.data.shape, advice, working_dtype(self.dtype).itemsize)

    def destination(self, is_complex: bool) -> tuple[Array, DType, Array | None]:
        """Return the entries to read, the dtype of the result, and the array to write it to.

        That array is None if a new one is needed. Otherwise it is either the entries themselves, or
        shares no memory with them.
        """
        T, out, dtype = self.data, self._out, working_dtype(self.data.dtype)
        if is_complex:
            dtype = np.result_type(dtype, np.complex64)
        if out is None:
            may_overwrite = self.owns_data and T.dtype == dtype
            return T, dtype, T if may_overwrite else None
        if not np.can_cast(dtype, out.dtype):
            raise TypeError(f"out has dtype {out.dtype}, which cannot hold the {dtype} result.")
        if np.may_share_memory(T, out) and not _are_same_cells(T, out):
            T = T.copy()  # Writing one cell could change another that is yet to be read.
        return T, out.dtype, out

    def writing_to(self, out: object) -> Table[Array]:
        if self.layout.relabel:
            return super().writing_to(out)  # It refuses.
        if not isinstance(out, np.ndarray) or hasattr(out, "_mask"):
            raise TypeError(f"out is a {type(out).__name__}, but must be a NumPy array.")
        if out.shape != self.data.shape:
            raise ValueError(f"out has shape {out.shape}, but T has shape {self.data.shape}.")
        if not out.flags.writeable:
            raise ValueError("out is read-only, but must be writeable.")
        table = self.with_data(self.data)
        table._out = np.asarray(out)
        return table

    def with_data(self, data: Array) -> ArrayTable:
        """Return a table with the same labels and other entries."""
        return ArrayTable(data, self.layout, self.name, self.original)

    def tracking(self, tracked: object) -> Table:
        if self._out is not None:
            raise TypeError("out is for NumPy arrays, but the targets carry gradients.")
        return ForeignTable(self.data, self.layout, self.name, like=tracked).tracking(tracked)

    def in_numpy(self, caller: str) -> Array:
        self.require_real(caller)
        return self.data

    def norms(self, space: HSSpace) -> Array:
        T = self.data.astype(working_dtype(self.dtype), copy=False)
        # The norm is the Frobenius norm of the kernel in orthonormal coordinates on both sides.
        kernel = space.domain.riesz_inverse(T)
        return norms(space.codomain.whitened(space.domain.whitened(kernel).mT), 2)

    def sums(self, summed: Sequence[Shape]) -> list[Array]:
        require_memory(self.data.shape, "Use Dask.", working_dtype(self.dtype).itemsize)
        if self.data.size < _products.LARGE:
            return [self.checked(self.data.sum(axes, float, keepdims=True)) for axes in summed]
        return [self.checked(total) for total in _k_way.sums(self.data, summed)]

    def minus_all(self, changes: Sequence[Array]) -> Array:
        dtype = working_dtype(self.dtype)
        if not sum(map(largest, changes)) < float(np.finfo(dtype).max) / 2:
            raise self.nonfinite_error(dtype)
        if self.data.size < _products.LARGE or not changes:
            return self.checked(np.asarray(self.data - sum(changes, np.float64(0)), dtype))
        return _k_way.subtract(self.data, changes)


def _are_same_cells(a: Array, b: Array) -> bool:
    """Tell whether two arrays of one shape keep each cell at the same address, in the same type."""
    return a.ctypes.data == b.ctypes.data and a.strides == b.strides and a.dtype == b.dtype
