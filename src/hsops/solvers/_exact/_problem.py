"""One problem, from its cells to its answer."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, first, largest
from hsops.errors import InconsistentMarginsError
from hsops.margins._consistency import report
from hsops.solvers._exact._conflict import Conflict
from hsops.solvers._exact._messages import TRY_SPLITTING, disagreement, infeasible
from hsops.solvers._exact._network import Cells, Network, as_duals, as_network, as_values
from hsops.solvers._exact._newton import Answer, Goal, solve_edges
from hsops.solvers._exact._reconcile import reconcile
from hsops.solvers._exact._setting import Setting

_DENSE_FROM = 2**15  # Cells. A smaller table goes straight to a list of edges.


class Outcome(NamedTuple):
    """The answer to one problem. Duals and targets are in the user's units."""

    values: Array
    duals: tuple[Array, Array]
    targets: tuple[Array, Array]
    steps: int
    #: What to tell the user of totals that disagreed.
    finding: str | None


def solve(setting: Setting, cells: Cells, entry: float, s: Array, r: Array, where: str) -> Outcome:
    """Solve for targets ``s`` and ``r``. ``entry`` is T's mean size, ``where`` its place."""
    rows, cols, (e_scale, f_scale) = setting.rows, setting.cols, setting.scales
    if rows.direction.all() and cols.direction.all():
        return _solve_counted(setting, cells, entry, s / e_scale, r / f_scale, where)
    # A cell that counts in no margin is simply clipped.
    counted = (rows.direction != 0)[cells.row] | (cols.direction != 0)[cells.col]
    outcome = _solve_counted(setting, cells.pick(counted), entry, s / e_scale, r / f_scale, where)
    values = np.clip(
        np.rint(cells.value) if setting.integer else cells.value, cells.lower, cells.upper
    )
    values[counted] = outcome.values
    return outcome._replace(values=values)


def _solve_counted(
    setting: Setting, cells: Cells, entry: float, s: Array, r: Array, where: str
) -> Outcome:
    rows, cols, (e_scale, f_scale) = setting.rows, setting.cols, setting.scales
    network, rounding = as_network(cells, rows, cols, s, r), setting.rounding(entry)
    network = given = _in_whole_numbers(network, setting) if setting.integer else network
    allowed = np.abs(setting.factors) * setting.by_side(
        setting.tolerances(setting.scale(entry, s, r))
    )
    # np.resize gives each twin the value of its line.
    goal = Goal(np.resize(allowed / 4, len(given.supply)), rounding.data, setting.stopping.max_iter)
    try:
        network, faulty, tight = reconcile(
            given, np.resize(setting.ease(), len(given.supply)), rounding
        )
        finding = None if faulty is None else disagreement(faulty, given, setting, where)
        if finding and setting.refuse:
            report(finding, "raise")
        if finding and setting.integer:
            network = _reconciled_whole(network, finding)
        answer = _solve_network(network, tight, goal, setting.integer)
    except Conflict as conflict:
        raise infeasible(conflict, network, setting, where) from None
    a, b = as_duals(answer.p, rows, cols)
    s, r = np.split(answer.supply[: len(allowed)] / setting.factors, [len(s)])
    values = as_values(answer.flow, cells, rows, cols)
    return Outcome(
        values, (a / e_scale, b / f_scale), (s * e_scale, 0.0 - r * f_scale), goal.steps, finding
    )


def _solve_network(network: Network, tight: Array, goal: Goal, integer: bool) -> Answer:
    if integer:  # The real optimum is only a start, so no tolerance of the user's applies.
        size = largest(network.supply) + 1
        goal.tolerance = np.full_like(goal.tolerance, min(1e-6, 1e-12 * size))
    if tight.any():  # Their cells will be put on their bounds, which moves the lines across them.
        strict = goal.tolerance[goal.tolerance > 0].min(initial=np.inf) / np.count_nonzero(tight)
        goal.tolerance = np.where(tight, np.minimum(strict, goal.tolerance), goal.tolerance)
    if network.start.ndim == 2 and network.start.size >= _DENSE_FROM:
        from hsops.solvers._exact._dense import solve_dense

        answer = solve_dense(network, goal)
    else:
        answer = solve_edges(network, goal)
    if integer:
        from hsops.solvers._exact._integer import solve_integer

        return solve_integer(network, answer)
    tight = tight * (answer.supply == network.supply)
    if tight.any() and goal.steps < goal.max_iter:  # So that an empty line is exactly empty.
        for way in tight[network.tail], -tight[network.head]:
            np.copyto(answer.flow, network.upper, where=way > 0)
            np.copyto(answer.flow, network.lower, where=way < 0)
    return answer


def _in_whole_numbers(network: Network, setting: Setting) -> Network:
    whole, m = np.rint(network.supply), len(setting.rows.direction)
    allowed = np.minimum(64 * setting.targets.eps * (np.abs(whole) + 1), 0.01)
    if np.any(broken := np.abs(network.supply - whole) > allowed):
        (v,) = first(broken)
        name, side, k = ("rows", -2, v) if v < m else ("cols", -1, v - m)
        value = abs(network.supply[v]) * setting.scales[side]
        raise ValueError(
            f"integer=True needs targets that sums of integers can meet, but {name} asks for "
            f"{value:.12g} at {setting.targets.layout.axes[side].label(k)!r}. Round the targets so "
            f"that their totals agree. {TRY_SPLITTING}"
        )
    if (size := max(largest(whole), largest(network.start))) > 2**48:
        raise ValueError(f"integer=True is exact up to 2**48, but the data reach {size:.3g}.")
    return replace(network, supply=whole)


def _reconciled_whole(network: Network, finding: str) -> Network:
    whole = np.rint(network.supply)
    if largest(network.supply - whole) > 1e-9:
        raise InconsistentMarginsError(
            f"{finding} With integer=True they cannot be reconciled, since the nearest that agree "
            "are not whole numbers. Correct them."
        )
    return replace(network, supply=whole)
