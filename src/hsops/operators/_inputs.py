"""Validation of what a user gives to an operator: arguments, and the methods of a subclass."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, Shape, apply_to_real_and_imag, norm
from hsops._checks import as_count, as_scalar, as_values, require_memory
from hsops.algebra._block import Block, has_blocks
from hsops.algebra._form import Form
from hsops.algebra._matrix_free import MAX_MISMATCH, dot_test
from hsops.equations._derivative_penalty import differentiable_rule
from hsops.equations._least_squares import SOLVERS, Regularisation
from hsops.equations._solve import as_columns
from hsops.errors import _warn
from hsops.kernels._projected_data import with_projected_functions
from hsops.kernels._sampled import Constant, function_as_column
from hsops.spaces._labels import in_order_of, labels_along
from hsops.spaces._product import ProductRule, ProductSpace
from hsops.spaces._rule import MAX_NODES
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, factors_of, require_space, rule_of, values_in
from hsops.spaces._vector import Vector, VectorLike

# Spaces, tolerances, counts and points.


def require_space_of_vectors(space: HilbertSpace, name: str) -> None:
    """Raise a TypeError unless the argument is a space on which an operator can act."""
    require_space(space, name)
    if hasattr(space, "codomain"):  # An HSSpace, which cannot be imported here.
        raise TypeError(
            f"{name} is a space of operators, but must hold vectors. Its coordinates are in "
            f"Euclidean({space.dim})."
        )


def read_tol(tol: float | None) -> float | None:
    """Validate an optional tolerance."""
    return None if tol is None else as_scalar(tol, "tol", least=0)


def read_regularisation(
    domain: HilbertSpace, damp: float, noise: float | None, order: int
) -> Regularisation:
    """Validate the arguments that say how a least-squares problem is regularised."""
    damp = as_scalar(damp, "damp", least=0)
    if noise is not None and damp:
        raise ValueError("Give damp or noise, not both: noise chooses the damping.")
    noise = 0.0 if noise is None else as_scalar(noise, "noise", least=0)
    hint = "The penalty may be on the solution, or on its first or second derivative."
    order = as_count(order, "order", least=0, limit=len(SOLVERS) - 1, hint=hint)
    if order:
        differentiable_rule(domain)
    return Regularisation(damp, noise, order)


def read_term_count(T: Form, k: int | None, tol: float | None) -> int:
    """Validate the number of eigenvalues or singular values to compute. The default is all."""
    available = min(T.shape)
    fixed_dims = [X.dim for X in (T.domain, T.codomain) if not rule_of(X).refinable]
    limit = min(fixed_dims, default=MAX_NODES)
    hint = "There are no more terms."
    if tol is None and available < limit:
        limit = available
        hint = "The nodes hold no more terms. Pass tol, so that the spaces are refined."
    count = as_count(available if k is None else k, "k", limit=limit, hint=hint)
    require_memory((count, sum(T.shape)), "Ask for fewer terms.", T.dtype.itemsize)
    return count


def read_kernel_points(T: Form, y: ArrayLike, x: ArrayLike) -> tuple[Points, Points, Shape]:
    """Validate the two arguments of a kernel, and return them with their broadcast shape."""
    ys = rule_of(T.codomain).read(y, "y")
    xs = rule_of(T.domain).read(x, "x")
    try:
        shape = np.broadcast_shapes(ys.shape, xs.shape)
    except ValueError:
        raise ValueError(
            f"y has shape {ys.shape} and x has shape {xs.shape}, which do not broadcast. "
            "For a grid, pass y[:, None]."
        ) from None
    require_memory(shape, "Ask for fewer points at a time.", T.dtype.itemsize)
    return ys, xs, shape


# Vectors and right-hand sides.


def read_columns(values: object, name: str, space: HilbertSpace, shape: tuple[int, int]) -> Array:
    """Validate one vector, or a matrix of columns, and return each along the last axis."""
    x = as_values(values, name)
    if x.ndim not in (1, 2) or len(x) != space.dim:
        raise ValueError(
            f"{name} has shape {x.shape}, but an operator of shape {shape} takes {space.dim} "
            "values, or columns of that length."
        )
    return in_order_of(space, x, labels_along(values, 0), name).T


def read_rows(values: object, name: str, space: HilbertSpace) -> Array:
    """Validate a Vector, or an array with the values of vectors along its last axis."""
    if isinstance(values, Vector):
        return values_in(space, values, name)
    x = as_values(values, name)
    if x.shape[-1:] != (space.dim,):
        raise ValueError(f"{name} has shape {x.shape}, but its last axis must have {space.dim}.")
    return in_order_of(space, x, labels_along(values, -1), name, axis=-1)


def is_element(f: object, T: Form) -> bool:
    """Tell whether a right-hand side for ``T`` is an element, as opposed to an array of values."""
    if not isinstance(f, tuple):
        return callable(f) or np.isscalar(f) or getattr(f, "ndim", None) == 0
    if is_tuple_for_blocks(f, T, T.codomain):
        return True
    # For any other operator, a tuple with arrays gives an array, as a list does. It is an element
    # if some part is a Vector or a function, or if it is constants that stand for more values.
    is_constants = len(f) != T.shape[0] and all(map(np.isscalar, f))
    return _holds_function(f) or (is_constants and isinstance(T.codomain, ProductSpace))


def is_tuple_for_blocks(x: object, T: Form, space: HilbertSpace) -> bool:
    """Tell whether ``x`` lists the parts of an element of ``space``, for an operator of blocks."""
    return isinstance(x, tuple) and isinstance(space, ProductSpace) and has_blocks(T)


def _holds_function(f: object) -> bool:
    return any(map(_holds_function, f)) if isinstance(f, tuple) else callable(f)


def right_hand_sides(T: Form, f: VectorLike, name: str) -> Form:
    """Validate the right-hand sides of an equation, and return them as the columns of an operator.

    A function is kept, so that it can be sampled again on finer spaces.
    """
    Y = T.codomain
    if isinstance(f, list) and any(map(callable, f)):  # NumPy would read them as rows.
        hint = ", or a tuple for the parts of one" if isinstance(Y, ProductSpace) else ""
        raise TypeError(f"{name} is a list of Vectors or functions. Pass one at a time{hint}.")
    if not (is_element(f, T) or isinstance(f, tuple)):
        return as_columns(np.atleast_2d(read_columns(f, name, Y, T.shape)), Y)

    F = _as_column(f, values_in(Y, f, name), Y)
    return with_projected_functions(F) if T.singularity else F


def _as_column(f: object, values: Array, Y: HilbertSpace) -> Form:
    """Return a valid element ``f``, which has these values, as an operator with one column."""
    rule = rule_of(Y)
    has_parts = isinstance(f, tuple | list) or np.isscalar(f)
    if has_parts and isinstance(rule, ProductRule) and rule.refinable:
        parts = f if isinstance(f, tuple | list) else [f] * len(rule.factors)
        return Block([[F] for F in map(_as_column, parts, rule.split(values), factors_of(Y))])
    if callable(f) and not isinstance(f, Vector) and not rule.finite:
        return function_as_column(f, Y)
    if np.isscalar(f) and not rule.pointwise:
        # Keep a constant as a function where interpolation would not reproduce it, as in a tail.
        return function_as_column(Constant(values[0]), Y)
    return as_columns(values[None], Y)


def laid_out_like(f: object, solutions: Array) -> Array:
    """Return solutions, which are rows, in the layout of the right-hand sides ``f``."""
    is_one_vector = isinstance(f, tuple) or np.ndim(cast(ArrayLike, f)) == 1
    return solutions[0] if is_one_vector else solutions.T


# The methods of a user's subclass.


class Custom(Form):
    """The form of a user's operator ``owner``. It calls two methods, and checks their results."""

    def __init__(
        self,
        owner: object,
        apply: Callable[[Array], object],
        apply_adjoint: Callable[[Array], object],
        domain: HilbertSpace,
        codomain: HilbertSpace,
        *,
        hilbert_schmidt: bool,
    ) -> None:
        super().__init__(domain, codomain)
        self.owner = owner
        self._apply = _UserMethod(apply, f"{self}.apply", self.shape)
        self._apply_adjoint = _UserMethod(apply_adjoint, f"{self}.apply_adjoint", self.shape[::-1])
        self._adjoint_tested = False
        if not (hilbert_schmidt or rule_of(domain).finite or rule_of(codomain).finite):
            self.multiplier = np.array(np.nan)

    @cached_property
    def is_complex(self) -> bool:  # type: ignore[override]
        """Whether the user's ``apply`` gives a complex array for a real one."""
        x = np.random.default_rng(0).standard_normal(self.shape[1])
        return self._apply(x).dtype.kind == "c"

    def apply(self, x: Array) -> Array:
        return self._call(self._apply, x)

    def apply_adjoint(self, y: Array) -> Array:
        if not self._adjoint_tested:
            self._adjoint_tested = True
            self._dot_test()
        return self._call(self._apply_adjoint, y)

    def _call(self, method: _UserMethod, x: Array) -> Array:
        if self.is_complex:
            return method(x.astype(self.dtype, copy=False)).astype(self.dtype, copy=False)
        # A method that was written for real arrays might drop an imaginary part.
        return apply_to_real_and_imag(method.with_real_result, x)

    def _dot_test(self) -> None:
        """Warn unless ``<T x, y>`` equals ``<x, T* y>`` for random vectors."""
        mismatch = dot_test(self.on_coords, self.adjoint_on_coords, self.shape, self.is_complex)
        if mismatch > MAX_MISMATCH:
            _warn(
                f"{self}.apply_adjoint is not the adjoint of {self}.apply: <T x, y> and <x, T* y> "
                f"differ by {mismatch:.0e} of their size. For a matrix M, the adjoint takes y to "
                "domain.riesz_inverse(codomain.riesz(y) @ M.conj()).",
                RuntimeWarning,
            )

    def __str__(self) -> str:
        return type(self.owner).__name__


