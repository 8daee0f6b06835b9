"""Equations and spectra, beside the same by hand in NumPy and SciPy."""

import numpy as np
import scipy.linalg

import hsops as hs

from measure import race, row, size


def love(y, x):
    return 1 / np.pi / (1 + (x - y) ** 2)


def wave(y, x):
    return np.exp(5j * (x - y) ** 2) / 4


def smooth_equation(n, k=love, task="Build and solve"):
    X = hs.L2(-1, 1, n)
    x, w = X.nodes, X.weights
    by_hand, ours = race(
        lambda: scipy.linalg.solve(np.eye(n) - k(x[:, None], x) * w, np.ones(n)),
        lambda: (hs.Identity(X) - hs.KernelOperator(k, X)).solve(1),
        rounds=9,
        loops=1 + 1000 // n,
    )
    row(f"{task} at n = {n}, over the same by hand", ours / by_hand)


def smooth_system(n):
    X = hs.L2(-1, 1, n)
    x, w = X.nodes, X.weights
    kernels = [
        [love, lambda y, x: np.exp(-((x - y) ** 2)) / 4],
        [lambda y, x: np.cos(x * y) / 4, lambda y, x: 1 / (9 + x + y)],
    ]

    def with_numpy():
        K = np.block([[k(x[:, None], x) * w for k in ks] for ks in kernels])
        return scipy.linalg.solve(np.eye(2 * n) - K, np.append(np.ones(n), np.sin(x)))

    def with_blocks():
        K = hs.block([[hs.KernelOperator(k, X) for k in ks] for ks in kernels])
        return (hs.Identity(K.domain) - K).solve((1, np.sin))

    np.testing.assert_allclose(with_blocks().values, with_numpy(), atol=1e-10)
    by_hand, ours = race(with_numpy, with_blocks, rounds=9)
    row(f"A 2 x 2 system at n = {n}, over the same by hand", ours / by_hand, f"{ours:.2f} s")


def eigenpairs(n):
    X = hs.L2(-1, 1, n)
    for name, k in ("Love's kernel", love), ("exp(-|x - y|)", lambda y, x: np.exp(-abs(x - y))):
        K, roots = hs.KernelOperator(k, X), np.sqrt(X.weights)
        M = roots[:, None] * k(X.nodes[:, None], X.nodes) * roots
        whole, ten, ours = race(
            lambda M=M: scipy.linalg.eigh(M),
            lambda M=M: scipy.linalg.eigh(M, subset_by_index=[n - 10, n - 1]),
            lambda K=K: K.eig(10),
            rounds=3,
        )
        remark = f"{ten / ours:.3g} over eigh for those ten"
        row(f"Ten eigenpairs of {name} at n = {n}: speed over eigh", whole / ours, remark)


def identity_plus_low_rank(n):
    def solver(n):
        V, U = np.random.default_rng(0).standard_normal((2, 10, n)) / n**0.5
        Id, L, f = hs.Identity(hs.Euclidean(n)), hs.LowRank(V, U), np.ones(n)
        return lambda: (Id + L).solve(f)

    small, large = race(solver(n // 10), solver(n), rounds=5)
    row(
        f"Identity plus rank 10: time at {n:,} over {n // 10:,}",
        large / small,
        f"{large:.2f} s",
    )


def slowest_on_default_nodes():
    """Time the results that take most integrals, beside building one split kernel."""
    X = hs.L2(0, 1, size(64, 8))
    Id = hs.Identity(X)

    def split(k):
        return hs.KernelOperator(k, X, singular="diagonal")

    def green(y, x):
        return np.minimum(x, y) - x * y

    def sine(y, x):
        return (np.sin(x) * np.cos(y) - np.cos(x) * np.sin(y)) / (x - y) / np.pi

    calls = {
        "Trace of a resolvent": lambda: ((Id - split(green)).inv() - Id).kernel_trace(),
        "Determinant of a 0/0 kernel": lambda: (Id - split(sine)).det(),
        "Volterra equation that grows to e^100": lambda: (
            Id - split(lambda y, x: size(100, 1) * (x < y))
        ).solve(1),
    }
    for name, call in calls.items():
        build, ours = race(lambda: split(green), call, rounds=3)
        row(f"{name}, over building a split kernel", ours / build, f"{ours:.2f} s")


def split_kernel(n):
    X, rng = hs.L2(0, 1, n), np.random.default_rng(0)
    y, x = rng.random((2, 10**6))
    for name, k in ("min(x, y)", np.minimum), ("log|x - y|", lambda y, x: np.log(abs(x - y))):
        million, ours = race(
            lambda k=k: k(y, x), lambda k=k: hs.KernelOperator(k, X, singular="diagonal"), rounds=5
        )
        row(f"Split {name} at n = {n}, over a million values", ours / million, f"{ours:.3f} s")


if __name__ == "__main__":
    smooth_equation(64)
    smooth_equation(size(2000, 50))
    smooth_equation(size(2000, 50), wave, "Build and solve a complex kernel")
    smooth_system(size(1000, 20))
    eigenpairs(size(2000, 150))
    identity_plus_low_rank(size(10**6, 2000))
    split_kernel(size(128, 8))
    slowest_on_default_nodes()
