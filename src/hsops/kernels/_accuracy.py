"""The one check of accuracy, which every result of the operator algebra passes through.

A `Computation` says how to compute a result and how to compare two of them, and `compute_checked`
does the rest. The error has two sources, and each gets an `Outcome`.

The discretisation error is estimated from the change in the result on other spaces. With ``tol``,
the mesh is refined until that is small enough. Without it, the cheapest test that suffices is used:

1. The result is accurate if its condition number, times the error with which the nodes interpolate
   the functions, is small.
2. Where finer spaces are expensive, it is accurate if coarser ones give the same result, provided
   that the integrals of the kernels have converged.
3. Otherwise it is computed again on finer spaces, and the difference decides.

The algebraic error is that of the linear algebra on the discrete problem. The computation itself
estimates it, as a residual or a rounding error times a condition number.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from enum import Enum, auto
from functools import cache, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hsops._arrays import EPS, Array
from hsops.algebra._compound import leaves
from hsops.algebra._form import UNBOUNDED, CannotRemake, Form
from hsops.algebra._stored import Diagonal
from hsops.errors import ConvergenceWarning, _warn, _without_warnings
from hsops.kernels._error_estimates import (
    OFF_DIAGONAL_ADVICE,
    SPLIT_ADVICE,
    UNBOUNDED_ADVICE,
    ErrorEstimate,
    error_indicators,
    resolution,
    visible_fraction,
)
from hsops.kernels._interpolation_error import relative_tail
from hsops.kernels._refinement import ROUNDING_LEVEL, refine_adaptively, within_size_limits
from hsops.kernels._resampling import (
    DiscreteProblem,
    SpaceMap,
    coarser,
    finer,
    leaf_map_for,
    remake_cached,
)
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._product import ProductRule
from hsops.spaces._rule import Indices, Rule
from hsops.spaces._space import HilbertSpace, rule_of

Result = TypeVar("Result")

#: Without ``tol``, a result is accurate if its relative discretisation error is below this.
DEFAULT_RTOL = 1e-3
_MAX_CHEAP_NODES = 512  # Up to this size, a comparison with finer spaces takes little time.
_JUMP_LEVEL = 3e-3  # A function with a larger error of interpolation may have a jump.
# The errors of quadrature across a jump vary erratically with the mesh, and those at a pole shrink
# slowly. So the change between two meshes may be this many times smaller than the error.
_OFF_DIAGONAL_SAFETY = 2.0
_MORE_NODES = "Build the operator on more nodes, with breaks where a function is not smooth."


class Accuracy(Enum):
    """What is known of a result."""

    ACCURATE = auto()
    INACCURATE = auto()
    UNKNOWN = auto()


class Outcome(NamedTuple):
    """The verdict on one source of error. Unless it is accurate, the message says what to do."""

    accuracy: Accuracy
    message: str = ""


_ACCURATE = Outcome(Accuracy.ACCURATE)


class Difference(NamedTuple):
    """The relative difference between a result on coarse spaces and on fine ones."""

    error: float
    #: The difference at each node of the fine domain, if that is known.
    at_nodes: Array | None = None


class AlgebraicError(NamedTuple):
    """An estimate of the relative error of the linear algebra, which is NaN if it is unknown."""

    error: float = 0.0
    #: An error above this limit, or an unknown one, gives a warning with the ``message``.
    limit: float = np.inf
    message: str = ""


class Computation(ABC, Generic[Result]):
    """A result of some operators, which can be computed on any spaces."""

    #: The name of the public method, for messages.
    name: str
    #: What the user should do if there are too few nodes.
    advice = "Pass tol, and the spaces are refined until the answer converges."
    #: Why refinement may fail to reach a tolerance, if that is known beforehand.
    cause_of_slow_convergence = ""
    #: The fewest nodes on which the result exists.
    min_nodes = 1
    #: The most nodes that refinement may use. The general size limits apply too.
    max_nodes = np.inf
    #: Set for an integral that is always refined, to a tolerance that the user did not choose. It
    #: is the error above which a warning is given.
    warn_above: float | None = None
    #: Whether nodes that resolve the functions are sure to resolve a well-conditioned result.
    resolution_suffices = True

    @abstractmethod
    def compute(self, *forms: Form) -> Result:
        """Return the result for the discretised operators."""

    @abstractmethod
    def difference(self, coarse: Result, fine: Result) -> Difference:
        """Compare the results on two sets of spaces."""

    def coarse_error(self, coarse: Result, fine: Result) -> float:
        """Compare the fine result with the coarse one, in the form in which the user gets it.

        That may differ less than `difference` says, as when it is evaluated by Nyström's formula.
        """
        return self.difference(coarse, fine).error

    def condition(self, result: Result) -> float:
        """Return the factor by which relative errors in the operators may grow in the result."""
        return np.inf

    def algebraic_error(self, result: Result) -> AlgebraicError:
        """Return how far the result is from the exact one for the discretised operators."""
        return AlgebraicError()

    def validate(self, result: Result) -> None:
        """Raise an exception if the result does not exist, as for a singular operator."""


def compute_checked(
    computation: Computation[Result], *forms: Form, tol: float | None = None
) -> Result:
    """Compute a result, on finer spaces if ``tol`` needs them, and warn unless it is accurate."""
    if tol is None:
        result = computation.compute(*forms)
        computation.validate(result)
        algebraic = computation.algebraic_error(result)
        if algebraic.error <= max(algebraic.limit, DEFAULT_RTOL):
            outcomes = [_assess_discretisation(computation, forms, result, algebraic.error)]
        else:  # The linear algebra failed: a comparison says nothing, and more nodes do not help.
            outcomes = []
    else:
        result, outcome = _compute_to_tolerance(computation, forms, tol)
        computation.validate(result)
        algebraic = computation.algebraic_error(result)
        outcomes = [outcome]
    outcomes.append(_assess_algebra(computation.name, algebraic, tol))
    for outcome in outcomes:
        if outcome.accuracy is not Accuracy.ACCURATE:
            _warn(outcome.message, ConvergenceWarning)
    return result


def _assess_algebra(name: str, algebraic: AlgebraicError, tol: float | None) -> Outcome:
    if np.isnan(algebraic.error):
        return Outcome(Accuracy.UNKNOWN, algebraic.message)
    if algebraic.error > algebraic.limit:
        return Outcome(Accuracy.INACCURATE, algebraic.message)
    if tol is not None and algebraic.error > 10 * tol:  # The estimate errs on the large side.
        return Outcome(
            Accuracy.INACCURATE,
            f"{name} cannot reach tol={tol:.1e}: rounding errors may be as large as "
            f"{algebraic.error:.0e}. Pass a tol above that.",
        )
    return _ACCURATE


def _comparison_failed(name: str, reason: Exception) -> Outcome:
    """Return the outcome of a result that could not be computed on other spaces."""
    if isinstance(reason, CannotRemake):
        cause = str(reason)
    else:
        cause = f"it failed on other nodes: {reason}"
    message = f"The accuracy of {name} is unknown, since {cause.rstrip('.')}. {_MORE_NODES}"
    return Outcome(Accuracy.UNKNOWN, message)


# Without a tolerance: check the result on the user's spaces.


def _assess_discretisation(
    computation: Computation[Result],
    forms: tuple[Form, ...],
    result: Result,
    algebraic_error: float,
) -> Outcome:
    """Tell whether the nodes suffice for a result, by the three tests in this module's summary."""
    T, node_count = forms[0], max(forms[0].shape)
    functions = resolution(*forms)
    if not computation.resolution_suffices:
        bound = np.inf
    elif functions.error <= max(100, 4 * node_count) * EPS:
        bound = 0.0  # More nodes would change only rounding.
    else:
        bound = functions.error * computation.condition(result)
    if bound <= DEFAULT_RTOL * (1e-4 if node_count <= _MAX_CHEAP_NODES else 0.5):
        return _ACCURATE
    try:
        with _without_warnings():
            error, only_coarser = _compare_on_other_spaces(computation, forms, result)
    except (CannotRemake, ValueError, TypeError, LookupError, MemoryError) as reason:
        if bound <= DEFAULT_RTOL:
            return _ACCURATE
        return _comparison_failed(computation.name, reason)

    results_agree = error <= DEFAULT_RTOL or error <= 10 * algebraic_error
    # The other spaces get only the interpolant of a multiplier. If a kernel integrates one that is
    # not resolved, both results are wrong alike.
    has_unresolved_multiplier = functions.multiplier_error > _JUMP_LEVEL and T.stored
    if results_agree and not has_unresolved_multiplier:
        return _ACCURATE
    problem = DiscreteProblem(*forms)
    # If the domain is made of several spaces, any of them may be the one that lacks nodes.
    is_ambiguous = len(problem.spaces) > 1 and problem.factors_to_refine(T.domain)
    space = problem.spaces[0] if problem.spaces and not is_ambiguous else T.domain
    if results_agree:
        return Outcome(
            Accuracy.UNKNOWN,
            f"The nodes of {space!r} do not resolve a Multiplication, which is known only there, "
            f"so the accuracy of {computation.name} is unknown. {_MORE_NODES}",
        )
    if only_coarser:
        return Outcome(
            Accuracy.UNKNOWN,
            f"The nodes of {space!r} may not resolve this problem: on two thirds of them the "
            f"answer differs by {error:.0e}, and finer spaces would be too large to try. "
            f"{_advice_for(problem, 'Put the nodes where the functions vary, with breaks.')}",
        )
    return Outcome(
        Accuracy.INACCURATE,
        f"The nodes of {space!r} do not resolve this problem: the answer may have a "
        f"relative error of {error:.0e}. {_advice_for(problem, computation.advice)}",
    )


