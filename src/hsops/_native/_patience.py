"""Loops that run as plain Python until compiling them would have paid for itself.

A small problem is done long before Numba is even imported. Both ways run the same source, and
unless a loop lets its sums go in any order, they give the same bits.
"""

from __future__ import annotations

import sys
import threading
import time
import zlib
from collections.abc import Callable
from functools import cache, update_wrapper
from pathlib import Path
from typing import Generic, ParamSpec, TypeVar, cast

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

# In seconds: the interpreter's time for an entry of an array, that to import Numba, and to compile.
_ENTRY, _IMPORT, _COMPILE = 1e-6, 0.3, 0.5

#: The loops that have been interpreted since patience was last lost, and those it was lost with.
_waiting: set[object] = set()
_tired: set[object] = set()
_parts: list[Callable[..., object]] = []
_lock = threading.Lock()


class Loop(Generic[P, R]):
    """A function that is interpreted until that has cost as much as compiling would.

    Loops that work together keep one account, so the last of them does not stay slow for long.
    """

    #: The time that all have spent in the interpreter, and that which they may spend.
    spent = allowed = 0.0

    def __init__(self, function: Callable[P, R], *, any_order: bool = False) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, {"any_order": any_order}
        self._dispatcher: Callable[P, R] | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self in _tired or not self._waits(_ENTRY * _entries(args)):
            return (self._dispatcher or self._compiled())(*args, **kwargs)
        before, began = Loop.spent, time.perf_counter()
        with np.errstate(all="ignore"):  # Compiled arithmetic gives NaN without a warning.
            result = self._function(*args, **kwargs)
        Loop.spent = before + time.perf_counter() - began  # Loops may nest.
        return result

    def _waits(self, guess: float) -> bool:
        """Tell whether to interpret a call that may take ``guess`` seconds."""
        if self not in _waiting:
            _waiting.add(self)
            Loop.allowed += _COMPILE
        if Loop.spent + guess < _IMPORT and "hsops._native._jit" not in sys.modules:
            return True
        self._compiled()
        if guess > _IMPORT or Loop.spent + guess > Loop.allowed:
            lose_patience()
        return self not in _tired

    def _compiled(self) -> Callable[P, R]:
        """Return what compiles on its first call, or loads from the cache."""
        from hsops._native import _jit

        with _lock:
            while _parts:
                _jit.lend(_parts.pop())
            if self._dispatcher is None:
                # Numba files its cache by name, and would miss a change in a loop that is called.
                own = self._function
                own.__qualname__ += f"_{_checksum(Path(own.__code__.co_filename).parent)}"
                self._dispatcher = _jit.jit_as(own, **self._options)
                if _jit.is_cached(self._dispatcher):
                    _tired.add(self)
            return self._dispatcher

    @property
    def _numba_type_(self) -> object:
        """What Numba asks of a name that it meets in another loop."""
        _tired.add(self)
        return getattr(self._compiled(), "_numba_type_", None)


def lose_patience() -> None:
    """Compile at their next call the loops that have run."""
    _tired.update(_waiting)
    _waiting.clear()
    Loop.allowed = Loop.spent


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(map(Path.read_bytes, sorted(folder.glob("*.py")))))


def _entries(value: object) -> int:
    if isinstance(value, tuple):
        return max(map(_entries, value), default=0)
    return value.size if isinstance(value, np.ndarray) else 0


def plain(arrays: R) -> R:
    """Return an array, or a tuple of them, as the interpreter reads them fastest.

    Their entries are then Python's own numbers, which must not be divided by zero. The result
    is for indexing, not for passing to another loop. In compiled code this does nothing.
    """
    if isinstance(arrays, tuple):
        return cast(R, getattr(arrays, "_make", tuple)(memoryview(a) for a in arrays))
    return cast(R, memoryview(cast(bytes, arrays)))


def loop(function: Callable[P, R]) -> Loop[P, R]:
    """Mark a loop that makes no array, and does its arithmetic exactly as written."""
    return Loop(function)


def loop_in_any_order(function: Callable[P, R]) -> Loop[P, R]:
    """Do as `loop`, for one whose sums may be reordered to use vector instructions."""
    return Loop(function, any_order=True)


def part(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that stays plain Python, and is compiled only into the loops that call it."""
    _parts.append(function)
    return function


def routine(function: Callable[P, R]) -> Callable[P, R]:
    """Do as `part`, for a function that calls loops.

    Numba would compile those anew at each level of calls. These are the marks by which it knows to
    paste a function's text into its caller instead.
    """
    vars(function).update(targetoptions={"inline": "always"}, py_func=function)
    return part(function)
