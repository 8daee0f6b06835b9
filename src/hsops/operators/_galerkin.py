"""Integrals of a kernel that is not smooth on the diagonal.

The Galerkin matrix holds the integral of ``k(y, x)`` against each pair of basis polynomials. Its
transpose is that of the transposed kernel, so adjoints stay exact, which collocation does not give.

Both intervals are cut into cells of low order. A pair of cells far from the diagonal takes the
plain Gauss rule. A near pair is integrated along lines ``y - x = t``, on which the kernel is
smooth, and then over ``t``, on a mesh graded towards 0.
"""

from itertools import pairwise

import numpy as np

from hsops._arrays import EPS, Array
from hsops._checks import as_count
from hsops.operators._diagonal import Kernel
from hsops.spaces._interval import Piecewise
from hsops.spaces._quadrature import CELL_ORDER, FLOOR, Graded, composite, legendre
from hsops.spaces._space import HilbertSpace

MAX_SPLIT_NODES = 10_000


def interval_of(space: HilbertSpace) -> Piecewise:
    """Return the rule of a space on a bounded interval, and refuse any other."""
    if not isinstance(space._rule, Piecewise):
        raise ValueError(
            f'singular="diagonal" needs spaces on bounded intervals, as from L2(a, b), but one is '
            f"{space!r}."
        )
    return space._rule


def galerkin(k: Kernel, Y: Piecewise, X: Piecewise) -> Array:
    """Return the integrals of ``k`` against the products of the two rules' basis functions."""
    nodes = max(len(X.nodes), len(Y.nodes))
    as_count(nodes, 'With singular="diagonal", the number of nodes', limit=MAX_SPLIT_NODES)
    ys = Y.in_cells()
    xs = ys if X is Y else X.in_cells()
    from_x, from_y = X.basis_at(xs), Y.basis_at(ys)
    if len(X.edges) < 10:
        from_x = from_x.toarray()
    a, b = xs.edges[:-1], xs.edges[1:]
    result = np.zeros((len(Y.nodes), len(X.nodes)))
    for i, (c, d) in enumerate(pairwise(ys.edges)):
        own = slice(i * ys.n, (i + 1) * ys.n)
        near = np.maximum(a - d, c - b) < np.maximum(b - a, d - c) / 2
        far = np.repeat(~near, xs.n)
        strip = np.empty((ys.n, len(xs.nodes)))
        values = k(ys.nodes[own, None], xs.nodes[None, far])
        strip[:, far] = ys.weights[own, None] * values * xs.weights[far]
        for j in np.flatnonzero(near).tolist():
            strip[:, j * xs.n : (j + 1) * xs.n] = _near_block(k, ys, i, xs, j)
        piece = slice(from_y[own].indices.min(), from_y[own].indices.max() + 1)
        result[piece] += from_y[own, piece].toarray().T @ (strip @ from_x)
    return result


def _near_block(k: Kernel, ys: Piecewise, i: int, xs: Piecewise, j: int) -> Array:
    """Integrate over the rectangle of cell ``i`` in ``y`` and cell ``j`` in ``x``."""
    (c, d), (a, b) = ys.edges[i : i + 2], xs.edges[j : j + 2]
    along, across = legendre(max(xs.n, ys.n) + 8), legendre(xs.n + ys.n)

    def lines(t: Array) -> tuple[Array, Array]:
        """Return the nodes ``x - a`` on each line ``y - x = t``, and the length of the line."""
        start, stop = np.maximum(0, c - a - t), np.minimum(b - a, d - a - t)
        length = np.maximum(stop - start, 0)
        return start + length * along.nodes[:, None], length

    # A tiny cell needs the mesh to go nearer than usual, as far as rounding allows.
    usual = FLOOR * max(abs(a), abs(b), abs(c), abs(d))
    floor = float(np.clip(FLOOR * 64 * min(b - a, d - c), usual / 1024, usual))
    block = np.zeros((ys.n, xs.n))
    for t0, t1 in pairwise(sorted([c - b, c - a, d - b, d - a, min(max(0, c - b), d - a)])):
        if t1 - t0 <= 2 * EPS * (d - c + b - a):
            continue
        side = np.sign(t0 + t1)
        near, far = sorted([abs(t0), abs(t1)])
        rule = Graded(near, far, floor)
        t = side * rule.nodes
        offsets, length = lines(t)
        x = np.clip(a + offsets, a, b)
        y = np.clip(x + t, c, d)
        y = np.where(y == x, np.nextafter(y, side * np.inf), y)
        terms = rule.weigh(k(y, x) * ys.density(y) * xs.density(x) * length)
        # A product of basis functions is a polynomial in t, so fold the many graded lines onto
        # the few that determine it, and evaluate the basis on those alone.
        folded = along.weights[:, None] * (terms @ across.lagrange((t - t0) / (t1 - t0)))
        t = t0 + (t1 - t0) * across.nodes
        offsets = lines(t)[0]
        in_y = ys.on_piece(i, (offsets + (t - (c - a))).ravel() / (d - c))
        block += in_y.T @ (folded.reshape(-1, 1) * xs.on_piece(j, offsets.ravel() / (b - a)))
    return block


def split_rule(cells: Piecewise, cuts: Array) -> tuple[Array, Array]:
    """Return, for each row of ``cuts``, a rule graded towards the points in that row."""
    a, b = cells.edges[[0, -1]]
    steps = (b - a) / 4.0 ** np.arange(1, 21)
    graded = (cuts[..., None] + np.concatenate([-steps, [0], steps])).reshape(len(cuts), -1)
    edges = np.hstack([np.tile(cells.edges, (len(cuts), 1)), graded.clip(a, b)])
    z, weights = composite(np.sort(edges), CELL_ORDER)
    for cut in cuts.T:
        z = np.where(z == cut[:, None], np.nextafter(z, np.where(z < b, b, a)), z)
    return z, weights * cells.density(z)
