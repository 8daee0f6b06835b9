"""Fused passes over a dense table whose cells are ``clip(T + gain * (a[i] - b[j]), lower, upper)``.

``cells`` is ``(T, gain, lower, upper)``. Each of the last three has a row for each row of ``T``, or
one for all. Every loop takes the rows from ``start`` to ``stop``.
"""

from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops._native._jit import inline
from hsops._native._simd import WIDTH, at_most, clip, load, splat, store, trailing_zeros
from hsops.containers._dense._loops import clamp

Cells: TypeAlias = tuple[Array, ...]


@inline
def solve_rows(
    cells: Cells, start: int, stop: int, a: Array, b: Array, targets: Array, few: int
) -> int:
    """Bring each row near its target by Newton's method. Returns the number of free cells.

    A row whose ``a`` is NaN starts from where it would be without bounds, unless cells far
    beyond theirs decide that. One with ``few`` cells off their lower bound is near enough.
    """
    T, gains, lowers, uppers = cells
    count, drift, earlier = 0, 0.0, 0.0
    for i in range(start, stop):
        t, gain = T[i], gains[i % len(gains)]
        lower, upper = lowers[i % len(lowers)], uppers[i % len(uppers)]
        total = clipped = size = stiffest = 0.0
        for j in range(len(b)):
            z = t[j] - gain[j] * b[j]
            value = clamp(z, lower[j], upper[j])
            total, clipped, size = total + z, clipped + value, size + abs(value)
            stiffest += gain[j]
        total = total if abs(total) < 1e6 * (size + abs(targets[i])) else clipped
        own = (targets[i] - total) / stiffest if a[i] != a[i] else a[i]
        own = guess = own if abs(own) < np.inf else 0.0
        if abs(drift - earlier) < abs(drift) / 2:  # Like rows end about as far from their guesses.
            own += drift
        left, right, step, free, raised = -np.inf, np.inf, np.inf, -1, -1
        for _ in range(30 * (stiffest > 0)):
            total, slope, were_free, were_raised, free, raised = 0.0, 0.0, free, raised, 0, 0
            for j in range(len(b)):
                z = t[j] + gain[j] * (own - b[j])
                inside = (z > lower[j]) & (z < upper[j])
                total += clamp(z, lower[j], upper[j])
                slope += gain[j] if inside else 0.0
                free, raised = free + inside, raised + (z > lower[j])
            if total == targets[i] or (slope > 0 and free == were_free and raised == were_raised):
                break
            left, right = (own, right) if total < targets[i] else (left, own)
            stiffest /= 2  # With no cell free, feel for one in growing steps.
            before, step = step, (targets[i] - total) / (slope if slope > 0 else stiffest)
            trusted = left < own + step < right and abs(step) < abs(before) / 2
            if not trusted and right - left < np.inf:
                step = (left + right) / 2 - own
            own += step
            if free == len(b) or (0 < free == raised <= few and step < 0):
                break
        a[i], earlier, drift = own, drift, own - guess
        count += free if free > 0 else 0
    return count


@inline
def evaluate(
    cells: Cells,
    start: int,
    stop: int,
    a: Array,
    b: Array,
    out: Array,
    free: Array,
    y: Array,
    x: Array,
) -> None:
    """Write the cells into ``out``, and which are free into ``free``; either may be a single row.

    The three rows of ``y`` and of ``x`` get the margins of the cells, their sizes and their slopes.
    """
    T, gains, lowers, uppers = cells
    x_total, x_size, x_slope = x[0], x[1], x[2]
    for i in range(start, stop):
        t, gain, own = T[i], gains[i % len(gains)], a[i]
        lower, upper = lowers[i % len(lowers)], uppers[i % len(uppers)]
        row, flags = out[i % len(out)], free[i % len(free)]
        total = size = slope = 0.0
        for j in range(len(b)):
            z = t[j] + gain[j] * (own - b[j])
            row[j] = value = clamp(z, lower[j], upper[j])
            flags[j] = inside = (z > lower[j]) & (z < upper[j])
            rate = gain[j] if inside else 0.0
            total, size, slope = total + value, size + abs(value), slope + rate
            x_total[j] += value
            x_size[j] += abs(value)
            x_slope[j] += rate
        y[0, i], y[1, i], y[2, i] = total, size, slope


@inline
def neighbours(
    cells: Cells, start: int, stop: int, a: Array, b: Array, free: Array, y: Array, x: Array
) -> None:
    """Add to each line the potentials of the lines that cross it in a free cell, times its gain."""
    gains = cells[1]
    for i in range(start, stop):
        gain, flags, own, total = gains[i % len(gains)], free[i], a[i], 0.0
        for j in range(len(b)):
            rate = gain[j] if flags[j] else 0.0
            total += rate * b[j]
            x[j] += rate * own
        y[i] = total


@inline
def _gaps(cells: Cells, i: int, own: float, b: Array, free: float, gap: Array) -> None:
    """Find how far the potentials must move to free each cell of a row, or else put ``free``."""
    T, gains, lowers, uppers = cells
    t, gain = T[i], gains[i % len(gains)]
    lower, upper = lowers[i % len(lowers)], uppers[i % len(uppers)]
    for j in range(len(b)):
        z = t[j] + gain[j] * (own - b[j])
        below, above = lower[j] - z, z - upper[j]
        far = (below if below > above else above) / gain[j]
        gap[j] = np.inf if lower[j] == upper[j] else far if far > 0 else free


@inline
def least_gaps(
    cells: Cells, start: int, stop: int, a: Array, b: Array, gap: Array, y: Array, x: Array
) -> None:
    """Deal each line's cells into groups, and lower ``y[i, group]`` and ``x[group, j]`` to gaps.

    ``gap`` and the rows of ``x`` are padded with infinity, to a multiple of the groups.
    """
    groups, width = x.shape
    for i in range(start, stop):
        _gaps(cells, i, a[i], b, np.inf, gap)
        for group in range(0, groups, WIDTH):
            least = splat(np.inf)
            for j in range(group, width, groups):
                own, at = load(gap, j), i % groups * width + j
                least = clip(least, -np.inf, own)
                store(x, at, clip(load(x, at), -np.inf, own))
            store(y, i * groups + group, least)


@inline
def collect(
    cells: Cells,
    start: int,
    stop: int,
    a: Array,
    b: Array,
    gap: Array,
    limits: tuple[Array, Array],
    found: Array,
) -> int:
    """List the cells whose gap is within the limit of their row or column, and count them."""
    count, (in_row, in_column) = 0, limits
    for i in range(start, stop):
        _gaps(cells, i, a[i], b, 0.0, gap)
        for j in range(0, len(b), WIDTH):
            hits = at_most(load(gap, j), clip(load(in_column, j), in_row[i], np.inf))
            while hits:
                at = count if count < found.shape[1] else 0
                found[0, at], found[1, at] = i, j + trailing_zeros(hits)
                count, hits = count + 1, hits & (hits - 1)
    return count
