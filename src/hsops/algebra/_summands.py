"""Any operator between products of spaces, as a matrix of operators between their summands.

A product of function spaces has no points. So whatever needs a kernel as a function, such as
Nyström's formula or the integral of ``k(x, x)``, works on these blocks.
"""

from __future__ import annotations

import math

from hsops.algebra._block import Block, Entry, Grid, grid_of
from hsops.algebra._compound import Sum
from hsops.algebra._form import Form
from hsops.algebra._norms import (
    hs_norm,
    inner,
    inner_of_terms,
    structured_norm,
    trace,
    trace_of_term,
)
from hsops.algebra._rules import add_grids
from hsops.algebra._scalars import accurate_sum
from hsops.spaces._product import ProductSpace, summands_of


def summand_blocks(T: Form) -> Grid:
    """Return the blocks of ``T``, of which none has a `ProductSpace` on either side."""
    if not (isinstance(T.domain, ProductSpace) or isinstance(T.codomain, ProductSpace)):
        return [[T]]
    if isinstance(T, Sum):
        return add_grids([(c, summand_blocks(term)) for c, term in T.terms])
    grid = grid_of(T)
    if grid[0][0] is T:
        height, width = len(summands_of(T.codomain)), len(summands_of(T.domain))
        return [[Entry(i, j, T) for j in range(width)] for i in range(height)]
    rows: list[list[Form]] = []
    for row in grid:  # Put the grids of its blocks side by side.
        for pieces in zip(*map(summand_blocks, row), strict=True):
            rows.append([block for piece in pieces for block in piece])
    return rows


# The norms of a block operator, from those of its blocks.


@hs_norm.register
@structured_norm.register
def _(T: Block) -> float:
    return math.hypot(*(hs_norm(block) for _, _, block in T.nonzero_blocks()))


@inner_of_terms.register
def _(T: Block, S: Form) -> complex:
    other = grid_of(S)
    if (len(other), len(other[0])) != T.layout:
        return inner_of_terms.dispatch(Form)(T, S)
    return accurate_sum(inner(block, other[i][j]) for i, j, block in T.nonzero_blocks())


@trace_of_term.register
def _(T: Block) -> complex:
    if T.row_slices != T.column_slices:
        return trace_of_term.dispatch(Form)(T)
    return accurate_sum(trace(block) for i, j, block in T.nonzero_blocks() if i == j)
