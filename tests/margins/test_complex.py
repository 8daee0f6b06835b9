"""Complex tables, weights and targets, against a dense pseudoinverse and LSQR."""

import itertools

import array_api_strict
import dask.array as da
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm, pinv
from numpy.testing import assert_allclose
from pylops.utils import dottest
from scipy.sparse.linalg import lsqr

import hsops as hs

from witnesses import (
    dense_projection,
    flat_targets,
    kronecker_form,
    several_form,
    several_projection,
    weighted_pinv,
)
from zoo import KINDS, seeds


def normal(rng, *shape, is_complex=True):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def problem(rng, m=4, n=3):
    """Return T, and keywords whose targets do not agree."""
    shapes = {"rows": m, "cols": n, "e": n, "f": m}
    return normal(rng, m, n), {name: normal(rng, size) for name, size in shapes.items()}


def project(T, **options):
    return hs.project(T, inconsistent="reconcile", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_six_operators_are_those_of_the_dense_matrix(kind):
    rng = np.random.default_rng(0)
    (X, GX), (Y, GY) = KINDS[kind](3), KINDS[kind](4)
    e, f = normal(rng, X.dim), normal(rng, Y.dim)
    A = hs.MarginOperator(X.element(e), Y.element(f))
    assert A.dtype == complex
    assert hs.check_pinv(A, A.pinv())
    M, pair = normal(rng, Y.dim, X.dim), (normal(rng, Y.dim), normal(rng, X.dim))
    assert_allclose(A(M).values, kronecker_form(e, f, GX, GY) @ M.ravel())
    expected = weighted_pinv(e, f, GX, GY) @ np.concatenate(pair)
    assert_allclose(A.pinv()(pair).to_matrix().ravel(), expected, atol=1e-10)
    D = A.todense()
    P = pinv(D, rtol=1e-11)
    derived = A.H, A.T, A.pinv(), A.pinv().H, A.range_projector(), A.corange_projector()
    for Op, dense in zip(derived, (D.conj().T, D.T, P, P.conj().T, D @ P, P @ D), strict=True):
        assert dottest(Op, complexflag=3, rtol=1e-10)
        assert_allclose(Op.todense(), dense, atol=1e-12)
    assert A.opnorm() == pytest.approx(norm(D, 2))


def test_any_of_the_five_arguments_may_be_the_complex_one():
    rng = np.random.default_rng(0)
    for flags in itertools.product([False, True], repeat=5):
        shapes = (4, 3), (4,), (3,), (3,), (4,)
        T, rows, cols, e, f = (
            normal(rng, *s, is_complex=c) for s, c in zip(shapes, flags, strict=True)
        )
        P = project(T, rows=rows, cols=cols, e=e, f=f)
        assert np.iscomplexobj(P) == any(flags)
        assert_allclose(P, dense_projection(T, rows, cols, e, f), atol=1e-13)
        assert_allclose(project(T, rows=rows, cols=cols), dense_projection(T, rows, cols))


LAYOUTS = {
    "rows": lambda T: T,
    "columns": np.asfortranarray,
    "strided": lambda T: T.repeat(2, axis=1)[:, ::2],
    "single": lambda T: T.astype(np.complex64),
    "real": lambda T: T.real.copy(),
    "integer": lambda T: np.rint(T.real).astype(int),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("complex_weights", ["e", "f", "ef", ""])
def test_a_large_table_agrees_with_the_formula(layout, complex_weights):
    rng = np.random.default_rng(0)
    m, n = (131, 2003) if complex_weights == "e" else (601, 443)
    T, options = problem(rng, m, n)
    options |= {name: options[name].real for name in "ef" if name not in complex_weights}
    T, (rows, cols, e, f) = LAYOUTS[layout](T), options.values()
    y, x, N = T @ e - rows, f.conj() @ T - cols, norm(e) ** 2 + norm(f) ** 2
    v = (y - np.vdot(f, y) * f / N) / norm(e) ** 2
    u = (x - (e @ x) * e.conj() / N) / norm(f) ** 2
    P = project(T, **options)
    assert P.dtype == (np.complex64 if layout == "single" else complex)
    assert norm(P - (T - np.outer(v, e.conj()) - np.outer(f, u))) < np.finfo(P.dtype).eps * 3000


CONTAINERS = {
    "frame": (pd.DataFrame, np.asarray),
    "stack": (lambda T: np.stack([T, T]), lambda P: P[1]),
    "dask": (lambda T: da.from_array(T, 2), np.asarray),
    "array API": (array_api_strict.asarray, np.from_dlpack),
    "sparse": (scipy.sparse.csr_array, hs.Operator.to_matrix),
    "PyLops": (lambda T: pylops.MatrixMult(T, dtype=T.dtype), hs.Operator.to_matrix),
    "operator": (hs.MatrixOperator, hs.Operator.to_matrix),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_every_container_takes_complex_weights(container, part):
    wrap, unwrap = CONTAINERS[container]
    T, options = problem(np.random.default_rng(0))
    T = part(T).copy()
    C, expected = hs.MarginSet(**options, inconsistent="reconcile"), dense_projection(T, **options)
    assert_allclose(unwrap(C.project(wrap(T))), expected, atol=1e-13)
    assert_allclose(np.from_dlpack(np.asarray(C.distance(wrap(T)))), norm(T - expected))
    assert C.contains(expected)
    assert not C.contains(expected.conj())
    assert_allclose(C.rows, expected @ options["e"])
    assert_allclose(C.cols, options["f"].conj() @ expected)


@settings(max_examples=25)
@given(seeds, st.integers(1, 4), st.integers(1, 3), st.booleans(), st.sampled_from([0, 3]))
def test_several_vectors_agree_with_the_pseudoinverse(rng, k, count, dependent, spread):
    e = normal(rng, 4, k) * 10 ** (spread * rng.random(k))
    f, T = normal(rng, 5, count), normal(rng, 5, 4)
    if dependent:
        e[:, -1] = (2 - 1j) * e[:, 0]
    rows, cols = normal(rng, 5, k), normal(rng, 4, count)
    expected = several_projection(T, rows, cols, e, f)
    assert_allclose(project(T, rows=rows, cols=cols, e=e, f=f), expected, atol=1e-8)
    A, D = hs.MarginOperator(e, f), several_form(e, f)
    assert_allclose(A.todense(), D, atol=1e-10)
    assert_allclose(A.H.todense(), D.conj().T, atol=1e-10)
    assert_allclose(A.pinv().H.todense(), pinv(D, rtol=1e-11).conj().T, atol=1e-8)
    b = flat_targets(rows, cols)
    assert_allclose(A.range_projector() @ b, D @ pinv(D, rtol=1e-11) @ b, atol=1e-8)


def test_orthonormal_fourier_vectors_have_equal_singular_values():
    e, T = np.fft.fft(np.eye(5))[:, :3], normal(np.random.default_rng(0), 5, 5)
    zeros = np.zeros((5, 3))
    assert_allclose(project(T, rows=0, cols=0, e=e, f=e), several_projection(T, zeros, zeros, e, e))


def test_traced_vectors_may_be_complex():
    jax = pytest.importorskip("jax")
    rng = np.random.default_rng(0)
    T, e, f, rows, cols = (
        normal(rng, *shape) for shape in [(5, 4), (4, 3), (5, 2), (5, 3), (4, 2)]
    )
    e[:, 2] = 3j * e[:, 0] - e[:, 1]
    with jax.enable_x64(True):
        P = jax.jit(lambda e, f: project(T, rows=rows, cols=cols, e=e, f=f))(e, f)
    assert_allclose(P, several_projection(T, rows, cols, e, f), atol=1e-12)


@pytest.mark.parametrize("count", [(), (3,)])
def test_targets_conflict_only_if_no_table_has_them(count):
    rng = np.random.default_rng(0)
    T, e, f = normal(rng, 5, 4), normal(rng, 4, *count), normal(rng, 5, *count)
    if count:
        f[:, 2] = 1j * f[:, 0]
    rows, cols = T @ e, T.T @ f.conj()
    assert_allclose(hs.project(T, rows=rows, cols=cols, e=e, f=f, inconsistent="raise"), T)
    with pytest.raises(hs.InconsistentMarginsError, match="combination" if count else "conj"):
        hs.project(T, rows=rows, cols=cols.conj(), e=e, f=f, inconsistent="raise")


def test_the_conflict_gives_both_totals():
    with pytest.warns(hs.InconsistentMarginsWarning, match=r"to 2\+1j but cols to 2-1j"):
        hs.project(np.eye(2), rows=[1, 1 + 1j], cols=[1, 1 - 1j])


@pytest.mark.parametrize("label", [np.asarray, pd.Series])
def test_eigenvectors_have_a_complex_eigenvalue(label):
    rng, gamma = np.random.default_rng(0), 2 - 1j
    e, f, T = normal(rng, 4), normal(rng, 4), normal(rng, 4, 4)
    P = hs.MarginSet.eigenvectors(label(e), label(f), gamma).project(T)
    assert_allclose(P, dense_projection(T, gamma * e, gamma * f.conj(), e, f))


def test_traced_eigenvectors_may_be_complex():
    jax = pytest.importorskip("jax")
    rng = np.random.default_rng(0)
    e, f, T = normal(rng, 4), normal(rng, 4), normal(rng, 4, 4)
    P = jax.jit(lambda f: hs.MarginSet.eigenvectors(e, f, 2j).project(T))(f)
    assert_allclose(P, dense_projection(T, 2j * e, 2j * f.conj(), e, f), atol=1e-5)


def test_a_complex_kernel_is_projected_between_the_nodes_and_refined():
    def e(x):
        return np.exp(2j * x)

    K = hs.KernelOperator(lambda y, x: np.exp(25j * x * y), hs.L2(0, 1, 8))
    P = project(K, rows=lambda y: 0 * y, cols=0, e=e, f=e).refine(1e-11)
    t, w = np.polynomial.legendre.leggauss(60)
    t, w = (t + 1) / 2, w / 2
    complement = np.eye(60) - np.outer(e(t), w * e(t).conj())
    expected = complement @ (np.exp(25j * np.outer(t, t)) * w) @ complement / w
    assert_allclose(P.kernel(t[:, None], t), expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["margins", "operator", "matrix", "PyLops"])
def test_an_affine_set_and_the_krylov_solvers_agree_with_lsqr(kind):
    rng = np.random.default_rng(0)
    T, options = problem(rng)
    D, b = kronecker_form(options["e"], options["f"]), normal(rng, 7)
    Op = {
        "margins": hs.MarginOperator(options["e"], options["f"]),
        "operator": hs.MatrixOperator(D),
        "matrix": D,
        "PyLops": pylops.MatrixMult(D, dtype=complex),
    }[kind]
    for x in T.ravel(), T.real.ravel():
        expected = x + lsqr(D, b - D @ x, atol=1e-14, btol=1e-14)[0]
        assert_allclose(hs.AffineSet(Op, b).project(x), expected, atol=1e-10)
    if kind in ("margins", "operator"):
        comparison = hs.compare_solvers(Op, b)
        for run in comparison.closed_form, comparison.lsqr, comparison.lsmr, comparison.cgls:
            assert_allclose(run.x, pinv(D, rtol=1e-11) @ b, atol=1e-10)


UNIT = hs.L2(0, 1, 4)
WAVE, FLAT = (lambda y, x: np.exp(1j * x * y)), (lambda y, x: x + y)
STAY_REAL = {
    "nearest, T": lambda: hs.nearest(1j * np.eye(2), rows=1),
    "nearest, e": lambda: hs.nearest(np.eye(2), rows=1, e=[1, 1j], lower=0),
    "nearest, bound": lambda: hs.nearest(np.eye(2), rows=1, lower=1j),
    "nearest, kernel": lambda: hs.nearest(hs.KernelOperator(WAVE, UNIT), rows=1, lower=0),
    "nearest, free kernel": lambda: hs.nearest(hs.KernelOperator(WAVE, UNIT), rows=1),
    "nearest, kernel's bound": lambda: hs.nearest(
        hs.KernelOperator(FLAT, UNIT), rows=1, lower=WAVE
    ),
    "nearest, sparse": lambda: hs.nearest(1j * scipy.sparse.eye_array(2), rows=1, lower=0),
    "rescale": lambda: hs.rescale(1j * np.eye(2), rows=1, cols=1),
    "rescale, sparse": lambda: hs.rescale(1j * scipy.sparse.eye_array(2), rows=1, cols=1),
    "Box, bound": lambda: hs.Box(0, 1j),
    "Box, array": lambda: hs.Box(0, 1).project(1j * np.eye(2)),
    "Box, Vector": lambda: hs.Box(0, 1).project(UNIT.element(1j)),
    "Box, kernel": lambda: hs.Box(0, 1).project(hs.KernelOperator(WAVE, UNIT)),
    "splitting, e": lambda: hs.dykstra(hs.Box(), hs.MarginSet([1, 1], e=[1, 1j]), np.eye(2)),
    "splitting, AffineSet": lambda: hs.dykstra(hs.AffineSet([[1, 1j]], [1]), hs.Box(), np.ones(2)),
}


@pytest.mark.parametrize("case", STAY_REAL)
def test_what_stays_real_says_so(case):
    with pytest.raises(TypeError, match="real"):
        STAY_REAL[case]()
