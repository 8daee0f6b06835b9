"""All that some operators were made from, and the same steps on other spaces."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import Adjoint
from hsops.algebra._form import Form
from hsops.algebra._recipe import AtNodes, Tape, replay, tape
from hsops.algebra._rules import recipe_of
from hsops.kernels._resample import Change, moved
from hsops.kernels._sampled import Sampled
from hsops.kernels._values import kernel
from hsops.spaces._space import HilbertSpace, rule_of, with_rule

#: Takes an operator that has no parts to other spaces.
Move: TypeAlias = Callable[[Form], Form]

MAX_CELLS = 2**25  # In the finest operator that a search builds unasked.
_CROSSING = 48  # Lines of a kernel along which to look between an edge and its nearest node.


def finer(space: HilbertSpace) -> HilbertSpace:
    """Return a space of twice the resolution, or the space itself if nothing was discretised."""
    return space if rule_of(space).exact else with_rule(space, rule_of(space).finer())


def too_fine(X: HilbertSpace, Y: HilbertSpace) -> bool:
    """Tell whether an operator between these spaces is more than a search may build."""
    return X.dim * Y.dim > MAX_CELLS or max(X.dim, Y.dim) > 2**20


def moving(change: Change) -> Move:
    """Return the move that goes with a change of spaces. It makes each thing once."""
    return cache(partial(moved, cache(change)))


class Origin:
    """An operator ``T``, and any others that must share its spaces, with what they came from."""

    def __init__(self, *forms: Form) -> None:
        self.forms, self.T = forms, forms[0]
        self._kept, self._anew = (
            [tape(recipe_of(T, anew=anew)) for T in forms] for anew in (False, True)
        )
        given, kept = _operators_on(self._anew), _operators_on(self._kept)
        self.has_recipes, self.parts = set(given) != set(kept), {*given, *kept}
        #: The operators that hold the values of a function at nodes that could be finer.
        self.functions = [S for S in given if isinstance(S, Sampled) and S.approximate]
        every = (space for S in (*forms, *given) for space in (S.domain, S.codomain))
        #: The spaces in it that could be finer.
        self.spaces = list(dict.fromkeys(space for space in every if not rule_of(space).exact))
        self._revealed: dict[HilbertSpace, HilbertSpace] = {}

    def remade(self, move: Move, *, anew: bool = True) -> list[Form]:
        """Return the operators on other spaces. Unless ``anew``, stored values are kept."""
        return [replay(entries, move) for entries in (self._anew if anew else self._kept)]

    def wants_splitting(self) -> bool:
        """Tell whether a kernel in it is not smooth on the diagonal, and was not so declared."""
        steps = (entry[0] for own in self._anew for entry in own if isinstance(entry, tuple))
        if any(isinstance(step, AtNodes) for step in steps):
            return False  # Bounds do not apply to a split kernel, so that would be no mend.
        return any(S.wants_splitting() for S in self.functions)

    @cached_property
    def at_the_limit(self) -> bool:
        """Whether finer spaces would be too large."""
        dense = (S for S in self.parts if S.stored)
        return any(finer(S.domain).dim * finer(S.codomain).dim > 4 * MAX_CELLS for S in dense)

    def to_compare(self, hold: Collection[HilbertSpace] = ()) -> Move:
        """Return the move to finer spaces. At the limit, coarser ones are the best to be had."""
        if self.at_the_limit:
            return moving(lambda X: with_rule(X, rule_of(X).coarser()) if X in self.spaces else X)
        return moving(lambda X: X if X in hold else finer(self.revealed(X)))

    def revealed(self, space: HilbertSpace) -> HilbertSpace:
        """Return the space with further breaks, where a function does something between nodes."""
        if space not in self._revealed:
            rule = rule_of(space)
            for side in (own for S in self.functions for own in (S, Adjoint(S))):
                if side.codomain == space:
                    with suppress(ValueError):  # A function may well fail so near an edge.
                        rule = rule.revealing(partial(_along_y, side))
            self._revealed[space] = with_rule(space, rule)
        return self._revealed[space]


def _operators_on(tapes: list[Tape]) -> list[Form]:
    return list(dict.fromkeys(S for own in tapes for S in own if not isinstance(S, tuple)))


def _along_y(T: Form, y: Array) -> Array:
    X, Y = rule_of(T.domain), rule_of(T.codomain)
    x = X.nodes[:: 1 + len(X.nodes) // _CROSSING]
    values = kernel(T, Y.points(y).new_axis(), X.points(x[None]))
    return np.where(np.isfinite(values), values, 0)
