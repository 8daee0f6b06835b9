"""Conjugate gradients and GMRES, with a check of the residual that comes back."""

from __future__ import annotations

from functools import partial

import numpy as np

from hsops._arrays import EPS, Array, norm
from hsops.algebra._compound import leaves, terms_of
from hsops.algebra._form import Form
from hsops.algebra._krylov import is_symmetric, scaled
from hsops.algebra._reading import Action
from hsops.algebra._stored import Diagonal, Matrix
from hsops.errors import ConvergenceWarning, _warn

MAX_STEPS = 20_000


def rounding(T: Form) -> float:
    """Return the relative error of a product with an operator."""
    matrices = (S.M for S in leaves(T) if isinstance(S, Matrix))
    return max((M.rounding for M in matrices if isinstance(M, Action)), default=EPS)


def iterate(S: Form, b: Array, size: float) -> Array:
    """Solve for one vector of coordinates. Return NaN if ``S`` turns out to be singular."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import cg, gmres

    n, eps = len(b), rounding(S)

    def product(x: Array) -> Array:  # A breakdown gives NaN, which is no fault of the operator.
        return S.on_coords(x) if np.isfinite(x).all() else x

    unit = scaled(product, None, S.shape, size or 1.0)
    g = np.abs(sum(c * T.g for c, T in terms_of(S) if isinstance(T, Diagonal)))
    M = diags_array(g.max() / g) if g.ndim and g.all() else None
    restart = int(np.clip(2**25 // n, 20, 100))
    methods = [partial(gmres, restart=restart, maxiter=1)] * max(MAX_STEPS // restart, 1)
    if is_symmetric(S.on_coords, n):  # If it is not definite, GMRES finishes the work.
        methods.insert(0, partial(cg, maxiter=min(2 * n, MAX_STEPS)))

    x, residual = np.zeros(n), b
    for method in methods:
        left, goal = norm(residual), 16 * eps * (norm(b) + size * norm(x))
        if left <= goal:
            break
        with np.errstate(all="ignore"):
            step = method(unit, residual / left, rtol=goal / left / 4, M=M)[0] * left / size
        if np.isfinite(step).all() and norm(new := b - S.on_coords(x + step)) < left:
            x, residual = x + step, new
        if method.func is gmres and norm(residual) > 0.99 * left:
            break
    if (left := norm(residual)) > 1000 * eps * (norm(b) + size * norm(x)):
        if norm(S.on_coords(residual / left)) <= 1e4 * eps * size:
            return np.full(n, np.nan)
        _warn(
            f"GMRES stalled at a relative residual of {left / norm(b):.1e}, so the result does not "
            "solve the equation. The operator may be singular; lstsq takes any. If it fits in "
            "memory, give it as a dense or sparse matrix.",
            ConvergenceWarning,
        )
    return x
