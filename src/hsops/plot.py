"""Figures of functions, operators and their convergence. They need the extra ``hsops[plot]``.

Each function takes matplotlib axes or a figure to draw on, and makes a figure if it is given none.
matplotlib is imported only then.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np

from hsops._arrays import EPS, Array
from hsops._checks import as_count, import_extra
from hsops.algebra._compound import Adjoint
from hsops.algebra._entries import kernel_at_nodes
from hsops.algebra._form import Form
from hsops.algebra._stored import MatrixLike
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._layout import Axis
from hsops.containers._open import open_table
from hsops.containers._targets._arguments import Arguments, Line
from hsops.containers._targets._two_way import read_targets
from hsops.kernels._error_estimates import estimate_error
from hsops.kernels._resampling import DiscreteProblem, leaf_map_for
from hsops.operators._hs_space import as_operator
from hsops.operators._kinds import MatrixOperator
from hsops.operators._operator import HSOperator, Operator, form_of
from hsops.spaces._gauss_rules import ClassicalGauss
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._space import HilbertSpace, rule_of, with_rule
from hsops.spaces._tails import visible_nodes, visible_range
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis as MatplotlibAxis
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure, SubFigure
    from matplotlib.image import AxesImage

__all__ = ["convergence", "function", "margins", "spectrum"]

#: Where to draw, or None for a new figure.
_Canvas: TypeAlias = "Axes | Figure | SubFigure | None"

_CURVE_POINTS = 500
_PIXELS = 200
_MAX_TICK_LABELS = 20
_MAX_MARKERS = 60  # A longer margin is drawn as a line.
_MAX_CELLS = 10**8
_MIN_VISIBLE_WEIGHT = 1e-5  # A distribution is shown as far as its nodes have this much weight.


def function(x: Vector, ax: _Canvas = None, **style: Any) -> Axes:
    """Draw a Vector.

    A function of one real variable is drawn as a curve, and one of two variables as filled
    contours. Any other Vector is drawn as a marker for each of its values. On a half-line or the
    line, a function is drawn as far as it can be seen to differ from zero.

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
        The axes that were drawn on.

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
    ax = _axes_for(ax)
    if variable_count == 2:
        colours: ScalarMappable
        if np.linalg.matrix_rank(nodes - nodes[0]) == 2:
            style.setdefault("levels", 20)
            shown = visible_nodes(rule_of(x.space), np.abs(x.values))
            colours = ax.tricontourf(nodes[shown, 0], nodes[shown, 1], x.values[shown], **style)
        else:  # Points on one line have no triangulation.
            colours = ax.scatter(nodes[:, 0], nodes[:, 1], c=x.values, **style)
        ax.figure.colorbar(colours, ax=ax)
    elif _is_continuous(x.space):
        points = _positions(x.space, _CURVE_POINTS, np.abs(x.values))
        ax.plot(points, x(points), **style)
    else:
        ax.plot(nodes, x.values, "o", **style)
    return ax


def spectrum(
    T: Operator | MatrixLike, k: int | None = 20, ax: _Canvas = None, **style: Any
) -> Axes:
    """Draw the leading singular values of an operator or a matrix.

    The scale is logarithmic, unless all the values are zero.

    Parameters
    ----------
    T : Operator or matrix
        The operator, or anything that `hsops.MatrixOperator` accepts.
    k : int or None, default 20
        How many values to draw, if there are that many. None draws all of them.
    ax : matplotlib Axes or Figure, optional
        Where to draw. A figure stands for its current axes. By default, a new figure is made.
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
    ImportError
        If matplotlib is not installed.

    Warns
    -----
    ConvergenceWarning
        If the nodes are too few for the values that are drawn.

    See Also
    --------
    hsops.Operator.svd : Compute the same values, with their vectors.

    Examples
    --------
    >>> ax = hs.plot.spectrum([[1, 0], [0, 3]])
    >>> ax.lines[0].get_ydata()
    array([3., 1.])
    """
    operator = T if isinstance(T, Operator) else as_operator(T, "T")
    count = min(k, *operator.shape) if k else k
    values = operator.svd(count).values
    ax = _axes_for(ax)
    style.setdefault("marker", "o")
    ax.plot(np.arange(1, len(values) + 1), values, **style)
    ax.set(xlabel="index", ylabel="singular value", yscale="log" if values[0] else "linear")
    ax.locator_params(axis="x", integer=True)
    return ax


