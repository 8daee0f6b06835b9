"""Least squares with Tikhonov's damping, for a discretised operator in coordinates."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, largest, norm, norms
from hsops.algebra._form import Form
from hsops.algebra._krylov import gauge, norm_of_terms, scaled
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
    """Solutions, as rows, with what their accuracy depends on."""

    x: Array
    #: The norm of the map from the data to each solution, or NaN if that is not known.
    inverse_norms: Array | float
    #: The largest share of a solution in its last terms, if rounding hides those that follow.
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

    @cached_property
    def size(self) -> float:
        """An estimate of the norm of ``T``, or of its terms if they may cancel."""
        return norm_of_terms(self.T)

    def solve(self, b: Array, damp: float = 0.0) -> Array:
        """Solve for each ``b`` along the last axis."""
        if isinstance(self.T, Diagonal):
            return _damped_inverse(self.T.g, damp) * b
        if self.svd is None:
            return np.asarray(np.apply_along_axis(self._iterate, -1, b, damp))
        left, values, right = self.svd
        return np.asarray(b @ left.T * _damped_inverse(values, damp) @ right)

    def fit(self, b: Array, damp: float) -> Fit:
        """Solve for each row of ``b``, accurately at nodes of little weight too."""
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

            x = polished(x, light, sweep)
        return Fit(x, float(_damped_inverse(self.svd.values, damp).max(initial=0)))

    def fit_truncated(self, b: Array, error: float, data_error: float) -> Fit:
        """Solve with no damping, where ``T`` has an absolute error and ``b`` a relative one.

        A singular value below the error of ``T`` is not inverted. For a compact operator, nor is
        one that would only fit a residual which the errors explain: the discrepancy principle.
        """
        if self.svd is None or not len(self.svd.values):
            return self.fit(b, 0.0)
        left, values, right = self.svd.first(max(1, len(self.svd.above(error).values)))
        sizes = norms(b)[:, None]
        parts = (b / np.where(sizes > 0, sizes, 1)) @ left.T
        terms, counts, truncation = parts / values, np.full(len(b), len(values)), 0.0
        if self.T.multiplier is None:
            squares = np.pad(parts[:, 1:] ** 2, ((0, 0), (0, 1)))
            residuals = np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1])
            explained = np.sqrt(np.cumsum((terms * error) ** 2, axis=1)) + data_error
            counts = 1 + np.argmax(residuals <= explained, axis=1)
        kept = np.where(np.arange(len(values)) < counts[:, None], terms, 0)
        # If the values sink gradually to rounding, the rank is not finite, and terms are lost.
        sinks = len(values) < min(self.T.shape) and values[-1] < 1e6 * error < 1e-6 * values[0]
        if sinks and self.T.multiplier is None:
            last = np.abs(terms[:, values > 1000 * error][:, -2:]).max(axis=1)
            truncation = largest(last / np.maximum(norms(kept), 1 / values[0]))
        if np.all(counts == len(self.svd.values)):
            return self.fit(b, 0.0)._replace(truncation=truncation)
        return Fit(sizes * kept @ right, 1 / values[counts - 1], truncation)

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
        x, inverse_norms = np.zeros((len(b), self.T.shape[1])), np.zeros(len(b))
        for k, row in enumerate(b):
            if (damp := self._damping_for(row, noise)) < math.inf:
                x[k : k + 1], inverse_norms[k], _ = self.fit(row[None], damp)
        return Fit(x, inverse_norms)

    def _damping_for(self, b: Array, noise: float) -> float:
        from scipy.optimize import brentq

        def excess(log_damp: float) -> float:
            return norm(self.T.on_coords(self.solve(b, math.exp(log_damp))) - b) - noise

        if noise >= norm(b):
            _warn(
                f"noise is {noise:.3g}, and the data have norm {norm(b):.3g}, so zero fits them. "
                "It must be the norm of the noise in the codomain.",
                ConvergenceWarning,
            )
            return math.inf
        top = math.log(norm(self.T.adjoint_on_coords(b)) / norm(b) or 1.0)
        while excess(top) < 0:
            top += 2
        for low in top - np.arange(2, 2 - math.log(default_cutoff(self.T)), 2):
            if (left := excess(low)) < 0:
                return math.exp(brentq(excess, low, low + 2, xtol=1e-10))
        _warn(
            f"No damping fits the data to within noise={noise:.3g}: the least residual is about "
            f"{noise + left:.3g}. The result is all but undamped, and may be mostly noise.",
            ConvergenceWarning,
        )
        return math.exp(low)


def _damped_inverse(values: Array, damp: float) -> Array:
    sizes = np.hypot(values, damp)
    sizes = np.where(sizes > 0, sizes, 1)
    return np.asarray(values / sizes / sizes)
