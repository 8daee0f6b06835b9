"""What a space knows about points: its nodes, its values between them, and how to get more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from hsops._arrays import Array, SparseArray, first, norms
from hsops._checks import as_real
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._sampling import Points

MAX_NODES = 10**8


class Rule(ABC):
    """Nodes and positive weights, with the functions that are 1 at one node and 0 at the rest.

    Indices are ``exact``: those of R^n, and of a product of spaces, which is ``finite`` only if its
    factors are. Sequences, unbounded sets and weights that all but vanish are not ``pointwise``.
    """

    nodes: Array
    weights: Array
    #: Whether the largest error at any point means something, as it does on a bounded set.
    pointwise = True
    #: Whether the nodes are all there is, so that nothing was discretised.
    exact = False
    #: Whether the space that is meant has finite dimension, and not only its discretisation.
    finite = False
    #: Whether the same set has a rule of higher resolution.
    refinable = True

    @property
    def order(self) -> int:
        """How many nodes bear on the value at one point."""
        return len(self.nodes)

    @abstractmethod
    def local_basis(self, points: Array) -> tuple[Array, Array]:
        """Return, for each point of a flat list, the nodes that bear on it and by how much."""

    @abstractmethod
    def finer(self) -> Rule:
        """Return a rule of clearly higher resolution, or this one if it is not ``refinable``."""

    def highest_modes(self) -> Array:
        """Return, as rows of coordinates, a few of the roughest functions that the nodes hold.

        A function that the nodes resolve is all but orthogonal to them. Each has norm 1 on every
        piece, so that a feature on one piece of many is not averaged away.
        """
        return np.empty((0, len(self.nodes)))

    def box(self) -> tuple[Array, Array] | None:
        """Return two corners of a box that holds most of the measure, if the set is continuous."""
        return None

    def closing(self) -> float:
        """Return how many times closer together the nodes of ``finer()`` lie."""
        return 2.0

    def revealing(self, values_at: Callable[[Array], Array]) -> Rule:
        """Return a rule with nodes also where some functions do what ours cannot see."""
        return self

    def with_order(self, n: int) -> Rule:
        """Return the rule with ``n`` nodes on each piece, if it is one that has an order."""
        return self.finer()  # A rule with no order is not refinable, so this is the rule itself.

    def coarser(self) -> Rule:
        """Return a rule of lower resolution, for when ``finer()`` is too large."""
        return self.with_order(max(1, 2 * len(self.nodes) // 3))

    def refined(self, errors: Array, tol: float) -> Rule:
        """Return the next rule to try, given the error at each node of ``finer()``."""
        return self.finer()

    def key(self) -> tuple[object, ...]:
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

    def at_nodes(self) -> Points:
        """Return the nodes as points."""
        return self.points(self.nodes)

    def read(self, points: object, name: str) -> Points:
        """Check the points that a user gave."""
        array = as_real(points, name)
        if self.nodes.ndim == 2 and array.shape[-1:] != self.nodes.shape[1:]:
            raise ValueError(
                f"{name} has shape {array.shape}, but its last axis must hold the "
                f"{self.nodes.shape[1]} coordinates of a point."
            )
        self.require_inside(array, name)
        return self.points(array.astype(self.nodes.dtype, copy=False))

    def basis(self, points: Array) -> SparseArray:
        """Return the sparse matrix that takes values at the nodes to values at ``points``."""
        return self._as_matrix(*self.local_basis(points))

    def _as_matrix(self, nodes: Array, shares: Array) -> SparseArray:
        import scipy.sparse

        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        shape = (len(nodes), len(self.nodes))
        return scipy.sparse.csr_array((shares.ravel(), nodes.ravel(), starts), shape=shape)

    def interpolate(self, values: Array, points: Points) -> Array:
        """Return, for values of shape ``(..., n)``, an array of shape ``(..., *points.shape)``."""
        flat = points.flat(points.shape)
        columns = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
        result = np.empty((columns.shape[1], len(flat)))
        for block in self._blocks(len(flat)):
            result[:, block] = (self.basis(flat[block]) @ columns).T
        return result.reshape(values.shape[:-1] + points.shape)

    def warn_if_far_out(self, points: Points) -> None:
        """Warn of a point so far into a tail that interpolation magnifies rounding beyond use."""
        flat = points.flat(points.shape)
        if self.pointwise or not len(flat):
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
        return values if other is self else self.interpolate(values, other.at_nodes())

    def transfer_transposed(self, duals: Array, other: Rule) -> Array:
        """Apply the transpose of `transfer`, from the nodes of ``other`` to ours."""
        if other is self:
            return duals
        rows = duals.reshape(-1, duals.shape[-1])
        result = np.zeros((len(rows), len(self.nodes)))
        for block in self._blocks(len(other.nodes)):
            result += rows[:, block] @ self.basis(other.nodes[block])
        return result.reshape(*duals.shape[:-1], -1)

    def _blocks(self, count: int) -> list[slice]:
        """Cut a list of points into parts at which the basis is of moderate size."""
        step = max(256, 2**20 // self.order)
        return [slice(start, start + step) for start in range(0, count, step)]


def gauss_modes(nodes: Array, highest: Array) -> Array:
    """Return `Rule.highest_modes` for Gauss rules, which lie along the last axis.

    ``highest`` holds the coordinates of the orthogonal polynomial of degree ``n - 1``: the
    barycentric weights over the roots of the Gauss weights. Its product with a polynomial of degree
    ``k`` is orthogonal to all below degree ``n - 1 - k``. Two lower modes are included, because
    aliasing cancels the last coefficients of a function that is singular at an end.
    """
    n, first, last = nodes.shape[-1], nodes[..., :1], nodes[..., -1:]
    angles = np.arccos(np.clip((2 * nodes - first - last) / ((last - first) + (n == 1)), -1, 1))
    degrees = np.unique(np.minimum([0, 1, n // 8, n // 8 + 1], max(n - 2, 0)))
    modes = np.cos(np.multiply.outer(degrees, angles)) * highest
    return np.asarray(modes / norms(modes)[..., None])


def mixed_signs(count: int) -> Array:
    """Return signs that follow no pattern, and are the same on every run."""
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def require_all(inside: Array, points: Array, name: str, where: str) -> None:
    """Refuse the first of the points that is not ``inside``."""
    if not inside.all():
        raise ValueError(f"{name} has the point {points[first(~inside)]}, which is not {where}.")
