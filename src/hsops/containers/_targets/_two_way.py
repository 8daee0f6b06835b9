"""Reading ``rows``, ``cols``, ``e`` and ``f`` against a matrix, an operator or a stack of matrices.

They state the constraints ``T e = rows`` and ``T* f = cols``, where ``T`` maps ``X`` to ``Y``. So
the target ``rows`` and the weights ``f`` lie in ``Y``, and ``cols`` and ``e`` lie in ``X``. For
complex numbers, ``cols`` is the conjugate of ``T* f``, which is linear in ``T``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import index
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsIndex, cast

import numpy as np

from hsops._arrays import EPS, Array, Pair, all_finite, as_double, precision
from hsops._checks import dimensions
from hsops.containers._align import align, broadcasts_to, infer_labels, numbers_in
from hsops.containers._array_libraries import (
    Library,
    computed,
    is_traced,
    is_tracked,
    precision_of,
)
from hsops.containers._labelled import BARE, labels_of, squeeze_frame
from hsops.containers._layout import COLS, ROWS, Axis, Layout
from hsops.containers._targets._arguments import (
    SIDES,
    TARGETS,
    WEIGHTS,
    WEIGHTS_FOR,
    Arguments,
    Several,
    labels_of_vector,
    vectors_of,
)
from hsops.containers._targets._parts import Parts, with_parts
from hsops.containers._targets._read import Target, read_target, shape_as_vector
from hsops.spaces._kinds import Euclidean
from hsops.spaces._space import HilbertSpace, transfer
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    from hsops.operators._hs_space import HSSpace
    from hsops.operators._operator import HSOperator

#: Returns the Euclidean space of a dimension. The cache lets ``is`` test for one quickly.
plain_space = lru_cache(maxsize=256)(Euclidean)


class FunctionArgument(NamedTuple):
    """An argument that was given as a function, and the space in which it was sampled."""

    name: str
    function: Callable[..., object]
    space: HilbertSpace


@dataclass(eq=False, slots=True)
class Targets:
    """The four arguments as checked arrays in the table's order.

    A side without a target is free. Its target and its weights are then zero, which makes its
    constraint ``0 = 0``. If a side has several vectors of weights, they lie along the second-last
    axis, which is called the vector axis, and so do their targets.
    """

    X: HilbertSpace
    Y: HilbertSpace
    layout: Layout
    rows: Array
    cols: Array
    e: Array
    f: Array
    #: The arguments that the arrays were read from.
    arguments: Arguments
    #: The machine epsilon of the least precise dtype among the arguments.
    eps: float
    #: The arguments that gradients may flow through.
    tracked: Sequence[object]

    @property
    def traced(self) -> bool:
        """Whether some values are not known yet, so that the arrays hold ones in their place."""
        return any(map(is_traced, self.tracked))

    @property
    def is_complex(self) -> bool:
        """Whether any target or weight is complex."""
        return "c" in [array.dtype.kind for array in (self.rows, self.cols, self.e, self.f)]

    @property
    def several(self) -> bool:
        """Whether a side has more than one vector of weights."""
        return self.e.ndim > 1 or self.f.ndim > 1

    def name_of(self, name: str, k: SupportsIndex) -> str:
        """Return what the user would call vector ``k`` of an argument, such as ``e[:, 1]``."""
        value = getattr(self.arguments, name)
        return value.name_of(name, index(k)) if isinstance(value, Several) else name

    def with_vector_axis(self, y: Array, x: Array) -> Pair:
        """Give ``(rows, cols)`` or ``(e, f)`` a vector axis, also on a side with one vector."""
        return (
            y if self.e.ndim > 1 else y[..., None, :],
            x if self.f.ndim > 1 else x[..., None, :],
        )

    def without_vector_axis(self, y: Array, x: Array) -> Pair:
        """Undo `with_vector_axis`."""
        return (
            y if self.e.ndim > 1 else y[..., 0, :],
            x if self.f.ndim > 1 else x[..., 0, :],
        )

    def in_library(self, library: Library) -> tuple[Pair, Pair]:
        """Return ``(rows, cols)`` and ``(e, f)`` in another array library, with their gradients.

        Each has a vector axis.
        """

        def convert(argument: object, checked: Array) -> Array:
            vectors = [
                library.convert_argument(vector, checked[..., k, :])
                for k, vector in enumerate(vectors_of(argument))
            ]
            return cast(Array, library.xp.stack(vectors, axis=-2))

        given = self.arguments
        rows, cols = self.with_vector_axis(self.rows, self.cols)
        e, f = self.with_vector_axis(self.e, self.f)
        # The weights of a free side are zero, whatever was given.
        given_e = None if given.rows is None else given.e
        given_f = None if given.cols is None else given.f
        targets = convert(given.rows, rows), convert(given.cols, cols)
        return targets, (convert(given_e, e), convert(given_f, f))

    def labelled_margin(self, values: Array, side: int) -> object:
        """Return a margin as the user would write it: a Vector, a labelled array or a bare one.

        The margins for several vectors come as those did, in a list or as the columns of a matrix.
        """
        given = self.arguments
        target, weights = (given.rows, given.e) if side == ROWS else (given.cols, given.f)
        # Complex totals stay an array unless they were given as a Vector or a function.
        as_vector = values.dtype.kind == "f" or any(map(callable, vectors_of(target)))
        if target is None or not isinstance(weights, Several):
            return self._labelled_vector(values, side, as_vector)
        if weights.is_list:
            count = values.shape[-2]
            return [self._labelled_vector(values[..., k, :], side, as_vector) for k in range(count)]
        axes = *(self.layout.axes[k] for k in self.layout.line_axes(side)), weights.axis
        return Layout(axes, self.layout.relabel).labelled(values.mT, range(len(axes)))

    def _labelled_vector(self, values: Array, side: int, as_vector: bool) -> object:
        space = self._space(side)
        if as_vector and values.ndim == 1 and space != plain_space(space.dim):
            return space.element(values)
        return self.layout.labelled(values, self.layout.line_axes(side))

    def _space(self, side: int) -> HilbertSpace:
        """Return the space of the vectors that lie along one side of the table."""
        return self.Y if side == ROWS else self.X

    def solution_fields(self, duals: Pair, met: Pair) -> dict[str, Any]:
        """Return the dual variables and the totals that were met, as fields of a `Solution`."""
        margins: Sequence[object] = *duals, *met
        if not self._all_bare():
            margins = list(map(self.labelled_margin, (*duals, *met), (ROWS, COLS, ROWS, COLS)))
        row_duals, col_duals, rows, cols = margins
        return {
            "duals": (row_duals, col_duals),
            "rows": None if self.arguments.rows is None else rows,
            "cols": None if self.arguments.cols is None else cols,
        }

    def _all_bare(self) -> bool:
        """Tell quickly that `labelled_margin` has nothing to do, which helps small problems."""
        if self.layout.relabel or not BARE.issuperset(map(type, self.arguments)):
            return False
        return self.X is plain_space(self.X.dim) and self.Y is plain_space(self.Y.dim)

    def functions(self) -> list[FunctionArgument]:
        """Return the arguments that are functions."""
        functions = []
        for name, value, side in self.arguments.given():
            if isinstance(value, Parts):
                functions += [FunctionArgument(name, *part) for part in value.functions()]
            elif callable(value) and not isinstance(value, Vector):
                functions.append(FunctionArgument(name, value, self._space(side)))
        return functions

    def on_coordinates(self) -> Targets:
        """Return the same targets in orthonormal coordinates, where both spaces are plain."""
        rows, f = self.Y.whitened(self.rows), self.Y.whitened(self.f)
        cols, e = self.X.whitened(self.cols), self.X.whitened(self.e)
        pairs = zip(self.arguments, (rows, cols, e, f), strict=True)
        arguments = Arguments(*(old if isinstance(old, Several) else new for old, new in pairs))
        X, Y = plain_space(self.X.dim), plain_space(self.Y.dim)
        return Targets(X, Y, self.layout, rows, cols, e, f, arguments, self.eps, tracked=())

    def moved_to(self, T: HSOperator) -> Targets:
        """Return the same targets for an operator on finer or coarser versions of the spaces."""
        from hsops.operators._hs_space import HSSpace

        def moved(argument: object, values: Array, side: int) -> object:
            if isinstance(argument, Several):
                # A free side holds a single zero vector, however many were given.
                values = np.broadcast_to(values, (len(argument.vectors), values.shape[-1]))
                pairs = zip(argument.vectors, values, strict=True)
                return replace(argument, vectors=[moved(*pair, side) for pair in pairs])
            is_function = callable(argument) and not isinstance(argument, Vector)
            if argument is None or is_function or np.isscalar(argument):
                return argument  # It can be read again on any nodes.
            space = T.codomain if side == ROWS else T.domain
            if isinstance(argument, Parts):
                return argument.moved_to(space)
            return transfer(values, self._space(side), space)

        arrays = self.rows, self.cols, self.e, self.f
        arguments = Arguments(*map(moved, self.arguments, arrays, SIDES.values()))
        return read_targets(arguments, Layout.of(T.shape), HSSpace(T.domain, T.codomain))


def read_targets(arguments: Arguments, layout: Layout, space: HSSpace | None) -> Targets:
    """Read the arguments against a table. ``space`` is given if the table is an operator."""
    m, n = layout.shape[-2:]
    X, Y = (space.domain, space.codomain) if space else (plain_space(n), plain_space(m))
    if space:
        arguments = with_parts(arguments, X, Y)
    if space or arguments.e is not None or arguments.f is not None:
        arguments = Arguments(*computed(arguments)).split_vectors(*layout.axes[-2:])

    tracked: Sequence[object] = ()
    if not BARE.issuperset(map(type, arguments)):  # Some may have a space, labels or gradients.
        arguments = Arguments(*computed(arguments))
        if space:
            arguments = arguments.in_order_of(X, Y)
            layout = _with_labels_of_spaces(layout, arguments, X, Y)
        else:
            X, Y = arguments.space(COLS) or X, arguments.space(ROWS) or Y
        layout = infer_labels_from_arguments(layout, arguments)
        tracked = [given.value for given in arguments.given() if is_tracked(given.value)]
    if Y.dim != m or X.dim != n:
        hint = " Are rows and cols swapped?" if (X.dim, Y.dim) == (m, n) else ""
        raise ValueError(
            f"T is {m} x {n}, but a matrix from {X!r} to {Y!r} is {Y.dim} x {X.dim}.{hint}"
        )

    arrays, several, has_other_shape, eps = {}, {}, False, EPS
    for name, value, vector_space in zip(SIDES, arguments, (Y, X, X, Y), strict=True):
        if value is None:
            continue
        if type(value) is Several:
            several[name], value_eps = _read_several(value, name, layout, vector_space)
            arguments = arguments._replace(**{name: replace(value, eps=value_eps)})
        else:
            arrays[name], value_eps = _read_vector(value, name, name, layout, vector_space)
            has_other_shape = has_other_shape or arrays[name].shape != (vector_space.dim,)
        if value_eps > eps:
            eps = value_eps
    if has_other_shape:
        _require_shapes(arrays, layout)
    arrays |= several
    _require_square_integrable(arguments, X, Y)
    rows, e = _with_defaults(arrays.get("rows"), arrays.get("e"), m, n)
    cols, f = _with_defaults(arrays.get("cols"), arrays.get("f"), n, m)
    return Targets(X, Y, layout, rows, cols, e, f, arguments, eps, tracked)


def _require_square_integrable(arguments: Arguments, X: HilbertSpace, Y: HilbertSpace) -> None:
    """Raise ValueError if an argument, or a default weight, does not decay at infinity."""
    if X._contains(1) and Y._contains(1):
        return
    rows, cols, e, f = arguments
    for name, weights, target, space in ("e", e, rows, X), ("f", f, cols, Y):
        if target is not None and weights is None and not space._contains(1):
            raise ValueError(
                f"{name} is the constant 1 by default, which is not square-integrable on "
                f"{space!r}. Pass a function that decays as {name}."
            )
    for name, value, space in zip(SIDES, arguments, (Y, X, X, Y), strict=True):
        vectors = value.vectors if isinstance(value, Several) else [value]
        if value is not None and not all(map(space._contains, vectors)):
            raise ValueError(
                f"{name} does not decay fast enough to be square-integrable on {space!r}. Pass a "
                "function that does, or 0 as a target."
            )


def read_part_of_totals(
    value: object, name: str, part: str, layout: Layout, default: float
) -> Target:
    """Read one field of a `Totals`, such as its lower bounds, that is given as the side ``name``.

    It may hold NaN, and a label that it leaves out gets the value ``default``.
    """
    (value,) = computed([value])
    *stack, side = layout.line_axes(SIDES[name])
    target = read_target(value, f"{name}.{part}", layout, (side,), stack, default=default)
    _require_shapes({name: target.values}, layout)
    return target


def _read_vector(
    value: object, name: str, shown_as: str, layout: Layout, space: HilbertSpace
) -> tuple[Array, float]:
    """Read one vector of the argument ``name``, which error messages call ``shown_as``.

    Returns its values in double precision, and the machine epsilon of the dtype that it came in.
    A single vector is always a copy, since an operator may keep it.
    """
    if type(value) is list or type(value) is tuple:
        value = numbers_in(value, None, shown_as, allow_complex=True)
    # Most arguments are a real array that needs no reshaping, or a number. Taking those at once
    # saves a good part of the time of a small problem.
    if type(value) is np.ndarray:
        is_vector = value.shape == (space.dim,)
        is_stack = value.ndim > 1 and 1 not in value.shape
        if (is_vector or is_stack) and value.dtype.kind in "biuf" and all_finite(value):
            return value.astype(float, copy=is_vector), precision(value.dtype)
    elif (type(value) is int or type(value) is float) and math.isfinite(value):
        return np.array(value, float).repeat(space.dim), EPS

    if callable(value):
        if not isinstance(value, Vector) and space == plain_space(space.dim):
            raise TypeError(
                f"{shown_as} is a function, but the table is a plain matrix. Pass its values, or "
                "give an operator or a space in L2."
            )
        values = space.values_of(value, shown_as)
        return as_double(values, copy=True), precision(values.dtype)

    *stack, side = layout.line_axes(SIDES[name])
    if name in TARGETS:
        target = read_target(value, shown_as, layout, (side,), stack, allow_complex=True)
        return target.values, precision_of(value, target.given_dtype)

    weights = squeeze_frame(value, layout.axes[:-2])
    weights = align(weights, shown_as, layout, [side], allow_complex=True, may_trace=True)
    if weights.ndim == 0:
        weights = weights.repeat(space.dim)
    elif shape_as_vector(weights.shape) == (space.dim,):
        weights = weights.reshape(space.dim)
    return as_double(weights, copy=True), precision_of(value, weights.dtype)


def _read_several(
    value: Several, name: str, layout: Layout, space: HilbertSpace
) -> tuple[Array, float]:
    """Do as `_read_vector` for each of several vectors, and stack them along the vector axis."""
    vectors, eps = [], value.eps
    for k, given in enumerate(value.vectors):
        shown_as = value.name_of(name, k)
        vector, vector_eps = _read_vector(given, name, shown_as, layout, space)
        _require_shapes({name: vector}, layout, shown_as)
        vectors.append(vector)
        eps = max(eps, vector_eps)
    return np.stack(np.broadcast_arrays(*vectors), axis=-2), eps


def _with_defaults(
    target: Array | None, weights: Array | None, target_size: int, weights_size: int
) -> Pair:
    """Return the target and weights of one side. Weights default to 1, and a free side has 0."""
    if target is None:
        return _constant(0.0, target_size), _constant(0.0, weights_size)
    return target, _constant(1.0, weights_size) if weights is None else weights


@lru_cache(maxsize=256)
def _constant(value: float, size: int) -> Array:
    return np.broadcast_to(value, size)


# The labels that a table takes from the arguments.


def infer_labels_from_arguments(layout: Layout, arguments: Arguments) -> Layout:
    """Return the layout with the labels and names that it lacks and the arguments have."""
    vectors = arguments.given(layout.axes[:-2])
    layouts = {name: given for name, value, _ in vectors if (given := labels_of(value))}
    if not layouts:
        return layout
    layout = _with_named_sides(layout, layouts)
    with_axes = [
        (value, layout.line_axes(side) if name in TARGETS else [side])
        for name, value, side in vectors
    ]
    return infer_labels(layout, with_axes)


def _with_labels_of_spaces(
    layout: Layout, arguments: Arguments, X: HilbertSpace, Y: HilbertSpace
) -> Layout:
    """Label each side of an operator whose space has the same labels as an argument.

    `infer_labels` would take the same labels, but would warn if they are unsorted integers. Here
    their order is known to be right.
    """
    for _, value, side in arguments.given():
        space, axis, labels = Y if side == ROWS else X, layout.axes[side], labels_of_vector(value)
        if axis.labels is None and labels is not None and labels.equals(space._labels):
            layout = layout.with_axis(side, axis.completed_from(Axis(len(labels), labels)))
    return layout


def _with_named_sides(layout: Layout, layouts: Mapping[str, Layout]) -> Layout:
    """Name the rows and columns of a stack without names, after the arguments' axes.

    A labelled target may then have its axes in any order, and not only with the stack's first.
    """
    for name, given in layouts.items():
        side = SIDES[name]
        axis = layout.axes[side]
        if len(given.axes) > 1 and not any(a.names for a in (*layout.axes[:-2], axis)):
            candidates = candidate_side_axes(name, layouts)
            if len(candidates) == 1:
                layout = layout.with_axis(side, replace(axis, aliases=candidates[0].names))
    return layout


def candidate_side_axes(name: str, layouts: Mapping[str, Layout]) -> list[Axis]:
    """Return the axes of an argument that may be the table's rows or columns, and not its stack.

    ``layouts`` are those of the arguments. An axis whose name the other argument on the same side
    has too is that side. Failing that, an axis whose name occurs on both sides is in the stack.
    """
    same_side: list[Axis] = []
    other_side: list[Axis] = []
    for other, layout in layouts.items():
        if other != name:
            (same_side if SIDES[other] == SIDES[name] else other_side).extend(layout.axes)
    axes = layouts[name].axes
    return (
        [axis for axis in axes if axis.shares_name_with(*same_side)]
        or [axis for axis in axes if not axis.shares_name_with(*other_side)]
        or list(axes)
    )


# Errors for wrong shapes.


def _require_shapes(arrays: Mapping[str, Array], layout: Layout, shown_as: str = "") -> None:
    """Refuse an array that does not fit the table. ``shown_as`` names one vector of several."""
    shape = layout.shape
    for name, array in arrays.items():
        size = shape[SIDES[name]]
        hint = ""
        if name in TARGETS and array.shape[-2:-1] == (size,) and not shown_as:
            count, weights = array.shape[-1], WEIGHTS_FOR[name]
            hint = f" If its {count} columns are targets, {weights} needs as many vectors."
        if array.shape[-1] != size:
            raise ValueError(
                f"{_wrong_length(name, arrays, layout, shown_as)}{hint}"
                f"{layout.axes[SIDES[name]].total_hint()}"
            )
        if name in WEIGHTS and array.ndim > 1:
            raise ValueError(
                f"{shown_as or name} has shape {array.shape}, but must be one vector for all of T."
            )
        if not broadcasts_to(array.shape[:-1], shape[:-2]):
            raise ValueError(
                f"{shown_as or name} has shape {array.shape}, but T has shape {shape}, so it must "
                f"broadcast to {(*shape[:-2], size)}. Targets never enlarge the stack.{hint}"
            )


def _wrong_length(name: str, arrays: Mapping[str, Array], layout: Layout, shown_as: str) -> str:
    """Say that an argument has the wrong length, and ask if it was swapped with its partner."""
    first, second = TARGETS if name in TARGETS else WEIGHTS
    pair = {k: arrays[k] for k in (first, second) if k in arrays}
    if all(array.ndim == 1 for array in pair.values()):
        facts = [f"{shown_as or k} has {len(array)} entries" for k, array in pair.items()]
    else:
        facts = [f"{shown_as or k} has shape {array.shape}" for k, array in pair.items()]
    message = (
        f"{' and '.join(facts)}, but T is {dimensions(layout.shape)}, so {shown_as or name} needs "
        f"{layout.shape[SIDES[name]]}."
    )
    opposite = {ROWS: COLS, COLS: ROWS}
    if all(array.shape[-1] == layout.shape[opposite[SIDES[k]]] for k, array in pair.items()):
        message += f" Are {first} and {second} swapped?"
    return message
