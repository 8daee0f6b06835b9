import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import xlogy

import hsops as hs

UNIT = hs.L2(0, 1, 64)
T = np.linspace(0, 1, 23)


def split(k, X=UNIT, Y=None):
    return hs.KernelOperator(k, X, Y, singular="diagonal")


def margins(K):
    return K @ K.domain.element(1), K.H @ K.codomain.element(1)


def assert_close(a, b, tol):
    assert_allclose(a, b, atol=tol, rtol=0)


def smooth(y, x):
    return np.exp(x * y)


def smooth_margin(y):
    return np.where(y == 0, 1, np.expm1(y) / np.where(y == 0, 1, y))


def volterra(y, x):
    return x < y


def logarithm(y, x):
    return np.log(abs(x - y))


def log_margin(y):
    return xlogy(y, y) + xlogy(1 - y, 1 - y) - 1


def quarter(y, x):
    return abs(x - y) ** -0.25


def test_smooth_kernel():
    K, total = hs.KernelOperator(smooth, UNIT, UNIT), 1.3179021514544039
    assert_close([m(T) for m in margins(K)], [smooth_margin(T)] * 2, 1e-13)
    assert_close([K.norm() ** 2, K.kernel_norm() ** 2], 1.8419357552702060, 1e-13)
    P, y = hs.project(K, rows=1, cols=1), T[:, None]
    assert_close(P.kernel(0.25, 0.5), 1.0175063963700080, 1e-13)
    assert_close(
        P.kernel(y, T), smooth(y, T) + 1 - smooth_margin(y) - smooth_margin(T) + total, 1e-13
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (lambda y, x: math.exp(x) * y, lambda y, x: np.exp(x) * y),
        (lambda y, x: x if x < y else 2, lambda y, x: np.where(x < y, x, 2)),
        (min, np.minimum),
        (lambda y, x: np.linalg.norm(y - x), lambda y, x: abs(y - x)),
        (lambda y, x: 3, lambda y, x: 3 + 0 * x * y),
        (3, lambda y, x: 3 + 0 * x * y),
        (lambda y, x: y, lambda y, x: y + 0 * x),
        (lambda y, x: x, lambda y, x: x + 0 * y),
    ],
)
def test_kernels_as_people_write_them(written, meant):
    X, Y = hs.L2(0, 1, 4), hs.L2(0, 2, 4)
    K = hs.KernelOperator(written, X, Y)
    assert_close(K.to_matrix(), meant(Y.nodes[:, None], X.nodes) * X.weights, 1e-15)
    assert_close(K.kernel(T[:, None], T), meant(T[:, None], T), 1e-15)


def test_brownian_covariance():
    K, y = split(np.minimum), T[:, None]
    assert_close(K.svd(5).values, 1 / ((np.arange(5) + 0.5) * np.pi) ** 2, 1e-13)
    assert_close(K.kernel_norm() ** 2, 1 / 6, 1e-14)
    centred = np.minimum(y, T) - (T - T**2 / 2) - (y - y**2 / 2) + 1 / 3
    P = hs.project(K, rows=0, cols=0)
    assert_close(P.kernel(y, T), centred, 1e-12)
    assert_close(P.kernel_norm() ** 2, 1 / 90, 1e-13)


@pytest.mark.parametrize("X", [UNIT, hs.L2(0, 1, 128), hs.L2(0, 1, 9, breaks=[0.01, 0.4])])
def test_volterra_kernel(X):
    K = split(volterra, X)
    assert_close([m(T) for m in margins(K)], [T, 1 - T], 1e-11)
    assert_close([K.opnorm(), K.kernel_norm() ** 2], [2 / np.pi, 1 / 2], 1e-12)
    assert 0.48 < K.norm() ** 2 < 0.4995


def test_logarithmic_kernel():
    K = split(logarithm)
    assert_close([margins(K)[0].inner(1), K.kernel_norm() ** 2], [-1.5, 3.5], 1e-10)
    steps = 0.25 ** np.arange(1, 6)
    graded, y = hs.L2(0, 1, 32, breaks=[*steps, *(1 - steps)]), np.linspace(0.01, 0.99, 999)
    assert_close(margins(split(logarithm, graded))[0](y), log_margin(y), 1e-10)


