"""Approximate Cholesky factors of a graph Laplacian, after Kyng and Sachdeva.

Eliminating a node joins all its neighbours to each other. In place of that clique goes a random
tree with the same expected value, so nothing fills in. Nothing is subtracted either, so the weights
may span any range. On a forest the factor is exact.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array
from hsops._native._patience import loop, part


class Factor(NamedTuple):
    """Node ``order[k]`` passes ``shares`` of itself to ``nodes[ends[k]:ends[k + 1]]``."""

    inverse_pivots: Array
    order: Array
    ends: Array
    nodes: Array
    shares: Array


@part
def _precondition(factor: Factor, r: Array, x: Array) -> None:
    inverse_pivots, order, ends, nodes, shares = factor
    for v in range(len(r)):
        x[v] = r[v]
    for k in range(len(order)):
        for at in range(ends[k], ends[k + 1]):
            x[nodes[at]] += shares[at] * x[order[k]]
    for v in range(len(r)):
        x[v] *= inverse_pivots[v]
    for k in range(len(order) - 1, -1, -1):
        for at in range(ends[k], ends[k + 1]):
            x[order[k]] += shares[at] * x[nodes[at]]


@loop
def factored_gradients(
    tail: Array,
    head: Array,
    weight: Array,
    importance: Array,
    shrink: float,
    factor: Factor,
    steps: int,
    work: Array,
) -> bool:
    """Do as ``_laplacian.reduced_gradients``, with the factor as the preconditioner."""
    r, x, z, p, q = work[0], work[1], work[2], work[3], work[4]
    goal, before = 0.0, 1.0
    for step in range(steps):
        _precondition(factor, r, z)
        now = square = 0.0
        for v in range(len(r)):
            now += r[v] * z[v]
            square += (r[v] * importance[v]) ** 2
        goal = goal if step else shrink * shrink * square
        if square <= goal or not now > 0:
            return square <= goal
        for v in range(len(r)):
            p[v], q[v] = z[v] + now / before * p[v], 0.0
        curvature = 0.0
        for k in range(len(tail)):
            drop = p[tail[k]] - p[head[k]]
            q[tail[k]] += weight[k] * drop
            q[head[k]] -= weight[k] * drop
            curvature += weight[k] * drop * drop
        if not curvature > 0:
            break
        for v in range(len(r)):
            x[v] += now / curvature * p[v]
            r[v] -= now / curvature * q[v]
        before = now
    return False


@loop
def eliminate(
    far: Array, weight: Array, links: Array, nodes: Array, draws: Array, f: Factor
) -> bool:
    """Fill the factor ``f``, and tell whether it had room.

    Edge ``k`` has the halves ``2 k`` and ``2 k + 1``, and half ``h`` leads to node ``far[h]``.
    ``draws`` are uniform in [0, 1). The rest is work space: ``nodes`` has four rows.
    """
    first, degree, seen, star = nodes[0], nodes[1], nodes[2], nodes[3]
    for v in range(len(first)):
        first[v], degree[v], seen[v] = -1, 0, -1
    for h in range(len(far)):
        v = far[h ^ 1]
        links[h], first[v], degree[v] = first[v], h, degree[v] + 1
    done, limit = 0, 2
    while done < len(first):  # Nodes of low degree first.
        before = done
        for v in range(len(first)):
            if not 0 <= degree[v] <= limit:
                continue
            count, h, at = 0, first[v], f.ends[done]
            while h >= 0:  # Gather the live edges, and merge parallel ones.
                if weight[h >> 1] > 0 and seen[far[h]] < 0:
                    seen[far[h]], star[count], count = h, h, count + 1
                elif weight[h >> 1] > 0:
                    weight[seen[far[h]] >> 1] += weight[h >> 1]
                    weight[h >> 1], degree[far[h]] = 0.0, degree[far[h]] - 1
                h = links[h]
            if at + count > len(f.nodes):
                return False
            _sort(star, count, weight)
            total = 0.0
            for k in range(count):  # Heaviest first; shares holds running totals for now.
                total += weight[star[k] >> 1]
                f.nodes[at + k], f.shares[at + k], seen[far[star[k]]] = far[star[k]], total, -1
            for k in range(count - 1, -1, -1):
                h, own = star[k], weight[star[k] >> 1]
                if k:  # Hand this half to a heavier neighbour, picked by weight.
                    heavier, low, high = f.shares[at + k - 1], 0, k - 1
                    while low < high:
                        middle = (low + high) // 2
                        if f.shares[at + middle] < draws[(at + k) % len(draws)] * heavier:
                            low = middle + 1
                        else:
                            high = middle
                    u = far[h ^ 1] = f.nodes[at + low]
                    links[h], first[u], degree[u] = first[u], h, degree[u] + 1
                    weight[h >> 1] = own * (heavier / total)
                else:
                    weight[h >> 1], degree[far[h]] = 0.0, degree[far[h]] - 1
                f.shares[at + k] = own / total
            f.inverse_pivots[v], f.order[done] = 1 / total if count else 0.0, v
            done, degree[v] = done + 1, -1
            f.ends[done] = at + count
        if 8 * (done - before) < len(first) - before:
            limit += limit // 2
    return True


@part
def _sort(halves: Array, count: int, weight: Array) -> None:
    """Sort by falling weight, by Shell's method: NumPy's sort takes seconds to compile."""
    gap = count
    while gap > 1:
        gap = max(1, gap * 3 // 8)
        for k in range(gap, count):
            h, at = halves[k], k
            while at >= gap and weight[halves[at - gap] >> 1] < weight[h >> 1]:
                halves[at], at = halves[at - gap], at - gap
            halves[at] = h


@cache
def _draws() -> Array:
    return np.random.default_rng(0).random(10_007)


def approximate_cholesky(tail: Array, head: Array, weight: Array, size: int) -> Factor:
    """Return the factor for a graph of ``size`` nodes. It is the same on every run."""
    draws, room = _draws(), 4 * len(tail)
    while True:
        order, ends, nodes = (np.zeros(length, np.intp) for length in (size, size + 1, room))
        factor = Factor(np.zeros(size), order, ends, nodes, np.zeros(room))
        far = np.column_stack([tail, head]).ravel().astype(np.intp)
        work = np.empty_like(far), np.empty((4, size), np.intp)
        if eliminate(far, weight.copy(), *work, draws, factor):
            return factor
        room *= 2
