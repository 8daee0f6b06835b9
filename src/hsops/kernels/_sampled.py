"""The discretisation of an integral operator, ``(K u)(y) = integral of k(y, x) u(x) dx``.

With nodes ``y_i`` and ``x_j`` and weights ``v_i`` and ``w_j``, the discrete operator is::

    (K u)[i] = sum over j of values[i, j] w_j u[j]

A smooth kernel takes Nyström's method, in which ``values[i, j] = k(y_i, x_j)``. A split kernel
takes Galerkin's method, in which ``values[i, j] = A[i, j] / (v_i w_j)`` for the Galerkin matrix
``A``. That is a local average of the kernel, and at sample points ``y_i`` it is an average over
``x`` alone. In both cases the function is kept with the values.

Source: K. E. Atkinson, The Numerical Solution of Integral Equations of the Second Kind, 1997.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Self

import numpy as np

from hsops._arrays import Array, apply_to_real_and_imag, frozen, largest, norm
from hsops._checks import require_memory
from hsops.algebra._entries import kernel_at_nodes, matrix_of_kernel, new_matrix
from hsops.algebra._form import UNBOUNDED, Form
from hsops.kernels._diagonal import (
    KernelOnPoints,
    is_nonsmooth_on_diagonal,
    is_unbounded_on_diagonal,
    measure_growth,
    off_diagonal_pairs,
    sample_with_limits,
)
from hsops.kernels._evaluation import kernel
from hsops.kernels._galerkin import galerkin_matrix, interval_rule, is_at_points, split_rules
from hsops.kernels._off_diagonal import off_diagonal_error
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._kinds import Euclidean
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import Function, Points, StoredFunction, sample, widened
from hsops.spaces._space import HilbertSpace, rule_of, transfer_adjoint
from hsops.spaces._tails import with_vanishing_tails

_SCALARS = Euclidean(1)


class Sampled(Form):
    """The integral operator whose kernel is ``function``, and the ``values`` that discretise it."""

    #: Whether the kernel is split between two intervals, and zero on one side of its diagonal.
    is_volterra = False
    _grades_corners = False

    def __init__(
        self, function: Function, values: Array, domain: HilbertSpace, codomain: HilbertSpace
    ) -> None:
        super().__init__(domain, codomain)
        self.function = function
        self.values = frozen(values)
        self.stored = values.size
        self.is_complex = np.iscomplexobj(values)
        self.approximate = not (rule_of(domain).exact and rule_of(codomain).exact)

    def apply(self, x: Array) -> Array:
        return self._times(self.domain.riesz(x), self.values.T)

    def apply_adjoint(self, y: Array) -> Array:
        # Conjugating the vectors twice is cheaper than conjugating the matrix once.
        return self._times(self.codomain.riesz(y).conj(), self.values).conj()

    def _times(self, rows: Array, values: Array) -> Array:
        """Return ``rows @ values``, without the complex copy that NumPy makes of real values."""
        if self.is_complex:
            return np.asarray(rows @ values)
        return apply_to_real_and_imag(values.__rmatmul__, rows)

    def on_spaces(self, X: HilbertSpace, Y: HilbertSpace) -> Sampled:
        """Return the operator of the same function from ``X`` to ``Y``."""
        T = self._discretise_again(X, Y)
        if self.is_complex and not T.is_complex:  # The function may be real at all the new nodes.
            T.values, T.is_complex = frozen(widened(T.values, self.values)), True
        return T

    def _discretise_again(self, X: HilbertSpace, Y: HilbertSpace) -> Sampled:
        if not self.split:
            return discretise(self.function, X, Y)
        if _is_subspace(X, self.domain) and _is_subspace(Y, self.codomain):
            # The Galerkin matrix on a subspace is the projection of the one that we have.
            values = transfer_adjoint(self.values, X, self.domain)
            values = transfer_adjoint(values.T, Y, self.codomain).T
            T = type(self)(self.function, values, X, Y)
            T.split, T.is_volterra = True, self.is_volterra
        else:
            T = type(self).by_galerkin(self.function, X, Y)
        T.singularity = self.singularity
        return T

    @classmethod
    def by_galerkin(cls, k: Function, domain: HilbertSpace, codomain: HilbertSpace) -> Self:
        """Return the operator of a kernel whose integrals are split at the diagonal."""
        function, (Y, X) = StoredFunction.of(k), split_rules(codomain, domain)
        y, x = off_diagonal_pairs(Y, X)
        # The stored function records these first values, to notice later if the kernel has changed.
        off_diagonal = _sample_kernel(function, y, x)
        _require_memory(domain, codomain, off_diagonal.itemsize)
        unchecked = partial(_sample_kernel, function.unchecked())
        values = galerkin_matrix(unchecked, Y, X, cls._grades_corners)
        values /= Y.weights[:, None]
        values /= X.weights
        T = cls(function, values, domain, codomain)
        T.split = True
        is_one_sided = not (off_diagonal[x < y].any() and off_diagonal[x > y].any())
        T.is_volterra = is_one_sided and not (is_at_points(domain) or is_at_points(codomain))
        return T

    def needs_splitting(self) -> bool:
        """Tell whether the kernel is not smooth on the diagonal, and was not declared so."""
        if self.split:
            return False
        k = partial(_sample_kernel, self.function)
        return is_nonsmooth_on_diagonal(k, rule_of(self.codomain), rule_of(self.domain))

    @cached_property
    def quadrature_error(self) -> float:
        """The relative change in the integrals of some rows and columns, under a finer rule.

        It is 0 for a split kernel, whose integrals do not use the nodes. It is also 0 if the
        function fails at the finer nodes, since only the stored values can then be judged.
        """
        if self.split:
            return 0.0
        k, X, Y = partial(kernel, self), rule_of(self.domain), rule_of(self.codomain)
        try:
            in_rows = _row_quadrature_error(k, self.values, Y, X)
            in_columns = _row_quadrature_error(lambda x, y: k(y, x), self.values.T, X, Y)
        except (ValueError, LookupError):
            return 0.0
        return max(in_rows, in_columns)

    @cached_property
    def off_diagonal_error(self) -> float:
        """The relative error in the integrals of a split kernel, from another jump, kink or pole.

        Like `quadrature_error`, it is 0 if the function fails at the points that test it.
        """
        if not self.split:
            return 0.0
        k = partial(_sample_kernel, StoredFunction.of(self.function).unchecked())
        try:
            return off_diagonal_error(k, rule_of(self.codomain), rule_of(self.domain))
        except (ValueError, LookupError):
            return 0.0

    @cached_property
    def has_poles_at_points(self) -> bool:
        """Whether one space holds sample points, and the kernel is unbounded at some of them."""
        k, X, Y = partial(_sample_kernel, self.function), self.domain, self.codomain
        if self.split and is_at_points(X):
            return is_unbounded_on_diagonal(lambda x, y: k(y, x), rule_of(X), interval_rule(Y))
        if self.split and is_at_points(Y):
            return is_unbounded_on_diagonal(k, rule_of(Y), interval_rule(X))
        return False

    def __str__(self) -> str:
        text = f"KernelOperator {_name_of(self.function)}".strip()
        return f"{text}, split at the diagonal" if self.split else text


class WeaklySingular(Sampled):
    """A split kernel that is integrable, but is not known to be square-integrable."""

    # Kernels of Abel's type often hold y^2 - x^2, and much of their mass then lies in the corner.
    _grades_corners = True

    def __str__(self) -> str:
        return f"WeaklySingularOperator {_name_of(self.function)}".strip()


def _name_of(function: Function) -> str:
    return str(getattr(function, "__name__", "")).strip("<>")


def _is_subspace(part: HilbertSpace, whole: HilbertSpace) -> bool:
    inner, outer = rule_of(part), rule_of(whole)
    if isinstance(inner, IntervalRule) and isinstance(outer, IntervalRule):
        return inner.n <= outer.n and np.array_equal(inner.edges, outer.edges)
    return part is whole


def _row_quadrature_error(k: KernelOnPoints, values: Array, Y: Rule, X: Rule) -> float:
    """Return the relative change in the integrals over ``x`` of some rows, under a finer rule."""
    if not X.refinable:
        return 0.0
    finer_X = X.finer()
    max_rows = max(16, 2**15 // len(finer_X.nodes))
    rows = slice(None, None, 1 + len(Y.nodes) // max_rows)
    sqrt_weights = np.sqrt(Y.weights[rows])[:, None]
    fine = sqrt_weights * k(Y.points(Y.nodes[rows]).new_axis(), finer_X.at_nodes())
    coarse = sqrt_weights * values[rows]
    scale = max(largest(fine), largest(coarse)) or 1.0  # So that the squares cannot overflow.
    fine, coarse = fine / scale, coarse / scale
    fine_weights, coarse_weights = finer_X.weights * finer_X.probe(), X.weights * X.probe()

    def relative_change(fine: Array, coarse: Array) -> float:
        change = norm(fine @ fine_weights - coarse @ coarse_weights)
        size = max(norm(abs(fine) @ fine_weights), norm(abs(coarse) @ coarse_weights))
        return change / (size or 1.0)

    # An odd function has the integral 0 under both rules, so test the square too. That is harder
    # to integrate than the kernel, and so its error is discounted.
    return max(relative_change(fine, coarse), relative_change(fine**2, coarse**2) / 30)


def discretise(
    k: Function, domain: HilbertSpace, codomain: HilbertSpace, split: bool = False
) -> Sampled:
    """Return the operator of a user's kernel: by Galerkin's method if ``split``, or Nyström's."""
    _require_memory(domain, codomain)
    X, Y = rule_of(domain), rule_of(codomain)
    k = with_vanishing_tails(k, Y, X)
    measure_growth(partial(_sample_kernel, k), Y, X).require_square_integrable()
    if split:
        return Sampled.by_galerkin(k, domain, codomain)
    function = StoredFunction.of(k)
    values = sample(function, "The kernel", Y.at_nodes().new_axis(), X.points(X.nodes[None]))
    return Sampled(function, values, domain, codomain)


