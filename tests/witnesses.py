"""Slow and simple reference solutions, computed without hsops."""

import subprocess
import sys
import textwrap
import tracemalloc

import clarabel
import numpy as np
import scipy.linalg
import scipy.sparse


def kronecker_form(e, f, GX=None, GY=None):
    """Return the dense matrix that takes ``M.ravel()`` to the values of ``(T e, conj(T* f))``."""
    m, n = len(f), len(e)
    GX, GY = np.eye(n) if GX is None else GX, np.eye(m) if GY is None else GY
    return np.vstack([np.kron(np.eye(m), e), np.kron(np.conj(GY @ f), np.linalg.inv(GX))])


def weighted_pinv(e, f, GX, GY):
    """Return the pseudoinverse of ``kronecker_form`` in the norms of the Gram matrices."""
    LX, LY = scipy.linalg.cholesky(GX), scipy.linalg.cholesky(GY)
    from_coords, to_coords = np.kron(np.linalg.inv(LY), LX.T), scipy.linalg.block_diag(LY, LX)
    A = to_coords @ kronecker_form(e, f, GX, GY) @ from_coords
    return from_coords @ np.linalg.pinv(A, rtol=1e-11) @ to_coords


def dense_projection(T, rows, cols, e=None, f=None):
    m, n = T.shape
    A = kronecker_form(np.ones(n) if e is None else e, np.ones(m) if f is None else f)
    residual = A @ T.ravel() - np.concatenate([rows, cols])
    return T - (np.linalg.pinv(A, rtol=1e-11) @ residual).reshape(m, n)


def several_form(e, f):
    """Return the dense matrix of ``A`` for vectors in the columns of ``e`` and ``f``."""
    rows = [np.kron(np.eye(len(f)), column) for column in e.T]
    return np.vstack(rows + [np.kron(column, np.eye(len(e))) for column in f.conj().T])


def flat_targets(rows, cols):
    return np.concatenate([np.transpose(rows), np.transpose(cols)], axis=None)


def several_projection(T, rows, cols, e, f=None):
    A = several_form(e, np.ones((len(T), 1)) if f is None else f)
    residual = A @ T.ravel() - flat_targets(rows, cols)
    return T - (np.linalg.pinv(A, rtol=1e-11) @ residual).reshape(T.shape)


def two_step_projection(T, rows, cols, e, f):
    """Project onto the row constraints and then the column ones. The two projections commute."""
    T = T - (T @ e - rows)[..., None] * e / (e @ e)
    return T - f[:, None] * (f @ T - cols)[..., None, :] / (f @ f)


def quadratic_program(T, rows, cols, e=None, f=None, lower=-np.inf, upper=np.inf, variance=1.0):
    """Return Clarabel's nearest matrix, or None if it finds that there is none."""
    m, n = T.shape
    A = kronecker_form(np.ones(n) if e is None else e, np.ones(m) if f is None else f)
    given = np.repeat([rows is not None, cols is not None], [m, n])
    b = np.concatenate([[], *(target for target in (rows, cols) if target is not None)])
    cells = (np.broadcast_to(c, T.shape).ravel() for c in (T, variance, lower, upper))
    x = least_squares_within(A[given], b, *cells)
    return x if x is None else x.reshape(m, n)


def least_squares_within(A, b, t, variance, lower, upper):
    """Return Clarabel's nearest vector to ``t`` with ``A x = b``, or None if there is none."""
    eye, fixed = np.eye(len(t)), variance == 0
    weights = 1 / np.where(fixed, 1, variance)
    below, above = np.isfinite(lower), np.isfinite(upper)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.diag(weights)),
        -weights * t,
        scipy.sparse.csc_matrix(np.vstack([A, eye[fixed], -eye[below], eye[above]])),
        np.concatenate([b, t[fixed], -lower[below], upper[above]]),
        [
            clarabel.ZeroConeT(len(b) + fixed.sum()),
            clarabel.NonnegativeConeT(below.sum() + above.sum()),
        ],
        settings,
    ).solve()
    return None if "Infeasible" in str(solution.status) else np.array(solution.x)


def sweeps(T, margins):
    """Scale to each margin in turn until nothing changes: iterative proportional fitting."""
    x, axes = np.array(T, float), list(range(np.ndim(T)))
    for _ in range(100_000):
        before = x
        for key, target in margins.items():
            sums = np.einsum(x, axes, key)
            x = np.einsum(x, axes, target / np.where(sums > 0, sums, 1), key, axes)
        if np.all(np.abs(x - before) <= 1e-14 * x):
            return x
    raise AssertionError("The sweeps have not converged.")


def in_new_process(code, **options):
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=240,
        **options,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def peak_memory(call):
    call()  # The first call may import modules and fill caches, which is not what we measure.
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
