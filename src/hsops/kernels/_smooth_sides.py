"""Galerkin integrals near the diagonal, for a kernel that is smooth on each side of it.

A kernel with only a kink or a jump, such as a Green's function, needs no graded mesh. The diagonal
cuts the square of a cell ``[a, a + h]`` into two triangles. The Duffy transformation::

    y = a + h r,    x = a + h r s,    dx dy = h^2 r ds dr

maps the unit square onto the lower one, where the tensor Gauss rule then converges exponentially.
Two neighbouring cells take the tensor Gauss rule as they are. All cells are integrated at once.

Nothing is assumed of the kernel. A block is returned only if the Legendre coefficients of its
samples decay to rounding, and their interpolant also holds very close to the diagonal.

Source: S. A. Sauter and C. Schwab, Boundary Element Methods, 2011.
"""

from __future__ import annotations

from functools import cache
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, frozen
from hsops.kernels._diagonal import Kernel, has_many_floats
from hsops.spaces._gauss_rules import Piecewise
from hsops.spaces._quadrature import CELL_ORDER, lagrange, legendre, to_high_coefficients

#: Blocks of a Galerkin matrix, by the indices of their cells in ``y`` and in ``x``.
Blocks: TypeAlias = dict[tuple[int, int], Array]

# The integrand is a product of three polynomials of degree below CELL_ORDER, and the Jacobian.
_ORDER = 3 * CELL_ORDER // 2 + 4
_TAIL_RTOL = 2e-14
# A thin layer along the diagonal is looked for at these values of s, for these nodes in r.
_LAYER_S = 1 - 16.0 ** -np.arange(3, 8)
_LAYER_ROWS = slice(8, None, 5)
_LAYER_RTOL = 1e-12


def smooth_blocks(k: Kernel, cells: Piecewise) -> Blocks:
    """Return those blocks on and next to the diagonal on which the kernel needs no graded mesh."""
    if cells.weight is not None:  # Each cell would need its own table of basis functions.
        return {}
    blocks = _diagonal_blocks(k, cells)
    left = np.array([i for i, _ in blocks if (i + 1, i + 1) in blocks])
    if len(left):
        blocks |= _tensor_blocks(k, cells, np.append(left, left + 1), np.append(left + 1, left))
    return blocks


def _diagonal_blocks(k: Kernel, cells: Piecewise) -> Blocks:
    """Return the block of each cell with itself, if the kernel is smooth on both its triangles."""
    gauss, starts, widths = legendre(_ORDER), cells.edges[:-1], np.diff(cells.edges)
    # In any other cell, the samples could round onto the diagonal.
    indices = np.flatnonzero(has_many_floats(starts, cells.edges[1:]))
    a, h = starts[indices, None, None], widths[indices, None, None]

    def on_triangles(r: Array, s: Array) -> Array:
        """Sample the kernel. The axes are the triangle, with the lower first, the cell, r and s."""
        points = np.array(np.broadcast_arrays(a + h * r[:, None], a + h * np.outer(r, s)))
        y, x = points.reshape(-1, len(s)), points[::-1].reshape(-1, len(s))
        return k(y, x).reshape(points.shape)

    values = on_triangles(gauss.nodes, gauss.nodes)
    scales = _largest(values).max(axis=0)
    expected = values[..., _LAYER_ROWS, :] @ lagrange(_LAYER_S, gauss.nodes, gauss.barycentric).T
    layers = _largest(on_triangles(gauss.nodes[_LAYER_ROWS], _LAYER_S) - expected)
    is_smooth = (layers <= _LAYER_RTOL * scales).all(axis=0)
    if not is_smooth.any():
        return {}
    is_smooth &= (_legendre_tail(values) <= _TAIL_RTOL * scales).all(axis=0)

    # The first product sums over s, for each r, and the second sums over r.
    y_basis, x_basis = _weighted_bases(cells.n)
    lower, upper = y_basis.T @ np.moveaxis(np.moveaxis(values, 2, 0) @ x_basis[:, None], 0, 2)
    blocks = h * (h * (lower + upper.swapaxes(1, 2)))
    return {(i, i): block for i, block in zip(indices[is_smooth], blocks[is_smooth], strict=True)}


@cache
def _weighted_bases(n: int) -> tuple[Array, Array]:
    """Return the Lagrange polynomials of order ``n`` at each ``r``, and at each ``r s``.

    The first includes the weights in ``r`` and the Jacobian, and the second the weights in ``s``.
    """
    (r, weights, _), cell = legendre(_ORDER), legendre(n)
    y_basis = lagrange(r, cell.nodes, cell.barycentric) * (r * weights)[:, None]
    x_basis = lagrange(np.outer(r, r), cell.nodes, cell.barycentric) * weights[:, None]
    return frozen(y_basis), frozen(np.ascontiguousarray(x_basis))


def _tensor_blocks(k: Kernel, cells: Piecewise, rows: Array, columns: Array) -> Blocks:
    """Return the blocks of those given pairs of distinct cells on which the kernel is smooth."""
    nodes, weights = cells.nodes.reshape(-1, cells.n), cells.weights.reshape(-1, cells.n)
    values = k(nodes[rows, :, None], nodes[columns, None, :])
    is_smooth = _legendre_tail(values) <= _TAIL_RTOL * _largest(values)
    blocks = weights[rows, :, None] * values * weights[columns, None, :]
    return {(rows[pair], columns[pair]): blocks[pair] for pair in np.flatnonzero(is_smooth)}


def _legendre_tail(values: Array) -> Array:
    """Return the largest high coefficient of samples on a Gauss grid, along the last two axes."""
    transform = to_high_coefficients(values.shape[-1])
    return np.maximum(_largest(values @ transform), _largest(transform.T @ values))


def _largest(values: Array) -> Array:
    return np.asarray(np.abs(values).max(axis=(-2, -1), initial=0))
