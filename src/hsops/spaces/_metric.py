"""Inner products on arrays of values.

A metric is a Gram matrix ``G = W.T @ W``, where ``W`` takes values to orthonormal coordinates.
Each method acts on the last axis, so it takes any number of vectors at once, and may return its
argument itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from hsops._arrays import Array, SparseArray, frozen


class Metric(ABC):
    """The maps between values, orthonormal coordinates and linear functionals."""

    #: The diagonal of ``G``, or None if ``G`` is not diagonal.
    weights: Array | None = None

    @abstractmethod
    def whitened(self, values: Array) -> Array:
        """Return ``W v``, the orthonormal coordinates."""

    @abstractmethod
    def unwhitened(self, coords: Array) -> Array:
        """Undo ``whitened``."""

    @abstractmethod
    def riesz(self, values: Array) -> Array:
        """Return ``G v``, whose plain dot product with ``w`` is ``<v, w>``."""

    @abstractmethod
    def riesz_inverse(self, duals: Array) -> Array:
        """Undo ``riesz``."""


class Plain(Metric):
    """The dot product."""

    def __init__(self, dim: int) -> None:
        self.weights = np.broadcast_to(1.0, dim)

    def whitened(self, values: Array) -> Array:
        return values

    def unwhitened(self, coords: Array) -> Array:
        return coords

    def riesz(self, values: Array) -> Array:
        return values

    def riesz_inverse(self, duals: Array) -> Array:
        return duals


class Diagonal(Metric):
    """A weighted sum."""

    weights: Array

    def __init__(self, weights: Array) -> None:
        self.weights = frozen(weights)
        self._roots = np.sqrt(weights)

    def whitened(self, values: Array) -> Array:
        return values * self._roots

    def unwhitened(self, coords: Array) -> Array:
        return coords / self._roots

    def riesz(self, values: Array) -> Array:
        return values * self.weights

    def riesz_inverse(self, duals: Array) -> Array:
        return duals / self.weights


def diagonal_metric(weights: Array) -> Metric:
    """Return the simplest metric with these weights."""
    return Plain(len(weights)) if np.all(weights == 1) else Diagonal(weights)


def along_last_axis(on_columns: Callable[[Array], object], vectors: Array) -> Array:
    """Apply a map that takes the columns of a matrix to vectors that lie along the last axis."""
    images = np.asarray(on_columns(vectors.reshape(-1, vectors.shape[-1]).T))
    return images.T.reshape(*vectors.shape[:-1], len(images))


class Factored(Metric):
    """A metric given by ``W``, dense or sparse, and by a way to solve with it and its transpose."""

    def __init__(self, W: Array | SparseArray, solve: Callable[..., Array]) -> None:
        self._W, self._solve = W, solve

    def whitened(self, values: Array) -> Array:
        return along_last_axis(lambda V: self._W @ V, values)

    def unwhitened(self, coords: Array) -> Array:
        return along_last_axis(self._solve, coords)

    def riesz(self, values: Array) -> Array:
        return along_last_axis(lambda V: self._W.T @ (self._W @ V), values)

    def riesz_inverse(self, duals: Array) -> Array:
        return along_last_axis(lambda D: self._solve(self._solve(D, trans=1)), duals)


class Blocks(Metric):
    """The sum of the inner products of several spaces, whose values lie end to end."""

    def __init__(self, metrics: Sequence[Metric], dims: Sequence[int]) -> None:
        self._metrics, self._cuts = metrics, np.cumsum(dims)[:-1]

    def _each(self, maps: Sequence[Callable[[Array], Array]], vectors: Array) -> Array:
        parts = zip(maps, np.split(vectors, self._cuts, axis=-1), strict=True)
        return np.concatenate([own(part) for own, part in parts], axis=-1)

    def whitened(self, values: Array) -> Array:
        return self._each([metric.whitened for metric in self._metrics], values)

    def unwhitened(self, coords: Array) -> Array:
        return self._each([metric.unwhitened for metric in self._metrics], coords)

    def riesz(self, values: Array) -> Array:
        return self._each([metric.riesz for metric in self._metrics], values)

    def riesz_inverse(self, duals: Array) -> Array:
        return self._each([metric.riesz_inverse for metric in self._metrics], duals)
