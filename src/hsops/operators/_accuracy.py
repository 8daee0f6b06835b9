"""The discretisation error of an operator, and the search for spaces that make it small."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norm
from hsops._checks import as_scalar
from hsops.errors import ConvergenceWarning, _warn
from hsops.operators._operator import HSOperator
from hsops.spaces._space import HilbertSpace

MAX_CELLS = 2**25  # In the finest operator that a search builds unasked.
_MAX_STEPS = 30
_LEADING = 5

SPLIT_IT = 'The kernel is not smooth on the diagonal; build it with singular="diagonal".'


class Comparison(NamedTuple):
    """An operator beside itself on finer spaces."""

    error: float
    size: float
    in_rows: Array  #: The change in the margin, at each finer node of the codomain.
    in_cols: Array


def finer(space: HilbertSpace) -> HilbertSpace:
    """Return a space of twice the resolution, or the space itself if nothing was discretised."""
    return space if space._rule.exact else space._with_rule(space._rule.finer())


def is_exact(T: HSOperator) -> bool:
    """Tell whether every space in the operator is a finite one."""
    return T.domain._rule.exact and T.codomain._rule.exact and all(map(is_exact, T._children))


def too_fine(X: HilbertSpace, Y: HilbertSpace) -> bool:
    """Tell whether an operator between these spaces is more than a search may build."""
    return X.dim * Y.dim > MAX_CELLS or max(X.dim, Y.dim) > 2**20


def _compare(T: HSOperator, hold: Iterable[HilbertSpace] = ()) -> Comparison:
    if _at_the_limit(T):  # The error of a coarser form is the best that can be had.
        coarser = cache(lambda space: space._with_rule(space._rule.coarser()))
        found = [_difference(coarse, T) for coarse in T._forms(coarser)]
    else:
        change = cache(lambda space: space if space in hold else finer(space))
        found = [_difference(T, fine) for fine in T._forms(change)]
    return Comparison._make(map(np.maximum.reduce, zip(*found, strict=True)))


def _at_the_limit(T: HSOperator) -> bool:
    return T._stored() > 0 and finer(T.domain).dim * finer(T.codomain).dim > 4 * MAX_CELLS


def _difference(T: HSOperator, fine: HSOperator) -> Comparison:
    k = min(_LEADING, *T.shape)
    values, fine_values = T._svd(k)[1], fine._svd(min(_LEADING, *fine.shape))[1]
    changes = [np.abs(fine_values - np.pad(values, (0, len(fine_values) - k))).max()]
    if not T._singular and not all(S._rule.bounded for S in (T.domain, T.codomain)):
        changes.append(abs(fine.norm() - T.norm()))  # What lies beyond the last node.
    pointwise = []
    for S, fine_S in (T, fine), (T.H, fine.H):
        Y = fine_S.codomain
        margin = S.codomain._rule.transfer(S._apply(S.domain._rule.probe()), Y._rule)
        change = fine_S._apply(fine_S.domain._rule.probe()) - margin
        pointwise.append(np.abs(change if Y._rule.bounded else Y._metric.whiten(change)))
        changes += [pointwise[-1].max(), norm(Y._metric.whiten(change))]
    size = float(fine_values[0])
    return Comparison(float(2 * max(changes) + 4 * EPS * size), size, *pointwise)


def error(T: HSOperator) -> float:
    """Estimate the error, and point out a kink that was not declared."""
    if is_exact(T):
        return 0.0
    found = _compare(T)
    if found.error > 1e-12 * found.size and T._wants_splitting():
        _warn(f"The error is about {found.error:.1e}. {SPLIT_IT}", ConvergenceWarning)
    return float(found.error)


def refine(
    T: HSOperator, tol: float, derive: Callable[[HSOperator], HSOperator] = lambda T: T
) -> HSOperator:
    """Refine the spaces where the error lies, until that of ``derive(T)`` is within ``tol``."""
    tol, best = as_scalar(tol, "tol", least=0), derive(T)
    if is_exact(T):
        return best
    found = _compare(best)
    least, stalled = found.error, 0
    for _ in range(_MAX_STEPS):
        if found.error <= tol or stalled >= (1 if least < 1e-11 * found.size else 4):
            break
        if (step := _next(T, found, tol)) is None:
            break
        T, candidate = step, derive(step)
        found = _compare(candidate)
        stalled = 0 if found.error < least / 1.1 else stalled + 1
        if found.error < least:
            best, least = candidate, found.error
    mend = SPLIT_IT if least > 1e-12 * found.size and T._wants_splitting() else ""
    if least > tol:
        _warn(
            f"refine got the error down to {least:.1e}, not {tol:.1e}, on {best.domain!r}. "
            f"{mend or _diagnosis(T, found)}",
            ConvergenceWarning,
        )
    elif mend:
        _warn(f"{mend} It will then need far fewer nodes.", ConvergenceWarning)
    return best


def _next(T: HSOperator, found: Comparison, tol: float) -> HSOperator | None:
    """Return the operator on the next spaces to try, or None at the limits."""
    X, Y = T.domain, T.codomain
    if _at_the_limit(T):
        return None
    if X == Y:
        sides = [(X, found.error, np.maximum(found.in_rows, found.in_cols))]
    else:  # Blame each side only for what refining it alone would change.
        sides = [
            (X, _compare(T, hold=[Y]).error, found.in_cols),
            (Y, _compare(T, hold=[X]).error, found.in_rows),
        ]
    spaces, worst = {X: X, Y: Y}, max(own for _, own, _ in sides)
    for space, own, pointwise in sides:
        if own >= min(worst, tol / 4) and not space._rule.exact:
            where = pointwise if pointwise.max() > own / 20 else np.full_like(pointwise, own)
            spaces[space] = space._with_rule(space._rule.refined(where, tol / 4))
    inner_spaces = X._rule.exact and Y._rule.exact and T._stored() < MAX_CELLS / 16
    if not inner_spaces and all(new == old for old, new in spaces.items()):
        return None
    if too_fine(finer(spaces[X]), finer(spaces[Y])) or T._stored() > MAX_CELLS:
        return None
    if T._singular and max(spaces[X].dim, spaces[Y].dim) > 2500:
        return None
    return T._resampled(cache(lambda space: spaces.get(space) or finer(space)))


def _diagnosis(T: HSOperator, found: Comparison) -> str:
    if found.error < 1e-11 * found.size:
        return "That is the level of rounding errors."
    if _at_the_limit(T):
        return "Finer spaces would be too large."
    in_y = found.in_rows.max() >= found.in_cols.max()
    name, space, errors = (
        ("y", T.codomain, found.in_rows) if in_y else ("x", T.domain, found.in_cols)
    )
    place = np.round(finer(space)._rule.nodes[errors.argmax()], 4)
    return (
        f"The error is largest near {name} = {place}, where the kernel may be singular, or not "
        "Hilbert-Schmidt. If it has a kink or jump at a fixed point, put that in breaks."
    )
