"""Every kind of square operator, in every kind of space, against dense linear algebra."""

import functools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import hsops as hs

from zoo import KINDS, draw, operators, random_element, square_operators


@functools.cache
def zoo(kind, n, dtype):
    X, G = KINDS[kind](n)
    return X, G, square_operators(X, G, np.random.default_rng(2), dtype)


# The larger size is beyond that at which everything is made dense. The zoo's random values are not
# resolved by the nodes, so the warnings about that are left to other tests. Large complex
# operators are in test_complex_matrices.py.
pytestmark = [
    pytest.mark.parametrize(
        ("kind", "n", "dtype"),
        [
            *((kind, 6, float) for kind in KINDS),
            *((kind, 6, complex) for kind in ("gram", "L2")),
            ("weighted", 110, float),
            ("gram", 110, float),
            ("weighted", 22, complex),
        ],
    ),
    pytest.mark.filterwarnings("ignore:The nodes of", "ignore:The eigenvalue"),
]


def assert_close(a, b, name=""):
    assert_allclose(a, b, atol=1e-10 * np.abs(b).max(), rtol=1e-10, err_msg=name)


def test_solve_and_inverse_are_those_of_the_matrix(kind, n, dtype):
    X, G, operators_by_name = zoo(kind, n, dtype)
    # The columns are complex for a real operator, and real for a complex one.
    f = random_element(X, 0, dtype)
    columns = draw(np.random.default_rng(1), (X.dim, 2), complex if dtype is float else float)
    for name, (S, M) in operators_by_name.items():
        assert_close(S.to_matrix(), M, name)
        assert S.solve(f).space == X
        assert_close(S.solve(f).values, np.linalg.solve(M, f.values), name)
        assert_close(S.solve(columns), np.linalg.solve(M, columns), name)
        assert_close(S.inv() @ f.values, np.linalg.solve(M, f.values), name)
        with_adjoint = np.linalg.solve(M.conj().T @ G, G @ f.values)
        assert_close(S.inv().H @ f.values, with_adjoint, name)
        assert_close(S.H.solve(f.values), with_adjoint, name)


def test_determinant_is_that_of_the_matrix(kind, n, dtype):
    for name, (S, M) in zoo(kind, n, dtype)[2].items():
        if kind == "L2" and name in ("scalar", "multiplication", "mixed"):
            with pytest.raises(ValueError, match="no determinant"):
                S.det()
        else:
            assert_allclose(S.slogdet(), np.linalg.slogdet(M), atol=1e-10, err_msg=name)


def test_eigenpairs_are_those_of_the_matrix(kind, n, dtype):
    X, G, _ = zoo(kind, n, dtype)
    for name, (T, M) in operators(X, X, G, np.random.default_rng(2), dtype).items():
        values, vectors = T.eig(5)
        exact = np.sort(np.abs(np.linalg.eigvals(M)))[::-1]
        assert_allclose(np.abs(values), exact[:5], atol=1e-9 * exact[0], err_msg=name)
        assert_close([v.norm() for v in vectors], np.ones(5), name)
        for j, value in enumerate(values[:4]):
            if dtype is complex or value.imag >= 0:
                is_packed = dtype is float and value.imag > 0
                z = vectors[j].values + 1j * vectors[j + 1].values * is_packed
                assert_allclose(M @ z, value * z, atol=1e-9 * exact[0] * abs(z).max(), err_msg=name)


def test_self_adjoint_operators_have_real_values_and_orthonormal_vectors(kind, n, dtype):
    X, G, _ = zoo(kind, n, dtype)
    for name, (T, M) in operators(X, X, G, np.random.default_rng(2), dtype).items():
        values, vectors = (T + T.H).eig(3)
        exact = scipy.linalg.eigvalsh(G @ M + M.conj().T @ G, G)
        assert values.dtype == float
        assert_close(np.abs(values), np.sort(np.abs(exact))[::-1][:3], name)
        assert_close([[u.inner(v) for u in vectors] for v in vectors], np.eye(3), name)


def test_damped_least_squares_solve_the_normal_equations(kind, n, dtype):
    (X, GX), (Y, GY) = KINDS[kind](n), KINDS["gram"](n + 2)
    g = random_element(Y, 0, dtype)
    for name, (T, M) in operators(X, Y, GX, np.random.default_rng(2), dtype).items():
        damp = T.opnorm() / 10 or 1
        MH = M.conj().T
        exact = np.linalg.solve(MH @ GY @ M + damp**2 * GX, MH @ GY @ g.values)
        assert_close(T.lstsq(g, damp).values, exact, name)
        assert hs.check_pinv(T, T.pinv(1e-4), rtol=1e-3), name
