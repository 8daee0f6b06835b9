"""Solvers for a square linear system ``S x = b``, in orthonormal coordinates.

`solver_for` chooses the method from the structure of the operator:

- Diagonal: division.
- Dense or small: LU factorisation with partial pivoting, by LAPACK.
- Sparse: LU factorisation by SuperLU.
- Diagonal or sparse, plus low rank: the Sherman-Morrison-Woodbury formula, with iterative
  refinement. If the first term is ill-conditioned, SuperLU factors a bordered matrix instead.
- Blocks: substitution if it is block triangular, or else as one sparse matrix plus low rank.
- A tensor product, also plus the identity or low rank: solvers or Schur bases of its factors.
- A product of square factors: a solver for each factor.
- Matrix-free: conjugate gradients if it is Hermitian, and then restarted GMRES.

Source: G. H. Golub and C. F. Van Loan, Matrix Computations, fourth edition, 2013.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from typing import cast

import numpy as np

from hsops._arrays import EPS, Array, SparseArray, largest, norm
from hsops.algebra._block import Block, has_blocks
from hsops.algebra._compound import Adjoint, Compound, Product, Sum, leaves, parts_of, terms_of
from hsops.algebra._entries import new_coords, sparse_coords
from hsops.algebra._form import Form, fold, walk
from hsops.algebra._matrix_free import MatrixAction
from hsops.algebra._rules import adjoint, split_low_rank
from hsops.algebra._spectral import (
    estimate_scale,
    is_hermitian,
    orthonormal_rows,
    scaled_operator,
)
from hsops.algebra._stored import Dense, Diagonal, Factors, Matrix, Sparse, inner_products
from hsops.equations._block_solvers import (
    TriangularSolver,
    as_sparse_plus_low_rank,
    is_block_triangular,
)
from hsops.equations._kronecker_solvers import kronecker_solver
from hsops.equations._solver import LU, Solver, solution_dtype, solve_with_factors
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._kinds import Euclidean

MAX_KRYLOV_STEPS = 20_000
# Up to this size, a Krylov method would take as many products as it takes to form the matrix.
_MAX_SMALL_SIZE = 100
_MAX_DETERMINANT_SIZE = 4096  # For a matrix-free operator, whose matrix must be formed.
_MAX_KRYLOV_BYTES = 2**28  # For the basis that GMRES keeps between restarts.
_MAX_REFINEMENT_STEPS = 5
_MAX_WOODBURY_CONDITION = 1e6  # Of the term that the formula inverts.


def solver_for(S: Form) -> Solver:
    """Factor a square operator, or prepare to iterate with it. It may be singular."""
    if isinstance(S, Diagonal):
        return _Division(S)
    if S.dense or S.shape[0] <= _MAX_SMALL_SIZE:
        return _DenseLU(S)
    if through_factors := kronecker_solver(S, solver_for):
        return through_factors
    if isinstance(S, Block) and is_block_triangular(S):
        return TriangularSolver(S, solver_for)
    if S.domain.gram_diagonal is None or S.codomain.gram_diagonal is None:
        for T in S, adjoint(S):
            if _is_structured_on_values(T):
                return _SolverOnValues(S, T)
    if any(isinstance(T, Block) for _, T in terms_of(S)):
        assembled = as_sparse_plus_low_rank(S)
        if assembled is not None:
            return solver_for(assembled)

    low_rank, rest = split_low_rank(S)
    entries = None if rest is None or isinstance(rest, Diagonal) else sparse_coords(rest)
    if isinstance(low_rank, Factors) and 2 * low_rank.rank >= S.shape[0]:
        return _DenseLU(S)
    if rest is None:  # The rank is too low, so use a solver that reports a singular operator.
        return _Division(Diagonal(0.0, S.domain))
    if isinstance(low_rank, Factors) and not low_rank.rank:
        return solver_for(rest)
    if isinstance(low_rank, Factors) and (entries is not None or isinstance(rest, Diagonal)):
        base = _Division(rest) if isinstance(rest, Diagonal) else _SparseLU(rest, entries)
        if base.condition < _MAX_WOODBURY_CONDITION:
            return _Woodbury(S, base, *low_rank.whitened())
        return _SparseLU(S, _bordered_matrix(sparse_coords(rest), *low_rank.whitened()))
    if isinstance(low_rank, Factors):
        through_factors = kronecker_solver(rest, solver_for)
        if through_factors and through_factors.condition < _MAX_WOODBURY_CONDITION:
            return _Woodbury(S, through_factors, *low_rank.whitened())
    if entries is not None and low_rank is None:
        return _SparseLU(S, entries)
    if isinstance(S, Product) and all(factor.shape == S.shape for factor in S.parts):
        return _ProductSolver(S)
    return _Krylov(S)


class _Division(Solver):
    """The solver for a diagonal operator."""

    S: Diagonal

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        return np.asarray(b / (self.S.g.conj() if adjoint else self.S.g))

    def pivots(self) -> Array:
        return np.broadcast_to(self.S.g, self.S.shape[0])

    @property
    def backward_error(self) -> float:
        return 0.0

    @cached_property
    def inverse_norm(self) -> float:
        smallest = float(np.abs(self.S.g).min())
        return 1 / smallest if smallest else np.inf


class _DenseLU(LU, Solver):
    """The LU factorisation of the dense matrix of ``S``."""

    def __init__(self, S: Form) -> None:
        Solver.__init__(self, S)
        LU.__init__(self, new_coords(S))


class _SparseLU(Solver):
    """SuperLU's factorisation of ``entries``, the matrix of ``S`` or a `_bordered_matrix` of it."""

    def __init__(self, S: Form, entries: SparseArray) -> None:
        from scipy.sparse.linalg import splu

        super().__init__(S)
        self._lu, self._dtype = None, entries.dtype
        # If the pattern alone makes the matrix singular, SuperLU passes invalid sizes to BLAS,
        # which prints an error message.
        if _has_full_structural_rank(entries):
            with suppress(RuntimeError):  # A pivot is zero.
                self._lu = splu(entries.tocsc())

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        lu = self._lu
        if lu is None:
            return np.full(b.shape, np.nan)
        n, trans = b.shape[-1], "H" if adjoint else "N"
        padding = ((0, lu.shape[0] - n), (0, 0))  # Zeros for the rows of the border.
        return solve_with_factors(lambda B: lu.solve(np.pad(B, padding), trans)[:n], b, self._dtype)

    def pivots(self) -> Array:
        lu = self._lu
        if lu is None:
            return np.zeros(1)
        signs = [_permutation_sign(lu.perm_r), _permutation_sign(lu.perm_c)]
        return np.append(lu.U.diagonal(), signs)


