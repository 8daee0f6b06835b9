"""Norms, inner products and traces, found without making an operator dense.

A sparse operator gives its entries. A matrix-free one is applied to each unit vector in turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import singledispatch

import numpy as np

from hsops._arrays import Array, norm
from hsops.algebra._compound import Adjoint, Sum, terms_of
from hsops.algebra._entries import MAX_SWEEP, coords, matrix, sparse_coords, unit_vectors
from hsops.algebra._form import Form
from hsops.algebra._rules import combine, split_low_rank
from hsops.algebra._stored import Factors
from hsops.errors import ConvergenceWarning, _warn


@singledispatch
def hs_norm(T: Form) -> float:
    """Return the Hilbert-Schmidt norm."""
    if T.dense:
        return norm(coords(T))
    low, rest = split_low_rank(T)
    if rest is None or (entries := sparse_coords(rest)) is None:
        return _swept_norm(T)
    a = norm(entries.data)
    if low is None:
        return a
    size = math.hypot(a, b := hs_norm(low)) or 1.0
    square = (a / size) ** 2 + 2 * inner(combine([(1 / size, low)]), rest) / size + (b / size) ** 2
    if square < 1e-4 and a:  # The sparse and low-rank parts cancel, and digits with them.
        if math.prod(T.shape) <= MAX_SWEEP:
            return _swept_norm(T)
        _warn(f"This norm is uncertain by {size * 1e-8:.1e}: terms cancel.", ConvergenceWarning)
    return size * math.sqrt(max(square, 0))


@hs_norm.register
def _(T: Factors) -> float:
    # From the triangular factors. A sum of Gram entries would square the cancellation in a
    # difference of nearly equal operators.
    left, right = (np.asarray(np.linalg.qr(F.T, mode="r")) for F in T.whitened())
    return norm(left @ right.T)


def _columns(T: Form) -> Iterator[Array]:
    short = T if T.shape[1] <= T.shape[0] else Adjoint(T)
    return (short.on_coords(units) for _, units in unit_vectors(short))


def _swept_norm(T: Form) -> float:
    return math.hypot(*map(norm, _columns(T)))


def inner(T: Form, S: Form) -> float:
    """Return the Hilbert-Schmidt inner product."""
    for A, B in (T, S), (S, T):
        if isinstance(A, Factors):
            return float(np.sum(A.codomain.riesz(A.V) * B.apply(A.U)))
        if isinstance(A, Sum):
            return sum(factor * inner(term, B) for factor, term in A.terms)
    if T.dense and S.dense:
        return float(np.einsum("ij,ij", coords(T), coords(S), dtype=np.float64))
    T, S = (S, T) if T.dense else (T, S)
    if (a := sparse_coords(T)) is not None:
        b = coords(S) if S.dense else sparse_coords(S)
        if b is not None:
            return float(a.multiply(b).sum())
    return math.fsum(np.sum(t * s) for t, s in zip(_columns(T), _columns(S), strict=True))


def trace(T: Form) -> float:
    """Return the trace."""
    return sum(factor * _trace(term) for factor, term in terms_of(T))


def _trace(T: Form) -> float:
    if isinstance(T, Factors):
        return float(np.sum(T.V * T.domain.riesz(T.U)))
    if T.dense:
        return float(np.trace(matrix(T), dtype=np.float64))
    if (entries := sparse_coords(T)) is not None:
        return float(entries.trace())
    return math.fsum(np.trace(T.apply(units)[:, own]) for own, units in unit_vectors(T))
