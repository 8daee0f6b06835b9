"""Elements of a Hilbert space."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hsops._arrays import Array, frozen
from hsops._checks import as_scalar

if TYPE_CHECKING:
    from hsops.spaces._space import HilbertSpace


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

    def __init__(self, space: HilbertSpace, values: Any) -> None:
        self._space, self._values = space, frozen(space._read(values, "values").copy())

    @classmethod
    def _of(cls, space: HilbertSpace, values: Array) -> Self:
        """Wrap values of our own making, with no check and no copy."""
        vector = object.__new__(cls)
        vector._space, vector._values = space, frozen(values)
        return vector

    @property
    def space(self) -> HilbertSpace:
        """The space that the vector belongs to."""
        return self._space

    @property
    def values(self) -> Array:
        """Its entries, or in L2 its values at the nodes; read-only."""
        return frozen(self._values)

    def inner(self, other: Any) -> float:
        """Return the inner product with ``other``."""
        return self._space.inner(self, other)

    def norm(self) -> float:
        """Return the norm."""
        return self._space.norm(self)

    def __call__(self, points: Any) -> Any:
        """Return the value at any points: in L2, of the piecewise polynomial through the values."""
        rule = self._space._rule
        rule.warn_if_far_out(where := rule.read(points, "points"))
        result = rule.interpolate(self._values, where)
        return result if result.ndim else float(result)

    def __add__(self, other: Any) -> Self:
        return self._of(self._space, self._values + self._space._read(other, "the other term"))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Self:
        return self._of(self._space, self._values - self._space._read(other, "the other term"))

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, np.ndarray) and factor.ndim:  # Among arrays it acts as its values.
            return factor * self._values
        return self._of(self._space, self._values * as_scalar(factor, "the factor"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        return self._of(self._space, -self._values)

    def __rmatmul__(self, matrix: Any) -> Any:
        return matrix @ self._values

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        values = np.array2string(self._values, precision=4, threshold=6, edgeitems=2)
        return f"Vector({values} in {self._space!r})"
