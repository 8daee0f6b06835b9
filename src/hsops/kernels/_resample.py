"""The same operator on spaces of another resolution."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, singledispatch
from typing import TypeAlias

from hsops.algebra._entries import cells
from hsops.algebra._form import Form
from hsops.algebra._recipe import replay, tape
from hsops.algebra._rules import recipe_of
from hsops.algebra._stored import Dense, Diagonal, Factors
from hsops.spaces._space import HilbertSpace, transfer

Change: TypeAlias = Callable[[HilbertSpace], HilbertSpace]


def resampled(T: Form, change: Change) -> Form:
    """Return the same kernel, with each space within the operator replaced as ``change`` says."""
    return replay(tape(recipe_of(T, anew=False)), partial(moved, cache(change)))


def moved(change: Change, T: Form) -> Form:
    """Do the same for an operator that has no parts."""
    X, Y = change(T.domain), change(T.codomain)
    return T if X is T.domain and Y is T.codomain else between(T, X, Y)


@singledispatch
def between(T: Form, X: HilbertSpace, Y: HilbertSpace) -> Form:
    """Return such an operator from ``X`` to ``Y``. By default, its kernel is interpolated."""
    if T.multiplier is not None:
        raise TypeError(
            f"{T!r} is known only at its nodes, so it cannot be made on finer spaces. Build it on "
            "a second space, and compare the two."
        )
    values = transfer(cells(T), T.domain, X)
    return Dense.of_cells(transfer(values.T, T.codomain, Y).T, X, Y)


@between.register
def _(T: Factors, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return Factors(transfer(T.V, T.codomain, Y), transfer(T.U, T.domain, X), X, Y)


@between.register
def _(T: Diagonal, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return Diagonal(transfer(T.g, T.domain, X) if T.g.ndim else T.g, X)
