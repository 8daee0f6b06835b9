"""Block substitution for Volterra equations of the second kind whose solutions grow fast.

The equation is::

    g(y) u(y) + integral from a to y of k(y, x) u(x) dx = f(y)

It always has a solution, but its condition number is as large as the growth of that solution, and
one polynomial cannot represent both 1 and ``exp(30)`` to any relative accuracy. If the interval is
cut into short pieces, the Galerkin matrix is block triangular. Substitution then steps from piece
to piece, as a method for differential equations does, and only the growth within one piece costs
digits. In a system of equations on one interval, a piece holds the values of every unknown there.

Source, for stepping through a Volterra equation with piecewise polynomials: H. Brunner,
Collocation Methods for Volterra Integral and Related Functional Differential Equations, 2004.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from hsops._arrays import Array
from hsops.algebra._block import is_zero_block
from hsops.algebra._compound import leaves
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._multipliers import (
    Multiplier,
    apply_multiplier,
    largest_entry,
    multiplier_of_inverse,
)
from hsops.algebra._spectral import norm_of_terms
from hsops.algebra._stored import Diagonal
from hsops.equations._solver import LU, Solver, solution_dtype
from hsops.equations._solvers import solver_for
from hsops.kernels._galerkin import interval_rule
from hsops.kernels._resampling import DiscreteProblem
from hsops.kernels._sampled import Sampled
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._product import summands_of
from hsops.spaces._space import rule_of, transfer, with_rule

_MAX_GROWTH = 1e5  # Within one piece.
_MAX_NODES = 3300  # Enough pieces for a solution that spans the whole range of floats.


def solver_allowing_growth(S: Form) -> Solver:
    """Return `solver_for` ``S``, or block substitution if it is a Volterra operator that needs it.

    The interval is subdivided until no piece has too much growth.
    """
    if not may_grow_fast(S):
        return solver_for(S)
    on_given_space = solver = BlockSubstitution.if_triangular(S)
    while solver is not None:
        unstable = solver.unstable_pieces()
        if not unstable.any():
            break
        X, *others = summands_of(solver.S.domain)
        subdivided = interval_rule(X).subdivided(unstable)
        if not X.dim < len(subdivided.nodes) <= _MAX_NODES / (1 + len(others)):
            break
        problem = DiscreteProblem(solver.S).with_spaces({X: with_rule(X, subdivided)})
        solver = BlockSubstitution.if_triangular(problem.T)
    if solver is None:
        return solver_for(S)
    return solver if solver is on_given_space else SubdividedSolver(S, solver)


def may_grow_fast(S: Form) -> bool:
    """Tell whether ``S`` is made of Volterra kernels that are large relative to its multiplier."""
    if not S.split or S.multiplier is None or S.domain != S.codomain:
        return False
    X, *others = summands_of(S.domain)
    if not isinstance(rule_of(X), IntervalRule) or any(other != X for other in others):
        return False
    for T in leaves(S):
        is_volterra = isinstance(T, Sampled) and T.is_volterra
        if not (is_volterra or isinstance(T, Diagonal) or is_zero_block(T)):
            return False
    reciprocal_size = largest_entry(cast(Multiplier, multiplier_of_inverse(S)))
    if not reciprocal_size < np.inf:
        return False
    # A kernel of norm c with the power -a gives growth like exp(c^(1 / (1 - a))), which a rough
    # estimate of c cannot rule out.
    return S.singularity > 0 or norm_of_terms(S) * reciprocal_size > 3


class BlockSubstitution(Solver):
    """Forward or back substitution with the matrix ``M`` of ``S``.

    Each row of ``pieces`` holds the positions of the values on one piece. In that order, ``M`` is
    block triangular.
    """

    def __init__(self, S: Form, M: Array, pieces: Array, lower: bool) -> None:
        super().__init__(S)
        self._M, self._pieces, self._lower = M, pieces, lower
        diagonal_blocks = pieces[:, :, None], pieces[:, None, :]
        self._factors = [LU(block) for block in M[diagonal_blocks]]
        divided = apply_multiplier(cast(Multiplier, multiplier_of_inverse(S)), M.T).T
        #: The diagonal blocks over the multiplier. Each is the identity plus a Volterra operator.
        self._blocks = divided[diagonal_blocks]
        singular_values = np.linalg.svd(self._blocks, compute_uv=False)
        with np.errstate(divide="ignore"):
            self._conditions = np.maximum(singular_values[:, 0], 1) / singular_values[:, -1]

    @classmethod
    def if_triangular(cls, S: Form) -> BlockSubstitution | None:
        """Return the solver, or None if the matrix is not block triangular."""
        M, spaces = new_coords(S), summands_of(S.domain)
        n = interval_rule(spaces[0]).n
        shape = len(spaces), spaces[0].dim // n, n  # The unknown, the piece and the node.
        pieces = np.arange(len(M)).reshape(shape).swapaxes(0, 1).reshape(shape[1], -1)
        nonzero_blocks = M.reshape(shape + shape).any(axis=(0, 2, 3, 5))
        is_lower = not np.triu(nonzero_blocks, 1).any()
        is_upper = not np.tril(nonzero_blocks, -1).any()
        return cls(S, M, pieces, is_lower) if is_lower or is_upper else None

    def unstable_pieces(self) -> Array:
        """Tell for each piece whether the solution may grow too much on it.

        Growth far beyond what the nodes resolve can leave a block well conditioned. It then shows
        in the eigenvalues, which cross the imaginary axis, though the true ones are all 1.
        """
        has_crossed = np.linalg.eigvals(self._blocks).real.min(axis=1) <= 0
        return np.asarray(has_crossed | (self._conditions > _MAX_GROWTH))

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        M = self._M.T.conj() if adjoint else self._M
        steps = list(zip(self._pieces, self._factors, strict=True))
        is_forward = self._lower != adjoint
        x = np.zeros(b.shape, solution_dtype(self.S, b))
        for piece, factors in steps if is_forward else reversed(steps):
            x[..., piece] = factors.solve(b[..., piece] - x @ M[piece].T, adjoint)
        return x

    def pivots(self) -> Array:
        return np.concatenate([factors.pivots() for factors in self._factors])

    @property
    def condition(self) -> float:
        """The largest condition number of a piece. Growth from one to the next costs no digits."""
        return float(self._conditions.max())


class SubdividedSolver(Solver):
    """Solves with ``S`` by way of the same operator on more pieces, which is ``inner.S``."""

    def __init__(self, S: Form, inner: Solver) -> None:
        super().__init__(S)
        self.inner = inner

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        X, Z = self.S.domain, self.inner.S.domain
        subdivided_b = Z.whitened(transfer(X.unwhitened(b), X, Z))
        subdivided_x = self.inner.solve(subdivided_b, adjoint)
        return X.whitened(transfer(Z.unwhitened(subdivided_x), Z, X))

    def pivots(self) -> Array:
        return self.inner.pivots()

    @property
    def condition(self) -> float:
        return self.inner.condition

    @property
    def backward_error(self) -> float:
        return self.inner.backward_error
