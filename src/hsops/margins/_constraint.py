"""The set of operators with given margins, for one layout of table."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from hsops._arrays import Array
from hsops.containers._table import Table
from hsops.containers._targets import Targets
from hsops.margins import _consistency
from hsops.margins._closed_form import Pair
from hsops.margins._map import MarginMap


class Constraint:
    """``A T = (s, r)``, where ``s`` and ``r`` are the targets, scaled and reconciled."""

    def __init__(self, targets: Targets) -> None:
        self.targets = targets
        self.A = A = MarginMap(targets.e, targets.f, targets.X, targets.Y)
        with np.errstate(over="ignore", invalid="ignore"):
            self.s, self.r = A.onto_range(*A.scaled(targets.rows, targets.cols))
        if not (np.isfinite(self.s).all() and np.isfinite(self.r).all()):
            overflow(np.dtype(np.float64))

    def correction(self, y: Array, x: Array) -> Pair:
        """Return the factors of ``A†(A T - (s, r))`` from the margins of T: Theorem 2.8."""
        return self.A.pinv(y - self.s, x - self.r)

    def report_conflict(self, inconsistent: str, table: Table | None = None) -> bool:
        """Tell the user, in the way they chose, if the targets conflict. Return whether we did."""
        _consistency.require_policy(inconsistent)
        if inconsistent == "reconcile" or self.targets.arguments.traced:
            return False
        if finding := _consistency.conflict(self.A, self.targets, table):
            _consistency.report(finding, inconsistent)
        return bool(finding)

    def result_dtype(self, working: np.dtype[Any]) -> np.dtype[Any]:
        """Return the dtype of a projection: complex targets make it complex."""
        return np.result_type(working, np.complex64) if self.s.dtype.kind == "c" else working


def overflow(dtype: np.dtype[Any]) -> NoReturn:
    """Refuse a problem whose numbers leave the float range."""
    mend = "Pass T as float64." if np.finfo(dtype).bits < 64 else "Scale the data down."
    raise ValueError(f"The margins or the projection of T overflow {dtype}. {mend}")
