"""Loops that run as plain Python until compiling them would have paid for itself.

A small problem is done long before Numba is even imported. Both ways run the same source, and
unless a loop lets its sums go in any order, they give the same bits.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from functools import cache, update_wrapper
from pathlib import Path
from typing import Generic, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

_MOST_ENTRIES = 2**13  # In one argument. The interpreter needs microseconds for each.

#: The seconds left to the interpreter: about what it takes to load Numba and the cached loops.
patience = 0.5
_parts: list[Callable[..., object]] = []
_lock = threading.Lock()


class Loop(Generic[P, R]):
    """A function that is interpreted while there is patience, and compiled from then on."""

    def __init__(self, function: Callable[P, R], any_order: bool, allocates: bool) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, {"any_order": any_order, "allocates": allocates}
        self._dispatcher: Callable[P, R] | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        global patience
        if patience <= 0 or _entries(args) > _MOST_ENTRIES:
            patience = 0.0
            return (self._dispatcher or self._compiled())(*args, **kwargs)
        before, began = patience, time.perf_counter()
        with np.errstate(all="ignore"):  # Compiled arithmetic gives NaN without a warning.
            result = self._function(*args, **kwargs)
        patience = min(patience, before - (time.perf_counter() - began))  # Loops may nest.
        return result

    def _compiled(self) -> Callable[P, R]:
        from hsops._native import _jit

        with _lock:
            while _parts:
                _jit.lend(_parts.pop())
            if self._dispatcher is None:
                # Numba files its cache by name, and would miss a change in a loop that is called.
                own = self._function
                own.__qualname__ += f"_{_last_change(Path(own.__code__.co_filename).parent)}"
                self._dispatcher = _jit.jit_as(own, **self._options)
            return self._dispatcher

    @property
    def _numba_type_(self) -> object:
        """What Numba asks of a name that it meets in another loop."""
        return getattr(self._compiled(), "_numba_type_", None)


@cache
def _last_change(folder: Path) -> int:
    return max((int(source.stat().st_mtime) for source in folder.glob("*.py")), default=0)


def _entries(value: object) -> int:
    if isinstance(value, tuple):
        return max(map(_entries, value), default=0)
    return value.size if isinstance(value, np.ndarray) else 0


def loop(function: Callable[P, R]) -> Loop[P, R]:
    """Mark a loop that makes no array, and does its arithmetic exactly as written."""
    return Loop(function, any_order=False, allocates=False)


def loop_that_allocates(function: Callable[P, R]) -> Loop[P, R]:
    """Do as `loop`, for one that makes arrays or lists. It takes longer to compile."""
    return Loop(function, any_order=False, allocates=True)


def loop_in_any_order(function: Callable[P, R]) -> Loop[P, R]:
    """Do as `loop`, for one whose sums may be reordered to use vector instructions."""
    return Loop(function, any_order=True, allocates=False)


def part(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that stays plain Python, and is compiled only into the loops that call it."""
    _parts.append(function)
    return function
