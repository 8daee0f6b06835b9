"""Least squares with Tikhonov's damping, for a discretised operator in coordinates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, largest, norm
from hsops.algebra._form import Form
from hsops.algebra._krylov import gauge, scaled
from hsops.algebra._light_nodes import light_nodes, polished
from hsops.algebra._stored import Diagonal, Factors
from hsops.algebra._svd import Triplets, leading
from hsops.equations._iteration import rounding
from hsops.errors import ConvergenceWarning, _warn


def default_cutoff(T: Form) -> float:
    """Return the share of the largest singular value below which the others are rounding.

    The arithmetic is in double precision. Entries that were rounded to single precision move the
    values by at most that rounding times the Frobenius norm, however many rows there are.
    """
    of_data = 2 * math.sqrt(min(T.shape)) * T.precision if T.dense else 4 * rounding(T)
    return max(max(T.shape) * EPS, of_data)


class Fit(NamedTuple):
    """A solution, and the norm of the map from the data to it, or NaN if that is not known."""

    x: Array
    inverse_norm: float
    #: The share of the solution in its last terms, if rounding has hidden those that follow.
    truncation: float = 0.0


class LeastSquares:
    """The ``x`` of least norm that minimises ``|T x - b|^2 + damp^2 |x|^2``.

    An operator that is dense or of low rank keeps its SVD for this. The rest are left to LSMR.
    """

    def __init__(self, T: Form) -> None:
        self.T = T
        self.svd: Triplets | None = None
        if T.dense or isinstance(T, Factors):
            svd = leading(T, min(*T.shape, max(T.rank, 1) if isinstance(T, Factors) else T.stored))
            self.svd = svd.above(default_cutoff(T) * svd.values[0])

    def solve(self, b: Array, damp: float = 0.0) -> Array:
        """Solve for each ``b`` along the last axis."""
        if isinstance(self.T, Diagonal):
            return _damped_inverse(self.T.g, damp) * b
        if self.svd is None:
            return np.asarray(np.apply_along_axis(self._iterate, -1, b, damp))
        left, values, right = self.svd
        return np.asarray(b @ left.T * _damped_inverse(values, damp) @ right)

    def fit(self, b: Array, damp: float) -> Fit:
        """Solve for one ``b``, accurately at nodes of little weight too."""
        T, x = self.T, self.solve(b, damp)
        if self.svd is None:  # LSMR builds its solution from products, which are accurate there.
            return Fit(x, np.nan)
        if (light := light_nodes(T.domain)) is not None:
            # Jacobi's method on the normal equations, where their diagonal is not negligible.
            diagonal = damp**2 + np.sum((self.svd.values[:, None] * self.svd.right) ** 2, axis=0)
            light = light & ((diagonal > 1e-10 * diagonal.max()) | bool(damp))

            def sweep(x: Array) -> Array:
                gradient = T.adjoint_on_coords(b - T.on_coords(x)) - damp**2 * x
                return np.asarray(x + gradient / diagonal)

            (x,) = polished(x[None], light, sweep)
        return Fit(x, float(_damped_inverse(self.svd.values, damp).max(initial=0)))

    def fit_truncated(self, b: Array, error: float, data_error: float) -> Fit:
        """Solve for one ``b`` with no damping, where ``T`` and ``b`` have absolute errors.

        A singular value below that of ``T`` is not inverted. For a compact operator, nor is one
        that would only fit a residual which the errors explain: the discrepancy principle.
        """
        if self.svd is None or not len(self.svd.values):
            return self.fit(b, 0.0)
        left, values, right = self.svd.first(max(1, len(self.svd.above(error).values)))
        parts, count = left @ b, len(values)
        terms, truncation = parts / values, 0.0
        if self.T.multiplier is None and (unit := norm(parts)):
            residuals = np.sqrt(np.cumsum(np.append(parts[1:] / unit, 0)[::-1] ** 2))[::-1]
            explained = np.sqrt(np.cumsum((terms * (error / unit)) ** 2)) + data_error / unit
            count = 1 + int(np.argmax(residuals <= explained))
            # If the values sink gradually to rounding, the rank is not finite, and terms are lost.
            if len(values) < min(self.T.shape) and values[-1] < 1e6 * error < 1e-6 * values[0]:
                truncation = largest(terms[values > 1000 * error][-2:]) / norm(terms[:count])
        if count == len(self.svd.values):
            return self.fit(b, 0.0)._replace(truncation=truncation)
        return Fit(terms[:count] @ right[:count], 1 / values[count - 1], truncation)

    def _iterate(self, b: Array, damp: float) -> Array:
        from scipy.sparse.linalg import lsmr

        T, size = self.T, norm(b) or 1.0
        scale, limit = gauge(T.on_coords, T.shape[1]) or 1.0, 100 + 20 * min(T.shape)
        tol = max(16 * EPS, 4 * rounding(T))  # Below that, it would invert the products' errors.
        unit = scaled(T.on_coords, T.adjoint_on_coords, T.shape, scale)
        x, status, *_ = lsmr(unit, b / size, damp / scale, tol, tol, 0, limit)
        if status >= 6:
            _warn(
                f"LSMR did not converge in {limit} iterations, so the result is inexact. The "
                "operator is ill-conditioned; if it is small, pass it as a dense matrix.",
                ConvergenceWarning,
            )
        return np.asarray(x * (size / scale))

    def fit_to_noise(self, b: Array, noise: float) -> Fit:
        """Solve with the damping that leaves a residual of ``noise``: Morozov's principle."""
        from scipy.optimize import brentq

        def excess(log_damp: float) -> float:
            return norm(self.T.on_coords(self.solve(b, math.exp(log_damp))) - b) - noise

        if noise >= norm(b):
            _warn(
                f"noise is {noise:.3g}, and the data have norm {norm(b):.3g}, so zero fits them. "
                "It must be the norm of the noise in the codomain.",
                ConvergenceWarning,
            )
            return Fit(np.zeros(self.T.shape[1]), 0.0)
        top = math.log(norm(self.T.adjoint_on_coords(b)) / norm(b) or 1.0)
        while excess(top) < 0:
            top += 2
        for low in top - np.arange(2, 2 - math.log(default_cutoff(self.T)), 2):
            if (left := excess(low)) < 0:
                return self.fit(b, math.exp(brentq(excess, low, low + 2, xtol=1e-10)))
        _warn(
            f"No damping fits the data to within noise={noise:.3g}: the least residual is about "
            f"{noise + left:.3g}. The result is all but undamped, and may be mostly noise.",
            ConvergenceWarning,
        )
        return self.fit(b, math.exp(low))


def _damped_inverse(values: Array, damp: float) -> Array:
    sizes = np.hypot(values, damp)
    sizes = np.where(sizes > 0, sizes, 1)
    return np.asarray(values / sizes / sizes)
