"""The one place that recognises the user's container."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np

from hsops._arrays import Array, is_sparse, norm, precision
from hsops._checks import as_numbers, require_finite, require_memory
from hsops.algebra._entries import matrix
from hsops.algebra._storage import is_matrix_free, read_sparse
from hsops.algebra._stored import Matrix, matrix_form, read_matrix
from hsops.containers._foreign import dtype_of, is_foreign, is_lazy, is_traced, on_host
from hsops.containers._labelled import is_a, labels_of, rebuild, values_of
from hsops.containers._layout import Layout
from hsops.operators._hs_space import HSSpace, as_operator
from hsops.operators._operator import HSOperator, Operator, form_of, wrap_hs
from hsops.spaces._space import HilbertSpace

Kind = Literal["array", "operator", "foreign", "lazy"]


@dataclass(frozen=True, eq=False)
class Table:
    """A user's container, taken apart."""

    kind: Kind
    data: Any
    layout: Layout
    name: str
    original: Any
    #: Whether ``data`` is a copy of our own, which may be overwritten.
    spare: bool = False

    def rebuild(self, result: Any) -> Any:
        """Put a result into the kind of container that came in."""
        if self.layout.relabel is not None:
            return rebuild(self.original, result)
        return result.view(np.matrix) if isinstance(self.original, np.matrix) else result

    @property
    def dtype(self) -> np.dtype[Any]:
        """The NumPy dtype nearest to that of the entries."""
        T = self.data
        return dtype_of(getattr(form_of(T), "M", None) if self.kind == "operator" else T)

    @property
    def space(self) -> HSSpace | None:
        """The space that the table brings with it. A bare matrix takes that of the arguments."""
        T = self.original
        return HSSpace(T.domain, T.codomain) if isinstance(T, HSOperator) else None

    def between(self, X: HilbertSpace, Y: HilbertSpace) -> HSOperator:
        """Return the table as an operator, once its spaces are known."""
        if isinstance(self.original, HSOperator):
            return self.original
        return wrap_hs(
            matrix_form(
                cast(Matrix, form_of(self.data)).M if self.kind == "operator" else self.data, X, Y
            )
        )

    def require_finite(self) -> None:
        """Refuse the first NaN or infinity, by label if there are labels."""
        require_finite(on_host(self.data, self.name), self.name, self.layout.locator())

    def require_gradients(self) -> None:
        """Refuse a table whose result could not carry the gradients of its targets."""
        if self.kind in ("operator", "lazy") or self.layout.relabel:
            raise TypeError(f"The targets carry gradients, so {self.name} must be a bare array.")

    def noise(self, eps: float, axes: int = 2) -> Array:
        """Return the rounding error of a typical cell of each problem, in sums taken to ``eps``.

        The sums of a centred table are all such error. It is zero while the cells are traced. It
        takes a product with an operator, or a few chunks of a lazy table, so ask only in doubt.
        """
        T, eps = self.data, min(eps, precision(self.dtype))
        if self.kind == "operator" and not form_of(T).dense:
            probe = np.random.default_rng(0).choice([-1.0, 1.0], T.shape[1])
            M = getattr(form_of(T), "M", None)
            size = norm(M.data if is_sparse(M) else np.asarray(T @ probe))
            return np.asarray(eps * size / np.sqrt(np.prod(T.shape, dtype=float)))
        if self.kind == "operator":
            T = matrix(form_of(T))
        elif self.kind == "lazy":
            blocks = (slice(None, None, 1 + count // 3) for count in T.numblocks[-axes:])
            T = T.blocks[(*[slice(None)] * (T.ndim - axes), *blocks)]
        elif is_traced(T):
            return np.zeros(())
        some = T[(..., *(slice(None, None, 1 + size // 33) for size in T.shape[-axes:]))]
        sizes = np.abs(np.asarray(on_host(some, self.name), np.complex128))
        return np.asarray(eps * sizes.mean(axis=tuple(range(-axes, 0))))

    def in_numpy(self, user: str) -> Array:
        """Return the entries as a real NumPy array, for a function that has no other way."""
        if self.kind == "operator":
            raise TypeError(
                f"{self.name} is sparse or an operator, but {user} needs a dense array."
            )
        if self.kind != "array":
            what = "a Dask array" if self.kind == "lazy" else f"a {type(self.data).__name__}"
            raise TypeError(
                f"{self.name} is {what}, but {user} iterates in NumPy, and can be neither traced "
                f"nor distributed. Pass np.asarray({self.name})."
            )
        return as_numbers(self.data, self.name)


def open_table(T: Any, name: str = "T", *, least_axes: int = 2, finite: bool = True) -> Table:
    """Take a container apart, without copying or computing its entries.

    Only those of a sparse matrix are checked here, and only if they must be ``finite``.
    """
    if is_sparse(T) and not finite:
        operator = wrap_hs(matrix_form(read_sparse(T, name, finite=False), None, None))
        return Table("operator", operator, Layout.of(operator.shape), name, T)
    if is_sparse(T) or is_matrix_free(T):
        operator = wrap_hs(read_matrix(T, name))
        return Table("operator", operator, Layout.of(operator.shape), name, T)
    if isinstance(T, Operator):
        T = as_operator(T, name)
        return Table("operator", T, Layout.of(T.shape), name, T)
    if getattr(T, "is_sparse", None) is True:
        raise TypeError(f"{name} is a sparse tensor. Make it dense, or a SciPy sparse array.")
    if callable(T) or isinstance(T, Mapping) or hasattr(T, "data_vars") or _is_lazy_frame(T):
        raise TypeError(
            f"{name} is a {type(T).__name__}, but must be an array, a DataFrame, a DataArray or an "
            "operator. Wrap a kernel function in KernelOperator."
        )
    layout = labels_of(T)
    data = T if layout is None else values_of(T, layout, name)
    kind: Kind = "lazy" if is_lazy(data) else "foreign" if is_foreign(data) else "array"
    if kind == "lazy":
        as_numbers(np.zeros(1, data.dtype), name, allow_complex=True)
        if np.isnan(data.shape).any():
            raise ValueError(f"{name} has chunks of unknown size. Call compute_chunk_sizes first.")
    elif kind == "array":
        data = as_numbers(data, name, allow_complex=True, locate=(layout or Layout(())).locator())
    shape = tuple(data.shape)
    if len(shape) < least_axes or 0 in shape[-2:]:
        wanted = "a matrix or a stack of matrices" if least_axes == 2 else "an array"
        raise ValueError(f"{name} has shape {shape}, but must be {wanted}, with some entries.")
    spare = is_a(T, "pandas", "DataFrame") and _is_a_copy(data, T)
    return Table(kind, data, layout or Layout.of(shape), name, T, spare)


def _is_lazy_frame(T: Any) -> bool:
    return is_a(T, "dask.dataframe", "DataFrame")


def _is_a_copy(data: Array, frame: Any) -> bool:
    """Tell whether pandas had to gather the frame's columns into a new array."""
    return data.flags.writeable and not np.may_share_memory(data, frame.iloc[:, 0].to_numpy())


def result_array(table: Table, dtype: np.dtype[Any], out: Any = None) -> Array:
    """Return the array to write the result into: ``out``, checked, or one of our own."""
    T = table.data
    if out is None:
        if table.spare and T.dtype == dtype:
            return np.asarray(T)
        require_memory(T.shape, "Pass a memory map as out, or use Dask.", dtype.itemsize)
        return np.empty_like(T, dtype)
    if not isinstance(out, np.ndarray) or hasattr(out, "_mask"):
        raise TypeError(f"out is a {type(out).__name__}, but must be a NumPy array.")
    if out.shape != T.shape:
        raise ValueError(f"out has shape {out.shape}, but T has shape {T.shape}.")
    if not np.can_cast(dtype, out.dtype):
        raise TypeError(f"out has dtype {out.dtype}, which cannot hold the {dtype} result.")
    if not out.flags.writeable:
        raise ValueError("out is read-only, but must be writeable.")
    return np.asarray(out)
