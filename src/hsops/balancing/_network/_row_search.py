"""A start for a dense table: each row's potential, by a safeguarded Newton search of its own.

The sum of a row is an increasing, piecewise linear function of its potential. A row is searched
while it is in the processor's cache, so all the searches together read the table only once.
"""

from __future__ import annotations

from math import inf

import cython

from hsops._arrays import Array
from hsops.balancing._network._cell_passes import CellPasses

_MAX_STEPS = 30
#: A row with at most this many free cells is near enough for a working set to take over.
_FEW_FREE = 16


class _Offset:
    """The last row's final potential less a prediction of it, and its change by that row."""

    def __init__(self) -> None:
        self.value, self.change = 0.0, inf

    def update(self, value: float) -> None:
        """Record the offset of one more row."""
        self.value, self.change = value, abs(value - self.value)


def balance_rows(
    cells: CellPasses, start: int, stop: int, a: Array, b: Array, supply: Array
) -> int:
    """Change ``a`` so that some rows sum nearly to their supplies, and count their free cells.

    A row whose ``a`` is NaN starts from where it would balance if it had no bounds.
    """
    cells.require_rows(start, stop, a, b)
    if len(supply) < stop:
        raise ValueError(f"There are {len(supply)} supplies for {stop} rows.")
    free_cells, from_guess, from_first_free = 0.0, _Offset(), _Offset()
    with cython.nogil:
        for i in range(start, stop):
            unclipped, clipped, scale, variance, first_free = cells.survey_row(i, b)
            # Cells far beyond their bounds, such as forbidden ones, must not decide the start.
            guess, plausible_sum = a[i], 1e6 * (scale + abs(supply[i]))
            if guess != guess:
                total = unclipped if abs(unclipped) < plausible_sum else clipped
                guess = (supply[i] - total) / variance
            guess = guess if abs(guess) < inf else 0.0
            # Similar rows end at a similar offset from their guess, or from where their first cell
            # becomes free. Use whichever has been the steadier.
            second_guess = first_free + from_first_free.value
            is_plausible = abs(second_guess - guess) * variance < plausible_sum
            if from_first_free.change < from_guess.change and is_plausible:
                a[i] = second_guess
            elif from_guess.change < abs(from_guess.value) / 2:
                a[i] = guess + from_guess.value
            else:
                a[i] = guess
            if variance > 0:
                a[i], free = _search(cells, i, a[i], b, supply[i], variance)
                free_cells += free
            from_guess.update(a[i] - guess)
            from_first_free.update(a[i] - first_free)
    return int(free_cells)


def count_free(cells: CellPasses, start: int, stop: int, a: Array, b: Array) -> int:
    """Count the free cells of some rows."""
    cells.require_rows(start, stop, a, b)
    free_cells = 0.0
    with cython.nogil:
        for i in range(start, stop):
            free_cells += cells.row_sums(i, a[i], b)[2]
    return int(free_cells)


def _search(
    cells: CellPasses, i: int, potential: float, b: Array, supply: float, variance: float
) -> tuple[float, float]:
    """Return the potential of a row, and its number of free cells. ``variance`` is its total."""
    left, right, step = -inf, inf, inf
    free = above_lower = -1.0
    for _ in range(_MAX_STEPS):
        previous_free, previous_above_lower = free, above_lower
        total, slope, free, above_lower = cells.row_sums(i, potential, b)
        on_same_piece = free == previous_free and above_lower == previous_above_lower
        if total == supply or (slope > 0 and on_same_piece):
            break
        if total < supply:
            left = potential
        else:
            right = potential

        variance /= 2  # While no cell is free, this doubles the step each time.
        previous_step, step = step, (supply - total) / (slope if slope > 0 else variance)
        converging = left < potential + step < right and abs(step) < abs(previous_step) / 2
        if not converging and right - left < inf:
            step = (left + right) / 2 - potential
        potential += step
        # If all cells are free, the step was exact. If few are, none is at its upper bound, and the
        # step was downwards, then only some of those few can still change sides.
        nearly_sparse = 0 < free == above_lower <= _FEW_FREE and step < 0
        if free == len(b) or nearly_sparse:
            break
    return potential, free
