"""The test of whether a split kernel is smooth away from its diagonal, as its integrals assume.

A second jump, kink or pole leaves an error in the integrals of the Galerkin matrix. A projection of
that matrix onto fewer nodes has the same error, so a comparison of the two cannot show it.

Some rows ``k(y, .)`` are therefore sampled on the cells, which are cut geometrically towards ``y``.
On each segment, the last Legendre coefficients times the length estimate the error of its integral.

Source: J. L. Aurentz and L. N. Trefethen, "Chopping a Chebyshev series", 2017.
"""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array, norm
from hsops.kernels._diagonal import Kernel
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._quadrature import CELL_ORDER, legendre, min_exact_distance, to_high_coefficients
from hsops.spaces._rule import Rule

# The cuts on each side of the diagonal, relative to the length of the interval.
_DISTANCES = 6.0 ** -np.arange(1, 9)
_ROWS_IN_INTERVAL = 8
_MAX_SEGMENTS = 2**15  # At sample points every row counts, so as many are tested as this allows.
_NOISE_LEVEL = 1e-7  # A formula that cancels near the diagonal may have errors up to this.


def off_diagonal_error(k: Kernel, Y: Rule, X: Rule) -> float:
    """Estimate the relative error in the integrals of a split kernel. It is 0 for a smooth one."""
    error = max(_error_in_rows(k, Y, X), _error_in_rows(lambda x, y: k(y, x), X, Y))
    return error if error > _NOISE_LEVEL else 0.0


def _error_in_rows(k: Kernel, Y: Rule, X: Rule) -> float:
    if not isinstance(X, IntervalRule):  # A sum over sample points is exact.
        return 0.0
    mesh, gauss = X.mesh(), legendre(CELL_ORDER)
    rows = _rows_to_test(Y, segments_per_row=len(mesh) + 2 * len(_DISTANCES))
    row, starts, widths = _segments(Y.nodes[rows], mesh, float(np.ptp(X.bounding_box())))
    values = k(Y.nodes[rows][row, None], starts[:, None] + widths[:, None] * gauss.nodes)

    middles = starts + widths / 2
    measures = widths * X.density(middles) * X.envelope(middles)
    tails = np.abs(values @ to_high_coefficients(CELL_ORDER)).sum(axis=1) / 4
    errors = np.bincount(row, measures * tails, len(rows))
    sizes = np.bincount(row, measures * (np.abs(values) @ gauss.weights), len(rows))
    importance = Y.envelope(Y.nodes[rows])
    return norm(importance * errors) / (norm(importance * sizes) or 1.0)


def _rows_to_test(Y: Rule, segments_per_row: int) -> Array:
    """Return the indices of some nodes. They include the outermost, for a pole in a corner."""
    count = _ROWS_IN_INTERVAL
    if not isinstance(Y, IntervalRule):
        count = max(count, _MAX_SEGMENTS // segments_per_row)
    positions = np.linspace(0, len(Y.nodes) - 1, min(count, len(Y.nodes)))
    return np.asarray(np.argsort(Y.nodes)[positions.round().astype(int)])


def _segments(y: Array, mesh: Array, length: float) -> tuple[Array, Array, Array]:
    """Return the row, start and width of each segment. A small gap is left around each ``y``."""
    y = y[:, None]
    distances = np.maximum(length * _DISTANCES, 2**12 * min_exact_distance(y))
    cuts = np.hstack([y - distances, y + distances]).clip(mesh[0], mesh[-1])
    edges = np.sort(np.hstack([np.broadcast_to(mesh, (len(y), len(mesh))), cuts]))
    starts, widths = edges[:, :-1], np.diff(edges)
    is_outside_gap = np.abs(starts + widths / 2 - y) > distances[:, -1:]
    is_kept = is_outside_gap & (widths > min_exact_distance(starts))
    return np.nonzero(is_kept)[0], starts[is_kept], widths[is_kept]
