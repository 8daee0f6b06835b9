"""The form of an integral operator: a function, and its values at the nodes."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from hsops._arrays import Array, frozen, largest, norm
from hsops._checks import require_memory
from hsops.algebra._compound import Adjoint
from hsops.algebra._entries import cells, matrix_of_cells, new_matrix
from hsops.algebra._form import Form
from hsops.algebra._svd import leading
from hsops.kernels import _diagonal
from hsops.kernels._galerkin import galerkin, interval_of
from hsops.kernels._limit import with_limits
from hsops.kernels._resample import between
from hsops.kernels._values import kernel
from hsops.spaces._euclidean import Euclidean
from hsops.spaces._sampling import Function, Points, Remembered, sample
from hsops.spaces._space import HilbertSpace, rule_of

_POINT = Euclidean(1)


class Sampled(Form):
    """The integral operator of ``function``. For a split kernel, ``values`` are local averages."""

    def __init__(
        self, function: Function, values: Array, domain: HilbertSpace, codomain: HilbertSpace
    ) -> None:
        super().__init__(domain, codomain)
        self.function, self.values, self.stored = function, frozen(values), values.size
        self.approximate = not (rule_of(domain).exact and rule_of(codomain).exact)

    def apply(self, x: Array) -> Array:
        return self.domain.riesz(x) @ self.values.T

    def apply_adjoint(self, y: Array) -> Array:
        return self.codomain.riesz(y) @ self.values

    def wants_splitting(self) -> bool:
        """Tell whether the kernel is not smooth on the diagonal, and was not so declared."""
        k, Y, X = partial(_sample, self.function), rule_of(self.codomain), rule_of(self.domain)
        return not self.split and _diagonal.is_rough(k, Y, X)

    @cached_property
    def misfit(self) -> float:
        """The relative change in the integrals of some rows and columns, under a finer rule.

        Those of a split kernel are exact. Its error goes with the square of what its leading
        singular functions have beyond the degree of the nodes, which the last degrees foretell.
        """
        if self.split:
            left, (value,), right = leading(self, 1)
            tails = _tail(left[0], self.codomain), _tail(right[0], self.domain)
            return max(tails) ** 2 if value else 0.0
        sides = (self, self.values), (Adjoint(self), self.values.T)
        return max(_misfit(*side) for side in sides)

    def __str__(self) -> str:
        name = getattr(self.function, "__name__", "").strip("<>")
        return f"KernelOperator {name}".strip() + ", split at the diagonal" * self.split


def _tail(coords: Array, space: HilbertSpace) -> float:
    rule, values = rule_of(space), space.unwhitened(coords)
    coarser = rule.coarser()
    return norm(space.whitened(values - coarser.transfer(rule.transfer(values, coarser), rule)))


def _misfit(T: Form, values: Array) -> float:
    X, Y = rule_of(T.domain), rule_of(T.codomain)
    try:
        finer = X.finer()
    except ValueError:  # There is none.
        return 0.0
    if finer is X:
        return 0.0
    rows = slice(None, None, 1 + len(Y.nodes) // max(16, 2**15 // len(finer.nodes)))
    fine = kernel(T, Y.points(Y.nodes[rows]).new_axis(), finer.at_nodes())
    roots = np.sqrt(Y.weights[rows])[:, None]
    fine, coarse = roots * fine, roots * values[rows]
    unit = max(largest(fine), largest(coarse)) or 1.0
    fine, coarse = fine / unit, coarse / unit

    def change(fine: Array, coarse: Array) -> float:
        sums = [k @ (R.weights * R.probe()) for k, R in ((fine, finer), (coarse, X))]
        sizes = [norm(abs(k) @ (R.weights * R.probe())) for k, R in ((fine, finer), (coarse, X))]
        return norm(sums[0] - sums[1]) / (max(sizes) or 1.0)

    # The square shows what is odd, and so has integral 0 on any rule. It is harder to integrate.
    return max(change(fine, coarse), change(fine**2, coarse**2) / 30)


def discretised(
    k: Function, domain: HilbertSpace, codomain: HilbertSpace, split: bool = False
) -> Sampled:
    """Return the operator of a user's kernel, with its integrals ``split`` at the diagonal."""
    shape = codomain.dim, domain.dim
    require_memory(shape, "Use fewer nodes, or a MatrixOperator that is matrix-free.")
    function, X, Y = Remembered.of(k), rule_of(domain), rule_of(codomain)
    _diagonal.require_square_integrable(partial(_sample, k), Y, X)
    if split:
        Y, X = interval_of(codomain), interval_of(domain)
        _sample(function, *_diagonal.pairs_beside(Y, X))  # So that these values are remembered.
        values = galerkin(partial(_sample, function.unchecked()), Y, X)
        values /= Y.weights[:, None]
        values /= X.weights
    else:
        values = sample(function, "The kernel", Y.at_nodes().new_axis(), X.points(X.nodes[None]))
    T = Sampled(function, values, domain, codomain)
    T.split = split
    return T


def as_column(f: Function, space: HilbertSpace) -> Sampled:
    """Return a function as a kernel of one variable, which may need the nodes as much as any."""
    return discretised(partial(_of_y, f), _POINT, space)


class Constant:
    """A constant function of any number of points."""

    def __init__(self, value: float) -> None:
        self._value, self.__name__ = value, f"{value:g}"

    def __call__(self, *points: Array) -> float:
        return np.float64(self._value)


def _of_y(f: Function, y: Array, _: Array) -> object:
    return f(y)


def _sample(k: Function, y: Array, x: Array) -> Array:
    return sample(k, "The kernel", Points(y), Points(x))


@cells.register
def _(T: Sampled) -> Array:
    return T.values


@new_matrix.register
def _(T: Sampled) -> Array:
    return matrix_of_cells(T.values, T.domain)


@kernel.register
def _(T: Sampled, y: Points, x: Points) -> Array:
    def k(y: Points, x: Points) -> Array:
        return sample(T.function, "The kernel", y, x, allow_infinite=True)

    if not T.split:
        return k(y, x)
    return with_limits(k, y, x, interval_of(T.codomain), interval_of(T.domain))


@between.register
def _(T: Sampled, X: HilbertSpace, Y: HilbertSpace) -> Form:
    return discretised(T.function, X, Y, T.split)
