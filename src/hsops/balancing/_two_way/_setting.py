"""What all problems of one call share."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, DType, largest, precision
from hsops.balancing._exact._goal import Goal
from hsops.balancing._exact._network import Side
from hsops.balancing._exact._reconcile import Rounding
from hsops.balancing._request import Request
from hsops.balancing._solution import Stopping
from hsops.containers._targets import Targets
from hsops.margins._consistency import rounding_level
from hsops.spaces._space import is_plain

TRY_SPLITTING = "Try douglas_rachford with Box(integer=True), which looks for any such matrix."


@dataclass(frozen=True, eq=False)
class Setting:
    """What all problems of a call share. ``e`` and ``f`` are divided by ``scales``, to near 1."""

    targets: Targets
    request: Request
    rows: Side
    cols: Side
    scales: tuple[float, float]
    stopping: Stopping
    rounding: Rounding
    count: Callable[[int], object]

    @classmethod
    def of(
        cls,
        targets: Targets,
        request: Request,
        dtype: DType,
        bound_eps: float,
        count: Callable[[int], object],
    ) -> Setting:
        """Return it for cells of some dtype, whose bounds came in the precision ``bound_eps``."""
        X, Y, e, f = targets.X, targets.Y, targets.e, targets.f
        if targets.several:
            raise ValueError(
                "With conditions on cells, nearest takes one e and one f. For several, use "
                "dykstra(Box(lower, upper), MarginSet(rows, cols, e, f), T)."
            )
        (m, n), eps, cell_eps = targets.layout.shape[-2:], targets.eps, precision(dtype)
        sizes = largest(e) or 1.0, largest(f) or 1.0
        if request.integer:
            if not is_plain(X, Y) or any(len(np.unique(np.abs(d[d != 0]))) > 1 for d in (e, f)):
                raise ValueError(
                    "integer=True needs plain sums: Euclidean spaces without weights, and in each "
                    "of e and f, entries of one size or zero. Others are no flow problem. "
                    f"{TRY_SPLITTING}"
                )
            scales, rounding = sizes, Rounding()
        else:
            scales = 2.0 ** (math.frexp(sizes[0])[1] - 1), 2.0 ** (math.frexp(sizes[1])[1] - 1)
            levels = (rounding_level(own, m, n) for own in (eps, max(eps, cell_eps, bound_eps)))
            rounding = Rounding(next(levels), next(levels), 4 * min(eps, cell_eps))
        rows = Side(f / scales[1], np.asarray(Y.gram_diagonal))
        cols = Side(e / scales[0], np.asarray(X.gram_diagonal))
        return cls(targets, request, rows, cols, scales, request.stopping(dtype), rounding, count)

    def line(self, v: int) -> tuple[str, Hashable]:
        """Return the side and the label of a node."""
        rows, cols = self.targets.layout.axes[-2:]
        return ("rows", rows.label(v)) if v < rows.size else ("cols", cols.label(v - rows.size))

    @cached_property
    def factors(self) -> Array:
        """What each line's target is multiplied by, to be a supply."""
        return np.concatenate([self.rows.factor, self.cols.factor])

    @property
    def plain(self) -> bool:
        """Whether each cell is its own flow."""
        return bool(np.all(self.factors == 1))

    def by_side(self, pair: ArrayLike) -> Array:
        """Repeat one value for each row, and another for each column."""
        return np.repeat(pair, self.targets.layout.shape[-2:])

    def ease(self) -> Array:
        """Return how readily each supply moves, for least squares in the user's own units."""
        units = np.maximum(min(self.scales) / np.array(self.scales), 1e-50) ** 2
        own = self.factors * np.concatenate([self.rows.unit, self.cols.unit])
        return np.asarray(own * self.by_side(units))

    def goal(self) -> Goal:
        """Return where to stop: well within the user's tolerance, to leave room for rounding."""
        atol, rtol = self.stopping.atol, self.stopping.rtol
        if (
            self.request.integer
        ):  # The real optimum is only a start, so no tolerance of the user's applies.
            atol, rtol = 1e-9, 1e-14
        each = np.abs(self.factors) * self.by_side(atol / np.array(self.scales))
        return Goal(
            each / 4,
            rtol / 8,
            self.rounding.data,
            self.stopping.max_iter,
            self.count,
        )
