"""Problems that the given nodes do not resolve: each warns, and the advice leads to the answer."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from scipy.special import airy, erfc, roots_legendre

import hsops as hs

from witnesses import peak_memory

X, WIDE = hs.L2(0, 1), hs.L2(-1, 1)
Id = hs.Identity(X)


def split(k, space=X):
    return hs.KernelOperator(k, space, singular="diagonal")


def green(y, x):
    return np.minimum(x, y) - x * y


V, GREEN = split(lambda y, x: x < y), split(green)


def expect_warning(words="do not resolve"):
    return pytest.warns(hs.ConvergenceWarning, match=words)


def slepian(space=WIDE):
    """A product of two projections, whose leading 50 singular values are 1 to rounding."""
    return hs.KernelOperator(lambda y, x: np.sinc(100 * (x - y) / np.pi) * 100 / np.pi, space)


@pytest.mark.parametrize(
    "largest",
    [
        lambda K, **tol: K.opnorm(**tol),
        lambda K, **tol: K.svd(1, **tol).values[0],
        lambda K, **tol: K.eig(1, **tol).values[0],
    ],
)
def test_the_norm_of_slepians_operator(largest):
    with expect_warning("Pass tol"):
        assert largest(slepian()) > 1.5
    assert largest(slepian(), tol=1e-9) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("method", ["compress", "pinv"])
def test_a_truncation_needs_more_nodes_or_a_larger_rtol(method):
    with expect_warning("more nodes"):
        getattr(slepian(), method)(0.1)
    assert 64 < getattr(slepian(hs.L2(-1, 1, 160)), method)(0.1).rank < 68  # Past 200 / pi.


def test_a_kernel_with_a_jump_cannot_be_compressed_closely():
    with expect_warning("larger rtol"):
        V.compress(1e-3)
    assert V.compress(0.2).opnorm() == pytest.approx(2 / np.pi)


def test_the_inverse_of_helmholtzs_operator_at_a_high_wave_number():
    S = Id - 2e4 * GREEN
    with expect_warning("Pass tol"):
        S.inv()
    inverse = S.inv(tol=1e-8)
    assert (inverse @ inverse.domain.element(1))(0.5) == pytest.approx(1 / np.cos(2e4**0.5 / 2))


def test_least_squares_checks_that_the_right_hand_side_is_resolved():
    y = np.array([0.0, 0.25, 0.35, 0.8])
    with expect_warning("Pass tol"):
        (Id - V).lstsq(lambda x: x > 0.3)
    u = (Id - V).lstsq(lambda x: x > 0.3, tol=1e-8)
    assert_allclose(u(y), (y > 0.3) * np.exp(y - 0.3), atol=1e-8)


def test_a_feature_between_all_the_nodes_is_noticed():
    with expect_warning():
        (Id - V).solve(lambda x: 1 + (abs(x - 0.5) < 0.01))


def test_values_that_nystroms_formula_gets_right_do_not_warn():
    K = hs.KernelOperator(np.multiply, X)
    u = (Id - K).solve(np.log)  # No polynomial is near it.
    assert_allclose(u([1e-9, 0.5]), np.log([1e-9, 0.5]) - 3 / 8 * np.array([1e-9, 0.5]), atol=1e-6)
    noise = np.random.default_rng(0).standard_normal(64)
    S = hs.Multiplication(X.element(np.exp)) - K
    assert_allclose(S @ S.solve(noise), noise)


def test_the_determinant_of_a_product_of_split_kernels():
    with expect_warning():
        (Id - 1e4 * V.H @ V).det()


@pytest.mark.parametrize("method", ["det", "slogdet"])
def test_a_determinant_is_checked_against_the_tail_of_a_sequence(method):
    def operator(power):
        K = hs.KernelOperator(lambda i, j: (i == j) / (i + 1.0) ** power, hs.Sequences())
        return hs.Identity(K.domain) + K

    with expect_warning():
        getattr(operator(2), method)()
    exact = (np.cosh(np.pi * 2**0.5) - np.cos(np.pi * 2**0.5)) / (2 * np.pi**2)
    assert operator(4).det(tol=1e-7) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("method", ["kernel_trace", "kernel_norm"])
def test_an_integral_that_hermite_nodes_cannot_resolve(method):
    K = hs.KernelOperator(lambda y, x: np.exp(-abs(x) - abs(y)), hs.L2.hermite())
    with expect_warning("got the error down to"):
        assert getattr(K, method)() == pytest.approx(np.e**2 * erfc(2**0.5), rel=0.01)


@pytest.mark.parametrize(
    "space", [hs.L2.laguerre(), hs.L2.tensor(hs.L2(0, 1, 4), hs.L2.hermite(4))]
)
def test_a_jump_has_no_trace_in_any_space(space):
    def k(y, x):
        return x <= y if space.nodes.ndim == 1 else x[..., 1] <= y[..., 1]

    with pytest.raises(ValueError, match="trace class"):
        hs.KernelOperator(k, space).kernel_trace()


def test_the_factors_of_a_projection_are_made_again():
    K = hs.KernelOperator(1, hs.L2(0, 1, 24))
    P = hs.project(K, e=[lambda x: x > 0.3, lambda x: x > 0.6], rows=0)
    with expect_warning():
        P.opnorm()
    assert_allclose([P.kernel_trace(), P.kernel_norm() ** 2, P.opnorm(tol=1e-10) ** 2], 0.3)


def test_a_multiplier_that_vanishes_at_the_end_of_a_half_line():
    with expect_warning("more nodes"):
        hs.Multiplication(hs.L2.laguerre().element(lambda x: x)).solve(1)


def test_tol_cannot_extend_a_multiplier_beyond_the_truncation():
    def k(i, j):
        return 0.8 ** (i + j) / 5

    def first_term(n):
        S = hs.Sequences(n)
        T = hs.Multiplication(S.element(lambda i: 1 / (1 + i / 10))) @ hs.KernelOperator(k, S)
        return (hs.Identity(S) - T).solve(lambda i: 0.9**i, tol=1e-10)(0)

    with expect_warning("unknown.*more nodes"):
        first_term(8)
    i = np.arange(400)
    exact = np.linalg.solve(np.eye(400) - k(i[:, None], i) / (1 + i[:, None] / 10), 0.9**i)[0]
    assert first_term(256) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("system", [False, True])
def test_tol_cannot_refine_a_matrix(system):
    def at_zero(Z):
        M = hs.KernelOperator(lambda y, x: 0.03 / np.pi / (0.03**2 + (x - y) ** 2), Z).to_matrix()
        if not system:
            return (hs.Identity(Z) - hs.MatrixOperator(M, Z, Z)).solve(1, tol=1e-4)(0)
        P = hs.ProductSpace(Z, Z)
        S = hs.Identity(P) - hs.MatrixOperator(np.block([[0 * M, M], [M, 0 * M]]), P, P)
        return S.solve((1, 1), tol=1e-4)[0](0)

    with expect_warning("unknown.*more nodes"):
        at_zero(WIDE)
    assert at_zero(hs.L2(-1, 1, 24, breaks=np.linspace(-1, 1, 21))) == pytest.approx(34.6812055)


def test_tol_cannot_refine_a_vector():
    with expect_warning("give a function"):
        (Id - V).solve(X.element(lambda x: x > 0.3), tol=1e-8)
    assert (Id - V).solve(X.element(np.exp), tol=1e-8)(1) == pytest.approx(2 * np.e)


def test_tol_below_the_rounding_of_a_matrix_problem():
    A = hs.MatrixOperator([[1, 1], [1, 1 + 2.0**-24]])
    with expect_warning("cannot reach tol"):
        A.solve([2, 2], tol=1e-12)
    assert_allclose(A.solve([2, 2], tol=1e-7), [2, 0], atol=1e-7)


def test_what_cannot_be_made_again_has_an_unknown_accuracy(monkeypatch):
    monkeypatch.setattr("hsops.algebra._form.MAX_KEPT", 10)
    with expect_warning("unknown, since it came from more steps"):
        (V @ hs.RankOne(X.element(1), X.element(1))).opnorm()


def test_a_kernel_whose_function_has_changed_is_judged_by_its_values():
    kernels = [hs.KernelOperator(lambda y, x: np.cos(a * (x - y)), X) for a in (np.pi, 300, 1)]  # noqa: B023
    assert kernels[0].opnorm() == pytest.approx(0.5)
    with expect_warning("unknown.*has changed"):
        kernels[1].opnorm()


def test_with_tol_there_are_more_terms_than_nodes():
    K = split(np.minimum, hs.L2(0, 1, 8))
    with pytest.raises(ValueError, match="Pass tol"):
        K.svd(20)
    exact = 1 / ((np.arange(20) + 0.5) * np.pi) ** 2
    assert_allclose([K.svd(20, tol=1e-7).values, K.eig(20, tol=1e-7).values], [exact] * 2)
    with pytest.raises(ValueError, match="no more terms"):
        hs.KernelOperator(1, X, hs.Euclidean(2)).svd(3, tol=1e-7)


def test_data_at_sample_points_refine_the_domain_alone():
    points = hs.L2.from_rule([0.0, 30.0], 1)
    K = hs.KernelOperator(lambda y, x: np.cos(x * y), hs.L2(0, np.pi, 6), points)
    with expect_warning(r"L2\(0, 3.14159, n=6\) do not resolve"):
        K.svd()
    assert_allclose(K.svd(tol=1e-10).values ** 2, [np.pi, np.pi / 2])


@pytest.mark.parametrize("space", [hs.L2(0, 5), hs.L2.laguerre()], ids=repr)
@pytest.mark.parametrize("transposed", [False, True])
def test_abels_kernel_is_refused_on_sample_points_too(space, transposed):
    points = hs.L2.from_rule(np.linspace(0.01, 4.9, 50), 1)
    with pytest.raises(ValueError, match="not Hilbert-Schmidt"):
        hs.KernelOperator(lambda y, x: abs(x - y) ** -0.5, *(space, points)[:: 1 - 2 * transposed])


def counted(k, calls):
    return lambda y, x: calls.append(np.broadcast(y, x).size) or k(y, x)


def test_the_trace_and_norm_of_a_resolvent_solve_no_equation_for_each_point():
    calls = []
    R = (Id - split(counted(green, calls))).inv() - Id
    values = 1 / ((np.arange(1, 10**4) * np.pi) ** 2 - 1)
    assert_allclose(
        [R.kernel_trace(), R.kernel_norm() ** 2],
        [(1 - 1 / np.tan(1)) / 2, values @ values],
        rtol=1e-9,
    )
    assert sum(calls) < 3e7
    assert ((Id - V).inv() - Id).kernel_norm() ** 2 == pytest.approx((np.e**2 - 3) / 4)


def test_the_determinant_of_a_kernel_that_is_zero_over_zero_on_its_diagonal():
    def k(y, x):
        (a, da), (b, db) = airy(x)[:2], airy(y)[:2]
        return (a * db - da * b) / (x - y)

    calls, Z = [], hs.L2(-2, 1, 16)
    t, w = roots_legendre(30)
    t, w = 1.5 * t - 0.5, 1.5 * w
    with np.errstate(invalid="ignore"):
        cells = np.where(np.eye(30), airy(t)[1] ** 2 - t * airy(t)[0] ** 2, k(t[:, None], t))
    det = (hs.Identity(Z) - split(counted(k, calls), Z)).det()
    assert det == pytest.approx(np.linalg.det(np.eye(30) - cells * w), rel=1e-8)
    assert len(calls) < 1000


def test_checking_an_iteration_does_not_repeat_its_earlier_steps(monkeypatch):
    K, steps = split(np.minimum, hs.L2(0, 1, 24)), []
    svd = np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda *a, **k: steps.append(1) or svd(*a, **k))
    R, counts = K, []
    for _ in range(30):
        R = (K + K @ R).compress(0.05)
        counts.append(len(steps))
    assert counts[-1] - counts[-2] == counts[9] - counts[8]


def test_the_copies_that_a_check_keeps_are_not_pickled():
    K = hs.KernelOperator(np.minimum, X)
    size = len(pickle.dumps(K))
    K.opnorm()
    assert len(pickle.dumps(K)) < 1.1 * size


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("Z", [hs.L2(0, 1, 5, breaks=np.arange(600) / 600), hs.Sequences(3000)])
def test_error_makes_nothing_dense(convert, Z):
    M = hs.MatrixOperator(convert(scipy.sparse.eye_array(Z.dim)), Z, Z)
    P = hs.project(M, rows=lambda y: (y + 1e-9) ** 0.5 / (1 + y**2), e=lambda x: 0.5**x)
    errors = []
    assert peak_memory(lambda: errors.append(P.error())) < 8 * Z.dim**2 / 4
    assert 1e-6 < errors[0] < 0.1


@pytest.mark.parametrize("place", [0.17, 0.64, 0.83])
def test_a_jump_at_which_two_rules_make_the_same_error_is_noticed(place):
    with expect_warning():
        hs.KernelOperator(lambda y, x: (x < place) & (y < place), X).opnorm()
    with expect_warning():
        (Id - hs.KernelOperator(0.9, X)).solve(lambda x: x < place)


@pytest.mark.parametrize(("power", "tol"), [(-0.4, 1e-1), (-0.4, 1e-2), (-0.3, 1e-4)])
def test_tol_holds_where_convergence_is_slow(power, tol):
    K = hs.KernelOperator(lambda y, x: (x * y) ** power, X)
    assert K.opnorm(tol) == pytest.approx(1 / (1 + 2 * power), rel=1.2 * tol)


@pytest.mark.parametrize(
    ("space", "g"), [(hs.Sequences(), lambda i: 1 - 1 / (i + 1)), (hs.L2.hermite(), np.negative)]
)
def test_the_norm_of_a_multiplier_that_still_grows_at_the_last_node(space, g):
    with expect_warning("more nodes"):
        hs.Multiplication(space.element(g)).opnorm()
    assert hs.Multiplication(
        space.element(lambda x: 1 / (1 + x * x / 1e4))
    ).opnorm() == pytest.approx(1, rel=1e-4)


def test_a_multiplier_with_a_jump_needs_a_break():
    def det(Z):
        step = hs.Multiplication(Z.element(lambda x: x > 0.3))
        return (hs.Identity(Z) - hs.KernelOperator(1, Z) @ step).det()

    with expect_warning("a Multiplication.*breaks"):
        det(X)
    assert det(hs.L2(0, 1, breaks=[0.3])) == pytest.approx(0.3)


def test_the_functions_in_a_pair_must_be_resolved():
    def first_part(Z, **tol):
        S = 2 * hs.Identity(hs.ProductSpace(Z, Z))
        return S.solve((lambda x: np.sin(400 * x), 1), **tol)[0]

    with expect_warning("do not resolve.*Pass tol"):
        first_part(X)
    for u in first_part(hs.L2(0, 1, 256)), first_part(X, tol=1e-8):
        assert u(0.5) == pytest.approx(np.sin(200) / 2)
        assert u.norm() ** 2 == pytest.approx((1 - np.sin(800) / 800) / 8)


def test_terms_that_cancel_to_zero_do_not_warn():
    centred = hs.project(hs.KernelOperator(np.add, X), rows=0, cols=0)
    for T in GREEN - GREEN.H, V + V.H - hs.KernelOperator(1, X), centred:
        sizes = [T.opnorm(), T.opnorm(tol=1e-8), T.svd(2).values[0], T.compress(0.1).norm()]
        assert_allclose(sizes, 0, atol=1e-12)
    assert_allclose([centred.kernel_norm(), centred.kernel_trace()], 0, atol=1e-14)


def test_tol_is_not_ignored_by_an_ill_conditioned_determinant_or_by_lsmr():
    H = scipy.linalg.hilbert(14)
    with expect_warning("cannot reach tol"):
        hs.MatrixOperator(H).det(tol=1e-10)
    with expect_warning("cannot reach tol"):
        hs.MatrixOperator(scipy.sparse.csr_array(H[:7, :7])).lstsq(H[:7, 0] ** 2, tol=1e-13)
