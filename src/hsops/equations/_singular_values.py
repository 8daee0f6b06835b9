"""Singular values and functions of the operator that was meant, and not only of its matrix."""

from __future__ import annotations

from typing import NamedTuple

from hsops._arrays import EPS, Array, norms
from hsops.algebra._form import Form
from hsops.algebra._krylov import is_small, norm_of_terms
from hsops.algebra._svd import Triplets, leading
from hsops.equations._comparing import between_values, condition_of_values, relative
from hsops.equations._iteration import rounding
from hsops.kernels._check import checked
from hsops.kernels._computation import AlgebraEstimate, Computation, Difference
from hsops.spaces._space import transfer
from hsops.spaces._vector import Vector


class SVD(NamedTuple):
    """Terms of a singular value decomposition."""

    left: tuple[Vector, ...]
    values: Array
    right: tuple[Vector, ...]


class _Terms(NamedTuple):
    T: Form
    triplets: Triplets

    def vectors(self) -> tuple[Array, Array]:
        """Return the values of the left and of the right vectors."""
        left, _, right = self.triplets
        return self.T.codomain.unwhitened(left), self.T.domain.unwhitened(right)


def svd(T: Form, k: int, tol: float | None) -> SVD:
    """Return the ``k`` leading terms, on finer spaces if ``tol`` needs them."""
    terms = checked(_Triplets(k, tol), T, tol=tol)
    left, right = terms.vectors()
    X, Y = terms.T.domain, terms.T.codomain
    return SVD(tuple(map(Y.element, left)), terms.triplets.values, tuple(map(X.element, right)))


def opnorm(T: Form, tol: float | None) -> float:
    """Return the largest singular value, likewise."""
    return float(checked(_Values(1, tol), T, tol=tol).triplets.values[0])


class _Values(Computation[_Terms]):
    name = "opnorm"

    def __init__(self, k: int, tol: float | None) -> None:
        self.min_nodes, self._tol = k, tol

    def compute(self, *forms: Form) -> _Terms:
        return _Terms(forms[0], leading(forms[0], self.min_nodes))

    def difference(self, coarse: _Terms, fine: _Terms) -> Difference:
        """Compare the values. The residuals of the vectors show where nodes are needed."""
        change, residuals = _compare(coarse, fine, self._tol)
        return Difference(change, residuals.at_nodes)

    def condition(self, result: _Terms) -> float:
        return condition_of_values(result.T, result.triplets.values)

    def algebra_error(self, result: _Terms) -> AlgebraEstimate:
        """Return the residual, which bounds the error of each value."""
        T, (left, values, right) = result
        if is_small(min(T.shape), len(values), T.dense):  # LAPACK leaves none.
            return AlgebraEstimate(EPS)
        residual = norms(T.on_coords(right) - values[:, None] * left).max()
        error, noise = residual / (values[0] or 1.0), 100 * max(T.shape) ** 0.5 * rounding(T)
        if error <= noise or residual <= noise * norm_of_terms(T):
            error = EPS
        return AlgebraEstimate(
            error,
            1e-7,
            f"The leading singular values of {T!r} lie so close together that ARPACK could not "
            f"separate them. They may be off by {error:.0e} of the largest, and their vectors are "
            "mixtures. If the operator fits in memory, svd() of all its terms is exact.",
        )


class _Triplets(_Values):
    name = "svd"

    def difference(self, coarse: _Terms, fine: _Terms) -> Difference:
        change, residuals = _compare(coarse, fine, self._tol)
        return residuals._replace(error=max(change, residuals.error))


def _compare(coarse: _Terms, fine: _Terms, tol: float | None) -> tuple[float, Difference]:
    """Return the change in the values, and the coarse vectors' residuals on the fine spaces."""
    S, T, values = coarse.T, fine.T, coarse.triplets.values
    change, sizes = between_values(S, values, fine.triplets.values, tol)
    left, right = coarse.vectors()
    left, right = transfer(left, S.codomain, T.codomain), transfer(right, S.domain, T.domain)
    forward = relative(T.apply(right) - values[:, None] * left, sizes, T.codomain)
    error, at_nodes = relative(T.apply_adjoint(left) - values[:, None] * right, sizes, T.domain)
    if T.domain == T.codomain and forward.error > error:
        at_nodes = forward.at_nodes
    return change, Difference(max(forward.error, error), at_nodes)
