"""Nyström's formula, which gives the solution of an equation between the nodes.

For ``S = g + H``, with a multiplier ``g`` and a kernel ``h``, the equation ``S u = f`` is::

    g(y) u(y) + integral of h(y, x) u(x) dx = f(y)

The discrete system gives ``u`` at the nodes. The equation itself then gives it at any other point::

    u(y) = (f(y) - (H u)(y)) / g(y)

That is Nyström's formula. For a split kernel it is the iterated Galerkin solution. It follows a
kink or a jump in ``f``, which the interpolating polynomial cannot do. In a system of equations,
``g(y)`` is a small matrix.

Source: K. E. Atkinson, The Numerical Solution of Integral Equations of the Second Kind, 1997.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from itertools import product

import numpy as np

from hsops._arrays import Array, largest, norm
from hsops.algebra._block import Grid
from hsops.algebra._compound import Adjoint, Product, Sum, only_multiplies
from hsops.algebra._form import Form
from hsops.algebra._multipliers import (
    MultiplierMatrix,
    is_unknown,
    is_variable,
    multiplier_of_inverse,
)
from hsops.algebra._rules import adjoint
from hsops.algebra._summands import summand_blocks
from hsops.errors import _without_warnings
from hsops.kernels._evaluation import (
    MAX_DEPTH,
    apply_kernel_part,
    kernel,
    multiplier_at,
    split_integrals,
)
from hsops.kernels._galerkin import galerkin_matrix, interval_rule, is_at_points
from hsops.kernels._sampled import Sampled
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._product import ProductRule, split_values, summands_of
from hsops.spaces._quadrature import CELL_ORDER
from hsops.spaces._rule import Rule, UserRule
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of
from hsops.spaces._tensor_rule import TensorRule

#: If the polynomial is this close to Nyström's formula, it is used instead, since it is cheaper.
POLYNOMIAL_RTOL = 1e-13


@dataclass
class NystromFormula:
    """The function ``(f - H u) / (g - shift)``, for a solution ``u`` of ``(S - shift) u = f``.

    For an eigenfunction there is no ``f``, and the shift is the eigenvalue.
    """

    S: Form
    u: Array  #: The values at the nodes.
    f: Form | None = None  #: An operator with one column.
    shift: complex = 0.0
    #: In a system, the number of the summand of the domain whose part of ``u`` it evaluates.
    summand: int = 0

    def __call__(self, points: Points) -> Array:
        """Return the values, and warn if an interpolant is evaluated far out in a tail."""
        interpolates_f = any(
            f.codomain == self._space and not isinstance(f, Sampled) for f in self._f_parts
        )
        if interpolates_f or is_variable(self.S.multiplier):
            rule_of(self._space).warn_if_far_out(points)
        return self._as_returned(self.evaluate(points))

    def skipping(self, count: int) -> NystromFormula:
        """Return the formula for the summand that comes ``count`` places later."""
        return replace(self, summand=self.summand + count) if count else self

    def evaluate(self, points: Points) -> Array:
        """Return the values, which may be complex even for an eigenfunction of a real operator."""
        y, rule = Points(points.flat(points.shape), points.vector), rule_of(self._space)
        if not len(y.array):
            return np.empty(points.shape, self.u.dtype)
        if not rule.refinable:  # It has no points but its nodes.
            u = split_values(self.u, self.S.domain)[self.summand]
            return rule.interpolate(u, points)
        if isinstance(self.S.multiplier, MultiplierMatrix):
            values = self._solve_at(y)
        else:
            k = self.summand
            values = self._remainder(k, y) / (multiplier_at(self._blocks[k][k], y) - self.shift)
        return values.reshape(points.shape)

    def at_nodes_of(self, space: HilbertSpace) -> Array:
        """Return the values at the nodes of the domain of ``S`` at another resolution."""
        rules = map(rule_of, summands_of(space))
        parts = [self.skipping(k).evaluate(rule.at_nodes()) for k, rule in enumerate(rules)]
        return np.concatenate(parts)

    def distance_to_polynomial(self, values: Array) -> float:
        """Return the relative distance, at a few points, to the interpolant of ``values``."""
        X, values, distances = self.S.domain, self._as_returned(values), [0.0]
        for k, (Z, part) in enumerate(zip(summands_of(X), split_values(values, X), strict=True)):
            rule = rule_of(Z)
            if rule.refinable:
                points = _points_between_nodes(rule)
                with _without_warnings():  # The user did not ask for the values at these points.
                    from_formula = self._as_returned(self.skipping(k).evaluate(points))
                    change = from_formula - rule.interpolate(part, points)
                distances.append(largest(change) / (largest(part) or 1))
        return float(np.max(distances))

    def _as_returned(self, values: Array) -> Array:
        """Return what a Vector holds. Of a real operator's eigenfunction, that is the real part."""
        return values.real if self.f is None and not self.S.is_complex else values

    def _remainder(self, row: int, y: Points) -> Array:
        """Return one row of ``f - H u``."""
        f = 0 if self.f is None else kernel(self._f_parts[row], y, Points(np.zeros((), np.intp)))
        terms = zip(self._blocks[row], split_values(self.u, self.S.domain), strict=True)
        Hu = sum(integral_at(T, u, y) for T, u in terms)
        return np.asarray(f - Hu)

    def _solve_at(self, y: Points) -> Array:
        """Solve the small system ``g u = f - H u`` at each point, for the part of one summand."""
        rows = [i for i, row in enumerate(self._blocks) if row[0].codomain == self._space]
        columns = [j for j, T in enumerate(self._blocks[0]) if T.domain == self._space]
        g = np.empty((len(y.array), len(rows), len(columns)), self.S.dtype)
        for (row, i), (column, j) in product(enumerate(rows), enumerate(columns)):
            g[:, row, column] = multiplier_at(self._blocks[i][j], y)
        weights = np.linalg.inv(g)[:, columns.index(self.summand)].T
        terms = zip(rows, weights, strict=True)
        return np.asarray(sum(w * self._remainder(i, y) for i, w in terms if w.any()))

    @cached_property
    def _space(self) -> HilbertSpace:
        return summands_of(self.S.domain)[self.summand]

    @cached_property
    def _blocks(self) -> Grid:
        return summand_blocks(self.S)

    @cached_property
    def _f_parts(self) -> list[Form]:
        return [] if self.f is None else [f for (f,) in summand_blocks(self.f)]


