"""A table as a flow from its rows to its columns.

Multiply cell ``(i, j)`` by ``f[i] * e[j]`` and the two spaces' weights, and both of its margins are
plain sums: a flow from node ``i`` to node ``m + j``. That holds for any signs. A row with
``f[i] = 0`` counts in no column, so its cells flow to a twin node with the same target, and
likewise a column with ``e[j] = 0``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, Pair, native
from hsops.balancing._loops._ascent import Graph, fill_incidence

EASE = 2.0**20


class Cells(NamedTuple):
    """Cells of a table, in arrays that broadcast: all of it as a matrix, or some as flat lists.

    A cell of zero variance keeps its value.
    """

    row: Array
    col: Array
    value: Array
    variance: Array
    lower: Array
    upper: Array

    def pinned(self) -> Cells:
        """Put both bounds of each fixed cell at its value, as all but `by_passes` need."""
        if self.variance.all():
            return self
        lower, upper = pinned(self.value, self.variance, self.lower, self.upper)
        return self._replace(lower=lower, upper=upper)

    def pick(self, mask: Array) -> Cells:
        """Return some of the cells, as flat lists."""
        return Cells(*(np.broadcast_to(a, mask.shape)[mask] for a in self))


def pinned(value: Array, variance: Array, lower: Array, upper: Array) -> Pair:
    """Return the bounds, with both at the value where there is no variance."""
    held = variance == 0
    return np.where(held, value, lower), np.where(held, value, upper)


class Slack(NamedTuple):
    """For each line, its supply as a cell. A gain of 0 binds, and an infinite one costs nothing."""

    start: Array
    gain: Array
    lower: Array
    upper: Array


class Side(NamedTuple):
    """The rows or the columns: ``f`` or ``e``, and the weights of that space."""

    direction: Array
    weights: Array

    @property
    def unit(self) -> Array:
        """The direction, with 1 in place of 0."""
        return np.where(self.direction == 0, 1.0, self.direction)

    @property
    def factor(self) -> Array:
        """What a line's cells and its target are multiplied by."""
        return np.where(self.direction == 0, 1.0, self.direction * self.weights)


@dataclass(frozen=True, eq=False)
class Network:
    """Edges with ``flow = clip(start + gain * (p[tail] - p[head]), lower, upper)``.

    The arrays broadcast against ``start``, which is a matrix or a flat list. The potentials ``p``
    are to make each node's outflow its ``supply``, which is negative for a column.
    """

    tail: Array
    head: Array
    start: Array
    gain: Array
    lower: Array
    upper: Array
    supply: Array
    #: The node that takes the totals which may move, if any may.
    ground: int | None = None
    #: The indices of the edges that are to cost nothing. Their gain is ``EASE`` times their line's.
    costless: tuple[Array, ...] | None = None

    def totals(self, out: Array, into: Array) -> Array:
        """Sum ``out`` over each node's out-edges, less ``into`` over its in-edges."""
        if self.start.ndim == 1:
            size = len(self.supply)
            totals: Array = np.bincount(self.tail, out, size) - np.bincount(self.head, into, size)
            return totals.astype(np.float64, copy=False)
        (m, n), out, into = self.start.shape, np.atleast_2d(out), np.atleast_2d(into)
        y, x = out.sum(axis=1) * (n / out.shape[1]), into.sum(axis=0) * (m / into.shape[0])
        return np.concatenate([np.broadcast_to(y, m), -np.broadcast_to(x, n)])

    def traffic(self, flow: Array) -> Array:
        """Sum the magnitudes of a flow over each node's edges."""
        size = np.abs(flow)
        return self.totals(size, -size)

    def held(self) -> Array:
        """Return the flow through fixed cells."""
        return np.where(self.gain > 0, 0.0, self.start)

    def graph(self, p: Array | None = None, where: tuple[Array, ...] | None = None) -> Graph:
        """Return all edges, or those at some indices, as lists, with ``z`` for the potentials."""
        arrays = self.tail, self.head, self.start, self.gain, self.lower, self.upper
        tail, head, z, gain, lower, upper = (self.listed(a, where) for a in arrays)
        z = z.copy() if p is None else z + gain * (p[tail] - p[head])
        tail, head = native(tail, np.uint32), native(head, np.uint32)
        starts, incident = np.zeros(len(self.supply) + 2, np.intp), np.empty(2 * len(z), np.uint32)
        fill_incidence(tail, head, starts, incident)
        return Graph(tail, head, z, native(gain), native(lower), native(upper), starts, incident)

    def listed(self, a: Array, where: tuple[Array, ...] | None = None) -> Array:
        """Return a value for each edge, or for those at some indices, as a list."""
        if where is None:
            return np.broadcast_to(a, self.start.shape).ravel()
        if a.size == 1:
            return np.full(len(where[0]), a.item())
        varying = tuple(index for index, size in zip(where, a.shape, strict=True) if size > 1)
        return np.asarray(a.squeeze()[varying])


def as_network(cells: Cells, rows: Side, cols: Side, s: Array, r: Array) -> Network:
    """Return the flow problem. Twins, if any, are numbered after the rows and columns."""
    m, lines = len(s), len(s) + len(r)
    tail, head = cells.row, m + cells.col
    supply = np.concatenate([rows.factor * s, -cols.factor * r])
    alone = np.concatenate([rows.direction, cols.direction]) == 0
    if alone.any():
        tail, head = (
            np.where(alone[head], lines + head, tail),
            np.where(alone[tail], lines + tail, head),
        )
        supply = np.concatenate([supply, -supply * alone])
    network = Network(tail, head, cells.value, cells.variance, cells.lower, cells.upper, supply)
    if (factor := _factor(cells, rows, cols)) is None:
        return network
    ends = factor * cells.lower, factor * cells.upper
    gain = cells.variance * factor * rows.unit[cells.row] * cols.unit[cells.col]
    start = factor * cells.value
    return replace(
        network, start=start, gain=gain, lower=np.minimum(*ends), upper=np.maximum(*ends)
    )


def as_values(flow: Array, cells: Cells, rows: Side, cols: Side) -> Array:
    """Return the cells for a flow. One at a bound gets that bound exactly."""
    if (factor := _factor(cells, rows, cols)) is None:
        return flow
    values = np.clip(flow / factor, cells.lower, cells.upper)
    for bound in cells.lower, cells.upper:
        values = np.where(flow == factor * bound, bound, values)
    return np.asarray(values)


def as_duals(p: Array, rows: Side, cols: Side) -> tuple[Array, Array]:
    """Return ``a`` and ``b`` for the potentials of the nodes."""
    m, lines = len(rows.direction), len(rows.direction) + len(cols.direction)
    if len(p) > lines:
        p = p[:lines] - p[lines:] * (np.concatenate([rows.direction, cols.direction]) == 0)
    return p[:m] * rows.unit, -p[m:] * cols.unit


def _factor(cells: Cells, rows: Side, cols: Side) -> Array | None:
    if all(np.all(side.factor == 1) and np.all(side.unit == 1) for side in (rows, cols)):
        return None
    return np.asarray(rows.factor[cells.row] * cols.factor[cells.col])
