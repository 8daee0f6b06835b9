"""`IntervalRule`, the interface of the composite rules on an interval, a half-line or the line.

The interval is cut at its ``edges`` into *pieces*, each with ``n`` nodes and its own basis
functions. An integral whose integrand is not smooth, such as that of a split kernel, cannot use
those nodes. It is taken over the *cells* instead, which are bounded, and so short that the basis
functions are polynomials of moderate degree on each.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, SparseArray
from hsops.spaces._rule import Rule, require_all

if TYPE_CHECKING:
    from hsops.spaces._gauss_rules import Piecewise


class IntervalRule(Rule):
    """``n`` nodes on each piece between two ``edges``, of which the outer ones may be infinite."""

    n: int
    edges: Array

    @property
    def order(self) -> int:
        return self.n

    def key(self) -> tuple[object, ...]:
        return (*super().key(), self.edges)

    @abstractmethod
    def bounding_box(self) -> tuple[Array, Array]:
        """Return the ends of the interval, or of the part of it that holds the most nodes."""

    def require_inside(self, points: Array, name: str) -> None:
        a, b = self.edges[[0, -1]]
        slack = 4 * np.spacing(np.abs(self.bounding_box()).max())
        require_all((points >= a - slack) & (points <= b + slack), points, name, f"in [{a}, {b}]")

    # The weight function.

    def density(self, x: Array) -> Array | float:
        """Return the weight function at ``x``."""
        return 1.0

    def singular_pieces(self) -> Array:
        """Return a mask of the pieces on which, or close to which, the weight is singular."""
        return np.zeros(len(self.edges) - 1, bool)

    # Pieces.

    @abstractmethod
    def basis_on_piece(self, piece: Array | int, t: Array) -> Array:
        """Evaluate the Lagrange polynomials of a piece at the fractions ``t`` of its length."""

    def _piece_of(self, points: Array) -> Array:
        return np.asarray(np.searchsorted(self.edges[1:-1], points, side="right"))

    def _node_indices(self, piece: Array) -> Array:
        return np.asarray(piece[:, None] * self.n + np.arange(self.n))

    def coarser(self) -> Self:
        return self.with_order(max(1, 2 * self.n // 3))

    @abstractmethod
    def with_order(self, n: int) -> Self: ...

    @abstractmethod
    def finer(self) -> Self: ...

    @abstractmethod
    def cut_at(self, points: ArrayLike) -> Self:
        """Return the rule with breaks at those points that are inside, and not close to an edge."""

    @abstractmethod
    def subdivided(self, pieces: Array) -> Self:
        """Return the rule with the masked pieces halved, or all cut up if their order is high."""

    # Cells.

    @property
    @abstractmethod
    def order_on_cells(self) -> int:
        """How many nodes determine a basis function on one cell."""

    @abstractmethod
    def mesh(self) -> Array:
        """Return the edges of the cells. They are finite, and include all the finite ``edges``."""

    @abstractmethod
    def in_cells(self) -> Piecewise:
        """Return a rule on the cells, for inner integrals.

        It represents the basis functions of this rule, and has nodes to spare for their products
        with other functions.
        """

    def basis_at(self, cells: Piecewise) -> SparseArray:
        """Return ``basis(cells.nodes)``, for a rule whose edges include these."""
        return self.basis(cells.nodes)
