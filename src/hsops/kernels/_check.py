"""The one check of accuracy, which every result of the operator algebra passes through.

A `Computation` says how to compute a result and how to compare two of them. `checked` does the
rest. The error has two sources, and each gets an `Outcome`.

The error of the discretisation is the change in the result on other spaces. With ``tol``, the
spaces are refined until it is small enough. Without it, the cheapest test that suffices is used:

1. The result is accurate if the nodes resolve all functions well enough for its condition number.
2. Where finer spaces are expensive, it is accurate if coarser ones give the same result.
3. Otherwise it is computed again on finer spaces, and the difference decides.

The error of the linear algebra comes from the computation itself, as a residual or a rounding
error times a condition number.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from hsops._arrays import EPS
from hsops.algebra._compound import leaves
from hsops.algebra._form import Form
from hsops.algebra._recipe import CannotRemake
from hsops.algebra._stored import Diagonal
from hsops.errors import ConvergenceWarning, _warn, _without_warnings
from hsops.kernels._computation import (
    MORE_NODES,
    THRESHOLD,
    Accuracy,
    AlgebraEstimate,
    Computation,
    Outcome,
    Result,
    unknown,
)
from hsops.kernels._error import SPLIT_IT, visible_share
from hsops.kernels._origin import Origin, coarser, finer, moving, remade_on
from hsops.kernels._refine import fits
from hsops.kernels._resample import Change
from hsops.kernels._screen import resolution
from hsops.kernels._tolerance import refine_result
from hsops.spaces._space import HilbertSpace, rule_of

_CHEAP = 512  # Nodes, up to which a comparison with finer spaces takes little time.
_ROUGH = 3e-3  # A function that is resolved no better may have a jump.


def checked(computation: Computation[Result], *forms: Form, tol: float | None = None) -> Result:
    """Compute a result, on finer spaces if ``tol`` needs them, and warn unless it is accurate."""
    if tol is None:
        result = computation.compute(*forms)
        computation.validate(result)
        algebra = computation.algebra_error(result)
        # If the linear algebra has failed, a comparison says nothing, and more nodes are no cure.
        has_failed = not algebra.error <= max(algebra.limit, THRESHOLD)
        nodes = Outcome() if has_failed else _assess(computation, forms, result, algebra.error)
    else:
        result, nodes = refine_result(computation, forms, tol)
        computation.validate(result)
        algebra = computation.algebra_error(result)
    for outcome in nodes, _assess_algebra(computation.name, algebra, tol):
        if outcome.accuracy is not Accuracy.ACCURATE:
            _warn(outcome.message, ConvergenceWarning)
    return result


def _assess_algebra(name: str, algebra: AlgebraEstimate, tol: float | None) -> Outcome:
    if np.isnan(algebra.error):
        return Outcome(Accuracy.UNKNOWN, algebra.message)
    if algebra.error > algebra.limit:
        return Outcome(Accuracy.INACCURATE, algebra.message)
    if tol is not None and algebra.error > 10 * tol:  # The estimate errs on the large side.
        return Outcome(
            Accuracy.INACCURATE,
            f"{name} cannot reach tol={tol:.1e}: rounding errors may be as large as "
            f"{algebra.error:.0e}. Pass a tol above that.",
        )
    return Outcome()


def _assess(
    computation: Computation[Result], forms: tuple[Form, ...], result: Result, rounding: float
) -> Outcome:
    """Judge the discretisation error of a result, which has an error of ``rounding`` besides."""
    T, nodes = forms[0], max(forms[0].shape)
    unresolved, _, in_multipliers = resolution(*forms)
    if unresolved <= max(100, 4 * nodes) * EPS:  # Finer nodes could change only the rounding.
        return Outcome()
    bound = unresolved * computation.condition(result)
    if bound <= THRESHOLD * (1e-4 if nodes <= _CHEAP else 0.5):
        return Outcome()
    try:
        with _without_warnings():
            error, is_upper_bound = _measure(computation, forms, result)
    except (CannotRemake, ValueError, TypeError, LookupError, MemoryError) as reason:
        if bound <= THRESHOLD:
            return Outcome()
        return unknown(computation.name, reason)
    agrees = error <= THRESHOLD or error <= 10 * rounding
    if agrees and not (in_multipliers > _ROUGH and T.stored):
        return Outcome()
    space = next(iter(Origin(*forms).spaces), T.domain)
    if agrees:  # Other spaces got only the interpolant, whose integrals are not the function's.
        return Outcome(
            Accuracy.UNKNOWN,
            f"The nodes of {space!r} do not resolve a Multiplication, which is known only there, "
            f"so the accuracy of {computation.name} is unknown. {MORE_NODES}",
        )
    if is_upper_bound:
        return Outcome(
            Accuracy.UNKNOWN,
            f"The nodes of {space!r} may not resolve this problem: on two thirds of them the "
            f"answer differs by {error:.0e}, and finer spaces would be too large to try. "
            f"{_advice(forms, 'Put the nodes where the functions vary, with breaks.')}",
        )
    return Outcome(
        Accuracy.INACCURATE,
        f"The nodes of {space!r} do not resolve this problem: the answer may have a "
        f"relative error of {error:.0e}. {_advice(forms, computation.advice)}",
    )


def _measure(
    computation: Computation[Result], forms: tuple[Form, ...], result: Result
) -> tuple[float, bool]:
    """Return the error of a result from other spaces, and whether only coarser ones were tried."""

    def remade(change: Change) -> list[Form]:
        move = moving(change)
        return [remade_on(change, T, move) for T in forms]

    T, error, functions = forms[0], np.inf, resolution(*forms)
    is_expensive = T.split or max(T.shape) > _CHEAP or any(S.recipe for S in leaves(T))
    origin = cache(partial(Origin, *forms))
    # Agreement with coarser nodes proves nothing if the functions have features between the nodes.
    if is_expensive and (
        functions.quadrature_error < THRESHOLD / 10 or not fits(origin(), {}, np.inf)
    ):
        smaller = remade(coarser)
        if min(smaller[0].shape) >= computation.min_nodes and _has_fewer_nodes(smaller[0], T):
            error = computation.difference(computation.compute(*smaller), result).error
            if error <= THRESHOLD / 2:
                return error, True
    if not fits(origin(), {}, np.inf):
        return error, True
    if not origin().spaces:
        raise CannotRemake("a function in it is not resolved, and a ProductSpace cannot be refined")
    share = visible_share(origin())
    error = computation.coarse_error(result, computation.compute(*remade(finer))) / share
    # Two rules may misplace a jump alike, by chance. A third is unlikely to.
    may_jump = functions.error > _ROUGH and not is_expensive
    has_third = all(rule_of(X).order >= 12 and finer(X).dim <= _CHEAP for X in origin().spaces)
    if error <= THRESHOLD and may_jump and has_third:  # At low order, that one would be no finer.
        other = computation.compute(*remade(_other_nodes))
        error = max(error, computation.coarse_error(result, other) / share)
    return error, False


def _other_nodes(space: HilbertSpace) -> HilbertSpace:
    """Return a finer space whose nodes follow another pattern than those of `finer`."""
    return finer(finer(coarser(space)))


def _has_fewer_nodes(smaller: Form, T: Form) -> bool:
    """Tell whether each refinable space has lost nodes. One of order 1 has none to lose."""
    pairs = (smaller.domain, T.domain), (smaller.codomain, T.codomain)
    return all(few.dim < many.dim for few, many in pairs if rule_of(many).refinable)


def _advice(forms: tuple[Form, ...], advice: str) -> str:
    origin = Origin(*forms)
    if origin.wants_splitting():
        return f"{advice} {SPLIT_IT}"
    # Refinement would need such a multiplier beyond the nodes at which it was given.
    multipliers = (S for S in origin.given_values if isinstance(S, Diagonal) and S.approximate)
    return MORE_NODES if any(not rule_of(S.domain).pointwise for S in multipliers) else advice
