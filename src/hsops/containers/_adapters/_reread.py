"""The second reading of a Dask array, and the proof that it gave what the first did.

Dask does not promise that: a task may draw from a generator that it shares, or its file may change.
The correction would then belong to another table than the one that it is subtracted from.
"""

import dask
import dask.array as da
import numpy as np
from dask.graph_manipulation import bind

from hsops._arrays import EPS, Array, norms, precision, working_dtype
from hsops.containers._dense import _products


def read_again(T: da.Array, after: object, marks: da.Array | None = None) -> da.Array:
    """Return T as tasks of its own that wait for ``after``, and raise if a chunk has changed.

    If both passes shared their reads, the scheduler would hold every chunk from one to the other.
    ``marks`` are the fingerprints from the first pass, if that has taken them.
    """
    held = T.dask.layers[T.name]
    has_work = not held.is_materialized() or any(map(dask.core.istask, held.values()))
    if not has_work and not T.dask.dependencies[T.name]:
        return T  # Persisted, or made from an array in memory: there is nothing to read.
    if marks is None:
        marks = T.map_blocks(fingerprint, chunks=one_per_chunk(T), meta=np.empty((0,) * T.ndim))
    return da.map_blocks(_unchanged, bind(T, [after, marks]), marks, meta=T._meta)


def one_per_chunk(T: da.Array) -> tuple[tuple[int, ...], ...]:
    """Return the chunks of an array that has one number for each matrix in each chunk of T."""
    return (*T.chunks[:-2], *((1,) * count for count in T.numblocks[-2:]))


def fingerprint(chunk: Array) -> Array:
    """Return a sum of each matrix in a chunk, with weights that no change is likely to escape."""
    M = np.atleast_2d(np.asarray(chunk))
    e, f = (2 + np.cos(np.arange(1, size + 1) ** 1.5) for size in (M.shape[-1], M.shape[-2]))
    with np.errstate(invalid="ignore", over="ignore"):
        sums = _products.margins(M, e[None] / e.sum(), f[None])[0] @ (f / f.sum())
    return np.reshape(sums, chunk.shape[:-2] + (1,) * min(2, chunk.ndim))


def _unchanged(chunk: Array, mark: Array) -> Array:
    gap = np.abs(fingerprint(chunk) - mark)
    if gap.any():  # A sum that was taken in another order is no change.
        M = np.atleast_2d(np.asarray(chunk, working_dtype(chunk.dtype)))
        m, n = M.shape[-2:]
        # The roundings of the cells average out in their mean; that of taking it does not.
        level = 8 * (precision(M.dtype) / (m * n) + EPS * np.sqrt((m + n) / (m * n)))
        if not np.all(gap.reshape(M.shape[:-2]) <= level * norms(M, 2)):
            raise ValueError(
                "T gave other numbers when it was read for the second time, so it has no one "
                "projection. Pass T.persist(), or store T first."
            )
    return chunk
