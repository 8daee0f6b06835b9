"""rescale against POT, ipfn and RAS by hand; and what soft totals, skipna and gradients cost.

POT and ipfn come with the extra hsops[bench].
"""

import contextlib
import importlib.util
import io
import warnings
from functools import partial

import numpy as np
import scipy.sparse

import hsops as hs

from measure import peak_bytes, race, row, size, timed

ENOUGH = 1e-9  # The relative error in a margin at which each side may stop.
warnings.simplefilter("ignore")


def squared_distances(n, rng):
    a, b = rng.random((2, n, 2))
    return ((a[:, None] - b) ** 2).sum(-1)


def moved_table(n, rng):
    T = rng.lognormal(size=(n, n))
    rows, cols = (T.sum(axis) * rng.uniform(0.8, 1.2, n) for axis in (1, 0))
    return T, rows, cols * (rows.sum() / cols.sum())


def transport(n, eps):
    import ot

    cost, ones = squared_distances(n, np.random.default_rng(0)), np.ones(n)

    def ours():
        return hs.rescale(cost / -eps, rows=1, cols=1, log=True, rtol=ENOUGH).x

    ratios, exact = {}, ours()
    # POT's other methods work on logarithms, or one line at a time, and are slower by far.
    for method in "sinkhorn", "sinkhorn_stabilized":
        # POT stops on the Euclidean norm of the errors, so this is as loose as can be allowed.
        options = {"method": method, "stopThr": ENOUGH * n**0.5, "numItermax": int(10 / eps)}

        def theirs(options=options):
            return ot.sinkhorn(ones, ones, cost, eps, **options)

        if np.abs(theirs() - exact).max() < 1e-6:
            slow, quick = race(theirs, ours, rounds=5, warm_up=False)
            ratios[method] = slow / quick
    best = min(ratios, key=ratios.get)
    row(f"Entropic transport, eps {eps:g}: speed over POT", ratios[best], best)


def ras(n):
    T, s, r = moved_table(n, np.random.default_rng(0))

    def by_hand():
        u = s / T.sum(1)
        while True:
            v = r / (u @ T)
            before, u = u, s / (T @ v)
            if np.abs(u / before - 1).max() < ENOUGH:
                return u[:, None] * T * v

    theirs, ours = race(by_hand, lambda: hs.rescale(T, rows=s, cols=r, rtol=ENOUGH), rounds=41)
    row("Log-normal table: speed over RAS by hand", theirs / ours)


def three_ways(n):
    from ipfn.ipfn import ipfn

    T, later = np.random.default_rng(0).lognormal(size=(2, n, n, n))
    margins = {(0, 1): later.sum(2), (0, 2): later.sum(1), (1, 2): later.sum(0)}
    given = list(margins.values()), list(map(list, margins))
    with contextlib.redirect_stdout(io.StringIO()):
        X, theirs = timed(
            ipfn(T.copy(), *given, convergence_rate=ENOUGH, rate_tolerance=0).iteration
        )
    (ours,) = race(lambda: hs.rescale(T, margins=margins, rtol=ENOUGH), rounds=5)
    off = np.abs(X / hs.rescale(T, margins=margins).x - 1).max()
    row(f"{n} x {n} x {n}: speed over ipfn", theirs / ours, f"they differ by {off:.0e}")


def as_they_come(n):
    rng = np.random.default_rng(0)
    T, s, r = moved_table(n, rng)
    holed, soft = np.where(rng.random(T.shape) < 0.1, np.nan, T), hs.Totals(r, variance=n)
    for name, conditions in {
        "no conditions": lambda T: {},
        "lower=0": lambda T: {"lower": 0},
        "lower=0, variance=T": lambda T: {"lower": 0, "variance": T},
    }.items():
        plain, *others = race(
            lambda c=conditions: hs.nearest(T, rows=s, cols=r, **c(T)),
            lambda c=conditions: hs.nearest(T, rows=s, cols=soft, **c(T)),
            lambda c=conditions: hs.nearest(holed, rows=s, cols=r, skipna=True, **c(holed)),
        )
        for work, own in zip(("Soft totals", "skipna"), others, strict=True):
            row(f"{work}, {name}: time over the plain problem", own / plain)


def backward(n):
    import jax

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    (T, s, r), g = moved_table(n, rng), jax.numpy.asarray(rng.normal(size=(n, n)))
    for name, (start, solve) in {
        "nearest, Birkhoff": (
            rng.normal(size=(n, n)),
            lambda T: hs.nearest(T, rows=1, cols=1, lower=0).x,
        ),
        "nearest, table": (T, lambda T: hs.nearest(T, rows=s, cols=r, lower=0).x),
        "rescale, transport": (
            -100 * squared_distances(n, rng),
            lambda T: hs.rescale(T, rows=1, cols=1, log=True).x,
        ),
        "rescale, table": (T, lambda T: hs.rescale(T, rows=s, cols=r).x),
    }.items():
        start = jax.numpy.asarray(start)
        pull = jax.vjp(solve, start)[1]
        there, back = race(
            lambda f=solve, T=start: f(T).block_until_ready(),
            lambda f=pull: f(g)[0].block_until_ready(),
        )
        row(f"Backward pass of {name}: time over the forward one", back / there)


def sparse_growth(cells):
    figures = []
    for count in cells // 10, cells:
        rng, n = np.random.default_rng(0), count // 20
        where = np.arange(count) // 20, rng.integers(n, size=count)
        S = scipy.sparse.csr_array((rng.lognormal(size=count), where), (n, n))
        later = S.copy()
        later.data *= rng.lognormal(size=S.nnz)

        solve = partial(hs.rescale, S, rows=later.sum(1), cols=later.sum(0))
        figures.append((race(solve, rounds=1)[0], peak_bytes(solve)))
    (once, _), (tenfold, memory) = figures
    remark = f"{tenfold:.1f} s, {memory / cells:.0f} bytes a cell"
    row(f"Sparse rescale at {cells:,} cells over a tenth of them: time", tenfold / once, remark)


if __name__ == "__main__":
    n = size(1000, 30)
    if importlib.util.find_spec("ot"):
        transport(n, size(1e-2, 1e-1))
        transport(n, size(1e-3, 1e-1))
    ras(n)
    if importlib.util.find_spec("ipfn"):
        three_ways(size(100, 5))
    as_they_come(n)
    if importlib.util.find_spec("jax"):
        backward(n)
    sparse_growth(size(10**7, 10**4))
