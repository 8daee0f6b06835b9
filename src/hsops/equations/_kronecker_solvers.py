"""Solvers for a tensor product, and for a multiple of the identity plus one.

The inverse of ``A (x) B`` is ``A^-1 (x) B^-1``. For ``s I + c A (x) B``, let ``A = P U P*`` and
``B = Q V Q*`` be Schur decompositions. In the basis ``P (x) Q`` the system becomes::

    (s I + c U (x) V) x = b

which is upper triangular, as in the Bartels-Stewart method [1]. The bases are unitary, so this is
stable however far the factors are from normal, as a basis of eigenvectors would not be. If the
factors are self-adjoint, the system is diagonal. Otherwise it is solved by recursive block
substitution [2]. On ``n x n`` nodes, each step takes ``O(n^3)`` operations.

References
----------
[1] R. H. Bartels and G. W. Stewart, "Solution of the matrix equation AX + XB = C", 1972.
[2] I. Jonsson and B. Kågström, "Recursive blocked algorithms for solving triangular systems, Part
    II: two-sided and generalized Sylvester and Lyapunov matrix equations", 2002.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, largest
from hsops._native._blas import one_thread
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._kronecker import (
    SeparableTerm,
    as_separable,
    as_shifted_separable,
    scaled_product,
)
from hsops.algebra._spectral import (
    can_be_dense,
    is_hermitian,
    recompute_at_tiny_weights,
    tiny_weight_mask,
)
from hsops.equations._solver import Solver, solution_dtype
from hsops.spaces._tensor_rule import apply_by_axes, apply_matrices_by_axes, outer_product

_BLOCK_SIZE = 128  # Up to this size, substitution forms a diagonal block of the triangular matrix.


def kronecker_solver(S: Form, solver_for: Callable[[Form], Solver]) -> Solver | None:
    """Return a solver that works through the factors of ``S``, or None if there is none."""
    if term := as_separable(S):
        return _FactorByFactor(S, term, solver_for)
    shifted = as_shifted_separable(S)
    if shifted and shifted[0] and all(map(can_be_dense, shifted[1].factors)):
        return InSchurBases(S, *shifted)
    return None


class _FactorByFactor(Solver):
    """Solves with each factor of a tensor product along its own axis."""

    def __init__(self, S: Form, term: SeparableTerm, solver_for: Callable[[Form], Solver]) -> None:
        super().__init__(S)
        self._coefficient = term.coefficient
        # A wide factor makes the product singular, though a tall one may make it square.
        self._is_square = all(A.shape[0] == A.shape[1] for A in term.factors)
        factors = term.factors if self._is_square else ()
        solvers = {A: solver_for(A) for A in dict.fromkeys(factors)}
        self._solvers = [solvers[A] for A in factors]

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        if not self._is_square or any(solver.inverse_norm == np.inf for solver in self._solvers):
            return np.full(b.shape, np.nan)
        maps = [partial(solver.solve, adjoint=adjoint) for solver in self._solvers]
        shapes = [solver.S.shape for solver in self._solvers]
        coefficient = self._coefficient.conjugate() if adjoint else self._coefficient
        return apply_by_axes(maps, shapes, b / coefficient)

    def pivots(self) -> Array:
        if not self._is_square:
            return np.zeros(1)
        # Each factor acts on as many lines of the grid as the others have nodes.
        n = self.S.shape[0]
        pivots = [solver.pivots().repeat(n // solver.S.shape[0]) for solver in self._solvers]
        return np.concatenate([np.full(n, self._coefficient), *pivots])


class _Schur(NamedTuple):
    """The decomposition ``scale * Q @ U @ Q*`` of a matrix, with a unitary Q and a triangular U."""

    scale: float
    Q: Array
    U: Array

    @classmethod
    def of(cls, A: Form) -> _Schur:
        """Decompose the matrix on coordinates. For a real one, the result is real if it can be."""
        from scipy.linalg import rsf2csf, schur

        M = new_coords(A)
        scale = largest(M) or 1.0
        M /= scale
        if is_hermitian(lambda x: x @ M, len(M)):
            values, Q = np.linalg.eigh(M / 2 + M.T.conj() / 2)
            return cls(scale, Q, np.diag(values))
        U, Q = schur(M)
        if U.diagonal(-1).any():
            U, Q = rsf2csf(U, Q)
        return cls(scale, Q, U)

    def adjoint(self) -> _Schur:
        """Return that of the adjoint. In reverse order, a lower triangle is an upper one."""
        Q, U = self.Q[:, ::-1], self.U.conj().T[::-1, ::-1]
        return _Schur(self.scale, np.ascontiguousarray(Q), np.ascontiguousarray(U))


class InSchurBases(Solver):
    """Solves with ``shift * I + term`` in the Schur bases of the factors."""

    def __init__(self, S: Form, shift: complex, term: SeparableTerm) -> None:
        super().__init__(S)
        decompositions = {A: _Schur.of(A) for A in dict.fromkeys(term.factors)}
        self._factors = [decompositions[A] for A in term.factors]
        self._shift = shift
        self._coefficient = scaled_product([term.coefficient, *(A.scale for A in self._factors)])
        #: Whether the factors are self-adjoint, so that the triangular system is diagonal.
        self.is_diagonal = all(
            np.isrealobj(A.U) and not np.triu(A.U, 1).any() for A in self._factors
        )

    def eigenvalues(self) -> Array:
        """Return all the eigenvalues of the operator."""
        triangles = [A.U for A in self._factors]
        return _TriangularSystem(self._shift, self._coefficient, triangles).diagonal()

    def schur_vectors(self, positions: Array) -> Array:
        """Return a row for each position among the `eigenvalues`: its vector, if `is_diagonal`."""
        indices = np.unravel_index(positions, [len(A.Q) for A in self._factors])
        return outer_product(
            [A.Q.T[index] for A, index in zip(self._factors, indices, strict=True)]
        )

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        factors, shift, coefficient = self._factors, self._shift, self._coefficient
        if adjoint:
            shift, coefficient = shift.conjugate(), coefficient.conjugate()
            factors = factors if self.is_diagonal else [A.adjoint() for A in factors]
        system = _TriangularSystem(shift, coefficient, [A.U for A in factors])

        rows = b.reshape(-1, b.shape[-1]).astype(solution_dtype(self.S, b), copy=False)
        x = apply_matrices_by_axes([A.Q.conj().T for A in factors], rows)
        x = x / system.diagonal() if self.is_diagonal else system.solve(x)
        x = apply_matrices_by_axes([A.Q for A in factors], x)
        if np.isrealobj(rows):  # A real problem may still have complex Schur bases.
            x = x.real

        tiny = tiny_weight_mask(self.S.domain)
        if tiny is not None:
            apply = self.S.adjoint_on_coords if adjoint else self.S.on_coords
            x = recompute_at_tiny_weights(x, tiny, lambda x: x + (rows - apply(x)) / shift)
        return x.reshape(b.shape)

    def pivots(self) -> Array:
        eigenvalues = self.eigenvalues()
        if self.S.is_complex:
            return eigenvalues
        # Their product is real, so their angles add up to a multiple of pi.
        return np.append(np.abs(eigenvalues), np.sign(np.cos(np.angle(eigenvalues).sum())))


class _TriangularSystem(NamedTuple):
    """The upper triangular matrix ``shift * I + coefficient * kron(*triangles)``."""

    shift: complex
    coefficient: complex
    triangles: Sequence[Array]

    def diagonal(self) -> Array:
        """Return the entries on its diagonal."""
        return self.shift + self.coefficient * outer_product([U.diagonal() for U in self.triangles])

    @one_thread()
    def solve(self, b: Array) -> Array:
        """Solve for each row of ``b``, which must be complex if the matrix is."""
        grid = b.reshape(len(b), *map(len, self.triangles)).copy()
        try:
            self._substitute(grid)
        except np.linalg.LinAlgError:  # A pivot is zero.
            return np.full(b.shape, np.nan)
        return grid.reshape(b.shape)

    def _substitute(self, grid: Array) -> None:
        """Overwrite right-hand sides with the solutions. The first axis of the grid lists them."""
        from scipy.linalg import solve_triangular

        triangles, sizes = self.triangles, grid.shape[1:]
        if math.prod(sizes) <= _BLOCK_SIZE:
            dtype = np.result_type(self.shift, self.coefficient, triangles[0])
            first_factor: Array = self.coefficient * triangles[0].astype(dtype, copy=False)
            block = reduce(np.kron, [first_factor, *triangles[1:]])
            block[np.diag_indices_from(block)] += self.shift
            columns = solve_triangular(block, grid.reshape(len(grid), -1).T, check_finite=False)
            grid[...] = columns.T.reshape(grid.shape)
            return

        # Halve the longest axis. Its second half does not depend on the first.
        axis = int(np.argmax(sizes))
        U, half = triangles[axis], sizes[axis] // 2
        first, second = np.split(grid, [half], axis=axis + 1)

        def with_block(block: Array) -> list[Array]:
            return [*triangles[:axis], block, *triangles[axis + 1 :]]

        self._replace(triangles=with_block(U[half:, half:]))._substitute(second)
        coupling = apply_matrices_by_axes(
            with_block(U[:half, half:]), second.reshape(len(grid), -1)
        )
        first -= self.coefficient * coupling.reshape(first.shape)
        self._replace(triangles=with_block(U[:half, :half]))._substitute(first)
