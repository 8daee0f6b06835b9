"""The driver of `rescale`: Newton's method, and epsilon-scaling where that is slow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hsops._arrays import Array, Pair, largest
from hsops.balancing._damped._climb import Climb
from hsops.balancing._damped._entropy import Entropy, Prior, levelled
from hsops.balancing._damped._sums import Scalable
from hsops.balancing._exact._goal import Goal

_HUGE = 1e4  # A logarithm that costs digits to whatever is added to it.
_COOLING = 4.0
_SUSPICIOUS = 12  # Steps after which it is worth asking why they were not enough.


def solve_entropy(
    sums: Scalable,
    prior: Prior,
    target: Array,
    rest: Array,
    goal: Goal,
    doubt: Callable[[Entropy], Pair | None],
    watch: Callable[[Climb], None] | None = None,
) -> Entropy:
    """Scale the cells to the targets.

    If that is slow, ``doubt`` is asked once. It raises if there is no answer, and may return the
    cells that are forced to zero, with the targets for the others.
    """
    duals = np.zeros(sums.count)
    if prior.log:
        Z, duals = _without_huge(sums, prior.cells)
        prior = prior._replace(cells=Z)
    state = Entropy(sums, prior, target, rest, goal, duals)
    if state.climb(steps=_SUSPICIOUS) and largest(state.direction) < 0.1:
        return state
    if mended := doubt(state):
        prior, target = prior.without(mended[0]), mended[1]
        state = Entropy(sums, prior, target, rest, goal, duals)
    if state.climb(steps=_SUSPICIOUS, patience=3) or goal.steps >= goal.max_iter:
        return state
    if not prior.signed:
        Z, shifts = levelled(sums, prior.cells if prior.log else np.log(prior.cells), 0 * duals, 0)
        if (heat := _first_heat(sums, Z)) > 1:
            state = _cooled(sums, Z / heat, (duals + shifts) / heat, heat, target, rest, goal)
    state.climb(watch=watch)
    return state


def _first_heat(sums: Scalable, Z: Array) -> float:
    """Return a divisor of the logarithms that leaves most cells within sight of the largest, 0."""
    Z = np.where(Z < 0, Z, -np.inf)
    gaps = -sums.maxima(Z, 0)
    if not np.isfinite(gaps).any():
        return 1.0
    # Cells far below all others are barred. To heat those would cost the duals their digits.
    depths = -Z[-1e5 * np.median(gaps[np.isfinite(gaps)]) <= Z]
    return float(np.median(depths[:: 1 + len(depths) // 10_000])) / 10


def _cooled(
    sums: Scalable, Z: Array, duals: Array, heat: float, target: Array, rest: Array, goal: Goal
) -> Entropy:
    """Solve roughly with logarithms that are flatter by ``heat``, and steepen them by stages."""
    while heat > 1:
        with goal.loosened(1e-3):
            state = Entropy(sums, Prior(Z, log=True, signed=False), target, rest, goal, duals)
            state.climb(steps=4 * _SUSPICIOUS)
        by = min(heat, _COOLING)
        Z, duals, heat = by * state.logarithms(), by * state.duals, heat / by
    return Entropy(sums, Prior(Z, log=True, signed=False), target, rest, goal, duals)


def _without_huge(sums: Scalable, Z: Array) -> tuple[Array, Array]:
    """Shift lines of huge logarithms to 0, the hugest first: they would swallow the others."""
    shifts = np.zeros(sums.count)
    while True:
        tops = [sums.maxima(Z, k) for k in range(len(sums.families))]
        sizes = [np.abs(np.nan_to_num(top, neginf=0)) for top in tops]
        if (most := max(map(largest, sizes))) <= _HUGE:
            return Z, shifts
        # One huge column makes every row look huge, so take the family with the fewest such lines.
        counts = np.array([np.count_nonzero(size > most / 1e3) for size in sizes])
        k = int(np.argmin(np.where(counts, counts, np.inf)))
        shift = np.zeros(sums.count)
        shift[sums.families[k]] = np.where(sizes[k] > most / 1e3, -tops[k], 0)
        Z, shifts = Z + sums.spread(shift), shifts + shift
