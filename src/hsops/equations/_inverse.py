"""The inverse of an operator, and its resolvent kernel.

Let ``S = g + H``, where ``g`` is a multiplier and ``H`` has the kernel ``h``. Then ``S^-1`` is
``1 / g`` plus a Hilbert-Schmidt operator, whose kernel is the resolvent kernel::

    r(y, x) = ((H S^-1 h(., x))(y) - h(y, x)) / (g(y) g(x))

So each column of it takes one solve. Its terms of low order, which a trace or a norm needs, come
from the Neumann series.

Source: K. E. Atkinson, The Numerical Solution of Integral Equations of the Second Kind, 1997.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np

from hsops._arrays import EPS, Array, largest
from hsops.algebra._block import Entry, form_of_multiplier
from hsops.algebra._compound import Adjoint, Compound, parts_of
from hsops.algebra._form import Form, Recipe, replay, tape, walk
from hsops.algebra._kronecker import as_separable
from hsops.algebra._multipliers import (
    diagonal_of,
    is_unknown,
    largest_entry,
    multiplier_of_inverse,
)
from hsops.algebra._rules import (
    combine,
    compose,
    recipe_of,
    record_recipe,
    split_low_rank,
    tensor_product,
    without_multiplier,
)
from hsops.algebra._spectral import orthonormal_rows
from hsops.algebra._stored import Diagonal, Factors
from hsops.algebra._summands import summand_blocks
from hsops.equations._invertibility import USE_LSTSQ, is_finite_system, require_bounded_inverse
from hsops.equations._solver import Solver
from hsops.equations._volterra import SubdividedSolver, solver_allowing_growth
from hsops.errors import ConvergenceWarning, SingularError, _warn
from hsops.kernels._accuracy import AlgebraicError
from hsops.kernels._error_estimates import SPLIT_ADVICE
from hsops.kernels._evaluation import apply_kernel_part, interpolated_kernel, kernel, multiplier_at
from hsops.kernels._galerkin import interval_rule, is_at_points
from hsops.kernels._projected_data import projection
from hsops.kernels._resampling import DiscreteProblem, resample
from hsops.kernels._trace_and_norm import (
    Combination,
    Expansion,
    Multiply,
    add_terms,
    expand,
    expand_from_parts,
    multiply_expansions,
    scale_terms,
)
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of, with_rule
from hsops.spaces._tensor import cut_through
from hsops.spaces._tensor_rule import distinct_points

Factorisation = TypeVar("Factorisation")

_SINGULAR_CONDITION = 1e13  # This condition number leaves three correct digits.
_NEARLY_SINGULAR_CONDITION = 5e8  # This one leaves seven.
_MAX_RESOLVENT_COLUMNS = 2000
_MAX_CACHED_COLUMNS = 256


class FactorisationCache:
    """The factorisations of ``T``, and of its copies on other spaces, kept between calls.

    The public operator holds this. The form cannot, since a factorisation refers back to it, and
    such a cycle would keep large matrices alive until the next garbage collection.
    """

    def __init__(self, T: Form) -> None:
        self.T = T
        self._cache: dict[tuple[object, Form], object] = {}

    def get(self, factorise: Callable[[Form], Factorisation], S: Form) -> Factorisation:
        """Return ``factorise(S)``. It is cached if ``S`` is ``T``, or a copy that ``T`` keeps."""
        factorisation = self._cache.get((factorise, S))
        if factorisation is None:
            factorisation = factorise(S)
            if S in walk(self.T, lambda form: list(form.remade.values())):
                self._cache[factorise, S] = factorisation
        return cast(Factorisation, factorisation)


class Inverse(Compound):
    """The inverse of ``S``. It is factored at first use, and checked by `require_invertible`."""

    def __init__(self, S: Form) -> None:
        super().__init__([S], S.codomain, S.domain)
        self.S = S
        self.nesting = S.nesting + 1 if S.split else S.nesting
        self.multiplier = multiplier_of_inverse(S)
        self._is_checked = False
        #: The results of `_iterated_column`, by point and by whether they are for the adjoint.
        self.cached_columns: dict[tuple[bytes, bool], tuple[HilbertSpace, Array]] = {}

    @cached_property
    def solver(self) -> Solver:
        """The factorisation of ``S``."""
        return solver_allowing_growth(self.S)

    @property
    def subdivided(self) -> Inverse:
        """The inverse on more pieces, if a Volterra equation needs them, or else this one."""
        return self._subdivided or self  # Caching a reference to itself would make a cycle.

    @cached_property
    def _subdivided(self) -> Inverse | None:
        if not isinstance(self.solver, SubdividedSolver):
            return None
        inverse = Inverse(self.solver.inner.S)
        inverse.solver = self.solver.inner
        self.S.remade[SubdividedSolver] = inverse.S  # So that its factorisations are cached too.
        return inverse

    def apply(self, x: Array) -> Array:
        return self.codomain.unwhitened(self._solve(self.domain.whitened(x), adjoint=False))

    def apply_adjoint(self, y: Array) -> Array:
        return self.domain.unwhitened(self._solve(self.codomain.whitened(y), adjoint=True))

    def _solve(self, b: Array, adjoint: bool) -> Array:
        with np.errstate(all="ignore"):
            x = self.solver.solve(b, adjoint) if b.size else b
        if not np.isfinite(x).all():
            raise SingularError(f"{self.S!r} is singular, or the solution overflows. {USE_LSTSQ}")
        return x

    @property
    def discretisation_condition(self) -> float:
        """The factor by which relative errors in an equation's functions grow in its solution."""
        if self.S.multiplier is None:
            # A matrix acts on the values as they are, but a finite system may be made of integrals.
            return self.solver.condition if is_finite_system(self.S) else 1.0
        size = largest_entry(self.S.multiplier)
        return max(self.solver.condition, self.solver.inverse_norm * size)

    @property
    def _rounding_condition(self) -> float:
        """The same for rounding errors. A division is accurate however its divisors are scaled."""
        is_division = isinstance(self.S, Diagonal) and self.S.g.all()
        return 1.0 if is_division else self.solver.condition

    def require_invertible(self) -> None:
        """Raise SingularError if ``S`` has no bounded inverse, or its matrix is singular."""
        if self._is_checked:
            return
        require_bounded_inverse(self.S)
        if self._rounding_condition > _SINGULAR_CONDITION:
            problem = DiscreteProblem(self.S)
            too_small = [X for X in problem.spaces if X.dim < self.S.shape[0]]
            if problem.needs_splitting():  # As in a Volterra equation that grows.
                advice = f"{SPLIT_ADVICE} If that is no help: {USE_LSTSQ}"
            elif too_small and is_finite_system(self.S):
                more_nodes = f"Give {too_small[0]!r} more nodes than there are points."
                advice = f"{more_nodes} If that is no help: {USE_LSTSQ}"
            else:
                scaling = "If only the units of its rows or columns differ, scale them first."
                advice = f"{USE_LSTSQ} {scaling}"
            raise SingularError(f"{self.S!r} is singular, to rounding. {advice}")
        self._is_checked = True

    def algebraic_error(self) -> AlgebraicError:
        """Return the error that the linear algebra leaves in a solution."""
        S, condition, residual = self.S, self._rounding_condition, self.solver.backward_error
        if residual > max(1e-10, 100 * S.precision):
            return AlgebraicError(
                error=condition * residual,
                limit=_NEARLY_SINGULAR_CONDITION * EPS,
                message=f"Elimination is unstable for {S!r}: it leaves a relative residual of "
                f"{residual:.0e}, so a solution may be off by {condition * residual:.0e}. "
                "Use lstsq.",
            )
        return AlgebraicError(
            error=condition * EPS,
            limit=min(_NEARLY_SINGULAR_CONDITION, 0.01 / S.precision) * EPS,
            message=f"{S!r} is nearly singular: its condition number is about {condition:.0e}, so "
            f"a solution may have a relative error of {condition * S.precision:.0e}. See lstsq.",
        )

    def __str__(self) -> str:
        return f"inverse of ({self.S})" if self.depth < 5 else "inverse"


