"""Tensor products of integral operators, against closed forms."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import hsops as hs

POINTS = np.array([[0.3, 0.8], [1.0, 1.0], [0.0, 0.5], [0.51, 0.07]])


def split(k, n=24):
    return hs.KernelOperator(k, hs.L2(0, 1, n), singular="diagonal")


def exponential(y, x):
    return np.exp(-abs(x - y))


def bridge(y, x):
    return np.minimum(x, y) - x * y


def volterra(y, x):
    return x < y


def bridge_eigenvalues(count):
    return 1 / (np.pi * np.arange(1, count + 1)) ** 2


def exponential_eigenvalues(count):
    """They are 2 / (1 + w^2), where w + 2 arctan(w) is a multiple of pi."""
    roots = [
        scipy.optimize.brentq(lambda w, j=j: w + 2 * np.arctan(w) - j * np.pi, 0, 99, xtol=1e-15)
        for j in range(1, count + 1)
    ]
    return 2 / (1 + np.square(roots))


def largest_products(k, *spectra):
    return np.sort(math.prod(np.ix_(*spectra)), axis=None)[::-1][:k]


def identity_minus(T):
    return hs.Identity(T.domain) - T


def test_the_exponential_covariance_on_a_square_and_in_a_cube():
    K, exact = split(exponential, 32), exponential_eigenvalues(10)
    values, vectors = hs.kron(K, K).eig(10)
    published = [0.5458414121106, *[0.1019586809720] * 2, *[0.0333118617899] * 2, 0.0190450420120]
    assert_allclose(values[:6], published, rtol=1e-10)
    assert_allclose(values, largest_products(10, exact, exact), rtol=1e-12)
    assert_allclose([[u.inner(v) for u in vectors] for v in vectors], np.eye(10), atol=1e-12)
    cube = hs.kron(K, K, K)
    assert_allclose(cube.svd(10).values, largest_products(10, exact, exact, exact), rtol=1e-12)
    assert_allclose([cube.opnorm(), cube.kernel_trace()], [exact[0] ** 3, 1])
    assert_allclose(cube.kernel_norm(), ((1 + math.exp(-2)) / 2) ** 1.5, rtol=1e-12)


def test_a_factor_with_too_few_nodes_is_named_and_refined():
    T = hs.kron(split(bridge), split(exponential, 3))
    exact = largest_products(12, bridge_eigenvalues(12), exponential_eigenvalues(12))
    for method in T.eig, T.svd:
        with pytest.warns(hs.ConvergenceWarning, match=r"L2\(0, 1, n=3\).*Pass tol"):
            method(12)
        assert_allclose(method(12, tol=1e-10).values, exact, rtol=1e-10)
    assert_allclose(T.opnorm(tol=1e-12), exact[0], rtol=1e-12)


def test_with_tol_there_may_be_more_eigenvalues_than_nodes():
    K, exact = split(bridge, 2), bridge_eigenvalues(6)
    values, vectors = hs.kron(K, K).eig(6, tol=1e-10)
    assert_allclose(values, largest_products(6, exact, exact), rtol=1e-10)
    assert_allclose(vectors[0](POINTS), 2 * np.sin(np.pi * POINTS).prod(axis=1), atol=1e-10)


def test_an_eigenfunction_is_evaluated_by_the_formulas_of_its_factors():
    K = split(bridge, 7)
    (u,) = hs.kron(K, K).eig(1).vectors
    exact = 2 * np.sin(np.pi * POINTS).prod(axis=1)
    polynomial_error = np.abs(u.space.element(u.values)(POINTS) - exact).max()
    assert np.abs(u(POINTS) - exact).max() < polynomial_error / 100


def test_an_undeclared_kink_gets_advice_that_works():
    K = hs.KernelOperator(exponential, hs.L2(0, 1, 32))
    with pytest.warns(hs.ConvergenceWarning, match='singular="diagonal"'):
        hs.kron(K, K).eig(10)


@pytest.mark.parametrize("c", [3, -40])
def test_the_goursat_problem(c):
    """The solution of u = 1 + c V V u is a Bessel function. V is as far from normal as can be."""
    V = split(volterra)
    u = identity_minus(c * hs.kron(V, V)).solve(1)
    assert_allclose(u(POINTS), scipy.special.hyp0f1(1, c * POINTS.prod(axis=1)), atol=1e-11)


def test_a_volterra_equation_in_a_cube_is_refined_to_a_tolerance():
    V, point = split(volterra, 3), [0.9, 0.5, 0.8]
    S = identity_minus(9 * hs.kron(V, V, V))
    with pytest.warns(hs.ConvergenceWarning, match="Pass tol"):
        (S @ S).solve(lambda p: np.cos(9 * p[..., 0]))
    exact = sum((9 * math.prod(point)) ** j / math.factorial(j) ** 3 for j in range(20))
    assert_allclose(S.solve(1, tol=1e-8)(point), exact, rtol=1e-8)


def test_nystroms_formula_is_better_than_the_polynomial_on_grids_and_elsewhere():
    G, K = split(bridge, 8), hs.KernelOperator(lambda y, x: np.cos(3 * y) * x, hs.L2(0, 1, 8))

    def exact(p):
        return np.sin(np.pi * p[..., 0]) * np.cos(3 * p[..., 1])

    eigenvalue = (math.sin(3) / 3 + (math.cos(3) - 1) / 9) / np.pi**2
    u = identity_minus(hs.kron(G, K)).solve(lambda p: (1 - eigenvalue) * exact(p))
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 4)), axis=-1)
    for points in grid, np.random.default_rng(0).random((40, 2)):
        assert np.abs(u.space.element(u.values)(points) - exact(points)).max() > 1e-6
        assert_allclose(u(points), exact(points), atol=1e-9)


def test_the_fredholm_determinant_counts_the_eigenvalues_that_the_matrices_miss():
    G = split(bridge, 48)
    # For each eigenvalue a of one factor, the other gives det(I + 30 a G) = sinh(w) / w.
    w = np.sqrt(30 * bridge_eigenvalues(10**5))
    log = np.sum(np.log(np.sinh(w) / w) - w**2 / 6) + 30 / 36
    assert_allclose(identity_minus(-30 * hs.kron(G, G)).slogdet(), (1, log), atol=1e-10)
    with pytest.raises(ValueError, match="not of trace class"):
        identity_minus(hs.kron(hs.MatrixOperator([[1.0]]), split(volterra))).det()


def test_kernels_of_sums_and_products():
    G, V = split(bridge, 8), split(volterra, 8)
    T, S = hs.kron(G, V), hs.kron(V, V.H)
    y, x = POINTS[0], POINTS[3] + [-0.4, 0.3]
    assert_allclose((T - 2 * S).kernel(y, x), bridge(y[0], x[0]))
    assert_allclose(
        (identity_minus(S.H) @ S).kernel(y, x), -(1 - max(y[0], x[0])) * min(y[1], x[1])
    )
    # The squares of G and V integrate to 1/90 and 1/2, and their product to 1/24.
    assert_allclose((T + 2 * hs.kron(V, V)).kernel_norm() ** 2, (1 / 90 + 4 / 24 + 2) / 2)
    assert_allclose((T.H @ (T + S)).kernel_trace(), 1 / 180)


def test_a_projected_covariance_keeps_its_kinks():
    G = split(bridge)
    P = hs.project(hs.kron(G, G), rows=0, cols=0)
    y, x = POINTS[0], POINTS[3]

    def margin(p):
        return np.prod(p * (1 - p) / 2)

    assert_allclose(P.kernel(y, x), np.prod(bridge(y, x)) - margin(y) - margin(x) + 1 / 144)
    assert_allclose(P.kernel_trace(), 1 / 36 - 1 / 144)
    assert_allclose(P.kernel_norm() ** 2, 1 / 90**2 - 2 / 120**2 + 1 / 144**2, rtol=1e-10)
    # A function that is odd in one variable has the mean 0, and so stays an eigenfunction.
    assert_allclose(P.eig(3).values[1:], 1 / (4 * np.pi**4))
    assert P.error() < 1e-12


def test_error_and_refine_see_each_factor():
    wave = hs.KernelOperator(lambda y, x: np.cos(20 * x * y), hs.L2(0, 1, 5))
    T = hs.kron(split(bridge, 12), wave)
    exact = POINTS[0, 0] * (1 - POINTS[0, 0]) / 2 * np.sinc(20 * POINTS[0, 1] / np.pi)
    assert T.error() > abs((T @ T.domain.element(1))(POINTS[0]) - exact) > 1e-3
    fine = T.refine(1e-10)
    assert fine.domain == hs.L2.tensor(hs.L2(0, 1, 12), wave.refine(1e-10).domain)
    assert_allclose((fine @ fine.domain.element(1))(POINTS[0]), exact, atol=1e-10)


def test_a_matrix_times_a_kernel_is_a_system_of_equations():
    T = hs.kron(hs.MatrixOperator([[0, 1], [-1, 0]]), split(volterra, 4))
    u = identity_minus(T).solve(lambda p: p[..., 0], tol=1e-10)
    assert_allclose(u([[0, 0.7], [1, 0.7]]), [math.sin(0.7), math.cos(0.7)], rtol=1e-10)


def test_finitely_many_copies_of_an_equation_have_a_determinant():
    S = hs.kron(hs.Identity(hs.Euclidean(3)), identity_minus(split(bridge, 48)))
    assert_allclose(S.det(), math.sin(1) ** 3, rtol=1e-10)
    assert_allclose(S.solve(1)([2, 0.5]), 1 / math.cos(0.5))


def test_the_resolvent_has_a_kernel_a_trace_and_a_norm():
    V, G = split(volterra, 12), split(bridge, 16)
    Id = hs.kron(hs.Identity(V.domain), hs.Identity(V.domain))
    resolvent = (Id - 3 * hs.kron(V, V)).inv() - Id
    expected = [3 * scipy.special.hyp0f1(1, 3 * 0.6 * 0.5), 0]
    assert_allclose(resolvent.kernel([[0.8, 0.9], [0.8, 0.3]], [0.2, 0.4]), expected, atol=1e-12)

    T = 30 * hs.kron(G, G)
    resolvent = identity_minus(identity_minus(-T).inv())
    values = 30 * np.outer(*[bridge_eigenvalues(1000)] * 2)
    assert_allclose(resolvent.kernel_trace(), 30 / 36 - np.sum(values**2 / (1 + values)), rtol=1e-8)
    assert_allclose(resolvent.kernel_norm(), np.linalg.norm(values / (1 + values)), rtol=1e-8)


def test_a_multiplication_need_not_be_separable():
    V = split(volterra, 8)
    T = hs.kron(V, V)
    M = hs.Multiplication(T.domain.element(lambda p: 1 + p.prod(axis=-1)))
    assert_allclose((T @ M @ T).kernel([0.8, 0.9], [0.2, 0.4]), 0.3 + 0.6 * 0.65 / 4)
    assert_allclose((M - T).solve(1)(POINTS), 1)
    scaled = M @ T @ M @ M
    assert_allclose(scaled.norm(), np.linalg.norm(scaled.to_pylops().todense()))
    assert_allclose(scaled.trace(), np.trace(scaled.to_matrix()))


def test_the_kernel_of_a_product_warns_where_it_cannot_follow_a_singularity():
    L = split(lambda y, x: np.log(abs(x - y)), 8)
    T = hs.kron(L, L)
    with pytest.warns(hs.ConvergenceWarning, match="unbounded on its diagonal"):
        (T @ hs.KernelOperator(1, T.domain)).kernel(POINTS[0], POINTS[3])


def test_refinement_locates_a_jump_along_a_side_of_the_grid():
    V = split(volterra, 8)
    u = identity_minus(hs.kron(V, V)).solve(lambda p: p[..., 0] > 0.37, tol=1e-10)
    assert_allclose(u([[0.9, 0.5], [0.3, 0.5]]), [scipy.special.hyp0f1(1, 0.265), 0], atol=1e-10)


def test_weakly_singular_factors():
    A = hs.WeaklySingularOperator(lambda y, x: abs(x - y) ** -0.5, hs.L2(0, 1, 32))
    T = hs.kron(A, split(bridge))
    assert_allclose(T.opnorm(tol=1e-8), 2.68291838 / np.pi**2, rtol=1e-8)
    assert_allclose(T.kernel([0.25, 0.5], [0.5, 0.5]), 0.5)
    assert not isinstance(T, hs.HSOperator)
    with pytest.raises(TypeError, match="not Hilbert-Schmidt"):
        T.norm()


def test_a_factor_on_a_half_line():
    K = hs.KernelOperator(lambda y, x: np.exp(-x - y), hs.L2(0, np.inf, 48))
    S = identity_minus(hs.kron(K, K))
    u = S.solve(lambda p: np.exp(-p.sum(axis=-1)))
    assert_allclose([u([0.3, 4]), S.det()], [4 / 3 * math.exp(-4.3), 3 / 4])


def test_tensor_products_combine_with_blocks():
    V, G = split(volterra, 12), split(bridge, 12)
    T = -3 * hs.kron(V, V)
    u, _ = hs.block([[hs.Identity(T.domain), T], [T, hs.Identity(T.domain)]]).solve((1, 1))
    assert_allclose(u(POINTS), scipy.special.hyp0f1(1, 3 * POINTS.prod(axis=1)))
    S = hs.kron(hs.block([[G, G], [G, G]]), G)
    assert_allclose(S.eig(1, tol=1e-10).values, 2 / np.pi**4)
    assert_allclose(identity_minus(S) @ identity_minus(S).solve(1), 1)


def test_infinite_matrices_are_refined():
    K = hs.KernelOperator(lambda i, j: 2.0 ** -(i + j), hs.Sequences(4))
    T = hs.kron(K, K)
    assert_allclose([T.opnorm(tol=1e-12), T.kernel_trace()], 16 / 9)
    assert_allclose(identity_minus(T).det(tol=1e-10), -7 / 9)


def test_a_solution_is_accurate_at_nodes_whose_weights_are_tiny():
    K = hs.KernelOperator(np.multiply, hs.L2.hermite(30))
    u = identity_minus(hs.kron(K, K) / 2).solve(lambda p: p[..., 0] * p[..., 1])
    assert_allclose(u, 2 * u.space.nodes.prod(axis=1), rtol=1e-10)


def test_a_first_kind_equation_needs_lstsq():
    V = split(volterra, 12)
    for T in hs.kron(V, V), hs.kron(V, hs.Identity(V.domain)):
        with pytest.raises(hs.SingularError, match=r"factor.*first kind.*lstsq"):
            T.solve(1)
    u = hs.kron(V, V).lstsq(lambda p: np.sin(p).prod(axis=-1))
    assert_allclose(u(POINTS), np.cos(POINTS).prod(axis=1), atol=1e-8)


def test_a_partial_integral_operator_is_not_compact():
    G = split(bridge, 16)
    Id = hs.Identity(G.domain)
    T = hs.kron(G, Id)
    assert not isinstance(T, hs.HSOperator)
    for call in T.norm, T.trace, T.kernel_norm, lambda: T.kernel(POINTS, POINTS):
        with pytest.raises(TypeError, match="factor that is not compact"):
            call()
    with pytest.raises(ValueError, match="no determinant"):
        identity_minus(T).det()
    assert_allclose([T.opnorm(), *T.eig(3).values], 1 / np.pi**2)
    assert T.error() < 1e-12
    assert_allclose((T @ hs.kron(Id, G)).kernel_trace(), 1 / 36)

    def f(p):
        return np.sin(np.pi * p[..., 0]) * np.exp(p[..., 1])

    exact = f(POINTS) / (1 - np.pi**-2)
    assert_allclose(identity_minus(T).solve(f)(POINTS), exact, atol=1e-11)
    assert_allclose((hs.kron(Id - G, Id).inv() @ f)(POINTS), exact, atol=1e-11)


def test_multiplications_in_each_variable_make_a_multiplication():
    G = split(bridge, 12)
    X = G.domain
    M = hs.kron(hs.Multiplication(X.element(lambda x: 1 + x)), 2 * hs.Identity(X))
    y, x = POINTS[0], POINTS[3]
    assert_allclose((M @ hs.kron(G, G)).kernel(y, x), 2 * (1 + y[0]) * np.prod(bridge(y, x)))
    assert_allclose((M @ hs.kron(G, G)).kernel_trace(), 1 / 12)
    assert_allclose(M.solve(1)(y), 1 / (2 + 2 * y[0]))
