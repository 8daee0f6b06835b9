"""A stack of flow problems on one graph, solved one after another in one compiled call.

Only the ordinary problems are solved here. One whose supplies must be reconciled, or that seems to
be infeasible, or whose numbers are near the ends of the float range, is left to the caller.
"""

from __future__ import annotations

import cython
import numpy as np

from hsops._arrays import Array
from hsops.balancing._network._ascent import DualState
from hsops.balancing._network._graph import INDEX, Graph
from hsops.balancing._network._newton import SemismoothNewton

if not cython.compiled:
    from hsops.balancing._network._graph import join_components


class BatchSolver:
    """One workspace for all the problems of a stack.

    The edges of the graph form a matrix. ``rows`` is its height, which is 1 for a flat list.
    ``target_rounding`` and ``data_rounding`` are the first two fields of `_reconcile.Rounding`.
    """

    def __init__(
        self,
        graph: Graph,
        rows: int,
        atol: Array,
        rtol: float,
        target_rounding: float,
        data_rounding: float,
    ) -> None:
        nodes, edges = graph.node_count, graph.edge_count
        self._graph, self._rows, self._columns = graph, rows, edges // rows
        self._target_rounding, self._data_rounding = target_rounding, data_rounding
        # The current problem.
        self._prior, z, variance = np.empty(edges), np.empty(edges), np.empty(edges)
        lower, upper = np.empty(edges), np.empty(edges)
        self._variance, self._lower, self._upper = variance, lower, upper
        self._state = DualState(graph, z, variance, lower, upper, rtol)
        self._set_atol(atol)
        self._newton = SemismoothNewton(self._state)
        # The range of each node's outflow, the edges that are not fixed, and their blocks.
        self._sums = np.empty((4, nodes))
        self._least, self._most = self._sums[0], self._sums[1]
        self._ends = np.empty((2, edges + 1), INDEX)
        self._tail, self._head = self._ends[0], self._ends[1]
        self._blocks = np.empty(nodes, INDEX)
        self._imbalance, self._block_scale = self._sums[2], self._sums[3]

    def _set_atol(self, atol: Array) -> None:
        _require_fit(len(atol) == self._graph.node_count)
        for v in range(len(atol)):
            self._state.atol[v] = atol[v]

    def solve(
        self,
        prior: Array,
        variance: Array,
        lower: Array,
        upper: Array,
        supply: Array,
        flow: Array,
        potentials: Array,
        steps: Array,
        max_steps: int,
    ) -> int:
        """Solve the problems that lie along the first axis of the arrays, and count their steps.

        ``prior``, ``variance`` and the bounds have two more axes, for the matrix of edges, and they
        broadcast. ``supply`` is replaced by the supplies that were met. ``flow``, ``potentials``
        and ``steps`` are filled in, with -1 in ``steps`` for a problem that is not solved.
        """
        count, total_steps = len(steps), 0
        _require_fit(self._broadcasts(prior, count) and self._broadcasts(variance, count))
        _require_fit(self._broadcasts(lower, count) and self._broadcasts(upper, count))
        _require_fit(len(flow) == len(supply) == len(potentials) == count)
        _require_fit(flow.shape[1] == self._graph.edge_count == self._rows * self._columns)
        _require_fit(supply.shape[1] == potentials.shape[1] == self._graph.node_count)
        with cython.nogil:
            for problem in range(count):
                self._copy_edges(prior, problem, self._prior)
                self._copy_edges(variance, problem, self._variance)
                self._copy_edges(lower, problem, self._lower)
                self._copy_edges(upper, problem, self._upper)
                for v in range(self._graph.node_count):
                    self._state.supply[v] = supply[problem, v]
                if not self._solve_current(max_steps):
                    steps[problem] = -1
                    continue
                steps[problem] = self._newton.steps
                total_steps += steps[problem]
                for k in range(self._graph.edge_count):
                    flow[problem, k] = self._state.flow(k)
                for v in range(self._graph.node_count):
                    supply[problem, v] = self._state.supply[v]
                self._newton.potentials.write_rounded(potentials[problem])
        return total_steps

    def _solve_current(self, max_steps: int) -> bool:
        for k in range(self._graph.edge_count):
            self._state.z[k] = self._prior[k]
            if self._variance[k] == 0:
                self._lower[k] = self._upper[k] = self._prior[k]
        if not self._share_rounding_errors():
            return False
        self._newton.reset()
        self._newton.potentials.add_move()  # The start, which is zero.
        balanced = self._newton.refine(self._prior, max_steps)
        return balanced and self._state.least_scale > 1e-280 and self._state.largest_scale < 1e300

    def _share_rounding_errors(self) -> bool:
        """Remove the imbalance of each block, and tell whether the problem is ordinary.

        It is if `_reconcile.reconcile` would have nothing to report: each block's imbalance is only
        rounding, and no node must send the least or the most that it can.
        """
        self._find_ranges_and_blocks()
        for v in range(self._graph.node_count):
            self._imbalance[self._blocks[v]] += self._state.supply[v]
            self._block_scale[self._blocks[v]] += abs(self._state.supply[v])
        for v in range(self._graph.node_count):
            supply, least, most = self._state.supply[v], self._least[v], self._most[v]
            imbalance, block_scale = (
                self._imbalance[self._blocks[v]],
                self._block_scale[self._blocks[v]],
            )
            scale = abs(supply)
            if not abs(imbalance) <= self._target_rounding * block_scale < 1e300:
                return False
            if least == most:
                if not abs(supply - least) <= self._target_rounding * scale:
                    return False
                supply = least
            else:
                supply -= imbalance * (scale / block_scale) if scale else 0.0
                margin = 4 * self._data_rounding * scale
                if not least + margin < supply < most - margin:
                    return False
            self._state.supply[v], self._state.base_scale[v] = supply, abs(supply)
        return True

    def _find_ranges_and_blocks(self) -> None:
        """Find the range of each node's outflow, the blocks, and the fixed flow between them."""
        for v in range(self._graph.node_count):
            self._least[v] = self._most[v] = self._imbalance[v] = self._block_scale[v] = 0.0
            self._blocks[v] = v
        movable = 0
        for k in range(self._graph.edge_count):
            tail, head = self._graph.tail[k], self._graph.head[k]
            self._least[tail] += self._lower[k]
            self._most[tail] += self._upper[k]
            self._least[head] -= self._upper[k]
            self._most[head] -= self._lower[k]
            self._tail[movable], self._head[movable] = tail, head
            movable += self._variance[k] > 0
        join_components(self._tail, self._head, movable, self._blocks)
        if movable < self._graph.edge_count:
            for k in range(self._graph.edge_count):
                source, sink = self._blocks[self._graph.tail[k]], self._blocks[self._graph.head[k]]
                if source != sink:
                    self._imbalance[source] -= self._prior[k]
                    self._imbalance[sink] += self._prior[k]

    def _broadcasts(self, stack: Array, count: int) -> bool:
        fits_edges = stack.shape[1] in (1, self._rows) and stack.shape[2] in (1, self._columns)
        return fits_edges and len(stack) in (1, count)

    def _copy_edges(self, stack: Array, problem: int, out: Array) -> None:
        """Copy the edge data of one problem. An axis of length 1 is broadcast."""
        problem = problem if len(stack) > 1 else 0
        row_step, column_step = stack.shape[1] > 1, stack.shape[2] > 1
        for i in range(self._rows):
            for j in range(self._columns):
                out[i * self._columns + j] = stack[problem, i * row_step, j * column_step]


def _require_fit(fits: bool) -> None:
    if not fits:
        raise ValueError("An array does not fit the stack of problems.")
