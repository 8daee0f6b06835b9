"""The closed form against a plain copy, LSQR and NumPy by hand."""

import subprocess
import sys

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

import hsops as hs

from measure import peak_bytes, race, row, size

rng = np.random.default_rng(0)


def problem(shape, dtype="f8", order="C"):
    T = np.asarray(rng.random(shape), dtype, order)
    rows, cols = rng.random(shape[-2]), rng.random(shape[-1])
    return T, rows / rows.sum(), cols / cols.sum()


def by_hand(T, rows, cols):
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


def tiny():
    T, rows, cols = problem((4, 5))
    C = hs.MarginSet(rows, cols)

    def formula():
        y, x = T.sum(1) - rows, T.sum(0) - cols
        return T - ((y - y.sum() / 9) / 5)[:, None] - (x - x.sum() / 9) / 4

    theirs, ours = race(formula, lambda: C.project(T), loops=2000)
    difference = np.abs(formula() - C.project(T)).max()
    row("4 x 5: C.project over NumPy by hand", ours / theirs, f"difference {difference:.0e}")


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
    tiny()
    start_up()
