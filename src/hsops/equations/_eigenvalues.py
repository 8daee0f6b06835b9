"""The eigenvalues of largest modulus, ``T u = lambda u``, and their eigenfunctions.

The pairs of the discretised operator come from ``_eigensolvers``. This module checks their
accuracy. Between the nodes, an eigenfunction of ``T = g + H`` is given by Nyström's formula,
``u = H u / (lambda - g)``.

Source: K. E. Atkinson, The Numerical Solution of Integral Equations of the Second Kind, 1997.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, apply_to_real_and_imag, norm, norms
from hsops.algebra._form import Form
from hsops.algebra._kronecker import as_shifted_separable
from hsops.algebra._multipliers import (
    MultiplierMatrix,
    apply_multiplier,
    continuous_spectrum,
    diagonal_of,
    is_variable,
    solve_shifted,
)
from hsops.algebra._spectral import (
    can_be_dense,
    recompute_at_tiny_weights,
    tiny_weight_mask,
)
from hsops.equations._differences import relative_size
from hsops.equations._eigensolvers import discrete_pairs, with_standard_signs
from hsops.equations._kronecker_spectra import ProductSpectrum, product_spectrum
from hsops.equations._nystrom import (
    POLYNOMIAL_RTOL,
    NystromFormula,
    has_nystrom_formula,
)
from hsops.equations._solvers import product_precision
from hsops.equations._spectra import SMALL_VALUE, SpectralComputation, spectrum_condition
from hsops.kernels._accuracy import (
    DEFAULT_RTOL,
    AlgebraicError,
    Difference,
    compute_checked,
)
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of, transfer
from hsops.spaces._tensor import elementary_tensors
from hsops.spaces._tensor_rule import distinct_points, split_points
from hsops.spaces._vector import Vector, with_formula


class Eigenpairs(NamedTuple):
    """The leading eigenvalues and eigenvectors of an operator, as `Operator.eig` returns them.

    Attributes
    ----------
    values : ndarray
        The eigenvalues, by decreasing modulus. The array is complex only if one of them is.
    vectors : tuple of Vector
        A real unit vector for each. For a conjugate pair, the two vectors are the real and
        imaginary parts of an eigenvector of the first value.
    """

    values: Array
    vectors: tuple[Vector, ...]


class _EigResult(NamedTuple):
    T: Form
    values: Array
    vectors: Array  #: Rows of values at the nodes, which are complex if the eigenvalues are.
    conditions: Array
    residual: float

    def first(self, count: int) -> _EigResult:
        """Return the first ``count`` pairs."""
        values, vectors, conditions = self.values, self.vectors, self.conditions
        return _EigResult(
            self.T, values[:count], vectors[:count], conditions[:count], self.residual
        )

    def vectors_in(self, space: HilbertSpace) -> Array:
        """Return the eigenfunctions, interpolated at the nodes of another space."""
        return apply_to_real_and_imag(lambda u: transfer(u, self.T.domain, space), self.vectors)

    def formula(self, j: int) -> NystromFormula:
        """Return Nyström's formula for eigenfunction ``j``."""
        return NystromFormula(self.T, self.vectors[j], shift=self.values[j])


def eig(T: Form, k: int, tol: float | None) -> Eigenpairs:
    """Return the ``k`` leading eigenpairs, on finer spaces if ``tol`` needs them."""
    if separable := as_shifted_separable(T):
        shift, term = separable
        if not shift or all(map(can_be_dense, term.factors)):
            spectrum = product_spectrum(_Eig(k, tol), term, shift)
            space = spectrum.operator_like(T, term).domain
            return Eigenpairs(spectrum.values, tuple(_product_vectors(spectrum, space)))
    result = compute_checked(_Eig(k, tol), T, tol=tol)
    vectors = [result.T.domain.element(row) for row in result.vectors.real]
    for j in _indices_needing_formula(result):
        vectors[j] = with_formula(vectors[j], result.formula(j))
    return Eigenpairs(result.values, tuple(vectors))


def _constant_multiplier(T: Form) -> float:
    return 0.0 if T.multiplier is None else float(diagonal_of(T.multiplier))


def _relative_denominators(result: _EigResult) -> Array:
    """Return ``|lambda - g|``, by which Nyström's formula divides, over the largest eigenvalue."""
    denominators: Array = np.abs(result.values - _constant_multiplier(result.T))
    return np.asarray(denominators / (abs(result.values[0]) or 1.0))


