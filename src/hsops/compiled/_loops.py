"""The inner loops of the projection, on C-contiguous arrays. All arithmetic is in float64.

The matrix loops walk four distant rows at once: one core cannot fill the memory bus from a single
stream, and the four share each load of a vector.
"""

import numpy as np

from hsops._arrays import Array
from hsops.compiled._jit import inline, jit, jit_exact
from hsops.compiled._simd import WIDTH, fence, load, stream

LINE = 64  # Bytes in a line of the cache.


@jit
def add_margins(T: Array, columns: int, e: Array, f: Array, y: Array, x: Array) -> None:
    """Set ``y = S @ e`` and add ``f @ S`` to ``x``, where ``S`` starts at column ``columns``."""
    m, n, stop = len(f), len(e), columns + len(e)
    q = m // 4
    for i in range(q):
        a, b = T[i, columns:stop], T[i + q, columns:stop]
        c, d = T[i + 2 * q, columns:stop], T[i + 3 * q, columns:stop]
        fa, fb, fc, fd = f[i], f[i + q], f[i + 2 * q], f[i + 3 * q]
        ya = yb = yc = yd = 0.0
        for j in range(n):
            ya += a[j] * e[j]
            yb += b[j] * e[j]
            yc += c[j] * e[j]
            yd += d[j] * e[j]
            x[j] += fa * a[j] + fb * b[j] + fc * c[j] + fd * d[j]
        y[i], y[i + q], y[i + 2 * q], y[i + 3 * q] = ya, yb, yc, yd
    for i in range(4 * q, m):
        a, fa, ya = T[i, columns:stop], f[i], 0.0
        for j in range(n):
            ya += a[j] * e[j]
            x[j] += fa * a[j]
        y[i] = ya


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


@inline
def _to_next_line(row: Array) -> int:
    return int(-np.int64(row.ctypes.data) % LINE) // row.itemsize


@jit_exact  # Or the last bit of a cell would depend on where its line begins.
def stream_rank_two(
    T: Array, columns: int, v: Array, e: Array, f: Array, u: Array, out: Array
) -> None:
    """Do as ``subtract_rank_two``, for long rows and an ``out`` that no cache will hold.

    An ordinary store first reads the line that it overwrites, which adds half to the traffic.
    """
    m, n, stop = len(v), len(e), columns + len(e)
    per_line = LINE // out.itemsize
    whole = (n // per_line - 1) * per_line  # Every row has this many cells in whole lines.
    q = (m + 3) // 4
    heads = np.empty(4, np.int64)
    for i in range(q):
        count = (m - i + q - 1) // q
        for k in range(count):
            r = i + k * q
            source, row = T[r, columns:stop], out[r, columns:stop]
            heads[k] = _to_next_line(row)
            for j in range(n - whole):
                cell = j if j < heads[k] else j + whole
                row[cell] = source[cell] - v[r] * e[cell] - f[r] * u[cell]
        for j in range(0, whole, per_line):
            for k in range(count):
                r = i + k * q
                for cell in range(heads[k] + j, heads[k] + j + per_line, WIDTH):
                    at = r * T.shape[1] + columns + cell
                    stream(out, at, load(T, at) - v[r] * load(e, cell) - f[r] * load(u, cell))
    fence()


@jit
def magnitude(a: Array) -> float:
    """Return the sum of magnitudes, which is finite only if every entry is."""
    total = a.dtype.type(0)
    for k in range(len(a)):
        total += abs(a[k])
    return float(total)
