"""Loops over a stack of small matrices, with one matrix in each lane of a vector register.

Work arrays have a row for each cell or line of a matrix, and a column for each lane.
"""

from itertools import accumulate

import numpy as np

from hsops._arrays import Array
from hsops._native._jit import inline
from hsops._native._simd import WIDTH, load, prefetch, splat, store, transpose

Gains = tuple[float, ...]
_AHEAD = 2 * WIDTH  # Problems between a read and its prefetch.


def work_arrays(*heights: int) -> tuple[Array, ...]:
    """Return work arrays of zeros, none of whose rows straddles two lines of the cache."""
    space = np.zeros((sum(heights) + 1) * WIDTH)
    skip = -space.ctypes.data // space.itemsize % WIDTH
    rows = space[skip : skip + sum(heights) * WIDTH].reshape(-1, WIDTH)
    return tuple(
        rows[end - own : end] for own, end in zip(heights, accumulate(heights), strict=True)
    )


@inline
def solve(y: Array, x: Array, m: int, n: int, e: Array, f: Array, gains: Gains) -> None:
    """Turn residual margins into the factors ``v`` and ``u`` of their pseudoinverse, in place.

    This is ``ClosedForm.pinv``, whose ``gains`` it takes.
    """
    v_gain, v_pull, u_gain, u_pull = gains
    along_f = along_e = splat(0.0)
    for i in range(m):
        along_f += f[i] * load(y, i * WIDTH)
    for j in range(n):
        along_e += e[j] * load(x, j * WIDTH)
    for i in range(m):
        store(y, i * WIDTH, v_gain * (load(y, i * WIDTH) - v_pull * along_f * f[i]))
    for j in range(n):
        store(x, j * WIDTH, u_gain * (load(x, j * WIDTH) - u_pull * along_e * e[j]))


@inline
def _gather(source: Array, first: int, work: Array) -> None:
    """Fill the lanes from the eight problems that start at ``first``; the last one repeats."""
    count, cells = source.shape
    if cells >= WIDTH and first + WIDTH <= count:
        for c in range(0, cells, WIDTH):
            c = min(c, cells - WIDTH)
            transpose(source, first * cells + c, cells, work, c * WIDTH, WIDTH)
    else:
        for lane in range(WIDTH):
            for c in range(cells):
                work[c, lane] = source[min(first + lane, count - 1), c]


@inline
def _scatter(work: Array, target: Array, first: int) -> None:
    count, cells = target.shape
    if cells >= WIDTH and first + WIDTH <= count:
        for c in range(0, cells, WIDTH):
            c = min(c, cells - WIDTH)
            transpose(work, c * WIDTH, WIDTH, target, first * cells + c, cells)
    else:
        for lane in range(min(WIDTH, count - first)):
            for c in range(cells):
                target[first + lane, c] = work[c, lane]


@inline
def project_each(
    T: Array,
    e: Array,
    f: Array,
    rows: Array,
    cols: Array,
    gains: Gains,
    work: tuple[Array, ...],
    out: Array,
) -> None:
    """Project each flattened matrix. The targets have a line for each matrix, or one for all."""
    m, n = len(f), len(e)
    Z, s, r, y, x = work
    for first in range(0, len(T), WIDTH):
        for at in range((first + _AHEAD) * m * n, (first + _AHEAD + WIDTH) * m * n, WIDTH):
            prefetch(T, at)
            prefetch(out, at)
        _gather(T, first, Z)
        if first == 0 or len(rows) > 1:
            _gather(rows, first, s)
            _gather(cols, first, r)
        for j in range(n):
            store(x, j * WIDTH, 0.0 - load(r, j * WIDTH))
        for i in range(m):
            total, fi = 0.0 - load(s, i * WIDTH), f[i]
            for j in range(n):
                z = load(Z, (i * n + j) * WIDTH)
                total += z * e[j]
                store(x, j * WIDTH, load(x, j * WIDTH) + fi * z)
            store(y, i * WIDTH, total)
        solve(y, x, m, n, e, f, gains)
        for i in range(m):
            v, fi = load(y, i * WIDTH), f[i]
            for j in range(n):
                at = (i * n + j) * WIDTH
                store(Z, at, load(Z, at) - v * e[j] - fi * load(x, j * WIDTH))
        _scatter(Z, out, first)
