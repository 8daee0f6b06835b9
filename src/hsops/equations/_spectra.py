"""The check of accuracy that eigenvalues and singular values share.

The values on two sets of spaces are compared, and the coarse vectors are put into the fine
operator. Their residual, unlike their difference, does not depend on the choice of a basis for a
repeated value.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Protocol, Self, TypeVar

import numpy as np

from hsops._arrays import EPS, Array
from hsops.algebra._compound import Compound
from hsops.algebra._form import Form
from hsops.algebra._spectral import cancellation_noise, norm_of_terms
from hsops.kernels._accuracy import DEFAULT_RTOL, Computation, Difference

#: Without ``tol``, an eigenvalue or singular value below this fraction of the largest is checked
#: for its absolute error, and not its relative one.
SMALL_VALUE = 1e-6


class LeadingTerms(Protocol):
    """Eigenvalues or singular values of ``T``, by decreasing modulus, with their vectors."""

    @property
    def T(self) -> Form: ...
    @property
    def values(self) -> Array: ...

    def first(self, count: int) -> Self:
        """Return the first ``count`` terms."""


Terms = TypeVar("Terms", bound=LeadingTerms)


class SpectralComputation(Computation[Terms]):
    """The ``k`` leading terms of an eigendecomposition, or of a singular value decomposition."""

    def __init__(self, k: int, tol: float | None) -> None:
        self.k, self.tol = k, tol
        self.min_nodes = k

    @abstractmethod
    def leading(self, T: Form, count: int) -> Terms:
        """Return the leading terms of a discretised operator."""

    @abstractmethod
    def residual(self, coarse: Terms, fine_T: Form, scales: Array) -> Difference:
        """Measure the coarse vectors in the fine operator, relative to a scale for each."""

    def residual_as_returned(self, coarse: Terms, fine_T: Form, scales: Array) -> float:
        """Return the `residual` of the vectors in the form in which the user gets them."""
        return self.residual(coarse, fine_T, scales).error

    def compute(self, *forms: Form) -> Terms:
        return self.leading(forms[0], self.k)

    def difference(self, coarse: Terms, fine: Terms) -> Difference:
        change, scales = self._compare_values(coarse, fine)
        error, at_nodes = self.residual(coarse, fine.T, scales)
        return Difference(max(change, error), at_nodes)

    def coarse_error(self, coarse: Terms, fine: Terms) -> float:
        change, scales = self._compare_values(coarse, fine)
        return max(change, self.residual_as_returned(coarse, fine.T, scales))

    def _compare_values(self, coarse: Terms, fine: Terms) -> tuple[float, Array]:
        return compare_spectra(coarse.values, fine.values, self.tol, cancellation_noise(coarse.T))


def compare_spectra(
    coarse: Array, fine: Array, tol: float | None, noise: float
) -> tuple[float, Array]:
    """Compare the moduli of the leading values on two spaces. A value below ``noise`` is zero.

    Returns the largest relative change, and the scale for the residual of each vector. The scales
    have a lower bound, since the rounding errors of a very small value are no reason to refine.
    """
    largest_value = max(abs(coarse[0]), abs(fine[0])) or 1.0
    if tol is None:
        rtol, small_value = DEFAULT_RTOL, SMALL_VALUE
    else:
        rtol = tol or 1
        small_value = min(100 * EPS / rtol, 1)
    min_scale = max(small_value * largest_value, noise / rtol)
    scales = np.maximum(np.abs(fine), min_scale)
    change = float(np.max(np.abs(np.abs(fine) - np.abs(coarse)) / scales))
    if tol is None:
        return change, np.maximum(scales, largest_value * SMALL_VALUE**0.5)
    return change, scales


def spectrum_condition(T: Form, values: Array, conditions: Array | float = 1.0) -> float:
    """Return the relative condition number of the leading ``values``, from their absolute ones."""
    largest_value = abs(values[0])
    if not largest_value:
        return np.inf
    # The terms of an expression may cancel, but their errors do not.
    scale = max(norm_of_terms(T), largest_value) if isinstance(T, Compound) else largest_value
    moduli = np.maximum(np.abs(values), SMALL_VALUE * largest_value)
    return float(scale * np.max(conditions / moduli))
