"""Solvers for ``L x = b``, where ``L`` is the weighted Laplacian of a graph.

    (L x)[v] = sum(weight * (x[v] - x[u]) for each edge between v and a neighbour u)

``L`` is singular, so ``b`` must sum to zero on each connected component. Both solvers are conjugate
gradients. The first works on the Schur complement of a bipartite graph with a Jacobi
preconditioner, and suits well-connected graphs. The second, for all others, is preconditioned by an
approximate Cholesky factorisation.
"""

from __future__ import annotations

import cython
import numpy as np

from hsops._arrays import Array, native
from hsops.balancing._network._cholesky import ApproximateCholesky
from hsops.balancing._network._graph import INDEX, checked_ends, require_length
from hsops.balancing._pcg import ConjugateGradients, DiagonalMap, LinearMap, pcg

if not cython.compiled:
    from math import sqrt

#: The most conjugate-gradient steps for one system.
MAX_STEPS = 200
#: At first, the factorisation leaves out edges with less than this share of both nodes' weight.
_WEAK_SHARE = 0.02


class Laplacian(LinearMap):
    """The Laplacian of the first ``count`` edges in some arrays."""

    def __init__(self, tail: Array, head: Array, weight: Array) -> None:
        self.tail, self.head, self.weight, self.count = tail, head, weight, len(tail)

    def apply(self, x: Array, out: Array) -> None:
        for v in range(len(out)):
            out[v] = 0.0
        for k in range(self.count):
            tail, head = self.tail[k], self.head[k]
            flow = self.weight[k] * (x[tail] - x[head])
            out[tail] += flow
            out[head] -= flow

    def edges(self) -> tuple[Array, Array, Array]:
        """Return the tails, heads and weights as NumPy arrays."""
        used = slice(self.count)
        return (
            np.asarray(self.tail)[used],
            np.asarray(self.head)[used],
            np.asarray(self.weight)[used],
        )


class SchurComplement(LinearMap):
    """What is left of the Laplacian of a bipartite graph once its tails have been eliminated.

    No node may be both a tail and a head. The elimination halves the steps of conjugate gradients.
    Vectors keep an entry for every node, which is zero for the tails.
    """

    def __init__(self, laplacian: Laplacian, node_count: int) -> None:
        self._laplacian = laplacian
        self._jacobi = DiagonalMap(np.empty(node_count))
        self._at_tails = np.empty(node_count)

    def apply(self, x: Array, out: Array) -> None:
        for v in range(len(out)):
            out[v] = self._at_tails[v] = 0.0
        self._average_heads(x)
        for k in range(self._laplacian.count):
            tail, head = self._laplacian.tail[k], self._laplacian.head[k]
            out[head] += self._laplacian.weight[k] * (x[head] - self._at_tails[tail])

    def _average_heads(self, x: Array) -> None:
        """Solve for the tails, given ``x`` at the heads and a right-hand side in ``_at_tails``."""
        for k in range(self._laplacian.count):
            tail, head = self._laplacian.tail[k], self._laplacian.head[k]
            self._at_tails[tail] += self._laplacian.weight[k] * x[head]
        for v in range(len(x)):
            self._at_tails[v] *= self._jacobi.entries[v]

    def solve(self, cg: ConjugateGradients, rhs: Array, tolerance: float, max_steps: int) -> bool:
        """Solve the whole system into ``cg.solution``, and tell whether that has converged."""
        self._invert_degrees()
        for v in range(len(rhs)):
            cg.residual[v], self._at_tails[v] = rhs[v], rhs[v] * self._jacobi.entries[v]
        for k in range(self._laplacian.count):
            tail, head = self._laplacian.tail[k], self._laplacian.head[k]
            cg.residual[tail] = 0.0
            cg.residual[head] += self._laplacian.weight[k] * self._at_tails[tail]

        converged = cg.solve(self, self._jacobi, tolerance, max_steps)

        for v in range(len(rhs)):
            self._at_tails[v] = rhs[v]
        self._average_heads(cg.solution)
        for k in range(self._laplacian.count):
            tail = self._laplacian.tail[k]
            cg.solution[tail] = self._at_tails[tail]
        return converged

    def _invert_degrees(self) -> None:
        for v in range(len(self._at_tails)):
            self._jacobi.entries[v] = 0.0
        for k in range(self._laplacian.count):
            self._jacobi.entries[self._laplacian.tail[k]] += self._laplacian.weight[k]
            self._jacobi.entries[self._laplacian.head[k]] += self._laplacian.weight[k]
        for v in range(len(self._at_tails)):
            degree = self._jacobi.entries[v]
            self._jacobi.entries[v] = 1 / degree if degree > 0 else 0.0


