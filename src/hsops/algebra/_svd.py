"""Leading singular triplets."""

from __future__ import annotations

from contextlib import suppress
from functools import partial, singledispatch
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, norm
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._krylov import (
    NotSeparated,
    gauge,
    is_small,
    run_arpack,
    scaled,
    with_copies,
    without,
)
from hsops.algebra._light_nodes import light_nodes, polished
from hsops.algebra._stored import Diagonal, Factors
from hsops.spaces._space import HilbertSpace


class Triplets(NamedTuple):
    """Falling singular values, with the coordinates of each vector as a row."""

    left: Array
    values: Array
    right: Array

    def first(self, k: int) -> Triplets:
        """Return the first ``k``."""
        return Triplets(self.left[:k], self.values[:k], self.right[:k])

    def above(self, cutoff: float) -> Triplets:
        """Return those whose values exceed ``cutoff``."""
        return self.first(int(np.count_nonzero(self.values > cutoff)))

    def span(self, count: int) -> Array:
        return self.right[:count]

    def as_factors(self, X: HilbertSpace, Y: HilbertSpace) -> Factors:
        """Return their sum, as an operator from ``X`` to ``Y``."""
        V = Y.unwhitened(self.values[:, None] * self.left)
        return Factors(V, np.array(X.unwhitened(self.right)), X, Y).as_compressed()


def leading(T: Form, k: int) -> Triplets:
    """Return the ``k`` leading triplets."""
    triplets = _leading(T, k)
    masks = light_nodes(T.codomain), light_nodes(T.domain)
    if (masks[0] is None and masks[1] is None) or T.opaque:
        return triplets
    (m, n), values = T.shape, triplets.values[:, None]
    light = [
        np.zeros(size, bool) if mask is None else mask
        for mask, size in zip(masks, (m, n), strict=True)
    ]

    def sweep(pairs: Array) -> Array:
        """Solve ``T v = s u`` and ``T* u = s v`` at each node, with the other nodes held."""
        u, v = pairs[:, :m], pairs[:, m:]
        forward, backward = T.on_coords(v), T.adjoint_on_coords(u)
        if (g := T.multiplier) is None:
            return np.hstack([forward / values, backward / values])
        a, b = forward - g * v, backward - g * u
        return np.hstack([(values * c + g * d) / (values**2 - g**2) for c, d in ((a, b), (b, a))])

    pairs = polished(np.hstack([triplets.left, triplets.right]), np.concatenate(light), sweep)
    return Triplets(pairs[:, :m], triplets.values, pairs[:, m:])


@singledispatch
def _leading(T: Form, k: int) -> Triplets:
    if not is_small(min(T.shape), k, T.dense):
        with suppress(NotSeparated):
            return _by_arpack(T, k)
    U, values, Vt = np.linalg.svd(new_coords(T), full_matrices=False)
    return Triplets(U.T, values, Vt).first(k)


def _by_arpack(T: Form, k: int) -> Triplets:
    rng, extract = np.random.default_rng(0), partial(_sharpened, T, k)
    noise = rng.standard_normal((k + 4, T.shape[1]))
    if not (size := gauge(T.on_coords, T.shape[1])):
        return extract(noise)

    def search(known: Array) -> tuple[float, Array]:
        extra = without(_lanczos(T, 1, size, known, rng), known)
        return norm(T.on_coords(extra)), extra

    found = extract(np.vstack([_lanczos(T, k, size, noise[:0], rng), noise[k:]]))
    return with_copies(found, lambda x, known: T.on_coords(without(x, known)), search, extract)


@_leading.register
def _(T: Factors, k: int) -> Triplets:
    padding = ((0, max(0, k - T.rank)), (0, 0))  # QR completes the bases for zero terms.
    left, right = (np.linalg.qr(np.pad(F, padding).T) for F in T.whitened())
    U, values, Vt = np.linalg.svd(left.R @ right.R.T, full_matrices=False)
    return Triplets((left.Q @ U[:, :k]).T, values[:k], Vt[:k] @ right.Q.T)


@_leading.register
def _(T: Diagonal, k: int) -> Triplets:
    g = np.broadcast_to(T.g, T.shape[0])
    places, units = np.argsort(-np.abs(g), kind="stable")[:k], np.zeros((k, len(g)))
    units[np.arange(k), places] = 1
    return Triplets(np.where(g < 0, -units, units), np.abs(g[places]), units)


def _sharpened(T: Form, k: int, guess: Array) -> Triplets:
    """Take two steps of subspace iteration on T itself.

    Lanczos works with ``T.H @ T``, which blurs all below 1e-8 of the largest value.
    """
    for _ in range(2):
        Q = np.linalg.qr(T.on_coords(guess).T).Q
        U, values, Vt = np.linalg.svd(T.adjoint_on_coords(Q.T), full_matrices=False)
        guess = Vt[:k]
    return Triplets((Q @ U).T, values, Vt).first(k)


def _lanczos(T: Form, k: int, size: float, known: Array, rng: np.random.Generator) -> Array:
    """Return the leading right singular vectors beside the ``known`` ones."""
    from scipy.sparse.linalg import svds

    rest = scaled(
        lambda x: T.on_coords(without(x, known)),
        lambda y: without(T.adjoint_on_coords(y), known),
        T.shape,
        size,
    )
    run = partial(svds, rest, k, v0=rng.standard_normal(min(T.shape)))
    return np.asarray(run_arpack(run, T, "singular values")[2])
