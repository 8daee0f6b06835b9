"""The L2 norm of a kernel function, as opposed to that of its discretisation."""

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import leaves
from hsops.algebra._entries import cells
from hsops.algebra._form import Form
from hsops.algebra._norms import hs_norm
from hsops.algebra._rules import is_explicit
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._galerkin import galerkin, interval_of
from hsops.kernels._origin import Origin, finer, too_fine
from hsops.kernels._resample import resampled
from hsops.kernels._sampled import Sampled
from hsops.kernels._values import kernel
from hsops.spaces._discrete import Given
from hsops.spaces._interval import Piecewise
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of

_GOAL = 1e-13
_ENOUGH = 1e-8


def kernel_norm(T: Form) -> float:
    """Integrate the squared kernel on ever finer spaces, until the result settles."""
    X, Y = T.domain, T.codomain
    if is_explicit(T) or not Origin(T).spaces or not T.stored:
        return hs_norm(T)
    on_intervals = isinstance(rule_of(X), Piecewise) and isinstance(rule_of(Y), Piecewise)
    rough = any(isinstance(S, Sampled) and S.wants_splitting() for S in leaves(T))
    # The kernel of a product is dear, and smoother than its factors: its matrices will do.
    if on_intervals and not T.nesting and (T.split or rough):
        values = [_split_norm(T, X, Y), _split_norm(T, finer(X), finer(Y))]
        while not _settled(values, _ENOUGH) and max(X.dim, Y.dim) < 256:
            X, Y = finer(X), finer(Y)
            values.append(_split_norm(T, finer(X), finer(Y)))
    else:
        values = [hs_norm(T)]
        while len(values) < 2 or not (_settled(values, _GOAL) or too_fine(_next(X), _next(Y))):
            T = resampled(T, _next)
            X, Y = T.domain, T.codomain
            values.append(hs_norm(T))
            if T.nesting and max(X.dim, Y.dim) >= 512:
                break
            if len(values) > 16 or T.stored > 2**25 or (_next(X), _next(Y)) == (X, Y):
                break
    if not _settled(values, _ENOUGH):
        i, j = np.unravel_index(np.abs(cells(T)).argmax(), T.shape)
        y, x = np.round(rule_of(T.codomain).nodes[i], 4), np.round(rule_of(T.domain).nodes[j], 4)
        _warn(
            f"kernel_norm did not settle: the last refinement took it from {values[-2]:.10g} to "
            f"{values[-1]:.10g}. The kernel is unresolved, or not Hilbert-Schmidt; it is largest "
            f"near (y, x) = ({y}, {x}).",
            ConvergenceWarning,
        )
    return values[-1]


def _next(space: HilbertSpace) -> HilbertSpace:
    # A rule that the user gave is its own measure.
    return space if isinstance(rule_of(space), Given) else finer(space)


def _settled(values: list[float], tol: float) -> bool:
    return abs(values[-1] - values[-2]) <= tol * values[-1]


def _split_norm(T: Form, X: HilbertSpace, Y: HilbertSpace) -> float:
    unit = hs_norm(T) or 1.0

    def square(y: Array, x: Array) -> Array:
        return (kernel(T, Points(y), Points(x)) / unit) ** 2

    # The basis functions add up to 1, so the Galerkin entries add up to the integral.
    return unit * float(np.sqrt(galerkin(square, interval_of(Y), interval_of(X)).sum()))
