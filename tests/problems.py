"""Hard problems for nearest, and direct checks of what it returns."""

import numpy as np

KINDS = [
    "bounds",
    "signed",
    "one side",
    "ties",
    "tight",
    "one point",
    "blocks",
    "variances",
    "linear",
    "sparse answer",
]


def feasible_problem(rng, shape, kind, unit=1):
    """Return T, and options that some matrix S meets."""
    m, n = shape
    T, S = 2 * rng.standard_normal(shape), rng.random(shape) * (rng.random(shape) < 0.7)
    lower, upper = np.zeros(shape), np.where(rng.random(shape) < 0.5, np.inf, S + rng.random(shape))
    e, f, variance = np.ones(n), np.ones(m), rng.uniform(0.2, 5, shape)
    if kind == "signed":
        e, f = (rng.standard_normal(k) * (rng.random(k) < 0.8) for k in (n, m))
    elif kind == "ties":
        T, S, upper, variance = np.round(T / 2), np.round(S), 1, 1
    elif kind == "tight":
        S[rng.random(m) < 0.3], S[:, rng.random(n) < 0.3] = 0, 0
        upper = S + (rng.random(shape) < 0.1)
    elif kind == "one point":  # A staircase of full cells, which its margins determine.
        upper = rng.random(shape)
        S = upper * (rng.random((m, 1)) < rng.random(n))
    elif kind == "blocks":
        variance *= rng.integers(3, size=(m, 1)) == rng.integers(3, size=n)
        T = np.where(variance == 0, S, T)
    elif kind == "variances":
        variance = 10 ** rng.uniform(-6, 6, shape)
    elif kind == "linear":
        T *= 1e4
    elif kind == "sparse answer":
        S, upper, variance = S / max(m, n), np.inf, 1
    options = {"rows": unit * S @ e, "cols": unit * f @ S, "e": e, "f": f}
    if kind == "one side":
        options[rng.choice(["rows", "cols"])] = None
    return unit * T, options | {"lower": lower, "upper": unit * upper, "variance": variance}


def assert_optimal(T, options, found):
    """Check feasibility and stationarity, which together prove optimality."""
    x, e, f, (a, b) = found.x, options["e"], options["f"], found.duals
    lower, upper, variance = options["lower"], options["upper"], options.get("variance", 1)
    assert found.converged
    assert np.all((lower <= x) & (x <= upper) & ((variance != 0) | (x == T)))
    scale = max(np.abs(x).sum(0).max(), np.abs(x).sum(1).max(), np.abs(T).max() / 1000)
    for margin, target, weights in (x @ e, options["rows"], e), (f @ x, options["cols"], f):
        if target is not None:
            assert np.abs(margin - target).max() <= 1e-12 * scale * np.abs(weights).max()
    terms = np.outer(a, e), np.outer(f, b)
    rounding = 1e-10 * scale + 1e-13 * variance * (np.abs(terms[0]) + np.abs(terms[1]))
    assert np.all(np.abs(x - np.clip(T + variance * sum(terms), lower, upper)) <= rounding)


def assert_proves_infeasible(options, error):
    """Check that the lines named give a Farkas vector: a combination that no matrix can meet."""
    e, f = options["e"], options["f"]
    a, b = np.zeros(len(f)), np.zeros(len(e))
    a[error.rows], b[error.cols] = (
        np.where(f == 0, 1, f)[error.rows],
        -np.where(e == 0, 1, e)[error.cols],
    )
    c = np.outer(a, e) + np.outer(f, b)
    ends = [c[c != 0] * np.broadcast_to(options[k], c.shape)[c != 0] for k in ("lower", "upper")]
    wanted = a @ options["rows"] + b @ options["cols"]
    assert not np.minimum(*ends).sum() <= wanted <= np.maximum(*ends).sum()
