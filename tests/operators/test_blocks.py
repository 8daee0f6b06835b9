"""Block operators: their algebra against np.block, and systems against closed forms."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.sparse.linalg import lsqr

import hsops as hs

from zoo import KINDS, mass_matrix, operators

X, R = hs.L2(0, 1, 16), hs.Euclidean(1)
P = hs.ProductSpace(X, X)
Id, Id2 = hs.Identity(X), hs.Identity(P)
V = hs.KernelOperator(lambda y, x: x < y, X, singular="diagonal")
GREEN = hs.KernelOperator(lambda y, x: np.minimum(x, y) - x * y, X, singular="diagonal")
K = hs.KernelOperator(np.multiply, X)  # Its only non-zero eigenvalue is 1/3.
ONE = hs.RankOne(X.element(1), [1])
POINTS = np.array([0, 0.31, 0.77, 1])


def close(a, b, tol=1e-10):
    assert_allclose(a, b, atol=tol, rtol=tol)


def times(g):
    return hs.Multiplication(X.element(g))


def love(gap):
    return lambda y, x: gap / np.pi / (gap**2 + (x - y) ** 2)


# The algebra.


@pytest.mark.parametrize(
    "names",
    [
        ("dense", "sparse", "kernel"),
        ("low rank", "pylops", "subclass"),
        ("sparse + rank one", "zero", "sparse @ inverse"),
    ],
)
def test_the_algebra_is_that_of_the_assembled_matrix(names):
    rng = np.random.default_rng(0)
    (U, GU), (W, GW) = KINDS["gram"](3), KINDS["L2"](4)
    (A, a), (B, b), (C, c) = (
        operators(*spaces, rng)[name]
        for name, spaces in zip(names, [(U, U, GU), (W, U, GW), (U, W, GU)], strict=True)
    )
    T, M = hs.block([[A, B], [C, None]]), np.block([[a, b], [c, np.zeros((4, 4))]])
    G = scipy.linalg.block_diag(GU, GW)
    MH, eye = np.linalg.solve(G, M.T @ G), hs.Identity(hs.ProductSpace(U, W))
    assert isinstance(T, hs.HSOperator)
    assert T.domain == T.codomain == eye.domain
    close(T.to_matrix(), M)
    close(T @ np.eye(7), M)
    close(T.H @ np.eye(7), MH)
    close(((2 * eye - T) @ T.H + T).to_matrix(), (2 * np.eye(7) - M) @ MH + M)
    close((T**8).to_matrix(), np.linalg.matrix_power(M, 8), 1e-7)
    close([T.norm() ** 2, T.trace()], [np.trace(MH @ M), np.trace(M)])
    close(T.inner(T.H), np.trace(M @ M))
    nested = hs.block([[hs.block([[A, B]])], [hs.block([[C, 0 * (C @ B)]])]])
    close([(nested - T).norm(), nested.inner(T)], [0, T.norm() ** 2])
    close((nested @ nested.H).to_matrix(), M @ MH)


def test_one_row_or_column_has_a_plain_space_on_that_side():
    row, column = hs.block([[K, V]]), hs.block([[K], [Id]])
    assert (row.domain, row.codomain, column.domain, column.codomain) == (P, X, X, P)
    close((row @ column).kernel(0.6, 0.5), 0.6 * 0.5 / 3 + 1)
    assert isinstance(hs.block([[K]]), hs.KernelOperator)


def test_it_is_hilbert_schmidt_once_the_multipliers_cancel():
    swap, S = hs.block([[None, Id], [Id, None]]), hs.block([[None, Id], [Id, K]])
    bordered = hs.block([[Id - K, ONE], [ONE.H, None]])
    for T in S, swap, S - Id2, S @ swap, S.inv(), bordered:
        assert not isinstance(T, hs.HSOperator)
        with pytest.raises(TypeError, match="not Hilbert-Schmidt"):
            T.norm()
    for T in S - swap, S @ swap - Id2, S.inv() - swap, S.inv().H @ swap - Id2:
        assert isinstance(T, hs.HSOperator)
        close([T.norm(), T.kernel_norm()], 1 / 3)
    assert isinstance(bordered - hs.Identity(bordered.domain), hs.HSOperator)


def test_a_multiplication_on_a_product_acts_on_each_part():
    g = hs.Multiplication(P.element((lambda x: 1 + x, 2)))
    u, v = (g - hs.block([[K, None], [None, 0 * K]])).solve((1, 2), tol=1e-10)
    moment = (1 - np.log(2)) / (1 - (np.log(2) - 0.5))  # Of u = (1 + y moment) / (1 + y).
    close(u(POINTS), (1 + POINTS * moment) / (1 + POINTS))
    close(v(POINTS), 1)


@pytest.mark.parametrize(
    ("blocks", "error", "words"),
    [
        ([[K, ONE.H]], hs.SpaceMismatchError, r"result of blocks\[0\]\[1\].*Row 0"),
        ([[K], [ONE]], hs.SpaceMismatchError, r"argument of blocks\[1\]\[0\].*Column 0"),
        ([[K, K], [None, None]], ValueError, "Row 1 .* only None"),
        ([[K, None], [K, None]], ValueError, "Column 1 .* only None"),
        ([[K, K], [K]], ValueError, "Row 1 .* length 1"),
        ([[]], ValueError, "empty"),
        ([K, K], TypeError, "list of rows"),
        ([[K, 0]], TypeError, r"blocks\[0\]\[1\] is a int.*None for 0"),
        ([[np.eye(2)]], TypeError, "MatrixOperator"),
    ],
)
def test_blocks_that_do_not_fit_are_refused(blocks, error, words):
    with pytest.raises(error, match=words):
        hs.block(blocks)


def test_parts_are_matched_to_the_labels_of_any_block_in_their_row():
    labelled = hs.MatrixOperator(pd.DataFrame(np.eye(2), index=["a", "b"], columns=["a", "b"]))
    plain = hs.MatrixOperator(np.eye(2))
    _, v = hs.block([[plain, labelled], [plain, None]]).solve((pd.Series({"b": 2, "a": 1}), 0))
    close(v.values, [1, 2])


def test_a_zero_operator_gives_a_row_its_space():
    assert hs.block([[K, K], [0 * K, None]]).codomain == P


# Systems of equations.


def test_sine_and_cosine_solve_a_volterra_system():
    u, v = hs.block([[Id, -V], [V, Id]]).solve((0, 1))
    close([u(POINTS), v(POINTS)], [np.sin(POINTS), np.cos(POINTS)])


def test_tol_refines_a_pair_of_love_equations():
    Z = hs.L2(-1, 1)
    narrow = hs.KernelOperator(love(0.03), Z)
    S = hs.Identity(hs.ProductSpace(Z, Z)) - hs.block([[None, narrow], [narrow, None]])
    with pytest.warns(hs.ConvergenceWarning, match="Pass tol"):
        S.solve((1, 1))
    u, v = S.solve((1, 1), tol=1e-10)
    assert_allclose([u(0), v(0)], 34.681205506763, rtol=1e-10)


def test_a_volterra_system_may_grow_beyond_the_condition_limit():
    S = hs.block([[Id, -50 * V], [-50 * V, Id]])
    for u, v in S.solve((1, 0)), S.inv() @ (1, 0), S.lstsq((1, 0)):
        assert_allclose(u(POINTS[1:]), np.cosh(50 * POINTS[1:]), rtol=1e-9)
        close(v(0.01), np.sinh(0.5), 1e-9)
    swapped = hs.block([[-50 * V, Id], [Id, -50 * V]])
    assert_allclose(swapped.H.solve((0, 1))[0](0), np.cosh(50), rtol=1e-9)


def test_each_part_follows_a_kink_between_the_nodes():
    def kink(x):
        return np.abs(x - 0.3) ** 3

    u, v = hs.block([[None, Id], [2 * Id, K]]).solve((np.exp, kink))
    close(v(POINTS), np.exp(POINTS))
    for scale, part in (
        (1, u),
        (-3, (-3 * hs.block([[None, Id], [2 * Id, K]]).solve((np.exp, kink)))[0]),
    ):
        close(part(POINTS), scale * (kink(POINTS) - POINTS) / 2)
    assert abs(X.element(u.values)(0.31) - u(0.31)) > 1e-7


def test_the_multiplier_may_be_a_matrix_of_functions():
    S = hs.block([[times(np.cos), -times(np.sin)], [times(np.sin), times(np.cos) + V]])
    f = (lambda x: np.cos(x) * x - np.sin(x), lambda x: np.sin(x) * x + np.cos(x) + x)
    for u, v in S.solve(f), S.solve(f, tol=1e-11), S.inv() @ f, S.lstsq(f):
        close([u(POINTS), v(POINTS)], [POINTS, np.ones(4)])


def test_a_border_adds_a_constraint_and_an_unknown():
    S = hs.block([[Id - V, ONE], [ONE.H, None]])
    for u, c in (
        S.solve((np.exp, 0)),
        S.solve((np.exp, 0), tol=1e-11),
        S.pinv() @ S.codomain.element((np.exp, 0)),
    ):
        close(c.values, [np.e / (np.e - 1)])
        close(u(POINTS), (POINTS + 1 - c[0]) * np.exp(POINTS))
    close(hs.block([[Id - K, ONE], [ONE.H, None]]).det(), -(2 / 3) * (1 + 3 / 8))


def test_blocks_may_be_nested_and_lie_in_different_spaces():
    H, N = hs.L2.hermite(8), hs.Sequences(4)
    mean = hs.KernelOperator(1, H, X)
    head = hs.KernelOperator(lambda i, x: 0.5**i, X, N)
    inner = hs.block([[hs.Identity(H), None], [-mean, Id]])
    lower = hs.block([[0 * (head @ mean), -head]])
    S = hs.block([[inner, None], [lower, hs.Identity(N)]])
    (u, v), w = S.solve(((np.square, lambda x: 2 * x), 0), tol=1e-9)
    close([u(3.0), v(0.3), w(0), w(20)], [9, 1.6, 2, 2 * 0.5**20])
    assert w.space.dim > 20


def test_the_unknowns_and_the_equations_may_come_in_different_orders():
    Y = hs.L2(0, 2, 3)
    S = hs.block([[None, hs.Identity(Y)], [Id, hs.KernelOperator(1, Y, X)]])
    with pytest.warns(hs.ConvergenceWarning, match="Pass tol"):
        S.solve((lambda x: np.exp(3 * x), 0))
    u, v = S.solve((lambda x: np.exp(3 * x), 0), tol=1e-11)
    close([u(0.5), v(1.5)], [(1 - np.exp(6)) / 3, np.exp(4.5)])
    close((S.inv() @ (1, 0))[0](0.5), -2)


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        ([[K, K], [K, None]], "compact"),
        ([[Id, K], [K, None]], "singular, so .* first kind"),
        ([[Id, Id], [Id, Id + K]], "singular, so .* first kind"),
        ([[times(lambda x: x + 0.5), Id], [Id, Id + K]], "determinant .* vanishes near 0.[45]"),
        ([[Id, K]], "shape"),
    ],
)
def test_a_system_without_a_bounded_inverse_is_refused(blocks, words):
    with pytest.raises(hs.SingularError, match=f"{words}.*lstsq"):
        hs.block(blocks).solve(1)


def test_a_stack_is_a_least_squares_problem():
    S, g = hs.block([[V], [0.1 * Id]]), (np.sin, 0.1)
    Op, b = S.to_pylops(), S.codomain.to_coords(g)
    close(X.to_coords(S.lstsq(g)), lsqr(Op, b, atol=0, btol=0, iter_lim=500)[0], 1e-9)
    # The normal equations give -0.01 u'' + u = cos, with u'(0) = 0 and u(1) = 1.
    exact = np.cos(POINTS) / 1.01 + (1 - np.cos(1) / 1.01) * np.cosh(10 * POINTS) / np.cosh(10)
    close(S.lstsq(g, tol=1e-9)(POINTS), exact, 1e-8)


def test_a_tuple_of_arrays_unpacks_only_for_an_operator_of_blocks():
    a, b = np.arange(16.0), np.ones(16)
    for flat in (2 * Id2).solve((a, b)), (2 * Id2).lstsq((a, 1)), (Id2 / 2) @ (a, 1):
        assert type(flat) is np.ndarray
        close(flat, np.append(a, b) / 2)
    S = hs.block([[2 * Id, None], [None, 2 * Id]])
    for u, v in S.solve((a, b)), S.lstsq((a, b)), (S / 4) @ (a, b):
        close([u.values, v.values], [a / 2, b / 2])
    assert S.solve(np.append(a, b)).shape == (32,)


def test_a_users_operator_cannot_be_refined():
    class Twice(hs.Operator):
        def apply(self, x):
            return 2 * x

        apply_adjoint = apply

    with pytest.warns(hs.ConvergenceWarning, match="known only at its nodes"):
        u, _ = Twice(P, P).solve((np.sin, 1), tol=1e-8)
    close(u(0.3), np.sin(0.3) / 2)
    u, _ = hs.block([[Twice(X, X), K], [None, Id]]).solve((np.sin, 1))
    close(u(0.3), (np.sin(0.3) - 0.15) / 2)


def test_a_system_and_its_solution_survive_pickling():
    S = hs.block([[None, Id], [Id, K]])
    copy, solution = pickle.loads(pickle.dumps((S, S.solve((np.sqrt, 1), tol=1e-4))))
    close(copy.to_matrix(), S.to_matrix())
    close(solution[1](1e-9), 1e-9**0.5)


# Spectra, determinants and traces.


def test_the_spectrum_of_a_pair_of_green_kernels():
    T = hs.block([[None, GREEN], [GREEN, None]])
    values, vectors = T.eig(4, tol=1e-10)
    close(np.sort(values) * np.pi**2, [-1, -1 / 4, 1 / 4, 1])
    close(np.abs(vectors[0][1](POINTS)), np.sin(np.pi * POINTS))
    close(T.svd(3).values * np.pi**2, [1, 1, 1 / 4], 1e-9)
    close((Id2 - T).det(tol=1e-10), np.sin(1) * np.sinh(1))
    close(((Id2 - T) ** 2).det(), (np.sin(1) * np.sinh(1)) ** 2, 1e-8)


def test_the_integrals_of_a_kernel_are_sums_over_its_blocks():
    T = hs.block([[GREEN, K], [None, K]])
    close([T.kernel_trace(), T.kernel_norm() ** 2], [1 / 6 + 1 / 3, 1 / 90 + 2 / 9])
    resolvent = (Id2 - T).inv() - Id2
    close(resolvent.kernel_trace(), (1 - 1 / np.tan(1)) / 2 + 1 / 2, 1e-8)
    with pytest.raises(TypeError, match="no points"):
        T.kernel(0.5, 0.5)
    with pytest.raises(ValueError, match="not of trace class"):
        hs.block([[Id, -V], [V, Id]]).det()
    with pytest.raises(ValueError, match="only the Identity plus"):
        hs.block([[None, Id], [Id, K]]).det()


def test_a_block_of_a_resolvent_has_a_kernel_unless_it_is_split():
    def corner(T):
        resolvent = (Id2 - hs.block([[None, T], [T, None]])).inv() - Id2
        return hs.block([[Id, 0 * Id]]) @ resolvent @ hs.block([[0 * Id], [Id]])

    close([corner(K).kernel(0.5, 0.6), corner(K).kernel_trace()], np.array([0.3, 1 / 3]) * 9 / 8)
    close((Id + corner(K)).solve(lambda x: x, tol=1e-10)(0.3), 0.3 * 8 / 11)
    with pytest.raises(ValueError, match="Apply it with @"):
        corner(V).kernel(0.6, 0.5)
    close((corner(V) @ X.element(1))(0.6), np.sinh(0.6))


def test_vectors_are_accurate_where_the_weights_almost_vanish():
    H = hs.L2.hermite(60)
    eye, cosine = hs.Identity(H), hs.KernelOperator(lambda y, x: np.cos(x - y), H)
    S = hs.block([[cosine, eye], [eye, cosine]])
    for u, v in S.eig(1).vectors[0], S.svd(1).left[0], S.svd(1).right[0]:
        close([u.values / u(0), v.values / u(0)], [np.cos(H.nodes)] * 2)


def test_an_eigenvalue_in_the_continuous_spectrum_warns():
    x = times(lambda x: x)
    with pytest.warns(hs.ConvergenceWarning, match="may be no eigenvalue"):
        hs.block([[None, x], [x, None]]).eig(1)


def test_error_and_refine_reach_only_the_space_that_needs_it():
    Z = hs.L2(-1, 1, 16)
    T = hs.block([[hs.KernelOperator(love(0.1), Z), None], [None, K]])
    assert T.error() > 1e-2
    fine = T.refine(1e-9)
    margin, other = fine @ (1, 0)
    assert other.space == X
    close(margin(0.3), quad(lambda x: love(0.1)(0.3, x), -1, 1, epsabs=1e-13)[0], 1e-9)


def test_a_projection_has_its_margins_on_finer_spaces_too():
    T = hs.block([[hs.KernelOperator(love(0.1), X), K], [None, V]])
    rows = (lambda y: np.abs(y - 0.5), 1)
    projected = hs.project(T, rows=rows, cols=5 / 8, inconsistent="reconcile").refine(1e-8)
    first, second = projected @ (1, 1)
    close([first(POINTS), second(POINTS)], [np.abs(POINTS - 0.5), np.ones(4)], 1e-7)
    close(projected.H @ projected.codomain.element(1), 5 / 8)


def test_a_tuple_of_targets_lists_the_parts_unless_the_weights_are_several():
    T, e, other = hs.block([[K, K], [None, K]]), P.element((1, np.exp)), P.element((np.sin, 0))
    close(hs.project(T, rows=(2, np.ones(16)), e=(1, np.exp)) @ e, P.element((2, 1)))
    margins = hs.MarginSet(rows=(np.sin, 1), space=hs.HSSpace(P, P))
    close(margins.project(T) @ (1, 1), P.element((np.sin, 1)))
    projected = hs.project(T, rows=(2, 1), e=(e, other))
    close([(projected @ e).values, (projected @ other).values], [np.full(32, 2), np.ones(32)])


# Large operators, whose dense matrices would take 3 GB.

N = 10_000


def large_blocks():
    rng = np.random.default_rng(0)
    tridiagonal = scipy.sparse.diags_array([-1.0, 3.0, -0.5], offsets=[-1, 0, 1], shape=(N, N))
    A, eye = hs.MatrixOperator(tridiagonal), hs.Identity(hs.Euclidean(N))
    L = hs.LowRank(*rng.standard_normal((2, 2, N)) / N**0.5)
    F = hs.MatrixOperator(pylops.Diagonal(np.linspace(1, 2, N)))
    column, W = np.ones((N, 1)), hs.Euclidean(N, gram=mass_matrix(N))
    border = hs.MatrixOperator(column)
    return {
        "sparse": [[A, eye], [eye, -A.H]],
        "low rank": [[eye + L, L], [L.H, eye]],
        "bordered": [[A, border], [border.H, None]],
        "upper triangular": [[F, A], [None, A]],
        "lower triangular": [[A + L, None], [F, eye]],
        "matrix-free": [[F, A / 9], [L, F]],
        "gram": [
            [hs.MatrixOperator(tridiagonal, W, W), hs.MatrixOperator(column, R, W)],
            [hs.MatrixOperator(column.T, W, R), None],
        ],
    }


LARGE = large_blocks()


@pytest.mark.parametrize("name", LARGE)
def test_a_large_system_is_solved_without_its_dense_matrix(name):
    S = hs.block(LARGE[name])
    x = S.domain.random(0)
    tracemalloc.start()
    solutions = S.solve(S @ x), S.inv().H @ (S.H @ x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8
    for solution in solutions:
        assert (solution - x).norm() < 1e-8 * x.norm()


def test_determinants_of_structured_blocks():
    rng, n = np.random.default_rng(0), 600
    a = scipy.sparse.diags_array([1.0, -2.5, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    v = rng.standard_normal((n, 1))
    A, B = hs.MatrixOperator(a), hs.MatrixOperator(v)
    for corner in B.H, None:
        S = hs.block([[A, B], [corner, -hs.Identity(R)]])
        M = np.block([[a.toarray(), v], [v.T * (corner is not None), -1]])
        close(S.slogdet(), np.linalg.slogdet(M))
    with pytest.raises(hs.SingularError, match="singular"):
        hs.block([[A, B], [None, 0 * hs.Identity(R)]]).solve(1)


def test_the_norms_of_a_large_projection_need_no_product_for_each_column():
    n = 200_000
    eye = hs.MatrixOperator(scipy.sparse.eye_array(n))
    projected = hs.project(hs.block([[eye, None], [None, eye]]), rows=0, cols=0)
    assert_allclose([projected.norm() ** 2, projected.trace()], 2 * n - 1)
