"""Newton's equations, whose matrix is the weighted Laplacian of the free edges."""

from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array
from hsops._native._patience import loop, plain
from hsops.balancing._loops._ascent import Graph, Nodes

_FEW = 128  # Nodes.


class Equations(NamedTuple):
    """Room for a list of edges, and for what the equations say of each node."""

    tail: Array
    head: Array
    weight: Array
    #: Its component, its share of that by tolerance, and the need that can be met within it.
    labels: Array
    share: Array
    inner: Array
    importance: Array
    #: Six rows. The first two are the right-hand side and the answer.
    work: Array


@loop
def gather(g: Graph, edges: Array, groups: Array, system: Equations) -> int:
    """List those of some edges that join two groups, as edges between groups, and count them."""
    g, system, (edges, groups), count = plain(g), plain(system), plain((edges, groups)), 0
    for first in range(8):  # Deal them out, so that successive ones do not wait on each other.
        for at in range(first, len(edges), 8):
            k = edges[at]
            tail, head = groups[g.tail[k]], groups[g.head[k]]
            system.tail[count], system.head[count], system.weight[count] = tail, head, g.gain[k]
            count += int(tail != head)
    for v in range(len(groups)):
        system.labels[v] = v
    return count


@loop
def pose(
    nodes: Nodes, groups: Array, finest: float, count: int, system: Equations
) -> tuple[float, float]:
    """Write the equations for ``count`` edges, scaled to 1, once their components are labelled.

    Returns the unit of the answer, which is 0 if nothing is to be done, and how far the residual
    is to shrink. No tolerance is above ``finest``, unless it is rounding.
    """
    _, _, weight, labels, share, inner, tol, work = system
    whole, lack, left = work[1], work[2], work[3]
    for v in range(len(tol)):
        inner[v] = tol[v] = whole[v] = lack[v] = left[v] = 0.0
        inner[groups[v]] += nodes.need[v]
        tol[groups[v]] += min(nodes.tol[v], max(finest, 4 * EPS * nodes.size[v]))
    for v in range(len(tol)):
        tol[v] = tol[v] if tol[v] > 0 else 1.0
        whole[labels[v]] += tol[v]
        lack[labels[v]] += inner[v]
    # What a component lacks in all cannot be met within it; spread that by tolerance.
    worth, size, near, far, excess, strongest = False, 0.0, 0.0, 0.0, 0.0, 0.0
    for v in range(len(tol)):
        share[v] = tol[v] / whole[labels[v]]
        own = inner[v] - share[v] * lack[labels[v]]
        worth |= abs(own) >= tol[v] / 2
        inner[v] = 0.0 if abs(own) < tol[v] / 4 else own  # Its rounding would drown small nodes.
        left[labels[v]] += inner[v]
    for v in range(len(tol)):
        inner[v] -= share[v] * left[labels[v]]
        size = max(size, abs(inner[v]))
        near = max(near, abs(inner[v]) / (nodes.size[v] + nodes.tol[v]))
        far = max(far, abs(inner[v]) / (nodes.base[v] + nodes.tol[v]))
    if not (worth and size > 0 and count > 0):
        return 0.0, 0.0
    for v in range(len(tol)):
        work[0, v] = inner[v] / size
        system.importance[v] = min(size / tol[v], 1e12)  # Far smaller nodes wait for a later step.
        excess = max(excess, abs(work[0, v]) * system.importance[v])
    for k in range(count):
        strongest = max(strongest, weight[k])
    for k in range(count):
        weight[k] /= strongest
    # Solve more exactly near the end, far above the supplies, and where it costs next to nothing.
    forcing = min(near, 100 / max(far, 1.0), 0.05) if len(tol) > _FEW else 0.0
    return size / strongest, max(forcing * forcing, 1e-13, 0.03 / excess)


@loop
def aim(groups: Array, system: Equations, step: Array) -> tuple[float, float]:
    """Write the answer as a step whose largest entry is 1. Return its length, and the dual's slope.

    Each component stays where it is, on average.
    """
    x, mean, labels, length, rise = system.work[1], system.work[2], system.labels, 0.0, 0.0
    for v in range(len(x)):
        mean[v] = 0.0
        mean[labels[v]] += system.share[v] * x[v]
    for v in range(len(x)):
        x[v] -= mean[labels[v]]
        length = max(length, abs(x[v]))
    for v in range(len(x) if 0 < length < np.inf else 0):
        step[v] = x[groups[v]] / length
        rise += system.inner[v] * (x[v] / length)
    return length, rise


@loop
def reduced_gradients(
    tail: Array,
    head: Array,
    weight: Array,
    importance: Array,
    shrink: float,
    steps: int,
    work: Array,
) -> bool:
    """Solve until the residual, weighed by ``importance``, has shrunk so much; tell if it did.

    No node is both a tail and a head, so the tails can be eliminated, which halves the iterations.
    ``work`` has six rows. The first is the right-hand side, and the second gets the answer.
    """
    r, x, p, q, t, inverse = plain((work[0], work[1], work[2], work[3], work[4], work[5]))
    tail, head, weight, importance = plain((tail, head, weight, importance))
    for v in range(len(r)):
        x[v] = p[v] = inverse[v] = 0.0
    for k in range(len(tail)):
        inverse[tail[k]] += weight[k]
        inverse[head[k]] += weight[k]
    goal, before = 0.0, 1.0
    for v in range(len(r)):
        inverse[v] = 1 / inverse[v] if inverse[v] > 0 else 0.0
        goal, q[v] = goal + (r[v] * importance[v]) * (r[v] * importance[v]), r[v]
    for k in range(len(tail)):
        x[tail[k]], r[tail[k]] = q[tail[k]] * inverse[tail[k]], 0.0
        r[head[k]] += weight[k] * x[tail[k]]
    goal, length = goal * shrink * shrink, 0.0
    for _ in range(steps + 1):
        now = square = curvature = 0.0
        for v in range(len(r)):
            if length:
                x[v] += length * (p[v] + t[v] * inverse[v])
                r[v] -= length * q[v]
            now += r[v] * r[v] * inverse[v]
            square += (r[v] * importance[v]) * (r[v] * importance[v])
        if square <= goal or not now > 0:
            return square <= goal
        for v in range(len(r)):
            p[v], q[v], t[v] = r[v] * inverse[v] + now / before * p[v], 0.0, 0.0
        for k in range(len(tail)):
            t[tail[k]] += weight[k] * p[head[k]]
        for k in range(len(tail)):
            q[head[k]] += weight[k] * (p[head[k]] - t[tail[k]] * inverse[tail[k]])
        for v in range(len(r)):
            curvature += p[v] * q[v]
        if not curvature > 0:
            break
        length, before = now / curvature, now
    return False
