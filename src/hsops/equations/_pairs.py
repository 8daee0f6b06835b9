"""Leading eigenpairs of the discretised operator."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, by_parts, norm, norms
from hsops.algebra._compound import Adjoint
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._krylov import (
    NotSeparated,
    can_be_dense,
    gauge,
    is_small,
    is_symmetric,
    run_arpack,
    scaled,
    with_copies,
    without,
)
from hsops.algebra._stored import Diagonal, Factors
from hsops.algebra._svd import leading


class Pairs(NamedTuple):
    """Eigenvalues by falling modulus, with the coordinates of a unit vector for each as a row.

    A conjugate pair stays whole, and its two rows are the real and imaginary parts of a vector.
    """

    values: Array
    rows: Array
    #: The condition number of each value, ``1 / |<left, right>|``, or NaN if it is not known.
    conditions: Array
    #: The largest residual of a pair, as a share of the operator's size.
    residual: float = EPS

    def span(self, count: int) -> Array:
        return np.linalg.qr(self.rows[:count].T).Q.T

    def vectors(self) -> Array:
        """Return true eigenvectors, whose real parts are the rows."""
        if self.values.dtype.kind != "c":
            return self.rows
        side = np.sign(self.values.imag).astype(int)
        partners = self.rows[np.arange(len(side)) + side]  # b + ia is i times a - ib.
        return np.asarray(self.rows + 1j * np.abs(side)[:, None] * partners)


def eigenpairs(T: Form, k: int) -> Pairs:
    """Return the ``k`` leading pairs, and one more if the last is half of a conjugate pair."""
    n = T.shape[0]
    if isinstance(T, Diagonal):
        left, values, right = leading(T, k)
        return Pairs(values * np.sum(left * right, axis=1), right, np.ones(k))
    symmetric = is_symmetric(T.on_coords, n)
    if isinstance(
        T, Factors
    ):  # It and its adjoint map any span that holds the factors into itself.
        noise = np.random.default_rng(0).standard_normal((k, n))
        return _within(T, k, symmetric, np.vstack([*T.whitened(), noise]))
    if not is_small(n, k, T.dense):
        with suppress(NotSeparated):
            pairs = _by_arpack(T, k, symmetric)
            return pairs if symmetric else pairs._replace(conditions=_conditions(T, pairs))
    return _of_matrix(new_coords(T), k, symmetric)


def _conditions(T: Form, pairs: Pairs) -> Array:
    """Return the condition numbers of eigenvalues of all of ``T``, from its left eigenvectors.

    Those of ARPACK's small projection of ``T`` say nothing of them.
    """
    values, right, top = pairs.values, pairs.vectors(), abs(pairs.values[0])
    right = right / norms(right)[:, None]
    try:
        gaps = by_parts(T.adjoint_on_coords, right) - values.conj()[:, None] * right
    except (TypeError, NotImplementedError):  # It has no adjoint.
        return np.full(len(values), np.nan)
    # A right vector may be a left one too, and the null vectors of a kernel need no partner.
    is_plain = (norms(gaps) <= max(1e-8, 10 * pairs.residual) * top) | (
        np.abs(values) <= 1e-9 * top
    )
    conditions = np.where(is_plain, 1.0, np.nan)
    for count in len(values), 2 * len(values) + 20:  # Many values may share the last modulus.
        if not np.isnan(conditions).any() or 2 * count + 3 > T.shape[0]:
            break
        partners = _by_arpack(Adjoint(T), count, symmetric=False)
        if np.any(np.abs(partners.values[: len(values)]) > np.abs(values) + 1e-7 * top):
            conditions[-1] = np.nan  # The first search has passed over a larger value.
            break
        for j in np.flatnonzero(np.isnan(conditions)):
            if (same := np.abs(partners.values - values[j]) <= 1e-7 * top).any():
                left = np.linalg.qr(partners.vectors()[same].T).Q
                conditions[j] = 1 / max(norm(right[j] @ left), EPS)
    if np.isnan(conditions).any() and can_be_dense(T):
        raise NotSeparated
    # Values that the adjoint does not share are not the leading ones, whatever their residual.
    return np.where(np.isnan(conditions), 1 / EPS, conditions)


def _by_arpack(T: Form, k: int, symmetric: bool) -> Pairs:
    n, rng = T.shape[0], np.random.default_rng(0)
    extract = partial(_within, T, k, symmetric)
    if not (size := gauge(T.on_coords, n)):
        return extract(rng.standard_normal((k, n)))

    def beside(x: Array, known: Array) -> Array:
        return without(T.on_coords(without(x, known)), known)

    def search(known: Array, count: int = 1) -> tuple[float, Array]:
        from scipy.linalg import orth
        from scipy.sparse.linalg import eigs, eigsh

        rest = scaled(partial(beside, known=known), None, T.shape, size)
        run = partial(eigsh, rest, count, v0=(start := rng.standard_normal(n)))
        if not symmetric:  # Values may crowd round a circle, and come in pairs.
            run = partial(eigs, rest, max(count, 2), v0=start, ncv=min(n, 2 * count + 60))
        values, vectors = run_arpack(run, T, "eigenvalues")
        basis = vectors if symmetric else orth(np.hstack([vectors.real, vectors.imag]), 1e-12)
        return size * np.abs(values).max(), basis.T

    found = extract(search(np.empty((0, n)), k)[1])
    if len(found.values) < k and can_be_dense(T):
        raise NotSeparated
    if len(found.values) < k:
        raise np.linalg.LinAlgError(f"Fewer than {k} independent eigenvectors of {T!r} were found.")
    return with_copies(found, beside, search, extract)


def _within(T: Form, k: int, symmetric: bool, basis: Array) -> Pairs:
    Q = np.linalg.qr(basis.T).Q
    images = T.on_coords(Q.T)
    projected = images @ Q
    found = _of_matrix(projected.T, k, symmetric)
    residuals = norms(found.rows @ (images - projected @ Q.T)) / (norms(images).max() or 1.0)
    return found._replace(rows=found.rows @ Q.T, residual=max(float(residuals.max()), EPS))


def _of_matrix(M: Array, k: int, symmetric: bool) -> Pairs:
    if symmetric:
        values, right = np.linalg.eigh(M / 2 + M.T / 2)
        order = np.argsort(-np.abs(values), kind="stable")[:k]
        return Pairs(values[order], right.T[order], np.ones(len(order)))
    unit = M / (size := norm(M) or 1.0)
    values, left, right = _by_lapack(unit, None, k)
    residuals = (
        right @ unit.T - values[:, None] * right,
        left @ unit - values.conj()[:, None] * left,
    )
    if max(map(norm, residuals)) > 100 * len(M) * EPS:
        # LAPACK's balancing ruins the vectors of a graded matrix. For a pencil it does none.
        values, left, right = _by_lapack(unit, np.eye(len(M)), k)
    conditions = 1 / np.maximum(np.abs(np.sum(left.conj() * right, axis=1)), EPS)
    # Turn each complex vector until its two parts are equally long.
    turn = np.exp(0.5j * (np.pi / 2 * np.sign(values.imag) - np.angle(np.sum(right**2, axis=1))))
    right = right * turn[:, None]
    rows = np.where(values.imag[:, None] < 0, np.roll(right, 1, axis=0).imag, right.real)
    values = np.where(np.abs(values.imag) > 64 * EPS, values, values.real) * size
    return Pairs(
        values if values.imag.any() else values.real, rows / norms(rows)[:, None], conditions
    )


def _by_lapack(M: Array, identity: Array | None, k: int) -> tuple[Array, Array, Array]:
    """Return the leading values, with their left and right vectors as rows."""
    from scipy.linalg import eig

    values, left, right = eig(M, identity, left=True)
    values = np.where(values.imag < 0, np.roll(values, 1).conj(), values)  # So pairs stay together.
    order = np.argsort(-np.abs(values), kind="stable")
    order = order[: k + (values[order[:k][-1]].imag > 0)]
    return values[order], left.T[order], right.T[order]
