"""The two passes over a dense array: take its margins, and subtract a term of low rank.

A large array goes to the compiled loops. A small one stays in NumPy, and never imports Numba. What
is not finite shows in the results, so callers silence NumPy's warnings of it.
"""

import math
from functools import cache
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, DType, Pair, all_finite, squares

Factors: TypeAlias = tuple[Array, Array, Array, Array]

#: The number of cells from which the compiled loops are worth their import.
LARGE = 2**18
#: The largest matrix that is cheaper to treat as a part of its stack.
SMALL = 2**15
_FEW = 10_000


def _is_large(T: Array) -> bool:
    return math.prod(T.shape[-2:]) > SMALL


def margins(T: Array, e: Array, f: Array) -> Pair:
    """Return ``e @ T.mT`` and ``f @ T`` in double precision."""
    if T.size < LARGE or not _is_large(T):
        if T.dtype.char != "d":
            T = T.astype(complex if T.dtype.kind == "c" else float, copy=False)
        return (e.dot(T.T), f.dot(T)) if T.ndim == 2 else (e @ T.mT, f @ T)
    if T.dtype.kind == "c":
        (y, x), (iy, ix) = margins(T.real, e, f), margins(T.imag, e, f)
        return y + 1j * iy, x + 1j * ix
    from hsops.containers._dense import _passes

    if T.ndim == 2:
        return _passes.margins(T, e, f)
    ys, xs = zip(*(_passes.margins(T[k], e, f) for k in np.ndindex(T.shape[:-2])), strict=True)
    stack = T.shape[:-2]
    return np.reshape(ys, (*stack, len(e), -1)), np.reshape(xs, (*stack, len(f), -1))


def outer(v: Array, e: Array, f: Array, u: Array) -> Array:
    """Return ``v.mT @ e + f.T @ u``."""
    if v.ndim == 2:
        return np.asarray(np.concatenate((v, f)).T.dot(np.concatenate((e, u))))
    e, f = (np.broadcast_to(w, (*v.shape[:-2], *w.shape)) for w in (e, f))
    return np.asarray(np.concatenate((v, f), axis=-2).mT @ np.concatenate((e, u), axis=-2))


def subtract(T: Array, factors: Factors, dtype: DType, out: Array | None = None) -> Array | None:
    """Return ``T - outer(*factors)``, or None if it is not finite. ``out`` is then untouched."""
    # A NaN in T is in the factors too, which are quicker to check unless T is small.
    harmless = T.size > _FEW and _is_harmless(*factors, dtype)
    if harmless and T.size >= LARGE and _is_large(T):
        out = np.empty_like(T, dtype, subok=False) if out is None else out
        _subtract_large(T, *factors, out)
        return out
    v, e, f, u = factors
    term = outer(u, f, e, v).T if T.flags.fnc and T.ndim == 2 else outer(v, e, f, u)
    result: Array = np.subtract(T, term, term if term.dtype >= T.dtype else None)
    if result.dtype is not dtype:
        result = result.astype(dtype, copy=False)
    if not (harmless or squares(result) < math.inf or all_finite(result)):
        return None
    if out is None:
        return result
    out[...] = result
    return out


def _is_harmless(v: Array, e: Array, f: Array, u: Array, dtype: DType) -> bool:
    """Tell whether the term is too small to carry any finite number out of range."""
    size = math.sqrt(squares(v) * squares(e)) + math.sqrt(squares(f) * squares(u))
    return size < _unfelt(dtype)


@cache
def _unfelt(dtype: DType) -> float:
    kind = np.finfo(dtype)
    return float(kind.max) * float(kind.eps) / 8


def _subtract_large(T: Array, v: Array, e: Array, f: Array, u: Array, out: Array) -> None:
    from hsops.containers._dense import _passes

    if out.dtype.kind == "c":
        imaginary = T.imag if T.dtype.kind == "c" else np.broadcast_to(0.0, T.shape)
        _subtract_large(imaginary, v.imag, e, f, u.imag, out.imag)
        _subtract_large(T.real, v.real, e, f, u.real, out.real)
        return
    for k in np.ndindex(T.shape[:-2]):
        _passes.subtract_outer(T[k], v[k], e, f, u[k], out[k])
