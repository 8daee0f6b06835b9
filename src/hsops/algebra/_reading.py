"""Sparse matrices and matrix-free operators, checked and given the ``@`` and ``.T`` of an array."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import (
    EPS,
    Array,
    DType,
    SparseArray,
    default_rtol,
    norm,
    precision,
    working_dtype,
)
from hsops._checks import as_numbers, as_real, require_finite


class MatrixFree(Protocol):
    """A PyLops or SciPy operator."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dtype(self) -> DType: ...
    def matvec(self, x: Array, /) -> Array: ...
    def rmatvec(self, y: Array, /) -> Array: ...


MatrixLike: TypeAlias = "ArrayLike | SparseArray | MatrixFree"


def is_matrix_free(M: object) -> TypeGuard[MatrixFree]:
    """Tell whether ``M`` is a PyLops or SciPy operator."""
    return hasattr(type(M), "matvec") and hasattr(type(M), "rmatvec")


def read_sparse(
    M: SparseArray, name: str, *, allow_complex: bool = False, finite: bool = True
) -> SparseArray:
    """Return a sparse array of floats, in a format with fast products."""
    import scipy.sparse

    if M.ndim != 2:
        raise ValueError(f"{name} has shape {M.shape}, but a sparse one must be a matrix.")
    kinds = {"csc": scipy.sparse.csc_array, "coo": scipy.sparse.coo_array}
    matrix = kinds.get(M.format, scipy.sparse.csr_array)(M)
    if matrix.dtype != np.float64 and not matrix.has_canonical_format:
        # A cell that is stored twice is the sum in its own dtype, where True + True is True.
        matrix = matrix.copy()
        matrix.sum_duplicates()

    def locate(k: tuple[int, ...]) -> str:
        cells = matrix.tocoo()
        return f"position ({cells.row[k]}, {cells.col[k]})"

    entries = as_numbers(matrix.data, name, allow_complex=allow_complex)
    if finite:
        require_finite(entries, name, locate)
    matrix.data = matrix.data.astype(working_dtype(matrix.dtype), copy=False)
    return matrix


def dtypes_within(operator: object) -> set[np.dtype[np.generic]]:
    """Return the dtype of an operator and those of its parts, which sums and products hide."""

    def parts(whole: object) -> Iterator[object]:
        for held in getattr(whole, "__dict__", {}).values():
            yield from filter(is_matrix_free, held if isinstance(held, list | tuple) else [held])

    found, waiting = {id(operator): operator}, [operator]
    while waiting:
        new = {id(part): part for part in parts(waiting.pop()) if id(part) not in found}
        found |= new
        waiting += new.values()
    return {np.dtype(getattr(part, "dtype", None) or float) for part in found.values()}


class Action:
    """A matrix known only by its products with vectors.

    A dtype does not say how those are taken. Many PyLops operators round to theirs, even to an
    integer, while SciPy infers int8 for one that is exact for floats. So that is found by trial.
    """

    def __init__(self, operator: MatrixFree, name: str, transposed: bool = False) -> None:
        as_numbers(np.zeros(0, operator.dtype), name)
        self._operator, self._name, self._transposed = operator, name, transposed
        self.shape = tuple(operator.shape)[:: -1 if transposed else 1]
        dtypes = dtypes_within(operator)
        self._has_integers = any(dtype.kind in "biu" for dtype in dtypes)
        self.dtype = np.dtype(np.float32 if max(map(precision, dtypes)) > EPS else np.float64)

    @cached_property
    def T(self) -> Action:
        """The transpose."""
        return Action(self._operator, self._name, not self._transposed)

    @cached_property
    def rounding(self) -> float:
        """The relative error of a product, as shown by how far it is from linear."""
        if self.dtype == np.float64 and not self._has_integers:
            return EPS
        x, factor = 9 * np.random.default_rng(0).standard_normal(self.shape[1]), np.pi**-5
        try:
            a, b = factor * self._product(x), self._product(factor * x)
        except TypeError as error:
            if "Cannot cast" not in str(error):
                raise
            return 1.0  # It adds to an array of integers in place, which NumPy refuses.
        return max(norm(a - b) / (max(norm(a), norm(b)) or 1.0), EPS)

    def require_floats(self) -> None:
        """Refuse an operator that cuts its products to whole numbers."""
        if self._has_integers and self.rounding > 10 * default_rtol(self.dtype):
            raise TypeError(
                f"{self._name}, or a part of it, has an integer dtype and cuts its products to "
                'whole numbers. Build it with dtype="float64".'
            )

    def __matmul__(self, columns: Array) -> Array:
        self.require_floats()
        images = np.empty((columns.shape[1], self.shape[0]))
        for image, column in zip(images, columns.T, strict=True):
            image[:] = self._product(column)
        return images.T

    def _product(self, x: Array) -> Array:
        product = self._operator.rmatvec if self._transposed else self._operator.matvec
        try:
            values = product(x.astype(np.float64))  # A copy: it may work in place.
        except NotImplementedError as error:
            raise TypeError(f"{self._name} has no adjoint. Give it an rmatvec.") from error
        return as_real(values, f"The product of {self._name} with a vector").ravel()
