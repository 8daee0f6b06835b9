"""Semismooth Newton on a large dense table, by passes over it, without a list of its edges.

The cells are ``clip(prior + variance * (a[i] - b[j]), lower, upper)``, where ``a`` and ``b`` are
the potentials of the rows and of the columns. If many cells are free, the Newton matrix is well
conditioned after diagonal scaling. Then a few steps of conjugate gradients solve it, and full
Newton steps need no line search. If they do not converge, the caller goes on with a list of edges.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, Pair, largest, native
from hsops._bounds import active_bounds
from hsops._native._threads import RowBlocks
from hsops.balancing._control import SolverControl
from hsops.balancing._network._cell_passes import CellPasses
from hsops.balancing._network._flow_problem import FlowSolution, Network, Slack
from hsops.balancing._network._row_search import balance_rows, count_free
from hsops.balancing._pcg import pcg

_MIN_FREE_SHARE = 0.1  # With fewer free cells, a working set is quicker.
_STALL_LIMIT = 3  # The number of Newton steps in a row that may fail to cut the error by a third.
_MAX_CG_STEPS = 30


class NodeState(NamedTuple):
    """What one pass finds for each row and column."""

    residual: Array
    scale: Array
    tolerance: Array
    #: The sum of the variances of its free cells, and the variance of its supply if that is free.
    cell_variance: Array
    supply_variance: Array


class DenseTable:
    """A network whose edges form a matrix, at some ``potentials``.

    With ``slack``, the supplies depend on the potentials too.
    """

    def __init__(
        self, network: Network, control: SolverControl, slack: Slack | None = None
    ) -> None:
        self.network, self.control, self._slack = network, control, slack
        m, n = self._shape = network.prior.shape
        #: The supplies as last measured.
        self.supply = network.supply if slack is None else slack.prior
        #: The rows have no potentials until `start_from`.
        self.potentials = np.concatenate([np.full(m, np.nan), np.zeros(n)])
        edge_data = np.atleast_2d(network.prior, network.variance, network.lower, network.upper)
        self._cells = CellPasses(*map(native, edge_data))
        self._blocks = RowBlocks(m, m * n)

    @cached_property
    def flow(self) -> Array:
        """The flows as last written. They are allocated late, to reuse the memory of a solver."""
        return np.empty(self._shape)

    def _split(self, values: Array) -> Pair:
        """Return the values of the rows, and those of the columns."""
        return values[: self._shape[0]], values[self._shape[0] :]

    def start_from(self, potentials: Array | None) -> float:
        """Take some potentials, or find some. Return the share of the cells that is free there."""
        if potentials is None:
            return self.balance_rows() / self.network.prior.size
        self.potentials[:] = potentials
        a, b = self._split(self.potentials)
        counts = self._blocks.map(lambda rows: count_free(self._cells, rows.start, rows.stop, a, b))
        return sum(counts) / self.network.prior.size

    def balance_rows(self) -> int:
        """Bring each row near its supply, and return the number of free cells."""
        (a, b), supply = self._split(self.potentials), native(self.supply)

        def balance(rows: slice) -> int:
            return balance_rows(self._cells, rows.start, rows.stop, a, b, supply)

        return sum(self._blocks.map(balance))

    def measure_from_ground(self) -> None:
        """Make the ground's potential zero, since the variances of its edges magnify rounding."""
        if self.network.ground is not None:
            self.potentials -= self.potentials[self.network.ground]

    def measure(self, write: bool) -> NodeState:
        """Pass over the table. If asked, write its cells into ``flow``."""
        (a, b), flow = self._split(self.potentials), self.flow if write else None
        of_rows = np.empty((3, len(a)))
        of_cols = self._blocks.reduce(
            lambda rows: self._cells.evaluate(rows.start, rows.stop, a, b, flow, of_rows)
        )
        outflow, scale, cell_variance = np.concatenate([of_rows, of_cols], axis=1)
        outflow[len(a) :] *= -1
        supply_variance = np.zeros(len(outflow))
        if self._slack is not None:
            prior, variance, lower, upper = self._slack
            z, unknown = prior - variance * self.potentials, variance == np.inf
            supply_variance = np.where(((lower < z) & (z < upper)) | unknown, variance, 0)
            self.supply = np.where(unknown, outflow, np.clip(z, lower, upper))
        scale += np.abs(self.supply)
        tolerance = self.control.tolerance(scale)
        return NodeState(self.supply - outflow, scale, tolerance, cell_variance, supply_variance)

    def newton(self, free_share: float) -> bool:
        """Take full Newton steps if enough cells are free, and tell whether they have converged.

        If so, the answer is in ``flow``. If not, the best potentials are kept.
        """
        if free_share <= _MIN_FREE_SHARE:
            return False
        best = self.potentials.copy()
        least_error, stalls, may_be_last = np.inf, 0, False
        while stalls < _STALL_LIMIT and self.control.steps_left:
            nodes = self.measure(write=may_be_last)
            error = largest(nodes.residual / nodes.tolerance)
            if error <= 1:
                if not may_be_last:
                    self.measure(write=True)
                return True
            if error < least_error / 1.5:
                least_error, best, stalls = error, self.potentials.copy(), 0
            else:
                stalls += 1
            relative_error = largest(nodes.residual / (nodes.scale + nodes.tolerance))
            # An exponent above 1 gives superlinear convergence. A tenth of the tolerance is enough.
            forcing = max(min(relative_error, 0.1) ** 1.2, 0.1 / error)
            self.potentials += self._newton_step(nodes, forcing)
            self.measure_from_ground()
            self.control.count_step()
            may_be_last = forcing * error < 1
        self.potentials[:] = best
        return False

    def _newton_step(self, nodes: NodeState, forcing: float) -> Array:
        """Solve the Newton system, scaled to a unit diagonal, to the relative error ``forcing``."""
        diagonal, total_variance = (
            nodes.cell_variance + nodes.supply_variance,
            nodes.cell_variance.sum(),
        )
        root = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))

        def multiply(x: Array) -> Array:
            a, b = self._split(x / root)
            of_rows = np.empty(len(a))
            of_cols = self._blocks.reduce(
                lambda rows: self._cells.neighbour_sums(rows.start, rows.stop, a, b, of_rows)
            )
            return np.asarray(x - np.concatenate([of_rows, of_cols]) / root)

        # The eigenvalues cluster at 1, except for a 2, whose vector raises the rows and lowers the
        # columns. The preconditioner halves that one.
        outlier = np.sqrt(nodes.cell_variance / (2 * total_variance or 1))
        outlier[self._shape[0] :] *= -1

        def precondition(residual: Array) -> Array:
            return np.asarray(residual - outlier * np.sum(outlier * residual))

        rhs = nodes.residual
        if not nodes.supply_variance.any():  # The matrix is singular, so project onto its range.
            rhs = rhs - nodes.cell_variance * (rhs[diagonal > 0].sum() / (total_variance or 1))
        rhs = rhs / root
        unit = largest(rhs) or 1.0
        rhs /= unit
        tolerance = forcing * np.sqrt(np.sum(rhs * rhs))
        step, _ = pcg(multiply, precondition, rhs, 1.0, tolerance, _MAX_CG_STEPS)
        step *= unit / root
        # It is not finite if the free cells fall into separate blocks.
        return step if np.isfinite(step).all() else np.zeros_like(step)

    def nearly_free(self, buckets: int) -> Pair:
        """Find the free cells, and about ``log(2) * buckets`` in each line that are almost free.

        The *gap* of a cell is how far the potentials must move to free it. The results are the flat
        indices of the cells, and a limit for each line. Every cell whose gap is within the limit of
        its row or its column is included.
        """
        a, b = self._split(self.potentials)
        # Each line's cells are dealt into buckets. The median of their least gaps stands in for a
        # quantile of all gaps, which would take far longer to find.
        of_rows = np.empty((len(a), buckets))
        of_cols = self._blocks.reduce(
            lambda rows: self._cells.least_gaps(rows.start, rows.stop, a, b, of_rows), np.minimum
        )
        least_gaps = np.concatenate([of_rows, of_cols.T])
        least_gaps.sort()
        limit = np.minimum(least_gaps[:, buckets // 2], 1e300)

        limits = self._split(limit)
        places = self._blocks.map(
            lambda rows: self._cells.list_within(rows.start, rows.stop, a, b, *limits)
        )
        return np.concatenate(places), limit


def solve_by_passes(
    network: Network, slack: Slack | None, control: SolverControl
) -> FlowSolution | None:
    """Try Newton's method on the table as it is, with the totals that may move as extra terms.

    That needs no slack edges, no bounds for the fixed cells, and no reconciling, since an answer
    proves that the supplies agree. If the result is None, nothing is known,
    and the steps do not count towards ``max_iter``.
    """
    table, steps_before = DenseTable(network, control, slack), control.steps
    rows_may_move = slack is not None and slack.variance[: len(network.prior)].any()
    # Rows whose totals may move have no supplies to be balanced against at the start.
    free_share = table.start_from(np.zeros(len(table.potentials)) if rows_may_move else None)
    if table.newton(free_share):
        supply = table.supply
        if slack is None:
            return FlowSolution(table.flow, table.potentials, supply)
        if np.all(((slack.lower <= supply) & (supply <= slack.upper)) | (slack.variance == 0)):
            active = active_bounds(supply, slack.lower, slack.upper)
            return FlowSolution(table.flow, table.potentials, supply, active=active)
    control.steps = steps_before
    return None
