"""Timing and printing for the benchmarks. With --small, each runs in seconds and means nothing."""

import statistics
import sys
import time
import tracemalloc

SMALL = "--small" in sys.argv


def size(full, small):
    return small if SMALL else full


def race(*calls, rounds=15, loops=1, warm_up=True):
    """Return the median seconds of each call. They take turns, so that noise hits all alike."""
    times = [[] for _ in calls]
    for _ in range(warm_up + size(rounds, 1)):
        for own, call in zip(times, calls, strict=True):
            start = time.perf_counter()
            for _ in range(loops):
                call()
            own.append((time.perf_counter() - start) / loops)
    return [statistics.median(own[warm_up:]) for own in times]


def timed(call):
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(work, figure, remark=""):
    print(f"{work:<62}{figure:>9.3g}  {remark}", flush=True)
