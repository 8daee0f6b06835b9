"""`Form`, the interface on which the algebra is built, and `Recipe`, the history of a form.

A form is one representation of an operator, such as a dense matrix, low-rank factors or a sum of
other forms. It only has to apply the operator and its adjoint. Anything else, such as a norm, is a
function whose default needs only those two methods, with a faster case for each form that has one.
Forms do not validate their input. The public classes do that, and each of them holds a form.

To estimate its discretisation error, an operator is rebuilt on finer spaces. That is not possible
from stored values alone: ``K @ RankOne(u, u)`` holds only two vectors, and one of them contains the
error of ``K``. So a step that turns a function into stored values attaches a recipe to its result,
which can be replayed on other spaces.
"""

from __future__ import annotations

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import NoReturn, TypeAlias, TypeVar

import numpy as np

from hsops._arrays import EPS, Array, DType
from hsops.algebra._multipliers import Multiplier, is_unknown
from hsops.spaces._sampling import try_to_pickle
from hsops.spaces._space import HilbertSpace

Node = TypeVar("Node", bound=Hashable)
Result = TypeVar("Result")

#: The most floats that a recipe may keep from being freed.
MAX_KEPT = 2**26
#: A kernel that grows like ``|x - y|^-a`` is square-integrable if ``a`` is below this. It is 1/2,
#: less the error with which such a power is measured.
CRITICAL_POWER = 0.497
#: The `Form.singularity` of a weakly singular kernel at sample points, which smooths nothing.
UNBOUNDED = 1.0
_FLOATS_PER_STEP = 64  # What one step of a recipe is charged for its own memory.


