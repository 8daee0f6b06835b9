"""Complex data where the zoo does not reach: large operators, tensor products and users' code."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pylops.signalprocessing import FFT
from pylops.utils import dottest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hsops as hs
from hsops.algebra._spectral import is_hermitian, orthonormal_rows

from zoo import KINDS, UserOperator, draw


def matrices(*shapes):
    rng = np.random.default_rng(0)
    return [draw(rng, shape, complex) for shape in shapes]


def close(a, b):
    assert_allclose(a, b, rtol=0, atol=1e-10 * np.abs(b).max())


def assert_leading_triplets(T, M, k):
    """Hold ``T.svd(k)`` to the matrix of ``T``, between spaces that have weights."""
    left, values, right = T.svd(k)
    U, V = np.array(left), np.array(right)
    wX, wY = T.domain.gram_diagonal, T.codomain.gram_diagonal
    close(values, np.linalg.svdvals(np.sqrt(wY)[:, None] * M / np.sqrt(wX))[:k])
    close(V @ M.T, values[:, None] * U)
    close(U.conj() * wY @ U.T, np.eye(k))
    close(V.conj() * wX @ V.T, np.eye(k))


STORAGE = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "free": aslinearoperator}


# Singular values.


@pytest.mark.parametrize("shape", [(60, 40), (40, 60)])
@pytest.mark.parametrize("storage", ["sparse", "free"])
def test_arpack_finds_the_leading_triplets_and_their_copies(storage, shape):
    (A,) = matrices(shape)
    U, _, Vh = np.linalg.svd(A, full_matrices=False)
    for M in A, U * np.r_[[3] * 5, np.linspace(2, 1, 35)] @ Vh:
        assert_leading_triplets(hs.MatrixOperator(STORAGE[storage](M)), M, 6)


def test_a_multiplication_has_the_conjugate_as_its_adjoint():
    g = np.array([3j, 0, -4 + 3j, 1e-310j])
    T = hs.Multiplication(g)
    assert_leading_triplets(T, np.diag(g), 4)
    close(T.H.to_matrix(), np.diag(g.conj()))
    close(T.apply_adjoint(np.ones(4)), g.conj())


def test_a_long_low_rank_sum_is_recompressed():
    V, U, c = matrices((3, 7), (3, 6), (20,))
    T = sum(c[k] * hs.RankOne(V[k % 3], U[k % 3]) for k in range(20))
    assert T.rank <= 12
    close(T.to_matrix(), sum(c[k] * np.outer(V[k % 3], U[k % 3].conj()) for k in range(20)))


@pytest.mark.filterwarnings("ignore:The nodes of")
@pytest.mark.parametrize("as_blocks", [False, True])
def test_singular_vectors_are_accurate_at_tiny_weights(as_blocks):
    X = hs.L2.hermite(60)
    K = hs.KernelOperator(lambda y, x: np.exp(0.5j * y - 0.2j * x) + np.cos(y) * np.cos(x), X)
    g = hs.Multiplication(X.element(lambda x: 0.1j + 0.1 * np.cos(x / 9)))
    T = hs.block([[K + g, 2j * g], [g, K]]) if as_blocks else K + g
    (u,), (s,), (v,) = T.svd(1)
    close((T @ v).values, s * u.values)
    close((T.H @ u).values, s * v.values)


def test_self_adjoint_means_hermitian_and_not_complex_symmetric():
    (A,) = matrices((5, 5))
    assert is_hermitian(lambda x: x @ (A + A.conj().T), 5)
    assert not is_hermitian(lambda x: x @ (A + A.T), 5)


@pytest.mark.parametrize("overlap", [0, 100])  # Cholesky QR serves only for the first.
def test_orthonormal_rows_span_the_given_ones(overlap):
    (F,) = matrices((3, 50))
    F = F + overlap * F[0]
    Q = orthonormal_rows(F)
    close(Q @ Q.conj().T, np.eye(3))
    close(F @ Q.conj().T @ Q, F)


# Blocks and tensor products.


def test_blocks_mix_real_and_complex_parts():
    A, B, C = matrices((3, 3), (3, 2), (2, 2))
    parts = hs.MatrixOperator(A.real), hs.MatrixOperator(B), hs.Multiplication(C[0])
    T = hs.block([[parts[0], parts[1]], [None, parts[2]]])
    M = np.block([[A.real, B], [np.zeros((2, 3)), np.diag(C[0])]])
    close(T.H @ np.eye(5), M.conj().T)
    close(T.apply_adjoint(np.ones(5)), M.conj().sum(axis=0))
    close((1j * T.H @ T + T).to_matrix(), 1j * M.conj().T @ M + M)
    close([T.trace(), T.inner(T @ T)], [np.trace(M), np.vdot(M, M @ M)])


def test_multipliers_cancel_against_those_of_an_adjoint():
    X = hs.L2(0, 1, 6)
    g, K = hs.Multiplication(X.element(lambda x: 2 + 1j * x)), hs.KernelOperator(0.1j, X)
    assert isinstance((g + K).inv().H @ g.H - hs.Identity(X), hs.HSOperator)
    G = hs.block([[g, 1j * g], [None, g]])
    T = G + hs.block([[K, K], [K, None]])
    assert isinstance(T.inv().H @ G.H - hs.Identity(G.domain), hs.HSOperator)


@pytest.mark.parametrize("storage", STORAGE)
def test_a_tensor_product_is_that_of_the_matrices(storage):
    (X, GX), (Y, GY) = KINDS["weighted"](3), KINDS["weighted"](4)
    A, B, C, D, b = matrices((4, 3), (3, 4), (4, 3), (3, 4), (12,))

    def kron(left, right):
        wrap = STORAGE[storage]
        return hs.kron(hs.MatrixOperator(wrap(left), X, Y), hs.MatrixOperator(wrap(right), Y, X))

    def adjoint(M):
        return np.linalg.solve(np.kron(GX, GY), M.conj().T @ np.kron(GY, GX))

    T, S = (1 + 2j) * kron(A, B), kron(C, D.real)
    M, N = (1 + 2j) * np.kron(A, B), np.kron(C, D.real)
    close(T.H @ b, adjoint(M) @ b)
    close((T.H @ S).to_matrix(), adjoint(M) @ N)
    inner = np.trace(adjoint(M) @ N)
    dense = hs.MatrixOperator(M, T.domain, T.codomain)
    close([T.inner(S), dense.inner(S), (T.H @ S).trace()], inner)
    close((T - 1j * S).norm() ** 2, np.trace(adjoint(M - 1j * N) @ (M - 1j * N)))
    assert_leading_triplets(T, M, 12)
    close(T.lstsq(b, damp=0.5), np.linalg.solve(adjoint(M) @ M + np.eye(12) / 4, adjoint(M) @ b))


def test_tensor_products_meet_multiplications_and_the_identity():
    A, B, g, h = matrices((2, 2), (3, 3), (2,), (3,))
    T, M = hs.kron(hs.MatrixOperator(A), hs.MatrixOperator(B)), np.kron(A, B)
    scalar = hs.kron(2j * hs.Identity(hs.Euclidean(2)), (1 + 1j) * hs.Identity(hs.Euclidean(3)))
    close(T.inner(scalar), np.vdot(M, (2j - 2) * np.eye(6)))
    close((T + scalar).norm(), np.linalg.norm(M + (2j - 2) * np.eye(6)))
    diagonal = hs.kron(hs.Multiplication(g), hs.Multiplication(h))
    close((diagonal.H @ T).to_matrix(), np.kron(g, h).conj()[:, None] * M)

    (w,) = matrices(6)  # This multiplier is not a product of functions of each variable.
    scaled, N = hs.Multiplication(w) @ T @ hs.Multiplication(1j + w), w[:, None] * M * (1j + w)
    close([scaled.norm(), scaled.trace()], [np.linalg.norm(N), np.trace(N)])


# Matrix-free operators, and users' own.


def test_a_fourier_transform_is_unitary():
    F = hs.MatrixOperator(FFT(8))
    close(F.to_matrix(), np.fft.fft(np.eye(8), norm="ortho"))
    close((F.H @ F).to_matrix(), np.eye(8))
    assert dottest(F.to_pylops(), complexflag=3)


def test_a_transform_of_real_input_is_refused():
    for Op in FFT(8, dtype=float), pylops.Identity(5) @ FFT(8, real=True, dtype=float):
        with pytest.raises(TypeError, match='real=False and dtype="complex128"'):
            hs.MatrixOperator(Op)
    close(hs.MatrixOperator(FFT(4, real=False, dtype="complex128")) @ np.ones(4), [2, 0, 0, 0])


def test_a_real_dtype_with_complex_products_is_refused():
    def rotation(dtype):
        return hs.MatrixOperator(LinearOperator((2, 2), lambda x: 1j * x, dtype=dtype))

    with pytest.raises(TypeError, match='dtype="complex128"'):
        rotation(float) @ [1, 2]
    close(rotation("complex128") @ [1, 2], [1j, 2j])


def flip_real_part(x):
    return x.real[..., ::-1]


class Flip(hs.Operator):
    def apply(self, x):
        return flip_real_part(x)

    apply_adjoint = apply


def test_code_for_real_vectors_is_applied_by_parts():
    E, z = hs.Euclidean(3), np.array([1, 2j, 3 + 4j])
    free = LinearOperator((3, 3), flip_real_part, flip_real_part, dtype=float)
    for T in Flip(E, E), hs.MatrixOperator(free):
        close([T @ z, T.H @ z, T.to_pylops() @ z], [z[::-1]] * 3)
        assert (T @ z.real).dtype == float


def test_a_missing_conjugate_in_an_adjoint_gives_a_warning():
    class Transposed(UserOperator):
        def apply_adjoint(self, y):
            return y @ self.M

    class ConjugateLinear(UserOperator):
        def apply_adjoint(self, y):
            return (y @ self.M).conj()

    E, (M,) = hs.Euclidean(3), matrices((3, 3))
    for kind in Transposed, ConjugateLinear:
        with pytest.warns(RuntimeWarning, match=r"not the adjoint.*M\.conj\(\)"):
            kind(M, E, E).H @ np.ones(3)


def test_a_real_operator_with_a_complex_adjoint_is_refused():
    class Mixed(Flip):
        def apply_adjoint(self, y):
            return y[..., ::-1] + 0j

    class Complex(Mixed):
        apply = Mixed.apply_adjoint

    E = hs.Euclidean(2)
    with pytest.raises(TypeError, match="Make both methods return complex arrays"):
        Mixed(E, E).H @ [1, 2]
    close(Complex(E, E).H @ [1, 2j], [2j, 1])


# Dtypes and scales.


@pytest.mark.parametrize("storage", STORAGE)
def test_single_precision_is_declared_and_does_not_overflow(storage):
    M = matrices((3, 3))[0].astype(np.complex64)
    T = hs.MatrixOperator(STORAGE[storage](M))
    assert T.to_pylops().dtype == np.complex64
    assert dottest(T.to_pylops(), complexflag=3, rtol=1e-4)
    assert_allclose((1e200j * T + 1e200 * T).norm(), 2**0.5 * 1e200 * T.norm(), rtol=1e-6)


def test_the_type_of_a_coefficient_makes_an_operator_complex():
    real = hs.MatrixOperator(np.eye(2))
    others = hs.RankOne([1, 0], [1, 1]), hs.Identity(real.domain), hs.block([[real], [real]])
    for T in real, hs.MatrixOperator(scipy.sparse.eye_array(2)), *others:
        assert (1 * T).to_matrix().dtype == float
        assert ((1 + 0j) * T).to_matrix().dtype == complex
    assert (type(real.trace()), type(((1 + 0j) * real).det())) == (float, complex)


def test_an_expression_shows_its_coefficients_and_survives_pickling():
    S = hs.MatrixOperator(scipy.sparse.eye_array(2))
    T = 2j * S + (1 - 1j) * hs.MatrixOperator(aslinearoperator(np.ones((2, 2))))
    assert "2j (MatrixOperator, 2 stored entries) + (1-1j) (MatrixOperator, matrix-free)" in repr(T)
    close(pickle.loads(pickle.dumps(T)).H @ [1, 0], [1 - 1j, 1 + 1j])
