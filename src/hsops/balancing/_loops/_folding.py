"""Cells from their potentials, with every digit that is left where huge terms cancel.

A number is held exactly as a sum of floats that do not overlap, after Shewchuk.
"""

import numpy as np

from hsops._arrays import EPS, Array
from hsops._native._patience import loop, loop_that_allocates, part
from hsops.balancing._loops._ascent import Graph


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


@loop_that_allocates
def beside(node: int, moves: Array, work: Array) -> Array:
    """Return the potentials, less that of one node."""
    p = np.empty(moves.shape[1])
    for v in range(len(p)):
        p[v] = _folded(0.0, 1.0, v, node, moves, work)
    return p


@loop
def refold(g: Graph, start: Array, moves: Array, tol: Array, z: Array, work: Array) -> bool:
    """Write ``z`` for the potentials, and tell if its flows are those of ``g`` within ``tol``."""
    agree = True
    for k in range(len(z)):
        tail, head, drop, travel = int(g.tail[k]), int(g.head[k]), 0.0, 0.0
        for r in range(len(moves)):
            own = moves[r, tail] - moves[r, head]
            drop, travel = drop + own, travel + abs(own)
        z[k], allowed = start[k] + g.gain[k] * drop, min(tol[tail], tol[head])
        if g.gain[k] * travel > max(allowed / (8 * EPS), 4 * abs(z[k])):
            exact = _folded(start[k], g.gain[k], tail, head, moves, work)
            z[k] = z[k] if np.isnan(exact) else exact  # Beyond the float range.
        lower, upper = g.lower[k], g.upper[k]
        agree &= abs(min(max(z[k], lower), upper) - min(max(g.z[k], lower), upper)) <= allowed
    return agree
