"""Each solver and eigensolver on complex numbers, against dense linear algebra.

No matrix here is Hermitian or symmetric unless its name says so, so a transpose in place of an
adjoint gives another answer. All are beyond the size at which they would be made dense.
"""

from unittest.mock import Mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hsops as hs

from zoo import mass_matrix

N = 120
EYE = np.eye(N)


def assert_close(a, b, rtol=1e-10):
    assert_allclose(a, b, rtol=0, atol=rtol * np.abs(b).max())


class Draw:
    """Random operators, each with its matrix. The scalars ``z`` and ``w`` are drawn with them."""

    def __init__(self, complex_matrices=True, complex_scalars=True):
        self.rng, self.is_complex = np.random.default_rng(0), complex_matrices
        self.z, self.w = (2 + 1j, 0.3 - 0.4j) if complex_scalars else (2, -0.5)

    def array(self, *shape):
        real, imaginary = self.rng.standard_normal((2, *shape))
        return real + 1j * imaginary if self.is_complex else real

    def matrix(self, m=N, n=None):
        return self.array(m, n or m) / (3 * m**0.5)

    def dense(self, m=N, n=None):
        M = self.matrix(m, n)
        return hs.MatrixOperator(M), M

    def sparse(self, m=N, X=None):
        M = np.triu(np.tril(self.array(m, m), 1), -1) / 9
        return hs.MatrixOperator(scipy.sparse.csr_array(M), X, X), M

    def matrix_free(self, M):
        return hs.MatrixOperator(aslinearoperator(M)), M

    def hermitian(self, m=N):
        M = self.matrix(m)
        return (M + M.conj().T) / 2

    def low_rank(self, size=1.0, m=N):
        V, U = size * self.array(2, 3, m) / m**0.5
        return hs.LowRank(V, U), V.T @ U.conj()

    def diagonal(self):
        g = 1 + self.array(N) / 4
        return hs.Multiplication(hs.Euclidean(N).element(g)), np.diag(g)

    def shifted(self, pair):
        T, M = pair
        return self.z * hs.Identity(T.domain) + self.w * T, self.z * np.eye(len(M)) + self.w * M


def add(*pairs):
    return tuple(map(sum, zip(*pairs, strict=True)))


def kron(*pairs):
    (A, M), (B, P) = pairs
    return hs.kron(A, B), np.kron(M, P)


def blocks(rows):
    operators, matrices = ([[pair[k] for pair in row] for row in rows] for k in (0, 1))
    return hs.block(operators), np.block(matrices)


def product(draw):
    (S, M), (T, P) = draw.shifted(draw.sparse()), draw.matrix_free(2 * EYE + draw.matrix())
    return S @ T, M @ P


def singular_plus_low_rank(draw):
    g = np.append(np.zeros(2), np.ones(N - 2))
    return add((hs.Multiplication(hs.Euclidean(N).element(g)), np.diag(g)), draw.low_rank(9))


def with_gram_matrix(draw):
    X, G = hs.Euclidean(N, gram=mass_matrix(N)), mass_matrix(N).toarray()
    v, u = draw.array(2, N)
    R = hs.RankOne(X.element(v), X.element(u)), np.outer(v, u.conj() @ G)
    return draw.shifted(add(draw.sparse(X=X), R))


def triangular_blocks(draw):
    S, T = draw.shifted(draw.sparse()), draw.shifted(draw.low_rank())
    return blocks([[S, (None, 0 * EYE)], [draw.matrix_free(draw.matrix()), T]])


def bordered_blocks(draw, n):
    S = draw.shifted(add(draw.sparse(n), draw.low_rank(m=n)))
    return blocks([[S, draw.dense(n, 2)], [draw.dense(2, n), draw.dense(2)]])


def tensor_product(draw):
    T, M = kron(draw.shifted(draw.dense(10)), draw.shifted(draw.dense(12)))
    return draw.w * T, draw.w * M


def hermitian_factors(draw):
    return kron(*((hs.MatrixOperator(M), M) for M in map(draw.hermitian, (10, 12))))


