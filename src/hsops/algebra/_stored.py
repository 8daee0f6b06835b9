"""The forms that hold numbers: matrices, low-rank factors, and diagonals."""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array, SparseArray, frozen, is_sparse, precision, working_dtype
from hsops._checks import as_numbers, require_finite, require_memory
from hsops.algebra._form import Form
from hsops.algebra._reading import Action, is_matrix_free, read_sparse
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._labels import in_order_of, labelled, labels_along
from hsops.spaces._metric import along_last_axis
from hsops.spaces._space import HilbertSpace, rule_of


class Matrix(Form):
    """The map ``x -> M @ x``, for a dense, sparse or matrix-free ``M``."""

    def __init__(
        self, M: Array | SparseArray | Action, domain: HilbertSpace, codomain: HilbertSpace
    ) -> None:
        super().__init__(domain, codomain)
        self.M, self.precision = M, precision(M.dtype)

    def apply(self, x: Array) -> Array:
        return along_last_axis(self.M.__matmul__, x)

    def apply_adjoint(self, y: Array) -> Array:
        duals = along_last_axis(self.M.T.__matmul__, self.codomain.riesz(y))
        return self.domain.riesz_inverse(duals)

    def __str__(self) -> str:
        return "MatrixOperator, matrix-free"


class Dense(Matrix):
    """A matrix in an array, which nobody may write to."""

    M: Array

    def __init__(self, M: Array, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(frozen(M), domain, codomain)
        self.stored = M.size

    @classmethod
    def of_cells(cls, K: Array, domain: HilbertSpace, codomain: HilbertSpace) -> Dense:
        """Return the operator whose kernel has these values at the nodes."""
        return cls(domain.riesz(K), domain, codomain)

    def __str__(self) -> str:
        return "MatrixOperator"


class Sparse(Matrix):
    """A matrix in a SciPy sparse array."""

    M: SparseArray

    def apply(self, x: Array) -> Array:
        if x.ndim == 2 and 0 < len(x) < 4:  # One at a time, a long vector stays in the cache.
            return np.array([self.M @ row for row in x])
        return super().apply(x)

    def __str__(self) -> str:
        return f"MatrixOperator, {self.M.nnz:,} stored entries"


def read_matrix(
    M: object, name: str, domain: HilbertSpace | None = None, codomain: HilbertSpace | None = None
) -> Matrix:
    """Check a user's matrix of any kind, and copy it if it is dense."""
    if is_sparse(M):
        return matrix_form(read_sparse(M, name), domain, codomain, name)
    if is_matrix_free(M):
        return matrix_form(Action(M, name), domain, codomain, name)
    array = as_numbers(M, name)
    require_memory(array.shape, "Pass a sparse matrix or a PyLops operator.")
    require_finite(array, name)
    T = matrix_form(array.astype(working_dtype(array.dtype)), domain, codomain, name)
    rows, cols = labels_along(M, 0), labels_along(M, -1)
    if rows is None and cols is None:
        return T
    X, Y = labelled(T.domain, cols), labelled(T.codomain, rows)
    return Dense(
        in_order_of(X, in_order_of(Y, np.asarray(T.M), rows, name), cols, name, axis=1), X, Y
    )


def matrix_form(
    M: Array | SparseArray | Action,
    domain: HilbertSpace | None = None,
    codomain: HilbertSpace | None = None,
    name: str = "T",
) -> Matrix:
    """Hold a matrix that has been read, with no copy. The spaces are plain by default."""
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
    return Matrix(M, X, Y) if isinstance(M, Action) else Sparse(M, X, Y)


class Factors(Form):
    """The sum of the tensors ``v (x) u``, over the rows of ``V`` and ``U``."""

    #: The rank up to which a sum is kept as it is.
    patience = 12

    def __init__(self, V: Array, U: Array, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(domain, codomain)
        self.V, self.U, self.rank = V, U, len(V)

    @classmethod
    def zero(cls, domain: HilbertSpace, codomain: HilbertSpace) -> Factors:
        """Return the sum of no terms."""
        return cls(np.empty((0, codomain.dim)), np.empty((0, domain.dim)), domain, codomain)

    def as_compressed(self) -> Factors:
        """Take the factors to be independent, so that recompressing them would gain nothing.

        A sum is then recompressed only once its rank has more than doubled. Returns the form.
        """
        self.patience = max(Factors.patience, 2 * self.rank + 4)
        return self

    def with_factors(
        self, V: Array, U: Array, domain: HilbertSpace, codomain: HilbertSpace
    ) -> Factors:
        """Return a form of the same rank, whose sums are recompressed at the same rank too."""
        result = Factors(V, U, domain, codomain)
        result.patience = self.patience
        return result

    def whitened(self) -> tuple[Array, Array]:
        """Return ``V`` and ``U`` in orthonormal coordinates."""
        return self.codomain.whitened(self.V), self.domain.whitened(self.U)

    def apply(self, x: Array) -> Array:
        return np.asarray(self.domain.riesz(x) @ self.U.T @ self.V)

    def apply_adjoint(self, y: Array) -> Array:
        return np.asarray(self.codomain.riesz(y) @ self.V.T @ self.U)

    def __str__(self) -> str:
        return f"LowRank, rank {self.rank}"


class Diagonal(Form):
    """Multiplication by ``g``: one number in any space, or values in one with diagonal weights."""

    def __init__(self, g: Array | float, space: HilbertSpace) -> None:
        super().__init__(space, space)
        self.g, rule = np.asarray(g), rule_of(space)
        self.multiplier = None if rule.finite else self.g
        self.approximate = bool(self.g.ndim) and not rule.exact  # Products are taken at the nodes.

    def apply(self, x: Array) -> Array:
        return np.asarray(self.g * x)

    def apply_adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def __str__(self) -> str:
        return "Multiplication" if self.g.ndim else f"{self.g:g} Identity".removeprefix("1 ")
