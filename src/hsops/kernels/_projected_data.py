"""The right-hand side of an equation with a weakly singular kernel.

Galerkin's method for ``K u = g`` needs the integrals of ``g`` against the basis functions ``p_i``.
The Gauss rule gives them if ``g`` is smooth. But a kernel like ``|x - y|^-a`` takes the smoothest
``u`` to a function like ``y^(1 - a)``, and an equation of the first kind magnifies the error of the
Gauss rule until ``u`` has one correct digit at the end. So ``g`` is replaced by its projection::

    values[i] = integral of g(y) p_i(y) v(y) dy / v_i

where ``v`` is the weight function and ``v_i`` the Gauss weight. The integrals are graded towards
the ends and the breaks. A solution that the nodes resolve is then found on those very nodes.

Source: K. E. Atkinson, The Numerical Solution of Integral Equations of the Second Kind, 1997.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hsops._arrays import EPS, Array, norm, norms
from hsops.algebra._form import Form, replay, tape
from hsops.algebra._rules import recipe_of
from hsops.kernels._galerkin import interval_rule
from hsops.kernels._product_integration import integrals_on_cell
from hsops.kernels._sampled import Sampled
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._sampling import Function, Points, sample, widened
from hsops.spaces._space import HilbertSpace, rule_of

_MAX_CORRECTION = 50  # In units of the highest mode. It suffices for any power that lies in L2.


class _Projected(Sampled):
    """A function as an operator with one column, whose values are those of its projection."""

    def __init__(self, function: Function, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        column = Points(np.zeros((), np.intp))
        values = projection(lambda y: sample(function, "g", y, column), interval_rule(codomain))
        super().__init__(function, values[:, None], domain, codomain)

    def _discretise_again(self, X: HilbertSpace, Y: HilbertSpace) -> Sampled:
        return _Projected(self.function, X, Y)


def with_projected_functions(G: Form) -> Form:
    """Return the right-hand sides ``G``, with each function on an interval projected."""

    def project(S: Form) -> Form:
        if isinstance(S, Sampled) and isinstance(rule_of(S.codomain), IntervalRule):
            return _Projected(S.function, S.domain, S.codomain)
        return S

    return replay(tape(recipe_of(G)), project)


def projection(g: Callable[[Points], Array], rule: IntervalRule) -> Array:
    """Return the values of the projection of a function that may be singular at the edges."""
    cells = rule.in_cells()
    sqrt_weights = np.sqrt(cells.weights).reshape(-1, cells.n)
    coords = g(cells.at_nodes()).reshape(-1, cells.n) * sqrt_weights
    modes = cells.highest_modes().reshape(-1, *coords.shape)
    tails = np.abs(np.sum(modes * coords, axis=-1)).max(axis=0)
    is_edge = np.isin(cells.edges, rule.edges)
    is_unresolved = tails > 100 * EPS * norms(coords)
    for j in np.flatnonzero((is_edge[:-1] | is_edge[1:]) & is_unresolved).tolist():
        # Very close to an edge, a formula such as (1 - cos(y)) / y^2 may fail or give noise. A true
        # singularity shows in the highest modes too, and they bound the correction for it.
        with suppress(ValueError):
            (integrals,), _ = integrals_on_cell(
                lambda _, y: g(Points(y)), cells.edges[j : j + 1], cells, j, singular_edges=True
            )
            if norm(integrals / sqrt_weights[j] - coords[j]) < _MAX_CORRECTION * tails[j]:
                coords = widened(coords, integrals)
                coords[j] = integrals / sqrt_weights[j]
    return np.asarray((coords * sqrt_weights).ravel() @ rule.basis_at(cells) / rule.weights)
