"""Conjugate gradients for the weighted Laplacian of a bipartite graph."""

from hsops._arrays import Array
from hsops._native._patience import loop


@loop
def reduced_gradients(
    tail: Array,
    head: Array,
    weight: Array,
    importance: Array,
    shrink: float,
    steps: int,
    work: Array,
) -> bool:
    """Solve until the residual, weighed by ``importance``, has shrunk so much; tell if it did.

    No node is both a tail and a head, so the tails can be eliminated, which halves the iterations.
    ``work`` has six rows, all zero but the first: the right-hand side. The second gets the answer.
    """
    r, x, p, q, t, inverse = work[0], work[1], work[2], work[3], work[4], work[5]
    for k in range(len(tail)):
        inverse[tail[k]] += weight[k]
        inverse[head[k]] += weight[k]
    goal, before = 0.0, 1.0
    for v in range(len(r)):
        inverse[v] = 1 / inverse[v] if inverse[v] > 0 else 0.0
        goal += (shrink * r[v] * importance[v]) ** 2
    for k in range(len(tail)):
        x[tail[k]] = r[tail[k]] * inverse[tail[k]]
        r[head[k]] += weight[k] * x[tail[k]]
    for k in range(len(tail)):
        r[tail[k]] = 0.0
    for _ in range(steps):
        now = square = curvature = 0.0
        for v in range(len(r)):
            now += r[v] * r[v] * inverse[v]
            square += (r[v] * importance[v]) ** 2
        if square <= goal or not now > 0:
            return square <= goal
        for v in range(len(r)):
            p[v], q[v], t[v] = r[v] * inverse[v] + now / before * p[v], 0.0, 0.0
        for k in range(len(tail)):
            t[tail[k]] += weight[k] * p[head[k]]
        for v in range(len(r)):
            t[v] *= inverse[v]
        for k in range(len(tail)):
            q[head[k]] += weight[k] * (p[head[k]] - t[tail[k]])
        for v in range(len(r)):
            curvature += p[v] * q[v]
        if not curvature > 0:
            break
        for v in range(len(r)):
            x[v] += now / curvature * (p[v] + t[v])
            r[v] -= now / curvature * q[v]
        before = now
    return False
