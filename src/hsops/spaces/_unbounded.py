"""Gauss rules on the line and the half-line."""

from __future__ import annotations

import numpy as np
import scipy.special

from hsops._arrays import Array, frozen
from hsops._checks import as_count
from hsops.spaces._rule import Rule, gauss_modes, require_all

# The roots, the left end, and the largest n that a user may ask for. finer() goes a fifth beyond
# that, where the outermost weight is near the smallest float.
_FAMILIES = {
    "hermite": (scipy.special.roots_hermitenorm, -np.inf, 250),
    "laguerre": (scipy.special.roots_laguerre, 0.0, 125),
}


class Unbounded(Rule):
    """The Gauss rule of a classical probability measure."""

    pointwise = False

    def __init__(self, family: str, n: int) -> None:
        roots, self._start, self._limit = _FAMILIES[family]
        self._family = family
        nodes, weights = roots(n)
        self.nodes, self.weights = frozen(nodes), frozen(weights / weights.sum())

    @classmethod
    def checked(cls, family: str, n: int) -> Unbounded:
        """Return the rule for a user's ``n``."""
        mend = "Beyond it the outer weights underflow."
        return cls(family, as_count(n, "n", limit=_FAMILIES[family][2], mend=mend))

    def require_inside(self, points: Array, name: str) -> None:
        require_all(points >= self._start, points, name, "in [0, inf)")

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        # The first barycentric form, in logarithms. The second cancels away from the centre.
        n = len(self.nodes)
        gaps = self.nodes[:, None] - self.nodes + np.eye(n)
        offsets = points[:, None] - self.nodes
        hits = offsets == 0
        offsets[hits] = 1
        logs, signs = np.log(np.abs(offsets)), np.sign(offsets)
        logs = logs.sum(axis=1, keepdims=True) - logs - np.log(np.abs(gaps)).sum(axis=1)
        signs = signs.prod(axis=1, keepdims=True) * signs * np.sign(gaps).prod(axis=1)
        shares = np.where(hits.any(axis=1, keepdims=True), hits, signs * np.exp(logs))
        return np.broadcast_to(np.arange(n), shares.shape), shares

    def highest_modes(self) -> Array:
        n = len(self.nodes)
        gaps = np.abs(self.nodes[:, None] - self.nodes) + np.eye(n)
        logs = -np.log(gaps).sum(axis=1) - np.log(self.weights) / 2
        return gauss_modes(self.nodes, (-1.0) ** np.arange(n) * np.exp(logs - logs.max()))

    def box(self) -> tuple[Array, Array]:
        lower = np.maximum(self._start, -3.0)
        return lower, lower + 6

    def finer(self) -> Rule:
        return Unbounded(self._family, min(2 * len(self.nodes), self._limit * 6 // 5))

    def closing(self) -> float:
        # The nodes spread out as they grow in number.
        return float(np.sqrt(len(self.finer().nodes) / len(self.nodes)))

    def with_order(self, n: int) -> Rule:
        return Unbounded.checked(self._family, n)

    def refined(self, errors: Array, tol: float) -> Rule:
        return Unbounded(self._family, min(2 * len(self.nodes), self._limit))

    def __repr__(self) -> str:
        return f"L2.{self._family}(n={len(self.nodes)})"
