"""Determinants: of a matrix, and Fredholm's of the identity plus a kernel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array
from hsops.algebra._compound import Adjoint, Product, terms_of
from hsops.algebra._form import Form
from hsops.algebra._norms import inner, trace
from hsops.algebra._rules import adjoint, combine, without_multiplier
from hsops.equations._inverse import Inverse
from hsops.equations._resolution import misfit_of_terms, settled, warn_if_unresolved
from hsops.kernels._galerkin import galerkin, interval_of
from hsops.kernels._trace import kernel_trace, require_trace_class
from hsops.kernels._values import kernel
from hsops.spaces._sampling import Points
from hsops.spaces._space import rule_of


class Determinant(NamedTuple):
    """``sign * exp(log)``, with its likely relative errors from rounding and from the nodes."""

    sign: float
    log: float
    rounding: float
    truncation: float = 0.0


def determinant(inverse: Inverse, tol: float | None) -> Determinant:
    """Return the determinant of ``inverse.S``, on finer spaces if ``tol`` asks for them."""
    S = inverse.S
    if not (rule_of(S.domain).finite or _has_identity(S)):
        raise ValueError(
            f"{S!r} has no determinant: in a space of infinite dimension, only the Identity plus "
            "an HSOperator has one."
        )

    def ask(T: Form) -> Determinant:
        return _of(inverse if T is S else Inverse(T))

    if tol is not None:
        return settled(ask, _change, (S,), tol, "det")
    found = ask(S)
    warn_if_unresolved(S, max(found.truncation, misfit_of_terms(S)))
    return found


def _has_identity(S: Form) -> bool:
    return S.multiplier is not None and bool(np.all(np.abs(S.multiplier - 1) <= 8 * EPS))


def _of(inverse: Inverse) -> Determinant:
    match S := inverse.S:
        case Inverse():
            found = _of(S)
            return found._replace(log=-found.log)
        case Product() if S.split and all(_has_identity(T) for T in S.parts):
            own = {T: _of(Inverse(T)) for T in set(S.parts)}
            signs, *others = zip(*(own[T] for T in S.parts), strict=True)
            return Determinant(math.prod(signs), *map(sum, others))
        case Adjoint():
            return _of(Inverse(S.T))
    first, second = _tails(S) if S.multiplier is not None else (0.0, 0.0)
    pivots = inverse.solver.pivots()
    with np.errstate(divide="ignore"):
        log = float(np.log(np.abs(pivots)).sum()) + first - second / 2
    # What is missed of tr H^3 is at most what was missed of tr H^2, to the power 3/2.
    rounding = EPS * inverse.solver.condition
    return Determinant(float(np.sign(pivots).prod()), log, rounding, abs(second) ** 1.5)


def _tails(S: Form) -> tuple[float, float]:
    """Return what the matrix of a split kernel ``H`` misses of the traces of ``H`` and ``H^2``.

    They are the first terms of ``log det(I + H) = tr H - tr H^2 / 2 + ...``. Where the kernel has a
    kink, the n-th eigenvalue is near ``n^-2``, and so the rest is near ``n^-5``.
    """
    require_trace_class(whole := without_multiplier(S), "determinant")
    if not (split := [(c, T) for c, T in terms_of(S) if T.split]):
        return 0.0, 0.0
    H = without_multiplier(combine(split)) if len(split) < len(terms_of(whole)) else whole
    first = kernel_trace(H) - trace(H)
    if H.nesting:  # The kernel of a product is too dear to integrate twice.
        return first, 0.0

    def there_and_back(y: Array, x: Array) -> Array:
        return np.asarray(kernel(H, Points(y), Points(x)) * kernel(H, Points(x), Points(y)))

    X = interval_of(H.domain)
    return first, float(galerkin(there_and_back, X, X).sum()) - inner(H, adjoint(H))


def _change(coarse: Determinant, fine: Determinant) -> tuple[float, None]:
    if min(coarse.rounding, fine.rounding) > 0.01:
        return 0.0, None  # Both are zero, to rounding.
    if coarse.sign != fine.sign:
        return 2.0, None
    return abs(fine.log - coarse.log), None
