"""Rules that have nothing between their nodes: indices, sequences, and a user's own."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hsops._arrays import Array, first, frozen
from hsops._checks import as_count, as_real
from hsops.spaces._rule import MAX_NODES, Rule, mixed_signs, require_all


class Indices(Rule):
    """The positions 0, 1, ..., n - 1 of a finite vector."""

    exact = finite = True
    refinable, order = False, 1

    def __init__(self, n: int) -> None:
        self._n = n
        self.weights = np.broadcast_to(1.0, n)

    @cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return frozen(np.arange(self._n))

    def key(self) -> tuple[object, ...]:
        return (type(self), self._n)

    def require_inside(self, points: Array, name: str) -> None:
        inside = (points == np.round(points)) & (points >= 0) & (points < self._n)
        where = f"an index from 0 to {self._n - 1}. Only L2 has values between its nodes"
        require_all(inside, points, name, where)

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        index = points.astype(np.intp)[:, None]
        return np.minimum(index, self._n - 1), (index < self._n).astype(np.float64)

    def finer(self) -> Rule:
        return self


class Truncation(Indices):
    """The first n terms of a sequence; the later ones are zero."""

    exact = finite = pointwise = False
    refinable = True

    def require_inside(self, points: Array, name: str) -> None:
        inside = (points == np.round(points)) & (points >= 0) & (points < 2.0**62)
        require_all(inside, points, name, "an index 0, 1, 2, ...")

    def highest_modes(self) -> Array:
        # The tail of a slowly decaying sequence may hold as many terms again, of the same size.
        last = self.nodes >= self._n - max(2, self._n // 8)
        return np.array([last, last * mixed_signs(self._n)], dtype=np.float64)

    def probe(self) -> Array:
        return 1 / (self.nodes + 1.0)  # All ones is not square-summable.

    def finer(self) -> Rule:
        return Truncation(2 * self._n)

    def with_order(self, n: int) -> Rule:
        return Truncation(n)

    def __repr__(self) -> str:
        return f"Sequences({self._n})"


class Given(Rule):
    """A user's nodes and weights, with nothing known between the nodes.

    They are taken for the measure itself, such as the points of some data, and are never refined.
    """

    refinable, order = False, 1

    def __init__(self, nodes: object, weights: object) -> None:
        self.nodes = frozen(as_real(nodes, "nodes").copy())
        if self.nodes.ndim not in (1, 2) or not self.nodes.size:
            raise ValueError(f"nodes has shape {self.nodes.shape}, but must be (n,) or (n, d).")
        as_count(len(self.nodes), "The number of nodes", limit=MAX_NODES)
        self.weights = read_weights(weights, len(self.nodes))

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        from scipy.spatial import KDTree

        nodes = self.nodes.reshape(len(self.nodes), -1)
        gaps, index = KDTree(nodes).query(points.reshape(len(points), nodes.shape[1]))
        where = "a node. A space from from_rule knows its functions only at its nodes"
        require_all(gaps <= 4 * np.spacing(np.abs(nodes).max()), points, "The argument", where)
        return index[:, None], np.ones((len(points), 1))

    def finer(self) -> Rule:
        return self

    def __repr__(self) -> str:
        where = f" in R^{self.nodes.shape[1]}" if self.nodes.ndim == 2 else ""
        return f"L2.from_rule({len(self.nodes)} nodes{where}, total weight {self.weights.sum():g})"


def read_weights(weights: object, n: int) -> Array:
    """Return a checked copy of ``n`` positive weights."""
    array = as_real(weights, "weights")
    if array.shape not in ((), (n,)):
        raise ValueError(f"weights has shape {array.shape}, but must have shape {(n,)}.")
    array = np.broadcast_to(array, n).copy()
    if not np.all(array > 0):
        (k,) = first(array <= 0)
        raise ValueError(f"weights has {array[k]} at position {k}, but each must be positive.")
    return frozen(array)
