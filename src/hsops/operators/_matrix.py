"""Operators given by a matrix: dense, sparse or matrix-free."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hsops._arrays import Array, frozen, is_sparse, working_dtype
from hsops._checks import as_numbers, require_finite, require_memory
from hsops.algebra._storage import Action, is_matrix_free, read_sparse
from hsops.operators._operator import HSOperator
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._metric import along_last_axis
from hsops.spaces._space import HilbertSpace

if TYPE_CHECKING:
    import pylops


class MatrixOperator(HSOperator):
    """The operator that takes values ``x`` to ``M @ x``.

    Parameters
    ----------
    M : array, sparse matrix, or PyLops or SciPy operator
        A dense ``M`` is copied. The others are held as they are, and never made dense, so do not
        change them afterwards.
    domain, codomain : HilbertSpace, optional
        Plain `Euclidean` spaces by default.

    Examples
    --------
    >>> T = hs.MatrixOperator([[1, 2], [3, 8]], domain=hs.Euclidean(2, weights=[1, 2]))
    >>> T.H.to_matrix()
    array([[1., 3.],
           [1., 4.]])
    """

    def __init__(
        self, M: Any, domain: HilbertSpace | None = None, codomain: HilbertSpace | None = None
    ) -> None:
        self._hold(_checked(M, "M"), domain, codomain, "M")

    @classmethod
    def _read(
        cls, M: Any, domain: HilbertSpace | None, codomain: HilbertSpace | None, name: str
    ) -> MatrixOperator:
        """Wrap a user's matrix that came under another name."""
        return object.__new__(cls)._hold(_checked(M, name), domain, codomain, name)

    @classmethod
    def _of(
        cls, M: Any, domain: HilbertSpace | None, codomain: HilbertSpace | None
    ) -> MatrixOperator:
        """Wrap a matrix of our own making, with no copy."""
        return object.__new__(cls)._hold(M, domain, codomain, "T")

    @classmethod
    def _of_cells(cls, K: Array, domain: HilbertSpace, codomain: HilbertSpace) -> MatrixOperator:
        """Return the operator whose kernel has these values at the nodes."""
        return cls._of(domain.riesz(K), domain, codomain)

    def _hold(
        self, M: Any, domain: HilbertSpace | None, codomain: HilbertSpace | None, name: str
    ) -> MatrixOperator:
        if len(M.shape) != 2 or 0 in M.shape:
            raise ValueError(f"{name} has shape {M.shape}, but must be a matrix with some entries.")
        m, n = map(int, M.shape)
        super().__init__(
            Euclidean(n) if domain is None else domain,
            Euclidean(m) if codomain is None else codomain,
        )
        if self.shape != (m, n):
            raise ValueError(
                f"{name} has shape {(m, n)}, but a matrix from {self.domain!r} to "
                f"{self.codomain!r} has shape {self.shape}."
            )
        self._M: Any = frozen(M) if isinstance(M, np.ndarray) else M
        return self

    def to_pylops(self) -> pylops.LinearOperator:
        """Return the PyLops operator on orthonormal coordinates, with the matrix's dtype."""
        operator = super().to_pylops()
        operator.dtype = working_dtype(self._M.dtype)
        return operator

    def _like(self, M: Any) -> MatrixOperator:
        return self._of(M, self.domain, self.codomain)

    def _apply(self, x: Array) -> Array:
        return along_last_axis(self._M.__matmul__, x)

    def _apply_adjoint(self, y: Array) -> Array:
        duals = along_last_axis(self._M.T.__matmul__, self.codomain.riesz(y))
        return self.domain.riesz_inverse(duals)

    def _describe(self) -> str:
        if is_sparse(self._M):
            return f"MatrixOperator, {self._M.nnz:,} stored entries"
        return "MatrixOperator" if self._dense else "MatrixOperator, matrix-free"

    def _stored(self) -> int:
        return self._M.size if isinstance(self._M, np.ndarray) else 0

    def _matrix(self) -> Array:
        if isinstance(self._M, np.ndarray):
            return self._M
        return np.asarray(self._M.toarray()) if is_sparse(self._M) else super()._matrix()

    def _sparse_coords(self) -> Any:
        wx, wy = self.domain.gram_diagonal, self.codomain.gram_diagonal
        if not is_sparse(self._M) or wx is None or wy is None:
            return None
        entries = self._M.tocsr(copy=True).astype(np.float64, copy=False)
        entries.sum_duplicates()
        entries.data *= np.repeat(np.sqrt(wy), np.diff(entries.indptr))
        entries.data /= np.sqrt(wx)[entries.indices]
        return entries

    def _scaled(self, factor: float) -> HSOperator | None:
        return self._like(np.float64(factor) * self._M) if self._dense else None

    def _absorb(self, factor: float, other_factor: float, other: HSOperator) -> HSOperator | None:
        factor, other_factor = np.float64(factor), np.float64(other_factor)  # Or float32 overflows.
        if self._dense and other._is_explicit():
            return self._like(factor * self._M + other_factor * other._matrix())
        if isinstance(other, MatrixOperator) and is_sparse(self._M) and is_sparse(other._M):
            return self._like(factor * self._M + other_factor * other._M)
        return None

    def _is_explicit(self) -> bool:
        return self._dense

    def _after(self, right: HSOperator) -> HSOperator | None:
        size = self.shape[0] * right.shape[1]
        small = size <= max(2**20, self._stored() + right._stored())
        if small and self._dense and right._dense and right._is_explicit():
            return self._of(self._M @ right._matrix(), right.domain, self.codomain)
        return None


def _checked(M: Any, name: str) -> Any:
    if is_sparse(M):
        return read_sparse(M, name)
    if is_matrix_free(M):
        return Action(M, name)
    array = as_numbers(M, name)
    require_memory(array.shape, "Pass a sparse matrix or a PyLops operator.")
    require_finite(array, name)
    return array.astype(working_dtype(array.dtype))
