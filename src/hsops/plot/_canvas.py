"""What the figures share: somewhere to draw, and the points at which to show a space."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from hsops._arrays import Array
from hsops._checks import import_extra
from hsops.spaces._interval import Piecewise
from hsops.spaces._space import HilbertSpace, rule_of
from hsops.spaces._unbounded import Unbounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

#: Where to draw; None for a new figure.
Canvas: TypeAlias = "Axes | Figure | SubFigure | None"

_VISIBLE = 1e-5  # On an unbounded set, show as far as nodes have this much weight.


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return cast("Figure", pyplot.figure(figsize=(width, height), layout="constrained"))


def axes(ax: Canvas) -> Axes:
    """Return the user's axes, those of the user's figure, or new ones."""
    target = new_figure(6, 4) if ax is None else ax
    return target.gca() if hasattr(target, "gca") else target


def is_continuous(space: HilbertSpace) -> bool:
    """Tell whether the elements are functions of one real variable."""
    return isinstance(rule_of(space), Piecewise | Unbounded)


def points(space: HilbertSpace, count: int) -> Array:
    """Return the midpoints of ``count`` equal parts of a continuous space, or else its indices."""
    rule = rule_of(space)
    if not is_continuous(space):
        return np.arange(space.dim)
    shown = rule.edges if isinstance(rule, Piecewise) else rule.nodes[rule.weights > _VISIBLE]
    return np.asarray(shown[0] + (shown[-1] - shown[0]) * (np.arange(count) + 0.5) / count)
