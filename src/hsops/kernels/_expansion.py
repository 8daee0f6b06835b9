"""The terms of an expression that are of first and second order in its kernels.

The matrix of a kernel with a kink or a jump misses its many small singular values. Their sum
decays slowly, and so does the sum of their squares, but higher powers do not matter. So a trace or
a norm is taken from the matrix, and corrected by exact integrals of these two terms alone. For
the resolvent of ``K`` they are ``K`` and ``K @ K``, whose values are far cheaper than its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, reduce, singledispatch
from typing import NamedTuple, TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import Adjoint, Product, Sum, parts_of
from hsops.algebra._form import Form
from hsops.algebra._graph import fold
from hsops.algebra._rules import adjoint
from hsops.algebra._stored import Diagonal
from hsops.kernels._sampled import Sampled

#: A linear combination, as the factor of each term.
Terms: TypeAlias = dict[Form, float]
#: Makes the product of two operators, and gives the same object for the same two.
Multiply: TypeAlias = Callable[[Form, Form], Form]


class Expansion(NamedTuple):
    """``multiplier + first + second``, and a remainder unless it is ``complete``."""

    multiplier: Array | None
    first: Terms  #: Kernels, with multipliers on either side.
    second: Terms  #: Products of two split ones.
    complete: bool


def expansion(T: Form) -> Expansion:
    """Return the terms of low order in ``T``."""
    multiply = cache(Product)
    return fold(T, parts_of, lambda S, parts: expanded(S, parts, multiply))


def as_form(terms: Terms) -> Form | None:
    """Return the operator that some terms add up to, or None if there are none."""
    return Sum(list(terms.values()), *terms) if terms else None


@singledispatch
def expanded(T: Form, parts: list[Expansion], multiply: Multiply) -> Expansion:
    """Return the expansion of a form from those of its parts. By default, all is remainder."""
    return Expansion(None, {}, {}, complete=False)


@expanded.register
def _(T: Sampled, parts: list[Expansion], multiply: Multiply) -> Expansion:
    return Expansion(None, {T: 1.0}, {}, complete=True)


@expanded.register
def _(T: Diagonal, parts: list[Expansion], multiply: Multiply) -> Expansion:
    return Expansion(T.multiplier, {}, {}, complete=T.multiplier is not None)


@expanded.register
def _(T: Adjoint, parts: list[Expansion], multiply: Multiply) -> Expansion:
    (part,) = parts
    first, second = (
        {adjoint(S): c for S, c in terms.items()} for terms in (part.first, part.second)
    )
    return part._replace(first=first, second=second)


@expanded.register
def _(T: Sum, parts: list[Expansion], multiply: Multiply) -> Expansion:
    pairs = [(factor, part) for (factor, _), part in zip(T.terms, parts, strict=True)]
    return Expansion(
        None if T.opaque else T.multiplier,
        added(*(scaled(factor, part.first) for factor, part in pairs)),
        added(*(scaled(factor, part.second) for factor, part in pairs)),
        all(part.complete for part in parts),
    )


@expanded.register
def _(T: Product, parts: list[Expansion], multiply: Multiply) -> Expansion:
    return reduce(lambda left, right: product(left, right, multiply), parts)


def product(L: Expansion, R: Expansion, multiply: Multiply) -> Expansion:
    """Multiply two expansions, and leave all beyond the second order to the remainder."""

    def times(g: Array | None, terms: Terms, on_left: bool) -> Terms:
        if g is None or not g.ndim:
            return {} if g is None else scaled(float(g), terms)
        if on_left:
            return {Product(Diagonal(g, S.codomain), S): c for S, c in terms.items()}
        return {Product(S, Diagonal(g, S.domain)): c for S, c in terms.items()}

    g, h = L.multiplier, R.multiplier
    pairs = {
        multiply(A, B): a * b
        for A, a in L.first.items()
        for B, b in R.first.items()
        if A.split and B.split
    }
    beyond = (L.second and (R.first or R.second)) or (L.first and R.second)
    return Expansion(
        None if g is None or h is None else np.asarray(g * h),
        added(times(g, R.first, True), times(h, L.first, False)),
        added(times(g, R.second, True), times(h, L.second, False), pairs),
        L.complete and R.complete and not beyond and len(pairs) == len(L.first) * len(R.first),
    )


def scaled(factor: float, terms: Terms) -> Terms:
    """Return a multiple of some terms."""
    return {S: factor * c for S, c in terms.items()}


def added(*sums: Terms) -> Terms:
    """Return the total of some sums, without the terms that cancel."""
    total: Terms = {}
    for terms in sums:
        for S, c in terms.items():
            total[S] = total.get(S, 0.0) + c
    return {S: c for S, c in total.items() if c}
