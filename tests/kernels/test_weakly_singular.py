"""Kernels that are integrable but not square-integrable, against closed forms."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import beta, erfcx, gamma, hyp1f1

import hsops as hs

X = hs.L2(0, 1, 16)
Id = hs.Identity(X)
Y = np.array([0, 0.01, 0.3, 0.77, 1])


def one_sided(a):
    return lambda y, x: np.where(x < y, abs(y - x) ** -a, 0)


def two_sided(a):
    return lambda y, x: abs(y - x) ** -a


def total(K):
    return (K @ K.domain.element(1)).inner(1)


@pytest.fixture(scope="module")
def A():
    return hs.WeaklySingularOperator(one_sided(0.5), X)


@pytest.fixture(scope="module")
def K():
    return hs.WeaklySingularOperator(two_sided(0.5), X)


@pytest.mark.parametrize(
    ("k", "integral"),
    [
        *((two_sided(a), 2 / (1 - a) / (2 - a)) for a in (0.25, 0.5, 0.75, 0.999)),
        (lambda y, x: np.log(abs(x - y)) / abs(x - y) ** 0.5, -64 / 9),
        (lambda y, x: one_sided(0.75)(y, x) + one_sided(0.5)(x, y) + 10, 3.2 + 4 / 3 + 10),
    ],
)
def test_powers_and_logarithms_are_integrated(k, integral):
    assert_allclose(total(hs.WeaklySingularOperator(k, X)), integral, rtol=1e-10)


@pytest.mark.parametrize(
    ("space", "integral"),
    [
        (hs.L2(1e3, 1e3 + 1, 8), 3.2),
        (hs.L2(0, 1, 8, breaks=[1e-6, 0.3]), 3.2),
        (hs.L2(0, 1, 4, weight=lambda x: x**-0.5), 4 * beta(0.5, 0.25)),
    ],
)
def test_far_intervals_breaks_and_weights(space, integral):
    assert_allclose(total(hs.WeaklySingularOperator(one_sided(0.75), space)), integral, rtol=1e-10)


def test_the_half_integral_of_a_cube():
    half = hs.WeaklySingularOperator(one_sided(0.5), hs.L2(0, 1)) / np.sqrt(np.pi)
    assert_allclose((half @ (lambda x: x**3))(Y), 6 * Y**3.5 / gamma(4.5), atol=1e-10)


def test_a_second_singularity_in_the_corner():
    C = hs.WeaklySingularOperator(lambda y, x: (x < y) / np.sqrt(abs(y * y - x * x)), X)
    assert_allclose((C @ X.element(1))(Y), np.pi / 2, rtol=1e-9)


def test_abels_equation_of_the_second_kind(A):
    with pytest.warns(hs.ConvergenceWarning, match="Pass tol"):
        (Id + A).solve(1)
    u = (Id + A).solve(1, tol=1e-6)
    assert_allclose(u(Y), erfcx(np.sqrt(np.pi * Y)), rtol=1e-8)
    assert_allclose(u(1), 0.28205917617568, rtol=1e-10)


def test_the_second_kind_at_three_quarters():
    S = Id + hs.WeaklySingularOperator(one_sided(0.75), X)
    u = S.solve(lambda y: y**0.25 + beta(1.25, 0.25) * y**0.5, tol=1e-4)
    assert_allclose(u(Y), Y**0.25, atol=1e-6)


def test_a_power_near_minus_one_does_not_magnify_the_error_between_the_nodes():
    Z = hs.L2(0, 1)
    S = hs.Identity(Z) + hs.WeaklySingularOperator(one_sided(0.99), Z)
    u = S.solve(lambda y: y**0.01 + beta(1.01, 0.01) * y**0.02)
    assert_allclose(u(Y[1:]), Y[1:] ** 0.01, atol=5e-4)


def test_a_small_kernel_may_give_fast_growth():
    Z = hs.L2(0, 1)
    u = (hs.Identity(Z) - 0.6 * hs.WeaklySingularOperator(one_sided(0.75), Z)).solve(1)
    # This is the leading term of the Mittag-Leffler function, and the next is 1e-10 of it.
    assert_allclose(u(1), 4 * np.exp((0.6 * gamma(0.25)) ** 4), rtol=1e-8)


@pytest.mark.parametrize("a", [0.5, 0.75])
def test_singular_data_with_a_smooth_solution_need_no_refinement(a):
    def image_of_one(y):
        return y ** (1 - a) / (1 - a)

    A, K = (hs.WeaklySingularOperator(k(a), X) for k in (one_sided, two_sided))
    assert_allclose(A.lstsq(image_of_one)(Y), 1, rtol=1e-9)
    assert_allclose(K.lstsq(lambda y: image_of_one(y) + image_of_one(1 - y))(Y), 1, rtol=1e-9)
    assert_allclose((Id + A).solve(lambda y: 1 + image_of_one(y))(Y), 1, rtol=1e-9)


@pytest.mark.parametrize(
    ("cancelling", "stable"),
    [
        (lambda y: (np.exp(y) - 1 - y) / y**2, lambda y: hyp1f1(1, 3, y) / 2),
        (lambda y: y**2 / (1 - np.cos(y)), lambda y: 2 / np.sinc(y / 2 / np.pi) ** 2),
    ],
)
def test_data_whose_formula_cancels_at_an_end(K, cancelling, stable):
    S = Id + K / 100
    assert_allclose(S.solve(cancelling).values, S.solve(stable).values, rtol=1e-8)


def test_the_first_kind_with_a_singular_solution(A):
    u = A.lstsq(lambda y: np.pi / 2 * y, tol=1e-4)
    assert_allclose(u(Y[1:]), np.sqrt(Y[1:]), atol=1e-4)
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve"):
        A.lstsq(1)  # The solution is 1 / (pi sqrt(y)), which is not in L2.
    with pytest.raises(hs.SingularError, match="lstsq"):
        A.solve(1)


def test_carlemans_equation_with_its_singularity_as_the_weight():
    Z = hs.L2(-1, 1, 4, weight=lambda x: (1 - x * x) ** -0.25)
    u = hs.WeaklySingularOperator(two_sided(0.5), Z).lstsq(1)
    assert_allclose(u(Y), 1 / (np.pi * np.sqrt(2)), rtol=1e-9)


def test_eigenvalues(K):
    known = [2.68291838, 1.19659626, 0.92218597]
    assert_allclose(K.eig(3, tol=1e-5).values, known, atol=6e-9, rtol=0)


def test_eigenvalues_at_three_quarters():
    # The witness is Galerkin's method with step functions, whose integrals have a closed form.
    edges = np.sin(np.linspace(0, np.pi / 2, 801)) ** 2
    antiderivative = abs(edges[:, None] - edges) ** 1.25 / (0.25 * 1.25)
    roots = np.sqrt(np.diff(edges))
    M = -np.diff(np.diff(antiderivative), axis=0) / np.outer(roots, roots)
    values = hs.WeaklySingularOperator(two_sided(0.75), hs.L2(0, 1)).eig(2).values
    assert_allclose(values, np.linalg.eigvalsh(M)[:-3:-1], rtol=5e-6)


def test_a_half_line():
    H = hs.L2(0, np.inf)
    T = hs.WeaklySingularOperator(lambda y, x: np.exp(-x - y) * one_sided(0.5)(x, y), H)
    u = (hs.Identity(H) + T).solve(lambda y: np.exp(-y) + np.sqrt(np.pi / 2) * np.exp(-3 * y))
    assert_allclose(u(10 * Y), np.exp(-10 * Y), atol=1e-10)


def test_the_resolvent_kernel():
    Z = hs.L2(0, 1, 8)
    S = hs.Identity(Z) + hs.WeaklySingularOperator(one_sided(0.5), Z)
    with pytest.warns(hs.ConvergenceWarning):
        value = (S.inv() - hs.Identity(Z)).kernel(0.7, 0.2)
    assert_allclose(value, np.pi * erfcx(np.sqrt(np.pi / 2)) - np.sqrt(2), rtol=1e-5)


def test_refinement_and_copies_keep_the_class(A):
    fine = copy.deepcopy(A).refine(1e-3)
    assert isinstance(fine, hs.WeaklySingularOperator)
    error = np.abs((fine @ fine.domain.element(1))(Y[1:]) - 2 * np.sqrt(Y[1:])).max()
    assert error <= fine.error() <= 1e-3 < A.error()


def test_an_expression_is_hilbert_schmidt_if_its_power_is_above_minus_a_half(A):
    B = hs.WeaklySingularOperator(two_sided(0.75), X)
    G = hs.KernelOperator(np.add, X)
    for T in A, A.H, 2 * A, A + G, (Id + G) @ A, B @ B:
        assert not isinstance(T, hs.HSOperator)
    for T in A @ A, A @ B, G @ B, B @ B @ B, (A + G) - A:
        assert isinstance(T, hs.HSOperator)
    assert_allclose((A @ A).kernel(0.7, 0.2), np.pi, rtol=1e-10)
    assert A.H.kernel(0.5, 0.75) == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda K: K.norm(),
        lambda K: K.inner(K),
        lambda K: K.trace(),
        lambda K: K.kernel_norm(),
        lambda K: K.kernel_trace(),
        lambda K: K.compress(0.1),
        lambda K: hs.project(K, rows=0),
    ],
)
def test_what_needs_a_hilbert_schmidt_operator_is_refused(K, call):
    with pytest.raises(TypeError, match="weakly singular and not Hilbert-Schmidt"):
        call(K)


def test_what_needs_the_trace_class_is_refused(K):
    for call in (Id + K).det, (Id + K @ K).det, (K @ K).kernel_trace:
        with pytest.raises(ValueError, match="trace class"):
            call()
    assert_allclose((K @ hs.KernelOperator(1, X)).kernel_trace(), 8 / 3, rtol=1e-8)


@pytest.mark.parametrize("k", [two_sided(1), one_sided(2), lambda y, x: np.exp(x) / (x - y)])
@pytest.mark.parametrize("kind", [hs.WeaklySingularOperator, hs.KernelOperator])
def test_a_kernel_that_is_not_integrable_is_refused(kind, k):
    with pytest.raises(ValueError, match=r"integrable only for powers above -1\. A principal"):
        kind(k, X)


def test_kernel_operator_names_the_class_for_abels_kernel():
    with pytest.raises(ValueError, match="Use WeaklySingularOperator"):
        hs.KernelOperator(one_sided(0.5), X, singular="diagonal")


def test_a_faint_pole_is_reported():
    with pytest.warns(hs.ConvergenceWarning, match="too singular"):
        hs.WeaklySingularOperator(lambda y, x: two_sided(0.5)(y, x) + 1e-5 / abs(x - y), X)
