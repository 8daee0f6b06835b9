"""Exact steps up the dual of a flow problem with quadratic costs.

Edge ``k`` runs from node ``tail[k]`` to node ``head[k]`` and carries ``clip(z, lower, upper)``.
When the potentials of the nodes change by ``p``, ``z`` changes by ``gain * (p[tail] - p[head])``.
``z`` is stepped, never recomputed: large potentials would cancel the digits that it needs.
"""

from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array
from hsops._native._patience import loop, part


class Graph(NamedTuple):
    """The edges, and for node ``v`` the list ``incident[starts[v]:starts[v + 1]]`` of its own."""

    tail: Array
    head: Array
    z: Array
    gain: Array
    lower: Array
    upper: Array
    starts: Array
    incident: Array


@loop
def fill_incidence(tail: Array, head: Array, starts: Array, incident: Array) -> None:
    """List the edges of each node. ``starts`` comes with two more zeros than there are nodes."""
    for k in range(len(tail)):
        starts[tail[k] + 2] += 1
        starts[head[k] + 2] += 1
    for v in range(2, len(starts)):
        starts[v] += starts[v - 1]
    for k in range(len(tail)):
        for v in (tail[k], head[k]):
            incident[starts[v + 1]] = k
            starts[v + 1] += 1


@loop
def label_components(tail: Array, head: Array, labels: Array) -> None:
    """Turn ``labels`` from 0, 1, 2, ... into the least node that each node is connected to."""
    for k in range(len(tail)):
        a, b = labels[tail[k]], labels[head[k]]
        while labels[a] != a:
            labels[a] = labels[labels[a]]
            a = labels[a]
        while labels[b] != b:
            labels[b] = labels[labels[b]]
            b = labels[b]
        labels[max(a, b)] = labels[tail[k]] = labels[head[k]] = min(a, b)
    for v in range(len(labels)):
        labels[v] = labels[labels[v]]


@part
def _add(total: Array, lost: Array, v: int, term: float) -> None:
    """Add, and keep the rounding error: Knuth's two-sum."""
    before = total[v]
    after = total[v] = before + term
    taken = after - before
    lost[v] += (before - (after - taken)) + (term - taken)


@loop
def balance(g: Graph, need: Array, lost: Array, size: Array, free: Array) -> int:
    """Take each node's outflow from ``need``, and add its traffic to ``size``.

    ``lost`` gathers the rounding errors of ``need``. Lists the edges strictly within their bounds
    in ``free``, and returns their number.
    """
    busy = count = 0
    for k in range(len(g.z)):  # Most edges of a sparse answer carry nothing; pass over them.
        free[busy] = k
        busy += (g.z[k] > g.lower[k]) | (g.lower[k] != 0)
    for at in range(busy):
        k = free[count] = free[at]
        count += (g.lower[k] < g.z[k]) & (g.z[k] < g.upper[k])
        flow = min(max(g.z[k], g.lower[k]), g.upper[k])
        _add(need, lost, g.tail[k], -flow)
        _add(need, lost, g.head[k], flow)
        size[g.tail[k]] += abs(flow)
        size[g.head[k]] += abs(flow)
    return count


@loop
def crossing(ramps: Array, count: int, need: float) -> tuple[float, bool]:
    """Return the least ``t`` at which some ramps add up to ``need``, and whether there is one.

    A ramp ``(slope, start, stop)`` is zero up to ``start >= 0`` and level from ``stop`` on. If they
    fall short, ``t`` is where the last one stops. The time is linear; ``ramps`` is overwritten.
    """
    left, right, value, slope, t, tries = 0.0, np.inf, 0.0, 0.0, 0.0, 0
    while count:
        total, rate = value + slope * (t - left), slope
        for k in range(count):
            own, start, stop = ramps[k, 0], ramps[k, 1], ramps[k, 2]
            total += own * (min(max(t, start), stop) - start)
            rate += own * ((start <= t) & (t < stop))
        if total < need:
            value, left = value + slope * (t - left), t
        else:
            right = t
        kept = 0  # Ramps with no corner between left and right go into value and slope.
        for k in range(count):
            own, start, stop = ramps[k, 0], ramps[k, 1], ramps[k, 2]
            if start >= right:
                continue
            if stop <= left:
                value += own * (stop - start)
            elif start <= left and stop >= right:
                value, slope = value + own * (left - start), slope + own
            else:
                ramps[kept, 0], ramps[kept, 1], ramps[kept, 2] = own, start, stop
                kept += 1
        count, tries = kept, tries + 1
        t += (need - total) / rate
        if count and (tries > 4 or not left < t < right):  # Newton's guess is no good: any corner.
            k = tries * 7919 % count
            t = ramps[k, 1] if ramps[k, 1] > left else ramps[k, 2]
    if slope > 0:
        return min(right, left + (need - value) / slope), True
    return left, right < np.inf


