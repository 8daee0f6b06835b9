"""Adaptive mesh refinement: the search for spaces on which an error is at most ``tol``.

Each step estimates the error, marks the places where it is large, and lets the rule of each space
refine itself there. A rule on an interval first changes its order, and then cuts pieces, close to
an end if the error peaks there. So the mesh becomes graded towards a singularity.

`refine_adaptively` is the only loop that refines. Its estimator measures either an operator, for
`refine`, or a result such as a solution, for the check of accuracy.

Source, for graded meshes: K. E. Atkinson, The Numerical Solution of Integral Equations of the
Second Kind, 1997.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import UNBOUNDED, CannotRemake, Form
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._error_estimates import (
    OFF_DIAGONAL_ADVICE,
    SPLIT_ADVICE,
    UNBOUNDED_ADVICE,
    ErrorEstimate,
    compare_with_refined,
    is_exact,
    resolution,
    warn_of_unknown_error,
)
from hsops.kernels._resampling import MAX_ENTRIES, DiscreteProblem, finer
from hsops.kernels._sample_points import breaks_at_sample_points
from hsops.spaces._product import ProductRule
from hsops.spaces._rule import FactoredRule
from hsops.spaces._space import HilbertSpace, factors_of, rule_of, with_rule

#: Estimates an error by refining all the spaces of a problem except those that it is given.
Estimator: TypeAlias = Callable[[DiscreteProblem, Collection[HilbertSpace]], ErrorEstimate]

_MAX_STEPS = 30
_MAX_STALLED_STEPS = 4
_MIN_REDUCTION = 1.1  # A step has stalled unless it divides the error by this.
#: A relative error below this is taken for rounding.
ROUNDING_LEVEL = 1e-11
# The limits apply to the finer of the two spaces that are compared.
_MAX_NODES = 2**20
_MAX_NODES_IF_SPLIT = 5000
_MAX_NODES_IN_PRODUCT = 2**22  # The other two limits apply to each of its factors.


class Refinement(NamedTuple):
    """The best spaces that the refinement reached, with their error, and the last that it tried."""

    best: DiscreteProblem
    error: float
    last: DiscreteProblem
    last_estimate: ErrorEstimate

    def failure_message(self, name: str, tol: float, known_cause: str = "") -> str:
        """Say that ``tol`` was not reached, and why."""
        is_above_rounding = self.error > 1e-12 * self.last_estimate.scale
        if is_above_rounding and self.last.needs_splitting():
            cause = SPLIT_ADVICE
        elif known_cause:
            cause = known_cause
        elif self.last.T.singularity == UNBOUNDED and self.error > self.last_estimate.scale / 100:
            cause = UNBOUNDED_ADVICE
        elif is_above_rounding and resolution(*self.last.forms).off_diagonal_error > tol:
            cause = OFF_DIAGONAL_ADVICE
        else:
            cause = _diagnose(self.last, self.last_estimate)
        return (
            f"{name} got the error down to {self.error:.1e}, not {tol:.1e}, on "
            f"{self.best.T.domain!r}. {cause}"
        )


def refine(T: Form, tol: float) -> Form:
    """Return the operator on spaces where its discretisation error is at most ``tol``."""
    problem = DiscreteProblem(T)
    problem.require_refinable()
    if is_exact(problem):
        return T
    try:
        refinement = refine_adaptively(problem, compare_with_refined, tol)
    except CannotRemake as reason:
        warn_of_unknown_error(reason)
        return T
    is_above_rounding = refinement.error > 1e-12 * refinement.last_estimate.scale
    if refinement.error > tol:
        _warn(refinement.failure_message("refine", tol), ConvergenceWarning)
    elif is_above_rounding and refinement.best.needs_splitting():
        _warn(f"{SPLIT_ADVICE} It will then need far fewer nodes.", ConvergenceWarning)
    return refinement.best.T


def refine_adaptively(
    problem: DiscreteProblem, estimator: Estimator, tol: float, max_nodes: float = np.inf
) -> Refinement:
    """Refine the spaces where the error is large, until it is at most ``tol``.

    The loop gives up at the size limits, after four stalled steps in a row, or after one stalled
    step at the level of rounding.
    """
    estimate = estimator(problem, ())
    best, best_error, safety_factor = problem, estimate.error, estimate.safety_factor
    stalled_steps = 0
    for _ in range(_MAX_STEPS):
        if estimate.error * estimate.safety_factor <= tol:
            return Refinement(problem, estimate.error * estimate.safety_factor, problem, estimate)
        is_rounding = best_error < ROUNDING_LEVEL * estimate.scale
        if stalled_steps >= (1 if is_rounding else _MAX_STALLED_STEPS):
            break

        # A singularity of one function may cancel in the operator, and its indicator then
        # misleads. So after every other stalled step, the indicators are left out.
        marking = estimate._replace(indicators=tuple) if stalled_steps % 2 else estimate
        replacements = _refined_spaces(problem, estimator, marking, tol / estimate.safety_factor)
        is_unchanged = all(new == old for old, new in replacements.items())
        if is_unchanged or not within_size_limits(problem, replacements, max_nodes):
            break
        problem = problem.with_spaces(replacements)
        previous, estimate = estimate, estimator(problem, ())

        if estimate.error > max(10 * best_error, 1e-6 * estimate.scale):
            best_error = np.inf  # The new nodes have found a feature that the old ones missed.
        is_better_resolved = _is_better_resolved(previous, estimate)
        if is_better_resolved or estimate.error < best_error / _MIN_REDUCTION:
            stalled_steps = 0
        else:
            stalled_steps += 1
        if estimate.error < best_error:
            best, best_error, safety_factor = problem, estimate.error, estimate.safety_factor
    return Refinement(best, best_error * safety_factor, problem, estimate)


def _is_better_resolved(before: ErrorEstimate, after: ErrorEstimate) -> bool:
    """Tell whether a step made progress on functions that are still far from resolved.

    Until they are resolved, the error of a result that is computed from them need not fall.
    """

    def worst_indicator(estimate: ErrorEstimate) -> float:
        errors = (part.error / part.scale for part in estimate.indicators() if part.scale)
        return max(errors, default=0.0)

    if not after.error > after.scale / 10:
        return False
    return worst_indicator(before) > max(1e-3, _MIN_REDUCTION * worst_indicator(after))


def within_size_limits(
    problem: DiscreteProblem,
    replacements: Mapping[HilbertSpace, HilbertSpace] | None = None,
    max_nodes: float = np.inf,
) -> bool:
    """Tell whether the spaces, after any ``replacements``, can be refined for a comparison."""
    replace = problem.replacing(replacements or {})
    for T in problem.T, *problem.leaves:
        X, Y = finer(replace(T.domain)), finer(replace(T.codomain))
        independent = [*problem.independent_spaces(X), *problem.independent_spaces(Y)]
        nodes = max((space.dim for space in independent if rule_of(space).refinable), default=0)
        if nodes > min(max_nodes, _MAX_NODES_IF_SPLIT if T.split else _MAX_NODES):
            return False
        products = [space for space in (X, Y) if problem.factors_to_refine(space)]
        if any(space.dim > _MAX_NODES_IN_PRODUCT for space in products):
            return False
        # Between products, what an operator stores may belong to a leaf on their factors.
        has_matrix = T.dense if products else T.stored
        if has_matrix and X.dim * Y.dim > MAX_ENTRIES:
            return False
    return True


def _refined_spaces(
    problem: DiscreteProblem, estimator: Estimator, estimate: ErrorEstimate, tol: float
) -> dict[HilbertSpace, HilbertSpace]:
    """Return a mapping from each space that needs refining to the one to try next."""
    if problem.at_size_limit:
        return {}
    with_breaks = breaks_at_sample_points(problem)
    if with_breaks and within_size_limits(problem, with_breaks):
        return with_breaks
    if len(problem.spaces) > 1:  # The error of one space is the change from refining it alone.
        errors = {X: estimator(problem, set(problem.spaces) - {X}).error for X in problem.spaces}
    else:
        errors = dict.fromkeys(problem.spaces, estimate.error)

    replacements = {}
    for X, error in errors.items():
        if error >= min(max(errors.values()), tol / 4):
            rule = rule_of(problem.cut_at_hidden_features(X))
            local_errors = np.zeros(len(rule.finer().nodes))
            for errors_at_nodes in _local_errors(X, problem, estimate):
                local_errors = np.maximum(local_errors, errors_at_nodes)
            if not local_errors.max() > error / 20:  # They do not explain it, so refine everywhere.
                local_errors = np.full_like(local_errors, error)
            replacements[X] = with_rule(X, rule.refined(local_errors, tol / 4))
    return replacements


def _local_errors(
    space: HilbertSpace, problem: DiscreteProblem, estimate: ErrorEstimate
) -> Iterator[Array]:
    """Yield each array of errors at the refined nodes of ``space``, in the estimate's units."""
    sources = [(problem.T, estimate, 1.0)]
    for function, indicator in zip(problem.functions, estimate.indicators(), strict=False):
        if indicator.scale:
            sources.append((function, indicator, estimate.scale / indicator.scale))
    for T, source, factor in sources:
        for whole, errors in (T.codomain, source.y_errors), (T.domain, source.x_errors):
            for X, errors_on_X in _errors_by_space(problem, whole, errors):
                if space == X:
                    yield errors_on_X * factor