def convergence(
    K: Operator, n: Iterable[int] = (4, 8, 16, 32, 64), ax: _Canvas = None, **style: Any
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
    ax = _axes_for(ax)
    style.setdefault("marker", "o")
    ax.loglog(orders, errors, **style)
    ax.set_xticks(orders, map(str, orders))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="n", ylabel="estimated error")
    return ax


def margins(
    T: object,
    *,
    rows: Line | None = None,
    cols: Line | None = None,
    e: Line | None = None,
    f: Line | None = None,
    figure: _Canvas = None,
) -> Any:
    """Draw a matrix or a kernel as an image, with its margins and their targets along the edges.

    The row margin ``T @ e`` is on the right, and the column margin ``T.H @ f`` is above. If ``T``
    has negative entries they are red, and zero is white. Up to 20 labels on each axis are shown.

    Parameters
    ----------
    T : array, DataFrame, DataArray, sparse matrix or HSOperator
        One real matrix or kernel.
    rows, cols : array, Series, dict, scalar or callable, optional
        Targets to draw next to the two margins, given as for `hsops.project`.
    e, f : array, Series, dict, scalar or callable, optional
        The weights in the margins, given as for `hsops.project`. By default they are ones.
    figure : matplotlib Figure, SubFigure or Axes, optional
        Where to draw. Axes are removed, and the drawing takes their place in their figure. By
        default, a new figure is made.

    Returns
    -------
    matplotlib Figure or SubFigure
        The figure that was drawn on. If it is new, its first axes hold the image.

    Raises
    ------
    ValueError
        If ``T`` is a stack of matrices, has more than ``10**8`` cells, or has an entry that is not
        finite, or if an argument does not match its shape or labels.
    TypeError
        If ``T`` is complex.
    ImportError
        If matplotlib is not installed.

    See Also
    --------
    hsops.project : Find the nearest matrix or operator whose margins meet the targets.

    Examples
    --------
    >>> T = hs.project([[1, 2], [3, 8]], rows=[4, 8], cols=[5, 7])
    >>> figure = hs.plot.margins(T, rows=[4, 8], cols=[5, 7])
    >>> figure.axes[0].images[0].get_array().tolist()
    [[2.5, 1.5], [2.5, 5.5]]
    """
    table = open_table(T)
    shape = table.layout.shape
    if len(shape) > 2 or np.prod(shape, dtype=float) > _MAX_CELLS:
        raise ValueError(
            f"T has shape {shape}, but a figure shows one matrix, of at most "
            f"{_MAX_CELLS:.0e} cells."
        )
    entries = None if isinstance(table, OperatorTable) else table.in_numpy("a figure")
    table.require_finite()
    # A side with no target would get zero weights, so give it a target that is not drawn.
    arguments = Arguments(0 if rows is None else rows, 0 if cols is None else cols, e, f)
    targets = read_targets(arguments, table.layout, table.space)
    X, Y = targets.X, targets.Y
    operator = (
        table.between(X, Y) if isinstance(table, OperatorTable) else MatrixOperator(entries, X, Y)
    )
    row_targets, col_targets = targets.with_vector_axis(targets.rows, targets.cols)
    es, fs = targets.with_vector_axis(targets.e, targets.f)
    # Different counts keep the pixels off the diagonal, where a kernel may have a pole.
    y = _positions(Y, _PIXELS, _profile(form_of(operator), row_targets))
    x = _positions(X, _PIXELS + 1, _profile(Adjoint(form_of(operator)), col_targets))
    pixels = _pixels(operator, y, x)

    panels = _make_panels(figure)
    image = _draw_image(panels.main, pixels, y, x, upwards=_is_continuous(Y))
    panels.figure.colorbar(image, cax=panels.colorbar, ticklocation="left")
    _label_axis(panels.main.yaxis, Y, table.layout.axes[0], "y", rotation=0)
    _label_axis(panels.main.xaxis, X, table.layout.axes[1], "x", rotation=90)

    top, right, form = panels.top, panels.right, form_of(operator)
    _draw_margins(top, X, x, form.apply_adjoint(fs), None if cols is None else col_targets)
    _draw_margins(right, Y, y, form.apply(es), None if rows is None else row_targets, upright=True)
    # Keep a band around zero in view, or a margin of zero would show its rounding errors.
    band = np.abs(pixels[np.isfinite(pixels)]).mean() / 10 * np.array([-1, 1])
    top.update_datalim(np.column_stack([x[[0, 0]], band * Y.inner(np.abs(fs).max(axis=0), 1)]))
    right.update_datalim(np.column_stack([band * X.inner(np.abs(es).max(axis=0), 1), y[[0, 0]]]))
    top.margins(y=0.15)
    top.tick_params(labelbottom=False)
    right.margins(x=0.15)
    right.tick_params(axis="x", labelrotation=90)
    right.tick_params(labelleft=False)

    handles, labels = (right if cols is None else top).get_legend_handles_labels()
    panels.legend.legend(handles, labels, loc="center", frameon=False)
    panels.legend.set_axis_off()
    return panels.figure


