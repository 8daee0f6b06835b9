"""Targets and weights that are a tuple, with a part for each factor of a `ProductSpace`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike

from hsops.containers._targets._arguments import Arguments, is_list_of_vectors
from hsops.spaces._product import ProductSpace, ProductVector
from hsops.spaces._space import HilbertSpace, factors_of, transfer, values_in
from hsops.spaces._vector import Vector


class Parts(ProductVector):
    """The element that a tuple gives. It keeps the tuple, so that it can be read on other nodes."""

    def __init__(self, space: HilbertSpace, given: tuple[object, ...], name: str) -> None:
        super().__init__(space, values_in(space, given, name))
        self._given = tuple(
            Parts(factor, part, name) if _has_parts(part, factor) else part
            for part, factor in zip(given, factors_of(space), strict=True)
        )

    def functions(self) -> Iterator[tuple[Callable[..., object], HilbertSpace]]:
        """Yield each function among the parts, with its space."""
        for part, factor in zip(self._given, factors_of(self.space), strict=True):
            if isinstance(part, Parts):
                yield from part.functions()
            elif callable(part) and not isinstance(part, Vector):
                yield part, factor

    def moved_to(self, space: HilbertSpace) -> tuple[object, ...]:
        """Return the tuple for the same space at another resolution."""

        def moved(part: object, old: Vector, factor: HilbertSpace) -> object:
            if isinstance(part, Parts):
                return part.moved_to(factor)
            if np.isscalar(part) or (callable(part) and not isinstance(part, Vector)):
                return part
            return factor.element(transfer(old.values, old.space, factor))

        return tuple(map(moved, self._given, self, factors_of(space)))


def with_parts(arguments: Arguments, X: HilbertSpace, Y: HilbertSpace) -> Arguments:
    """Replace each argument that is a tuple of parts by its element."""

    def read(value: object, space: HilbertSpace, name: str, weights: object = None) -> object:
        # With several vectors of weights, a tuple holds a target for each of them.
        if _has_parts(value, space) and not _is_several(weights):
            return Parts(space, value, name)
        return value

    e, f = read(arguments.e, X, "e"), read(arguments.f, Y, "f")
    return Arguments(read(arguments.rows, Y, "rows", e), read(arguments.cols, X, "cols", f), e, f)


def _has_parts(value: object, space: HilbertSpace) -> TypeGuard[tuple[object, ...]]:
    """Tell a tuple of parts from a tuple of values, and from one of whole vectors."""
    if not (isinstance(value, tuple) and isinstance(space, ProductSpace)):
        return False
    return len(value) == len(factors_of(space)) and not any(_is_whole(x, space) for x in value)


def _is_whole(x: object, space: HilbertSpace) -> bool:
    if isinstance(x, Vector):
        return x.space == space
    return not isinstance(x, tuple) and np.shape(cast(ArrayLike, x)) == (space.dim,)


def _is_several(weights: object) -> bool:
    if is_list_of_vectors(weights):
        return True
    return not callable(weights) and np.ndim(cast(ArrayLike, weights)) > 1
