"""Arrays of JAX, of PyTorch, and of any library that follows the array API standard.

Only that library's own operations touch them, so it can trace and differentiate the projection.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hsops._arrays import Array, Pair, Shape, working_dtype
from hsops.containers._array_libraries import ForeignLibrary, is_traced
from hsops.containers._layout import Layout
from hsops.containers._table import Table, Term, Weights, typical_cell
from hsops.spaces._space import is_plain

if TYPE_CHECKING:
    from hsops.operators._hs_space import HSSpace


class ForeignTable(Table[Array]):
    """A table that computes in the library of ``like``, by default that of its entries."""

    library: ForeignLibrary

    def __init__(
        self, data: Array, layout: Layout, name: str, original: object = None, like: object = None
    ) -> None:
        super().__init__(data, layout, name, original)
        self.library = ForeignLibrary(data if like is None else like)
        self._T = self.library.promote(data)

    def margins(self, e: Weights, f: Weights) -> Pair:
        if not is_plain(e.space, f.space):
            raise TypeError(
                f"T is {self.describe()}, which is projected in plain Euclidean spaces only, but "
                f"the spaces are {e.space!r} and {f.space!r}. Pass np.asarray(T)."
            )
        product = self.library.product
        return product(e.vector, self._T.mT), self.library.conj(product(f.dual, self._T))

    def minus(self, term: Term) -> Array:
        v, e, f, u = term.factors()
        product = self.library.product
        return self.checked(self._T - (product(v.mT, e) + product(f.mT, u)))

    def sums(self, summed: Sequence[Shape]) -> list[Array]:
        return [self.library.xp.sum(self._T, axis=axes, keepdims=True) for axes in summed]

    def minus_all(self, changes: Sequence[Array]) -> Array:
        return self.checked(self._T - sum(changes))

    def checked(self, result: Array) -> Array:
        result = self.library.demote(result, self.data)
        if not self.library.is_finite(result):
            raise self.nonfinite_error(working_dtype(self.dtype))
        return result

    def norms(self, space: HSSpace) -> Array:
        xp = self.library.xp
        # Normalise first: the squares overflow or underflow long before the cells do.
        scale = self.library.delta(xp.max(xp.abs(self._T), axis=(-2, -1), keepdims=True))
        scaled: Array = xp.sqrt(xp.sum((xp.abs(self._T) / scale) ** 2, axis=(-2, -1)))
        return scale[..., 0, 0] * scaled

    def tracking(self, tracked: object) -> Table:
        if self.layout.relabel:
            return super().tracking(tracked)  # It refuses.
        return self

    def _typical_cell(self, axes: int) -> Array:
        return np.zeros(()) if is_traced(self.data) else typical_cell(self.data, axes)
