"""Linear combinations that keep the structure of their terms."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from hsops._arrays import Array, norm
from hsops.errors import ConvergenceWarning, _warn
from hsops.operators import _sweep
from hsops.operators._low_rank import LowRank
from hsops.operators._operator import Change, HSOperator, Terms
from hsops.operators._recipe import Step, remember
from hsops.spaces._sampling import Points


def combine(terms: Terms) -> HSOperator:
    """Return a linear combination of operators, with like terms gathered."""
    factors: dict[HSOperator, float] = {}  # By identity, so that (K + L) - K is exactly L.
    for outer, operator in terms:
        for inner, term in operator._terms():
            factors[term] = factors.get(term, 0.0) + outer * inner
    gathered: Terms = []
    for term, factor in factors.items():
        if factor:
            _gather(gathered, factor, term)
    if not gathered:
        return LowRank._zero(terms[0][1].domain, terms[0][1].codomain)
    if len(gathered) == 1:
        factor, term = gathered[0]
        if factor == 1:
            return term
        if scaled := term._scaled(factor):
            return remember(scaled, partial(_combination, [factor]), term)
    return Sum(gathered)


def _combination(factors: list[float], *terms: HSOperator) -> HSOperator:
    return combine(list(zip(factors, terms, strict=True)))


def _gather(gathered: Terms, factor: float, term: HSOperator) -> None:
    for k, (own, other) in enumerate(gathered):
        if merged := other._absorb(own, factor, term) or term._absorb(factor, own, other):
            gathered[k] = (1.0, remember(merged, partial(_combination, [own, factor]), other, term))
            return
    gathered.append((factor, term))


class Sum(HSOperator):
    """A linear combination whose terms no single kind of operator can hold."""

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms[0][1].domain, terms[0][1].codomain)
        self._list = terms
        self._children = tuple(term for _, term in terms)

    def _terms(self) -> Terms:
        return self._list

    def _total(self, method: str, *arguments: Any) -> Any:
        """Return the value of a method that is linear in the operator."""
        return sum(factor * getattr(term, method)(*arguments) for factor, term in self._list)

    def _apply(self, x: Array) -> Array:
        return np.asarray(self._total("_apply", x))

    def _apply_adjoint(self, y: Array) -> Array:
        return np.asarray(self._total("_apply_adjoint", y))

    def _matrix(self) -> Array:
        return np.asarray(self._total("_matrix"))

    def _kernel(self, y: Points, x: Points) -> Array:
        return np.asarray(self._total("_kernel", y, x))

    def _inner(self, other: HSOperator) -> float:
        return float(self._total("inner", other))

    def _trace(self) -> float:
        return float(self._total("_trace"))

    @cached_property
    def _adjoint(self) -> HSOperator:
        return Sum([(factor, term.H) for factor, term in self._list])

    def _resampled(self, change: Change) -> HSOperator:
        return combine([(factor, term._resampled(change)) for factor, term in self._list])

    def _assembly(self) -> Step:
        return partial(_combination, [factor for factor, _ in self._list])

    def _describe(self) -> str:
        words = (f"{c:g} ({T._describe()})".removeprefix("1 ") for c, T in self._list)
        return " + ".join(words) if len(self._list) < 5 else f"Sum of {len(self._list)} operators"

    def _sparse_coords(self) -> Any:
        parts = [(factor, term._sparse_coords()) for factor, term in self._list]
        if any(entries is None for _, entries in parts):
            return None
        return sum(factor * entries for factor, entries in parts)

    def norm(self) -> float:
        low, rest = split_low_rank(self)
        if self._dense or low is None or rest is None or (S := rest._sparse_coords()) is None:
            return super().norm()
        a, b = norm(S.data), low.norm()
        size = math.hypot(a, b) or 1.0
        square = (a / size) ** 2 + 2 * (low / size).inner(rest) / size + (b / size) ** 2
        if square < 1e-4 and a:  # The sparse and low-rank parts cancel, and digits with them.
            if math.prod(self.shape) <= _sweep.MAX_SWEEP:
                return _sweep.swept_norm(self)
            _warn(f"This norm is uncertain by {size * 1e-8:.1e}: terms cancel.", ConvergenceWarning)
        return size * math.sqrt(max(square, 0))


def split_low_rank(T: HSOperator) -> tuple[HSOperator | None, HSOperator | None]:
    """Return the low-rank part of an operator and the rest; None for a part that is absent."""
    low: Terms = [(factor, term) for factor, term in T._terms() if isinstance(term, LowRank)]
    rest = [(factor, term) for factor, term in T._terms() if not isinstance(term, LowRank)]
    return combine(low) if low else None, combine(rest) if rest else None
