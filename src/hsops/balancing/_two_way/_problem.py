"""One problem, from its cells to its answer."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, first, largest
from hsops.balancing._exact._conflict import Conflict
from hsops.balancing._exact._edges import solve_edges
from hsops.balancing._exact._goal import Answer, Goal
from hsops.balancing._exact._network import Cells, Network, as_duals, as_network, as_values
from hsops.balancing._exact._reconcile import reconcile
from hsops.balancing._exact._tight import held_empty, on_bounds
from hsops.balancing._two_way._messages import TRY_SPLITTING, disagreement, infeasible
from hsops.balancing._two_way._setting import Setting
from hsops.errors import InconsistentMarginsError
from hsops.margins._consistency import report

_DENSE_FROM = 2**15  # Cells. A smaller table goes straight to a list of edges.


class Outcome(NamedTuple):
    """The answer to one problem. Duals and targets are in the user's units."""

    values: Array
    duals: tuple[Array, Array]
    targets: tuple[Array, Array]
    steps: int
    #: What to tell the user of totals that disagreed.
    finding: str | None


# Barred cells, and the room to a far bound, may well be infinite.
@np.errstate(all="ignore")
def solve(setting: Setting, cells: Cells, s: Array, r: Array, where: str) -> Outcome:
    """Solve for targets ``s`` and ``r``. ``where`` is the problem's place in its stack."""
    rows, cols, (e_scale, f_scale) = setting.rows, setting.cols, setting.scales
    if rows.direction.all() and cols.direction.all():
        return _solve_counted(setting, cells, s / e_scale, r / f_scale, where)
    # A cell that counts in no margin is simply clipped.
    counted = (rows.direction != 0)[cells.row] | (cols.direction != 0)[cells.col]
    outcome = _solve_counted(setting, cells.pick(counted), s / e_scale, r / f_scale, where)
    values = np.clip(
        np.rint(cells.value) if setting.integer else cells.value, cells.lower, cells.upper
    )
    values[counted] = outcome.values
    return outcome._replace(values=values)


def _solve_counted(setting: Setting, cells: Cells, s: Array, r: Array, where: str) -> Outcome:
    rows, cols, (e_scale, f_scale) = setting.rows, setting.cols, setting.scales
    given = as_network(cells, rows, cols, s, r)
    network = given = _in_whole_numbers(given, setting) if setting.integer else given
    goal, rounding = setting.goal(len(given.supply)), setting.rounding()
    ease, finding = np.resize(setting.ease(), len(given.supply)), None
    try:
        network, faulty, tight = reconcile(given, ease, rounding)
        finding = None if faulty is None else disagreement(faulty, given, setting, where)
        if finding and setting.integer:
            if setting.refuse:
                report(finding, "raise")
            network = _reconciled_whole(network, finding)
        answer = _solve_network(network, tight, goal, setting.integer)
        if finding and not setting.integer:  # Only the answer tells how much its sums cancel.
            network, faulty, tight = reconcile(given, ease, rounding, given.traffic(answer.flow))
            finding = None if faulty is None else disagreement(faulty, given, setting, where)
            if not np.array_equal(network.supply, answer.supply):
                answer = _solve_network(network, tight, goal, False)
    except Conflict as conflict:
        if not (finding and setting.refuse):
            raise infeasible(conflict, network, setting, where) from None
    if finding and setting.refuse:
        report(finding, "raise")
    a, b = as_duals(answer.p, rows, cols)
    s, r = np.split(answer.supply[: len(s) + len(r)] / setting.factors, [len(s)])
    values = as_values(answer.flow, cells, rows, cols)
    return Outcome(
        values, (a / e_scale, b / f_scale), (s * e_scale, 0.0 - r * f_scale), goal.steps, finding
    )


def _solve_network(given: Network, tight: Array, goal: Goal, integer: bool) -> Answer:
    unit = _gain_unit(given)
    network = given if unit == 1 else replace(given, gain=given.gain * unit)
    network, empty = held_empty(network, tight)
    if network.start.ndim == 2 and network.start.size >= _DENSE_FROM:
        from hsops.balancing._exact._dense import solve_dense

        answer = solve_dense(network, goal)
    else:
        answer = solve_edges(network, goal)
    if integer:
        from hsops.balancing._exact._integer import solve_integer

        _require_exact(largest(answer.flow))
        answer = solve_integer(network, answer)
    return on_bounds(given, answer._replace(p=answer.p * unit), tight, empty, goal)


def _gain_unit(network: Network) -> float:
    """Return a power of two for the gains, so that flows over gains stay in the float range."""

    def exponents(a: Array) -> Array:
        most = a.max(initial=0) or 1.0
        return np.frexp([a.min(initial=most) or a.min(where=a > 0, initial=most), most])[1]

    supply, gain = exponents(np.abs(network.supply)), exponents(network.gain)
    power = int(supply.sum() - gain.sum()) // 2
    return 2.0 ** max(min(power, 1000 - int(gain[1]), 1000), -1000) if abs(power) > 200 else 1.0


def _require_exact(size: float) -> None:
    if size > 2**48:
        raise ValueError(f"integer=True is exact up to 2**48, but the data reach {size:.3g}.")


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
    _require_exact(largest(whole))
    return replace(network, supply=whole)


def _reconciled_whole(network: Network, finding: str) -> Network:
    whole = np.rint(network.supply)
    if largest(network.supply - whole) > 1e-9:
        raise InconsistentMarginsError(
            f"{finding} With integer=True they cannot be reconciled, since the nearest that agree "
            "are not whole numbers. Correct them."
        )
    return replace(network, supply=whole)
