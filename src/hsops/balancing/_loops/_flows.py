"""Augmenting paths: a feasible flow, and the cheapest flow in integers."""

import heapq

import numpy as np

from hsops._arrays import Array
from hsops._native._patience import loop, loop_that_allocates, part
from hsops.balancing._loops._ascent import Graph


@part
def _across(g: Graph, k: int, v: int) -> int:
    """Return the other end of edge ``k``."""
    return int(np.int64(g.tail[k]) + np.int64(g.head[k]) - v)


@part
def _room(g: Graph, flow: Array, k: int, v: int) -> float:
    """Return how much more can leave node ``v`` by edge ``k``."""
    return float(g.upper[k] - flow[k] if g.tail[k] == v else flow[k] - g.lower[k])


@loop
def spread(g: Graph, flow: Array, backwards: bool, level: Array, queue: Array) -> None:
    """Give each node its distance, along edges with room, from those of level 0. Others have -1."""
    count = 0
    for v in range(len(level)):
        if level[v] == 0:
            queue[count], count = v, count + 1
    done = 0
    while done < count:
        v, done = queue[done], done + 1
        for k in g.incident[g.starts[v] : g.starts[v + 1]]:
            u = _across(g, k, v)
            if level[u] < 0 and _room(g, flow, k, u if backwards else v) > 0:
                level[u], queue[count], count = level[v] + 1, u, count + 1


@loop
def push(g: Graph, flow: Array, need: Array, noise: Array, level: Array, work: Array) -> int:
    """Send what nodes need to send down ``level``, to those short of flow: one phase of Dinic.

    Returns the number of paths used. ``work`` has two rows.
    """
    cursor, path, paths = work[0], work[1], 0
    for v in range(len(need)):
        cursor[v] = g.starts[v]
    for source in range(len(need)):
        depth, path[0] = 0, source
        while need[source] > noise[source] and level[source] >= 0:
            v = path[depth]
            if need[v] < -noise[v]:
                amount = min(need[source], -need[v])
                for u in path[:depth]:
                    amount = min(amount, _room(g, flow, g.incident[cursor[u]], u))
                for u in path[:depth]:
                    k = g.incident[cursor[u]]
                    if amount < _room(g, flow, k, u):
                        flow[k] += amount if g.tail[k] == u else -amount
                    else:  # Exactly full, whatever the rounding.
                        flow[k] = g.upper[k] if g.tail[k] == u else g.lower[k]
                need[source], need[v] = need[source] - amount, need[v] + amount
                depth, paths = 0, paths + 1
            elif cursor[v] == g.starts[v + 1]:
                level[v], depth = -1, max(depth - 1, 0)
            else:
                k = g.incident[cursor[v]]
                u = _across(g, k, v)
                if 0 <= level[u] == level[v] - 1 and _room(g, flow, k, v) > 0:
                    depth += 1
                    path[depth] = u
                else:
                    cursor[v] += 1
    return paths


@part
def _next_unit(g: Graph, flow: Array, p: Array, k: int, v: int) -> float:
    """Return the reduced cost of one more unit out of node ``v`` by edge ``k``."""
    if _room(g, flow, k, v) <= 0:
        return np.inf
    ahead = flow[k] - g.z[k] if g.tail[k] == v else g.z[k] - flow[k]
    return float(max((ahead + 0.5) / g.gain[k] - (p[v] - p[_across(g, k, v)]), 0.0))


@loop_that_allocates
def cheapest_paths(
    g: Graph, flow: Array, need: Array, p: Array, source: int, distance: Array, work: Array
) -> int:
    """Send single units from ``source`` on, each by Dijkstra's cheapest path, for a while.

    Each flow is, and stays, an integer within its bounds nearest to ``z + gain * (p[tail] -
    p[head])``, which proves it optimal once all nodes balance. ``distance`` comes full of infinity.
    Returns the node to go on from, or -1 if a unit has no path.
    """
    via, touched, effort = work[0], work[1], 0
    while source < len(need) and effort < 2**22:
        if need[source] <= 0:
            source += 1
            continue
        heap, best, sink, count = [(0.0, source)], np.inf, -1, 1
        distance[source], touched[0] = 0.0, source
        while len(heap) and heap[0][0] < best:
            far, v = heapq.heappop(heap)
            at = g.starts[v] if far == distance[v] else g.starts[v + 1]
            while at < g.starts[v + 1] and far < best:
                k, at, effort = g.incident[at], at + 1, effort + 1
                u, further = _across(g, k, v), far + _next_unit(g, flow, p, k, v)
                if further < min(distance[u], best):
                    if distance[u] == np.inf:
                        touched[count], count = u, count + 1
                    distance[u], via[u] = further, k
                    if need[u] < 0:
                        best, sink = further, u
                    else:
                        heapq.heappush(heap, (further, u))
        if sink < 0:
            return -1
        for at in range(count):
            p[touched[at]] += max(best - distance[touched[at]], 0.0)
            distance[touched[at]] = np.inf
        need[source], need[sink], v = need[source] - 1, need[sink] + 1, sink
        while v != source:
            flow[via[v]] += 1 if g.head[via[v]] == v else -1
            v = _across(g, via[v], v)
    return source
