"""Equations of the first kind, ``T u = g``, with the accuracy of the solution checked.

Such an equation has no bounded inverse, so it is solved by regularised least squares. `_tikhonov`
has the method, and `_derivative_penalty` extends it. This module chooses the regularisation, and
says how to compare two solutions.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norms
from hsops.algebra._form import Form
from hsops.equations._derivative_penalty import PenalisedLeastSquares
from hsops.equations._differences import compare_functions
from hsops.equations._inverse import FactorisationCache
from hsops.equations._solve import columns_of
from hsops.equations._tikhonov import Fit, LeastSquares, quadrature_cutoff
from hsops.kernels._accuracy import (
    DEFAULT_RTOL,
    AlgebraicError,
    Computation,
    Difference,
    compute_checked,
)
from hsops.kernels._error_estimates import resolution

FALSE_NULL_SPACE_MESSAGE = (
    "The operator is singular to rounding, but may have an inverse whose solutions grow too fast "
    "for an SVD to find, as in a Volterra equation. Then the result is wrong. Use inv or solve, "
    'which follow such growth if each kernel is built with singular="diagonal" and is zero on one '
    "side. Otherwise shorten the interval."
)


Solver = LeastSquares | PenalisedLeastSquares
#: The solver for a penalty on each derivative that is supported, from the zeroth.
SOLVERS: list[Callable[[Form], Solver]] = [
    LeastSquares,
    partial(PenalisedLeastSquares, order=1),
    partial(PenalisedLeastSquares, order=2),
]


class Regularisation(NamedTuple):
    """The arguments of `Operator.lstsq` of the same names. Zero stands for one not given."""

    damp: float
    noise: float
    order: int


class LstsqResult(NamedTuple):
    """The solutions ``u`` for the operator ``T``, as rows of values."""

    T: Form
    u: Array
    #: The least norm with which each solution could fit its data. Far smaller ones count as zero.
    reference_norms: Array
    condition: float
    truncation_error: float
    has_false_null_space: bool


def lstsq(
    factorisations: FactorisationCache, G: Form, regularisation: Regularisation, tol: float | None
) -> LstsqResult:
    """Fit each column of ``G`` with ``factorisations.T``, on finer spaces if ``tol`` needs them."""
    return compute_checked(_Lstsq(factorisations, regularisation), factorisations.T, G, tol=tol)


class _Lstsq(Computation[LstsqResult]):
    name = "lstsq"

    def __init__(self, factorisations: FactorisationCache, regularisation: Regularisation) -> None:
        self._factorisations = factorisations
        self._damp, self._noise, self._order = regularisation
        self._is_regularised = bool(self._damp or self._noise)
        # The minimiser solves a differential equation, and may have layers that no function has.
        self.resolution_suffices = not self._order
        if not self._is_regularised and factorisations.T.multiplier is None:
            self.advice = (
                "An equation of the first kind magnifies every error, so pass damp or noise. "
                "With tol, the spaces are refined until the answer converges."
            )

    def compute(self, *forms: Form) -> LstsqResult:
        T, G = forms
        solver = self._factorisations.get(SOLVERS[self._order], T)
        b = T.codomain.whitened(columns_of(G))
        fit = self._fit(solver, b, G)

        # With kappa = |T| |T^+| and the residual r, the condition number of a least-squares
        # solution is kappa + kappa^2 |r| / (|T| |x|).
        damp_of_norm = 0.0 if self._order else self._damp
        reference_norms = norms(b) / (np.hypot(solver.scale, damp_of_norm) or 1.0)
        kappa = solver.scale * fit.inverse_norms
        residuals = norms(b - T.on_coords(fit.x))
        scales = solver.scale * np.maximum(norms(fit.x), reference_norms)
        conditions = kappa + kappa**2 * residuals / np.where(scales > 0, scales, 1)
        return LstsqResult(
            T=T,
            u=T.domain.unwhitened(fit.x),
            reference_norms=reference_norms,
            condition=float(conditions.max(initial=0)),
            truncation_error=fit.truncation_error,
            has_false_null_space=solver.has_false_null_space and not self._is_regularised,
        )

    def _fit(self, solver: Solver, b: Array, G: Form) -> Fit:
        if self._noise:
            return solver.fit_to_noise(b, self._noise)
        if self._damp:
            return solver.fit(b, self._damp)
        operator_error = quadrature_cutoff(solver.T)
        if not operator_error:
            return solver.fit(b, 0.0)
        # Galerkin's method needs integrals of the data, and has only those of their interpolant.
        # The data for a weakly singular kernel are projected instead, and so have no such error.
        is_interpolated = solver.T.split and not solver.T.singularity
        data_error = min(resolution(G).error, 1e-2) if is_interpolated else 0.0
        return solver.fit_truncated(b, operator_error, data_error)

    def difference(self, coarse: LstsqResult, fine: LstsqResult) -> Difference:
        min_scales = DEFAULT_RTOL * fine.reference_norms
        return compare_functions(coarse.u, coarse.T.domain, fine.u, fine.T.domain, min_scales)

    def condition(self, result: LstsqResult) -> float:
        return result.condition

    def algebraic_error(self, result: LstsqResult) -> AlgebraicError:
        if result.has_false_null_space:
            return AlgebraicError(np.nan, message=FALSE_NULL_SPACE_MESSAGE)
        rounding_error = EPS * result.condition
        if result.truncation_error > rounding_error:
            return AlgebraicError(
                error=result.truncation_error,
                limit=DEFAULT_RTOL,
                message="This equation is too ill-posed to solve without regularisation: the "
                "singular values fall below rounding while the terms of the solution are still "
                f"{result.truncation_error:.0e} of its norm. Pass damp or noise.",
            )
        return AlgebraicError(
            error=rounding_error,
            limit=DEFAULT_RTOL,
            message="This least-squares problem has a condition number of about "
            f"{result.condition:.0e}, so rounding may cause a relative error of "
            f"{min(rounding_error, 1):.0e}. Pass damp or noise, or raise them, to regularise it.",
        )
