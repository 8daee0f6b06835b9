"""The determinant of a matrix, and the Fredholm determinant ``det(I + H)`` of a kernel.

Both are the product of the pivots in a factorisation of the discretised operator. For a smooth
kernel that is Bornemann's method, which converges as fast as the quadrature rule does.

The matrix of a split kernel misses many small eigenvalues. So the first two terms of the series::

    log det(I + H) = trace(H) - trace(H^2) / 2 + trace(H^3) / 3 - ...

are corrected by integrals of the kernel. If the kernel has a kink, its n-th eigenvalue is of order
``n^-2``, and the error that remains on ``n`` nodes is of order ``n^-5``.

Source: F. Bornemann, "On the numerical evaluation of Fredholm determinants", 2010.
"""

from __future__ import annotations

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS
from hsops.algebra._compound import Adjoint, Product, terms_of
from hsops.algebra._form import Form
from hsops.algebra._multipliers import entries_of
from hsops.algebra._norms import trace
from hsops.algebra._rules import adjoint, combine, without_multiplier
from hsops.algebra._summands import summand_blocks
from hsops.equations._inverse import FactorisationCache, Inverse
from hsops.kernels._accuracy import (
    DEFAULT_RTOL,
    AlgebraicError,
    Computation,
    Difference,
    compute_checked,
)
from hsops.kernels._separable import missed_inner_product
from hsops.kernels._trace_and_norm import kernel_trace, require_trace_class
from hsops.spaces._space import rule_of

_ZERO_TO_ROUNDING = 0.01  # A determinant with a larger relative rounding error may well be zero.


class Determinant(NamedTuple):
    """The number ``sign * exp(log)``, with the condition number of the operator."""

    #: For a complex operator it is a complex number of modulus 1, or 0.
    sign: complex
    log: float
    condition: float


def determinant(
    factorisations: FactorisationCache, tol: float | None, *, logarithm: bool
) -> Determinant:
    """Return the determinant of ``factorisations.T``, on finer spaces if ``tol`` needs them.

    Near zero only its absolute error is small, which is not enough if the ``logarithm`` is wanted.
    """
    S = factorisations.T
    if not (rule_of(S.domain).finite or _is_identity_plus_kernel(S)):
        raise ValueError(
            f"{S!r} has no determinant: in a space of infinite dimension, only the Identity plus "
            "an HSOperator has one."
        )
    require_trace_class(S, "determinant")
    return compute_checked(_Det(factorisations, logarithm), S, tol=tol)


class _Det(Computation[Determinant]):
    def __init__(self, factorisations: FactorisationCache, logarithm: bool) -> None:
        self._factorisations, self._logarithm = factorisations, logarithm
        self.name = "slogdet" if logarithm else "det"

    def compute(self, *forms: Form) -> Determinant:
        return _determinant_from_factors(self._factorisations.get(Inverse, forms[0]))

    def difference(self, coarse: Determinant, fine: Determinant) -> Difference:
        if EPS * min(coarse.condition, fine.condition) > _ZERO_TO_ROUNDING:
            return Difference(0.0)
        max_difference = 2.0  # No two numbers differ by more, relative to the larger one.
        change = math.hypot(fine.log - coarse.log, abs(fine.sign - coarse.sign))
        return Difference(min(change, max_difference))

    def condition(self, result: Determinant) -> float:
        return result.condition * self._factorisations.T.shape[0]  # Every eigenvalue contributes.

    def algebraic_error(self, result: Determinant) -> AlgebraicError:
        S = self._factorisations.T
        error = min(EPS * result.condition, 1.0) if result.sign else 0.0
        if self._logarithm:
            limit, quantity = 1e-7, "the logarithm of its determinant"
        elif rule_of(S.domain).finite:  # It has no natural scale, so only tol sets a limit.
            return AlgebraicError(error)
        elif result.log < np.log(DEFAULT_RTOL):  # It is small, so its absolute error is too.
            return AlgebraicError(error if error < _ZERO_TO_ROUNDING else 0.0)
        else:  # A Fredholm determinant has the scale 1, so this one cannot be taken for zero.
            limit, quantity = DEFAULT_RTOL, "its determinant, relatively,"
        return AlgebraicError(
            error=error,
            limit=limit,
            message=f"{S!r} is singular or nearly so, and rounding may have moved {quantity} by "
            f"{error:.0e} or more.",
        )


def _is_identity_plus_kernel(S: Form) -> bool:
    entries, identity = (entries_of(g, S.domain) for g in (S.multiplier, np.array(1.0)))
    is_one = all(np.all(np.abs(g - 1) <= 8 * EPS) for g in entries.values())
    return S.multiplier is not None and entries.keys() == identity.keys() and is_one


def _determinant_from_factors(inverse: Inverse) -> Determinant:
    """Return the determinant of ``inverse.S``, whose factorisation the inverse holds."""
    S = inverse.S
    match S:
        case Inverse():
            reciprocal = _determinant_from_factors(S)
            return reciprocal._replace(sign=reciprocal.sign.conjugate(), log=-reciprocal.log)
        case Product() if S.split and all(_is_identity_plus_kernel(T) for T in S.parts):
            distinct = {T: _determinant_from_factors(Inverse(T)) for T in set(S.parts)}
            factors = [distinct[T] for T in S.parts]
            return Determinant(
                sign=math.prod(factor.sign for factor in factors),
                log=sum(factor.log for factor in factors),
                condition=sum(factor.condition for factor in factors),
            )
        case Adjoint():
            conjugate = _determinant_from_factors(Inverse(S.T))
            return conjugate._replace(sign=conjugate.sign.conjugate())
    inverse = inverse.subdivided
    first, second = _trace_corrections(inverse.S) if S.multiplier is not None else (0.0, 0.0)
    pivots, correction = inverse.solver.pivots(), first - second / 2
    with np.errstate(divide="ignore"):
        log = float(np.log(np.abs(pivots)).sum()) + correction.real
    sign = np.sign(np.sign(pivots).prod())  # Rounding moves a product of phases off the circle.
    phase = complex(sign * np.exp(1j * correction.imag)) if S.is_complex else float(sign)
    return Determinant(phase, log, inverse.solver.condition)


def _trace_corrections(S: Form) -> tuple[complex, complex]:
    """Return what the matrix misses of ``trace(H)`` and ``trace(H^2)``, for the split terms H."""
    split_terms = [(c, T) for c, T in terms_of(S) if T.split]
    if not split_terms:
        return 0.0, 0.0
    H = without_multiplier(S)
    if len(split_terms) < len(terms_of(H)):
        H = without_multiplier(combine(split_terms))
    first = kernel_trace(H) - trace(H)
    blocks = summand_blocks(H)
    pairs = zip(chain(*blocks), chain(*zip(*blocks, strict=True)), strict=True)
    # The trace of B A is the inner product of B* with A.
    return first, sum(missed_inner_product(adjoint(B), A) for A, B in pairs)
