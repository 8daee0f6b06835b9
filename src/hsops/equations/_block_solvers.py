"""Two ways to solve with a block operator that is too large to be made dense.

If it is block triangular, block substitution needs only a solver for each diagonal block::

    x_i = S_ii^-1 (b_i - sum over j < i of S_ij x_j)

Otherwise, if every block is a stored matrix plus a low-rank term, then so is the whole operator.
It is assembled as one sparse matrix plus one low-rank term, for which there are direct solvers.

Source: G. H. Golub and C. F. Van Loan, Matrix Computations, fourth edition, 2013.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hsops._arrays import Array, as_double
from hsops.algebra._block import Block
from hsops.algebra._compound import Sum, terms_of
from hsops.algebra._entries import coords, sparse_coords
from hsops.algebra._form import Form
from hsops.algebra._stored import Factors, Sparse
from hsops.equations._solver import Solver, solution_dtype
from hsops.spaces._kinds import Euclidean

# A dense block with at most this many rows or columns, and this many times as many of the other, is
# a border. It is taken as a low-rank term, since as a pivot row it would fill the sparse factors.
_BORDER_WIDTH = 32


def is_block_triangular(S: Block) -> bool:
    """Tell whether the diagonal blocks are square, and all blocks on one side of them are zero."""
    offsets = [i - j for i, j, _ in S.nonzero_blocks()]
    is_one_sided = min(offsets, default=0) >= 0 or max(offsets, default=0) <= 0
    return is_one_sided and S.row_slices == S.column_slices


class TriangularSolver(Solver):
    """Forward or back substitution, with ``solver_for`` each diagonal block."""

    S: Block

    def __init__(self, S: Block, solver_for: Callable[[Form], Solver]) -> None:
        super().__init__(S)
        diagonal = [row[k] for k, row in enumerate(S.rows)]
        solvers = {block: solver_for(block) for block in set(diagonal)}
        self._solvers = [solvers[block] for block in diagonal]
        self._is_lower = any(i > j for i, j, _ in S.nonzero_blocks())

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        if not all(solver.inverse_norm < np.inf for solver in self._solvers):
            return np.full(b.shape, np.nan)
        slices = self.S.row_slices
        steps = range(len(slices)) if self._is_lower != adjoint else range(len(slices))[::-1]
        # Each part of x is a right-hand side until it is solved for.
        x = b.astype(solution_dtype(self.S, b))
        for k in steps:
            solved = x[..., slices[k]] = self._solvers[k].solve(x[..., slices[k]], adjoint)
            for i, j, block in self.S.nonzero_blocks():
                if i != j == k and not adjoint:
                    x[..., slices[i]] -= block.on_coords(solved)
                elif j != i == k and adjoint:
                    x[..., slices[j]] -= block.adjoint_on_coords(solved)
        return x

    def pivots(self) -> Array:
        return np.concatenate([solver.pivots() for solver in self._solvers])


def as_sparse_plus_low_rank(S: Form) -> Form | None:
    """Return ``S`` on orthonormal coordinates, or None if some block is matrix-free."""
    from scipy.sparse import coo_array

    m, n = S.shape
    no_indices = np.empty(0, np.intp)
    entries: list[tuple[Array, Array, Array]] = [(np.empty(0), no_indices, no_indices)]
    V, U = [np.empty((0, m))], [np.empty((0, n))]
    for coefficient, T, top, left in _placed_terms(S, 1.0, 0, 0):
        factors = _low_rank_factors(T)
        if factors is not None:
            V.append(np.pad(coefficient * factors[0], ((0, 0), (top, m - top - T.shape[0]))))
            U.append(np.pad(factors[1], ((0, 0), (left, n - left - T.shape[1]))))
            continue
        M = coords(T) if T.dense else sparse_coords(T)
        if M is None:
            return None
        M = coo_array(M)
        entries.append((coefficient * as_double(M.data), top + M.row, left + M.col))

    X, Y = Euclidean(n), Euclidean(m)
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    sparse = Sparse(coo_array((data, (rows, columns)), shape=S.shape).tocsr(), X, Y)
    return Sum([1.0, 1.0], sparse, Factors(np.vstack(V), np.vstack(U), X, Y))


def _placed_terms(
    S: Form, factor: complex, top: int, left: int
) -> Iterator[tuple[complex, Form, int, int]]:
    """Yield each term of each block, between its coefficient and its first row and column."""
    for coefficient, T in terms_of(S):
        if not isinstance(T, Block):
            yield factor * coefficient, T, top, left
            continue
        for i, j, block in T.nonzero_blocks():
            corner = top + T.row_slices[i].start, left + T.column_slices[j].start
            yield from _placed_terms(block, factor * coefficient, *corner)


def _low_rank_factors(T: Form) -> tuple[Array, Array] | None:
    """Return ``V`` and ``U`` in orthonormal coordinates, for a low-rank operator or a border."""
    if isinstance(T, Factors):
        return T.whitened()
    m, n = T.shape
    if not (T.dense and min(m, n) <= _BORDER_WIDTH <= max(m, n) / min(m, n)):
        return None
    return (np.eye(m), coords(T).conj()) if m < n else (coords(T).T, np.eye(n))