def discretise_weakly_singular(
    k: Function, domain: HilbertSpace, codomain: HilbertSpace
) -> WeaklySingular:
    """Return the operator of a user's kernel that may grow like any power above -1."""
    X, Y = rule_of(domain), rule_of(codomain)
    k = with_vanishing_tails(k, Y, X)
    growth = measure_growth(partial(_sample_kernel, k), Y, X)
    growth.require_integrable()
    T = WeaklySingular.by_galerkin(k, domain, codomain)
    if is_at_points(domain) or is_at_points(codomain):
        T.singularity = UNBOUNDED  # A row k(t, .) that is not in L2 is an unbounded functional.
    else:  # The power is only sampled, so it cannot prove that a kernel is square-integrable.
        T.singularity = max(growth.power, 0.5)
    return T


def _require_memory(domain: HilbertSpace, codomain: HilbertSpace, itemsize: int = 8) -> None:
    advice = "Use fewer nodes, or a MatrixOperator that is matrix-free."
    require_memory((codomain.dim, domain.dim), advice, itemsize)


def function_as_column(f: Function, space: HilbertSpace) -> Sampled:
    """Return a function as an operator with one column, so that it is refined like a kernel."""
    return discretise(partial(_call_with_y, f), _SCALARS, space)


class Constant:
    """A constant function of any number of variables."""

    def __init__(self, value: complex) -> None:
        self._value = value
        self.__name__ = f"{value:g}"

    def __call__(self, *points: Array) -> complex:
        return self._value


def _call_with_y(f: Function, y: Array, x: Array) -> object:
    return f(y)


def _sample_kernel(k: Function, y: Array, x: Array) -> Array:
    return sample(k, "The kernel", Points(y), Points(x))


@kernel_at_nodes.register
def _(T: Sampled) -> Array:
    return T.values


@new_matrix.register
def _(T: Sampled) -> Array:
    return matrix_of_kernel(T.values, T.domain)


@kernel.register
def _(T: Sampled, y: Points, x: Points) -> Array:
    if T.split:
        values = sample_with_limits(T.function, y, x, rule_of(T.codomain), rule_of(T.domain))
    else:
        values = sample(T.function, "The kernel", y, x, allow_infinite=True)
    return widened(values, T.values)
