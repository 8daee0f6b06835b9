"""`Vector`, an element of a Hilbert space."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hsops._arrays import Array, as_double, frozen
from hsops._checks import as_number, require_finite
from hsops.spaces._sampling import Points, try_to_pickle
from hsops.spaces._tails import decays_at_nodes

if TYPE_CHECKING:
    from hsops.spaces._space import HilbertSpace

#: A Vector, its values, a constant, a function, or for a product of spaces one for each factor.
VectorLike: TypeAlias = "ArrayLike | Callable[..., object] | tuple[object, ...]"
#: The other operand of a pointwise operation whose result is a Vector.
Operand: TypeAlias = "complex | Vector | Callable[..., object]"
#: A number that is a float for real data, and a complex for complex data. A type checker cannot
#: know which. It takes a float wherever a complex is expected, so both kinds of program pass.
Scalar: TypeAlias = float
#: Evaluates a function at any points, as the Nyström interpolant of a solution does.
Formula: TypeAlias = Callable[[Points], Array]


class _ScaledFormula(NamedTuple):
    """The function ``factor * evaluate(points)``."""

    evaluate: Formula
    factor: complex


class Vector:
    """An element of a Hilbert space.

    The usual way to make one is `HilbertSpace.element`. Vectors are immutable. They can be added,
    subtracted and scaled, and ``x * y``, ``x / y``, ``x**2`` and ``abs(x)`` act on their values.
    Calling a Vector evaluates it at any points. The values may be real or complex, in any space.

    Under ``np.asarray``, NumPy's functions, indexing, or a product with an array, a Vector acts as
    the array of its values. So its real part is the Vector ``x.space.element(np.real(x))``, and
    likewise for ``np.imag`` and ``np.conj``.

    Parameters
    ----------
    space : HilbertSpace
        The space that the vector belongs to.
    values : array_like, number or callable
        Its values, in any form that `HilbertSpace.element` accepts. They are copied.

    Raises
    ------
    ValueError
        If ``values`` has the wrong shape, or a value is NaN or infinite.

    See Also
    --------
    HilbertSpace.element

    Examples
    --------
    >>> x = hs.L2(0, np.pi, n=20).element(np.sin)
    >>> round(x.inner(1), 12), round(x(np.pi / 6), 12)
    (2.0, 0.5)
    >>> hs.Vector(hs.Euclidean(2), [1, 2]) ** 2 + 1
    Vector([2. 5.] in Euclidean(2))
    """

    __array_priority__ = 100  # So that a NumPy scalar times a Vector is a Vector.
    #: If set, it gives better values between the nodes than polynomial interpolation does.
    _formula: _ScaledFormula | None = None
    #: It is false for a function that does not decay at infinity, and serves only as a multiplier.
    _is_square_integrable = True

    def __init__(self, space: HilbertSpace[object], values: VectorLike) -> None:
        self._space = cast("HilbertSpace", space)
        self._values = space.values_of(values, "values").copy()
        if not space._contains(values):
            self._is_square_integrable = False

    def _with_values(self, values: Array) -> Self:
        """Return a Vector of the same class and space, without validating or copying the values."""
        vector = object.__new__(type(self))
        vector._space = self._space
        vector._values = values
        return vector

    def _with_values_that_may_not_decay(self, values: Array) -> Self:
        vector = self._with_values(values)
        if not decays_at_nodes(values, self._space._rule):
            vector._is_square_integrable = False
        return vector

    def _combined(self, values: Array, other: object = 0) -> Self:
        """Return the Vector of some values that are no larger than these and the other's."""
        if self._is_square_integrable and self._space._contains(other):
            return self._with_values(values)
        return self._with_values_that_may_not_decay(values)

    @property
    def space(self) -> HilbertSpace:
        """The space that the vector belongs to."""
        return self._space

    @property
    def values(self) -> Array:
        """The entries of the vector, or in `L2` its values at the nodes, as a read-only array."""
        return frozen(self._values)

    def inner(self, other: VectorLike) -> Scalar:
        """Return the inner product with another element of the same space.

        Parameters
        ----------
        other : Vector, array_like, number or callable
            The other element, in any form that `HilbertSpace.element` accepts.

        Returns
        -------
        float or complex
            The inner product, which is conjugate-linear in this vector, like ``np.vdot``. In `L2`,
            ``x.inner(1)`` is the integral of a real ``x``, and ``x.space.inner(1, x)`` that of any.

        Raises
        ------
        SpaceMismatchError
            If ``other`` is a Vector of another space.

        See Also
        --------
        norm, HilbertSpace.inner

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 3]).element([1, 1]).inner([2, 1])
        5.0
        """
        return self._space.inner(self, other)

    def norm(self) -> float:
        """Return the norm of the vector in its space.

        Returns
        -------
        float
            The square root of ``x.inner(x)``.

        See Also
        --------
        inner, HilbertSpace.norm

        Examples
        --------
        >>> hs.Euclidean(2).element([3, 4]).norm()
        5.0
        """
        return self._space.norm(self)

    @overload
    def __call__(self, points: float) -> Scalar: ...
    @overload
    def __call__(self, points: ArrayLike) -> Array: ...
    def __call__(self, points: ArrayLike) -> Scalar | Array:
        """Evaluate the vector at any points of the underlying set.

        Parameters
        ----------
        points : float or array_like
            The points. In several dimensions, the last axis holds the coordinates of a point. On
            `Euclidean` space and on `Sequences`, the points are indices.

        Returns
        -------
        float, complex or ndarray
            The value at each point.

        Raises
        ------
        ValueError
            If a point is outside the set. For `L2.from_rule`, the set is the nodes.

        Warns
        -----
        ConvergenceWarning
            If a point is so far into the tail of the measure that interpolation is unstable.

        See Also
        --------
        values : The values at the nodes.

        Notes
        -----
        In `L2`, this evaluates the piecewise polynomial through the values. A solution of an
        integral equation or an eigenfunction, or a multiple of one, is evaluated from its equation
        instead where that is more accurate. This is Nyström interpolation.

        Examples
        --------
        >>> x = hs.L2(0, 2, n=3).element(np.square)
        >>> x([0.5, 1, 2]).round(12)
        array([0.25, 1.  , 4.  ])
        """
        rule = self._space._rule
        valid_points = rule.read(points, "points")
        if self._formula is not None:
            result = np.asarray(self._formula.factor * self._formula.evaluate(valid_points))
        else:
            rule.warn_if_far_out(valid_points)
            interpolate = (
                rule.interpolate if self._is_square_integrable else rule.interpolate_bounded
            )
            result = interpolate(self._values, valid_points)
        return result if result.ndim else cast(Scalar, as_double(result).item())

    # The vector-space operations.

    def __add__(self, other: VectorLike) -> Self:
        """Return ``x + y``, where ``y`` has any form that `HilbertSpace.element` accepts."""
        return self._combined(self._values + self._space.values_of(other, "the other term"), other)

    __radd__ = __add__

    def __sub__(self, other: VectorLike) -> Self:
        """Return ``x - y``, where ``y`` has any form that `HilbertSpace.element` accepts."""
        return self._combined(self._values - self._space.values_of(other, "the other term"), other)

    def __rsub__(self, other: VectorLike) -> Self:
        return -self + other

    def __neg__(self) -> Self:
        return self * -1.0

    # Pointwise operations, which include scaling.

    @overload
    def __mul__(self, factor: Operand) -> Self: ...
    @overload
    def __mul__(self, factor: Array) -> Array: ...
    def __mul__(self, factor: Operand | Array) -> Self | Array:
        """Multiply the values by a number, a Vector or a function.

        Parameters
        ----------
        factor : number, Vector, callable or ndarray
            The other factor. A function is evaluated at the nodes.

        Returns
        -------
        Vector or ndarray
            The pointwise product. It is an array if ``factor`` is an array.

        Raises
        ------
        SpaceMismatchError
            If ``factor`` is a Vector of another space.
        ValueError
            If the result is a Vector, and one of its values would be NaN or infinite.

        See Also
        --------
        inner, Multiplication

        Notes
        -----
        ``x / y`` and ``x**y`` follow the same rules.

        Examples
        --------
        >>> x = hs.Euclidean(2).element([1, 2])
        >>> 3 * x * x
        Vector([ 3. 12.] in Euclidean(2))
        >>> x * np.array([1, 10])
        array([ 1., 20.])
        """
        return self._pointwise(np.multiply, factor, "the factor")

    __rmul__ = __mul__

    @overload
    def __truediv__(self, divisor: Operand) -> Self: ...
    @overload
    def __truediv__(self, divisor: Array) -> Array: ...
    def __truediv__(self, divisor: Operand | Array) -> Self | Array:
        """Divide the values by a number, a Vector or a function, with the rules of ``*``."""
        if isinstance(divisor, int | float):
            return self * (1 / divisor)
        return self._pointwise(np.divide, divisor, "the divisor")

    def __rtruediv__(self, dividend: Operand) -> Self:
        return cast(Self, self._pointwise(lambda x, a: a / x, dividend, "the dividend"))

    def __pow__(self, exponent: Operand) -> Self:
        """Raise the values to a power, with the rules of ``*``."""
        return cast(Self, self._pointwise(np.power, exponent, "the exponent"))

    def __rpow__(self, base: Operand) -> Self:
        return cast(Self, self._pointwise(lambda x, a: a**x, base, "the base"))

    def __abs__(self) -> Self:
        """Return the Vector of the absolute values. For the length of a Vector, see `norm`."""
        return self._combined(np.abs(self._values))

    def _pointwise(
        self, operation: Callable[[Array, Array], Array], other: Operand | Array, name: str
    ) -> Self | Array:
        if isinstance(other, np.ndarray) and other.ndim:
            return operation(self._values, other)
        if hasattr(other, "codomain"):
            raise TypeError(f"{name} is an operator. Use @ to apply it.")

        is_scalar = not callable(other)  # A Vector is callable too.
        operand = as_number(other, name) if is_scalar else self._space.values_of(other, name)
        with np.errstate(all="ignore"):
            values = operation(self._values, np.asarray(operand))
        require_finite(values, "The result")
        if not (is_scalar and operation in (np.multiply, np.divide)):
            return self._with_values_that_may_not_decay(values)

        # Only scaling preserves the formula.
        result = self._with_values(values)
        if not self._is_square_integrable and values.any():
            result._is_square_integrable = False
        if self._formula is not None:
            factor = operation(np.asarray(self._formula.factor), np.asarray(operand))
            result._formula = _ScaledFormula(self._formula.evaluate, factor.item())
        return result

    # A Vector as an array.

    def __rmatmul__(self, matrix: Array) -> Array:
        return matrix @ self.values

    def __len__(self) -> int:
        return len(self._values)

    @overload
    def __getitem__(self, index: int) -> Scalar: ...
    @overload
    def __getitem__(self, index: slice | list[int] | Array) -> Array: ...
    def __getitem__(self, index: int | slice | list[int] | Array) -> object:
        """Return ``values[index]``. To evaluate the Vector at a point, call it."""
        return self.values[index]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __getstate__(self) -> dict[str, object]:
        # The formula holds users' functions. If they cannot be pickled, keep only the values.
        pickled_formula = None if self._formula is None else try_to_pickle(self._formula)
        return vars(self) | {"_formula": pickled_formula}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(state)
        pickled_formula = state.get("_formula")
        self._formula = pickle.loads(pickled_formula) if pickled_formula else None

    def __repr__(self) -> str:
        values = np.array2string(self._values, precision=4, threshold=6, edgeitems=2)
        return f"Vector({values} in {self._space!r})"


def with_formula(x: Vector, formula: Formula) -> Vector:
    """Attach to a new Vector the formula for its values between the nodes, and return it."""
    x._formula = _ScaledFormula(formula, 1.0)
    return x
