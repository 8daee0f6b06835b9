"""The inner loops of the projection, on C-contiguous arrays. All arithmetic is in float64.

The matrix loops walk four distant rows at once: one core cannot fill the memory bus from a single
stream, and the four share each load of a vector.
"""

from typing import Any

import numpy as np

from hsops._arrays import Array
from hsops._native._jit import inline, inline_exact, jit
from hsops._native._simd import WIDTH, fence, load, prefetch, splat, store, stream, total

LINE = 64  # Bytes in a line of the cache.
AHEAD = 1024  # Bytes between a read and its prefetch.


@inline
def clamp(z: float, lower: float, upper: float) -> float:
    """Clip one number, in a form that the compiler can vectorise."""
    z = z if z > lower else lower
    return z if z < upper else upper


@inline
def _read(T: Array, at: int) -> Any:
    prefetch(T, at + AHEAD // T.itemsize)
    return load(T, at)


@inline
def add_margins(T: Array, columns: int, e: Array, f: Array, y: Array, x: Array) -> None:
    """Set ``y = S @ e`` and add ``f @ S`` to ``x``, where ``S`` starts at column ``columns``."""
    q, whole = len(f) // 4, len(e) // WIDTH * WIDTH
    apart = q * T.shape[1]
    for i in range(q):
        fa, fb, fc, fd = f[i], f[i + q], f[i + 2 * q], f[i + 3 * q]
        ya = yb = yc = yd = splat(0.0)
        for j in range(0, whole, WIDTH):
            at, ej = i * T.shape[1] + columns + j, load(e, j)
            a, b = _read(T, at), _read(T, at + apart)
            c, d = _read(T, at + 2 * apart), _read(T, at + 3 * apart)
            ya, yb, yc, yd = ya + a * ej, yb + b * ej, yc + c * ej, yd + d * ej
            store(x, j, load(x, j) + fa * a + fb * b + fc * c + fd * d)
        y[i], y[i + q], y[i + 2 * q], y[i + 3 * q] = total(ya), total(yb), total(yc), total(yd)
        for j in range(whole, len(e)):
            for r in (i, i + q, i + 2 * q, i + 3 * q):
                y[r] += T[r, columns + j] * e[j]
                x[j] += T[r, columns + j] * f[r]
    for i in range(4 * q, len(f)):
        row, fi, own = T[i, columns:], f[i], np.float64(0)
        for j in range(len(e)):
            own += row[j] * e[j]
            x[j] += row[j] * fi
        y[i] = own


@jit
def write_rank_two(v: Array, e: Array, f: Array, u: Array, out: Array) -> None:
    """Set ``out = outer(v, e) + outer(f, u)``."""
    for i in range(len(v)):
        row, vi, fi = out[i], v[i], f[i]
        for j in range(len(e)):
            row[j] = vi * e[j] + fi * u[j]


@jit
def subtract_rank_two(
    T: Array, columns: int, v: Array, e: Array, f: Array, u: Array, out: Array
) -> None:
    """Set ``out = T - outer(v, e) - outer(f, u)``, from column ``columns`` on."""
    stop = columns + len(e)
    for i in range(len(v)):
        source, row, vi, fi = T[i, columns:stop], out[i, columns:stop], v[i], f[i]
        for j in range(len(e)):
            row[j] = source[j] - vi * e[j] - fi * u[j]


@inline_exact
def _ragged_ends(T: Array, columns: int, i: int, factors: Any, whole: int, out: Array) -> int:
    """Do all but ``whole`` cells of a row, and return the column at which those start a line."""
    (v, e, f, u), source, row = factors, T[i, columns:], out[i, columns:]
    head = int(-np.int64(row.ctypes.data) % LINE) // row.itemsize
    for k in range(len(e) - whole):
        j = k if k < head else k + whole
        row[j] = source[j] - v[i] * e[j] - f[i] * u[j]
    return head


@inline_exact
def _stream_line(T: Array, columns: int, i: int, factors: Any, j: int, out: Array) -> None:
    (v, e, f, u), at = factors, i * T.shape[1] + columns + j
    stream(out, at, _read(T, at) - v[i] * load(e, j) - f[i] * load(u, j))
    if out.itemsize * WIDTH < LINE:
        at, j = at + WIDTH, j + WIDTH
        stream(out, at, load(T, at) - v[i] * load(e, j) - f[i] * load(u, j))


@inline_exact  # Or the last bit of a cell would depend on where its line begins.
def stream_rank_two(
    T: Array, columns: int, v: Array, e: Array, f: Array, u: Array, out: Array
) -> None:
    """Do as ``subtract_rank_two``, for long rows and an ``out`` that no cache will hold.

    An ordinary store first reads the line that it overwrites, which adds half to the traffic.
    """
    q, per_line, factors = len(v) // 4, LINE // out.itemsize, (v, e, f, u)
    whole = (len(e) // per_line - 1) * per_line  # Every row has this many cells in whole lines.
    for i in range(q):
        a = _ragged_ends(T, columns, i, factors, whole, out)
        b = _ragged_ends(T, columns, i + q, factors, whole, out)
        c = _ragged_ends(T, columns, i + 2 * q, factors, whole, out)
        d = _ragged_ends(T, columns, i + 3 * q, factors, whole, out)
        for j in range(0, whole, per_line):
            _stream_line(T, columns, i, factors, a + j, out)
            _stream_line(T, columns, i + q, factors, b + j, out)
            _stream_line(T, columns, i + 2 * q, factors, c + j, out)
            _stream_line(T, columns, i + 3 * q, factors, d + j, out)
    for i in range(4 * q, len(v)):
        a = _ragged_ends(T, columns, i, factors, whole, out)
        for j in range(0, whole, per_line):
            _stream_line(T, columns, i, factors, a + j, out)
    fence()


@jit
def magnitude(a: Array) -> float:
    """Return the sum of magnitudes, which is finite only if every entry is."""
    result = a.dtype.type(0)
    for k in range(len(a)):
        result += abs(a[k])
    return float(result)
