"""Metrics from a Gram matrix, or from a user's isometry."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from hsops._arrays import EPS, Array, SparseArray, is_sparse, precision
from hsops._checks import as_numbers, as_real, require_finite
from hsops.spaces._metric import Factored, Metric, diagonal_metric

_NOT_DEFINITE = "gram is not positive definite, to rounding, so it is no inner product."


def read_gram(gram: object, dim: int) -> SparseArray:
    """Check a Gram matrix, and return a copy in one form, whatever form it came in."""
    matrix = gram if is_sparse(gram) else as_numbers(gram, "gram")
    if matrix.shape != (dim, dim):
        raise ValueError(f"gram has shape {matrix.shape}, but must have shape {(dim, dim)}.")
    cells = scipy.sparse.coo_array(matrix if matrix is gram else as_real(matrix, "gram"), copy=True)
    cells.sum_duplicates()  # In their own dtype, as toarray does: True + True is True.
    data = as_numbers(cells.data, "gram")
    require_finite(data, "gram", lambda k: f"position ({cells.row[k]}, {cells.col[k]})")
    G = scipy.sparse.csr_array(cells, dtype=np.float64)
    if not np.all(G.diagonal() > 0):
        raise ValueError(_NOT_DEFINITE)
    roots, skew = np.sqrt(G.diagonal()), abs(G - G.T).tocoo()
    relative = skew.data / roots[skew.row] / roots[skew.col]
    if relative.max(initial=0) > max(16 * precision(matrix.dtype), 1e-12):
        i, j = skew.row[relative.argmax()], skew.col[relative.argmax()]
        raise ValueError(
            f"gram is not symmetric: it has {G[i, j]:.15g} at ({i}, {j}) and {G[j, i]:.15g} at "
            f"({j}, {i})."
        )
    G = (G / 2 + G.T / 2).tocsr()
    G.eliminate_zeros()
    G.sort_indices()
    return G


def gram_metric(G: SparseArray) -> Metric:
    """Factor ``G``. Its content picks the method, so equal spaces have equal coordinates."""
    dim = G.shape[0]
    if G.nnz == dim:
        return diagonal_metric(G.diagonal())
    if dim > 256 and G.nnz < dim * dim / 10:
        return _sparse_cholesky(G)
    try:
        R = scipy.linalg.cholesky(G.toarray())
    except np.linalg.LinAlgError:
        raise ValueError(_NOT_DEFINITE) from None
    _require_pivots(np.diag(R) ** 2, G.diagonal())
    return Factored(R, partial(scipy.linalg.solve_triangular, R, check_finite=False))


def _require_pivots(pivots: Array, diagonal: Array) -> None:
    if not np.all(pivots > 4 * np.sqrt(len(pivots)) * EPS * diagonal):
        raise ValueError(_NOT_DEFINITE)


def _sparse_cholesky(G: SparseArray) -> Metric:
    # SciPy has no sparse Cholesky, but LU without pivoting is L D L^T with U = D L^T.
    try:
        lu = splu(G.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise ValueError(_NOT_DEFINITE) from None
    if not np.array_equal(lu.perm_r, lu.perm_c):
        raise ValueError(_NOT_DEFINITE)
    pivots, order = lu.U.diagonal(), lu.perm_c.copy()
    _require_pivots(pivots[order], G.diagonal())
    R = scipy.sparse.csr_array(scipy.sparse.diags_array(pivots**-0.5) @ lu.U)
    return Factored(R[:, order], partial(_solve_permuted, R, order))


def _solve_permuted(R: SparseArray, order: Array, B: Array, trans: int = 0) -> Array:
    if trans:
        return np.asarray(spsolve_triangular(R.T, B[np.argsort(order)], lower=True))
    return np.asarray(spsolve_triangular(R, B, lower=False))[order]


def isometry_metric(W: Array, name: str) -> Metric:
    """Return the metric whose orthonormal coordinates are ``W @ values``."""
    if np.linalg.slogdet(W).sign == 0:
        raise ValueError(f"{name}.to_coords is singular, but must be invertible.")
    if np.count_nonzero(W) == len(W) and np.all(np.diag(W) > 0):
        return diagonal_metric(np.diag(W) ** 2)
    factors = scipy.linalg.lu_factor(W)
    return Factored(W, partial(scipy.linalg.lu_solve, factors, check_finite=False))
