"""The nearest table in rational numbers, by the primal active-set method."""

from fractions import Fraction

import numpy as np

rational = np.frompyfunc(lambda a: Fraction(a) if np.isfinite(a) else a, 1, 1)


def solve(M, b):
    """Return some solution of a consistent system whose matrix is positive semidefinite."""
    M = np.column_stack([M, b])
    for k in range(len(b)):
        if M[k, k]:
            pivot = M[k] / M[k, k]
            M -= np.outer(M[:, k], pivot)
            M[k] = pivot
    return M[:, -1]


def optimum(x, T, A, variance, lower, upper):
    """Minimise ``sum((X - T)**2 / variance)`` within bounds, among tables with ``A X = A x``."""
    held = (variance == 0) | (x == lower) | (x == upper)
    while True:
        gain = variance * ~held
        duals = solve(A * gain @ A.T, A @ ((x - T) * ~held))
        z = T + variance * (duals @ A)
        step = (z - x) * ~held
        ends = np.where(step > 0, upper, lower)
        stops = [
            ((ends[k] - x[k]) / step[k], k) for k in np.flatnonzero(step) if abs(ends[k]) < np.inf
        ]
        length, blocking = min([(1, -1), *stops])
        x = x + length * step
        if blocking >= 0:
            held[blocking] = True
        elif (pulled := held & (np.clip(z, lower, upper) != x)).any():
            held[np.argmax(pulled)] = False
        else:
            return x


def assert_exactly_optimal(T, options, x):
    """Check ``x`` against the optimum for its own margins."""
    (m, n), e, f = T.shape, options["e"], options["f"]
    sides = {"rows": np.kron(np.eye(m), e), "cols": np.kron(f, np.eye(n))}
    A = np.vstack([own for name, own in sides.items() if options[name] is not None])
    variance = np.where(options.get("fixed", False), 0, options.get("variance", 1.0))
    cells = x, T, variance, options.get("lower", -np.inf), options.get("upper", np.inf)
    flat = [rational(np.broadcast_to(a, T.shape).astype(float).ravel()) for a in cells]
    best = optimum(*flat[:2], rational(A), *flat[2:]).astype(float).reshape(m, n)
    # A cell may be off by the rounding of the larger of its two lines.
    size = np.abs(best) @ np.abs(e)
    size = np.maximum(size[:, None] / np.abs(e), np.abs(f) @ np.abs(best) / np.abs(f)[:, None])
    assert np.all(np.abs(x - best) <= 1e-9 * size)
