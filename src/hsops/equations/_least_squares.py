"""Least squares with Tikhonov's damping, in orthonormal coordinates."""

from __future__ import annotations

import math

import numpy as np

from hsops._arrays import EPS, Array, norm
from hsops.algebra._compound import leaves
from hsops.algebra._form import Form
from hsops.algebra._krylov import gauge, scaled
from hsops.algebra._reading import Action
from hsops.algebra._stored import Diagonal, Factors, Matrix
from hsops.algebra._svd import leading
from hsops.errors import ConvergenceWarning, _warn


def default_cutoff(T: Form) -> float:
    """Return the share of the largest singular value below which the others are rounding."""
    return max(T.shape) * T.precision if T.dense else max(max(T.shape) * EPS, 4 * rounding(T))


def rounding(T: Form) -> float:
    """Return the relative error of a product with an operator."""
    matrices = (S.M for S in leaves(T) if isinstance(S, Matrix))
    return max((M.rounding for M in matrices if isinstance(M, Action)), default=EPS)


class LeastSquares:
    """The ``x`` of least norm that minimises ``|T x - b|^2 + damp^2 |x|^2``.

    An operator that is dense or of low rank keeps its SVD for this. The rest are left to LSMR.
    """

    def __init__(self, T: Form) -> None:
        self._T, self._svd = T, None
        if T.dense or isinstance(T, Factors):
            svd = leading(T, min(*T.shape, max(T.rank, 1) if isinstance(T, Factors) else T.stored))
            self._svd = svd.above(default_cutoff(T) * svd.values[0])

    def solve(self, b: Array, damp: float = 0.0) -> Array:
        """Solve for each ``b`` along the last axis."""
        if isinstance(self._T, Diagonal):
            return _damped_inverse(self._T.g, damp) * b
        if self._svd is None:
            return np.asarray(np.apply_along_axis(self._iterate, -1, b, damp))
        left, values, right = self._svd
        return np.asarray(b @ left.T * _damped_inverse(values, damp) @ right)

    def _iterate(self, b: Array, damp: float) -> Array:
        from scipy.sparse.linalg import lsmr

        T, size = self._T, norm(b) or 1.0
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

    def within(self, b: Array, noise: float) -> Array:
        """Solve with the damping that leaves a residual of ``noise``: Morozov's principle."""
        from scipy.optimize import brentq

        def excess(log_damp: float) -> float:
            return norm(self._T.on_coords(self.solve(b, math.exp(log_damp))) - b) - noise

        if noise >= norm(b):
            _warn(
                f"noise is {noise:.3g}, and the data have norm {norm(b):.3g}, so zero fits them. "
                "It must be the norm of the noise in the codomain.",
                ConvergenceWarning,
            )
            return np.zeros(self._T.shape[1])
        top = math.log(norm(self._T.adjoint_on_coords(b)) / norm(b) or 1.0)
        while excess(top) < 0:
            top += 2
        for low in top - np.arange(2, 2 - math.log(default_cutoff(self._T)), 2):
            if (left := excess(low)) < 0:
                return self.solve(b, math.exp(brentq(excess, low, low + 2, xtol=1e-10)))
        _warn(
            f"No damping fits the data to within noise={noise:.3g}: the least residual is about "
            f"{noise + left:.3g}. The result is all but undamped, and may be mostly noise.",
            ConvergenceWarning,
        )
        return self.solve(b, math.exp(low))


def _damped_inverse(values: Array, damp: float) -> Array:
    sizes = np.hypot(values, damp)
    sizes = np.where(sizes > 0, sizes, 1)
    return np.asarray(values / sizes / sizes)
