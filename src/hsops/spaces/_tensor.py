"""The tensor product of any spaces, in which ``<a (x) b, c (x) d> = <a, c> <b, d>``.

Its Gram matrix is the Kronecker product of the factors' Gram matrices, and its coordinates are the
Kronecker products of their coordinates. `tensor_space` returns a familiar space where there is one:
`L2.tensor` for spaces of functions, and `Euclidean` for plain or weighted vectors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from hsops._arrays import Array
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._kinds import L2, Euclidean
from hsops.spaces._labels import labelled
from hsops.spaces._metric import Metric, PlainMetric, diagonal_metric
from hsops.spaces._product import ProductSpace
from hsops.spaces._rule import Indices, Rule
from hsops.spaces._sampling import Points
from hsops.spaces._space import (
    HilbertSpace,
    MetricSpace,
    factors_of,
    is_plain,
    rule_of,
    with_factors,
    with_rule,
)
from hsops.spaces._tensor_rule import (
    AxisMap,
    TensorRule,
    apply_by_axes,
    outer_product,
    split_points,
)
from hsops.spaces._vector import Vector


def tensor_space(*spaces: HilbertSpace) -> HilbertSpace:
    """Return the tensor product of some spaces. It does not depend on how they are bracketed."""
    factors: list[HilbertSpace] = []
    all_factors = [factor for space in spaces for factor in _tensor_factors(space)]
    for is_finite, group in groupby(all_factors, lambda space: rule_of(space).finite):
        run = list(group)
        factors += [_finite_product(run)] if is_finite else run
    if len(factors) == 1:
        return factors[0]
    rule = TensorRule([rule_of(factor) for factor in factors])
    if all(isinstance(factor, L2) for factor in factors):
        return L2._with_rule(rule)
    return TensorSpace(factors, rule)


def _tensor_factors(space: HilbertSpace) -> list[HilbertSpace]:
    """Return the factors of a tensor product and of any within it, or else the space alone."""
    factors = () if isinstance(space, ProductSpace) else factors_of(space)
    return [inner for factor in factors for inner in _tensor_factors(factor)] or [space]


def _finite_product(factors: Sequence[HilbertSpace]) -> HilbertSpace:
    """Return the tensor product of spaces of finite dimension, whose points are plain indices."""
    if len(factors) == 1:
        return factors[0]
    dim = math.prod(factor.dim for factor in factors)
    if all(isinstance(X, Euclidean) and X.gram_diagonal is not None for X in factors):
        return _euclidean_product(factors, dim)
    return TensorSpace(factors, Indices(dim))


def _euclidean_product(factors: Sequence[HilbertSpace], dim: int) -> HilbertSpace:
    space = Euclidean(dim, weights=None if is_plain(*factors) else _product_of_weights(factors))
    # With its factors at hand, a further product multiplies the weights in the same order however
    # it is bracketed, and so rounds them alike.
    space._factors = tuple(factors)
    labels = [factor._labels for factor in factors if factor._labels is not None]
    if len(labels) < len(factors) or any(index.nlevels > 1 for index in labels):
        return space
    import pandas

    return labelled(space, pandas.MultiIndex.from_product(labels))


def _product_of_weights(factors: Sequence[HilbertSpace]) -> Array | None:
    """Return the weights of a tensor product, or None if its Gram matrix is not diagonal."""
    diagonals = [X.gram_diagonal for X in factors if X.gram_diagonal is not None]
    return outer_product(diagonals) if len(diagonals) == len(factors) else None


def elementary_tensors(
    space: HilbertSpace, factors: Sequence[Array], *, real_part: bool = False
) -> list[Vector]:
    """Return each ``a[j] (x) b[j] (x) ...``, or its real part, given the arrays ``a``, ``b``."""
    # Filling one large array is several times faster than allocating and copying each vector.
    products = outer_product(factors)
    rows = np.ascontiguousarray(products.real if real_part else products)
    return list(map(space.zero()._with_values, rows))


def cut_through(space: HilbertSpace, points: Sequence[Points]) -> HilbertSpace:
    """Return a tensor product with breaks at the coordinates of some single points.

    Equal factors get the same breaks, so that an operator on one of them still fits the others.
    """
    factors = factors_of(space)
    rules = [rule_of(X) for X in factors]
    coordinates: dict[HilbertSpace, list[Array]] = {X: [] for X in factors}
    for point in points:
        for X, coordinate in zip(factors, split_points(point, rules), strict=True):
            coordinates[X].append(coordinate.array)
    cut_factors = [
        with_rule(X, rule.cut_at(coordinates[X])) if isinstance(rule, IntervalRule) else X
        for X, rule in zip(factors, rules, strict=True)
    ]
    return with_factors(space, cut_factors)


class TensorSpace(MetricSpace[Vector]):
    """A tensor product of spaces of different kinds, of sequences, or with a full Gram matrix."""

    _factors: tuple[HilbertSpace, ...]

    def __init__(self, factors: Sequence[HilbertSpace], rule: Rule) -> None:
        self._factors = tuple(factors)
        self.dim = math.prod(factor.dim for factor in factors)
        self._rule = rule
        if is_plain(*factors):
            self._metric = PlainMetric(self.dim)
        elif (weights := _product_of_weights(factors)) is not None:
            self._metric = diagonal_metric(weights)
        else:
            self._metric = KroneckerMetric(factors)

    def _with_rule(self, rule: Rule) -> HilbertSpace:
        return TensorSpace(list(map(with_rule, self._factors, rule.factors)), rule)

    def _key(self) -> object:
        return self._factors

    def __repr__(self) -> str:
        return " (x) ".join(map(repr, self._factors))


class KroneckerMetric(Metric):
    """The metric of a tensor product, which applies that of each factor along its axis."""

    def __init__(self, factors: Sequence[HilbertSpace]) -> None:
        self._factors = factors

    def whitened(self, values: Array) -> Array:
        return self._by_axes([factor.whitened for factor in self._factors], values)

    def unwhitened(self, coords: Array) -> Array:
        return self._by_axes([factor.unwhitened for factor in self._factors], coords)

    def riesz(self, values: Array) -> Array:
        return self._by_axes([factor.riesz for factor in self._factors], values)

    def riesz_inverse(self, duals: Array) -> Array:
        return self._by_axes([factor.riesz_inverse for factor in self._factors], duals)

    def _by_axes(self, maps: Sequence[AxisMap], vectors: Array) -> Array:
        return apply_by_axes(maps, [(factor.dim, factor.dim) for factor in self._factors], vectors)
