"""The discretisation error of an operator: how much it changes when made on finer spaces."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norm
from hsops.errors import ConvergenceWarning, InfeasibleError, _warn
from hsops.operators._operator import Change, HSOperator
from hsops.operators._recipe import Forgotten, recipe_of, replay, tape
from hsops.spaces._space import HilbertSpace, rule_of, with_rule

MAX_CELLS = 2**25  # In the finest operator that a search builds unasked.
_LEADING = 5
_CROSSING = 48  # Lines of a kernel along which to look between an edge and its nearest node.

SPLIT_IT = 'The kernel is not smooth on the diagonal; build it with singular="diagonal".'


class Comparison(NamedTuple):
    """An operator beside itself on finer spaces."""

    error: float
    size: float
    in_rows: Array  #: The change in its images, at each finer node of the codomain.
    in_cols: Array


def finer(space: HilbertSpace) -> HilbertSpace:
    """Return a space of twice the resolution, or the space itself if nothing was discretised."""
    return space if rule_of(space).exact else with_rule(space, rule_of(space).finer())


def is_exact(T: HSOperator) -> bool:
    """Tell whether every space in the operator is a finite one."""
    return not Origin(T).spaces


def too_fine(X: HilbertSpace, Y: HilbertSpace) -> bool:
    """Tell whether an operator between these spaces is more than a search may build."""
    return X.dim * Y.dim > MAX_CELLS or max(X.dim, Y.dim) > 2**20


class Origin:
    """An operator with all that it was made from."""

    def __init__(self, T: HSOperator) -> None:
        self.T = T
        self._kept, self._anew = (tape(recipe_of(T, anew=anew)) for anew in (False, True))
        #: The operators that were given, and those among them that hold a function's values.
        self.given = [S for S in self._anew if not isinstance(S, tuple)]
        self.functions = [S for S in self.given if S._from_function]
        self.parts = {*self._kept_parts(), *self.given}
        every = (space for S in (T, *self.given) for space in (S.domain, S.codomain))
        #: The spaces in it that could be finer.
        self.spaces = list(dict.fromkeys(space for space in every if not rule_of(space).exact))
        self.revealed = cache(self._revealed)

    def _kept_parts(self) -> list[HSOperator]:
        return [S for S in self._kept if not isinstance(S, tuple)]

    def remade(self, change: Change) -> HSOperator:
        """Return the operator as it would be, had it been made on other spaces."""
        return replay(self._anew, partial(_resampled, cache(change)))

    def wants_splitting(self) -> bool:
        """Tell whether a kernel in it is not smooth on the diagonal, and was not so declared."""
        steps = (entry[0] for entry in self._anew if isinstance(entry, tuple))
        if any(getattr(step, "at_nodes", False) for step in steps):
            return False  # Bounds do not apply to a split kernel, so that would be no mend.
        return any(S._wants_splitting() for S in self.functions)

    @cached_property
    def at_the_limit(self) -> bool:
        """Whether finer spaces would be too large."""
        dense = (S for S in self.parts if S._stored())
        return any(finer(S.domain).dim * finer(S.codomain).dim > 4 * MAX_CELLS for S in dense)

    def compare(self, hold: Collection[HilbertSpace] = ()) -> tuple[Comparison, list[Comparison]]:
        """Return what finer spaces change in the operator, and in each function that it holds."""
        change: Change = cache(lambda X: X if X in hold else finer(self.revealed(X)))
        if self.at_the_limit:  # The error of a coarser form is the best that can be had.
            change = cache(lambda X: with_rule(X, rule_of(X).coarser()) if X in self.spaces else X)

        def difference(S: HSOperator) -> Comparison:
            return _difference(S, self.T) if self.at_the_limit else _difference(self.T, S)

        moved = cache(partial(_resampled, change))
        # With its stored values kept, a projection shows the error in its margins. Made anew, it
        # meets them on any spaces, and shows the error in its targets.
        kept = replay(self._kept, moved)
        found = [difference(kept)]
        if set(self.given) != set(self._kept_parts()):
            with suppress(InfeasibleError):  # Bounds that were tight may not hold at other nodes.
                anew = replay(self._anew, moved)
                found += [difference(anew)]
                found += [] if self.at_the_limit else [_largest_effect(anew - kept)]
        error, size, in_rows, in_cols = map(np.maximum.reduce, zip(*found, strict=True))
        # If the error falls in step with the spacing, this much of it shows in the change.
        share = (
            min(1 - 1 / rule_of(X).gain() for X in self.spaces) if not self.at_the_limit else 0.5
        )
        whole = Comparison(float(error / share + 4 * EPS * size), float(size), in_rows, in_cols)
        guides = [] if self.at_the_limit else [_of_margins(S, moved(S)) for S in self.functions]
        return whole, guides

    def _revealed(self, space: HilbertSpace) -> HilbertSpace:
        """Return the space with further breaks, where a function does something between nodes."""
        rule = rule_of(space)
        for S in self.functions:
            for side in (own for own in (S, S.H) if own.codomain == space):
                with suppress(ValueError):  # A function may well fail so near an edge.
                    rule = rule.revealing(partial(_along_y, side))
        return space if rule is rule_of(space) else with_rule(space, rule)


def _resampled(change: Change, T: HSOperator) -> HSOperator:
    same = change(T.domain) is T.domain and change(T.codomain) is T.codomain
    return T if same else T._resampled(change)


def _along_y(T: HSOperator, y: Array) -> Array:
    X, Y = rule_of(T.domain), rule_of(T.codomain)
    x = X.nodes[:: 1 + len(X.nodes) // _CROSSING]
    values = T._kernel(Y.points(y).new_axis(), X.points(x[None]))
    return np.where(np.isfinite(values), values, 0)


def _difference(T: HSOperator, fine: HSOperator) -> Comparison:
    k = min(_LEADING, *T.shape)
    values, fine_values = T._svd(k)[1], fine._svd(min(_LEADING, *fine.shape))[1]
    changes = [np.abs(fine_values - np.pad(values, (0, len(fine_values) - k))).max()]
    if not T._singular and not all(rule_of(S).bounded for S in (T.domain, T.codomain)):
        changes.append(abs(fine.norm() - T.norm()))  # What lies beyond the last node.
    margins = _of_margins(T, fine)
    return margins._replace(error=max(margins.error, *changes), size=float(fine_values[0]))


def _of_margins(T: HSOperator, fine: HSOperator) -> Comparison:
    margins = [S._apply(rule_of(S.domain).probe()) for S in (T, fine, T.H, fine.H)]
    in_rows = margins[1] - rule_of(T.codomain).transfer(margins[0], rule_of(fine.codomain))
    in_cols = margins[3] - rule_of(T.domain).transfer(margins[2], rule_of(fine.domain))
    size = _measured(fine, margins[1], margins[3]).error
    return _measured(fine, in_rows, in_cols)._replace(size=size)


def _largest_effect(D: HSOperator) -> Comparison:
    """Measure a difference where it acts most, since it may well have no margins."""
    left, (value,), right = D._svd(1)
    y, x = D.codomain.unwhitened(left[0]), D.domain.unwhitened(right[0])
    # On a vector as large as the constant 1, so that it compares with a margin.
    on_x, on_y = (norm(S.whitened(rule_of(S).probe())) for S in (D.domain, D.codomain))
    found = _measured(D, value * on_x * y, value * on_y * x)
    return found._replace(error=max(found.error, value))


def _measured(T: HSOperator, y: Array, x: Array) -> Comparison:
    """Measure a vector of the codomain and one of the domain: in norm, and node by node."""

    def sizes(space: HilbertSpace, values: Array) -> Iterator[Array]:
        coords = space.whitened(values)
        yield np.abs(values if rule_of(space).bounded else coords)
        yield np.array(norm(coords))

    in_rows, rows, in_cols, cols = *sizes(T.codomain, y), *sizes(T.domain, x)
    return Comparison(float(max(in_rows.max(), rows, in_cols.max(), cols)), 0.0, in_rows, in_cols)


def error(T: HSOperator) -> float:
    """Estimate the error, and point out a kink that was not declared."""
    origin = Origin(T)
    if not (origin.spaces or T._approximate):
        return 0.0
    try:
        found = origin.compare()[0]
    except Forgotten as reason:
        return unknown_error(reason)
    if found.error > 1e-12 * found.size and origin.wants_splitting():
        _warn(f"The error is about {found.error:.1e}. {SPLIT_IT}", ConvergenceWarning)
    return found.error


def unknown_error(reason: Forgotten) -> float:
    """Say that an operator cannot be made again."""
    _warn(
        f"The error of this operator is unknown, since {reason}. Refine its kernels first.",
        ConvergenceWarning,
    )
    return np.inf
