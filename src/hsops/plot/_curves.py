"""Figures of a function, of a spectrum, and of the convergence of a discretisation."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hsops._arrays import EPS, Array
from hsops._checks import as_count
from hsops.algebra._stored import MatrixLike
from hsops.kernels._error_estimates import estimate_error
from hsops.kernels._resampling import DiscreteProblem, leaf_map_for
from hsops.operators._hs_space import as_operator
from hsops.operators._operator import Operator, form_of
from hsops.plot._canvas import Canvas, axes_for, drawing_positions, halve, is_continuous
from hsops.spaces._rule import Rule
from hsops.spaces._space import HilbertSpace, rule_of, with_rule
from hsops.spaces._tails import visible_nodes
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

#: The user's keyword arguments for matplotlib.
_Style: TypeAlias = dict[str, Any]

_CURVE_POINTS = 500


def function(x: Vector, ax: Canvas = None, **style: Any) -> Axes:
    """Draw a Vector.

    A function of one real variable is drawn as a curve, and one of two variables as filled
    contours. Any other Vector is drawn as a marker for each of its values. On a half-line or the
    line, a function is drawn as far as it can be seen to differ from zero.

    A complex Vector is drawn as its real part, and its imaginary part in the same colour, with a
    dashed line or open markers. Both have labels, for ``ax.legend()``. For two variables the axes
    are halved, and the imaginary part is on the right.

    Parameters
    ----------
    x : Vector
        What to draw. Make one from a function or an array with ``X.element``.
    ax : matplotlib Axes or Figure, optional
        Where to draw. A figure stands for its current axes. By default, a new figure is made.
    **style
        Passed to matplotlib's ``plot``. For two variables they go to ``tricontourf``, or to
        ``scatter`` if all the nodes lie on one line.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on, or if they were halved, those of the real part.

    Raises
    ------
    TypeError
        If ``x`` is not a Vector.
    ValueError
        If ``x`` is a function of more than two variables.
    ImportError
        If matplotlib is not installed.

    See Also
    --------
    margins : Draw a matrix or a kernel.

    Examples
    --------
    >>> X = hs.L2(0, np.pi)
    >>> ax = hs.plot.function(X.element(np.sin), label="sine")
    >>> ax = hs.plot.function(X.element(np.cos), ax, label="cosine")
    >>> [line.get_label() for line in ax.lines]
    ['sine', 'cosine']
    """
    if not isinstance(x, Vector):
        raise TypeError(f"x is a {type(x).__name__}, but must be a Vector. Pass X.element(x).")
    nodes = rule_of(x.space).nodes
    variable_count = nodes.shape[1] if nodes.ndim == 2 else 1
    if variable_count > 2:
        raise ValueError(
            f"x is a function of {variable_count} variables, but at most two can be drawn."
        )
    ax = axes_for(ax)
    if variable_count == 2:
        _draw_in_the_plane(ax, rule_of(x.space), x.values, style)
    elif is_continuous(x.space):
        points = drawing_positions(x.space, _CURVE_POINTS, np.abs(x.values))
        _draw_curve(ax, points, np.asarray(x(points)), "", style)
    else:
        _draw_curve(ax, nodes, x.values, "o", style)
    return ax


def _draw_curve(ax: Axes, points: Array, values: Array, marker: str, style: _Style) -> None:
    """Draw values as a line or with a ``marker``, and complex ones as their two parts."""
    (real,) = ax.plot(points, values.real, marker, **style)
    if not np.iscomplexobj(values):
        return
    # A line that is given its colour does not take the next one from the cycle.
    (imag,) = ax.plot(points, values.imag, color=real.get_color())
    imag.update_from(real)
    imag.set_markerfacecolor("none")
    if real.get_linestyle() != "None":
        imag.set_linestyle("--" if real.get_linestyle() == "-" else ":")
    prefix = f"{style['label']}, " if style.get("label") else ""
    real.set_label(f"{prefix}real part")
    imag.set_label(f"{prefix}imaginary part")


def _draw_in_the_plane(ax: Axes, rule: Rule, values: Array, style: _Style) -> None:
    """Draw a function of two variables in colour, and a complex one as its two parts."""
    panels = [(ax, values.real)]
    if np.iscomplexobj(values):
        right = halve(ax)
        ax.set_title("real part")
        right.set_title("imaginary part")
        panels.append((right, values.imag))
    nodes = rule.nodes
    for panel, part in panels:
        colours: ScalarMappable
        if np.linalg.matrix_rank(nodes - nodes[0]) == 2:
            shown = visible_nodes(rule, np.abs(values))
            options = {"levels": 20} | style
            colours = panel.tricontourf(nodes[shown, 0], nodes[shown, 1], part[shown], **options)
        else:  # Points on one line have no triangulation.
            colours = panel.scatter(nodes[:, 0], nodes[:, 1], c=part, **style)
        panel.figure.colorbar(colours, ax=panel)


def spectrum(
    T: Operator | MatrixLike,
    k: int | None = 20,
    ax: Canvas = None,
    *,
    eigenvalues: bool = False,
    **style: Any,
) -> Axes:
    """Draw the leading singular values of an operator or a matrix, or its eigenvalues.

    The scale of the singular values is logarithmic, unless all of them are zero.

    Parameters
    ----------
    T : Operator or matrix
        The operator, or anything that `hsops.MatrixOperator` accepts.
    k : int or None, default 20
        How many values to draw, if there are that many. None draws all of them.
    ax : matplotlib Axes or Figure, optional
        Where to draw. A figure stands for its current axes. By default, a new figure is made.
    eigenvalues : bool, default False
        If true, draw the eigenvalues of largest modulus instead, as points of the complex plane.
    **style
        Passed to matplotlib's ``plot``.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If ``k`` is less than 1.
    SpaceMismatchError
        If eigenvalues are asked for, and the domain and the codomain differ.
    ImportError
        If matplotlib is not installed.

    Warns
    -----
    ConvergenceWarning
        If the nodes are too few for the values that are drawn.

    See Also
    --------
    hsops.Operator.svd, hsops.Operator.eig : Compute the same values, with their vectors.

    Examples
    --------
    >>> ax = hs.plot.spectrum([[1, 0], [0, 3]])
    >>> ax.lines[0].get_ydata()
    array([3., 1.])
    >>> ax = hs.plot.spectrum([[1, 5], [0, 2j]], eigenvalues=True)
    >>> ax.lines[0].get_xydata().round(10) + 0
    array([[0., 2.],
           [1., 0.]])
    """
    operator = T if isinstance(T, Operator) else as_operator(T, "T")
    count = min(k, *operator.shape) if k else k
    if eigenvalues:
        values = operator.eig(count).values
        return _draw_in_the_complex_plane(axes_for(ax), values, style)
    values = operator.svd(count).values
    ax = axes_for(ax)
    style.setdefault("marker", "o")
    ax.plot(np.arange(1, len(values) + 1), values, **style)
    ax.set(xlabel="index", ylabel="singular value", yscale="log" if values[0] else "linear")
    ax.locator_params(axis="x", integer=True)
    return ax


def _draw_in_the_complex_plane(ax: Axes, values: Array, style: _Style) -> Axes:
    style.setdefault("marker", "o")
    if "ls" not in style:
        style.setdefault("linestyle", "none")
    ax.plot(values.real, values.imag, **style)
    ax.set(xlabel="real part", ylabel="imaginary part")
    # Real values would flatten the box, so widen the limits. matplotlib cannot if they are shared.
    is_shared = len(ax.get_shared_y_axes().get_siblings(ax)) > 1
    ax.set_aspect("equal", adjustable="box" if is_shared else "datalim")
    return ax


def convergence(
    K: Operator, n: Iterable[int] = (4, 8, 16, 32, 64), ax: Canvas = None, **style: Any
) -> Axes:
    """Draw the discretisation error of an operator against its number of nodes.

    The operator is made again from its functions for each ``n``, and its ``error()`` is drawn. Both
    scales are logarithmic, so an error that falls like a power of ``n`` gives a straight line.

    Parameters
    ----------
    K : Operator
        An operator with at least one space that can be refined, such as an ``L2``.
    n : iterable of int, default (4, 8, 16, 32, 64)
        The numbers of nodes on each piece of each such space. The breaks are kept.
    ax : matplotlib Axes or Figure, optional
        Where to draw. A figure stands for its current axes. By default, a new figure is made.
    **style
        Passed to matplotlib's ``loglog``.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If no space of ``K`` can be refined, or an ``n`` is not between 1 and 10,000.
    ImportError
        If matplotlib is not installed.

    Warns
    -----
    ConvergenceWarning
        If a kernel is not smooth on its diagonal, and was built without ``singular="diagonal"``.

    See Also
    --------
    hsops.Operator.error : The estimate that is drawn.
    hsops.Operator.refine : Choose the nodes for a given error.

    Examples
    --------
    >>> K = hs.KernelOperator(lambda y, x: np.exp(x * y), hs.L2(0, 1))
    >>> errors = hs.plot.convergence(K, n=[2, 4, 16]).lines[0].get_ydata()
    >>> errors < 1e-12
    array([False, False,  True])
    """
    operator = K if isinstance(K, Operator) else as_operator(K, "K")
    problem = DiscreteProblem(form_of(operator))
    if not problem.spaces:
        raise ValueError("K is a finite matrix, so it has no discretisation error to draw.")
    given_orders = np.ravel(list(n) if np.iterable(n) else n).tolist()
    orders = [as_count(order, "n", limit=10_000) for order in given_orders]

    def error_at(order: int) -> float:
        def with_order(space: HilbertSpace) -> HilbertSpace:
            return with_rule(space, rule_of(space).with_order(order))

        (remade,) = problem.remake(leaf_map_for(with_order))
        return max(estimate_error(remade), EPS**2)  # A logarithmic scale cannot show 0.

    errors = [error_at(order) for order in orders]
    ax = axes_for(ax)
    style.setdefault("marker", "o")
    ax.loglog(orders, errors, **style)
    ax.set_xticks(orders, map(str, orders))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="n", ylabel="estimated error")
    return ax
