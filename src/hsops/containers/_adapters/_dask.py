"""Dask arrays, which may be larger than memory.

A projection makes two passes over the chunks. The first takes the margins, and the second subtracts
the correction. Only vectors are kept between them, so each chunk is read twice.

Dask does not promise that a chunk is the same both times: a task may draw from a random generator
that it shares, or its file may change. The correction would then belong to another table than the
one that it is subtracted from. So the first pass takes a fingerprint of each chunk, and the second
checks it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple, cast

import dask
import dask.array as da
import numpy as np
from dask.graph_manipulation import bind

from hsops._arrays import (
    EPS,
    Array,
    DType,
    Pair,
    Shape,
    all_finite,
    norms,
    precision,
    working_dtype,
)
from hsops._checks import Locator, as_numbers, overflow, require_finite
from hsops.containers._dense import _products
from hsops.containers._layout import Layout
from hsops.containers._table import Result, Table, Term, Weights, typical_cell
from hsops.operators._hs_space import HSSpace
from hsops.spaces._space import is_plain


class DaskTable(Table[da.Array]):
    """Its results are lazy, with the chunks of T. Its checks run when they are computed."""

    #: The fingerprints of the chunks that the margins were taken from.
    _fingerprints: da.Array | None = None

    def __init__(self, data: da.Array, layout: Layout | None, name: str, original: object) -> None:
        as_numbers(np.zeros(1, data.dtype), name, allow_complex=True)  # Checks the dtype alone.
        if np.isnan(data.shape).any():
            raise ValueError(f"{name} has chunks of unknown size. Call compute_chunk_sizes first.")
        super().__init__(data, layout or Layout.of(data.shape), name, original)

    def margins(self, e: Weights, f: Weights) -> Pair:
        T = self.data
        meta = _meta(T, np.result_type(working_dtype(self.dtype), e.vector, f.vector))
        *stack, rows, columns = T.chunks
        weights = _chunked_like(T, e.vector, f.dual)
        # One task reads each chunk, and returns a `_ChunkSums`. Further tasks select its fields.
        sums = da.map_blocks(
            _chunk_sums, T, *weights, locator=self._locator(), chunks=T.chunks, **meta
        )

        def select(field: str, chunks: object) -> da.Array:
            return sums.map_blocks(attrgetter(field), chunks=chunks, **meta)

        self._fingerprints = select("fingerprint", _one_per_chunk(T))
        # Each chunk has a part of each sum. The parts lie side by side until they are added.
        e_count, f_count = len(e.vector), len(f.vector)
        y_parts = select("y", (*stack, rows, (e_count,) * len(columns)))
        x_parts = select("x", (*stack, (f_count,) * len(rows), columns))
        y, x = _add_parts(y_parts.swapaxes(-2, -1), e_count), _add_parts(x_parts, f_count)
        return y, x.conj().map_blocks(e.space.riesz_inverse, **meta)

    def map_margins(
        self, function: Callable[[Array, Array], Result], pair: Pair, gives: str
    ) -> Result:
        dtype = np.result_type(*(margin.dtype for margin in pair))
        gives_pair = "," in gives
        meta = (np.empty(0, dtype),) * 2 if gives_pair else np.empty(0)
        task = partial(_without_float_warnings, function)
        return cast(Result, da.apply_gufunc(task, f"(k,m),(l,n)->{gives}", *pair, meta=meta))

    def minus(self, term: Term) -> da.Array:
        T, dtype = self.data, working_dtype(self.dtype)
        if term.is_complex:
            dtype = np.result_type(dtype, np.complex64)
        *stack, rows, columns = T.chunks
        v, u = cast(da.Array, term.v), cast(da.Array, term.u)
        v = v.swapaxes(-2, -1).rechunk((*stack, rows, -1))
        u = u.conj().map_blocks(term.e.space.riesz, **_meta(u, u.dtype))
        u = u.rechunk((*stack, -1, columns))
        e, f = _chunked_like(T, term.e.dual, term.f.vector)
        again = _read_again(T, [v, u], self._fingerprints)
        return da.map_blocks(
            _subtract, again, v, e, f, u, dtype, chunks=T.chunks, **_meta(T, dtype)
        )

    def sums(self, summed: Sequence[Shape]) -> list[Array]:
        T = self._checked_data()
        return [T.sum(axes, np.float64, keepdims=True) for axes in summed]

    def minus_all(self, changes: Sequence[Array]) -> da.Array:
        result = _read_again(self.data, changes) if changes else self._checked_data()
        for change in changes:
            result = result - change
        return result.astype(working_dtype(self.dtype)).rechunk(self.data.chunks)

    def checked(self, result: da.Array) -> da.Array:
        return result.map_blocks(_require_no_overflow, **_meta(result, result.dtype))

    def norms(self, space: HSSpace) -> da.Array:
        if not is_plain(space.domain, space.codomain):
            raise TypeError(
                "For a Dask array, contains needs plain Euclidean spaces. Use distance."
            )
        # The norm of a matrix is the norm of the norms of its chunks.
        T, meta = self.data, _meta(self.data, np.dtype(float))
        parts = T.map_blocks(_norm, chunks=_one_per_chunk(T), **meta).rechunk({-2: -1, -1: -1})
        return parts.map_blocks(_norm, chunks=_one_per_chunk(parts), **meta)[..., 0, 0]

    def describe(self) -> str:
        return "a Dask array"

    def _typical_cell(self, axes: int) -> Array:
        # At most three chunks are read along each axis.
        blocks = (slice(None, None, 1 + count // 3) for count in self.data.numblocks[-axes:])
        stack = [slice(None)] * (self.data.ndim - axes)
        return typical_cell(self.data.blocks[(*stack, *blocks)], axes)

    def _checked_data(self) -> da.Array:
        """Return T as an array whose tasks raise if a chunk is not finite."""
        T = self.data
        return T.map_blocks(_require_finite_chunk, locator=self._locator(), **_meta(T, T.dtype))

    def _locator(self) -> object:
        """Return a `_ChunkLocator`, wrapped so that the graph holds it once for all its tasks."""
        starts = [np.cumsum((0, *sizes[:-1])).tolist() for sizes in self.data.chunks]
        return dask.delayed(_ChunkLocator(starts, self.layout.locator()), traverse=False)


@dataclass(frozen=True)
class _ChunkLocator:
    """What a task needs to name a cell of its chunk by its place in the whole table."""

    #: For each axis, the position at which each chunk starts.
    starts: list[list[int]]
    locate: Locator


class _ChunkSums(NamedTuple):
    """The parts of ``T e`` and of ``T* f`` that come from one chunk, and its fingerprint."""

    y: Array
    x: Array
    fingerprint: Array


def _meta(array: da.Array, dtype: DType) -> dict[str, object]:
    """Return the options that tell ``map_blocks`` the type of a result without a trial run."""
    return {"meta": np.empty((0,) * array.ndim, dtype), "dtype": dtype}


def _chunked_like(T: da.Array, e: Array, f: Array) -> tuple[da.Array, da.Array]:
    """Return ``e`` and ``f.T`` in chunks that match the columns and the rows of T."""
    rows, columns = T.chunks[-2:]
    return da.from_array(e, (-1, columns)), da.from_array(f.T, (rows, -1))


def _one_per_chunk(T: da.Array) -> tuple[tuple[int, ...], ...]:
    """Return the chunks of an array that has one number for each matrix in each chunk of T."""
    return (*T.chunks[:-2], *((1,) * count for count in T.numblocks[-2:]))


def _add_parts(parts: da.Array, count: int) -> da.Array:
    """Add up the chunks along the second-last axis, each of which holds ``count`` vectors."""
    *stack, part_sizes, last = parts.chunks
    chunks = (*stack, (1,) * len(part_sizes), (count,), last)
    on_new_axis = parts.map_blocks(
        partial(np.expand_dims, axis=-3), new_axis=parts.ndim - 1, chunks=chunks, dtype=parts.dtype
    )
    return on_new_axis.sum(axis=-3).rechunk({-1: -1})


def _read_again(T: da.Array, after: object, fingerprints: da.Array | None = None) -> da.Array:
    """Return T as new tasks that wait for ``after``, and that raise if a chunk has changed.

    If both passes shared their tasks, the scheduler would hold every chunk from one to the other.
    ``fingerprints`` are those from the first pass, if it has taken them.
    """
    layer = T.dask.layers[T.name]
    has_tasks = not layer.is_materialized() or any(map(dask.core.istask, layer.values()))
    if not has_tasks and not T.dask.dependencies[T.name]:
        return T  # It is persisted, or made from an array in memory, so there is nothing to read.
    if fingerprints is None:
        meta = np.empty((0,) * T.ndim)
        fingerprints = T.map_blocks(_fingerprint, chunks=_one_per_chunk(T), meta=meta)
    again = bind(T, [after, fingerprints])
    return da.map_blocks(_require_unchanged, again, fingerprints, meta=T._meta)


# The functions below are tasks, which run on single chunks.


def _as_array(chunk: object) -> Array:
    """Return a chunk as a NumPy array, or raise if it has a masked entry."""
    return as_numbers(chunk, "A chunk of T", allow_complex=True)


def _require_finite_chunk(chunk: Array, *, locator: _ChunkLocator, block_id: Shape) -> Array:
    corner = [starts[k] for starts, k in zip(locator.starts, block_id, strict=True)]
    array = _as_array(chunk)
    require_finite(array, "T", lambda index: locator.locate(tuple(np.add(corner, index).tolist())))
    return array


def _require_no_overflow(result: Array) -> Array:
    if not all_finite(np.asarray(result)):
        raise overflow(result.dtype)
    return result


def _without_float_warnings(function: Callable[..., Result], *arguments: object) -> Result:
    with np.errstate(invalid="ignore", over="ignore"):
        return function(*arguments)


def _chunk_sums(
    chunk: Array, e: Array, f: Array, *, locator: _ChunkLocator, block_id: Shape
) -> _ChunkSums:
    array = _as_array(chunk)
    y, x = _without_float_warnings(_products.margins, array, e, f.T)
    if not all_finite(y):
        _require_finite_chunk(chunk, locator=locator, block_id=block_id)
    return _ChunkSums(y.mT, x, _fingerprint(array))


@np.errstate(invalid="ignore", over="ignore")
def _subtract(chunk: Array, v: Array, e: Array, f: Array, u: Array, dtype: DType) -> Array:
    if (result := _products.subtract(_as_array(chunk), (v.mT, e, f.T, u), dtype)) is None:
        raise overflow(dtype)
    return result


def _norm(chunk: Array) -> Array:
    array = _as_array(chunk)
    return norms(array.astype(working_dtype(array.dtype), copy=False), 2)[..., None, None]


def _fingerprint(chunk: Array) -> Array:
    """Return a weighted mean of each matrix in a chunk.

    The weights are irregular, so that a change of the cells is unlikely to leave it the same.
    """
    M = np.atleast_2d(np.asarray(chunk))
    e, f = (2 + np.cos(np.arange(1, size + 1) ** 1.5) for size in (M.shape[-1], M.shape[-2]))
    with np.errstate(invalid="ignore", over="ignore"):
        row_means, _ = _products.margins(M, e[None] / e.sum(), f[None])
        means = row_means @ (f / f.sum())
    return np.reshape(means, chunk.shape[:-2] + (1,) * min(2, chunk.ndim))


def _require_unchanged(chunk: Array, fingerprint: Array) -> Array:
    difference = np.abs(_fingerprint(chunk) - fingerprint)
    if difference.any():  # Rounding is allowed for: a task may have summed in another order.
        M = np.atleast_2d(np.asarray(chunk, working_dtype(chunk.dtype)))
        m, n = M.shape[-2:]
        # The rounding errors of the cells average out in their mean. That of summing them does not.
        rtol = 8 * (precision(M.dtype) / (m * n) + EPS * np.sqrt((m + n) / (m * n)))
        if not np.all(difference.reshape(M.shape[:-2]) <= rtol * norms(M, 2)):
            raise ValueError(
                "T gave other numbers when it was read for the second time, so its projection is "
                "not defined. Pass T.persist(), or store T first."
            )
    return chunk
