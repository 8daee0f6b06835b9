"""`ProductSpace`, the Cartesian product of spaces, and its elements."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from hsops._arrays import Array
from hsops.spaces._metric import (
    BlockMetric,
    Metric,
    diagonal_metric,
)
from hsops.spaces._rule import (
    Indices,
    ProductIndices,
    Rule,
)
from hsops.spaces._space import (
    HilbertSpace,
    MetricSpace,
    require_space,
    rule_of,
)
from hsops.spaces._vector import Vector, VectorLike


class ProductSpace(MetricSpace["ProductVector"]):
    """The Cartesian product of some spaces, whose inner product is the sum of theirs.

    Wherever it takes an element, it also takes a tuple with one part for each factor. Its elements
    can be unpacked and indexed like tuples. Their ``values`` are those of the parts, concatenated.

    Parameters
    ----------
    *factors : HilbertSpace
        One or more spaces.

    Raises
    ------
    TypeError
        If there is no factor, or one is not a space.

    See Also
    --------
    L2.tensor : Functions of several variables, as opposed to tuples of functions.

    Notes
    -----
    A product is never refined, even if its factors could be.

    Examples
    --------
    >>> pair = hs.ProductSpace(hs.Euclidean(2), hs.Euclidean(1)).element(([3, 4], [12]))
    >>> y, x = pair
    >>> y.norm(), pair.norm()
    (5.0, 13.0)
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
        diagonals = [metric.weights for metric in metrics if metric.weights is not None]
        if len(diagonals) == len(metrics):
            return diagonal_metric(np.concatenate(diagonals))
        return BlockMetric(metrics, [factor.dim for factor in self._factors])

    @cached_property
    def _rule(self) -> Rule:
        rules = [rule_of(factor) for factor in self._factors]
        return Indices(self.dim) if all(rule.finite for rule in rules) else ProductIndices(rules)

    def values_of(self, x: VectorLike, name: str = "x") -> Array:
        if not isinstance(x, tuple | list):
            return super().values_of(x, name)
        if len(x) != len(self._factors):
            raise ValueError(f"{name} has {len(x)} parts, but {self!r} has {len(self._factors)}.")
        parts = [
            factor.values_of(cast(VectorLike, x[k]), f"{name}[{k}]")
            for k, factor in enumerate(self._factors)
        ]
        return np.concatenate(parts)

    def _from_values(self, values: Array) -> ProductVector:
        return ProductVector(self, values)

    def _key(self) -> object:
        return self._factors

    def __repr__(self) -> str:
        return f"ProductSpace({', '.join(map(repr, self._factors))})"


class ProductVector(Vector):
    """An element of a `ProductSpace`. It iterates over its parts, and not over its values."""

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
