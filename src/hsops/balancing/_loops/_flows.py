"""Searches of the residual graph: for a maximum flow, and for shortest paths."""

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


@loop_that_allocates
def distances(g: Graph, flow: Array, need: Array, way: int, distance: Array) -> bool:
    """Find the least reduced cost of one unit from the nodes with ``need > 0`` to each node.

    If ``way`` is -1, it is the cost from each node to those with ``need < 0``. This is Dijkstra's
    algorithm, with negative costs taken as 0. It stops at the last node whose need has the other
    sign, gives that distance to all beyond, and tells whether it reached them all.
    """
    tail, head, z, gain, lower, upper, starts, incident = g
    heap, left, far = [(0.0, v) for v in range(len(need)) if way * need[v] > 0], 0, 0.0
    for v in range(len(need)):
        distance[v], left = 0.0 if way * need[v] > 0 else np.inf, left + int(way * need[v] < 0)
    while len(heap) and left:
        far, v = heapq.heappop(heap)
        if far > distance[v]:
            continue
        left -= int(way * need[v] < 0)
        for at in range(starts[v], starts[v + 1]):
            k = incident[at]
            u, step = (np.intp(head[k]), way) if tail[k] == v else (np.intp(tail[k]), -way)
            if distance[u] > far and lower[k] <= flow[k] + step <= upper[k]:
                further = far + max(0.5 + step * (flow[k] - z[k]), 0.0) / gain[k]
                if further < distance[u]:
                    distance[u] = further
                    heapq.heappush(heap, (further, int(u)))
    for v in range(len(need)):
        distance[v] = min(distance[v], far)
    return left == 0
