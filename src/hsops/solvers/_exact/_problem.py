"""One problem, from its cells to its answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, first, largest
from hsops._checks import listing
from hsops.containers._targets import Targets
from hsops.errors import InconsistentMarginsError, InfeasibleError
from hsops.margins._consistency import rounding_level, totals_disagree, two_numbers
from hsops.solvers._exact._conflict import Conflict
from hsops.solvers._exact._network import Cells, Network, Side, as_duals, as_network, as_values
from hsops.solvers._exact._newton import Answer, Goal, solve_edges
from hsops.solvers._exact._reconcile import Reconciled, reconcile
from hsops.solvers._solution import Stopping

_DENSE_FROM = 2**15  # Cells. A smaller table goes straight to a list of edges.
#: The scale is no less than this share of the entries of T, for targets that are all zero.
_START_SHARE = 1e-6
TRY_SPLITTING = "Try douglas_rachford with Box(integer=True), which looks for any such matrix."


class Outcome(NamedTuple):
    """The answer to one problem. Duals and targets are in the user's units."""

    values: Array
    duals: tuple[Array, Array]
    targets: tuple[Array, Array]
    steps: int
    #: What to tell the user of totals that disagreed.
    finding: str | None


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
    #: The rounding level of the coarsest dtype among targets, cells and bounds.
    eps: float
    cell_eps: float

    def scale(self, entry: Array | float, s: Array, r: Array) -> Array:
        """Return the size of the data, from the mean size of T's entries and the scaled targets."""
        weight = max(largest(side.direction * side.weights) for side in (self.rows, self.cols))
        target = np.maximum(np.abs(s).max(axis=-1), np.abs(r).max(axis=-1))
        return np.asarray(np.maximum(target, _START_SHARE * entry * weight))

    def tolerances(self, scale: Array) -> tuple[Array, Array]:
        """Return the errors allowed in scaled rows and in scaled columns."""
        y, x = (self.stopping.atol / own + self.stopping.rtol * scale for own in self.scales)
        return y, x


def solve(setting: Setting, cells: Cells, entry: float, s: Array, r: Array, where: str) -> Outcome:
    """Solve for targets ``s`` and ``r``. ``entry`` is T's mean size, ``where`` its place."""
    rows, cols, m = setting.rows, setting.cols, len(s)
    s, r = s / setting.scales[0], r / setting.scales[1]
    values, counted = None, None
    if not (rows.direction.all() and cols.direction.all()):  # Some cells may count in no margin.
        counted = (rows.direction != 0)[cells.row] | (cols.direction != 0)[cells.col]
        values = np.clip(cells.value, cells.lower, cells.upper)
        values, cells = np.rint(values) if setting.integer else values, cells.pick(counted)
    given = as_network(cells, rows, cols, s, r)
    size, factors = len(given.supply), np.concatenate([rows.factor, cols.factor])
    ease = np.resize(factors * np.concatenate([rows.unit, cols.unit]), size)
    allowed = np.repeat(setting.tolerances(setting.scale(entry, s, r)), [m, len(r)])
    level, slack = (rounding_level(eps, m, len(r)) for eps in (setting.targets.eps, setting.eps))
    goal = Goal(np.resize(np.abs(factors) * allowed / 4, size), slack, setting.stopping.max_iter)
    noise = (
        8
        * min(setting.targets.eps, setting.cell_eps)
        * entry
        * np.sqrt(ease[:m].sum() * ease[m:].sum())
    )
    # Targets are reconciled in the user's units, not in the scaled ones.
    units = np.maximum(min(setting.scales) / np.array(setting.scales), 1e-50) ** 2
    network, ease = given, ease * np.resize(np.repeat(units, [m, len(r)]), size)
    try:
        if setting.integer:
            given, level, slack, noise = _in_whole_numbers(given, setting, level), 0.0, 0.0, 0.0
            goal.level = 0.0
        found = reconcile(given, ease, level, slack, noise)
        network, finding = found.network, _finding(found, given, setting, where)
        if finding and setting.refuse:
            return Outcome(cells.value, (s, r), (s, r), 0, finding)
        if finding and setting.integer:
            network = _reconciled_whole(network, finding)
        answer = _solve_network(network, found.tight, goal, setting.integer)
    except Conflict as conflict:
        raise _infeasible(conflict, network, setting, where) from None
    if values is None:
        values = as_values(answer.flow, cells, rows, cols)
    else:
        values[counted] = as_values(answer.flow, cells, rows, cols)
    a, b = as_duals(answer.p, rows, cols)
    met = answer.supply[: len(factors)] / factors
    (e_scale, f_scale) = setting.scales
    targets = met[:m] * e_scale, 0.0 - met[m:] * f_scale
    return Outcome(values, (a / e_scale, b / f_scale), targets, goal.steps, finding)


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


