"""Sparse matrices and matrix-free operators, checked and given the ``@`` and ``.T`` of an array."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from hsops._arrays import Array, working_dtype
from hsops._checks import as_numbers, as_real, require_finite


def is_sparse(M: Any) -> bool:
    """Tell whether ``M`` is a SciPy sparse array or matrix, without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(M))


def is_matrix_free(M: Any) -> bool:
    """Tell whether ``M`` is a PyLops or SciPy operator."""
    return hasattr(type(M), "matvec") and hasattr(type(M), "rmatvec")


def read_sparse(M: Any, name: str) -> Any:
    """Return a finite sparse array of floats, in a format with fast products."""
    import scipy.sparse

    if M.ndim != 2:
        raise ValueError(f"{name} has shape {M.shape}, but a sparse one must be a matrix.")
    kinds = {"csc": scipy.sparse.csc_array, "coo": scipy.sparse.coo_array}
    matrix = kinds.get(M.format, scipy.sparse.csr_array)(M)

    def locate(k: tuple[int, ...]) -> str:
        cells = matrix.tocoo()
        return f"position ({cells.row[k]}, {cells.col[k]})"

    require_finite(as_numbers(matrix.data, name), name, locate)
    matrix.data = matrix.data.astype(working_dtype(matrix.dtype), copy=False)
    return matrix


class Action:
    """A matrix known only by its products with vectors."""

    def __init__(self, operator: Any, name: str, transposed: bool = False) -> None:
        as_numbers(np.zeros(0, operator.dtype), name)
        self._operator, self._name, self._transposed = operator, name, transposed
        self.shape = tuple(operator.shape)[:: -1 if transposed else 1]

    @property
    def T(self) -> Action:
        """The transpose."""
        return Action(self._operator, self._name, not self._transposed)

    def __matmul__(self, columns: Array) -> Array:
        product = self._operator.rmatvec if self._transposed else self._operator.matvec
        images = np.empty((columns.shape[1], self.shape[0]))
        for image, column in zip(images, columns.T, strict=True):
            try:
                values = product(column.astype(np.float64))  # A copy: it may work in place.
            except NotImplementedError as error:
                raise TypeError(f"{self._name} has no adjoint. Give it an rmatvec.") from error
            image[:] = as_real(values, f"The product of {self._name} with a vector").ravel()
        return images.T
