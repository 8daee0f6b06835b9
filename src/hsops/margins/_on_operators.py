"""The projection of an `HSOperator`, which is that operator plus two terms of rank one."""

from __future__ import annotations

import numpy as np

from hsops._arrays import norm
from hsops.containers._table import Table, open_table
from hsops.containers._targets import Targets
from hsops.margins import _on_arrays
from hsops.margins._closed_form import Pair
from hsops.margins._constraint import Constraint, overflow
from hsops.operators._matrix import MatrixOperator
from hsops.operators._operator import Change, HSOperator
from hsops.operators._sum import Sum


def project(C: Constraint, table: Table, step: float) -> HSOperator:
    """Return ``T - step * A†(A T - (s, r))``."""
    T = table.between(C.A.X, C.A.Y)
    _require_real(C)
    if isinstance(T, MatrixOperator) and T._dense:
        return T._like(_on_arrays.project(C, open_table(T._matrix()), step))
    v, u = _correction(C, T)
    result = T + C.A.adjoint(-step * v, -step * u)
    if isinstance(result, Sum) and T._stored() and not isinstance(T, _Projection):
        return _Projection(result, T, C.targets, step)
    return result


def distance(C: Constraint, table: Table) -> float:
    """Return the distance from the set."""
    _require_real(C)
    return float(C.A.adjoint_norm(*_correction(C, table.between(C.A.X, C.A.Y))))


def size(C: Constraint, table: Table) -> float:
    """Return the norm. If that would take a product for each column, one random one gauges it."""
    T = table.between(C.A.X, C.A.Y)
    probe = np.random.default_rng(0).standard_normal(T.shape[1])
    return T.norm() if T._dense or T._is_explicit() else norm(T._on_coords(probe))


def _correction(C: Constraint, T: HSOperator) -> Pair:
    with np.errstate(invalid="ignore", over="ignore"):
        v, u = C.correction(*C.A.of_operator(T))
    if not (np.isfinite(v).all() and np.isfinite(u).all()):
        overflow(np.dtype(np.float64))
    return v, u


def _require_real(C: Constraint) -> None:
    if C.s.dtype.kind == "c":
        raise TypeError("The targets are complex, but T is an operator between real spaces.")


class _Projection(Sum):
    """A projected kernel. Refining it projects anew, or the finer one would miss its targets."""

    def __init__(self, result: Sum, source: HSOperator, targets: Targets, step: float) -> None:
        super().__init__(result._terms())
        self._source, self._targets, self._step = source, targets, step

    def refine(self, tol: float) -> HSOperator:
        from hsops.operators._accuracy import refine

        return refine(self._source, tol, self._again)

    def _forms(self, change: Change) -> list[HSOperator]:
        # The same kernel shows the error in its margins, and a new projection that in the targets.
        return [self._resampled(change), self._again(self._source._resampled(change))]

    def _again(self, T: HSOperator) -> HSOperator:
        return project(Constraint(self._targets.moved_to(T)), open_table(T), self._step)
