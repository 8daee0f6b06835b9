"""Integral operators."""

from __future__ import annotations

from functools import partial

import numpy as np

from hsops._arrays import Array, frozen
from hsops._checks import as_scalar, require_choice, require_memory
from hsops.kernels import _diagonal
from hsops.kernels._galerkin import galerkin, interval_of
from hsops.kernels._limit import with_limits
from hsops.operators._operator import Change, HSOperator
from hsops.spaces._sampling import Function, Points, Remembered, sample
from hsops.spaces._space import HilbertSpace, rule_of


class KernelOperator(HSOperator):
    """The operator ``(K u)(y) = integral of k(y, x) u(x) dx``.

    Parameters
    ----------
    k : callable or float
        The kernel, output variable first. It may be written for arrays or for single points. On
        `Euclidean` space and on `Sequences` the points are the indices.
    domain : HilbertSpace
        The space of ``x``.
    codomain : HilbertSpace, optional
        The space of ``y``; the domain by default.
    singular : {None, "diagonal"}
        Pass ``"diagonal"`` if ``k`` has a kink, a jump or a weak singularity at ``x = y``. The
        integrals are then split there. Both spaces must be on bounded intervals.

    Examples
    --------
    >>> K = hs.KernelOperator(np.minimum, domain=hs.L2(0, 1), singular="diagonal")
    >>> round(K.opnorm() * np.pi**2, 10)
    4.0
    """

    def __init__(
        self,
        k: Function | float,
        domain: HilbertSpace,
        codomain: HilbertSpace | None = None,
        *,
        singular: str | None = None,
    ) -> None:
        super().__init__(domain, domain if codomain is None else codomain)
        require_choice(singular, "singular", [None, "diagonal"])
        require_memory(self.shape, "Use fewer nodes, or a MatrixOperator that is matrix-free.")
        k = k if callable(k) else _Constant(as_scalar(k, "k"))
        remembered = Remembered.of(k)
        self._function: Function = remembered
        self._split = singular
        X, Y = rule_of(self.domain), rule_of(self.codomain)
        _diagonal.require_square_integrable(partial(_sample, k), Y, X)
        if singular:
            Y, X = interval_of(self.codomain), interval_of(self.domain)
            self._sample(*_diagonal.pairs_beside(Y, X))  # So that these values are remembered.
            integrals = galerkin(partial(_sample, remembered.unchecked()), Y, X)
            self._values = frozen(integrals / Y.weights[:, None] / X.weights)
        else:
            ys, xs = Y.points(Y.nodes).new_axis(), X.points(X.nodes[None])
            self._values = frozen(sample(self._function, "The kernel", ys, xs))

    def _sample(self, y: Array, x: Array) -> Array:
        return _sample(self._function, y, x)

    def _apply(self, x: Array) -> Array:
        return self.domain.riesz(x) @ self._values.T

    def _apply_adjoint(self, y: Array) -> Array:
        return self.codomain.riesz(y) @ self._values

    def _describe(self) -> str:
        name = getattr(self._function, "__name__", "").strip("<>")
        return f"KernelOperator {name}".strip() + (", split at the diagonal" if self._split else "")

    def _stored(self) -> int:
        return self._values.size

    @property
    def _singular(self) -> bool:
        return self._split is not None

    @property
    def _from_function(self) -> bool:  # type: ignore[override]
        return not (rule_of(self.domain).exact and rule_of(self.codomain).exact)

    def _wants_splitting(self) -> bool:
        Y, X = rule_of(self.codomain), rule_of(self.domain)
        return not self._split and _diagonal.is_rough(self._sample, Y, X)

    def _cells(self) -> Array:
        return self._values

    def _matrix(self) -> Array:
        return self.domain.riesz(self._values)

    def _kernel(self, y: Points, x: Points) -> Array:
        def k(y: Points, x: Points) -> Array:
            return sample(self._function, "The kernel", y, x, allow_infinite=True)

        if not self._split:
            return k(y, x)
        return with_limits(k, y, x, interval_of(self.codomain), interval_of(self.domain))

    def _resampled(self, change: Change) -> HSOperator:
        X, Y = change(self.domain), change(self.codomain)
        return KernelOperator(self._function, X, Y, singular=self._split)


def _sample(k: Function, y: Array, x: Array) -> Array:
    return sample(k, "The kernel", Points(y), Points(x))


class _Constant:
    def __init__(self, value: float) -> None:
        self._value, self.__name__ = value, f"{value:g}"

    def __call__(self, y: Array, x: Array) -> float:
        return np.float64(self._value)
