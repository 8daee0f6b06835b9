"""The cost of `nearest`: a cell is ``clip(start + gain * (A' duals), lower, upper)``."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, largest
from hsops.balancing._damped._climb import Climb
from hsops.balancing._damped._sums import Sparse
from hsops.balancing._exact._goal import Goal
from hsops.balancing._loops._ascent import crossing
from hsops.balancing._two_sum import grown

_MOST_MOVES = 64  # About 40 span the float range.


class Ramps(NamedTuple):
    """A list of cells that can move."""

    start: Array
    gain: Array
    lower: Array
    upper: Array


class Quadratic(Climb):
    """The state of the method. The cells are stepped, since large duals would cancel digits."""

    def __init__(self, sums: Sparse, ramps: Ramps, target: Array, rest: Array, goal: Goal) -> None:
        super().__init__(sums, target, rest, goal)
        self._lines, self._ramps, self._z = sums, ramps, ramps.start.copy()
        self._duals, self._all_gain = np.zeros(sums.count), sums.traffic(ramps.gain)
        self._travel = np.zeros(sums.count)
        least = min(a.min(where=a > 0, initial=1e300) for a in map(np.abs, (target, ramps.start)))
        self._dust = 64 * EPS * least
        self._measure()

    @property
    def duals(self) -> Array:
        return self._duals

    def _measure(self) -> None:
        sums, (_, _, lower, upper) = self._lines, self._ramps
        self.cells = np.clip(self._z, lower, upper)
        self.need = self._target - sums.take(self.cells)
        self.size = self._rest + sums.traffic(np.abs(self.cells))
        # A line that tends to zero is never met to its own size, until it is zero.
        if (null := (self.size > 0) & (self.size <= self._dust) & (self._rest == 0)).any():
            dust = (sums.spread(null) != 0) & (self.cells != np.clip(0, lower, upper))
            if dust.any():
                self._z[dust] = 0
                self._measure()

    def _step(self) -> None:
        sums, (_, gain, lower, upper), z = self._lines, self._ramps, self._z
        weights = gain * ((lower <= z) & (z <= upper))
        slope = sums.traffic(weights)
        idle = self._all_gain / max(self._caution * self.relative, 1e-14) * 1e-2
        need = self._newton(weights, slope, np.where(slope > 0, slope, idle))
        d, length = self.direction, largest(self.direction)
        # The slope of the dual is taken for a step of length 1, or it would square the data.
        if not (rise := (need * (d / length)).sum()) > 0:
            return self._learn(whole=False)
        change = sums.spread(d / length)
        speed, t = gain * change * length, 1.0
        left = rise - ((np.clip(z + speed, lower, upper) - self.cells) * change).sum()
        if left < -0.1 * rise:
            t = self._top(speed, change, rise)
        elif left > 0.1 * rise:  # A plateau. But rounding alone must not carry the duals across it.
            noise = 8 * EPS * (np.abs(d / length) * self.size).sum()
            t = max(self._top(speed, change, rise - noise), 1) if left > noise else 1
        self._learn(whole=t > 0.3)
        self._z, self._duals = z + t * speed, self._duals + t * d
        self._travel += t * np.abs(d)
        return self._measure()

    def settle(self, lines: Array, watch: Callable[[Climb], None]) -> None:
        """Climb, for plain sums, until the cells are those of the duals to their last digits.

        A cell that swings far out and back loses digits. So after a long way, the cells are worked
        out anew from the exact sum of the moves, and the next climb starts from there.
        """
        start, gain, lower, upper = self._ramps
        exact, moves = [start / gain], list[Array]()
        while self.climb(watch=watch) and len(moves) < _MOST_MOVES:
            tol = np.maximum(self._goal.tolerance(self.size), 64 * EPS * self.size) + self._dust
            tol = tol[lines].min(axis=0)
            if np.all(EPS * gain * self._lines.spread(self._travel) <= tol):
                break
            for own in lines:
                exact = grown(exact, self._duals[own])
            z = gain * sum(exact)
            if not np.any(np.abs(np.clip(z, lower, upper) - self.cells) > tol):
                break
            moves.append(self._duals)
            self._z, self._duals = np.where(np.isnan(z), self._z, z), np.zeros(len(self._duals))
            self._travel[:] = 0
            self._measure()
        self._duals = sum(moves, self._duals)

    def _top(self, speed: Array, change: Array, rise: float) -> float:
        """Return the step to the top of the dual, which is piecewise quadratic."""
        a, b = ((bound - self._z) / speed for bound in self._ramps[2:])
        start, stop = np.maximum(np.minimum(a, b), 0), np.maximum(a, b)
        ramps = np.column_stack([speed * change, start, stop])[(start < stop) & (speed != 0)]
        return crossing(ramps, len(ramps), rise)[0]
