"""Split kernels whose integrals or interpolated values are less accurate than they look."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import beta

import hsops as hs

X = hs.L2(0, 1)
POINTS = hs.L2.from_rule(np.linspace(0, 1, 11), 1)
real_and_complex = pytest.mark.parametrize("c", [1, 0.6 + 0.8j])


def split(k, domain=X, codomain=None):
    return hs.KernelOperator(k, domain, codomain, singular="diagonal")


def abel(y, x):
    return np.where(x < y, abs(y - x) ** -0.5, 0)


def distance_from_one(u):
    return (u - u.space.element(1)).norm()


# In each fit below, the constant 1 matches the data and has no penalty, so it is the solution.


@real_and_complex
@pytest.mark.parametrize("codomain", [POINTS, X])
def test_a_second_jump_warns(c, codomain):
    window = split(lambda y, x: c * ((x < y) & (y - x < 0.13)), X, codomain)
    with pytest.warns(hs.ConvergenceWarning, match="not smooth away from its diagonal"):
        u = window.lstsq(lambda t: c * np.minimum(t, 0.13), damp=0.01, order=1)
    assert distance_from_one(u) > 1e-3


def test_a_second_jump_is_refined_to_the_tolerance():
    # Two of the meshes on the way agree by chance, with an error of 2.4e-3.
    window = split(lambda y, x: (x < y) & (y - x < 0.13), X, POINTS)
    u = window.lstsq(lambda t: np.minimum(t, 0.13), damp=0.01, order=1, tol=2e-3)
    assert distance_from_one(u) < 2e-3


def test_a_fixed_jump_warns_until_it_is_a_break():
    def fit(space):
        T = split(lambda y, x: (x < y) * (x > 0.37), space, POINTS)
        return T.lstsq(lambda t: np.maximum(t - 0.37, 0), damp=0.01, order=1)

    with pytest.warns(hs.ConvergenceWarning, match="put it in breaks"):
        fit(X)
    assert distance_from_one(fit(hs.L2(0, 1, 16, breaks=[0.37]))) < 1e-10


@pytest.mark.parametrize("a", [0.5, 0.75])
def test_a_pole_in_the_far_corner_warns(a):
    T = hs.WeaklySingularOperator(lambda y, x: abs(np.sin(np.pi * (x - y))) ** -a, X, POINTS)
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve"):
        u = T.lstsq(lambda t: beta(0.5, (1 - a) / 2) / np.pi, damp=0.01, order=1)
    assert distance_from_one(u) > 1e-3


@real_and_complex
@pytest.mark.parametrize("pole", [np.log, lambda distance: distance**-0.25])
def test_a_pole_at_sample_points_has_a_small_error(c, pole):
    G = split(lambda y, x: c * pole(abs(x - y)), X, POINTS)
    assert G.error() < 0.05
    assert G.H.error() == pytest.approx(G.error())
    assert G.refine(1e-2).error() <= 1e-2


@real_and_complex
def test_an_interpolated_kernel_warns_unless_it_is_resolved(c):
    Z = hs.L2(0, 1, 16)
    Id, one = hs.Identity(Z), hs.KernelOperator(1, Z)
    ones = hs.KernelOperator(1, hs.L2.tensor(Z, Z))

    def in_kron(S):
        return (hs.kron(S, Id) @ ones).kernel([0.01, 0.7], [0.1, 0.1])

    def in_block(S):
        inverse = hs.block([[Id, S], [S, Id]]).inv()
        return (hs.block([[Id, 0 * Id]]) @ inverse @ hs.block([[one], [one]])).kernel(0.01, 0.1)

    V = c * split(lambda y, x: x < y, Z)
    assert_allclose(in_kron(V), c * 0.01)
    assert_allclose(in_block(V), np.exp(-c * 0.01))
    for S in hs.WeaklySingularOperator(abel, Z), split(lambda y, x: np.log(abs(x - y)), Z):
        for value_of in in_kron, in_block:
            with pytest.warns(hs.ConvergenceWarning) as record:
                value_of(c * S)
            assert "interpolated between the nodes" in str(record[-1].message)


def test_the_norm_of_a_weakly_singular_product_says_why_it_is_inaccurate():
    A = hs.WeaklySingularOperator(abel, hs.L2(0, 1, 16))
    with pytest.warns(hs.ConvergenceWarning, match="through its matrix.*give it to KernelOperator"):
        assert (A @ A).kernel_norm() == pytest.approx(np.pi / np.sqrt(2), rel=1e-2)
    assert split(lambda y, x: np.pi * (x < y)).kernel_norm() == pytest.approx(np.pi / np.sqrt(2))
