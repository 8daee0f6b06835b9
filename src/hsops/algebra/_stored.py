"""The forms that hold numbers: matrices, low-rank factors and diagonals.

The second half of the module validates a user's dense, sparse or matrix-free matrix, and makes a
form of it.
"""

from __future__ import annotations

from typing import TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hsops._arrays import (
    Array,
    SparseArray,
    frozen,
    is_sparse,
    precision,
    working_dtype,
)
from hsops._checks import as_numbers, require_finite, require_memory
from hsops.algebra._form import Form
from hsops.algebra._matrix_free import MatrixAction, MatrixFree, is_matrix_free
from hsops.algebra._multipliers import multiplier_of_diagonal
from hsops.algebra._scalars import number, times
from hsops.spaces._kinds import Euclidean
from hsops.spaces._labels import in_order_of, labelled, labels_along
from hsops.spaces._metric import along_last_axis, real_along_last_axis
from hsops.spaces._space import HilbertSpace, rule_of


class Matrix(Form):
    """The map ``x -> M @ x`` on values. This class itself is used for a matrix-free ``M``."""

    def __init__(
        self, M: Array | SparseArray | MatrixAction, domain: HilbertSpace, codomain: HilbertSpace
    ) -> None:
        super().__init__(domain, codomain)
        self.M = M
        self.precision = precision(M.dtype)
        self.is_complex = M.dtype.kind == "c"

    def apply(self, x: Array) -> Array:
        return matrix_times(self.M, x)

    def apply_adjoint(self, y: Array) -> Array:
        # With Gram matrices GX and GY, the adjoint is inv(GX) @ conj(M).T @ GY. Conjugating the
        # vectors twice spares a conjugated copy of the matrix.
        duals = matrix_times(self.M.T, self.codomain.riesz(y).conj()).conj()
        return self.domain.riesz_inverse(duals)

    def __str__(self) -> str:
        return "MatrixOperator, matrix-free"


def matrix_times(M: Array | SparseArray | MatrixAction, x: Array) -> Array:
    """Return ``M @ v`` for each vector ``v`` along the last axis of ``x``."""
    on_vectors = along_last_axis if M.dtype.kind == "c" else real_along_last_axis
    return on_vectors(M.__matmul__, x)


