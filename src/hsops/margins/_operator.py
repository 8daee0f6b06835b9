"""Six PyLops operators: ``A``, ``A*``, ``A†``, its adjoint ``A†*``, ``A†A`` and ``AA†``.

One class serves all six, because each is computed in the same three steps:

1. If the input is an operator ``T``, take its margins, which are a pair ``(y, x)``. Otherwise the
   input is such a pair already.
2. Map that pair to another, by a formula of `_closed_form`. `_FORMULAS` lists these maps.
3. If the output is an operator, form ``y ⊗ e + f ⊗ x`` from the new pair. Otherwise return it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pylops import LinearOperator

from hsops._arrays import Array, Pair, all_finite, as_double, working_dtype
from hsops._checks import as_numbers, overflow, require_finite
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._adapters._operator import OperatorTable, low_rank
from hsops.containers._array_libraries import dtype_of
from hsops.containers._dense._products import outer
from hsops.containers._labelled import squeeze_frame
from hsops.containers._layout import Layout
from hsops.containers._table import Table, Term
from hsops.containers._targets._arguments import Arguments, is_list_of_vectors
from hsops.containers._targets._two_way import Targets, read_targets
from hsops.margins._closed_form import ClosedForm
from hsops.margins._project import closed_form, ignoring_overflow
from hsops.operators._hs_space import HSSpace, OperatorLike
from hsops.operators._pylops import OnCoordinates
from hsops.spaces._kinds import Euclidean, space_of, space_of_list
from hsops.spaces._labels import labelled, labels_along
from hsops.spaces._product import ProductSpace, ProductVector
from hsops.spaces._space import HilbertSpace
from hsops.spaces._vector import Vector, VectorLike


class _Shared(NamedTuple):
    """What a `MarginOperator` shares with the operators that are derived from it."""

    #: ``e`` and ``f`` as they were read, with targets of zero.
    targets: Targets
    #: ``A`` for arrays of values, which are entries, or samples of a function at the nodes.
    on_values: ClosedForm
    #: ``A`` for orthonormal coordinates, in which every inner product is the dot product.
    on_coords: ClosedForm


class _Formula(NamedTuple):
    """One of the six operators. ``adjoint`` and ``pinv`` are the symbols of two others."""

    takes_operator: bool
    returns_operator: bool
    #: Step 2. Steps 1 and 3 use the scaled ``e`` and ``f``, so this receives a scaled pair if
    #: ``takes_operator``, and returns one if ``returns_operator``. A user's pairs are not scaled.
    on_pairs: Callable[[ClosedForm, Array, Array], Pair]
    adjoint: str
    pinv: str


_FORMULAS = {
    "A": _Formula(
        takes_operator=True,
        returns_operator=False,
        on_pairs=lambda A, y, x: A.unscaled(y, x),
        adjoint="A*",
        pinv="A†",
    ),
    "A*": _Formula(
        takes_operator=False,
        returns_operator=True,
        on_pairs=lambda A, y, x: A.unscaled(y, x, adjoint=True),
        adjoint="A",
        pinv="A†*",
    ),
    "A†": _Formula(
        takes_operator=False,
        returns_operator=True,
        on_pairs=lambda A, y, x: A.pinv(*A.scaled(y, x)),
        adjoint="A†*",
        pinv="A",
    ),
    "A†*": _Formula(
        takes_operator=True,
        returns_operator=False,
        on_pairs=lambda A, y, x: A.scaled(*A.pinv(y, x), adjoint=True),
        adjoint="A†",
        pinv="A*",
    ),
    "A†A": _Formula(
        takes_operator=True,
        returns_operator=True,
        on_pairs=lambda A, y, x: A.pinv(y, x),
        adjoint="A†A",
        pinv="A†A",
    ),
    "AA†": _Formula(
        takes_operator=False,
        returns_operator=False,
        on_pairs=lambda A, y, x: A.unscaled(*A.onto_range(*A.scaled(y, x))),
        adjoint="AA†",
        pinv="AA†",
    ),
}


def _split(A: ClosedForm, flat: Array) -> Pair:
    """Split flat elements of the product space into ``y`` and ``x``."""
    stack = flat.shape[:-1]
    y, x = np.split(as_double(flat, copy=True), [len(A.e.given) * A.Y.dim], axis=-1)
    return y.reshape(*stack, -1, A.Y.dim), x.reshape(*stack, -1, A.X.dim)


def _join(y: Array, x: Array) -> Array:
    """Undo `_split`."""
    return np.concatenate([y.reshape(*y.shape[:-2], -1), x.reshape(*x.shape[:-2], -1)], axis=-1)


@ignoring_overflow
def _apply_to_coords(A: ClosedForm, symbol: str, coords: Array) -> Array:
    """Apply one of the six operators to flat coordinates, which lie along the last axis."""
    formula = _FORMULAS[symbol]
    stack, m, n = coords.shape[:-1], A.Y.dim, A.X.dim
    if formula.takes_operator:
        T = coords.reshape(*stack, m, n)
        y, x = A.apply(ArrayTable(T, Layout.of(T.shape)))
    else:
        y, x = _split(A, coords)
    y, x = formula.on_pairs(A, y, x)
    if not (all_finite(y) and all_finite(x)):
        require_finite(coords.T, "x")
        raise overflow(np.dtype(np.float64))
    if formula.returns_operator:
        return outer(*A.adjoint(y, x).factors()).reshape(*stack, m * n)
    return _join(y, x)


def _apply_again(symbol: str, targets: Targets, T: Table) -> Term:
    """Compute a result again on finer spaces, from ``T`` or from the pair in ``targets``."""
    A, formula = closed_form(targets), _FORMULAS[symbol]
    if formula.takes_operator:
        y, x = A.apply(T)
    else:
        y, x = targets.with_vector_axis(targets.rows, targets.cols)
    v, u = formula.on_pairs(A, y, x)
    return A.adjoint(v, u, origin=(partial(_apply_again, symbol), targets))


class ClosedFormOperator(OnCoordinates):
    """One of the six operators.

    Calling it takes an element of its domain, which is an operator or a pair of vectors. ``@``
    takes the orthonormal coordinates of that element, as a flat array.
    """

    def __init__(self, shared: _Shared, symbol: str, dtype: DTypeLike) -> None:
        self._shared, self._symbol = shared, symbol
        A, formula = shared.on_values, _FORMULAS[symbol]
        pairs = ProductSpace(*[A.Y] * len(A.e.given), *[A.X] * len(A.f.given))
        self._operators = operators = HSSpace(A.X, A.Y)
        self.domain: HilbertSpace[object] = operators if formula.takes_operator else pairs
        self.codomain: HilbertSpace[object] = operators if formula.returns_operator else pairs
        forward = partial(_apply_to_coords, shared.on_coords, symbol)
        backward = partial(_apply_to_coords, shared.on_coords, formula.adjoint)
        super().__init__(forward, backward, (self.codomain.dim, self.domain.dim), dtype)

    @ignoring_overflow
    def __call__(self, element: object) -> Any:
        """Apply the operator to an element of its domain.

        Parameters
        ----------
        element : matrix, operator or pair
            An operator ``T`` or a pair ``(y, x)``, whichever the domain holds.

        Returns
        -------
        Vector or LowRank
            A pair, as an element of the product space, or an operator of low rank.
        """
        A, targets = self._shared.on_values, self._shared.targets
        formula = _FORMULAS[self._symbol]
        if formula.takes_operator:
            T = self._as_table(element)
            y, x = map(T.checked, A.apply(T))
        else:
            y, x = _split(A, self.domain.values_of(cast(VectorLike, element), "(y, x)"))
        y, x = formula.on_pairs(A, y, x)
        if not formula.returns_operator:
            return self.codomain.element(_join(y, x))
        if not formula.takes_operator:
            # To refine the result, the pair is read again. The table only supplies the spaces.
            T, targets = OperatorTable(self._operators.zero()), self._as_targets(element)
        term = A.adjoint(y, x, origin=(partial(_apply_again, self._symbol), targets))
        return T.operator_of(term) if isinstance(T, OperatorTable) else low_rank(term)

    def _as_table(self, T: object) -> Table:
        layout = self._shared.targets.layout
        if isinstance(T, np.ndarray) and T.shape == layout.shape:  # An operator would copy it.
            return ArrayTable(as_numbers(T, "T", allow_complex=True), layout)
        return OperatorTable(self._operators.element(cast(OperatorLike, T)))

    def _as_targets(self, pair: object) -> Targets:
        """Return a pair as the targets of a projection, which keep any functions in it."""
        targets = self._shared.targets
        if not isinstance(pair, tuple | list):
            pair = tuple(cast(ProductVector, self.domain.element(cast(VectorLike, pair))))
        e_count = len(self._shared.on_values.e.given)
        arguments = targets.arguments._replace(
            rows=_as_argument(pair[:e_count], targets.Y),
            cols=_as_argument(pair[e_count:], targets.X),
        )
        return read_targets(arguments, targets.layout, self._operators)

    def _derived(self, symbol: str) -> ClosedFormOperator:
        """Return another of the six operators for the same vectors, without reading them again."""
        derived = object.__new__(MarginOperator if symbol == "A" else ClosedFormOperator)
        ClosedFormOperator.__init__(derived, self._shared, symbol, self.dtype)
        return derived

    def _adjoint(self) -> ClosedFormOperator:
        return self._derived(_FORMULAS[self._symbol].adjoint)

    def _transpose(self) -> LinearOperator:
        return super()._transpose() if self.dtype.kind == "c" else self._adjoint()

    def pinv(self) -> ClosedFormOperator:
        """Return the Moore-Penrose inverse, in closed form.

        Returns
        -------
        pylops.LinearOperator
            The pseudoinverse. Like this operator, it can be called on elements, and has an adjoint
            and a ``pinv`` of its own.

        See Also
        --------
        check_pinv : Test the four Penrose conditions.
        compare_solvers : Compare the closed form with iterative solvers.

        Notes
        -----
        For non-zero ``e`` and ``f``, Theorem 2.4 of Bauschke, Singh and Wang gives::

            A†(y, x) = v ⊗ e + f ⊗ u
            v = (y - <f, y> / (|e|² + |f|²) f) / |e|²
            u = (x - <e, x> / (|e|² + |f|²) e) / |f|²

        If ``e`` or ``f`` is zero, its term is left out.

        Examples
        --------
        >>> A = hs.MarginOperator(np.ones(2), np.ones(2))
        >>> A.pinv()(([4, 8], [5, 7])).to_matrix()
        array([[1.5, 2.5],
               [3.5, 4.5]])
        """
        return self._derived(_FORMULAS[self._symbol].pinv)

    def __truediv__(
        self, y: ArrayLike, niter: int = 100, densesolver: str = "scipy"
    ) -> Array | LinearOperator:
        """Return the minimum-norm least-squares solution. The options of PyLops are not needed."""
        if np.isscalar(y):
            return self * (1 / y)  # type: ignore[operator]
        return self.pinv() @ y

    def dot(self, x: object) -> Array | LinearOperator:
        """Multiply by coordinates, by a scalar or by another PyLops operator, as ``@`` does.

        Parameters
        ----------
        x : array, scalar or pylops.LinearOperator
            Flat orthonormal coordinates, or a matrix with such a vector in each column. If the
            domain holds ``m x n`` matrices between unweighted Euclidean spaces, one such matrix is
            accepted too.

        Returns
        -------
        array or pylops.LinearOperator
            The flat coordinates of the image, or the product as an operator.

        Raises
        ------
        TypeError
            If ``x`` is a pair, a `Vector` or an `Operator`. Call the operator on those.

        See Also
        --------
        HilbertSpace.to_coords : The coordinates of an element.

        Examples
        --------
        >>> A = hs.MarginOperator(np.ones(2), np.ones(2))
        >>> A.dot(np.array([[1, 2], [3, 8]]))
        array([ 3., 11.,  4., 10.])
        """
        if isinstance(x, tuple) and not all(map(np.isscalar, x)):
            raise TypeError("@ and / take flat coordinates. For a pair, call: A.pinv()((y, x)).")
        m, n = self._shared.targets.layout.shape
        is_table = isinstance(x, np.ndarray) and x.shape == (m, n) and m != self.shape[1]
        if is_table and self._shared.on_values.plain and _FORMULAS[self._symbol].takes_operator:
            x = np.asarray(x).reshape(-1)
        return super().dot(x)

    def _read(self, x: object) -> Array:
        # A NaN shows in the margins, so no pass over x is needed to look for one.
        return as_numbers(x, "x", allow_complex=True)

    def __repr__(self) -> str:
        kind = "MarginOperator" if self._symbol == "A" else f"{self._symbol} of a MarginOperator"
        return f"<{kind}: {self.domain!r} -> {self.codomain!r}>"


class MarginOperator(ClosedFormOperator):
    """The map ``A : T -> (T e, T* f)`` from an operator to its margins, as a PyLops operator.

    It stores only its vectors. Calling it works on elements of its spaces: it takes an operator or
    a matrix ``T``, and returns a pair of Vectors. ``@`` and ``/`` work on flat arrays of
    orthonormal coordinates. In unweighted Euclidean spaces, those are ``T.ravel()`` and
    ``np.concatenate([rows, cols])``. The same holds for ``A.H``, ``A.pinv()``, their adjoints, and
    the two projectors.

    Parameters
    ----------
    e, f : Vector or array
        A vector of ``X`` and a vector of ``Y``, where ``T`` maps ``X`` to ``Y``. For several on a
        side, pass a matrix with one in each column, or a list of Vectors. They may be linearly
        dependent or zero.

    Attributes
    ----------
    domain : HSSpace
        The operators from ``X`` to ``Y``.
    codomain : ProductSpace
        The product of one ``Y`` for each ``e``, and then one ``X`` for each ``f``.

    See Also
    --------
    project : The nearest table with given margins.
    AffineSet : The solutions of ``A T = b``, as a set.

    Notes
    -----
    The adjoint is ``A*(y, x) = y ⊗ e + f ⊗ x``, where ``v ⊗ u`` is the operator ``x -> <u, x> v``.
    ``A / b`` is ``A.pinv() @ b``, the minimum-norm least-squares solution, with no iteration.

    For complex numbers, ``T -> T* f`` is not linear, so the second margin is its conjugate. For a
    matrix that is ``f.conj() @ T``. The dtype of ``A`` is complex if ``e`` or ``f`` is.

    Examples
    --------
    >>> A = hs.MarginOperator(np.ones(2), np.ones(2))
    >>> A @ np.array([1, 2, 3, 8])
    array([ 3., 11.,  4., 10.])
    >>> A / np.array([4, 8, 5, 7])
    array([1.5, 2.5, 3.5, 4.5])
    """

    def __init__(
        self, e: VectorLike | Sequence[VectorLike], f: VectorLike | Sequence[VectorLike]
    ) -> None:
        X, e_values = _space_and_vectors(e, "e")
        Y, f_values = _space_and_vectors(f, "f")
        arguments = Arguments(0, 0, e_values, f_values)
        targets = read_targets(arguments, Layout.of((Y.dim, X.dim)), HSSpace(X, Y))
        on_values = closed_form(targets)
        on_coords = on_values if on_values.plain else closed_form(targets.on_coordinates())
        dtype = np.result_type(working_dtype(dtype_of(e_values)), working_dtype(dtype_of(f_values)))
        if targets.is_complex:
            dtype = np.result_type(dtype, np.complex64)
        super().__init__(_Shared(targets, on_values, on_coords), "A", dtype)

    def range_projector(self) -> ClosedFormOperator:
        """Return the orthogonal projector onto the range of ``A``: the consistent targets.

        Returns
        -------
        pylops.LinearOperator
            The operator ``A A†``, which maps pairs to pairs.

        See Also
        --------
        corange_projector : The projector ``A† A``.

        Notes
        -----
        For non-zero ``e`` and ``f``, and ``c = (<f, y> - <e, x>) / (|e|² + |f|²)``, it maps
        ``(y, x)`` to ``(y - c f, x + c e)``.

        Examples
        --------
        >>> A = hs.MarginOperator(np.ones(2), np.ones(2))
        >>> A.range_projector() @ np.array([4, 8, 5, 9])
        array([4.5, 8.5, 4.5, 8.5])
        """
        return self._derived("AA†")

    def corange_projector(self) -> ClosedFormOperator:
        """Return the orthogonal projector onto the range of ``A.H``.

        Returns
        -------
        pylops.LinearOperator
            The operator ``A† A``, which maps ``T`` to the operator of least norm that has the same
            margins.

        See Also
        --------
        range_projector : The projector ``A A†``.

        Notes
        -----
        For non-zero ``e`` and ``f``, it maps ``T`` to::

            (T e) ⊗ e / |e|² + f ⊗ (T* f) / |f|² - <f, T e> / (|e|² |f|²) f ⊗ e

        Examples
        --------
        >>> A = hs.MarginOperator(np.ones(2), np.ones(2))
        >>> A.corange_projector()(np.array([[1, 2], [3, 8]])).to_matrix().round(12) + 0
        array([[0., 3.],
               [4., 7.]])
        """
        return self._derived("A†A")

    def opnorm(self) -> float:
        """Return the operator norm of ``A``.

        Returns
        -------
        float
            The largest singular value, in closed form.

        See Also
        --------
        Operator.opnorm : The same for any operator of this library.

        Notes
        -----
        The norm is ``sqrt(|e|² + |f|²)``. If a side has several vectors, ``|e|`` or ``|f|`` is the
        largest singular value of the matrix that has them as its columns.

        Examples
        --------
        >>> hs.MarginOperator(np.ones(9), np.ones(16)).opnorm()
        5.0
        """
        return float(self._shared.on_values.norms.max())


def _as_argument(parts: Sequence[VectorLike], space: HilbertSpace) -> object:
    """Return the parts of a pair that lie in one space, as ``rows`` or ``cols`` are given."""
    targets = [part if callable(part) else space.element(part) for part in parts]
    return targets if len(targets) > 1 else targets[0]


def _space_and_vectors(vectors: object, name: str) -> tuple[HilbertSpace, object]:
    """Return the space of ``e`` or ``f``, which keeps any labels, and a copy without the labels."""
    if is_list_of_vectors(vectors):
        items = [cast(VectorLike, squeeze_frame(item)) for item in vectors]
        # A Vector gives the space and an array gives its dimension, so those are tried first.
        with_space = [item for item in items if isinstance(item, Vector)]
        with_length = [item for item in items if getattr(item, "ndim", 0)]
        space = space_of_list([*with_space, *with_length, *items], name)
        return space, [
            item if callable(item) else Vector(space, space.values_of(item, f"{name}[{k}]"))
            for k, item in enumerate(items)
        ]
    if callable(vectors):
        return space_of(vectors, name), vectors
    array = as_numbers(vectors, name, allow_complex=True).copy()
    space = Euclidean(len(array)) if array.ndim == 2 else space_of(array, name)
    return labelled(space, labels_along(vectors, 0)), array
