"""The margins of a K-way array as one list of lines, and how to speak of those lines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from hsops._arrays import Array, Shape, largest
from hsops._checks import listing
from hsops.balancing._damped._sums import Listed, Sparse
from hsops.containers._align import settle
from hsops.containers._layout import Layout
from hsops.containers._tensor_targets import read_tensor_targets
from hsops.errors import InfeasibleError
from hsops.margins._consistency import two_numbers


class Margins:
    """Each entry of each margin is a line. ``values`` are their targets."""

    def __init__(self, margins: object, layout: Layout) -> None:
        self.targets = targets = read_tensor_targets(margins, layout)
        if not targets:
            raise ValueError("margins is empty. Give a margin, or leave the argument out.")
        self.layout = settle(layout, [(target.given, target.axes) for target in targets])
        self.values = np.concatenate([target.values.ravel() for target in targets])
        ends = np.cumsum([0, *(target.values.size for target in targets)]).tolist()
        self.families = list(itertools.starmap(slice, itertools.pairwise(ends)))

    @cached_property
    def sums(self) -> Listed:
        """The map from all the cells, in C order, to the lines."""
        shape = self.layout.shape
        lines = np.empty((len(self.targets), *shape), np.uint32)
        for k, (target, family) in enumerate(zip(self.targets, self.families, strict=True)):
            lines[k] = family.start + _positions(shape, target.axes)
        return Listed(lines.reshape(len(lines), -1), len(self.values), self.families)

    @cached_property
    def overlaps(self) -> Sparse:
        """The map from the lines to the gaps between each two margins, where they overlap."""
        blocks = [scipy.sparse.coo_array((0, len(self.values)))]
        for pair in itertools.combinations(range(len(self.targets)), 2):
            shared = sorted(set(self.targets[pair[0]].axes) & set(self.targets[pair[1]].axes))
            shape = math.prod(self.layout.shape[k] for k in shared), len(self.values)
            sides = []
            for k in pair:
                own, axes = self.targets[k].values.shape, self.targets[k].axes
                row = np.broadcast_to(_positions(own, [axes.index(a) for a in shared]), own).ravel()
                col = np.arange(len(self.values))[self.families[k]]
                sides.append(scipy.sparse.coo_array((np.ones(len(col)), (row, col)), shape))
            blocks.append(sides[0] - sides[1])
        return Sparse(scipy.sparse.vstack(blocks, format="csr"))

    def split(self, values: Array) -> list[Array]:
        """Cut a value for each line into the shapes of the margins."""
        pairs = zip(self.targets, self.families, strict=True)
        return [values[family].reshape(target.values.shape) for target, family in pairs]

    def labelled(self, values: Array) -> dict[object, object]:
        """Return a value for each line under the keys and labels of the margins."""
        pairs = zip(self.targets, self.split(values), strict=True)
        return {target.key: self.layout.labelled(own, target.axes) for target, own in pairs}

    def infeasible(self, weights: Array, limit: float | None) -> InfeasibleError:
        """Name the lines of a proof. ``limit`` is what the cells can hold, if it is one line."""
        found: dict[Hashable, list[Hashable]] = {}
        phrases = []
        for target, own in zip(self.targets, self.split(np.abs(weights)), strict=True):
            order = np.argsort(-own, axis=None, kind="stable")
            order = order[: np.count_nonzero(own > 1e-6 * largest(weights))]
            axes = [self.layout.axes[k] for k in target.axes]
            places = [
                tuple(
                    axis.label(int(i))
                    for axis, i in zip(axes, np.unravel_index(k, own.shape), strict=True)
                )
                for k in order
            ]
            if places:
                found[target.key] = labels = [p[0] if len(p) == 1 else p for p in places]
                phrases.append(f"margin {target.key!r}" + f" at {listing(labels, 3)}" * bool(axes))
        conflict = f"these cannot all hold: {'; '.join(phrases)}"
        if limit is not None:
            need = self.values[np.argmax(np.abs(weights))]
            a, b = two_numbers(need, limit + 0.0)
            hold = "can hold at most" if need > limit else "must hold at least"
            conflict = f"{phrases[0]} needs {a}, but its cells {hold} {b}"
        return InfeasibleError(f"No table has these margins: {conflict}.", margins=found)


def _positions(shape: Shape, axes: Sequence[int]) -> Array:
    """Return where each cell of an array falls in its flattened margin over ``axes``."""
    grid, position = np.indices(shape, sparse=True), np.zeros((), np.intp)
    for k in axes:
        position = position * shape[k] + grid[k]
    return position
