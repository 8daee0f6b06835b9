"""The discretisation error of an operator: how much it changes when made on finer spaces."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norm
from hsops.algebra._compound import Adjoint, leaves
from hsops.algebra._form import Form
from hsops.algebra._norms import hs_norm
from hsops.algebra._recipe import CannotRemake
from hsops.algebra._rules import combine, without_multiplier
from hsops.algebra._stored import Sparse
from hsops.algebra._svd import leading
from hsops.errors import ConvergenceWarning, InfeasibleError, _warn
from hsops.kernels._origin import Move, Origin
from hsops.kernels._resample import Interpolated
from hsops.spaces._space import HilbertSpace, rule_of, transfer

_LEADING = 5

SPLIT_IT = 'The kernel is not smooth on the diagonal; build it with singular="diagonal".'


class Comparison(NamedTuple):
    """The difference between a result and the same result on finer spaces."""

    error: float
    size: float
    in_rows: Array  #: The change at each finer node of the codomain.
    in_cols: Array
    #: Computes the same for each function that went into it.
    guides: Callable[[], tuple[Comparison, ...]] = tuple
    #: How many times ``error`` the true one may be, if convergence is slow.
    safety_factor: float = 1.0


def compare(origin: Origin, hold: Collection[HilbertSpace] = ()) -> Comparison:
    """Return what finer spaces, but for those in ``hold``, change in an operator."""
    T, move, coarser = origin.T, origin.to_compare(hold), origin.at_the_limit

    def difference(S: Form) -> Comparison:
        return _difference(S, T) if coarser else _difference(T, S)

    # Take a projection, K - v (x) e. With v kept and only K finer, it shows the error in its
    # margins. With v made anew, it meets them on any spaces, and shows the error in its targets.
    (kept,) = origin.remade(move, anew=False)
    found = [difference(kept)]
    if origin.has_recipes:
        with suppress(InfeasibleError):  # Bounds that were tight may not hold at other nodes.
            (anew,) = origin.remade(move)
            found += [difference(anew)]
            found += [] if coarser else [_largest_effect(combine([(1, anew), (-1, kept)]))]
    parts = ((own.error, own.size, own.in_rows, own.in_cols) for own in found)
    error, size, in_rows, in_cols = map(np.maximum.reduce, zip(*parts, strict=True))
    error = float(error / visible_share(origin) + 4 * EPS * size)
    return Comparison(error, float(size), in_rows, in_cols, cache(partial(guides, origin, move)))


def visible_share(origin: Origin) -> float:
    """Return how much of an error shows in a comparison, if it falls in step with the spacing."""
    if origin.at_the_limit:
        return 0.5
    return min((1 - 1 / rule_of(X).closing() for X in origin.spaces), default=0.5)


def guides(origin: Origin, move: Move) -> tuple[Comparison, ...]:
    """Return where each function in an operator needs more nodes."""
    return () if origin.at_the_limit else tuple(_of_margins(S, move(S)) for S in origin.functions)


def _difference(T: Form, fine: Form) -> Comparison:
    margins = _of_margins(T, fine)
    if not T.stored and any(isinstance(S, Interpolated | Sparse) for S in leaves(fine)):
        # A sparse or matrix-free part is exact, and its singular values could take ARPACK very
        # long. They move no more than the low-rank terms, which `compare` measures by themselves.
        return margins
    T, fine = without_multiplier(T), without_multiplier(fine)
    values, fine_values = (leading(S, min(_LEADING, *S.shape)).values for S in (T, fine))
    changes = [np.abs(fine_values - np.pad(values, (0, len(fine_values) - len(values)))).max()]
    if not T.split and not all(rule_of(S).pointwise for S in (T.domain, T.codomain)):
        changes.append(abs(hs_norm(fine) - hs_norm(T)))  # What lies beyond the last node.
    return margins._replace(error=max(margins.error, *changes), size=float(fine_values[0]))


def _of_margins(T: Form, fine: Form) -> Comparison:
    margins = [S.apply(rule_of(S.domain).probe()) for S in (T, fine, Adjoint(T), Adjoint(fine))]
    in_rows = margins[1] - transfer(margins[0], T.codomain, fine.codomain)
    in_cols = margins[3] - transfer(margins[2], T.domain, fine.domain)
    size = _measured(fine, margins[1], margins[3]).error
    return _measured(fine, in_rows, in_cols)._replace(size=size)


def _largest_effect(D: Form) -> Comparison:
    """Measure a difference where it acts most, since it may well have no margins."""
    left, (value,), right = leading(D, 1)
    y, x = D.codomain.unwhitened(left[0]), D.domain.unwhitened(right[0])
    # On a vector as large as the constant 1, so that it compares with a margin.
    on_x, on_y = (norm(S.whitened(rule_of(S).probe())) for S in (D.domain, D.codomain))
    found = _measured(D, value * on_x * y, value * on_y * x)
    return found._replace(error=max(found.error, value))


def _measured(T: Form, y: Array, x: Array) -> Comparison:
    """Measure a vector of the codomain and one of the domain: in norm, and node by node."""

    def sizes(space: HilbertSpace, values: Array) -> Iterator[Array]:
        coords = space.whitened(values)
        yield np.abs(values if rule_of(space).pointwise else coords)
        yield np.array(norm(coords))

    in_rows, rows, in_cols, cols = *sizes(T.codomain, y), *sizes(T.domain, x)
    return Comparison(float(max(in_rows.max(), rows, in_cols.max(), cols)), 0.0, in_rows, in_cols)


def is_exact(origin: Origin) -> bool:
    """Tell whether finer spaces would give the same operator, as it holds only given values."""
    return not (
        origin.T.approximate or (origin.spaces and any(S.opaque for S in origin.given_values))
    )


def error(T: Form) -> float:
    """Estimate the error, and point out a kink that was not declared."""
    origin = Origin(T)
    origin.require_refinable()
    if is_exact(origin):
        return 0.0
    try:
        found = compare(origin)
    except CannotRemake as reason:
        return unknown_error(reason)
    if found.error > 1e-12 * found.size and origin.wants_splitting():
        _warn(f"The error is about {found.error:.1e}. {SPLIT_IT}", ConvergenceWarning)
    return found.error


def unknown_error(reason: CannotRemake) -> float:
    """Say that an operator cannot be made again."""
    _warn(
        f"The error of this operator is unknown, since {reason}. Refine its kernels first.",
        ConvergenceWarning,
    )
    return np.inf