def _in_whole_numbers(network: Network, setting: Setting, level: float) -> Network:
    whole, m = np.rint(network.supply), len(setting.rows.direction)
    if np.any(
        broken := np.abs(network.supply - whole) > np.minimum(4 * level * (np.abs(whole) + 1), 0.01)
    ):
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
            f"are not whole numbers. Correct them."
        )
    return replace(network, supply=whole)


def _lines(nodes: Array, setting: Setting) -> tuple[list[object], list[object]]:
    """Return the labels of the rows and of the columns among some nodes."""
    rows, cols = setting.targets.layout.axes[-2:]
    own = [v for v in nodes.tolist() if v < rows.size + cols.size]
    return (
        [rows.label(v) for v in own if v < rows.size],
        [cols.label(v - rows.size) for v in own if v >= rows.size],
    )


def _named(word: str, labels: list[object]) -> str:
    return f"{word}{'s' * (len(labels) > 1)} {listing(labels)}"


def _finding(found: Reconciled, given: Network, setting: Setting, where: str) -> str | None:
    if found.faulty is None:
        return None
    supply = given.supply[found.faulty] * setting.scales[0] * setting.scales[1]
    is_row = found.faulty < len(setting.rows.direction)
    if len(found.faulty) < len(given.supply):
        rows, cols = _lines(found.faulty, setting)
        where += f" in the block of {_named('row', rows)} and {_named('column', cols)}"
        supply = supply - given.held()[found.faulty] * np.prod(setting.scales)
        where += ", beside its fixed cells"
    return totals_disagree(supply[is_row].sum(), -supply[~is_row].sum(), setting.targets, where)


def _infeasible(
    conflict: Conflict, network: Network, setting: Setting, where: str
) -> InfeasibleError:
    nodes, m = np.flatnonzero(conflict.inside), len(setting.rows.direction)
    rows, cols = _lines(nodes, setting)
    # Speak of what the rows need if they have too much to send, and otherwise of the columns.
    of_rows = bool(rows) and (conflict.sign > 0 or not cols)
    lead, others = (("row", rows), ("column", cols))[:: 1 if of_rows else -1]
    way, leading = 1 if of_rows else -1, (nodes < m) == of_rows
    need = way * network.supply[nodes[leading]].sum()
    limit = way * (conflict.sign * conflict.capacity - network.supply[nodes[~leading]].sum())
    unit, weighted = float(np.prod(setting.scales)), ""
    if len(lead[1]) == 1:  # Back in that line's own units.
        factors = np.concatenate([setting.rows.factor, setting.cols.factor])
        unit = setting.scales[0 if of_rows else 1] / factors[nodes[leading][0]]
    elif unit != 1 or np.any((setting.rows if of_rows else setting.cols).factor != 1):
        weighted = f", weighted by {'f' if of_rows else 'e'}"
    figures = two_numbers(need * unit + 0.0, limit * unit + 0.0)
    hold = "can hold at most" if need * unit > limit * unit else "must hold at least"
    verb, whose = ("needs", "its") if len(lead[1]) == 1 else ("need", "their")
    in_all = f" in all{weighted}" * (len(lead[1]) > 1)
    given = (
        f", given the target{'s' * (len(others[1]) > 1)} of {_named(*others)}" if others[1] else ""
    )
    return InfeasibleError(
        f"No matrix within the bounds has these margins{where}: {_named(*lead)} {verb} "
        f"{figures[0]}{in_all}, but {whose} cells {hold} {figures[1]}{given}.",
        rows,
        cols,
    )
