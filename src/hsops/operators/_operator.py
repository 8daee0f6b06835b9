"""The interface of every Hilbert-Schmidt operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hsops._arrays import Array
from hsops._checks import as_count, as_real, as_scalar, require_memory
from hsops.operators import _spectrum, _sweep
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, require_same, require_space, rule_of
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    import pylops

    from hsops.operators._recipe import Recipe, Step

Terms: TypeAlias = "list[tuple[float, HSOperator]]"
Change: TypeAlias = Callable[[HilbertSpace], HilbertSpace]


class HSOperator(ABC):
    """A Hilbert-Schmidt operator from ``domain`` to ``codomain``.

    Operators are immutable. ``T @ x`` applies one, to a `Vector` or to an array of values.
    ``T @ S``, ``T + S``, ``T - S`` and ``2 * T`` make new ones, and keep their structure.
    """

    __array_ufunc__ = None  # So that NumPy leaves 2.0 * T to us.

    #: The operators that this one is built from.
    _children: tuple[HSOperator, ...] = ()
    #: How its stored values came from other operators, if those were approximate.
    _recipe: Recipe | None = None
    #: Whether it holds the values of a function at nodes that could be finer.
    _from_function = False

    def __init__(self, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        for name, space in ("domain", domain), ("codomain", codomain):
            require_space(space, name)
            if hasattr(space, "codomain"):
                raise TypeError(
                    f"{name} is a space of operators, but must hold vectors. Its coordinates are "
                    f"in Euclidean({space.dim})."
                )
        self._domain, self._codomain = domain, codomain

    @property
    def domain(self) -> HilbertSpace:
        """The space that the operator acts on."""
        return self._domain

    @property
    def codomain(self) -> HilbertSpace:
        """The space of its results."""
        return self._codomain

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of its matrix."""
        return self._codomain.dim, self._domain.dim

    @property
    def H(self) -> HSOperator:
        """The adjoint, for the inner products of the two spaces."""
        return self._adjoint

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, HSOperator):
            from hsops.operators._compose import compose

            require_same(other.codomain, self.domain, "The result of the right factor")
            return compose(self, other)
        if isinstance(other, Vector | tuple) or callable(other):
            image = self._apply(self.domain.values_of(other, "x"))
            return np.array(image) if isinstance(other, tuple) else self.codomain.element(image)
        x = as_real(other, "x")
        if x.ndim not in (1, 2) or len(x) != self.domain.dim:
            raise ValueError(
                f"x has shape {x.shape}, but an operator of shape {self.shape} takes "
                f"{self.domain.dim} values, or columns of that length."
            )
        return self._apply(x.T).T

    def __add__(self, other: HSOperator) -> HSOperator:
        return self._plus(1.0, other)

    def __sub__(self, other: HSOperator) -> HSOperator:
        return self._plus(-1.0, other)

    def _plus(self, sign: float, other: HSOperator) -> HSOperator:
        from hsops.operators._sum import combine

        self._require_like(other, "the other term")
        return combine([(1.0, self), (sign, other)])

    def __mul__(self, factor: float) -> HSOperator:
        from hsops.operators._sum import combine

        if isinstance(factor, HSOperator | Vector):
            raise TypeError("* scales an operator by a number. Use @ to apply or compose.")
        return combine([(as_scalar(factor, "the factor"), self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> HSOperator:
        return self * (1 / as_scalar(divisor, "the divisor"))

    def __neg__(self) -> HSOperator:
        return self * -1

    def inner(self, other: HSOperator) -> float:
        """Return the Hilbert-Schmidt inner product, the trace of ``other.H @ self``."""
        self._require_like(other, "other")
        for a, b in (self, other), (other, self):
            if (value := a._inner(b)) is not None:
                return value
        return _sweep.inner(self, other)

    def norm(self) -> float:
        """Return the Hilbert-Schmidt norm of the discretised operator; see also `kernel_norm`."""
        return _sweep.frobenius(self)

    def opnorm(self) -> float:
        """Return the operator norm, the largest singular value."""
        return float(self._svd(1)[1][0])

    def trace(self) -> float:
        """Return the trace of the discretised operator, which must map a space to itself."""
        require_same(self.codomain, self.domain, "For a trace, the result")
        return self._trace()

    def svd(self, k: int | None = None) -> _spectrum.SVD:
        """Return the ``k`` leading terms of the singular value decomposition, or all of them.

        The result has ``values``, in decreasing order, and the tuples of orthonormal Vectors
        ``left`` and ``right``, so that ``T @ right[j]`` is ``values[j] * left[j]``.
        """
        most = min(self.shape)
        count = as_count(most if k is None else k, "k", limit=most, mend="There are no more terms.")
        require_memory((count, sum(self.shape)), "Ask for fewer terms.")
        left, values, right = self._svd(count)
        return _spectrum.SVD(
            tuple(map(self.codomain.element, self.codomain.unwhitened(left))),
            values,
            tuple(map(self.domain.element, self.domain.unwhitened(right))),
        )

    def to_matrix(self) -> Array:
        """Return the dense matrix ``M`` for which ``(T @ x).values`` is ``M @ x.values``."""
        self._require_room()
        return np.require(self._matrix(), requirements="W")

    def to_pylops(self) -> pylops.LinearOperator:
        """Return the PyLops operator that acts on orthonormal coordinates."""
        from hsops.operators._pylops import OnCoordinates

        return OnCoordinates(self._on_coords, self.H._on_coords, self.shape)

    def kernel(self, y: Any, x: Any) -> Any:
        """Return the kernel at any points ``y`` and ``x``, which broadcast against each other."""
        ys, xs = rule_of(self.codomain).read(y, "y"), rule_of(self.domain).read(x, "x")
        try:
            shape = np.broadcast_shapes(ys.shape, xs.shape)
        except ValueError:
            raise ValueError(
                f"y has shape {ys.shape} and x has shape {xs.shape}, which do not broadcast. "
                "For a grid, pass y[:, None]."
            ) from None
        require_memory(shape, "Ask for fewer points at a time.")
        values = self._kernel(ys, xs)
        return values if shape else float(values)

    def error(self) -> float:
        """Estimate the absolute discretisation error of the margins and leading singular values.

        It is twice the largest change when the operator is made again, from the same functions and
        by the same steps, on spaces twice as fine. Vectors and arrays that you gave count as exact.
        A `ConvergenceWarning` says so if a kernel needs ``singular="diagonal"``.
        """
        from hsops.operators._accuracy import error

        return error(self)

    def refine(self, tol: float) -> HSOperator:
        """Return the operator made again on spaces where its `error` is at most ``tol``.

        If no spaces within the limits will do, it warns and returns the best that it found.
        """
        from hsops.operators._refine import refine

        return refine(self, tol)

    def kernel_norm(self) -> float:
        """Return the L2 norm of the kernel function, which `norm` nears as the spaces get finer."""
        from hsops.operators._kernel_norm import kernel_norm

        return kernel_norm(self)

    def __repr__(self) -> str:
        return f"<{self._describe()}: {self.domain!r} -> {self.codomain!r}>"

    # A new kind of operator writes the next two methods. The rest follow from them, and a kind
    # overrides those that its structure makes cheaper.

    @abstractmethod
    def _apply(self, x: Array) -> Array:
        """Return new values of the images of the vectors that lie along the last axis."""

    @abstractmethod
    def _apply_adjoint(self, y: Array) -> Array:
        """Do the same for the adjoint."""

    def _describe(self) -> str:
        return type(self).__name__

    @cached_property
    def _adjoint(self) -> HSOperator:
        from hsops.operators._compose import Adjoint

        return Adjoint(self)

    def _on_coords(self, c: Array) -> Array:
        return self.codomain.whitened(self._apply(self.domain.unwhitened(c)))

    def _matrix(self) -> Array:
        """Return the matrix on values: a new array, or a read-only one."""
        return _sweep.matrix(self)

    def _cells(self) -> Array:
        """Return the kernel at the nodes, which is the matrix without the domain's weights."""
        self._require_room()
        return self.domain.riesz_inverse(self._matrix())

    def _coords(self) -> Array:
        """Return the matrix on orthonormal coordinates."""
        return self.codomain.whitened(self.domain.whitened(self._cells()).T).T

    def _sparse_coords(self) -> Any:
        """Return the same as a sparse array, or None if it is not sparse."""
        return None

    def _stored(self) -> int:
        """Return how many entries of dense matrices the operator holds."""
        return sum(child._stored() for child in self._children)

    @property
    def _dense(self) -> bool:
        """Whether a dense form costs no more than what is already held."""
        return self.shape[0] * self.shape[1] <= self._stored()

    @property
    def _singular(self) -> bool:
        """Whether the kernel was declared not smooth on the diagonal."""
        return any(child._singular for child in self._children)

    def _wants_splitting(self) -> bool:
        """Tell whether a kernel in it is not smooth on the diagonal, and was not so declared."""
        return any(child._wants_splitting() for child in self._children)

    def _is_explicit(self) -> bool:
        """Tell whether stored values say all there is, so that a dense matrix can stand for it."""
        return False

    def _terms(self) -> Terms:
        """Return the operator as a linear combination."""
        return [(1.0, self)]

    def _absorb(self, factor: float, other_factor: float, other: HSOperator) -> HSOperator | None:
        """Return ``factor * self + other_factor * other`` in our own kind, if that holds it."""
        return None

    def _scaled(self, factor: float) -> HSOperator | None:
        """Return ``factor * self`` in our own kind, if that holds it."""
        return None

    def _after(self, right: HSOperator) -> HSOperator | None:
        """Return ``self @ right`` in our own kind, if that holds it."""
        return None

    def _before(self, left: HSOperator) -> HSOperator | None:
        """Return ``left @ self`` in our own kind, if that holds it."""
        return None

    def _inner(self, other: HSOperator) -> float | None:
        """Return the inner product, if our structure gives a short way to it."""
        return None

    def _trace(self) -> float:
        return _sweep.trace(self)

    def _svd(self, k: int) -> tuple[Array, Array, Array]:
        """Return the leading triplets, with the coordinates of each vector as a row."""
        return _spectrum.leading(self, k)

    def _kernel(self, y: Points, x: Points) -> Array:
        """Return the kernel. An operator known only by its action interpolates between nodes."""
        basis = rule_of(self.domain).basis(x.flat(x.shape))
        require_memory((basis.shape[0], sum(self.shape)), "Ask for fewer points at a time.")
        columns = self._apply(self.domain.riesz_inverse(basis.toarray()))
        shape = np.broadcast_shapes(y.shape, x.shape)
        column = np.broadcast_to(np.arange(len(columns)).reshape(x.shape), shape)
        nodes, shares = rule_of(self.codomain).local_basis(y.flat(y.shape))
        result = np.zeros(shape)
        for node, share in zip(nodes.T, shares.T, strict=True):
            result += share.reshape(y.shape) * columns[column, node.reshape(y.shape)]
        return result

    def _resampled(self, change: Change) -> HSOperator:
        """Return the same kernel, with each space replaced as ``change`` says."""
        from hsops.operators._matrix import MatrixOperator

        X, Y = change(self.domain), change(self.codomain)
        cells = rule_of(self.domain).transfer(self._cells(), rule_of(X))
        return MatrixOperator._of_cells(
            rule_of(self.codomain).transfer(cells.T, rule_of(Y)).T, X, Y
        )

    def _assembly(self) -> Step:
        """Return what makes an operator like this one from others in place of its children."""
        raise NotImplementedError

    @property
    def _approximate(self) -> bool:
        """Whether the same steps on finer spaces would give another operator."""
        own = self._from_function or self._recipe is not None
        return own or any(child._approximate for child in self._children)

    def _nesting(self) -> int:
        """Return how many split integrals lie inside one another in a value of the kernel."""
        return max((child._nesting() for child in self._children), default=0)

    def _require_like(self, other: Any, name: str) -> None:
        if not isinstance(other, HSOperator):
            raise TypeError(
                f"{name} is a {type(other).__name__}, but must be an HSOperator. "
                "Wrap a matrix in MatrixOperator."
            )
        require_same(other.domain, self.domain, f"The argument of {name}")
        require_same(other.codomain, self.codomain, f"The result of {name}")

    def _require_room(self) -> None:
        require_memory(self.shape, "Apply the operator with @, or use svd(k) or to_pylops().")
