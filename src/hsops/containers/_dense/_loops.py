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
    """Set ``y = e @ S.T`` and add ``f @ S`` to ``x``, where ``S`` starts at column ``columns``.

    The vectors go in pairs, one of each side. Only the first pair reads its rows from memory.
    """
    (pairs, n), m, pitch = e.shape, len(T), T.shape[1]
    q, whole = (m + 3) // 4, n // WIDTH * WIDTH
    for i in range(q):
        # In place of a row past the end, row i is read again, and has no weight.
        k, r = i + q * (i + q < m), i + 2 * q * (i + 2 * q < m)
        s = i + 3 * q * (i + 3 * q < m)
        for p in range(pairs):
            fa, fb, fc, fd = f[p, i], f[p, k] * (k > i), f[p, r] * (r > i), f[p, s] * (s > i)
            ya = yb = yc = yd = splat(0.0)
            for j in range(0, whole, WIDTH):
                at, ej = columns + j, load(e, p * n + j)
                a, b = _read(T, i * pitch + at), _read(T, k * pitch + at)
                c, d = _read(T, r * pitch + at), _read(T, s * pitch + at)
                ya, yb, yc, yd = ya + a * ej, yb + b * ej, yc + c * ej, yd + d * ej
                store(x, p * n + j, load(x, p * n + j) + fa * a + fb * b + fc * c + fd * d)
            sa, sb, sc, sd = total(ya), total(yb), total(yc), total(yd)
            for j in range(n % WIDTH):
                at, ej = columns + whole + j, e[p, whole + j]
                a, b, c, d = T[i, at], T[k, at], T[r, at], T[s, at]
                sa, sb, sc, sd = sa + a * ej, sb + b * ej, sc + c * ej, sd + d * ej
                x[p, whole + j] += fa * a + fb * b + fc * c + fd * d
            y[p, s], y[p, r], y[p, k], y[p, i] = sd, sc, sb, sa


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


@inline
def subtract_product(T: Array, columns: int, left: Array, right: Array, out: Array) -> None:
    """Set ``out = T - left.T @ right``, from column ``columns`` on."""
    (rank, n), m, pitch = right.shape, len(T), T.shape[1]
    q, whole = m // 4, n // WIDTH * WIDTH
    for i in range(q):
        for j in range(0, whole, WIDTH):
            at, apart = i * pitch + columns + j, q * pitch
            a, b = _read(T, at), _read(T, at + apart)
            c, d = _read(T, at + 2 * apart), _read(T, at + 3 * apart)
            for p in range(rank):
                r = load(right, p * n + j)
                a, b = a - left[p, i] * r, b - left[p, i + q] * r
                c, d = c - left[p, i + 2 * q] * r, d - left[p, i + 3 * q] * r
            for k, z in enumerate((a, b, c, d)):
                store(out, at + k * apart, z)
    for i in range(m):
        for j in range(whole if i < 4 * q else 0, n):
            cell = np.float64(T[i, columns + j])
            for p in range(rank):
                cell -= left[p, i] * right[p, j]
            out[i, columns + j] = cell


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
