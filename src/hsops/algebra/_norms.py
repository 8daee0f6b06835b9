"""The Hilbert-Schmidt norm, inner product and trace, computed without making an operator dense.

If ``A`` and ``B`` are the matrices of ``T`` and ``S`` in orthonormal coordinates, then
``<T, S> = sum(conj(A) * B)``, the norm of ``T`` is the Frobenius norm of ``A``, and the trace of
``T`` is that of ``A``.

A sparse operator supplies its stored entries, and a low-rank one its factors. For a tensor product,
each of the three is the product of those of its factors. Any other operator that is not dense is
applied to every unit vector, a block at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import singledispatch

import numpy as np

from hsops._arrays import Array, largest, norm
from hsops.algebra._compound import Adjoint, Product, Sum, parts_of, terms_of
from hsops.algebra._entries import (
    MAX_COMPUTED_ENTRIES,
    coords,
    matrix,
    sparse_coords,
    unit_vectors,
)
from hsops.algebra._form import Form, walk
from hsops.algebra._kronecker import (
    Kronecker,
    SeparableTerm,
    as_separable,
    scaled_product,
    split_shift,
)
from hsops.algebra._rules import combine, split_low_rank
from hsops.algebra._scalars import accurate_sum, number
from hsops.algebra._separable_sums import (
    as_scaled_kronecker,
    multiplied_out,
    norm_by_factors,
    split_separable,
)
from hsops.algebra._stored import Factors, is_multiple_of_identity
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._space import rule_of
from hsops.spaces._tensor_rule import apply_matrices_by_axes, outer_product

# A norm from a sum of squares loses as many digits as the terms cancel. These are the least sums,
# relative to the terms, at which it is used. The second holds where the alternative takes minutes.
_MIN_SQUARE = 1e-4
_MIN_SQUARE_IF_SLOW = 1e-8
_SLOW_ENTRIES = 2**26


@singledispatch
def hs_norm(T: Form) -> float:
    """Return the Hilbert-Schmidt norm."""
    if T.dense:
        return norm(coords(T))
    low_rank, rest = split_low_rank(multiplied_out(T))
    if rest is None and isinstance(low_rank, Factors):
        return hs_norm(low_rank)
    rest_norm = None if rest is None else structured_norm(rest)
    if rest is None or rest_norm is None:
        return _norm_by_blocks(T)
    if low_rank is None:
        return rest_norm

    # |S + L|^2 = |S|^2 + 2 Re <L, S> + |L|^2, scaled so that the squares cannot overflow.
    low_rank_norm = hs_norm(low_rank)
    scale = math.hypot(rest_norm, low_rank_norm) or 1.0
    cross_term = 2 * inner(combine([(1 / scale, low_rank)]), rest).real / scale
    square = (rest_norm / scale) ** 2 + cross_term + (low_rank_norm / scale) ** 2
    is_slow = T.stored and math.prod(T.shape) > _SLOW_ENTRIES
    if square < (_MIN_SQUARE_IF_SLOW if is_slow else _MIN_SQUARE) and rest_norm:
        if math.prod(T.shape) <= MAX_COMPUTED_ENTRIES:
            return _norm_by_blocks(T)
        _warn(f"This norm is uncertain by {scale * 1e-8:.1e}: terms cancel.", ConvergenceWarning)
    return scale * math.sqrt(max(square, 0))


@singledispatch
def structured_norm(T: Form) -> float | None:
    """Return the norm if the structure gives it without a product for each column, or else None."""
    sparse = sparse_coords(T)
    entries = orthogonal_eigenvalues(T) if sparse is None else sparse.data
    return None if entries is None else norm(entries)


@structured_norm.register
def _(T: Kronecker) -> float:
    return abs(SeparableTerm(1.0, T.parts).product_of(hs_norm))


@structured_norm.register
def _(T: Product) -> float | None:
    scaled = as_scaled_kronecker(T)
    if scaled is None:
        return structured_norm.dispatch(Form)(T)
    # The squared moduli of the entries are those of g, the factors and h, multiplied alike.
    g, factors, h = scaled
    arrays = [np.abs(array) for array in (g, *factors, h)]
    scales = [largest(array) or 1.0 for array in arrays]
    g, *factors, h = ((array / scale) ** 2 for array, scale in zip(arrays, scales, strict=True))
    return abs(scaled_product([*scales, math.sqrt(g @ apply_matrices_by_axes(factors, h))]))


@singledispatch
def orthogonal_eigenvalues(T: Form) -> Array | None:
    """Return all eigenvalues if they are at hand and have orthogonal vectors, or else None."""
    return None


@structured_norm.register
def _(T: Sum) -> float | None:
    sparse = sparse_coords(T)
    if sparse is not None:
        return norm(sparse.data)
    if len(T.terms) == 1:
        term_norm = structured_norm(T.parts[0])
        return None if term_norm is None else abs(T.coefficients[0]) * term_norm
    shift, others = split_shift(T)
    if len(others) == 1 and (values := orthogonal_eigenvalues(others[0][1])) is not None:
        return norm(shift + others[0][0] * values)
    terms, rest = split_separable(T)
    if rest is not None:
        return None
    result = norm_by_factors(terms)
    if result is not None:
        return result
    # The factors are large and matrix-free, so only their inner products are at hand.
    scale = sum(abs(term.product_of(hs_norm)) for term in terms) or 1.0
    scaled = combine([(1 / scale, T)])
    square = inner(scaled, scaled).real
    return scale * math.sqrt(square) if square >= _MIN_SQUARE_IF_SLOW else None


@hs_norm.register
def _(T: Factors) -> float:
    # Use the triangular factors of QR decompositions. A formula with Gram matrices would lose twice
    # as many digits for a difference of nearly equal operators.
    left, right = (np.asarray(np.linalg.qr(factor.T, mode="r")) for factor in T.whitened())
    return norm(left @ right.conj().T)


def needs_every_column(T: Form) -> bool:
    """Tell whether ``T`` has tensor products in it, and yet its norm cannot use their factors."""
    if not (rule_of(T.domain).factors and any(isinstance(S, Kronecker) for S in walk(T, parts_of))):
        return False
    _, rest = split_low_rank(multiplied_out(T))
    return rest is not None and structured_norm(rest) is None


def _blocks_of_coords(T: Form) -> Iterator[Array]:
    """Yield the matrix on coordinates in blocks of columns, or of rows if there are fewer rows."""
    if T.shape[1] <= T.shape[0]:
        return (T.on_coords(units) for _, units in unit_vectors(T))
    return (T.adjoint_on_coords(units).conj() for _, units in unit_vectors(Adjoint(T)))


def _norm_by_blocks(T: Form) -> float:
    return math.hypot(*map(norm, _blocks_of_coords(T)))


def inner(T: Form, S: Form) -> complex:
    """Return the Hilbert-Schmidt inner product, which is conjugate-linear in ``T``."""
    return _inner_of_sums(multiplied_out(T), multiplied_out(S))


def _inner_of_sums(T: Form, S: Form) -> complex:
    if isinstance(T, Factors):  # For a rank-one term, <v (x) u, S> = <v, S u>.
        return number(np.sum(T.codomain.riesz(T.V).conj() * S.apply(T.U)))
    if isinstance(T, Sum):
        return sum(c.conjugate() * _inner_of_sums(term, S) for c, term in T.terms)
    if isinstance(S, Factors | Sum):
        return _inner_of_sums(S, T).conjugate()
    return inner_of_terms(S, T).conjugate() if isinstance(S, Kronecker) else inner_of_terms(T, S)


@singledispatch
def inner_of_terms(T: Form, S: Form) -> complex:
    """Return the inner product of two operators, neither of which is a sum or of low rank."""
    if T.dense and S.dense:
        dtype = np.result_type(T.dtype, S.dtype)
        return number(np.einsum("ij,ij", coords(T).conj(), coords(S), dtype=dtype))
    if T.dense:
        return inner_of_terms.dispatch(Form)(S, T).conjugate()

    sparse = sparse_coords(T)
    if sparse is not None:
        other = coords(S) if S.dense else sparse_coords(S)
        if other is not None:
            return number(sparse.conj(copy=False).multiply(other).sum())
    blocks = zip(_blocks_of_coords(T), _blocks_of_coords(S), strict=True)
    return accurate_sum(np.sum(of_T.conj() * of_S) for of_T, of_S in blocks)


@inner_of_terms.register
def _(T: Kronecker, S: Form) -> complex:
    if is_multiple_of_identity(S):
        return number(S.g) * trace_of_term(T).conjugate()
    other = as_separable(S)
    if other is None or not other.is_like(SeparableTerm(1.0, T.parts)):
        return inner_of_terms.dispatch(Form)(T, S)
    return scaled_product(list(map(inner, T.parts, other.factors)))


def trace(T: Form) -> complex:
    """Return the trace."""
    return sum(c * trace_of_term(term) for c, term in terms_of(multiplied_out(T)))


@singledispatch
def trace_of_term(T: Form) -> complex:
    """Return the trace of an operator that is not a sum."""
    if isinstance(T, Factors):
        return number(np.sum(T.V * T.domain.riesz(T.U).conj()))
    # The matrices on values and on coordinates are similar, so either gives the trace.
    if T.dense:
        return number(np.trace(matrix(T), dtype=T.dtype))
    sparse = sparse_coords(T)
    if sparse is not None:
        return number(sparse.trace())
    return accurate_sum(np.trace(T.apply(units)[:, indices]) for indices, units in unit_vectors(T))


@trace_of_term.register
def _(T: Product) -> complex:
    scaled = as_scaled_kronecker(T)
    if scaled is None or any(M.shape[0] != M.shape[1] for M in scaled[1]):
        return trace_of_term.dispatch(Form)(T)
    g, factors, h = scaled
    return number(np.sum(g * outer_product([M.diagonal() for M in factors]) * h))


@trace_of_term.register
def _(T: Kronecker) -> complex:
    if any(A.shape[0] != A.shape[1] for A in T.parts):
        return trace_of_term.dispatch(Form)(T)
    return SeparableTerm(1.0, T.parts).product_of(trace)