def _compare_on_other_spaces(
    computation: Computation[Result], forms: tuple[Form, ...], result: Result
) -> tuple[float, bool]:
    """Return the error of a result, and whether it comes from coarser spaces alone.

    Such an error is only an upper bound, since it is mostly that of the coarser spaces.
    """

    def remake(space_map: SpaceMap) -> list[Form]:
        leaf_map = leaf_map_for(space_map)
        return [remake_cached(T, space_map, leaf_map) for T in forms]

    T, functions = forms[0], resolution(*forms)
    is_expensive = T.split or max(T.shape) > _MAX_CHEAP_NODES or any(S.recipe for S in leaves(T))
    # This goes through every recipe, which the comparison with coarser spaces can often avoid.
    get_problem = cache(partial(DiscreteProblem, *forms))

    error = np.inf
    # Agreement with coarser spaces proves nothing if a function has features between the nodes.
    # Nor does it test the integrals of a split kernel, which the coarser spaces inherit.
    is_rough = functions.off_diagonal_error > 0
    integrals_converged = functions.quadrature_error < DEFAULT_RTOL / 10 and not is_rough
    if is_expensive and (integrals_converged or not within_size_limits(get_problem())):
        coarse = remake(coarser)
        if min(coarse[0].shape) >= computation.min_nodes and _has_fewer_nodes(coarse[0], T):
            error = computation.difference(computation.compute(*coarse), result).error
            error = max(error, functions.off_diagonal_error)
            if error <= DEFAULT_RTOL / 2:
                return error, True
    problem = get_problem()
    if not within_size_limits(problem):
        return error, True
    if not problem.spaces:
        raise CannotRemake(
            "a function in it is not resolved, and none of its spaces can be refined"
        )

    def error_from(space_map: SpaceMap) -> float:
        fine_result = computation.compute(*remake(space_map))
        error = computation.coarse_error(result, fine_result) / visible_fraction(problem)
        return _OFF_DIAGONAL_SAFETY * error if is_rough else error

    error = error_from(finer)
    # Two rules may make the same error at a jump, by chance. A third is unlikely to. At a low
    # order, though, the third would be no finer than the first.
    may_jump = is_rough or (functions.error > _JUMP_LEVEL and not is_expensive)
    has_third_rule = all(
        rule_of(X).order >= 12 and finer(X).dim <= _MAX_CHEAP_NODES for X in problem.spaces
    )
    if error <= DEFAULT_RTOL and may_jump and has_third_rule:
        error = max(error, error_from(_finer_with_other_nodes))
    return error, False


