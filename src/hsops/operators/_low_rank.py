"""Operators of low rank, kept as their factors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from hsops._arrays import EPS, Array, norm, norms
from hsops.operators._operator import Change, HSOperator
from hsops.operators._recipe import remember
from hsops.spaces._euclidean import space_of
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of

_SHORT = 12  # A sum of no more terms than this is kept as it is.


class LowRank(HSOperator):
    """The sum of ``RankOne(v, u)`` over the pairs of ``left`` and ``right``.

    Sums and products of such operators are `LowRank` again. A long sum is recompressed to its
    numerical rank.

    Parameters
    ----------
    left, right : sequence of Vectors or arrays
        As many vectors in the codomain as in the domain.

    Examples
    --------
    >>> T = hs.LowRank([[1, 0], [0, 2]], [[3, 0, 0], [0, 0, 2]])
    >>> T.rank, T.norm()
    (2, 5.0)
    """

    def __init__(self, left: Sequence[Any], right: Sequence[Any]) -> None:
        if len(left) != len(right) or not len(left):
            raise ValueError(
                f"left has {len(left)} vectors and right has {len(right)}, but they must have the "
                "same number, and at least one. A matrix is read a row at a time."
            )
        Y, X = space_of(left[0], "left[0]"), space_of(right[0], "right[0]")
        V = np.array([Y.values_of(v, f"left[{k}]") for k, v in enumerate(left)])
        U = np.array([X.values_of(u, f"right[{k}]") for k, u in enumerate(right)])
        self._hold(V, U, X, Y)

    @staticmethod
    def _of(V: Array, U: Array, domain: HilbertSpace, codomain: HilbertSpace) -> LowRank:
        """Wrap factors of our own making, which hold the values of one vector in each row."""
        return object.__new__(LowRank)._hold(V, U, domain, codomain)

    @staticmethod
    def _zero(domain: HilbertSpace, codomain: HilbertSpace) -> LowRank:
        return LowRank._of(np.empty((0, codomain.dim)), np.empty((0, domain.dim)), domain, codomain)

    def _hold(self, V: Array, U: Array, domain: HilbertSpace, codomain: HilbertSpace) -> LowRank:
        super().__init__(domain, codomain)
        self._V, self._U, self._patience = V, U, _SHORT
        return self

    @property
    def rank(self) -> int:
        """The number of terms that are held, which bounds the true rank."""
        return len(self._V)

    def norm(self) -> float:
        # From the triangular factors. A sum of Gram entries would square the cancellation in a
        # difference of nearly equal operators.
        left, right = (np.asarray(np.linalg.qr(F.T, mode="r")) for F in self._whitened())
        return norm(left @ right.T)

    def _whitened(self) -> tuple[Array, Array]:
        return self.codomain.whitened(self._V), self.domain.whitened(self._U)

    def _apply(self, x: Array) -> Array:
        return np.asarray(self.domain.riesz(x) @ self._U.T @ self._V)

    def _apply_adjoint(self, y: Array) -> Array:
        return self.H._apply(y)

    @cached_property
    def _adjoint(self) -> HSOperator:
        adjoint = self._of(self._U, self._V, self.codomain, self.domain)
        return remember(adjoint, attrgetter("H"), self)

    def _describe(self) -> str:
        return f"LowRank, rank {self.rank}"

    def _is_explicit(self) -> bool:
        return True

    def _matrix(self) -> Array:
        return self._V.T @ self.domain.riesz(self._U)

    def _scaled(self, factor: float) -> HSOperator:
        scaled = self._of(factor * self._V, self._U, self.domain, self.codomain)
        scaled._patience = self._patience
        return scaled

    def _absorb(self, factor: float, other_factor: float, other: HSOperator) -> HSOperator | None:
        if not isinstance(other, LowRank):
            return None
        V = np.concatenate([factor * self._V, other_factor * other._V])
        total = self._of(V, np.concatenate([self._U, other._U]), self.domain, self.codomain)
        total._patience = max(self._patience, other._patience)
        return total._compressed() if total.rank > total._patience else total

    def _compressed(self) -> LowRank:
        """Drop all that lies below the rounding error of the terms."""
        V, U = self._whitened()
        left, values, right = self._svd(min(self.rank, *self.shape))
        keep = values > 8 * EPS * norm(norms(V) * norms(U))
        V = self.codomain.unwhitened(values[keep, None] * left[keep])
        result = self._of(V, self.domain.unwhitened(right[keep]), self.domain, self.codomain)
        result._patience = max(_SHORT, 2 * result.rank)  # So that the cost is amortised.
        return result

    def _after(self, right: HSOperator) -> HSOperator:
        return self._of(self._V, right._apply_adjoint(self._U), right.domain, self.codomain)

    def _before(self, left: HSOperator) -> HSOperator:
        return self._of(left._apply(self._V), self._U, self.domain, left.codomain)

    def _inner(self, other: HSOperator) -> float:
        return float(np.sum(self.codomain.riesz(self._V) * other._apply(self._U)))

    def _trace(self) -> float:
        return float(np.sum(self._V * self.domain.riesz(self._U)))

    def _svd(self, k: int) -> tuple[Array, Array, Array]:
        padding = ((0, max(0, k - self.rank)), (0, 0))  # QR completes the bases for zero terms.
        left, right = (np.linalg.qr(np.pad(F, padding).T) for F in self._whitened())
        U, values, Vt = np.linalg.svd(left.R @ right.R.T, full_matrices=False)
        return (left.Q @ U[:, :k]).T, values[:k], Vt[:k] @ right.Q.T

    def _kernel(self, y: Points, x: Points) -> Array:
        v = rule_of(self.codomain).interpolate(self._V, y)
        u = rule_of(self.domain).interpolate(self._U, x)
        return np.asarray(np.einsum("k...,k...", v, u))

    def _resampled(self, change: Change) -> HSOperator:
        X, Y = change(self.domain), change(self.codomain)
        V = rule_of(self.codomain).transfer(self._V, rule_of(Y))
        return self._of(V, rule_of(self.domain).transfer(self._U, rule_of(X)), X, Y)


class RankOne(LowRank):
    """The tensor ``v (x) u``, which takes ``x`` to ``<u, x> v``.

    Parameters
    ----------
    v, u : Vector or array
        An array is a vector of plain `Euclidean` space.

    Examples
    --------
    >>> hs.RankOne([1, 2], [3, 4]) @ np.array([1, 1])
    array([ 7., 14.])
    """

    def __init__(self, v: Any, u: Any) -> None:
        Y, X = space_of(v, "v"), space_of(u, "u")
        self._hold(np.array([Y.values_of(v, "v")]), np.array([X.values_of(u, "u")]), X, Y)

    def _describe(self) -> str:
        return "RankOne"
