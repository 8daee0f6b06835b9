"""Product integration: a kernel that is not smooth on the diagonal, at given points ``y_i``.

With the Lagrange polynomials ``q_j`` of a Gauss rule, and its weight function ``w``, the *product
weights* are::

    W[i, j] = integral of k(y_i, x) q_j(x) w(x) dx

So ``W @ u`` integrates the kernel against the interpolant of ``u``, and only ``u`` has to be
resolved by the nodes. The interval is cut into cells. A cell that is far from ``y_i`` takes its own
Gauss rule, and a near one takes a rule that is graded towards ``y_i``.

Source: K. E. Atkinson, The Numerical Solution of Integral Equations of the Second Kind, 1997.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from hsops._arrays import Array
from hsops.kernels._diagonal import Kernel
from hsops.spaces._gauss_rules import Piecewise
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._quadrature import integrate_singular
from hsops.spaces._sampling import widened

_BATCH_SIZE = 64  # How many points are integrated together on one cell. It bounds the memory.


def product_weights(k: Kernel, y: Array, X: IntervalRule) -> tuple[Array, Array]:
    """Return the product weights, with a row for each point of ``y``, and the error of each row."""
    cells = X.in_cells()
    basis, has_singular_weight = X.basis_at(cells), cells.singular_pieces()
    weights, errors = np.zeros((len(y), len(X.nodes))), np.zeros(len(y))
    for j, (a, b) in enumerate(pairwise(cells.edges)):
        nodes = slice(j * cells.n, (j + 1) * cells.n)
        is_near = np.maximum(a - y, y - b) < (b - a) / 2
        far_values = k(y[~is_near, None], cells.nodes[None, nodes])
        on_cell = np.empty((len(y), cells.n), far_values.dtype)
        on_cell[~is_near] = far_values * cells.weights[nodes]
        near = np.flatnonzero(is_near)
        for start in range(0, len(near), _BATCH_SIZE):
            rows = near[start : start + _BATCH_SIZE]
            integrals, error = integrals_on_cell(k, y[rows], cells, j, has_singular_weight[j])
            on_cell = widened(on_cell, integrals)
            on_cell[rows] = integrals
            errors[rows] += error * X.envelope(b)  # Far out in a tail, the basis is small.

        # Only the basis functions of the piece that holds the cell are non-zero on it.
        cell_basis = basis[nodes]
        columns = np.unique(cell_basis.indices)
        weights = widened(weights, on_cell)
        weights[:, columns] += on_cell @ cell_basis[:, columns].toarray()
    return weights, errors


def integrals_on_cell(
    k: Kernel, y: Array, cells: Piecewise, j: int, singular_edges: bool
) -> tuple[Array, Array]:
    """Return the product weights of cell ``j`` alone, and their error for each point of ``y``.

    With ``singular_edges``, the rule is graded towards the two edges of the cell too.
    """
    a, b = cells.edges[j : j + 2]
    singularities = np.stack(np.broadcast_arrays(y, a, b), axis=-1)
    integrals, errors, _ = integrate_singular(
        lambda row, x: k(y[row], x) * cells.density(x),
        singularities if singular_edges else y[:, None],
        np.array([a, b]),
        basis=lambda x: cells.basis_on_piece(j, (x - a) / (b - a)),
    )
    return integrals, errors
