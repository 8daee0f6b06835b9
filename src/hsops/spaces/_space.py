"""`HilbertSpace`, the interface that all the mathematics is written against.

A space is a `Metric`, which gives its inner product, and a `Rule`, which gives its nodes. A user's
subclass supplies an isometry, from which the metric is derived. The built-in spaces subclass
`MetricSpace`, and supply the metric directly.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Generic, cast

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from hsops._arrays import Array, frozen, is_sparse, norm
from hsops._checks import as_real, as_values, require_memory
from hsops.errors import ConvergenceWarning, SpaceMismatchError, _warn
from hsops.spaces._labels import in_order_of, labelled, labels_along, warn_of_conflict
from hsops.spaces._metric import Metric, PlainMetric, isometry_metric
from hsops.spaces._rule import FactoredRule, Indices, Rule
from hsops.spaces._sampling import called_as, sample
from hsops.spaces._tails import decays_at_nodes, function_decays, with_vanishing_tails
from hsops.spaces._vector import Scalar, Vector, VectorLike

if TYPE_CHECKING:
    import pandas

Element = TypeVar("Element", covariant=True, default=Vector)

_TOO_SLOW = "does not decay fast enough to be"
_OR_SCALE = "If it does decay further out, give the space a larger scale."


class HilbertSpace(ABC, Generic[Element]):
    """A Hilbert space, defined by an isometry onto R^n with the dot product.

    An element is stored as an array of *values*: its entries, or a function at the nodes. Its
    *coordinates* are its coefficients in an orthonormal basis. The basis is real, but every space
    holds complex elements too, whose values and coordinates are complex.

    To define a space, subclass this one, set ``dim``, and implement `to_coords` and `from_coords`.
    Two such spaces are equal if their types and attributes are equal.

    Attributes
    ----------
    dim : int
        The number of values in an element, which is also the number of its coordinates.

    See Also
    --------
    Euclidean, L2, Sequences, ProductSpace, HSSpace

    Notes
    -----
    The coordinates of the values ``x`` are ``W @ x`` for a real invertible matrix ``W``. So the
    inner product is ``conj(x) @ G @ y``, with the Gram matrix ``G = W.T @ W``. For a subclass,
    ``W`` is built once, by ``dim`` calls of `to_coords`, and stored as a dense matrix.

    `whitened`, `unwhitened`, `riesz` and `riesz_inverse` apply ``W``, ``G`` and their inverses to
    plain arrays. They are meant for writing an `Operator`, and do not validate their input.

    Examples
    --------
    A discrete Sobolev space, whose norm is that of the first value and the differences:

    >>> class Sobolev(hs.HilbertSpace):
    ...     def __init__(self, dim):
    ...         self.dim = dim
    ...
    ...     def to_coords(self, x):
    ...         return np.diff(self.element(x).values, prepend=0)
    ...
    ...     def from_coords(self, c):
    ...         return self.element(np.cumsum(c))
    >>> Sobolev(3).norm([3, 3, 7])
    5.0
    """

    dim: int
    #: Whether the space keeps the labels of pandas or xarray data.
    _takes_labels = False
    _labels: pandas.Index | None = None

    @abstractmethod
    def to_coords(self, x: VectorLike) -> Array:
        """Return the coordinates of an element in an orthonormal basis.

        Parameters
        ----------
        x : Vector or array_like
            The element, or its values. The built-in spaces accept all that `element` does.

        Returns
        -------
        ndarray
            The ``dim`` coordinates. Their Euclidean norm is the norm of ``x``.

        See Also
        --------
        from_coords : The inverse map.
        whitened : The same map, for many arrays of values at once.

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 4]).to_coords([3, 2])
        array([3., 4.])
        """

    @abstractmethod
    def from_coords(self, c: ArrayLike) -> Element:
        """Return the element that has the given orthonormal coordinates.

        Parameters
        ----------
        c : array_like
            The ``dim`` coordinates.

        Returns
        -------
        Vector
            The element ``x`` for which ``to_coords(x)`` is ``c``. In an `HSSpace`, an `HSOperator`.

        Raises
        ------
        ValueError
            If ``c`` does not have shape ``(dim,)``, or is not finite.

        See Also
        --------
        to_coords : The inverse map.

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 4]).from_coords([3, 4]).values
        array([3., 2.])
        """

    def element(self, x: VectorLike, vectorized: bool | None = None) -> Element:
        """Return the element given by an array of values, a scalar or a function.

        Parameters
        ----------
        x : Vector, array_like, number or callable
            The ``dim`` values, one value for all nodes, or a function to evaluate at the nodes. On
            `Euclidean` space and on `Sequences`, the nodes are the indices 0, 1, 2, and so on.
        vectorized : bool, optional
            If true, call a function on arrays of points. If false, call it on one point at a time.
            By default this is detected.

        Returns
        -------
        Vector
            The element. It holds a copy of the values, and does not keep the function.

        Raises
        ------
        SpaceMismatchError
            If ``x`` is a Vector of another space.
        ValueError
            If ``x`` has the wrong shape, or a value is NaN or infinite.
        TypeError
            If the values are not numbers.

        See Also
        --------
        values_of, zero, random, from_coords

        Examples
        --------
        >>> hs.Euclidean(3).element(lambda j: j**2).values
        array([0., 1., 4.])
        >>> x = hs.L2(0, 1, n=8).element(lambda x: max(x, 2), vectorized=False)
        >>> round(x.norm(), 12)
        2.0
        """
        space = labelled(self, labels_of_vector(x))
        x = _with_calling_style(x, vectorized)
        element = space._from_values(space.values_of(x))
        if not space._contains(x):  # It may yet serve as a multiplier, so only its uses warn.
            cast(Vector, element)._is_square_integrable = False
        return element

    def inner(self, x: VectorLike, y: VectorLike) -> Scalar:
        """Return the inner product of two elements.

        Parameters
        ----------
        x, y : Vector, array_like, number or callable
            The elements, in any form that `element` accepts.

        Returns
        -------
        float or complex
            The inner product, which is conjugate-linear in ``x``, like ``np.vdot``. In `L2`, it is
            the quadrature sum for the integral of ``conj(x) * y``.

        Raises
        ------
        SpaceMismatchError
            If either is a Vector of another space.

        See Also
        --------
        norm, riesz

        Examples
        --------
        >>> round(hs.L2(0, np.pi).inner(np.sin, 1), 12)
        2.0
        >>> hs.Euclidean(2).inner([1j, 0], [3, 4])
        -3j
        """
        space = labelled(self, labels_of_vector(x))
        u, v = space.values_of(x), space.values_of(y, "y")
        # The integral may exist though one factor does not decay, as in inner(u, 1).
        is_doubtful = not (self._contains(x) and self._contains(y))
        if is_doubtful and not _tails_are_resolved(np.abs(u * v), self._rule):
            _warn(
                f"x * y {_TOO_SLOW} integrable by the nodes of {self!r}, which need a decay like "
                f"1 / x**2 or faster. {_OR_SCALE}",
                ConvergenceWarning,
            )
        return cast(Scalar, np.sum(u.conj() * self.riesz(v)).item())

    def norm(self, x: VectorLike) -> float:
        """Return the norm of an element.

        Parameters
        ----------
        x : Vector, array_like, number or callable
            The element, in any form that `element` accepts.

        Returns
        -------
        float
            The square root of ``inner(x, x)``, computed without overflow or underflow in the
            squares.

        Raises
        ------
        SpaceMismatchError
            If ``x`` is a Vector of another space.

        See Also
        --------
        inner

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 4]).norm([3, 2])
        5.0
        """
        return norm(self.whitened(values_in(self, x)))

    def zero(self) -> Element:
        """Return the zero element.

        Returns
        -------
        Vector
            The element whose values are all 0.

        See Also
        --------
        element

        Examples
        --------
        >>> hs.Euclidean(2).zero()
        Vector([0. 0.] in Euclidean(2))
        """
        return self.element(0.0)

    def random(self, rng: np.random.Generator | int | None = None) -> Element:
        """Return an element whose coordinates are real, independent and standard normal.

        Parameters
        ----------
        rng : numpy.random.Generator or int, optional
            A generator, or a seed for one. By default, each call gives a different element.

        Returns
        -------
        Vector
            The element. In `L2` it is white noise, and so not smooth. In an `HSSpace` it is an
            `HSOperator`.

        See Also
        --------
        from_coords

        Examples
        --------
        >>> X = hs.L2(0, 1, n=8)
        >>> np.allclose(X.to_coords(X.random(0)), np.random.default_rng(0).standard_normal(8))
        True
        """
        require_memory((self.dim,), "Use a smaller space.")
        x = self.from_coords(np.random.default_rng(rng).standard_normal(self.dim))
        return self.element(cast(VectorLike, x))  # A user's from_coords may return a plain array.

    def values_of(self, x: VectorLike, name: str = "x") -> Array:
        """Validate an element, and return its values without building a Vector.

        Parameters
        ----------
        x : Vector, array_like, number or callable
            The element, in any form that `element` accepts.
        name : str, optional
            What to call ``x`` in an error message.

        Returns
        -------
        ndarray
            The ``dim`` values. The array may share memory with ``x``, and is then read-only.

        Raises
        ------
        SpaceMismatchError
            If ``x`` is a Vector of another space.
        ValueError
            If ``x`` has the wrong shape, or a value is NaN or infinite.
        TypeError
            If the values are not numbers.

        See Also
        --------
        element

        Examples
        --------
        >>> hs.Euclidean(3).values_of(2)
        array([2., 2., 2.])
        >>> hs.Euclidean(3).values_of([1, 2], name="load")
        Traceback (most recent call last):
        ValueError: load has shape (2,), but an element of Euclidean(3) has shape (3,).
        """
        if isinstance(x, Vector):
            _require_equal(x.space, self, name)
            return frozen(in_order_of(self, x.values, x.space._labels, name))
        if callable(x):
            return frozen(sample(with_vanishing_tails(x, self._rule), name, self._rule.at_nodes()))
        values = as_values(x, name)
        if values.shape == (self.dim,):
            return frozen(in_order_of(self, values, labels_along(x, 0), name))
        if values.ndim:
            raise ValueError(
                f"{name} has shape {values.shape}, but an element of {self!r} has shape "
                f"{(self.dim,)}."
            )
        require_memory((self.dim,), "Use a smaller space.")
        return np.broadcast_to(values, self.dim)

    def whitened(self, values: Array) -> Array:
        """Convert arrays of values to orthonormal coordinates.

        Parameters
        ----------
        values : ndarray
            The values of any number of elements, along the last axis. They are not validated.

        Returns
        -------
        ndarray
            Their coordinates, in the same shape. It may be ``values`` itself, and not a copy.

        See Also
        --------
        unwhitened : The inverse map.
        to_coords : The same map for one element, with validation.

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 4]).whitened(np.array([[3.0, 2.0], [0.0, 1.0]]))
        array([[3., 4.],
               [0., 2.]])
        """
        return self._metric.whitened(values)

    def unwhitened(self, coords: Array) -> Array:
        """Convert arrays of orthonormal coordinates to values.

        Parameters
        ----------
        coords : ndarray
            The coordinates of any number of elements, along the last axis. They are not validated.

        Returns
        -------
        ndarray
            Their values, in the same shape. It may be ``coords`` itself, and not a copy.

        See Also
        --------
        whitened : The inverse map.
        from_coords : The same map for one element, with validation.

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 4]).unwhitened(np.array([3.0, 4.0]))
        array([3., 2.])
        """
        return self._metric.unwhitened(coords)

    def riesz(self, values: Array) -> Array:
        """Apply the Gram matrix, which maps an element to its linear functional.

        Parameters
        ----------
        values : ndarray
            The values of any number of elements, along the last axis. They are not validated.

        Returns
        -------
        ndarray
            ``G @ x`` for each element ``x``, so that ``np.vdot(riesz(x), y)`` is ``inner(x, y)``.
            It may be ``values`` itself, and not a copy.

        See Also
        --------
        riesz_inverse : The inverse map.

        Notes
        -----
        The adjoint of the operator ``x -> M @ x`` takes ``y`` to
        ``domain.riesz_inverse(codomain.riesz(y) @ M.conj())``.

        Examples
        --------
        >>> hs.Euclidean(2, gram=[[4, 2], [2, 2]]).riesz(np.array([1.0, 0.0]))
        array([4., 2.])
        """
        return self._metric.riesz(values)

    def riesz_inverse(self, duals: Array) -> Array:
        """Solve with the Gram matrix, which maps a linear functional to its Riesz representative.

        Parameters
        ----------
        duals : ndarray
            The coefficients ``d`` of any number of functionals ``y -> np.vdot(d, y)``, along the
            last axis. They are not validated.

        Returns
        -------
        ndarray
            For each functional, the values ``x`` for which ``inner(x, y)`` is ``np.vdot(d, y)``. It
            may be ``duals`` itself, and not a copy.

        See Also
        --------
        riesz : The inverse map.

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 4]).riesz_inverse(np.array([3.0, 8.0]))
        array([3., 2.])
        """
        return self._metric.riesz_inverse(duals)

    @property
    def gram_diagonal(self) -> Array | None:
        """The weights of the inner product, or None if its Gram matrix is not diagonal.

        For a subclass, the weights are recognised only if `to_coords` multiplies each value by a
        positive number.

        Examples
        --------
        >>> hs.Euclidean(2, weights=[1, 4]).gram_diagonal
        array([1., 4.])
        >>> hs.Euclidean(2, gram=[[2, 1], [1, 2]]).gram_diagonal is None
        True
        """
        return self._metric.weights

    def _from_values(self, values: Array) -> Element:
        return cast(Element, Vector(self, values))

    def _contains(self, x: object) -> bool:
        """Tell whether a valid element is square-integrable at infinity. Any array is."""
        if isinstance(x, Vector):
            return x._is_square_integrable
        if not self._rule.unbounded_axes():
            return True
        if callable(x):
            return function_decays(x, self._rule)
        return bool(np.ndim(cast(ArrayLike, x)) or x == 0)

    @cached_property
    def _metric(self) -> Metric:
        """The metric of a user's space, from the coordinates of each unit vector."""
        name, n = type(self).__name__, self.dim
        require_memory((3, n, n), "Give a sparse Gram matrix to Euclidean instead.")
        unit_vectors = (Vector(self, np.eye(1, n, k)[0]) for k in range(n))
        W = as_real([self.to_coords(unit) for unit in unit_vectors], f"{name}.to_coords").T
        if W.shape != (n, n):
            raise ValueError(f"{name}.to_coords gives shape {W.shape[:-1]}, but dim is {n}.")

        x = np.cos(np.arange(n))  # Any vector without special structure will do.
        round_trip = cast(VectorLike, self.from_coords(W @ x))
        error = self.values_of(round_trip, f"{name}.from_coords") - x
        if norm(W @ error) > 1e-6 * norm(W @ x):
            raise ValueError(f"{name}.to_coords must be linear, and from_coords its inverse.")
        return isometry_metric(W, name)

    @cached_property
    def _rule(self) -> Rule:
        return Indices(self.dim)

    def _with_rule(self, rule: Rule) -> HilbertSpace[Element]:
        """Return the space with another rule. A space that can be refined overrides this."""
        return self

    @cached_property
    def _factors(self) -> tuple[HilbertSpace[object], ...]:
        """The spaces of which this one is the Cartesian or tensor product, if it is either."""
        return tuple(map(self._with_rule, self._rule.factors))

    def _key(self) -> object:
        """Return the data that decide whether two spaces of one type are equal."""
        return _attributes(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, HilbertSpace) or type(other) is not type(self):
            return NotImplemented
        return self is other or _deep_equal(self._key(), other._key())

    def __hash__(self) -> int:
        return hash((type(self), self.dim))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"


