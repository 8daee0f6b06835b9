"""The semismooth Newton method for a flow with quadratic costs, on a list of edges.

The problem is to find potentials at which the residual of `_ascent` is zero. Its generalised
Jacobian is ``-L``, where ``L`` is the Laplacian of the free edges, weighted by their variances.
``L`` is singular once for each connected component of those edges, so an iteration has two halves:

1. Solve ``L d = residual`` within the components, and search exactly along ``d``.
2. Shift each component as a whole, until its own total balances.

Every move raises the dual, so the method cannot cycle. This one driver serves a single problem,
which watches it through a callback, and a stack of problems, which runs without one.

Sources: Qi and Sun, A nonsmooth version of Newton's method (1993); Lorenz, Manns and Meyer,
Quadratically regularized optimal transport (2021).
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import cython
import numpy as np

from hsops._arrays import EPS, Array, native
from hsops.balancing._network._ascent import DualState
from hsops.balancing._network._graph import INDEX, require_length
from hsops.balancing._network._laplacian import LaplacianSolver
from hsops.balancing._network._potentials import Potentials

if not cython.compiled:
    from hsops.balancing._network._graph import join_components

Callback = Callable[[bool], bool]

_BAND = 1e14  # The ratio of variances that one linear system can resolve.
_BAND_STEP = 1e7  # The ratio between one band and the next, which overlaps it.
_UNEVEN = 1e4  # The ratio of scales from which the error of one node shows in another.
#: Up to this many nodes, an exact Newton step costs little more than a rough one.
_EXACT_UP_TO = 128


class SemismoothNewton:
    """The Newton driver and its workspace.

    `solve` and `improve` call ``should_continue(stuck)`` after each iteration, where ``stuck`` says
    that some group of nodes could not be balanced. `refine` by itself stops when it is stuck.
    """

    def __init__(self, state: DualState) -> None:
        self.state = state
        self._should_continue: Callback | None = None
        n = self.state.graph.node_count
        self.potentials = Potentials(n)
        self._system = LaplacianSolver(n, self.state.graph.edge_count)
        #: Labels for each node: itself; its group, which moves as one node; and its component.
        self._singletons, self._labels = np.arange(n, dtype=INDEX), np.empty((2, n), INDEX)
        self._groups, self._components = self._labels[0], self._labels[1]
        self._rows = np.empty((5, n))
        #: For each group: its tolerance, that as a share of its component's, and the part of its
        #: residual that can be met within its component.
        self._tolerance, self._share, self._residual = self._rows[0], self._rows[1], self._rows[2]
        self._component_sums, self._direction = self._rows[3], self._rows[4]
        self.reset()

    def reset(self) -> None:
        """Prepare for a new problem in ``state``."""
        self.steps = self.potentials.count = 0
        self._system.reset()

    def solve(
        self, prior: Array, start: Array, max_steps: int, should_continue: Callback
    ) -> tuple[Array, bool]:
        """Solve from the potentials ``start``, where ``prior`` is ``z`` at zero potentials.

        Return the potentials, and whether the nodes balance.
        """
        require_length(self.state.graph.edge_count, prior)
        self.potentials.count = 0
        self.potentials.add_move()
        np.asarray(self.potentials.moves)[0] = start
        solution = np.empty(self.state.graph.node_count)
        self._should_continue = should_continue
        try:
            balanced = self._solve_into(native(prior), max_steps, solution)
        finally:
            self._should_continue = None  # It refers back to this solver, and would keep it alive.
        return solution, balanced

    def _solve_into(self, prior: Array, max_steps: int, out: Array) -> bool:
        with cython.nogil:
            balanced = self.refine(prior, max_steps)
            self.potentials.write_rounded(out)
        return balanced

    def improve(self, max_steps: int, sweep: bool, should_continue: Callback) -> Array:
        """Take a few steps without refinement, and return their move of the potentials."""
        move = np.zeros(self.state.graph.node_count)
        self._should_continue = should_continue
        try:
            self._improve_into(max_steps, sweep, move)
        finally:
            self._should_continue = None
        return move

    def _improve_into(self, max_steps: int, sweep: bool, move: Array) -> None:
        with cython.nogil:
            self._iterate(move, self.steps + max_steps, sweep)

    def refine(self, prior: Array, max_steps: int) -> bool:
        """Iterate until the flows balance and are those of the potentials. Tell if they balance.

        If the potentials run out of moves first, the balanced flows stand.
        """
        last_step, first_round = self.steps + max_steps, True
        self.potentials.add_move()
        while True:
            move = self.potentials.moves[self.potentials.count - 1]
            if not self._iterate(move, last_step, True):
                return False
            if first_round and self.steps < last_step and not self._polish(move, last_step):
                return False
            if self.potentials.explain_flows(self.state, prior) or not self.potentials.add_move():
                return True
            self.potentials.recompute_flows(self.state, prior)
            first_round = False

    def _polish(self, move: Array, last_step: int) -> bool:
        """Balance the large nodes to rounding if there are far smaller ones, which depend on it."""
        small_scale = _UNEVEN * self.state.least_scale
        if self.state.largest_scale <= small_scale:
            return True
        for _ in range(2):
            self._newton_steps(move, self.state.rtol * small_scale)
        return self._iterate(move, last_step, True)

    def _iterate(self, move: Array, last_step: int, sweep: bool) -> bool:
        """Iterate until the nodes balance, and tell whether they do."""
        self.state.measure()
        while not self.state.balanced:
            if self.steps >= last_step:
                return False
            self.steps += 1
            stuck = False
            # A sweep over single nodes gives a quick start, but at every step it would undo the
            # work of Newton's method. So there is one at the steps 1, 8, 16, 32, ...
            is_power_of_two = self.steps & (self.steps - 1) == 0
            if sweep and is_power_of_two and self.steps != 2 and self.steps != 4:
                stuck = not self.state.balance_groups(self._singletons, move)
            if not self.state.balanced:
                self._newton_steps(move, inf)
            if not self.state.balanced:
                self._select_edges(self._singletons, 0.0)
                stuck |= not self.state.balance_groups(self._components, move)
            if not self._continues(stuck):
                return False
        return True

    def _continues(self, stuck: bool) -> bool:
        if self._should_continue is None:
            return not stuck
        with cython.gil:
            return self._should_continue(stuck)

    def _newton_steps(self, move: Array, max_tolerance: float) -> None:
        """Take a Newton step for each band of variances, the least first, and measure again.

        There is usually one band. A variance acts as a conductance: a far larger one forces the
        same step at both ends of its edge. So the nodes that edges above a band join move as one
        group, and edges below it are left out.
        """
        weakest, strongest = self._variance_range(0.0)
        while strongest > weakest * _BAND:
            limit = weakest * _BAND
            contracted = self._select_edges(self._singletons, limit) > 0
            for v in range(len(self._groups)):
                self._groups[v] = self._components[v]
            self._select_edges(self._groups, weakest)
            self._newton_step(self._groups, not contracted, max_tolerance, move)
            weakest = self._variance_range(weakest * _BAND_STEP)[0]
        self._select_edges(self._singletons, weakest)
        self._newton_step(self._singletons, True, max_tolerance, move)

    def _variance_range(self, above: float) -> tuple[float, float]:
        """Return the least and the largest variance of the free edges, of those ``above``."""
        least, largest = inf, 0.0
        for place in range(self.state.free_count):
            variance = self.state.variance[self.state.free_edges[place]]
            if variance > above:
                least, largest = min(least, variance), max(largest, variance)
        return least, largest

    def _select_edges(self, groups: Array, least_variance: float) -> int:
        """Put the free edges between groups into the matrix, and label its components.

        Edges below ``least_variance`` are left out. The result is the number of edges.
        """
        count = 0
        # Neighbours in the list share a tail. Interleave them, so that their updates of that node
        # do not wait for each other.
        for offset in range(8):
            for place in range(offset, self.state.free_count, 8):
                k = self.state.free_edges[place]
                tail, head = groups[self.state.graph.tail[k]], groups[self.state.graph.head[k]]
                variance = self.state.variance[k]
                self._system.matrix.tail[count], self._system.matrix.head[count] = tail, head
                self._system.matrix.weight[count] = variance
                count += (tail != head) & (variance >= least_variance)
        self._system.matrix.count = count
        for v in range(len(self._components)):
            self._components[v] = v
        join_components(self._system.matrix.tail, self._system.matrix.head, count, self._components)
        return count

    def _newton_step(
        self, groups: Array, bipartite: bool, max_tolerance: float, move: Array
    ) -> None:
        """Take a Newton step on the selected edges, if one is called for, and measure again."""
        if self._system.matrix.count and self._project_residual(groups, max_tolerance):
            unit, forcing = self._assemble()
            self._system.solve(bipartite, forcing)
            length, slope = self._normalise_direction(groups)
            if slope > 0:  # Search up to twice as far as Newton's own step.
                self.state.line_search(self._direction, slope, min(2 * unit * length, 1e307), move)
                self.state.measure()

    def _project_residual(self, groups: Array, max_tolerance: float) -> bool:
        """Make the residual sum to zero in each component, and tell if any is worth a step.

        The total residual of a component cannot be met within it, so that is left to its groups in
        proportion to their tolerances. Each node's tolerance is capped at ``max_tolerance``, but
        never below its rounding error.
        """
        node_count = len(groups)
        for v in range(node_count):
            self._residual[v] = self._tolerance[v] = self._component_sums[v] = 0.0
            rounding = 4 * EPS * self.state.scale[v]
            self._residual[groups[v]] += self.state.residual[v]
            self._tolerance[groups[v]] += min(self.state.tolerance[v], max(max_tolerance, rounding))
        for v in range(node_count):
            self._tolerance[v] = self._tolerance[v] if self._tolerance[v] > 0 else 1.0
            self._component_sums[self._components[v]] += self._tolerance[v]
        for v in range(node_count):
            self._share[v] = self._tolerance[v] / self._component_sums[self._components[v]]

        self._remove_component_totals()
        worth_a_step = False
        for v in range(node_count):
            worth_a_step |= abs(self._residual[v]) >= self._tolerance[v] / 2
            if abs(self._residual[v]) < self._tolerance[v] / 4:
                self._residual[v] = 0.0  # It is only rounding, but would swamp the small nodes.
        self._remove_component_totals()
        any_left = False
        for v in range(node_count):
            any_left |= abs(self._residual[v]) > 0
        return worth_a_step and any_left

    def _remove_component_totals(self) -> None:
        # A component is labelled by its least node, so its sum is zeroed before anything is added.
        for v in range(len(self._residual)):
            self._component_sums[v] = 0.0
            self._component_sums[self._components[v]] += self._residual[v]
        for v in range(len(self._residual)):
            self._residual[v] -= self._share[v] * self._component_sums[self._components[v]]

    def _assemble(self) -> tuple[float, float]:
        """Write the Newton system, scaled so that its largest weight and residual are 1.

        Return the unit of its solution, and the forcing term: the factor by which conjugate
        gradients are to reduce the residual.
        """
        node_count = len(self._residual)
        largest = per_scale = per_supply = 0.0
        for v in range(node_count):
            residual, tolerance = abs(self._residual[v]), self.state.tolerance[v]
            largest = max(largest, residual)
            per_scale = max(per_scale, residual / (self.state.scale[v] + tolerance))
            per_supply = max(per_supply, residual / (self.state.base_scale[v] + tolerance))

        per_tolerance = 0.0
        for v in range(node_count):
            self._system.rhs[v] = self._residual[v] / largest
            # The limit leaves the nodes that are far smaller than the others to a later step.
            self._system.cg.weights[v] = min(largest / self._tolerance[v], 1e12)
            weighted = abs(self._system.rhs[v]) * self._system.cg.weights[v]
            per_tolerance = max(per_tolerance, weighted)
        strongest = 0.0
        for k in range(self._system.matrix.count):
            strongest = max(strongest, self._system.matrix.weight[k])
        for k in range(self._system.matrix.count):
            self._system.matrix.weight[k] /= strongest

        # The forcing term is the square of the relative residual, for fast local convergence, and
        # at most 0.05**2. It is smaller where the residual is over 2000 times the supply, since
        # errors would then swamp the answer. Going below 3% of the tolerance gains nothing.
        accuracy = 0.0
        if node_count > _EXACT_UP_TO:
            accuracy = min(per_scale, 100 / max(per_supply, 1.0), 0.05)
        return largest / strongest, max(accuracy * accuracy, 1e-13, 0.03 / per_tolerance)

    def _normalise_direction(self, groups: Array) -> tuple[float, float]:
        """Turn the solution into a direction whose largest entry is 1 and whose means are zero.

        The means are those of the components. Return its former length and the dual's slope.
        """
        node_count, length, slope = len(groups), 0.0, 0.0
        for v in range(node_count):  # A label is never above its node, so its sum is zeroed first.
            self._component_sums[v] = 0.0
            weighted = self._share[v] * self._system.cg.solution[v]
            self._component_sums[self._components[v]] += weighted
        for v in range(node_count):
            self._system.cg.solution[v] -= self._component_sums[self._components[v]]
            length = max(length, abs(self._system.cg.solution[v]))
        if 0 < length < inf:
            for v in range(node_count):
                self._system.cg.solution[v] /= length
                self._direction[v] = self._system.cg.solution[groups[v]]
                slope += self._residual[v] * self._system.cg.solution[v]
        return length, slope
