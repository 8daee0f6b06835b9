"""What a function does where no rule looks: between two nodes, or an edge and its nearest."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hsops._arrays import Array

_ORDER = 4  # The degree of the Taylor polynomial that is taken out.
_HALVINGS = 44


def hidden_cuts(edges: Array, nodes: Array, values_at: Callable[[Array], Array]) -> list[float]:
    """Return cuts that would put nodes round a jump, a kink or a layer that lies next to an edge.

    ``values_at`` takes a list of points to a row of values for each. We walk towards the edge in
    halves. Without its Taylor polynomial, a smooth or singular function then changes steadily, and
    any other all of a sudden. A needless cut costs only time.
    """
    cuts = []
    for a, b, own in zip(edges[:-1], edges[1:], np.split(nodes, len(edges) - 1), strict=True):
        # Off the points at which a user would put something, and far coarser than the floats.
        distances = 0.93 * (b - a) / 2.0 ** np.arange(_HALVINGS)
        distances = distances[distances > 2**19 * np.spacing(max(abs(a), abs(b)) - distances)]
        for edge, way, gap in (a, 1, own[0] - a), (b, -1, b - own[-1]):
            if len(distances) > _ORDER + 4:
                cut = _sudden_change(values_at(edge + way * distances), distances, gap)
                cuts += [edge + way * cut] if cut else []
    return cuts


def _sudden_change(values: Array, distances: Array, gap: float) -> float | None:
    noise = 1e-14 * np.abs(values).max()
    for power in range(_ORDER + 1):  # Richardson's extrapolation.
        values = values[1:] - values[:-1] / 2**power
    rest = np.abs(values).max(axis=1)
    before = sliding_window_view(rest[:-1], 2).max(axis=1)
    outside = distances[_ORDER + 2 : -1]  # The last point that the change had not reached.
    # Even a pole changes by less than 50 times in a halving.
    sudden = (rest[2:] > np.maximum(50 * before, 10 * noise)) & (outside < 4 * gap)
    return float(outside[sudden.argmax()] * 4 / 3) if sudden.any() else None


def jumps(points: Array, values_at: Callable[[Array], Array]) -> Array:
    """Return where a function jumps, between some sorted points. It finds one in each gap."""
    lower, upper = points[:-1], points[1:]
    left, right = np.split(values_at(np.append(lower, upper)), 2)
    noise, sizes = 1e-12 * np.abs([left, right]).max(), []
    for _ in range(_HALVINGS + 16):  # Keep the half in which it changes more.
        middle = lower + (upper - lower) / 2
        value = values_at(middle)
        goes_left = np.abs(value - left) > np.abs(right - value)
        lower, left = np.where(goes_left, [lower, left], [middle, value])
        upper, right = np.where(goes_left, [middle, value], [upper, right])
        sizes.append(np.abs(right - left))
    # Across a jump, the change is the same after 30 halvings as at the end.
    return np.asarray(upper[(sizes[-1] > noise) & np.isclose(sizes[-1], sizes[30], 0.01, 0)])
