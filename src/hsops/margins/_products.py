"""The two passes over a dense array: take its margins, and subtract two outer products.

A large array goes to the compiled loops. A small one stays in NumPy, and never imports Numba.
"""

import numpy as np

from hsops._arrays import Array

#: The number of cells from which the compiled loops are worth their import.
LARGE = 2**18
#: The largest matrix that is cheaper to treat as a part of its stack.
SMALL = 2**15


def _one_by_one(shape: tuple[int, ...]) -> bool:
    return shape[-2] * shape[-1] > SMALL and np.prod(shape, dtype=float) >= LARGE


def margins(T: Array, e: Array, f: Array) -> tuple[Array, Array]:
    """Return ``T @ e`` and ``f @ T`` in double precision. A NaN or infinity in T shows in both."""
    with np.errstate(invalid="ignore", over="ignore"):
        if not _one_by_one(T.shape):
            wide = T.astype(np.complex128 if T.dtype.kind == "c" else np.float64, copy=False)
            return wide @ e, f @ wide
        if T.dtype.kind == "c":
            (y, x), (iy, ix) = margins(T.real, e, f), margins(T.imag, e, f)
            return y + 1j * iy, x + 1j * ix
    from hsops.margins._dense import _passes

    if T.ndim == 2:
        return _passes.margins(T, e, f)
    ys, xs = zip(*(_passes.margins(T[k], e, f) for k in np.ndindex(T.shape[:-2])), strict=True)
    return np.reshape(ys, (*T.shape[:-2], -1)), np.reshape(xs, (*T.shape[:-2], -1))


def rank_two(v: Array, e: Array, f: Array, u: Array) -> Array:
    """Return ``outer(v, e) + outer(f, u)``."""
    shape = (*v.shape, len(e))
    if not _one_by_one(shape) or v.dtype.kind == "c":
        return np.asarray(v[..., :, None] * e + f[:, None] * u[..., None, :])
    from hsops.margins._dense import _passes

    out = np.empty(shape)
    for k in np.ndindex(shape[:-2]):
        _passes.write_rank_two(v[k], e, f, u[k], out[k])
    return out


def subtract(T: Array, v: Array, e: Array, f: Array, u: Array, out: Array) -> None:
    """Set ``out = T - outer(v, e) - outer(f, u)``."""
    if not _one_by_one(T.shape):
        np.subtract(T, rank_two(v, e, f, u), out=out, casting="same_kind")
    elif out.dtype.kind == "c":
        imaginary = T.imag if T.dtype.kind == "c" else np.broadcast_to(0.0, T.shape)
        subtract(imaginary, v.imag, e, f, u.imag, out.imag)
        subtract(T.real, v.real, e, f, u.real, out.real)
    else:
        from hsops.margins._dense import _passes

        for k in np.ndindex(T.shape[:-2]):
            _passes.subtract_rank_two(T[k], v[k], e, f, u[k], out[k])
