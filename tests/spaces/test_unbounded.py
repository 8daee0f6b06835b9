"""Half-lines and the line. The witnesses are closed forms, and SciPy's quadrature."""

import math
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import airy, j1, jn_zeros

import hsops as hs

HALF = hs.L2(0, np.inf)
LINE = hs.L2(-np.inf, np.inf)
POINTS = np.array([0, 0.01, 0.3, 1, 2.5, 7, 30, 1e3, 1e5, 1e12])
TRACY_WIDOM_AT_MINUS_2 = 0.413224142505123


def decay(x):
    return np.exp(-x)


def separable(y, x):
    return np.exp(-x - y)


def damped_kink(y, x):
    """A Green's function. With s = exp(-x), its eigenfunctions are Bessel functions."""
    return np.exp(-abs(x - y) - (x + y) / 2)


DAMPED_KINK_EIGENVALUES = 8 / jn_zeros(1, 3) ** 2


def split(k, *spaces):
    return hs.KernelOperator(k, *spaces, singular="diagonal")


def second_kind(K):
    return hs.Identity(K.domain) - K


def not_square_integrable():
    return pytest.warns(hs.ConvergenceWarning, match="square-integrable")


# Functions.


@pytest.mark.parametrize(
    ("X", "f", "squared_norm"),
    [
        (HALF, decay, 1 / 2),
        (HALF, lambda x: np.exp(-x * x), np.sqrt(np.pi / 8)),
        (HALF, lambda x: 1 / (1 + x), 1),
        (HALF, lambda x: 1 / (1 + x * x), np.pi / 4),
        (hs.L2(0, np.inf, scale=1e-30), lambda x: decay(1e30 * x), 1e-30 / 2),
        (hs.L2(0, np.inf, scale=1e30), lambda x: decay(x / 1e30), 1e30 / 2),
        (hs.L2(-np.inf, 3), lambda x: decay(3 - x), 1 / 2),
        (hs.L2(-np.inf, np.inf, 100), lambda x: (1 + x) / (1 + x * x), np.pi),
        (hs.L2(-np.inf, np.inf, breaks=[1, 2]), lambda x: decay(abs(x - 1)), 1),
        (hs.L2(0, np.inf, breaks=[2]), lambda x: (x > 2) / (1 + x), 1 / 3),
    ],
)
def test_a_function_has_its_norm_and_its_values_between_and_beyond_the_nodes(X, f, squared_norm):
    u = X.element(f)
    x = np.append(X.nodes[1:] / 2 + X.nodes[:-1] / 2, 50 * X.nodes[np.abs(X.nodes).argmax()])
    assert u.norm() ** 2 == pytest.approx(squared_norm, rel=1e-12, abs=0)
    assert_allclose(u(x), f(x), atol=1e-10)


@pytest.mark.parametrize("X", [hs.L2(1, np.inf, 5, scale=2), hs.L2(-np.inf, np.inf, 4)])
def test_the_inner_product_is_the_integral_of_the_interpolants(X):
    u, v = X.random(0), X.random(1)
    integral, _ = quad(lambda x: u(x) * v(x), 1 if X.dim == 5 else -np.inf, np.inf)
    assert u.inner(v) == pytest.approx(integral, abs=1e-8)


@pytest.mark.parametrize(
    "f",
    [lambda x: np.exp(x) / (1 + np.exp(x)) ** 2, lambda x: 0.25 / math.cosh(x / 2) ** 2],
    ids=["NaN", "OverflowError"],
)
def test_a_formula_may_overflow_after_it_has_decayed(f):
    assert LINE.inner(f, 1) == pytest.approx(1, abs=1e-12)
    K = hs.KernelOperator(lambda y, x: f(y) * f(x), hs.L2(0, np.inf, 40))
    assert K.opnorm() == pytest.approx(1 / 12, abs=1e-12)


def test_a_formula_that_overflows_before_it_has_decayed_must_be_rewritten():
    with pytest.raises(ValueError, match=r"has not decayed.*tanh"):
        HALF.element(lambda x: np.sinh(x) / np.cosh(x) / (1 + x))
    expected, _ = quad(lambda x: (np.tanh(x) / (1 + x)) ** 2, 0, np.inf)
    assert HALF.norm(lambda x: np.tanh(x) / (1 + x)) ** 2 == pytest.approx(expected)


def test_a_pole_is_not_taken_for_an_overflow():
    with pytest.raises(ValueError, match='singular="diagonal"'):
        hs.KernelOperator(lambda y, x: np.log(abs(x - y)) * separable(y, x), HALF)


# What is not in the space.


