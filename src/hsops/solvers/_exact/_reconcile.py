"""Targets that every line can reach, and whose totals agree in every block."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array
from hsops.compiled._ascent import crossing, label_components
from hsops.compiled._passes import native
from hsops.solvers._exact._conflict import refute
from hsops.solvers._exact._network import Network
from hsops.solvers._exact._setting import Rounding


class Reconciled(NamedTuple):
    """A network whose supplies add up to zero in each block."""

    network: Network
    #: The nodes of the first block whose gap was more than rounding.
    faulty: Array | None
    #: 1 or -1 for a node that must send the most or the least that it can, and otherwise 0.
    tight: Array


def reconcile(network: Network, ease: Array, rounding: Rounding) -> Reconciled:
    """Make the least change, in ``sum(change**2 / ease)``, that keeps each line within reach."""
    level, slack, noise = rounding
    least = network.totals(network.lower, network.upper)
    most = network.totals(network.upper, network.lower)
    supply = np.clip(network.supply, least, most)
    beyond = np.abs(network.supply - supply)
    for v in np.flatnonzero(beyond > slack * np.abs(supply) + noise):
        refute(network, np.arange(len(supply)) == v, slack)

    blocks = _blocks(network)
    order = np.argsort(blocks, kind="stable")
    starts = np.flatnonzero(np.diff(blocks[order], prepend=-1))
    held = network.held() if blocks.any() else 0.0  # What fixed cells carry between blocks.
    terms = supply - held, level * np.abs(supply) + slack * np.abs(held) + beyond
    gaps, excused = (np.add.reduceat(own[order], starts) for own in terms)
    faulty, ends = None, np.append(starts[1:], len(order))
    for k in np.flatnonzero((gaps != 0) & (ends - starts > 1)):
        nodes, sign = order[starts[k] : ends[k]], -np.sign(gaps[k])
        if faulty is None and abs(gaps[k]) > excused[k] + noise:
            faulty = nodes
        limit = most[nodes] if sign > 0 else least[nodes]
        room = np.abs(limit - supply[nodes])
        ramps = np.column_stack([ease[nodes], np.zeros(len(nodes)), room / ease[nodes]])
        change = ease[nodes] * crossing(ramps, len(nodes), abs(gaps[k]))[0]
        if abs(gaps[k]) <= excused[k]:  # For a mere rounding error, leave zeros as they are.
            share = np.minimum(np.abs(supply[nodes]), room)
            change = share * (abs(gaps[k]) / share.sum()) if share.sum() > abs(gaps[k]) else change
        supply[nodes] = np.where(change < room, supply[nodes] + sign * change, limit)
    tight = ((supply == most) & (least < most)).astype(int) - ((supply == least) & (least < most))
    return Reconciled(replace(network, supply=supply), faulty, tight)


def _blocks(network: Network) -> Array:
    """Label the parts of the table that cells which are not fixed hold together."""
    size = len(network.supply)
    if network.start.ndim == 2 and network.gain.all():
        return np.zeros(size, np.intp)
    movable, labels = np.broadcast_to(network.gain > 0, network.start.shape), np.arange(size)
    tail, head = (
        np.broadcast_to(end, movable.shape)[movable] for end in (network.tail, network.head)
    )
    label_components(native(tail, np.uint32), native(head, np.uint32), labels)
    return labels
