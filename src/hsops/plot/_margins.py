"""The figure of a matrix or a kernel with its margins."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from hsops._arrays import Array
from hsops.algebra._compound import Adjoint
from hsops.algebra._entries import kernel_at_nodes
from hsops.algebra._form import Form
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._layout import Axis
from hsops.containers._open import open_table
from hsops.containers._table import Table
from hsops.containers._targets._arguments import Arguments, Line
from hsops.containers._targets._two_way import read_targets
from hsops.operators._kinds import MatrixOperator
from hsops.operators._operator import HSOperator, form_of
from hsops.plot._canvas import Canvas, drawing_positions, is_continuous, new_figure
from hsops.spaces._space import HilbertSpace, rule_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis as MatplotlibAxis
    from matplotlib.figure import Figure, SubFigure
    from matplotlib.image import AxesImage

_PIXELS = 200
_MAX_TICK_LABELS = 20
_MAX_MARKERS = 60  # A longer margin is drawn as a line.
_MAX_CELLS = 10**8


def margins(
    T: object,
    *,
    rows: Line | None = None,
    cols: Line | None = None,
    e: Line | None = None,
    f: Line | None = None,
    figure: Canvas = None,
) -> Any:
    """Draw a matrix or a kernel as an image, with its margins and their targets along the edges.

    The row margin ``T @ e`` is on the right, and the column margin ``T.H @ f`` is above. If ``T``
    has negative entries they are red, and zero is white. Up to 20 labels on each axis are shown.

    If ``T`` is complex, the hue shows the phase of an entry, and it fades to white with the
    modulus. The column margin is then the conjugate of ``T.H @ f``, as for `hsops.project`. The
    imaginary part of a margin or a target is paler than its real part.

    Parameters
    ----------
    T : array, DataFrame, DataArray, sparse matrix or HSOperator
        One matrix or kernel.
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
    entries = None if isinstance(table, OperatorTable) else _entries(table)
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
    y = drawing_positions(Y, _PIXELS, _profile(form_of(operator), row_targets))
    x = drawing_positions(X, _PIXELS + 1, _profile(Adjoint(form_of(operator)), col_targets))
    pixels = _pixels(operator, y, x)

    panels = _make_panels(figure)
    image = _draw_image(panels.main, pixels, y, x, upwards=is_continuous(Y))
    colorbar = panels.figure.colorbar(image, cax=panels.colorbar, ticklocation="left")
    if np.iscomplexobj(pixels):
        colorbar.set_ticks([-np.pi, 0, np.pi], labels=[r"$-\pi$", "0", r"$\pi$"])
        colorbar.set_label(f"phase; full colour at modulus {_full_modulus(pixels):.3g}")
    _label_axis(panels.main.yaxis, Y, table.layout.axes[0], "y", rotation=0)
    _label_axis(panels.main.xaxis, X, table.layout.axes[1], "x", rotation=90)

    top, right, form = panels.top, panels.right, form_of(operator)
    _draw_margins(top, X, x, form.apply_adjoint(fs).conj(), None if cols is None else col_targets)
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

    lines = (line for ax in (right, top) for line in ax.get_legend_handles_labels()[0])
    one_for_each_label = {line.get_label(): line for line in lines}
    panels.legend.legend(handles=one_for_each_label.values(), loc="center", frameon=False)
    panels.legend.set_axis_off()
    return panels.figure


def _entries(table: Table) -> Array:
    """Return the entries, which may be complex. A table that is not in NumPy raises TypeError."""
    return table.data if isinstance(table, ArrayTable) else table.in_numpy("a figure")


class _Panels(NamedTuple):
    """The figure of `margins`, and the axes in it."""

    figure: Figure | SubFigure
    main: Axes
    right: Axes
    top: Axes
    colorbar: Axes
    legend: Axes


def _make_panels(canvas: Canvas) -> _Panels:
    target: Any = new_figure(6.4, 5.6) if canvas is None else canvas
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
    peaks = sizes.max(axis=1, keepdims=True)
    return np.asarray((sizes / np.where(peaks > 0, peaks, 1)).max(axis=0))


def _pixels(T: HSOperator, y: Array, x: Array) -> Array:
    """Return the kernel at the given positions in a continuous space, and else at the nodes."""
    X, Y = T.domain, T.codomain
    if not (is_continuous(X) or is_continuous(Y)):
        return kernel_at_nodes(form_of(T))
    y = y if is_continuous(Y) else rule_of(Y).nodes
    x = x if is_continuous(X) else rule_of(X).nodes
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
    if np.iscomplexobj(pixels):
        opacity = np.fmin(np.abs(pixels) / _full_modulus(pixels), 1)
        colours = {"cmap": "hsv", "vmin": -np.pi, "vmax": np.pi, "alpha": opacity}
        colours["interpolation"] = "nearest"  # Smoothing would average -pi and pi to 0.
        pixels = np.angle(pixels)
    elif finite.min() < -1e-9 * finite.max():  # Make zero white, so that negative cells stand out.
        limit = np.abs(finite).max()
        colours = {"cmap": "RdBu", "vmin": -limit, "vmax": limit}
    return ax.imshow(
        pixels,
        extent=(left, right, bottom, top),
        origin="lower" if upwards else "upper",
        aspect="auto",
        **colours,
    )


def _full_modulus(pixels: Array) -> float:
    """Return the modulus at which a complex pixel has its full colour."""
    moduli = np.abs(pixels[np.isfinite(pixels) & (pixels != 0)])
    # The largest may lie next to a pole, and would leave the rest of the image white.
    return float(np.quantile(moduli, 0.95, method="higher")) if len(moduli) else 1.0


def _draw_margins(
    ax: Axes,
    space: HilbertSpace,
    positions: Array,
    margins: Array,
    targets: Array | None,
    upright: bool = False,
) -> None:
    """Draw one margin and its target in two colours, or several in one colour for each pair."""
    as_lines = is_continuous(space) or space.dim > _MAX_MARKERS

    def draw(curves: Array, label: str, line_format: str, colour_if_single: str) -> None:
        for k, values in enumerate(curves):
            heights = space.element(values)(positions) if is_continuous(space) else values
            style: dict[str, Any] = {"color": colour_if_single}
            if len(curves) > 1:
                style = {"color": f"C{k}", "markerfacecolor": "none"}
            parts = [(label, heights, 1.0)]
            if np.iscomplexobj(heights):
                parts = [(f"Re {label}", heights.real, 1.0), (f"Im {label}", heights.imag, 0.35)]
            for name, part, alpha in parts:
                coordinates = (part, positions) if upright else (positions, part)
                style |= {"label": name if k == 0 else None, "alpha": alpha}
                ax.plot(*coordinates, line_format, **style)

    draw(margins, "margin", "-" if as_lines else "o", "C0")
    if targets is not None:
        draw(targets, "target", "--" if as_lines else "x", "C1")
    draw_zero_line = ax.axvline if upright else ax.axhline
    draw_zero_line(0, color="0.7", linewidth=0.8)


def _label_axis(
    drawn_axis: MatplotlibAxis, space: HilbertSpace, axis: Axis, variable: str, rotation: int
) -> None:
    """Show the name of a continuous variable, or a table's labels, or else whole indices."""
    if is_continuous(space):
        drawn_axis.set_label_text(variable)
    elif axis.labels is not None and axis.size <= _MAX_TICK_LABELS:
        labels = [str(axis.label(k)) for k in range(axis.size)]
        drawn_axis.set_ticks(range(axis.size), labels, rotation=rotation)
    else:
        cast(Any, drawn_axis.get_major_locator()).set_params(integer=True)
