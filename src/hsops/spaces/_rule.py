"""How a space is discretised: its nodes, interpolation between them, and refinement.

A `Rule` has nodes ``x_j``, positive weights ``w_j``, and a nodal basis of functions ``l_j`` that
are 1 at ``x_j`` and 0 at the other nodes. The values ``v`` stand for the function
``sum(v[j] * l_j)``, whose integral is ``sum(w * v)``.

This module has the interface and the rules on discrete sets. The rules on intervals are in
``_gauss_rules``, that of a Cartesian product in ``_product``, and that of a tensor product in
``_tensor_rule``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from hsops._arrays import Array, SparseArray, first, frozen
from hsops._checks import as_count, as_real
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._sampling import Points
from hsops.spaces._tangent_map import TangentMap

MAX_NODES = 10**8


class Rule(ABC):
    """Quadrature nodes and weights on a set, with their nodal basis."""

    nodes: Array
    weights: Array
    #: Whether the maximum norm is a meaningful measure of error, as it is on a bounded set. It is
    #: false for sequences, for unbounded sets, and under a weight that nearly vanishes.
    pointwise = True
    #: Whether the nodes are plain indices, as in R^n, so that the rule itself approximates nothing.
    exact = False
    #: Whether the space has finite dimension before it is discretised. A product of spaces does
    #: only if all its factors do.
    finite = False
    #: Whether the same set has a rule of higher resolution.
    refinable = True
    #: The rules that this one is made of, if it is a `FactoredRule`.
    factors: tuple[Rule, ...] = ()

    @property
    def order(self) -> int:
        """The number of basis functions that can be non-zero at one point."""
        return len(self.nodes)

    def key(self) -> tuple[object, ...]:
        """Return the data that decide whether two rules are equal."""
        return (type(self), self.nodes, self.weights)

    def bounding_box(self) -> tuple[Array, Array] | None:
        """Return two corners of a box that holds most of the measure; None on a discrete set."""
        return None

    def unbounded_axes(self) -> dict[int, TangentMap]:
        """Return the change of variable of each coordinate whose measure is infinite."""
        return {}

    def envelope(self, points: Array) -> Array | float:
        """Return the factor by which the basis functions decay at infinity, or 1 if they do not.

        A bounded function, such as a multiplier, is an element of the space only with this factor.
        """
        maps = self.unbounded_axes()
        if maps and self.nodes.ndim == 1:
            return maps[0].envelope(points)
        envelope: Array | float = 1.0
        for axis, map in maps.items():
            envelope = envelope * map.envelope(points[..., axis])
        return envelope

    # Points of the underlying set.

    def points(self, array: Array) -> Points:
        """Mark an array as points of the underlying set."""
        return Points(array, vector=self.nodes.ndim == 2)

    def at_nodes(self) -> Points:
        """Return the nodes as points."""
        return self.points(self.nodes)

    def some_nodes(self, count: int) -> Array:
        """Return up to ``count`` nodes, from the first to the last."""
        return np.asarray(
            self.nodes[np.unique(np.linspace(0, len(self.nodes) - 1, count).astype(int))]
        )

    def read(self, points: object, name: str) -> Points:
        """Validate the points that a user gave."""
        array = as_real(points, name)
        if self.nodes.ndim == 2 and array.shape[-1:] != self.nodes.shape[1:]:
            raise ValueError(
                f"{name} has shape {array.shape}, but its last axis must hold the "
                f"{self.nodes.shape[1]} coordinates of a point."
            )
        self.require_inside(array, name)
        return self.points(array.astype(self.nodes.dtype, copy=False))

    def require_inside(self, points: Array, name: str) -> None:
        """Raise a ValueError if a point is not in the underlying set."""
        self.local_basis(points.reshape(-1, *self.nodes.shape[1:]))

    # Interpolation.

    @abstractmethod
    def local_basis(self, points: Array) -> tuple[Array, Array]:
        """Return the indices and the values of the basis functions that are non-zero at each point.

        ``points`` is a flat list. Both results have shape ``(len(points), order)``.
        """

    def basis(self, points: Array) -> SparseArray:
        """Return the sparse matrix that takes values at the nodes to values at ``points``."""
        return self._basis_matrix(*self.local_basis(points))

    def interpolate(self, values: Array, points: Points) -> Array:
        """Interpolate values of shape ``(..., n)``, to give shape ``(..., *points.shape)``."""
        flat = points.flat(points.shape)
        columns = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
        result = np.empty((columns.shape[1], len(flat)), np.result_type(np.float64, values))
        for block in self._blocks(len(flat)):
            result[:, block] = (self.basis(flat[block]) @ columns).T
        return result.reshape(values.shape[:-1] + points.shape)

    def interpolate_bounded(self, values: Array, points: Points) -> Array:
        """Interpolate a function that need not decay at infinity, such as a multiplier."""
        decaying = self.interpolate(values * self.envelope(self.nodes), points)
        return np.asarray(decaying / self.envelope(points.array))

    def warn_if_far_out(self, points: Points) -> None:
        """Warn if a point lies so far into a tail that interpolation there is unstable."""
        flat = points.flat(points.shape)
        if self.pointwise or not len(flat):
            return
        outermost = flat[np.concatenate([flat.argmin(axis=0), flat.argmax(axis=0)], axis=None)]
        _, basis_values = self.local_basis(outermost)
        lebesgue_function = np.abs(basis_values).sum(axis=1)
        if not lebesgue_function.max() < 1e10:
            _warn(
                f"The point {outermost[lebesgue_function.argmax()]} lies so far into the tail of "
                f"{self!r} that the value there magnifies rounding errors by "
                f"{lebesgue_function.max():.0e}.",
                ConvergenceWarning,
            )

    def transfer(self, values: Array, other: Rule) -> Array:
        """Interpolate values from these nodes to those of another rule on the same set."""
        return values if other is self else self.interpolate(values, other.at_nodes())

    def transfer_transposed(self, duals: Array, other: Rule) -> Array:
        """Apply the transpose of `transfer`, from the nodes of ``other`` to these."""
        if other is self:
            return duals
        rows = duals.reshape(-1, duals.shape[-1])
        result = np.zeros((len(rows), len(self.nodes)), np.result_type(np.float64, duals))
        for block in self._blocks(len(other.nodes)):
            result += rows[:, block] @ self.basis(other.nodes[block])
        return result.reshape(*duals.shape[:-1], -1)

    def _basis_matrix(self, indices: Array, basis_values: Array) -> SparseArray:
        import scipy.sparse

        point_count, per_point = indices.shape
        row_starts = np.arange(point_count + 1) * per_point
        return scipy.sparse.csr_array(
            (basis_values.ravel(), indices.ravel(), row_starts),
            shape=(point_count, len(self.nodes)),
        )

    def _blocks(self, count: int) -> list[slice]:
        """Cut a list of points into blocks, to limit the size of the basis matrix."""
        step = max(256, 2**20 // self.order)
        return [slice(start, start + step) for start in range(0, count, step)]

    # Error estimation and refinement.

    def highest_modes(self) -> Array:
        """Return the coordinates of a few of the most oscillatory functions, one to a row.

        A function that the nodes resolve is nearly orthogonal to them. Each has norm 1 on every
        piece, so that a feature on one piece among many is not averaged away.
        """
        return np.empty((0, len(self.nodes)))

    def probe(self) -> Array:
        """Return the test vector on which ``Operator.error`` compares two operators."""
        return np.ones(len(self.nodes))

    @abstractmethod
    def finer(self) -> Rule:
        """Return a rule of clearly higher resolution, or this one if it is not ``refinable``."""

    def refinement_ratio(self) -> float:
        """Return the spacing of these nodes divided by that of the nodes of ``finer()``."""
        return 2.0

    def coarser(self) -> Rule:
        """Return a rule of lower resolution, to compare with when ``finer()`` is too large."""
        return self.with_order(max(1, 2 * len(self.nodes) // 3))

    def with_order(self, n: int) -> Rule:
        """Return the rule with ``n`` nodes on each piece, or this one if it is not refinable."""
        return self.finer()  # Every refinable rule overrides this.

    def refined(self, errors: Array, tol: float) -> Rule:
        """Return the next rule in adaptive refinement, given the errors at ``finer().nodes``."""
        return self.finer()

    def cut_at_hidden_features(self, values_at: Callable[[Array], Array]) -> Rule:
        """Return a rule that also resolves jumps, kinks and thin layers that these nodes miss.

        ``values_at`` evaluates the functions to examine, with a row of values for each point.
        """
        return self


# Rules on discrete sets, which have no points between their nodes.


class Indices(Rule):
    """The positions 0, 1, ..., n - 1 of a finite vector."""

    exact = True
    finite = True
    refinable = False
    order = 1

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
        expected = f"an index from 0 to {self._n - 1}. Only L2 has values between its nodes"
        require_all(inside, points, name, expected)

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        # An index beyond the last node occurs only in a `Truncation`, where its value is zero.
        index = points.astype(np.intp)[:, None]
        return np.minimum(index, self._n - 1), (index < self._n).astype(np.float64)

    def finer(self) -> Rule:
        return self


class Truncation(Indices):
    """The first ``n`` terms of an infinite sequence. The later terms are taken to be zero."""

    exact = False
    finite = False
    pointwise = False
    refinable = True

    def require_inside(self, points: Array, name: str) -> None:
        inside = (points == np.round(points)) & (points >= 0) & (points < 2.0**62)
        require_all(inside, points, name, "an index 0, 1, 2, ...")

    def highest_modes(self) -> Array:
        # The last terms stand for the tail. If a sequence decays slowly, the tail may hold as many
        # terms again of the same size.
        is_last = self.nodes >= self._n - max(2, self._n // 8)
        return np.array([is_last, is_last * random_signs(self._n)], dtype=np.float64)

    def probe(self) -> Array:
        return 1 / (self.nodes + 1.0)  # The constant sequence 1 is not square-summable.

    def finer(self) -> Rule:
        return Truncation(2 * self._n)

    def with_order(self, n: int) -> Rule:
        return Truncation(n)

    def __repr__(self) -> str:
        return f"Sequences({self._n})"


class UserRule(Rule):
    """The nodes and weights given to ``L2.from_rule``.

    They are taken to be the measure itself, as for the points of a data set. So nothing is known
    between the nodes, and the rule is never refined.
    """

    refinable = False
    order = 1

    def __init__(self, nodes: object, weights: object) -> None:
        self.nodes = frozen(as_real(nodes, "nodes").copy())
        if self.nodes.ndim not in (1, 2) or not self.nodes.size:
            raise ValueError(f"nodes has shape {self.nodes.shape}, but must be (n,) or (n, d).")
        as_count(len(self.nodes), "The number of nodes", limit=MAX_NODES)
        self.weights = read_weights(weights, len(self.nodes))

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        from scipy.spatial import KDTree

        nodes = self.nodes.reshape(len(self.nodes), -1)
        distances, nearest = KDTree(nodes).query(points.reshape(len(points), nodes.shape[1]))
        is_node = distances <= 4 * np.spacing(np.abs(nodes).max())
        expected = "a node. A space from from_rule knows its functions only at its nodes"
        require_all(is_node, points, "The argument", expected)
        return nearest[:, None], np.ones((len(points), 1))

    def finer(self) -> Rule:
        return self

    def __repr__(self) -> str:
        where = f" in R^{self.nodes.shape[1]}" if self.nodes.ndim == 2 else ""
        return f"L2.from_rule({len(self.nodes)} nodes{where}, total weight {self.weights.sum():g})"


# Rules that are made of other rules.


class FactoredRule(Rule):
    """The rule of a Cartesian or tensor product, whose resolution is that of its factors."""

    def __init__(self, factors: Sequence[Rule]) -> None:
        self.factors = tuple(factors)
        self.pointwise = all(factor.pointwise for factor in factors)
        self.refinable = any(factor.refinable for factor in factors)

    @abstractmethod
    def errors_on_factors(self, errors: Array) -> list[Array]:
        """Turn an error at each of these nodes into one at each node of each factor."""

    def key(self) -> tuple[object, ...]:
        return tuple(factor.key() for factor in self.factors)

    def finer(self) -> Self:
        return type(self)([factor.finer() for factor in self.factors])

    def refinement_ratio(self) -> float:
        return min(factor.refinement_ratio() for factor in self.factors)

    def coarser(self) -> Self:
        return type(self)([factor.coarser() for factor in self.factors])

    def with_order(self, n: int) -> Self:
        return type(self)([factor.with_order(n) for factor in self.factors])


def random_signs(count: int) -> Array:
    """Return pseudo-random signs, which are the same on every run."""
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


def read_weights(weights: object, n: int) -> Array:
    """Validate ``n`` positive weights, or one for all nodes, and return a read-only copy."""
    array = as_real(weights, "weights")
    if array.shape not in ((), (n,)):
        raise ValueError(f"weights has shape {array.shape}, but must have shape {(n,)}.")
    array = np.broadcast_to(array, n).copy()
    if not np.all(array > 0):
        (k,) = first(array <= 0)
        raise ValueError(f"weights has {array[k]} at position {k}, but each must be positive.")
    return frozen(array)


def require_all(inside: Array, points: Array, name: str, expected: str) -> None:
    """Raise a ValueError that names the first point that is not ``inside``."""
    if not inside.all():
        raise ValueError(f"{name} has the point {points[first(~inside)]}, which is not {expected}.")
