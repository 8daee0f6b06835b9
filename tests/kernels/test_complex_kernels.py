"""Complex kernels of every kind, against closed forms and adaptive quadrature."""

import cmath
from functools import partial

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import hankel1

import hsops as hs

X = hs.L2(0, 1, 16)
Id = hs.Identity(X)
T = np.array([0.1, 0.45, 0.8])
C = 2 - 3j


def integral(f, a=0, b=1, points=None, **options):
    quad = partial(scipy.integrate.quad, complex_func=True, epsabs=1e-12, epsrel=1e-12, limit=200)
    return quad(f, a, b, points=points, **options)[0]


def split(k, *spaces):
    return hs.KernelOperator(k, *spaces or [X], singular="diagonal")


# None of these is symmetric or Hermitian.


def smooth(y, x):
    return np.exp(1j * y * (2 + x) - x)


def kinked(y, x):
    return np.exp(2j * abs(x - y)) * (1 + 1j * x + y)


def g(x):
    return 1 + 2j * x


@pytest.fixture(scope="module")
def S():
    return hs.KernelOperator(smooth, X)


@pytest.fixture(scope="module")
def K():
    return split(kinked)


# Integrals of one kernel.


@pytest.mark.parametrize("u", [np.cos, g])
def test_a_kernel_and_its_adjoint_are_integrated(S, K, u):
    for A, k in (S, smooth), (K, kinked), (split(np.minimum), np.minimum):
        exact = [integral(lambda x, y=y, k=k: k(y, x) * u(x), points=[y]) for y in T]
        assert_allclose((A @ X.element(u))(T), exact, rtol=1e-11)
        exact = [integral(lambda y, x=x, k=k: np.conj(k(y, x)) * u(y), points=[x]) for x in T]
        assert_allclose((A.H @ X.element(u))(T), exact, rtol=1e-11)


@pytest.mark.parametrize(
    ("kind", "profile"),
    [
        (split, lambda t: hankel1(0, 5 * t)),
        (split, lambda t: t**3j),
        (hs.WeaklySingularOperator, lambda t: np.exp(5j * t) / np.sqrt(t)),
        (hs.WeaklySingularOperator, lambda t: t ** (-0.5 + 2j)),
        (hs.WeaklySingularOperator, lambda t: t**-0.25 + 1j * t**-0.75),
    ],
)
def test_singular_kernels_of_the_distance(kind, profile):
    def moment(weight, length):  # In the variable log(t), the integrand is smooth.
        def f(s):
            return weight(np.exp(s)) * profile(np.exp(s)) * np.exp(s)

        return integral(f, -130, np.log(length))

    def k(y, x):
        return profile(abs(x - y))

    total = X.element(1).inner(kind(k, X) @ X.element(1))
    assert_allclose(total, moment(lambda t: 2 * (1 - t), 1), rtol=1e-10)
    at_points = kind(k, X, hs.L2.from_rule(T, 1)) @ X.element(1)
    exact = [moment(np.ones_like, y) + moment(np.ones_like, 1 - y) for y in T]
    assert_allclose(at_points.values, exact, rtol=1e-10)


def test_sample_points_as_the_domain():
    A = split(kinked, hs.L2.from_rule(T, 0.5), X)
    exact = [integral(lambda y, x=x: np.conj(kinked(y, x)) * g(y), points=[x]) for x in T]
    assert_allclose((A.H @ X.element(g)).values, exact, rtol=1e-11)


def test_a_singular_weight():
    space = hs.L2(0, 1, 3, weight=lambda x: x**-0.5)
    V, one = split(lambda y, x: (x < y) * (y + 1j * x), space), space.element(1)
    assert_allclose(one.inner(V @ one), 1 + 1j / 3, rtol=1e-10)


def test_an_equation_of_the_first_kind_with_complex_data():
    A = hs.WeaklySingularOperator(lambda y, x: C * (x < y) / np.sqrt(abs(y - x)), X)
    assert_allclose(A.lstsq(lambda y: 2j * np.sqrt(y))(T), 1j / C, rtol=1e-8)


def test_data_that_is_complex_only_between_an_end_and_the_first_node():
    A = hs.WeaklySingularOperator(lambda y, x: (x < y) / np.sqrt(abs(y - x)), X)
    u = A.lstsq(lambda y: 2 * np.emath.sqrt(y - 1e-8))
    assert_allclose(u(T), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("k", "words"),
    [
        (lambda y, x: 1 + 1j * abs(x - y) ** -0.6, r"\^-0\.60.*WeaklySingularOperator"),
        (lambda y, x: abs(x - y) ** (-0.7 + 0.6j), r"\^-0\.70.*WeaklySingularOperator"),
        (lambda y, x: np.exp(1j * x) / (x - y), "nor even weakly singular"),
    ],
)
def test_the_growth_of_a_complex_kernel_is_measured(k, words):
    with pytest.raises(ValueError, match=words):
        split(k)


