"""`project` and `MarginSet` on NumPy arrays."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hsops as hs

from witnesses import dense_projection, two_step_projection
from zoo import seeds

X = np.array([[1.0, 2], [3, 8]])


def by_set(T, **options):
    return hs.MarginSet(**options, space=np.shape(T)[-2:]).project(T)


both_ways = pytest.mark.parametrize("project", [hs.project, by_set])


@both_ways
@pytest.mark.parametrize(
    ("T", "options", "expected"),
    [
        (X, {"rows": (4, 8), "cols": (5, 7)}, [[2.5, 1.5], [2.5, 5.5]]),
        (
            X,
            {"e": (1, 2), "f": (2, -1), "rows": (5, 10), "cols": (-2, 1)},
            [[-0.12, 2.56], [1.76, 4.12]],
        ),
        (X, {"cols": (5, 7)}, [[1.5, 0.5], [3.5, 6.5]]),
        (X, {"cols": (5, 7), "e": 0, "rows": (0, 0)}, [[1.5, 0.5], [3.5, 6.5]]),
        (X, {"rows": 1}, [[0, 1], [-2, 3]]),
        (X, {}, X),
        ([[0.8, -0.6], [0.6, 0.8]], {"rows": 1, "cols": 1}, [[0.9, 0.1], [0.1, 0.9]]),
    ],
)
def test_known_answers(project, T, options, expected):
    assert_allclose(project(T, **options), expected, atol=1e-14)


@both_ways
@pytest.mark.parametrize(
    ("given", "result"),
    [
        ("f4", "f4"),
        (">f4", "f4"),
        (">f8", "f8"),
        ("i1", "f8"),
        ("u8", "f8"),
        ("c8", "c8"),
        ("O", "f8"),
    ],
)
def test_dtype_of_the_result(project, given, result):
    P = project(X.astype(given), rows=(4, 8), cols=(5, 7))
    assert P.dtype == result
    assert_allclose(P, [[2.5, 1.5], [2.5, 5.5]])


@given(seeds, st.integers(1, 5), st.integers(1, 5))
def test_projection_is_that_of_the_dense_pseudoinverse(rng, m, n):
    T, (s, f), (r, e) = (rng.standard_normal(shape) for shape in [(m, n), (2, m), (2, n)])
    for project in hs.project, by_set:
        P = project(T, rows=s, cols=r, e=e, f=f, inconsistent="reconcile")
        assert_allclose(P, dense_projection(T, s, r, e, f), atol=1e-9, rtol=1e-8)


@both_ways
@pytest.mark.parametrize("shape", [(3, 4), (1, 4), (3, 1), (1, 1)])
def test_the_result_does_not_depend_on_the_scale_of_the_data(project, shape):
    rng = np.random.default_rng(0)
    (T, S), e, f = (
        rng.standard_normal((2, *shape)),
        rng.random(shape[1]) + 1,
        rng.random(shape[0]) + 1,
    )
    expected = dense_projection(T, S @ e, f @ S, e, f)
    for t, a, b in itertools.product([1e-100, 1, 1e100], repeat=3):
        P = project(t * T, rows=t * S @ (a * e), cols=(b * f) @ (t * S), e=a * e, f=b * f)
        assert_allclose(P / t, expected, atol=1e-13)


def test_totals_that_disagree_are_reconciled_as_asked():
    options = {"rows": (4, 8), "cols": (5, 9)}
    with pytest.warns(hs.InconsistentMarginsWarning, match="12 .* 14") as caught:
        assert_allclose(hs.project(X, **options), [[2.25, 2.25], [2.25, 6.25]])
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(hs.InconsistentMarginsWarning):
        C = hs.MarginSet(**options)
    assert_allclose([C.rows, C.cols], [[4.5, 8.5], [4.5, 8.5]])
    assert C.contains(C.project(X))
    assert not C.contains(X)
    with pytest.raises(hs.InconsistentMarginsError, match="12 .* 14"):
        hs.project(X, **options, inconsistent="raise")
    with pytest.raises(hs.InconsistentMarginsError, match="e is zero"):
        hs.project(X, rows=1, e=0, inconsistent="raise")
    with pytest.raises(hs.InconsistentMarginsError, match="1 of 2 problems, first at position 1"):
        hs.project([X, X], rows=[[4, 8], [4, 9]], cols=(5, 7), inconsistent="raise")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(3, 3), (300, 200), (5000, 2)])
def test_a_gap_is_a_conflict_only_if_it_exceeds_rounding(dtype, shape):
    T = np.random.default_rng(0).random(shape).astype(dtype)
    for S in T, hs.project(T, rows=0, cols=0):
        assert_allclose(hs.project(S, rows=S.sum(1), cols=S.sum(0)), S, atol=1e-4)
    with pytest.warns(hs.InconsistentMarginsWarning):
        hs.project(T, rows=T.sum(1), cols=T.sum(0) * (1 + 1000 * np.finfo(dtype).eps))


@pytest.mark.parametrize("shape", [(7, 2, 2), (3, 3, 3), (2, 3, 4, 5), (4, 1, 3), (4, 3, 1)])
@pytest.mark.parametrize("keepdims", [False, True])
def test_the_problems_of_a_stack_are_solved_separately(shape, keepdims):
    T, S = np.random.default_rng(0).standard_normal((2, *shape))
    options = {"rows": S.sum(-1, keepdims=keepdims), "cols": S.sum(-2, keepdims=keepdims)}
    C = hs.MarginSet(**options)
    for k in np.ndindex(shape[:-2]):
        expected = dense_projection(T[k], S[k].sum(1), S[k].sum(0))
        assert_allclose([hs.project(T, **options)[k], C.project(T)[k]], [expected] * 2, atol=1e-12)
        assert C.distance(T)[k] == pytest.approx(np.linalg.norm(T[k] - expected))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_two_dimensional_sums_of_an_np_matrix_are_accepted():
    T, S = np.matrix(X), np.matrix([[2, 2], [3, 5]])
    for P in (
        hs.project(T, rows=S.sum(1), cols=S.sum(0)),
        hs.MarginSet(S.sum(1), S.sum(0)).project(T),
    ):
        assert_allclose(P, [[2.5, 1.5], [2.5, 5.5]])


def test_real_and_imaginary_parts_are_projected_separately():
    P = hs.project(X + 1j * X.T, rows=[4 + 1j, 8], cols=[5, 7 + 1j])
    assert_allclose(P.real, dense_projection(X, [4, 8], [5, 7]))
    assert_allclose(P.imag, dense_projection(X.T, [1, 0], [0, 1]))


def test_a_set_without_row_targets_accepts_any_number_of_rows():
    C = hs.MarginSet(cols=[5, 7])
    assert C.rows is None
    for m in 2, 3, 2:
        assert_allclose(C.project(np.zeros((m, 2))), np.tile([5 / m, 7 / m], (m, 1)))


def test_a_set_keeps_its_own_copy_and_pickles():
    rows = np.array([4.0, 8])
    C = hs.MarginSet(rows, [5, 7])
    rows[:] = 0
    assert_allclose(pickle.loads(pickle.dumps(C)).project([X])[0].sum(1), [4, 8])


@pytest.mark.parametrize("size", [2, 600])
def test_out_may_be_the_input_or_overlap_it(size):
    T = np.random.default_rng(0).random((size, size))
    expected = hs.project(T, rows=1, cols=1)
    for view in (lambda S: S), (lambda S: S.T), (lambda S: S[::-1]):
        S = T.copy()
        out = view(S)
        assert hs.project(S, rows=1, cols=1, out=out) is out
        assert_allclose(out, expected, atol=1e-14)


@pytest.mark.parametrize("shape", [(2, 2), (600, 600), (80_000, 2, 2)])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_entry_is_found_before_any_write(shape, bad):
    T, out = np.ones(shape), np.full(shape, 7.0)
    T.flat[-2] = bad
    place = str((*(size - 1 for size in shape[:-1]), shape[-1] - 2))
    for options in {"rows": 1, "cols": 1}, {"rows": 1, "e": np.eye(shape[-1])[-1]}, {}:
        with pytest.raises(ValueError, match="T has") as caught:
            hs.project(T, **options, out=out)
        assert place in str(caught.value)
    assert_array_equal(out, 7)


@pytest.mark.parametrize(
    ("T", "options", "error", "words"),
    [
        (
            np.ones((2, 3)),
            {"rows": [1] * 3, "cols": [1] * 2},
            ValueError,
            "3 .* 2 .* 2 x 3.*swapped",
        ),
        (np.ones((2, 3)), {"rows": 1, "e": [1, 1]}, ValueError, "e has 2 entries"),
        (X, {"rows": np.ones((3, 2))}, ValueError, "never enlarge"),
        (X, {"rows": [1]}, ValueError, "rows needs 2"),
        (X, {"rows": [1, np.nan]}, ValueError, "rows has NaN at position 1"),
        (X, {"rows": [1, None]}, ValueError, "rows has no value at position 1"),
        (X, {"rows": np.sin}, TypeError, "function"),
        (X, {"rows": 1, "inconsistent": "ignore"}, ValueError, "'reconcile'"),
        (X, {"rows": 1, "out": np.empty((2, 3))}, ValueError, "out has shape"),
        (X, {"rows": 1, "out": np.empty((2, 2), "f4")}, TypeError, "out has dtype"),
        (X, {"rows": 1, "out": np.broadcast_to(0.0, (2, 2))}, ValueError, "read-only"),
        (np.ma.masked_equal(X, 3), {"rows": 1}, ValueError, r"masked entry at position \(1, 0\)"),
        ([["1", "2"]], {"rows": 1}, TypeError, "text '1'"),
        ([[1, 2], [3]], {"rows": 1}, ValueError, "ragged"),
        ([1, 2], {"rows": 1}, ValueError, "must be a matrix"),
        (np.ones((0, 2)), {"rows": 1}, ValueError, "some entries"),
        (np.full((2, 2), 1e308), {"rows": 1}, ValueError, "overflow"),
        (X.astype("f4"), {"rows": 1e100}, ValueError, "overflow float32"),
        (np.broadcast_to(1.0, (10**6, 10**6)), {"rows": 1}, MemoryError, "8,000.0 GB.*Dask"),
        (hs.MatrixOperator(X), {"rows": hs.L2(0, 1, 2).zero()}, hs.SpaceMismatchError, "L2"),
        (hs.MatrixOperator(X), {"rows": 1, "out": X}, TypeError, "out is for NumPy"),
    ],
)
def test_bad_input_is_refused_with_its_cause(T, options, error, words):
    with pytest.raises(error, match=words):
        hs.project(T, **options)


def test_a_set_refuses_unknown_or_mismatched_shapes_and_spaces():
    with pytest.raises(ValueError, match="space="):
        hs.MarginSet(rows=1, cols=1)
    with pytest.raises(ValueError, match="3 x 3.*2 x 2"):
        hs.MarginSet.bistochastic(2).project(np.eye(3))
    with pytest.raises(ValueError, match="NaN"):
        hs.MarginSet.bistochastic(2).project(X * np.nan)
    with pytest.raises(hs.SpaceMismatchError, match="L2.*Euclidean"):
        hs.MarginSet.bistochastic(2).project(hs.KernelOperator(1, hs.L2(0, 1, 2)))


def test_rounding_is_judged_separately_for_each_problem_of_a_stack():
    rows, cols = np.float32([[4, 8], [1e6, 1e6]]), np.float32([[5, 9], [1e6, 1e6]])
    for T in np.float32([X, 1e6 * X]), np.full((2, 2, 2), 1e7):
        with pytest.warns(hs.InconsistentMarginsWarning, match="1 of 2"):
            hs.project(T, rows=rows, cols=cols)
    with pytest.raises(ValueError, match=r"masked entry at position \(0, 1\)"):
        hs.project([np.ma.array([1, 2], mask=[0, 1]), [3, 4]], rows=1)
    with pytest.raises(ValueError, match=r"\(3, 2\).*\(2, 3\)"):
        hs.AffineSet(hs.MarginOperator([1, 1, 1], [1, 1]), (3, 2)).project(np.zeros((3, 2)))


@pytest.mark.parametrize("shape", [(3, 5), (16, 16), (17, 40), (160, 90), (161, 90), (2, 9000)])
def test_every_small_size_gives_the_plain_answer_and_finds_a_bad_entry(shape):
    rng = np.random.default_rng(0)
    T, S = rng.integers(-9, 9, (2, *shape)).astype(float)
    for e, f in (np.ones(k) for k in shape[::-1]), (rng.standard_normal(k) for k in shape[::-1]):
        options = {"rows": S @ e, "cols": f @ S, "e": e, "f": f}
        C, expected = hs.MarginSet(**options), two_step_projection(T, **options)
        for project in partial(hs.project, **options), C.project, C.project:
            assert_allclose(project(T), expected, atol=1e-10)
            assert_allclose(project(1e200 * T) / 1e200, expected - project(0 * T), atol=1e-10)
            for bad in np.nan, np.inf:
                with pytest.raises(ValueError, match="T has"):
                    project(np.where(np.arange(T.size).reshape(shape) == 7, bad, T))
    assert_array_equal(hs.project(S, rows=S.sum(1), cols=S.sum(0)), S)
    assert hs.project(np.asfortranarray(T), rows=1).flags.f_contiguous


def test_vectors_that_are_changed_between_calls_are_read_again():
    e = np.array([1.0, 2])
    for e[0] in 1, 5, 1:
        assert_allclose(hs.project(X, rows=[1, 2], e=e) @ e, [1, 2])
