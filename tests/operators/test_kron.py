"""The discrete algebra of tensor products, against the dense matrices of ``np.kron``."""

import pickle
import tracemalloc
from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import hsops as hs

from zoo import KINDS

SPACES = KINDS | {"sequences": lambda n: (hs.Sequences(n), np.eye(n))}
PAIRS = [
    ("plain", "plain"),
    ("weighted", "plain"),
    ("gram", "weighted"),
    ("L2", "L2"),
    ("L2", "gram"),
    ("sequences", "sequences"),
    ("subclass", "L2"),
    ("product", "weighted"),
]


def dense_kron(*matrices):
    return reduce(np.kron, matrices)


def in_coords(T):
    return T.to_pylops().todense()


def matrices(*shapes, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal(shape) for shape in shapes]


def kron_of(*arrays):
    return hs.kron(*map(hs.MatrixOperator, arrays))


@pytest.mark.parametrize("kinds", PAIRS, ids="-".join)
def test_between_any_spaces_it_acts_as_the_kronecker_product_of_the_matrices(kinds):
    first, second = (SPACES[kind] for kind in kinds)
    (X1, GX1), (Y1, GY1), (X2, GX2), (Y2, GY2) = first(3), first(4), second(5), second(2)
    A, B, C, D = matrices(*[(Y1.dim, X1.dim), (Y2.dim, X2.dim)] * 2)
    T = hs.kron(hs.MatrixOperator(A, X1, Y1), hs.MatrixOperator(B, X2, Y2))
    S = hs.kron(hs.MatrixOperator(C, X1, Y1), hs.MatrixOperator(D, X2, Y2))
    M, N, GX, GY = np.kron(A, B), np.kron(C, D), np.kron(GX1, GX2), np.kron(GY1, GY2)

    def adjoint(M):
        return np.linalg.solve(GX, M.T @ GY)

    x = T.domain.random(0)
    assert isinstance(T, hs.HSOperator)
    assert_allclose(x.norm() ** 2, x.values @ GX @ x.values)
    assert_allclose(T @ x, M @ x.values)
    assert_allclose(T.H @ np.eye(len(M)), adjoint(M), atol=1e-11)
    assert_allclose((-2 * T.H @ (S / 3)).to_matrix(), -2 / 3 * adjoint(M) @ N, atol=1e-10)
    assert_allclose(T.inner(S), np.trace(adjoint(M) @ N))
    assert_allclose((T.H @ (T - S)).trace(), np.trace(adjoint(M) @ (M - N)))
    assert_allclose((T - 2 * S).norm() ** 2, np.trace(adjoint(M - 2 * N) @ (M - 2 * N)))

    # One factor is tall and the other wide, so the last singular values are zero.
    left, values, right = (-T).svd()
    assert_allclose(values, np.linalg.svdvals(in_coords(T)), atol=1e-12 * values[0])
    for vectors, G in (left, GY), (right, GX):
        assert_allclose(
            np.array(vectors) @ G @ np.array(vectors).T, np.eye(len(values)), atol=1e-12
        )
    assert_allclose(np.array(right) @ -M.T, values[:, None] * np.array(left), atol=1e-10)
    assert_allclose(T.opnorm(), values[0])

    b = T.codomain.random(1)
    least = np.linalg.lstsq(in_coords(T), T.codomain.to_coords(b))[0]
    assert_allclose(T.domain.to_coords(T.lstsq(b)), least, atol=1e-9)
    damped = np.linalg.solve(adjoint(M) @ M + 0.25 * np.eye(len(GX)), adjoint(M) @ b.values)
    assert_allclose(T.lstsq(b, damp=0.5), damped, atol=1e-10)


def test_familiar_spaces_have_familiar_products():
    def domain(*spaces):
        return hs.kron(*map(hs.Identity, spaces)).domain

    X, Y, weighted = hs.L2(0, 1, 3), hs.L2.hermite(4), hs.Euclidean(2, weights=[1, 3])
    assert domain(X, Y, X) == hs.L2.tensor(X, Y, X)
    assert domain(hs.Euclidean(2), hs.Euclidean(3)) == hs.Euclidean(6)
    assert domain(weighted, weighted) == hs.Euclidean(4, weights=[1, 3, 3, 9])
    assert domain(X, weighted) != domain(weighted, X)


@pytest.mark.parametrize("kind", ["weighted", "gram", "L2", "sequences"])
@pytest.mark.parametrize("last", ["weighted", "L2"])
def test_the_spaces_do_not_depend_on_the_brackets(kind, last):
    spaces = hs.Euclidean(3, weights=[0.1, 0.7, 1.3]), SPACES[kind](3)[0], SPACES[last](4)[0]
    for X, Y, Z in spaces, (spaces[1], spaces[1], spaces[2]):
        A, B, C = (hs.KernelOperator(lambda y, x: np.cos(y - 2 * x), S) for S in (X, Y, Z))
        T = hs.kron(A, B, C)
        left = hs.kron(hs.kron(A, B) + hs.kron(A, B.H), C) - hs.kron(A, B.H, C)
        right = hs.kron(A, hs.kron(B, C) + hs.kron(B.H, C)) - hs.kron(A, B.H, C)
        assert left.domain == T.domain == right.domain
        assert_allclose(left.to_matrix(), T.to_matrix(), atol=1e-13)
        assert_allclose((left - right).norm(), 0, atol=1e-13)


