"""Regularised equations of the first kind: penalties on derivatives, and Hansen's test problems."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, make_smoothing_spline
from scipy.sparse.linalg import lsqr

import hsops as hs
from hsops.equations._derivative_penalty import Antiderivative

X = hs.L2(0, 1, 24)
POINTS = np.linspace(0, 1, 21)


def volterra(domain, codomain=None):
    return hs.KernelOperator(lambda y, x: x < y, domain, codomain, singular="diagonal")


def derivative_on_coordinates(space, order):
    """The matrix of a derivative in a space of one piece, from NumPy's Legendre series."""
    x, root = space.nodes, np.sqrt(space.weights)
    half_length = np.ptp(x) / 2
    t = (x - x[0]) / half_length - 1
    coefficients = np.linalg.inv(legendre.legvander(t, len(t) - 1))
    values = legendre.legval(t, legendre.legder(coefficients, order, 1 / half_length)).T
    return root[:, None] * values / root


def by_stacked_lsqr(K, g, damp, order):
    D = pylops.MatrixMult(derivative_on_coordinates(K.domain, order))
    stacked = pylops.VStack([K.to_pylops(), damp * D])
    b = np.append(K.codomain.to_coords(g), np.zeros(K.domain.dim))
    return K.domain.from_coords(lsqr(stacked, b, atol=0, btol=0, conlim=0, iter_lim=3000)[0])


def bump(x):
    return np.where(abs(x) < 3, 1 + np.cos(np.pi * x / 3), 0)


def heat(s, t):
    delay = np.maximum(s - t, 1e-4)  # The kernel underflows there.
    return delay**-1.5 * np.exp(-1 / (4 * delay)) / (2 * np.sqrt(np.pi))


def shaw(s, t):
    return ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2


#: The kernel, the interval of t, that of s, whether it is split, and the solution. They are from
#: P. C. Hansen, "Regularization Tools", 1994.
HANSEN = {
    "shaw": (shaw, (-np.pi / 2, np.pi / 2), None, False, lambda t: np.exp(-6 * (t - 0.8) ** 2)),
    "phillips": (lambda s, t: bump(s - t), (-6, 6), None, False, bump),
    "deriv2": (lambda s, t: s * t - np.minimum(s, t), (0, 1), None, True, lambda t: t),
    "baart": (lambda s, t: np.exp(s * np.cos(t)), (0, np.pi), (0, np.pi / 2), False, np.sin),
    "foxgood": (np.hypot, (0, 1), None, False, lambda t: t),
    "gravity": (
        lambda s, t: 0.25 * (0.25**2 + (s - t) ** 2) ** -1.5,
        (0, 1),
        None,
        False,
        lambda t: np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2,
    ),
    "heat": (heat, (0, 1), None, True, lambda t: np.exp(-40 * (t - 0.3) ** 2)),
    "wing": (
        lambda s, t: t * np.exp(-s * t**2),
        (0, 1),
        None,
        False,
        lambda t: abs(t - 0.5) < 1 / 6,
    ),
}


@pytest.mark.parametrize("name", HANSEN)
def test_hansens_problems_agree_with_lsqr(name):
    k, t_interval, s_interval, split, solution = HANSEN[name]
    domain, codomain = hs.L2(*t_interval), hs.L2(*(s_interval or t_interval))
    K = hs.KernelOperator(k, domain, codomain, singular="diagonal" if split else None)
    g, damp = K @ domain.element(solution), 3e-2 * K.opnorm()
    expected = lsqr(K.to_pylops(), codomain.to_coords(g), damp, atol=0, btol=0, iter_lim=500)[0]
    assert_allclose(domain.to_coords(K.lstsq(g, damp)), expected, atol=1e-10)


