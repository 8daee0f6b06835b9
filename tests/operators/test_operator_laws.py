import functools

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pylops.utils import dottest

import hsops as hs

from zoo import KINDS, operators, random_element

NAMES = list(operators(hs.Euclidean(2), hs.Euclidean(2), np.eye(2), np.random.default_rng(0)))
PAIRS = [("plain", "plain"), ("weighted", "L2"), ("gram", "subclass"), ("L2", "product")]


@functools.cache
def zoo(kinds, n, m, dtype):
    (X, GX), (Y, GY) = KINDS[kinds[0]](n), KINDS[kinds[1]](m)
    return X, GX, Y, GY, operators(X, Y, GX, np.random.default_rng(1), dtype)


class Case:
    def __init__(self, kinds, name, n=4, m=5, dtype=float):
        self.X, self.GX, self.Y, self.GY, self.all = zoo(kinds, n, m, dtype)
        self.T, self.M = self.all[name]
        self.others = list(self.all.values())
        if dtype is complex:  # Each complex kind also meets some real ones.
            real = zoo(kinds, n, m, float)[-1]
            self.others += [real[name] for name in ("dense", "sparse", "low rank", "subclass")]

    def adjoint(self, M):
        return np.linalg.solve(self.GX, M.conj().T @ self.GY)


CASES = [
    *((kinds, name) for kinds in PAIRS for name in NAMES),
    *((("gram", "L2"), name, 4, 5, complex) for name in NAMES),
    *((("weighted", "plain"), name, 5, 3, complex) for name in NAMES),  # These are wide.
]


@pytest.fixture(params=CASES, ids=str)
def case(request):
    return Case(*request.param)


def close(a, b):
    assert_allclose(a, b, atol=1e-10, rtol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
def test_action_and_adjoint_are_those_of_the_matrix(case, dtype):
    T, M = case.T, case.M
    x, y = random_element(case.X, 0, dtype), random_element(case.Y, 1, dtype)
    if M.any():
        assert T.to_matrix().dtype == T.to_pylops().dtype == M.dtype
        assert (T @ x).values.dtype == (T.H @ y).values.dtype == np.result_type(M, dtype)
    assert (T @ x).space == case.Y
    assert type(T @ x.values) is np.ndarray
    close(T @ x, M @ x.values)
    close(T @ np.eye(case.X.dim), M)
    close(T.to_matrix(), M)
    close(T.H @ y, case.adjoint(M) @ y.values)
    close(T.H.to_matrix(), case.adjoint(M))
    close(T.H.H.to_matrix(), M)
    assert len(repr(T)) < 200


def test_algebra_with_every_other_kind(case):
    T, M = case.T, case.M
    for S, N in case.others:
        close((T - np.float64(3) * S).to_matrix(), M - 3 * N)
        close((S.H @ T).to_matrix(), case.adjoint(N) @ M)
        inner = np.trace(case.adjoint(N) @ M)
        close([S.inner(T), np.conj(T.inner(S)), T.H.inner(S.H), (S.H @ T).trace()], inner)
        close((T + S).norm() ** 2, np.trace(case.adjoint(M + N) @ (M + N)))


# These are laws of the discretised operator, so they hold however few the nodes are.
@pytest.mark.filterwarnings("ignore:The nodes of")
def test_singular_values_are_the_generalised_eigenvalues(case):
    T, M = case.T, case.M
    squares = scipy.linalg.eigvalsh(M.conj().T @ case.GY @ M, case.GX)[::-1]
    left, values, right = T.svd(3)
    close(values**2, squares[:3])
    close([T.opnorm() ** 2, T.norm() ** 2], [squares[0], squares.sum()])
    for vectors in left, right:
        close([[a.inner(b) for a in vectors] for b in vectors], np.eye(3))
    for v, value, u in zip(left, values, right, strict=True):
        close(T @ u, value * v)


def test_pylops_form_acts_on_coordinates(case):
    Op, x = case.T.to_pylops(), case.X.random(0)
    close(Op @ case.X.to_coords(x), case.Y.to_coords(case.T @ x))
    close(Op.todense().ravel(), hs.HSSpace(case.X, case.Y).to_coords(case.T))
    assert dottest(Op, complexflag=3, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", NAMES)
def test_kernel_at_the_nodes_is_the_matrix_without_its_weights(name, dtype):
    case = Case(("L2", "L2"), name, dtype=dtype)
    y, x = case.Y.nodes, case.X.nodes
    close(case.T.kernel(y[:, None], x), case.M / case.X.weights)
    close(case.T.H.kernel(x[1], y[2]), case.M[2, 1].conj() / case.X.weights[1])


def test_low_rank_survives_the_algebra():
    case = Case(("L2", "gram"), "rank one")
    R, K = case.T, case.all["kernel"][0]
    for T in R + R, 2 * R, R.H, R.H @ R, K.H @ R, R @ K.H, (K + R) - K:
        assert isinstance(T, hs.LowRank)


def test_a_dense_operator_is_safe_from_later_changes():
    M = np.eye(2)
    T = hs.MatrixOperator(M)
    M[0, 0] = T.to_matrix()[1, 1] = 9
    assert T.trace() == 2


T = hs.MatrixOperator(np.ones((2, 3)))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: T @ T, hs.SpaceMismatchError, r"Euclidean\(2\).*Euclidean\(3\)"),
        (lambda: T + T.H, hs.SpaceMismatchError, "Euclidean"),
        (lambda: T @ hs.L2(0, 1, 3).zero(), hs.SpaceMismatchError, "L2"),
        (lambda: T.trace(), hs.SpaceMismatchError, "trace"),
        (lambda: T @ np.ones(2), ValueError, r"\(2,\).*\(2, 3\)"),
        (lambda: T @ [1, np.inf, 1], ValueError, "infinity"),
        (lambda: T * T, TypeError, "Use @"),
        (lambda: T.opnorm(tol=1j), TypeError, "tol is complex"),
        (lambda: T + np.ones((2, 3)), TypeError, "MatrixOperator"),
        (lambda: T.svd(3), ValueError, "limit of 2"),
        (lambda: T.to_pylops() @ T.domain.zero(), TypeError, "coordinates"),
        (lambda: hs.MatrixOperator([1, 2]), ValueError, "must be a matrix"),
        (lambda: hs.MatrixOperator([[1, np.nan]]), ValueError, r"NaN at position \(0, 1\)"),
        (lambda: hs.MatrixOperator([[1, 2]], hs.Euclidean(3)), ValueError, r"\(1, 2\).*\(1, 3\)"),
        (lambda: hs.LowRank([[1]], [[1], [2]]), ValueError, "same number"),
        (lambda: hs.RankOne(np.sin, [1]), TypeError, "element"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
