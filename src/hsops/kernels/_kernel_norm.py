"""The L2 norm of a kernel function, as opposed to that of its discretisation."""

from __future__ import annotations

import math

from hsops._arrays import Array
from hsops.algebra._compound import leaves
from hsops.algebra._form import Form
from hsops.algebra._krylov import cancellation_noise
from hsops.algebra._norms import hs_norm
from hsops.kernels._check import checked
from hsops.kernels._computation import Computation, Difference
from hsops.kernels._expansion import as_form, expansion
from hsops.kernels._galerkin import galerkin, interval_of
from hsops.kernels._sampled import Sampled
from hsops.kernels._values import kernel
from hsops.spaces._interval import Piecewise
from hsops.spaces._sampling import Points
from hsops.spaces._space import rule_of


def kernel_norm(T: Form) -> float:
    """Integrate the squared kernel on ever finer spaces, until the result converges."""
    if not T.approximate:
        return hs_norm(T)
    on_intervals = all(isinstance(rule_of(X), Piecewise) for X in (T.domain, T.codomain))
    rough = T.split or any(isinstance(S, Sampled) and S.wants_splitting() for S in leaves(T))
    split = on_intervals and rough
    return checked(_Norm(T, split), T, tol=_Norm.warn_above if split else 1e-13)


class _Norm(Computation[float]):
    """The norm from the matrix, or if ``split``, from integrals that are split at the diagonal."""

    name, warn_above = "kernel_norm", 1e-8

    def __init__(self, T: Form, split: bool) -> None:
        self._split, self._noise = split, cancellation_noise(T)
        on_interval = isinstance(rule_of(T.domain), Piecewise)  # Whose nodes go where needed.
        self.max_nodes = 512 if split or T.nesting else 2**11 if on_interval else 2**12

    def compute(self, *forms: Form) -> float:
        (T,) = forms
        if not self._split:
            return hs_norm(T)
        if not (T.split or T.nesting):  # Its kink was not declared.
            return _split_norm(T)
        # Products are smoother than their factors, and the rest is polynomial: the matrix will do.
        size, first_order = hs_norm(T), as_form(expansion(T).first)
        if not (size and first_order and first_order.split):
            return size
        missed = (_split_norm(first_order) / size) ** 2 - (hs_norm(first_order) / size) ** 2
        return size * math.sqrt(max(1 + missed, 0))

    def difference(self, coarse: float, fine: float) -> Difference:
        return Difference(max(abs(fine - coarse) - self._noise, 0) / (max(coarse, fine) or 1.0))


def _split_norm(T: Form) -> float:
    unit = hs_norm(T) or 1.0

    def square(y: Array, x: Array) -> Array:
        return (kernel(T, Points(y), Points(x)) / unit) ** 2

    # The basis functions add up to 1, so the Galerkin entries add up to the integral.
    return unit * math.sqrt(galerkin(square, interval_of(T.codomain), interval_of(T.domain)).sum())
