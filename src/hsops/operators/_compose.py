"""Adjoints and products, kept as their parts."""

from __future__ import annotations

from itertools import product
from operator import attrgetter
from typing import Any

import numpy as np

from hsops._arrays import Array
from hsops.kernels._galerkin import interval_of
from hsops.kernels._split_product import split_product
from hsops.operators._operator import Change, HSOperator
from hsops.operators._recipe import Step, remember
from hsops.operators._sum import combine, split_low_rank
from hsops.spaces._sampling import Points
from hsops.spaces._space import rule_of


def compose(left: HSOperator, right: HSOperator) -> HSOperator:
    """Return ``left @ right``. Whatever a low-rank term touches stays of low rank."""
    pairs = product(filter(None, split_low_rank(left)), filter(None, split_low_rank(right)))
    return combine([(1.0, _product(a, b)) for a, b in pairs])


def _product(a: HSOperator, b: HSOperator) -> HSOperator:
    stored = a._after(b) or b._before(a)
    return remember(stored, compose, a, b) if stored else Product(a, b)


class Adjoint(HSOperator):
    """The adjoint of an operator."""

    def __init__(self, operator: HSOperator) -> None:
        super().__init__(operator.codomain, operator.domain)
        self._adjoint, self._children = operator, (operator,)

    def _apply(self, x: Array) -> Array:
        return self.H._apply_adjoint(x)

    def _apply_adjoint(self, y: Array) -> Array:
        return self.H._apply(y)

    def _describe(self) -> str:
        return f"adjoint of {self.H._describe()}"

    def _is_explicit(self) -> bool:
        return self.H._is_explicit()

    def _matrix(self) -> Array:
        return self.domain.riesz(self.H._cells().T)

    def _sparse_coords(self) -> Any:
        entries = self.H._sparse_coords()
        return None if entries is None else entries.T

    def _kernel(self, y: Points, x: Points) -> Array:
        return self.H._kernel(x, y)

    def _resampled(self, change: Change) -> HSOperator:
        return self.H._resampled(change).H

    def _assembly(self) -> Step:
        return attrgetter("H")


class Product(HSOperator):
    """One operator after another."""

    def __init__(self, left: HSOperator, right: HSOperator) -> None:
        super().__init__(right.domain, left.codomain)
        self._left, self._right = self._children = left, right

    def _apply(self, x: Array) -> Array:
        return self._left._apply(self._right._apply(x))

    def _apply_adjoint(self, y: Array) -> Array:
        return self._right._apply_adjoint(self._left._apply_adjoint(y))

    def _describe(self) -> str:
        return " @ ".join(f"({child._describe()})" for child in self._children)

    @property
    def _singular(self) -> bool:
        return self._left._singular and self._right._singular  # A smooth factor smooths.

    def _sparse_coords(self) -> Any:
        left, right = (child._sparse_coords() for child in self._children)
        return None if left is None or right is None else left @ right

    def _resampled(self, change: Change) -> HSOperator:
        return compose(self._left._resampled(change), self._right._resampled(change))

    def _assembly(self) -> Step:
        return compose

    def _kernel(self, y: Points, x: Points) -> Array:
        """Integrate ``left(y, z) * right(z, x)`` over ``z``."""
        if self._left._singular or self._right._singular:
            return self._split_kernel(y, x)
        middle = self._left.domain
        z = rule_of(middle).points(rule_of(middle).nodes)
        left, right = self._left._kernel(y.new_axis(), z), self._right._kernel(z, x.new_axis())
        return np.asarray(np.einsum("...z,...z", left, middle.riesz(right)))

    def _nesting(self) -> int:
        return super()._nesting() + (self._left._singular or self._right._singular)

    def _split_kernel(self, y: Points, x: Points) -> Array:
        """Do the same with a rule for each point, split where a factor is not smooth."""
        shape = np.broadcast_shapes(y.shape, x.shape)
        ys, xs = y.flat(shape), x.flat(shape)
        cuts = [p for p, T in zip((ys, xs), self._children, strict=True) if T._singular]

        def integrand(row: Array, z: Array) -> Array:
            left = self._left._kernel(Points(ys[row], y.vector), Points(z))
            return np.asarray(left * self._right._kernel(Points(z), Points(xs[row], x.vector)))

        def typical() -> float:
            return self.norm() / self.domain.norm(1) / self.codomain.norm(1)

        middle = interval_of(self._left.domain)
        values = split_product(integrand, np.transpose(cuts), middle, self._nesting(), typical)
        return values.reshape(shape)