def test_a_point_holds_the_coordinates_of_each_factor():
    plane = hs.L2.from_rule([[0, 1], [2, 3]], 1)
    A = hs.KernelOperator(lambda p, q: p[..., 0] - q[..., 1], plane)
    M, N = matrices((2, 2), (3, 3))
    B = hs.KernelOperator(np.subtract, hs.L2(0, 1, 3))
    T = hs.kron(A, hs.MatrixOperator(M), hs.MatrixOperator(N), B)
    # The two matrices share one index.
    assert_allclose(T.kernel([2, 3, 5, 0.75], [0, 1, 1, 0.5]), np.kron(M, N)[5, 1] / 4)
    assert_allclose(kron_of(M, N).kernel(np.arange(6)[:, None], np.arange(6)), np.kron(M, N))
    u = T.domain.element(lambda p: p[..., 1] * p[..., 2] * p[..., 3] ** 2)
    assert_allclose(u([2, 3, 4, 0.1]), 0.12)


def test_labelled_factors_match_a_series_by_name():
    pandas = pytest.importorskip("pandas")
    A = pandas.DataFrame([[1, 2], [3, 4]], index=["a", "b"], columns=["a", "b"])
    B = pandas.DataFrame([[5, 6], [7, 8]], index=["u", "v"], columns=["u", "v"])
    x = pandas.Series([1, 10, 100, 1000], pandas.MultiIndex.from_product([A.columns, B.columns]))
    assert_allclose(kron_of(A, B) @ x[::-1], np.kron(A, B) @ x.to_numpy())


ROTATION = np.array([[0.6, -0.8], [0.8, 0.6]])
SYMMETRIC = np.array([[2.0, 1, 0], [1, -3, 1], [0, 1, 1]])


@pytest.mark.parametrize("shift", [0, 1, -4])
@pytest.mark.parametrize(
    "factors",
    [
        [SYMMETRIC, SYMMETRIC],
        [ROTATION, ROTATION],
        [ROTATION, SYMMETRIC, ROTATION.T],
        matrices((5, 5), (4, 4)),
        matrices((4, 4), (3, 3), (3, 3), seed=2),
    ],
    ids=["repeated", "real from complex", "normal", "general", "three"],
)
def test_eigenpairs_are_those_of_the_dense_matrix(factors, shift):
    T = kron_of(*factors)
    S = shift * hs.Identity(T.domain) - 0.5 * T
    M = shift * np.eye(T.shape[0]) - 0.5 * dense_kron(*factors)
    values, vectors = S.eig()
    assert_allclose(np.poly(values / 5), np.poly(M / 5), atol=1e-10)
    assert np.all(np.diff(np.abs(values)) < 1e-12)
    V = np.array(vectors)
    assert_allclose(np.linalg.norm(V, axis=1), 1)
    assert np.linalg.matrix_rank(V) == len(M)
    for j in np.flatnonzero(values.imag >= 0):
        z = V[j] + 1j * V[j + 1] if values[j].imag else V[j]
        assert_allclose(M @ z, values[j] * z, atol=1e-11)
    for k in range(1, 5):
        assert_allclose(abs(S.eig(k).values), abs(values[:k]))


def factor_of_kind(kind, n, seed):
    (M,) = matrices((n, n), seed=seed)
    jordan_block = np.eye(n) / 2 + np.eye(n, k=1)
    return {"symmetric": M + M.T, "general": M, "defective": jordan_block * n**0.5}[kind] / n**0.5


@pytest.mark.parametrize(
    ("kinds", "sizes"),
    [
        (["symmetric", "symmetric"], [11, 13]),
        (["general", "symmetric"], [19, 17]),
        (["defective", "defective"], [16, 15]),
        (["general", "defective", "general"], [5, 7, 9]),
    ],
)
@pytest.mark.parametrize("shift", [0, 1])
def test_equations_and_determinants_are_those_of_the_dense_matrix(kinds, sizes, shift):
    if not shift:
        kinds = [kind.replace("defective", "general") for kind in kinds]
    factors = list(map(factor_of_kind, kinds, sizes, range(3)))
    spaces = [KINDS[kind](n)[0] for kind, n in zip(["plain", "plain", "gram"], sizes, strict=False)]
    T = hs.kron(*map(hs.MatrixOperator, factors, spaces, spaces))
    S = shift * hs.Identity(T.domain) - 0.4 * T
    M = shift * np.eye(T.shape[0]) - 0.4 * dense_kron(*factors)
    b, u, v = matrices((len(M), 2), len(M), len(M))
    assert_allclose(M @ S.solve(b), b, atol=1e-9)
    assert_allclose(S.H @ (S.inv().H @ b), b, atol=1e-8)
    assert_allclose(S.slogdet(), np.linalg.slogdet(M))
    R = hs.RankOne(T.domain.element(u), T.domain.element(v))
    assert_allclose((M + R.to_matrix()) @ (S + R).solve(b), b, atol=1e-8)
    assert_allclose((S + R).slogdet(), np.linalg.slogdet(M + R.to_matrix()))


