"""The forms of a matrix of operators, and of one entry of any operator between products.

A block operator takes ``(x_1, ..., x_n)`` to ``(y_1, ..., y_m)``, where::

    y_i = sum over j of T_ij x_j

The factors of a product are orthogonal to each other. So the adjoint has the blocks ``T_ji*``, and
the matrices on values and on orthonormal coordinates are both made of those of the blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import Evaluation, Expression, parts_of
from hsops.algebra._entries import new_matrix
from hsops.algebra._form import Form, walk
from hsops.algebra._multipliers import (
    Entries,
    Multiplier,
    MultiplierMatrix,
    constant_if_possible,
    entries_of,
    from_entries,
)
from hsops.algebra._stored import Diagonal, Factors
from hsops.spaces._labels import with_labels_of
from hsops.spaces._product import ProductSpace, slices_of, summands_of
from hsops.spaces._space import HilbertSpace, factors_of, rule_of

#: Operators in rows of equal length. Those in a row share a codomain, and in a column a domain.
Grid: TypeAlias = Sequence[Sequence[Form]]

# A block operator with dense blocks counts as dense if they fill this fraction of it, or if it has
# no more than this many entries.
_DENSE_FRACTION = 1 / 5
_SMALL_SIZE = 2**18


class Block(Expression):
    """A matrix of operators, its ``rows``. A zero block has rank 0, and so still has its spaces."""

    def __init__(self, rows: Grid) -> None:
        columns = zip(*rows, strict=True)
        domains = [with_labels_of(*(T.domain for T in column)) for column in columns]
        codomains = [with_labels_of(*(T.codomain for T in row)) for row in rows]
        super().__init__([T for row in rows for T in row], _joined(domains), _joined(codomains))
        self.rows: Grid = tuple(map(tuple, rows))
        #: The number of rows and of columns of blocks.
        self.layout = len(codomains), len(domains)
        #: Where each row of blocks lies among the values of the codomain, and each column among
        #: those of the domain.
        self.row_slices, self.column_slices = slices_of(codomains), slices_of(domains)
        self.multiplier = from_entries(self._multiplier_entries(), self.domain, self.codomain)

        size, held = self.shape[0] * self.shape[1], sum(T.stored for T in self.parts)
        if held and (held >= _DENSE_FRACTION * size or size <= _SMALL_SIZE):
            self.stored = max(size, self.stored)

    def _multiplier_entries(self) -> Entries:
        # A block may lie between products itself, and then has several rows and columns here.
        tops = _first_summands([row[0].codomain for row in self.rows])
        lefts = _first_summands([T.domain for T in self.rows[0]])
        return {
            (tops[i] + row, lefts[j] + column): g
            for i, j, T in self.nonzero_blocks()
            for (row, column), g in entries_of(T.multiplier, T.domain).items()
        }

    def nonzero_blocks(self) -> Iterator[tuple[int, int, Form]]:
        """Yield each block that is not zero by construction, after its row and its column."""
        for i, row in enumerate(self.rows):
            yield from ((i, j, T) for j, T in enumerate(row) if not is_zero_block(T))

    def builder(self) -> Callable[..., Form]:
        return partial(_from_flat_list, self.layout[1])

    def evaluation(self, x: Array, adjoint: bool) -> Evaluation:
        length = self.shape[1] if adjoint else self.shape[0]
        image = np.zeros((*x.shape[:-1], length), np.result_type(self.dtype, x))
        for i, j, T in self.nonzero_blocks():
            rows, columns = self.row_slices[i], self.column_slices[j]
            source, target = (rows, columns) if adjoint else (columns, rows)
            image[..., target] += yield T, x[..., source], adjoint
        return image

    def __str__(self) -> str:
        return "{} x {} blocks".format(*self.layout)


def is_zero_block(T: Form) -> bool:
    """Tell whether an operator is zero on these spaces and on any others."""
    return isinstance(T, Factors) and not T.rank and not T.approximate


def from_grid(rows: Grid) -> Form:
    """Return the operator with these blocks. If there is only one, it is that block."""
    return rows[0][0] if len(rows) == len(rows[0]) == 1 else Block(rows)


def grid_of(T: Form) -> Grid:
    """Return the blocks of a block operator or a diagonal one. Any other is its own only block."""
    if isinstance(T, Block):
        return T.rows
    # The parts of values that have a recipe could not be computed again.
    if not (isinstance(T, Diagonal) and isinstance(T.domain, ProductSpace)) or T.recipe:
        return [[T]]
    spaces = factors_of(T.domain)
    rows: list[list[Form]] = [[Factors.zero(X, Y) for X in spaces] for Y in spaces]
    for k, part in enumerate(slices_of(spaces)):
        g = constant_if_possible(T.g[part]) if T.g.ndim else T.g
        if g.any():
            rows[k][k] = Diagonal(g, spaces[k])
            rows[k][k].precision = T.precision
    return rows


def has_blocks(T: Form) -> bool:
    """Tell whether an expression holds a block operator."""
    return any(isinstance(part, Block) for part in walk(T, parts_of))


def form_of_multiplier(g: Multiplier, domain: HilbertSpace) -> Form:
    """Return the operator that multiplies by ``g``. For a matrix of functions, it has blocks."""
    if not isinstance(g, MultiplierMatrix):
        return Diagonal(g, domain)

    def build(X: HilbertSpace, Y: HilbertSpace, top: int, left: int) -> Form:
        if not (isinstance(X, ProductSpace) or isinstance(Y, ProductSpace)):
            entry = g.entries.get((top, left))
            return Factors.zero(X, Y) if entry is None else Diagonal(entry, X)
        Xs, Ys = (factors_of(Z) if isinstance(Z, ProductSpace) else [Z] for Z in (X, Y))
        columns = list(zip(Xs, _first_summands(Xs), strict=True))
        rows = zip(Ys, _first_summands(Ys), strict=True)
        return from_grid([[build(Z, W, top + i, left + j) for Z, j in columns] for W, i in rows])

    return build(g.domain, g.codomain, 0, 0)


def _first_summands(spaces: Sequence[HilbertSpace]) -> list[int]:
    """Return the number of the first summand of each space, within the product of them all."""
    return list(accumulate((len(summands_of(space)) for space in spaces[:-1]), initial=0))


def _from_flat_list(width: int, *blocks: Form) -> Form:
    return Block([blocks[start : start + width] for start in range(0, len(blocks), width)])


def _joined(spaces: Sequence[HilbertSpace]) -> HilbertSpace:
    return ProductSpace(*spaces) if len(spaces) > 1 else spaces[0]


@new_matrix.register
def _(T: Block) -> Array:
    M = np.zeros(T.shape, T.dtype)
    for i, j, block in T.nonzero_blocks():
        M[T.row_slices[i], T.column_slices[j]] = new_matrix(block)
    return M


class Entry(Expression):
    """The block of ``T`` from summand ``column`` of its domain to summand ``row`` of its codomain.

    It serves for an operator that does not hold its blocks, such as an inverse. Only its action
    and its multiplier are known.
    """

    def __init__(self, row: int, column: int, T: Form) -> None:
        Xs, Ys = summands_of(T.domain), summands_of(T.codomain)
        super().__init__([T], Xs[column], Ys[row])
        self.T, self.position = T, (row, column)
        self._rows, self._columns = slices_of(Ys)[row], slices_of(Xs)[column]
        if rule_of(self.domain).finite or rule_of(self.codomain).finite:
            self.split, self.singularity = False, 0.0  # Its kernel has no diagonal.
        elif T.multiplier_unknown:
            self.multiplier = T.multiplier
        else:
            self.multiplier = entries_of(T.multiplier, T.domain).get(self.position)

    def builder(self) -> Callable[..., Form]:
        return partial(_entry_of, *self.position)

    def evaluation(self, x: Array, adjoint: bool) -> Evaluation:
        source, target = (self._rows, self._columns) if adjoint else (self._columns, self._rows)
        length = self.T.shape[0] if adjoint else self.T.shape[1]
        padded = np.zeros((*x.shape[:-1], length), np.result_type(np.float64, x))
        padded[..., source] = x
        image = yield self.T, padded, adjoint
        return image[..., target].copy()

    def __str__(self) -> str:
        return str(self.T) if self.shape == self.T.shape else f"a block of {self.T}"


def _entry_of(row: int, column: int, T: Form) -> Form:
    return T if isinstance(T, Entry) else Entry(row, column, T)
