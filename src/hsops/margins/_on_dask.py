"""The projection of a Dask array: two passes over its chunks, with only vectors between them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from hsops._arrays import Array, Shape, norms, working_dtype
from hsops._checks import Locator, as_numbers, require_finite
from hsops.containers._table import Table
from hsops.margins import _products
from hsops.margins._constraint import Constraint, overflow
from hsops.margins._map import MarginMap
from hsops.margins._on_arrays import require_range
from hsops.margins._reread import fingerprint, one_per_chunk, read_again


def project(C: Constraint, table: Table, step: float) -> Any:
    """Return the lazy ``T - step * A†(A T - (s, r))``, with the chunks of T."""
    T, A = table.data, C.A
    dtype, (m, _) = C.result_dtype(working_dtype(T.dtype)), T.shape[-2:]
    factors, marks = _solve(C, table, partial(_factors, step=step, dtype=dtype))
    v = factors[..., :m].rechunk(T.chunks[:-1])[..., :, None]
    u = factors[..., m:].rechunk(T.chunks[:-2] + T.chunks[-1:])[..., None, :]
    e, f = _along(T, A.e.dual, A.f.vector)
    meta = np.empty((0,) * T.ndim, dtype)
    again = read_again(T, factors, marks)
    return da.map_blocks(_subtract, again, v, e, f, u, meta=meta, dtype=dtype)


def distance(C: Constraint, table: Table) -> Any:
    """Return the lazy distance of each matrix from the set."""
    return _solve(C, table, _length, width=1)[0][..., 0].real


def size(C: Constraint, table: Table) -> Any:
    """Return the lazy norm of each matrix."""
    if not C.A.plain:
        raise TypeError("For a Dask array, contains needs plain Euclidean spaces. Use distance.")
    T = table.data
    parts = T.map_blocks(_norm, chunks=one_per_chunk(T), meta=np.empty((0,) * T.ndim))
    parts = parts.rechunk({-2: -1, -1: -1})
    return parts.map_blocks(_norm, chunks=one_per_chunk(parts), meta=parts._meta)[..., 0, 0]


def _norm(chunk: Array) -> Array:
    array = _as_array(chunk)
    return norms(array.astype(working_dtype(array.dtype), copy=False), 2)[..., None, None]


def checked(table: Table) -> Any:
    """Return T, such that computing a chunk with a NaN in it raises."""
    return table.data.map_blocks(_checked, **_places(table), meta=table.data._meta)


def _places(table: Table) -> dict[str, Any]:
    """Return what a task needs to name a cell of its chunk."""
    starts = [np.cumsum((0, *sizes[:-1])).tolist() for sizes in table.data.chunks]
    return {"places": dask.delayed(_Places(starts, table.layout.locator()), traverse=False)}


@dataclass(frozen=True)
class _Places:
    starts: list[list[int]]
    locate: Locator


def _checked(chunk: Array, *, places: _Places, block_id: Shape) -> Array:
    corner = [starts[k] for starts, k in zip(places.starts, block_id, strict=True)]
    array = _as_array(chunk)
    require_finite(array, "T", lambda index: places.locate(tuple(np.add(corner, index).tolist())))
    return array


def _along(T: Any, e: Array, f: Array) -> tuple[Any, Any]:
    """Cut two vectors to broadcast against the chunks of T."""
    rows, columns = T.chunks[-2:]
    return da.from_array(e[None], ((1,), columns)), da.from_array(f[:, None], (rows, (1,)))


def _solve(C: Constraint, table: Table, finish: Any, width: int | None = None) -> Any:
    """Return ``finish`` of the margins and targets, each pair of them laid end to end.

    With it come the fingerprints of the chunks that the margins were taken from.
    """
    T, A = table.data, C.A
    *stack, rows, columns = T.chunks
    dtype = C.result_dtype(np.result_type(working_dtype(T.dtype), np.float64))
    options = {"meta": np.empty((0,) * T.ndim, dtype), "dtype": dtype}
    e, f = _along(T, A.e.vector, A.f.dual)
    parts = da.map_blocks(_margins, T, e, f, **_places(table), **options)
    y = parts.map_blocks(_take, 0, chunks=(*stack, rows, (1,) * len(columns)), **options)
    x = parts.map_blocks(_take, 1, chunks=(*stack, (1,) * len(rows), columns), **options)
    margins = da.concatenate([y.sum(axis=-1), x.sum(axis=-2)], axis=-1).rechunk({-1: -1})
    targets = np.concatenate([C.s, C.r], axis=-1)
    targets = da.broadcast_to(targets, margins.shape).rechunk(margins.chunks)
    chunks = (*stack, (width or margins.shape[-1],))
    meta = np.empty((0,) * margins.ndim, dtype)
    shared = dask.delayed(A, traverse=False)
    marks = parts.map_blocks(_take, 2, chunks=one_per_chunk(T), **options)
    result = da.map_blocks(
        finish, margins, targets, A=shared, chunks=chunks, meta=meta, dtype=dtype
    )
    return result, marks


def _margins(
    chunk: Array, e: Array, f: Array, *, places: _Places, block_id: Shape
) -> tuple[Array, Array, Array]:
    array = _as_array(chunk)
    y, x = _products.margins(array, e[0], f[:, 0])
    if not np.isfinite(y).all():
        _checked(chunk, places=places, block_id=block_id)
    return y[..., :, None], x[..., None, :], fingerprint(array)


def _as_array(chunk: Any) -> Array:
    """Return a chunk as a NumPy array; a masked entry is refused."""
    return as_numbers(chunk, "A chunk of T", allow_complex=True)


def _take(parts: tuple[Array, ...], k: int) -> Array:
    return parts[k]


def _correction(margins: Array, targets: Array, A: MarginMap) -> tuple[Array, Array]:
    if not np.isfinite(margins).all():
        overflow(np.dtype(np.float64))
    (y, x), (s, r) = (np.split(z, [A.Y.dim], axis=-1) for z in (margins, targets))
    return A.pinv(y - s, A.X.riesz_inverse(x) - r)


def _factors(margins: Array, targets: Array, A: MarginMap, step: float, dtype: Any) -> Array:
    v, e, f, u = A.adjoint_factors(*(step * w for w in _correction(margins, targets, A)))
    require_range((v, e, f, u), dtype)
    return np.concatenate([v, u], axis=-1)


def _length(margins: Array, targets: Array, A: MarginMap) -> Array:
    return np.asarray(A.adjoint_norm(*_correction(margins, targets, A))[..., None])


def _subtract(chunk: Array, v: Array, e: Array, f: Array, u: Array) -> Array:
    single = np.complex64 if v.dtype.kind == "c" else np.float32
    out = np.empty_like(chunk, np.result_type(working_dtype(chunk.dtype), single), subok=False)
    _products.subtract(_as_array(chunk), v[..., 0], e[0], f[:, 0], u[..., 0, :], out)
    return out
