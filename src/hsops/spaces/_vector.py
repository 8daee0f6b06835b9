"""Elements of a Hilbert space."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hsops._arrays import Array, frozen
from hsops._checks import as_scalar, require_finite
from hsops.spaces._sampling import Points, try_to_pickle

if TYPE_CHECKING:
    from hsops.spaces._space import HilbertSpace

#: A Vector, its values, a constant, a function, or for a product of spaces one for each factor.
VectorLike: TypeAlias = "ArrayLike | Callable[..., object] | tuple[object, ...]"
Factor: TypeAlias = "float | Vector | Callable[..., object]"
Formula: TypeAlias = Callable[[Points], Array]


class Vector:
    """An element of a Hilbert space. Make one with ``space.element``.

    Vectors are immutable. They add, subtract and scale, and ``x * y``, ``x / y``, ``x**2`` and
    ``abs(x)`` act on their values. Under ``np.asarray`` and NumPy's functions, indexing, or a
    product with an array, they act as arrays.

    Examples
    --------
    >>> x = hs.L2(0, np.pi, n=20).element(np.sin)
    >>> round(x.inner(1), 12), round(x(np.pi / 6), 12)
    (2.0, 0.5)
    """

    __array_priority__ = 100  # So that a NumPy scalar times a Vector is a Vector.
    #: What gives better values between the nodes than interpolation does, with a factor.
    _formula: tuple[Formula, float] | None = None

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
        """Return the value at any points: in L2, of the piecewise polynomial through the values.

        A solution or an eigenfunction, or a multiple of one, takes it from its equation instead.
        """
        rule = self._space._rule
        where = rule.read(points, "points")
        if self._formula:
            result = np.asarray(self._formula[1] * self._formula[0](where))
        else:
            rule.warn_if_far_out(where)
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
    def __mul__(self, factor: Factor) -> Self: ...
    @overload
    def __mul__(self, factor: Array) -> Array: ...
    def __mul__(self, factor: Factor | Array) -> Self | Array:
        return self._pointwise(np.multiply, factor, "the factor")

    __rmul__ = __mul__

    @overload
    def __truediv__(self, divisor: Factor) -> Self: ...
    @overload
    def __truediv__(self, divisor: Array) -> Array: ...
    def __truediv__(self, divisor: Factor | Array) -> Self | Array:
        if isinstance(divisor, int | float):
            return self * (1 / divisor)
        return self._pointwise(np.divide, divisor, "the divisor")

    def __rtruediv__(self, dividend: Factor) -> Self:
        return cast(Self, self._pointwise(lambda x, a: a / x, dividend, "the dividend"))

    def __pow__(self, exponent: Factor) -> Self:
        return cast(Self, self._pointwise(np.power, exponent, "the exponent"))

    def __rpow__(self, base: Factor) -> Self:
        return cast(Self, self._pointwise(lambda x, a: a**x, base, "the base"))

    def __abs__(self) -> Self:
        return self._like(np.abs(self._values))

    def __neg__(self) -> Self:
        return self * -1.0

    def _pointwise(
        self, operation: Callable[[Array, Array], Array], other: Factor | Array, name: str
    ) -> Self | Array:
        if isinstance(other, np.ndarray) and other.ndim:  # Among arrays it acts as its values.
            return operation(self._values, other)
        if hasattr(other, "codomain"):
            raise TypeError(f"{name} is an operator. Use @ to apply it.")
        values = (
            self._space.values_of(other, name)
            if callable(other)
            else np.float64(as_scalar(other, name))
        )
        with np.errstate(all="ignore"):
            result = self._like(operation(self._values, np.asarray(values)))
        require_finite(result.values, "The result")
        if self._formula and operation in (np.multiply, np.divide) and not callable(other):
            formula, factor = self._formula
            result._formula = formula, float(operation(np.asarray(factor), np.asarray(values)))
        return result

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

    def __getstate__(self) -> dict[str, object]:
        # Without the user's functions if they cannot be pickled, since the values do not need them.
        return vars(self) | {"_formula": self._formula and try_to_pickle(self._formula)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        formula = state.get("_formula")
        vars(self).update(state, _formula=pickle.loads(formula) if formula else None)

    def __repr__(self) -> str:
        values = np.array2string(self._values, precision=4, threshold=6, edgeitems=2)
        return f"Vector({values} in {self._space!r})"


def with_formula(x: Vector, formula: Formula) -> Vector:
    """Give a new Vector its values between the nodes."""
    x._formula = formula, 1.0
    return x