@pytest.mark.parametrize(("power", "tol"), [(-0.25, 1e-10), (-0.35, 1e-9), (0.5, 1e-13)])
@pytest.mark.parametrize(("a", "b"), [(0, 1), (-3, 2), (100, 101), (0, 1e-6)])
def test_powers_of_the_distance_on_any_interval(power, tol, a, b):
    def total(p):
        return 2 * (b - a) ** (p + 2) / (p + 1) / (p + 2)

    def k(y, x):
        assert not np.any(y == x)
        return abs(x - y) ** power

    K, tol = split(k, hs.L2(a, b, 12)), tol * max(1, a)
    assert margins(K)[0].inner(1) / total(power) == pytest.approx(1, rel=tol)
    assert K.kernel_norm() ** 2 / total(2 * power) == pytest.approx(1, rel=tol)


def test_greens_function_inverts_the_second_derivative():
    X = hs.L2(-1, 2, 48)
    K = split(lambda y, x: (np.minimum(x, y) + 1) * (2 - np.maximum(x, y)) / 3, X)
    assert_close(K.svd(4).values, (3 / np.pi / np.arange(1, 5)) ** 2, 1e-13)
    assert_close(margins(K)[0](T), (T + 1) * (2 - T) / 2, 1e-12)


def test_different_intervals_meshes_and_weights():
    X, Y = hs.L2(0, 2, 20, weight=np.sqrt), hs.L2(1, 3, 14, breaks=[2])
    y = np.linspace(1, 3, 9)
    assert_close(margins(split(volterra, X, Y))[0](y), np.minimum(y, 2) ** 1.5 * 2 / 3, 1e-9)


def test_the_closed_form_and_lsqr_agree_on_a_split_kernel():
    K, e, f = split(logarithm), UNIT.element(np.exp), UNIT.element(np.cos)
    A = hs.MarginOperator(e, f)
    assert_close(f.inner(K @ e), e.inner(K.H @ f), 1e-14)
    assert hs.compare_solvers(A, A(K)).lsqr.difference < 1e-12


def test_projection_with_functions_for_every_argument():
    options = {
        "e": lambda x: x,
        "f": np.sin,
        "rows": lambda y: y * y,
        "cols": lambda x: x * np.sin(x),
    }
    P = hs.project(split(np.minimum), **options)
    for t in 0.0, 0.123, 0.77:
        assert_close(quad(lambda x, t=t: P.kernel(t, x) * x, 0, 1, points=[t])[0], t * t, 1e-12)
        assert_close(
            quad(lambda y, t=t: P.kernel(y, t) * np.sin(y), 0, 1, points=[t])[0],
            t * np.sin(t),
            1e-12,
        )


def test_products_of_split_kernels_are_right_between_the_nodes():
    V, y, x = split(volterra, hs.L2(0, 1, 16)), T[::3, None], T[::2]
    assert_close((V @ V).kernel(y, x), np.maximum(y - x, 0), 1e-13)
    assert_close((V @ V.H - 2 * V).kernel(y, x), np.minimum(y, x) - 2.0 * (x < y), 1e-13)
    assert_close((V @ hs.KernelOperator(np.multiply, V.domain)).kernel(y, x), y * y * x / 2, 1e-13)
    L = split(logarithm, V.domain)
    assert_close((L @ L).kernel(0, 0), 2, 1e-10)


@pytest.mark.parametrize("p", [0.3, 0.5])
def test_mehlers_kernel(p):
    def k(y, x):
        return np.exp(-(p * p * (x * x + y * y) - 2 * p * x * y) / (2 - 2 * p * p)) / np.sqrt(
            1 - p * p
        )

    K = hs.KernelOperator(k, hs.L2.hermite())
    assert_close(margins(K)[0](np.linspace(-3, 3, 7)), 1, 1e-10)
    assert_close(K.svd(5).values, p ** np.arange(5), 1e-11)
    assert_close(K.kernel_norm() ** 2, 1 / (1 - p * p), 1e-12)
    assert K.error() < 1e-9


def test_infinite_matrices_and_mixed_kinds():
    K = hs.KernelOperator(lambda i, j: 1 / 2 ** (i + j), hs.Sequences(4))
    assert_close([K.kernel_norm(), K.refine(1e-13).norm()], 4 / 3, 1e-13)
    assert K.kernel(70, 1) == 2.0**-71
    moments = hs.KernelOperator(
        lambda i, x: x**i / math.factorial(i), hs.L2(0, 1, 2), hs.Sequences(2)
    )
    image = moments.refine(1e-12) @ (lambda x: 1)
    assert_close(image(np.arange(30)), [1 / math.factorial(i + 1) for i in range(30)], 1e-12)


