"""Eigenvalues and eigenfunctions of the operator that was meant, and not only of its matrix."""

from __future__ import annotations

from bisect import bisect_left
from functools import partial
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, by_parts, norms
from hsops.algebra._form import Form
from hsops.equations._nystrom import SAME, Nystrom, has_formula
from hsops.equations._pairs import Pairs, eigenpairs
from hsops.equations._resolution import misfit_of_terms, relative, settled, warn_if_unresolved
from hsops.errors import ConvergenceWarning, _warn
from hsops.spaces._discrete import Indices
from hsops.spaces._space import rule_of, transfer
from hsops.spaces._vector import Vector, with_formula


class Eigenpairs(NamedTuple):
    """Eigenvalues by falling modulus, and a unit Vector for each."""

    values: Array
    vectors: tuple[Vector, ...]


class _Found(NamedTuple):
    T: Form
    values: Array
    vectors: Array  #: Values at the nodes, complex if they must be.
    doubts: Array


def eig(T: Form, k: int, tol: float | None) -> Eigenpairs:
    """Return the ``k`` leading eigenpairs, on finer spaces if ``tol`` asks for them."""
    ask = partial(_ask, k)
    found = ask(T) if tol is None else settled(ask, partial(_change, tol), (T,), tol, "eig")
    T, values, z, doubts = found
    vectors, top = [T.domain.element(own) for own in z.real], abs(values[0]) or 1.0
    g = np.asarray(0.0 if T.multiplier is None else T.multiplier)
    shares = np.abs(values - (0 if g.ndim else g)) / top
    clear = np.flatnonzero(shares > 1e-6)  # Dividing by the others would magnify rounding.
    least = np.abs(values[clear]).clip(1e-6 * top).min(initial=top)
    error = misfit_of_terms(T) / least if tol is None else 0.0
    if has_formula(T) and not g.ndim:
        if T.split and tol is None and len(clear):
            error = max(error, _gaps(found, clear, np.ones(k))[1])

        def needs_formula(last: int) -> bool:
            return bool(_gaps(found, clear[: last + 1], shares)[0] * shares[clear[0]] > SAME)

        if len(clear) and needs_formula(len(clear) - 1):
            for j in clear[bisect_left(range(len(clear) - 1), True, key=needs_formula) :]:
                vectors[j] = with_formula(vectors[j], Nystrom(T, z[j], shift=values[j]))
    warn_if_unresolved(T, error)
    if g.ndim and not isinstance(rule_of(T.domain), Indices):
        within = (values.imag == 0) & (values.real >= g.min()) & (values.real <= g.max())
        _warn_of(
            values, within, "lies among the values of the Multiplication, and may be no eigenvalue"
        )
    _warn_of(values, doubts > 1e-9, "is defective or nearly so, and rounding has moved it far")
    return Eigenpairs(values, tuple(vectors))


def _gaps(found: _Found, which: Array, weights: Array) -> tuple[float, float]:
    """Hold some formulas against their interpolants, all at once in one combination.

    Cosines mix them so that no gaps cancel. Each is divided by its own ``value - g`` beforehand,
    and the shift makes the common denominator 1.
    """
    T, z, weights = found.T, found.vectors[which], weights[which] * np.cos(which)
    g = float(0.0 if T.multiplier is None else T.multiplier)
    mixed = Nystrom(T, weights / (found.values[which] - g) @ z, shift=g + 1)
    return mixed.gaps((weights @ z).real)


def _warn_of(values: Array, which: Array, what: str) -> None:
    if which.any():
        _warn(f"The eigenvalue {values[which][0]:.6g} {what}.", ConvergenceWarning)


def _ask(k: int, T: Form) -> _Found:
    pairs = _signed(eigenpairs(T, k))
    vectors = by_parts(T.domain.unwhitened, pairs.vectors())
    return _Found(T, pairs.values[:k], vectors[:k], pairs.doubts[:k])


def _signed(pairs: Pairs) -> Pairs:
    """Make the first clear entry of each real vector positive, at any resolution."""
    sizes = np.abs(pairs.rows)
    first = np.argmax(sizes > sizes.max(axis=1, keepdims=True) / 100, axis=1)
    flip = (pairs.rows[np.arange(len(first)), first] < 0) & (pairs.values.imag == 0)
    return pairs._replace(rows=np.where(flip[:, None], -pairs.rows, pairs.rows))


def _change(tol: float, coarse: _Found, fine: _Found) -> tuple[float, Array]:
    """Compare the values, and try the coarse vectors on the fine operator: they are not unique."""
    X = fine.T.domain
    z = by_parts(lambda part: transfer(part, coarse.T.domain, X), coarse.vectors)
    residuals = by_parts(fine.T.apply, z) - coarse.values[:, None] * z
    # What rounding does to a small value is no reason to refine.
    sizes = np.maximum(np.abs(fine.values), abs(fine.values[0]) * min(100 * EPS / (tol or 1), 1))
    error, where = relative(residuals, sizes * norms(by_parts(X.whitened, z)), X)
    moves = np.abs(np.abs(fine.values) - np.abs(coarse.values)) / np.where(sizes > 0, sizes, 1)
    return max(error, float(moves.max())), where
