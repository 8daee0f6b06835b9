"""Measures of the difference between a result on coarse spaces and the same result on fine ones."""

from __future__ import annotations

import numpy as np

from hsops._arrays import EPS, Array, apply_to_real_and_imag, norms
from hsops.algebra._compound import Compound
from hsops.algebra._form import Form
from hsops.algebra._rules import without_multiplier
from hsops.algebra._spectral import cancellation_noise, norm_of_terms
from hsops.kernels._accuracy import DEFAULT_RTOL, Difference
from hsops.spaces._product import summands_of
from hsops.spaces._space import HilbertSpace, rule_of, transfer

#: Without ``tol``, an eigenvalue or singular value below this fraction of the largest is checked
#: for its absolute error, and not its relative one.
SMALL_VALUE = 1e-6


def relative_size(rows: Array, scales: Array, space: HilbertSpace) -> Difference:
    """Measure some functions relative to a scale for each, both in norm and node by node."""
    relative = rows / np.where(scales > 0, scales, 1)[:, None]
    error = norms(apply_to_real_and_imag(space.whitened, relative)).max(initial=0)
    return Difference(float(error), np.abs(relative).max(axis=0, initial=0))


def compare_functions(
    coarse: Array,
    coarse_space: HilbertSpace,
    fine: Array,
    fine_space: HilbertSpace,
    min_scales: Array | float = 0.0,
) -> Difference:
    """Compare rows of values in two spaces, relative to their norms or to larger ``min_scales``."""
    scales = np.maximum(norms(coarse_space.whitened(coarse)), norms(fine_space.whitened(fine)))
    changes = fine - transfer(coarse, coarse_space, fine_space)
    return relative_size(changes, np.maximum(scales, min_scales), fine_space)


def compare_spectra(T: Form, coarse: Array, fine: Array, tol: float | None) -> tuple[float, Array]:
    """Compare the moduli of the leading eigenvalues or singular values of ``T`` on two spaces.

    Returns the largest relative change, and the scale for the residual of each vector. The scales
    have a lower bound, since the rounding errors of a very small value are no reason to refine.
    """
    largest_value = max(abs(coarse[0]), abs(fine[0])) or 1.0
    if tol is None:
        rtol, small_value = DEFAULT_RTOL, SMALL_VALUE
    else:
        rtol = tol or 1
        small_value = min(100 * EPS / rtol, 1)
    min_scale = max(small_value * largest_value, cancellation_noise(T) / rtol)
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


def probe_functions(T: Form) -> Array:
    """Return the values of two functions on which to test an inverse of ``T``.

    No discretised inverse is accurate for every function. These are a polynomial of degree 1, and
    an approximation to the leading singular function of the kernel.
    """
    X = T.domain
    line = rule_of(X).probe() * np.concatenate([_linear_function(Z) for Z in summands_of(X)])

    H = without_multiplier(T)
    x = np.random.default_rng(0).standard_normal(X.dim)
    for _ in range(3):  # The power method.
        x = _normalised(H.on_coords(_normalised(x)))
        x = H.adjoint_on_coords(x)
    return np.array([line, X.unwhitened(_normalised(x))])


def _linear_function(space: HilbertSpace) -> Array:
    """Return the values of a polynomial of degree 1, whose mean is 1."""
    rule = rule_of(space)
    t = rule.nodes.reshape(space.dim, -1).sum(axis=1)
    t = t - np.average(t, weights=rule.weights)
    deviation = np.sqrt(np.average(t**2, weights=rule.weights)) or 1
    return np.asarray(1 + 0.6 * t / deviation)


def _normalised(x: Array) -> Array:
    return x / (norms(x) or 1)