class _UserMethod:
    """Applies a user's method to a stack of vectors, even if it was written for one at a time."""

    def __init__(
        self, method: Callable[[Array], object], name: str, shape: tuple[int, int]
    ) -> None:
        self._method = method
        self._name = name
        self._output_dim, self._input_dim = shape

    def __call__(self, x: Array) -> Array:
        if x.ndim == 1:
            return self._call(x)
        rows = x.reshape(-1, x.shape[-1])
        # Finding out whether it takes stacks costs four calls, so fewer rows are not worth it.
        if len(rows) > 4 and self._takes_stacks:
            images = self._call(rows)
        else:
            images = np.array([self._call(row) for row in rows])
        return images.reshape(*x.shape[:-1], self._output_dim)

    def with_real_result(self, x: Array) -> Array:
        """Call a method of a real operator, and raise if its result is complex."""
        image = self(x)
        if image.dtype.kind == "c":
            raise TypeError(
                f"The result of {self._name} is complex, but the operator is real: its apply gave "
                "a real array for a random real one. Make both methods return complex arrays, or "
                "both real ones."
            )
        return image

    def _call(self, x: Array) -> Array:
        # Copy the argument, since the method may work in place, and the result, since it may be a
        # buffer that the method uses again.
        image = as_values(self._method(np.array(x)), f"The result of {self._name}")
        expected = (*x.shape[:-1], self._output_dim)
        if image.shape != expected:
            raise ValueError(
                f"{self._name} gives shape {image.shape} for {x.shape}, not {expected}."
            )
        return image.copy()

    @cached_property
    def _takes_stacks(self) -> bool:
        x = np.random.default_rng(0).standard_normal((3, self._input_dim))
        row_by_row = np.array([self._call(row) for row in x])
        try:
            return norm(self._call(x) - row_by_row) <= 1e-5 * norm(row_by_row)
        except (ValueError, IndexError, TypeError):
            return False
