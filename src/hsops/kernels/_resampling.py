"""The same operator on other spaces, which every estimate of a discretisation error needs.

An operator is an expression whose *leaves* are operators with no parts. `resample_leaf` takes one
leaf to other spaces: a kernel function is discretised again, and stored values are interpolated.
The operator is then *remade*, by replaying its recipe on the new leaves.

`DiscreteProblem` holds the operators of one problem with all that they were made from, and remakes
them together.

A Cartesian product of spaces is refined through its factors. So is a tensor product, if the problem
has operators on those factors. A leaf on the whole space, such as the identity, then still fits the
leaves on the factors. A space that is not refined through factors is called *independent*.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial, singledispatch
from itertools import product
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops.algebra._block import has_blocks
from hsops.algebra._compound import Adjoint
from hsops.algebra._entries import kernel_at_nodes
from hsops.algebra._form import (
    CannotRemake,
    Form,
    NodalStep,
    Step,
    Tape,
    TensorStep,
    replay,
    replay_once,
    tape,
)
from hsops.algebra._rules import recipe_of
from hsops.algebra._stored import Dense, Diagonal, Factors, Sparse
from hsops.kernels._evaluation import kernel
from hsops.kernels._sampled import Sampled
from hsops.spaces._gauss_rules import find_jumps
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._product import ProductRule
from hsops.spaces._rule import Indices, Rule
from hsops.spaces._space import (
    HilbertSpace,
    factors_of,
    rule_of,
    transfer,
    transfer_adjoint,
    with_factors,
    with_rule,
)
from hsops.spaces._tensor_rule import TensorRule

#: Gives the space that replaces another, which may be the same one.
SpaceMap: TypeAlias = Callable[[HilbertSpace], HilbertSpace]
#: Gives the leaf that replaces another, on other spaces.
LeafMap: TypeAlias = Callable[[Form], Form]

#: The most entries, real or complex, in a dense matrix that mesh refinement may build.
MAX_ENTRIES = 2**25
_MAX_CACHED_ENTRIES = 2**21
_MAX_SLICES = 48  # How many functions k(., x) of a kernel are searched for hidden features.


def finer(space: HilbertSpace) -> HilbertSpace:
    """Return a space of twice the resolution, or the space itself if it cannot be refined."""
    rule = rule_of(space)
    return with_rule(space, rule.finer()) if rule.refinable else space


def coarser(space: HilbertSpace) -> HilbertSpace:
    """Return a space with two thirds of the nodes, or the space itself if it cannot be refined."""
    rule = rule_of(space)
    return with_rule(space, rule.coarser()) if rule.refinable else space


def resample(T: Form, space_map: SpaceMap) -> Form:
    """Return ``T`` with each independent space in it replaced. Stored values are interpolated."""
    problem = DiscreteProblem(T)
    leaf_map = leaf_map_for(partial(problem.map_space, space_map))
    return problem.remake(leaf_map, recompute=False)[0]


def leaf_map_for(space_map: SpaceMap) -> LeafMap:
    """Return the map that resamples leaves on other spaces. It makes each leaf and space once."""
    return cache(partial(_map_leaf, cache(space_map)))


def _map_leaf(space_map: SpaceMap, T: Form) -> Form:
    X, Y = space_map(T.domain), space_map(T.codomain)
    return T if X is T.domain and Y is T.codomain else resample_leaf(T, X, Y)


def remake_cached(T: Form, space_map: SpaceMap, leaf_map: LeafMap) -> Form:
    """Remake ``T`` from its functions, where ``leaf_map`` is `leaf_map_for` ``space_map``.

    Results of moderate size are cached on the forms, under ``space_map``. So a kernel is sampled on
    the new spaces once, however many expressions it enters.
    """

    def cached(S: Form, make: Callable[[Form], Form]) -> Form:
        result = S.remade.get(space_map)
        if result is None:
            result = make(S)
            if result is not S and result.stored <= max(_MAX_CACHED_ENTRIES, S.stored):
                S.remade[space_map] = result
        return result

    def remake_leaf(S: Form) -> Form:
        if S.recipe is None:
            return cached(S, leaf_map)
        return replay_once(S.recipe, space_map, partial(cached, make=leaf_map))

    def remake_expression(S: Form) -> Form:
        return replay(tape(recipe_of(S, recompute=False)), remake_leaf)

    return cached(T, remake_expression)


@singledispatch
def resample_leaf(T: Form, X: HilbertSpace, Y: HilbertSpace) -> Form:
    """Return a leaf as an operator from ``X`` to ``Y``. By default, its kernel is interpolated."""
    if T.multiplier is not None and isinstance(rule_of(T.domain), ProductRule):
        raise CannotRemake(f"{T!r} is known only at its nodes")
    if T.multiplier is not None:
        raise TypeError(
            f"{T!r} is known only at its nodes, so it cannot be made on finer spaces. Build it on "
            "a second space, and compare the two."
        )
    if not T.dense:
        return Interpolated(T, X, Y)
    values = transfer(kernel_at_nodes(T), T.domain, X)
    return Dense.from_kernel(transfer(values.T, T.codomain, Y).T, X, Y)


class Interpolated(Form):
    """A sparse or matrix-free operator ``T`` on other spaces, applied by way of its own spaces."""

    def __init__(self, T: Form, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(domain, codomain)
        self.T, self.precision, self.is_complex = T, T.precision, T.is_complex

    def apply(self, x: Array) -> Array:
        image = self.T.apply(transfer_adjoint(x, self.T.domain, self.domain))
        return transfer(image, self.T.codomain, self.codomain)

    def apply_adjoint(self, y: Array) -> Array:
        image = self.T.apply_adjoint(transfer_adjoint(y, self.T.codomain, self.codomain))
        return transfer(image, self.T.domain, self.domain)

    def __str__(self) -> str:
        return str(self.T)


@resample_leaf.register
def _(T: Interpolated, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return Interpolated(T.T, X, Y)


@resample_leaf.register
def _(T: Sparse, X: HilbertSpace, Y: HilbertSpace) -> Form:
    if not all(isinstance(rule_of(space), Indices) for space in (X, Y)):
        return Interpolated(T, X, Y)
    M = T.M.tocsr(copy=True)  # A sequence is padded with zeros, or loses its last terms.
    M.resize(Y.dim, X.dim)
    return Sparse(M, X, Y)


@resample_leaf.register
def _(T: Factors, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return Factors(transfer(T.V, T.codomain, Y), transfer(T.U, T.domain, X), X, Y)


@resample_leaf.register
def _(T: Sampled, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return T.on_spaces(X, Y)


@resample_leaf.register
def _(T: Diagonal, X: HilbertSpace, Y: HilbertSpace) -> Form:
    if not T.g.ndim:
        return Diagonal(T.g, X)
    return Diagonal(_transfer_multiplier(T.g, rule_of(T.domain), rule_of(X)), X)


def _transfer_multiplier(values: Array, old: Rule, new: Rule) -> Array:
    """Return the values of a multiplier at other nodes. Unlike an element, it need not decay."""
    if not old.refinable:
        return values
    if np.iscomplexobj(values):  # Clipping and extrapolation need numbers that have an order.
        real, imag = (_transfer_multiplier(part, old, new) for part in (values.real, values.imag))
        return np.asarray(real + 1j * imag)
    if isinstance(old, ProductRule):
        parts = map(_transfer_multiplier, old.split(values), old.factors, new.factors)
        return np.concatenate(list(parts))
    if isinstance(old, Indices):
        is_unknown = new.nodes >= len(values)
        g = values[np.minimum(new.nodes, len(values) - 1)]
    else:
        # Far into a tail, the interpolating polynomial means nothing, and may be huge.
        is_unknown = (new.weights < 1e-10 * new.weights.max()) & (not old.pointwise)
        g = old.transfer(values * old.envelope(old.nodes), new) / new.envelope(new.nodes)
        g = np.where(is_unknown, g.clip(values.min(), values.max()), g)
    may_be_unbounded = old.nodes.ndim == 1 and not isinstance(old, IntervalRule)
    if may_be_unbounded:
        for side in 1, -1:  # The left tail is treated as the mirror image of a right one.
            old_nodes, new_nodes = side * old.nodes[::side], side * new.nodes
            beyond = is_unknown & (new_nodes > max(old_nodes.max(), 0))
            g[beyond] = _extrapolate_multiplier(old_nodes, values[::side], new_nodes[beyond])
    return g


def _extrapolate_multiplier(nodes: Array, g: Array, points: Array) -> Array:
    """Guess a multiplier beyond its last node, so that a comparison shows whether that matters.

    If it is monotone on the last quarter of the nodes, it continues as a power, and otherwise as a
    constant.
    """
    start = 3 * len(g) // 4
    steps = np.diff(g[start:])
    is_monotone = len(steps) and (np.all(steps > 0) or np.all(steps < 0))
    if not (is_monotone and nodes[start] > 0 and g[start] * g[-1] > 0):
        return np.full(len(points), g[-1])
    power = np.log(g[-1] / g[start]) / np.log(nodes[-1] / nodes[start])
    return np.asarray(g[-1] * (points / nodes[-1]) ** np.clip(power, -4, 4))


class DiscreteProblem:
    """Some operators that share their spaces, with all that they were made from.

    The first is the main operator ``T``. Another may hold a right-hand side, for example.
    """

    def __init__(self, *forms: Form) -> None:
        self.forms, self.T = forms, forms[0]
        # Values that were computed from a function, such as the factors of K @ RankOne(u, u), are
        # leaves on the short tapes. The full tapes go back to that function.
        self._short_tapes = [tape(recipe_of(T, recompute=False)) for T in forms]
        self._full_tapes = [tape(recipe_of(T, recompute=True)) for T in forms]
        inputs, stored = _leaves_on(self._full_tapes), _leaves_on(self._short_tapes)
        #: Whether some stored values were computed from other operators.
        self.has_recipes = set(inputs) != set(stored)
        #: The leaves on both kinds of tape.
        self.leaves = {*inputs, *stored}
        #: The inputs that discretise a function.
        self.functions = [S for S in inputs if isinstance(S, Sampled) and S.approximate]
        #: The inputs that the user gave as values at the nodes, with no function behind them.
        self.nodal_data = [S for S in inputs if not isinstance(S, Sampled)]
        self._has_tensor_step = any(isinstance(step, TensorStep) for step in self._steps())
        whole_spaces = (X for S in (*forms, *inputs) for X in (S.domain, S.codomain))
        self._all_spaces = [Z for X in whole_spaces for Z in self.independent_spaces(X)]
        #: The independent spaces that can be refined, each listed once.
        self.spaces = list(dict.fromkeys(X for X in self._all_spaces if rule_of(X).refinable))
        self._cut_spaces: dict[HilbertSpace, HilbertSpace] = {}

    def _steps(self) -> Iterator[Step]:
        entries = (entry for entries in self._full_tapes for entry in entries)
        return (entry[0] for entry in entries if isinstance(entry, tuple))

    def factors_to_refine(self, space: HilbertSpace) -> tuple[HilbertSpace, ...]:
        """Return the factors through which a space is refined. An independent space has none."""
        rule = rule_of(space)
        is_independent = isinstance(rule, TensorRule) and not self._has_tensor_step
        return factors_of(space) if rule.refinable and not is_independent else ()

    def independent_spaces(self, space: HilbertSpace) -> list[HilbertSpace]:
        """Return the independent spaces that a space is made of, which may be itself alone."""
        factors = self.factors_to_refine(space)
        return [Z for factor in factors for Z in self.independent_spaces(factor)] or [space]

    def map_space(self, space_map: SpaceMap, space: HilbertSpace) -> HilbertSpace:
        """Return a space with ``space_map`` applied to the independent spaces in it."""
        factors = self.factors_to_refine(space)
        if not factors:
            return space_map(space)
        return with_factors(space, [self.map_space(space_map, factor) for factor in factors])

    def remake(self, leaf_map: LeafMap, *, recompute: bool = True) -> list[Form]:
        """Return the operators on other spaces.

        Stored values that have a recipe are computed again if ``recompute``, or else interpolated.
        """
        tapes = self._full_tapes if recompute else self._short_tapes
        return [replay(entries, leaf_map) for entries in tapes]

    def with_spaces(self, replacements: Mapping[HilbertSpace, HilbertSpace]) -> DiscreteProblem:
        """Return the same problem with some of its spaces replaced."""
        return DiscreteProblem(*self.remake(leaf_map_for(self.replacing(replacements))))

    def replacing(self, replacements: Mapping[HilbertSpace, HilbertSpace]) -> SpaceMap:
        """Return the map that replaces some spaces, and with a product its factors."""
        independent: dict[HilbertSpace, HilbertSpace] = {}
        for pair in replacements.items():
            old, new = map(self.independent_spaces, pair)
            independent.update(zip(old, new, strict=True))
        return partial(self.map_space, lambda X: independent.get(X, X))

    def cut_at_jumps(self) -> DiscreteProblem:
        """Put breaks where a function of one point jumps, such as a right-hand side.

        Bisecting the pieces instead would take seven steps for each digit.
        """
        replacements: dict[HilbertSpace, HilbertSpace] = {}
        columns = [S for S in self.functions if S.shape[1] == 1]
        for S, Y in product(columns, self.spaces):
            for slices in self._slices_along(Y, S):
                rule = rule_of(replacements.get(Y, Y))
                if isinstance(rule, IntervalRule):
                    with np.errstate(all="ignore"), suppress(ValueError):  # It may have a pole.
                        cut_rule = rule.cut_at(find_jumps(rule.nodes, partial(_mixture, slices)))
                        if len(cut_rule.edges) > len(rule.edges):
                            replacements[Y] = with_rule(Y, cut_rule)
        return self.with_spaces(replacements) if replacements else self

    def require_refinable(self) -> None:
        """Raise ValueError if the only discretised spaces are those of a user's rules."""
        discretised = [X for X in self._all_spaces if not rule_of(X).exact]
        if discretised and not self.spaces and any(T.approximate for T in self.forms):
            raise ValueError(
                f"{discretised[0]!r} knows only its nodes, so there is no finer space to compare "
                "with. Build the operator on a second rule and compare the two."
            )

    def needs_splitting(self) -> bool:
        """Tell whether a kernel is not smooth on the diagonal, and should be declared so."""
        if any(isinstance(step, NodalStep) for step in self._steps()):
            return False  # Bounds cannot be applied to a split kernel, so the advice would fail.
        return any(S.needs_splitting() for S in self.functions)

    @cached_property
    def at_size_limit(self) -> bool:
        """Whether finer spaces would be too large, even for one comparison."""
        dense = [S for S in self.leaves if S.stored]
        if self.T.dense and has_blocks(self.T):  # Its matrix is larger than that of any leaf.
            dense.append(self.T)
        return any(finer(S.domain).dim * finer(S.codomain).dim > 4 * MAX_ENTRIES for S in dense)

    def comparison_map(self, fixed: Collection[HilbertSpace] = ()) -> LeafMap:
        """Return the map that refines all spaces but the ``fixed`` ones.

        At the size limit it coarsens all of them instead, as no better comparison can be had.
        """
        if self.at_size_limit:
            return leaf_map_for(coarser)
        return leaf_map_for(partial(self.comparison_space, fixed=fixed))

    def comparison_space(
        self, space: HilbertSpace, fixed: Collection[HilbertSpace] = ()
    ) -> HilbertSpace:
        """Return the finer space on which errors are measured."""

        def refine(X: HilbertSpace) -> HilbertSpace:
            if X in fixed or X not in self.spaces:
                return X
            return finer(self.cut_at_hidden_features(X))

        return self.map_space(refine, space)

    def cut_at_hidden_features(self, space: HilbertSpace) -> HilbertSpace:
        """Add breaks where a function has a jump, a kink or a layer between an edge and a node."""
        if space not in self._cut_spaces:
            rule = rule_of(space)
            for function in self.functions:
                for S in function, Adjoint(function):
                    for values_at in self._slices_along(space, S):
                        with suppress(ValueError):  # A function may fail so near an edge.
                            rule = rule.cut_at_hidden_features(values_at)
            self._cut_spaces[space] = with_rule(space, rule)
        return self._cut_spaces[space]

    def _slices_along(self, space: HilbertSpace, S: Form) -> Iterator[Callable[[Array], Array]]:
        """Yield slices of a kernel as functions on ``space``, its codomain or a factor of that."""
        slices, rule = partial(_slices_in_y, S), rule_of(S.codomain)
        if S.codomain == space:
            yield slices
        elif isinstance(rule, TensorRule):
            for axis, factor in enumerate(self.factors_to_refine(S.codomain)):
                if factor == space:
                    yield partial(rule.values_on_lines, slices, axis)


def _leaves_on(tapes: list[Tape]) -> list[Form]:
    """Return the leaves on some tapes, each listed once."""
    leaves = (entry for entries in tapes for entry in entries if not isinstance(entry, tuple))
    return list(dict.fromkeys(leaves))


def _slices_in_y(T: Form, y: Array) -> Array:
    """Return ``k(y, x)`` with a column for each of a few nodes ``x``, and 0 if it is not finite."""
    X, Y = rule_of(T.domain), rule_of(T.codomain)
    x = X.nodes
    if T.split and T.domain == T.codomain and X.order > 4:
        # The singularity at y = x is no hidden feature, but would look like one next to an edge.
        x = x.reshape(-1, X.order)[:, 2:-2].ravel()
    x = x[:: 1 + len(x) // _MAX_SLICES]
    values = kernel(T, Y.points(y).new_axis(), X.points(x[None]))
    return np.where(np.isfinite(values), values, 0)


def _mixture(slices: Callable[[Array], Array], y: Array) -> Array:
    """Return an irregular combination of some slices, in which their jumps will not cancel."""
    values = slices(y)
    return np.asarray(values @ np.cos(np.arange(values.shape[1])))