def test_a_kernel_on_a_rectangle():
    X = hs.L2.tensor(hs.L2(0, 1, 3), hs.L2(0, 1, 2))
    K = hs.KernelOperator(lambda y, x: np.exp((x * y).sum(axis=-1)), X).refine(1e-10)
    assert_close(margins(K)[0]([0.3, 0.9]), smooth_margin(0.3) * smooth_margin(0.9), 1e-10)
    assert_close(K.kernel_norm(), 1.8419357552702060, 1e-12)


KNOWN = {
    "smooth": (smooth, None, smooth_margin),
    "kink": (np.minimum, "diagonal", lambda y: y - y * y / 2),
    "jump": (volterra, "diagonal", lambda y: y),
    "log": (logarithm, "diagonal", log_margin),
    "quarter": (quarter, "diagonal", lambda y: (y**0.75 + (1 - y) ** 0.75) / 0.75),
    "fixed kink": (lambda y, x: abs(y - 0.3) + 0 * x, None, lambda y: abs(y - 0.3)),
}
DENSELY = np.linspace(0, 1, 1001)


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("n", [3, 16, 64])
def test_the_error_estimate_is_close_to_the_true_error(name, n):
    k, singular, margin = KNOWN[name]
    K = hs.KernelOperator(k, hs.L2(0, 1, n), singular=singular)
    true = np.abs(margins(K)[0](DENSELY) - margin(DENSELY)).max()
    assert true / 5 <= K.error() <= (10 * true + 1e-11 if n == 64 else 2)


def test_the_error_includes_the_change_in_the_singular_values():
    K = split(np.minimum, hs.L2(0, 1, 6))
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve"):
        true = np.abs(K.svd(5).values - 1 / ((np.arange(5) + 0.5) * np.pi) ** 2).max()
    assert true <= K.error() <= 3 * true
    assert hs.MatrixOperator(np.eye(2)).error() == 0


@pytest.mark.parametrize("name", KNOWN)
def test_refine_reaches_its_tolerance(name):
    k, singular, margin = KNOWN[name]
    K = hs.KernelOperator(k, hs.L2(0, 1, 4), singular=singular).refine(1e-7)
    assert_close(margins(K)[0](DENSELY), margin(DENSELY), 4e-7)
    assert K.domain == K.codomain
    assert K.domain.dim < 1000


def test_a_refined_projection_meets_its_targets():
    P = hs.project(hs.KernelOperator(smooth, hs.L2(0, 1, 3)), rows=1, cols=np.ones(3)).refine(1e-12)
    assert_close(P.kernel(0.25, 0.5), 1.0175063963700080, 1e-12)


@pytest.mark.parametrize(
    "k", [np.minimum, volterra, lambda y, x: (1 + abs(x - y)) * np.exp(-abs(x - y))]
)
def test_an_undeclared_singularity_on_the_diagonal_warns(k):
    K = hs.KernelOperator(k, hs.L2(0, 1, 16))
    for ask in K.error, (2 * K).H.error, lambda: K.refine(1e-2):
        with pytest.warns(hs.ConvergenceWarning, match='singular="diagonal"'):
            ask()
    assert_close(K.kernel_norm(), split(k).kernel_norm(), 1e-12)


def test_what_cannot_be_resolved_is_reported():
    with pytest.warns(hs.ConvergenceWarning, match="rounding"):
        hs.KernelOperator(smooth, UNIT).refine(1e-20)
    with pytest.warns(hs.ConvergenceWarning, match="not Hilbert-Schmidt"):
        hs.KernelOperator(lambda y, x: 1 / (x + y), UNIT).kernel_norm()
    with pytest.warns(hs.ConvergenceWarning, match="not Hilbert-Schmidt"):
        hs.KernelOperator(lambda i, j: 1 / (i + j + 1), hs.Sequences()).refine(1e-6)