# Inverses that are diagonal, or diagonal plus low rank.


def simplify_inverse(inverse: Inverse) -> Form:
    """Return an inverse as an explicit form if its structure allows, and otherwise unchanged."""
    S = inverse.S
    if isinstance(S, Inverse):
        return S.S
    if term := as_separable(S):
        return combine([(1 / term.coefficient, tensor_product(*map(_invert, term.factors)))])
    low_rank, diagonal = split_low_rank(S)
    if not isinstance(diagonal, Diagonal):
        return inverse
    g, X = diagonal.g, S.domain
    # If some of g is tiny, 1 / g and the low-rank term of the inverse would cancel.
    min_divisor = 1e-6 * largest(g) if low_rank else 0.0
    if np.abs(g).min() <= min_divisor:
        return inverse
    reciprocal = record_recipe(Diagonal(1 / g, X), _invert, diagonal)
    if not isinstance(low_rank, Factors):
        return reciprocal
    # The inverse differs from 1 / g only within the span of V / g. So with an orthonormal basis Q
    # of that, it is 1 / g - Q (Q* / g - Q* S^-1), and each row of Q* S^-1 is a stable solve.
    # Woodbury's formula would subtract terms as large as the square of the condition number.
    Q = X.unwhitened(orthonormal_rows(X.whitened(low_rank.V / g)))
    correction = Factors(Q, Q / g.conj() - inverse.apply_adjoint(Q), X, X).as_compressed()
    recorded = record_recipe(correction, _low_rank_correction, diagonal, low_rank)
    return combine([(1, reciprocal), (-1, recorded)])


