"""Products of spaces."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NoReturn, cast

import numpy as np

from hsops._arrays import Array
from hsops.spaces._discrete import Indices
from hsops.spaces._metric import Blocks, Metric, diagonal_metric
from hsops.spaces._rule import Rule
from hsops.spaces._space import HilbertSpace, MetricSpace, require_space, rule_of
from hsops.spaces._vector import Vector, VectorLike


class ProductSpace(MetricSpace["Parts"]):
    """Pairs, or longer tuples, with the sum of the parts' inner products.

    It accepts tuples, and its elements unpack like them.

    Examples
    --------
    >>> y, x = hs.ProductSpace(hs.Euclidean(2), hs.Euclidean(1)).element(([3, 4], [12]))
    >>> y.norm()
    5.0
    """

    def __init__(self, *factors: HilbertSpace[object]) -> None:
        if not factors:
            raise TypeError("ProductSpace needs at least one space.")
        for k, factor in enumerate(factors):
            require_space(factor, f"Factor {k}")
        self._factors = factors
        self.dim = sum(factor.dim for factor in factors)

    @cached_property
    def _metric(self) -> Metric:
        metrics = [factor._metric for factor in self._factors]
        weights = [metric.weights for metric in metrics if metric.weights is not None]
        if len(weights) == len(metrics):
            return diagonal_metric(np.concatenate(weights))
        return Blocks(metrics, [factor.dim for factor in self._factors])

    @cached_property
    def _rule(self) -> Rule:
        finite = all(rule_of(factor).finite for factor in self._factors)
        return Indices(self.dim) if finite else _NoPoints([rule_of(X) for X in self._factors])

    def values_of(self, x: VectorLike, name: str = "x") -> Array:
        if not isinstance(x, tuple | list):
            return super().values_of(x, name)
        if len(x) != len(self._factors):
            raise ValueError(f"{name} has {len(x)} parts, but {self!r} has {len(self._factors)}.")
        parts = enumerate(zip(self._factors, x, strict=True))
        return np.concatenate(
            [X.values_of(cast(VectorLike, part), f"{name}[{k}]") for k, (X, part) in parts]
        )

    def _from_values(self, values: Array) -> Parts:
        return Parts(self, values)

    def _key(self) -> object:
        return self._factors

    def __repr__(self) -> str:
        return f"ProductSpace({', '.join(map(repr, self._factors))})"


class _NoPoints(Indices):
    finite = False

    def __init__(self, factors: list[Rule]) -> None:
        super().__init__(sum(len(rule.nodes) for rule in factors))
        self._factors = factors

    def highest_modes(self) -> Array:
        from scipy.linalg import block_diag

        return np.asarray(block_diag(*(rule.highest_modes() for rule in self._factors)))

    def points(self, array: Array) -> NoReturn:
        raise TypeError(
            "A product of function spaces has no points at which to take a function or a kernel. "
            "Pass a tuple with one function for each factor; for a rectangle, use L2.tensor."
        )


class Parts(Vector):
    """An element of a `ProductSpace`. Its values are those of its parts, end to end."""

    _space: ProductSpace

    def __iter__(self) -> Iterator[Vector]:
        start = 0
        for factor in self._space._factors:
            yield cast(Vector, factor._from_values(self._values[start : start + factor.dim]))
            start += factor.dim

    def __len__(self) -> int:
        return len(self._space._factors)

    def __getitem__(self, index: int) -> Vector:  # type: ignore[override]
        return tuple(self)[index]

    def __repr__(self) -> str:
        return repr(tuple(self))
