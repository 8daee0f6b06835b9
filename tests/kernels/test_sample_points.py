"""Split and weakly singular kernels whose values are known only at sample points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import beta, erf

import hsops as hs

X = hs.L2(0, 1, 16)
T = np.arange(1, 21) / 20
POINTS = hs.L2.from_rule(T, 1 / 20)


def split(k, domain=X, codomain=POINTS):
    return hs.KernelOperator(k, domain, codomain, singular="diagonal")


def volterra(y, x):
    return x < y


def abel(y, x):
    return np.where(x < y, abs(y - x) ** -0.75, 0)


def chord(y, r):
    return np.where(r > y, 2 * r / np.sqrt(r * r - y * y), 0)


def gaussian(r):
    return np.exp(-r * r)


def test_a_constant_fits_its_integrals_exactly():
    V = split(volterra, hs.L2(0, 1))
    assert_allclose(V @ np.ones(64), T, atol=1e-14)
    assert_allclose(V.lstsq(T), 1, atol=1e-10)


@pytest.mark.parametrize("n", [4, 40])
def test_points_on_ends_on_breaks_next_to_them_and_outside(n):
    t = np.array([1.5, 0, 0.3, 0.1 * 3, 0.5, 1e-20, 1, -0.5, 1 + 1e-3, 0.5])
    Z = hs.L2(0, 1, n, breaks=[0.3])
    A = hs.WeaklySingularOperator(abel, Z, hs.L2.from_rule(t, 1))
    exact = 4 * (np.maximum(t, 0) ** 0.25 - np.maximum(t - 1, 0) ** 0.25)
    assert_allclose(A @ np.ones(Z.dim), exact, atol=1e-11)


def test_a_singular_weight():
    Z = hs.L2(0, 1, 4, weight=lambda x: x**-0.5)
    image = hs.WeaklySingularOperator(abel, Z, POINTS) @ np.square
    assert_allclose(image.values, beta(2.5, 0.25) * T**1.75, rtol=1e-10)


def test_a_half_line():
    K = split(lambda y, x: np.exp(-abs(x - y)), hs.L2(0, np.inf), hs.L2.from_rule(9 * T, 1))
    assert_allclose((K @ (lambda x: np.exp(-x))).values, (9 * T + 0.5) * np.exp(-9 * T), atol=1e-10)


def test_abels_transform_and_its_inverse():
    t, r = np.linspace(0.01, 4.9, 50), np.linspace(0, 5, 101)
    points = hs.L2.from_rule(t, 0.1)
    data = points.element(np.sqrt(np.pi) * gaussian(t) * erf(np.sqrt(25 - t * t)))
    A = hs.WeaklySingularOperator(chord, hs.L2(0, 5), points)
    assert_allclose((A @ gaussian).values, data.values, atol=1e-10)
    at_one = hs.WeaklySingularOperator(chord, A.domain, hs.L2.from_rule([1], 1)) @ gaussian
    assert_allclose(at_one.values, 0.6520493321705, atol=1e-10)

    with pytest.warns(hs.ConvergenceWarning, match="order=1.* fewer nodes than there are points"):
        A.lstsq(data)
    assert_allclose(A.lstsq(data, damp=1e-4, order=1)(r), gaussian(r), atol=5e-4)
    on_fewer_nodes = hs.WeaklySingularOperator(chord, hs.L2(0, 5, 32), points)
    assert_allclose(on_fewer_nodes.lstsq(data)(r), gaussian(r), atol=1e-7)


def test_tol_finds_the_step_function_that_solves_the_damped_problem():
    V, data = split(volterra), POINTS.element(np.sin)
    with pytest.warns(hs.ConvergenceWarning, match="Pass tol"):
        V.lstsq(data, damp=0.1)
    u = V.lstsq(data, damp=0.1, tol=1e-10)
    # The solution is V* c, where (V V* + damp^2) c is the data, and V V* has the kernel min.
    c = np.linalg.solve(np.minimum.outer(T, T) / 20 + 0.01 * np.eye(20), data.values)
    assert_allclose(u(T - 0.01), np.cumsum(c[::-1])[::-1] / 20, atol=1e-10)


def test_refine_keeps_the_points():
    V = split(volterra)
    exact = np.sqrt(np.linalg.eigvalsh(np.minimum.outer(T, T) / 20)[::-1][:3])
    fine = V.refine(1e-10)
    assert fine.codomain == POINTS
    assert fine.error() <= 1e-10 < V.error()
    assert_allclose(fine.svd(3).values, exact, rtol=1e-10)


def test_refinement_keeps_the_order_that_nodal_data_need():
    v = X.element(lambda x: x**15)
    many = hs.L2.from_rule(np.arange(1, 41) / 40, 1)
    K = split(volterra, X, many) + hs.RankOne(many.element(1), v)
    assert_allclose((K.refine(1e-8).H @ many.element(1))(0.99), 1 + 40 * 0.99**15, rtol=1e-13)


def test_the_error_of_a_weakly_singular_kernel_is_that_of_its_integrals():
    def k(y, x):
        return abel(y, x) * np.cos(90 * x)

    assert hs.WeaklySingularOperator(abel, X, POINTS).error() < 1e-10
    coarse = hs.WeaklySingularOperator(k, hs.L2(0, 1, 2), POINTS)
    exact = hs.WeaklySingularOperator(abel, hs.L2(0, 1, 100), POINTS) @ (lambda x: np.cos(90 * x))
    fine = coarse.refine(1e-9)
    assert coarse.error() > 1e-6
    assert_allclose((fine @ fine.domain.element(1)).values, exact.values, atol=1e-9)
    assert not isinstance(coarse.H @ coarse, hs.HSOperator)


def test_points_as_the_domain_give_the_adjoint():
    mirrored = split(lambda y, x: y < x, POINTS, X)
    assert_allclose(mirrored.to_matrix(), split(volterra).H.to_matrix(), atol=1e-14)


def test_kernels_of_products_and_the_norm():
    V = split(volterra)
    assert_allclose((V.H @ V).kernel(0.12, 0.52), 0.5)
    assert_allclose((V @ V.H).kernel(T[3], T[9]), T[3])
    assert_allclose(V.kernel_norm() ** 2, T.mean(), rtol=1e-12)


@pytest.mark.parametrize(
    "spaces", [(POINTS, POINTS), (X, hs.L2.from_rule([[0.0, 1.0]], 1)), (X, hs.Euclidean(3))]
)
def test_other_spaces_are_refused(spaces):
    with pytest.raises(ValueError, match="sample points of one variable"):
        split(1, *spaces)


@pytest.mark.parametrize("c", [1, 2j])
def test_a_gram_matrix_at_the_points_is_a_finite_system(c):
    def solve(space, **options):
        S = split(lambda y, x: c * (x < y), space)
        return (S @ S.H).solve(np.sin(T), **options)

    exact = np.linalg.solve(abs(c) ** 2 * np.minimum.outer(T, T) / 20, np.sin(T))
    with pytest.raises(hs.SingularError, match="more nodes than there are points"):
        solve(X)
    with pytest.warns(hs.ConvergenceWarning, match="Pass tol"):
        solve(hs.L2(0, 1))
    assert_allclose(solve(hs.L2(0, 1), tol=1e-8), exact)
    gram = hs.KernelOperator(lambda y, x: abs(c) ** 2 * np.minimum(y, x), POINTS)
    assert_allclose(gram.solve(np.sin(T)), exact)
