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
