"""The same operator on spaces of another resolution."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, singledispatch
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._entries import cells
from hsops.algebra._form import Form
from hsops.algebra._recipe import replay, tape
from hsops.algebra._rules import recipe_of
from hsops.algebra._stored import Dense, Diagonal, Factors, Sparse
from hsops.spaces._discrete import Indices
from hsops.spaces._interval import Piecewise
from hsops.spaces._space import HilbertSpace, rule_of, transfer, transfer_adjoint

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
    if not T.dense:
        return Interpolated(T, X, Y)
    values = transfer(cells(T), T.domain, X)
    return Dense.of_cells(transfer(values.T, T.codomain, Y).T, X, Y)


class Interpolated(Form):
    """A sparse or matrix-free operator on other spaces, applied through its own."""

    def __init__(self, T: Form, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(domain, codomain)
        self.T, self.precision = T, T.precision

    def apply(self, x: Array) -> Array:
        image = self.T.apply(transfer_adjoint(x, self.T.domain, self.domain))
        return transfer(image, self.T.codomain, self.codomain)

    def apply_adjoint(self, y: Array) -> Array:
        image = self.T.apply_adjoint(transfer_adjoint(y, self.T.codomain, self.codomain))
        return transfer(image, self.T.domain, self.domain)

    def __str__(self) -> str:
        return str(self.T)


@between.register
def _(T: Interpolated, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return Interpolated(T.T, X, Y)


@between.register
def _(T: Sparse, X: HilbertSpace, Y: HilbertSpace) -> Form:
    if not all(isinstance(rule_of(space), Indices) for space in (X, Y)):
        return Interpolated(T, X, Y)
    M = T.M.tocsr(copy=True)  # Sequences only gain zeros, or lose their last terms.
    M.resize(Y.dim, X.dim)
    return Sparse(M, X, Y)


@between.register
def _(T: Factors, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return Factors(transfer(T.V, T.codomain, Y), transfer(T.U, T.domain, X), X, Y)


@between.register
def _(T: Diagonal, X: HilbertSpace, Y: HilbertSpace) -> Form:
    if not T.g.ndim:
        return Diagonal(T.g, X)
    old, new = rule_of(T.domain), rule_of(X)
    if isinstance(old, Indices):
        g, unknown = T.g[np.minimum(new.nodes, len(T.g) - 1)], new.nodes >= len(T.g)
    else:
        # Far into a tail, the polynomial means nothing, and may be huge.
        unknown = (new.weights < 1e-10 * new.weights.max()) & (not old.pointwise)
        g = old.transfer(T.g, new)
        g = np.where(unknown, g.clip(T.g.min(), T.g.max()), g)
    if old.nodes.ndim == 1 and not isinstance(old, Piecewise):  # The set has no end.
        for side in 1, -1:
            beyond = unknown & (side * new.nodes > max((side * old.nodes).max(), 0))
            g[beyond] = _continued(side * old.nodes[::side], T.g[::side], side * new.nodes[beyond])
    return Diagonal(g, X)


def _continued(nodes: Array, g: Array, points: Array) -> Array:
    """Guess a multiplier beyond its last node, so that a comparison shows if that matters.

    One that is monotone towards the end goes on as a power, and any other as a constant.
    """
    start = 3 * len(g) // 4
    steps = np.diff(g[start:])
    is_monotone = len(steps) and (np.all(steps > 0) or np.all(steps < 0))
    if not (is_monotone and nodes[start] > 0 and g[start] * g[-1] > 0):
        return np.full(len(points), g[-1])
    power = np.log(g[-1] / g[start]) / np.log(nodes[-1] / nodes[start])
    return np.asarray(g[-1] * (points / nodes[-1]) ** np.clip(power, -4, 4))
