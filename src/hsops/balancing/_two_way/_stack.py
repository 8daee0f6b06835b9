"""Each problem of a stack, cell by cell, and the verdict on each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hsops._arrays import Array, Pair, SparseArray, is_sparse
from hsops.algebra._entries import cells
from hsops.algebra._stored import Dense
from hsops.balancing._bounds import require_clippable
from hsops.balancing._cells import DenseCells, SparseCells
from hsops.balancing._request import Request
from hsops.balancing._solution import Solution, figures
from hsops.balancing._totals import Ranges
from hsops.balancing._two_way._clipped import Clipped, Fields
from hsops.balancing._two_way._problem import Outcome, solve
from hsops.balancing._two_way._setting import Setting
from hsops.balancing._two_way._verdict import verdict
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._dense import _products
from hsops.containers._open import open_table
from hsops.containers._table import Table
from hsops.containers._targets import Targets
from hsops.margins._consistency import beside_zero, report
from hsops.margins._constraint import quietly
from hsops.operators._operator import HSOperator, derived, form_of, wrap_hs
from hsops.spaces._space import is_plain, rule_of


def solve_two_way(
    table: Table,
    targets: Targets,
    ranges: Ranges | None,
    request: Request,
    count: Callable[[int], object] = lambda _: None,
) -> Solution:
    """Solve for any kind of table, and give the answer in that kind. ``count`` counts steps."""
    X, Y, given, layout = targets.X, targets.Y, request.conditions, targets.layout
    require_clippable(X, Y, operator=table.data if isinstance(table, OperatorTable) else None)
    weights = None if is_plain(X) else np.asarray(X.gram_diagonal)
    if request.method == "rescale" and not is_plain(X, Y):
        raise TypeError(
            "rescale needs a plain table, but a target is a Vector in a weighted space."
        )

    def solved(
        source: DenseCells | SparseCells, weights: Array | None = None
    ) -> tuple[Solution, Pair]:
        setting = Setting.of(targets, request, table.dtype, source.bound_eps, count)
        return _solve_all(setting, source, ranges, weights)

    if is_sparse(table.original) and (request.method == "rescale" or is_sparse(given.variance)):
        return solved(SparseCells(table.original, weights, request, layout))[0]
    if not isinstance(table, OperatorTable):
        solution, _ = solved(DenseCells(table.in_numpy("T"), weights, given, request, layout))
        return replace(solution, x=table.rebuild(solution.x))

    T = table.between(X, Y)
    fields = Fields(given, T)
    solution, duals = solved(
        DenseCells(cells(form_of(T)), None, fields.at_nodes, request, layout), weights
    )
    if rule_of(X).exact and rule_of(Y).exact:
        return replace(solution, x=wrap_hs(Dense.of_cells(solution.x, X, Y)))

    def again(finer: HSOperator) -> HSOperator:
        quiet = replace(request, conditions=fields.functions, inconsistent="reconcile")
        found: Solution[HSOperator] = solve_two_way(
            open_table(finer), targets.moved_to(finer), None, quiet
        )
        return found.x

    x = wrap_hs(Clipped(solution.x, T, fields, duals, targets))
    return replace(solution, x=derived(x, again, T, at_nodes=True))


def _solve_all(
    setting: Setting, source: DenseCells | SparseCells, ranges: Ranges | None, weights: Array | None
) -> tuple[Solution, Pair]:
    """Return the solution and its bare duals. ``weights`` turn its entries into a matrix."""
    targets, policy = setting.targets, setting.request.inconsistent
    *stack, m, n = targets.layout.shape
    if finding := beside_zero(targets):
        report(finding, policy)
    s = np.broadcast_to(targets.rows * targets.e.any(), (*stack, m))
    r = np.broadcast_to(targets.cols * targets.f.any(), (*stack, n))
    locate = targets.layout.locator(range(-len(stack) - 2, -2))
    outcomes = [
        solve(
            setting,
            source.cells(k),
            (s[k], r[k]),
            ranges and Ranges._make(own[k] for own in ranges),
            f" in the problem at {locate(k)}" if k else "",
        )
        for k in np.ndindex(*stack)
    ]
    if findings := [outcome.finding for outcome in outcomes if outcome.finding]:
        more = f" So they do in {len(findings) - 1} more problems." * (len(findings) > 1)
        report(findings[0] + more, policy)

    def gathered(pick: Callable[[Outcome], Array], *own: int) -> Array:
        parts = list(map(pick, outcomes))
        return np.asarray(np.reshape(parts, (*stack, *own)) if stack else parts[0])

    answer = source.matrix(gathered(lambda o: o.values, m, n))
    duals = gathered(lambda o: o.duals[0], m), gathered(lambda o: o.duals[1], n)
    met = gathered(lambda o: o.targets[0], m), gathered(lambda o: o.targets[1], n)
    converged, residual = _verdict(setting, answer, 1.0 if weights is None else weights, met)
    steps = np.array([outcome.steps for outcome in outcomes], int).reshape(stack)
    solution: Solution = Solution(
        x=source.with_missing(answer),
        **figures(converged, steps, residual),
        **targets.report(duals, met),
    )
    return solution, duals


@quietly
def _verdict(setting: Setting, M: Array | SparseArray, weights: Array | float, met: Pair) -> Pair:
    rows, cols, (e_scale, f_scale) = setting.rows, setting.cols, setting.scales
    e, f = cols.direction * weights, rows.direction * rows.weights

    def margins(M: Array | SparseArray, e: Array, f: Array) -> Pair:
        if isinstance(M, np.ndarray):
            y, x = (own[..., 0, :] for own in _products.margins(M, e[None], f[None]))
        else:
            y, x = M @ e, f @ M
        return y * e_scale, x * (weights / cols.weights) * f_scale

    return verdict(
        setting.stopping, margins(M, e, f), met, lambda: margins(abs(M), np.abs(e), np.abs(f))
    )