class Dense(Matrix):
    """A matrix in a NumPy array, which must never be overwritten."""

    M: Array

    def __init__(self, M: Array, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(frozen(M), domain, codomain)
        self.stored = M.size

    @classmethod
    def from_kernel(cls, K: Array, domain: HilbertSpace, codomain: HilbertSpace) -> Dense:
        """Return the operator whose kernel has the values ``K`` at the nodes."""
        return cls(domain.riesz(K), domain, codomain)

    def __str__(self) -> str:
        return "MatrixOperator"


class Sparse(Matrix):
    """A matrix in a SciPy sparse array."""

    M: SparseArray

    def apply(self, x: Array) -> Array:
        # A few long vectors are faster one at a time, because each then stays in the cache.
        if x.ndim == 2 and 0 < len(x) < 4:
            return np.array([self.M @ row for row in x])
        return super().apply(x)

    def __str__(self) -> str:
        return f"MatrixOperator, {self.M.nnz:,} stored entries"


class Factors(Form):
    """The low-rank operator ``x -> sum(<u, x> v)``, over the rows ``v`` of V and ``u`` of U."""

    #: A sum is recompressed, by a truncated SVD, once its number of terms exceeds this.
    rank_threshold = 12

    def __init__(self, V: Array, U: Array, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(domain, codomain)
        self.V = V
        self.U = U
        self.rank = len(V)
        self.is_complex = "c" in (V.dtype.kind, U.dtype.kind)

    @classmethod
    def zero(
        cls, domain: HilbertSpace, codomain: HilbertSpace, dtype: DTypeLike = float
    ) -> Factors:
        """Return the zero operator, as a sum of no terms."""
        return cls(np.empty((0, codomain.dim), dtype), np.empty((0, domain.dim)), domain, codomain)

    def as_compressed(self) -> Factors:
        """Mark the terms as linearly independent, in place, and return the form.

        Recompression would gain nothing, so a sum is recompressed only once its rank has more than
        doubled.
        """
        self.rank_threshold = max(Factors.rank_threshold, 2 * self.rank + 4)
        return self

    def with_factors(
        self, V: Array, U: Array, domain: HilbertSpace, codomain: HilbertSpace
    ) -> Factors:
        """Return a form with other factors of the same rank, and the same `rank_threshold`."""
        result = Factors(V, U, domain, codomain)
        result.rank_threshold = self.rank_threshold
        return result

    def whitened(self) -> tuple[Array, Array]:
        """Return ``V`` and ``U`` in orthonormal coordinates."""
        return self.codomain.whitened(self.V), self.domain.whitened(self.U)

    def apply(self, x: Array) -> Array:
        return np.asarray(inner_products(self.U, self.domain.riesz(x)) @ self.V)

    def apply_adjoint(self, y: Array) -> Array:
        return np.asarray(inner_products(self.V, self.codomain.riesz(y)) @ self.U)

    def __str__(self) -> str:
        return f"LowRank, rank {self.rank}"


def inner_products(rows: Array, x: Array) -> Array:
    """Return ``conj(row) @ v`` for each of the ``rows``, and each ``v`` along the last axis."""
    if x.size < rows.size:  # Conjugate whichever is smaller, since that makes a copy.
        return np.asarray(x.conj() @ rows.T).conj()
    return np.asarray(x @ rows.conj().T)


class Diagonal(Form):
    """Multiplication by ``g``.

    ``g`` is a scalar, or an array of values if the Gram matrix of the space is diagonal. In both
    cases the adjoint is multiplication by the conjugate of ``g``.
    """

    def __init__(self, g: Array | complex, space: HilbertSpace) -> None:
        super().__init__(space, space)
        self.g = np.asarray(g)
        self.is_complex = self.g.dtype.kind == "c"
        self.multiplier = multiplier_of_diagonal(self.g, space)
        # The product of two functions is only interpolated from their products at the nodes.
        self.approximate = self.g.ndim > 0 and not rule_of(space).exact

    def apply(self, x: Array) -> Array:
        return np.asarray(self.g * x)

    def apply_adjoint(self, y: Array) -> Array:
        return np.asarray(self.g.conj() * y)

    def __str__(self) -> str:
        return "Multiplication" if self.g.ndim else times(number(self.g), "Identity")


def is_multiple_of_identity(T: Form) -> TypeGuard[Diagonal]:
    """Tell whether a form is multiplication by a scalar."""
    return isinstance(T, Diagonal) and not T.g.ndim


# Users' matrices.


MatrixLike: TypeAlias = "ArrayLike | SparseArray | MatrixFree"


def read_matrix(
    M: object, name: str, domain: HilbertSpace | None = None, codomain: HilbertSpace | None = None
) -> Matrix:
    """Validate a user's matrix of any kind, and return its form. Only a dense one is copied."""
    if is_sparse(M):
        return matrix_form(read_sparse(M, name, allow_complex=True), domain, codomain, name)
    if is_matrix_free(M):
        return matrix_form(MatrixAction(M, name), domain, codomain, name)
    array = as_numbers(M, name, allow_complex=True)
    itemsize = 16 if array.dtype.kind == "c" else 8
    require_memory(array.shape, "Pass a sparse matrix or a PyLops operator.", itemsize)
    require_finite(array, name)
    T = matrix_form(array.astype(working_dtype(array.dtype)), domain, codomain, name)

    row_labels, col_labels = labels_along(M, 0), labels_along(M, -1)
    if row_labels is None and col_labels is None:
        return T
    X, Y = labelled(T.domain, col_labels), labelled(T.codomain, row_labels)
    reordered = in_order_of(Y, np.asarray(T.M), row_labels, name, axis=0)
    reordered = in_order_of(X, reordered, col_labels, name, axis=1)
    return Dense(reordered, X, Y)


def matrix_form(
    M: Array | SparseArray | MatrixAction,
    domain: HilbertSpace | None = None,
    codomain: HilbertSpace | None = None,
    name: str = "T",
) -> Matrix:
    """Return the form of a validated matrix, without a copy. The spaces are plain by default."""
    if len(M.shape) != 2 or 0 in M.shape:
        raise ValueError(f"{name} has shape {M.shape}, but must be a matrix with some entries.")
    m, n = map(int, M.shape)
    X = Euclidean(n) if domain is None else domain
    Y = Euclidean(m) if codomain is None else codomain
    if (Y.dim, X.dim) != (m, n):
        raise ValueError(
            f"{name} has shape {(m, n)}, but a matrix from {X!r} to {Y!r} has shape "
            f"{(Y.dim, X.dim)}."
        )
    if isinstance(M, np.ndarray):
        return Dense(M, X, Y)
    if isinstance(M, MatrixAction):
        return Matrix(M, X, Y)
    return Sparse(M, X, Y)


def read_sparse(
    M: SparseArray, name: str, *, allow_complex: bool = False, finite: bool = True
) -> SparseArray:
    """Validate a sparse matrix, and return it as a sparse array of floats with fast products."""
    import scipy.sparse

    if M.ndim != 2:
        raise ValueError(f"{name} has shape {M.shape}, but a sparse one must be a matrix.")
    kept_formats = {"csc": scipy.sparse.csc_array, "coo": scipy.sparse.coo_array}
    matrix = kept_formats.get(M.format, scipy.sparse.csr_array)(M)
    if matrix.dtype != np.float64 and not matrix.has_canonical_format:
        # Sum duplicates before converting to floats, as toarray does: True + True is True.
        matrix = matrix.copy()
        matrix.sum_duplicates()

    def locate(k: tuple[int, ...]) -> str:
        coo = matrix.tocoo()
        return f"position ({coo.row[k]}, {coo.col[k]})"

    entries = as_numbers(matrix.data, name, allow_complex=allow_complex)
    if finite:
        require_finite(entries, name, locate)
    matrix.data = matrix.data.astype(working_dtype(matrix.dtype), copy=False)
    return matrix
