"""The adapter to PyLops. It has a module of its own, so that PyLops is imported only if used."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pylops
from numpy.typing import DTypeLike

from hsops._arrays import Array, SparseArray, in_precision_of, is_sparse
from hsops._checks import as_numbers, require_finite, require_memory


class OnCoordinates(pylops.LinearOperator):  # type: ignore[misc]
    """A PyLops operator from a linear map and its adjoint, which act on the last axis."""

    def __init__(
        self,
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
        shape: tuple[int, int],
        dtype: DTypeLike = np.float64,
    ) -> None:
        super().__init__(dtype=np.dtype(dtype), shape=shape, forceflat=True)
        self._forward, self._backward = forward, backward

    def _read(self, x: object) -> Array:
        array = as_numbers(x, "x", allow_complex=True)
        require_finite(array, "x")
        return array

    def _on_columns(
        self, linear: Callable[[Array], Array], x: Array | SparseArray, length: int
    ) -> Array:
        """Apply a map to each column of ``x``. Its images have ``length`` entries."""
        require_memory((length, *x.shape[1:]), "Apply the operator to fewer vectors at a time.")
        array = self._read(x.toarray() if is_sparse(x) else x)
        return in_precision_of(array.dtype, linear(array.T).T)

    def _matvec(self, x: Array) -> Array:
        return self._on_columns(self._forward, x.reshape(-1), self.shape[0])

    def _rmatvec(self, x: Array) -> Array:
        return self._on_columns(self._backward, x.reshape(-1), self.shape[1])

    def _matmat(self, X: Array, pool: object = None) -> Array:
        return self._on_columns(self._forward, X, self.shape[0])

    def _rmatmat(self, X: Array, pool: object = None) -> Array:
        return self._on_columns(self._backward, X, self.shape[1])

    def dot(self, x: object) -> Array | pylops.LinearOperator:
        is_function_or_vector = callable(x) and not hasattr(x, "matvec")
        is_hsops_operator = hasattr(x, "to_pylops")
        if isinstance(x, list | tuple):
            x = as_numbers(x, "x", allow_complex=True)
        elif is_function_or_vector or is_hsops_operator:
            raise TypeError(
                f"@ takes an array of orthonormal coordinates, not a {type(x).__name__}. "
                "Use space.to_coords. A MarginOperator, its adjoint and its pseudoinverse can "
                "also be called directly, as in A(T)."
            )
        return super().dot(x)