def _indices_with_formula(result: _EigResult) -> Array:
    """Return the indices of the eigenfunctions for which Nyström's formula is stable."""
    g = result.T.multiplier
    if isinstance(g, MultiplierMatrix) or is_variable(g) or not has_nystrom_formula(result.T):
        return np.arange(0)
    return np.flatnonzero(_relative_denominators(result) > SMALL_VALUE)


def _indices_needing_formula(result: _EigResult) -> Array:
    """Return the indices from the first eigenfunction whose polynomial is not accurate enough."""
    candidates = _indices_with_formula(result)
    if not len(candidates):
        return candidates
    g, denominators = _constant_multiplier(result.T), _relative_denominators(result)

    def any_needs_formula(last: int) -> bool:
        # Test the candidates up to the last at once, in an irregular combination whose errors will
        # not cancel. Each is divided by its lambda - g here, and the shift makes the formula's own
        # denominator 1.
        indices = candidates[: last + 1]
        vectors, coefficients = result.vectors[indices], denominators[indices] * np.cos(indices)
        divided = (coefficients / (result.values[indices] - g)) @ vectors
        formula = NystromFormula(result.T, divided, shift=g + 1)
        distance = formula.distance_to_polynomial((coefficients @ vectors).real)
        return bool(distance * denominators[candidates[0]] > POLYNOMIAL_RTOL)

    last = len(candidates) - 1
    if not any_needs_formula(last):
        return np.arange(0)
    return candidates[bisect_left(range(last), True, key=any_needs_formula) :]


class _Eig(SpectralComputation[_EigResult]):
    name = "eig"

    def leading(self, T: Form, count: int) -> _EigResult:
        pairs = with_standard_signs(discrete_pairs(T, count))
        values, coords = pairs.values[:count], pairs.vectors()[:count]
        tiny = tiny_weight_mask(T.domain)
        if tiny is not None:

            def nystrom_step(u: Array) -> Array:
                Hu = apply_to_real_and_imag(T.on_coords, u) - apply_multiplier(T.multiplier, u)
                return solve_shifted(T.multiplier, values, Hu)

            coords = recompute_at_tiny_weights(coords, tiny, nystrom_step)
        vectors = apply_to_real_and_imag(T.domain.unwhitened, coords)
        return _EigResult(T, values, vectors, pairs.conditions[:count], pairs.residual)

    def residual(self, coarse: _EigResult, fine_T: Form, scales: Array) -> Difference:
        return _residuals(fine_T, coarse.vectors_in(fine_T.domain), coarse.values, scales)

    def residual_as_returned(self, coarse: _EigResult, fine_T: Form, scales: Array) -> float:
        """If a coarse polynomial is inaccurate, try Nyström's formula in its place."""
        error = 0.0
        with_formulas = _indices_with_formula(coarse)

        def residual_of(j: int, vector: Array) -> float:
            return _residuals(fine_T, vector[None], coarse.values[[j]], scales[[j]]).error

        for j, polynomial in enumerate(coarse.vectors_in(fine_T.domain)):
            if error > DEFAULT_RTOL:
                break
            residual = residual_of(j, polynomial)
            if residual > DEFAULT_RTOL / 10 and j in with_formulas:
                from_formula = coarse.formula(j).at_nodes_of(fine_T.domain)
                residual = min(residual, residual_of(j, from_formula))
            error = max(error, residual)
        return error

    def condition(self, result: _EigResult) -> float:
        conditions = np.nan_to_num(result.conditions, nan=1 / EPS)
        return spectrum_condition(result.T, result.values, conditions)

    def algebraic_error(self, result: _EigResult) -> AlgebraicError:
        T, values, conditions = result.T, result.values, result.conditions
        doubtful = _in_continuous_spectrum(T, values)
        if len(doubtful):
            return AlgebraicError(
                error=np.nan,
                message=f"The eigenvalue {doubtful[0]:.6g} lies among the values of the "
                "Multiplication, and may be no eigenvalue.",
            )
        if result.residual > max(1e-7, 1000 * product_precision(T)):
            return AlgebraicError(
                error=result.residual,
                limit=0.0,
                message=f"The leading eigenvalues of {T!r} lie so close together that ARPACK could "
                f"not separate them. The residual is {result.residual:.0e} of the largest, and "
                "unless the operator is normal, their errors may be far larger. If it fits in "
                "memory, eig() of all its values uses LAPACK.",
            )
        if np.isnan(conditions).any():
            return AlgebraicError(
                error=np.nan,
                message=f"The accuracy of the eigenvalues of {T!r} is unknown: it is not "
                "self-adjoint, so their condition numbers need its adjoint. Give it an rmatvec.",
            )
        return AlgebraicError(
            error=EPS * float(conditions.max()),
            limit=1e-9,
            message=f"The eigenvalue {values[conditions.argmax()]:.6g} is defective or nearly so: "
            f"its condition number is {conditions.max():.0e} or more, so rounding may have moved "
            "it far.",
        )


