"""`Solver`, the interface of a method for ``S x = b``, and the LU factorisation of an array.

A solver works in orthonormal coordinates. It also estimates its condition number and its backward
error. ``_solvers`` chooses the solver for an operator.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hsops._arrays import Array, DType, norm
from hsops.algebra._form import Form
from hsops.algebra._spectral import norm_of_terms
from hsops.spaces._metric import along_last_axis, real_along_last_axis


class Solver(ABC):
    """Solves with ``S``, or with its adjoint, for each vector along the last axis."""

    def __init__(self, S: Form) -> None:
        self.S = S

    @abstractmethod
    def solve(self, b: Array, adjoint: bool = False) -> Array:
        """Return the solutions, which are not finite if a pivot was zero."""

    @abstractmethod
    def pivots(self) -> Array:
        """Return numbers whose product is the determinant."""

    @cached_property
    def inverse_norm(self) -> float:
        """The norm of the inverse, from one step of the power method. It is sharp when large."""
        _, x = self._random_system
        with np.errstate(all="ignore"):
            estimate = norm(self.solve(x / norm(x), adjoint=True))
        return estimate if np.isfinite(estimate) else np.inf

    @property
    def condition(self) -> float:
        """The condition number with respect to errors in the terms of the operator."""
        return np.inf if self.inverse_norm == np.inf else self.inverse_norm * self._scale

    @property
    def backward_error(self) -> float:
        """The relative residual of a solution. Partial pivoting may fail to keep it small."""
        return self._measured_backward_error

    @cached_property
    def _measured_backward_error(self) -> float:
        b, x = self._random_system
        return norm(self.S.on_coords(x) - b) / (self._scale * norm(x) + norm(b))

    @cached_property
    def _random_system(self) -> tuple[Array, Array]:
        """A random right-hand side, and its solution."""
        b = np.random.default_rng(0).standard_normal(self.S.shape[0])
        with np.errstate(all="ignore"):
            return b, self.solve(b)

    @cached_property
    def _scale(self) -> float:
        return norm_of_terms(self.S)


class LU:
    """LAPACK's LU factorisation of an array, which it overwrites."""

    def __init__(self, M: Array) -> None:
        from scipy.linalg import get_lapack_funcs

        getrf = get_lapack_funcs("getrf", dtype=M.dtype)
        # Factor the transpose, which LAPACK takes without a copy if M is in C order.
        self._lu, self._swaps, _ = getrf(M.T, overwrite_a=True)

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        from scipy.linalg import lu_solve

        factors = self._lu, self._swaps.copy()

        def on_columns(B: Array) -> object:
            if adjoint:  # The factors are those of M.T, whose conjugate is the adjoint.
                return lu_solve(factors, B.conj(), check_finite=False).conj()
            return lu_solve(factors, B, trans=1, check_finite=False)

        return solve_with_factors(on_columns, b, self._lu.dtype)

    def pivots(self) -> Array:
        diagonal: Array = self._lu.diagonal()
        is_swapped = self._swaps != np.arange(len(diagonal))
        return np.where(is_swapped, -diagonal, diagonal)


def solve_with_factors(on_columns: Callable[[Array], object], b: Array, dtype: DType) -> Array:
    """Solve along the last axis, by a function that takes columns and has factors of ``dtype``.

    Real factors take the two parts of a complex ``b`` in turn, which spares a complex copy of them.
    """
    on_vectors = along_last_axis if dtype.kind == "c" else real_along_last_axis
    return on_vectors(on_columns, b)


def solution_dtype(S: Form, b: Array) -> DType:
    """Return the dtype of the solution of ``S x = b``, which is complex if either of those is."""
    return np.result_type(b, S.dtype)
