"""The projection of an `HSOperator`, which is that operator plus two terms of rank one."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from hsops._arrays import Array, norm
from hsops.algebra._entries import matrix
from hsops.algebra._rules import is_explicit
from hsops.algebra._stored import Dense, matrix_form
from hsops.containers._table import Table, open_table
from hsops.containers._targets import Targets
from hsops.margins import _on_arrays
from hsops.margins._closed_form import Pair
from hsops.margins._constraint import Constraint, overflow
from hsops.operators._kinds import KernelOperator
from hsops.operators._operator import HSOperator, derived, form_of, wrap_hs
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._vector import Vector

_POINT = Euclidean(1)


def project(C: Constraint, table: Table, step: float) -> HSOperator:
    """Return ``T - step * A†(A T - (s, r))``."""
    T = table.between(C.A.X, C.A.Y)
    _require_real(C)
    dense = isinstance(form_of(T), Dense)
    make = partial(_projection if dense else _change, step)
    made = remember_targets(make(C, T), make, C.targets, T)
    return made if dense else T + made


def _projection(step: float, C: Constraint, T: HSOperator) -> HSOperator:
    M = _on_arrays.project(C, open_table(matrix(form_of(T))), step)
    return wrap_hs(matrix_form(M, T.domain, T.codomain))


def _change(step: float, C: Constraint, T: HSOperator) -> HSOperator:
    v, u = _correction(C, T)
    return C.A.adjoint(-step * v, -step * u)


def distance(C: Constraint, table: Table) -> float:
    """Return the distance from the set."""
    _require_real(C)
    return float(C.A.adjoint_norm(*_correction(C, table.between(C.A.X, C.A.Y))))


def size(C: Constraint, table: Table) -> float:
    """Return the norm. If that would take a product for each column, one random one gauges it."""
    T = table.between(C.A.X, C.A.Y)
    probe = np.random.default_rng(0).standard_normal(T.shape[1])
    return (
        T.norm()
        if form_of(T).dense or is_explicit(form_of(T))
        else norm(form_of(T).on_coords(probe))
    )


def _correction(C: Constraint, T: HSOperator) -> Pair:
    with np.errstate(invalid="ignore", over="ignore"):
        v, u = C.correction(*C.A.of_operator(T))
    if not (np.isfinite(v).all() and np.isfinite(u).all()):
        overflow(np.dtype(np.float64))
    return v, u


def _require_real(C: Constraint) -> None:
    if C.s.dtype.kind == "c":
        raise TypeError("The targets are complex, but T is an operator between real spaces.")


def _again(
    make: Callable[[Constraint, HSOperator], HSOperator],
    targets: Targets,
    T: HSOperator,
    *_: HSOperator,
) -> HSOperator:
    moved = targets.moved_to(T)
    return remember_targets(make(Constraint(moved), T), make, moved, T)


def remember_targets(
    result: HSOperator,
    make: Callable[[Constraint, HSOperator], HSOperator],
    targets: Targets,
    T: HSOperator,
) -> HSOperator:
    """Note that a result is ``make(Constraint(targets), T)``, at any resolution."""
    # A function among the targets is a kernel of one variable, and may need the nodes as much.
    functions = [
        KernelOperator(partial(_of_y, value), _POINT, T.codomain if side == -2 else T.domain)
        for _, value, side in targets.arguments.given()
        if callable(value) and not isinstance(value, Vector)
    ]
    return derived(result, partial(_again, make, targets), T, *functions)


def _of_y(function: Callable[[Array], Array], y: Array, _: Array) -> Array:
    return function(y)
