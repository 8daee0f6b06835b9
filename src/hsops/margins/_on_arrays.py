"""The projection of NumPy arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hsops._arrays import Array, largest, norms, working_dtype
from hsops.containers._table import Table, result_array
from hsops.margins import _products
from hsops.margins._closed_form import Pair
from hsops.margins._constraint import Constraint, overflow
from hsops.operators._hs_space import HSSpace


def project(C: Constraint, table: Table, step: float, out: Any = None) -> Array:
    """Return ``T - step * A†(A T - (s, r))``. Every check comes before the first write."""
    T = table.data
    result = result_array(table, C.result_dtype(working_dtype(T.dtype)), out)
    if np.may_share_memory(T, result) and not _same_cells(T, result):
        T = T.copy()
    many_small = T.size >= _products.LARGE and math.prod(T.shape[-2:]) <= _products.SMALL
    if many_small and C.A.plain and result.dtype.kind == "f" and _is_moderate(C, T, result.dtype):
        _project_each(C, T, C.s, C.r, step, result)
        return result
    v, u = correction(C, table)
    factors = C.A.adjoint_factors(*((v, u) if step == 1 else (step * v, step * u)))
    require_range(factors, result.dtype)
    _products.subtract(T, *factors, result)
    return result


def distance(C: Constraint, table: Table) -> Any:
    """Return the distance of each matrix from the set."""
    lengths = C.A.adjoint_norm(*correction(C, table))
    return lengths if lengths.ndim else float(lengths)


def size(C: Constraint, table: Table) -> Any:
    """Return the norm of each matrix."""
    T = table.data.astype(working_dtype(table.dtype), copy=False)
    return norms(HSSpace(C.A.X, C.A.Y)._matrix_coords(T), 2)


def correction(C: Constraint, table: Table) -> Pair:
    """Return the factors of the correction. A NaN in T shows in them, so that check is free."""
    with np.errstate(invalid="ignore", over="ignore"):
        v, u = C.correction(*C.A.of_matrix(table.data))
    if not (np.isfinite(v).all() and np.isfinite(u).all()):
        table.require_finite()
        overflow(np.dtype(np.float64))
    return v, u


def _same_cells(a: Array, b: Array) -> bool:
    return (a.ctypes.data, a.strides, a.dtype) == (b.ctypes.data, b.strides, b.dtype)


def require_range(factors: tuple[Array, ...], dtype: np.dtype[Any]) -> None:
    """Refuse a correction that single precision cannot hold."""
    if np.finfo(dtype).bits < 64:
        v, e, f, u = (largest(np.abs(w) if w.dtype.kind == "c" else w) for w in factors)
        if v * e + f * u > float(np.finfo(dtype).max) / 2:
            overflow(dtype)


def _is_moderate(C: Constraint, T: Array, dtype: np.dtype[Any]) -> bool:
    """Tell whether T is finite and far from overflow; if not, the general path looks closer."""
    from hsops.margins._dense import _passes

    stacks = [T] if T.ndim == 3 or T.flags.c_contiguous else T
    total = sum(_passes.magnitude(S.reshape(-1, *T.shape[-2:])) for S in stacks)
    return total + largest(C.s) + largest(C.r) < float(np.finfo(dtype).max) / 64


def _project_each(C: Constraint, T: Array, s: Array, r: Array, step: float, out: Array) -> None:
    from hsops.margins._dense import _passes

    *stack, m, n = T.shape
    s, r = (t if t.ndim == 1 else np.broadcast_to(t, (*stack, t.shape[-1])) for t in (s, r))
    if len(stack) > 1 and not (T.flags.c_contiguous and out.flags.c_contiguous):
        for k in range(len(T)):  # These axes cannot be merged without a copy.
            own_s, own_r = (t if t.ndim == 1 else t[k] for t in (s, r))
            _project_each(C, T[k], own_s, own_r, step, out[k])
        return
    v_gain, v_pull, u_gain, u_pull = C.A.gains
    gains = (step * v_gain, v_pull, step * u_gain, u_pull)
    T, out, s, r = T.reshape(-1, m, n), out.reshape(-1, m, n), s.reshape(-1, m), r.reshape(-1, n)
    _passes.project_each(T, C.A.e.vector, C.A.f.vector, s, r, gains, out)


class Tabulated:
    """The projection of one tiny matrix as two small products, since NumPy's cost is per call."""

    CELLS = 100

    def __init__(self, C: Constraint) -> None:
        A, (m, n) = C.A, (len(C.s), len(C.r))
        self._shape = (m, n)
        self._A = np.concatenate(A.of_matrix(np.eye(m * n).reshape(-1, m, n)), axis=1).T.copy()
        self._targets = np.concatenate([C.s, C.r])
        v, u = A.pinv(*np.hsplit(np.eye(m + n), [m]))
        self._pinv = _products.rank_two(*A.adjoint_factors(v, u)).reshape(m + n, -1).T.copy()

    def __call__(self, T: Any) -> Array | None:
        """Return the projection, or None if T is anything but the plain case."""
        if type(T) is not np.ndarray or T.shape != self._shape or T.dtype.char != "d":
            return None
        t = T.ravel()
        if not math.hypot(*t.tolist()) < 1e300:
            return None
        residual = self._A.dot(t)
        residual -= self._targets
        result: Array = T - self._pinv.dot(residual).reshape(self._shape)
        return result
