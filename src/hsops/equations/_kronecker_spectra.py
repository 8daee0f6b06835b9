"""The spectrum of a tensor product, computed and checked on its factors alone.

If ``A u = a u`` and ``B v = b v``, then ``u (x) v`` is an eigenvector of ``s I + c A (x) B``, with
the eigenvalue ``s + c a b``. Singular values multiply likewise. For approximate pairs with the
residuals ``p`` and ``q``, the residual of the product is, to first order::

    c (b p (x) v + a u (x) q)

So the factors are compared with themselves on finer spaces, and no vector of the product is formed
until the result is known.

Source: C. F. Van Loan, "The ubiquitous Kronecker product", 2000.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Generic

import numpy as np

from hsops._arrays import EPS, Array
from hsops._checks import require_memory
from hsops._native._blas import one_thread
from hsops.algebra._form import Form
from hsops.algebra._kronecker import Kronecker, SeparableTerm, scaled_product
from hsops.algebra._kronecker_svd import all_products
from hsops.algebra._spectral import cancellation_noise
from hsops.equations._spectra import SMALL_VALUE, SpectralComputation, Terms, compare_spectra
from hsops.kernels._accuracy import AlgebraicError, Computation, Difference, compute_checked
from hsops.kernels._error_estimates import resolution
from hsops.kernels._resampling import DiscreteProblem, finer, leaf_map_for
from hsops.spaces._tensor_rule import outer_product

_MAX_SERIAL_SIZE = 300  # Up to this size, LAPACK only loses time by waiting for a second thread.


@dataclass
class ProductSpectrum(Generic[Terms]):
    """Leading values of a tensor product, and the terms of its factors that they are made of."""

    factors: list[Terms]
    #: By decreasing modulus. If the factors have too few products, zeros follow those.
    values: Array
    #: For each factor, the index of its term in each product.
    indices: tuple[Array, ...]
    #: For a real operator, a complex product of vectors gives two real ones. This is 0 for its real
    #: part, and for its imaginary part it is the sign which that must take.
    imaginary_signs: Array

    def operator_like(self, T: Form, term: SeparableTerm) -> Form:
        """Return an operator between the spaces of the vectors, which were asked for of ``T``."""
        operators = tuple(factor.T for factor in self.factors)
        if operators == term.factors:
            return T
        shape = [math.prod(dims) for dims in zip(*(A.shape for A in operators), strict=True)]
        hint = "Ask for fewer terms, or a larger tol."
        require_memory((len(self.values), sum(shape)), hint, T.dtype.itemsize)
        return Kronecker(*operators)


def product_spectrum(
    of_factor: SpectralComputation[Terms], term: SeparableTerm, shift: complex = 0.0
) -> ProductSpectrum[Terms]:
    """Return the checked leading values of ``shift * I + term``, of the kind of ``of_factor``."""
    factors = _with_enough_nodes(term.factors, of_factor.k)
    is_small = of_factor.tol is None and all(max(A.shape) <= _MAX_SERIAL_SIZE for A in factors)
    with one_thread() if is_small else nullcontext():
        # The check names the spaces of its first operator, and locates the errors of its vectors.
        distinct = sorted(dict.fromkeys(factors), key=lambda A: -resolution(A).error)
        axes = [distinct.index(A) for A in factors]
        computation = _ThroughFactors(of_factor, axes, term.coefficient, shift)
        return compute_checked(computation, *distinct, tol=of_factor.tol)


def _with_enough_nodes(factors: Sequence[Form], count: int) -> Sequence[Form]:
    """Refine the factors uniformly until their product has ``count`` rows and columns."""
    while min(math.prod(A.shape[side] for A in factors) for side in (0, 1)) < count:
        refined = DiscreteProblem(*factors).remake(leaf_map_for(finer))
        if [A.shape for A in refined] == [A.shape for A in factors]:
            raise ValueError(f"k is {count:,}, but the factors have fewer terms on all spaces.")
        factors = refined
    return factors


class _ThroughFactors(Computation[ProductSpectrum[Terms]]):
    """Takes each distinct factor once. ``axes`` tells which of those acts along each axis."""

    def __init__(
        self,
        of_factor: SpectralComputation[Terms],
        axes: list[int],
        coefficient: complex,
        shift: complex,
    ) -> None:
        self._of_factor, self._axes = of_factor, axes
        self._coefficient, self._shift = coefficient, shift
        self.name = of_factor.name

    def compute(self, *forms: Form) -> ProductSpectrum[Terms]:
        k = self._of_factor.k
        # After a shift, any product may have the largest modulus.
        counts = [min(A.shape) if self._shift else min(k, *A.shape) for A in forms]
        distinct = list(map(self._of_factor.leading, forms, counts))
        spectra = [distinct[position].values for position in self._axes]
        has_complex_scalar = np.iscomplexobj([self._coefficient, self._shift])
        is_complex = has_complex_scalar or any(A.is_complex for A in forms)
        choose = _leading_products if is_complex else _leading_products_in_pairs
        values, positions, signs = choose(spectra, self._coefficient, self._shift, k)
        indices = np.unravel_index(positions, [len(spectrum) for spectrum in spectra])
        used = [distinct[p].first(i.max() + 1) for p, i in zip(self._axes, indices, strict=True)]
        return ProductSpectrum(used, np.pad(values, (0, k - len(values))), indices, signs)

    def difference(
        self, coarse: ProductSpectrum[Terms], fine: ProductSpectrum[Terms]
    ) -> Difference:
        change, scales = self._compare_values(coarse, fine)
        residuals = [self._of_factor.residual(*case) for case in self._cases(coarse, fine, scales)]
        error = max(change, sum(residual.error for residual in residuals))
        return Difference(error, residuals[self._axes.index(0)].at_nodes)

    def coarse_error(self, coarse: ProductSpectrum[Terms], fine: ProductSpectrum[Terms]) -> float:
        change, scales = self._compare_values(coarse, fine)
        cases = self._cases(coarse, fine, scales)
        return max(change, sum(self._of_factor.residual_as_returned(*case) for case in cases))

    def _compare_values(
        self, coarse: ProductSpectrum[Terms], fine: ProductSpectrum[Terms]
    ) -> tuple[float, Array]:
        moduli = [abs(factor.values[0]) for factor in coarse.factors]
        noises = [cancellation_noise(factor.T) for factor in coarse.factors]
        noise = sum(
            abs(scaled_product([self._coefficient, *moduli[:axis], own, *moduli[axis + 1 :]]))
            for axis, own in enumerate(noises)
        )
        return compare_spectra(coarse.values, fine.values, self._of_factor.tol, noise)

    def _cases(
        self, coarse: ProductSpectrum[Terms], fine: ProductSpectrum[Terms], scales: Array
    ) -> Iterator[tuple[Terms, Form, Array]]:
        """Yield each factor's coarse terms, its fine operator, and the scales of its residuals.

        A residual counts as many times as the other factors multiply it, in any product it is in.
        """
        largest = [abs(factor.values[0]) or 1.0 for factor in coarse.factors]
        pairs = zip(coarse.factors, coarse.indices, largest, strict=True)
        fractions = np.array([np.abs(factor.values[index]) / top for factor, index, top in pairs])
        relative_scales = scales[: fractions.shape[1]] / self._largest_product(largest)
        for axis, factor in enumerate(coarse.factors):
            with np.errstate(divide="ignore", over="ignore"):
                in_products = relative_scales / np.delete(fractions, axis, axis=0).prod(axis=0)
                in_products *= largest[axis]
            own_scales = np.full(len(factor.values), np.inf)
            np.minimum.at(own_scales, coarse.indices[axis], in_products)
            yield factor, fine.factors[axis].T, own_scales

    def _largest_product(self, moduli: Sequence[float]) -> float:
        return abs(scaled_product([self._coefficient, *moduli])) or 1.0

    def condition(self, result: ProductSpectrum[Terms]) -> float:
        # The relative errors of the factors add up, and grow if the shift cancels a product.
        moduli = np.abs(result.values)
        moduli = np.maximum(moduli, SMALL_VALUE * moduli[0] or 1.0)
        cancellation = np.max(np.abs(result.values - self._shift) / moduli, initial=1.0)
        return float(cancellation * sum(map(self._of_factor.condition, result.factors)))

    def algebraic_error(self, result: ProductSpectrum[Terms]) -> AlgebraicError:
        errors = list(map(self._of_factor.algebraic_error, result.factors))
        for failed in (error for error in errors if not error.error <= error.limit):
            return failed._replace(message=f"In a factor of the tensor product: {failed.message}")
        return AlgebraicError(sum(error.error for error in errors))


def _leading_products(
    spectra: Sequence[Array], coefficient: complex, shift: complex, k: int
) -> tuple[Array, Array, Array]:
    """Return the leading values, their positions in `all_products`, and their imaginary signs."""
    values = shift + all_products(coefficient, spectra)
    positions = np.argsort(-np.abs(values), kind="stable")[:k]
    return values[positions], positions, np.zeros(len(positions))


def _leading_products_in_pairs(
    spectra: Sequence[Array], coefficient: complex, shift: complex, k: int
) -> tuple[Array, Array, Array]:
    """Do as `_leading_products` for a real operator, and keep each conjugate pair together."""
    products = all_products(coefficient, spectra)
    # The products with a complex factor come in conjugate pairs, even if their values are real.
    # Each pair is represented by the product whose first complex factor has the sign +.
    first_sign = np.zeros(1)
    for values in spectra:
        later_sign = outer_product([first_sign == 0, np.sign(values.imag)])
        first_sign = first_sign.repeat(len(values)) + later_sign
    candidates = np.flatnonzero(first_sign >= 0)
    chosen = candidates[np.argsort(-np.abs(shift + products[candidates]), kind="stable")[:k]]

    positions = chosen.repeat(np.where(first_sign[chosen] > 0, 2, 1))[:k]
    is_second = np.append(False, positions[1:] == positions[:-1])
    products = products[positions]
    imaginary_parts = np.where(abs(products.imag) > 64 * EPS * abs(products), products.imag, 0)
    values = shift + products.real
    if imaginary_parts.any():  # The first value of a pair has the positive imaginary part.
        values = values + 1j * np.where(is_second, -1, 1) * abs(imaginary_parts)
    signs = is_second * np.where(imaginary_parts < 0, -1, 1)
    return values, positions, signs
