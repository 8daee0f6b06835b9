"""Products of one-dimensional rules, for rectangles and boxes."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from hsops._arrays import Array, frozen
from hsops._checks import as_count
from hsops.spaces._rule import MAX_NODES, Rule, mixed_signs


class Tensor(Rule):
    """Every combination of the factors' nodes; the last coordinate varies fastest."""

    def __init__(self, factors: Sequence[Rule]) -> None:
        self._factors = factors
        count = math.prod(len(factor.nodes) for factor in factors)
        as_count(count, "The number of nodes", limit=MAX_NODES)
        grid = np.meshgrid(*(factor.nodes for factor in factors), indexing="ij")
        self.nodes = frozen(np.stack(grid, axis=-1).reshape(count, len(factors)))
        self.weights = frozen(reduce(np.kron, (factor.weights for factor in factors)))
        self.pointwise = all(factor.pointwise for factor in factors)
        self.refinable = any(factor.refinable for factor in factors)
        if not self.weights.min() > 0:
            raise ValueError("The product of the factors' outer weights underflows. Lower n.")

    @property
    def order(self) -> int:
        return math.prod(factor.order for factor in self._factors)

    def highest_modes(self) -> Array:
        """Return the modes of each factor, times random signs along the other coordinates."""
        signs = [mixed_signs(len(factor.nodes))[None] for factor in self._factors]
        return np.vstack(
            [
                reduce(np.kron, [*signs[:k], factor.highest_modes(), *signs[k + 1 :]])
                for k, factor in enumerate(self._factors)
            ]
        )

    def box(self) -> tuple[Array, Array] | None:
        boxes = [box for factor in self._factors if (box := factor.box()) is not None]
        if len(boxes) < len(self._factors):
            return None
        lower, upper = np.transpose(boxes)
        return lower, upper

    def key(self) -> tuple[object, ...]:
        return tuple(factor.key() for factor in self._factors)

    def require_inside(self, points: Array, name: str) -> None:
        for k, factor in enumerate(self._factors):
            factor.require_inside(points[..., k], f"Coordinate {k} of {name}")

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        count = len(points)
        nodes, shares = np.zeros((count, 1), np.intp), np.ones((count, 1))
        for factor, coordinate in zip(self._factors, points.T, strict=True):
            own_nodes, own_shares = factor.local_basis(coordinate)
            nodes = (nodes[:, :, None] * len(factor.nodes) + own_nodes[:, None]).reshape(count, -1)
            shares = (shares[:, :, None] * own_shares[:, None]).reshape(count, -1)
        return nodes, shares

    def finer(self) -> Rule:
        return Tensor([factor.finer() for factor in self._factors])

    def closing(self) -> float:
        return min(factor.closing() for factor in self._factors)

    def revealing(self, values_at: Callable[[Array], Array]) -> Rule:
        some = self.nodes[np.linspace(0, len(self.nodes) - 1, 11).astype(int)]

        def along(k: int, t: Array) -> Array:
            points = np.where(np.arange(some.shape[1]) == k, t[:, None, None], some)
            return values_at(points.reshape(-1, some.shape[1])).reshape(len(t), -1)

        factors = [own.revealing(partial(along, k)) for k, own in enumerate(self._factors)]
        return self if factors == list(self._factors) else Tensor(factors)

    def coarser(self) -> Rule:
        return Tensor([factor.coarser() for factor in self._factors])

    def with_order(self, n: int) -> Rule:
        return Tensor([factor.with_order(n) for factor in self._factors])

    def refined(self, errors: Array, tol: float) -> Rule:
        grid = errors.reshape([len(factor.finer().nodes) for factor in self._factors])
        along = (np.moveaxis(grid, k, 0).reshape(n, -1) for k, n in enumerate(grid.shape))
        pairs = zip(self._factors, along, strict=True)
        return Tensor([factor.refined(own.max(axis=1), tol) for factor, own in pairs])

    def __repr__(self) -> str:
        return f"L2.tensor({', '.join(map(repr, self._factors))})"