def test_a_singular_product_has_no_inverse():
    wide, tall, square = matrices((10, 12), (12, 10), (12, 12))
    shift = np.eye(12, k=1) + np.eye(12)
    singular = kron_of(wide, tall), kron_of(square, np.ones((12, 12)))
    for S in *singular, hs.Identity(hs.Euclidean(144)) - kron_of(shift, shift):
        with pytest.raises(hs.SingularError, match="lstsq"):
            S.solve(1)
        assert S.det() == 0


def test_the_norm_of_a_small_difference_keeps_its_digits():
    A, B, C = matrices((30, 30), (20, 20), (30, 30))
    difference = kron_of(A + 2.0**-30 * C, B) - kron_of(A, B)
    assert_allclose(difference.norm() * 2**30, np.linalg.norm(C) * np.linalg.norm(B), rtol=1e-5)


def test_factors_may_be_huge_and_tiny():
    A, B = matrices((6, 6), (5, 5))
    T, M = kron_of(1e200 * A, 1e150 * B, 1e-300 * B), 1e50 * dense_kron(A, B, B)
    assert_allclose([T.norm(), T.trace()], [np.linalg.norm(M), np.trace(M)])
    assert_allclose(T.opnorm(), np.linalg.norm(M, 2))
    assert_allclose(abs(T.eig(1).values), abs(np.linalg.eigvals(M)).max())


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, aslinearoperator])
def test_sparse_and_matrix_free_factors_stay_so(convert):
    n = 2100
    diagonal = scipy.sparse.diags_array(1 + 1 / np.arange(1.0, n + 1))
    A, (B,) = hs.MatrixOperator(convert(diagonal)), matrices((3, 3))
    T, norm = hs.kron(A, hs.MatrixOperator(B)), np.linalg.norm(diagonal.data)
    assert_allclose(T.opnorm(), 2 * np.linalg.norm(B, 2))
    assert_allclose(T @ T.solve(np.ones(3 * n)), 1)
    if convert is scipy.sparse.csr_array:
        assert_allclose(
            (T + hs.kron(A, hs.MatrixOperator(B.T))).norm(), norm * np.linalg.norm(B + B.T)
        )


def test_nothing_makes_the_product_dense():
    X = hs.L2(0, 1, 150)
    K = hs.KernelOperator(lambda y, x: np.exp(-9 * (x - y) ** 2), X)
    L = hs.KernelOperator(lambda y, x: np.cos(x - 2 * y), X)
    tracemalloc.start()
    T, S = hs.kron(K, K), hs.kron(L, K)
    Id, P = hs.Identity(T.domain), hs.project(T + S, rows=0, cols=0)
    assert_allclose((T.H @ (T + S)).trace(), T.norm() ** 2 + T.inner(S))
    assert_allclose(P.norm() ** 2, P.inner(T + S))
    assert_allclose(P @ np.ones(X.dim**2), 0, atol=1e-13)
    assert_allclose(T.eig(5).values, T.svd(5).values)
    assert_allclose((Id + S) @ (Id + S).solve(1), 1)
    assert_allclose((Id + T).det(), np.prod(1 + np.outer(*[K.eig(20).values] * 2)))
    u = T.lstsq(1, damp=0.01)
    assert_allclose(T.H @ (T @ u - 1), -1e-4 * u, atol=1e-12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # The matrix has 4e9 bytes.


def test_it_can_be_pickled():
    K = hs.KernelOperator(np.minimum, hs.L2(0, 1, 6), singular="diagonal")
    T = hs.kron(K, hs.MatrixOperator(SYMMETRIC))
    copy, (u,) = pickle.loads(pickle.dumps((T, T.eig(1).vectors)))
    assert (copy.domain, u.space) == (T.domain, T.domain)
    assert_allclose(copy.to_matrix(), T.to_matrix())
    assert_allclose(u([0.3, 1]), T.eig(1).vectors[0]([0.3, 1]))


def test_bad_factors_get_advice_that_works():
    A = hs.MatrixOperator(ROTATION)
    with pytest.raises(TypeError, match="at least one"):
        hs.kron()
    with pytest.raises(TypeError, match=r"Factor 1 is a ndarray.*MatrixOperator"):
        hs.kron(A, SYMMETRIC)
    with pytest.raises(TypeError, match=r"kron\(\*factors\)"):
        hs.kron([A, A])
    assert hs.kron(*[A, hs.MatrixOperator(SYMMETRIC)]).shape == (6, 6)
    assert hs.kron(A) is A
