"""Mesh refinement for a split kernel at sample points ``t_i``.

The adjoint of such an operator gives sums of the functions ``k(t_i, .)``, and so does a
least-squares solution. They are not smooth at the ``t_i``. Bisection would take several steps for
each digit to find that out, so the first step of refinement puts a break at every sample point.
"""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array
from hsops.algebra._stored import is_multiple_of_identity
from hsops.kernels._galerkin import interval_rule, is_at_points
from hsops.kernels._resampling import DiscreteProblem
from hsops.spaces._quadrature import CELL_ORDER
from hsops.spaces._space import HilbertSpace, rule_of, with_rule

# The pieces are short, so their order is lowered until there are about this many nodes in all.
_TARGET_NODES = 512
_MIN_ORDER = 2


def breaks_at_sample_points(problem: DiscreteProblem) -> dict[HilbertSpace, HilbertSpace]:
    """Return a mapping from each space that lacks such breaks to the one that has them."""
    replacements: dict[HilbertSpace, HilbertSpace] = {}
    for S in problem.functions:
        for X, points in (S.domain, S.codomain), (S.codomain, S.domain):
            if not (S.split and is_at_points(points)):
                continue
            rule = interval_rule(replacements.get(X, X))
            cut = rule.cut_at(_distinct(rule_of(points).nodes))
            if len(cut.edges) == len(rule.edges):
                continue
            if not _holds_nodal_data(problem, X):
                order = max(_MIN_ORDER, _TARGET_NODES // len(cut.edges))
                cut = cut.with_order(min(rule.n, CELL_ORDER, order))
            replacements[X] = with_rule(X, cut)
    return replacements


def _distinct(points: Array) -> Array:
    """Sort the points, and drop those that differ from the previous one only by rounding."""
    points = np.sort(points)
    gaps = np.diff(points, prepend=-np.inf)
    return np.asarray(points[gaps > 2**20 * np.spacing(np.abs(points))])


def _holds_nodal_data(problem: DiscreteProblem, X: HilbertSpace) -> bool:
    """Tell whether the user gave values at the nodes of ``X``, which a lower order would spoil."""
    for S in problem.nodal_data:
        is_constant = is_multiple_of_identity(S)
        spaces = problem.independent_spaces(S.domain) + problem.independent_spaces(S.codomain)
        if X in spaces and not is_constant:
            return True
    return False
