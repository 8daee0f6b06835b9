"""Figures that are curves."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from hsops._arrays import EPS
from hsops._checks import as_count
from hsops.algebra._reading import MatrixLike
from hsops.kernels import _error
from hsops.kernels._origin import Origin, moving
from hsops.operators._hs_space import as_operator
from hsops.operators._operator import Operator, form_of
from hsops.plot._canvas import Canvas, axes, is_continuous, points
from hsops.spaces._space import HilbertSpace, rule_of, with_rule
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


def function(x: Vector, ax: Canvas = None, **style: Any) -> Axes:
    """Draw a Vector: a curve in L2 of one variable, colour in two, and otherwise its values.

    ``style`` goes to matplotlib. Returns the axes.
    """
    if not isinstance(x, Vector):
        raise TypeError(f"x is a {type(x).__name__}, but must be a Vector. Pass X.element(x).")
    nodes = rule_of(x.space).nodes
    if nodes.ndim == 2 and nodes.shape[1] > 2:
        raise ValueError(f"x is a function of {nodes.shape[1]} variables, but two is the most.")
    ax = axes(ax)
    if nodes.shape[1:] == (2,):
        if np.linalg.matrix_rank(nodes - nodes[0]) == 2:
            style.setdefault("levels", 20)
            drawn: ScalarMappable = ax.tricontourf(nodes[:, 0], nodes[:, 1], x.values, **style)
        else:
            drawn = ax.scatter(nodes[:, 0], nodes[:, 1], c=x.values, **style)
        ax.figure.colorbar(drawn, ax=ax)
    elif is_continuous(x.space):
        ax.plot(where := points(x.space, 500), x(where), **style)
    else:
        ax.plot(nodes, x.values, "o", **style)
    return ax


def spectrum(T: Operator | MatrixLike, k: int | None = 20, ax: Canvas = None, **style: Any) -> Axes:
    """Draw the ``k`` leading singular values of an operator or matrix. Returns the axes."""
    operator = T if isinstance(T, Operator) else as_operator(T, "T")
    values, ax = operator.svd(k and min(k, *operator.shape)).values, axes(ax)
    style.setdefault("marker", "o")
    ax.plot(np.arange(1, len(values) + 1), values, **style)
    ax.set(xlabel="index", ylabel="singular value", yscale="log" if values[0] else "linear")
    ax.locator_params(axis="x", integer=True)
    return ax


def convergence(
    K: Operator, n: Iterable[int] = (4, 8, 16, 32, 64), ax: Canvas = None, **style: Any
) -> Axes:
    """Draw ``error()`` of the same kernel with ``n`` nodes on each piece. Returns the axes."""
    origin = Origin(form_of(K if isinstance(K, Operator) else as_operator(K, "K")))
    if not origin.spaces:
        raise ValueError("K is a finite matrix, so it has no discretisation error to draw.")
    orders = [
        as_count(order, "n", limit=10_000)
        for order in np.ravel([*n] if np.iterable(n) else n).tolist()
    ]

    def error(order: int) -> float:
        def change(space: HilbertSpace) -> HilbertSpace:
            return with_rule(space, rule_of(space).with_order(order))

        return max(_error.error(*origin.remade(moving(change))), EPS**2)

    errors, ax = list(map(error, orders)), axes(ax)
    style.setdefault("marker", "o")
    ax.loglog(orders, errors, **style)
    ax.set_xticks(orders, map(str, orders))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="n", ylabel="estimated error")
    return ax
