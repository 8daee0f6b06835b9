"""Sums of tensor products: how to bring an expression into that form, and the norm of one.

Let ``T`` be the sum over ``t`` of ``c_t A_t (x) B_t``, and write the entries of the ``A_t`` as the
columns of a matrix ``Q R``. Then ``A_t`` can be replaced by column ``t`` of ``R`` without a change
in the norm of ``T``, and likewise ``B_t``. What is left has only as many entries along each axis as
``T`` has terms. Unlike a sum of inner products, this stays accurate if the terms nearly cancel.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TypeGuard, cast

import numpy as np

from hsops._arrays import Array, as_double, norm, norms
from hsops.algebra._compound import Adjoint, Expression, Product, Sum, terms_of
from hsops.algebra._entries import coords, new_coords, sparse_coords
from hsops.algebra._form import Form, fold, walk
from hsops.algebra._kronecker import Kronecker, SeparableTerm, as_separable, scaled_product
from hsops.algebra._rules import adjoint, combine, compose
from hsops.algebra._scalars import number
from hsops.algebra._spectral import can_be_dense
from hsops.algebra._stored import Diagonal, is_multiple_of_identity
from hsops.spaces._tensor_rule import outer_product

_MAX_TERMS = 256  # A product of sums is not multiplied out into more terms than this.


def multiplied_out(T: Form) -> Form:
    """Distribute the products in ``T`` over its sums, if it has tensor products in it.

    The mixed-product rule then makes a tensor product of each term that consists of them.
    """
    nodes = list(walk(T, _operands))
    has_products = any(isinstance(S, Product) for S in nodes)
    if not (has_products and any(isinstance(S, Kronecker) for S in nodes)):
        return T
    return fold(T, _operands, _multiply_out_node)


def _operands(T: Form) -> Sequence[Form]:
    return T.parts if isinstance(T, Expression) else ()


def _multiply_out_node(T: Form, parts: list[Form]) -> Form:
    match T:
        case Sum():
            return combine(list(zip(T.coefficients, parts, strict=True)))
        case Product():
            return reduce(_distribute, parts)
        case Adjoint():
            return adjoint(parts[0])
    return T


def _distribute(L: Form, R: Form) -> Form:
    left, right = terms_of(L), terms_of(R)
    if len(left) * len(right) > _MAX_TERMS:
        return compose(L, R)
    return combine([(a * b, compose(A, B)) for a, A in left for b, B in right])


def split_separable(T: Form, *, square: bool = False) -> tuple[list[SeparableTerm], Form | None]:
    """Return the tensor products among the terms of ``T``, and the sum of its other terms or None.

    Only those count that are compact, and whose factors act between the same spaces as those of the
    first. A multiple of the identity on R^n is then one of them. With ``square``, each factor must
    also map a space to itself.
    """
    candidates = [as_separable(S) if S.multiplier is None else None for _, S in terms_of(T)]
    first = next((term for term in candidates if term is not None), None)
    if first is None or (square and first.domains != first.codomains):
        return [], T
    separable, rest = [], []
    for (coefficient, term), candidate in zip(terms_of(T), candidates, strict=True):
        if candidate is not None and candidate.is_like(first):
            separable.append(SeparableTerm(coefficient, candidate.factors))
        elif _is_scalar_matrix(term) and first.domains == first.codomains:
            identities = tuple(Diagonal(1.0, X) for X in first.domains)
            separable.append(SeparableTerm(coefficient * number(term.g), identities))
        else:
            rest.append((coefficient, term))
    return separable, combine(rest) if rest else None


def _is_scalar_matrix(T: Form) -> TypeGuard[Diagonal]:
    return is_multiple_of_identity(T) and T.multiplier is None


def as_scaled_kronecker(T: Product) -> tuple[Array, list[Array], Array] | None:
    """Return a tensor product between multiplications as ``g``, its factors' coordinates and ``h``.

    The multipliers need not be products of functions of each variable.
    """
    others = [k for k, S in enumerate(T.parts) if not isinstance(S, Diagonal)]
    middle = T.parts[others[0]] if len(others) == 1 else None
    if not (isinstance(middle, Kronecker) and all(map(can_be_dense, middle.parts))):
        return None

    def multiplier(diagonals: Sequence[Form], dim: int) -> Array:
        return reduce(np.multiply, (cast(Diagonal, S).g for S in diagonals), np.ones(dim))

    g = multiplier(T.parts[: others[0]], T.shape[0])
    h = multiplier(T.parts[others[0] + 1 :], T.shape[1])
    return g, [new_coords(A) for A in middle.parts], h


def norm_by_factors(terms: Sequence[SeparableTerm]) -> float | None:
    """Return the Hilbert-Schmidt norm of a sum, or None if a factor's entries are not at hand."""
    reduced = np.ones((len(terms), 1))  # A row for each term, which stands for its factors so far.
    scales = [[term.coefficient] for term in terms]
    for factors in zip(*(term.factors for term in terms), strict=True):
        entries = _entries_as_rows(factors)
        if entries is None:
            return None
        lengths = norms(entries)
        for numbers, length in zip(scales, lengths, strict=True):
            numbers.append(length)
        unit_rows = _with_few_columns(entries / np.where(lengths > 0, lengths, 1)[:, None])
        reduced = _with_few_columns(outer_product([reduced, unit_rows]))
    return norm(np.array([scaled_product(numbers) for numbers in scales]) @ reduced)


def _with_few_columns(rows: Array) -> Array:
    """Return rows with the same inner products, and no more columns than there are rows."""
    return np.asarray(np.linalg.qr(rows.T, mode="r")).T


def _entries_as_rows(operators: Sequence[Form]) -> Array | None:
    """Return the coordinates of each operator as a row. Entries that all lack may be left out."""
    from scipy.sparse import vstack

    sparse = [M for M in map(sparse_coords, operators) if M is not None]
    if len(sparse) == len(operators):
        stacked = vstack([M.tocoo().reshape(1, -1) for M in sparse], format="coo")
        columns, positions = np.unique(stacked.col, return_inverse=True)
        rows = np.zeros((len(operators), max(len(columns), 1)), stacked.dtype)
        np.add.at(rows, (stacked.row, positions), stacked.data)
        return rows
    if not any(map(can_be_dense, operators)):
        return None
    return as_double(np.array([coords(A).ravel() for A in operators]))
