"""Eigenvalues and eigenfunctions of the operator that was meant, and not only of its matrix."""

from __future__ import annotations

from bisect import bisect_left
from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, by_parts, norms
from hsops.algebra._form import Form
from hsops.algebra._light_nodes import light_nodes, polished
from hsops.equations._comparing import SMALL_VALUE, between_values, condition_of_values, relative
from hsops.equations._iteration import rounding
from hsops.equations._nystrom import SAME, Nystrom, has_formula, varies
from hsops.equations._pairs import Pairs, eigenpairs
from hsops.kernels._check import checked
from hsops.kernels._computation import THRESHOLD, AlgebraEstimate, Computation, Difference
from hsops.spaces._discrete import Indices
from hsops.spaces._space import rule_of, transfer
from hsops.spaces._vector import Vector, with_formula


class Eigenpairs(NamedTuple):
    """Eigenvalues by falling modulus, and a unit Vector for each."""

    values: Array
    vectors: tuple[Vector, ...]


class _Spectrum(NamedTuple):
    T: Form
    values: Array
    vectors: Array  #: Values at the nodes, complex if they must be.
    conditions: Array
    residual: float


def eig(T: Form, k: int, tol: float | None) -> Eigenpairs:
    """Return the ``k`` leading eigenpairs, on finer spaces if ``tol`` needs them."""
    spectrum = checked(_Eig(k, tol), T, tol=tol)
    T, values, z = spectrum[:3]
    vectors = [T.domain.element(row) for row in z.real]
    for j in _needing_formulas(spectrum):
        vectors[j] = with_formula(vectors[j], Nystrom(T, z[j], shift=values[j]))
    return Eigenpairs(values, tuple(vectors))


def _having_formulas(spectrum: _Spectrum) -> tuple[Array, Array]:
    """Return the positions of the vectors that their equation gives between the nodes.

    It divides by the value less the multiplier. Those are returned too, over the largest value.
    """
    T, values = spectrum.T, spectrum.values
    if varies(T) or not has_formula(T):
        return np.arange(0), np.zeros(len(values))
    shares = np.abs(values - _constant(T)) / (abs(values[0]) or 1.0)
    return np.flatnonzero(shares > SMALL_VALUE), shares  # The others would magnify rounding.


def _constant(T: Form) -> float:
    return 0.0 if T.multiplier is None else float(T.multiplier)


def _needing_formulas(spectrum: _Spectrum) -> Array:
    """Return the positions of the vectors whose equation is better than their interpolant."""
    T, values = spectrum.T, spectrum.values
    clear, shares = _having_formulas(spectrum)

    def any_needs_it(last: int) -> bool:
        # Cosines mix the vectors so that no gaps cancel. Each is divided by its own value - g
        # beforehand, and the shift makes the common denominator 1.
        which = clear[: last + 1]
        z, weights = spectrum.vectors[which], shares[which] * np.cos(which)
        mixed = Nystrom(T, weights / (values[which] - _constant(T)) @ z, shift=_constant(T) + 1)
        return bool(mixed.gap((weights @ z).real) * shares[clear[0]] > SAME)

    if len(clear) and any_needs_it(len(clear) - 1):
        return clear[bisect_left(range(len(clear) - 1), True, key=any_needs_it) :]
    return np.arange(0)


