"""The fused step of the splitting methods; ``_fused.py`` derives it."""

from collections.abc import Sized
from typing import NamedTuple, TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops._native._jit import inline, jit
from hsops._native._simd import WIDTH, as_stored, at_most, clip, load, rint, splat, sqrt, store
from hsops.containers._dense._loops import clamp
from hsops.margins._small._lanes import solve, work_arrays

Lanes: TypeAlias = Array  # One number for each of WIDTH problems; compiled, it is a register.
Gains: TypeAlias = tuple[float, ...]


class Variant(NamedTuple):
    """Which of the three steps to take, and whether the box holds only whole numbers."""

    keeps: bool
    reflects: bool
    integer: bool


class Limits(NamedTuple):
    """When to stop. ``share`` of the first point's norm is a floor for the scale."""

    max_iter: int
    atol: float
    rtol: float
    share: float


@inline
def _into_box(z: float, lower: float, upper: float, integer: bool) -> float:
    z = clamp(z, lower, upper)
    return float(np.rint(z)) if integer else z


@jit
def sweep(
    Z: Array,
    start: int,
    stop: int,
    factors: tuple[Array, Array, Array, Array],
    bounds: tuple[Array, Array],
    variant: Variant,
    y: Array,
    x: Array,
) -> float:
    """Step some rows of a large Z, and take the margins and squared norm of the new point."""
    (v, e, f, u), (lower, upper), (keeps, _, integer) = factors, bounds, variant
    square = 0.0
    for i in range(start, stop):
        row, low, high = Z[i], lower[min(i, len(lower) - 1)], upper[min(i, len(upper) - 1)]
        vi, fi, total = v[i], f[i], 0.0
        for j in range(len(e)):
            base = row[j] if keeps else _into_box(row[j], low[j], high[j], integer)
            row[j] = z = Z.dtype.type(base - (vi * e[j] + fi * u[j]))
            point = np.float64(_into_box(z, low[j], high[j], integer))
            total += point * e[j]
            x[j] += point * fi
            square += point * point
        y[i] = total
    return square


class Problems(NamedTuple):
    """A stack of small problems, flattened. Bounds and targets may have one line for all."""

    starts: Array
    lower: Array
    upper: Array
    rows: Array
    cols: Array
    e: Array
    f: Array


class Results(NamedTuple):
    """One line for each problem. ``history`` has no columns if none is kept."""

    x: Array
    scale: Array
    iterations: Array
    residual: Array
    history: Array


class Queue(NamedTuple):
    """Problems that wait for a lane, and the state of the eight that have one."""

    waiting: Array  #: The next problem, and the one at which to stop.
    problem: Array  #: The problem in each lane, or -1.
    Z: Array
    X: Array  #: The point, P_A(Z).
    lower: Array
    upper: Array
    rows: Array
    cols: Array
    y: Array  #: d(X), and then the factors of the correction.
    x: Array
    dy: Array  #: d(Z), for Douglas-Rachford.
    dx: Array
    steps: Array
    floor: Array  #: The least scale.
    scale: Array
    gap: Array  #: Squared.


def new_queue(part: slice, m: int, n: int) -> Queue:
    """Return a queue for some of the problems."""
    arrays = work_arrays(*[m * n] * 4, *[m, n] * 3, 1, 1, 1, 1)
    return Queue(np.array([part.start, part.stop]), np.full(WIDTH, -1), *arrays)


@inline
def _first_norm(q: Queue, lane: int) -> float:
    """Return the norm of the first point if zero lies in both sets, and otherwise 0."""
    square, holds_zero = 0.0, True
    for targets in q.rows, q.cols:
        for line in range(len(targets)):
            holds_zero &= targets[line, lane] == 0
    for c in range(len(q.Z)):
        lower, upper = q.lower[c, lane], q.upper[c, lane]
        square += clamp(q.Z[c, lane], lower, upper) ** 2
        holds_zero &= lower <= 0 <= upper
    return float(np.sqrt(square)) if holds_zero else 0.0


@inline
def _admit(p: Problems, q: Queue, lane: int, share: float) -> None:
    """Give a lane its next problem, with a correction of zero."""
    k, m, n = q.waiting[0], len(p.f), len(p.e)
    q.problem[lane] = k if k < q.waiting[1] else -1
    if k == q.waiting[1]:
        return
    q.waiting[0] += 1
    for j in range(n):
        q.cols[j, lane] = p.cols[min(k, len(p.cols) - 1), j]
        q.dx[j, lane], q.x[j, lane] = -q.cols[j, lane], 0.0
    for i in range(m):
        q.rows[i, lane] = p.rows[min(k, len(p.rows) - 1), i]
        total = -q.rows[i, lane]
        for j in range(n):
            c = i * n + j
            q.Z[c, lane] = q.X[c, lane] = z = np.float64(p.starts[k, c])
            q.lower[c, lane] = p.lower[min(k, len(p.lower) - 1), c]
            q.upper[c, lane] = p.upper[min(k, len(p.upper) - 1), c]
            total += z * p.e[j]
            q.dx[j, lane] += z * p.f[i]
        q.dy[i, lane], q.y[i, lane] = total, 0.0
    q.steps[0, lane], q.floor[0, lane] = 0, share * _first_norm(q, lane) if share else 0.0