def test_half_lines():
    H, a = hs.L2(0, np.inf), 1 - 0.5j
    A = hs.KernelOperator(lambda y, x: np.exp(-a * y - x) / (1 + 0 * np.exp(x)), H)
    assert_allclose(A.kernel_trace(), 1 / (1 + a), rtol=1e-10)
    V, u = split(lambda y, x: (x < y) * np.exp(-a * y), H), H.element(lambda x: np.exp(-x))
    assert_allclose(u.inner(V @ u), 1 / (1 + a) - 1 / (2 + a), rtol=1e-10)
    with pytest.warns(hs.ConvergenceWarning, match="does not decay"):
        hs.KernelOperator(lambda y, x: np.exp(-x - y) + 1j / (1 + x + y), H)


# Kernels between the nodes.


def test_the_kernels_of_sums_adjoints_and_products(S, K):
    M, y, x = hs.Multiplication(X.element(g)), 0.3, 0.8
    R, D = hs.RankOne(X.element(g), X.element(g)), hs.MatrixOperator(S.to_matrix(), X, X)
    for A, exact in [
        ((C * S + K).H, np.conj(C * smooth(x, y) + kinked(x, y))),
        (split(np.minimum) + 1j * S, y + 1j * smooth(y, x)),
        (R, g(y) * np.conj(g(x))),
        (D.H, np.conj(smooth(x, y))),
        (M @ K @ M.H, g(y) * kinked(y, x) * np.conj(g(x))),
        (S.H @ S, integral(lambda z: np.conj(smooth(z, y)) * smooth(z, x))),
        (K @ K.H, integral(lambda z: kinked(y, z) * np.conj(kinked(x, z)), points=[y, x])),
        (K @ S, integral(lambda z: kinked(y, z) * smooth(z, x), points=[y])),
    ]:
        assert_allclose(A.kernel(y, x), exact, rtol=1e-10)


def test_a_complex_limit_on_the_diagonal():
    for exp in np.exp, cmath.exp:  # The first gives NaN on the diagonal, and the second raises.
        A = split(lambda y, x, exp=exp: (exp(1j * y) - exp(1j * x)) / (y - x), hs.L2(0, 1, 2))
        assert_allclose(A.kernel(T, T), 1j * np.exp(1j * T), rtol=1e-9)
    with pytest.raises(ValueError, match="no limit"):
        split(lambda y, x: 1 + 1j * (x - y) / abs(x - y)).kernel(0.5, 0.5)


def test_a_pole_stays_infinite_in_an_expression(S):
    A = split(lambda y, x: np.exp(1j * x) / abs(x - y) ** 0.25)
    for B in A, C * A.H + S, hs.Multiplication(X.element(g)) @ (2 * A):
        assert np.isinf(B.kernel(T, T)).all()


def test_the_kernel_of_tensor_products():
    small = hs.L2(0, 1, 10)
    A, B = split(kinked, small), hs.KernelOperator(smooth, small)
    P, y, x = hs.kron(A, B), np.array([0.2, 0.6]), np.array([0.7, 0.1])
    assert_allclose((C * P).H.kernel(y, x), np.conj(C * kinked(0.7, 0.2) * smooth(0.1, 0.6)))
    F = hs.KernelOperator(lambda y, x: 1j * y[..., 0] + 0 * x[..., 0], P.domain)
    first = integral(lambda z: kinked(0.2, z) * 1j * z, points=[0.2])
    assert_allclose((P @ F).kernel(y, x), first * integral(partial(smooth, 0.6)), rtol=1e-10)


# Traces and norms.


def square_integral(f):
    """Integrate over the unit square, with a Gauss rule on each side of the diagonal."""
    t, w = np.polynomial.legendre.leggauss(24)
    r, s = (t[:, None] + 1) / 2, (t + 1) / 2
    return w @ (r * (f(r, r * s) + f(r * s, r))) @ w / 4


def test_traces(S, K):
    M, of_K = hs.Multiplication(X.element(g)), integral(lambda x: kinked(x, x))
    of_square = square_integral(lambda y, x: kinked(y, x) * kinked(x, y))
    for A, exact in [
        (S, integral(lambda x: smooth(x, x))),
        (C * K.H, C * np.conj(of_K)),
        (((M + C * K) @ K).H, np.conj(integral(lambda x: g(x) * kinked(x, x)) + C * of_square)),
        (hs.kron(C * K, K.H), C * abs(of_K) ** 2),
    ]:
        assert_allclose(A.kernel_trace(), exact, rtol=1e-9)


def test_a_trace_with_the_adjoint_of_a_resolvent():
    # A has rank one, with the trace 1 + 1j and the squared norm 7 / 3. So (C + A)^-1 = 1 / C - b A.
    A, b = hs.KernelOperator(lambda y, x: g(y) + 0 * x, X), 1 / (C * (C + 1 + 1j))
    exact = (1 + 1j) / np.conj(C) - np.conj(b) * 7 / 3
    assert_allclose(((C * Id + A).inv().H @ A).kernel_trace(), exact, rtol=1e-10)


