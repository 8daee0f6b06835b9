"""The two passes over a dense array: take its margins, and subtract a term of low rank.

A large array goes to the compiled loops. A small one stays in NumPy, and never imports Numba. What
is not finite shows in the results, so callers silence NumPy's warnings of it.
"""

import math

import numpy as np

from hsops._arrays import Array, Pair, Shape, squares

#: The number of cells from which the compiled loops are worth their import.
LARGE = 2**18
#: The largest matrix that is cheaper to treat as a part of its stack.
SMALL = 2**15


def _one_by_one(shape: Shape) -> bool:
    return shape[-2] * shape[-1] > SMALL and math.prod(shape) >= LARGE


def margins(T: Array, e: Array, f: Array) -> Pair:
    """Return ``e @ T.mT`` and ``f @ T`` in double precision."""
    if not _one_by_one(T.shape):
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


def subtract(T: Array, factors: tuple[Array, Array, Array, Array], out: Array) -> bool:
    """Set ``out = T - outer(*factors)``, unless that is not finite. Return whether it is."""
    if _one_by_one(T.shape) and _is_harmless(*factors, out):
        _subtract_large(T, *factors, out)
        return True
    change = outer(*factors)
    result = np.subtract(T, change, out=change if change.dtype >= T.dtype else None)
    result = result.astype(out.dtype, copy=False)
    if finite := squares(result) < math.inf or bool(np.isfinite(result).all()):
        out[...] = result
    return finite


def _is_harmless(v: Array, e: Array, f: Array, u: Array, out: Array) -> bool:
    """Tell whether the term is too small to carry any finite number out of range."""
    kind = np.finfo(out.dtype)
    size = math.sqrt(squares(v) * squares(e)) + math.sqrt(squares(f) * squares(u))
    return size < float(kind.max) * float(kind.eps) / 8


def _subtract_large(T: Array, v: Array, e: Array, f: Array, u: Array, out: Array) -> None:
    from hsops.containers._dense import _passes

    if out.dtype.kind == "c":
        imaginary = T.imag if T.dtype.kind == "c" else np.broadcast_to(0.0, T.shape)
        _subtract_large(imaginary, v.imag, e, f, u.imag, out.imag)
        _subtract_large(T.real, v.real, e, f, u.real, out.real)
        return
    for k in np.ndindex(T.shape[:-2]):
        _passes.subtract_outer(T[k], v[k], e, f, u[k], out[k])