def _in_continuous_spectrum(T: Form, values: Array) -> Array:
    """Return the values that lie in the range of a multiplier that is a function."""
    in_range = np.zeros(len(values), bool)
    for low, high in continuous_spectrum(T):
        in_range |= (values.imag == 0) & (values.real >= low) & (values.real <= high)
    return np.asarray(values[in_range])


def _residuals(T: Form, vectors: Array, values: Array, scales: Array) -> Difference:
    """Measure ``T u - lambda u`` for each row ``u``, relative to its norm times its scale."""
    residuals = apply_to_real_and_imag(T.apply, vectors) - values[:, None] * vectors
    vector_norms = norms(apply_to_real_and_imag(T.domain.whitened, vectors))
    return relative_size(residuals, scales * vector_norms, T.domain)


# The eigenfunctions of a tensor product.


def _product_vectors(spectrum: ProductSpectrum[_EigResult], space: HilbertSpace) -> list[Vector]:
    """Return the real or imaginary part of each product of the factors' eigenfunctions."""
    eigenfunctions = []  # A list for each factor, with its part of each product.
    for factor, indices in zip(spectrum.factors, spectrum.indices, strict=True):
        with_formulas = _indices_needing_formula(factor).tolist()
        eigenfunctions.append(
            [_Eigenfunction(factor.formula(j), j in with_formulas) for j in indices]
        )
    products = [
        _ProductFormula(_phase_of(parts) * (-1j * sign if sign else 1), parts)
        for sign, *parts in zip(spectrum.imaginary_signs, *eigenfunctions, strict=True)
    ]

    first, *others = (np.array([u.formula.u for u in parts]) for parts in eigenfunctions)
    phases = np.array([[product.phase] for product in products])
    vectors = elementary_tensors(space, [phases * first, *others])
    for vector, product in zip(vectors, products, strict=True):
        if any(u.needs_formula for u in product.parts):
            with_formula(vector, product)
    return vectors


class _Eigenfunction(NamedTuple):
    """An eigenfunction of a factor, which is interpolated unless it ``needs_formula``."""

    formula: NystromFormula
    needs_formula: bool

    @property
    def space(self) -> HilbertSpace:
        return self.formula.S.domain

    def evaluate(self, points: Points) -> Array:
        """Return its values, which may be complex."""
        rule = rule_of(self.space)
        distinct, positions = distinct_points(points.flat(points.shape))
        if self.needs_formula:
            values = self.formula.evaluate(rule.points(distinct))
        else:
            rule.warn_if_far_out(points)
            interpolate = partial(rule.interpolate, points=rule.points(distinct))
            values = apply_to_real_and_imag(interpolate, self.formula.u)
        return values[positions].reshape(points.shape)


def _phase_of(parts: list[_Eigenfunction]) -> complex:
    """Return the factor that gives both the real and the imaginary part of a product the norm 1."""
    if not any(u.formula.u.imag.any() for u in parts):
        return 1.0
    coords = [apply_to_real_and_imag(u.space.whitened, u.formula.u) for u in parts]
    # The two parts are equally long if the sum of the squares is imaginary.
    angle = np.pi / 2 - np.angle(math.prod(np.sum(c**2) for c in coords))
    return complex(np.exp(0.5j * angle) * 2**0.5 / math.prod(map(norm, coords)))


@dataclass
class _ProductFormula:
    """The real part of ``phase`` times a product of functions, each of its own variables."""

    phase: complex
    parts: list[_Eigenfunction]

    def __call__(self, points: Points) -> Array:
        own_points = split_points(points, [rule_of(u.space) for u in self.parts])
        values = map(_Eigenfunction.evaluate, self.parts, own_points)
        return np.asarray(self.phase * math.prod(values)).real
