"""The tensor product of operators, ``(A (x) B)(u (x) v) = A u (x) B v``.

Each of its three matrices is the Kronecker product of those of the factors. None is formed: the
factors are applied one axis at a time. This module has the forms, and the functions that recognise
them within a sum. The methods that work through the factors start from those functions.

Source: C. F. Van Loan, "The ubiquitous Kronecker product", 2000.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import Compound, Terms, parts_of, terms_of
from hsops.algebra._form import Form, TensorStep, walk
from hsops.algebra._scalars import number, phases
from hsops.algebra._stored import Diagonal, is_multiple_of_identity
from hsops.spaces._space import HilbertSpace
from hsops.spaces._tensor import tensor_space
from hsops.spaces._tensor_rule import apply_by_axes, outer_product


class Kronecker(Compound):
    """The tensor product of its ``parts``, which act between the factors of its spaces."""

    def __init__(self, *parts: Form) -> None:
        domains, codomains = [A.domain for A in parts], [A.codomain for A in parts]
        X = tensor_space(*domains)
        is_same_space = all(A.domain is A.codomain for A in parts)
        super().__init__(parts, X, X if is_same_space else tensor_space(*codomains))
        # A factor g + H gives the term g (x) B, which is neither compact nor a multiplication.
        if any(A.multiplier is not None for A in parts):
            self.multiplier = np.array(np.nan)

    def apply(self, x: Array) -> Array:
        return apply_by_axes([A.apply for A in self.parts], [A.shape for A in self.parts], x)

    def apply_adjoint(self, y: Array) -> Array:
        shapes = [(A.domain.dim, A.codomain.dim) for A in self.parts]
        return apply_by_axes([A.apply_adjoint for A in self.parts], shapes, y)

    def builder(self) -> Callable[..., Form]:
        return TensorStep(Kronecker)

    # Two products of the same factors are equal, so that they cancel in a sum.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kronecker) and other.parts == self.parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __str__(self) -> str:
        if self.depth > 4:
            return f"kron of {len(self.parts)} operators"
        return f"kron({', '.join(map(str, self.parts))})"


class KroneckerDiagonal(Diagonal):
    """A multiplication by a product of functions of each variable, which keeps its ``factors``."""

    def __init__(self, *factors: Diagonal) -> None:
        g = outer_product([np.broadcast_to(A.g, A.shape[0]) for A in factors])
        super().__init__(g, tensor_space(*(A.domain for A in factors)))
        self.factors = factors


class SeparableTerm(NamedTuple):
    """The operator ``coefficient * kron(*factors)``."""

    coefficient: complex
    factors: tuple[Form, ...]

    @property
    def domains(self) -> list[HilbertSpace]:
        """The domain of each factor."""
        return [A.domain for A in self.factors]

    @property
    def codomains(self) -> list[HilbertSpace]:
        """The codomain of each factor."""
        return [A.codomain for A in self.factors]

    def is_like(self, other: SeparableTerm) -> bool:
        """Tell whether the factors of two terms act between the same spaces, one by one."""
        return self.domains == other.domains and self.codomains == other.codomains

    def product_of(self, quantity: Callable[[Form], complex]) -> complex:
        """Return the coefficient times a quantity of each factor, such as its trace."""
        of_distinct = {A: quantity(A) for A in dict.fromkeys(self.factors)}
        return scaled_product([self.coefficient, *(of_distinct[A] for A in self.factors)])


def scaled_product(numbers: Sequence[complex]) -> complex:
    """Multiply some numbers, of which a partial product may be beyond the range of floats."""
    mantissas, exponents = np.frexp(np.abs(numbers))
    return number(np.ldexp(math.prod(mantissas), exponents.sum()) * phases(numbers).prod())


def as_separable(T: Form) -> SeparableTerm | None:
    """Return a multiple of a tensor product as its coefficient and factors, or else None."""
    if len(terms_of(T)) != 1:
        return None
    ((coefficient, term),) = terms_of(T)
    if isinstance(term, KroneckerDiagonal):
        return SeparableTerm(coefficient, term.factors)
    return SeparableTerm(coefficient, term.parts) if isinstance(term, Kronecker) else None


def has_noncompact_factor(T: Form) -> bool:
    """Tell whether a tensor product within ``T`` has a factor that is not compact."""
    return any(isinstance(S, Kronecker) and S.multiplier_unknown for S in walk(T, parts_of))


def split_shift(T: Form) -> tuple[complex, Terms]:
    """Return the multiple of the identity among the terms of ``T``, and its other terms."""
    shift: complex = 0.0
    others = []
    for coefficient, term in terms_of(T):
        if is_multiple_of_identity(term):
            shift += coefficient * number(term.g)
        else:
            others.append((coefficient, term))
    return shift, others


def as_shifted_separable(T: Form) -> tuple[complex, SeparableTerm] | None:
    """Return ``T = shift * I + term`` as these two, if each factor maps a space to itself."""
    shift, others = split_shift(T)
    if len(others) != 1 or not isinstance(others[0][1], Kronecker):
        return None
    separable = SeparableTerm(others[0][0], others[0][1].parts)
    return (shift, separable) if separable.domains == separable.codomains else None
