"""Each result of sections 1 to 3 of the paper, under its number there."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import hsops as hs

from witnesses import kronecker_form, weighted_pinv
from zoo import KINDS

ZEROS = {"both": (1, 1), "e=0": (0, 1), "f=0": (1, 0), "neither": (0, 0)}


def close(a, b):
    a, b = (x.to_matrix() if isinstance(x, hs.HSOperator) else x for x in (a, b))
    assert_allclose(a, b, atol=1e-9, rtol=1e-9)


class Setting:
    def __init__(self, kind, present=(1, 1), m=4, n=3):
        (self.X, GX), (self.Y, GY) = KINDS[kind](n), KINDS[kind](m)
        rng = np.random.default_rng(3)
        self.e, self.f = present[0] * self.X.random(rng), present[1] * self.Y.random(rng)
        self.A = A = hs.MarginOperator(self.e, self.f)
        self.T, self.pair = A.domain.random(rng), A.codomain.random(rng)
        self.M, self.b = self.T.to_matrix(), self.pair.values
        self.dense = kronecker_form(self.e.values, self.f.values, GX, GY)
        self.pinv = weighted_pinv(self.e.values, self.f.values, GX, GY)
        self.projection = self.M - self.matrix(self.pinv @ (self.dense @ self.M.ravel() - self.b))

    def matrix(self, flat):
        return flat.reshape(self.M.shape)


@pytest.fixture(params=[(k, z) for k in KINDS for z in ZEROS], ids=str)
def s(request):
    return Setting(request.param[0], ZEROS[request.param[1]])


@pytest.fixture(params=KINDS)
def square(request):
    return Setting(request.param, m=4, n=4)


def onto(x):
    return hs.RankOne(x, x).to_matrix() / x.norm() ** 2


def test_proposition_1_1_projection_onto_an_affine_set(s):
    C = hs.AffineSet(s.A, s.pair)
    close(C.project(s.T), s.projection)
    close(C.project(s.M), s.projection)
    flat = hs.AffineSet(s.A.todense(), s.A.codomain.to_coords(s.pair))
    close(flat.project(s.T), s.projection)


def test_rank_one_tensor_its_adjoint_and_projector(square):
    v, u, x = square.f, square.e, square.X.random(0)
    close(hs.RankOne(v, u) @ x, u.inner(x) * v)
    close(hs.RankOne(v, u).H, hs.RankOne(u, v))
    close(onto(u) @ onto(u), onto(u))


def test_definition_of_A(s):
    close(s.A(s.T), s.dense @ s.M.ravel())
    close(s.A(s.M), s.dense @ s.M.ravel())
    close(s.A @ s.A.domain.to_coords(s.T), s.A.codomain.to_coords(s.A(s.T)))


def test_proposition_2_1_norm_of_A(s):
    close(s.A.opnorm(), np.linalg.norm(s.A.todense(), 2))


def test_proposition_2_2_range_of_A(s):
    m, n = s.M.shape
    has_e, has_f = s.e.norm() > 0, s.f.norm() > 0
    assert np.linalg.matrix_rank(s.A.todense(), 1e-9) == has_e * m + has_f * n - (has_e and has_f)
    close(s.A(s.T).inner((s.f, -s.e)), 0)


def test_proposition_2_3_adjoint_of_A(s):
    image = s.A.H(s.pair)
    assert isinstance(image, hs.LowRank)
    close(image.inner(s.T), s.A(s.T).inner(s.pair))
    close(image, hs.RankOne(s.pair[0], s.e) + hs.RankOne(s.f, s.pair[1]))


def test_theorems_2_4_and_2_5_and_corollary_2_6_pseudoinverse(s):
    image = s.A.pinv()(tuple(s.pair))
    assert isinstance(image, hs.LowRank)
    close(image, s.matrix(s.pinv @ s.b))
    close(s.A.pinv().todense(), np.linalg.pinv(s.A.todense(), rtol=1e-11))
    close(s.A.pinv().H(s.T).inner(s.pair), image.inner(s.T))


def test_corollary_2_7_projections_onto_the_ranges(s):
    close(s.A.range_projector()(s.pair), s.dense @ s.pinv @ s.b)
    close(s.A.corange_projector()(s.T), s.matrix(s.pinv @ s.dense @ s.M.ravel()))
    close(s.A.range_projector().todense(), (s.A @ s.A.pinv()).todense())
    close(s.A.corange_projector().todense(), (s.A.pinv() @ s.A).todense())


def test_theorem_2_8_and_remark_2_9_main_projection(s):
    rows, cols = s.pair
    options = {"rows": rows, "cols": cols, "e": s.e, "f": s.f, "inconsistent": "reconcile"}
    C = hs.MarginSet(**options)
    for T in s.T, s.M, hs.MatrixOperator(s.T.to_pylops() * 0, s.X, s.Y) + s.T:
        close(hs.project(T, **options), s.projection)
        close(C.project(T), s.projection)
        close(C.reflect(T), 2 * s.projection - s.M)
        close(C.distance(T), s.A.domain.norm(s.M - s.projection))
        assert C.contains(C.project(T))
    close(np.concatenate([C.rows, C.cols]), s.dense @ s.pinv @ s.b)


def test_corollary_2_10_and_3_6_given_eigenvectors(square):
    s, eye = square, np.eye(len(square.M))
    expected = 0.7 * eye + (eye - onto(s.f)) @ (s.M - 0.7 * eye) @ (eye - onto(s.e))
    close(hs.MarginSet.eigenvectors(s.e, s.f, 0.7).project(s.T), expected)


def test_corollary_2_11_and_3_7_a_fixed_vector(square):
    s, E, eye = square, onto(square.e), np.eye(len(square.M))
    close(hs.MarginSet.eigenvectors(s.e, s.e, 1).project(s.T), E + (eye - E) @ s.M @ (eye - E))


@pytest.mark.parametrize("zeros", ZEROS)
def test_theorem_3_1_corollary_3_2_and_theorem_3_3_for_matrices(zeros):
    s = Setting("plain", ZEROS[zeros])
    A = hs.MarginOperator(s.e.values, s.f.values)
    close(A.todense(), s.dense)
    close(A.H.todense(), s.dense.T)
    close(A / s.b, np.linalg.pinv(s.dense) @ s.b)
    for P, columns in (A.range_projector(), s.dense), (A.corange_projector(), s.dense.T):
        basis = scipy.linalg.orth(columns)
        close(P.todense(), basis @ basis.T)
    options = {"e": s.e.values, "f": s.f.values, "inconsistent": "reconcile"}
    close(hs.project(s.M, rows=s.b[:4], cols=s.b[4:], **options), s.projection)


def test_corollary_3_4_and_remark_3_5_romero():
    T, S = np.random.default_rng(0).standard_normal((2, 3, 5))
    s, r = S.sum(1), S.sum(0)
    expected = T + (s - T.sum(1))[:, None] / 5 + (r - T.sum(0)) / 3 + (T.sum() - r.sum()) / 15
    close(hs.project(T, rows=s, cols=r), expected)


def test_example_3_8_khoury():
    T, J = np.random.default_rng(0).standard_normal((4, 4)), np.full((4, 4), 1 / 4)
    close(hs.MarginSet.bistochastic(4).project(T), J + (np.eye(4) - J) @ T @ (np.eye(4) - J))
