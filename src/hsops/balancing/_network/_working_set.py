"""A working-set method for a large dense table with few free cells.

Newton's method runs on a list of the cells that are free or nearly free, while all others are held
at their bounds. One pass over the table then checks the answer. If it fails, the list is made
again, and in time made longer. So this is a shortcut, and never changes the answer.
"""

from __future__ import annotations

import itertools

import numpy as np

from hsops._arrays import EPS, Array, largest
from hsops.balancing._network._dense_newton import DenseTable
from hsops.balancing._network._edge_list import EdgeListSolver, Subproblem
from hsops.balancing._network._smoothing import smoothed_start

_MAX_FREE_SHARE = 0.25  # With a larger share of free cells, no working set is small.
_FIRST_BUCKETS = 64  # See `DenseTable.nearly_free`. With fewer, a second set is often needed.
_MAX_STEPS = 60  # On one set.
_MAX_BLUR = 1e-6  # With more relative rounding in ``z``, a pass cannot tell which cells are free.
_OUTER_SHARE = 0.6  # The set is selected again once a cell from its outer 40% becomes free.


def solve_on_working_sets(table: DenseTable, free_share: float) -> bool:
    """Try larger and larger working sets while they are small, and tell whether one was enough."""
    m, n = table.network.prior.shape
    for attempt in itertools.count():
        buckets = _FIRST_BUCKETS * 2 ** (attempt // 3)  # Each size gets three attempts.
        if (
            free_share > _MAX_FREE_SHARE
            or buckets * (m + n) > m * n
            or not table.control.steps_left
        ):
            break
        if attempt > 1:
            table.balance_rows()
        solved = _WorkingSet(table, buckets).solve()
        if solved is None:
            break
        if solved:
            return True
    return False


class _WorkingSet:
    """The cells that are free or nearly free at the table's potentials."""

    def __init__(self, table: DenseTable, buckets: int) -> None:
        self._table, self._network, self._buckets = table, table.network, buckets

    def solve(self) -> bool | None:
        """Solve on the set, and tell whether that solves the whole table.

        The result is None if no working set is likely to.
        """
        table, network = self._table, self._network
        subproblem = self._select()
        if subproblem is not None:
            subproblem = smoothed_start(
                network, table.control, table.potentials, subproblem, self._follow_potentials
            )
        if subproblem is None:
            return None
        solver, start = EdgeListSolver(network, subproblem, table.control), table.potentials.copy()
        table.potentials[:], balanced = solver.solve(self._prior, start, _MAX_STEPS)
        table.measure_from_ground()
        if self._is_blurred(solver.scale):
            table.potentials[:] = start
            return None
        if not balanced:
            return False

        tolerance = solver.tolerance
        del solver  # Fresh memory costs page faults, so let the flows take that of its workspace.

        # The listed flows have digits that the potentials have lost, so they replace those cells.
        residual, flow = table.measure(write=True).residual, subproblem.edges.flow()
        change = table.flow.take(self._places) - flow
        changed = np.flatnonzero(change)
        table.flow.put(self._places[changed], flow[changed])
        at_tails, at_heads = subproblem.edges.sum_at_ends(change[changed], changed)
        return bool(np.all(np.abs(residual + (at_tails - at_heads)) <= 2 * tolerance))

    def _select(self) -> Subproblem | None:
        """Select the cells, unless they would be half of the table."""
        table, network = self._table, self._network
        self._places, self._limit = table.nearly_free(self._buckets)
        if len(self._places) >= network.prior.size / 2:
            return None
        edges = network.edge_list(np.divmod(self._places, network.prior.shape[1]))
        self._prior = edges.z
        edges = edges._replace(z=edges.moved(self._prior, table.potentials))
        if not network.lower.any() and np.isinf(network.upper).all():  # All other cells are zero.
            self._selected = Subproblem(edges, network.supply)
            return self._selected
        nodes = table.measure(write=True)
        flow = table.flow.take(self._places)
        at_tails, at_heads = edges.sum_at_ends(flow)
        other_flow = nodes.scale - np.abs(network.supply) - sum(edges.sum_at_ends(np.abs(flow)))
        supply = nodes.residual + (at_tails - at_heads)
        self._selected = Subproblem(edges, supply, np.maximum(other_flow, 0))
        return self._selected

    def _follow_potentials(self) -> Subproblem | None:
        """Return the set at the table's new potentials, or a new set if those have moved far."""
        if self._is_blurred(np.abs(self._network.supply)):
            return None
        selected = self._selected.edges
        edges = selected._replace(z=selected.moved(self._prior, self._table.potentials))
        free = np.flatnonzero(edges.gap() < 0)
        limit = np.maximum(self._limit.take(edges.tail[free]), self._limit.take(edges.head[free]))
        if np.any(selected.gap()[free] > _OUTER_SHARE * limit):
            return self._select()
        return self._selected._replace(edges=edges)

    def _is_blurred(self, scale: Array) -> bool:
        """Tell whether the potentials are so large that their rounding hides the smallest line."""
        network, least_scale = self._network, scale.min(where=scale > 0, initial=np.inf)
        variance = network.variance if network.ground is None else network.variance[:-1, :-1]
        return not EPS * largest(self._table.potentials) * variance.max() < _MAX_BLUR * least_scale
