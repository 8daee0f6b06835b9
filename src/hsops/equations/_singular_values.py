"""The singular value decomposition of an operator, and two truncations of it.

With the triplets ``(u_j, s_j, v_j)``, which satisfy ``T v_j = s_j u_j`` and ``T* u_j = s_j v_j``::

    compress:        x -> sum over j < r of s_j <v_j, x> u_j
    pseudoinverse:   y -> sum over j < r of <u_j, y> v_j / s_j

By the Eckart-Young theorem, the first is the nearest operator of rank ``r``. The triplets of the
discretised operator come from `leading_triplets`. This module chooses ``r`` and checks accuracy.

Source: P. C. Hansen, Rank-Deficient and Discrete Ill-Posed Problems, 1998.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norm, norms
from hsops._checks import require_memory
from hsops.algebra._form import Form
from hsops.algebra._kronecker import SeparableTerm, as_separable
from hsops.algebra._kronecker_svd import KroneckerTriplets
from hsops.algebra._rules import combine, record_recipe
from hsops.algebra._scalars import number, phases
from hsops.algebra._spectral import (
    Triplets,
    cancellation_noise,
    leading_triplets,
    norm_of_terms,
    prefers_lapack,
    project_out,
    tiny_weight_mask,
)
from hsops.algebra._stored import Diagonal, Factors
from hsops.equations._differences import (
    compare_functions,
    probe_functions,
    relative_size,
)
from hsops.equations._kronecker_spectra import ProductSpectrum, product_spectrum
from hsops.equations._least_squares import FALSE_NULL_SPACE_MESSAGE
from hsops.equations._solvers import product_precision
from hsops.equations._spectra import SpectralComputation, spectrum_condition
from hsops.equations._tikhonov import (
    LeastSquares,
    default_cutoff,
    quadrature_cutoff,
    truncate_at_rounding,
)
from hsops.kernels._accuracy import AlgebraicError, Computation, Difference, compute_checked
from hsops.kernels._resampling import resample_leaf
from hsops.spaces._space import transfer
from hsops.spaces._tensor import elementary_tensors
from hsops.spaces._vector import Vector

_PROBE_COUNT = 16  # Random vectors, from which the norm of the remaining terms is estimated.
_TRUNCATION_ADVICE = "Pass a larger rtol, or build the operator on more nodes."


class SVD(NamedTuple):
    """The leading terms of a singular value decomposition, as `Operator.svd` returns them.

    Attributes
    ----------
    left : tuple of Vector
        Orthonormal vectors of the codomain.
    values : ndarray
        The singular values, in decreasing order.
    right : tuple of Vector
        Orthonormal vectors of the domain, with ``T @ right[j] == values[j] * left[j]``.
    """

    left: tuple[Vector, ...]
    values: Array
    right: tuple[Vector, ...]


def svd(T: Form, k: int, tol: float | None) -> SVD:
    """Return the ``k`` leading terms, on finer spaces if ``tol`` needs them."""
    if term := as_separable(T):
        return _svd_of_product(T, term, _SingularTriplets(k, tol))
    return compute_checked(_SingularTriplets(k, tol), T, tol=tol).as_svd()


def _svd_of_product(T: Form, term: SeparableTerm, of_factor: _SingularTriplets) -> SVD:
    spectrum = _product_triplets(term, of_factor)
    T = spectrum.operator_like(T, term)
    phase = number(phases(term.coefficient))
    count = len(spectrum.indices[0])
    if count < of_factor.k:  # The rest are null vectors, which are not products.
        factors = [factor.triplets for factor in spectrum.factors]
        positions = np.ravel_multi_index(spectrum.indices, [len(F.values) for F in factors])
        triplets = KroneckerTriplets(factors, phase, spectrum.values[:count], positions)
        return _SVDResult(T, triplets.expanded(of_factor.k)).as_svd()
    left, right = [], []
    for factor, indices in zip(spectrum.factors, spectrum.indices, strict=True):
        factor_left, factor_right = factor.vectors()
        left.append(factor_left[indices])
        right.append(factor_right[indices])
    left[0] = phase * left[0]
    X, Y = T.domain, T.codomain
    return SVD(
        tuple(elementary_tensors(Y, left)), spectrum.values, tuple(elementary_tensors(X, right))
    )


def opnorm(T: Form, tol: float | None) -> float:
    """Return the largest singular value, on finer spaces if ``tol`` needs them."""
    term = as_separable(T)
    if term is None:
        return float(compute_checked(_SingularValues(1, tol), T, tol=tol).values[0])
    return float(_product_triplets(term, _SingularValues(1, tol)).values[0])


def _product_triplets(
    term: SeparableTerm, of_factor: _SingularValues
) -> ProductSpectrum[_SVDResult]:
    """Return the triplets of a tensor product, but for the sign or phase of its coefficient."""
    return product_spectrum(of_factor, term._replace(coefficient=abs(term.coefficient)))


class _SVDResult(NamedTuple):
    T: Form
    triplets: Triplets

    @property
    def values(self) -> Array:
        """The singular values."""
        return self.triplets.values

    def first(self, count: int) -> _SVDResult:
        """Return the first ``count`` triplets."""
        return _SVDResult(self.T, self.triplets.first(count))

    def as_svd(self) -> SVD:
        """Return the public result."""
        left, right = self.vectors()
        X, Y = self.T.domain, self.T.codomain
        return SVD(tuple(map(Y.element, left)), self.values, tuple(map(X.element, right)))

    def vectors(self) -> tuple[Array, Array]:
        """Return the left and the right vectors, as rows of values at the nodes."""
        left, _, right = self.triplets
        return self.T.codomain.unwhitened(left), self.T.domain.unwhitened(right)


class _SingularValues(SpectralComputation[_SVDResult]):
    """The leading triplets, of which only the values must be accurate."""

    name = "opnorm"

    def leading(self, T: Form, count: int) -> _SVDResult:
        return _SVDResult(T, leading_triplets(T, count))

    def residual(self, coarse: _SVDResult, fine_T: Form, scales: Array) -> Difference:
        """The residuals of the vectors only show where nodes are needed."""
        return Difference(0.0, _residuals(coarse, fine_T, scales).at_nodes)

    def condition(self, result: _SVDResult) -> float:
        return spectrum_condition(result.T, result.values)

    def algebraic_error(self, result: _SVDResult) -> AlgebraicError:
        """Return the residual, which bounds the error of each value."""
        T = result.T
        left, values, right = result.triplets
        if prefers_lapack(min(T.shape), len(values), T.dense):  # Its residual is at rounding level.
            return AlgebraicError(EPS)
        residual = norms(T.on_coords(right) - values[:, None] * left).max()
        error = residual / (values[0] or 1.0)
        rounding_level = 100 * max(T.shape) ** 0.5 * product_precision(T)
        if error <= rounding_level or residual <= rounding_level * norm_of_terms(T):
            error = EPS
        return AlgebraicError(
            error=error,
            limit=1e-7,
            message=f"The leading singular values of {T!r} lie so close together that ARPACK could "
            f"not separate them. They may be off by {error:.0e} of the largest, and their vectors "
            "are mixtures. If the operator fits in memory, svd() of all its terms is exact.",
        )


class _SingularTriplets(_SingularValues):
    """The leading triplets, of which the vectors must be accurate too."""

    name = "svd"

    def residual(self, coarse: _SVDResult, fine_T: Form, scales: Array) -> Difference:
        return _residuals(coarse, fine_T, scales)


def _residuals(coarse: _SVDResult, T: Form, scales: Array) -> Difference:
    """Measure the residuals of the coarse vectors in the operator ``T`` on finer spaces."""
    values = coarse.values
    left, right = coarse.vectors()
    left = transfer(left, coarse.T.codomain, T.codomain)
    right = transfer(right, coarse.T.domain, T.domain)
    forward = relative_size(T.apply(right) - values[:, None] * left, scales, T.codomain)
    backward = relative_size(T.apply_adjoint(left) - values[:, None] * right, scales, T.domain)
    # A Difference holds errors at the nodes of the domain.
    if T.domain == T.codomain and forward.error > backward.error:
        return forward
    return Difference(max(forward.error, backward.error), backward.at_nodes)


def _triplets_to_tolerance(T: Form, rtol: float) -> tuple[Triplets, float]:
    """Return enough triplets that the remainder is small, and its Hilbert-Schmidt norm.

    The number of triplets doubles until a randomised estimate of that norm is at most ``rtol``
    times the largest singular value.
    """
    max_rank = min(T.shape)
    if isinstance(T, Factors):
        return leading_triplets(T, min(max(T.rank, 1), max_rank)), 0.0
    probes = np.random.default_rng(0).standard_normal((_PROBE_COUNT, T.shape[1]))
    k = 8
    while not prefers_lapack(max_rank, k, T.dense):
        hint = "The operator is not of low rank; raise rtol."
        require_memory((4 * k, sum(T.shape)), hint, T.dtype.itemsize)
        triplets = leading_triplets(T, k)
        images = T.on_coords(project_out(probes, triplets.right))
        remainder = 1.5 * norm(images) / _PROBE_COUNT**0.5  # It is rough, so err on the large side.
        if remainder <= max(rtol, default_cutoff(T)) * triplets.values[0]:
            return triplets, remainder
        k *= 2
    return leading_triplets(T, max_rank), 0.0


# Low-rank approximation.


def compress(T: Form, rtol: float) -> Form:
    """Return the fewest terms that are within ``rtol`` of ``T``, in both of its norms."""
    noise = cancellation_noise(T) if T.approximate else 0.0  # Only a comparison needs it.
    return compute_checked(_Compress(rtol, noise), T)


def _truncated_svd(T: Form, rtol: float) -> Factors:
    triplets, remainder = _triplets_to_tolerance(T, rtol / 4)
    # Entry j of these is the error of keeping j terms: in the operator norm, and then in the
    # Hilbert-Schmidt norm. Both are in units of the largest singular value.
    errors = np.append(triplets.values, remainder) / (triplets.values[0] or 1.0)
    hs_errors = np.sqrt(np.cumsum(errors[::-1] ** 2))[::-1]
    rank = np.count_nonzero((errors[:-1] > rtol) | (hs_errors[:-1] > rtol * hs_errors[0]))
    approximation = triplets.first(int(rank)).as_factors(T.domain, T.codomain)
    record_recipe(approximation, partial(_truncated_svd, rtol=rtol), T)
    return approximation


class _Compress(Computation[Form]):
    name = "compress"
    advice = _TRUNCATION_ADVICE

    def __init__(self, rtol: float, noise: float) -> None:
        self._rtol, self._noise = rtol, noise

    def compute(self, *forms: Form) -> Form:
        return _truncated_svd(forms[0], self._rtol)

    def difference(self, coarse: Form, fine: Form) -> Difference:
        """Return by how much they differ in the operator norm, beyond what ``rtol`` allows."""
        interpolated = resample_leaf(coarse, fine.domain, fine.codomain)
        distance = _operator_norm(combine([(1, fine), (-1, interpolated)]))
        scale = max(_operator_norm(coarse), _operator_norm(fine)) or 1.0
        return Difference(max((distance - self._noise) / scale - 2 * self._rtol, 0.0))

    def coarse_error(self, coarse: Form, fine: Form) -> float:
        # The check assumes that half of an error shows in a difference. But a singular value that
        # the coarse nodes miss shows in full.
        return self.difference(coarse, fine).error / 2

    def condition(self, result: Form) -> float:
        return 1.0


def _operator_norm(T: Form) -> float:
    return float(leading_triplets(T, 1).values[0])


# The pseudoinverse.


def pseudoinverse(T: Form, rtol: float | None) -> Form:
    """Invert the singular values above ``rtol`` times the largest, or else above their errors."""
    return compute_checked(_Pseudoinverse(rtol), T).pinv


def _truncated_pseudoinverse(T: Form, rtol: float | None) -> Factors:
    triplets, _ = _triplets_to_tolerance(T, default_cutoff(T) if rtol is None else rtol)
    if rtol is None:
        left, values, right = truncate_at_rounding(T, triplets).above(quadrature_cutoff(T))
    else:
        left, values, right = triplets.above(rtol * triplets.values[0])
    pinv = Triplets(right, 1 / values, left).as_factors(T.codomain, T.domain)
    record_recipe(pinv, partial(_truncated_pseudoinverse, rtol=rtol), T)
    return pinv


class _PinvResult(NamedTuple):
    T: Form
    pinv: Factors


class _Pseudoinverse(Computation[_PinvResult]):
    name = "pinv"
    advice = _TRUNCATION_ADVICE

    def __init__(self, rtol: float | None) -> None:
        self._rtol = rtol

    def compute(self, *forms: Form) -> _PinvResult:
        (T,) = forms
        return _PinvResult(T, _truncated_pseudoinverse(T, self._rtol))

    def difference(self, coarse: _PinvResult, fine: _PinvResult) -> Difference:
        """Apply both to the images of some functions, since a pseudoinverse is unbounded."""
        coarse_X, fine_X = coarse.T.domain, fine.T.domain
        u = probe_functions(coarse.T)
        images = fine.T.apply(transfer(u, coarse_X, fine_X))
        coarse_u = coarse.pinv.apply(transfer(images, fine.T.codomain, coarse.T.codomain))
        fine_u = fine.pinv.apply(images)
        return compare_functions(coarse_u, coarse_X, fine_u, fine_X, norms(coarse_X.whitened(u)))

    def condition(self, result: _PinvResult) -> float:
        T, pinv = result
        pinv_norm = norm(pinv.codomain.whitened(pinv.V))  # Its other factor is orthonormal.
        return norm_of_terms(T) * pinv_norm

    def algebraic_error(self, result: _PinvResult) -> AlgebraicError:
        T, pinv = result
        looks_singular = self._rtol is None and pinv.rank < T.shape[0]
        if looks_singular and T.multiplier is not None and LeastSquares(T).has_false_null_space:
            return AlgebraicError(np.nan, message=FALSE_NULL_SPACE_MESSAGE)
        if _is_large_at_tiny_weights(T):
            return AlgebraicError(
                error=np.nan,
                message=f"The pseudoinverse of {T!r} is accurate in norm, but its values at the "
                "outer nodes, whose weights almost vanish, are lost to rounding. Use inv or lstsq.",
            )
        # The user asked to invert values near the cutoff, so this error has no limit.
        return AlgebraicError(EPS * self.condition(result))


def _is_large_at_tiny_weights(T: Form) -> bool:
    """Tell whether ``T`` is large at the node of least weight. The identity is, but no kernel."""
    weights = T.domain.gram_diagonal
    if weights is None or isinstance(T, Diagonal) or tiny_weight_mask(T.domain) is None:
        return False
    indicator = (weights == weights.min()).astype(float)
    return norm(T.on_coords(indicator)) > 1e-6 * norm_of_terms(T)
