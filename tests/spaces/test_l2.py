import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hsops as hs


@pytest.mark.parametrize("n", [1, 2, 7, 64, 1500])
def test_gauss_rule_is_exact_to_its_degree(n):
    degree = min(2 * n - 1, 200)
    integral = hs.L2(0, 1, n).inner(lambda x: x**degree, 1)
    assert integral == pytest.approx(1 / (degree + 1), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("X", "function", "points"),
    [
        (hs.L2(-2, 3, 40), np.sin, np.linspace(-2, 3, 33)),
        (hs.L2(0, 1, 900), np.exp, np.linspace(0, 1, 33)),
        (hs.L2(0, 1, 3, breaks=[0.3]), lambda x: abs(x - 0.3), np.linspace(0, 1, 12).reshape(3, 4)),
        (hs.L2(0, 1, 20, weight=np.sqrt), np.exp, np.linspace(0, 1, 9)),
        (hs.L2.hermite(41), np.cos, np.linspace(-4, 4, 9)),
        (hs.L2.laguerre(40), lambda x: np.exp(-x / 3), np.linspace(0, 8, 9)),
        (
            hs.L2.tensor(hs.L2(0, 1, 14), hs.L2(1, 2, 9, breaks=[1.5])),
            lambda p: np.exp(p[..., 0] - p[..., 1] / 2),
            np.array([[0, 1], [0.3, 1.9]]),
        ),
    ],
)
def test_a_vector_is_accurate_between_the_nodes(X, function, points):
    x = X.element(function)
    assert_allclose(x(points), function(points), atol=2e-12, rtol=0)
    assert_allclose(x(X.nodes[:3]), x.values[:3], atol=1e-13)


@pytest.mark.parametrize(
    ("X", "integral"),
    [
        (hs.L2.hermite(), math.exp(-0.5)),
        (hs.L2.laguerre(), 0.5),
        (
            hs.L2(-1, 1, 12, weight=lambda x: 1 / np.sqrt((1 - x) * (1 + x))),
            np.pi * mpmath.besselj(0, 1),
        ),
        (hs.L2(0, 1, 12, weight=lambda x: -math.log(x)), mpmath.si(1)),
        (
            hs.L2(0, 2, 12, weight=lambda x: abs(x - 1), breaks=[1]),
            2 * math.cos(1) * (math.sin(1) + math.cos(1) - 1),
        ),
    ],
)
def test_integrals_use_the_measure_of_the_space(X, integral):
    assert X.inner(np.cos, 1) == pytest.approx(float(integral), rel=1e-10)


def test_an_unresolved_weight_is_reported():
    with pytest.warns(hs.ConvergenceWarning, match="breaks"):
        hs.L2(0, 1, 8, weight=lambda x: 1 + (x > 0.3))


@pytest.mark.parametrize(
    "function",
    [
        lambda p: np.hypot(p[..., 0], p[..., 1]),
        lambda p: np.hypot(p[:, 0], p[:, 1]),
        lambda p: np.hypot(p[0], p[1]),
        lambda p: math.hypot(*p),
        np.linalg.norm,
    ],
)
def test_a_function_of_a_point_may_be_written_in_any_way(function):
    X = hs.L2.from_rule([[3, 4], [5, 12]], [1, 1])
    assert_allclose(X.element(function), [5, 13])
    assert X.element(function)([5, 12]) == pytest.approx(13)


def test_a_function_that_works_in_place_cannot_change_the_nodes():
    X = hs.L2(0, 1, 3)
    assert_allclose(X.element(lambda x: np.multiply(x, 2, out=x)), 2 * hs.L2(0, 1, 3).nodes)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hs.L2(1, 0), "less than b"),
        (lambda: hs.L2(0, np.inf, weight=np.exp), "laguerre"),
        (lambda: hs.L2(0, 1, 10**9), "limit of 10,000"),
        (lambda: hs.L2.hermite(1000), "limit of 250"),
        (lambda: hs.L2.tensor(*[hs.L2(0, 1, 100)] * 5), "limit"),
        (lambda: hs.L2(0, 1, breaks=[2]), "outside"),
        (lambda: hs.L2(0, 1, weight=lambda x: x - 0.5), "must be positive"),
        (lambda: hs.L2(0, 1, weight=lambda x: 1 / x), "not integrable at x = 0"),
        (lambda: hs.L2.from_rule([0, 1], [1, -1]), "positive"),
        (lambda: hs.L2.from_rule([0, 1], [1, 1]).element(1)(0.5), "only at its nodes"),
        (lambda: hs.L2(0, 1).element(1)(1.5), r"1.5, which is not in \[0.0, 1.0\]"),
        (lambda: hs.Euclidean(2).element(1)(0.5), "Only L2"),
        (lambda: hs.L2(-1, 1, 2).element(np.log), "NaN at x = -0.57"),
        (lambda: hs.L2(-1, 1, 2).element(math.log), "domain.*at x = -0.57"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