def _invert(S: Form) -> Form:
    return simplify_inverse(Inverse(S))


def _low_rank_correction(diagonal: Form, low_rank: Form) -> Form:
    """Return ``diagonal^-1 - (diagonal + low_rank)^-1``."""
    total = combine([(1, diagonal), (1, low_rank)])
    return combine([(1, _invert(diagonal)), (-1, _invert(total))])


# The resolvent kernel.


@kernel.register
def _(T: Inverse, y: Points, x: Points) -> Array:
    S = T.S
    if S.multiplier is None or S.multiplier_unknown:
        return interpolated_kernel(T, y, x)
    if S.split and not is_at_points(S.domain):
        iterated = _iterated_split_kernel(T, y, x)
    else:
        z = rule_of(S.domain).at_nodes()
        weighted_solutions = S.domain.riesz(T.apply(kernel(S, z, x.new_axis())))
        rows = kernel(S, y.new_axis(), z)
        iterated = np.einsum("...z,...z", rows, weighted_solutions, optimize=True)
    return np.asarray((iterated - kernel(S, y, x)) / (multiplier_at(S, y) * multiplier_at(S, x)))


def _iterated_split_kernel(T: Inverse, y: Points, x: Points) -> Array:
    """Return the kernel of ``H S^-1 H`` for a split ``H``, by one solve for each distinct ``x``.

    If ``y`` has fewer distinct points, the adjoint is used and the two change roles.
    """
    shape = np.broadcast_shapes(y.shape, x.shape)
    y_count, x_count = (len(distinct_points(p.flat(p.shape))[0]) for p in (y, x))
    adjoint = y_count < x_count
    if adjoint:
        y, x = x, y
    S = Adjoint(T.S) if adjoint else T.S
    ys = y.flat(shape)
    distinct_xs, columns = distinct_points(x.flat(shape))
    if len(distinct_xs) > _MAX_RESOLVENT_COLUMNS:
        raise ValueError(
            f"These values of the resolvent of a split kernel need {len(distinct_xs):,} equations "
            f"solved; the limit is {_MAX_RESOLVENT_COLUMNS:,}. Ask for a grid, or apply it with @."
        )
    solve_for = _iterated_column_on_grid if x.vector else _iterated_column
    values = np.empty(len(ys), T.dtype)
    for k, point in enumerate(distinct_xs):
        if len(T.cached_columns) > _MAX_CACHED_COLUMNS:
            T.cached_columns.clear()
        key = point.tobytes(), adjoint
        if key not in T.cached_columns:
            T.cached_columns[key] = solve_for(S, point)
        space, column = T.cached_columns[key]
        in_column = columns == k
        values[in_column] = rule_of(space).interpolate(column, Points(ys[in_column], y.vector))
    return (values.conj() if adjoint else values).reshape(shape)


def _resolves_column(rule: Rule, S: Form, x: Points) -> bool:
    """Tell whether the nodes of a rule resolve the function ``h(., x)``."""
    coarse, fine = kernel(S, rule.at_nodes(), x), kernel(S, rule.finer().at_nodes(), x)
    return largest(rule.transfer(coarse, rule.finer()) - fine) <= 1e-9 * largest(fine)