class MetricSpace(HilbertSpace[Element]):
    """The base of the built-in spaces. They set ``_metric``, and the isometry follows from it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # The metric would take precedence over such methods, so they would be silently ignored.
        if {"to_coords", "from_coords"} & set(vars(cls)):
            raise TypeError(
                f"{cls.__name__} has its own isometry, so it must subclass HilbertSpace."
            )

    def to_coords(self, x: VectorLike) -> Array:
        return np.array(self.whitened(values_in(self, x)))

    def from_coords(self, c: ArrayLike) -> Element:
        coords = as_values(c, "c")
        if coords.shape != (self.dim,):
            raise ValueError(
                f"c has shape {coords.shape}, but coordinates in {self!r} have shape {(self.dim,)}."
            )
        return self._from_values(self.unwhitened(coords))

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self) and not name.startswith("_"):
            raise AttributeError(f"Spaces are immutable; make a new one to change {name}.")
        super().__setattr__(name, value)


def labels_of_vector(x: object) -> pandas.Index | None:
    """Return the labels of a Vector or of a labelled array, or None."""
    return x.space._labels if isinstance(x, Vector) else labels_along(x, 0)


def _tails_are_resolved(integrand: Array, rule: Rule) -> bool:
    """Tell whether a non-negative function decays fast enough for the rule to integrate it."""
    terms = integrand * rule.weights
    is_rounding = terms <= 1e-13 * terms.sum()  # Rounding errors in a tail need not decay.
    # Gauss quadrature converges slowly for a power above -2. The cube root is square-integrable
    # only for a power below -3/2, so this test falls between those that converge fast and slowly.
    return decays_at_nodes(np.cbrt(np.where(is_rounding, 0, integrand)), rule)


def _with_calling_style(x: VectorLike, vectorized: bool | None) -> VectorLike:
    """Attach the ``vectorized`` argument to a function, or to each function in a tuple."""
    if vectorized is not None and isinstance(x, tuple | list) and any(map(callable, x)):
        return tuple(_with_calling_style(cast(VectorLike, part), vectorized) for part in x)
    if callable(x) and not isinstance(x, Vector):
        return called_as(x, vectorized)
    return x


# What the other layers need from a space. These are not methods, so that they stay private.


def rule_of(space: HilbertSpace[object]) -> Rule:
    """Return the rule that discretises a space."""
    return space._rule


def values_in(space: HilbertSpace[object], x: VectorLike, name: str = "x") -> Array:
    """Return ``space.values_of(x)``, and warn if ``x`` is not square-integrable."""
    values = space.values_of(x, name)
    if not space._contains(x):
        _warn(
            f"{name} {_TOO_SLOW} square-integrable on {space!r}, so the result may mean nothing. "
            f"{_OR_SCALE}",
            ConvergenceWarning,
        )
    return values


def with_rule(space: HilbertSpace, rule: Rule) -> HilbertSpace:
    """Return the space on the same set at another resolution."""
    return space if rule is rule_of(space) else space._with_rule(rule)


def factors_of(space: HilbertSpace) -> tuple[HilbertSpace, ...]:
    """Return the factors of a Cartesian or tensor product. Any other space has none."""
    return cast(tuple[HilbertSpace, ...], space._factors)


def with_factors(space: HilbertSpace, factors: Sequence[HilbertSpace]) -> HilbertSpace:
    """Return a Cartesian or tensor product with its factors at other resolutions."""
    if all(new == old for new, old in zip(factors, factors_of(space), strict=True)):
        return space
    rule_class = type(cast(FactoredRule, rule_of(space)))
    return with_rule(space, rule_class([rule_of(factor) for factor in factors]))


def transfer(values: Array, old: HilbertSpace, new: HilbertSpace) -> Array:
    """Interpolate values from one space to another on the same set."""
    return rule_of(old).transfer(values, rule_of(new))


def transfer_adjoint(values: Array, old: HilbertSpace, new: HilbertSpace) -> Array:
    """Apply the adjoint of `transfer`, from ``new`` back to ``old``.

    If ``old`` is a subspace of ``new``, this is the orthogonal projection onto it.
    """
    if old is new:
        return values
    duals = rule_of(old).transfer_transposed(new.riesz(values), rule_of(new))
    return old.riesz_inverse(duals)


def is_plain(*spaces: HilbertSpace[object]) -> bool:
    """Tell whether the inner product of each space is the dot product of the values."""
    return {type(space._metric) for space in spaces} <= {PlainMetric}


def require_space(space: object, name: str) -> None:
    """Raise a TypeError unless the argument is a space."""
    if not isinstance(space, HilbertSpace):
        raise TypeError(
            f"{name} is a {type(space).__name__}, but must be a space, such as Euclidean(3) or "
            "L2(0, 1)."
        )


def require_same(
    actual: HilbertSpace[object], expected: HilbertSpace[object], name: str, hint: str = ""
) -> None:
    """Raise unless two spaces are equal, and warn if their labels are in different orders."""
    _require_equal(actual, expected, name, hint)
    warn_of_conflict(actual._labels, expected._labels, name)


def _require_equal(
    actual: HilbertSpace[object], expected: HilbertSpace[object], name: str, hint: str = ""
) -> None:
    if not _deep_equal(actual, expected):
        if repr(actual) == repr(expected):
            hint = f"They differ in values that are not shown. {hint}"
        message = f"{name} is in {actual!r}, but must be in {expected!r}. {hint}"
        raise SpaceMismatchError(message.strip())


def _deep_equal(a: object, b: object) -> bool:
    """Compare two objects that may be, or contain, dense or sparse arrays."""
    if a is b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_deep_equal(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_deep_equal, a, b))
    if is_sparse(a) and is_sparse(b):
        return bool(a.shape == b.shape and (a != b).nnz == 0)
    if hasattr(a, "shape") or hasattr(b, "shape"):
        return np.array_equal(np.asarray(a), np.asarray(b))
    try:
        return bool(a == b)
    except ValueError:  # A dataclass compares its array fields as if they were scalars.
        return type(a) is type(b) and _deep_equal(_attributes(a), _attributes(b))


def _attributes(instance: object) -> dict[str, object]:
    """Return the attributes of an object, including its slots but not its cached properties."""
    cls = type(instance)
    cached = {name for name in dir(cls) if isinstance(getattr(cls, name), cached_property)}
    slots = {slot for parent in cls.__mro__ for slot in vars(parent).get("__slots__", ())}
    names = (set(vars(instance)) | slots) - cached
    return {name: getattr(instance, name, None) for name in names}