class _Eig(Computation[_Spectrum]):
    name = "eig"

    def __init__(self, k: int, tol: float | None) -> None:
        self.min_nodes, self._tol = k, tol

    def compute(self, *forms: Form) -> _Spectrum:
        T, k = forms[0], self.min_nodes
        pairs = _signed(eigenpairs(T, k))
        values, z = pairs.values[:k], pairs.vectors()[:k]
        if (light := light_nodes(T.domain)) is not None:
            g = 0.0 if T.multiplier is None else T.multiplier
            z = polished(
                z, light, lambda z: (by_parts(T.on_coords, z) - g * z) / (values[:, None] - g)
            )
        vectors = by_parts(T.domain.unwhitened, z)
        return _Spectrum(T, values, vectors, pairs.conditions[:k], pairs.residual)

    def difference(self, coarse: _Spectrum, fine: _Spectrum) -> Difference:
        """Compare the values, and try the coarse vectors on the fine operator."""
        change, sizes = between_values(coarse.T, coarse.values, fine.values, self._tol)
        error, at_nodes = _residuals(fine.T, _interpolated(coarse, fine.T), coarse.values, sizes)
        return Difference(max(error, change), at_nodes)

    def coarse_error(self, coarse: _Spectrum, fine: _Spectrum) -> float:
        """Take each coarse vector from its formula, where its interpolant is off."""
        error, sizes = between_values(coarse.T, coarse.values, fine.values, self._tol)
        nodes, with_formulas = rule_of(fine.T.domain).at_nodes(), _having_formulas(coarse)[0]
        for j, z in enumerate(_interpolated(coarse, fine.T)):
            if error > THRESHOLD:
                break
            measure = partial(_residuals, fine.T, values=coarse.values[[j]], sizes=sizes[[j]])
            residual = measure(z[None]).error
            if residual > THRESHOLD / 10 and j in with_formulas:
                formula = Nystrom(coarse.T, coarse.vectors[j], shift=coarse.values[j])
                residual = min(residual, measure(formula.complex_at(nodes)[None]).error)
            error = max(error, residual)
        return error

    def condition(self, result: _Spectrum) -> float:
        conditions = np.nan_to_num(result.conditions, nan=1 / EPS)
        return condition_of_values(result.T, result.values, conditions)

    def algebra_error(self, result: _Spectrum) -> AlgebraEstimate:
        T, values, _, conditions, residual = result
        if (
            (g := T.multiplier) is not None
            and g.ndim
            and not isinstance(rule_of(T.domain), Indices)
        ):
            within = values[
                (values.imag == 0) & (values.real >= g.min()) & (values.real <= g.max())
            ]
            if len(within):
                finding = "lies among the values of the Multiplication, and may be no eigenvalue"
                return AlgebraEstimate(np.nan, message=f"The eigenvalue {within[0]:.6g} {finding}.")
        if residual > max(1e-7, 1000 * rounding(T)):
            return AlgebraEstimate(
                residual,
                0.0,
                f"The leading eigenvalues of {T!r} lie so close together that ARPACK could not "
                f"separate them. The residual is {residual:.0e} of the largest, and unless the "
                "operator is normal, their errors may be far larger. If it fits in memory, eig() "
                "of all its values uses LAPACK.",
            )
        if np.isnan(conditions).any():
            return AlgebraEstimate(
                np.nan,
                message=f"The accuracy of the eigenvalues of {T!r} is unknown: it is not "
                "self-adjoint, so their condition numbers need its adjoint. Give it an rmatvec.",
            )
        error = EPS * float(conditions.max())
        return AlgebraEstimate(
            error,
            1e-9,
            f"The eigenvalue {values[conditions.argmax()]:.6g} is defective or nearly so: its "
            f"condition number is {conditions.max():.0e} or more, so rounding may have moved "
            "it far.",
        )


def _interpolated(spectrum: _Spectrum, T: Form) -> Array:
    return by_parts(lambda part: transfer(part, spectrum.T.domain, T.domain), spectrum.vectors)


def _residuals(T: Form, z: Array, values: Array, sizes: Array) -> Difference:
    """Measure how far some rows are from eigenvectors of ``T``, relative to ``sizes``."""
    residuals = by_parts(T.apply, z) - values[:, None] * z
    return relative(residuals, sizes * norms(by_parts(T.domain.whitened, z)), T.domain)


def _signed(pairs: Pairs) -> Pairs:
    """Make the first clear entry of each real vector positive, at any resolution."""
    sizes = np.abs(pairs.rows)
    first = np.argmax(sizes > sizes.max(axis=1, keepdims=True) / 100, axis=1)
    flip = (pairs.rows[np.arange(len(first)), first] < 0) & (pairs.values.imag == 0)
    return pairs._replace(rows=np.where(flip[:, None], -pairs.rows, pairs.rows))