def _has_full_structural_rank(A: SparseArray) -> bool:
    """Tell whether some permutation puts non-zero entries all along the diagonal.

    That is a perfect matching of rows and columns. It is found as a maximum flow, because SciPy's
    ``structural_rank`` takes many minutes on a permuted Laplacian.
    """
    from scipy.sparse import csgraph, csr_array

    if A.diagonal().all():
        return True
    n = A.shape[0]
    rows, cols = A.nonzero()
    # Edges of capacity 1 go from the source to each row, along each entry, and on to the sink.
    row_nodes, col_nodes, source, sink = np.arange(n), n + np.arange(n), 2 * n, 2 * n + 1
    tails = np.concatenate([np.full(n, source), rows, col_nodes], dtype=np.int32)
    heads = np.concatenate([row_nodes, n + cols, np.full(n, sink)], dtype=np.int32)
    capacities = np.ones(len(tails), np.int32)
    network = csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
    return bool(csgraph.maximum_flow(network, source, sink).flow_value == n)


def _permutation_sign(permutation: Array) -> int:
    from scipy.sparse import csgraph, csr_array

    n = len(permutation)
    graph = csr_array((np.ones(n), permutation, np.arange(n + 1)))
    cycle_count, _ = csgraph.connected_components(graph)
    return -1 if (n - cycle_count) % 2 else 1


def _bordered_matrix(B: SparseArray, V: Array, U: Array) -> SparseArray:
    """Return a sparse matrix of which ``B + V.T @ conj(U)`` is a Schur complement."""
    from scipy.sparse import block_array

    # The rows of the border are scaled down, so that they are chosen as pivots only where B has
    # none, and the factors stay sparse. The last block undoes the effect on the determinant.
    scales = (largest(B.data) or 1.0) / 2**20 / np.abs(U).max(axis=1, initial=1e-100)
    return block_array(
        [
            [B, -V.T, None],
            [scales[:, None] * U.conj(), np.diag(scales), None],
            [None, None, np.diag(1 / scales)],
        ]
    )


