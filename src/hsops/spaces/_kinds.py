"""The built-in spaces of vectors: `Euclidean`, `Sequences` and `L2`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, SparseArray, first
from hsops._checks import as_count, as_numbers, as_real, as_scalar, as_values
from hsops.spaces._gauss_rules import ClassicalGauss, Piecewise
from hsops.spaces._labels import labelled, labels_along, warn_of_conflict
from hsops.spaces._mapped_rule import Mapped
from hsops.spaces._metric import (
    DiagonalMetric,
    PlainMetric,
    diagonal_metric,
    gram_metric,
    read_gram,
)
from hsops.spaces._rule import (
    MAX_NODES,
    Rule,
    Truncation,
    UserRule,
    read_weights,
)
from hsops.spaces._sampling import Function
from hsops.spaces._space import (
    HilbertSpace,
    MetricSpace,
    is_plain,
    labels_of_vector,
    rule_of,
)
from hsops.spaces._tensor_rule import TensorRule
from hsops.spaces._vector import Vector


class Euclidean(MetricSpace[Vector]):
    """The space R^n or C^n, with the dot product, a weighted one, or a general inner product.

    Parameters
    ----------
    n : int
        The dimension.
    weights : array_like or float, optional
        Positive weights ``w``, for the inner product ``sum(w * conj(a) * b)``.
    gram : array_like or sparse matrix, optional
        A real symmetric positive definite matrix ``M``, for the inner product ``conj(a) @ M @ b``.
        An example is the mass matrix of a finite element basis.

    Raises
    ------
    ValueError
        If both ``weights`` and ``gram`` are given, a weight is not positive, or ``gram`` is not
        symmetric positive definite.

    See Also
    --------
    Sequences, L2, HilbertSpace

    Notes
    -----
    Two of these spaces are equal if their inner products are, however they were given. If
    ``weights`` or ``gram`` has pandas or xarray labels, labelled vectors are matched to them by
    name.

    Examples
    --------
    >>> hs.Euclidean(2, weights=[1, 3]).inner([1, 1], [2, 1])
    5.0
    >>> hs.Euclidean(2, weights=[1, 3]) == hs.Euclidean(2, gram=np.diag([1, 3]))
    True
    """

    _takes_labels = True

    def __init__(
        self,
        n: int,
        *,
        weights: ArrayLike | None = None,
        gram: ArrayLike | SparseArray | None = None,
    ) -> None:
        self.dim = as_count(n, "n", limit=2**53)
        self._gram = None
        if weights is not None and gram is not None:
            raise ValueError("Give weights or gram, not both.")
        if gram is not None:
            self._gram = read_gram(gram, self.dim)
            self._metric = gram_metric(self._gram)
            self._labels = labels_along(gram, 0)
            warn_of_conflict(labels_along(gram, -1), self._labels, "A row of gram")
        elif weights is not None:
            self._metric = diagonal_metric(read_weights(weights, self.dim))
            self._labels = labels_along(weights, 0)
        else:
            self._metric = PlainMetric(self.dim)

    def _key(self) -> object:
        if is_plain(self):
            return self.dim, "plain"
        if self._metric.weights is not None:
            return self.dim, "weights", self._metric.weights
        return self.dim, "gram", self._gram

    def __repr__(self) -> str:
        if is_plain(self):
            return f"Euclidean({self.dim})"
        if self._metric.weights is None:
            return f"Euclidean({self.dim}, gram=<{self.dim} x {self.dim}>)"
        shown = [f"{weight:.4g}" for weight in self._metric.weights[:4]]
        if self.dim > 4:
            shown.append("...")
        return f"Euclidean({self.dim}, weights=[{', '.join(shown)}])"


def space_of(x: object, name: str) -> HilbertSpace:
    """Return the space of a Vector, or the plain Euclidean space of an array."""
    if isinstance(x, Vector):
        return x.space
    if callable(x):
        raise TypeError(f"{name} is a function, which has no space. Pass X.element({name}).")
    shape = as_values(x, name).shape
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"{name} has shape {shape}, but must be a Vector or a flat array.")
    return labelled(Euclidean(shape[0]), labels_along(x, 0))


def space_of_list(vectors: Sequence[object] | Array, name: str) -> HilbertSpace:
    """Return the space of the first vector, with the labels of the first that has any."""
    space = space_of(vectors[0], f"{name}[0]")
    for vector in vectors:
        space = labelled(space, labels_of_vector(vector))
    return space


class Sequences(MetricSpace[Vector]):
    """The space of square-summable sequences, indexed from 0 and truncated to ``n`` terms.

    A `KernelOperator` on this space is an infinite matrix. The truncation counts as a
    discretisation: `Operator.error` estimates its effect, and `Operator.refine` chooses ``n``.

    Parameters
    ----------
    n : int, optional
        The number of terms to keep. The later terms are taken to be zero.

    See Also
    --------
    Euclidean : A space whose dimension really is finite.

    Examples
    --------
    >>> S = hs.Sequences(8)
    >>> K = hs.KernelOperator(lambda i, j: 2 ** -(i + j), domain=S).refine(1e-14)
    >>> K.domain, round(K.norm(), 12)
    (Sequences(64), 1.333333333333)
    """

    def __init__(self, n: int = 64) -> None:
        self.dim = as_count(n, "n", limit=MAX_NODES)
        self._metric = PlainMetric(self.dim)
        self._rule = Truncation(self.dim)

    def _with_rule(self, rule: Rule) -> HilbertSpace:
        return Sequences(len(rule.nodes))

    def _key(self) -> object:
        return self.dim

    def __repr__(self) -> str:
        return repr(self._rule)


class L2(MetricSpace[Vector]):
    """The space of square-integrable functions on [a, b], stored as values at Gauss nodes.

    Parameters
    ----------
    a, b : float
        The ends of the interval, with ``a < b``. They may be ``-np.inf`` and ``np.inf``.
    n : int, optional
        The number of nodes on each piece, at most 10,000.
    breaks : array_like, optional
        Points that cut the interval into pieces. Put them where functions are not smooth.
    weight : callable, optional
        A positive function ``w``, for the measure ``w(x) dx``. The nodes are then the Gauss nodes
        of that measure. ``w`` may vanish, or have an integrable singularity, at an end or a break.
        The interval must be bounded.
    scale : float, optional
        On an unbounded interval, the length over which functions vary. By default it is 1. The
        nodes spread out from the outermost break or finite end, and from 0 if there is none.

    Raises
    ------
    ValueError
        If the interval is empty, a break lies outside it, or ``weight`` is negative or not
        integrable. Also if a bounded interval has a ``scale``, or an unbounded one a ``weight``.

    Warns
    -----
    ConvergenceWarning
        If ``weight`` is not smooth between the breaks, or the interval is so far from 0 that the
        spacing of floats limits the accuracy.

    See Also
    --------
    L2.hermite, L2.laguerre : Spaces of the normal and the exponential distribution.
    L2.tensor : Spaces on rectangles and boxes.
    L2.from_rule : The space of any quadrature rule.

    Notes
    -----
    On each piece, an element is the polynomial of degree ``n - 1`` through its values. The inner
    product is ``sum(weights * conj(u) * v)``, which for such polynomials equals the integral of
    ``conj(u(x)) v(x) w(x) dx``.

    On an unbounded piece that starts at ``d``, an element is ``cos(t)`` times a polynomial in
    ``t``, where ``x = d + 4 * scale * tan(t)``. This suits functions that decay exponentially or
    like a whole power of ``x``. The whole line with no breaks is one piece, on which
    ``x = 2 * scale * tan(t)``. A function that is not square-integrable, such as a constant, can be
    a `Multiplication`. Any other use of it gives a `ConvergenceWarning`.

    Examples
    --------
    >>> X = hs.L2(-1, 1, n=8, breaks=[0])
    >>> X.dim, round(X.inner(abs, 1), 12)
    (16, 1.0)
    >>> round(hs.L2(0, 1, n=8, weight=lambda x: x**-0.5).inner(1, 1), 10)
    2.0
    >>> round(hs.L2(0, np.inf).norm(lambda x: 1 / (1 + x)), 12)
    1.0
    """

    def __init__(
        self,
        a: float,
        b: float,
        n: int = 64,
        *,
        breaks: ArrayLike | None = None,
        weight: Function | None = None,
        scale: float | None = None,
    ) -> None:
        if weight is not None and not callable(weight):
            raise TypeError(f"weight is a {type(weight).__name__}, but must be a function of x.")
        edges = _read_edges(a, b, breaks)
        if np.isfinite(edges).all():
            if scale is not None:
                raise ValueError(
                    f"scale is for unbounded intervals, but [{a}, {b}] is bounded. Leave it out, "
                    "and use breaks to put the nodes where functions vary."
                )
            self._set_rule(Piecewise(edges, n, weight))
        elif weight is not None:
            raise ValueError(
                f"weight needs a bounded interval, but [{a}, {b}] is unbounded. Multiply functions "
                "by sqrt(weight), and kernels by that in both variables; or see L2.hermite and "
                "L2.laguerre."
            )
        else:
            self._set_rule(Mapped.with_scale(edges, n, _read_scale(scale)))

    def _set_rule(self, rule: Rule) -> None:
        self.dim = len(rule.weights)
        self._rule = rule
        self._metric = DiagonalMetric(rule.weights)

    @classmethod
    def _with_rule(cls, rule: Rule) -> L2:
        space = object.__new__(cls)
        space._set_rule(rule)
        return space

    @classmethod
    def from_rule(cls, nodes: ArrayLike, weights: ArrayLike) -> L2:
        """Return the space of a quadrature rule that you supply.

        The rule is taken to be the measure itself, as for the points of a data set. So a function
        is known only at the nodes, and the space is never refined.

        Parameters
        ----------
        nodes : array_like
            The nodes, of shape ``(n,)``, or ``(n, d)`` for points in ``d`` dimensions.
        weights : array_like or float
            The ``n`` positive weights, or one weight for all nodes.

        Returns
        -------
        L2
            The space with the inner product ``sum(weights * conj(u(nodes)) * v(nodes))``.

        Raises
        ------
        ValueError
            If the shapes do not match, or a weight is not positive.

        See Also
        --------
        L2.tensor, Euclidean

        Examples
        --------
        Simpson's rule integrates a cubic exactly:

        >>> X = hs.L2.from_rule([0, 1, 2], [1 / 3, 4 / 3, 1 / 3])
        >>> round(X.inner(lambda x: x**3, 1), 12)
        4.0
        """
        return cls._with_rule(UserRule(nodes, weights))

    @classmethod
    def hermite(cls, n: int = 40) -> L2:
        """Return the space on the real line, under the standard normal distribution.

        Parameters
        ----------
        n : int, optional
            The number of Gauss-Hermite nodes.

        Returns
        -------
        L2
            The space for the measure ``exp(-x**2 / 2) / sqrt(2 pi) dx``, whose total mass is 1.

        Raises
        ------
        ValueError
            If ``n`` is above 250. Not far beyond that, the outermost weights underflow.

        See Also
        --------
        L2.laguerre

        Examples
        --------
        The fourth moment of the normal distribution:

        >>> round(hs.L2.hermite().inner(lambda x: x**4, 1), 12)
        3.0
        """
        return cls._with_rule(ClassicalGauss.checked("hermite", n))

    @classmethod
    def laguerre(cls, n: int = 40) -> L2:
        """Return the space on [0, inf), under the standard exponential distribution.

        Parameters
        ----------
        n : int, optional
            The number of Gauss-Laguerre nodes.

        Returns
        -------
        L2
            The space for the measure ``exp(-x) dx``, whose total mass is 1.

        Raises
        ------
        ValueError
            If ``n`` is above 125. Not far beyond that, the outermost weights underflow.

        See Also
        --------
        L2.hermite

        Examples
        --------
        >>> round(hs.L2.laguerre().inner(lambda x: x**3, 1), 10)
        6.0
        """
        return cls._with_rule(ClassicalGauss.checked("laguerre", n))

    @classmethod
    def tensor(cls, *factors: L2) -> L2:
        """Return the space on a rectangle or box, from one space for each coordinate.

        A point is an array whose last axis holds its coordinates.

        Parameters
        ----------
        *factors : L2
            Two or more spaces of functions of one variable.

        Returns
        -------
        L2
            The space for the product measure. Its nodes are all combinations of the factors' nodes,
            with the last coordinate varying fastest.

        Raises
        ------
        TypeError
            If there are fewer than two factors, or one is not an `L2` space of one variable.

        See Also
        --------
        ProductSpace : Tuples of functions, as opposed to functions of several variables.

        Examples
        --------
        >>> X = hs.L2.tensor(hs.L2(0, 1, n=4), hs.L2(0, 2, n=4))
        >>> round(X.inner(lambda p: p[..., 0] * p[..., 1], 1), 12)
        1.0
        """
        if len(factors) < 2 or not all(isinstance(X, L2) and X.nodes.ndim == 1 for X in factors):
            raise TypeError(f"tensor takes two or more L2 spaces of one variable, not {factors}.")
        return cls._with_rule(TensorRule([rule_of(X) for X in factors]))

    @property
    def nodes(self) -> Array:
        """The quadrature nodes, as a read-only array of shape ``(dim,)`` or ``(dim, d)``."""
        return self._rule.nodes

    @property
    def weights(self) -> Array:
        """The quadrature weights, as a read-only array. They include any weight function."""
        return self._rule.weights

    def _key(self) -> object:
        return self._rule.key()

    def __repr__(self) -> str:
        return repr(self._rule)


def _read_edges(a: float, b: float, breaks: ArrayLike | None) -> Array:
    """Validate an interval and its breaks, and return the sorted edges of its pieces."""
    a, b = _read_end(a, "a"), _read_end(b, "b")
    if not a < b:
        raise ValueError(f"a is {a} and b is {b}, but a must be less than b.")
    points = as_real([] if breaks is None else breaks, "breaks").ravel()
    outside = (points < a) | (points > b)
    if outside.any():
        raise ValueError(f"breaks has the point {points[first(outside)]}, outside [{a}, {b}].")
    return np.union1d([a, b], points)


def _read_end(end: float, name: str) -> float:
    number = as_numbers(end, name)
    return float(number) if not number.ndim and np.isinf(number) else as_scalar(end, name)


def _read_scale(scale: float | None) -> float:
    scale = 1.0 if scale is None else as_scalar(scale, "scale")
    if not 1e-100 <= scale <= 1e100:  # Beyond these, the outer weights underflow or overflow.
        raise ValueError(f"scale is {scale}, but must be positive, from 1e-100 to 1e100.")
    return scale
