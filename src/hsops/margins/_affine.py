"""The projection onto the solutions of any linear equation: Proposition 1.1."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hsops._arrays import EPS, Array, norm, working_dtype
from hsops._checks import as_real
from hsops.algebra._storage import Action, is_matrix_free
from hsops.containers._table import open_table
from hsops.errors import ConvergenceWarning, _warn
from hsops.operators._hs_space import HSSpace
from hsops.operators._matrix import MatrixOperator
from hsops.operators._operator import HSOperator
from hsops.spaces._metric import along_last_axis
from hsops.spaces._space import HilbertSpace, is_plain
from hsops.spaces._vector import Vector


class AffineSet:
    """The solutions of ``Op x = b``, or if there are none, its least-squares solutions.

    Parameters
    ----------
    Op : matrix, sparse matrix, PyLops or SciPy operator, or HSOperator
        One that has ``pinv()`` is inverted by that, a dense one by its SVD, and the rest by LSMR.
    b : array, or an element of the operator's codomain

    Examples
    --------
    >>> hs.AffineSet([[1, 1]], [2]).project([3, 1]).round(12)
    array([2., 0.])
    """

    def __init__(self, Op: Any, b: Any) -> None:
        self._closed = Op if hasattr(Op, "pinv") else None
        self._space: HilbertSpace | None = getattr(Op, "domain", None)
        self._rounding = EPS
        if is_matrix_free(Op):
            self._b = right_hand_side(Op, b)
            self._Op: HSOperator = MatrixOperator._read(Op, None, None, "Op")
        else:
            self._Op = (
                Op if isinstance(Op, HSOperator) else MatrixOperator._read(Op, None, None, "Op")
            )
            self._b = self._Op.codomain.whitened(self._Op.codomain.values_of(b, "b")).copy()
        self._pinv: Any = None
        if self._closed is not None:
            self._pinv = Op.pinv()
        elif is_matrix_free(Op):
            self._rounding = Action(Op, "Op").rounding
        elif self._Op._dense:
            coords = self._Op._coords()
            cutoff = max(coords.shape) * float(np.finfo(coords.dtype).eps)
            self._pinv = np.linalg.pinv(coords.astype(np.float64), rtol=cutoff)

    def project(self, x: Any) -> Any:
        """Return the member nearest to ``x``, which is ``x - Op†(Op x - b)``.

        ``x`` is an element of the operator's domain, or an array whose last one or two axes hold
        as many entries as the operator has columns.
        """
        space: HilbertSpace[Any] | None = self._space
        if isinstance(x, HSOperator) and isinstance(space, HSSpace) and callable(self._closed):
            Op: Any = self._closed
            return x - self._pinv(Op(x) - Op.codomain.from_coords(self._b))  # Keeps x's structure.
        if isinstance(x, Vector | HSOperator):
            if space is None:
                space = x.space if isinstance(x, Vector) else HSSpace(x.domain, x.codomain)
            found: Any = x
            found = space.from_coords(self._on_coords(self._fit(space.to_coords(found))))
            return space.element(found)
        table = open_table(x, "x", least_axes=1)
        array = table.in_numpy("AffineSet")
        table.require_finite()
        result = self._on_values(array.astype(np.float64)).reshape(array.shape)
        return table.rebuild(result.astype(working_dtype(array.dtype)))

    def _on_values(self, x: Array) -> Array:
        if isinstance(space := self._space, HSSpace) and x.shape[-1] != space.dim:
            if x.shape[-2:] != (shape := (space.codomain.dim, space.domain.dim)):
                raise ValueError(f"x has shape {x.shape}, but the set holds matrices of {shape}.")
            if not (is_plain(space.domain, space.codomain)):
                operators = map(space.element, x.reshape(-1, *shape))
                return np.array([self.project(T).to_matrix() for T in operators])
        X = self._Op.domain
        return X.unwhitened(self._on_coords(X.whitened(self._fit(x))))

    def _may_hold_zero(self) -> bool:
        return not self._b.any()

    def _fit(self, array: Array) -> Array:
        """Put each problem along the last axis."""
        size = self._Op.shape[1]
        if size not in (math.prod(array.shape[-k:]) for k in range(1, array.ndim + 1)):
            raise ValueError(
                f"x has shape {array.shape}, but an operator of shape {self._Op.shape} takes "
                f"{size} entries."
            )
        return array if array.ndim == 1 else array.reshape(-1, size)

    def _on_coords(self, x: Array) -> Array:
        if self._closed is not None:
            residual = along_last_axis(self._closed.matmat, x) - self._b
        else:
            residual = self._Op._on_coords(x) - self._b
        if self._pinv is None:
            return np.asarray(x - np.apply_along_axis(self._least_squares, -1, residual))
        return x - along_last_axis(getattr(self._pinv, "matmat", self._pinv.dot), residual)

    def _least_squares(self, residual: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, lsmr

        Op, size = self._Op, norm(residual) or 1.0
        gain = norm(Op._on_coords(np.cos(np.arange(Op.shape[1])))) or 1.0
        unit = LinearOperator(
            Op.shape,
            lambda x: Op._on_coords(x) / gain,
            lambda y: Op.H._on_coords(y) / gain,
            dtype=np.float64,
        )
        limit = 100 + 20 * min(Op.shape)
        # Below the rounding of the products, it would invert their errors.
        tol = max(16 * EPS, 4 * self._rounding)
        x, status, *_ = lsmr(unit, residual / size, 0, tol, tol, 0, limit)
        if status >= 6:
            _warn(
                f"LSMR did not converge in {limit} iterations, so this projection is inexact. "
                "The operator is ill-conditioned; if it is small, pass it as a dense matrix.",
                ConvergenceWarning,
            )
        return np.asarray(x * (size / gain))

    def __repr__(self) -> str:
        return f"<AffineSet of {self._Op.shape[0]} equations in {self._Op.shape[1]} unknowns>"


def right_hand_side(Op: Any, b: Any) -> Array:
    """Return the coordinates of ``b`` for a PyLops operator, given as those or as an element."""
    is_pair = isinstance(b, tuple | list) and not all(map(np.isscalar, b))
    is_pair |= isinstance(b, tuple) and len(b) == 2
    if hasattr(Op, "codomain") and (is_pair or isinstance(b, Vector | HSOperator)):
        return np.asarray(Op.codomain.to_coords(b))
    flat = as_real(b, "b")
    if flat.shape not in ((Op.shape[0],), (Op.shape[0], 1), getattr(Op, "dimsd", None)):
        raise ValueError(
            f"b has shape {flat.shape}, but an operator of shape {Op.shape} needs {Op.shape[0]}."
        )
    return flat.flatten()
