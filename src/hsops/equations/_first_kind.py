"""The least-squares solution of ``K u = g``, for the operator that was meant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norms
from hsops.algebra._compound import terms_of
from hsops.algebra._form import Form
from hsops.algebra._krylov import rough_norm
from hsops.equations._comparing import between_functions
from hsops.equations._factorisations import Factorisations
from hsops.equations._least_squares import HIDDEN_GROWTH, LeastSquares
from hsops.equations._solve import columns_of
from hsops.kernels._check import checked
from hsops.kernels._computation import THRESHOLD, AlgebraEstimate, Computation, Difference
from hsops.kernels._screen import resolution


class Fitted(NamedTuple):
    """The values of the solutions, as rows, with what their accuracy depends on."""

    T: Form
    u: Array
    #: The norm that each would need to fit its data. One far below that counts as zero.
    least_norms: Array
    condition: float
    truncation: float
    hides_growth: bool


def lstsq(kept: Factorisations, G: Form, damp: float, noise: float, tol: float | None) -> Fitted:
    """Fit each column of ``G``, on finer spaces if ``tol`` needs them."""
    return checked(_LeastSquares(kept, damp, noise), kept.T, G, tol=tol)


def operator_error(T: Form) -> float:
    """Return the size below which a singular value of ``T`` may be an error of quadrature."""
    shares = ((abs(c), resolution(S).quadrature_error, S) for c, S in terms_of(T) if S.approximate)
    # An operator that is far from resolved is left its leading values, for the check to report.
    return sum(c * np.clip(10 * share, 4 * EPS, 1e-2) * rough_norm(S) for c, share, S in shares)


class _LeastSquares(Computation[Fitted]):
    name = "lstsq"

    def __init__(self, kept: Factorisations, damp: float, noise: float) -> None:
        self._kept, self._damp, self._noise = kept, damp, noise
        if not (damp or noise) and kept.T.multiplier is None:
            self.advice = (
                "An equation of the first kind magnifies every error, so pass damp or noise. "
                "With tol, the spaces are refined until the answer converges."
            )

    def compute(self, *forms: Form) -> Fitted:
        T, G = forms
        solver, data = self._kept.of(LeastSquares, T), T.codomain.whitened(columns_of(G))
        if self._noise:
            fit = solver.fit_to_noise(data, self._noise)
        elif self._damp or not (error := operator_error(T)):
            fit = solver.fit(data, self._damp)
        else:
            # Galerkin's method needs integrals of the data, and has only their interpolant.
            data_error = min(resolution(G).error, 1e-2) if T.split else 0.0
            fit = solver.fit_truncated(data, error, data_error)
        size = solver.size
        least_norms = norms(data) / (np.hypot(size, self._damp) or 1.0)
        # The condition number is k + k^2 |r| / (|T| |x|), where k is |T| times the inverse's norm.
        k, scales = size * fit.inverse_norms, size * np.maximum(norms(fit.x), least_norms)
        conditions = k + k**2 * norms(data - T.on_coords(fit.x)) / np.where(scales > 0, scales, 1)
        u = T.domain.unwhitened(fit.x)
        hides_growth = solver.hides_growth and not (self._damp or self._noise)
        condition = float(conditions.max(initial=0))
        return Fitted(T, u, least_norms, condition, fit.truncation, hides_growth)

    def difference(self, coarse: Fitted, fine: Fitted) -> Difference:
        least = THRESHOLD * fine.least_norms
        return between_functions(coarse.u, coarse.T.domain, fine.u, fine.T.domain, least)

    def condition(self, result: Fitted) -> float:
        return result.condition

    def algebra_error(self, result: Fitted) -> AlgebraEstimate:
        if result.hides_growth:
            return AlgebraEstimate(np.nan, message=HIDDEN_GROWTH)
        error = EPS * result.condition
        if result.truncation > error:
            return AlgebraEstimate(
                result.truncation,
                THRESHOLD,
                "This equation is too ill-posed to solve without regularisation: the singular "
                "values fall below rounding while the terms of the solution are still "
                f"{result.truncation:.0e} of its norm. Pass damp or noise.",
            )
        return AlgebraEstimate(
            error,
            THRESHOLD,
            f"This least-squares problem has a condition number of about {result.condition:.0e}, "
            f"so rounding may cause a relative error of {min(error, 1):.0e}. Pass damp or noise, "
            "or raise them, to regularise it.",
        )
