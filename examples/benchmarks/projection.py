"""Time the closed form against a plain copy, against LSQR, and against its formula in NumPy."""

import subprocess
import sys

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

import hsops as hs

from measure import peak_bytes, race, row, size, timed

rng = np.random.default_rng(0)


def problem(shape, dtype="f8", order="C"):
    T = np.asarray(rng.random(shape), dtype, order)
    rows, cols = rng.random(shape[-2]), rng.random(shape[-1])
    return T, rows / rows.sum(), cols / cols.sum()


def by_hand(T, rows, cols):
    """Return the projection of a matrix or a stack, with float64 sums, to check the answers."""
    m, n = T.shape[-2:]
    y, x = T.sum(-1, dtype=float) - rows, T.sum(-2, dtype=float) - cols
    v = (y - y.sum(-1, keepdims=True) / (m + n)) / n
    u = (x - x.sum(-1, keepdims=True) / (m + n)) / m
    return T - v[..., :, None] - u[..., None, :]


def by_lsqr(T, rows, cols):
    m, n = T.shape
    A = LinearOperator(
        (m + n, m * n),
        matvec=lambda t: np.concatenate([t.reshape(m, n).sum(1), t.reshape(m, n).sum(0)]),
        rmatvec=lambda b: (b[:m, None] + b[m:]).ravel(),
        dtype=float,
    )
    residual = A @ T.ravel() - np.concatenate([rows, cols])
    return T - lsqr(A, residual, atol=1e-12, btol=1e-12)[0].reshape(m, n)


def over_copy(shape, dtype="f8", order="C"):
    T, rows, cols = problem(shape, dtype, order)
    out = np.empty_like(T)
    copy, ours = race(
        lambda: np.copyto(out, T), lambda: hs.project(T, rows=rows, cols=cols, out=out)
    )
    difference = np.abs(out - by_hand(T, rows, cols)).max()
    work = f"{' x '.join(map(str, shape))}, {T.dtype}, {order}: time over np.copyto"
    row(work, ours / copy, f"difference {difference:.0e}, {1e9 * ours / T.size:.2f} ns a cell")


def over_lsqr(n):
    T, rows, cols = problem((n, n))
    out = np.empty_like(T)
    calls = lambda: by_lsqr(T, rows, cols), lambda: hs.project(T, rows=rows, cols=cols, out=out)
    theirs, ours = race(*calls, rounds=5)
    difference = np.abs(calls[0]() - out).max()
    row(f"{n} x {n}: speed over LSQR", theirs / ours, f"difference {difference:.0e}")
    row("  extra memory, in vectors of length m + n", peak_bytes(calls[1]) / (16 * n))


def complex_over_lsqr(n):
    """The matrix, both weights and both targets are complex."""
    rng = np.random.default_rng(0)
    T, other = rng.standard_normal((2, n, n)) + 1j * rng.standard_normal((2, n, n))
    e, f = rng.standard_normal((2, n)) + 1j * rng.standard_normal((2, n))

    def margins(t):
        return np.concatenate([t.reshape(n, n) @ e, f.conj() @ t.reshape(n, n)])

    def adjoint(b):
        return (np.column_stack([b[:n], f]) @ np.array([e.conj(), b[n:]])).ravel()

    A, targets = LinearOperator((2 * n, n * n), margins, adjoint, dtype=complex), margins(other)
    calls = (
        lambda: T - lsqr(A, margins(T) - targets, atol=1e-12, btol=1e-12)[0].reshape(n, n),
        lambda: hs.project(T, rows=targets[:n], cols=targets[n:], e=e, f=f),
    )
    theirs, ours = race(*calls, rounds=5)
    difference = np.abs(calls[0]() - calls[1]()).max()
    row(f"Complex, {n} x {n}: speed over LSQR", theirs / ours, f"difference {difference:.0e}")


def formula(T, rows, cols):
    """Return the projection of one matrix, written with as few calls to NumPy as possible."""
    m, n = T.shape
    y, x = T.sum(1) - rows, T.sum(0) - cols
    return T - ((y - y.sum() / (m + n)) / n)[:, None] - (x - x.sum() / (m + n)) / m


def over_formula(shape):
    """Return the times of project and of C.project over that of the formula, and the difference."""
    T, rows, cols = problem(shape)
    C = hs.MarginSet(rows, cols)
    calls = (
        lambda: formula(T, rows, cols),
        lambda: hs.project(T, rows=rows, cols=cols),
        lambda: C.project(T),
    )
    theirs, *ours = race(*calls, loops=size(1 + 10**6 // (T.size + 4000), 1))
    difference = max(np.abs(call() - calls[0]()).max() for call in calls)
    return *(seconds / theirs for seconds in ours), difference


def small():
    sizes = [4, 8, 16, 17, 30, 64, 100, 101, 128, 129, 160, 161, 200, 300, 511]
    *ratios, differences = np.transpose([over_formula((n, n)) for n in sizes])
    for name, ratio in zip(("project", "C.project"), ratios, strict=True):
        worst_size = sizes[ratio.argmax()]
        remark = f"at {worst_size}; best {ratio.min():.2f}, difference {max(differences):.0e}"
        row(f"{name}, n from 4 to 511: worst time over NumPy by hand", ratio.max(), remark)
    row("4 x 5: C.project over NumPy by hand", over_formula((4, 5))[1])


def several(n, k=4):
    """Time the projection with k vectors on each side: the monomials of degree below k."""
    T, E = rng.random((n, n)), np.vander(np.linspace(0, 1, n), k)
    S, out = rng.random((n, n)), np.empty_like(T)
    rows, cols = S @ E, S.T @ E

    def ours():
        return hs.project(T, rows=rows, cols=cols, e=E, f=E, out=out)

    def margins(t):
        return np.concatenate([t.reshape(n, n) @ E, t.reshape(n, n).T @ E], axis=None)

    def adjoint(b):
        y, x = b.reshape(2, n, k)
        return (np.hstack([y, E]) @ np.hstack([E, x]).T).ravel()

    copy, once = race(lambda: np.copyto(out, T), ours)
    row(f"{n} x {n}, {k} vectors a side: time over np.copyto", once / copy)
    A = LinearOperator((2 * k * n, n * n), margins, adjoint, dtype=float)
    (change, _, steps, *_), theirs = timed(lambda: lsqr(A, A @ (T - S).ravel(), 0, 1e-12, 1e-12))
    difference = np.abs(T - change.reshape(n, n) - ours()).max()
    row("  speed over LSQR", theirs / once, f"{steps} steps, difference {difference:.0e}")
    row("  extra memory, in (k + l)(m + n) numbers", peak_bytes(ours) / (8 * 2 * k * 2 * n))


def start_up():
    ours = "import hsops, numpy; hsops.project(numpy.ones((4, 5)), rows=5, cols=4)"
    bare, full = race(
        lambda: subprocess.run([sys.executable, "-c", "import numpy"], check=True),
        lambda: subprocess.run([sys.executable, "-c", ours], check=True),
    )
    row("New process that projects, over one that imports NumPy", full / bare)


if __name__ == "__main__":
    n, long = size(4000, 600), size(200_000, 6000)
    for dtype in "f8", "f4":
        for order in "CF":
            over_copy((n, n), dtype, order)
    for dtype in "f8", "f4":
        over_copy((long, 50), dtype)
        over_copy((50, long), dtype)
        over_copy((long // 2, 4, 5), dtype)
    for times in 2, 3:
        over_copy((times * n, times * n))
    over_lsqr(n)
    complex_over_lsqr(n // 2)
    several(n)
    small()
    start_up()