@pytest.mark.parametrize(
    "f", [1, np.tanh, np.sin, lambda x: 1 / np.sqrt(1 + x), lambda x: decay(x) + 1e-6]
)
def test_using_a_function_that_is_not_square_integrable_warns(f):
    K = hs.KernelOperator(separable, HALF)
    u, v = HALF.element(f), HALF.element(decay)
    uses = [
        lambda: HALF.norm(f),
        lambda: (-2 * u).norm(),
        lambda: (v + f).norm(),
        lambda: pickle.loads(pickle.dumps(u)).norm(),
        lambda: K @ u,
        lambda: hs.RankOne(v, u),
        lambda: second_kind(K).solve(u),
        lambda: hs.ProductSpace(HALF, hs.Euclidean(1)).element((f, 1)).norm(),
    ]
    for use in uses:
        with warnings.catch_warnings(record=True, action="always") as caught:
            use()
        assert "square-integrable" in str(caught[0].message)


def test_such_a_function_may_be_part_of_one_that_is():
    tanh = HALF.element(np.tanh)
    assert_allclose(tanh(POINTS), np.tanh(POINTS), atol=1e-12)
    assert (1 - tanh).norm() ** 2 == pytest.approx(2 * np.log(2) - 1)
    assert (tanh * decay).inner(1) == pytest.approx(np.pi / 2 - 1)
    assert HALF.inner(np.square, decay) == pytest.approx(2)
    with pytest.warns(hs.ConvergenceWarning, match="integrable"):
        HALF.inner(lambda x: 1 / (1 + x), 1)


@pytest.mark.parametrize("power", [1.1, 1.5])
def test_an_integral_that_converges_too_slowly_for_the_nodes_gives_a_warning(power):
    with pytest.warns(hs.ConvergenceWarning, match=r"decay like 1 / x\*\*2"):
        HALF.element(lambda x: (1 + x) ** -power).inner(1)
    for X in HALF, hs.L2(0, np.inf, 16), hs.L2(0, np.inf, 500):
        assert X.inner(lambda x: (1 + x) ** -2, 1) == pytest.approx(1)


def test_a_function_that_decays_far_beyond_the_nodes_needs_a_larger_scale():
    def f(x):
        return decay(x / 1e8)

    with pytest.warns(hs.ConvergenceWarning, match="larger scale"):
        HALF.norm(f)
    assert hs.L2(0, np.inf, scale=1e8).norm(f) ** 2 == pytest.approx(5e7)


PLANE = hs.L2.tensor(hs.L2(-np.inf, np.inf, 6), hs.L2(0, 1, 3))


@pytest.mark.parametrize(
    ("k", "spaces"),
    [
        (1, [HALF]),
        (lambda y, x: np.exp(-abs(x - y)), [HALF]),
        (lambda y, x: np.exp(-abs(x - y)) / np.sqrt(1 + x), [HALF]),
        (lambda y, x: np.exp(-((x + y) ** 2)), [LINE]),
        (lambda y, x: 1 / (1 + x + y), [HALF]),
        (lambda y, x: decay(y) + 0 * x, [HALF]),
        (lambda y, x: np.exp(-x * y), [HALF, hs.L2(0, 1)]),
        (lambda y, x: np.exp(-x * y), [HALF, hs.L2.from_rule([0, 1], 1)]),
        (lambda y, x: np.exp(-np.sum((x - y) ** 2, axis=-1)), [PLANE]),
    ],
)
def test_a_kernel_that_is_not_hilbert_schmidt_warns(k, spaces):
    with not_square_integrable():
        hs.KernelOperator(k, *spaces)


def test_margins_need_weights_that_decay():
    K = hs.KernelOperator(separable, HALF)
    for call in hs.project, hs.nearest:
        with pytest.raises(ValueError, match="Pass a function that decays as e"):
            call(K, rows=decay)
    with pytest.raises(ValueError, match="Pass a function that decays as f"):
        hs.MarginSet(cols=0, space=hs.HSSpace(HALF, HALF))
    with pytest.raises(ValueError, match="rows does not decay"):
        hs.project(K, rows=1, e=decay)
    P = hs.project(K, rows=lambda y: 1 / (1 + y), e=decay)
    assert_allclose(P.kernel(POINTS, 1), 2 / np.e / (1 + POINTS), atol=1e-11)


# Equations.


@pytest.mark.parametrize("tol", [None, 1e-10])
def test_an_equation_whose_solution_decays_algebraically(tol):
    def f(s):
        r = np.hypot(1, s)
        return 1 / r**2 - np.pi / (2 * r * (1 + r))

    K = hs.KernelOperator(lambda s, t: 1 / (1 + s * s + t * t), HALF)
    u = second_kind(K).solve(f, tol=tol)
    assert_allclose(u(POINTS), 1 / (1 + POINTS**2), rtol=0, atol=1e-11)


