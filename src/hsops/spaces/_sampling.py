"""Evaluation of users' functions, whether they were written for arrays or for single points."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hsops._arrays import Array, Shape, first
from hsops._checks import as_numbers

_SPOT_CHECKS = (0.0, 0.29, 0.53, 0.82, 1.0)
_BATCH = 2**12


class Points(NamedTuple):
    """An array of points. If ``vector`` is true, its last axis holds their coordinates."""

    array: Array
    vector: bool = False

    @property
    def shape(self) -> Shape:
        return self.array.shape[: self.array.ndim - self.vector]

    def new_axis(self) -> "Points":
        """Add an axis of length 1, against which a list of other points can broadcast."""
        return Points(np.expand_dims(self.array, len(self.shape)), self.vector)

    def spread(self, shape: Shape) -> Array:
        """Broadcast to one point for each index of ``shape``."""
        return np.broadcast_to(self.array, shape + self.array.shape[len(self.shape) :])

    def flat(self, shape: Shape) -> Array:
        """Broadcast, and list the points one after another."""
        return self.spread(shape).reshape(-1, *self.array.shape[len(self.shape) :])


def sample(
    function: Callable[..., Any], name: str, *arguments: Points, allow_infinite: bool = False
) -> Array:
    """Return the values of ``function`` on the broadcast points, and report a bad one by place."""
    shape = np.broadcast_shapes(*(points.shape for points in arguments))
    with np.errstate(all="ignore"):
        values = _evaluate(function, name, arguments, shape)
    good = ~np.isnan(values) if allow_infinite else np.isfinite(values)
    if not good.all():
        index = first(~good)
        found = "NaN" if np.isnan(values[index]) else "infinite"
        raise ValueError(f"{name} is {found} {_place(_point(arguments, shape, index))}")
    return values


def _evaluate(
    function: Callable[..., Any], name: str, arguments: Sequence[Points], shape: Shape
) -> Array:
    if 0 in shape:
        return np.empty(shape)
    for attempt in _array_calls(function, arguments, shape):
        try:
            result = np.broadcast_to(attempt(), shape)
        except MemoryError:
            raise
        except Exception:  # Not written for arrays. A real fault shows again on single points.
            continue
        if result.dtype.kind in "biuf" and _holds_pointwise(function, arguments, result):
            return np.asarray(result, dtype=np.float64, order="C")
    columns = [p.flat(shape) if p.vector else p.flat(shape).tolist() for p in arguments]
    results = []
    for point in zip(*columns, strict=True):
        try:
            results.append(function(*point))
        except (ArithmeticError, ValueError) as error:
            raise ValueError(f"{name} fails ({error}) {_place(point)}") from error
        except TypeError as error:
            raise TypeError(
                f"{name} fails ({error}). It must take {len(point)} argument(s), either single "
                "points or arrays of them that broadcast, and work entry by entry."
            ) from error
    values = as_numbers(results, name, locate=lambda k: str([c[k[0]] for c in columns]))
    if values.size != len(results):
        raise ValueError(f"{name} gives shape {values.shape[1:]} for one point, not one number.")
    return values.astype(np.float64).reshape(shape)


def _array_calls(
    function: Callable[..., Any], arguments: Sequence[Points], shape: Shape
) -> Iterator[Callable[[], Any]]:
    # Indices go in as floats first, because 3**i wraps round in silence for an integer array.
    # Copies, because a function may work in place.
    yield lambda: function(*(p.array.astype(np.float64) for p in arguments))
    if any(p.array.dtype.kind == "i" for p in arguments):
        yield lambda: function(*(p.array.copy() for p in arguments))

    def in_batches() -> Array:
        columns = [p.flat(shape) for p in arguments]
        starts = range(0, math.prod(shape), _BATCH)
        parts = [function(*(c[k : k + _BATCH].copy() for c in columns)) for k in starts]
        return np.concatenate(parts).reshape(shape)

    yield in_batches


def _holds_pointwise(
    function: Callable[..., Any], arguments: Sequence[Points], values: Array
) -> bool:
    """Catch a function such as ``norm(y - x)``, which takes arrays but means one point."""
    for fraction in _SPOT_CHECKS:
        flat_index = round(fraction * (values.size - 1))
        index = tuple(map(int, np.unravel_index(flat_index, values.shape)))
        try:
            # As NumPy scalars, for which a sum of comparisons means what it does for arrays.
            point = _point(arguments, values.shape, index)
            alone = float(function(*(np.float64(c) if type(c) is float else c for c in point)))
        except Exception:  # Written for arrays alone.
            continue
        together = float(values[index])
        if not (math.isclose(alone, together, rel_tol=1e-7) or math.isnan(alone + together)):
            return False
    return True


def _point(arguments: Sequence[Points], shape: Shape, index: Shape) -> list[Any]:
    picked = [(p.spread(shape)[index], p.vector) for p in arguments]
    return [point.copy() if vector else point.item() for point, vector in picked]


def _place(point: Sequence[Any]) -> str:
    if len(point) == 1:
        return f"at x = {point[0]}."
    y, x = point
    if isinstance(y, float) and np.array_equal(y, x):
        return (
            f"at (y, x) = ({y}, {x}), on the diagonal. A kernel that is singular there "
            'needs singular="diagonal", and has no value at such a point.'
        )
    return f"at (y, x) = ({y}, {x})."