class LaplacianSolver:
    """The workspace for a sequence of systems on the same nodes, and the choice of solver.

    Fill in ``matrix``, ``rhs`` and ``cg.weights``. Then `solve` leaves the answer in
    ``cg.solution``. Once the cheap solver has failed, later systems go straight to the other.
    """

    def __init__(self, node_count: int, max_edges: int) -> None:
        tail, head = np.empty(max_edges + 1, INDEX), np.empty(max_edges + 1, INDEX)
        self.matrix = Laplacian(tail, head, np.empty(max_edges + 1))
        self.rhs, self.cg = np.empty(node_count), ConjugateGradients(node_count)
        self._schur = SchurComplement(self.matrix, node_count)
        self.reset()

    def reset(self) -> None:
        """Forget how earlier systems went."""
        self._ill_conditioned, self._weak_share = False, _WEAK_SHARE

    def solve(self, bipartite: bool, forcing: float) -> None:
        """Reduce the weighted residual by the factor ``forcing``, or as far as possible."""
        tolerance = forcing * _weighted_norm(self.rhs, self.cg.weights)
        if bipartite and not self._ill_conditioned:
            max_steps = min(MAX_STEPS, len(self.rhs) + 10)
            self._ill_conditioned = not self._schur.solve(self.cg, self.rhs, tolerance, max_steps)
        if self._ill_conditioned or not bipartite:
            with cython.gil:
                self._solve_by_cholesky(forcing)

    def _solve_by_cholesky(self, forcing: float) -> None:
        system = *self.matrix.edges(), np.asarray(self.rhs), np.asarray(self.cg.weights), forcing
        solution, converged = cholesky_pcg(*system, weak_share=self._weak_share)
        if self._weak_share and not converged:  # Only weak edges hold some part to the rest.
            self._weak_share = 0.0
            solution, _ = cholesky_pcg(*system)
        np.asarray(self.cg.solution)[:] = solution


def schur_pcg(
    tail: Array,
    head: Array,
    weight: Array,
    rhs: Array,
    residual_weights: Array,
    forcing: float,
    max_steps: int,
) -> tuple[Array, bool]:
    """Solve one system on a bipartite graph, with the arguments and results of `cholesky_pcg`.

    This lets the tests reach `SchurComplement`, whose methods only compiled code can call.
    """
    schur = SchurComplement(_checked_laplacian(tail, head, weight, len(rhs)), len(rhs))
    cg = ConjugateGradients(len(rhs))
    np.asarray(cg.weights)[:] = residual_weights
    b = native(rhs)
    tolerance = forcing * _weighted_norm(b, cg.weights)
    with cython.nogil:
        converged = schur.solve(cg, b, tolerance, max_steps)
    return np.asarray(cg.solution), converged


def cholesky_pcg(
    tail: Array,
    head: Array,
    weight: Array,
    rhs: Array,
    residual_weights: Array,
    forcing: float,
    max_steps: int = MAX_STEPS,
    weak_share: float = 0.0,
) -> tuple[Array, bool]:
    """Solve one system on any graph, until the weighted residual has fallen by ``forcing``.

    Return the solution, and whether it got there. The factorisation is cheaper if it may leave out
    the edges that have less than ``weak_share`` of the weight at both their nodes.
    """
    matrix = _checked_laplacian(tail, head, weight, len(rhs))
    strong_edges = _ground_weak_edges(*matrix.edges(), len(rhs), weak_share)
    factor = ApproximateCholesky(*strong_edges, len(rhs) + 1)
    require_length(len(rhs), residual_weights)
    tolerance = forcing * _weighted_norm(native(rhs), native(residual_weights))
    return pcg(matrix, factor, rhs, residual_weights, tolerance, max_steps)


def _weighted_norm(x: Array, weights: Array) -> float:
    squared_norm = 0.0
    for v in range(len(x)):
        weighted = x[v] * weights[v]
        squared_norm += weighted * weighted
    return sqrt(squared_norm)


def _checked_laplacian(tail: Array, head: Array, weight: Array, node_count: int) -> Laplacian:
    tail, head = checked_ends(tail, head, node_count)
    require_length(len(tail), weight)
    return Laplacian(tail.copy(), head.copy(), np.array(weight, np.float64))


def _ground_weak_edges(
    tail: Array, head: Array, weight: Array, node_count: int, share: float
) -> tuple[Array, Array, Array]:
    """Replace the weak edges by edges to one more node, so that each node keeps its degree."""
    if not share:
        return tail, head, weight

    def degrees(weights: Array) -> Array:
        return np.bincount(tail, weights, node_count) + np.bincount(head, weights, node_count)

    degree = degrees(weight)
    weak = weight < share * np.minimum(degree.take(tail), degree.take(head))
    weak_degree = degrees(weight * weak)
    strong, grounded = np.flatnonzero(~weak), np.flatnonzero(weak_degree)
    return (
        np.append(tail.take(strong), grounded),
        np.append(head.take(strong), np.full(len(grounded), node_count)),
        np.append(weight.take(strong), weak_degree.take(grounded)),
    )
