"""Probes of how a kernel on intervals behaves near its diagonal."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, first
from hsops.spaces._discrete import Given
from hsops.spaces._interval import Piecewise
from hsops.spaces._quadrature import CELL_ORDER, format_point, legendre
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import Points

Kernel: TypeAlias = Callable[[Array, Array], Array]

_STEEPEST = 0.497  # The power 1/2, less the error with which it is measured.
_FRACTIONS = np.array([0.137, 0.319, 0.541, 0.713, 0.859])  # Away from any likely symmetry.
_DENSELY = np.linspace(0.0113, 0.9871, 40)


def _diagonal(Y: Rule, X: Rule, fractions: Array) -> tuple[Array, float, float] | None:
    """Return some points of the diagonal, if there is one, its length and its floats' gap.

    ``X`` must be a continuous set of one variable. ``Y`` may also be a list of sample points.
    """
    if (box := X.box()) is None or X.nodes.ndim > 1 or Y.nodes.ndim > 1:
        return None
    starts, ends = np.transpose([box, Y.box() or box])
    a, b = float(starts.max()), float(ends.min())
    gap = float(np.spacing(max(abs(a), abs(b))))
    points = a + (b - a) * fractions
    if Y.box() is None:
        if not isinstance(Y, Given):
            return None
        inside = Y.nodes[(Y.nodes > points[0]) & (Y.nodes < points[-1])]
        points = inside[:: 1 + len(inside) // len(fractions)]
    return (points, b - a, gap) if b - a >= 2**12 * gap and len(points) else None


def pairs_beside(Y: Rule, X: Rule) -> tuple[Array, Array]:
    """Return pairs of nodes from all over the rectangle, but none on its diagonal."""
    y, x = np.meshgrid(*(R.nodes[:: len(R.nodes) // 128 + 1] for R in (Y, X)))
    return y[y != x], x[y != x]


def require_square_integrable(k: Kernel, Y: Rule, X: Rule) -> None:
    """Refuse a kernel that grows like ``|x - y|^(-1/2)``, or faster."""
    if isinstance(X, Given) and not isinstance(Y, Given):  # Move the variable that is continuous.
        return require_square_integrable(lambda x, y: k(y, x), X, Y)
    if (found := _diagonal(Y, X, _DENSELY)) is None:
        return
    points, length, gap = found
    # Whole multiples of the gap, so that no distance is rounded, wherever the interval lies.
    y, bits = np.round(points / gap).reshape(-1, 1, 1, 1) * gap, int(math.log2(length / gap))
    # Four distances, each 2^step times the next, on three sets of points.
    step, nearest = min((bits - 9) // 3, 7), gap * 2.0 ** max(bits - 32, 0)
    distances = nearest * np.array([[1], [3], [5]]) * 2.0 ** (step * np.array([3, 2, 1, 0]))
    try:
        # Differences, so that a large smooth part cannot hide a singular one.
        far, middle, near = np.moveaxis(np.diff(k(y, y + np.array([distances, -distances]))), -1, 0)
    except (ValueError, LookupError):
        return  # A fault of this kind is reported at the nodes, where it matters.
    growths = near / np.where(middle != 0, middle, np.inf)
    regular = np.abs(middle - growths * far) < np.abs(middle) / 2
    growth = growths[..., 0]
    # The rounding errors of a formula that cancels grow too, but not alike on three sets of points.
    steep = (
        (growth >= 2 ** (step * _STEEPEST)) & regular.all(-1) & (np.ptp(growths, -1) < growth / 8)
    )
    if steep.any():
        at = first(steep)
        place = format_point(y.flat[at[0]], length, digits=3)
        raise ValueError(
            f"The kernel is not Hilbert-Schmidt: on the diagonal, at x = y = {place}, "
            f"it grows like |x - y|^{-np.log2(growth[at]) / step:.2f}, and its square is "
            "integrable only for powers above -1/2."
        )


def is_rough(k: Kernel, Y: Rule, X: Rule) -> bool:
    """Tell whether polynomials fit the kernel far worse across the diagonal than beside it."""
    on_intervals = isinstance(Y, Piecewise) and isinstance(X, Piecewise)
    if not on_intervals or (found := _diagonal(Y, X, _FRACTIONS)) is None:
        return False
    y, (length, gap) = found[0][:, None, None], found[1:]
    t = 2 * legendre(CELL_ORDER).nodes - 1  # An even number of nodes, so none is on the diagonal.
    values = k(y, y + length / 32 * (t + np.array([[0.0], [-3.0], [3.0]])))
    fit = (
        np.polynomial.legendre.legvander(t, CELL_ORDER - 1) * legendre(CELL_ORDER).weights[:, None]
    )
    across, *beside = np.abs(values @ fit[:, -4:]).max(axis=-1).T
    noise = 1e-14 * np.abs(values).max(axis=(1, 2)) + 32 * gap / length * np.ptp(values[:, 0], -1)
    return bool(np.count_nonzero(across > np.maximum(100 * np.maximum(*beside), noise)) > 2)


def discontinuity(k: Callable[[Points, Points], Array], X: Rule) -> str:
    """Return a point of the diagonal at which the kernel does not near its own value, if any."""
    if (box := X.box()) is None:
        return ""
    lower, upper = np.atleast_1d(*box)
    lengths, gaps = upper - lower, np.spacing(np.maximum(-lower, upper))
    if np.any(lengths < 2**12 * gaps):
        return ""
    fractions = np.transpose([np.roll(_DENSELY, 7 * axis) for axis in range(len(lower))])
    points = lower + lengths * fractions
    # Not so near that a formula such as sin(y - x) / (y - x) would be all rounding.
    steps = np.maximum(lengths / 2**26, 4 * gaps) * np.array([[1, -1], [2**7, -(2**7)]])[..., None]

    def values(offsets: Array) -> Array:
        y = points[:, None, None]
        return k(*(X.points(p if X.nodes.ndim > 1 else p[..., 0]) for p in (y, y + offsets)))

    def place(index: int | np.intp) -> str:
        words = [format_point(*pair, digits=3) for pair in zip(points[index], lengths, strict=True)]
        return words[0] if len(words) == 1 else f"({', '.join(words)})"

    beside = values(steps)
    try:
        on = values(np.zeros(1))
    except ValueError:
        return place(0)
    with np.errstate(invalid="ignore"):
        near, far = np.abs(beside - on).max(axis=-1).T
    broken = ~np.isfinite(near) | ((near > 0.7 * far) & (near > 1e-6 * np.abs(beside).max()))
    return place(broken.argmax()) if broken.any() else ""
