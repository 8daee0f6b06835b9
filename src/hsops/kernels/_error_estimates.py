"""Two estimates of the discretisation error of an operator.

`resolution` is the cheap one. If the nodes interpolate a kernel with a relative error ``d``, then
the discrete operator is within about ``d`` of the true one, in norm. So ``d`` times the condition
number of a result bounds its error. As in Chebfun, ``d`` is read from the last coefficients in the
orthogonal polynomials of the rule. The bound is often far too large: it can show that a result is
accurate, but never that it is inaccurate.

`compare_with_refined` is the sharp one. It remakes the operator on spaces whose nodes lie ``r``
times closer together. If the error is proportional to their spacing, then::

    error = change / (1 - 1 / r)

That is Richardson's estimate for a method of first order. It errs on the large side for any faster
convergence. The change is measured in the margins ``T 1`` and ``T* 1``, and in the leading singular
values.

Source, for the first: J. L. Aurentz and L. N. Trefethen, "Chopping a Chebyshev series", 2017.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from hsops._arrays import EPS, Array, norm
from hsops.algebra._compound import Adjoint, leaves
from hsops.algebra._form import UNBOUNDED, CannotRemake, Form, Recipe, fold
from hsops.algebra._norms import hs_norm
from hsops.algebra._rules import combine, without_multiplier
from hsops.algebra._spectral import leading_triplets
from hsops.algebra._stored import Diagonal, Sparse
from hsops.errors import ConvergenceWarning, InfeasibleError, _warn
from hsops.kernels._galerkin import is_at_points
from hsops.kernels._interpolation_error import relative_tail
from hsops.kernels._resampling import DiscreteProblem, Interpolated, LeafMap
from hsops.kernels._sampled import Sampled
from hsops.spaces._space import HilbertSpace, rule_of, transfer

#: A vertex of the graph that says how an operator was made.
Vertex: TypeAlias = Recipe | Form

SPLIT_ADVICE = 'The kernel is not smooth on the diagonal; build it with singular="diagonal".'
OFF_DIAGONAL_ADVICE = (
    "A split kernel is not smooth away from its diagonal either. If that is at a fixed point, put "
    "it in breaks. Otherwise its integrals converge slowly, and need many more nodes."
)
UNBOUNDED_ADVICE = (
    "A weakly singular kernel at sample points is unbounded on L2, so its singular values and "
    "its solutions of least norm have no limit. Call lstsq with order=1, damp or noise, and if "
    "need be tol; or with none of these, on fewer nodes than there are points."
)

# A product with a multiplier has a higher degree than its factors, and the reciprocal of a
# multiplier may be far less smooth than it is. So even a resolved one counts as having this error.
_MIN_MULTIPLIER_ERROR = 1e-6
_COMPARED_SINGULAR_VALUES = 5


class Resolution(NamedTuple):
    """The largest relative errors in some functions. Nodal data from the user count as exact."""

    #: The error of interpolation, which is the ``d`` above.
    error: float = 0.0
    #: The part of it that shows in the integrals of the functions.
    quadrature_error: float = 0.0
    #: The error in the user's multipliers. No comparison can show it, as they have no function.
    multiplier_error: float = 0.0
    #: The error in the integrals of split kernels that are not smooth away from the diagonal.
    off_diagonal_error: float = 0.0


#: With this cache, a check at each step of a user's iteration examines only the new step.
_resolutions: WeakKeyDictionary[Vertex, Resolution] = WeakKeyDictionary()


def resolution(*forms: Form) -> Resolution:
    """Return how well the nodes resolve all the functions that went into some operators."""
    roots: list[Vertex] = [S for T in forms if T.approximate for S in leaves(T) if S.approximate]
    return _worst_of([fold(root, _unexamined_inputs, _cached_resolution) for root in roots])


def _worst_of(resolutions: list[Resolution]) -> Resolution:
    return Resolution(*(max(field) for field in zip(*resolutions, strict=True)))


def _unexamined_inputs(vertex: Vertex) -> Sequence[Vertex]:
    if vertex in _resolutions:
        return ()
    if isinstance(vertex, Recipe):
        return vertex.inputs
    return [vertex.recipe] if vertex.recipe else ()


def _cached_resolution(vertex: Vertex, of_inputs: list[Resolution]) -> Resolution:
    if vertex not in _resolutions:
        _resolutions[vertex] = _worst_of([*of_inputs, _resolution_of_vertex(vertex)])
    return _resolutions[vertex]


def _resolution_of_vertex(vertex: Vertex) -> Resolution:
    """Return the errors of one vertex, without those of its inputs."""
    if isinstance(vertex, Recipe):  # A recipe with no inputs could not be kept or pickled.
        return Resolution(0.0 if vertex.inputs else np.inf)
    if not vertex.approximate:
        return Resolution()
    tail = relative_tail(vertex)
    if isinstance(vertex, Sampled):  # A finer rule may find a feature that lies between the nodes.
        return Resolution(
            error=max(tail, vertex.quadrature_error, vertex.off_diagonal_error),
            quadrature_error=vertex.quadrature_error,
            off_diagonal_error=vertex.off_diagonal_error,
        )
    if not isinstance(vertex, Diagonal):
        return Resolution(tail)
    # A sequence need not decay, and a multiplier that has a recipe is compared like any result.
    is_users_function = rule_of(vertex.domain).bounding_box() is not None and not vertex.recipe
    return Resolution(
        error=max(tail, _MIN_MULTIPLIER_ERROR), multiplier_error=tail if is_users_function else 0.0
    )


class ErrorEstimate(NamedTuple):
    """The error of an operator or a result, from the same one on refined spaces."""

    error: float
    #: The size of the operator or result, in the units of ``error``.
    scale: float
    #: The change at each node of the refined codomain, and of the refined domain.
    y_errors: Array
    x_errors: Array
    #: Computes an estimate for each function in the problem. They show where nodes are needed.
    indicators: Callable[[], tuple[ErrorEstimate, ...]] = tuple
    #: If convergence is slow, the true error may be this many times ``error``.
    safety_factor: float = 1.0


def estimate_error(T: Form) -> float:
    """Estimate the discretisation error of ``T``, and warn of a kernel that should be split."""
    problem = DiscreteProblem(T)
    problem.require_refinable()
    if is_exact(problem):
        return 0.0
    try:
        estimate = compare_with_refined(problem)
    except CannotRemake as reason:
        warn_of_unknown_error(reason)
        return np.inf
    if estimate.error > 1e-12 * estimate.scale and problem.needs_splitting():
        _warn(f"The error is about {estimate.error:.1e}. {SPLIT_ADVICE}", ConvergenceWarning)
    return estimate.error


def is_exact(problem: DiscreteProblem) -> bool:
    """Tell whether finer spaces would give the same operator, because it holds only nodal data."""
    if problem.T.approximate:
        return False
    return not (problem.spaces and any(S.multiplier_unknown for S in problem.nodal_data))


def warn_of_unknown_error(reason: CannotRemake) -> None:
    """Warn that an operator cannot be remade on other spaces."""
    _warn(
        f"The error of this operator is unknown, since {reason}. Refine its kernels first.",
        ConvergenceWarning,
    )


def compare_with_refined(
    problem: DiscreteProblem, fixed: Collection[HilbertSpace] = ()
) -> ErrorEstimate:
    """Estimate the error of ``problem.T`` by refining all of its spaces but the ``fixed`` ones."""
    T, leaf_map = problem.T, problem.comparison_map(fixed)

    def change_to(remade: Form) -> ErrorEstimate:
        if problem.at_size_limit:
            return _change_in_operator(coarse=remade, fine=T)
        return _change_in_operator(coarse=T, fine=remade)

    # Both ways to remake are needed. Consider a projection, K - v (x) e. If v is interpolated and
    # only K is refined, the change is the error in the margins. If v is recomputed, the margins
    # meet their targets on any spaces, and the change is the error in the targets.
    (interpolated,) = problem.remake(leaf_map, recompute=False)
    changes = [change_to(interpolated)]
    if problem.has_recipes:
        with suppress(InfeasibleError):  # Bounds that were tight may be infeasible at other nodes.
            (recomputed,) = problem.remake(leaf_map)
            changes.append(change_to(recomputed))
            if not problem.at_size_limit:
                changes.append(_size_of_difference(combine([(1, recomputed), (-1, interpolated)])))

    largest_change = np.max([change.error for change in changes])
    scale = np.max([change.scale for change in changes])
    return ErrorEstimate(
        error=float(largest_change / visible_fraction(problem) + 4 * EPS * scale),
        scale=float(scale),
        y_errors=np.max([change.y_errors for change in changes], axis=0),
        x_errors=np.max([change.x_errors for change in changes], axis=0),
        indicators=cache(partial(error_indicators, problem, leaf_map)),
    )


def visible_fraction(problem: DiscreteProblem) -> float:
    """Return ``1 - 1 / r``, the fraction of a first-order error that one refinement removes."""
    if problem.at_size_limit:
        return 0.5
    return min((1 - 1 / rule_of(X).refinement_ratio() for X in problem.spaces), default=0.5)


def error_indicators(problem: DiscreteProblem, leaf_map: LeafMap) -> tuple[ErrorEstimate, ...]:
    """Return the change in the margins of each function, which shows where it needs more nodes."""
    if problem.at_size_limit:
        return ()
    return tuple(_change_in_margins(S, leaf_map(S)) for S in problem.functions)


def _change_in_operator(coarse: Form, fine: Form) -> ErrorEstimate:
    """Return the largest change in the margins, the leading singular values and the norm."""
    in_margins = _change_in_margins(coarse, fine)
    if fine.singularity == UNBOUNDED:  # Its singular values have no limit.
        return in_margins
    if not coarse.stored and any(isinstance(S, Interpolated | Sparse) for S in leaves(fine)):
        # A sparse or matrix-free part is exact, and ARPACK could take very long over its singular
        # values. They change no more than the low-rank terms, which are measured separately.
        return in_margins
    coarse, fine = without_multiplier(coarse), without_multiplier(fine)
    coarse_values, fine_values = (
        leading_triplets(S, min(_COMPARED_SINGULAR_VALUES, *S.shape)).values for S in (coarse, fine)
    )
    coarse_values = np.pad(coarse_values, (0, len(fine_values) - len(coarse_values)))
    error = max(in_margins.error, np.abs(fine_values - coarse_values).max())
    has_tail = not (rule_of(coarse.domain).pointwise and rule_of(coarse.codomain).pointwise)
    if has_tail and not coarse.split:  # The norm shows what lies beyond the last node.
        error = max(error, abs(hs_norm(fine) - hs_norm(coarse)))
    return in_margins._replace(error=error, scale=float(fine_values[0]))


def _change_in_margins(coarse: Form, fine: Form) -> ErrorEstimate:
    coarse_rows, fine_rows = _row_margin(coarse), _row_margin(fine)
    coarse_cols, fine_cols = _row_margin(Adjoint(coarse)), _row_margin(Adjoint(fine))
    has_poles = any(isinstance(S, Sampled) and S.has_poles_at_points for S in leaves(fine))
    if fine.singularity == UNBOUNDED or (has_poles and fine.split):
        # A sum of the kernel over sample points is infinite at each, so only the integrals count.
        if is_at_points(fine.codomain):
            coarse_cols, fine_cols = 0 * coarse_cols, 0 * fine_cols
        elif is_at_points(fine.domain):
            coarse_rows, fine_rows = 0 * coarse_rows, 0 * fine_rows
    row_change = fine_rows - transfer(coarse_rows, coarse.codomain, fine.codomain)
    col_change = fine_cols - transfer(coarse_cols, coarse.domain, fine.domain)
    scale = _size_of_vectors(fine, fine_rows, fine_cols).error
    return _size_of_vectors(fine, row_change, col_change)._replace(scale=scale)


def _row_margin(T: Form) -> Array:
    return T.apply(rule_of(T.domain).probe())


def _size_of_difference(D: Form) -> ErrorEstimate:
    """Measure an operator on its leading singular vectors, since its margins may well be zero."""
    left, (value,), right = leading_triplets(D, 1)
    y, x = D.codomain.unwhitened(left[0]), D.domain.unwhitened(right[0])
    # Apply it to vectors as large as the constant 1, so that the images compare with margins.
    x_norm, y_norm = (norm(X.whitened(rule_of(X).probe())) for X in (D.domain, D.codomain))
    estimate = _size_of_vectors(D, value * x_norm * y, value * y_norm * x)
    return estimate._replace(error=max(estimate.error, value))


def _size_of_vectors(T: Form, y: Array, x: Array) -> ErrorEstimate:
    """Measure a vector of the codomain and one of the domain, both in norm and node by node."""

    def measure(space: HilbertSpace, values: Array) -> tuple[Array, float]:
        coords = space.whitened(values)
        return np.abs(values if rule_of(space).pointwise else coords), norm(coords)

    y_errors, y_norm = measure(T.codomain, y)
    x_errors, x_norm = measure(T.domain, x)
    error = float(max(y_errors.max(), y_norm, x_errors.max(), x_norm))
    return ErrorEstimate(error, 0.0, y_errors, x_errors)
