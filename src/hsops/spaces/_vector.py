"""Elements of a Hilbert space."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hsops._arrays import Array, frozen
from hsops._checks import as_scalar

if TYPE_CHECKING:
    from hsops.spaces._space import HilbertSpace

#: A Vector, its values, a constant, a function, or for a product of spaces one for each factor.
VectorLike: TypeAlias = "ArrayLike | Callable[..., object] | tuple[object, ...]"


class Vector:
    """An element of a Hilbert space. Make one with ``space.element``.

    Vectors are immutable. They add, subtract and scale. Under ``np.asarray``, indexing, or a
    product with an array, they act as their values.

    Examples
    --------
    >>> x = hs.L2(0, np.pi, n=20).element(np.sin)
    >>> round(x.inner(1), 12), round(x(np.pi / 6), 12)
    (2.0, 0.5)
    """

    __array_priority__ = 100  # So that a NumPy scalar times a Vector is a Vector.

    def __init__(self, space: HilbertSpace[object], values: VectorLike) -> None:
        self._space = cast("HilbertSpace", space)
        self._values = space.values_of(values, "values").copy()

    def _like(self, values: Array) -> Self:
        """Return a Vector of our own kind and space, with no check and no copy."""
        vector = object.__new__(type(self))
        vector._space, vector._values = self._space, values
        return vector

    @property
    def space(self) -> HilbertSpace:
        """The space that the vector belongs to."""
        return self._space

    @property
    def values(self) -> Array:
        """Its entries, or in L2 its values at the nodes; read-only."""
        return frozen(self._values)

    def inner(self, other: VectorLike) -> float:
        """Return the inner product with ``other``."""
        return self._space.inner(self, other)

    def norm(self) -> float:
        """Return the norm."""
        return self._space.norm(self)

    @overload
    def __call__(self, points: float) -> float: ...
    @overload
    def __call__(self, points: ArrayLike) -> Array: ...
    def __call__(self, points: ArrayLike) -> float | Array:
        """Return the value at any points: in L2, of the piecewise polynomial through the values."""
        rule = self._space._rule
        rule.warn_if_far_out(where := rule.read(points, "points"))
        result = rule.interpolate(self._values, where)
        return result if result.ndim else float(result)

    def __add__(self, other: VectorLike) -> Self:
        return self._like(self._values + self._space.values_of(other, "the other term"))

    __radd__ = __add__

    def __sub__(self, other: VectorLike) -> Self:
        return self._like(self._values - self._space.values_of(other, "the other term"))

    def __rsub__(self, other: VectorLike) -> Self:
        return -self + other

    @overload
    def __mul__(self, factor: float) -> Self: ...
    @overload
    def __mul__(self, factor: Array) -> Array: ...
    def __mul__(self, factor: float | Array) -> Self | Array:
        if isinstance(factor, np.ndarray) and factor.ndim:  # Among arrays it acts as its values.
            return factor * self._values
        return self._like(self._values * as_scalar(factor, "the factor"))

    __rmul__ = __mul__

    @overload
    def __truediv__(self, divisor: float) -> Self: ...
    @overload
    def __truediv__(self, divisor: Array) -> Array: ...
    def __truediv__(self, divisor: float | Array) -> Self | Array:
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        return self._like(-self._values)

    def __rmatmul__(self, matrix: Array) -> Array:
        return matrix @ self.values

    def __len__(self) -> int:
        return len(self._values)

    @overload
    def __getitem__(self, index: int) -> float: ...
    @overload
    def __getitem__(self, index: slice | list[int] | Array) -> Array: ...
    def __getitem__(self, index: int | slice | list[int] | Array) -> object:
        return self.values[index]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        values = np.array2string(self._values, precision=4, threshold=6, edgeitems=2)
        return f"Vector({values} in {self._space!r})"
