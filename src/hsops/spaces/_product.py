"""`ProductSpace`, the Cartesian product of spaces, and its elements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NoReturn, Protocol, cast

import numpy as np

from hsops._arrays import Array, frozen
from hsops.spaces._metric import BlockMetric, Metric, diagonal_metric
from hsops.spaces._rule import FactoredRule, Indices, Rule
from hsops.spaces._sampling import Points
from hsops.spaces._space import (
    HilbertSpace,
    MetricSpace,
    factors_of,
    require_space,
    rule_of,
    with_rule,
)
from hsops.spaces._vector import Vector, VectorLike

_NO_POINTS = (
    "A product of function spaces has no points at which to evaluate a function or a kernel. Pass "
    "a tuple with one function for each factor, and unpack an element to evaluate its parts. For "
    "a rectangle, use L2.tensor."
)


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
    A product is refined by refining its factors. Equal factors stay equal.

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
        return Indices(self.dim) if all(rule.finite for rule in rules) else ProductRule(rules)

    def _with_rule(self, rule: Rule) -> ProductSpace:
        return ProductSpace(*map(with_rule, factors_of(self), rule.factors))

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

    def _contains(self, x: object) -> bool:
        if isinstance(x, Vector):
            return super()._contains(x)
        if isinstance(x, tuple | list) and len(x) == len(self._factors):
            return all(X._contains(part) for X, part in zip(self._factors, x, strict=True))
        return not np.isscalar(x) or all(X._contains(x) for X in self._factors)

    def _from_values(self, values: Array) -> ProductVector:
        return ProductVector(self, values)

    def _key(self) -> object:
        return self._factors

    def __repr__(self) -> str:
        return f"ProductSpace({', '.join(map(repr, self._factors))})"


class SystemFormula(Protocol):
    """Evaluates one summand of an element of a product between the nodes."""

    def __call__(self, points: Points, /) -> Array: ...

    def skipping(self, count: int) -> SystemFormula:
        """Return the formula for the summand that comes ``count`` places later."""


class ProductVector(Vector):
    """An element of a `ProductSpace`. It iterates over its parts, and not over its values."""

    _space: ProductSpace

    def __iter__(self) -> Iterator[Vector]:
        start = summand = 0
        for factor in factors_of(self._space):
            part = factor._from_values(self._values[start : start + factor.dim])
            if self._formula is not None and rule_of(factor).refinable:
                formula = cast(SystemFormula, self._formula.evaluate).skipping(summand)
                part._formula = self._formula._replace(evaluate=formula)
            yield part
            start += factor.dim
            summand += len(summands_of(factor))

    def __len__(self) -> int:
        return len(self._space._factors)

    def __getitem__(self, index: int) -> Vector:  # type: ignore[override]
        return tuple(self)[index]

    def __repr__(self) -> str:
        return repr(tuple(self))


def summands_of(space: HilbertSpace) -> list[HilbertSpace]:
    """Return the factors of a `ProductSpace` and of any within it, or else the space alone."""
    if not isinstance(space, ProductSpace):
        return [space]
    return [summand for factor in factors_of(space) for summand in summands_of(factor)]


def slices_of(spaces: Sequence[HilbertSpace]) -> list[slice]:
    """Return where the values of each space lie among those of their product."""
    edges = accumulate((space.dim for space in spaces), initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def split_values(values: Array, space: HilbertSpace) -> list[Array]:
    """Return views of the values that belong to each summand of a space."""
    return [values[..., part] for part in slices_of(summands_of(space))]


class ProductRule(FactoredRule):
    """The rule of a product with a factor of infinite dimension.

    Its nodes are positions in the concatenated values. They are not points of any one set, so a
    function cannot be evaluated at them.
    """

    def __init__(self, factors: Sequence[Rule]) -> None:
        super().__init__(factors)
        self.weights = frozen(np.concatenate([factor.weights for factor in factors]))
        self.nodes = frozen(np.arange(len(self.weights)))
        self.exact = not self.refinable  # A user's rule is the measure itself.

    def points(self, array: Array) -> NoReturn:
        raise TypeError(_NO_POINTS)

    def local_basis(self, points: Array) -> NoReturn:
        raise TypeError(_NO_POINTS)

    def envelope(self, points: Array) -> Array:
        parts = [np.broadcast_to(f.envelope(f.nodes), len(f.weights)) for f in self.factors]
        return np.asarray(np.concatenate(parts)[points])

    def split(self, values: Array) -> list[Array]:
        """Return the values of each factor."""
        ends = np.cumsum([len(factor.weights) for factor in self.factors])
        return np.split(values, ends[:-1], axis=-1)

    def transfer(self, values: Array, other: Rule) -> Array:
        parts = zip(self.factors, other.factors, self.split(values), strict=True)
        return np.concatenate([old.transfer(part, new) for old, new, part in parts], axis=-1)

    def transfer_transposed(self, duals: Array, other: Rule) -> Array:
        parts = zip(self.factors, other.factors, cast(ProductRule, other).split(duals), strict=True)
        return np.concatenate([old.transfer_transposed(d, new) for old, new, d in parts], axis=-1)

    def highest_modes(self) -> Array:
        from scipy.linalg import block_diag

        return np.asarray(block_diag(*(factor.highest_modes() for factor in self.factors)))

    def probe(self) -> Array:
        # Equal parts would hide the errors of blocks that cancel, as in [K, -K].
        parts = [factor.probe() / (k + 1) ** 0.5 for k, factor in enumerate(self.factors)]
        return np.concatenate(parts)

    def errors_on_factors(self, errors: Array) -> list[Array]:
        return self.split(errors)