def _points_between_nodes(rule: Rule) -> Points:
    """Return a few points that are spread over the set of a rule."""
    count = 2 * len(rule.edges) + 6 if isinstance(rule, IntervalRule) else 64
    return rule.points(rule.finer().some_nodes(count))


def formula_magnifies_errors(S: Form) -> bool:
    """Tell whether Nyström's formula would be less accurate than the polynomial that it is given.

    It applies ``H / g`` to the error, which oscillates. A power near -1 hardly damps that.
    """
    if not S.singularity:
        return False
    modes = S.domain.unwhitened(rule_of(S.domain).highest_modes())
    Hu = apply_kernel_part(S, modes)
    return norm(S.codomain.whitened(Hu)) > 2 * norm(S.codomain.whitened(S.apply(modes) - Hu))


def has_nystrom_formula(S: Form) -> bool:
    """Tell whether an equation with ``S`` determines its solution between the nodes."""
    if isinstance(S.multiplier, MultiplierMatrix):
        return rule_of(S.domain).refinable and not is_unknown(multiplier_of_inverse(S))
    rule = rule_of(S.domain)
    if isinstance(rule, TensorRule) and any(isinstance(f, ProductRule) for f in rule.factors):
        return False  # It has no points.
    return S.domain == S.codomain and rule.refinable and not S.multiplier_unknown


@singledispatch
def integral_at(T: Form, u: Array, y: Points) -> Array:
    """Return ``(H u)(y)`` for ``T = g + H``, at a flat list of points.

    It is computed from the kernel function if there is one, and is otherwise interpolated. ``u``
    may hold several functions as rows, and the result then has a row for each.
    """
    match T:
        case Sampled() | Adjoint(T=Sampled()):
            is_split = T.split and not is_at_points(T.domain)
            return _split_integral_at(T, u, y) if is_split else _gauss_integral_at(T, u, y)
        case Adjoint(T=Product() as inner):
            return integral_at(Product(*map(adjoint, reversed(inner.parts))), u, y)
        case Sum() if T.depth <= MAX_DEPTH:
            total: Array = np.zeros(u.shape[:-1] + y.shape)
            for coefficient, term in T.terms:
                if coefficient and not only_multiplies(term):
                    total = total + coefficient * integral_at(term, u, y)
            return total
        case Product() if T.depth <= MAX_DEPTH and not any(S.multiplier_unknown for S in T.parts):
            return _product_integral_at(T, u, y)
    return rule_of(T.codomain).interpolate(apply_kernel_part(T, u), y)


def _product_integral_at(T: Product, u: Array, y: Points) -> Array:
    # The leftmost factor with no multiplier only integrates its argument. So for the factors to
    # its right, values at the nodes are enough.
    last_needed = next((k for k, S in enumerate(T.parts) if S.multiplier is None), T.count)
    total = np.zeros(y.shape)
    for k, factor in reversed(list(enumerate(T.parts))):
        if k <= last_needed:
            total = multiplier_at(factor, y) * total + integral_at(factor, u, y)
        u = factor.apply(u)
    return total


def _gauss_integral_at(T: Form, u: Array, y: Points) -> Array:
    nodes, weighted_u = rule_of(T.domain).at_nodes(), T.domain.riesz(u)
    batches = np.array_split(y.array, 1 + len(y.array) * T.shape[1] // 2**20)  # To save memory.
    kernels = (kernel(T, Points(batch, y.vector).new_axis(), nodes) for batch in batches)
    return np.concatenate([values @ weighted_u.T for values in kernels]).T


def _split_integral_at(T: Form, u: Array, y: Points) -> Array:
    rule = interval_rule(T.domain)
    if u.ndim > 1:  # Integrate each basis function once, and not each of the many functions.
        at_points = UserRule(y.array, 1.0)
        weights = galerkin_matrix(lambda y, x: kernel(T, Points(y), Points(x)), at_points, rule)
        return u @ weights.T
    cells = rule.in_cells() if rule.n > CELL_ORDER else rule  # Low order is quicker to evaluate.
    u_on_cells = rule.transfer(u, cells)

    def integrand(row: Array, x: Array) -> Array:
        values = kernel(T, Points(y.array[row]), Points(x))
        return np.asarray(values * cells.interpolate(u_on_cells, Points(x)))

    return split_integrals(
        integrand, y.array[:, None], rule, nesting=1, typical_value=lambda: largest(T.apply(u))
    )