def test_a_wiener_hopf_equation_is_solved_though_its_kernel_is_not_compact():
    with not_square_integrable():
        K = split(lambda y, x: np.exp(-abs(y - x)), HALF)
    u = second_kind(3 / 8 * K).solve(decay)
    assert_allclose(u(POINTS), 4 / 3 * decay(POINTS / 2), rtol=0, atol=1e-11)
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve"):
        second_kind(K).solve(decay)  # The value 1 lies in the continuous spectrum.


def test_tol_finds_a_jump_and_makes_up_for_a_poor_scale():
    K = hs.KernelOperator(separable, hs.L2(0, np.inf, 16, scale=10))
    u = second_kind(K).solve(lambda y: 1.0 * (y < 1.3), tol=1e-10)
    assert_allclose(u(POINTS), (POINTS < 1.3) + 2 * (1 - decay(1.3)) * decay(POINTS), atol=1e-10)


def test_a_multiplier_need_not_decay_but_must_not_vanish_at_infinity():
    K = hs.KernelOperator(separable, HALF)
    M = hs.Multiplication(HALF.element(lambda x: 2 + np.tanh(x)))
    u = (M - K).solve(lambda y: (1.5 + np.tanh(y)) * decay(y), tol=1e-10)
    assert_allclose(u(POINTS), decay(POINTS), atol=1e-11)
    assert (M @ K).kernel(3, 1) == pytest.approx((2 + np.tanh(3)) * decay(4), rel=1e-11)
    with pytest.raises(hs.SingularError, match="vanishes near inf"):
        (hs.Multiplication(HALF.element(lambda x: 1 / (1 + x))) - K).solve(decay)


def test_a_volterra_equation_whose_solution_grows_before_it_decays():
    V = split(lambda y, x: 25 * (x < y) * decay((x + y) / 2), hs.L2(0, np.inf, scale=2))
    y = POINTS[:6]
    u = second_kind(V).solve(lambda y: decay(y / 2))
    assert_allclose(u(y), np.exp(25 * (1 - decay(y)) - y / 2), rtol=1e-9)


def test_a_weakly_singular_equation():
    def image(y):
        return np.sqrt(np.pi / 2) * decay(3 * y)

    A = hs.WeaklySingularOperator(lambda y, x: (x > y) * separable(y, x) / abs(x - y) ** 0.5, HALF)
    u = second_kind(-A).solve(lambda y: decay(y) + image(y))
    assert_allclose(u(POINTS), decay(POINTS), atol=1e-10)


def test_the_laplace_transform_at_sample_points():
    s = np.linspace(0.1, 10, 20)
    T = hs.KernelOperator(lambda s, t: decay(s * t), HALF, hs.L2.from_rule(s, 1))
    assert_allclose(T @ (lambda t: decay(t / 2)), 1 / (s + 0.5), rtol=1e-12)
    # The damped solution is a sum of the exponentials, whose Gram matrix is Cauchy's.
    coefficients = np.linalg.solve(1 / (s[:, None] + s) + 1e-4 * np.eye(20), 1 / (s + 0.5))
    u = T.lstsq(lambda s: 1 / (s + 0.5), damp=1e-2, tol=1e-10)
    assert_allclose(u(POINTS), decay(np.outer(POINTS, s)) @ coefficients, atol=1e-10)


@pytest.mark.parametrize("Y", [hs.L2.from_rule([0, 0.5, 3, 40], 1), hs.L2(0, 3, 20)])
def test_a_split_kernel_from_a_half_line_to_another_set(Y):
    K = split(lambda y, x: np.exp(-abs(x - y)), HALF, Y)
    assert_allclose(K @ decay, (Y.nodes + 0.5) * decay(Y.nodes), atol=1e-12)


# Spectra and determinants.


def test_mehlers_kernel_has_the_hermite_functions_as_eigenfunctions():
    def k(y, x):
        return np.exp((8 * x * y - 5 * (x * x + y * y)) / 6) / np.sqrt(0.75 * np.pi)

    K = hs.KernelOperator(k, LINE)
    values, vectors = K.eig(4, tol=1e-10)
    hermite_function = (2 * POINTS**2 - 1) * decay(POINTS**2 / 2) / (4 * np.pi) ** 0.25
    assert_allclose(values, 0.5 ** np.arange(4), rtol=1e-11)
    assert_allclose(vectors[2](POINTS), hermite_function, atol=1e-10)
    assert_allclose([K.kernel_trace(), K.kernel_norm() ** 2], [2, 4 / 3], rtol=1e-11)


def test_the_error_bounds_the_true_one_and_refine_reduces_it():
    K = hs.KernelOperator(lambda y, x: 1 / np.cosh(x) / np.cosh(y), hs.L2(-np.inf, np.inf, 12))
    assert abs(K.trace() - 2) < K.error() < 1
    assert K.refine(1e-10).trace() == pytest.approx(2, abs=1e-10)