def _iterated_column_on_grid(S: Form, x: Array) -> tuple[HilbertSpace, Array]:
    """Return `_iterated_column` in several variables, with a break in each."""
    point = Points(x, vector=True)
    Z = cut_through(S.domain, [point])
    if not _resolves_column(rule_of(Z), S, point):
        _warn(
            "A factor of the kernel is singular, or not resolved, on a side of its diagonal. The "
            "values of the resolvent may be inaccurate; applying it with @ is not affected.",
            ConvergenceWarning,
        )
    S = DiscreteProblem(S).with_spaces({S.domain: Z}).T
    return Z, apply_kernel_part(S, Inverse(S).apply(kernel(S, rule_of(Z).at_nodes(), point)))


def _iterated_column(S: Form, x: Array) -> tuple[HilbertSpace, Array]:
    """Return a space with a break at ``x``, and the values there of ``H S^-1 h(., x)``."""
    X, point = S.domain, Points(np.array(x))
    rule = interval_rule(X).cut_at([x])
    if not _resolves_column(rule, S, point):
        _warn(
            "The kernel is singular, or not resolved, on a side of its diagonal. The values of its "
            "resolvent may have no more than six digits; applying it with @ is not affected.",
            ConvergenceWarning,
        )
        distances = np.ptp(rule.bounding_box()) * 4.0 ** -np.arange(1, 15)  # Graded towards x.
        rule = rule.with_order(min(rule.n, 16)).cut_at(x + np.append(-distances, distances))
    resampled = resample(S, lambda space: with_rule(X, rule) if space == X else space)
    inverse = Inverse(resampled).subdivided
    Z = inverse.S.domain
    h = partial(kernel, inverse.S, x=point)
    # Even on the graded mesh, the nodes would miss much of the mass of a weakly singular kernel.
    column = projection(h, interval_rule(Z)) if S.singularity else h(rule_of(Z).at_nodes())
    return Z, apply_kernel_part(inverse.S, inverse.apply(column))


@expand_from_parts.register
def _(T: Inverse, parts: list[Expansion], multiply: Multiply) -> Expansion:
    # The Neumann series: with A = H / g, the inverse of g + H is (1 - A + A^2 - ...) (1 / g).
    (S,) = parts
    if S.multiplier is None:
        return Expansion(None, {}, {}, complete=False)
    reciprocal = Expansion(1 / S.multiplier, {}, {}, complete=True)
    A = multiply_expansions(reciprocal, S._replace(multiplier=None), multiply)
    A_squared = multiply_expansions(A, A, multiply)
    series = Expansion(
        multiplier=np.array(1.0),
        first=scale_terms(-1, A.first),
        second=add_terms(A_squared.second, scale_terms(-1, A.second)),
        complete=False,
    )
    return multiply_expansions(series, reciprocal, multiply)


@expand_from_parts.register
def _(T: Entry, parts: list[Expansion], multiply: Multiply) -> Expansion:
    # The Neumann series of a block operator has blocks, though its inverse does not.
    first: Combination = {}
    second: Combination = {}
    if T.split and any(isinstance(part, Inverse) for part in walk(T.T, parts_of)):
        series = replay(tape(recipe_of(T.T, recompute=False), _with_neumann_series))
        row, column = T.position
        _, first, second, _ = expand(summand_blocks(series)[row][column])
    g = None if T.multiplier is None or T.multiplier_unknown else diagonal_of(T.multiplier)
    return Expansion(g, first, second, complete=False)


def _with_neumann_series(recipe: Recipe) -> Recipe:
    return Recipe(_neumann_series, recipe.inputs) if recipe.step is Inverse else recipe


def _neumann_series(S: Form) -> Form:
    """Return the terms of the inverse up to the second order, or zero if it has no such series."""
    g = multiplier_of_inverse(S)
    if g is None or is_unknown(g):
        return Factors.zero(S.codomain, S.domain)
    reciprocal = form_of_multiplier(g, S.codomain)
    A = compose(reciprocal, without_multiplier(S))
    first_order = compose(A, reciprocal)
    return combine([(1, reciprocal), (-1, first_order), (1, compose(A, first_order))])