@inline
def _step(
    p: Problems, sides: tuple[Sized, Sized], gains: Gains, variant: Variant, q: Queue
) -> Lanes:
    """Step every lane, and return the squares of the gaps."""
    keeps, reflects, integer = variant
    (m, n), e, f = (len(sides[0]), len(sides[1])), p.e, p.f
    base = q.Z if keeps else q.X
    y_square = x_square = along_f = along_e = splat(0.0)
    for i in range(m):
        v, fi, total = load(q.y, i * WIDTH), f[i], splat(0.0)
        for j in range(n):
            at = (i * n + j) * WIDTH
            z = load(base, at) - v * e[j] - fi * load(q.x, j * WIDTH)
            if keeps:
                store(q.Z, at, z)
            point = clip(z, load(q.lower, at), load(q.upper, at))
            point = as_stored(p.starts, rint(point) if integer else point)
            store(q.X, at, point)
            total += point * e[j]
        total -= load(q.rows, i * WIDTH)
        y_square, along_f = y_square + total * total, along_f + total * fi
        store(q.y, i * WIDTH, _direction(total, q.dy, i, reflects))
    for j in range(n):
        total = splat(0.0)
        for i in range(m):
            total += load(q.X, (i * n + j) * WIDTH) * f[i]
        total -= load(q.cols, j * WIDTH)
        x_square, along_e = x_square + total * total, along_e + total * e[j]
        store(q.x, j * WIDTH, _direction(total, q.dx, j, reflects))
    solve(q.y, q.x, m, n, e, f, gains)
    # |A† d|^2 is the inner product of d with its own factors (v, u).
    v_gain, v_pull, u_gain, u_pull = gains
    gap = v_gain * (y_square - v_pull * along_f * along_f)
    square: Lanes = clip(gap + u_gain * (x_square - u_pull * along_e * along_e), 0.0, np.inf)
    return square


@inline
def _scale(q: Queue) -> Lanes:
    square = splat(0.0)
    for c in range(len(q.X)):
        square += load(q.X, c * WIDTH) * load(q.X, c * WIDTH)
    scale: Lanes = clip(sqrt(square), load(q.floor, 0), np.inf)
    return scale


@inline
def _direction(of_point: Lanes, of_state: Array, line: int, reflects: bool) -> Lanes:
    """Return the margin that the next correction removes."""
    if not reflects:
        return of_point
    state: Lanes = load(of_state, line * WIDTH) - of_point
    store(of_state, line * WIDTH, state)
    return of_point - state


@inline
def advance(
    p: Problems,
    sides: tuple[Sized, Sized],
    gains: Gains,
    variant: Variant,
    limits: Limits,
    budget: int,
    q: Queue,
    out: Results,
) -> int:
    """Take up to ``budget`` steps, and return how many problems finished.

    A lane whose problem is done takes the next at once, so none waits for a slow neighbour.
    ``sides`` are two things of lengths m and n; if they are tuples, those are constants.
    """
    max_iter, atol, rtol, share = limits
    live = finished = 0
    for lane in range(WIDTH):
        if q.problem[lane] < 0:
            _admit(p, q, lane, share)
        live |= (q.problem[lane] >= 0) << lane
    for _ in range(budget):
        gap = _step(p, sides, gains, variant, q)
        steps = load(q.steps, 0)
        store(q.gap, 0, gap)
        store(q.steps, 0, steps + 1.0)
        scale = _scale(q) if rtol else splat(0.0)
        store(q.scale, 0, scale)
        allowed = atol + rtol * scale
        leaving = live & (at_most(gap, allowed * allowed) | at_most(max_iter, steps))
        if not (leaving or out.history.shape[1]):
            continue
        for lane in range(WIDTH):
            k, step = q.problem[lane], int(q.steps[0, lane]) - 1
            if leaving >> lane & 1:
                out.scale[k], out.iterations[k] = q.scale[0, lane], step
                out.residual[k] = np.sqrt(q.gap[0, lane])
                for c in range(out.x.shape[1]):
                    out.x[k, c] = q.X[c, lane] + 0.0  # Never -0.0.
                for later in range(step, out.history.shape[1]):
                    out.history[k, later] = np.sqrt(q.gap[0, lane])
                _admit(p, q, lane, share)
                live ^= (q.problem[lane] < 0) << lane
                finished += 1
            elif k >= 0 and out.history.shape[1]:
                out.history[k, step] = np.sqrt(q.gap[0, lane])
        if not live:
            break
    return finished