def _finer_with_other_nodes(space: HilbertSpace) -> HilbertSpace:
    """Return a finer space whose nodes follow another pattern than those of `finer`."""
    return finer(finer(coarser(space)))


def _has_fewer_nodes(coarse: Form, T: Form) -> bool:
    """Tell whether each refinable space has lost nodes. One of order 1 has none to lose."""
    pairs = (coarse.domain, T.domain), (coarse.codomain, T.codomain)
    return all(new.dim < old.dim for new, old in pairs if rule_of(old).refinable)


def _advice_for(problem: DiscreteProblem, usual_advice: str) -> str:
    if problem.needs_splitting():
        return f"{usual_advice} {SPLIT_ADVICE}"
    if resolution(*problem.forms).off_diagonal_error > DEFAULT_RTOL / 100:
        return f"{usual_advice} {OFF_DIAGONAL_ADVICE}"
    if problem.T.singularity == UNBOUNDED:
        return UNBOUNDED_ADVICE
    for S in problem.nodal_data:
        if isinstance(S, Diagonal) and S.approximate and not rule_of(S.domain).pointwise:
            return _MORE_NODES  # Refinement would need this multiplier beyond its last node.
    return usual_advice


# With a tolerance: refine the mesh until the result converges.


def _compute_to_tolerance(
    computation: Computation[Result], forms: tuple[Form, ...], tol: float
) -> tuple[Result, Outcome]:
    """Return the result on spaces where its error is at most ``tol``, or else the best one."""
    initial, name = DiscreteProblem(*forms), computation.name
    if computation.warn_above is None:
        initial.require_refinable()
    if not initial.spaces:
        return computation.compute(*forms), _assess_nodal_data(computation, initial, initial, tol)
    estimator = _ResultEstimator(computation)
    try:
        start = _with_enough_nodes(initial.cut_at_jumps(), computation.min_nodes)
        refinement = refine_adaptively(start, estimator, tol, computation.max_nodes)
    except (CannotRemake, LookupError) as reason:  # A kernel may look its nodes up in a table.
        return computation.compute(*forms), _comparison_failed(name, reason)
    result = estimator.fine_results[refinement.best]
    required = computation.warn_above or tol
    if refinement.error > required:
        message = refinement.failure_message(name, required, computation.cause_of_slow_convergence)
        return result, Outcome(Accuracy.INACCURATE, message)
    return result, _assess_nodal_data(computation, initial, refinement.best, required)


