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
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norm, norms
from hsops.algebra._form import Form
from hsops.algebra._kronecker import SeparableTerm, as_shifted_separable
from hsops.algebra._multipliers import (
    MultiplierMatrix,
    apply_multiplier,
    diagonal_of,
    is_variable,
    solve_shifted,
)
from hsops.algebra._scalars import number
from hsops.algebra._spectral import (
    can_be_dense,
    is_hermitian,
    recompute_at_tiny_weights,
    tiny_weight_mask,
)
from hsops.equations._differences import relative_size
from hsops.equations._eigensolvers import discrete_pairs, with_standard_signs
from hsops.equations._essential_spectrum import in_essential_spectrum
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
        The eigenvalues, by decreasing modulus. The array is real for a self-adjoint operator. For
        any other real operator, it is complex only if one of them is.
    vectors : tuple of Vector
        A unit vector for each, which is complex only if the operator is. For a conjugate pair of a
        real operator, the two are the real and imaginary parts of an eigenvector of the first.
    """

    values: Array
    vectors: tuple[Vector, ...]


class _EigResult(NamedTuple):
    T: Form
    values: Array
    vectors: Array  #: Rows of values at the nodes, which are complex if T or its values are.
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
        return transfer(self.vectors, self.T.domain, space)

    def formula(self, j: int) -> NystromFormula:
        """Return Nyström's formula for eigenfunction ``j``."""
        return NystromFormula(self.T, self.vectors[j], shift=self.values[j])


def eig(T: Form, k: int, tol: float | None) -> Eigenpairs:
    """Return the ``k`` leading eigenpairs, on finer spaces if ``tol`` needs them."""
    if separable := as_shifted_separable(T):
        shift, term = separable
        if not shift or all(map(can_be_dense, term.factors)):
            return _eig_of_product(T, term, product_spectrum(_Eig(k, tol), term, shift))
    result = compute_checked(_Eig(k, tol), T, tol=tol)
    rows = result.vectors if result.T.is_complex else result.vectors.real
    vectors = list(map(result.T.domain.element, rows))
    for j in _indices_needing_formula(result):
        vectors[j] = with_formula(vectors[j], result.formula(j))
    return Eigenpairs(result.values, tuple(vectors))


def _constant_multiplier(T: Form) -> complex:
    return number(diagonal_of(T.multiplier))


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
        distance = formula.distance_to_polynomial(coefficients @ vectors)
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
                Hu = T.on_coords(u) - apply_multiplier(T.multiplier, u)
                return solve_shifted(T.multiplier, values, Hu)

            coords = recompute_at_tiny_weights(coords, tiny, nystrom_step)
        vectors = T.domain.unwhitened(coords)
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
        doubtful = values[in_essential_spectrum(T, values)]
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


def _residuals(T: Form, vectors: Array, values: Array, scales: Array) -> Difference:
    """Measure ``T u - lambda u`` for each row ``u``, relative to its norm times its scale."""
    residuals = T.apply(vectors) - values[:, None] * vectors
    vector_norms = norms(T.domain.whitened(vectors))
    return relative_size(residuals, scales * vector_norms, T.domain)


# The eigenfunctions of a tensor product.


def _eig_of_product(
    T: Form, term: SeparableTerm, spectrum: ProductSpectrum[_EigResult]
) -> Eigenpairs:
    values, space = spectrum.values, spectrum.operator_like(T, term).domain
    # A product may be self-adjoint though its factors are not, as if both are skew.
    if T.is_complex and np.iscomplexobj(values) and is_hermitian(T.on_coords, T.shape[0]):
        values = values.real
    return Eigenpairs(values, tuple(_product_vectors(spectrum, space, not T.is_complex)))


def _product_vectors(
    spectrum: ProductSpectrum[_EigResult], space: HilbertSpace, is_real: bool
) -> list[Vector]:
    """Return the products of the factors' eigenfunctions, or their real and imaginary parts."""
    eigenfunctions = []  # A list for each factor, with its part of each product.
    for factor, indices in zip(spectrum.factors, spectrum.indices, strict=True):
        with_formulas = _indices_needing_formula(factor).tolist()
        eigenfunctions.append(
            [_Eigenfunction(factor.formula(j), j in with_formulas) for j in indices]
        )
    products = [
        _ProductFormula(_normalisation(parts, is_real) * (-1j * sign or 1), parts, is_real)
        for sign, *parts in zip(spectrum.imaginary_signs, *eigenfunctions, strict=True)
    ]

    first, *others = (np.array([u.formula.u for u in parts]) for parts in eigenfunctions)
    scales = np.array([[product.scale] for product in products])
    vectors = elementary_tensors(space, [scales * first, *others], real_part=is_real)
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
            values = rule.interpolate(self.formula.u, rule.points(distinct))
        return values[positions].reshape(points.shape)


def _normalisation(parts: list[_Eigenfunction], is_real: bool) -> complex:
    """Return the factor that gives the norm 1 to a product, or if ``is_real`` to both its parts."""
    if is_real and not any(u.formula.u.imag.any() for u in parts):
        return 1.0
    coords = [u.space.whitened(u.formula.u) for u in parts]
    length = math.prod(map(norm, coords))
    if not is_real:
        return complex(1 / length)
    # The two parts are equally long if the sum of the squares is imaginary.
    angle = np.pi / 2 - np.angle(math.prod(np.sum(c**2) for c in coords))
    return complex(np.exp(0.5j * angle) * 2**0.5 / length)


@dataclass
class _ProductFormula:
    """A multiple of a product of functions, each of its own variables, or the real part of that."""

    scale: complex
    parts: list[_Eigenfunction]
    real_part: bool

    def __call__(self, points: Points) -> Array:
        own_points = split_points(points, [rule_of(u.space) for u in self.parts])
        values = map(_Eigenfunction.evaluate, self.parts, own_points)
        product = np.asarray(self.scale * math.prod(values))
        return product.real if self.real_part else product
