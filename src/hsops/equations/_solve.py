"""The equation ``S u = f``."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, norms
from hsops.algebra._entries import matrix
from hsops.algebra._form import Form
from hsops.algebra._recipe import Forgotten
from hsops.algebra._rules import compose
from hsops.algebra._stored import Dense, Factors
from hsops.equations._inverse import Inverse
from hsops.equations._nystrom import SAME, Nystrom, has_formula, varies
from hsops.equations._resolution import (
    misfit,
    relative,
    settled,
    warn_if_unresolved,
)
from hsops.kernels._origin import Origin, moving
from hsops.kernels._sampled import Sampled
from hsops.kernels._values import kernel
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._interval import Piecewise
from hsops.spaces._sampling import Points
from hsops.spaces._slivers import jumps
from hsops.spaces._space import HilbertSpace, rule_of, transfer, with_rule
from hsops.spaces._vector import Vector, with_formula


class Solved(NamedTuple):
    """The solutions ``u``, as rows, for the right-hand sides in the columns of ``F``."""

    inverse: Inverse
    F: Form
    u: Array

    def formula(self, weights: Array) -> Nystrom | None:
        """Return the formula of a combination of the solutions, if they have one."""
        S = self.inverse.S
        if S.multiplier is None or not has_formula(S):
            return None
        pick = Dense(weights[:, None], Euclidean(1), self.F.domain)
        return Nystrom(S, weights @ self.u, compose(self.F, pick) if len(weights) > 1 else self.F)

    def vector(self) -> Vector:
        """Return the only solution."""
        u, formula = self.inverse.codomain.element(self.u[0]), self.formula(np.ones(1))
        return with_formula(u, formula) if formula and formula.gaps(u.values)[0] > SAME else u

    def values_in(self, space: HilbertSpace) -> Array:
        """Return the solutions at the nodes of the space in which they were asked for."""
        if space is self.inverse.codomain:
            return self.u
        formulas = [self.formula(unit) for unit in np.eye(len(self.u))]
        if not all(formulas):
            return transfer(self.u, self.inverse.codomain, space)
        return np.array([formula(rule_of(space).at_nodes()) for formula in filter(None, formulas)])


def as_columns(values: Array, space: HilbertSpace) -> Form:
    """Return the operator whose columns are some rows of values."""
    return Factors(values, np.eye(len(values)), Euclidean(len(values)), space)


def solve(inverse: Inverse, F: Form, tol: float | None) -> Solved:
    """Solve for each column of ``F``, on finer spaces if ``tol`` asks for them."""
    S = inverse.S

    def ask(T: Form, columns: Form) -> Solved:
        own = inverse if T is S else Inverse(T)
        rows = columns.V if isinstance(columns, Factors) else matrix(columns).T
        return Solved(own, columns, own.apply(rows))

    if tol is not None:
        rule = rule_of(S.domain)
        if varies(S) and not (rule.pointwise or isinstance(rule, Piecewise)):
            raise ValueError(
                f"The Multiplication in {S!r} is known only at the nodes, and tol would need it "
                "beyond them. Build the equation with more nodes, and compare the answers."
            )
        inverse.require_regular(quietly=True)
        found = settled(ask, _change, _cut_at_jumps(S, F), tol, "solve")
        found.inverse.require_regular()
        return found
    inverse.require_regular()
    found = ask(S, F)
    error = max(inverse.misfit, misfit(F))
    weights = np.cos(np.arange(len(found.u)))
    if S.split and (formula := found.formula(weights)):
        error = max(error, formula.gaps(formula.u)[1])
    warn_if_unresolved(S, error)
    return found


def _cut_at_jumps(S: Form, F: Form) -> tuple[Form, ...]:
    """Put breaks where the right-hand side jumps. Halving would gain a digit in seven steps."""
    Y, rule = F.codomain, rule_of(F.codomain)
    if not (isinstance(F, Sampled) and isinstance(rule, Piecewise)):
        return S, F
    with np.errstate(all="ignore"), suppress(ValueError, Forgotten):  # It may have a pole.
        cut = rule.cut_at(jumps(rule.nodes, lambda y: kernel(F, Points(y), Points(np.array(0)))))
        if len(cut.edges) > len(rule.edges):
            return tuple(Origin(S, F).remade(moving(lambda X: with_rule(X, cut) if X == Y else X)))
    return S, F


def _change(coarse: Solved, fine: Solved) -> tuple[float, Array]:
    X = fine.inverse.codomain
    differences = fine.u - transfer(coarse.u, coarse.inverse.codomain, X)
    return relative(differences, norms(X.whitened(fine.u)), X)
