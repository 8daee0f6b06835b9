"""What all problems of one call share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import Array
from hsops.balancing._exact._goal import Goal
from hsops.balancing._exact._network import Side
from hsops.balancing._solution import Stopping
from hsops.containers._targets import Targets
from hsops.margins._consistency import rounding_level


class Rounding(NamedTuple):
    """How much of a gap rounding can explain."""

    targets: float = 0.0  #: Relative to the targets in it.
    data: float = 0.0  #: Relative to the cells and bounds in it.
    sums: float = 0.0  #: Relative to the answer: the sums of a centred table are all rounding.


@dataclass(frozen=True, eq=False)
class Setting:
    """What all problems of a call share. ``e`` and ``f`` are divided by ``scales``, to near 1."""

    targets: Targets
    rows: Side
    cols: Side
    scales: tuple[float, float]
    stopping: Stopping
    integer: bool
    refuse: bool
    #: The precision of the cells' dtype, and the coarser of the bounds'.
    cell_eps: float
    bound_eps: float

    @property
    def factors(self) -> Array:
        """What each line's target is multiplied by, to be a supply."""
        return np.concatenate([self.rows.factor, self.cols.factor])

    def by_side(self, pair: Any) -> Array:
        """Repeat one value for each row, and another for each column."""
        return np.repeat(pair, self.targets.layout.shape[-2:])

    def ease(self) -> Array:
        """Return how readily each supply moves, for least squares in the user's own units."""
        units = np.maximum(min(self.scales) / np.array(self.scales), 1e-50) ** 2
        own = self.factors * np.concatenate([self.rows.unit, self.cols.unit])
        return np.asarray(own * self.by_side(units))

    def rounding(self) -> Rounding:
        """Return the allowances for rounding. Integers get none."""
        if self.integer:
            return Rounding()
        eps, (m, n) = self.targets.eps, self.targets.layout.shape[-2:]
        return Rounding(
            rounding_level(eps, m, n),
            rounding_level(max(eps, self.cell_eps, self.bound_eps), m, n),
            4 * min(eps, self.cell_eps),
        )

    def goal(self, nodes: int) -> Goal:
        """Return where to stop: well within the user's tolerance, to leave room for rounding."""
        atol, rtol = self.stopping.atol, self.stopping.rtol
        if self.integer:  # The real optimum is only a start, so no tolerance of the user's applies.
            atol, rtol = 1e-9, 1e-14
        each = np.abs(self.factors) * self.by_side(atol / np.array(self.scales))
        # np.resize gives each twin the value of its line.
        return Goal(
            np.resize(each / 4, nodes), rtol / 8, self.rounding().data, self.stopping.max_iter
        )
