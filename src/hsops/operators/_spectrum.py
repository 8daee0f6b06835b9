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
_LANCZOS = (
    20  # ARPACK keeps at least this many vectors, so a thinner operator may as well be dense.
)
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
    # Lanczos works with T.H @ T, which blurs all below 1e-8 of the largest value. A step of
    # subspace iteration on T itself sharpens those again.
    noise = np.random.default_rng(0).standard_normal((k + 4, T.shape[1]))
    size = norm(T._on_coords(noise[0])) / norm(noise[0])
    guess = np.concatenate([_lanczos(T, k, size), noise[k:]]) if size else noise
    Q = np.linalg.qr(T._on_coords(guess).T).Q
    U, values, Vt = np.linalg.svd(T.H._on_coords(Q.T), full_matrices=False)
    return (Q @ U).T[:k], values[:k], Vt[:k]


def _lanczos(T: HSOperator, k: int, size: float) -> Array:
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, svds

    scaled = LinearOperator(
        T.shape,
        matvec=lambda x: T._on_coords(x.ravel()) / size,
        rmatvec=lambda y: T.H._on_coords(y.ravel()) / size,
        dtype=np.float64,
    )
    start = np.random.default_rng(0).standard_normal(min(T.shape))
    try:
        return np.asarray(svds(scaled, k, v0=start, maxiter=_RESTARTS)[2])
    except ArpackNoConvergence:
        _warn(
            f"The leading singular values of {T!r} lie so close together that Lanczos found them "
            "only to about 1e-4, and their vectors are mixtures.",
            ConvergenceWarning,
        )
        return np.asarray(svds(scaled, k, tol=1e-2, v0=start)[2])
