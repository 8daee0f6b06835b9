"""Quantities that depend on every entry, found without making an operator dense.

A sparse operator gives its entries. A matrix-free one is applied to each unit vector in turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from hsops._arrays import Array, norm

if TYPE_CHECKING:
    from hsops.operators._operator import HSOperator

MAX_SWEEP = 10**11  # Cells.
_BLOCK = 2**18


def _unit_vectors(T: HSOperator) -> Iterator[tuple[int, Array]]:
    m, n = T.shape
    if m * n > MAX_SWEEP:
        raise ValueError(
            f"This needs {n:,} products with {T!r}, for {m * n:.1e} cells; the limit is "
            f"{MAX_SWEEP:.0e}. opnorm() and svd(k) need only a few."
        )
    step = max(1, _BLOCK // max(m, n))
    for start in range(0, n, step):
        yield start, np.eye(min(step, n - start), n, start)


def _columns(T: HSOperator) -> Iterator[Array]:
    short = T if T.shape[1] <= T.shape[0] else T.H
    return (short._on_coords(units) for _, units in _unit_vectors(short))


def matrix(T: HSOperator) -> Array:
    """Return the matrix on values."""
    result = np.empty(T.shape)
    if T.shape[1] <= T.shape[0]:
        for start, units in _unit_vectors(T):
            result[:, start : start + len(units)] = T._apply(units).T
    else:
        for start, units in _unit_vectors(T.H):
            rows = T._apply_adjoint(T.codomain.riesz_inverse(units))
            result[start : start + len(units)] = T.domain.riesz(rows)
    return result


def frobenius(T: HSOperator) -> float:
    """Return the Hilbert-Schmidt norm."""
    if T._dense:
        return norm(T._coords())
    if (entries := T._sparse_coords()) is not None:
        return norm(entries.data)
    return swept_norm(T)


def swept_norm(T: HSOperator) -> float:
    """Return the Hilbert-Schmidt norm from the operator's action alone."""
    return math.hypot(*map(norm, _columns(T)))


def inner(T: HSOperator, S: HSOperator) -> float:
    """Return the Hilbert-Schmidt inner product."""
    if T._dense and S._dense:
        return float(np.einsum("ij,ij", T._coords(), S._coords(), dtype=np.float64))
    a, b = (cast(Any, R._coords() if R._dense else R._sparse_coords()) for R in (T, S))
    if a is not None and b is not None:
        return float((b.multiply(a) if T._dense else a.multiply(b)).sum())
    return math.fsum(np.sum(t * s) for t, s in zip(_columns(T), _columns(S), strict=True))


def trace(T: HSOperator) -> float:
    """Return the trace."""
    if T._dense:
        return float(np.trace(T._matrix(), dtype=np.float64))
    if (entries := T._sparse_coords()) is not None:
        return float(entries.trace())
    return math.fsum(np.trace(T._apply(units), start) for start, units in _unit_vectors(T))
