"""Where a figure is drawn, and at which points of a space."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from hsops._arrays import Array
from hsops._checks import import_extra
from hsops.spaces._gauss_rules import ClassicalGauss
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._space import HilbertSpace, rule_of
from hsops.spaces._tails import visible_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

#: Where to draw, or None for a new figure.
Canvas: TypeAlias = "Axes | Figure | SubFigure | None"

_MIN_VISIBLE_WEIGHT = 1e-5  # A distribution is shown as far as its nodes have this much weight.


def new_figure(width: float, height: float) -> Figure:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return cast("Figure", pyplot.figure(figsize=(width, height), layout="constrained"))


def axes_for(canvas: Canvas) -> Axes:
    """Return the user's axes, the current axes of the user's figure, or new ones."""
    target = new_figure(6, 4) if canvas is None else canvas
    return _current_axes(cast("Figure", target)) if hasattr(target, "gca") else target


def _current_axes(figure: Figure | SubFigure) -> Axes:
    if not figure.axes:
        return figure.add_subplot()
    # For a subfigure, gca gives the current axes of the whole figure, which may lie in another one.
    return figure.gca() if figure.gca() in figure.axes else figure.axes[-1]


def halve(ax: Axes) -> Axes:
    """Shrink some axes to the left half of their place, and return new ones in the right half."""
    place = ax.get_subplotspec()
    if place is None:  # They were positioned by hand.
        left, _, right = ax.get_position().splitx(0.45, 0.55)
        ax.set_position(left)
        return ax.figure.add_axes(right.bounds)
    grid = place.subgridspec(1, 2)
    ax.set_subplotspec(grid[0])
    return ax.figure.add_subplot(grid[1])


def is_continuous(space: HilbertSpace) -> bool:
    """Tell whether the elements are functions of one real variable."""
    return isinstance(rule_of(space), IntervalRule | ClassicalGauss)


def drawing_positions(space: HilbertSpace, count: int, sizes: Array) -> Array:
    """Return the midpoints of ``count`` equal parts of a continuous space, or else its indices.

    ``sizes`` holds the magnitude at each node of what is to be drawn.
    """
    if not is_continuous(space):
        return np.arange(space.dim)
    rule = rule_of(space)
    if isinstance(rule, IntervalRule):
        ends = rule.edges[[0, -1]]
        start, stop = np.where(np.isfinite(ends), ends, visible_range(rule, sizes))
    else:
        start, stop = rule.nodes[rule.weights > _MIN_VISIBLE_WEIGHT][[0, -1]]
    return np.asarray(start + (stop - start) * (np.arange(count) + 0.5) / count)