def test_a_trace_with_the_adjoint_of_the_resolvent_of_a_split_kernel():
    # B has the eigenvalues 1 / ((j + 1/2) pi)^2, and the sum of b / (c + b) is known for any c.
    B, root = split(np.minimum), np.sqrt(1 / np.conj(C))
    trace = ((C * Id + B).inv().H @ B).kernel_trace()
    assert_allclose(trace, root * np.tanh(root) / 2, rtol=1e-8)


def test_a_jump_in_the_imaginary_part_leaves_no_trace():
    with pytest.raises(ValueError, match="not of trace class"):
        split(lambda y, x: 1 + 1j * (x < y)).kernel_trace()


def test_norms(S, K):
    def adjoint(y, x):
        return np.conj(kinked(x, y))

    for A, k in [
        (S, smooth),
        (K + C * K.H, lambda y, x: kinked(y, x) + C * adjoint(y, x)),
        (hs.KernelOperator(kinked, X), kinked),
    ]:
        exact = square_integral(lambda y, x, k=k: abs(k(y, x)) ** 2)
        assert_allclose(A.kernel_norm() ** 2, exact, rtol=1e-9)


def test_the_norm_of_a_sum_of_tensor_products():
    def jump(y, x):
        return (x < y) * g(x)

    small = hs.L2(0, 1, 8)
    A, B = split(kinked, small), split(jump, small)
    aa, ab, bb = (
        square_integral(lambda y, x, k=k, h=h: np.conj(k(y, x)) * h(y, x))
        for k, h in [(kinked, kinked), (kinked, jump), (jump, jump)]
    )
    exact = aa**2 + 2 * (C * ab**2).real + abs(C) ** 2 * bb**2
    assert_allclose((hs.kron(A, A) + C * hs.kron(B, B)).kernel_norm() ** 2, exact, rtol=1e-8)


# Errors and refinement.


@pytest.mark.parametrize("factor", [1j, 1e200 * C, 1e-200 * C])
def test_the_error_of_a_complex_multiple(factor):
    def k(y, x):
        return np.cos(9 * x * y + x)

    coarse = hs.L2(0, 1, 6)
    error = hs.KernelOperator(lambda y, x: factor * k(y, x), coarse).error()
    assert_allclose(error, abs(factor) * hs.KernelOperator(k, coarse).error(), rtol=1e-9)


def test_an_unresolved_imaginary_part_warns_and_is_refined():
    A = hs.KernelOperator(lambda y, x: 1 + 1j * np.cos(60 * x), X)
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve"):
        (Id + A).solve(1)
    assert_allclose((Id + A).solve(1, tol=1e-10)(T), 1 / (2 + 1j * np.sin(60) / 60), rtol=1e-10)


def test_a_kink_in_the_imaginary_part_gets_the_advice_to_split():
    with pytest.warns(hs.ConvergenceWarning, match='singular="diagonal"'):
        hs.KernelOperator(lambda y, x: 1 + 1j * abs(x - y), X).error()


def test_a_jump_in_complex_data_gets_a_break():
    u = (Id + hs.KernelOperator(1j, X)).solve(lambda y: 1j * (y < 0.3), tol=1e-10)
    assert_allclose(u(T), 1j * (T < 0.3) + 0.3 / (1 + 1j), rtol=1e-10)


def test_refinement_keeps_complex_matrices_factors_and_multipliers():
    coarse = hs.L2(0, 1, 5)
    v = coarse.element(g)
    parts = [
        hs.RankOne(v, v),
        hs.MatrixOperator(hs.RankOne(v, v).to_matrix(), coarse, coarse),
        hs.MatrixOperator(scipy.sparse.csr_array(hs.RankOne(v, v).to_matrix()), coarse, coarse),
    ]
    for part in parts:
        A = hs.Multiplication(coarse.element(g)) @ hs.KernelOperator(smooth, coarse) + part
        fine = A.refine(1e-10)
        exact = g(0.3) * (smooth(0.3, 0.8) + np.conj(g(0.8)))
        assert fine.domain.dim > 5
        assert_allclose([fine.kernel(0.3, 0.8), np.conj(fine.H.kernel(0.8, 0.3))], exact, rtol=1e-9)


def test_a_complex_multiplier_is_continued_beyond_a_truncation():
    space = hs.Sequences(8)
    M = hs.Multiplication(space.element(lambda i: i + 1j * i**2))
    fine = (M @ hs.KernelOperator(lambda i, j: 2 ** -(i + j), space)).refine(1e-8)
    assert_allclose(fine.to_matrix()[10, 0], (10 + 100j) / 2**10)