def _errors_by_space(
    problem: DiscreteProblem, whole: HilbertSpace, errors: Array
) -> Iterator[tuple[HilbertSpace, Array]]:
    """Share the errors at the refined nodes of a space among the independent spaces in it."""
    if not problem.factors_to_refine(whole):
        yield whole, errors
        return
    rule = cast(FactoredRule, rule_of(problem.comparison_space(whole)))
    for factor, its_errors in zip(factors_of(whole), rule.errors_on_factors(errors), strict=True):
        yield from _errors_by_space(problem, factor, its_errors)


def _diagnose(problem: DiscreteProblem, estimate: ErrorEstimate) -> str:
    """Say why the refinement stopped, and what the user can do."""
    if estimate.error < ROUNDING_LEVEL * estimate.scale:
        return "That is the level of rounding errors. Pass a larger tol."
    if problem.at_size_limit:
        return "Finer spaces would be too large."
    if estimate.y_errors.max() >= estimate.x_errors.max():
        variable, space, errors = "y", problem.T.codomain, estimate.y_errors
    else:
        variable, space, errors = "x", problem.T.domain, estimate.x_errors
    if isinstance(rule_of(space), ProductRule):  # Its nodes are not points, so take a factor's.
        space, errors = max(
            _errors_by_space(problem, space, errors), key=lambda pair: pair[1].max()
        )
    nodes = rule_of(problem.comparison_space(space)).nodes
    place = np.round(nodes[errors.argmax()], 4)
    return (
        f"The error is largest near {variable} = {place}, where the kernel may be singular, or not "
        "Hilbert-Schmidt. If it has a kink or jump at a fixed point, put that in breaks."
    )
