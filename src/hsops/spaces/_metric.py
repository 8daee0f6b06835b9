"""Inner products on arrays of values.

A metric is the inner product ``<v, w> = conj(v) @ G @ w`` together with a factorisation
``G = W.T @ W`` of its Gram matrix. Both matrices are real. An element has three representations:

- its *values* ``v``, which is what a user gives and reads;
- its *coordinates* ``W @ v`` in an orthonormal basis;
- its *dual* ``G @ v``, whose conjugate holds the coefficients of the functional ``<v, .>``.

Each method is linear, also for complex vectors. It acts on the last axis, so it takes any number of
vectors at once, and it may return its argument without a copy.

SciPy is imported only for a Gram matrix or a user's isometry.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hsops._arrays import EPS, Array, SparseArray, frozen, is_sparse, precision
from hsops._checks import as_numbers, as_real, require_finite

_NOT_DEFINITE = (
    "gram is not positive definite to working precision, so it does not define an inner product."
)


class Metric(ABC):
    """The maps between values, orthonormal coordinates and duals."""

    #: The diagonal of ``G``, or None if ``G`` is not diagonal.
    weights: Array | None = None

    @abstractmethod
    def whitened(self, values: Array) -> Array:
        """Return ``W v``, the orthonormal coordinates."""

    @abstractmethod
    def unwhitened(self, coords: Array) -> Array:
        """Return the values ``v`` for which ``W v`` is ``coords``."""

    @abstractmethod
    def riesz(self, values: Array) -> Array:
        """Return ``G v``, whose dot product with ``conj(w)`` is ``<w, v>``."""

    @abstractmethod
    def riesz_inverse(self, duals: Array) -> Array:
        """Return the values ``v`` for which ``G v`` is ``duals``."""


class PlainMetric(Metric):
    """The dot product, for which ``G`` is the identity."""

    def __init__(self, dim: int) -> None:
        self.weights = np.broadcast_to(1.0, dim)

    def whitened(self, values: Array) -> Array:
        return values

    def unwhitened(self, coords: Array) -> Array:
        return coords

    def riesz(self, values: Array) -> Array:
        return values

    def riesz_inverse(self, duals: Array) -> Array:
        return duals


class DiagonalMetric(Metric):
    """The weighted dot product ``sum(weights * v * w)``."""

    weights: Array

    def __init__(self, weights: Array) -> None:
        self.weights = frozen(weights)
        self._sqrt_weights = np.sqrt(weights)

    def whitened(self, values: Array) -> Array:
        return values * self._sqrt_weights

    def unwhitened(self, coords: Array) -> Array:
        return coords / self._sqrt_weights

    def riesz(self, values: Array) -> Array:
        return values * self.weights

    def riesz_inverse(self, duals: Array) -> Array:
        return duals / self.weights


class FactoredMetric(Metric):
    """A general metric, given by its dense or sparse factor ``W``.

    ``solve(B)`` solves ``W X = B``, and ``solve(B, trans=1)`` solves ``W.T X = B``.
    """

    def __init__(self, W: Array | SparseArray, solve: Callable[..., Array]) -> None:
        self._W = W
        self._solve = solve

    def whitened(self, values: Array) -> Array:
        return real_along_last_axis(lambda V: self._W @ V, values)

    def unwhitened(self, coords: Array) -> Array:
        return real_along_last_axis(self._solve, coords)

    def riesz(self, values: Array) -> Array:
        return real_along_last_axis(lambda V: self._W.T @ (self._W @ V), values)

    def riesz_inverse(self, duals: Array) -> Array:
        return real_along_last_axis(lambda D: self._solve(self._solve(D, trans=1)), duals)


class BlockMetric(Metric):
    """The block-diagonal metric of a product of spaces, whose values are concatenated."""

    def __init__(self, metrics: Sequence[Metric], dims: Sequence[int]) -> None:
        self._metrics = metrics
        self._block_starts = np.cumsum(dims)[:-1]

    def whitened(self, values: Array) -> Array:
        return self._blockwise([metric.whitened for metric in self._metrics], values)

    def unwhitened(self, coords: Array) -> Array:
        return self._blockwise([metric.unwhitened for metric in self._metrics], coords)

    def riesz(self, values: Array) -> Array:
        return self._blockwise([metric.riesz for metric in self._metrics], values)

    def riesz_inverse(self, duals: Array) -> Array:
        return self._blockwise([metric.riesz_inverse for metric in self._metrics], duals)

    def _blockwise(self, maps: Sequence[Callable[[Array], Array]], vectors: Array) -> Array:
        blocks = np.split(vectors, self._block_starts, axis=-1)
        images = [apply(block) for apply, block in zip(maps, blocks, strict=True)]
        return np.concatenate(images, axis=-1)


def along_last_axis(on_columns: Callable[[Array], object], vectors: Array) -> Array:
    """Apply a map that takes the columns of a matrix to vectors that lie along the last axis."""
    columns = vectors.reshape(-1, vectors.shape[-1]).T
    images = np.asarray(on_columns(columns))
    return images.T.reshape(*vectors.shape[:-1], len(images))


def real_along_last_axis(on_columns: Callable[[Array], object], vectors: Array) -> Array:
    """Do as `along_last_axis` for a real linear map, which is given only real columns.

    A real matrix would otherwise be copied into a complex one, for each product.
    """
    if vectors.dtype.kind != "c":
        return along_last_axis(on_columns, vectors)
    real, imag = along_last_axis(on_columns, np.stack([vectors.real, vectors.imag]))
    return np.asarray(real + 1j * imag)


# Metrics from weights, from a user's isometry, and from a Gram matrix.


def diagonal_metric(weights: Array) -> Metric:
    """Return the metric with these weights, which is the plain one if they are all 1."""
    return PlainMetric(len(weights)) if np.all(weights == 1) else DiagonalMetric(weights)


def isometry_metric(W: Array, name: str) -> Metric:
    """Return the metric whose orthonormal coordinates are ``W @ values``."""
    import scipy.linalg

    if np.linalg.slogdet(W).sign == 0:
        raise ValueError(f"{name}.to_coords is singular, but must be invertible.")
    if np.count_nonzero(W) == len(W) and np.all(np.diag(W) > 0):
        return diagonal_metric(np.diag(W) ** 2)
    factors = scipy.linalg.lu_factor(W)
    return FactoredMetric(W, partial(scipy.linalg.lu_solve, factors, check_finite=False))


def read_gram(gram: object, dim: int) -> SparseArray:
    """Validate a dense or sparse Gram matrix, and return a symmetric copy in canonical CSR form."""
    import scipy.sparse

    matrix = gram if is_sparse(gram) else as_numbers(gram, "gram")
    if matrix.shape != (dim, dim):
        raise ValueError(f"gram has shape {matrix.shape}, but must have shape {(dim, dim)}.")
    coo = scipy.sparse.coo_array(matrix if matrix is gram else as_real(matrix, "gram"), copy=True)
    # Sum duplicates before converting to floats, as toarray does: True + True is True.
    coo.sum_duplicates()
    entries = as_numbers(coo.data, "gram")
    require_finite(entries, "gram", lambda k: f"position ({coo.row[k]}, {coo.col[k]})")

    G = scipy.sparse.csr_array(coo, dtype=np.float64)
    if not np.all(G.diagonal() > 0):
        raise ValueError(_NOT_DEFINITE)
    _require_symmetric(G, rtol=max(16 * precision(matrix.dtype), 1e-12))
    G = (G / 2 + G.T / 2).tocsr()
    G.eliminate_zeros()
    G.sort_indices()
    return G


def _require_symmetric(G: SparseArray, rtol: float) -> None:
    """Raise if ``G[i, j] - G[j, i]`` is large relative to ``sqrt(G[i, i] * G[j, j])``."""
    scales = np.sqrt(G.diagonal())
    skew = abs(G - G.T).tocoo()
    relative = skew.data / scales[skew.row] / scales[skew.col]
    if relative.max(initial=0) > rtol:
        worst = relative.argmax()
        i, j = skew.row[worst], skew.col[worst]
        raise ValueError(
            f"gram is not symmetric: it has {G[i, j]:.15g} at ({i}, {j}) and {G[j, i]:.15g} at "
            f"({j}, {i})."
        )


def gram_metric(G: SparseArray) -> Metric:
    """Return the metric of a Gram matrix, from its Cholesky factor.

    The method depends on the entries of ``G`` and not on the format that the user chose, so that
    equal spaces have equal coordinates.
    """
    import scipy.linalg

    dim = G.shape[0]
    if G.nnz == dim:
        return diagonal_metric(G.diagonal())
    if dim > 256 and G.nnz < dim * dim / 10:
        return _sparse_cholesky(G)
    try:
        R = scipy.linalg.cholesky(G.toarray())
    except np.linalg.LinAlgError:
        raise ValueError(_NOT_DEFINITE) from None
    _require_positive_pivots(np.diag(R) ** 2, G.diagonal())
    return FactoredMetric(R, partial(scipy.linalg.solve_triangular, R, check_finite=False))


def _sparse_cholesky(G: SparseArray) -> Metric:
    import scipy.sparse
    from scipy.sparse.linalg import splu

    # SciPy has no sparse Cholesky factorisation. But LU without pivoting gives G = L D L^T with
    # U = D L^T, so the Cholesky factor is D^(-1/2) U.
    try:
        lu = splu(G.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise ValueError(_NOT_DEFINITE) from None
    if not np.array_equal(lu.perm_r, lu.perm_c):  # SuperLU met a zero pivot, and exchanged rows.
        raise ValueError(_NOT_DEFINITE)
    pivots = lu.U.diagonal()
    permutation = lu.perm_c.copy()
    _require_positive_pivots(pivots[permutation], G.diagonal())
    R = scipy.sparse.csr_array(scipy.sparse.diags_array(pivots**-0.5) @ lu.U)
    return FactoredMetric(R[:, permutation], partial(_solve_permuted, R, permutation))


def _require_positive_pivots(pivots: Array, diagonal: Array) -> None:
    """Raise unless each pivot exceeds the rounding error of the diagonal entry it came from."""
    if not np.all(pivots > 4 * np.sqrt(len(pivots)) * EPS * diagonal):
        raise ValueError(_NOT_DEFINITE)


def _solve_permuted(R: SparseArray, permutation: Array, B: Array, trans: int = 0) -> Array:
    """Solve with ``R[:, permutation]`` or its transpose, for an upper triangular ``R``."""
    from scipy.sparse.linalg import spsolve_triangular

    if trans:
        return np.asarray(spsolve_triangular(R.T, B[np.argsort(permutation)], lower=True))
    return np.asarray(spsolve_triangular(R, B, lower=False))[permutation]
