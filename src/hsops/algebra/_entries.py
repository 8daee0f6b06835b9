"""The entries of an operator, as a dense or a sparse matrix.

Let ``K`` be the kernel at the nodes, and ``G = W.T @ W`` the Gram matrix of a space. An operator
from X to Y has three matrices:

- `kernel_at_nodes` is ``K`` itself;
- `matrix` is ``K @ GX``, which acts on values;
- `coords` is ``WY @ K @ WX.T``, which acts on orthonormal coordinates.

These three may return the operator's own array, which must not be overwritten. `new_matrix` and
`new_coords` return a new array.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import reduce, singledispatch

import numpy as np

from hsops._arrays import Array, SparseArray, as_double
from hsops._checks import require_memory
from hsops.algebra._compound import Adjoint, Product, Sum, leaves, parts_of
from hsops.algebra._form import Form, fold, walk
from hsops.algebra._kronecker import Kronecker
from hsops.algebra._stored import Dense, Diagonal, Factors, Sparse
from hsops.spaces._space import HilbertSpace, is_plain

#: The most entries that we compute by applying an operator to every unit vector.
MAX_COMPUTED_ENTRIES = 10**11
_BLOCK_SIZE = 2**18  # The number of entries in a block of unit vectors, or of their images.


def require_dense_fits(T: Form) -> None:
    """Raise a MemoryError if the dense matrix of an operator would not fit in memory."""
    hint = "Apply the operator with @, or use svd(k) or to_pylops()."
    require_memory(T.shape, hint, T.dtype.itemsize)


def unit_vectors(T: Form) -> Iterator[tuple[slice, Array]]:
    """Yield the unit vectors of the domain in blocks of rows, each with its slice of indices."""
    m, n = T.shape
    if m * n > MAX_COMPUTED_ENTRIES:
        raise ValueError(
            f"This needs {n:,} products with {T!r}, for {m * n:.1e} entries; the limit is "
            f"{MAX_COMPUTED_ENTRIES:.0e}. opnorm() and svd(k) need only a few."
        )
    step = max(1, _BLOCK_SIZE // max(m, n))
    for start in range(0, n, step):
        yield slice(start, start + step), np.eye(min(step, n - start), n, start)


def matrix(T: Form) -> Array:
    """Return the matrix on values. It may be the operator's own array."""
    return T.M if isinstance(T, Dense) else new_matrix(T)


@singledispatch
def new_matrix(T: Form) -> Array:
    """Return the matrix on values in a new array, which the caller owns."""
    # Compute it by columns or by rows, whichever needs fewer products.
    result = np.empty(T.shape, T.dtype)
    if T.shape[1] <= T.shape[0]:
        for columns, units in unit_vectors(T):
            result[:, columns] = T.apply(units).T
    else:
        for rows, units in unit_vectors(Adjoint(T)):
            images = T.apply_adjoint(T.codomain.riesz_inverse(units))
            result[rows] = T.domain.riesz(images).conj()
    return result


@new_matrix.register
def _(T: Dense) -> Array:
    return T.M.copy(order="K")


@new_matrix.register
def _(T: Sparse) -> Array:
    return np.asarray(T.M.toarray())


@new_matrix.register
def _(T: Factors) -> Array:
    return T.V.T @ T.domain.riesz(T.U).conj()


@new_matrix.register
def _(T: Adjoint) -> Array:
    # The kernel of an adjoint is the conjugate transpose of the kernel.
    return matrix_of_kernel(kernel_at_nodes(T.T).conj().T, T.domain)


@new_matrix.register
def _(T: Kronecker) -> Array:
    return reduce(np.kron, (as_double(matrix(A)) for A in T.parts))


@new_matrix.register
def _(T: Sum) -> Array:
    # Work in place, and add diagonal terms without forming their matrices.
    total = None
    for coefficient, term in T.terms:
        if not isinstance(term, Diagonal):
            scaled = new_matrix(term).astype(T.dtype, copy=False)
            scaled *= coefficient
            total = scaled if total is None else np.add(total, scaled, out=total)
    if total is None:
        total = np.zeros(T.shape, T.dtype)
    for coefficient, term in T.terms:
        if isinstance(term, Diagonal):
            total[np.diag_indices_from(total)] += coefficient * term.g
    return total


def matrix_of_kernel(K: Array, domain: HilbertSpace) -> Array:
    """Return, in a new array, the matrix of the kernel that has the values ``K`` at the nodes."""
    M = domain.riesz(K)
    return M.copy(order="K") if np.may_share_memory(M, K) else M


@singledispatch
def kernel_at_nodes(T: Form) -> Array:
    """Return the values of the kernel at the nodes. It may be the operator's own array."""
    require_dense_fits(T)
    return T.domain.riesz_inverse(matrix(T))


def coords(T: Form) -> Array:
    """Return the matrix on orthonormal coordinates. It may be the operator's own array."""
    return T.codomain.whitened(T.domain.whitened(kernel_at_nodes(T)).T).T


def new_coords(T: Form) -> Array:
    """Return the matrix on orthonormal coordinates in a new array of double precision."""
    X, Y = T.domain, T.codomain
    if X.gram_diagonal is None or Y.gram_diagonal is None:
        return coords(T).astype(T.dtype)
    require_dense_fits(T)
    M = new_matrix(T).astype(T.dtype, copy=False)
    if not is_plain(X, Y):
        M /= np.sqrt(X.gram_diagonal)
        M *= np.sqrt(Y.gram_diagonal)[:, None]
    return M


def sparse_coords(T: Form) -> SparseArray | None:
    """Return the matrix on orthonormal coordinates as a sparse array, or None if it is not sparse.

    It is sparse if ``T`` is built from sparse and diagonal matrices, on spaces with diagonal Gram
    matrices. The result may be the user's own array.
    """
    for node in walk(T, parts_of):
        if not isinstance(node, Sparse | Diagonal | Sum | Product | Adjoint):
            return None
    for leaf in leaves(T):
        if leaf.domain.gram_diagonal is None or leaf.codomain.gram_diagonal is None:
            return None
    return fold(T, parts_of, _sparse_coords_of_node)


def _sparse_coords_of_node(T: Form, parts: list[SparseArray]) -> SparseArray:
    """Return `sparse_coords` of one node of an expression, given those of its parts."""
    from scipy.sparse import diags_array

    match T:
        case Sparse():
            M = T.M if T.M.format in ("csr", "csc") else T.M.tocsr()
            if not M.has_canonical_format:
                M = M.copy()
                M.sum_duplicates()
            M = M.astype(T.dtype, copy=False)
            X, Y = T.domain, T.codomain
            if is_plain(X, Y):
                return M
            row_scales, column_scales = Y.whitened(np.ones(Y.dim)), 1 / X.whitened(np.ones(X.dim))
            return diags_array(row_scales) @ M @ diags_array(column_scales)
        case Diagonal():
            return diags_array(np.broadcast_to(T.g, T.shape[0]), format="csr")
        case Sum():
            return sum(c * M for c, M in zip(T.coefficients, parts, strict=True))
        case Adjoint():
            return parts[0].T.conj(copy=False)
    return reduce(operator.matmul, parts)
