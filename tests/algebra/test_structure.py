import mpmath
import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import hsops as hs

from witnesses import dense_projection, peak_memory


@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_sparse_format_projects_to_an_operator(form, family):
    M = np.array([[1, 0, 2], [0, 0, -3]])
    S = getattr(scipy.sparse, f"{form}_{family}")(M)
    P, expected = hs.project(S, rows=3, cols=2), dense_projection(M, [3] * 2, [2] * 3)
    assert_allclose(P.to_matrix(), expected, atol=1e-14)
    assert P.norm() == pytest.approx(np.linalg.norm(expected))
    assert S.dtype == M.dtype


def test_repeated_entries_add_up_and_the_input_is_unchanged():
    S = scipy.sparse.csr_array(([1.0, 2, 4], [1, 1, 0], [0, 2, 3]), shape=(2, 2))
    for M in S, S.tocoo():
        assert hs.MatrixOperator(M).norm() == 5
        assert M.nnz == 3


def test_a_huge_sparse_operator_is_never_dense():
    n = 400_000
    d = np.ones(n)
    d[:3] = 9, 7, 5
    T = hs.MatrixOperator(scipy.sparse.diags_array(d))
    P = hs.project(T, rows=0, cols=0)
    square = d @ d * (1 - 2 / n) + d.mean() ** 2
    assert_allclose([P.norm() ** 2, P.inner(T), (P.H @ P).trace()], square)
    assert_allclose(P.svd(3).values, d[:3], rtol=1e-4)
    assert_allclose(P.H @ np.ones(n), 0, atol=1e-12)
    assert peak_memory(lambda: (P.norm(), P.opnorm(), (P @ P).norm())) < 100 * d.nbytes
    with pytest.raises(MemoryError, match="400000 x 400000.*1,280.0 GB.*svd"):
        P.to_matrix()


def test_a_matrix_free_operator_is_asked_only_for_a_few_products():
    n = 400_000
    Op = pylops.Diagonal(0.5 ** np.arange(n))
    P = hs.project(Op, rows=1, cols=1)
    assert Op.matvec_count + Op.rmatvec_count == 2
    assert_allclose(P @ np.ones(n), 1)
    assert_allclose(hs.MatrixOperator(Op).svd(2).values, [1, 0.5])
    assert Op.matvec_count < 100
    with pytest.raises(ValueError, match="limit"):
        P.norm()


@pytest.mark.parametrize("size", [0, 1e-160, 1, 1e160])
@pytest.mark.parametrize("shape", [(60, 90), (90, 60)])
def test_lanczos_keeps_small_singular_values_at_any_scale(size, shape):
    U, _, Vt = np.linalg.svd(np.random.default_rng(0).standard_normal(shape), full_matrices=False)
    values = 1e-3 ** np.arange(60)
    T = hs.MatrixOperator(pylops.MatrixMult(size * (U * values) @ Vt))
    assert_allclose(T.svd(5).values, size * values[:5], atol=1e-14 * size)


def test_a_long_sum_is_recompressed():
    rng, X = np.random.default_rng(0), hs.L2(0, 1, 50)
    V, U = rng.standard_normal((2, 300, 3)) @ rng.standard_normal((3, 50))
    total = hs.HSSpace(X, X).zero()
    for v, u in zip(V, U, strict=True):
        total += hs.RankOne(X.element(v), X.element(u))
    assert total.rank <= 12
    assert_allclose(total.to_matrix(), V.T @ U * X.weights, atol=1e-11)


def test_the_norm_of_a_small_difference_keeps_its_digits():
    v, u, w = np.random.default_rng(0).standard_normal((3, 40))
    moved = v + 1e-10 * w
    exact = mpmath.norm([mpmath.mpf(a) - b for a, b in zip(moved, v, strict=True)]) * mpmath.norm(u)
    difference = hs.RankOne(moved, u) - hs.RankOne(v, u)
    assert difference.norm() / float(exact) == pytest.approx(1, rel=1e-5)
    sparse = hs.MatrixOperator(scipy.sparse.csr_array(np.outer(moved, u)))
    assert (sparse - hs.RankOne(v, u)).norm() / float(exact) == pytest.approx(1, rel=1e-5)


def test_bad_structured_input_is_named():
    with pytest.raises(ValueError, match=r"T has NaN at position \(1, 0\)"):
        hs.project(scipy.sparse.csc_array([[0, 1], [np.nan, 0]]), rows=1)
    with pytest.raises(TypeError, match="not linear over the complex"):
        hs.MatrixOperator(pylops.signalprocessing.FFT(4, real=True, dtype=float))
    with pytest.raises(ValueError, match="product of T .* NaN"):
        hs.project(pylops.Diagonal(np.array([1, np.nan])), rows=1)
    with pytest.raises(TypeError, match="no adjoint"):
        hs.project(LinearOperator((2, 2), lambda x: x, dtype=float), cols=1)


def test_a_cluster_of_singular_values_is_reported(monkeypatch):
    monkeypatch.setattr("hsops.algebra._spectral.RESTARTS", 3)
    second_difference = scipy.sparse.diags_array(
        [-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3000, 3000)
    )
    with pytest.warns(hs.ConvergenceWarning, match="close together"):
        assert hs.MatrixOperator(second_difference).opnorm() == pytest.approx(4, rel=1e-4)


def test_algebra_on_float32_neither_overflows_nor_underflows():
    T = hs.MatrixOperator(np.eye(1, dtype="f4"))
    assert_allclose([(1e-50 * T).norm(), (1e40 * T + T.H).norm()], [1e-50, 1e40])


@pytest.mark.parametrize("top", [[2] * 8, [3] * 3 + [2] * 9, [5, 2 + 1e-7, *[2] * 4], [2] * 30])
@pytest.mark.parametrize("rest", [np.linspace(0, 1.9, 200), np.zeros(60), np.full(70, 1e-10)])
@pytest.mark.parametrize("k", [2, 8, 13])
def test_every_copy_of_a_singular_value_is_found(top, rest, k):
    d = np.concatenate([top, rest])
    D = scipy.sparse.diags_array(d, shape=(len(d) + 3, len(d)))
    for T in hs.MatrixOperator(D), hs.MatrixOperator(D).H:
        left, values, right = T.svd(k)
        assert_allclose(values, np.sort(d)[::-1][:k], atol=1e-12, rtol=0)
        assert_allclose(np.inner(right, right), np.eye(k), atol=1e-12)
        assert_allclose(T @ np.transpose(right), np.transpose(left) * values, atol=1e-11)


def test_the_double_singular_values_of_a_periodic_kernel_are_found():
    K = hs.KernelOperator(lambda y, x: np.exp(9 * np.cos(x - y)), hs.L2(0, 2 * np.pi, 520))
    orders = np.arange(1, 10) // 2
    assert_allclose(K.svd(9).values, 2 * np.pi * scipy.special.iv(orders, 9), rtol=1e-12)


def test_projecting_a_low_rank_operator_only_adds_two_terms():
    V, U = np.random.default_rng(0).standard_normal((2, 5, 80)).repeat(6, axis=1)
    for T in hs.LowRank(V, U), hs.LowRank(U, V).H:
        P = hs.project(T, rows=1, cols=1)
        assert P.rank == 32  # A recompression would have found the true rank, 7.
        assert_allclose(P.to_matrix(), dense_projection(V.T @ U, [1] * 80, [1] * 80), atol=1e-12)
