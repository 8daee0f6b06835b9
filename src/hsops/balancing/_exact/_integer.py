"""From the real optimum to the integer one.

Rounding each cell at the real optimum's potentials gives a table that is optimal for its own
margins, which are near the targets. Cheapest paths then carry the few units that remain.
"""

from dataclasses import replace

import numpy as np

from hsops._arrays import Array
from hsops._checks import overflow
from hsops.balancing._exact._conflict import unmet_supply
from hsops.balancing._exact._goal import Answer
from hsops.balancing._exact._network import EASE, Network
from hsops.balancing._loops._flows import cheapest_paths

_JACOBI_STEPS = 6
_FIRST_LIST = 8  # Edges for each node.


def solve_integer(network: Network, real: Answer) -> Answer:
    """Return the cheapest flow in integers. The bounds and supplies must be whole numbers.

    Paths are sought among the edges that are cheapest to change, and then checked against all.
    """
    free = (network.lower < real.flow) & (real.flow < network.upper)
    # A free cell's own value has digits that large potentials would cancel.
    z = np.where(free, real.flow, _at(network, real.p)) if real.z is None else real.z
    network, listed = replace(network, start=z), np.zeros(z.shape, bool)
    if (idle := network.costless) is not None:
        # Their flows will move by a few units. At this gain, the cost of that is mere rounding.
        gain, listed[idle] = network.gain.copy(), True
        gain[idle] *= EASE
        z[idle] = real.flow[idle] + EASE * (z[idle] - real.flow[idle]) * ~free[idle]
        network = replace(network, gain=gain)
    p, count = _warm_start(network, free), _FIRST_LIST * len(real.p)
    z = _at(network, p)
    flow = _rounded(network, z)
    while (need := network.supply - network.totals(flow, flow)).any():
        listed, count = listed | _cheapest(network, z, flow, count), 3 * count
        where = np.nonzero(listed)
        g, own, moved = network.graph(None, where), flow[where], p.copy()
        distance, work, source = np.full(len(p), np.inf), np.empty((2, len(p)), np.intp), 0
        while 0 <= source < len(p):  # In short spells, so that Ctrl-C is heard.
            source = cheapest_paths(g, own, need, moved, source, distance, work)
        if source < 0:  # Either the list is too short, or this raises.
            unmet_supply(network, g._replace(z=own), need, np.zeros(len(p)), 0.0)
            if listed.all():  # The only paths cost more than a float can hold.
                raise overflow(z.dtype)
            continue
        p, z = moved, _at(network, moved)
        flow = _rounded(network, z)
        flow[where] = own
    return Answer(flow + 0.0, real.p + p, network.supply)


def _warm_start(network: Network, free: Array) -> Array:
    """Return potentials at which rounding leaves few units over, by a few Jacobi steps."""
    gain = network.gain * free
    slope = network.totals(gain, -gain)
    best, least, p = np.zeros(len(slope)), np.inf, np.zeros(len(slope))
    for _ in range(_JACOBI_STEPS):
        flow = _rounded(network, _at(network, p))
        need = network.supply - network.totals(flow, flow)
        if (left := np.abs(need).sum()) >= least:
            break
        best, least, p = p, left, p + 0.7 * need / np.where(slope > 0, slope, np.inf)
    return best


def _at(network: Network, p: Array) -> Array:
    return np.asarray(network.start + network.gain * (p[network.tail] - p[network.head]))


def _rounded(network: Network, z: Array) -> Array:
    return np.asarray(np.clip(np.rint(z), network.lower, network.upper))


def _cheapest(network: Network, z: Array, flow: Array, count: int) -> Array:
    """Mark about ``count`` edges whose potentials are nearest to changing their flow."""
    up = np.where(flow < network.upper, flow + 0.5 - z, np.inf)
    down = np.where(flow > network.lower, z - flow + 0.5, np.inf)
    cost = np.minimum(up, down) / np.where(network.gain > 0, network.gain, 1)
    if count >= cost.size:
        return np.ones(cost.shape, bool)
    return np.asarray(cost <= min(np.partition(cost, count, axis=None)[count], 1e300))
