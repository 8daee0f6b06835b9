import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hsops as hs

X = hs.L2(0, 2, 20)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines(figure, label):
    return [
        line.get_xydata().T for ax in figure.axes for line in ax.lines if line.get_label() == label
    ]


def test_a_function_is_drawn_between_its_nodes_on_the_given_axes():
    _, ax = plt.subplots()
    assert hs.plot.function(X.element(np.sin), ax) is ax
    x, y = ax.lines[0].get_data()
    assert len(x) > 100
    assert_allclose(y, np.sin(x), atol=1e-13)
    assert hs.plot.function(hs.L2.tensor(X, X).element(np.linalg.norm)).collections
    assert_allclose(hs.plot.function(hs.Euclidean(2).element([3, 4])).lines[0].get_ydata(), [3, 4])


def test_a_kernel_has_its_margins_and_targets_on_the_right_edges():
    figure = hs.plot.margins(hs.KernelOperator(lambda y, x: y + 0 * x, X, hs.L2(0, 1)), rows=np.exp)
    (rows, y), (_, cols) = lines(figure, "margin")
    assert_allclose(rows, 2 * y)
    assert_allclose(cols, 0.5)
    ((target, y),) = lines(figure, "target")
    assert_allclose(target, np.exp(y))
    assert_allclose(figure.axes[0].images[0].get_extent(), [0, 2, 0, 1], atol=1e-12)


def test_a_table_shows_its_labels():
    T, figure = pd.DataFrame([[1, 2], [3, 8]], ["a", "b"]), plt.figure()
    assert hs.plot.margins(T, rows={"b": 8, "a": 4}, figure=figure) is figure
    assert [tick.get_text() for tick in figure.axes[0].get_yticklabels()] == ["a", "b"]
    assert_allclose(lines(figure, "target")[0][0], [4, 8])


def test_spectrum_and_convergence():
    assert_allclose(hs.plot.spectrum(np.diag([1, 3])).lines[0].get_ydata(), [3, 1])
    errors = [hs.KernelOperator(np.hypot, hs.L2(1, 2, n)).error() for n in (2, 5)]
    drawn = hs.plot.convergence(hs.KernelOperator(np.hypot, hs.L2(1, 2)), n=[2, 5])
    assert_allclose(drawn.lines[0].get_ydata(), errors)


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("matplotlib.pyplot", "plot", lambda: hs.plot.spectrum([[1]])),
        ("pyproximal", "pyproximal", lambda: hs.MarginSet.bistochastic(2).to_pyproximal()),
        ("tqdm.auto", "progress", lambda: hs.dykstra(hs.Box(), hs.Box(), [1], progress=True)),
    ],
)
def test_a_missing_extra_is_named(module, extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"hsops\[{extra}\]"):
        call()


def test_a_figure_and_axes_stand_for_each_other():
    figure, ax = plt.subplots()
    assert hs.plot.spectrum([[1]], None, figure) is ax
    assert hs.plot.margins(np.eye(2), figure=ax) is figure
    assert ax not in figure.axes


def test_each_subfigure_gets_axes_of_its_own():
    left, right = plt.figure().subfigures(1, 2)
    drawn = [hs.plot.spectrum([[1]], ax=part) for part in (left, right, left)]
    assert drawn == [*left.axes, *right.axes, *left.axes]


@pytest.mark.parametrize(
    ("X", "f", "start", "stop"),
    [
        (hs.L2(0, np.inf), lambda x: np.exp(-x), 0, 5),
        (hs.L2(-np.inf, np.inf), lambda x: np.exp(-((x - 3) ** 2)), 0.7, 5.3),
        (hs.L2(-np.inf, np.inf), np.tanh, -2, 2),
    ],
)
def test_a_function_on_an_unbounded_interval_is_drawn_as_far_as_it_varies(X, f, start, stop):
    x, y = hs.plot.function(X.element(f)).lines[0].get_data()
    assert_allclose(x[[0, -1]], [start, stop], atol=0.6)
    assert_allclose(y, f(x), atol=1e-3)


