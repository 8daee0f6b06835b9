"""Equations of the second kind, ``S u = f``, with the accuracy of the solution checked.

The discrete system gives ``u`` at the nodes. If ``S`` is a multiplier plus a kernel, `_nystrom`
gives it at any other point. If ``S`` is just a matrix, only the discrete system is solved.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, norm, norms
from hsops.algebra._entries import matrix
from hsops.algebra._form import CannotRemake, Form
from hsops.algebra._multipliers import (
    entries_of,
)
from hsops.algebra._rules import adjoint, compose
from hsops.algebra._stored import Dense, Factors
from hsops.equations._differences import compare_functions, probe_functions
from hsops.equations._inverse import FactorisationCache, Inverse, simplify_inverse
from hsops.equations._nystrom import (
    POLYNOMIAL_RTOL,
    NystromFormula,
    formula_magnifies_errors,
    has_nystrom_formula,
)
from hsops.equations._volterra import BlockSubstitution, SubdividedSolver, may_grow_fast
from hsops.kernels._accuracy import AlgebraicError, Computation, Difference, compute_checked
from hsops.kernels._resampling import DiscreteProblem
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._kinds import Euclidean
from hsops.spaces._product import summands_of
from hsops.spaces._space import HilbertSpace, rule_of, transfer
from hsops.spaces._vector import Vector, with_formula


def solve(
    factorisations: FactorisationCache, F: Form, tol: float | None, *, as_vector: bool
) -> Solutions:
    """Solve ``S u = f`` for each column of ``F``, on finer spaces if ``tol`` needs them.

    ``S`` is ``factorisations.T``. If ``as_vector``, the user gets a Vector and not only values at
    the nodes, so its norm must be accurate too.
    """
    inverse = _initial_inverse(factorisations, tol)
    S, F = inverse.subdivided.S, _subdivide_like(inverse, F)
    return compute_checked(_Solve(factorisations, as_vector), S, F, tol=tol)


def inv(factorisations: FactorisationCache, tol: float | None) -> Form:
    """Return the inverse of ``factorisations.T``, on finer spaces if ``tol`` needs them."""
    inverse = _initial_inverse(factorisations, tol)
    refined = compute_checked(_Invert(factorisations), inverse.subdivided.S, tol=tol)
    return simplify_inverse(inverse if tol is None else refined)


def image(T: Form, values: Array) -> Vector:
    """Apply ``T`` to a function. An inverse on subdivided pieces gives Nyström's formula too."""
    if isinstance(T, Inverse) and T.subdivided is not T:
        return _solve_columns(T, as_columns(values[None], T.domain)).vector_in(T.codomain)
    return T.codomain.element(T.apply(values))


def is_volterra(factorisations: FactorisationCache) -> bool:
    """Tell whether an operator is solved by block substitution, though it may look singular."""
    S = factorisations.T
    if not may_grow_fast(S):
        return False
    return isinstance(factorisations.get(Inverse, S).solver, BlockSubstitution | SubdividedSolver)


def as_columns(rows: Array, space: HilbertSpace) -> Form:
    """Return the operator whose columns are the functions with these rows of values."""
    return Factors(rows, np.eye(len(rows)), Euclidean(len(rows)), space)


def columns_of(F: Form) -> Array:
    """Return the values of the columns of an operator, as rows. This undoes `as_columns`."""
    return F.V if isinstance(F, Factors) else matrix(F).T


class Solutions(NamedTuple):
    """The solutions ``u``, as rows of values, for the right-hand sides in the columns of ``F``."""

    inverse: Inverse
    F: Form
    u: Array

    @property
    def space(self) -> HilbertSpace:
        """The space of the solutions."""
        return self.inverse.codomain

    def formula(self, coefficients: Array) -> NystromFormula | None:
        """Return Nyström's formula for a linear combination of the solutions, if there is one."""
        S = self.inverse.S
        if S.multiplier is None or not has_nystrom_formula(S) or formula_magnifies_errors(S):
            return None
        if np.array_equal(coefficients, [1]):
            return NystromFormula(S, self.u[0], self.F)
        combination = Dense(coefficients[:, None], Euclidean(1), self.F.domain)
        return NystromFormula(S, coefficients @ self.u, compose(self.F, combination))

    def vector_in(self, space: HilbertSpace) -> Vector:
        """Return the only solution, with Nyström's formula unless the polynomial is as good."""
        u = space.element(self.values_in(space)[0])
        formula = self.formula(np.ones(1))
        if formula is None:
            return u
        if space is not self.space or formula.distance_to_polynomial(u.values) > POLYNOMIAL_RTOL:
            return with_formula(u, formula)
        return u

    def values_in(self, space: HilbertSpace) -> Array:
        """Return the solutions at the nodes of a space on the same set."""
        if space is self.space:
            return self.u
        rows = []
        for unit_vector in np.eye(len(self.u)):
            formula = self.formula(unit_vector)
            if formula is None:
                return transfer(self.u, self.space, space)
            rows.append(formula.at_nodes_of(space))
        return np.array(rows)


