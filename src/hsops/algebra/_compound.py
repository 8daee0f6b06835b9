"""The forms that hold other forms: adjoints, sums and products.

A loop can nest such expressions thousands deep, so nothing here recurses.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import TypeAlias, cast

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import Form, Recipe, fold, replay, tape, walk
from hsops.algebra._multipliers import (
    multiplier_of_adjoint,
    multiplier_of_product,
    multiplier_of_sum,
)
from hsops.algebra._scalars import times
from hsops.algebra._stored import Diagonal
from hsops.spaces._labels import with_labels_of
from hsops.spaces._space import HilbertSpace

#: A linear combination, as pairs of a coefficient and an operator.
Terms: TypeAlias = Sequence[tuple[complex, Form]]
#: A generator that applies an expression. It yields ``(part, x, adjoint)`` to have a part, or its
#: adjoint, applied to ``x``, and is sent the result. It returns the result of the whole expression.
Evaluation: TypeAlias = Generator[tuple[Form, Array, bool], Array, Array]


class Compound(Form):
    """An operator that is defined by other operators, its ``parts``."""

    #: The depth of the expression tree. A sum directly within a sum adds nothing to it, and nor
    #: does a product within a product.
    depth: int
    #: How many forms without parts are applied when this one is, counted with repetition.
    leaf_count: int

    def __init__(self, parts: Sequence[Form], domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(domain, codomain)
        self._parts = tuple(parts)
        self.is_complex = any(part.is_complex for part in parts)
        self.stored = max(part.stored for part in parts)
        self.split = any(part.split for part in parts)
        self.singularity = max(part.singularity for part in parts)
        self.approximate = any(part.approximate for part in parts)
        self.nesting = max(part.nesting for part in parts)
        self.precision = max(part.precision for part in parts)
        self.leaf_count = min(sum(map(count_leaves, parts)), 2**62)
        self.depth = 1
        for part in parts:
            if isinstance(part, Compound):
                is_same_kind = type(part) is type(self)
                self.depth = max(self.depth, part.depth if is_same_kind else part.depth + 1)

    @property
    def parts(self) -> tuple[Form, ...]:
        """The operators that this one is built from."""
        return self._parts

    def builder(self) -> Callable[..., Form]:
        """Return a function that builds the same expression from other parts, unsimplified."""
        return type(self)

    def __reduce__(self) -> tuple[Callable[..., Form], tuple[object, ...]]:
        # Pickle a tape, because a deep expression would exceed the recursion limit.
        def as_recipe(T: Form, inputs: list[Recipe | Form]) -> Recipe | Form:
            return Recipe(T.builder(), inputs) if isinstance(T, Compound) else T

        recipe = fold(cast(Form, self), parts_of, as_recipe)
        return replay, (tape(recipe),)


class Expression(Compound):
    """A compound that is applied by applying its parts."""

    @abstractmethod
    def evaluation(self, x: Array, adjoint: bool) -> Evaluation:
        """Apply the operator or its adjoint, with a ``yield`` in place of each call on a part."""

    def apply(self, x: Array) -> Array:
        return _run(self.evaluation(x, adjoint=False))

    def apply_adjoint(self, y: Array) -> Array:
        return _run(self.evaluation(y, adjoint=True))


def _run(evaluation: Evaluation) -> Array:
    """Run an evaluation, with an explicit stack in place of recursion."""
    stack = [evaluation]
    result = None  # What the top of the stack is waiting for, or None if it has not started.
    while True:
        try:
            part, x, adjoint = next(stack[-1]) if result is None else stack[-1].send(result)
        except StopIteration as finished:
            stack.pop()
            result = np.asarray(finished.value)
            if not stack:
                return result
        else:
            if isinstance(part, Expression):
                stack.append(part.evaluation(x, adjoint))
                result = None
            else:
                result = part.apply_adjoint(x) if adjoint else part.apply(x)


class Adjoint(Expression):
    """The adjoint of ``T``."""

    def __init__(self, T: Form) -> None:
        super().__init__([T], T.codomain, T.domain)
        self.T = T
        self.multiplier = multiplier_of_adjoint(T)

    def evaluation(self, x: Array, adjoint: bool) -> Evaluation:
        return (yield self.T, x, not adjoint)

    # Two adjoints of one form are equal, so that they cancel in a sum.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Adjoint) and other.T is self.T

    def __hash__(self) -> int:
        return ~id(self.T)

    def __str__(self) -> str:
        return f"adjoint of {self.T}"


class Sum(Expression):
    """A linear combination. Nested sums are flattened on first use, so that ``+`` costs O(1)."""

    #: An upper bound on the number of terms after flattening.
    count: int

    def __init__(self, coefficients: Sequence[complex], *parts: Form) -> None:
        super().__init__(parts, *spaces_of_terms(parts))
        self._terms: Terms = list(zip(coefficients, parts, strict=True))
        self._parts = ()  # Only _terms refers to the parts, so that flattening frees nested sums.
        self._is_flat = not any(isinstance(part, Sum) for part in parts)
        self.count = sum(part.count if isinstance(part, Sum) else 1 for part in parts)
        self.is_complex |= any(isinstance(c, complex) for c in coefficients)
        self.multiplier = multiplier_of_sum(self._terms)

    @property
    def terms(self) -> Terms:
        """The coefficients and operators after flattening, which gathers repeated operators."""
        if not self._is_flat:
            # Forms compare by identity, so that (K + L) - K is exactly L.
            coefficients: dict[Form, complex] = {}
            pending: list[tuple[complex, Form]] = [(1.0, self)]
            while pending:
                outer, T = pending.pop()
                if isinstance(T, Sum):
                    pending += [(outer * inner, part) for inner, part in reversed(T._terms)]
                else:
                    coefficients[T] = coefficients.get(T, 0.0) + outer
            self._terms = [(c, T) for T, c in coefficients.items()]
            self._is_flat = True
        return self._terms

    @property
    def coefficients(self) -> list[complex]:
        """The coefficient of each of the ``parts``."""
        return [c for c, _ in self.terms]

    @property
    def parts(self) -> tuple[Form, ...]:
        return tuple(T for _, T in self.terms)

    def builder(self) -> Callable[..., Form]:
        return partial(Sum, self.coefficients)

    def evaluation(self, x: Array, adjoint: bool) -> Evaluation:
        total: Array = np.zeros(())
        for c, term in self.terms:
            total = total + (c.conjugate() if adjoint else c) * (yield term, x, adjoint)
        return total

    def __str__(self) -> str:
        if len(self.terms) > 4 or self.depth > 4:
            return f"Sum of {len(self.terms):,} operators"
        return " + ".join(times(c, f"({T})") for c, T in self.terms)


class Product(Expression):
    """A composition, whose last factor acts first. Nested products are flattened on first use."""

    #: The number of factors after flattening.
    count: int

    def __init__(self, *parts: Form) -> None:
        super().__init__(parts, *spaces_of_factors(parts))
        self.count = sum(part.count if isinstance(part, Product) else 1 for part in parts)
        self.multiplier = multiplier_of_product(parts)
        if any(T.multiplier is None for T in parts):
            # Each compact factor integrates 1 - a times, so a and b give a + b - 1.
            smoothing = sum(1 - T.singularity for T in parts if T.multiplier is None)
            self.singularity = max(1 - smoothing, 0.0)
        self.split &= not any(map(_is_smoothing, parts))

        kernels = [T for T in parts if not only_multiplies(T)]
        if kernels:
            self.nesting = _nesting_of_product(kernels)

    @property
    def parts(self) -> tuple[Form, ...]:
        if len(self._parts) < self.count:
            factors: list[Form] = []
            pending: list[Form] = [self]
            while pending:
                T = pending.pop()
                if isinstance(T, Product):
                    pending += reversed(T._parts)
                else:
                    factors.append(T)
            self._parts = tuple(factors)
        return self._parts

    def evaluation(self, x: Array, adjoint: bool) -> Evaluation:
        for factor in self.parts if adjoint else reversed(self.parts):
            x = yield factor, x, adjoint
        return x

    def __str__(self) -> str:
        if self.count > 4 or self.depth > 4:
            return f"Product of {self.count:,} operators"
        return " @ ".join(f"({factor})" for factor in self.parts)


def _is_smoothing(T: Form) -> bool:
    """Tell whether ``T`` is a smooth kernel alone, so that any product with it is smooth too."""
    return not T.split and T.multiplier is None


def _nesting_of_product(factors: Sequence[Form]) -> int:
    """Return `Form.nesting` for a product of operators that all have a kernel."""
    nesting, left_is_split = factors[0].nesting, factors[0].split
    for T in factors[1:]:
        nesting = max(nesting, T.nesting)
        if left_is_split or T.split:  # The integral between the two must be split.
            nesting += 1
        if _is_smoothing(T):
            left_is_split = False
    return nesting


def spaces_of_terms(terms: Sequence[Form]) -> tuple[HilbertSpace, HilbertSpace]:
    """Return the domain and the codomain of a sum, with any labels that its terms have."""
    domain = with_labels_of(*(T.domain for T in terms))
    codomain = with_labels_of(*(T.codomain for T in terms))
    return domain, codomain


def spaces_of_factors(factors: Sequence[Form]) -> tuple[HilbertSpace, HilbertSpace]:
    """Return the domain and the codomain of a product.

    A diagonal factor at either end passes on the labels of the factor next to it.
    """
    domain, codomain = factors[-1].domain, factors[0].codomain
    if len(factors) > 1 and isinstance(factors[-1], Diagonal):
        domain = with_labels_of(domain, factors[-2].domain)
    if len(factors) > 1 and isinstance(factors[0], Diagonal):
        codomain = with_labels_of(codomain, factors[1].codomain)
    return domain, codomain


# Functions that take any form, compound or not.


def parts_of(T: Form) -> Sequence[Form]:
    """Return the parts of a form. One that is not a compound has none."""
    return T.parts if isinstance(T, Compound) else ()


def terms_of(T: Form) -> Terms:
    """Return a form as a linear combination."""
    return T.terms if isinstance(T, Sum) else [(1.0, T)]


def leaves(T: Form) -> list[Form]:
    """Return the distinct forms within ``T`` that have no parts."""
    return [part for part in walk(T, parts_of) if not isinstance(part, Compound)]


def count_leaves(T: Form) -> int:
    """Return how many forms without parts are applied when ``T`` is."""
    return T.leaf_count if isinstance(T, Compound) else 1


def only_multiplies(T: Form) -> bool:
    """Tell whether ``T`` is a multiplication in infinite dimensions, and so has no kernel."""
    return isinstance(T, Diagonal) and T.multiplier is not None
