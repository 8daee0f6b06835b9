"""Semismooth Newton on the dual, over a list of edges.

The Newton matrix is the Laplacian of the free edges, which is singular once for each connected
component. So each step has two halves: Newton's method moves flow within the components, with an
exact line search, and then each component is shifted as a whole until its own total balances. Every
move raises the dual, so the method cannot cycle.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hsops._arrays import EPS, Array, largest, native
from hsops._checks import overflow
from hsops.balancing._exact._conflict import feasible_supply, unmet_supply
from hsops.balancing._exact._goal import Goal
from hsops.balancing._exact._network import Network
from hsops.balancing._loops import _ascent
from hsops.balancing._loops._laplacian import reduced_gradients

_SUSPICIOUS = 12  # Steps after which feasibility is worth a check.
_STEPS = 200  # Conjugate gradients that need more get a real preconditioner.
_BAND = 1e14  # The range of gains that one linear system can resolve.
_UNEVEN = 1e4  # The range of sizes from which the error of one line shows in another.


class Ascent:
    """The state of the method on ``graph``, which holds all of a network's edges, or some.

    ``supply`` is what these edges are to carry, and ``rest`` the traffic of the others.
    """

    #: For each node, as last measured: its supply and traffic, and the imbalance that it may keep.
    size: Array
    tol: Array

    def __init__(
        self,
        network: Network,
        graph: _ascent.Graph,
        supply: Array,
        goal: Goal,
        rest: Array | float = 0.0,
    ) -> None:
        self._network, self.graph, self.supply, self._goal = network, graph, supply, goal
        self._base, edges = np.abs(network.supply) + rest, len(graph.z)
        self._nodes, self._p = np.arange(len(supply)), np.zeros(len(supply))
        self._ramps, self._listed = np.empty((edges + 1, 3)), np.empty(edges + 1, np.uint32)
        self._stiff, self._checked, self._taken = False, False, 0

    def climb(self, steps: float) -> bool:
        """Step until the nodes balance, and tell if they do. Raise if the network is infeasible."""
        goal, taken = self._goal, 0
        while not self._measure():
            out_of_steps = goal.steps >= goal.max_iter or taken >= steps
            blocked = not out_of_steps and self._step()
            goal.count_step(not out_of_steps)
            taken += 1
            doubtful = blocked or taken == _SUSPICIOUS or goal.steps >= goal.max_iter
            if doubtful and not self._checked:
                self._checked = True
                if not self._is_feasible():
                    return False
            if out_of_steps:
                return False
        return True

    def polish(self, steps: float) -> bool:
        """Balance large nodes to rounding if there are small ones, whose cells depend on them."""
        least = self.size.min(where=self.size > 0, initial=np.inf)
        if self.size.max() <= _UNEVEN * least or self._goal.steps >= self._goal.max_iter:
            return True
        for _ in range(2):
            self._newton(finest=self._goal.rtol * _UNEVEN * least)
            self._measure()
        return self.climb(steps)

    def take_move(self) -> Array:
        """Return how far the potentials have moved since the last call."""
        move, self._p = self._p, np.zeros(len(self._p))
        return move

    @cached_property
    def _dust(self) -> float:
        """A size that is nothing beside even the least number in the data."""
        g, network = self.graph, self._network
        data = map(np.abs, (network.supply, network.start, np.clip(0, g.lower, g.upper)))
        least = min(a.min(where=a > 0, initial=1e300) for a in data)
        return float(64 * EPS * least)

    def _measure(self) -> bool:
        g, need, lost = self.graph, self.supply.copy(), np.zeros(len(self._p))
        self.size = self._base.copy()
        self._free = self._listed[: _ascent.balance(g, need, lost, self.size, self._listed)]
        if not np.isfinite(self.size).all():
            raise overflow(np.dtype(np.float64))
        self._need, self.tol = need + lost, self._goal.tolerance(self.size)
        if not self._base.all():
            # A line that tends to zero is never balanced to its own size, until it is zero.
            null = (self._base == 0) & (self.size <= self._dust)
            if self.size[null].any():
                g.z[(null[g.tail] | null[g.head]) & (np.clip(g.z, g.lower, g.upper) != 0)] = 0
                return self._measure()
            self.tol[null] += self._dust
        return bool(np.all(np.abs(self._need) <= self.tol))

    def _is_feasible(self) -> bool:
        network, g, level = self._network, self.graph, self._goal.level
        if len(g.z) == network.start.size:
            self.supply = feasible_supply(network, g, level)[0]
            return True
        self._measure()
        left = unmet_supply(network, g, self._need, 2 * EPS * self.size, level)
        return bool(np.all(np.abs(left) <= self.tol))

    def _step(self) -> bool:
        """Take one step, and tell whether some nodes were found that cannot balance."""
        self._taken += 1
        # Balancing single nodes gives a quick start, but done at every step it fights Newton.
        sweep = self._taken.bit_count() == 1 and self._taken not in (2, 4)
        blocked = sweep and self._shift(self._nodes)
        if not (sweep and self._measure()):
            self._newton()
        if not self._measure():
            blocked |= self._shift(self._components(*self._ends(self._free)))
        return blocked

    def _ends(self, edges: Array) -> tuple[Array, Array]:
        return self.graph.tail.take(edges), self.graph.head.take(edges)

    def _components(self, tail: Array, head: Array) -> Array:
        labels = self._nodes.copy()
        _ascent.label_components(tail, head, labels)
        return labels

    def _shift(self, labels: Array) -> bool:
        order = np.argsort(labels, kind="stable")
        work = self._need, self.tol, self._p, self._ramps
        return _ascent.shift_groups(self.graph, labels, order, *work) >= 0

    def _newton(self, finest: float = np.inf) -> None:
        """Take a Newton step on each band of gains. The bands overlap, and the weakest is first."""
        gain = self.graph.gain.take(self._free)
        weakest, strongest = gain.min(initial=np.inf), gain.max(initial=0)
        while True:
            tol = np.minimum(self.tol, np.maximum(finest, 4 * EPS * self.size))
            if strongest <= weakest * _BAND:
                self._move(self._free[gain >= weakest], None, tol)
                return
            rigid = gain > weakest * _BAND
            groups = self._components(*self._ends(self._free[rigid]))
            if self._move(self._free[(gain >= weakest) & ~rigid], groups, tol):
                self._measure()
                gain = self.graph.gain[self._free]
            weakest = gain.min(where=gain > weakest * _BAND**0.5, initial=np.inf)

    def _move(self, edges: Array, groups: Array | None, tol: Array) -> bool:
        """Move flow along some free edges, and tell if any moved. Each group moves as one node."""
        # Deal the edges out, so that successive ones do not wait on each other's sum.
        edges, need = np.concatenate([edges[k::8] for k in range(8)]), self._need
        tail, head = self._ends(edges)
        if groups is not None:
            edges = edges[groups[tail] != groups[head]]
            tail, head = (native(groups[end], np.uint32) for end in self._ends(edges))
            need, tol = np.array([np.bincount(groups, own, len(groups)) for own in (need, tol)])
        labels, tol = self._components(tail, head), np.where(tol > 0, tol, 1.0)
        # What a component lacks in all cannot be met within it; spread that by tolerance.
        share = tol / np.bincount(labels, tol)[labels]
        inner = need - share * np.bincount(labels, need)[labels]
        if largest(inner / tol) < 0.5:
            return False
        inner[np.abs(inner) < tol / 4] = 0  # The rounding of large nodes would drown small ones.
        inner -= share * np.bincount(labels, inner)[labels]
        size, weight = largest(inner), self.graph.gain.take(edges)
        if not (size and len(edges)):
            return False
        tol = np.maximum(tol / size, 1e-12)  # Far smaller nodes wait for a later step.
        excess, strongest = largest(inner / size / tol), weight.max()
        shrink = max(self._forcing(inner), 0.03 / excess)
        system = tail, head, weight / strongest, 1 / (tol * excess), shrink
        step = self._solve(system, inner / size, bipartite=groups is None)
        step -= np.bincount(labels, share * step)[labels]
        if not ((length := largest(step)) > 0 and (rise := np.sum(inner * (step / length))) > 0):
            return False
        step = (step if groups is None else step[groups]) / length
        most = min(2 * size / strongest * length, 1e307)  # Twice Newton's own step.
        work = self._listed, self._ramps
        self._p += step * _ascent.line_search(self.graph, step, rise, most, *work)
        return True

    def _forcing(self, need: Array) -> float:
        """Return how exactly to solve: more so near the end, and far above the supplies."""
        near, far = (largest(need / (own + self.tol)) for own in (self.size, self._base))
        return float(np.clip(min(near, 100 / max(far, 1)), 1e-8, 0.05))

    def _solve(
        self, system: tuple[Array, Array, Array, Array, float], need: Array, bipartite: bool
    ) -> Array:
        size = len(need)
        work = np.zeros((6, size))
        work[0] = need
        if bipartite and not self._stiff:
            if reduced_gradients(*system, min(_STEPS, size + 10), work):
                return np.asarray(work[1])
            self._stiff, work[0], work[1:] = True, need, 0
        from hsops.balancing._loops._cholesky import approximate_cholesky, factored_gradients

        factored_gradients(*system, approximate_cholesky(*system[:3], size), _STEPS, work)
        return np.asarray(work[1])
