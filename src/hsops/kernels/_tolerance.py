"""A result to a given tolerance: computed on ever finer spaces, until it converges."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache, partial
from typing import Generic

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import Form
from hsops.algebra._recipe import CannotRemake
from hsops.algebra._stored import Diagonal
from hsops.kernels._computation import (
    Accuracy,
    Computation,
    Outcome,
    Result,
    unknown,
)
from hsops.kernels._error import Comparison, guides, visible_share
from hsops.kernels._origin import Origin, finer
from hsops.kernels._refine import fits, search
from hsops.kernels._screen import tail
from hsops.spaces._discrete import Indices
from hsops.spaces._interval import Piecewise
from hsops.spaces._space import HilbertSpace, rule_of


def refine_result(
    computation: Computation[Result], forms: tuple[Form, ...], tol: float
) -> tuple[Result, Outcome]:
    """Return the result from spaces so fine that it moved by less than ``tol``, or the best one."""
    start, name = Origin(*forms), computation.name
    if computation.warn_above is None:
        start.require_refinable()
    if not start.spaces:
        return computation.compute(*forms), _assess_given_values(computation, start, start, tol)
    judge = _Judge(computation)
    try:
        first = _with_enough_nodes(start.cut_at_jumps(), computation.min_nodes)
        found = search(first, judge, tol, computation.max_nodes)
    except (CannotRemake, LookupError) as reason:  # A kernel may read a table of the nodes.
        return computation.compute(*forms), unknown(name, reason)
    result, wanted = judge.finer_results[found.origin], computation.warn_above or tol
    if found.error > wanted:
        return result, Outcome(Accuracy.INACCURATE, found.failure(name, wanted))
    return result, _assess_given_values(computation, start, found.origin, wanted)


def _with_enough_nodes(origin: Origin, count: int) -> Origin:
    while min(origin.T.shape) < count:
        spaces = {X: finer(X) for X in (origin.T.domain, origin.T.codomain) if X.dim < count}
        if any(new.dim == X.dim for X, new in spaces.items()) or not fits(origin, spaces, np.inf):
            raise ValueError(
                f"k is {count:,}, but {origin.T!r} has fewer terms on all spaces within limits."
            )
        origin = origin.moved_to(spaces)
    return origin


def _assess_given_values(
    computation: Computation[Result], start: Origin, final: Origin, tol: float
) -> Outcome:
    """Judge the values that have no function behind them, which refinement only interpolates."""
    for S in start.given_values:
        if not isinstance(S, Diagonal) and computation.warn_above is not None:
            continue  # The kernel of a matrix is by definition the interpolant.
        if isinstance(S, Diagonal) and isinstance(rule_of(S.domain), Indices) and final is start:
            continue  # The result does not depend on the multiplier beyond the cut.
        if (share := tail(S)) > max(tol, 1e-12):
            return Outcome(
                Accuracy.UNKNOWN,
                f"The accuracy of {computation.name} is unknown, and may be far from {tol:.1e}: a "
                "matrix, a Vector or a Multiplication in the problem is known only at the nodes, "
                f"which resolve it to about {share:.0e}. Build it on more nodes, with breaks "
                "where it is not smooth, or if the space allows, give a function in its place.",
            )
    return Outcome()


class _Judge(Generic[Result]):
    """Tells the search how much a result changes on finer spaces, and keeps the finer results."""

    def __init__(self, computation: Computation[Result]) -> None:
        self._computation = computation
        self._latest: tuple[Origin, Result] | None = None
        self._previous: tuple[Result, float] | None = None
        self._safety_factor = 10.0
        self.finer_results: dict[Origin, Result] = {}

    def __call__(self, origin: Origin, hold: Collection[HilbertSpace]) -> Comparison:
        compute = self._computation.compute
        if self._latest is None or self._latest[0] is not origin:
            self._latest = origin, compute(*origin.forms)
        move = origin.to_compare(hold)
        others = origin.remade(move)
        coarse, fine = self._latest[1], compute(*others)
        if origin.at_the_limit:
            coarse, fine = fine, coarse
        if not hold:
            self.finer_results[origin] = fine
        error, at_nodes = self._computation.difference(coarse, fine)
        m, n = others[0].shape
        known = at_nodes is not None and len(at_nodes) == n
        in_cols = _weighed(at_nodes, others[0].domain) if known else np.zeros(n)
        # The finer result has the part of the error that does not show in the change.
        error *= 1 / visible_share(origin) - 1
        safety_factor = 1.0 if hold or origin.at_the_limit else self._safety_factor_for(fine, error)
        where = cache(partial(guides, origin, move))
        return Comparison(error, 1.0, np.zeros(m), in_cols, where, safety_factor)

    def _safety_factor_for(self, result: Result, change: float) -> float:
        """Return how many times its change the error of a result may be.

        Near a strong singularity each step gains only a fixed share. The error is then the rest of
        a geometric series, as in Aitken's method. Until a rate is known, it is taken to be slow.
        """
        previous, self._previous = self._previous, (result, change)
        if change < 1e-11 or (previous and change < 0.3 * previous[1]):
            self._safety_factor = (
                1.0  # Rounding errors have no rate, and fast convergence leaves no rest.
            )
        elif previous and change < 0.97 * previous[1]:
            rate, step = change / previous[1], self._computation.difference(previous[0], result)
            self._safety_factor = max(1.0, step.error * rate / (1 - rate) / change)
        return self._safety_factor


def _weighed(errors: Array | None, space: HilbertSpace) -> Array:
    """Weigh the error at each node by what its piece adds to the norm."""
    rule = rule_of(space)
    n = rule.n if isinstance(rule, Piecewise) else 1
    return np.asarray(errors * np.sqrt(rule.weights.reshape(-1, n).sum(axis=1).repeat(n)))
