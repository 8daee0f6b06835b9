"""Detection, by tracing, of whether a user's function acts on each point of an array separately.

``x * (norm(x - 0.5) < 0.01)`` accepts an array and returns one. But ``norm`` reduces over all the
points, and the result is wrong only on a small set that spot checks may miss. So the function is
called once on a *tracer*: an array-like object that sees each NumPy operation. It watches for a
reduction over the points, and for what the function does with the result. A tracer holds real
points, so the function takes exactly the branches that it would take for them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import partial
from operator import getitem, setitem

import numpy as np

from hsops._arrays import Array


class Verdict(IntEnum):
    """How a function treats an array of points, from best to worst."""

    #: Each value depends on its own point alone.
    ELEMENTWISE = 0
    #: The trace was lost, as through ``np.asarray``, or the function branches on a guard.
    UNKNOWN = 1
    #: A value depends on a reduction over all the points.
    MIXES_POINTS = 2


# A reduction gives a maximum (1) or a minimum (-1). For truth values, those are any and all.
_MAXIMUM, _MINIMUM, _NEITHER = 1, -1, 0
_REDUCTIONS = {
    "max": _MAXIMUM,
    "amax": _MAXIMUM,
    "any": _MAXIMUM,
    "min": _MINIMUM,
    "amin": _MINIMUM,
    "all": _MINIMUM,
}
# Whether a comparison increases (1) or decreases (-1) with its left operand.
_COMPARISONS = {"greater": 1, "greater_equal": 1, "less": -1, "less_equal": -1}


def trace(function: Callable[..., object], columns: Sequence[Array]) -> Verdict:
    """Call a function on tracers, with one list of points for each argument.

    The axis of the points is recognised by its length, so no other axis may have that length.
    """
    state = _Trace(point_count=len(columns[0]))
    try:
        result = function(*(_Tracer(column.astype(np.float64), state) for column in columns))
    except Exception:
        state.report(Verdict.UNKNOWN)
    else:
        if isinstance(result, _Tracer) and state.is_reduced(result.value):
            state.report(Verdict.MIXES_POINTS)
    return state.verdict


class _Trace:
    """The state that the tracers of one call share: the worst verdict so far."""

    def __init__(self, point_count: int) -> None:
        self._point_count = point_count
        self.verdict = Verdict.ELEMENTWISE

    def report(self, verdict: Verdict) -> None:
        self.verdict = max(self.verdict, verdict)

    def is_reduced(self, value: Array) -> bool:
        """Tell whether an array has lost the axis of the points."""
        return all(length % self._point_count != 0 for length in value.shape)

    def run(self, operation: Callable[..., object], *args: object, **options: object) -> object:
        """Apply an operation to the arrays inside its tracers, and wrap the result in a tracer."""
        has_reduced_input = False

        def unwrap(item: object) -> object:
            nonlocal has_reduced_input
            if isinstance(item, _Tracer):
                has_reduced_input |= self.is_reduced(item.value)
                return item.value
            if type(item) is tuple:
                return tuple(map(unwrap, item))
            if type(item) is list:
                return list(map(unwrap, item))
            return item

        def wrap(item: object) -> object:
            if isinstance(item, tuple | list):
                return tuple(map(wrap, item))
            if not isinstance(item, np.ndarray | np.generic | int | float | complex):
                return item
            value = np.asarray(item)
            if value.ndim and value.dtype.kind == "i" and self.is_reduced(value):
                self.report(Verdict.UNKNOWN)  # These may be the indices of some of the points.
                return value
            if has_reduced_input and not self.is_reduced(value):
                self.report(Verdict.MIXES_POINTS)
            return _Tracer(value, self, _extremum_of(operation, args))

        result = operation(*map(unwrap, args), **{key: unwrap(v) for key, v in options.items()})
        if result is None and has_reduced_input:  # A reduced value was stored in an array.
            self.report(Verdict.MIXES_POINTS)
        return result if operation in (np.shape, np.ndim, np.size) else wrap(result)


def _extremum_of(operation: object, args: tuple[object, ...]) -> int:
    """Tell whether the result of an operation is a maximum, a minimum or neither."""
    name = getattr(operation, "__name__", "")
    if name not in _COMPARISONS:
        return _REDUCTIONS.get(name, _NEITHER)
    # A comparison with a constant keeps or reverses the kind of extremum:
    # max(x) > c is any(x > c), and max(x) < c is all(x < c).
    left, right = args
    if isinstance(left, _Tracer) and not isinstance(right, _Tracer):
        return _COMPARISONS[name] * left.extremum
    if isinstance(right, _Tracer) and not isinstance(left, _Tracer):
        return -_COMPARISONS[name] * right.extremum
    return _NEITHER


class _Tracer(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array ``value`` that was computed from the points."""

    def __init__(self, value: Array, state: _Trace, extremum: int = _NEITHER) -> None:
        self.value = value
        self.extremum = extremum
        self._state = state

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **options: object
    ) -> object:
        operation = ufunc if method == "__call__" else getattr(ufunc, method)
        return self._state.run(operation, *args, **options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...],
        options: dict[str, object],
    ) -> object:
        return self._state.run(function, *args, **options)

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # Otherwise NumPy bypasses the tracer, by __array_interface__.
            raise AttributeError(name)
        attribute = getattr(self.value, name)
        if callable(attribute):
            return partial(self._state.run, getattr(np.ndarray, name), self)
        return _Tracer(attribute, self._state) if isinstance(attribute, np.ndarray) else attribute

    def __getitem__(self, index: object) -> object:
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, _Tracer | np.ndarray) for part in parts):
            # An index array selects some of the points, and their axis can no longer be recognised.
            return np.asarray(self)[index]  # type: ignore[call-overload]
        return self._state.run(getitem, self, index)

    def __setitem__(self, index: object, item: object) -> None:
        self._state.run(setitem, self, index, item)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[object]:
        return iter(np.asarray(self))

    def __bool__(self) -> bool:
        # If any() is false, or all() is true, each point alone would take the same branch. We call
        # that a guard. Any other branch on all the points at once may be wrong for some of them.
        truth = bool(self.value)
        is_guard = self.extremum == (_MINIMUM if truth else _MAXIMUM)
        self._state.report(Verdict.UNKNOWN if is_guard else Verdict.MIXES_POINTS)
        return truth

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __complex__(self) -> complex:
        return complex(np.asarray(self))

    def __int__(self) -> int:
        return int(np.asarray(self))

    def __array__(self, dtype: np.dtype[np.generic] | None = None, copy: object = None) -> Array:
        is_reduced = self._state.is_reduced(self.value)
        self._state.report(Verdict.MIXES_POINTS if is_reduced else Verdict.UNKNOWN)
        return np.array(self.value, dtype=dtype)