class Form(ABC):
    """A linear map between the values of two spaces. It takes real and complex arrays alike."""

    #: Whether the image of a real array is a complex one. The dtype decides, and not the values.
    is_complex = False
    #: The number of entries in the largest dense matrix that it holds.
    stored = 0
    #: The function ``g`` for which ``T`` is ``u -> g u`` plus a compact operator. It is None if
    #: ``T`` is compact itself, and NaN if it is unknown. Between products it may be a matrix.
    multiplier: Multiplier | None = None
    #: A power ``a <= 1`` such that its kernel grows no faster than ``|x - y|^-a``, and its singular
    #: values decay like ``n^(a - 1)``. A kernel that is known to be square-integrable may give 0.
    singularity = 0.0
    #: Whether its kernel is not smooth on the diagonal, so that integrals must be split there.
    split = False
    #: How many such split integrals are nested in one evaluation of its kernel.
    nesting = 0
    #: Whether it has a discretisation error, so that on finer spaces it would be another operator.
    approximate = False
    #: The machine epsilon of the least precise matrix that it was computed from.
    precision = EPS
    #: How its stored values were computed from other operators, if any of those was approximate.
    recipe: Recipe | None = None

    def __init__(self, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        self.domain = domain
        self.codomain = codomain
        self.shape = codomain.dim, domain.dim
        #: A cache of this operator rebuilt on other spaces, for the next check of accuracy.
        self.remade: dict[Hashable, Form] = {}

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Apply the operator to the values along the last axis, and return a new array."""

    @abstractmethod
    def apply_adjoint(self, y: Array) -> Array:
        """Apply the adjoint to the values along the last axis, and return a new array."""

    def on_coords(self, c: Array) -> Array:
        """Apply the operator to orthonormal coordinates."""
        return self.codomain.whitened(self.apply(self.domain.unwhitened(c)))

    def adjoint_on_coords(self, c: Array) -> Array:
        """Apply the adjoint to orthonormal coordinates. Its matrix is the conjugate transpose."""
        return self.domain.whitened(self.apply_adjoint(self.codomain.unwhitened(c)))

    @property
    def dtype(self) -> DType:
        """The dtype of the image of a real array: float64 or complex128."""
        return np.dtype(np.complex128 if self.is_complex else np.float64)

    @property
    def dense(self) -> bool:
        """Whether its dense matrix takes no more memory than what it already holds."""
        return self.shape[0] * self.shape[1] <= self.stored

    @property
    def is_hilbert_schmidt(self) -> bool:
        """Whether it is compact, and its kernel is square-integrable."""
        return self.multiplier is None and self.singularity < CRITICAL_POWER

    @property
    def multiplier_unknown(self) -> bool:
        """Whether its multiplier is unknown, as for a user's operator."""
        return is_unknown(self.multiplier)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"remade": {}}

    def __str__(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"<{self}: {self.domain!r} -> {self.codomain!r}>"


# Traversal of an expression graph. Nothing recurses, so a graph may have any depth.


def walk(root: Node, inputs: Callable[[Node], Iterable[Node]]) -> Iterator[Node]:
    """Yield each node of an acyclic graph once, after all its inputs, and ``root`` last."""
    seen = {root}
    stack = [(root, iter(inputs(root)))]
    while stack:
        node, remaining_inputs = stack[-1]
        for child in remaining_inputs:
            if child not in seen:
                seen.add(child)
                stack.append((child, iter(inputs(child))))
                break
        else:
            stack.pop()
            yield node


def fold(
    root: Node,
    inputs: Callable[[Node], Iterable[Node]],
    step: Callable[[Node, list[Result]], Result],
) -> Result:
    """Evaluate ``step(node, results of its inputs)`` at each node, and return that of ``root``."""
    results: dict[Node, Result] = {}
    for node in walk(root, inputs):
        results[node] = step(node, [results[child] for child in inputs(node)])
    return results[root]


# Recipes.

#: A function that makes a form from other forms.
Step: TypeAlias = Callable[..., Form]
#: A recipe as a flat list. An entry is an operator that was given, or a step with the positions of
#: its inputs, which come earlier in the list. The last entry is the result.
Tape: TypeAlias = list[Form | tuple[Step, list[int]]]


class CannotRemake(Exception):
    """An operator cannot be rebuilt on other spaces. The message gives the reason."""


class NodalStep(partial[Form]):
    """A step that needs the values of a kernel at the nodes, which a split kernel does not hold."""


class TensorStep(partial[Form]):
    """A step that makes an operator between tensor products from operators between their factors.

    In a problem with such a step, a tensor product is refined only by refining its factors.
    """


class Recipe:
    """The deferred call ``step(*inputs)``. Each input is an operator, or the recipe of one."""

    def __init__(self, step: Step, inputs: Sequence[Recipe | Form]) -> None:
        self.step = step
        self.inputs = inputs
        #: A cache of its results on other spaces; see `replay_once`.
        self.remade: dict[Hashable, Form] = {}

        # Earlier recipes may share their inputs, so count only the largest of them.
        earlier = max((item.kept for item in inputs if isinstance(item, Recipe)), default=0)
        exact = [T for T in inputs if not isinstance(T, Recipe) and not T.approximate]
        #: An estimate of how many floats the recipe keeps from being freed.
        self.kept: int = earlier + _FLOATS_PER_STEP + sum(T.stored or sum(T.shape) for T in exact)

    @classmethod
    def within_limits(cls, step: Step, inputs: Sequence[Recipe | Form]) -> Recipe:
        """Return the recipe, or if it would keep too much memory, one that raises when replayed."""
        recipe = cls(step, inputs)
        return recipe if recipe.kept <= MAX_KEPT else cls(_raise_too_long, ())

    def __deepcopy__(self, memo: object) -> Recipe:
        return self  # It is immutable, and a copy by __reduce__ could lose the user's functions.

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        # Pickle a tape, because a long recipe would exceed the recursion limit. If the user's
        # functions cannot be pickled, drop the recipe: the stored values do not need it.
        data = try_to_pickle(tape(self))
        if data is None:
            return Recipe, (_raise_not_pickled, ())
        return _unpickle_recipe, (data,)


def _unpickle_recipe(data: bytes) -> Recipe | Form:
    nodes: list[Recipe | Form] = []
    for entry in pickle.loads(data):
        if isinstance(entry, tuple):
            step, positions = entry
            nodes.append(Recipe(step, [nodes[position] for position in positions]))
        else:
            nodes.append(entry)
    return nodes[-1]


def _raise_not_pickled() -> NoReturn:
    raise CannotRemake("a function that it came from could not be pickled with it")


def _raise_too_long() -> NoReturn:
    raise CannotRemake("it came from more steps than could be kept")


def tape(
    root: Recipe | Form, substitute: Callable[[Recipe], Recipe] = lambda recipe: recipe
) -> Tape:
    """Flatten a recipe into a tape, with ``substitute(recipe)`` in place of each recipe in it."""
    entries: Tape = []
    substitute = cache(substitute)  # It may have side effects, so call it once for each recipe.

    def inputs_of(node: Recipe | Form) -> Sequence[Recipe | Form]:
        return substitute(node).inputs if isinstance(node, Recipe) else ()

    def append(node: Recipe | Form, input_positions: list[int]) -> int:
        if isinstance(node, Recipe):
            entries.append((substitute(node).step, input_positions))
        else:
            entries.append(node)
        return len(entries) - 1

    fold(root, inputs_of, append)
    return entries


def replay(entries: Tape, transform: Callable[[Form], Form] = lambda T: T) -> Form:
    """Run the steps of a tape, with ``transform(T)`` in place of each given operator ``T``."""
    results = {k: transform(entry) for k, entry in enumerate(entries) if isinstance(entry, Form)}
    steps = {k: entry for k, entry in enumerate(entries) if isinstance(entry, tuple)}
    last_use = {position: k for k, (_, positions) in steps.items() for position in positions}
    for k, (step, positions) in steps.items():
        results[k] = step(*(results[position] for position in positions))
        for position in set(positions):
            if last_use[position] == k:  # Free each intermediate result as early as possible.
                del results[position]
    return results[len(entries) - 1]


def replay_once(recipe: Recipe, key: Hashable, transform: Callable[[Form], Form]) -> Form:
    """Replay a recipe, and cache the result under ``key`` until a longer recipe has used it.

    An iteration that checks the accuracy of each iterate then replays only its newest steps.
    """

    def use_cache(earlier: Recipe) -> Recipe:
        cached = earlier.remade.pop(key, None)
        return earlier if cached is None else Recipe(lambda: cached, ())

    result = replay(tape(recipe, use_cache), transform)
    recipe.remade[key] = result
    return result
