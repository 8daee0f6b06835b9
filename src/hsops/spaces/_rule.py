"""What a space knows about points: its nodes, its values between them, and how to get more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from hsops._arrays import Array, first, frozen
from hsops._checks import as_count, as_real
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._sampling import Points

MAX_NODES = 10**8


class Rule(ABC):
    """Nodes and positive weights, with the functions that are 1 at one node and 0 at the rest."""

    nodes: Array
    weights: Array
    #: Whether the largest error at any point means something, as it does on a bounded set.
    bounded = True
    #: Whether the nodes are all there is, so that nothing was discretised.
    exact = False

    @abstractmethod
    def local_basis(self, points: Array) -> tuple[Array, Array]:
        """Return, for each point of a flat list, the nodes that bear on it and by how much."""

    @abstractmethod
    def finer(self) -> Rule:
        """Return a rule of clearly higher resolution, against which to estimate errors."""

    def with_order(self, n: int) -> Rule:
        """Return the rule with ``n`` nodes on each piece."""
        return self.finer()  # For a rule with no order: itself if exact, or else an error.

    def coarser(self) -> Rule:
        """Return a rule of lower resolution, for when ``finer()`` is too large."""
        return self.with_order(max(1, 2 * len(self.nodes) // 3))

    def refined(self, errors: Array, tol: float) -> Rule:
        """Return the next rule to try, given the error at each node of ``finer()``."""
        return self.finer()

    def key(self) -> tuple[Any, ...]:
        """Return what equal rules have in common."""
        return (type(self), self.nodes, self.weights)

    def probe(self) -> Array:
        """Return the vector whose images ``error()`` measures."""
        return np.ones(len(self.nodes))

    def require_inside(self, points: Array, name: str) -> None:
        """Refuse a point that is not in the underlying set."""
        self.local_basis(points.reshape(-1, *self.nodes.shape[1:]))

    def points(self, array: Array) -> Points:
        """Mark an array as points of the underlying set."""
        return Points(array, self.nodes.ndim == 2)

    def read(self, points: Any, name: str) -> Points:
        """Check the points that a user gave."""
        array = as_real(points, name)
        if self.nodes.ndim == 2 and array.shape[-1:] != self.nodes.shape[1:]:
            raise ValueError(
                f"{name} has shape {array.shape}, but its last axis must hold the "
                f"{self.nodes.shape[1]} coordinates of a point."
            )
        self.require_inside(array, name)
        return self.points(array.astype(self.nodes.dtype, copy=False))

    def basis(self, points: Array) -> Any:
        """Return the sparse matrix that takes values at the nodes to values at ``points``."""
        return self._as_matrix(*self.local_basis(points))

    def _as_matrix(self, nodes: Array, shares: Array) -> Any:
        import scipy.sparse

        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        shape = (len(nodes), len(self.nodes))
        return scipy.sparse.csr_array((shares.ravel(), nodes.ravel(), starts), shape=shape)

    def interpolate(self, values: Array, points: Points) -> Array:
        """Return, for values of shape ``(..., n)``, an array of shape ``(..., *points.shape)``."""
        flat = points.flat(points.shape)
        columns = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
        result = np.empty((columns.shape[1], len(flat)))
        step = max(256, 2**20 // len(self.nodes))
        for k in range(0, len(flat), step):
            result[:, k : k + step] = (self.basis(flat[k : k + step]) @ columns).T
        return result.reshape(values.shape[:-1] + points.shape)

    def warn_if_far_out(self, points: Points) -> None:
        """Warn of a point so far into a tail that interpolation magnifies rounding beyond use."""
        flat = points.flat(points.shape)
        if self.bounded or not len(flat):
            return
        outer = flat[np.concatenate([flat.argmin(axis=0), flat.argmax(axis=0)], axis=None)]
        growth = np.abs(self.local_basis(outer)[1]).sum(axis=1)
        if not growth.max() < 1e10:
            _warn(
                f"The point {outer[growth.argmax()]} lies so far into the tail of {self!r} that "
                f"the value there magnifies rounding errors by {growth.max():.0e}.",
                ConvergenceWarning,
            )

    def transfer(self, values: Array, other: Rule) -> Array:
        """Return the same functions as values at the nodes of another rule on the same set."""
        return values if other is self else self.interpolate(values, other.points(other.nodes))


def require_all(inside: Array, points: Array, name: str, where: str) -> None:
    """Refuse the first of the points that is not ``inside``."""
    if not inside.all():
        raise ValueError(f"{name} has the point {points[first(~inside)]}, which is not {where}.")


class Indices(Rule):
    """The positions 0, 1, ..., n - 1 of a finite vector."""

    exact = True

    def __init__(self, n: int) -> None:
        self._n = n
        self.weights = np.broadcast_to(1.0, n)

    @cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return frozen(np.arange(self._n))

    def key(self) -> tuple[Any, ...]:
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

    exact = False
    bounded = False

    def require_inside(self, points: Array, name: str) -> None:
        inside = (points == np.round(points)) & (points >= 0) & (points < 2.0**62)
        require_all(inside, points, name, "an index 0, 1, 2, ...")

    def probe(self) -> Array:
        return 1 / (self.nodes + 1.0)  # All ones is not square-summable.

    def finer(self) -> Rule:
        return Truncation(2 * self._n)

    def with_order(self, n: int) -> Rule:
        return Truncation(n)

    def __repr__(self) -> str:
        return f"Sequences({self._n})"


class Given(Rule):
    """A user's nodes and weights, with nothing known between the nodes."""

    def __init__(self, nodes: Any, weights: Any) -> None:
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
        raise ValueError(
            f"{self!r} knows only its nodes, so there is no finer space to compare with. "
            "Build the operator on a second rule and compare the two."
        )

    def __repr__(self) -> str:
        where = f" in R^{self.nodes.shape[1]}" if self.nodes.ndim == 2 else ""
        return f"L2.from_rule({len(self.nodes)} nodes{where}, total weight {self.weights.sum():g})"


def read_weights(weights: Any, n: int) -> Array:
    """Return a checked copy of ``n`` positive weights."""
    array = as_real(weights, "weights")
    if array.shape not in ((), (n,)):
        raise ValueError(f"weights has shape {array.shape}, but must have shape {(n,)}.")
    array = np.broadcast_to(array, n).copy()
    if not np.all(array > 0):
        (k,) = first(array <= 0)
        raise ValueError(f"weights has {array[k]} at position {k}, but each must be positive.")
    return frozen(array)