class _Panels(NamedTuple):
    """The figure of `margins`, and the axes in it."""

    figure: Figure | SubFigure
    main: Axes
    right: Axes
    top: Axes
    colorbar: Axes
    legend: Axes


def _make_panels(canvas: _Canvas) -> _Panels:
    target: Any = _new_figure(6.4, 5.6) if canvas is None else canvas
    ratios = {"width_ratios": [0.15, 4, 1], "height_ratios": [1, 4]}
    if hasattr(target, "get_subplotspec"):  # These are axes, so take their place.
        figure, grid = target.figure, target.get_subplotspec().subgridspec(2, 3, **ratios)
        target.remove()
    else:
        figure, grid = target, target.add_gridspec(2, 3, **ratios)
    main = figure.add_subplot(grid[1, 1])
    return _Panels(
        figure=figure,
        main=main,
        right=figure.add_subplot(grid[1, 2], sharey=main),
        top=figure.add_subplot(grid[0, 1], sharex=main),
        colorbar=figure.add_subplot(grid[1, 0]),
        legend=figure.add_subplot(grid[0, 2]),
    )


def _profile(T: Form, targets: Array) -> Array:
    """Return how large the kernel or a target is at each node of the codomain, from 0 to 1."""
    if not rule_of(T.codomain).unbounded_axes():
        return np.ones(T.codomain.dim)  # The whole set is shown in any case.
    sizes = np.abs(np.vstack([np.abs(kernel_at_nodes(T)).max(axis=1), targets]))
    largest = sizes.max(axis=1, keepdims=True)
    return np.asarray((sizes / np.where(largest > 0, largest, 1)).max(axis=0))


def _pixels(T: HSOperator, y: Array, x: Array) -> Array:
    """Return the kernel at the given positions in a continuous space, and else at the nodes."""
    X, Y = T.domain, T.codomain
    if not (_is_continuous(X) or _is_continuous(Y)):
        return kernel_at_nodes(form_of(T))
    y = y if _is_continuous(Y) else rule_of(Y).nodes
    x = x if _is_continuous(X) else rule_of(X).nodes
    return np.asarray(T.kernel(y[:, None], x[None]))


