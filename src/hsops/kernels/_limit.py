"""Values of a split kernel on its diagonal, where the formula may be 0 / 0."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hsops._arrays import EPS, Array, first
from hsops.spaces._graded import TOLERANCE, remainder
from hsops.spaces._interval import Piecewise
from hsops.spaces._sampling import Function, Points, sample, sample_unchecked

Sampler: TypeAlias = Callable[[Points, Points], Array]

# Steps in (y, x). At either end of the diagonal, one on each side of it stays in the square.
_DIRECTIONS = np.array([[0, 1], [2, 1], [0, -1], [-2, -1]])
_LEVELS = 22


def with_limits(function: Function, y: Points, x: Points, Y: Piecewise, X: Piecewise) -> Array:
    """Return ``function(y, x)``, or its limit at points of the diagonal where it is not finite."""
    k = partial(sample, function, "The kernel", allow_infinite=True)
    on = y.array == x.array
    if not on.any():
        return k(y, x)
    ys, xs, values = y.spread(on.shape), x.spread(on.shape), np.empty(on.shape)
    values[~on] = k(Points(ys[~on]), Points(xs[~on]))
    points, index = np.unique(ys[on], return_inverse=True)
    own = _own_values(partial(sample_unchecked, function, "The kernel"), points)
    if (bad := ~np.isfinite(own)).any():
        limits = _limits(k, points[bad], Y, X)
        own[bad] = np.where(np.isnan(limits), own[bad], limits)
    if np.isnan(own).any():
        raise ValueError(
            f"The kernel has no value at x = y = {points[first(np.isnan(own))]}, and no limit was "
            "found there. Give it a value on the diagonal, as with np.where(x == y, ..., ...)."
        )
    values[on] = own[index]
    return values


def _own_values(k: Sampler, points: Array) -> Array:
    """Return what the formula gives on the diagonal, with NaN where it fails."""
    try:
        return k(Points(points), Points(points))
    except ValueError:  # A fault of another kind shows again beside the diagonal.
        if len(points) == 1:
            return np.array([np.nan])
        return np.concatenate([_own_values(k, point) for point in points[:, None]])


def _limits(k: Sampler, points: Array, Y: Piecewise, X: Piecewise) -> Array:
    """Return the limits at points of the diagonal, with NaN where the directions disagree."""
    lower, upper = np.transpose([Y.edges[[0, -1]], X.edges[[0, -1]]])
    length, centre = np.min(upper - lower), points[:, None, None]
    room = np.where(_DIRECTIONS > 0, upper - centre, centre - lower)
    room = np.where(_DIRECTIONS == 0, length, room).min(axis=-1)
    row, direction = np.nonzero(room > length / 2**10)
    top = np.minimum(room[row, direction] / 2, length / 2)
    gap = np.spacing(np.abs([lower, upper]).max())
    levels = int(np.clip(np.log2(top.min(initial=length) / gap), 12, _LEVELS))
    # Exact distances, but no round ones, at which rounding errors would look regular.
    nearest = np.ceil(top / np.e / 2.0 ** (levels - 2) / gap)[:, None] * gap
    steps = _DIRECTIONS[direction].T[..., None] * nearest * 2.0 ** np.arange(levels)
    values = k(*map(Points, points[row, None] + steps))
    found, errors = np.full((2, len(points), len(_DIRECTIONS)), np.inf)
    sizes = np.zeros(len(points))
    with np.errstate(all="ignore"):
        found[row, direction], errors[row, direction] = _extrapolated(values)
        # From afar, since near the diagonal a kernel may be all rounding error, or unbounded.
        np.maximum.at(sizes, row, np.abs(values[:, -8:]).max(axis=-1))
        limits = found[np.arange(len(points)), errors.argmin(axis=-1)]
        allowed = TOLERANCE * np.maximum(sizes, np.abs(limits))
        doubts = (np.abs(found - limits[:, None]) + errors)[row, direction]
        exists = np.isfinite(limits) & (errors.min(axis=-1) <= allowed)
        np.logical_and.at(exists, row, doubts <= 1000 * allowed[row])
    return np.where(exists, limits, np.nan)


def _extrapolated(values: Array) -> tuple[Array, Array]:
    """Return the limit and its error, for values at distances that double along the last axis.

    Near ones suffer from cancellation, and far ones may miss a narrow peak. So the estimate moves
    outwards only to one that is better and agrees with it, and a firm one that disagrees voids it.
    """
    steps = -np.diff(values)
    rests, errors = remainder(sliding_window_view(steps, 7, axis=-1))
    # Values that stand still may have cancelled wholly: the first step that moves says how far.
    moves = np.argmax(steps != 0, axis=-1)[:, None]
    errors += (np.arange(errors.shape[1]) < moves) * np.abs(np.take_along_axis(steps, moves, -1))
    estimates = values[:, : rests.shape[1]] + rests
    # Two neighbours may agree by chance.
    spread = np.ptp(sliding_window_view(estimates, 3, axis=-1), axis=-1)
    estimates, errors = estimates[:, :-2], np.maximum(errors[:, :-2], spread)
    errors += EPS * np.abs(estimates)
    limit, error = estimates[:, 0], errors[:, 0]
    for other, its_error in zip(estimates.T, errors.T, strict=True):
        better = (its_error < error) & (np.abs(other - limit) <= 1000 * error)
        limit, error = np.where(better, other, limit), np.where(better, its_error, error)
    misfits = np.abs(estimates - limit[:, None])
    firm = misfits > 1000 * errors
    return limit, np.maximum(error, np.max(misfits, axis=-1, where=firm, initial=0))
