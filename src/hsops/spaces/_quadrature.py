"""Gauss rules, meshes graded towards a singularity, and polynomials through nodes."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from hsops._arrays import Array, first, frozen
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._sampling import Points, sample

#: A polynomial of any degree is, to rounding, one with this many nodes on each of its ``cells``.
CELL_ORDER = 32
#: Graded meshes stop this near a singularity, relative to its coordinate. Nearer still, rounding
#: of the coordinate spoils the distance, and the rest is better extrapolated.
FLOOR = 2.0**-36


class Gauss(NamedTuple):
    """A Gauss rule on [0, 1], with the barycentric weights of its nodes."""

    nodes: Array
    weights: Array
    barycentric: Array

    def lagrange(self, t: Array) -> Array:
        """Return the Lagrange polynomials of the nodes at ``t``, along a new last axis."""
        return lagrange(t[..., None] - self.nodes, self.barycentric)


@lru_cache(maxsize=128)
def legendre(n: int) -> Gauss:
    """Return the Gauss-Legendre rule."""
    x = scipy.special.roots_legendre(n)[0]
    # SciPy's weights lose digits near the ends as n grows; the Christoffel sum does not.
    k = np.arange(1, n)
    weights, barycentric = _from_recurrence(x, np.zeros(n), k / np.sqrt(4 * k * k - 1.0))
    return Gauss(frozen((x + 1) / 2), frozen(weights), frozen(barycentric))


def _from_recurrence(x: Array, diagonal: Array, beside: Array) -> tuple[Array, Array]:
    """Return Gauss weights of total 1, and barycentric weights, from a Jacobi matrix."""
    before, p, total = np.zeros_like(x), np.ones_like(x), np.ones_like(x)
    for k, b in enumerate(beside):
        before, p = p, ((x - diagonal[k]) * p - (beside[k - 1] if k else 0) * before) / b
        total += p * p
    weights = 1 / total / np.sum(1 / total)
    gaps_to = (np.abs(np.delete(x, j) - x[j]) for j in range(len(x)))
    logs = np.array([np.log(gaps * (4 / (np.ptp(x) or 1))).sum() for gaps in gaps_to])
    return weights, (-1.0) ** np.arange(len(x)) * np.exp(logs.min() - logs)


def lagrange(offsets: Array, barycentric: Array) -> Array:
    """Return the Lagrange polynomials at points with these offsets from the nodes."""
    terms = barycentric / np.where(offsets == 0, 1e-290, offsets)
    return np.asarray(terms / terms.sum(axis=-1, keepdims=True))


def cells(a: float, b: float, n: int) -> Array:
    """Return the edges of cells on which a polynomial through ``n`` Gauss nodes is of low order."""
    count = 1 if n <= CELL_ORDER else math.ceil(n / 6)
    edges: Array = a + (b - a) * np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
    edges[-1] = b
    return edges


def composite(edges: Array, n: int) -> tuple[Array, Array]:
    """Return nodes and weights of ``n`` Gauss points between each two edges, on the last axis."""
    rule, widths = legendre(n), np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], -1)
    nodes = edges[..., :-1, None] + widths * rule.nodes
    return nodes.reshape(shape), (widths * rule.weights).reshape(shape)


class Graded:
    """A rule for distances from ``near`` to ``far``, for an integrand singular at distance 0.

    Each layer is a quarter as far out as the last. Below ``floor`` the layers are not evaluated:
    for a power of the distance they form a geometric series, which ``weigh`` sums.
    """

    def __init__(self, near: float, far: float, floor: float) -> None:
        self._open = near < min(floor, far / 16)
        depth = math.ceil(math.log(far / (min(floor, far / 16) if self._open else near), 4))
        self.nodes, self.weights, self._last = _layers(max(depth, 1))
        self.nodes, self.weights = far * self.nodes, far * self.weights
        if not self._open:  # Shorten the last layer, to end at near.
            top = far / 4 ** max(depth - 1, 0)
            last = slice(-self._last[1], None)
            self.nodes[last], self.weights[last] = composite(np.array([near, top]), self._last[1])

    def weigh(self, values: Array) -> Array:
        """Return the terms of the integral, for values at the nodes along the last axis."""
        terms = values * self.weights
        if self._open:
            before, last = self._last
            inner = terms[..., -last:].sum(axis=-1, keepdims=True)
            outer = terms[..., -last - before : -last].sum(axis=-1, keepdims=True)
            ratio = np.divide(inner, outer, out=np.zeros_like(inner), where=outer != 0)
            terms[..., -last:] /= 1 - np.clip(ratio, 0, 0.999)
        return terms


@lru_cache(maxsize=64)
def _layers(depth: int) -> tuple[Array, Array, tuple[int, int]]:
    # Sixteen nodes resolve the singularity; the outer layers need more for the polynomials.
    orders = [16 + (CELL_ORDER >> k) for k in range(depth)]
    rules = [composite(np.array([0.25, 1.0]) / 4**k, n) for k, n in enumerate(orders)]
    nodes, weights = map(np.concatenate, zip(*rules, strict=True))
    return nodes, weights, (orders[max(depth - 2, 0)], orders[-1])


def weighted_gauss(weight: Callable[..., Any], a: float, b: float, n: int) -> Gauss:
    """Return the Gauss rule of ``weight(x) dx`` on [a, b], by the Stieltjes procedure."""
    x, mass = _discrete_measure(weight, a, b, 2 * n + CELL_ORDER + 1)
    total, check = mass.sum(), _discrete_measure(weight, a, b, 3 * n + 2 * CELL_ORDER)[1].sum()
    if np.count_nonzero(mass) < 2 * n:
        raise ValueError(f"weight is zero on nearly all of [{a:g}, {b:g}], but must be positive.")
    if abs(total - check) > 1e-7 * total + np.spacing(max(abs(a), abs(b))) / (b - a) * 1e5 * total:
        _warn(
            f"weight is not resolved on [{a:g}, {b:g}]: its integral is uncertain by "
            f"{abs(total - check):.1e}. Put breaks where it has a kink, a jump or a peak.",
            ConvergenceWarning,
        )
    diagonal, beside = np.zeros(n), np.zeros(n)
    before, p = np.zeros_like(x), np.sqrt(mass / total)
    for k in range(n):
        diagonal[k] = np.sum(x * p * p)
        after = (x - diagonal[k]) * p - beside[k - 1] * before
        beside[k] = np.sqrt(np.sum(after * after))
        before, p = p, after / beside[k]
    nodes = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1])
    weights, barycentric = _from_recurrence(nodes, diagonal, beside[:-1])
    return Gauss(nodes, weights * total / (b - a), barycentric)


def _discrete_measure(
    weight: Callable[..., Any], a: float, b: float, degree: int
) -> tuple[Array, Array]:
    """Return many points in [0, 1] and their masses, graded towards both ends."""

    def density(x: Array) -> Array:
        x = np.clip(x, np.nextafter(a, b), np.nextafter(b, a))
        values = sample(weight, "weight", Points(x))
        if np.any(values < 0):
            k = first(values < 0)
            raise ValueError(f"weight is {values[k]:g} at x = {x[k]:g}, but must be positive.")
        return values

    edges = cells(a, b, degree)
    x, w = composite(edges[1:-1], CELL_ORDER)
    points, masses = [x], [w * density(x)]
    for end, inner in (edges[:2], edges[:-3:-1]):
        rule = Graded(0, abs(inner - end), FLOOR * max(abs(end), (b - a) * 1e-6))
        points.append(end + np.sign(inner - end) * rule.nodes)
        values = density(points[-1])
        masses.append(rule.weigh(values))
        if masses[-1][-1] > 100 * values[-1] * rule.weights[-1] > 0:
            raise ValueError(f"weight is not integrable at x = {end:g}.")
    return (np.concatenate(points) - a) / (b - a), np.concatenate(masses)
