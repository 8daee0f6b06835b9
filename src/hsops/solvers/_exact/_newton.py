"""Semismooth Newton on the dual, over a list of edges.

The Newton matrix is the Laplacian of the free edges, which is singular once for each connected
component. So each step has two halves: Newton's method moves flow within the components, with an
exact line search, and then each component is shifted as a whole until its own total balances. Every
move raises the dual, so the method cannot cycle.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array, largest
from hsops.compiled import _ascent
from hsops.compiled._laplacian import reduced_gradients
from hsops.compiled._passes import native
from hsops.solvers._exact._conflict import unmet_supply
from hsops.solvers._exact._network import Network

_SUSPICIOUS = 12  # Steps after which feasibility is worth a check.
_STEPS = 200  # Conjugate gradients that need more get a real preconditioner.


@dataclass
class Goal:
    """When to stop, and how many steps have been taken."""

    tolerance: Array  #: For each node.
    level: float  #: The relative size of rounding errors in the data.
    max_iter: int
    steps: int = 0

    def attainable(self, size: Array) -> Array:
        """Return the tolerances, raised to the rounding error of sums of this size."""
        return np.asarray(np.maximum(self.tolerance, 2 * EPS * size + 1e-300))


class Answer(NamedTuple):
    """Flows in the shape of the network's edges, the potentials, and the supplies met."""

    flow: Array
    p: Array
    supply: Array


def solve_edges(network: Network, goal: Goal, p: Array | None = None) -> Answer:
    """Solve on every edge of the network, from the potentials ``p``."""
    g = network.graph(p)
    p = np.zeros(len(network.supply)) if p is None else p.copy()
    ascent = Ascent(network, g, network.supply, p, goal)
    wide = g.gain.max(initial=0) > 1e3 * g.gain.min(where=g.gain > 0, initial=np.inf)
    if ascent.climb() and goal.steps and wide:
        # An edge of high gain may have swung far out on the way, and lost digits there.
        g.z[:] = network.start.ravel() + g.gain * (p[g.tail] - p[g.head])
        ascent.climb()
    return Answer(np.clip(g.z, g.lower, g.upper).reshape(network.start.shape), p, ascent.supply)


class Ascent:
    """The state of the method on ``g``, which holds all of a network's edges, or some."""

    def __init__(self, network: Network, g: _ascent.Graph, supply: Array, p: Array, goal: Goal):
        self._network, self._g, self.supply, self._p, self._goal = network, g, supply, p, goal
        self._nodes = np.arange(len(p))
        self._ramps, self._listed = np.empty((len(g.z) + 1, 3)), np.empty(len(g.z) + 1, np.uint32)
        self._stiff, self._checked, self._taken = False, False, 0

    def climb(self, steps: float = np.inf) -> bool:
        """Step until the nodes balance, and tell if they do. Raise if the network is infeasible."""
        goal, taken = self._goal, 0
        while not self._measure():
            out_of_steps = goal.steps >= goal.max_iter or taken >= steps
            blocked = not out_of_steps and self._step()
            goal.steps, taken = goal.steps + (not out_of_steps), taken + 1
            doubtful = blocked or taken == _SUSPICIOUS or goal.steps >= goal.max_iter
            if doubtful and not self._checked:
                self._checked = True
                if not self._is_feasible():
                    return False
            if out_of_steps:
                return False
        return True

    def _measure(self) -> bool:
        need, lost, self._size = self.supply.copy(), np.zeros(len(self._p)), np.abs(self.supply)
        self._free = self._listed[: _ascent.balance(self._g, need, lost, self._size, self._listed)]
        self._need = need + lost
        self._tol = self._goal.attainable(self._size)
        return bool(np.all(np.abs(self._need) <= self._tol))

    def _is_feasible(self) -> bool:
        self._measure()
        left = unmet_supply(self._network, self._g, self._need, self._size, self._goal.level)
        if len(self._g.z) < self._network.start.size:
            return bool(np.all(np.abs(left) <= self._tol))
        self.supply = self.supply - left  # It is no conflict, so it is rounding in the data.
        return True

    def _step(self) -> bool:
        """Take one step, and tell whether some nodes were found that cannot balance."""
        self._taken += 1
        # Balancing single nodes gives a quick start, but done at every step it fights Newton.
        sweep = self._taken.bit_count() == 1 and self._taken not in (2, 4)
        blocked = sweep and self._shift(self._nodes)
        if not (sweep and self._measure()):
            self._newton()
        if not self._measure():
            blocked |= self._shift(self._components()[0])
        return blocked

    def _components(self) -> tuple[Array, Array, Array]:
        tail, head = (native(end[self._free], np.uint32) for end in (self._g.tail, self._g.head))
        labels = self._nodes.copy()
        _ascent.label_components(tail, head, labels)
        return labels, tail, head

    def _shift(self, labels: Array) -> bool:
        order = np.argsort(labels, kind="stable")
        work = self._need, self._tol, self._p, self._ramps
        return _ascent.shift_groups(self._g, labels, order, *work) >= 0

    def _newton(self) -> None:
        # Deal the edges out, so that successive ones do not wait on each other's sum.
        self._free = np.concatenate([self._free[k::8] for k in range(8)])
        labels, tail, head = self._components()
        # What a component lacks in all cannot be met within it; spread that by tolerance.
        share = self._tol / np.bincount(labels, self._tol)[labels]
        inner = self._need - share * np.bincount(labels, self._need)[labels]
        if (worst := largest(inner / self._tol)) < 0.5:
            return
        size = largest(inner)
        shrink = np.clip(largest(inner / (self._size + self._tol)), 1e-8, 0.05)
        step = self._solve(tail, head, inner / size, max(shrink, 0.03 / worst))
        step -= np.bincount(labels, share * step)[labels]
        if (length := largest(step)) > 0 and (rise := np.sum(inner * (step / length))) > 0:
            step /= length
            most = 2 * size * length  # Twice Newton's own step.
            work = self._listed, self._ramps
            self._p += step * _ascent.line_search(self._g, step, rise, most, *work)

    def _solve(self, tail: Array, head: Array, need: Array, shrink: float) -> Array:
        size, weight = len(need), self._g.gain[self._free]
        importance = 1 / (self._tol * largest(need / self._tol))
        system, work = (tail, head, weight, importance, shrink), np.zeros((6, size))
        work[0] = need
        if not self._stiff and reduced_gradients(*system, min(_STEPS, size + 10), work):
            return np.asarray(work[1])
        from hsops.compiled._cholesky import approximate_cholesky, factored_gradients

        self._stiff, work[0], work[1:] = True, need, 0
        factored_gradients(*system, approximate_cholesky(tail, head, weight, size), _STEPS, work)
        return np.asarray(work[1])
