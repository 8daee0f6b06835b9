"""Spaces of square-integrable functions."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, first
from hsops._checks import as_numbers, as_real, as_scalar
from hsops.spaces._discrete import Given
from hsops.spaces._interval import Piecewise
from hsops.spaces._metric import Diagonal
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import Function
from hsops.spaces._space import MetricSpace, rule_of
from hsops.spaces._tensor_rule import Tensor
from hsops.spaces._unbounded import Unbounded
from hsops.spaces._vector import Vector


class L2(MetricSpace[Vector]):
    """Square-integrable functions on [a, b], held as their values at Gauss nodes.

    Parameters
    ----------
    a, b : float
        The ends of the interval.
    n : int
        The number of nodes on each piece.
    breaks : array, optional
        Points that cut the interval into pieces. Put them where functions are not smooth.
    weight : callable, optional
        A positive ``w``, for the measure ``w(x) dx``. The nodes are then the Gauss nodes of that
        measure, and ``w`` may vanish or have an integrable singularity at an end or a break.

    Examples
    --------
    >>> X = hs.L2(-1, 1, n=8, breaks=[0])
    >>> X.dim, round(X.inner(abs, 1), 12)
    (16, 1.0)
    """

    def __init__(
        self,
        a: float,
        b: float,
        n: int = 64,
        *,
        breaks: ArrayLike | None = None,
        weight: Function | None = None,
    ) -> None:
        if weight is not None and not callable(weight):
            raise TypeError(f"weight is a {type(weight).__name__}, but must be a function of x.")
        self._adopt(Piecewise(_edges(a, b, breaks), n, weight))

    def _adopt(self, rule: Rule) -> L2:
        self.dim, self._rule, self._metric = len(rule.nodes), rule, Diagonal(rule.weights)
        return self

    @classmethod
    def _with_rule(cls, rule: Rule) -> L2:
        return object.__new__(cls)._adopt(rule)

    @classmethod
    def from_rule(cls, nodes: ArrayLike, weights: ArrayLike) -> L2:
        """Return the space of any positive rule, with nodes of shape ``(n,)`` or ``(n, d)``."""
        return cls._with_rule(Given(nodes, weights))

    @classmethod
    def hermite(cls, n: int = 40) -> L2:
        """Return the space on the real line, under the standard normal distribution."""
        return cls._with_rule(Unbounded.checked("hermite", n))

    @classmethod
    def laguerre(cls, n: int = 40) -> L2:
        """Return the space on [0, inf), under ``exp(-x) dx``."""
        return cls._with_rule(Unbounded.checked("laguerre", n))

    @classmethod
    def tensor(cls, *factors: L2) -> L2:
        """Return the space on a rectangle or box, from one space for each coordinate.

        A point is an array whose last axis holds its coordinates.

        Examples
        --------
        >>> X = hs.L2.tensor(hs.L2(0, 1, n=4), hs.L2(0, 2, n=4))
        >>> round(X.inner(lambda p: p[..., 0] * p[..., 1], 1), 12)
        1.0
        """
        if len(factors) < 2 or not all(isinstance(X, L2) and X.nodes.ndim == 1 for X in factors):
            raise TypeError(f"tensor takes two or more L2 spaces of one variable, not {factors}.")
        return cls._with_rule(Tensor([rule_of(X) for X in factors]))

    @property
    def nodes(self) -> Array:
        """The quadrature nodes, of shape ``(dim,)`` or ``(dim, d)``."""
        return self._rule.nodes

    @property
    def weights(self) -> Array:
        """The quadrature weights."""
        return self._rule.weights

    def _key(self) -> object:
        return self._rule.key()

    def __repr__(self) -> str:
        return repr(self._rule)


def _edges(a: float, b: float, breaks: ArrayLike | None) -> Array:
    if np.isinf(as_numbers(a, "a")).any() or np.isinf(as_numbers(b, "b")).any():
        raise ValueError(f"[{a}, {b}] is unbounded. Use L2.hermite or L2.laguerre.")
    a, b = as_scalar(a, "a"), as_scalar(b, "b")
    if not a < b:
        raise ValueError(f"a is {a} and b is {b}, but a must be less than b.")
    inner = as_real([] if breaks is None else breaks, "breaks").ravel()
    if np.any(outside := (inner < a) | (inner > b)):
        raise ValueError(f"breaks has the point {inner[first(outside)]}, outside [{a}, {b}].")
    return np.union1d([a, b], inner)
