"""The instructions of ``_simd`` in NumPy, for when ``NUMBA_DISABLE_JIT`` is set."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array

WIDTH = 8


class _Lanes(np.ndarray):
    """Lanes are values, as numbers are: ``+=`` must not change another name for them."""

    def __iadd__(self, other: ArrayLike) -> Array:  # type: ignore[misc, override]
        return np.add(self, other)

    def __isub__(self, other: ArrayLike) -> Array:  # type: ignore[misc, override]
        return np.subtract(self, other)


def splat(x: ArrayLike) -> Array:
    return np.full(WIDTH, x, np.float64).view(_Lanes)


def load(array: Array, offset: int) -> Array:
    return splat(array.reshape(-1)[offset : offset + WIDTH])


def store(array: Array, offset: int, x: ArrayLike) -> None:
    array.reshape(-1)[offset : offset + WIDTH] = x


def prefetch(array: Array, offset: int) -> None:
    pass


def fence() -> None:
    pass


def transpose(source: Array, at: int, step: int, target: Array, to: int, stride: int) -> None:
    block = np.array([load(source, at + i * step) for i in range(WIDTH)])
    for i, row in enumerate(block.T):
        store(target, to + i * stride, row)


def clip(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    return splat(np.fmin(np.fmax(x, lower), upper))


def as_stored(array: Array, x: Array) -> Array:
    return splat(x.astype(array.dtype))


def total(x: Array) -> np.float64:
    return np.float64(x.sum())


def at_most(a: ArrayLike, b: ArrayLike) -> int:
    return sum(1 << int(lane) for lane in np.flatnonzero(np.less_equal(splat(a), b)))


def trailing_zeros(bits: int) -> int:
    return (int(bits) & -int(bits)).bit_length() - 1


stream, rint, sqrt = store, np.rint, np.sqrt
