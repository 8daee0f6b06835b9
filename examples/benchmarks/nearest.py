"""nearest against RegOT, POT and linprog. The first two come with the extra hsops[bench]."""

import importlib.util
import warnings

import numpy as np
import scipy.optimize
import scipy.sparse

import hsops as hs

from measure import peak_bytes, race, row, size, timed

ENOUGH = 1e-9  # The margin error at which a peer may stop.
warnings.simplefilter("ignore")


def birkhoff(n, rng):
    return rng.standard_normal((n, n)), np.ones(n), np.ones(n)


def transport(n, rng):
    a, b = rng.random((2, n, 2))
    return -100 * ((a[:, None] - b) ** 2).sum(-1), np.ones(n), np.ones(n)


def table(n, rng):
    T = rng.lognormal(size=(n, n))
    rows, cols = (T.sum(axis) * rng.uniform(0.8, 1.2, n) for axis in (1, 0))
    return T, rows, cols * (rows.sum() / cols.sum())


def peers(T, s, r):
    if importlib.util.find_spec("regot"):
        import regot

        M = np.asfortranarray(-T)
        for solver in regot.qrot_grssn, regot.qrot_assn:
            yield f"RegOT {solver.__name__}", lambda f=solver: f(M, s, r, 1.0, ENOUGH, 1000).plan
    if importlib.util.find_spec("ot"):
        import ot

        options = {"reg_type": "l2", "stopThr": 1e-15, "numItermax": 1000}
        yield "POT", lambda: ot.smooth.smooth_ot_dual(s, r, -T, 1.0, **options)


def against_peers(make, n):
    T, s, r = make(n, np.random.default_rng(0))
    solvers = {"hsops": lambda: hs.nearest(T, rows=s, cols=r, lower=0).x, **dict(peers(T, s, r))}
    times, ours = {}, solvers["hsops"]()
    print(f"{make.__name__}, {n} x {n}")
    for name, solve in solvers.items():
        X, once = timed(solve)
        times[name] = once if once > 2 else race(solve, rounds=5, warm_up=False)[0]
        error = max(np.abs(X.sum(1) - s).max(), np.abs(X.sum(0) - r).max())
        row(
            f"  {name}: seconds",
            times[name],
            f"margin error {error:.0e}, off by {abs(X - ours).max():.0e}",
        )
    if len(times) > 1:
        own = times.pop("hsops")
        row("  speed over the fastest peer", min(times.values()) / own)


def rounding(n):
    rng = np.random.default_rng(0)
    T = 100 * rng.random((n, n))
    s, r = np.rint(T.sum(1)), np.rint(T.sum(0))
    gap = int(s.sum() - r.sum())
    r[: abs(gap)] += np.sign(gap)
    floor, eye, ones = np.floor(T), scipy.sparse.eye_array(n), np.ones((1, n))
    A = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    b = np.concatenate([s - floor.sum(1), r - floor.sum(0)])

    def by_linprog():  # Rounding a cell up rather than down costs 1 - 2 * fraction more.
        up = scipy.optimize.linprog((1 - 2 * (T - floor)).ravel(), A_eq=A, b_eq=b, bounds=(0, 1)).x
        return floor + up.reshape(n, n)

    def by_hsops():
        return hs.nearest(T, rows=s, cols=r, lower=floor, upper=np.ceil(T), integer=True).x

    theirs, ours = race(by_linprog, by_hsops, rounds=5)
    difference = ((by_hsops() - T) ** 2).sum() - ((by_linprog() - T) ** 2).sum()
    row(
        f"Rounding {n} x {n}: speed over linprog",
        theirs / ours,
        f"costs differ by {difference:.0e}",
    )


def growth(n):
    small, large = (birkhoff(k, np.random.default_rng(0))[0] for k in (n, 10 * n))
    calls = [lambda T=T: hs.nearest(T, rows=1, cols=1, lower=0) for T in (small, large)]
    once, tenfold = (race(call, rounds=3)[0] for call in calls)
    extra = f"extra memory {peak_bytes(calls[1]) / large.nbytes - 1:.2f} of the table's"
    row(f"Birkhoff at {10 * n} over {n}: time", tenfold / once, extra)


if __name__ == "__main__":
    for make in birkhoff, transport, table:
        against_peers(make, size(1000, 40))
    rounding(size(200, 20))
    growth(size(1000, 30))