OPERATORS = {
    "smooth": lambda: hs.KernelOperator(lambda y, x: np.exp(-10 * (x - y) ** 2), X),
    "split": lambda: volterra(X),
    "weighted": lambda: volterra(hs.L2(1, 3, 20, weight=np.exp)),
    "at points": lambda: hs.KernelOperator(
        lambda y, x: np.cos(5 * x * y), X, hs.L2.from_rule(POINTS, 0.05)
    ),
    "weakly singular": lambda: hs.WeaklySingularOperator(lambda y, x: abs(x - y) ** -0.5, X),
    "second kind": lambda: hs.Identity(X) + volterra(X),
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", OPERATORS)
def test_a_penalty_on_a_derivative_agrees_with_lsqr_on_the_stacked_operator(kind, order):
    K = OPERATORS[kind]()
    g = K.codomain.element(lambda y: np.sin(3 * y))
    assert_allclose(K.lstsq(g, 0.1, order=order), by_stacked_lsqr(K, g, 0.1, order), atol=1e-8)


@pytest.mark.parametrize("damp", [0, 1e-6, 1, 1e200])
@pytest.mark.parametrize("space", [X, hs.L2(0, 1, 5, breaks=[0.1, 0.5])])
def test_a_polynomial_of_lower_degree_costs_nothing(space, damp):
    V = volterra(space)
    assert_allclose(V.lstsq(lambda y: y, damp, order=1)(POINTS), 1, atol=1e-10)
    assert_allclose(V.lstsq(lambda y: y**2, damp, order=2)(POINTS), 2 * POINTS, atol=1e-10)


def test_smoothing_solves_its_differential_equation_across_breaks():
    # The minimiser has u - damp^2 u'' = x, with u' = 0 at both ends.
    damp, space = 1e-3, hs.L2(0, 1, 8, breaks=[0.3])
    exact = POINTS + damp * (np.exp(-POINTS / damp) - np.exp((POINTS - 1) / damp))
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve.*Pass tol"):
        hs.Identity(space).lstsq(lambda x: x, 10 * damp, order=1)
    u = hs.Identity(space).lstsq(lambda x: x, damp, order=1, tol=1e-10)
    assert_allclose(u(POINTS), exact, atol=1e-9)


def test_integrals_at_sample_points_give_the_derivative_of_a_spline():
    # With u = s', a penalty on u' is one on s''. A large weight holds SciPy's s at s(0) = 0.
    t, damp = POINTS[1:], 0.01
    data = np.sin(4 * t) + 0.01 * np.random.default_rng(0).standard_normal(len(t))
    V = volterra(hs.L2(0, 1, 16), hs.L2.from_rule(t, 1))
    values, weights = np.append(0, data), np.append(1e13, np.ones(len(t)))
    splines = {
        damp: make_smoothing_spline(POINTS, values, weights, lam=damp**2),
        0: CubicSpline(POINTS, values, bc_type="natural"),
    }
    for damping, spline in splines.items():
        u = V.lstsq(V.codomain.element(data), damping, order=1, tol=1e-9)
        assert_allclose(u(POINTS), spline.derivative()(POINTS), atol=1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_noise_chooses_the_damping_of_each_column(order):
    K = OPERATORS["smooth"]()
    noise = 1e-3 * X.random(0)
    G = np.column_stack([(K @ X.element(f) + noise).values for f in (np.exp, 2, 0)])
    U = K.lstsq(G, noise=1.5 * noise.norm(), order=order)
    assert X.norm(K @ U[:, 0] - G[:, 0]) == pytest.approx(1.5 * noise.norm())
    # A polynomial fits the other two to within the noise, and no function is smoother.
    assert_allclose(np.polyfit(X.nodes, U[:, 1:], order)[0], 0, atol=1e-12)
    assert_allclose(U[:, 1:], np.tile([2, 0], (X.dim, 1)), atol=0.02)


@pytest.mark.parametrize("damp", [0, 0.1])
def test_what_neither_the_data_nor_the_penalty_determine_is_zero(damp):
    # The one datum is the integral of (x - 1/2) u, which no constant changes.
    line = X.element(lambda x: x - 0.5)
    u = hs.RankOne([1.0], line).lstsq([1.0], damp, order=1)
    shape = X.nodes**2 / 4 - X.nodes**3 / 6 - 1 / 24  # Its derivative is x (1 - x) / 2.
    assert_allclose(u, shape / (1 / 120 + damp**2), atol=1e-10)
    assert_allclose(hs.RankOne([1.0], line).lstsq([1.0], damp, order=2), 12 * line, atol=1e-10)


def test_a_large_sparse_operator_is_not_made_dense():
    space = hs.L2(0, 1, 4, breaks=np.linspace(0, 1, 10_001))
    identity = hs.MatrixOperator(scipy.sparse.eye_array(space.dim), space, space)
    u = identity.lstsq(lambda x: np.cos(np.pi * x), 0.5, order=1)
    assert_allclose(u(POINTS), np.cos(np.pi * POINTS) / (1 + np.pi**2 / 4), atol=1e-10)


@pytest.mark.parametrize(("order", "eigenvalue"), [(1, 6), (2, 24)])
def test_a_weight_may_be_tiny_at_the_ends(order, eigenvalue):
    # The penalty is diagonal in Hermite's polynomials.
    space = hs.L2(-8, 8, 12, weight=lambda x: np.exp(-(x**2)))
    hermite = space.element(lambda x: x**3 - 1.5 * x)
    u = hs.Identity(space).lstsq(hermite, 1, order=order)
    assert (u - hermite / (1 + eigenvalue)).norm() < 1e-12


def test_a_weight_with_a_deep_valley_is_refused():
    def weight(x):
        return np.exp(-60 * (1 - x**2))

    space = hs.L2(-1, 1, 16, breaks=np.linspace(-1, 1, 9), weight=weight)
    with pytest.raises(ValueError, match="weight into the kernel"):
        hs.KernelOperator(1, space, hs.Euclidean(1)).lstsq([1], 1, order=1)
    K = hs.KernelOperator(lambda y, x: weight(x), hs.L2(-1, 1), hs.Euclidean(1))
    assert_allclose(K.lstsq([1], 1, order=1), 1 / space.weights.sum())


def test_the_antiderivative_is_exact_and_has_its_adjoint():
    domain, codomain = (hs.L2(1, 3, n, breaks=[1.2], weight=np.sqrt) for n in (40, 41))
    J = Antiderivative(domain, codomain)
    assert np.ptp(J.apply(np.cos(domain.nodes)) - np.sin(codomain.nodes)) < 1e-14
    assert_allclose(J.on_coords(np.eye(80)), J.adjoint_on_coords(np.eye(82)).T, atol=1e-15)


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (hs.Euclidean(3), "no derivative"),
        (hs.Sequences(3), "no derivative"),
        (hs.L2.from_rule(POINTS, 1), "no derivative"),
        (hs.L2.hermite(5), "unbounded"),
        (hs.L2(0, np.inf, 5), "unbounded"),
        (hs.L2.tensor(X, X), "no single variable"),
        (hs.ProductSpace(X, X), "no single variable"),
    ],
)
def test_a_space_without_a_derivative_is_refused(space, cause):
    g = np.ones(space.dim)
    with pytest.raises(ValueError, match=cause):
        hs.Identity(space).lstsq(g, 1, order=1)
    assert_allclose(hs.Identity(space).lstsq(g, 1, order=0), 0.5)


@pytest.mark.parametrize("order", [-1, 3, 1.5])
def test_other_orders_are_refused(order):
    with pytest.raises((ValueError, TypeError), match="order"):
        hs.Identity(X).lstsq(1, 1, order=order)
