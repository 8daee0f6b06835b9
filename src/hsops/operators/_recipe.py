"""How an operator was made, so that it can be made again on other spaces.

``K @ RankOne(u, u)`` holds only two vectors, one of which has the error of ``K`` in it. Whatever
turns a function into stored values in this way leaves a recipe with them.
"""

from __future__ import annotations

import contextlib
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, TypeAlias, TypeVar

if TYPE_CHECKING:
    from hsops.operators._operator import HSOperator

Step: TypeAlias = "Callable[..., HSOperator]"
#: Operators, and steps whose inputs are given by their places earlier in the list.
Tape: TypeAlias = "list[HSOperator | tuple[Step, list[int]]]"
Made = TypeVar("Made", bound="HSOperator")

MAX_KEPT = 2**26  # Numbers that a recipe may keep alive.
_PER_STEP = 64


class Forgotten(Exception):
    """A recipe could not be kept. The message says why."""


class Recipe:
    """``step(*inputs)``. An input is an operator that was given, or the recipe of one."""

    def __init__(self, step: Step, inputs: Sequence[Recipe | HSOperator]) -> None:
        depth = max((own.kept for own in inputs if isinstance(own, Recipe)), default=0)
        given = (own for own in inputs if not (isinstance(own, Recipe) or own._from_function))
        self.kept: int = depth + _PER_STEP + sum(T._stored() or sum(T.shape) for T in given)
        self.step, self.inputs = step, inputs

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        # Flat, or a long one would exhaust the stack. And without the user's functions if they
        # cannot be pickled, since the values do not need them.
        for pickler in filter(None, [pickle, sys.modules.get("cloudpickle")]):
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                return _unpickled, (pickler.dumps(tape(self)),)
        return Recipe, (_not_pickled, ())


def _unpickled(data: bytes) -> Recipe | HSOperator:
    made: list[Recipe | HSOperator] = []
    for entry in pickle.loads(data):
        is_step = isinstance(entry, tuple)
        made.append(Recipe(entry[0], [made[k] for k in entry[1]]) if is_step else entry)
    return made[-1]


def _not_pickled() -> NoReturn:
    raise Forgotten("a function that it came from could not be pickled with it")


def _too_long() -> NoReturn:
    raise Forgotten("it came from more steps than could be kept")


def remember(result: Made, step: Step, *operands: HSOperator) -> Made:
    """Note on a new ``result`` that it is ``step(*operands)``, if any of those is approximate."""
    if any(T._approximate for T in operands):
        recipe = Recipe(step, [recipe_of(T) for T in operands])
        result._recipe = recipe if recipe.kept <= MAX_KEPT else Recipe(_too_long, ())
    return result


def recipe_of(T: HSOperator, *, anew: bool = True) -> Recipe | HSOperator:
    """Return how ``T`` was made. Unless ``anew``, stored values count as given."""
    if T._children:
        return Recipe(T._assembly(), [recipe_of(part, anew=anew) for part in T._children])
    return (anew and T._recipe) or T


def tape(root: Recipe | HSOperator) -> Tape:
    """List all that goes into a recipe, each thing once and after its inputs."""
    entries: Tape = []
    places: dict[Recipe | HSOperator, int] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        if node in places:
            stack.pop()
        elif not isinstance(node, Recipe):
            places[node] = len(entries)
            entries.append(node)
        elif waiting := [own for own in node.inputs if own not in places]:
            stack += waiting
        else:
            places[node] = len(entries)
            entries.append((node.step, [places[own] for own in node.inputs]))
    return entries


def replay(entries: Tape, given: Callable[[HSOperator], HSOperator]) -> HSOperator:
    """Take the steps again, with ``given(T)`` in place of each operator ``T``."""
    steps = [(k, entry) for k, entry in enumerate(entries) if isinstance(entry, tuple)]
    last_use = {place: k for k, (_, places) in steps for place in places}
    made = {k: given(entry) for k, entry in enumerate(entries) if not isinstance(entry, tuple)}
    for k, (step, places) in steps:
        made[k] = step(*(made[place] for place in places))
        for place in {place for place in places if last_use[place] == k}:
            del made[place]
    return made[len(entries) - 1]
