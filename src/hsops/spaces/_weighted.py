"""The Gauss rule of a user's weight function."""

import numpy as np

from hsops._arrays import Array, first
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._graded import DEPTH, Graded, nearest_distance
from hsops.spaces._quadrature import (
    CELL_ORDER,
    Gauss,
    cell_edges,
    composite,
    format_point,
    from_recurrence,
)
from hsops.spaces._sampling import Function, Points, sample


def weighted_gauss(weight: Function, a: float, b: float, n: int) -> Gauss:
    """Return the Gauss rule of ``weight(x) dx`` on [a, b], by the Stieltjes procedure."""
    import scipy.linalg

    x, mass, error = _discrete_measure(weight, a, b, 2 * n + CELL_ORDER + 1)
    total, check = mass.sum(), _discrete_measure(weight, a, b, 3 * n + 2 * CELL_ORDER)[1].sum()
    error += abs(total - check)
    piece = f"[{format_point(a, b - a)}, {format_point(b, b - a)}]"
    if np.count_nonzero(mass) < 2 * n:
        raise ValueError(f"weight is zero on nearly all of {piece}, but must be positive.")
    if error > total * (1e-7 + 1e3 * np.spacing(max(abs(a), abs(b))) / (b - a)):
        _warn(
            f"weight is not resolved on {piece}: its integral is uncertain by "
            f"{error:.1e}. Put breaks where it has a kink, a jump or a peak.",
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
    weights, barycentric = from_recurrence(nodes, diagonal, beside[:-1])
    return Gauss(nodes, weights * total / (b - a), barycentric)


def _discrete_measure(
    weight: Function, a: float, b: float, degree: int
) -> tuple[Array, Array, float]:
    """Return many points in [0, 1], graded towards both ends, their masses, and the error."""

    def density(x: Array) -> Array:
        x = np.clip(x, np.nextafter(a, b), np.nextafter(b, a))
        values = sample(weight, "weight", Points(x))
        if np.any(values < 0):
            k = first(values < 0)
            place = format_point(x[k], b - a)
            raise ValueError(f"weight is {values[k]:g} at x = {place}, but must be positive.")
        return values

    edges = cell_edges(a, b, degree)
    x, w = composite(edges[1:-1], CELL_ORDER)
    points, masses, errors = [x - a], [w * density(x)], 0.0
    for end, inner in (edges[:2], edges[:-3:-1]):
        floor = max(DEPTH**2 * (b - a), float(nearest_distance(end)))
        rule, side = Graded(abs(inner - end), floor), np.sign(inner - end)
        mass, error = rule.weigh(density(end + side * rule.nodes))
        if mass[0] == 0 and error > mass.sum() / 100:
            raise ValueError(f"weight is not integrable at x = {format_point(end, b - a)}.")
        points.append(end - a + side * rule.nodes)
        masses.append(mass.clip(0))
        errors += float(error)
    return np.concatenate(points) / (b - a), np.concatenate(masses), errors