@pytest.mark.parametrize("singular", [None, "diagonal"])
@pytest.mark.parametrize("power", [-1, -0.5])
def test_a_kernel_that_is_not_hilbert_schmidt_is_refused(singular, power):
    with pytest.raises(ValueError, match="not Hilbert-Schmidt.*x = y"):
        hs.KernelOperator(
            lambda y, x: abs(x - y) ** power, UNIT, hs.L2(0, 1, 63), singular=singular
        )


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (
            lambda: hs.KernelOperator(logarithm, UNIT),
            ValueError,
            'infinite at.*singular="diagonal"',
        ),
        (lambda: split(lambda y, x: np.sqrt(x - y)), ValueError, r"NaN at \(y, x\) = \(0"),
        (lambda: hs.KernelOperator(lambda y, x: "one", UNIT), TypeError, "must hold numbers"),
        (lambda: split(np.minimum, hs.L2.hermite()), ValueError, "bounded intervals"),
        (lambda: hs.KernelOperator(1, UNIT, singular=True), ValueError, "'diagonal'"),
        (lambda: hs.KernelOperator(1, hs.Sequences(10**7)), MemoryError, "GB"),
        (lambda: hs.KernelOperator(1, hs.L2.from_rule([0], [1])).error(), ValueError, "no finer"),
        (lambda: hs.KernelOperator(1, UNIT).kernel(T, T[1:]), ValueError, "broadcast"),
        (lambda: hs.KernelOperator(1, UNIT).kernel(0, 2), ValueError, "x has the point 2"),
    ],
)
def test_bad_input_raises_an_error_that_names_it(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_error_and_refine_of_a_projection_detect_unresolved_targets():
    K = hs.KernelOperator(smooth, hs.L2(0, 1, 16))
    for P in hs.project(K, rows=np.sqrt), hs.nearest(K, rows=np.sqrt, lower=-9).x:
        assert P.error() > np.abs(margins(P)[0](T) - np.sqrt(T)).max() / 10
    P = hs.project(K, rows=lambda y: np.sin(30 * y)).refine(1e-11)
    assert_close(margins(P)[0](T), np.sin(30 * T), 1e-11)


@pytest.mark.parametrize(
    "k", [lambda y, x: 100 + 1e-3 * abs(x - y) ** -0.6, lambda y, x: (x < 0.1) / (x - y)]
)
def test_a_faint_or_local_singularity_is_refused_too(k):
    with pytest.raises(ValueError, match="not Hilbert-Schmidt"):
        split(k)


def test_a_sum_of_comparisons_means_the_same_at_every_point():
    K = hs.KernelOperator(lambda y, x: (x < y) + (x < 0.1), UNIT)
    assert K.kernel(0.9, 0.05) == K.kernel(0.9, [0.5, 0.05, *[0.5] * 8])[1]


def test_under_a_vanishing_weight_the_error_is_measured_in_norm():
    X = hs.L2(-10, 10, 40, weight=lambda x: np.exp(-x * x))
    assert hs.KernelOperator(lambda y, x: np.cos(x - y), X).error() < 1e-12
    with pytest.warns(hs.ConvergenceWarning, match="tail"):
        hs.L2.laguerre().element(1)([1, 90])


def test_nested_integrals_and_refinement_have_size_limits(monkeypatch):
    V = split(volterra, hs.L2(0, 1, 32))
    assert_close((V @ V).kernel_norm() ** 2, 1 / 12, 1e-9)
    with pytest.raises(ValueError, match="limit"):
        (V @ V @ V @ V).kernel(0.7, 0.2)
    monkeypatch.setattr("hsops.kernels._resampling.MAX_ENTRIES", 30)
    coarser = hs.KernelOperator(smooth, hs.L2(0, 1, 6)).error()
    monkeypatch.undo()
    assert coarser == pytest.approx(hs.KernelOperator(smooth, hs.L2(0, 1, 4)).error(), rel=0.5)


def test_pieces_that_nearly_touch_are_integrated_as_near_ones():
    K = split(logarithm, hs.L2(0, 1, 32, breaks=[0.5, 0.504]))
    moments = [K.domain.inner(margins(K)[0], lambda y, p=p: y**p) for p in (0, 40)]
    assert_close(
        moments, [-1.5, quad(lambda y: y**40 * log_margin(y), 0, 1, epsabs=1e-14)[0]], 1e-11
    )


def test_a_weight_counts_on_both_sides_and_inside_a_product():
    X = hs.L2(0, 1, 12, weight=np.exp)
    V = split(volterra, X)
    assert_close([m(T) for m in margins(V)], [np.expm1(T), np.e - np.exp(T)], 1e-11)
    assert_close((V @ V).kernel(0.7, 0.2), np.exp(0.7) - np.exp(0.2), 1e-13)


def test_the_error_includes_the_entries_beyond_the_truncation():
    K = hs.KernelOperator(lambda i, j: (i == j) / (i + 1), hs.Sequences(256))
    assert K.error() > (np.pi / np.sqrt(6) - K.norm()) / 2
