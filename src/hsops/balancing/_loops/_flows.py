"""Searches of the residual graph: for a maximum flow, and for shortest paths."""

import numpy as np

from hsops._arrays import Array
from hsops._native._patience import loop, part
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
def _sift_up(heap: Array, place: Array, key: Array, v: int, at: int) -> None:
    """Put node ``v`` into a binary heap, at ``at`` or above. ``place`` finds each node in it."""
    while at and key[heap[(at - 1) // 2]] > key[v]:
        heap[at] = heap[(at - 1) // 2]
        place[heap[at]], at = at, (at - 1) // 2
    heap[at], place[v] = v, at


@part
def _remove_least(heap: Array, place: Array, key: Array, size: int) -> None:
    """Remove the root of a binary heap, which leaves ``size`` nodes."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1 + int(key[heap[2 * at + 2]] < key[heap[2 * at + 1]])
        heap[at] = heap[child]
        place[heap[at]], at = at, child
    if at < size:
        _sift_up(heap, place, key, heap[size], at)


@loop
def distances(g: Graph, flow: Array, need: Array, way: int, distance: Array, work: Array) -> bool:
    """Find the least reduced cost of one unit from the nodes with ``need > 0`` to each node.

    If ``way`` is -1, it is the cost from each node to those with ``need < 0``. This is Dijkstra's
    algorithm, with negative costs taken as 0. It stops at the last node whose need has the other
    sign, gives that distance to all beyond, and tells whether it reached them all. ``work`` has two
    rows of integers.
    """
    tail, head, z, gain, lower, upper, starts, incident = g
    heap, place, size, left, far = work[0], work[1], 0, 0, 0.0
    for v in range(len(need)):
        distance[v], left = np.inf, left + int(way * need[v] < 0)
        if way * need[v] > 0:
            distance[v], heap[size], place[v], size = 0.0, v, size, size + 1
    while size and left:
        v, size = heap[0], size - 1
        _remove_least(heap, place, distance, size)
        far, left = distance[v], left - int(way * need[v] < 0)
        for at in range(starts[v], starts[v + 1]):
            k = incident[at]
            u, step = (np.intp(head[k]), way) if tail[k] == v else (np.intp(tail[k]), -way)
            further = far + max(0.5 + step * (flow[k] - z[k]), 0.0) / gain[k]
            if further < distance[u] and lower[k] <= flow[k] + step <= upper[k]:
                if distance[u] == np.inf:
                    place[u], size = size, size + 1
                distance[u] = further
                _sift_up(heap, place, distance, int(u), place[u])
    for v in range(len(need)):
        distance[v] = min(distance[v], far)
    return left == 0
