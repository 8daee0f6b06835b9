"""Errors against n, beside plain Gauss quadrature, and the cost of kernels and sparse matrices."""

from functools import partial

import numpy as np
import scipy.sparse
from scipy.special import beta, xlogy

import hsops as hs

from measure import peak_bytes, race, row, size, timed

Y = np.linspace(0.01, 0.99, 981)
KERNELS = {  # Each with its row margin.
    "exp(x y)": (lambda y, x: np.exp(x * y), np.expm1(Y) / Y),
    "min(x, y)": (np.minimum, Y - Y**2 / 2),
    "1 where x < y": (lambda y, x: x < y, Y),
    "log|x - y|": (lambda y, x: np.log(abs(x - y)), xlogy(Y, Y) + xlogy(1 - Y, 1 - Y) - 1),
}


def margin_error(K, margin):
    return np.abs((K @ K.domain.element(1))(Y) - margin).max()


def errors_against_n():
    print(f"Largest error of the margin in [0.01, 0.99]\n{'kernel':<16}{'n':>5}", end="")
    print(f"{'plain Gauss':>14}{'split':>10}{'error()':>10}{'build (s)':>11}")
    for name, (k, margin) in KERNELS.items():
        for n in size([8, 16, 32, 64, 128], [8]):
            X = hs.L2(0, 1, n)
            # One more node in y, so that the plain rule does not land on the diagonal.
            plain = margin_error(hs.KernelOperator(k, X, hs.L2(0, 1, n + 1)), margin)
            K, seconds = timed(lambda k=k, X=X: hs.KernelOperator(k, X, singular="diagonal"))
            figures = f"{plain:>14.1e}{margin_error(K, margin):>10.1e}{K.error():>10.1e}"
            print(f"{name:<16}{n:>5}{figures}{seconds:>11.2f}")


def known_values():
    X, y = hs.L2(0, 1, 64), Y[::10, None]
    (k, g), (log, log_margin) = KERNELS["exp(x y)"], KERNELS["log|x - y|"]
    K, g = hs.KernelOperator(k, X), g[::10, None]
    exact = k(y, y.T) + 1 - g - g.T + 1.3179021514544039
    row("exp(x y): squared norm", abs(K.norm() ** 2 - 1.8419357552702060))
    row("  projected kernel", np.abs(hs.project(K, rows=1, cols=1).kernel(y, y.T) - exact).max())
    K, g = hs.KernelOperator(np.minimum, X, singular="diagonal"), y - y**2 / 2
    values, exact = 1 / ((np.arange(5) + 0.5) * np.pi) ** 2, np.minimum(y, y.T) - g - g.T + 1 / 3
    row("min(x, y): five singular values", np.abs(K.svd(5).values - values).max())
    row("  projected kernel", np.abs(hs.project(K, rows=0, cols=0).kernel(y, y.T) - exact).max())
    K = hs.KernelOperator(log, X, singular="diagonal")
    row("log|x - y|: total", abs((K @ X.element(1)).inner(1) + 1.5))
    steps = 0.25 ** np.arange(1, 6)
    K = hs.KernelOperator(log, hs.L2(0, 1, 32, breaks=[*steps, *(1 - steps)]), singular="diagonal")
    row(f"  margin on {K.domain.dim} graded nodes", margin_error(K, log_margin))


def split_cost():
    """Time a split kernel. To compare two versions, run this function with each installed."""
    for name in "min(x, y)", "1 where x < y", "log|x - y|":

        def build_and_solve(k=KERNELS[name][0]):
            X = hs.L2(0, 1, size(64, 8))
            K = hs.KernelOperator(k, X, singular="diagonal")
            return (hs.Identity(X) - K / 2).solve(1)

        (seconds,) = race(build_and_solve)
        row(f"Build and solve the split kernel {name}, in ms", 1000 * seconds)


def weakly_singular_errors():
    print(f"Errors in the solution y^(1 - a) of Abel's equation\n{'a':>5}{'tol':>8}", end="")
    print(f"{'y = 1e-6':>10}{'y = 0.01':>10}{'y = 1':>10}{'nodes':>7}{'seconds':>9}")
    X, y = hs.L2(0, 1), np.array([1e-6, 0.01, 1])
    for a, tol in size([(0.5, 1e-8), (0.75, 1e-5), (0.9, 1e-5), (0.99, 1e-5)], [(0.5, 1e-2)]):
        A, b = hs.WeaklySingularOperator(lambda y, x, a=a: (x < y) / abs(y - x) ** a, X), 1 - a

        def f(y, b=b):
            return y**b + beta(b + 1, b) * y ** (2 * b)

        u, seconds = timed(partial((hs.Identity(X) + A).solve, f, tol))
        errors = "".join(f"{error:>10.0e}" for error in np.abs(u(y) - y**b))
        print(f"{a:>5}{tol:>8.0e}{errors}{u.space.dim:>7}{seconds:>9.1f}")


def smooth_cost(n):
    X, k = hs.L2(0, 1, n), KERNELS["exp(x y)"][0]
    once, ours = race(
        lambda: k(X.nodes[:, None], X.nodes),
        lambda: hs.project(hs.KernelOperator(k, X), rows=1, cols=1),
    )
    row(f"Build and project at n = {n}, over evaluating the kernel", ours / once)
    row(
        "  peak memory of the build, over the matrix",
        peak_bytes(lambda: hs.KernelOperator(k, X)) / (8 * n * n),
    )


def low_rank_cost(n, rank=20):
    T, ones = hs.LowRank(*np.random.default_rng(0).standard_normal((2, rank, n))), np.ones(n)
    margins, ours = race(lambda: (T @ ones, T.H @ ones), lambda: hs.project(T, rows=1, cols=1))
    row(f"Project a LowRank of rank {rank}, over its margins", ours / margins)


def random_sparse(n):
    rng = np.random.default_rng(0)
    return scipy.sparse.csr_array((rng.random(10 * n), rng.integers(n, size=(2, 10 * n))), (n, n))


def sparse_growth(n):
    small, large = (partial(project_and_norm, random_sparse(own)) for own in (n // 10, n))
    small, large = race(small, large)
    row(f"Sparse project and norm: time at {10 * n:,} entries over {n:,}", large / small)


def project_and_norm(S):
    return hs.project(S, rows=1, cols=1).norm()


def sparse_cost(n):
    S, ones = random_sparse(n), np.ones(n)
    calls = lambda: (S @ ones, S.T @ ones), lambda: hs.project(S, rows=1, cols=1)
    products, ours = race(*calls)
    memory = f"{peak_bytes(calls[1]) / 1e6:.0f} MB beside the input"
    row(f"Project a sparse {n} x {n}, over its two products", ours / products, memory)


if __name__ == "__main__":
    errors_against_n()
    print("\nErrors at n = 64")
    known_values()
    print()
    weakly_singular_errors()
    print()
    split_cost()
    smooth_cost(size(2000, 100))
    low_rank_cost(size(200_000, 1000))
    sparse_cost(size(10**6, 1000))
    sparse_growth(size(10**6, 1000))
