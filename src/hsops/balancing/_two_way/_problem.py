"""One problem, from its cells to its answer."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, Pair, first, largest
from hsops.balancing._exact._border import Border
from hsops.balancing._exact._conflict import Conflict
from hsops.balancing._exact._goal import Answer, Goal
from hsops.balancing._exact._network import Cells, Network, Slack, as_duals, as_network, as_values
from hsops.balancing._exact._reconcile import reconcile
from hsops.balancing._exact._solve import DENSE_FROM, require_exact, solve_network
from hsops.balancing._request import Request
from hsops.balancing._totals import Ranges
from hsops.balancing._two_way._messages import disagreement, infeasible
from hsops.balancing._two_way._setting import TRY_SPLITTING, Setting
from hsops.errors import InconsistentMarginsError
from hsops.margins._consistency import report


class Outcome(NamedTuple):
    """The answer to one problem. Duals and targets are in the user's units."""

    values: Array
    duals: Pair
    targets: Pair
    steps: int
    #: What to tell the user of totals that disagreed.
    finding: str | None


# Barred cells, and the room to a far bound, may well be infinite.
@np.errstate(all="ignore")
def solve(
    setting: Setting, cells: Cells, targets: Pair, ranges: Ranges | None, where: str
) -> Outcome:
    """Solve for the targets that bind and the others. ``where`` is its place in its stack."""
    rows, cols = setting.rows.direction != 0, setting.cols.direction != 0
    if rows.all() and cols.all():
        return _solve_counted(setting, cells, targets, ranges, where)
    # A cell that counts in no margin is simply clipped.
    counted, cells = rows[cells.row] | cols[cells.col], cells.pinned()
    outcome = _solve_counted(setting, cells.pick(counted), targets, ranges, where)
    values = np.rint(cells.value) if setting.request.integer else cells.value
    values = np.clip(np.exp(values) if setting.request.log else values, cells.lower, cells.upper)
    values[counted] = outcome.values
    return outcome._replace(values=values)


def _solve_counted(
    setting: Setting, cells: Cells, targets: Pair, ranges: Ranges | None, where: str
) -> Outcome:
    rows, cols, (e_scale, f_scale), m = setting.rows, setting.cols, setting.scales, len(targets[0])
    request, scaled = setting.request, (targets[0] / e_scale, targets[1] / f_scale)
    slack = _as_slack(ranges, setting, where) if ranges and ranges.variance.any() else None
    goal, answer, finding = setting.goal(), None, None
    if (slack or request.skipna) and _suits_passes(cells, request):
        from hsops.balancing._exact._dense import by_passes

        answer = by_passes(as_network(cells, rows, cols, *scaled), slack, goal)
    if answer is None or not setting.plain:
        cells = cells.pinned()
    if answer is None:
        network = as_network(cells, rows, cols, *scaled)
        network = _in_whole_numbers(network, setting) if request.integer else network
        alone = np.concatenate([rows.direction, cols.direction]) == 0
        border = slack and Border(network, slack, m, alone)
        answer, finding = _reconcile_and_solve(setting, network, border, goal, where)
    a, b = as_duals(answer.p, rows, cols)
    met = answer.supply[: len(setting.factors)] / setting.factors
    met = np.concatenate([met[:m] * e_scale, 0.0 - met[m:] * f_scale]) + 0.0
    if ranges:
        met = np.where(ranges.variance > 0, np.clip(met, ranges.lower, ranges.upper), met)
    values = as_values(answer.flow, cells, rows, cols)
    return Outcome(values, (a / e_scale, b / f_scale), (met[:m], met[m:]), goal.steps, finding)


def _suits_passes(cells: Cells, request: Request) -> bool:
    large = cells.value.ndim == 2 and cells.value.size >= DENSE_FROM
    return large and request.method == "nearest" and not request.integer


def _reconcile_and_solve(
    setting: Setting, inner: Network, border: Border | None, goal: Goal, where: str
) -> tuple[Answer, str | None]:
    """Return the answer, and what to tell the user of totals that disagreed."""
    request, given, ease = setting.request, inner, np.resize(setting.ease(), len(inner.supply))
    goal.atol = np.resize(goal.atol, len(ease))  # Each twin gets the value of its line.
    if border:
        given, ease, goal.atol = border.network, border.lifted(ease), border.lifted(goal.atol)

    def reconciled(traffic: Array | None = None) -> tuple[Network, Array, str | None]:
        network, faulty, tight = reconcile(given, ease, setting.rounding, traffic)
        if faulty is None:
            return network, tight, None
        return (
            network,
            tight,
            disagreement(border.inside(faulty) if border else faulty, inner, setting, where),
        )

    def solved(network: Network, tight: Array) -> Answer:
        if request.method == "nearest":
            return solve_network(network, tight, goal, request.integer)
        from hsops.balancing._two_way._scaling import scale_network

        return scale_network(network, tight, goal, request.log)

    finding, refuse = None, request.inconsistent == "raise"
    try:
        network, tight, finding = reconciled()
        if finding and request.integer:
            if refuse:
                report(finding, "raise")
            network = _reconciled_whole(network, finding)
        answer = solved(network, tight)
        if finding and not request.integer:  # Only the answer tells how much its sums cancel.
            before = network.supply
            network, tight, finding = reconciled(given.traffic(answer.flow))
            if not np.array_equal(network.supply, before):
                answer = solved(network, tight)
    except Conflict as conflict:
        if not (finding and refuse):
            raise infeasible(
                border.explained(conflict) if border else conflict, setting, where
            ) from None
    if finding and refuse:
        report(finding, "raise")
    return border.lowered(answer) if border else answer, finding


def _as_slack(ranges: Ranges, setting: Setting, where: str) -> Slack:
    unit = setting.factors / setting.by_side((setting.scales[0], -setting.scales[1]))
    ends = unit * ranges.lower, unit * ranges.upper
    lower, upper = np.minimum(*ends), np.maximum(*ends)
    if setting.request.integer:
        lower, upper = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
        if np.any(empty := (lower > upper) & (ranges.variance > 0)):
            (v,) = first(empty)
            name, label = setting.line(v)
            raise ValueError(
                f"{name} has the range from {ranges.lower[v]} to {ranges.upper[v]} at {label!r}"
                f"{where}, but with integer=True no sum lies in it."
            )
    return Slack(unit * ranges.value, unit * unit * ranges.variance, lower, upper)


def _in_whole_numbers(network: Network, setting: Setting) -> Network:
    whole, m = np.rint(network.supply), len(setting.rows.direction)
    allowed = np.minimum(64 * setting.targets.eps * (np.abs(whole) + 1), 0.01)
    if np.any(broken := np.abs(network.supply - whole) > allowed):
        (v,) = first(broken)
        name, label = setting.line(v)
        value = abs(network.supply[v]) * setting.scales[v >= m]
        raise ValueError(
            f"integer=True needs targets that sums of integers can meet, but {name} asks for "
            f"{value:.12g} at {label!r}. Round the targets so "
            f"that their totals agree. {TRY_SPLITTING}"
        )
    require_exact(largest(whole))
    return replace(network, supply=whole)


def _reconciled_whole(network: Network, finding: str) -> Network:
    whole = np.rint(network.supply)
    if largest(network.supply - whole) > 1e-9:
        raise InconsistentMarginsError(
            f"{finding} With integer=True they cannot be reconciled, since the nearest that agree "
            "are not whole numbers. Correct them."
        )
    return replace(network, supply=whole)