class _Woodbury(Solver):
    """Solves with ``S = B + V U*``, given a ``base`` solver for ``B``.

    With ``Z = B^-1 V``, the formula is ``S^-1 = (I - Z (I + U* Z)^-1 U*) B^-1``. The small matrix
    ``I + U* Z`` is the capacitance matrix. The columns of ``V``, ``U`` and ``Z`` are kept as rows.
    """

    def __init__(self, S: Form, base: Solver, V: Array, U: Array) -> None:
        super().__init__(S)
        Z = base.solve(V)
        coupling = U.conj() @ Z.T
        # A large low-rank term would magnify any near dependence among its factors.
        if len(Z) > 1 and largest(coupling) > 100:
            Q = orthonormal_rows(Z)
            Z, U = Q, Q @ Z.T.conj() @ U
            coupling = U.conj() @ Z.T
        self._base, self._U, self._Z = base, U, Z
        self._capacitance = LU(np.eye(len(U)) + coupling)
        self._has_stalled = False

    @property
    def backward_error(self) -> float:
        # Iterative refinement checks every residual, so no test is needed unless it has stalled.
        return self._measured_backward_error if self._has_stalled else EPS

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        x = self._apply_formula(b, adjoint)
        # The formula cancels if the low-rank term is large. Iterative refinement corrects that.
        for _ in range(_MAX_REFINEMENT_STEPS):
            image = self.S.adjoint_on_coords(x) if adjoint else self.S.on_coords(x)
            correction = self._apply_formula(b - image, adjoint)
            x += correction
            if not norm(correction) > 1e-8 * norm(x):
                return x
        self._has_stalled = True
        return x

    def _apply_formula(self, b: Array, adjoint: bool) -> Array:
        if adjoint:
            coefficients = self._capacitance.solve(inner_products(self._Z, b), adjoint=True)
            return self._base.solve(b - coefficients @ self._U, adjoint=True)
        y = self._base.solve(b)
        coefficients = self._capacitance.solve(inner_products(self._U, y))
        return np.asarray(y - coefficients @ self._Z)

    def pivots(self) -> Array:
        return np.append(self._base.pivots(), self._capacitance.pivots())


class _ProductSolver(Solver):
    """Solves with each square factor of a product in turn."""

    def __init__(self, S: Product) -> None:
        super().__init__(S)
        solvers = {factor: solver_for(factor) for factor in set(S.parts)}
        self._solvers = [solvers[factor] for factor in S.parts]

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        for solver in reversed(self._solvers) if adjoint else self._solvers:
            is_regular = solver.inverse_norm < np.inf
            b = solver.solve(b, adjoint) if is_regular else np.full(b.shape, np.nan)
        return b

    def pivots(self) -> Array:
        return np.concatenate([solver.pivots() for solver in self._solvers])


class _SolverOnValues(Solver):
    """Solves with the matrix that acts on values, for spaces whose Gram matrix is not diagonal.

    A matrix that is sparse on values is not sparse in orthonormal coordinates. ``T`` is whichever
    of ``S`` and its adjoint has that structure.
    """

    def __init__(self, S: Form, T: Form) -> None:
        super().__init__(S)
        self._T = T
        self._on_values = solver_for(fold(T, parts_of, _in_euclidean_spaces))

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        X, Y = self._T.domain, self._T.codomain
        with_adjoint_of_T = adjoint if self._T is self.S else not adjoint
        if with_adjoint_of_T:
            dual = self._on_values.solve(X.riesz(X.unwhitened(b)), adjoint=True)
            return Y.whitened(Y.riesz_inverse(dual))
        return X.whitened(self._on_values.solve(Y.unwhitened(b)))

    def pivots(self) -> Array:
        if self.S.domain == self.S.codomain:
            return self._on_values.pivots()
        return _pivots_of_dense_matrix(self.S)  # The two Gram matrices do not cancel.


def _is_structured_on_values(S: Form) -> bool:
    """Tell whether ``S`` is built of sparse, diagonal and low-rank parts, with no adjoints."""
    kinds: tuple[type[Form], ...] = Sparse, Diagonal, Factors, Sum, Product
    if has_blocks(S):  # A dense block is small, or else the whole would count as dense.
        kinds += Block, Dense
    return all(isinstance(T, kinds) for T in walk(S, parts_of))


def _in_euclidean_spaces(T: Form, parts: list[Form]) -> Form:
    """Return the form that acts on values as ``T`` does, given those for its parts."""
    Y, X = map(Euclidean, T.shape)
    match T:
        case Sparse():
            return Sparse(T.M, X, Y)
        case Dense():
            return Dense(T.M, X, Y)
        case Diagonal():
            return Diagonal(T.g, X)
        case Factors():
            return Factors(T.V, T.domain.riesz(T.U), X, Y)
    return cast(Compound, T).builder()(*parts)


