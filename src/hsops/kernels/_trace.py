"""The integral of a kernel along its diagonal."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import terms_of
from hsops.algebra._form import Form
from hsops.algebra._norms import trace
from hsops.algebra._stored import Diagonal, Factors
from hsops.kernels._check import checked
from hsops.kernels._computation import Computation, Difference
from hsops.kernels._diagonal import discontinuity
from hsops.kernels._expansion import as_form, expansion
from hsops.kernels._origin import Origin
from hsops.kernels._values import kernel
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._space import HilbertSpace, rule_of, transfer


def require_trace_class(T: Form, wanted: str) -> None:
    """Refuse a kernel with a jump or a pole on its diagonal. A product of kernels has neither."""
    first_order = as_form(expansion(T).first)
    if first_order and (place := discontinuity(partial(kernel, first_order), rule_of(T.domain))):
        raise ValueError(
            f"The kernel has a jump or a pole on the diagonal, as at x = y = {place}. So the "
            f"operator is not of trace class, and there is no {wanted}."
        )


def kernel_trace(T: Form) -> float:
    """Integrate ``k(x, x)`` on ever finer spaces, until the result converges."""
    if not T.approximate:
        return trace(T)
    origin = Origin(T)
    only_functions = not origin.has_recipes and all(_is_scalar(S) for S in origin.given_values)
    tol = 1e-10 if T.nesting else 1e-13
    if only_functions and expansion(T).complete:
        # No matrix is needed, so an empty operator carries the space through the search.
        return checked(_Trace(T, 2**16, T), Factors.zero(T.domain, Euclidean(1)), tol=tol).total
    return checked(_Trace(T, 2**11), T, tol=tol).total


def _is_scalar(T: Form) -> bool:
    return isinstance(T, Diagonal) and not T.g.ndim


class _Integral(NamedTuple):
    total: float
    size: float  #: The sum of the magnitudes that went into it.
    space: HilbertSpace
    diagonal: Array  #: At the nodes.


class _Trace(Computation[_Integral]):
    """The trace of an operator on its own nodes, or of a ``fixed`` one on any nodes."""

    name, warn_above = "kernel_trace", 1e-8

    def __init__(self, T: Form, max_nodes: int, fixed: Form | None = None) -> None:
        self._fixed = fixed
        # A split product takes an integral for each value, and a split matrix many for each node.
        self.max_nodes = 512 if T.nesting or (T.split and not fixed) else max_nodes

    def compute(self, *forms: Form) -> _Integral:
        (T,) = forms
        rule = rule_of(T.domain)
        diagonal, remainder, size = np.zeros(T.domain.dim), 0.0, 0.0
        for factor, term in terms_of(self._fixed or T):
            multiplier, first, second, complete = expansion(term)
            low_order = as_form(first | second)
            if low_order:
                values = factor * kernel(low_order, rule.at_nodes(), rule.at_nodes())
                diagonal, size = diagonal + values, size + rule.weights @ np.abs(values)
            if not complete:
                rest = trace(term) - (trace(low_order) if low_order else 0)
                rest -= 0 if multiplier is None else np.broadcast_to(multiplier, T.domain.dim).sum()
                remainder, size = remainder + factor * rest, size + abs(factor * rest)
        total = float(np.sum(rule.weights * diagonal) + remainder)
        return _Integral(total, float(size), T.domain, diagonal)

    def difference(self, coarse: _Integral, fine: _Integral) -> Difference:
        size = max(coarse.size, fine.size) or 1.0
        gaps = np.abs(fine.diagonal - transfer(coarse.diagonal, coarse.space, fine.space))
        return Difference(abs(fine.total - coarse.total) / size, gaps * fine.space.norm(1) / size)
