"""The trace and the Hilbert-Schmidt norm of a kernel, as opposed to those of its matrix.

They are the integrals::

    trace = integral of k(x, x) dx,      norm^2 = double integral of |k(y, x)|^2 dx dy

A kernel with a kink or a jump has many small singular values, which its matrix misses. Their sum
converges slowly, and so does the sum of their squares, but higher powers do not matter. So an
expression is expanded in powers of its kernels. The terms of first and second order are integrated
as functions, and only the remainder is taken from the matrix. For the resolvent of ``K`` those
terms are ``K`` and ``K @ K``, whose kernels are far cheaper to evaluate than that of the resolvent.
The mesh is refined until the result converges.

Source, for traces and norms of integral operators: B. Simon, Trace Ideals and Their Applications,
second edition, 2005.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce, singledispatch
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._block import Entry
from hsops.algebra._compound import Adjoint, Product, Sum, leaves, parts_of, terms_of
from hsops.algebra._form import Form, fold
from hsops.algebra._kronecker import Kronecker, as_separable
from hsops.algebra._multipliers import diagonal_of
from hsops.algebra._norms import hs_norm, needs_every_column, trace
from hsops.algebra._rules import adjoint
from hsops.algebra._scalars import number
from hsops.algebra._separable_sums import multiplied_out, split_separable
from hsops.algebra._spectral import cancellation_noise
from hsops.algebra._stored import Diagonal, Factors, is_multiple_of_identity
from hsops.algebra._summands import summand_blocks
from hsops.kernels._accuracy import Computation, Difference, compute_checked
from hsops.kernels._diagonal import find_discontinuity
from hsops.kernels._evaluation import kernel
from hsops.kernels._galerkin import can_split, double_integral, split_rules
from hsops.kernels._resampling import DiscreteProblem
from hsops.kernels._sampled import Sampled
from hsops.kernels._separable import missed_inner_product
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._kinds import Euclidean
from hsops.spaces._product import ProductRule, ProductSpace
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of, transfer

#: A linear combination of operators, as the coefficient of each.
Combination: TypeAlias = dict[Form, complex]
#: Makes the product of two operators. Equal arguments give the same object, so terms can cancel.
Multiply: TypeAlias = Callable[[Form, Form], Form]

_REQUIRED_RTOL = 1e-8  # A trace or a norm with a larger error gives a warning.


# The expansion of an expression in powers of its kernels.


class Expansion(NamedTuple):
    """The operator ``multiplier + first + second``, plus a remainder unless it is ``complete``."""

    multiplier: Array | None
    first: Combination  #: Single kernels, perhaps with multipliers on either side.
    second: Combination  #: Products of two split kernels.
    complete: bool


def expand(T: Form) -> Expansion:
    """Return the terms of low order in ``T``."""
    multiply = cache(Product)
    return fold(T, _parts_with_kernels, lambda S, parts: expand_from_parts(S, parts, multiply))


def _parts_with_kernels(T: Form) -> Sequence[Form]:
    return () if isinstance(T, Entry | Kronecker) else parts_of(T)


@singledispatch
def expand_from_parts(T: Form, parts: list[Expansion], multiply: Multiply) -> Expansion:
    """Return the expansion of a form from those of its parts. By default, it is all remainder."""
    return Expansion(None, {}, {}, complete=False)


@expand_from_parts.register
def _(T: Sampled, parts: list[Expansion], multiply: Multiply) -> Expansion:
    return Expansion(None, {T: 1.0}, {}, complete=True)


@expand_from_parts.register
def _(T: Kronecker, parts: list[Expansion], multiply: Multiply) -> Expansion:
    is_kernel = T.multiplier is None
    return Expansion(None, {T: 1.0} if is_kernel else {}, {}, complete=is_kernel)


@expand_from_parts.register
def _(T: Diagonal, parts: list[Expansion], multiply: Multiply) -> Expansion:
    return Expansion(_known_multiplier(T), {}, {}, complete=T.multiplier is not None)


@expand_from_parts.register
def _(T: Adjoint, parts: list[Expansion], multiply: Multiply) -> Expansion:
    (part,) = parts
    return part._replace(
        multiplier=None if part.multiplier is None else np.asarray(part.multiplier.conj()),
        first=_adjoint_of_terms(part.first),
        second=_adjoint_of_terms(part.second),
    )


def _adjoint_of_terms(terms: Combination) -> Combination:
    return {adjoint(S): c.conjugate() for S, c in terms.items()}


@expand_from_parts.register
def _(T: Sum, parts: list[Expansion], multiply: Multiply) -> Expansion:
    terms = [(c, part) for (c, _), part in zip(T.terms, parts, strict=True)]
    return Expansion(
        multiplier=_known_multiplier(T),
        first=add_terms(*(scale_terms(c, part.first) for c, part in terms)),
        second=add_terms(*(scale_terms(c, part.second) for c, part in terms)),
        complete=all(part.complete for part in parts),
    )


@expand_from_parts.register
def _(T: Product, parts: list[Expansion], multiply: Multiply) -> Expansion:
    return reduce(partial(multiply_expansions, multiply=multiply), parts)


def _known_multiplier(T: Form) -> Array | None:
    return None if T.multiplier is None or T.multiplier_unknown else diagonal_of(T.multiplier)


def multiply_expansions(L: Expansion, R: Expansion, multiply: Multiply) -> Expansion:
    """Multiply two expansions, and leave all terms beyond the second order to the remainder."""
    g, h = L.multiplier, R.multiplier
    # A product with a smooth factor is smooth, so its matrix is accurate.
    split_products = {
        multiply(A, B): a * b
        for A, a in L.first.items()
        for B, b in R.first.items()
        if A.split and B.split
    }
    has_smooth_products = len(split_products) < len(L.first) * len(R.first)
    has_higher_order = (L.second and (R.first or R.second)) or (L.first and R.second)
    return Expansion(
        multiplier=None if g is None or h is None else np.asarray(g * h),
        first=add_terms(_multiply_left(g, R.first), _multiply_right(L.first, h)),
        second=add_terms(_multiply_left(g, R.second), _multiply_right(L.second, h), split_products),
        complete=L.complete and R.complete and not has_higher_order and not has_smooth_products,
    )


def _multiply_left(g: Array | None, terms: Combination) -> Combination:
    if g is None:
        return {}
    if not g.ndim:
        return scale_terms(number(g), terms)
    return {Product(Diagonal(g, S.codomain), S): c for S, c in terms.items()}


def _multiply_right(terms: Combination, g: Array | None) -> Combination:
    if g is None or not g.ndim:  # A constant commutes with the terms.
        return _multiply_left(g, terms)
    return {Product(S, Diagonal(g, S.domain)): c for S, c in terms.items()}


def scale_terms(factor: complex, terms: Combination) -> Combination:
    """Return a multiple of a linear combination."""
    return {S: factor * c for S, c in terms.items()}


def add_terms(*combinations: Combination) -> Combination:
    """Return the sum of some linear combinations, without the terms that cancel."""
    total: Combination = {}
    for terms in combinations:
        for S, c in terms.items():
            total[S] = total.get(S, 0.0) + c
    return {S: c for S, c in total.items() if c}


def _as_form(terms: Combination) -> Form | None:
    return Sum(list(terms.values()), *terms) if terms else None


# The trace.


def require_trace_class(T: Form, quantity: str) -> None:
    """Raise ValueError if the kernel has a jump or a pole on its diagonal.

    Only the terms of first order are sampled. A product of two kernels is of trace class if their
    powers add up to less than 1, as they do if both are Hilbert-Schmidt.
    """
    if isinstance(rule_of(T.domain), ProductRule):
        for block in chain(*summand_blocks(T)):
            if block.singularity or block.domain == block.codomain:
                require_trace_class(block, quantity)
        return
    expansion = expand(T)
    if T.singularity or any(_sum_of_powers(S) >= 1 for S in expansion.second):
        raise ValueError(
            f"{T!r} has no {quantity}. That needs an operator of trace class, and a weakly "
            "singular kernel has singular values that decay too slowly for their sum to converge."
        )
    first_order = _as_form(expansion.first)
    if first_order is None:
        return
    separable, first_order = split_separable(first_order, square=True)
    for A in dict.fromkeys(A for term in separable for A in term.factors):
        require_trace_class(A, quantity)
    if first_order is None:
        return
    place = find_discontinuity(partial(kernel, first_order), rule_of(T.domain))
    if place is not None:
        raise ValueError(
            f"The kernel has a jump or a pole on the diagonal, as at x = y = {place}. So the "
            f"operator is not of trace class, and there is no {quantity}."
        )


def _sum_of_powers(product: Form) -> float:
    return fold(product, parts_of, lambda S, powers: sum(powers) if powers else S.singularity)


def kernel_trace(T: Form) -> complex:
    """Integrate ``k(x, x)`` on ever finer spaces, until the result converges."""
    if not T.approximate:
        return trace(T)
    if isinstance(T.domain, ProductSpace):
        return sum(kernel_trace(row[k]) for k, row in enumerate(summand_blocks(T)))
    separable, rest = split_separable(multiplied_out(T), square=True)
    if separable:
        of_products = sum(term.product_of(kernel_trace) for term in separable)
        return of_products + (0.0 if rest is None else kernel_trace(rest))
    problem = DiscreteProblem(T)
    data_are_scalars = all(map(is_multiple_of_identity, problem.nodal_data))
    only_functions = data_are_scalars and not problem.has_recipes
    tol = 1e-10 if T.nesting else 1e-13
    if only_functions and expand(T).complete:
        # No matrix is needed. So T stays as it is, and an empty operator on its domain is refined.
        placeholder = Factors.zero(T.domain, Euclidean(1))
        return compute_checked(_Trace(T, needs_matrix=False), placeholder, tol=tol).trace
    return compute_checked(_Trace(T, needs_matrix=True), T, tol=tol).trace


def _max_nodes_per_factor(T: Form) -> int:
    """Return the limit on each factor that allows a tensor product as many nodes as a matrix."""
    return int(2 ** (12 // len(rule_of(T.domain).factors)))


def _why_matrix_is_inaccurate(T: Form) -> str:
    if not (T.split and any(S.singularity for S in leaves(T))):
        return ""
    return (
        "A product of weakly singular kernels is integrated through its matrix, which converges "
        "slowly, so the error may be larger than that. If you know the kernel of the product, "
        'give it to KernelOperator with singular="diagonal".'
    )


class _TraceResult(NamedTuple):
    trace: complex
    scale: float  #: The sum of the absolute values of its terms.
    space: HilbertSpace
    diagonal: Array  #: The terms of low order in ``k(x, x)``, at the nodes.


class _Trace(Computation[_TraceResult]):
    """The trace of ``T``. Unless it ``needs_matrix``, `compute` uses its argument for the nodes."""

    name = "kernel_trace"
    warn_above = _REQUIRED_RTOL

    def __init__(self, T: Form, needs_matrix: bool) -> None:
        self._T, self._needs_matrix = T, needs_matrix
        self.cause_of_slow_convergence = _why_matrix_is_inaccurate(T) if needs_matrix else ""
        # A split product takes an integral for each value, and a split matrix many for each node.
        if needs_matrix and needs_every_column(T):
            self.max_nodes = _max_nodes_per_factor(T)
        elif T.nesting or (T.split and needs_matrix):
            self.max_nodes = 512
        else:
            self.max_nodes = 2**11 if needs_matrix else 2**16

    def compute(self, *forms: Form) -> _TraceResult:
        X = forms[0].domain
        T = forms[0] if self._needs_matrix else self._T
        rule = rule_of(X)
        diagonal: Array = np.zeros(X.dim)
        remainder: complex = 0.0
        scale = 0.0
        for coefficient, term in terms_of(T):
            expansion = expand(term)
            low_order = _as_form(expansion.first | expansion.second)
            if low_order:
                values = coefficient * kernel(low_order, rule.at_nodes(), rule.at_nodes())
                diagonal = diagonal + values
                scale += rule.weights @ np.abs(values)
            if not expansion.complete:
                term_remainder = trace(term)
                if low_order:
                    term_remainder -= trace(low_order)
                if expansion.multiplier is not None:
                    term_remainder -= np.broadcast_to(expansion.multiplier, X.dim).sum()
                remainder += coefficient * term_remainder
                scale += abs(coefficient * term_remainder)
        total = number(np.sum(rule.weights * diagonal) + remainder)
        return _TraceResult(total, float(scale), X, diagonal)

    def difference(self, coarse: _TraceResult, fine: _TraceResult) -> Difference:
        scale = max(coarse.scale, fine.scale) or 1.0
        changes = np.abs(fine.diagonal - transfer(coarse.diagonal, coarse.space, fine.space))
        at_nodes = changes * fine.space.norm(rule_of(fine.space).probe()) / scale
        return Difference(abs(fine.trace - coarse.trace) / scale, at_nodes)


# The norm.


def kernel_norm(T: Form) -> float:
    """Integrate ``|k(y, x)|^2`` on ever finer spaces, until the result converges."""
    if not T.approximate:
        return hs_norm(T)
    if isinstance(T.domain, ProductSpace) or isinstance(T.codomain, ProductSpace):
        return math.hypot(*map(kernel_norm, chain(*summand_blocks(T))))
    T = multiplied_out(T)
    if term := as_separable(T):
        return abs(term.product_of(kernel_norm))
    is_nonsmooth = T.split or any(isinstance(S, Sampled) and S.needs_splitting() for S in leaves(T))
    split = is_nonsmooth and can_split(T.codomain, T.domain)
    return compute_checked(_Norm(T, split), T, tol=_REQUIRED_RTOL if split or T.split else 1e-13)


class _Norm(Computation[float]):
    """The norm from the matrix, or if ``split``, from integrals that are split at the diagonal."""

    name = "kernel_norm"
    warn_above = _REQUIRED_RTOL

    def __init__(self, T: Form, split: bool) -> None:
        self._split, self._noise = split, cancellation_noise(T)
        self.cause_of_slow_convergence = _why_matrix_is_inaccurate(T)
        if needs_every_column(T):
            self.max_nodes = _max_nodes_per_factor(T)
        elif split or T.split or T.nesting:
            self.max_nodes = 512
        elif isinstance(rule_of(T.domain), IntervalRule):  # Local refinement needs fewer nodes.
            self.max_nodes = 2**11
        else:
            self.max_nodes = 2**12

    def compute(self, *forms: Form) -> float:
        (T,) = forms
        if not self._split:
            return _norm_with_tensor_products(T) if T.split else hs_norm(T)
        if not (T.split or T.nesting):  # Its kink was not declared, so it has no Galerkin matrix.
            return _norm_by_split_quadrature(T)
        # Only the terms of first order need a correction. A product is smoother than its factors,
        # and all other terms are polynomials.
        matrix_norm, first_order = hs_norm(T), _as_form(expand(T).first)
        if not (matrix_norm and first_order and first_order.split):
            return matrix_norm
        exact_part = _norm_by_split_quadrature(first_order) / matrix_norm
        matrix_part = hs_norm(first_order) / matrix_norm
        correction = exact_part**2 - matrix_part**2
        return matrix_norm * math.sqrt(max(1 + correction, 0))

    def difference(self, coarse: float, fine: float) -> Difference:
        change = max(abs(fine - coarse) - self._noise, 0)
        return Difference(change / (max(coarse, fine) or 1.0))


def _norm_with_tensor_products(T: Form) -> float:
    """Return the norm of the matrix, corrected by integrals of the factors of tensor products."""
    matrix_norm = hs_norm(T)
    first = {S: c / (matrix_norm or 1.0) for S, c in expand(T).first.items() if S.split}
    first_order = _as_form(first)
    correction = missed_inner_product(first_order, first_order).real if first_order else 0.0
    return matrix_norm * math.sqrt(max(1 + correction, 0))


def _norm_by_split_quadrature(T: Form) -> float:
    scale = hs_norm(T) or 1.0  # So that the square cannot overflow.

    def square(y: Array, x: Array) -> Array:
        return np.asarray((np.abs(kernel(T, Points(y), Points(x))) / scale) ** 2)

    integral = double_integral(square, *split_rules(T.codomain, T.domain))
    return scale * math.sqrt(integral.real)
