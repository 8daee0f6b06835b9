"""The forms that hold numbers: matrices, low-rank factors and diagonals.

The second half of the module validates a user's dense, sparse or matrix-free matrix, and makes a
form of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hsops._arrays import (
    EPS,
    Array,
    DType,
    SparseArray,
    default_rtol,
    frozen,
    is_sparse,
    norm,
    precision,
    working_dtype,
)
from hsops._checks import as_numbers, as_values, require_finite, require_memory
from hsops.algebra._form import Form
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


# Users' matrices.


class MatrixFree(Protocol):
    """A PyLops or SciPy linear operator."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dtype(self) -> DType: ...
    def matvec(self, x: Array, /) -> Array: ...
    def rmatvec(self, y: Array, /) -> Array: ...


MatrixLike: TypeAlias = "ArrayLike | SparseArray | MatrixFree"


def is_matrix_free(M: object) -> TypeGuard[MatrixFree]:
    """Tell whether ``M`` is a PyLops or SciPy linear operator."""
    return hasattr(type(M), "matvec") and hasattr(type(M), "rmatvec")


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


def dtypes_within(operator: object) -> set[np.dtype[np.generic]]:
    """Return the dtypes of a matrix-free operator and of all the operators inside it.

    The dtype of a sum or a product does not show that one of its parts has a lower precision.
    """

    def parts_of(whole: object) -> Iterator[object]:
        for attribute in getattr(whole, "__dict__", {}).values():
            items = attribute if isinstance(attribute, list | tuple) else [attribute]
            yield from filter(is_matrix_free, items)

    seen = {id(operator): operator}
    pending = [operator]
    while pending:
        for part in parts_of(pending.pop()):
            if id(part) not in seen:
                seen[id(part)] = part
                pending.append(part)
    return {np.dtype(getattr(part, "dtype", None) or float) for part in seen.values()}


class MatrixAction:
    """Gives a matrix-free operator the ``@`` and ``.T`` of an array, and validates its products.

    The dtype of an operator does not say how accurate its products are. Many PyLops operators round
    to their dtype, even if it is an integer, while SciPy infers int8 for an operator that is exact
    for floats. So the accuracy is measured.
    """

    def __init__(self, operator: MatrixFree, name: str, transposed: bool = False) -> None:
        is_complex = np.dtype(operator.dtype).kind == "c"
        if is_complex and not getattr(operator, "clinear", True):
            raise TypeError(
                f"{name} is not linear over the complex numbers, as its clinear is False. If it "
                'holds an FFT, build that with real=False and dtype="complex128".'
            )
        self._operator = operator
        self._name = name
        self._transposed = transposed
        shape = tuple(operator.shape)
        self.shape = shape[::-1] if transposed else shape

        dtypes = dtypes_within(operator)
        self._has_integers = any(dtype.kind in "biu" for dtype in dtypes)
        has_low_precision = any(precision(dtype) > EPS for dtype in dtypes)
        self.dtype = np.dtype(np.float32 if has_low_precision else np.float64)
        if is_complex:
            self.dtype = np.result_type(self.dtype, np.complex64)

    @cached_property
    def T(self) -> MatrixAction:
        """The transpose, without a conjugate."""
        return MatrixAction(self._operator, self._name, not self._transposed)

    @cached_property
    def rounding(self) -> float:
        """The relative error of a product, from the difference of ``c (M x)`` and ``M (c x)``."""
        if precision(self.dtype) == EPS and not self._has_integers:
            return EPS
        x = 9 * np.random.default_rng(0).standard_normal(self.shape[1])
        factor = np.pi**-5  # It is not a power of 2, so the two products round differently.
        try:
            scaled_after = factor * self._product(x)
            scaled_before = self._product(factor * x)
        except TypeError as error:
            if "Cannot cast" not in str(error):
                raise
            return 1.0  # The operator adds floats to an integer array in place, so NumPy raised.
        scale = max(norm(scaled_after), norm(scaled_before)) or 1.0
        return max(norm(scaled_after - scaled_before) / scale, EPS)

    def require_floats(self) -> None:
        """Raise a TypeError if the operator truncates its products to integers."""
        if self._has_integers and self.rounding > 10 * default_rtol(self.dtype):
            raise TypeError(
                f"{self._name}, or a part of it, has an integer dtype and cuts its products to "
                'whole numbers. Build it with dtype="float64".'
            )

    def __matmul__(self, columns: Array) -> Array:
        """Multiply some columns. Use `matrix_times` if they may be complex and this is real."""
        self.require_floats()
        images = np.empty((columns.shape[1], self.shape[0]), np.result_type(self.dtype, np.float64))
        for image, column in zip(images, columns.T, strict=True):
            image[:] = self._product(column)
        return images.T

    def _product(self, x: Array) -> Array:
        x = x.astype(np.result_type(self.dtype, np.float64))  # A copy, as it may work in place.
        try:
            if self._transposed:  # rmatvec applies the conjugate transpose.
                values = self._validated(self._operator.rmatvec(x.conj())).conj()
            else:
                values = self._validated(self._operator.matvec(x))
        except NotImplementedError as error:
            raise TypeError(f"{self._name} has no adjoint. Give it an rmatvec.") from error
        return values

    def _validated(self, product: object) -> Array:
        values = as_values(product, f"The product of {self._name} with a vector")
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"{self._name} has a real dtype, but its product with a real vector is complex. "
                'Build it with dtype="complex128".'
            )
        return values.ravel()
