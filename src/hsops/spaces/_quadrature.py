"""Gauss rules, and polynomials through nodes."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, frozen

#: A polynomial of any degree is, to rounding, one with this many nodes on each of its cells.
CELL_ORDER = 32


class Gauss(NamedTuple):
    """A Gauss rule on [0, 1], with the barycentric weights of its nodes."""

    nodes: Array
    weights: Array
    barycentric: Array


@lru_cache(maxsize=128)
def legendre(n: int) -> Gauss:
    """Return the Gauss-Legendre rule."""
    import scipy.special

    x = scipy.special.roots_legendre(n)[0]
    # SciPy's weights lose digits near the ends as n grows; the Christoffel sum does not.
    k = np.arange(1, n)
    weights, barycentric = from_recurrence(x, np.zeros(n), k / np.sqrt(4 * k * k - 1.0))
    return Gauss(frozen((x + 1) / 2), frozen(weights), frozen(barycentric))


def from_recurrence(x: Array, diagonal: Array, beside: Array) -> tuple[Array, Array]:
    """Return Gauss weights of total 1, and barycentric weights, from a Jacobi matrix."""
    before, p, total = np.zeros_like(x), np.ones_like(x), np.ones_like(x)
    for k, b in enumerate(beside):
        before, p = p, ((x - diagonal[k]) * p - (beside[k - 1] if k else 0) * before) / b
        total += p * p
    weights = 1 / total / np.sum(1 / total)
    gaps_to = (np.abs(np.delete(x, j) - x[j]) for j in range(len(x)))
    logs = np.array([np.log(gaps * (4 / (np.ptp(x) or 1))).sum() for gaps in gaps_to])
    return weights, (-1.0) ** np.arange(len(x)) * np.exp(logs.min() - logs)


def lagrange(t: Array, nodes: Array, barycentric: Array) -> Array:
    """Return the Lagrange polynomials at ``t``, along a new last axis, which the nodes share."""
    # A hot spot. NumPy is fastest in place, and with the long axis innermost.
    terms = np.empty((nodes.shape[-1], t.size)).T.reshape(*t.shape, nodes.shape[-1])
    np.subtract(t[..., None], nodes, out=terms)
    terms += 1e-290  # Changes only a zero.
    np.divide(barycentric, terms, out=terms)
    terms *= 1 / terms.sum(axis=-1, keepdims=True)
    return terms


def cell_edges(a: float, b: float, n: int) -> Array:
    """Return the edges of cells on which a polynomial through ``n`` Gauss nodes is of low order."""
    count = 1 if n <= CELL_ORDER else math.ceil(n / 6)  # Three waves of it in each.
    edges: Array = a + (b - a) * np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
    edges[-1] = b
    return edges


def format_point(x: float, length: float, digits: int = 6) -> str:
    """Write a point of an interval, with more digits if the interval lies far from 0."""
    return f"{x:.{digits + int(math.log10(max(abs(x) / length, 1)))}g}"


def composite(edges: Array, n: int) -> tuple[Array, Array]:
    """Return nodes and weights of ``n`` Gauss points between each two edges, on the last axis."""
    rule, widths = legendre(n), np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], widths.shape[-2] * n)
    nodes = edges[..., :-1, None] + widths * rule.nodes
    return nodes.reshape(shape), (widths * rule.weights).reshape(shape)
