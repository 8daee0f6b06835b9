"""All that some operators were made from, and the same steps on other spaces."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import Adjoint
from hsops.algebra._form import Form
from hsops.algebra._recipe import AtNodes, Tape, replay, replay_once, tape
from hsops.algebra._rules import recipe_of
from hsops.kernels._resample import Change, moved
from hsops.kernels._sampled import Sampled
from hsops.kernels._values import kernel
from hsops.spaces._interval import Piecewise
from hsops.spaces._slivers import jumps
from hsops.spaces._space import HilbertSpace, rule_of, with_rule

#: Takes an operator that has no parts to other spaces.
Move: TypeAlias = Callable[[Form], Form]

MAX_CELLS = 2**25  # In the finest operator that a search builds unasked.
_MAX_KEPT_CELLS = 2**21
_CROSSING = 48  # Lines of a kernel along which to look between an edge and its nearest node.


def finer(space: HilbertSpace) -> HilbertSpace:
    """Return a space of twice the resolution, or the space itself if there is none."""
    return with_rule(space, rule_of(space).finer()) if rule_of(space).refinable else space


def coarser(space: HilbertSpace) -> HilbertSpace:
    """Return a space with two thirds of the nodes, or the space itself if there is none."""
    return with_rule(space, rule_of(space).coarser()) if rule_of(space).refinable else space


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
        #: Those that the user gave as values at the nodes, with no function behind them.
        self.given_values = [S for S in given if not isinstance(S, Sampled)]
        self._every = [space for S in (*forms, *given) for space in (S.domain, S.codomain)]
        #: The spaces in it that could be finer.
        self.spaces = list(dict.fromkeys(X for X in self._every if rule_of(X).refinable))
        self._revealed: dict[HilbertSpace, HilbertSpace] = {}

    def remade(self, move: Move, *, anew: bool = True) -> list[Form]:
        """Return the operators on other spaces. Unless ``anew``, stored values are kept."""
        return [replay(entries, move) for entries in (self._anew if anew else self._kept)]

    def moved_to(self, spaces: Mapping[HilbertSpace, HilbertSpace]) -> Origin:
        """Return the operators with some of their spaces replaced."""
        return Origin(*self.remade(moving(lambda X: spaces.get(X, X))))

    def cut_at_jumps(self) -> Origin:
        """Put breaks where a function of one variable jumps, such as a right-hand side.

        Halving the pieces instead would gain one digit in seven steps.
        """
        spaces: dict[HilbertSpace, HilbertSpace] = {}
        for S in self.functions:
            Y, rule = S.codomain, rule_of(spaces.get(S.codomain, S.codomain))
            if S.shape[1] == 1 and isinstance(rule, Piecewise):
                with np.errstate(all="ignore"), suppress(ValueError):  # It may have a pole.
                    cut = rule.cut_at(jumps(rule.nodes, partial(_only_column, S)))
                    if len(cut.edges) > len(rule.edges):
                        spaces[Y] = with_rule(Y, cut)
        return self.moved_to(spaces) if spaces else self

    def require_refinable(self) -> None:
        """Refuse to go on if the only nodes are those of a user's own rule."""
        given = [X for X in self._every if not rule_of(X).exact]
        if given and not self.spaces and any(T.approximate for T in self.forms):
            raise ValueError(
                f"{given[0]!r} knows only its nodes, so there is no finer space to compare with. "
                "Build the operator on a second rule and compare the two."
            )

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
            return moving(coarser)
        return moving(lambda X: X if X in hold or X not in self.spaces else finer(self.revealed(X)))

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


def remade_on(change: Change, T: Form, move: Move) -> Form:
    """Return ``T`` made again from its functions, by the ``move`` that goes with ``change``.

    Results of moderate size are kept with the forms, so a kernel is sampled on those spaces once,
    however many expressions it enters.
    """

    def kept(S: Form, make: Move) -> Form:
        if (result := S.remade.get(change)) is None:
            result = make(S)
            if result is not S and result.stored <= max(_MAX_KEPT_CELLS, S.stored):
                S.remade[change] = result
        return result

    def leaf(S: Form) -> Form:
        if S.recipe is None:
            return kept(S, move)
        return replay_once(S.recipe, change, lambda given: kept(given, move))

    return kept(T, lambda S: replay(tape(recipe_of(S, anew=False)), leaf))


def _operators_on(tapes: list[Tape]) -> list[Form]:
    return list(dict.fromkeys(S for own in tapes for S in own if not isinstance(S, tuple)))


def _along_y(T: Form, y: Array) -> Array:
    X, Y = rule_of(T.domain), rule_of(T.codomain)
    x = X.nodes[:: 1 + len(X.nodes) // _CROSSING]
    values = kernel(T, Y.points(y).new_axis(), X.points(x[None]))
    return np.where(np.isfinite(values), values, 0)


def _only_column(T: Form, y: Array) -> Array:
    return _along_y(T, y)[:, 0]
