"""Recognising the user's container, and choosing its adapter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import numpy as np

from hsops._arrays import Array, is_a, is_sparse
from hsops._checks import as_numbers
from hsops.algebra._matrix_free import is_matrix_free
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._adapters._array_api import ForeignTable
from hsops.containers._array_libraries import is_foreign, is_lazy
from hsops.containers._labelled import is_pandas, labels_of, values_of
from hsops.containers._layout import Layout
from hsops.containers._table import Table
from hsops.containers._targets._arguments import StandardArray

if TYPE_CHECKING:
    from hsops.operators._operator import HSOperator


class _Convertible(Protocol):
    def __array__(self) -> object: ...


class _Sparse(Protocol):
    def tocsr(self) -> object: ...


class _MatrixFree(Protocol):
    def matvec(self, x: Array, /) -> object: ...


#: A table whose result is a NumPy array.
InNumPy: TypeAlias = Array | Sequence[object]
#: A table whose result is of its own type.
Container = TypeVar("Container", bound=_Convertible | StandardArray)
#: A table whose result is an `HSOperator`.
OperatorLike: TypeAlias = "HSOperator | _Sparse | _MatrixFree"

_LONG_FORM_HINT = (
    " For a Series in long form, call rescale or nearest with margins={level: totals, ...}, or "
    "make it a matrix with unstack(fill_value=0)."
)


def open_table(T: object, name: str = "T", *, least_axes: int = 2, finite: bool = True) -> Table:
    """Wrap a container in its adapter, without copying or computing its entries.

    It must have ``least_axes`` axes or more. A dense table is not searched for NaN here, since that
    would cost a pass over it. A sparse one is, if ``finite`` is true.
    """
    table = _adapter_for(T, name, finite)
    shape = table.layout.shape
    if len(shape) < least_axes or 0 in shape[-2:]:
        wanted = "a matrix or a stack of matrices" if least_axes == 2 else "an array"
        hint = _LONG_FORM_HINT if is_pandas(T) and len(shape) == 1 and shape[0] else ""
        raise ValueError(
            f"{name} has shape {shape}, but must be {wanted}, with some entries.{hint}"
        )
    if table.layout.relabel and not table.layout.occupied:
        table.layout = table.target_layout()
    return table


def _adapter_for(T: object, name: str, finite: bool) -> Table:
    if type(T) is np.ndarray:  # This is tested first, to keep small problems fast.
        return ArrayTable(as_numbers(T, name, allow_complex=True), Layout.of(T.shape), name, T)
    if isinstance(T, Table):
        return T
    if is_a(T, "hsops.operators._operator", "Operator") or is_sparse(T) or is_matrix_free(T):
        # Importing this at the top would double the import time of a problem that is an array.
        from hsops.containers._adapters._operator import OperatorTable

        return OperatorTable(T, name, finite=finite)
    refuse_unsupported(T, name)
    layout = labels_of(T)
    data = T if layout is None else values_of(T, layout, name)
    if is_lazy(data):
        from hsops.containers._adapters._dask import DaskTable

        return DaskTable(data, layout, name, T)
    if is_foreign(data):
        return ForeignTable(data, layout or Layout.of(tuple(data.shape)), name, T)
    array = as_numbers(data, name, allow_complex=True, locate=(layout or Layout(())).locator())
    table = ArrayTable(array, layout or Layout.of(array.shape), name, T)
    if is_pandas(T) and array.ndim == 2 and array.size and array.flags.writeable:
        # If pandas had to copy the frame's columns into one array, the result may overwrite it.
        table.owns_data = not np.may_share_memory(array, T.iloc[:, 0].to_numpy())
    return table


def refuse_unsupported(T: object, name: str) -> None:
    """Refuse what looks like a table, but cannot be read as one."""
    # These tests go by type, and not by attribute: a DataFrame has an attribute for each column,
    # and a DataArray one for each of its attrs.
    if is_a(T, "torch", "Tensor") and str(getattr(T, "layout", "")).startswith("torch.sparse"):
        raise TypeError(f"{name} is a sparse tensor. Make it dense, or a SciPy sparse array.")
    if is_a(T, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame, but its cells are needed. Pass {name}.collect().")
    if callable(T) or isinstance(T, Mapping) or is_a(T, "dask.dataframe", "DataFrame"):
        raise TypeError(
            f"{name} is a {type(T).__name__}, but must be an array, a DataFrame, a DataArray or an "
            "operator. Wrap a kernel function in KernelOperator."
        )
