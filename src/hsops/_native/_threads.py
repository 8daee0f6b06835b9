"""A thread pool for serial loops that release the GIL.

Numba's own threading layers abort when two threads enter at once, or do not survive ``fork``.
Work is cut by its size alone, so no result depends on the number of threads.
"""

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_LIMITS = ("HSOPS_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_pools: dict[int, ThreadPoolExecutor] = {}  # By process: threads do not survive a fork.


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """Return the number of threads that one call may use."""
    for variable in _LIMITS:
        setting = os.environ.get(variable, "").strip()
        if setting.isdigit() and int(setting) > 0:
            return min(int(setting), _cores())
        if setting and variable == _LIMITS[0]:
            raise ValueError(f"{variable} is {setting!r}, but must be a positive integer.")
    return _cores()


def spans(length: int, cells: int, *, grain: int = 2**20, most: int = 32) -> list[slice]:
    """Cut ``range(length)``, which stands for ``cells`` of work, into parts of about ``grain``."""
    count = max(1, min(length, most, -(-cells // grain)))
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def run(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Return ``work(task)`` for each task. Whichever thread is free takes the next."""
    helpers = len(tasks) > 1 and min(thread_count(), len(tasks)) - 1
    if helpers < 1:
        return [work(task) for task in tasks]
    results: list[Any] = [None] * len(tasks)
    tickets, stop = itertools.count(), threading.Event()

    def drain() -> None:
        while not stop.is_set() and (k := next(tickets)) < len(tasks):
            results[k] = work(tasks[k])

    pid = os.getpid()
    pool = _pools.get(pid) or _pools.setdefault(pid, ThreadPoolExecutor(_cores(), "hsops"))
    futures: list[Future[None]] = []
    try:
        futures.extend(pool.submit(drain) for _ in range(helpers))
    except RuntimeError:  # The interpreter is shutting down, so the caller does it all.
        futures.clear()
    try:
        drain()
    finally:
        stop.set()
        for future in futures:
            if not future.cancel():
                future.result()
    return results
