"""`nearest` with conditions on single cells: each problem of a stack, and the verdict on each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import Array, Shape, is_sparse, precision
from hsops.algebra._entries import cells
from hsops.algebra._stored import Dense
from hsops.balancing._bounds import require_clippable
from hsops.balancing._cells import Conditions, DenseCells, SparseCells
from hsops.balancing._exact._network import Side
from hsops.balancing._solution import Solution, Stopping, figures
from hsops.balancing._two_way._messages import TRY_SPLITTING
from hsops.balancing._two_way._problem import Outcome, solve
from hsops.balancing._two_way._setting import Setting
from hsops.balancing._two_way._verdict import Lines, verdict
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._dense import _products
from hsops.containers._open import open_table
from hsops.containers._table import Table
from hsops.margins._consistency import beside_zero, report
from hsops.margins._constraint import Constraint, quietly
from hsops.operators._operator import derived, form_of, wrap_hs
from hsops.spaces._space import rule_of


class Request(NamedTuple):
    """What the user asked for, beside the targets."""

    conditions: Conditions
    integer: bool
    inconsistent: str
    stopping: Stopping


def solve_bounded(C: Constraint, table: Table, request: Request) -> Solution:
    """Solve for any kind of table, and give the answer in that kind."""
    X, Y, given = C.A.X, C.A.Y, request.conditions
    require_clippable(X, Y, operator=table.data if isinstance(table, OperatorTable) else None)
    setting, weights = _setting(C, table, request), np.asarray(X.gram_diagonal)
    if is_sparse(table.original) and is_sparse(given.variance):
        stored = SparseCells(table, weights, given, request.integer, C.targets.layout)
        return _solve_all(C, setting, stored, request)[0]
    if not isinstance(table, OperatorTable):
        source = DenseCells(
            table.in_numpy("nearest"), weights, given, request.integer, C.targets.layout
        )
        solution = _solve_all(C, setting, source, request)[0]
        return replace(solution, x=table.rebuild(solution.x))

    from hsops.balancing._two_way._clipped import Clipped, Fields

    T = table.between(X, Y)
    fields = Fields(given, T)
    source = DenseCells(
        cells(form_of(T)), np.ones(X.dim), fields.at_nodes, request.integer, C.targets.layout
    )
    solution, duals = _solve_all(C, setting, source, request, weights)
    if rule_of(X).exact and rule_of(Y).exact:
        return replace(solution, x=wrap_hs(Dense.of_cells(solution.x, X, Y)))

    def again(finer: Any) -> Any:
        quiet = request._replace(conditions=fields.functions, inconsistent="reconcile")
        return solve_bounded(Constraint(C.targets.moved_to(finer)), open_table(finer), quiet).x

    x = wrap_hs(Clipped(solution.x, T, fields, duals, C.targets))
    return replace(solution, x=derived(x, again, T, at_nodes=True))


def _setting(C: Constraint, table: Table, request: Request) -> Setting:
    A, targets = C.A, C.targets
    scales = A.e.scale.item(), A.f.scale.item()
    if request.integer:
        sizes = [np.unique(np.abs(d[d != 0])) for d in (targets.e, targets.f)]
        if not A.plain or max(map(len, sizes)) > 1:
            raise ValueError(
                "integer=True needs plain sums: Euclidean spaces without weights, and in each of e "
                f"and f, entries of one size or zero. Others are no flow problem. {TRY_SPLITTING}"
            )
        scales = float(sizes[0].sum()) or 1.0, float(sizes[1].sum()) or 1.0
    rows = Side(targets.f / scales[1], np.asarray(A.Y.gram_diagonal))
    cols = Side(targets.e / scales[0], np.asarray(A.X.gram_diagonal))
    dtypes = [getattr(bound, "dtype", None) for bound in request.conditions[:2]]
    return Setting(
        targets,
        rows,
        cols,
        scales,
        request.stopping,
        request.integer,
        refuse=request.inconsistent == "raise",
        cell_eps=precision(table.dtype),
        bound_eps=max((precision(d) for d in dtypes if isinstance(d, np.dtype)), default=0),
    )


def _solve_all(
    C: Constraint,
    setting: Setting,
    source: DenseCells | SparseCells,
    request: Request,
    weights: Array | float = 1.0,
) -> tuple[Solution, tuple[Array, Array]]:
    """Return the solution and its bare duals. ``weights`` turn its entries into a matrix."""
    targets = C.targets
    *stack, m, n = targets.layout.shape
    if finding := beside_zero(targets):
        report(finding, request.inconsistent)
    s = np.broadcast_to(targets.rows * C.A.e.present[0], (*stack, m))
    r = np.broadcast_to(targets.cols * C.A.f.present[0], (*stack, n))
    locate = targets.layout.locator(range(-len(stack) - 2, -2))
    outcomes: dict[Shape, Outcome] = {}
    for k in np.ndindex(*stack):
        cells = source.cells(k)
        where = f" in the problem at {locate(k)}" if k else ""
        outcomes[k] = solve(setting, cells, s[k], r[k], where)
    if findings := [outcome.finding for outcome in outcomes.values() if outcome.finding]:
        more = f" So they do in {len(findings) - 1} more problems." * (len(findings) > 1)
        report(findings[0] + more, request.inconsistent)

    def gathered(pick: Any, *own: int) -> Array:
        parts = [pick(outcome) for outcome in outcomes.values()]
        return np.asarray(np.reshape(parts, (*stack, *own)) if stack else parts[0])

    answer = source.matrix(gathered(lambda o: o.values, m, n))
    duals = gathered(lambda o: o.duals[0], m), gathered(lambda o: o.duals[1], n)
    met = gathered(lambda o: o.targets[0], m), gathered(lambda o: o.targets[1], n)
    converged, residual = _verdict(setting, answer, weights, met)
    steps = gathered(lambda o: o.steps).astype(int)
    solution = Solution(
        x=answer, **figures(converged, steps, residual), **targets.report(duals, met)
    )
    return solution, duals


@quietly
def _verdict(setting: Setting, M: Any, weights: Array | float, met: Lines) -> tuple[Array, Array]:
    rows, cols, (e_scale, f_scale) = setting.rows, setting.cols, setting.scales
    e, f = cols.direction * weights, rows.direction * rows.weights

    def margins(M: Any, e: Array, f: Array) -> Lines:
        y, x = (
            (M @ e, f @ M)
            if is_sparse(M)
            else setting.targets.unlisted(*_products.margins(M, e[None], f[None]))
        )
        return y * e_scale, x * (weights / cols.weights) * f_scale

    return verdict(
        setting.stopping, margins(M, e, f), met, lambda: margins(abs(M), np.abs(e), np.abs(f))
    )
