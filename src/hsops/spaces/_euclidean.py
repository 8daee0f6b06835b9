"""Spaces of finite vectors and of sequences."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from hsops._arrays import Array, SparseArray
from hsops._checks import as_count, as_real
from hsops.spaces._discrete import Truncation, read_weights
from hsops.spaces._labels import labelled, labels_along, warn_of_conflict
from hsops.spaces._metric import Plain, diagonal_metric
from hsops.spaces._rule import MAX_NODES, Rule
from hsops.spaces._space import HilbertSpace, MetricSpace, is_plain, labels_of_vector
from hsops.spaces._vector import Vector


class Euclidean(MetricSpace[Vector]):
    """R^n, with the plain, a weighted or a general inner product.

    Parameters
    ----------
    n : int
        The dimension.
    weights : array, optional
        Positive weights ``w``, for ``<a, b> = sum(w * a * b)``.
    gram : array or sparse matrix, optional
        A symmetric positive definite ``M``, for ``<a, b> = a @ M @ b``.

    Examples
    --------
    >>> hs.Euclidean(2, weights=[1, 3]).inner([1, 1], [2, 1])
    5.0
    """

    _takes_labels = True

    def __init__(
        self,
        n: int,
        *,
        weights: ArrayLike | None = None,
        gram: ArrayLike | SparseArray | None = None,
    ) -> None:
        self.dim = as_count(n, "n", limit=2**53)
        self._gram = None
        if weights is not None and gram is not None:
            raise ValueError("Give weights or gram, not both.")
        if gram is not None:
            from hsops.spaces._gram import gram_metric, read_gram

            self._gram = read_gram(gram, self.dim)
            self._metric, self._labels = gram_metric(self._gram), labels_along(gram, 0)
            warn_of_conflict(labels_along(gram, -1), self._labels, "A row of gram")
        elif weights is not None:
            self._metric = diagonal_metric(read_weights(weights, self.dim))
            self._labels = labels_along(weights, 0)
        else:
            self._metric = Plain(self.dim)

    def _key(self) -> object:
        if is_plain(self):
            return self.dim, "plain"
        if self._metric.weights is not None:
            return self.dim, "weights", self._metric.weights
        return self.dim, "gram", self._gram

    def __repr__(self) -> str:
        if is_plain(self):
            return f"Euclidean({self.dim})"
        if self._metric.weights is None:
            return f"Euclidean({self.dim}, gram=<{self.dim} x {self.dim}>)"
        shown = [f"{w:.4g}" for w in self._metric.weights[:4]] + ["..."] * (self.dim > 4)
        return f"Euclidean({self.dim}, weights=[{', '.join(shown)}])"


class Sequences(MetricSpace[Vector]):
    """Square-summable sequences, indexed from 0 and cut off after ``n`` terms.

    A `KernelOperator` on this space is an infinite matrix, and its ``refine`` chooses ``n``.

    Examples
    --------
    >>> S = hs.Sequences(8)
    >>> K = hs.KernelOperator(lambda i, j: 2 ** -(i + j), domain=S).refine(1e-14)
    >>> K.domain, round(K.norm(), 12)
    (Sequences(64), 1.333333333333)
    """

    def __init__(self, n: int = 64) -> None:
        self.dim = as_count(n, "n", limit=MAX_NODES)
        self._metric, self._rule = Plain(self.dim), Truncation(self.dim)

    def _with_rule(self, rule: Rule) -> HilbertSpace:
        return Sequences(len(rule.nodes))

    def _key(self) -> object:
        return self.dim

    def __repr__(self) -> str:
        return repr(self._rule)


def space_of(x: object, name: str) -> HilbertSpace:
    """Return the space of a Vector, or the plain space that an array lies in."""
    if isinstance(x, Vector):
        return x.space
    if callable(x):
        raise TypeError(f"{name} is a function, which has no space. Pass X.element({name}).")
    shape = as_real(x, name).shape
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"{name} has shape {shape}, but must be a Vector or a flat array.")
    return labelled(Euclidean(shape[0]), labels_along(x, 0))


def space_of_list(vectors: Sequence[object] | Array, name: str) -> HilbertSpace:
    """Return the space of the first of some vectors, with the first labels that any of them has."""
    space = space_of(vectors[0], f"{name}[0]")
    for vector in vectors:
        space = labelled(space, labels_of_vector(vector))
    return space
