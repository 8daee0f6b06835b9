"""The tensor product of quadrature rules, which discretises functions of several variables.

The nodes are all combinations of the factors' nodes, with the last factor varying fastest. So the
values of a function can be reshaped into a grid with one axis for each factor, and a Kronecker
product of matrices acts on that grid one axis at a time. For two factors::

    kron(A, B) @ U.ravel() == (A @ U @ B.T).ravel()

On ``n x n`` nodes that takes ``O(n^3)`` operations, where the matrix has ``n^4`` entries.

A point holds the coordinates of each factor in turn. Adjacent factors of finite dimension share one
coordinate, which is the index into their own tensor product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from itertools import groupby
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, SparseArray, frozen, is_sparse
from hsops._checks import as_count
from hsops.spaces._rule import MAX_NODES, FactoredRule, Rule, random_signs
from hsops.spaces._sampling import Points
from hsops.spaces._tangent_map import TangentMap

#: A linear map on the vectors along the last axis of an array.
AxisMap: TypeAlias = Callable[[Array], Array]
#: Takes a flat list of points, and gives the matrix from the values at the nodes to those points.
RowsAt: TypeAlias = "Callable[[Array], Array | SparseArray]"

_BLOCK_SIZE = 2**21  # The number of entries in a temporary array, in an evaluation at many points.


class TensorRule(FactoredRule):
    """The tensor product of some rules, none of which is a tensor product itself."""

    def __init__(self, factors: Sequence[Rule]) -> None:
        super().__init__(factors)
        #: The number of nodes of each factor.
        self.sizes = [len(factor.weights) for factor in factors]
        as_count(math.prod(self.sizes), "The number of nodes", limit=MAX_NODES)
        self.exact = all(factor.exact for factor in factors)
        if not math.prod(factor.weights.min() for factor in factors) > 0:
            raise ValueError("The product of the factors' outer weights underflows. Lower n.")

    # A rule on which two results are only compared may never need these two large arrays.

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return frozen(outer_product([factor.weights for factor in self.factors]))

    @cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return frozen(self._nodes_at(np.arange(math.prod(self.sizes))))

    def _nodes_at(self, positions: Array) -> Array:
        """Return ``nodes[positions]``, without building the list of all nodes."""
        indices = np.unravel_index(positions, self.sizes)
        pairs = zip(self.factors, indices, strict=True)
        return np.column_stack([factor.nodes[index] for factor, index in pairs])

    def some_nodes(self, count: int) -> Array:
        positions = np.linspace(0, math.prod(self.sizes) - 1, count).astype(int)
        return self._nodes_at(np.unique(positions))

    @property
    def order(self) -> int:
        return math.prod(factor.order for factor in self.factors)

    def bounding_box(self) -> tuple[Array, Array] | None:
        intervals = []
        for factor in self.factors:
            interval = factor.bounding_box()
            if interval is None:
                return None
            intervals.append(interval)
        lower, upper = np.transpose(intervals)
        return lower, upper

    def unbounded_axes(self) -> dict[int, TangentMap]:
        maps: dict[int, TangentMap] = {}
        first_axis = 0
        for factor in self.factors:
            maps |= {first_axis + axis: map for axis, map in factor.unbounded_axes().items()}
            first_axis += factor.nodes[0].size
        return maps

    # Points of the underlying set.

    def points(self, array: Array) -> Points:
        for factor in self.factors:
            factor.at_nodes()  # This raises if the factor has no points.
        return Points(array, vector=True)

    def _coordinates(self, points: Array) -> list[Array]:
        """Return the coordinates that belong to each factor, as its own points."""
        ends = np.cumsum([factor.nodes[0].size for factor in self.factors])
        columns = np.split(points, ends[:-1], axis=-1)
        pairs = zip(self.factors, columns, strict=True)
        return [part if factor.nodes.ndim == 2 else part[..., 0] for factor, part in pairs]

    def require_inside(self, points: Array, name: str) -> None:
        for axis, coordinate in enumerate(self._coordinates(points)):
            self.factors[axis].require_inside(coordinate, f"Coordinate {axis} of {name}")

    # Interpolation.

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        count = len(points)
        indices, basis_values = np.zeros((count, 1), np.intp), np.ones((count, 1))
        for factor, coordinate in zip(self.factors, self._coordinates(points), strict=True):
            # At each point, take the Kronecker product with the basis of this factor.
            factor_indices, factor_values = factor.local_basis(coordinate)
            indices = indices[:, :, None] * len(factor.nodes) + factor_indices[:, None]
            basis_values = basis_values[:, :, None] * factor_values[:, None]
            indices, basis_values = indices.reshape(count, -1), basis_values.reshape(count, -1)
        return indices, basis_values

    def interpolate(self, values: Array, points: Points) -> Array:
        coordinates = self._coordinates(points.flat(points.shape))
        bases = [factor.basis for factor in self.factors]
        result = evaluate_by_axes(bases, self.sizes, values, coordinates)
        return result.reshape(values.shape[:-1] + points.shape)

    def transfer(self, values: Array, other: Rule) -> Array:
        if other is self:
            return values
        pairs = list(zip(self.factors, other.factors, strict=True))
        maps = [partial(old.transfer, other=new) for old, new in pairs]
        shapes = [(len(new.weights), len(old.weights)) for old, new in pairs]
        return apply_by_axes(maps, shapes, values)

    def transfer_transposed(self, duals: Array, other: Rule) -> Array:
        if other is self:
            return duals
        pairs = list(zip(self.factors, other.factors, strict=True))
        maps = [partial(old.transfer_transposed, other=new) for old, new in pairs]
        shapes = [(len(old.weights), len(new.weights)) for old, new in pairs]
        return apply_by_axes(maps, shapes, duals)

    # Error estimation and refinement.

    def highest_modes(self) -> Array:
        """Return the modes of each factor, times random signs along the other coordinates."""
        signs = [random_signs(size)[None] for size in self.sizes]
        modes = [
            reduce(np.kron, [*signs[:axis], factor.highest_modes(), *signs[axis + 1 :]])
            for axis, factor in enumerate(self.factors)
        ]
        return np.vstack(modes)

    def probe(self) -> Array:
        return outer_product([factor.probe() for factor in self.factors])

    def errors_on_factors(self, errors: Array) -> list[Array]:
        return _largest_along_each_axis(errors, self.sizes)

    def refined(self, errors: Array, tol: float) -> Rule:
        finer_sizes = [len(factor.finer().weights) for factor in self.factors]
        pairs = zip(self.factors, _largest_along_each_axis(errors, finer_sizes), strict=True)
        return TensorRule([factor.refined(worst, tol) for factor, worst in pairs])

    def cut_at_hidden_features(self, values_at: Callable[[Array], Array]) -> Rule:
        factors = tuple(
            factor.cut_at_hidden_features(partial(self.values_on_lines, values_at, axis))
            for axis, factor in enumerate(self.factors)
        )
        return self if factors == self.factors else TensorRule(factors)

    def values_on_lines(self, values_at: Callable[[Array], Array], axis: int, t: Array) -> Array:
        """Evaluate functions on lines through a few nodes, with a row for each ``t`` on an axis."""
        anchors = self.some_nodes(11)
        columns = np.arange(anchors.shape[1])
        points = np.where(columns == self._coordinates(columns)[axis], t[:, None, None], anchors)
        return values_at(points.reshape(-1, len(columns))).reshape(len(t), -1)

    def __repr__(self) -> str:
        return f"L2.tensor({', '.join(map(repr, self.factors))})"


def _largest_along_each_axis(errors: Array, sizes: Sequence[int]) -> list[Array]:
    """Return, for each node of each factor, the largest error among the nodes that share it."""
    grid, axes = errors.reshape(sizes), set(range(len(sizes)))
    return [grid.max(axis=tuple(axes - {axis})) for axis in range(len(sizes))]


def factor_rules(rule: Rule) -> Sequence[Rule]:
    """Return the factors of a tensor product. Any other rule is its own only factor."""
    return rule.factors if isinstance(rule, TensorRule) else [rule]


def split_points(points: Points, rules: Sequence[Rule]) -> list[Points]:
    """Return the point of each rule that a point of their tensor product consists of."""
    columns = iter(np.moveaxis(points.array, -1, 0) if points.vector else [points.array])
    factors = [factor for rule in rules for factor in factor_rules(rule)]
    coordinates: list[Array] = []
    for is_finite, group in groupby(factors, lambda rule: rule.finite):
        run = list(group)
        if is_finite:
            sizes = [len(rule.weights) for rule in run]
            coordinates += np.unravel_index(next(columns).astype(np.intp), sizes)
        else:
            coordinates += [next(columns) for rule in run for _ in range(rule.nodes[0].size)]

    result = []
    for rule in rules:
        width = rule.nodes[0].size
        array = np.stack(coordinates[:width], axis=-1) if rule.nodes.ndim == 2 else coordinates[0]
        result.append(rule.points(np.asarray(array, rule.nodes.dtype)))
        del coordinates[:width]
    return result


# Kronecker products of vectors and of linear maps.


def outer_product(vectors: Sequence[Array]) -> Array:
    """Return the Kronecker product of the vectors along the last axes of some arrays."""

    def multiply(left: Array, right: Array) -> Array:
        grid = left[..., :, None] * right[..., None, :]
        return np.asarray(grid.reshape(*grid.shape[:-2], left.shape[-1] * right.shape[-1]))

    return reduce(multiply, vectors)


def apply_by_axes(
    maps: Sequence[AxisMap], shapes: Sequence[tuple[int, int]], vectors: Array
) -> Array:
    """Apply the Kronecker product of linear maps, whose matrices have these ``shapes``."""
    stack_shape = vectors.shape[:-1]
    grid = vectors.reshape(math.prod(stack_shape), *(n for _, n in shapes))
    # Begin with the maps that shrink the grid most, so that it stays as small as it can.
    for axis in sorted(range(len(maps)), key=lambda axis: shapes[axis][0] / shapes[axis][1]):
        m, n = shapes[axis]
        lines = np.moveaxis(grid, axis + 1, -1)
        images = maps[axis](lines.reshape(-1, n)) if lines.size else np.empty((0, m))
        grid = np.moveaxis(images.reshape(*lines.shape[:-1], m), -1, axis + 1)
    return grid.reshape(*stack_shape, math.prod(m for m, _ in shapes))


def apply_matrices_by_axes(matrices: Sequence[Array | SparseArray], vectors: Array) -> Array:
    """Apply the Kronecker product of some matrices to the vectors along the last axis."""
    maps = [partial(_apply_to_rows, M) for M in matrices]
    return apply_by_axes(maps, [(M.shape[0], M.shape[1]) for M in matrices], vectors)


def _apply_to_rows(M: Array | SparseArray, rows: Array) -> Array:
    return np.asarray(rows @ M.T)


def evaluate_by_axes(
    rows_at: Sequence[RowsAt], sizes: Sequence[int], values: Array, coordinates: Sequence[Array]
) -> Array:
    """Evaluate functions at a flat list of points, given their ``values`` on a grid of ``sizes``.

    ``coordinates[k]`` holds the part of each point that belongs to axis ``k``, and ``rows_at[k]``
    evaluates along that axis. It is called for distinct coordinates only.
    """
    count, node_count = len(coordinates[0]), math.prod(sizes)
    result = np.empty((*values.shape[:-1], count), np.result_type(np.float64, values))
    if not result.size:
        return result

    distinct, positions = zip(*map(distinct_points, coordinates), strict=True)
    grid_shape = [len(points) for points in distinct]
    is_grid = math.prod(map(max, grid_shape, sizes)) <= 4 * max(count, node_count)
    if is_grid and max(np.multiply(grid_shape, sizes)) <= 8 * _BLOCK_SIZE:
        matrices = [rows(points) for rows, points in zip(rows_at, distinct, strict=True)]
        on_grid = apply_matrices_by_axes(matrices, values)
        return on_grid[..., np.ravel_multi_index(positions, grid_shape)]

    # The points are scattered, so each needs a sum of its own over all axes but the first.
    columns = values.reshape(-1, node_count).T.reshape(sizes[0], -1)
    step = max(1, _BLOCK_SIZE // max(*sizes, columns.shape[1]))
    for start in range(0, count, step):
        block = slice(start, start + step)
        first, *others = (
            _rows_at_any(rows, points[block])
            for rows, points in zip(rows_at, coordinates, strict=True)
        )
        sums = np.asarray(first @ columns)
        for M in others:
            weights = M.toarray() if is_sparse(M) else M
            sums = np.einsum("pj,pjr->pr", weights, sums.reshape(*weights.shape, -1))
        result = result.astype(sums.dtype, copy=False)  # The rows may be complex.
        result[..., block] = sums.T.reshape(*values.shape[:-1], -1)
    return result


def _rows_at_any(rows_at: RowsAt, points: Array) -> Array | SparseArray:
    distinct, positions = distinct_points(points)
    return rows_at(distinct)[positions]


def distinct_points(points: Array) -> tuple[Array, Array]:
    """Return the distinct ones in a flat list of points, and where each point is among them."""
    distinct, positions = np.unique(
        points, return_inverse=True, axis=0 if points.ndim == 2 else None
    )
    return distinct, positions.ravel()
