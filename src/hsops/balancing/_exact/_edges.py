"""The optimum on a list of edges, with all its digits.

The ascent steps each cell, so one that swings far out and back loses digits, and potentials in
single floats cannot restore them. So the potentials are an exact sum of moves. After each climb the
cells are worked out anew from that sum. If they differ, the next climb starts from there, and its
move is smaller by the precision of a float.
"""

from __future__ import annotations

import numpy as np

from hsops._arrays import EPS, Array, native
from hsops.balancing._exact._goal import Answer, Goal
from hsops.balancing._exact._network import Network
from hsops.balancing._exact._newton import Ascent
from hsops.balancing._loops._folding import beside, refold

_MOST_MOVES = 64  # About 40 span the float range.


def solve_edges(network: Network, goal: Goal, p: Array | None = None) -> Answer:
    """Solve on every edge of the network, from the potentials ``p``."""
    p = np.zeros(len(network.supply)) if p is None else p
    ascent = Ascent(network, network.graph(p), network.supply, goal)
    p = settle(ascent, network.listed(network.start), p)[0]
    g, shape = ascent.graph, network.start.shape
    return Answer(
        np.clip(g.z, g.lower, g.upper).reshape(shape), p, ascent.supply, g.z.reshape(shape)
    )


def settle(ascent: Ascent, start: Array, p: Array, steps: float = np.inf) -> tuple[Array, bool]:
    """Climb from ``p`` until the flows are those of the potentials. Return these, and success."""
    g, moves, work = ascent.graph, [p], np.empty((2, 8 * _MOST_MOVES + 1))
    start, z = native(start), np.empty_like(g.z)
    while True:
        balanced = ascent.climb(steps) and (len(moves) > 1 or ascent.polish(steps))
        moves.append(ascent.take_move())
        if not balanced or len(moves) == _MOST_MOVES:
            break
        tol = np.maximum(ascent.tol, 64 * EPS * ascent.size)
        if refold(g, start, np.array(moves), tol, z, work):
            break
        g.z[:] = z
    p = np.sum(moves, axis=0)
    if len(moves) > 2:  # Only differences matter, and those near zero keep the most digits.
        p = beside(int(np.argsort(p)[len(p) // 2]), np.array(moves), work)
    return p, balanced
