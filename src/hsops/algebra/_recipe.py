"""How an operator was made, so that it can be made again on other spaces.

``K @ RankOne(u, u)`` holds only two vectors, one of which has the error of ``K`` in it. Whatever
turns a function into stored values in this way leaves a recipe with them.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import NoReturn, TypeAlias

from hsops.algebra._form import Form
from hsops.algebra._graph import fold
from hsops.spaces._sampling import try_to_pickle

Step: TypeAlias = Callable[..., Form]
#: Operators, and steps whose inputs are given by their places earlier in the list.
Tape: TypeAlias = list[Form | tuple[Step, list[int]]]

MAX_KEPT = 2**26  # Numbers that a recipe may keep alive.
_PER_STEP = 64


class CannotRemake(Exception):
    """An operator cannot be made again on other spaces. The message says why."""


class AtNodes(partial[Form]):
    """A step that needs the values of a kernel at the nodes, which a split kernel does not hold."""


class Recipe:
    """``step(*inputs)``. An input is an operator that was given, or the recipe of one."""

    def __init__(self, step: Step, inputs: Sequence[Recipe | Form]) -> None:
        depth = max((own.kept for own in inputs if isinstance(own, Recipe)), default=0)
        given = (own for own in inputs if not (isinstance(own, Recipe) or own.approximate))
        self.kept: int = depth + _PER_STEP + sum(T.stored or sum(T.shape) for T in given)
        self.step, self.inputs = step, inputs
        #: Its results on other spaces; see `replay_once`.
        self.remade: dict[Hashable, Form] = {}

    @classmethod
    def within_limits(cls, step: Step, inputs: Sequence[Recipe | Form]) -> Recipe:
        """Return the recipe, or if it would keep too much alive, one that says so when used."""
        recipe = cls(step, inputs)
        return recipe if recipe.kept <= MAX_KEPT else cls(_too_long, ())

    def __deepcopy__(self, memo: object) -> Recipe:
        return self  # Nothing in it changes, and pickling it could lose the user's functions.

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        # Flat, or a long one would exhaust the stack. And without the user's functions if they
        # cannot be pickled, since the values do not need them.
        if (data := try_to_pickle(tape(self))) is None:
            return Recipe, (_not_pickled, ())
        return _unpickled, (data,)


def _unpickled(data: bytes) -> Recipe | Form:
    made: list[Recipe | Form] = []
    for entry in pickle.loads(data):
        is_step = isinstance(entry, tuple)
        made.append(Recipe(entry[0], [made[k] for k in entry[1]]) if is_step else entry)
    return made[-1]


def _not_pickled() -> NoReturn:
    raise CannotRemake("a function that it came from could not be pickled with it")


def _too_long() -> NoReturn:
    raise CannotRemake("it came from more steps than could be kept")


def tape(root: Recipe | Form, shortcut: Callable[[Recipe], Recipe] = lambda step: step) -> Tape:
    """List all that goes into a recipe, each thing once and after its inputs.

    Each recipe on the way is replaced by its ``shortcut``.
    """
    entries: Tape = []
    shortcut = cache(shortcut)

    def enter(node: Recipe | Form, places: list[int]) -> int:
        entries.append((shortcut(node).step, places) if isinstance(node, Recipe) else node)
        return len(entries) - 1

    fold(root, lambda node: shortcut(node).inputs if isinstance(node, Recipe) else (), enter)
    return entries


def replay(entries: Tape, given: Callable[[Form], Form] = lambda T: T) -> Form:
    """Take the steps again, with ``given(T)`` in place of each operator ``T``."""
    steps = [(k, entry) for k, entry in enumerate(entries) if isinstance(entry, tuple)]
    last_use = {place: k for k, (_, places) in steps for place in places}
    made = {k: given(entry) for k, entry in enumerate(entries) if not isinstance(entry, tuple)}
    for k, (step, places) in steps:
        made[k] = step(*(made[place] for place in places))
        for place in {place for place in places if last_use[place] == k}:
            del made[place]
    return made[len(entries) - 1]


def replay_once(recipe: Recipe, key: Hashable, given: Callable[[Form], Form]) -> Form:
    """Replay a recipe, and keep the result under ``key`` until a longer recipe has used it."""

    def shortcut(step: Recipe) -> Recipe:
        known = step.remade.pop(key, None)
        return step if known is None else Recipe(lambda: known, ())

    result = recipe.remade[key] = replay(tape(recipe, shortcut), given)
    return result
