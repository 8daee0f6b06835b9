"""The eigenvalues of largest modulus of a discretised operator, in orthonormal coordinates.

A small operator goes to LAPACK. One of low rank is projected onto the span of its factors, which
is the Rayleigh-Ritz method. Any other goes to ARPACK, whose Lanczos or Arnoldi iteration is
followed by deflation to find the copies of a repeated eigenvalue.

The condition number of an eigenvalue is ``1 / |<v, u>|``, for its left and right unit eigenvectors.

Source: Y. Saad, Numerical Methods for Large Eigenvalue Problems, revised edition, 2011.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, norm, norms
from hsops.algebra._compound import Adjoint
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._spectral import (
    NotSeparated,
    can_be_dense,
    complete_by_deflation,
    estimate_scale,
    is_hermitian,
    leading_triplets,
    prefers_lapack,
    project_out,
    run_arpack,
    scaled_operator,
)
from hsops.algebra._stored import Diagonal, Factors


class DiscretePairs(NamedTuple):
    """Eigenvalues by decreasing modulus, with the coordinates of a unit vector for each as a row.

    The rows are complex if the operator is. A real operator has real rows, and never separates a
    conjugate pair, whose two rows are the real and imaginary parts of a vector.
    """

    values: Array
    rows: Array
    #: The condition number of each value, or NaN if it is not known.
    conditions: Array
    #: The largest residual of a pair, relative to the norm of the operator.
    residual: float = EPS

    def span(self, count: int) -> Array:
        """Return an orthonormal basis for the first ``count`` rows."""
        return np.linalg.qr(self.rows[:count].T).Q.T

    def vectors(self) -> Array:
        """Return the eigenvectors. For a real operator, the rows are their real parts."""
        if np.iscomplexobj(self.rows) or np.isrealobj(self.values):
            return self.rows
        # If a + ib belongs to the first of a pair, then b + ia, which is i (a - ib), belongs to the
        # second. So the imaginary part is the next row, or the previous one.
        offsets = np.sign(self.values.imag).astype(int)
        partners = self.rows[np.arange(len(offsets)) + offsets]
        is_complex = offsets != 0
        return np.asarray(self.rows + 1j * np.where(is_complex[:, None], partners, 0))


def discrete_pairs(T: Form, k: int) -> DiscretePairs:
    """Return the ``k`` leading pairs, and one more if the last is half of a conjugate pair."""
    n = T.shape[0]
    if isinstance(T, Diagonal):
        units = leading_triplets(T, k).right.astype(T.dtype)
        values = T.apply(units).sum(axis=1)
        is_real = np.all(np.abs(T.g.imag) <= 4 * EPS * np.abs(T.g))
        return DiscretePairs(values.real if is_real else values, units, np.ones(k))
    hermitian = is_hermitian(T.on_coords, n)
    if isinstance(T, Factors):
        # Any subspace that contains the factors is invariant under T and its adjoint. The random
        # vectors add null vectors to it, in case k exceeds the rank.
        random_rows = np.random.default_rng(0).standard_normal((k, n))
        return _rayleigh_ritz(T, k, hermitian, np.vstack([*T.whitened(), random_rows]))
    if not prefers_lapack(n, k, T.dense):
        with suppress(NotSeparated):
            pairs = _pairs_by_arpack(T, k, hermitian)
            return pairs if hermitian else pairs._replace(conditions=_condition_numbers(T, pairs))
    return _pairs_of_matrix(new_coords(T), k, hermitian)


def _condition_numbers(T: Form, pairs: DiscretePairs) -> Array:
    """Return the condition numbers of eigenvalues from ARPACK, by finding left eigenvectors of T.

    Their condition numbers in ARPACK's small projection of ``T`` say nothing about these.
    """
    values, largest_value = pairs.values, abs(pairs.values[0])
    right = pairs.vectors()
    right = right / norms(right)[:, None]
    try:
        adjoint_images = T.adjoint_on_coords(right)
    except (TypeError, NotImplementedError):  # It has no adjoint.
        return np.full(len(values), np.nan)

    # No search is needed for a right eigenvector that is a left one too, or for a null vector.
    left_residuals = norms(adjoint_images - values.conj()[:, None] * right)
    is_also_left = left_residuals <= max(1e-8, 10 * pairs.residual) * largest_value
    is_null = np.abs(values) <= 1e-9 * largest_value
    conditions = np.where(is_also_left | is_null, 1.0, np.nan)

    tol = 1e-7 * largest_value
    for count in len(values), 2 * len(values) + 20:  # Many values may share the last modulus.
        if not np.isnan(conditions).any() or 2 * count + 3 > T.shape[0]:
            break
        left_pairs = _pairs_by_arpack(Adjoint(T), count, hermitian=False)
        if np.any(np.abs(left_pairs.values[: len(values)]) > np.abs(values) + tol):
            conditions[-1] = np.nan  # The first search has missed a larger value.
            break
        for j in np.flatnonzero(np.isnan(conditions)):
            matches = np.abs(left_pairs.values - values[j].conj()) <= tol
            if matches.any():
                left_basis = np.linalg.qr(left_pairs.vectors()[matches].T).Q
                conditions[j] = 1 / max(norm(right[j] @ left_basis.conj()), EPS)
    if np.isnan(conditions).any() and can_be_dense(T):
        raise NotSeparated
    # Values that the adjoint does not share are not the leading ones, whatever their residual.
    return np.where(np.isnan(conditions), 1 / EPS, conditions)


def _pairs_by_arpack(T: Form, k: int, hermitian: bool) -> DiscretePairs:
    n, rng = T.shape[0], np.random.default_rng(0)
    rayleigh_ritz = partial(_rayleigh_ritz, T, k, hermitian)
    scale = estimate_scale(T.on_coords, n)
    if not scale:  # Every vector is an eigenvector of the zero operator.
        return rayleigh_ritz(rng.standard_normal((k, n)))

    def apply_deflated(x: Array, known: Array) -> Array:
        return project_out(T.on_coords(project_out(x, known)), known)

    def search_deflated(known: Array, count: int = 1) -> tuple[float, Array]:
        """Return the largest modulus of the deflated operator, and a basis of its vectors."""
        from scipy.linalg import orth
        from scipy.sparse.linalg import eigs, eigsh

        A = scaled_operator(partial(apply_deflated, known=known), None, T.shape, scale, T.dtype)
        start = rng.standard_normal(n)
        if hermitian:
            run = partial(eigsh, A, count, v0=start)
        else:  # The values may come in pairs, and may cluster on a circle.
            run = partial(eigs, A, max(count, 2), v0=start, ncv=min(n, 2 * count + 60))
        values, vectors = run_arpack(run, T, "eigenvalues")
        if np.iscomplexobj(vectors) and not T.is_complex:  # Keep the arithmetic real.
            vectors = np.hstack([vectors.real, vectors.imag])
        basis = vectors if hermitian else orth(vectors, 1e-12)
        return scale * np.abs(values).max(), basis.T

    _, basis = search_deflated(np.empty((0, n)), k)
    pairs = rayleigh_ritz(basis)
    if len(pairs.values) < k:
        if can_be_dense(T):
            raise NotSeparated
        raise np.linalg.LinAlgError(f"Fewer than {k} independent eigenvectors of {T!r} were found.")
    return complete_by_deflation(pairs, apply_deflated, search_deflated, rayleigh_ritz)


def _rayleigh_ritz(T: Form, k: int, hermitian: bool, basis: Array) -> DiscretePairs:
    """Return the leading Ritz pairs of ``T`` in the span of some rows."""
    Q = np.linalg.qr(basis.T).Q
    images = T.on_coords(Q.T)
    projected = images @ Q.conj()
    pairs = _pairs_of_matrix(projected.T, k, hermitian)
    outside_span = images - projected @ Q.T
    residuals = norms(pairs.rows @ outside_span) / (norms(images).max() or 1.0)
    return pairs._replace(rows=pairs.rows @ Q.T, residual=max(float(residuals.max()), EPS))


def _pairs_of_matrix(M: Array, k: int, hermitian: bool) -> DiscretePairs:
    if hermitian:
        values, vectors = np.linalg.eigh(M / 2 + M.T.conj() / 2)
        order = np.argsort(-np.abs(values), kind="stable")[:k]
        return DiscretePairs(values[order], vectors.T[order], np.ones(len(order)))

    scale = norm(M) or 1.0
    A = M / scale
    values, left, right = _lapack_eig(A, None, k)
    right_residual = norm(right @ A.T - values[:, None] * right)
    left_residual = norm(left @ A.conj() - values.conj()[:, None] * left)
    if max(right_residual, left_residual) > 100 * len(M) * EPS:
        # LAPACK's balancing ruins the vectors of a graded matrix. It does not balance a pencil.
        values, left, right = _lapack_eig(A, np.eye(len(M)), k)
    conditions = 1 / np.maximum(np.abs(np.sum(left.conj() * right, axis=1)), EPS)
    if np.iscomplexobj(M):
        return DiscretePairs(values * scale, right, conditions)

    # Choose the phase of each complex vector so that its real and imaginary parts are equally long.
    angles = np.pi / 2 * np.sign(values.imag) - np.angle(np.sum(right**2, axis=1))
    right = right * np.exp(0.5j * angles)[:, None]
    is_second_of_pair = values.imag < 0
    rows = np.where(is_second_of_pair[:, None], np.roll(right, 1, axis=0).imag, right.real)
    values = np.where(np.abs(values.imag) > 64 * EPS, values, values.real) * scale
    if not values.imag.any():
        values = values.real
    return DiscretePairs(values, rows / norms(rows)[:, None], conditions)


def _lapack_eig(A: Array, B: Array | None, k: int) -> tuple[Array, Array, Array]:
    """Return the leading values of ``A x = lambda B x``, and left and right vectors as rows."""
    from scipy.linalg import eig

    values, left, right = eig(A, B, left=True)
    has_pairs = np.isrealobj(A)
    if has_pairs:  # Make the two values exactly conjugate, so that sorting keeps them together.
        values = np.where(values.imag < 0, np.roll(values, 1).conj(), values)
    order = np.argsort(-np.abs(values), kind="stable")
    would_separate_pair = has_pairs and values[order[:k][-1]].imag > 0
    order = order[: k + 1 if would_separate_pair else k]
    return values[order], left.T[order], right.T[order]


def with_standard_signs(pairs: DiscretePairs) -> DiscretePairs:
    """Make the first sizeable entry of each real vector positive, so that all meshes agree.

    A complex vector gets the phase that makes its real part longest, and then the sign of that.
    """
    rows, is_packed = pairs.rows, pairs.values.imag != 0
    if np.iscomplexobj(rows):
        rows = rows * np.exp(-0.5j * np.angle(np.sum(rows**2, axis=1, keepdims=True)))
        is_packed = np.zeros(len(rows), bool)
    magnitudes = np.abs(rows.real)
    first = np.argmax(magnitudes > magnitudes.max(axis=1, keepdims=True) / 100, axis=1)
    flip = (rows.real[np.arange(len(first)), first] < 0) & ~is_packed
    return pairs._replace(rows=np.where(flip[:, None], -rows, rows))
