"""``A``, its adjoint, pseudoinverse and projectors, as PyLops operators in closed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hsops._arrays import Array, working_dtype
from hsops._checks import as_numbers, require_finite
from hsops.containers._table import open_table
from hsops.margins import _products
from hsops.margins._closed_form import Pair
from hsops.margins._constraint import overflow
from hsops.margins._map import MarginMap
from hsops.operators._hs_space import HSSpace
from hsops.operators._pylops import OnCoordinates
from hsops.spaces._euclidean import space_of
from hsops.spaces._product import ProductSpace
from hsops.spaces._space import HilbertSpace
from hsops.spaces._vector import Vector


class _Formula(NamedTuple):
    """An operator as a map of pairs: margins stand for T, and ``(v, u)`` for ``A*(v, u)``."""

    takes_operator: bool
    on_pairs: Callable[[MarginMap, Array, Array], Pair]
    gives_operator: bool
    adjoint: str
    pinv: str


_FORMULAS = {
    "A": _Formula(True, lambda A, y, x: A.unscaled(y, x), False, "A*", "A†"),
    "A*": _Formula(False, lambda A, y, x: A.unscaled(y, x), True, "A", "A†*"),
    "A†": _Formula(False, lambda A, y, x: A.pinv(*A.scaled(y, x)), True, "A†*", "A"),
    "A†*": _Formula(True, lambda A, y, x: A.scaled(*A.pinv(y, x)), False, "A†", "A*"),
    "A†A": _Formula(True, lambda A, y, x: A.pinv(y, x), True, "A†A", "A†A"),
    "AA†": _Formula(
        False, lambda A, y, x: A.unscaled(*A.onto_range(*A.scaled(y, x))), False, "AA†", "AA†"
    ),
}


def _on_coordinates(A: MarginMap, name: str, c: Array) -> Array:
    formula, m, n = _FORMULAS[name], A.Y.dim, A.X.dim
    if formula.takes_operator:
        y, x = A.of_matrix(c.reshape(*c.shape[:-1], m, n))
    else:
        y, x = np.split(c.astype(np.float64), [m], axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        y, x = formula.on_pairs(A, y, x)
    if not (np.isfinite(y).all() and np.isfinite(x).all()):
        require_finite(c.T, "x")
        overflow(np.dtype(np.float64))
    if formula.gives_operator:
        return _products.rank_two(*A.adjoint_factors(y, x)).reshape(*c.shape[:-1], m * n)
    return np.concatenate([y, x], axis=-1)


class ClosedOperator(OnCoordinates):
    """One of ``A`` and its relatives. Call it on elements; ``@`` takes orthonormal coordinates."""

    def __init__(self, A: MarginMap, flat: MarginMap, name: str, dtype: DTypeLike) -> None:
        self._map, self._flat, self._symbol = A, flat, name
        formula, operators, pairs = _FORMULAS[name], HSSpace(A.X, A.Y), ProductSpace(A.Y, A.X)
        self.domain: HilbertSpace[object] = operators if formula.takes_operator else pairs
        self.codomain: HilbertSpace[object] = operators if formula.gives_operator else pairs
        forward, backward = (partial(_on_coordinates, flat, k) for k in (name, formula.adjoint))
        super().__init__(forward, backward, (self.codomain.dim, self.domain.dim), dtype)

    def __call__(self, element: Any) -> Any:
        """Return the image of an operator or a pair, as a pair or a `LowRank` operator."""
        A, formula = self._map, _FORMULAS[self._symbol]
        if not formula.takes_operator:
            y, x = np.split(self.domain.values_of(element, "(y, x)"), [A.Y.dim])
        elif isinstance(element, np.ndarray) and element.shape == (A.Y.dim, A.X.dim):
            y, x = A.of_matrix(as_numbers(element, "T"))  # With no copy of it.
            if not np.isfinite(y).all():
                open_table(element).require_finite()
        else:
            y, x = A.of_operator(HSSpace(A.X, A.Y)._operator(element, "T"))
        y, x = formula.on_pairs(A, y, x)
        return A.adjoint(y, x) if formula.gives_operator else self.codomain.element((y, x))

    def _relative(self, name: str) -> ClosedOperator:
        kind = MarginOperator if name == "A" else ClosedOperator
        relative = object.__new__(kind)
        ClosedOperator.__init__(relative, self._map, self._flat, name, self.dtype)
        return relative

    def _adjoint(self) -> ClosedOperator:
        return self._relative(_FORMULAS[self._symbol].adjoint)

    _transpose = _adjoint

    def pinv(self) -> ClosedOperator:
        """Return the Moore-Penrose inverse, in closed form."""
        return self._relative(_FORMULAS[self._symbol].pinv)

    def __truediv__(self, y: Any, niter: int = 100, densesolver: str = "scipy") -> Any:
        """Return the least-squares solution of least norm, with no iteration."""
        return self * (1 / y) if np.isscalar(y) else self.pinv() @ y  # type: ignore[operator]

    def dot(self, x: Any) -> Any:
        if isinstance(x, tuple) and not all(map(np.isscalar, x)):
            raise TypeError("@ and / take flat coordinates. For a pair, call: A.pinv()((y, x)).")
        m, n = self._map.Y.dim, self._map.X.dim
        is_matrix = isinstance(x, np.ndarray) and x.shape == (m, n) and m != self.shape[1]
        if is_matrix and self._map.plain and _FORMULAS[self._symbol].takes_operator:
            x = np.asarray(x).reshape(-1)
        return super().dot(x)

    def _read(self, x: Any) -> Array:
        return as_numbers(x, "x", allow_complex=True)  # A NaN shows in the margins, for free.

    def __repr__(self) -> str:
        kind = "MarginOperator" if self._symbol == "A" else f"{self._symbol} of a MarginOperator"
        return f"<{kind}: {self.domain!r} -> {self.codomain!r}>"


class MarginOperator(ClosedOperator):
    """The map ``A : T -> (T e, T* f)``, as a `pylops.LinearOperator` that stores only two vectors.

    Calling it works on elements of its spaces. ``@`` and ``/`` work on orthonormal coordinates,
    which in plain spaces are ``T.ravel()`` and ``np.concatenate([rows, cols])``. The same holds for
    ``A.H``, ``A.pinv()``, their adjoints, and the two projectors.

    Parameters
    ----------
    e, f : Vector or array
        Vectors of ``X`` and of ``Y``. Either may be zero.

    Attributes
    ----------
    domain : HSSpace
        The operators from ``X`` to ``Y``.
    codomain : ProductSpace
        The pairs of ``Y`` and ``X``.

    Examples
    --------
    >>> A = hs.MarginOperator(np.ones(2), np.ones(2))
    >>> A @ np.array([1, 2, 3, 8])
    array([ 3., 11.,  4., 10.])
    >>> A / np.array([4, 8, 5, 7])
    array([1.5, 2.5, 3.5, 4.5])
    """

    def __init__(self, e: Vector | Any, f: Vector | Any) -> None:
        X, Y = space_of(e, "e"), space_of(f, "f")
        A = MarginMap(X.values_of(e, "e"), Y.values_of(f, "f"), X, Y)
        dtype = np.result_type(*(working_dtype(np.asarray(x).dtype) for x in (e, f)))
        super().__init__(A, A.on_coordinates(), "A", dtype)

    def range_projector(self) -> ClosedOperator:
        """Return the orthogonal projector onto the range of ``A``: the consistent targets."""
        return self._relative("AA†")

    def corange_projector(self) -> ClosedOperator:
        """Return the orthogonal projector onto the range of ``A.H``."""
        return self._relative("A†A")

    def opnorm(self) -> float:
        """Return the operator norm, ``sqrt(|e|^2 + |f|^2)``."""
        return float(self._map.opnorm)
