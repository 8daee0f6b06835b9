"""Several vectors on one side, turned until they are orthogonal.

An orthogonal mixing of the vectors, with the same mixing of their targets, changes no least-squares
problem. The SVD gives one that makes the vectors orthogonal, and the paper's formula then holds for
each pair of them. It is taken in two steps, so that a short vector is not lost beside a long one:
that of the unit vectors decides their rank, and that of a small factor brings in their lengths.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack, lu

from hsops._arrays import EPS, Array, Pair, all_finite
from hsops._checks import overflow
from hsops.margins._closed_form import Vectors
from hsops.spaces._space import HilbertSpace

_SHORTEST = 1e-300  # Beside the longest. Any shorter vector has no more say than this.
_OCTAVES = 2  # Lengths that are closer than this are alike.


class Rotated(Vectors):
    """Orthonormal vectors with the span of the given ones, whose singular values are ``norm``."""

    def __init__(self, values: Array, space: HilbertSpace, eps: float) -> None:
        self._given = given = Vectors(values, space)
        if not all_finite(given.norm):
            raise overflow(np.dtype(np.float64))
        #: Unit vectors are dependent if a combination of norm 1 is shorter than this.
        self.tolerance = math.sqrt(len(values)) * (4 * eps + EPS * max(values.shape))
        self._lengths = given.library.delta(given.norm)
        unit = given.vector / np.sqrt(given.library.delta(given.square))
        W, sigma, basis = np.linalg.svd(space.whitened(unit), full_matrices=False)
        rank = max(1, int(np.sum(sigma > self.tolerance)))
        W, sigma, basis = W[:, :rank] * given.present, sigma[:rank], basis[:rank]
        #: Takes the targets of the unit vectors to the nearest that are dependent as they are.
        self.agreeing = np.diagflat(given.present)
        norms, turn = np.zeros(1), np.zeros((1, 1))
        if (kept := np.count_nonzero(given.present)) > 0:
            order = np.argsort(-given.norm[:, 0], kind="stable")[:kept]
            weights = np.maximum(given.norm[order] / given.norm.max(), _SHORTEST)
            steps, turn = _staircase(W[order] * sigma, weights, self.tolerance)
            norms, further = _singular(weights * steps)
            norms, turn = norms * given.norm.max(), turn @ further
            if rank < kept:
                self.agreeing[np.ix_(order, order)] = _least_squares(steps, weights)
        super().__init__(space.unwhitened(turn.T @ basis), space)
        self.norm = norms[:, None]
        self._turn, self._expand = turn.T / self.scale, (W * sigma) @ turn * self.scale.T
        # Not merged with the turn, which would spread the rounding of a small sigma over the rest.
        self._solve = (W / given.library.delta(sigma)).T @ self.agreeing

    @property
    def given(self) -> Vectors:
        return self._given

    def scaled(self, margins: Array, *, adjoint: bool = False) -> Array:
        times = self.library.matmul
        if adjoint:
            return times(self._solve.T, times(self._turn.T, margins)) / self._lengths
        return times(self._turn, times(self._solve, margins / self._lengths))

    def unscaled(self, margins: Array, *, adjoint: bool = False) -> Array:
        times = self.library.matmul
        if adjoint:
            return times(self._expand.T, margins * self._lengths)
        return times(self._expand, margins) * self._lengths


def _staircase(C: Array, weights: Array, tolerance: float) -> Pair:
    """Return ``C @ turn`` and ``turn``, such that the heavy rows fill as few columns as their rank.

    The zeros are exact. Otherwise the rounding of two long parallel vectors would pass for a
    direction of their own, and outweigh a short vector that truly has it.
    """
    rank = C.shape[1]
    C, turn = C.copy(), np.eye(rank)
    for count in 1 + np.flatnonzero(np.diff(np.log2(weights[:, 0]) // _OCTAVES))[::-1]:
        _, sigma, Q = np.linalg.svd(C[:count, :rank], full_matrices=bool(count < rank))
        C[:, :rank], turn[:, :rank] = C[:, :rank] @ Q.T, turn[:, :rank] @ Q.T
        rank = int(np.sum(sigma > tolerance))
        C[:count, rank:] = 0
    return C, turn


def _singular(G: Array) -> Pair:
    """Return the singular values and right vectors by Jacobi's method, which keeps small ones."""
    values, _, right, work, _, _ = lapack.dgejsv(G, joba=2, jobu=3, jobv=0, jobr=0, jobt=0, jobp=0)
    return values * (work[0] / work[1]), right


def _least_squares(C: Array, weights: Array) -> Array:
    """Return the projector onto the range of ``C`` for weighted rows (Peters and Wilkinson)."""
    L, _ = lu(weights * C, permute_l=True)
    return np.asarray((L / weights) @ np.linalg.solve(L.T @ L, (L * weights).T))