def _with_enough_nodes(problem: DiscreteProblem, count: int) -> DiscreteProblem:
    """Refine uniformly until the operator has ``count`` rows and columns."""
    while min(problem.T.shape) < count:
        T = problem.T
        replacements = {X: finer(X) for X in (T.domain, T.codomain) if X.dim < count}
        cannot_grow = any(new.dim == old.dim for old, new in replacements.items())
        if cannot_grow or not within_size_limits(problem, replacements):
            raise ValueError(
                f"k is {count:,}, but {T!r} has fewer terms on all spaces within limits."
            )
        problem = problem.with_spaces(replacements)
    return problem


def _assess_nodal_data(
    computation: Computation[Result], initial: DiscreteProblem, final: DiscreteProblem, tol: float
) -> Outcome:
    """Check the values that have no function behind them, which refinement only interpolates."""
    for S in initial.nodal_data:
        if not isinstance(S, Diagonal) and computation.warn_above is not None:
            continue  # The kernel of a matrix is the interpolant, by definition.
        if isinstance(S, Diagonal) and isinstance(rule_of(S.domain), Indices) and final is initial:
            continue  # The result does not depend on the multiplier beyond its last term.
        tail = relative_tail(S)
        if tail > max(tol, 1e-12):
            return Outcome(
                Accuracy.UNKNOWN,
                f"The accuracy of {computation.name} is unknown, and may be far from {tol:.1e}: a "
                "matrix, a Vector or a Multiplication in the problem is known only at the nodes, "
                f"which resolve it to about {tail:.0e}. Build it on more nodes, with breaks "
                "where it is not smooth, or if the space allows, give a function in its place.",
            )
    return _ACCURATE


