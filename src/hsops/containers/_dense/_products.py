"""The two passes that the projection makes over a dense matrix, or a stack of matrices.

    margins:   y = e @ T.mT   and   x = f @ T
    subtract:  T - v.mT @ e - f.T @ u

Each row of ``e`` and ``f`` is one vector of weights, and ``v`` and ``u`` have a row to match it.

A small array is left to NumPy. A large one is limited by the speed of memory, so it goes to the
loops of `_loops`, which read it once in each pass and make no temporary of its size. The threads
share it in *blocks*. A block that the loops cannot read in place is converted in small *tiles*.

`_interleaved` lets the same loops take complex numbers.

An entry that is not finite shows in the results, so callers silence NumPy's warnings about it.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, DType, Pair, all_finite, native, squares, working_dtype
from hsops._native._build import COMPILED
from hsops._native._threads import RowBlocks, parallel_map
from hsops.containers._dense import _interleaved

#: The factors ``(v, e, f, u)`` of the low-rank term ``v.mT @ e + f.T @ u``.
Factors: TypeAlias = tuple[Array, Array, Array, Array]

#: The number of cells from which an array is large. A smaller one stays in the cache.
LARGE = 2**18
#: The most cells in a small matrix. A stack of those is treated as a whole, not matrix by matrix.
SMALL = 2**15
#: The number of cells that are converted at a time.
TILE = 2**16

_FLOATS = np.float64, np.float32, np.complex128, np.complex64
_CHECK_FACTORS_FROM = 10_000  # Cells. Below this it is quicker to check the result itself.
_MAX_TILE_HEIGHT = 2**13  # The rounding error of a column's sum grows with the rows in a tile.
_STREAM_FROM_BYTES = 2**24  # A larger result would only push itself out of the cache.
_STREAM_FROM_COLUMNS = 512  # Shorter rows have too many cells in partly written cache lines.


def margins(T: Array, e: Array, f: Array) -> Pair:
    """Return ``e @ T.mT`` and ``f @ T`` in double precision."""
    if not _is_large(T):
        if T.dtype.char != "d":
            T = T.astype(complex if T.dtype.kind == "c" else float, copy=False)
        return (e.dot(T.T), f.dot(T)) if T.ndim == 2 else (e @ T.mT, f @ T)
    if T.ndim == 2:
        return _margins_in_blocks(T, e, f)
    stack = T.shape[:-2]
    ys, xs = zip(*(_margins_in_blocks(T[k], e, f) for k in np.ndindex(stack)), strict=True)
    return np.reshape(ys, (*stack, len(e), -1)), np.reshape(xs, (*stack, len(f), -1))


def outer(v: Array, e: Array, f: Array, u: Array) -> Array:
    """Return the low-rank term ``v.mT @ e + f.T @ u`` as a dense array."""
    if v.ndim == 2:
        return np.asarray(np.concatenate((v, f)).T.dot(np.concatenate((e, u))))
    e = np.broadcast_to(e, (*v.shape[:-2], *e.shape))
    f = np.broadcast_to(f, (*v.shape[:-2], *f.shape))
    return np.asarray(np.concatenate((v, f), axis=-2).mT @ np.concatenate((e, u), axis=-2))


def subtract(T: Array, factors: Factors, dtype: DType, out: Array | None = None) -> Array | None:
    """Return ``T - outer(*factors)`` in this dtype, and write it to ``out`` if that is given.

    If the result is not finite, return None and leave ``out`` as it was. The factors must have been
    computed from the margins of ``T``, so that they show any NaN or infinity in it.
    """
    v, e, f, u = factors
    known_finite = T.size > _CHECK_FACTORS_FROM and _norm_bound(*factors) < safe_change(dtype)
    if known_finite and _is_large(T):
        out = np.empty_like(T, dtype, subok=False) if out is None else out
        for k in np.ndindex(T.shape[:-2]):
            _subtract_in_blocks(T[k], v[k], e, f, u[k], out[k])
        return out
    is_fortran_matrix = T.flags.fnc and T.ndim == 2
    term = outer(u, f, e, v).T if is_fortran_matrix else outer(v, e, f, u)
    # Overwrite the term with the result, unless its dtype is too narrow for that.
    result: Array = np.subtract(T, term, term if term.dtype >= T.dtype else None)
    if result.dtype is not dtype:
        result = result.astype(dtype, copy=False)
    # The sum of squares is the quicker test, but it overflows for some finite results.
    if not (known_finite or squares(result) < math.inf or all_finite(result)):
        return None
    if out is None:
        return result
    out[...] = result
    return out


@cache
def safe_change(dtype: DType) -> float:
    """Return a size of change that cannot make any finite number of this dtype overflow."""
    limits = np.finfo(dtype)
    return float(limits.max) * float(limits.eps) / 8


def has_float_rows(a: Array) -> bool:
    """Tell whether the loops can work on ``a`` in place: aligned floats in contiguous rows."""
    return a.dtype in _FLOATS and a.strides[-1] == a.itemsize and a.flags.aligned


def _is_large(T: Array) -> bool:
    return T.size >= LARGE and math.prod(T.shape[-2:]) > SMALL


def _norm_bound(v: Array, e: Array, f: Array, u: Array) -> float:
    """Return an upper bound on the Frobenius norm of the low-rank term."""
    return math.sqrt(squares(v) * squares(e)) + math.sqrt(squares(f) * squares(u))


def _is_column_major(a: Array) -> bool:
    return not a.flags.c_contiguous and abs(a.strides[0]) < abs(a.strides[1])


def _blocks(m: int, n: int) -> tuple[RowBlocks, bool]:
    """Split an m x n matrix for the threads, and tell whether the blocks are ranges of columns.

    Each block has partial sums for the side that is not split. So a wide matrix is split into
    ranges of columns, and a larger matrix gets larger blocks, to keep those sums small.
    """
    by_columns = n > 4 * m
    grain = 2**20 if m * n > 2**20 else 2**19
    return RowBlocks(n if by_columns else m, m * n, grain=grain, most=32), by_columns


def _tiles(block: Array, cells: int) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of tiles of at most ``cells`` cells that cover a block."""
    m, n = block.shape
    width = min(n, cells)
    height = min(cells // width, _MAX_TILE_HEIGHT)
    for i in range(0, m, height):
        for j in range(0, n, width):
            yield slice(i, i + height), slice(j, j + width)


def _margins_in_blocks(T: Array, e: Array, f: Array) -> Pair:
    """Return the margins of one large matrix."""
    if _is_column_major(T):
        x, y = _margins_in_blocks(T.T, f, e)
        return y, x
    m, n = T.shape
    dtype = np.dtype(complex if "c" in (T.dtype.kind, e.dtype.kind, f.dtype.kind) else float)
    e, f = native(e, e.dtype), native(f, f.dtype)
    blocks, by_columns = _blocks(m, n)
    if by_columns:
        x = np.zeros((len(f), n), dtype)

        def sum_columns(columns: slice) -> Array:
            partial_y = np.zeros((len(e), m), dtype)
            _add_margins(T[:, columns], e[:, columns], f, partial_y, x[:, columns])
            return partial_y

        return blocks.reduce(sum_columns), x
    y = np.zeros((len(e), m), dtype)

    def sum_rows(rows: slice) -> Array:
        partial_x = np.zeros((len(f), n), dtype)
        _add_margins(T[rows], e, f[:, rows], y[:, rows], partial_x)
        return partial_x

    return y, blocks.reduce(sum_rows)


def _add_margins(T: Array, e: Array, f: Array, y: Array, x: Array) -> None:
    """Add the margins of one block to ``y`` and ``x``."""
    # Without the compiler there are always tiles, which keep NumPy's temporaries small.
    in_place = COMPILED and has_float_rows(T)
    if in_place and len(T) <= _MAX_TILE_HEIGHT:
        _interleaved.add_margins(T, e, f, y, x)
        return
    for rows, columns in _tiles(T, T.size if in_place else TILE):
        tile = T[rows, columns] if in_place else native(T[rows, columns], working_dtype(T.dtype))
        tile_x = np.zeros((len(f), tile.shape[1]), x.dtype)
        _interleaved.add_margins(tile, e[:, columns], f[:, rows], y[:, rows], tile_x)
        x[:, columns] += tile_x


def _subtract_in_blocks(T: Array, v: Array, e: Array, f: Array, u: Array, out: Array) -> None:
    """Subtract from one large matrix. ``out`` is either ``T`` or does not overlap it."""
    if _is_column_major(out):
        _subtract_in_blocks(T.T, u, f, e, v, out.T)
        return
    blocks, by_columns = _blocks(*T.shape)
    in_place = COMPILED and has_float_rows(T) and has_float_rows(out) and T.dtype == out.dtype
    dtype = working_dtype(out.dtype)

    def subtract_block(block: slice) -> None:
        rows, columns = (slice(None), block) if by_columns else (block, slice(None))
        source, result = T[rows, columns], out[rows, columns]
        left = np.concatenate((v[:, rows], f[:, rows]))
        right = np.concatenate((e[:, columns], u[:, columns]))
        left, right = native(left, left.dtype), native(right, right.dtype)
        if in_place:
            streaming = out.nbytes > _STREAM_FROM_BYTES and source.shape[1] >= _STREAM_FROM_COLUMNS
            _interleaved.subtract_product(source, left, right, result, streaming)
            return
        for i, j in _tiles(source, TILE):
            tile = np.array(source[i, j], dtype, order="C")
            _interleaved.subtract_product(tile, left[:, i], right[:, j], tile, False)
            result[i, j] = tile

    # Go backwards, since the pass for the margins has left the end of T in the cache.
    parallel_map(subtract_block, blocks.slices[::-1])
