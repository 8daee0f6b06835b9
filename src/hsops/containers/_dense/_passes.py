"""Passes over a large real array, in any layout and dtype, on all cores.

An array that the loops cannot read in place is converted a tile at a time.
"""

import numpy as np

from hsops._arrays import Array, frozen, native, working_dtype
from hsops._native._threads import run, spans
from hsops.containers._dense import _loops

_TILE = 2**16  # Cells converted at a time.
_RUN = 2**13  # Rows added one after another; the rounding error grows with their number.
_STREAM_BYTES = 2**24  # A larger result would push itself out of the cache.
_STREAM_ROW = 512  # Shorter rows spend too long on the cells outside whole lines.


def is_native(a: Array) -> bool:
    """Tell whether the loops can work on ``a`` where it lies."""
    return a.flags.c_contiguous and a.flags.aligned and a.dtype in (np.float32, np.float64)


def by_columns(a: Array) -> bool:
    """Tell whether the transpose of a matrix is the better one to walk."""
    return not a.flags.c_contiguous and abs(a.strides[0]) < abs(a.strides[1])


def _parts(m: int, n: int) -> list[tuple[slice, slice]]:
    """Cut along the long side, so that each part's own partial sums are short."""
    if n > 4 * m:
        return [(slice(0, m), columns) for columns in spans(n, m * n)]
    return [(rows, slice(0, n)) for rows in spans(m, m * n)]


def _tiles(rows: slice, columns: slice, cells: int = _TILE) -> list[tuple[slice, slice]]:
    width = min(columns.stop - columns.start, cells)
    height = min(cells // width, _RUN)
    return [
        (slice(i, min(i + height, rows.stop)), slice(j, min(j + width, columns.stop)))
        for i in range(rows.start, rows.stop, height)
        for j in range(columns.start, columns.stop, width)
    ]


def margins(T: Array, e: Array, f: Array) -> tuple[Array, Array]:
    """Return ``T @ e`` and ``f @ T`` from one reading of ``T``."""
    if by_columns(T):
        return margins(T.T, f, e)[::-1]
    T, e, f, dtype = frozen(T), native(e[0]), native(f[0]), working_dtype(T.dtype)
    (m, n), parts = T.shape, _parts(*T.shape)
    wide = parts[0][1] != slice(0, n)
    y, x = np.zeros((len(parts) if wide else 1, m)), np.zeros((1 if wide else len(parts), n))

    def work(k: int) -> None:
        (i, j), own_y, own_x = parts[k], y[k if wide else 0], x[0 if wide else k]
        if is_native(T) and i.stop - i.start <= _RUN:
            _loops.add_margins(T[i], j.start, e[j], f[i], own_y[i], own_x[j])
            return
        for i, j in _tiles(*parts[k], _RUN * n if is_native(T) else _TILE):
            sums = np.empty(i.stop - i.start), np.zeros(j.stop - j.start)
            _loops.add_margins(native(T[i, j], dtype), 0, e[j], f[i], *sums)
            own_y[i] += sums[0]
            own_x[j] += sums[1]

    run(work, range(len(parts)))
    return (y.sum(axis=0)[None], x) if wide else (y, x.sum(axis=0)[None])


def subtract_outer(T: Array, v: Array, e: Array, f: Array, u: Array, out: Array) -> None:
    """Set ``out = T - outer(v, e) - outer(f, u)``. ``out`` is ``T`` or lies apart from it."""
    if by_columns(out):
        return subtract_outer(T.T, u, f, e, v, out.T)
    T, v, e, f, u = frozen(T), native(v[0]), native(e[0]), native(f[0]), native(u[0])
    direct = is_native(T) and is_native(out) and T.dtype == out.dtype
    dtype = working_dtype(out.dtype)

    def work(part: tuple[slice, slice]) -> None:
        i, j = part
        if direct:
            stream = out.nbytes > _STREAM_BYTES and j.stop - j.start >= _STREAM_ROW
            loop = _loops.stream_rank_two if stream else _loops.subtract_rank_two
            loop(T[i], j.start, v[i], e[j], f[i], u[j], out[i])
            return
        for i, j in _tiles(*part):
            tile = np.empty(T[i, j].shape, dtype)
            _loops.subtract_rank_two(native(T[i, j], dtype), 0, v[i], e[j], f[i], u[j], tile)
            out[i, j] = tile

    # Backwards, since the end of T is what the pass for the margins left in the cache.
    run(work, _parts(*T.shape)[::-1])


def write_outer(v: Array, e: Array, f: Array, u: Array, out: Array) -> None:
    """Set ``out = outer(v, e) + outer(f, u)``, for a native ``out``."""
    v, e, f, u = native(v[0]), native(e[0]), native(f[0]), native(u[0])
    run(lambda i: _loops.write_rank_two(v[i], e, f[i], u, out[i]), spans(len(v), out.size))


def batches(T: Array, direct: bool) -> list[slice]:
    """Cut a stack into parts for the threads; small ones, if they are to be converted."""
    return spans(len(T), T.size, grain=2**19 if direct else _TILE, most=32 if direct else len(T))


def magnitude(T: Array) -> float:
    """Return the sum of the magnitudes in a stack."""
    dtype = working_dtype(T.dtype)
    parts = batches(T, is_native(T))
    return sum(run(lambda k: _loops.magnitude(native(T[k], dtype).reshape(-1)), parts))
