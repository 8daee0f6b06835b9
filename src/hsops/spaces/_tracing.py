"""Whether a user's function, given many points at once, keeps them apart.

``x * (norm(x - 0.5) < 0.01)`` takes an array and returns one, and is wrong only where no spot check
may look. So the function is shown a stand-in for an array, which watches for a step that reduces
over the points, and for what becomes of the result.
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
    UNKNOWN = 1  #: It left NumPy's protocols, as by ``np.asarray``.
    MIXED = 2


def trace(function: Callable[..., object], columns: Sequence[Array]) -> Verdict:
    """Judge a function on lists of points, whose length must be that of no other axis."""
    run = _Run(function, columns)
    # A branch on all the points at once is harmless if it only guards against bad ones.
    if not all(_Run(function, columns, flip=k).raised for k in range(run.branches)):
        return Verdict.MIXED
    return run.verdict


class _Run:
    """One call on stand-ins, in which the branch numbered ``flip`` goes the other way."""

    def __init__(
        self, function: Callable[..., object], columns: Sequence[Array], flip: int = -1
    ) -> None:
        self._count, self._flip = len(columns[0]), flip
        self.verdict, self.branches, self.raised = Verdict.APART, 0, False
        try:
            result = function(*(_Traced(c.astype(np.float64), self) for c in columns))
        except Exception:
            self.raised = True
            self.note(Verdict.UNKNOWN)
        else:
            if isinstance(result, _Traced) and self.is_reduced(result.value):
                self.note(Verdict.MIXED)

    def note(self, verdict: Verdict) -> None:
        self.verdict = max(self.verdict, verdict)

    def is_reduced(self, value: Array) -> bool:
        return all(length % self._count for length in value.shape)

    def branch(self, condition: bool) -> bool:
        self.branches += 1
        return condition != (self.branches - 1 == self._flip)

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
            return _Traced(value, self)

        result = operation(*map(bare, args), **{key: bare(v) for key, v in options.items()})
        if result is None and any(reduced):  # Stored in place.
            self.note(Verdict.MIXED)
        return result if operation in (np.shape, np.ndim, np.size) else watched(result)


class _Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array that was computed from the points."""

    def __init__(self, value: Array, run: _Run) -> None:
        self.value, self._run = value, run

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **options: object
    ) -> object:
        return self._run.step(getattr(ufunc, method), *args, **options)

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
            return partial(self._run.step, lambda a, *b, **c: getattr(a, name)(*b, **c), self)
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
        return self._run.branch(bool(self.value))

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __int__(self) -> int:
        return int(np.asarray(self))

    def __array__(self, dtype: np.dtype[np.generic] | None = None, copy: object = None) -> Array:
        self._run.note(Verdict.MIXED if self._run.is_reduced(self.value) else Verdict.UNKNOWN)
        return np.array(self.value, dtype=dtype)