def _pivots_of_dense_matrix(S: Form) -> Array:
    if S.shape[0] > _MAX_DETERMINANT_SIZE:
        raise ValueError(
            f"{S!r} has no factorisation, so its determinant needs its dense matrix, which is "
            f"formed automatically only up to {_MAX_DETERMINANT_SIZE} rows. Use to_matrix()."
        )
    return _DenseLU(S).pivots()


class _Krylov(Solver):
    """Solves with a matrix-free operator, for one right-hand side at a time."""

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        S = Adjoint(self.S) if adjoint else self.S
        solve_one = partial(_krylov_solve, S, scale=self._scale)
        return np.asarray(np.apply_along_axis(solve_one, -1, b))

    def pivots(self) -> Array:
        return _pivots_of_dense_matrix(self.S)

    @property
    def backward_error(self) -> float:
        return product_precision(self.S)  # `_krylov_solve` checks the residual of each solution.

    @cached_property
    def inverse_norm(self) -> float:
        estimate = estimate_scale(self.solve, self.S.shape[0])  # This needs no adjoint.
        return estimate if np.isfinite(estimate) else np.inf


def product_precision(T: Form) -> float:
    """Return the relative rounding error of a product. A user's operator may work in float32."""
    matrices = (S.M for S in leaves(T) if isinstance(S, Matrix))
    return max((M.rounding for M in matrices if isinstance(M, MatrixAction)), default=EPS)


def _jacobi_preconditioner(S: Form) -> SparseArray | None:
    """Return a multiple of the inverse of the diagonal terms, unless they are constant or zero."""
    from scipy.sparse import diags_array

    diagonal = np.asarray(sum(c * T.g for c, T in terms_of(S) if isinstance(T, Diagonal)))
    if not (diagonal.ndim and diagonal.all()):
        return None
    if not diagonal.imag.any():  # Conjugate gradients need a positive definite preconditioner.
        diagonal = np.abs(diagonal)
    return diags_array(largest(diagonal) / diagonal)


def _krylov_solve(S: Form, b: Array, scale: float) -> Array:
    """Solve for one vector, where ``S`` has a norm near ``scale``. Return NaN if it is singular.

    Each cycle of conjugate gradients or GMRES solves for a correction from the true residual, and
    the correction is kept only if it makes that residual smaller.
    """
    from scipy.sparse.linalg import cg, gmres

    n, eps, dtype = len(b), product_precision(S), solution_dtype(S, b)

    def product(x: Array) -> Array:
        # After a breakdown x holds NaN, which must not be reported as a fault of the operator.
        return S.on_coords(x) if np.isfinite(x).all() else x

    A = scaled_operator(product, None, S.shape, scale or 1.0, dtype)
    jacobi = _jacobi_preconditioner(S)
    restart = int(np.clip(_MAX_KRYLOV_BYTES // (n * dtype.itemsize), 20, 100))
    gmres_cycle = partial(gmres, restart=restart, maxiter=1)
    cycles = [gmres_cycle for _ in range(max(MAX_KRYLOV_STEPS // restart, 1))]
    if is_hermitian(S.on_coords, n):  # If it is indefinite, GMRES finishes the work.
        cycles.insert(0, partial(cg, maxiter=min(2 * n, MAX_KRYLOV_STEPS)))

    x, residual = np.zeros(n, dtype), b
    for cycle in cycles:
        residual_norm = norm(residual)
        target = 16 * eps * (norm(b) + scale * norm(x))
        if residual_norm <= target:
            break
        with np.errstate(all="ignore"):
            step, _ = cycle(A, residual / residual_norm, rtol=target / residual_norm / 4, M=jacobi)
            step = step * residual_norm / scale
        if np.isfinite(step).all():
            new_residual = b - S.on_coords(x + step)
            if norm(new_residual) < residual_norm:
                x, residual = x + step, new_residual
        if cycle is gmres_cycle and norm(residual) > 0.99 * residual_norm:
            break

    residual_norm = norm(residual)
    if residual_norm > 1000 * eps * (norm(b) + scale * norm(x)):
        is_null_vector = norm(S.on_coords(residual / residual_norm)) <= 1e4 * eps * scale
        if is_null_vector:
            return np.full(n, np.nan, dtype)
        _warn(
            f"GMRES stalled at a relative residual of {residual_norm / norm(b):.1e}, so the result "
            "does not solve the equation. The operator may be singular, in which case use lstsq. "
            "If it fits in memory, give it as a dense or sparse matrix.",
            ConvergenceWarning,
        )
    return x
