"""Leading singular triplets."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hsops._arrays import Array, norm
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    from hsops.operators._operator import HSOperator

_DIRECT = 500  # Up to this size LAPACK is as quick as Lanczos on a dense operator.
_LANCZOS = 20  # ARPACK keeps this many vectors, so a thinner operator may as well be dense.
_RESTARTS = 1000


class SVD(NamedTuple):
    """Terms of a singular value decomposition."""

    left: tuple[Vector, ...]
    values: Array
    right: tuple[Vector, ...]


def leading(T: HSOperator, k: int) -> tuple[Array, Array, Array]:
    """Return the ``k`` leading triplets, with the coordinates of each vector as a row."""
    if min(T.shape) <= (max(_DIRECT, 10 * k) if T._dense else max(_LANCZOS, 2 * k + 1)):
        U, values, Vt = np.linalg.svd(T._coords().astype(np.float64), full_matrices=False)
        return U.T[:k], values[:k], Vt[:k]
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((k + 4, T.shape[1]))
    if not (size := norm(T._on_coords(noise[0])) / norm(noise[0])):
        return _sharpened(T, noise, k)
    left, values, right = _sharpened(
        T, np.vstack([_lanczos(T, k, size, noise[:0], rng), noise[k:]]), k
    )
    # One Lanczos vector sees a repeated value once, and further copies only through rounding. So
    # set all but the last term aside: nothing larger than that term may remain.
    rounding = 1e-13 * values[0]
    while values[0] > values[-1] + rounding:
        probe = _without(rng.standard_normal(T.shape[1]), right[:-1])
        if norm(T._on_coords(probe)) <= rounding:
            break
        extra = _without(_lanczos(T, 1, size, right[:-1], rng), right[:-1])
        if norm(T._on_coords(extra)) <= values[-1] + rounding:
            break
        before, (left, values, right) = values, _sharpened(T, np.vstack([right, extra]), k)
        if values.sum() <= before.sum() + rounding / 2:
            break
    return left, values, right


def _sharpened(T: HSOperator, guess: Array, k: int) -> tuple[Array, Array, Array]:
    """Take two steps of subspace iteration on T itself.

    Lanczos works with ``T.H @ T``, which blurs all below 1e-8 of the largest value.
    """
    for _ in range(2):
        Q = np.linalg.qr(T._on_coords(guess).T).Q
        U, values, Vt = np.linalg.svd(T.H._on_coords(Q.T), full_matrices=False)
        guess = Vt[:k]
    return (Q @ U).T[:k], values[:k], guess


def _without(x: Array, known: Array) -> Array:
    return np.asarray(x - x @ known.T @ known) if len(known) else x


def _lanczos(T: HSOperator, k: int, size: float, known: Array, rng: np.random.Generator) -> Array:
    """Return the leading right singular vectors beside the ``known`` ones."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, svds

    scaled = LinearOperator(
        T.shape,
        matvec=lambda x: T._on_coords(_without(x.ravel(), known)) / size,
        rmatvec=lambda y: _without(T.H._on_coords(y.ravel()), known) / size,
        dtype=np.float64,
    )
    start = rng.standard_normal(min(T.shape))
    try:
        return np.asarray(svds(scaled, k, v0=start, maxiter=_RESTARTS)[2])
    except ArpackNoConvergence:
        _warn(
            f"The leading singular values of {T!r} lie so close together that Lanczos found them "
            "only to about 1e-4, and their vectors are mixtures.",
            ConvergenceWarning,
        )
        return np.asarray(svds(scaled, k, tol=1e-2, v0=start)[2])