SYSTEMS = {
    "division": lambda draw: draw.shifted(draw.diagonal()),
    "LU": lambda draw: draw.shifted(draw.dense()),
    "sparse LU": lambda draw: draw.shifted(draw.sparse()),
    "Woodbury": lambda draw: draw.shifted(add(draw.diagonal(), draw.low_rank())),
    "Woodbury, large": lambda draw: draw.shifted(add(draw.sparse(), draw.low_rank(100))),
    "bordered": singular_plus_low_rank,
    "product": product,
    "on values": with_gram_matrix,
    "CG": lambda draw: draw.matrix_free(2 * EYE + draw.hermitian()),
    "GMRES": lambda draw: draw.shifted(add(draw.diagonal(), draw.matrix_free(draw.matrix()))),
    "triangular blocks": triangular_blocks,
    "factor by factor": tensor_product,
    "factors plus low rank": lambda draw: add(tensor_product(draw), draw.low_rank(0.3)),
    "Schur": lambda draw: draw.shifted(kron(draw.dense(11), draw.dense(12))),
    "Schur, diagonal": lambda draw: draw.shifted(hermitian_factors(draw)),
}
MIXTURES = {
    "complex": (True, True),
    "real matrices": (False, True),
    "real scalars": (True, False),
    "real": (False, False),
}


@pytest.mark.parametrize("mixture", MIXTURES)
@pytest.mark.parametrize("name", SYSTEMS)
def test_each_solver_agrees_with_the_matrix(name, mixture):
    S, M = SYSTEMS[name](Draw(*MIXTURES[mixture]))
    G = S.domain.riesz(np.eye(len(M)))
    adjoint = np.linalg.solve(G, M.conj().T @ G)
    columns, inverse = Draw().array(len(M), 2), S.inv()
    for b in columns, columns[:, 0].real:
        expected = np.linalg.solve(M, b)
        assert S.solve(b).dtype == expected.dtype
        assert_close(S.solve(b), expected)
        assert_close(inverse @ b, expected)
        assert_close(inverse.H @ b, np.linalg.solve(adjoint, b))
    assert_close(S.H.solve(columns), np.linalg.solve(adjoint, columns))
    assert_allclose(S.slogdet(), np.linalg.slogdet(M), atol=1e-10)
    assert isinstance(S.slogdet()[0], complex) == np.iscomplexobj(M)


def test_a_sparse_block_with_a_dense_border():
    S, M = bordered_blocks(Draw(), 520)  # A smaller block operator would be made dense.
    b = Draw().array(len(M))
    assert_close(M @ S.solve(b), b)


def test_the_determinant_of_an_inverse_or_an_adjoint_has_the_conjugate_phase():
    draw = Draw()
    S, M = draw.shifted(draw.dense(6))
    assert_close(S.inv().det(), 1 / np.linalg.det(M))
    assert_close(S.inv().H.det(), 1 / np.linalg.det(M).conj())


def test_a_tiny_imaginary_part_gives_the_derivative_of_a_determinant():
    T, M = Draw(False).dense(6)
    derivative = (hs.Identity(T.domain) + (1 + 1e-30j) * T).det().imag / 1e-30
    S = np.eye(6) + M
    assert_close(derivative, np.linalg.det(S) * np.trace(np.linalg.solve(S, M)))


def test_a_singular_complex_matrix_has_no_inverse_and_a_zero_phase():
    S = hs.MatrixOperator([[1, 1j], [1j, -1]])
    assert S.det() == 0
    assert S.slogdet() == (0, -np.inf)
    with pytest.raises(hs.SingularError, match="lstsq"):
        S.solve([1, 1j])
    assert_close(S.lstsq([1, 1j]), [0.5, -0.5j])


def test_gmres_is_not_stalled_by_a_multiplier_that_winds_round_zero():
    n = 400
    g = np.exp(2j * np.pi * np.arange(n) / n)
    shift = aslinearoperator(scipy.sparse.eye_array(n, k=1) / 1000)
    S = hs.Multiplication(hs.Euclidean(n).element(g)) + hs.MatrixOperator(shift)
    assert_close(S @ S.solve(np.ones(n)), np.ones(n))


# Eigenvalues.


def with_spectrum(draw, leading, unitary=False):
    """Return a matrix-free operator with these eigenvalues, and then smaller ones."""
    values = np.append(leading, np.linspace(-1, 1, N - len(leading)))
    B = np.linalg.qr(draw.array(N, N)).Q if unitary else EYE + draw.matrix()
    return draw.matrix_free(B * values @ np.linalg.inv(B))


