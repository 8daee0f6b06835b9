"""Whether a user's function, given many points at once, keeps them apart.

``x * (norm(x - 0.5) < 0.01)`` takes an array and returns one, and is wrong only where no spot check
may look. So the function is shown a stand-in for an array, which watches for a step that reduces
over the points, and for what becomes of the result. The stand-in holds real points, and the
function takes just the branches that it would take for them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import partial
from operator import getitem, setitem

import numpy as np

from hsops._arrays import Array


class Verdict(IntEnum):
    """What a function does with many points, from best to worst."""

    APART = 0
    UNKNOWN = 1  #: It left NumPy's protocols, as by ``np.asarray``, or it has a guard.
    MIXED = 2


# The reductions that pick the greatest or the least value. For truth values, those are any and all.
_EXTREMES = {"max": 1, "amax": 1, "any": 1, "min": -1, "amin": -1, "all": -1}
_COMPARISONS = {"greater": 1, "greater_equal": 1, "less": -1, "less_equal": -1}


def trace(function: Callable[..., object], columns: Sequence[Array]) -> Verdict:
    """Judge a function on lists of points, whose length must be that of no other axis."""
    run = _Run(len(columns[0]))
    try:
        result = function(*(_Traced(column.astype(np.float64), run) for column in columns))
    except Exception:
        run.note(Verdict.UNKNOWN)
    else:
        if isinstance(result, _Traced) and run.is_reduced(result.value):
            run.note(Verdict.MIXED)
    return run.verdict


class _Run:
    """One call on stand-ins for ``count`` points, and the verdict so far."""

    def __init__(self, count: int) -> None:
        self._count, self.verdict = count, Verdict.APART

    def note(self, verdict: Verdict) -> None:
        self.verdict = max(self.verdict, verdict)

    def is_reduced(self, value: Array) -> bool:
        return all(length % self._count for length in value.shape)

    def step(self, operation: Callable[..., object], *args: object, **options: object) -> object:
        """Do an operation on the arrays behind its stand-ins, and go on watching the result."""
        reduced = []

        def bare(item: object) -> object:
            if isinstance(item, _Traced):
                reduced.append(self.is_reduced(item.value))
                return item.value
            return type(item)(map(bare, item)) if type(item) in (tuple, list) else item  # type: ignore[call-overload, call-arg]

        def watched(item: object) -> object:
            if isinstance(item, tuple | list):
                return tuple(map(watched, item))
            if not isinstance(item, np.ndarray | np.generic | int | float):
                return item
            value = np.asarray(item)
            if value.ndim and value.dtype.kind == "i" and self.is_reduced(value):
                self.note(Verdict.UNKNOWN)  # The positions of some points.
                return value
            if any(reduced) and not self.is_reduced(value):
                self.note(Verdict.MIXED)
            return _Traced(value, self, _extreme(operation, args))

        result = operation(*map(bare, args), **{key: bare(v) for key, v in options.items()})
        if result is None and any(reduced):  # Stored in place.
            self.note(Verdict.MIXED)
        return result if operation in (np.shape, np.ndim, np.size) else watched(result)


def _extreme(operation: object, args: tuple[object, ...]) -> int:
    """Return 1 if a step gives the greatest of some values, -1 for the least, and otherwise 0."""
    name = getattr(operation, "__name__", "")
    if name not in _COMPARISONS:
        return _EXTREMES.get(name, 0)
    # max(x) > c is any(x > c), and max(x) < c is all(x < c).
    left, right = (item.extreme if isinstance(item, _Traced) else None for item in args)
    if left is not None and right is not None:
        return 0
    return _COMPARISONS[name] * (left if left is not None else -(right or 0))


class _Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array that was computed from the points."""

    def __init__(self, value: Array, run: _Run, extreme: int = 0) -> None:
        self.value, self._run, self.extreme = value, run, extreme

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **options: object
    ) -> object:
        operation = ufunc if method == "__call__" else getattr(ufunc, method)
        return self._run.step(operation, *args, **options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...],
        options: dict[str, object],
    ) -> object:
        return self._run.step(function, *args, **options)

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # Or NumPy would take the data by __array_interface__, unseen.
            raise AttributeError(name)
        found = getattr(self.value, name)
        if callable(found):
            return partial(self._run.step, getattr(np.ndarray, name), self)
        return _Traced(found, self._run) if isinstance(found, np.ndarray) else found

    def __getitem__(self, index: object) -> object:
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, _Traced | np.ndarray) for part in parts):  # Some of the points.
            return np.asarray(self)[index]  # type: ignore[call-overload]
        return self._run.step(getitem, self, index)

    def __setitem__(self, index: object, item: object) -> None:
        self._run.step(setitem, self, index, item)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[object]:
        return iter(np.asarray(self))

    def __bool__(self) -> bool:
        # If any() is false, or all() is true, each point alone would take the same branch. That is
        # a guard. Any other branch on all the points at once may be wrong for some of them.
        taken = bool(self.value)
        is_guard = self.extreme == (-1 if taken else 1)
        self._run.note(Verdict.UNKNOWN if is_guard else Verdict.MIXED)
        return taken

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __int__(self) -> int:
        return int(np.asarray(self))

    def __array__(self, dtype: np.dtype[np.generic] | None = None, copy: object = None) -> Array:
        self._run.note(Verdict.MIXED if self._run.is_reduced(self.value) else Verdict.UNKNOWN)
        return np.array(self.value, dtype=dtype)