def test_a_kernel_with_a_kink():
    K = split(damped_kink, HALF)
    z = np.sqrt(8 / 5)
    assert_allclose(K.eig(3).values, DAMPED_KINK_EIGENVALUES, rtol=1e-12)
    assert_allclose([K.kernel_trace(), K.kernel_norm() ** 2], [1, 1 / 3], rtol=1e-10)
    assert second_kind(K / 5).det() == pytest.approx(2 * j1(z) / z, abs=1e-10)
    square, _ = quad(lambda z: damped_kink(1, z) * damped_kink(z, 2), 0, 40, points=[1, 2])
    assert (K @ K).kernel(1, 2) == pytest.approx(square, rel=1e-10)


@pytest.mark.parametrize(
    ("k", "X", "expected"),
    [
        (  # The Pöschl-Teller well has a bound state at -1 for the depths n (n + 1).
            lambda y, x: np.exp(-abs(x - y)) / (2 * np.cosh(x) * np.cosh(y)),
            LINE,
            [1 / 2, 1 / 6, 1 / 12],
        ),
        (  # With s = 1 / (1 + x), this is min(s, t) on (0, 1).
            lambda y, x: 1 / ((1 + np.maximum(x, y)) * (1 + x) * (1 + y)),
            hs.L2(0, np.inf, 32, scale=0.25),
            (np.pi * np.array([0.5, 1.5, 2.5])) ** -2.0,
        ),
        (
            lambda y, x: damped_kink(2 - y, 2 - x),
            hs.L2(-np.inf, 2, 40, breaks=[0]),
            DAMPED_KINK_EIGENVALUES,
        ),
    ],
    ids=["line", "algebraic decay", "left half-line with a break"],
)
def test_eigenvalues_of_split_kernels(k, X, expected):
    assert_allclose(split(k, X).eig(3).values, expected, rtol=1e-10)


def test_the_tracy_widom_distribution():
    B = hs.KernelOperator(lambda y, x: airy(x + y - 2)[0], hs.L2(0, np.inf, 16))
    assert second_kind(B @ B).det(tol=1e-11) == pytest.approx(TRACY_WIDOM_AT_MINUS_2, abs=1e-11)


def test_the_limit_of_a_kernel_on_its_diagonal_far_out():
    K = split(lambda y, x: np.sin(x - y) / (x - y) * separable(y / 10, x / 10), hs.L2(0, np.inf, 4))
    x = np.array([0, 3, 60])
    assert_allclose(K.kernel(x, x), decay(x / 5), rtol=1e-8)


def test_a_half_line_is_a_factor_of_a_tensor_product():
    def g(p):
        return decay(p[..., 0]) * p[..., 1]

    X = hs.L2.tensor(hs.L2(0, np.inf, 24), hs.L2(0, 1, 4))
    u = second_kind(hs.KernelOperator(lambda y, x: g(y) * g(x), X)).solve(g)
    assert u([2, 0.5]) == pytest.approx(0.6 * decay(2), abs=1e-10)
    with not_square_integrable():
        X.norm(lambda p: p[..., 1])


def test_blocks_and_tensor_products_are_refined_on_half_lines():
    X = hs.L2(0, np.inf, 16)
    K, Id = hs.KernelOperator(separable, X), hs.Identity(X)
    u, _ = hs.block([[Id, -K], [-K, Id]]).solve((decay, 0), tol=1e-10)
    assert_allclose(u(POINTS), 4 / 3 * decay(POINTS), atol=1e-10)
    w = second_kind(hs.kron(K, K)).solve(lambda p: decay(p[..., 0] + p[..., 1]), tol=1e-10)
    assert w([1, 2]) == pytest.approx(4 / 3 * decay(3), abs=1e-10)


def test_repr_shows_the_arguments():
    X = hs.L2(-np.inf, 2, 8, breaks=[0], scale=3)
    assert repr(X) == "L2(-inf, 2, n=8, breaks=[0], scale=3)"
    assert hs.L2(0, np.inf, scale=1) == HALF != hs.L2(0, np.inf, scale=2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hs.L2(0, 1, scale=2), "scale is for unbounded intervals"),
        (lambda: hs.L2(0, np.inf, scale=0), "positive"),
        (lambda: hs.L2(0, np.inf, weight=decay), r"sqrt\(weight\)"),
        (lambda: hs.L2(np.inf, np.inf), "less than b"),
        (lambda: hs.L2(0, np.inf, breaks=[-1]), "outside"),
        (lambda: hs.L2(1e12, np.inf), "Shift the variable"),
        (lambda: HALF.zero()(-1), r"not in \[0.0, inf\]"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