def real_and_complex_factors(draw):
    return kron(Draw(False).dense(7), draw.dense(6))


SPECTRA = {
    "diagonal": lambda draw: draw.diagonal(),
    "LAPACK": lambda draw: draw.dense(30),
    "low rank": lambda draw: draw.low_rank(),
    "Arnoldi": lambda draw: with_spectrum(draw, [5j, -4 + 1j, 3 - 2j, 2]),
    "Arnoldi, repeated": lambda draw: with_spectrum(draw, [5j, 5j, 5j, 3 - 2j, 2], unitary=True),
    "tensor product": lambda draw: kron(draw.dense(7), draw.dense(6)),
    "one real factor": real_and_complex_factors,
    "real factors": lambda draw: draw.shifted(kron(Draw(False).dense(7), Draw(False).dense(6))),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_a_complex_operator_has_a_unit_eigenvector_for_each_value(name):
    T, M = SPECTRA[name](Draw())
    values, vectors = T.eig(4)
    assert_close(np.abs(values), np.sort(np.abs(np.linalg.eigvals(M)))[::-1][:4])
    V = np.transpose([v.values for v in vectors])
    assert V.dtype == complex
    assert_close(M @ V, V * values)
    assert_close(np.linalg.norm(V, axis=0), np.ones(4))
    assert np.linalg.cond(V) < 100


def gram_operator(pair):
    T, M = pair
    return T.H @ T, M.conj().T @ M


def skew_factors(draw):
    return kron(*((hs.MatrixOperator(1j * M), 1j * M) for M in map(draw.hermitian, (5, 6))))


HERMITIAN = {
    "diagonal": lambda draw: gram_operator(draw.diagonal()),
    "LAPACK": lambda draw: gram_operator(draw.dense(30)),
    "low rank": lambda draw: gram_operator(draw.low_rank()),
    "Lanczos, repeated": lambda draw: with_spectrum(draw, [5, 5, -4, 3, 2], unitary=True),
    "tensor product": hermitian_factors,
    "skew factors": skew_factors,
}


@pytest.mark.parametrize("name", HERMITIAN)
def test_a_hermitian_operator_has_real_values_and_orthonormal_vectors(name):
    T, M = HERMITIAN[name](Draw())
    values, vectors = T.eig(4)
    assert values.dtype == float
    assert_close(np.abs(values), np.sort(np.abs(np.linalg.eigvalsh(M)))[::-1][:4])
    V = np.transpose([v.values for v in vectors])
    assert_close(M @ V, V * values)
    assert_close(V.conj().T @ V, np.eye(4))


def test_a_real_operator_packs_a_conjugate_pair_and_a_complex_multiple_of_it_does_not():
    T = hs.MatrixOperator([[0, -1], [1, 0]])
    values, (a, b) = T.eig()
    assert a.values.dtype == float
    assert_close(T @ (a + 1j * b), values[0] * (a + 1j * b))
    for value, u in zip(*((1 + 0j) * T).eig(), strict=True):
        assert_close(T @ u, value * u)


def test_an_eigenvector_is_real_if_some_multiple_of_it_is():
    (u,) = hs.MatrixOperator((1 + 2j) * np.array([[2, 1], [1, 2]])).eig(1).vectors
    assert_close(u.values, [0.5**0.5] * 2)


@pytest.mark.parametrize("convert", [np.asarray, aslinearoperator], ids=["LAPACK", "ARPACK"])
def test_a_nearly_defective_complex_eigenvalue_warns(convert):
    M = np.diag(np.append([3j, 3j + 1e-4], np.linspace(0, 1, 38)))
    M[0, 1] = 1e3
    Q = np.linalg.qr(Draw().array(40, 40)).Q
    with pytest.warns(hs.ConvergenceWarning, match="defective"):
        hs.MatrixOperator(convert(Q @ M @ Q.conj().T)).eig(2)


@pytest.mark.parametrize("n", [5, 2100], ids=["LAPACK", "ARPACK alone"])
def test_an_eigenvector_whose_squares_add_up_to_zero_is_well_conditioned(n):
    F = scipy.linalg.dft(5, scale="sqrtn")
    M = np.diag([0, 3j, 2 - 1j, 0.5, 0])
    M[1, 2] = 1
    T = scipy.sparse.block_diag([F @ M @ F.conj().T, scipy.sparse.eye_array(n) / 9])
    assert_close(hs.MatrixOperator(T).eig(2).values, [3j, 2 - 1j])


def test_a_normal_operator_needs_no_search_for_left_eigenvectors():
    _, M = with_spectrum(Draw(), [5j, 3 - 2j], unitary=True)
    adjoint = Mock(side_effect=M.conj().T.dot)
    T = hs.MatrixOperator(LinearOperator(M.shape, M.dot, adjoint, dtype=complex))
    assert_close(T.eig(2).values, [5j, 3 - 2j])
    assert adjoint.call_count < 10


def test_a_well_scaled_matrix_needs_one_call_of_lapack(monkeypatch):
    monkeypatch.setattr(scipy.linalg, "eig", eig := Mock(side_effect=scipy.linalg.eig))
    Draw().dense(9)[0].eig()
    assert eig.call_count == 1


def test_a_diagonal_operator_keeps_a_tiny_imaginary_eigenvalue():
    T = hs.Multiplication(hs.Euclidean(2).element([1, 1e-20j]))
    assert T.eig().values.tolist() == [1, 1e-20j]


# Singular values and least squares.


def scaled_tensor_product(draw):
    T, M = kron(draw.dense(5, 3), draw.dense(3, 4))
    return draw.w * T, draw.w * M


RECTANGULAR = {
    "diagonal": lambda draw: draw.diagonal(),
    "dense": lambda draw: draw.dense(30, 20),
    "low rank": lambda draw: draw.low_rank(),
    "matrix-free": lambda draw: draw.matrix_free(draw.matrix(60, 30)),
    "tensor product": scaled_tensor_product,
}


@pytest.mark.parametrize("mixture", ["complex", "real matrices", "real"])
@pytest.mark.parametrize("name", RECTANGULAR)
def test_least_squares_agree_with_the_matrix(name, mixture):
    T, M = RECTANGULAR[name](Draw(*MIXTURES[mixture]))
    b, pinv = Draw().array(len(M)), np.linalg.pinv(M, 1e-10)
    for data in b, b.real:
        assert_close(T.lstsq(data), pinv @ data)
        normal = M.conj().T @ M + 0.01 * np.eye(M.shape[1])
        assert_close(T.lstsq(data, damp=0.1), np.linalg.solve(normal, M.conj().T @ data))
    noise = (np.linalg.norm(b - M @ pinv @ b) + np.linalg.norm(b)) / 2
    assert_close(np.linalg.norm(M @ T.lstsq(b, noise=noise) - b), noise)
    assert_close(T.pinv().to_matrix(), pinv)


@pytest.mark.parametrize("k", [2, 12])
@pytest.mark.parametrize("name", RECTANGULAR)
def test_singular_triplets_agree_with_the_matrix(name, k):
    T, M = RECTANGULAR[name](Draw())
    left, values, right = T.svd(k)
    U, V = (np.transpose([v.values for v in vectors]) for vectors in (left, right))
    assert values.dtype == float
    assert_close(values, np.linalg.svdvals(M)[:k])
    assert_close(T.opnorm(), values[0])
    assert_close(M @ V, U * values)
    assert_close(M.conj().T @ U, V * values)
    assert_close([U.conj().T @ U, V.conj().T @ V], [np.eye(k)] * 2)


def test_the_singular_triplets_of_the_resolvent_of_a_tensor_product():
    draw = Draw()
    S, M = draw.shifted(hermitian_factors(draw))
    left, values, right = S.inv().svd(3)
    assert_close(values, 1 / np.linalg.svdvals(M)[:-4:-1])
    assert_close(values[2] * M @ left[2].values, right[2].values)


def test_compress_finds_the_rank_of_a_matrix_free_operator():
    draw = Draw()
    T, M = draw.matrix_free(draw.low_rank()[1])
    assert T.compress(1e-8).rank == 3
    assert_close(T.compress(1e-8).to_matrix(), M)
