"""What all problems of one call share, and the sizes that tolerances are measured against."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import Array, largest
from hsops.containers._targets import Targets
from hsops.margins._consistency import rounding_level
from hsops.solvers._exact._network import Side
from hsops.solvers._solution import Stopping

#: The scale is no less than this share of the entries of T, for targets that are all zero.
_START_SHARE = 1e-6


class Rounding(NamedTuple):
    """How much of a gap rounding can explain."""

    targets: float = 0.0  #: Relative to the targets in it.
    data: float = 0.0  #: Relative to the cells and bounds in it.
    noise: float = 0.0  #: Outright, since the sums of a centred table are all rounding.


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

    def rounding(self, entry: float) -> Rounding:
        """Return the allowances for a table whose entries have this size. Integers get none."""
        if self.integer:
            return Rounding()
        eps, (m, n) = self.targets.eps, self.targets.layout.shape[-2:]
        reach = np.sqrt(np.prod([np.sum(s.factor * s.unit) for s in (self.rows, self.cols)]))
        return Rounding(
            rounding_level(eps, m, n),
            rounding_level(max(eps, self.cell_eps, self.bound_eps), m, n),
            8 * min(eps, self.cell_eps) * entry * reach,
        )

    def scale(self, entry: Array | float, s: Array, r: Array) -> Array:
        """Return the size of the data, from the mean size of T's entries and the scaled targets."""
        weight = max(largest(side.direction * side.weights) for side in (self.rows, self.cols))
        target = np.maximum(np.abs(s).max(axis=-1), np.abs(r).max(axis=-1))
        return np.asarray(np.maximum(target, _START_SHARE * entry * weight))

    def tolerances(self, scale: Array) -> tuple[Array, Array]:
        """Return the errors allowed in scaled rows and in scaled columns."""
        y, x = (self.stopping.atol / own + self.stopping.rtol * scale for own in self.scales)
        return y, x
