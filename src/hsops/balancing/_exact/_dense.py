"""Quick ways through a large dense table, which need no array of its size beside the answer.

With most cells free, Newton's method runs on fused passes. With few free, it runs on a short list
of the cells nearest to being free, and a full pass confirms the answer. The list grows until it
does; in the end that is all cells, so these are shortcuts and never change the answer.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hsops._arrays import EPS, Array, largest, native
from hsops._native._threads import Result, run, spans
from hsops.balancing._exact._goal import Answer, Goal
from hsops.balancing._exact._guide import Guide
from hsops.balancing._exact._network import Network, Slack
from hsops.balancing._exact._newton import solve_edges
from hsops.balancing._loops import _grid

_MOSTLY_FREE = 0.1
_GROUPS = 64  # A line offers about 0.7 times as many cells to the first list.
_LIST_STEPS = 500
_BLUR = 1e-6  # With more rounding in the potentials, a pass cannot tell which cells are free.
_PATIENCE = 3  # Full Newton steps that may fail to gain.


class _State(NamedTuple):
    """For each node: what it still needs, its traffic, its tolerance, and its total free gain."""

    need: Array
    size: Array
    tol: Array
    slope: Array
    #: How fast its supply falls as its potential rises.
    give: Array


def solve_dense(network: Network, goal: Goal, p: Array | None = None) -> Answer:
    """Solve a network whose edges form a matrix, from the potentials ``p`` if there are any."""
    grid, (m, n) = _Grid(network, goal), network.start.shape
    if grid.start(p) > _MOSTLY_FREE * m * n and grid.newton():
        return Answer(grid.out, grid.p, network.supply)
    for attempt in itertools.count():
        groups = _GROUPS * 2 ** (attempt // 3)
        if groups * (m + n) > m * n or goal.steps >= goal.max_iter:
            break
        if attempt > 1:
            grid.solve_rows()
        if (solved := grid.on_short_list(groups)) is None:
            break
        if solved:
            return Answer(grid.out, grid.p, network.supply)
    p = grid.p if np.isfinite(grid.p).all() else None
    del grid
    return solve_edges(network, goal, p)


def by_passes(network: Network, slack: Slack | None, goal: Goal) -> Answer | None:
    """Try Newton's method on the table as it is, with totals that may move as terms of their own.

    That needs no border, no bounds for the fixed cells, and no reconciling: an answer proves that
    the supplies agree. If there is none, nothing is known.
    """
    grid, steps = _Grid(network, goal, slack), goal.steps
    if slack is not None and slack.gain[: len(network.start)].any():
        free = grid.start(np.zeros(len(grid.p)))  # The rows have no targets to start from.
    else:
        free = grid.start(None)
    if free > _MOSTLY_FREE * network.start.size and grid.newton():
        supply = grid.supply
        if slack is None or np.all(
            (slack.lower <= supply) & (supply <= slack.upper) | (slack.gain == 0)
        ):
            return Answer(grid.out, grid.p, supply)
    goal.steps = steps
    return None


class _Grid:
    def __init__(self, network: Network, goal: Goal, slack: Slack | None = None) -> None:
        self._network, self._goal, self._slack = network, goal, slack
        #: What the nodes are to send, as last measured.
        self.supply = network.supply if slack is None else slack.start
        m, n = self._shape = network.start.shape
        wide = (
            np.atleast_2d(a) for a in (network.start, network.gain, network.lower, network.upper)
        )
        self._cells = tuple(native(np.broadcast_to(a, (len(a), n))) for a in wide)
        self._parts = spans(m, m * n, most=8)
        self.p, self.out = np.concatenate([np.full(m, np.nan), np.zeros(n)]), np.empty((m, n))
        self._a, self._b = self.p[:m], self.p[m:]

    def _pass(self, loop: Callable[..., Result], rows: slice, *more: object) -> Result:
        return loop(self._cells, rows.start, rows.stop, self._a, self._b, *more)

    def start(self, p: Array | None) -> int:
        """Take up some potentials, or find some. Return the number of free cells."""
        if p is None:
            return self.solve_rows()
        self.p[:], free = p, np.empty(self._shape, np.uint8)
        self._evaluate(False, free)
        return int(np.count_nonzero(free))

    def _ground(self) -> None:
        """Measure the potentials from the ground, whose edges have the gain to magnify errors."""
        if self._network.ground is not None:
            self.p -= self.p[self._network.ground]

    def solve_rows(self) -> int:
        """Bring each row near its target, and return the number of free cells."""
        more = self.supply, _GROUPS // 2
        return sum(run(lambda rows: self._pass(_grid.solve_rows, rows, *more), self._parts))

    def _evaluate(self, write: bool = True, free: Array | None = None) -> _State:
        """Measure the table, and if asked write it into ``out`` and mark its free cells."""
        m, n = self._shape
        y = np.empty((3, m))

        def work(rows: slice) -> Array:
            x, out = np.zeros((3, n)), self.out if write else np.empty((1, n))
            marks = np.empty((1, n), np.uint8) if free is None else free
            self._pass(_grid.evaluate, rows, out, marks, y, x)
            return x

        total, size, slope = np.concatenate([y, sum(run(work, self._parts))], axis=1)
        total[m:] *= -1
        give = np.zeros(m + n)
        if self._slack is not None:
            start, gain, lower, upper = self._slack
            wanted = start - gain * self.p
            give = np.where((lower < wanted) & (wanted < upper) | (gain == np.inf), gain, 0)
            self.supply = np.where(gain == np.inf, total, np.clip(wanted, lower, upper))
        size += np.abs(self.supply)
        return _State(self.supply - total, size, self._goal.tolerance(size), slope, give)

    def newton(self) -> bool:
        """Take full Newton steps while they work, and tell whether they got there."""
        goal, free = self._goal, np.empty(self._shape, np.uint8)
        best, kept, patience, last = np.inf, self.p.copy(), _PATIENCE, False
        while patience and goal.steps < goal.max_iter:
            state = self._evaluate(last, free)
            if (error := largest(state.need / state.tol)) <= 1:
                if not last:
                    self._evaluate()
                return True
            if error < best / 1.5:
                best, kept, patience = error, self.p.copy(), _PATIENCE
            else:
                patience -= 1
            relative = largest(state.need / (state.size + state.tol))
            shrink = max(min(relative, 0.1) ** 1.2, 0.1 / error)
            self.p += self._newton_step(state, free, shrink)
            self._ground()
            goal.count_step()
            last = shrink * error < 1
        self.p[:] = kept
        return False

    def _newton_step(self, state: _State, free: Array, shrink: float) -> Array:
        (m, n), gains, live = self._shape, self._cells[1], state.slope + state.give > 0
        root = np.sqrt(np.where(live, state.slope + state.give, np.inf))

        def laplacian(scaled: Array) -> Array:
            p, y = scaled / root, np.empty(m)

            def work(rows: slice) -> Array:
                x, own = np.zeros(n), gains[rows] if len(gains) > 1 else gains
                _grid.neighbours(own, free[rows], p[rows], p[m:], y[rows], x)
                return x

            return np.asarray(scaled - np.concatenate([y, sum(run(work, self._parts))]) / root)

        gap = 0 if state.give.any() else state.need[live].sum() / (state.slope.sum() or 1)
        rhs = (state.need - state.slope * gap) / root
        size = largest(rhs) or 1.0
        # The eigenvalues cluster at 1, but for a 2 that raises rows and lowers columns: halve that.
        odd = np.sqrt(state.slope / (2 * state.slope.sum() or 1)) * np.repeat([1, -1], [m, n])
        odd *= root < np.inf
        matrix, halving = (
            LinearOperator((m + n, m + n), action, dtype=np.float64)
            for action in (laplacian, lambda r: r - odd * np.sum(odd * r))
        )
        with np.errstate(all="ignore"):  # If the free cells fall into blocks, the list takes over.
            step = cg(matrix, rhs / size, rtol=shrink, maxiter=30, M=halving)[0] * size / root
        return np.asarray(step if np.isfinite(step).all() else np.zeros_like(step))

    def on_short_list(self, groups: int) -> bool | None:
        """Solve with all other cells held, and tell if that solves all. None: no list will."""
        if (where := self._short_list(groups)) is None:
            return None
        network, g = self._network, self._network.graph(self.p, where)
        ends = where[0], self._shape[0] + where[1]

        def by_node(listed: Array, sign: int) -> Array:
            sent, taken = (np.bincount(end, listed, len(self.p)) for end in ends)
            return sent + sign * taken

        supply, rest = network.supply, np.zeros(len(self.p))
        if network.lower.any() or not np.isinf(network.upper).all():  # The other cells carry flow.
            state, listed = self._evaluate(), self.out[where]
            rest = np.maximum(state.size - np.abs(supply) - by_node(np.abs(listed), 1), 0)
            supply = state.need + by_node(listed, -1)
        guide = Guide(network, g, supply, self._goal, rest)
        self.p[:], balanced = guide.settle(network.start[where], self.p, _LIST_STEPS)
        self._ground()
        least = guide.nodes.size.min(where=guide.nodes.size > 0, initial=np.inf)
        gain = network.gain if network.ground is None else network.gain[:-1, :-1]
        if not EPS * largest(self.p) * gain.max() < _BLUR * least:
            return None
        if not balanced:
            return False
        flow = np.clip(g.z, g.lower, g.upper)  # With digits that p has lost.
        unmet = self._evaluate().need + by_node(self.out[where] - flow, -1)
        self.out[where] = flow
        return bool(np.all(np.abs(unmet) <= 2 * guide.nodes.tol))

    def _short_list(self, groups: int) -> tuple[Array, ...] | None:
        # The median of the least slacks of some groups stands for a quantile, with little sorting.
        m, n = self._shape
        y, width = np.empty((m, groups)), -(-n // groups) * groups

        def least(rows: slice) -> Array:
            x = np.full((groups, width), np.inf)
            self._pass(_grid.least_slacks, rows, np.full(width, np.inf), y, x)
            return x

        x = reduce(np.minimum, run(least, self._parts)).T
        limits = tuple(np.sort(own)[:, groups // 2].clip(0, 1e300) for own in (y, x))

        def collect(rows: slice) -> Array:
            room, count = 0, groups * (m + n) // len(self._parts)
            while count > room:
                room, found = count, np.empty((2, count), np.intp)
                count = self._pass(_grid.collect, rows, np.full(width, np.inf), limits, found)
            return found[:, :count]

        row, col = np.concatenate(run(collect, self._parts), axis=1)
        return (row, col) if len(row) < m * n / 2 else None