@part
def _add_ramp(
    ramps: Array, count: int, z: float, lower: float, upper: float, speed: float, weight: float
) -> int:
    """Add the change in ``weight * clip(z + t * speed)``, if it ever changes."""
    a, b = (lower - z) / speed, (upper - z) / speed
    start, stop = max(min(a, b), 0.0), max(a, b)
    slope = speed * weight
    if start > 0 and stop - start < 1e-6 * start:  # So far off that rounding spoils its height.
        stop = max(stop, start * (1 + 2 * EPS))
        slope = abs(weight) * (upper - lower) / (stop - start)
    ramps[count, 0], ramps[count, 1], ramps[count, 2] = slope, start, stop
    return count + ((start < stop) & (slope > 0))


@loop
def line_search(g: Graph, p: Array, rise: float, most: float, near: Array, ramps: Array) -> float:
    """Step along ``p``, on which the dual has slope ``rise``, to its top or at ``most`` so far.

    No entry of ``p`` exceeds 1 in size. ``near`` and ``ramps`` are work space.
    """
    count, steady, close = 0, 0.0, 0
    for k in range(len(g.z)):  # Without a branch, pick the few edges that the step can reach.
        near[close], reach = k, 2 * most * g.gain[k]
        close += (g.z[k] + reach > g.lower[k]) & (g.z[k] - reach < g.upper[k])
    for at in range(close):
        k = near[at]
        drop, z, lower, upper = p[g.tail[k]] - p[g.head[k]], g.z[k], g.lower[k], g.upper[k]
        end = z + most * g.gain[k] * drop
        low, high = min(z, end), max(z, end)
        inside = (lower <= low) & (high <= upper)
        steady += g.gain[k] * drop * drop * inside
        if (high > lower) & (low < upper) & (not inside) & (drop != 0):
            count = _add_ramp(ramps, count, z, lower, upper, g.gain[k] * drop, drop)
    count = _add_ramp(ramps, count, 0.0, 0.0, np.inf, 1.0, steady)
    t = min(crossing(ramps, count, rise)[0], most)
    for k in range(len(g.z)):
        g.z[k] += t * g.gain[k] * (p[g.tail[k]] - p[g.head[k]])
    return t


@loop
def shift_groups(
    g: Graph, labels: Array, order: Array, need: Array, tol: Array, p: Array, ramps: Array
) -> int:
    """Raise or lower each group of nodes as one, in turn, until its own total balances.

    ``order`` lists the nodes group by group. Returns a group that no shift can balance, or -1.
    """
    blocked, stop, all_allowed = -1, 0, 0.0
    for v in order:
        all_allowed += tol[v]
    while stop < len(order):
        start, group, total, allowed = stop, labels[order[stop]], 0.0, 0.0
        while stop < len(order) and labels[order[stop]] == group:
            total, allowed, stop = total + need[order[stop]], allowed + tol[order[stop]], stop + 1
        if abs(total) <= allowed / 4 or allowed > 0.6 * all_allowed:  # The rest will balance it.
            continue
        sign, count, t = 1.0 if total > 0 else -1.0, 0, 0.0
        for moving in (False, True):
            for v in order[start:stop]:
                p[v] += sign * t
                for k in g.incident[g.starts[v] : g.starts[v + 1]]:
                    if labels[g.tail[k]] == labels[g.head[k]]:
                        continue
                    z, lower, upper = g.z[k], g.lower[k], g.upper[k]
                    way = sign if g.tail[k] == v else -sign
                    if not moving:
                        count = _add_ramp(ramps, count, z, lower, upper, way * g.gain[k], way)
                        continue
                    g.z[k] += way * g.gain[k] * t
                    change = min(max(g.z[k], lower), upper) - min(max(z, lower), upper)
                    need[g.tail[k]] -= change
                    need[g.head[k]] += change
            if not moving:
                # A hair short, or a rounding error could carry the group across a wide plateau.
                t, reached = crossing(ramps, count, abs(total) - allowed / 64)
                blocked = blocked if reached else group
    return blocked
