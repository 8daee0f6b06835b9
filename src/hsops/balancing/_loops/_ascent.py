"""Exact steps up the dual of a flow problem with quadratic costs.

Edge ``k`` runs from node ``tail[k]`` to node ``head[k]`` and carries ``clip(z, lower, upper)``.
When the potentials of the nodes change by ``p``, ``z`` changes by ``gain * (p[tail] - p[head])``.
``z`` is stepped, never recomputed: large potentials would cancel the digits that it needs.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from hsops._arrays import EPS, Array
from hsops._native._patience import loop, part, plain

_TINY = 1e-321  # A few of the least floats.
Size = TypeVar("Size", Array, float)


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

    def at(self, start: Array, p: Array) -> Array:
        """Return ``z`` for some potentials, given that for none."""
        return np.asarray(start + self.gain * (p.take(self.tail) - p.take(self.head)))

    def gap(self) -> Array:
        """Return how far the potentials must move to free each edge; below 0 if it is free."""
        return np.asarray(np.maximum(self.lower - self.z, self.z - self.upper) / self.gain)


class Nodes(NamedTuple):
    """What the edges are to carry out of each node, and how far they are from that."""

    supply: Array
    #: The size of a node without these edges, and the imbalance that it may always keep.
    base: Array
    atol: Array
    #: As last measured: its imbalance, its size with its traffic, and its tolerance.
    need: Array
    size: Array
    tol: Array


@part
def tolerance(size: Size, atol: Size, rtol: float) -> Array:
    """Return how far a node may be from balance, given its own supply and traffic."""
    allowed: Array = np.maximum(atol + rtol * size, 2 * EPS * size + _TINY)
    return allowed


@part
def clip(z: float, lower: float, upper: float) -> float:
    """Clip one number. A NaN stays."""
    z = lower if z < lower else z
    return upper if z > upper else z


@loop
def fill_incidence(tail: Array, head: Array, starts: Array, incident: Array) -> None:
    """List the edges of each node. ``starts`` comes with two more zeros than there are nodes."""
    tail, head, starts, incident = plain((tail, head, starts, incident))
    for k in range(len(tail)):
        starts[tail[k] + 2] += 1
        starts[head[k] + 2] += 1
    for v in range(2, len(starts)):
        starts[v] += starts[v - 1]
    for k in range(len(tail)):
        u, v = tail[k] + 1, head[k] + 1
        incident[starts[u]] = incident[starts[v]] = k
        starts[u] += 1
        starts[v] += 1


@loop
def label_components(tail: Array, head: Array, labels: Array) -> None:
    """Turn ``labels`` from 0, 1, 2, ... into the least node that each node is connected to."""
    tail, head, labels = plain((tail, head, labels))
    for k in range(len(tail)):
        a, b = labels[tail[k]], labels[head[k]]
        if a == b:
            continue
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
def measure(
    g: Graph, nodes: Nodes, rtol: float, dust: float, free: Array
) -> tuple[int, bool, float, float]:
    """Set each node's need, size and tolerance, and list the edges strictly within their bounds.

    Returns their number, whether all nodes balance, and the least and the largest size. A line
    that tends to zero is never balanced to its own size, so it is set to zero from ``dust`` on.
    """
    (supply, base, atol, need, size, tol), g, free = plain(nodes), plain(g), plain(free)
    lost, again = tol, True  # Until the end, it gathers the rounding errors of need.
    while again:
        for v in range(len(need)):
            need[v], lost[v], size[v] = supply[v], 0.0, base[v]
        busy = count = 0
        for k in range(len(g.z)):  # Most edges of a sparse answer carry nothing; pass over them.
            free[busy] = k
            busy += int((g.z[k] > g.lower[k]) | (g.lower[k] != 0))
        for at in range(busy):
            k = free[count] = free[at]
            z, lower, upper, tail, head = g.z[k], g.lower[k], g.upper[k], g.tail[k], g.head[k]
            count += int((lower < z) & (z < upper))
            flow = clip(z, lower, upper)
            _add(need, lost, tail, -flow)
            _add(need, lost, head, flow)
            size[tail] += abs(flow)
            size[head] += abs(flow)
        again, balanced, least, most = False, True, np.inf, 0.0
        for v in range(len(need)):
            need[v] += lost[v]
            tol[v] = tolerance(size[v], atol[v], rtol)
            if base[v] == 0 and size[v] <= dust:
                tol[v] += dust
                for at in range(g.starts[v], g.starts[v + 1]):
                    k = g.incident[at]
                    if clip(g.z[k], g.lower[k], g.upper[k]) != 0:
                        g.z[k], again = 0.0, True
            balanced &= abs(need[v]) <= tol[v]
            least = min(least, size[v]) if size[v] > 0 else least
            most = max(most, size[v]) if size[v] < np.inf else np.inf
    return count, balanced, least, most


@loop
def crossing(ramps: Array, count: int, need: float) -> tuple[float, bool]:
    """Return the least ``t`` at which some ramps add up to ``need``, and whether there is one.

    A ramp ``(slope, start, stop)`` is zero up to ``start >= 0`` and level from ``stop`` on. If they
    fall short, ``t`` is where the last one stops. The time is linear; ``ramps`` is overwritten.
    """
    ramps, left, right, value, slope, t, tries = plain(ramps), 0.0, np.inf, 0.0, 0.0, 0.0, 0
    while count:
        total, rate = value + slope * (t - left), slope
        for k in range(count):
            own, start, stop = ramps[k, 0], ramps[k, 1], ramps[k, 2]
            total += own * ((t if t < stop else stop) - start) if t > start else 0.0
            rate += own * ((start <= t) & (t < stop))
        if total < need:
            value, left = value + slope * (t - left), t
        else:
            right = t
        kept = 0  # Ramps with no corner between left and right go into value and slope.
        for k in range(count):
            own, start, stop = ramps[k, 0], ramps[k, 1], ramps[k, 2]
            reached, passed = start < right, stop <= left
            across = reached & (start <= left) & (stop >= right) & (not passed)
            value += own * ((stop if passed else left) - start) if passed | across else 0.0
            slope += own if across else 0.0
            ramps[kept, 0], ramps[kept, 1], ramps[kept, 2] = own, start, stop
            kept += int(reached & (not passed | across))
        count, tries = kept, tries + 1
        t += (need - total) / rate if rate else np.inf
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
    if speed == 0:
        return count
    a, b = (lower - z) / speed, (upper - z) / speed
    start, stop = a if a < b else b, b if a < b else a
    start = start if start > 0 else 0.0
    slope = speed * weight
    if start > 0 and stop - start < 1e-6 * start:  # So far off that rounding spoils its height.
        stop = max(stop, start * (1 + 2 * EPS))
        slope = np.divide(abs(weight) * (upper - lower), stop - start)
    ramps[count, 0], ramps[count, 1], ramps[count, 2] = slope, start, stop
    return count + int((start < stop) & (slope > 0))


@loop
def line_search(
    g: Graph, step: Array, rise: float, most: float, p: Array, work: tuple[Array, Array, Array]
) -> None:
    """Move ``p`` along ``step``, where the slope is ``rise``, to the top or at ``most`` so far."""
    (drops, near, ramps), g, step = plain(work), plain(g), plain(step)
    count, steady, close = 0, 0.0, 0
    for k in range(len(g.z)):  # Without a branch, pick the few edges that meet a bound.
        drop = drops[k] = step[g.tail[k]] - step[g.head[k]]
        z, lower, upper, gain = g.z[k], g.lower[k], g.upper[k], g.gain[k]
        end = z + most * gain * drop
        low, high = z if z < end else end, end if z < end else z
        inside, near[close] = (lower <= low) & (high <= upper), k
        steady += gain * drop * drop * inside
        close += int((high > lower) & (low < upper) & (not inside))
    for at in range(close):
        k = near[at]
        drop = drops[k]
        count = _add_ramp(ramps, count, g.z[k], g.lower[k], g.upper[k], g.gain[k] * drop, drop)
    ramps[count, 0], ramps[count, 1], ramps[count, 2] = steady, 0.0, np.inf
    t = min(crossing(work[2], count + int(steady > 0), float(rise))[0], most)
    for k in range(len(g.z)):
        g.z[k] += t * g.gain[k] * drops[k]
    for v in range(len(p)):
        p[v] += t * step[v]


@loop
def shift_groups(
    g: Graph, labels: Array, need: Array, tol: Array, p: Array, after: Array, work: Array
) -> tuple[bool, bool]:
    """Raise or lower each group of nodes as one, in turn, until its own total balances.

    A group's label is its least node. Tells whether any moved, and whether one cannot balance.
    """
    g, (labels, need, tol, after, ramps) = plain(g), plain((labels, need, tol, after, work))
    moved, blocked, all_allowed = False, False, 0.0
    for v in range(len(labels)):  # Chain the nodes of each group.
        after[v], all_allowed = after[labels[v]] if labels[v] < v else -1, all_allowed + tol[v]
        if labels[v] < v:
            after[labels[v]] = v
    for group in range(len(labels)):
        v, total, allowed = group if labels[group] == group else -1, 0.0, 0.0
        while v >= 0:
            total, allowed, v = total + need[v], allowed + tol[v], after[v]
        if abs(total) <= allowed / 4 or allowed > 0.6 * all_allowed:  # The rest will balance it.
            continue
        sign, count, v = 1.0 if total > 0 else -1.0, 0, group
        while v >= 0:
            for at in range(g.starts[v], g.starts[v + 1]):
                k = g.incident[at]
                if labels[g.tail[k]] != labels[g.head[k]]:
                    way = sign if g.tail[k] == v else -sign
                    z, lower, upper = g.z[k], g.lower[k], g.upper[k]
                    count = _add_ramp(ramps, count, z, lower, upper, way * g.gain[k], way)
            v = after[v]
        # A hair short, or a rounding error could carry the group across a wide plateau.
        t, reached = crossing(work, count, abs(total) - allowed / 64)
        moved, blocked, v = True, blocked or not reached, group
        while v >= 0:
            p[v] += sign * t
            for at in range(g.starts[v], g.starts[v + 1]):
                k = g.incident[at]
                tail, head, z, lower, upper = g.tail[k], g.head[k], g.z[k], g.lower[k], g.upper[k]
                if labels[tail] != labels[head]:
                    g.z[k] = end = z + (sign if tail == v else -sign) * g.gain[k] * t
                    change = clip(end, lower, upper) - clip(z, lower, upper)
                    if change != 0:
                        need[tail] -= change
                        need[head] += change
            v = after[v]
    return moved, blocked
