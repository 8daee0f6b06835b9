"""Proofs of infeasibility: a set of nodes that must send out more than its edges can carry."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hsops._arrays import EPS, Array
from hsops.compiled._ascent import Graph
from hsops.solvers._exact._network import Network

_TRIES = 4  # Nodes on each side from which to look for a small set.


class Conflict(Exception):
    """``sign`` times the supply of the nodes ``inside`` exceeds what edges can carry."""

    def __init__(self, inside: Array, sign: int, capacity: float) -> None:
        self.inside, self.sign, self.capacity = inside, sign, capacity


def refute(network: Network, inside: Array, level: float) -> None:
    """Raise if the nodes cannot balance, by more than ``level`` times the numbers involved.

    This looks at the data alone, so no error of a solver can raise a false alarm.
    """
    leaves, enters = inside[network.tail], inside[network.head]
    leaves, enters = np.broadcast_arrays(leaves & ~enters, enters & ~leaves)
    supply = network.supply[inside]
    for sign, most, least in (1, network.upper, network.lower), (-1, network.lower, network.upper):
        out, into = (np.broadcast_to(b, m.shape)[m] for b, m in ((most, leaves), (least, enters)))
        capacity = sign * (out.sum() - into.sum())
        size = np.abs(supply).sum() + np.abs(out).sum() + np.abs(into).sum()
        if np.isfinite(capacity) and sign * supply.sum() - capacity > level * size:
            raise Conflict(inside, sign, float(capacity))


def unmet_supply(network: Network, g: Graph, need: Array, size: Array, level: float) -> Array:
    """Push flow along any path that helps. Return what is left, if that proves no conflict.

    ``g`` holds some or all of the network's edges, and its flow leaves ``need`` unmet.
    """
    from hsops.compiled import _flows

    flow, need, noise = np.clip(g.z, g.lower, g.upper), need.copy(), 2 * EPS * size
    work = np.empty((2, len(need)), np.intp)

    def levels(seeds: Array, backwards: bool) -> Array:
        found = seeds.astype(np.intp) - 1
        _flows.spread(g, flow, backwards, found, work[0])
        return found

    while _flows.push(g, flow, need, noise, levels(need < -noise, True), work):
        pass

    def stuck(sign: int) -> Iterator[Array]:
        excess = np.where(sign * need > noise, sign * need, 0)
        for v in np.argsort(-excess, kind="stable")[: min(_TRIES, np.count_nonzero(excess))]:
            yield levels(np.arange(len(need)) == v, sign < 0) >= 0
        if excess.any():
            yield levels(excess > 0, sign < 0) >= 0

    for inside in sorted([*stuck(1), *stuck(-1)], key=np.count_nonzero):
        refute(network, inside, level)
    return need
