"""The integral of a kernel along its diagonal."""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import Form
from hsops.algebra._norms import trace
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._diagonal import discontinuity
from hsops.kernels._values import kernel
from hsops.spaces._discrete import Given
from hsops.spaces._sampling import Points
from hsops.spaces._space import rule_of

_GOAL, _ENOUGH = 1e-13, 1e-8


def require_trace_class(T: Form, wanted: str) -> None:
    """Refuse a kernel with a jump or a pole on its diagonal."""
    if T.approximate and T.stored:
        rule = rule_of(T.domain)
        if place := discontinuity(lambda y, x: kernel(T, Points(y), Points(x)), rule, T.nesting):
            raise ValueError(
                f"The kernel has a jump or a pole on the diagonal, as at x = y = {place}. So the "
                f"operator is not of trace class, and there is no {wanted}."
            )


def kernel_trace(T: Form) -> float:
    """Integrate ``k(x, x)`` by ever finer rules, until the result settles."""
    rule = rule_of(T.domain)
    if rule.exact or isinstance(rule, Given) or not (T.approximate and T.stored):
        return trace(T)
    # On a finer rule, each value of a product would be an integral of its own.
    most = 2**9 if T.nesting else 2**16
    before = np.inf
    while True:
        terms: Array = rule.weights * kernel(T, rule.at_nodes(), rule.at_nodes())
        total, size = float(terms.sum()), float(np.abs(terms).sum())
        if abs(total - before) <= _GOAL * size or (before < np.inf and len(terms) >= most):
            break
        try:
            before, rule = total, rule.finer()
        except ValueError:  # There is none.
            break
    if not abs(total - before) <= _ENOUGH * size:
        _warn(
            f"kernel_trace did not settle: the last refinement took it from {before:.10g} to "
            f"{total:.10g}. The diagonal is unresolved, or its integral diverges.",
            ConvergenceWarning,
        )
    return total