class _ResultEstimator(Generic[Result]):
    """The `Estimator` of a result. It estimates the error of the finer of each pair of results."""

    def __init__(self, computation: Computation[Result]) -> None:
        self._computation = computation
        #: The problem of the latest call, and its result.
        self._current: tuple[DiscreteProblem, Result] | None = None
        #: The finer result of the previous step, and its error.
        self._previous_step: tuple[Result, float] | None = None
        self._safety_factor = 10.0  # Until a rate is known, convergence is assumed to be slow.
        #: The finer result for each problem, which is what the user gets.
        self.fine_results: dict[DiscreteProblem, Result] = {}

    def __call__(self, problem: DiscreteProblem, fixed: Collection[HilbertSpace]) -> ErrorEstimate:
        compute = self._computation.compute
        if self._current is None or self._current[0] is not problem:
            self._current = problem, compute(*problem.forms)
        leaf_map = problem.comparison_map(fixed)
        remade = problem.remake(leaf_map)
        coarse, fine = self._current[1], compute(*remade)
        if problem.at_size_limit:
            coarse, fine = fine, coarse
        if not fixed:
            self.fine_results[problem] = fine

        change, at_nodes = self._computation.difference(coarse, fine)
        # The finer result still has the part of the error that does not show in the change.
        error = change * (1 / visible_fraction(problem) - 1)
        X, Y = remade[0].domain, remade[0].codomain
        if at_nodes is not None and len(at_nodes) == X.dim:
            x_errors = _weighted_by_piece(at_nodes, X)
        else:
            x_errors = np.zeros(X.dim)
        is_full_step = not (fixed or problem.at_size_limit)
        previous_error = self._previous_step[1] if self._previous_step else 0.0
        safety_factor = self._update_safety_factor(fine, error) if is_full_step else 1.0
        if error > ROUNDING_LEVEL and resolution(*problem.forms).off_diagonal_error > error / 100:
            # Two meshes may agree by chance, so the previous step must have been small too.
            safety_factor = max(safety_factor, _OFF_DIAGONAL_SAFETY, previous_error / error)
        return ErrorEstimate(
            error=error,
            scale=1.0,
            y_errors=np.zeros(Y.dim),
            x_errors=x_errors,
            indicators=cache(partial(error_indicators, problem, leaf_map)),
            safety_factor=safety_factor,
        )

    def _update_safety_factor(self, result: Result, error: float) -> float:
        """Return how many times larger than its estimate the error of a result may be.

        Near a strong singularity, convergence is only linear. The error is then the tail of a
        geometric series, as in Aitken's extrapolation.
        """
        previous_step, self._previous_step = self._previous_step, (result, error)
        if error < ROUNDING_LEVEL:  # Rounding errors have no rate.
            self._safety_factor = 1.0
        elif previous_step:
            previous_result, previous_error = previous_step
            if error < 0.3 * previous_error:  # Fast convergence leaves a negligible tail.
                self._safety_factor = 1.0
            elif error < 0.97 * previous_error:
                rate = error / previous_error
                step = self._computation.difference(previous_result, result).error
                self._safety_factor = max(1.0, step * rate / (1 - rate) / error)
        return self._safety_factor


def _weighted_by_piece(errors: Array, space: HilbertSpace) -> Array:
    """Scale the error at each node to what it would add to the norm, if it filled its piece."""
    return np.asarray(errors * np.sqrt(_piece_weights(rule_of(space))))


def _piece_weights(rule: Rule) -> Array:
    """Return, for each node, the measure of the piece that holds it."""
    if isinstance(rule, ProductRule):
        return np.concatenate([_piece_weights(factor) for factor in rule.factors])
    nodes_per_piece = rule.n if isinstance(rule, IntervalRule) else 1
    decay = rule.envelope(rule.nodes) ** 2  # An error cannot fill a tail without decaying.
    totals = (rule.weights * decay).reshape(-1, nodes_per_piece).sum(axis=1)
    return np.asarray(totals.repeat(nodes_per_piece) / decay)
