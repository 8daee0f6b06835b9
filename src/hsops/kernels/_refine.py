"""The search for spaces that make the discretisation error small."""

from collections.abc import Callable, Collection, Iterator
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import Form
from hsops.algebra._recipe import Forgotten
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._accuracy import SPLIT_IT, Comparison, compare, unknown_error
from hsops.kernels._origin import Origin, finer, moving, too_fine
from hsops.spaces._space import HilbertSpace, rule_of, with_rule

#: Says how much something changes when all spaces but some are made finer.
Judge: TypeAlias = Callable[[Origin, Collection[HilbertSpace]], Comparison]

_MAX_STEPS = 30
_MAX_SPLIT = 2500  # Nodes.


def refine(T: Form, tol: float) -> Form:
    """Return the operator on spaces where its error is within ``tol``."""
    best, found = search(Origin(T), compare, tol, "refine")
    if found and 1e-12 * found.size < found.error <= tol and best.wants_splitting():
        _warn(f"{SPLIT_IT} It will then need far fewer nodes.", ConvergenceWarning)
    return best.T


def search(origin: Origin, judge: Judge, tol: float, name: str) -> tuple[Origin, Comparison | None]:
    """Refine the spaces where the error lies, until it is within ``tol``, or warn.

    The errors in the margins of each function that went in are *guides* to where nodes are needed.
    A step has stalled if it gains less than a tenth. The search gives up after four such steps in a
    row, or after one at the level of rounding, and returns the best spaces that it met.
    """
    if not (origin.spaces or origin.T.approximate):
        return origin, None
    try:
        found = judge(origin, ())
    except Forgotten as reason:
        unknown_error(reason)
        return origin, None
    best, least, stalled = origin, found.error, 0
    for _ in range(_MAX_STEPS):
        if found.error <= tol or stalled >= (1 if least < 1e-11 * found.size else 4):
            break
        # What is rough in a function may cancel in the operator, and then it is a false guide.
        guided = found._replace(guides=()) if stalled % 2 else found
        if (step := _next(origin, judge, guided, tol)) is None:
            break
        origin, before, found = step, found, judge(step, ())
        # While a function is far from resolved, what is computed from it may wander.
        nearer = _worst(before) > max(1e-3, 1.1 * _worst(found)) and found.error > found.size / 10
        if found.error > max(10 * least, 1e-6 * found.size):
            least = np.inf  # Something has come into view, which the coarser spaces had missed.
        stalled = 0 if found.error < least / 1.1 or nearer else stalled + 1
        if found.error < least:
            best, least = step, found.error
    if least > tol:
        mend = SPLIT_IT if least > 1e-12 * found.size and origin.wants_splitting() else ""
        _warn(
            f"{name} got the error down to {least:.1e}, not {tol:.1e}, on {best.T.domain!r}. "
            f"{mend or _diagnosis(origin, found)}",
            ConvergenceWarning,
        )
    return best, found._replace(error=least)


def _worst(found: Comparison) -> float:
    return max((guide.error / guide.size for guide in found.guides if guide.size), default=0.0)


def _next(origin: Origin, judge: Judge, found: Comparison, tol: float) -> Origin | None:
    """Return the operators on the next spaces to try, or None at the limits."""
    if origin.at_the_limit:
        return None
    blame = dict.fromkeys(origin.spaces, found.error)
    if len(blame) > 1:  # Blame each space only for what refining it alone would change.
        blame = {X: judge(origin, set(blame) - {X}).error for X in blame}
    spaces = {}
    for X, own in blame.items():
        if own >= min(max(blame.values()), tol / 4):
            rule = rule_of(origin.revealed(X))
            where = np.zeros(len(rule.finer().nodes))
            for errors in _seen_in(X, origin.T, found):
                where = np.maximum(where, errors)
            for S, guide in zip(origin.functions, found.guides, strict=False):
                for errors in _seen_in(X, S, guide) if guide.size else ():
                    where = np.maximum(where, errors * (found.size / guide.size))
            where = where if where.max() > own / 20 else np.full_like(where, own)
            spaces[X] = with_rule(X, rule.refined(where, tol / 4))
    if all(new == old for old, new in spaces.items()):
        return None
    for T in origin.T, *origin.parts:
        X, Y = (spaces.get(space, space) for space in (T.domain, T.codomain))
        if too_fine(finer(X), finer(Y)) or (T.split and max(X.dim, Y.dim) > _MAX_SPLIT):
            return None
    return Origin(*origin.remade(moving(lambda space: spaces.get(space, space))))


def _seen_in(space: HilbertSpace, T: Form, found: Comparison) -> Iterator[Array]:
    sides = (T.codomain, found.in_rows), (T.domain, found.in_cols)
    return (errors for own, errors in sides if own == space)


def _diagnosis(origin: Origin, found: Comparison) -> str:
    if found.error < 1e-11 * found.size:
        return "That is the level of rounding errors."
    if origin.at_the_limit:
        return "Finer spaces would be too large."
    in_y = found.in_rows.max() >= found.in_cols.max()
    name, space, errors = (
        ("y", origin.T.codomain, found.in_rows) if in_y else ("x", origin.T.domain, found.in_cols)
    )
    place = np.round(rule_of(finer(origin.revealed(space))).nodes[errors.argmax()], 4)
    return (
        f"The error is largest near {name} = {place}, where the kernel may be singular, or not "
        "Hilbert-Schmidt. If it has a kink or jump at a fixed point, put that in breaks."
    )
