"""Cells from their potentials, with every digit that is left where huge terms cancel.

A number is held exactly as a sum of floats that do not overlap, after Shewchuk.
"""

from hsops._arrays import EPS, Array
from hsops._native._patience import loop, part, plain
from hsops.balancing._loops._ascent import Graph, Nodes, clip


@part
def _grow(parts: Array, count: int, term: float) -> int:
    """Add a term to the sum of ``parts[:count]``, and return the new count."""
    kept = 0
    for k in range(count):
        total = term + parts[k]
        taken = total - term
        parts[kept] = (term - (total - taken)) + (parts[k] - taken)
        kept, term = kept + int(parts[kept] != 0), total
    parts[kept] = term
    return kept + 1


@part
def _halves(a: float) -> tuple[float, float]:
    """Split a number in two whose products with other halves are exact: Veltkamp's way."""
    scale = 2.0**30 if abs(a) > 1e290 else 1.0
    wide = a / scale * (2**27 + 1)
    high = (wide - (wide - a / scale)) * scale
    return high, a - high


@part
def _folded(start: float, gain: float, tail: int, head: int, moves: Array, work: Array) -> float:
    """Return ``start + gain * (p[tail] - p[head])``, where ``p`` is the exact sum of ``moves``.

    ``work`` has two rows, each with room for eight numbers a move, and one more.
    """
    drop, z, count, terms = work[0], work[1], 0, 1
    for k in range(len(moves)):
        count = _grow(drop, _grow(drop, count, moves[k, tail]), -moves[k, head])
    z[0], total = start, 0.0
    for k in range(count):
        for a in _halves(gain):
            for b in _halves(drop[k]):
                terms = _grow(z, terms, a * b)
    for k in range(terms):
        total += z[k]
    return total


@loop
def adopt(z: Array, g: Graph) -> None:
    """Give the graph what `refold` wrote."""
    for k in range(len(z)):
        g.z[k] = z[k]


@loop
def beside(node: int, moves: Array, p: Array, work: Array) -> None:
    """Write the potentials, less that of one node."""
    for v in range(len(p)):
        p[v] = _folded(0.0, 1.0, v, node, moves, work)


@part
def _agrees(g: Graph, nodes: Nodes, k: int, z: float) -> bool:
    """Tell whether the flow of edge ``k`` is that for ``z``, as far as its nodes can see."""
    lower, upper = g.lower[k], g.upper[k]
    change = clip(z, lower, upper) - clip(g.z[k], lower, upper)
    return bool(change == 0 or abs(change) <= _allowed(g, nodes, k))


@part
def _allowed(g: Graph, nodes: Nodes, k: int) -> float:
    tail, head, tol, size = g.tail[k], g.head[k], nodes.tol, nodes.size
    return float(min(max(tol[tail], 64 * EPS * size[tail]), max(tol[head], 64 * EPS * size[head])))


@loop
def refold(
    g: Graph, nodes: Nodes, start: Array, moves: Array, z: Array, doubtful: Array
) -> tuple[bool, int]:
    """Write ``z`` for the potentials, and list the edges for which plain floats will not do.

    Tells if the others have the flows of ``g``, and how many are listed.
    """
    g, (start, z, moves), agree, count = plain(g), plain((start, z, moves)), True, 0
    for k in range(len(z)):
        drop = travel = 0.0
        for r in range(len(moves)):
            own = moves[r, g.tail[k]] - moves[r, g.head[k]]
            drop, travel = drop + own, travel + abs(own)
        z[k], travel = start[k] + g.gain[k] * drop, g.gain[k] * travel
        near = g.lower[k] - 1e-9 * travel <= z[k] <= g.upper[k] + 1e-9 * travel
        if near and travel > 4 * abs(z[k]) and 8 * EPS * travel > _allowed(g, nodes, k):
            doubtful[count], count = k, count + 1
        else:
            agree &= _agrees(g, nodes, k, z[k])
    return agree, count


@loop
def refold_exactly(
    g: Graph, nodes: Nodes, start: Array, moves: Array, z: Array, edges: Array, work: Array
) -> bool:
    """Write ``z`` for some edges with every digit, and tell if they have the flows of ``g``."""
    agree = True
    for at in range(len(edges)):
        k = int(edges[at])
        exact = _folded(start[k], g.gain[k], int(g.tail[k]), int(g.head[k]), moves, work)
        z[k] = exact if exact == exact else z[k]  # NaN is beyond the float range.
        agree &= _agrees(g, nodes, k, z[k])
    return agree
