"""The projection ``T - A†(A T - (s, r))`` of a small matrix, or a stack of them, in one call.

For a small matrix, the general path spends its time on NumPy's calls and not on arithmetic. For a
stack of small matrices, it would store margins that are nearly as large as the stack. The loops of
`_small_loops` avoid both. They serve the usual case only: real numbers, the dot product, and one
vector on each side. For any other case, and if a result might not be finite, the functions here
return None. The caller then takes the general path, which also explains any error.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, Pair, largest, native, working_dtype
from hsops._native._build import COMPILED
from hsops._native._threads import parallel_map, split_range
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._dense._products import SMALL, TILE, has_float_rows, safe_change
from hsops.margins import _small_loops
from hsops.margins._closed_form import ClosedForm

#: The most cells in a single matrix. The general path shares a larger one among the threads.
#: Without the compiler, it is also the quicker one for all but the smallest.
_MAX_CELLS = 2**19 if COMPILED else 2**12
#: The most rows and columns together. NumPy is quicker on a very tall and thin matrix.
_MAX_SIDE = 2**12


class PlainPinv(NamedTuple):
    """The pseudoinverse for the dot product and one vector on each side, as the loops take it.

    The coefficients are those of `ClosedForm`, so ``A†(y, x) = outer(v, e) + outer(f, u)`` with::

        v = inv_e2 * (y - inv_sum_f * (f @ y) * f)
        u = inv_f2 * (x - inv_sum_e * (e @ x) * e)
    """

    e: Array
    f: Array
    inv_e2: float
    inv_sum_f: float
    inv_f2: float
    inv_sum_e: float

    def times(self, step: float) -> PlainPinv:
        """Return ``step * A†``."""
        return self._replace(inv_e2=step * self.inv_e2, inv_f2=step * self.inv_f2)

    def transposed(self) -> PlainPinv:
        """Return the pseudoinverse for the transposed matrix."""
        return PlainPinv(self.f, self.e, self.inv_f2, self.inv_sum_e, self.inv_e2, self.inv_sum_f)


def has_plain_pinv(A: ClosedForm) -> bool:
    """Tell whether ``A`` uses the dot product, and has one real vector on each side."""
    return A.plain and A.norms.size == 1 and A.e.vector.dtype.kind == A.f.vector.dtype.kind == "f"


def plain_pinv(A: ClosedForm) -> PlainPinv:
    """Return the pseudoinverse of an ``A`` for which `has_plain_pinv` holds."""
    return PlainPinv(native(A.e.vector[0]), native(A.f.vector[0]), *A.coefficients)


_cached_plain_pinv = lru_cache(maxsize=16)(plain_pinv)


class MatrixProjector:
    """The projection of one small matrix onto one pair of scaled targets."""

    def __init__(self, pinv: PlainPinv, s: Array, r: Array) -> None:
        self._pinv, self._s, self._r = pinv, s, r

    def __call__(self, T: Array) -> Array | None:
        """Return the projection as a new array in the memory order of ``T``, or None."""
        if T.dtype.char not in "df":
            return None
        flags = T.flags
        if not (flags.forc and flags.aligned and T.dtype.isnative):
            return self(np.array(T, working_dtype(T.dtype)))
        out = np.empty_like(T, subok=False)
        limit = safe_change(T.dtype) / 2  # The entries of the scaled e and f are at most 2.
        if flags.c_contiguous:
            written = _small_loops.project_matrix(self._pinv, T, self._s, self._r, out, limit)
        else:
            pinv = self._pinv.transposed()
            written = _small_loops.project_matrix(pinv, T.T, self._r, self._s, out.T, limit)
        return out if written else None


def matrix_projector(A: ClosedForm, targets: Pair) -> MatrixProjector | None:
    """Return the projection onto one pair of scaled targets, or None if the loops do not apply."""
    (s, r), m, n = targets, A.Y.dim, A.X.dim
    is_small = m * n <= _MAX_CELLS and m + n <= _MAX_SIDE
    if not (is_small and has_plain_pinv(A) and s.dtype.char == r.dtype.char == "d"):
        return None
    return MatrixProjector(_cached_plain_pinv(A), _contiguous(s), _contiguous(r))


def _contiguous(target: Array) -> Array:
    """Return ``native(target)``, a contiguous array, but more quickly if it is one already."""
    return target if target.flags.carray and target.dtype.isnative else native(target)


@np.errstate(over="ignore", invalid="ignore")
def project_stack(A: ClosedForm, targets: Pair, table: ArrayTable, step: float) -> Array | None:
    """Return ``T - step * A†(A T - targets)`` for a stack of small matrices, or None."""
    is_complex = any(array.dtype.kind == "c" for array in (table.data, *targets))
    if is_complex or not has_plain_pinv(A) or A.X.dim * A.Y.dim > SMALL:
        return None
    T, dtype, out = table.destination(is_complex=False)
    if dtype.kind == "c":
        return None
    # The loops cannot undo what they have written, so overflow is ruled out before they start.
    # The factor of 64 allows for the scaled weights, the step and the sum of the terms.
    size = _sum_of_magnitudes(T) + largest(targets[0]) + largest(targets[1])
    if not size < float(np.finfo(working_dtype(dtype)).max) / 64:
        return None
    out = np.empty_like(T, dtype) if out is None else out
    s, r = (target[..., 0, :] for target in targets)
    _project_stack(plain_pinv(A).times(step), T, s, r, out)
    return out


def _batches(T: Array, without_copy: bool) -> list[slice]:
    """Split a stack for the threads. Batches that must be copied are kept small."""
    if without_copy:
        return split_range(len(T), T.size)
    return split_range(len(T), T.size, grain=TILE, most=len(T))


def _needs_no_copy(T: Array) -> bool:
    """Tell whether the compiled loops can use the memory of an array as it is."""
    return COMPILED and T.flags.c_contiguous and has_float_rows(T)


def _sum_of_magnitudes(T: Array) -> float:
    """Return the sum of the magnitudes in a stack. It is not finite if any entry is not."""
    if T.ndim > 3 and not T.flags.c_contiguous:  # Merging the leading axes would copy the stack.
        return sum(_sum_of_magnitudes(part) for part in T)
    T = T.reshape(-1, *T.shape[-2:])

    def sum_batch(batch: slice) -> float:
        return _small_loops.sum_of_magnitudes(native(T[batch], working_dtype(T.dtype)).ravel())

    return sum(parallel_map(sum_batch, _batches(T, _needs_no_copy(T))))


def _project_stack(pinv: PlainPinv, T: Array, s: Array, r: Array, out: Array) -> None:
    """Write the projection of each matrix to ``out``. The targets broadcast over the stack."""
    *stack, m, n = T.shape
    if s.ndim > 1 or r.ndim > 1:
        s, r = np.broadcast_to(s, (*stack, m)), np.broadcast_to(r, (*stack, n))
    if len(stack) > 1 and not (T.flags.c_contiguous and out.flags.c_contiguous):
        for k in range(len(T)):  # Merging the leading axes would copy the stack.
            s_k, r_k = (s, r) if s.ndim == 1 else (s[k], r[k])
            _project_stack(pinv, T[k], s_k, r_k, out[k])
        return
    T, out = T.reshape(-1, m, n), out.reshape(-1, m, n)
    s, r = s.reshape(-1, m), r.reshape(-1, n)
    # Otherwise each batch goes through temporary arrays. Either way, out may or may not be T.
    without_copy = _needs_no_copy(T) and _needs_no_copy(out) and T.dtype == out.dtype
    dtype = working_dtype(out.dtype)

    def project_batch(batch: slice) -> None:
        source = native(T[batch], dtype).reshape(-1, m * n)
        result = out[batch].reshape(source.shape) if without_copy else np.empty_like(source)
        s_batch, r_batch = (s, r) if len(s) == 1 else (s[batch], r[batch])
        _small_loops.project_stack(pinv, source, native(s_batch), native(r_batch), result)
        if not without_copy:
            out[batch] = result.reshape(-1, m, n)

    # Go backwards, since the check of magnitudes has left the end of the stack in the cache.
    parallel_map(project_batch, _batches(T, without_copy)[::-1])