def test_a_kernel_on_a_half_line_is_drawn_as_far_as_it_varies():
    K = hs.KernelOperator(lambda y, x: np.exp(-x - y / 2), hs.L2(0, np.inf))
    figure = hs.plot.margins(K, e=lambda x: np.exp(-x), f=lambda y: np.exp(-y))
    assert_allclose(figure.axes[0].images[0].get_extent(), [0, 5, 0, 10], atol=1)


def test_a_complex_function_is_drawn_as_its_two_parts_in_one_colour():
    ax = hs.plot.function(X.element(lambda x: np.exp(1j * x)), label="wave", lw=3)
    real, imag = ax.lines
    x = real.get_xdata()
    assert_allclose([real.get_ydata(), imag.get_ydata()], [np.cos(x), np.sin(x)], atol=1e-13)
    assert (imag.get_color(), imag.get_linewidth()) == (real.get_color(), 3)
    assert (real.get_linestyle(), imag.get_linestyle()) == ("-", "--")
    labels = [text.get_text() for text in ax.legend().get_texts()]
    assert labels == ["wave, real part", "wave, imaginary part"]


def test_a_complex_vector_is_drawn_with_full_and_open_markers():
    real, imag = hs.plot.function(hs.Euclidean(2).element([1 + 2j, -3j])).lines
    assert_allclose([real.get_ydata(), imag.get_ydata()], [[1, 0], [2, -3]])
    assert (imag.get_markerfacecolor(), imag.get_linestyle()) == ("none", "None")


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_complex_function_of_two_variables_gets_two_panels(by_hand):
    figure = plt.figure()
    ax = figure.add_axes((0.1, 0.1, 0.8, 0.8)) if by_hand else figure.add_subplot()
    u = hs.L2.tensor(X, X).element(lambda p: p[..., 0] + 1j * (5 + p[..., 1]))
    assert hs.plot.function(u, ax) is ax
    left, right = (panel for panel in figure.axes if panel.get_title())
    assert left.get_position().x1 < right.get_position().x0
    ranges = [(p.collections[0].zmin, p.collections[0].zmax) for p in (left, right)]
    assert_allclose(ranges, [(0, 2), (5, 7)], atol=0.01)


@pytest.mark.parametrize("shared", [False, True])
def test_eigenvalues_are_drawn_in_the_plane(shared):
    figure, axes = plt.subplots(2, sharex=shared, sharey=shared)
    rotation = hs.plot.spectrum([[1, -2], [2, 1]], ax=axes[0], eigenvalues=True).lines[0]
    assert_allclose(sorted(rotation.get_xydata().tolist(), key=sum), [[1, -2], [1, 2]])
    triangle = hs.plot.spectrum([[1, 5], [0, 2j]], 1, axes[1], eigenvalues=True, c="red").lines[0]
    assert_allclose(triangle.get_xydata(), [[0, 2]], atol=1e-15)
    assert rotation.get_linestyle() == "None"
    figure.draw_without_rendering()


@pytest.mark.parametrize("container", [np.array, pd.DataFrame, hs.MatrixOperator])
def test_a_complex_matrix_shows_its_phases_and_both_parts_of_its_margins(container):
    T, f = np.array([[2j, -1], [0, 1 - 1j]]), np.array([1j, 2])
    figure = hs.plot.margins(container(T), cols=[3j, 1], f=f)
    image = figure.axes[0].images[0]
    assert_allclose(2 * image.get_alpha() * np.exp(1j * image.get_array()), T, atol=1e-15)
    (real_rows, _), (_, real_cols) = lines(figure, "Re margin")
    (imag_rows, _), (_, imag_cols) = lines(figure, "Im margin")
    assert_allclose(real_rows + 1j * imag_rows, T.sum(axis=1))
    assert_allclose(real_cols + 1j * imag_cols, f.conj() @ T)
    assert_allclose(lines(figure, "Im target")[0][1], [3, 0])