def _draw_image(ax: Axes, pixels: Array, y: Array, x: Array, upwards: bool) -> AxesImage:
    """Draw the pixels with ``y`` increasing ``upwards``, as in a graph, or down, as in a matrix."""

    def outer_edges(centres: Array) -> tuple[float, float]:
        half_width = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
        return centres[0] - half_width, centres[-1] + half_width

    left, right = outer_edges(x)
    bottom, top = outer_edges(y) if upwards else outer_edges(y)[::-1]
    finite = pixels[np.isfinite(pixels)]
    colours: dict[str, Any] = {"cmap": "Blues"}
    if finite.min() < -1e-9 * finite.max():  # Make zero white, so that negative cells stand out.
        limit = np.abs(finite).max()
        colours = {"cmap": "RdBu", "vmin": -limit, "vmax": limit}
    return ax.imshow(
        pixels,
        extent=(left, right, bottom, top),
        origin="lower" if upwards else "upper",
        aspect="auto",
        **colours,
    )


def _draw_margins(
    ax: Axes,
    space: HilbertSpace,
    positions: Array,
    margins: Array,
    targets: Array | None,
    upright: bool = False,
) -> None:
    """Draw one margin and its target in two colours, or several in one colour for each pair."""
    as_lines = _is_continuous(space) or space.dim > _MAX_MARKERS

    def draw(curves: Array, label: str, line_format: str, colour_if_single: str) -> None:
        for k, values in enumerate(curves):
            heights = space.element(values)(positions) if _is_continuous(space) else values
            style: dict[str, Any] = {"color": colour_if_single}
            if len(curves) > 1:
                style = {"color": f"C{k}", "markerfacecolor": "none"}
            coordinates = (heights, positions) if upright else (positions, heights)
            ax.plot(*coordinates, line_format, label=label if k == 0 else None, **style)

    draw(margins, "margin", "-" if as_lines else "o", "C0")
    if targets is not None:
        draw(targets, "target", "--" if as_lines else "x", "C1")
    draw_zero_line = ax.axvline if upright else ax.axhline
    draw_zero_line(0, color="0.7", linewidth=0.8)


def _label_axis(
    drawn_axis: MatplotlibAxis, space: HilbertSpace, axis: Axis, variable: str, rotation: int
) -> None:
    """Show the name of a continuous variable, or a table's labels, or else whole indices."""
    if _is_continuous(space):
        drawn_axis.set_label_text(variable)
    elif axis.labels is not None and axis.size <= _MAX_TICK_LABELS:
        labels = [str(axis.label(k)) for k in range(axis.size)]
        drawn_axis.set_ticks(range(axis.size), labels, rotation=rotation)
    else:
        cast(Any, drawn_axis.get_major_locator()).set_params(integer=True)


def _new_figure(width: float, height: float) -> Figure:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return cast("Figure", pyplot.figure(figsize=(width, height), layout="constrained"))


def _axes_for(canvas: _Canvas) -> Axes:
    """Return the user's axes, the current axes of the user's figure, or new ones."""
    target = _new_figure(6, 4) if canvas is None else canvas
    return target.gca() if hasattr(target, "gca") else target


def _is_continuous(space: HilbertSpace) -> bool:
    """Tell whether the elements are functions of one real variable."""
    return isinstance(rule_of(space), IntervalRule | ClassicalGauss)


def _positions(space: HilbertSpace, count: int, sizes: Array) -> Array:
    """Return the midpoints of ``count`` equal parts of a continuous space, or else its indices.

    ``sizes`` holds the magnitude at each node of what is to be drawn.
    """
    if not _is_continuous(space):
        return np.arange(space.dim)
    rule = rule_of(space)
    if isinstance(rule, IntervalRule):
        ends = rule.edges[[0, -1]]
        start, stop = np.where(np.isfinite(ends), ends, visible_range(rule, sizes))
    else:
        start, stop = rule.nodes[rule.weights > _MIN_VISIBLE_WEIGHT][[0, -1]]
    return np.asarray(start + (stop - start) * (np.arange(count) + 0.5) / count)
