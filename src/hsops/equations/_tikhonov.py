"""Least squares with Tikhonov regularisation, for a discretised operator.

The problem is to find the minimum-norm solution of::

    minimise |T x - b|^2 + damp^2 |x|^2

With the SVD of ``T``, whose triplets are ``(u_j, s_j, v_j)``, that is::

    x = sum over j of s_j / (s_j^2 + damp^2) <u_j, b> v_j

An operator that is dense or of low rank uses this formula, and any other uses LSMR. If the user
gives the norm of the noise in ``b``, then ``damp`` is chosen so that the residual has that norm,
which is Morozov's discrepancy principle. With neither, the SVD is truncated where the errors of
rounding and quadrature take over.

Source: P. C. Hansen, Rank-Deficient and Discrete Ill-Posed Problems, 1998.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, largest, norm, norms
from hsops.algebra._compound import terms_of
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._kronecker import as_separable
from hsops.algebra._kronecker_svd import KroneckerTriplets
from hsops.algebra._spectral import (
    Triplets,
    can_be_dense,
    estimate_norm,
    estimate_scale,
    leading_triplets,
    norm_of_terms,
    recompute_at_tiny_weights,
    scaled_operator,
    tiny_weight_mask,
)
from hsops.algebra._stored import Diagonal, Factors
from hsops.equations._solver import solution_dtype
from hsops.equations._solvers import product_precision
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._error_estimates import resolution

# The numerical rank.


def default_cutoff(T: Form) -> float:
    """Return the fraction of the largest singular value below which the others are rounding errors.

    The arithmetic is in double precision. Entries that were rounded to single precision move the
    values by at most that precision times the Frobenius norm, however many rows there are.
    """
    if T.dense:
        from_entries = 2 * math.sqrt(min(T.shape)) * T.precision
    else:
        from_entries = 4 * product_precision(T)
    return max(max(T.shape) * EPS, from_entries)


def truncate_at_rounding(T: Form, svd: Triplets) -> Triplets:
    """Return the terms of an SVD of ``T`` that are not rounding errors."""
    above_cutoff = svd.above(default_cutoff(T) * svd.values[0])
    above_double_precision = svd.above(max(T.shape) * EPS * svd.values[0])
    if not T.dense or len(above_cutoff.values) == len(above_double_precision.values):
        return above_cutoff
    # Each entry was rounded relative to its own size, so a column in small units has lost nothing.
    # Take the rank after scaling the columns, or the rows of a wide matrix, to norm 1.
    M = new_coords(T)
    vectors = M.T if T.shape[0] >= T.shape[1] else M
    lengths = norms(vectors)
    values = np.linalg.svdvals(vectors / np.where(lengths > 0, lengths, 1)[:, None])
    rank = int(np.count_nonzero(values > default_cutoff(T) * values[0]))
    return above_double_precision.first(max(rank, len(above_cutoff.values)))


def quadrature_cutoff(T: Form) -> float:
    """Return the size below which a singular value of ``T`` may be an error of quadrature."""
    cutoff = 0.0
    for coefficient, term in terms_of(T):
        if term.approximate:
            # The upper bound leaves an unresolved operator its leading values, so that there is a
            # result for the check of accuracy to warn about.
            relative_error = np.clip(10 * resolution(term).quadrature_error, 4 * EPS, 1e-2)
            cutoff += abs(coefficient) * relative_error * estimate_norm(term)
    return cutoff


def _has_false_null_space(T: Form, svd: Triplets, rank: int) -> bool:
    """Tell whether an equation of the second kind only looks singular, because its solutions grow.

    If zero is a simple eigenvalue, its left and right vectors are not orthogonal. Under growth the
    apparent null vectors nearly are: they lie at opposite ends, as ``exp(y)`` and ``exp(-y)`` do.
    """
    is_full_square_svd = len(svd.values) == T.shape[0] == T.shape[1]
    if T.multiplier is None or not is_full_square_svd or rank >= len(svd.values):
        return False
    cosines = np.linalg.svdvals(svd.left[rank:].conj() @ svd.right[rank:].T)
    return bool(cosines[-1] < 1e-6)


# The discrete problem, in orthonormal coordinates.


class Fit(NamedTuple):
    """The coordinates of some solutions, as rows, with what their accuracy depends on."""

    x: Array
    #: The norm of the map from the data to each solution.
    inverse_norms: Array | float
    #: If the SVD was cut off at rounding: the size of its last terms, relative to the solution.
    truncation_error: float = 0.0


class LeastSquares:
    """Finds the minimum-norm ``x`` that minimises ``|T x - b|^2 + damp^2 |x|^2``.

    An operator that is dense or of low rank keeps its SVD for this, and a tensor product keeps
    those of its factors. Any other uses LSMR. Singular values at the level of rounding are dropped,
    and so are any up to ``absolute_cutoff``.
    """

    def __init__(self, T: Form, absolute_cutoff: float = 0.0) -> None:
        self.T = T
        self.svd: Triplets | KroneckerTriplets | None = None
        self.has_false_null_space = False
        if T.dense or isinstance(T, Factors):
            max_rank = max(T.rank, 1) if isinstance(T, Factors) else T.stored
            svd = leading_triplets(T, min(*T.shape, max_rank))
            self.svd = truncate_at_rounding(T, svd).above(absolute_cutoff)
            self.has_false_null_space = _has_false_null_space(T, svd, len(self.svd.values))
        elif (term := as_separable(T)) and all(map(can_be_dense, term.factors)):
            products = KroneckerTriplets.of(term, min(T.shape))
            cutoff = max(map(default_cutoff, (T, *term.factors))) * products.values[0]
            self.svd = products.above(max(cutoff, absolute_cutoff))

    @cached_property
    def scale(self) -> float:
        """An estimate of the norm of ``T``, or of its terms if they may cancel."""
        return norm_of_terms(self.T)

    def solve(self, b: Array, damp: float = 0.0) -> Array:
        """Solve for each ``b`` along the last axis."""
        if isinstance(self.T, Diagonal):
            return tikhonov_inverse(self.T.g, damp) * b
        if self.svd is None:
            fit = self._fit_by_lsmr(b.reshape(-1, b.shape[-1]), damp)
            return fit.x.reshape(*b.shape[:-1], -1)
        coefficients = self.svd.along_left(b) * tikhonov_inverse(self.svd.values, damp)
        return self.svd.sum_of_right(coefficients)

    def fit(self, b: Array, damp: float) -> Fit:
        """Solve for each row of ``b``, accurately even at nodes whose weights are tiny."""
        if isinstance(self.T, Diagonal):  # A division is accurate, so its condition number is 1.
            return Fit(self.solve(b, damp), 1 / (self.scale or 1.0))
        if self.svd is None:  # LSMR builds its solution from products, which are accurate there.
            return self._fit_by_lsmr(b, damp)
        T, x = self.T, self.solve(b, damp)
        tiny = tiny_weight_mask(T.domain)
        if tiny is not None:
            # Use Jacobi's method on the normal equations, where their diagonal is not negligible.
            diagonal = damp**2 + self.svd.normal_diagonal()
            if not damp:
                tiny = tiny & (diagonal > 1e-10 * diagonal.max())

            def jacobi_step(x: Array) -> Array:
                residual = T.adjoint_on_coords(b - T.on_coords(x)) - damp**2 * x
                return np.asarray(x + residual / diagonal)

            x = recompute_at_tiny_weights(x, tiny, jacobi_step)
        return Fit(x, float(tikhonov_inverse(self.svd.values, damp).max(initial=0)))

    def fit_truncated(self, b: Array, operator_error: float, data_error: float) -> Fit:
        """Solve by the truncated SVD, where ``T`` has an absolute error and ``b`` a relative one.

        A singular value below the error of ``T`` is not inverted. For a compact operator, the sum
        also stops as soon as the two errors explain the residual: the discrepancy principle.
        """
        if self.svd is None or not len(self.svd.values):
            return self.fit(b, 0.0)
        rank = max(1, len(self.svd.above(operator_error).values))
        svd = self.svd.first(rank)
        values = svd.values
        is_compact = self.T.multiplier is None
        data_norms = norms(b)[:, None]
        data_coefficients = svd.along_left(b / np.where(data_norms > 0, data_norms, 1))
        coefficients = data_coefficients / values

        counts = np.full(len(b), rank)  # How many terms each solution takes.
        if is_compact:
            # Column j of these is for the sum that stops after term j.
            later_squares = np.pad(np.abs(data_coefficients[:, 1:]) ** 2, ((0, 0), (0, 1)))
            residuals = np.sqrt(np.cumsum(later_squares[:, ::-1], axis=1)[:, ::-1])
            errors = np.sqrt(np.cumsum(np.abs(coefficients * operator_error) ** 2, axis=1))
            errors += data_error
            counts = 1 + np.argmax(residuals <= errors, axis=1)
        truncated = np.where(np.arange(rank) < counts[:, None], coefficients, 0)

        # If the singular values decay gradually to the error, the true rank is infinite. The last
        # reliable terms then indicate the size of those that are lost.
        truncation_error = 0.0
        decays_gradually = values[-1] < 1e6 * operator_error < 1e-6 * values[0]
        if is_compact and decays_gradually and rank < min(self.T.shape):
            reliable = coefficients[:, values > 1000 * operator_error]
            last_terms = np.abs(reliable[:, -2:]).max(axis=1)
            truncation_error = largest(last_terms / np.maximum(norms(truncated), 1 / values[0]))

        if np.all(counts == len(self.svd.values)):
            return self.fit(b, 0.0)._replace(truncation_error=truncation_error)
        x = svd.sum_of_right(data_norms * truncated)
        return Fit(x, 1 / values[counts - 1], truncation_error)

    def fit_to_noise(self, b: Array, noise: float) -> Fit:
        """Solve with the damping that leaves a residual of ``noise``: the discrepancy principle."""
        x = np.zeros((len(b), self.T.shape[1]), solution_dtype(self.T, b))
        inverse_norms = np.zeros(len(b))
        for k, row in enumerate(b):
            damp = self._damping_for(row, noise)
            if damp < math.inf:
                fit = self.fit(row[None], damp)
                x[k : k + 1] = fit.x
                inverse_norms[k : k + 1] = fit.inverse_norms
        return Fit(x, inverse_norms)

    def _damping_for(self, b: Array, noise: float) -> float:
        from scipy.optimize import brentq

        def discrepancy(log_damp: float) -> float:
            """Return the residual less the noise, which increases with the damping."""
            return norm(self.T.on_coords(self.solve(b, math.exp(log_damp))) - b) - noise

        if noise >= norm(b):
            _warn(
                f"noise is {noise:.3g}, and the data have norm {norm(b):.3g}, so zero fits them. "
                "It must be the norm of the noise in the codomain.",
                ConvergenceWarning,
            )
            return math.inf
        # Bracket the root in the logarithm of the damping: first from above, and then from below.
        upper = math.log(norm(self.T.adjoint_on_coords(b)) / norm(b) or 1.0)
        while discrepancy(upper) < 0:
            upper += 2
        for lower in upper - np.arange(2, 2 - math.log(default_cutoff(self.T)), 2):
            excess = discrepancy(lower)
            if excess < 0:
                return math.exp(brentq(discrepancy, lower, lower + 2, xtol=1e-10))
        _warn(
            f"No damping fits the data to within noise={noise:.3g}: the least residual is about "
            f"{noise + excess:.3g}. The result is almost undamped, and may be mostly noise.",
            ConvergenceWarning,
        )
        return math.exp(lower)

    def _fit_by_lsmr(self, b: Array, damp: float) -> Fit:
        from scipy.sparse.linalg import lsmr

        T, dtype = self.T, solution_dtype(self.T, b)
        stretch = estimate_scale(T.on_coords, T.shape[1]) or 1.0
        A = scaled_operator(T.on_coords, T.adjoint_on_coords, T.shape, stretch, dtype)
        max_iter = 100 + 20 * min(T.shape)
        # With a smaller tolerance, LSMR would fit the rounding errors of the products.
        tol = max(16 * EPS, 4 * product_precision(T))
        x, inverse_norms = np.empty((len(b), T.shape[1]), dtype), np.empty(len(b))
        for k, data_norm in enumerate(np.where(b.any(axis=1), norms(b), 1)):
            data = (b[k] / data_norm).astype(dtype, copy=False)
            solution, status, _, _, _, _, condition, _ = lsmr(
                A, data, damp / stretch, atol=tol, btol=tol, conlim=0, maxiter=max_iter
            )
            if status >= 6:  # The condition number is too large, or the iterations ran out.
                _warn(
                    f"LSMR did not converge in {max_iter} iterations, so the result is inexact. "
                    "The operator is ill-conditioned; if it is small, pass it as a dense matrix.",
                    ConvergenceWarning,
                )
            x[k] = solution * (data_norm / stretch)
            inverse_norms[k] = condition / (math.hypot(self.scale, damp) or 1.0)
        return Fit(x, inverse_norms)


def tikhonov_inverse(values: Array, damp: float) -> Array:
    """Return ``conj(values) / (|values|^2 + damp^2)`` without overflow, and 0 for ``0 / 0``."""
    hypotenuses = np.hypot(np.abs(values), damp)
    hypotenuses = np.where(hypotenuses > 0, hypotenuses, 1)
    return np.asarray(values.conj() / hypotenuses / hypotenuses)