def _initial_inverse(factorisations: FactorisationCache, tol: float | None) -> Inverse:
    """Return the inverse on the user's spaces. Raise an error if no refinement could succeed."""
    S = factorisations.T
    if tol is not None and _needs_multiplier_beyond_nodes(S):
        raise ValueError(
            f"The Multiplication in {S!r} is known only at the nodes, and tol would need it "
            "beyond them. Build the equation with more nodes, and compare the answers."
        )
    inverse = factorisations.get(Inverse, S)
    inverse.require_invertible()
    return inverse


def _needs_multiplier_beyond_nodes(S: Form) -> bool:
    """Tell whether a multiplier is a function on a set of which finer spaces cover more."""
    spaces = summands_of(S.domain)
    rules = (
        rule_of(spaces[j]) for (_, j), g in entries_of(S.multiplier, S.domain).items() if g.ndim
    )
    return any(not (rule.pointwise or isinstance(rule, IntervalRule)) for rule in rules)


def _inverse_of_remade(factorisations: FactorisationCache, S: Form) -> Inverse:
    """Return the inverse of ``S``, which is ``factorisations.T`` on any spaces."""
    inverse = factorisations.get(Inverse, S)
    has_singular_multiplier = inverse.multiplier_unknown and not S.multiplier_unknown
    if (S.multiplier is None or has_singular_multiplier) and S.shape != factorisations.T.shape:
        raise CannotRemake("the operator is a matrix, which has an inverse only on its own nodes")
    return inverse


def _subdivide_like(inverse: Inverse, F: Form) -> Form:
    """Return the right-hand sides in the space of ``inverse.subdivided``."""
    if inverse.subdivided is inverse:
        return F
    return DiscreteProblem(F).with_spaces({F.codomain: inverse.subdivided.S.codomain}).T


def _solve_columns(inverse: Inverse, F: Form) -> Solutions:
    F = _subdivide_like(inverse, F)
    return Solutions(inverse.subdivided, F, inverse.subdivided.apply(columns_of(F)))


class _Solve(Computation[Solutions]):
    name = "solve"

    def __init__(self, factorisations: FactorisationCache, as_vector: bool) -> None:
        self._factorisations, self._as_vector = factorisations, as_vector

    def compute(self, *forms: Form) -> Solutions:
        S, F = forms
        return _solve_columns(_inverse_of_remade(self._factorisations, S), F)

    def difference(self, coarse: Solutions, fine: Solutions) -> Difference:
        return compare_functions(coarse.u, coarse.space, fine.u, fine.space)

    def coarse_error(self, coarse: Solutions, fine: Solutions) -> float:
        """If the coarse polynomial is inaccurate, try Nyström's formula in its place."""
        polynomial_error = self.difference(coarse, fine).error
        if polynomial_error < 1e-4:
            return polynomial_error
        coarse_norms = norms(coarse.space.whitened(coarse.u))
        fine_norms = norms(fine.space.whitened(fine.u))
        scales = np.where(coarse_norms + fine_norms > 0, np.maximum(coarse_norms, fine_norms), 1)
        # Test all the solutions at once, in an irregular combination whose errors will not cancel.
        coefficients = np.cos(np.arange(len(scales))) / scales
        formula = coarse.formula(coefficients)
        if formula is None:
            return polynomial_error
        change = formula.at_nodes_of(fine.space) - coefficients @ fine.u
        formula_error = norm(fine.space.whitened(change))
        if self._as_vector:  # The norm of a Vector comes from its values at the nodes.
            norm_error = float(np.max(np.abs(fine_norms - coarse_norms) / scales))
            formula_error = max(formula_error, norm_error)
        return min(polynomial_error, formula_error)

    def condition(self, result: Solutions) -> float:
        return result.inverse.discretisation_condition

    def algebraic_error(self, result: Solutions) -> AlgebraicError:
        return result.inverse.algebraic_error()

    def validate(self, result: Solutions) -> None:
        result.inverse.require_invertible()


class _Invert(Computation[Inverse]):
    name = "inv"

    def __init__(self, factorisations: FactorisationCache) -> None:
        self._factorisations = factorisations

    def compute(self, *forms: Form) -> Inverse:
        return _inverse_of_remade(self._factorisations, forms[0]).subdivided

    def difference(self, coarse: Inverse, fine: Inverse) -> Difference:
        S = coarse.S
        f = probe_functions(S if S.domain == S.codomain else adjoint(S))
        fine_images = fine.apply(transfer(f, coarse.domain, fine.domain))
        return compare_functions(coarse.apply(f), coarse.codomain, fine_images, fine.codomain)

    def condition(self, result: Inverse) -> float:
        return result.discretisation_condition

    def algebraic_error(self, result: Inverse) -> AlgebraicError:
        return result.algebraic_error()

    def validate(self, result: Inverse) -> None:
        result.require_invertible()
