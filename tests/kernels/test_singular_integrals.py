"""Split kernels where the integrals are hardest: singular weights, far intervals, the diagonal."""

import math
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import beta, hyp2f1
from threadpoolctl import threadpool_info, threadpool_limits

import hsops as hs

UNIT = hs.L2(0, 1, 16)


def split(k, X=UNIT):
    return hs.KernelOperator(k, X, singular="diagonal")


def total(K):
    return (K @ K.domain.element(1)).inner(1)


def volterra(y, x):
    return x < y


def abel(power):
    return lambda y, x: np.where(x < y, abs(y - x) ** power, 0)


@pytest.mark.parametrize(
    ("X", "mass"),
    [
        (hs.L2(0, 1, 16, weight=lambda x: x**-0.9), 10),
        (hs.L2(0, 1, 8, weight=lambda x: (1 - x) ** -0.5), 2),
        (hs.L2(-1, 1, 4, breaks=[0], weight=lambda x: abs(x) ** -0.5), 4),
    ],
)
def test_a_constant_kernel_under_a_singular_weight(X, mass):
    assert_allclose(split(1, X).opnorm(), mass, rtol=1e-9)


def test_the_volterra_kernel_under_a_singular_weight():
    V = split(volterra, hs.L2(0, 1, 16, weight=lambda x: x**-0.9))
    assert_allclose(total(V), 50, rtol=1e-9)
    # The singular functions are no polynomials, so the nodes limit the norm, and error() says so.
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve"):
        assert abs(V.opnorm() - 20 / np.pi) <= V.error()


def test_kernel_norm_under_a_singular_weight():
    V = split(volterra, hs.L2(0, 1, 8, weight=lambda x: x**-0.5))
    assert_allclose(V.kernel_norm(), math.sqrt(2), rtol=1e-9)


def test_a_singular_kernel_under_a_singular_weight():
    K = split(abel(-0.25), hs.L2(0, 1, 8, weight=lambda x: x**-0.5))
    assert_allclose(total(K), beta(0.5, 0.75) / 0.75, rtol=1e-8)


@pytest.mark.parametrize("a", [0, -1e3, 1e6])
def test_nothing_depends_on_where_the_interval_lies(a):
    X = hs.L2(a, a + 1, 16)
    assert_allclose(total(split(abel(-0.25), X)), 1 / (0.75 * 1.75), rtol=1e-8)
    assert_allclose(total(split(lambda y, x: np.log(abs(x - y)), X)), -1.5, rtol=1e-8)
    for power in (-0.5, -1):
        with pytest.raises(ValueError, match="not Hilbert-Schmidt"):
            split(lambda y, x, power=power: abs(x - y) ** power, X)


def test_an_interval_with_few_floats_is_reported():
    with pytest.warns(hs.ConvergenceWarning, match="Shift the variable"):
        hs.L2(1e12, 1e12 + 1, 8)


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-4, 0.25])
def test_a_product_on_and_near_the_diagonal(gap):
    A, y, x = split(abel(-0.45)), 0.5, 0.5 + gap
    exact = x**-0.45 * y**0.55 / 0.55 * hyp2f1(0.45, 1, 1.55, y / x)
    assert_allclose((A @ A.H).kernel(y, x), exact, rtol=1e-7)


def test_a_product_between_neighbouring_floats_is_reported():
    A = split(abel(-0.45))
    with pytest.warns(hs.ConvergenceWarning, match="uncertain"):
        (A @ A.H).kernel(0.5, np.nextafter(0.5, 1))


@pytest.mark.parametrize(
    ("k", "limit"),
    [
        (lambda y, x: np.sin(4 * (x - y)) / (np.pi * (x - y)), lambda t: 4 / np.pi),
        (lambda y, x: (math.exp(x) - math.exp(y)) / (x - y), np.exp),
        (lambda y, x: (x - y) * np.log(abs(x - y)) + x, lambda t: t),
    ],
)
def test_a_removable_singularity_has_its_limit_on_the_diagonal(k, limit):
    t = np.linspace(0, 1, 5)
    assert_allclose(split(k, hs.L2(0, 1, 4)).kernel(t, t), limit(t), atol=1e-9)


def test_a_jump_has_no_limit_on_the_diagonal():
    with pytest.raises(ValueError, match="no limit"):
        split(lambda y, x: (x - y) / abs(x - y)).kernel(0.5, 0.5)


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_threads_are_restored_after_builds_that_overlap():
    second_began, first_ended = threading.Event(), threading.Event()

    def second_kernel(y, x):
        if np.size(x) > 1000 and np.ndim(x) == 2:
            second_began.set()
            first_ended.wait(10)
        return np.minimum(y, x)

    second = threading.Thread(target=split, args=[second_kernel, hs.L2(0, 1, 8)])

    def first_kernel(y, x):
        if second.ident is None and np.size(x) > 1000 and threads() == {1}:
            second.start()
            second_began.wait(10)
        return np.minimum(y, x)

    with threadpool_limits(2, "blas"):
        before = threads()
        split(first_kernel, hs.L2(0, 1, 8))
        first_ended.set()
        second.join()
        assert threads() == before


def test_a_split_build_uses_one_blas_thread_and_restores_the_others():
    seen = []

    def k(y, x):
        if np.size(x) > 5000:
            seen.append(threads())
        return np.minimum(y, x)

    with threadpool_limits(2, "blas"):
        before = threads()
        split(k, hs.L2(0, 1, 8))
        assert threads() == before
    assert seen
    assert all(counts <= {1} for counts in seen)


@pytest.mark.parametrize(
    ("k", "integral", "rtol"),
    [
        (lambda y, x: np.where(x < y, np.exp(x), y), np.e - 2 + 1 / 6, 1e-14),
        (lambda y, x: 1 + np.exp(-1e7 * abs(x - y)), 1 + 2e-7, 1e-10),
        (lambda y, x: 1 + abs(x - y) ** 2.5, 1 + 2 / (3.5 * 4.5), 1e-14),
    ],
    ids=["smooth on each side", "thin layer", "nearly smooth"],
)
def test_grading_is_skipped_only_where_that_costs_no_digit(k, integral, rtol):
    assert_allclose(total(split(k, hs.L2(0, 1, 40))), integral, rtol=rtol)


def test_a_solution_one_float_from_a_break():
    X = hs.L2(0, 1, 32, breaks=[0.3])
    S = hs.Identity(X) + split(abel(-0.45), X)
    u = S.solve(1)
    assert_allclose(u(0.1 * 3), u(0.3), rtol=1e-12)
