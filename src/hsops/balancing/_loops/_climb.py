"""Semismooth Newton on the dual, over a list of edges, with all its digits.

The Newton matrix is the Laplacian of the free edges, which is singular once for each connected
component. So each step has two halves: Newton's method moves flow within the components, with an
exact line search, and then each component is shifted as a whole until its own total balances. Every
move raises the dual, so the method cannot cycle.

Each cell is stepped, so one that swings far out and back loses digits, and potentials in single
floats cannot restore them. So the potentials are an exact sum of moves. After each climb the cells
are worked out anew from that sum. If they differ, the next climb starts from there, and its move is
smaller by the precision of a float.

Python runs these functions for one problem, with a `Guide` for the hard places. They are also
compiled into the loop over a stack, which has none, and gives up there.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hsops._arrays import Array
from hsops._native._patience import routine
from hsops.balancing._loops._ascent import (
    Graph,
    Nodes,
    label_components,
    line_search,
    measure,
    shift_groups,
)
from hsops.balancing._loops._folding import adopt, refold, refold_exactly
from hsops.balancing._loops._laplacian import Equations, aim, gather, pose, reduced_gradients

MOST_GRADIENTS = 200  # Conjugate gradients that need more get a real preconditioner.
BETWEEN_SWEEPS = 16  # A count of steps after which no sweep is due for as many more.
_UNEVEN = 1e4  # The range of sizes from which the error of one line shows in another.
_TALLY = np.dtype(
    [("steps", int), ("free", int), ("balanced", int), ("least", float), ("most", float)]
)


class Ascent(NamedTuple):
    """The state of the method, beside its graph."""

    nodes: Nodes
    system: Equations
    #: The steps taken, and what `measure` last returned.
    tally: np.void
    rtol: float
    dust: float
    #: Each node as a group of its own.
    alone: Array
    # Work space.
    after: Array
    step: Array
    free: Array
    ramps: Array
    z: Array
    parts: Array


def room_for(size: int, edges: int, moves: int) -> tuple[Array, ...]:
    """Return the memory for a graph of some size, and for so many moves."""
    return (
        np.empty((16, size)),
        np.arange(3 * size),
        np.empty((3, edges + 1), np.uint32),
        np.empty(edges),
        np.empty((edges + 1, 3)),
        np.empty((2, 8 * moves + 1)),
        np.zeros(1, _TALLY),
    )


@routine
def ascent_in(room: tuple[Array, ...], rtol: float, dust: float) -> Ascent:
    """Lay out the state. The nodes are left empty."""
    rows, marks, lists, z, ramps, parts, tally = room
    nodes, size = Nodes(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]), rows.shape[1]
    alone, labels, after = marks[:size], marks[size : 2 * size], marks[2 * size :]
    # The weights are never needed while z is.
    system = Equations(lists[0], lists[1], z, labels, rows[6], rows[7], rows[8], rows[10:])
    return Ascent(
        nodes, system, tally[0], rtol, dust, alone, after, rows[9], lists[2], ramps, z, parts
    )


class Guide(Protocol):
    """What only Python can do."""

    def approves(self, stepped: bool, blocked: bool) -> bool:
        """Note a step, or that none is left, and tell whether to go on."""

    def newton(self, p: Array, finest: float) -> None:
        """Do `move` on all free edges, whatever the range of their gains."""

    def solve(self, count: int, shrink: float, groups: Array) -> None:
        """Do `solve`, however stiff the equations are."""

    def extended(self, moves: Array) -> Array:
        """Return the moves with room for more, if there are to be more."""


@routine
def balanced(g: Graph, s: Ascent) -> bool:
    """Measure the nodes, and tell whether they balance."""
    t = s.tally
    t["free"], t["balanced"], t["least"], t["most"] = measure(g, s.nodes, s.rtol, s.dust, s.free)
    return bool(t["balanced"])


@routine
def components(g: Graph, s: Ascent, edges: Array, groups: Array) -> int:
    """List the edges between groups in the equations, label their components, and count them."""
    count = gather(g, edges, groups, s.system)
    label_components(s.system.tail[:count], s.system.head[:count], s.system.labels)
    return count


@routine
def solve(system: Equations, count: int, shrink: float) -> bool:
    """Solve the equations of a bipartite graph, and tell whether that went well."""
    edges = system.tail[:count], system.head[:count], system.weight[:count]
    steps = min(MOST_GRADIENTS, len(system.labels) + 10)
    return reduced_gradients(*edges, system.importance, shrink, steps, system.work)


@routine
def move(
    g: Graph, s: Ascent, p: Array, edges: Array, groups: Array, finest: float, guide: Guide | None
) -> bool:
    """Take a Newton step along some free edges, and tell if it moved. A group moves as one node."""
    count = components(g, s, edges, groups)
    unit, shrink = pose(s.nodes, groups, finest, count, s.system)
    if not shrink > 0:
        return False
    if guide is None:
        solve(s.system, count, shrink)
    else:
        guide.solve(count, shrink, groups)
    length, rise = aim(groups, s.system, s.step)
    if rise > 0:  # Up to twice Newton's own step.
        most = float(min(2 * unit * length, 1e307))
        line_search(g, s.step, rise, most, p, (s.z, s.free, s.ramps))
    return rise > 0


@routine
def _newton(g: Graph, s: Ascent, p: Array, finest: float, guide: Guide | None) -> bool:
    if guide is None:
        move(g, s, p, s.free[: s.tally["free"]], s.alone, finest, guide)
    else:
        guide.newton(p, finest)
    return balanced(g, s)


@routine
def _shift(g: Graph, s: Ascent, p: Array, labels: Array) -> bool:
    moved, blocked = shift_groups(g, labels, s.nodes.need, s.nodes.tol, p, s.after, s.ramps)
    if moved:
        balanced(g, s)
    return blocked


@routine
def climb(g: Graph, s: Ascent, p: Array, limit: int, polish: bool, guide: Guide | None) -> bool:
    """Step until the nodes balance, and tell if they do.

    To ``polish`` is to balance large nodes to rounding if there are small ones, which depend on it.
    """
    tally, blocked = s.tally, False
    balanced(g, s)
    while True:
        if tally["balanced"]:
            finest = _UNEVEN * tally["least"]
            if not (polish and tally["most"] > finest and tally["steps"] < limit):
                return True
            for _ in range(2):
                _newton(g, s, p, s.rtol * finest, guide)
            polish = False
            continue
        stepped = tally["steps"] < limit
        if stepped:
            tally["steps"] = taken = tally["steps"] + 1
            # Balancing single nodes gives a quick start, but done at every step it fights Newton.
            sweep = taken & (taken - 1) == 0 and taken != 2 and taken != 4
            blocked = sweep and _shift(g, s, p, s.alone)
            if not (tally["balanced"] or _newton(g, s, p, np.inf, guide)):
                components(g, s, s.free[: tally["free"]], s.alone)
                blocked |= _shift(g, s, p, s.system.labels)
        if guide is None:
            if blocked or not stepped:
                return False
        elif not (guide.approves(stepped, blocked) and stepped):
            return False


@routine
def settle(
    g: Graph, s: Ascent, start: Array, moves: Array, limit: int, guide: Guide | None
) -> tuple[int, bool]:
    """Climb from ``moves[0]`` until the flows are those of the potentials.

    Returns the number of moves, and whether the nodes balance. No more than ``limit`` steps are
    taken, and ``start`` is ``z`` at zero potentials.
    """
    count = 1
    while count < len(moves):
        p, count = moves[count], count + 1
        p[:] = 0.0
        if not climb(g, s, p, limit, count == 2, guide):
            return count, False
        agree, doubts = refold(g, s.nodes, start, moves[:count], s.z, s.free)
        if doubts:
            agree &= refold_exactly(g, s.nodes, start, moves[:count], s.z, s.free[:doubts], s.parts)
        if agree:
            return count, True
        if guide is not None:
            moves = guide.extended(moves[:count])
        if count < len(moves):
            adopt(s.z, g)
    return count, guide is not None
