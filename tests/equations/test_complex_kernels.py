"""Integral equations with complex kernels or data, whose answers are known in closed form."""

import pickle

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import hsops as hs

X = hs.L2(0, 1, 24)
Id = hs.Identity(X)
POINTS = np.array([0, 0.21, 0.5, 0.77, 1])
Z = 2 + 3j


def split(k, space=X):
    return hs.KernelOperator(k, space, singular="diagonal")


def volterra(y, x):
    return x < y


def twisted_bridge(y, x):
    """A Hermitian kernel, with the values 1 / (j pi)^2 and the vectors exp(2 i y) sin(j pi y)."""
    return np.exp(2j * (y - x)) * (np.minimum(x, y) - x * y)


def multiplication(g, space=X):
    return hs.Multiplication(space.element(g))


def test_the_leading_modes_of_a_laser_cavity():
    F = 64 * np.pi

    def fox_li(y, x):
        return np.sqrt(1j * F / np.pi) * np.exp(-1j * F * (x - y) ** 2)

    values, _ = hs.KernelOperator(fox_li, hs.L2(-1, 1, 800)).eig(2)
    expected = [0.9998758506427 + 0.0029397273323j, 0.9994628270250 + 0.0117707042088j]
    assert_allclose(values, expected, rtol=1e-10)


def test_the_determinant_of_the_sine_kernel_at_an_imaginary_point():
    determinant = (Id - 1j * hs.KernelOperator(lambda y, x: np.sinc(x - y), X)).det()
    assert type(determinant) is complex
    assert_allclose(determinant, 0.82791910047429 - 0.99813572739256j, rtol=1e-10)


def test_the_determinant_of_a_split_kernel_is_corrected_by_complex_traces():
    G = split(twisted_bridge, hs.L2(0, 1, 48))
    Id = hs.Identity(G.domain)
    exact = np.sinc(np.sqrt(Z) / np.pi)
    assert_allclose((Id - Z * G).det(), exact, rtol=1e-9)
    assert_allclose(((Id - Z * G) @ (Id - Z * G).H).det(), abs(exact) ** 2, rtol=1e-9)
    assert_allclose((Id - Z * G).slogdet(), [np.sign(exact), np.log(abs(exact))], rtol=1e-8)
    system = hs.block([[Id, -Z * G], [-Z * G, Id]])
    assert_allclose(system.det(), exact * np.sinc(np.sqrt(-Z) / np.pi), rtol=1e-8)


def test_an_error_in_the_phase_of_a_determinant_alone_is_noticed():
    # A Cayley transform has a determinant of modulus 1 on any nodes.
    K = hs.KernelOperator(lambda y, x: np.cos(9 * x) * np.cos(9 * y), hs.L2(0, 1, 4))
    Id = hs.Identity(K.domain)
    with pytest.warns(hs.ConvergenceWarning, match="do not resolve"):
        S = (Id + 1j * K) @ (Id - 1j * K).inv()
    with pytest.warns(hs.ConvergenceWarning, match="Pass tol"):
        S.det()
    value = 0.5 + np.sin(18) / 36
    assert_allclose(S.det(tol=1e-10), (1 + 1j * value) / (1 - 1j * value), rtol=1e-10)


@pytest.mark.parametrize("rate", [Z, 40 + 9j, 40], ids=["slow", "fast", "real and fast"])
def test_a_volterra_equation_has_an_exponential_solution(rate):
    S = Id - rate * split(volterra)
    assert_allclose(S.solve(1j)(POINTS), 1j * np.exp(rate * POINTS), rtol=1e-8)
    backward = 1j * np.exp(np.conj(rate) * (1 - X.nodes))
    computed = S.inv().H @ np.full(X.dim, 1j)
    assert_allclose(computed, backward, atol=1e-3 * abs(backward).max())


def test_a_resolvent_kernel_is_the_same_by_rows_and_by_columns():
    resolvent = (Id - Z * split(volterra)).inv() - Id
    t = np.array([0.3, 0.4, 0.6])
    assert_allclose(resolvent.kernel(0.9, t), Z * np.exp(Z * (0.9 - t)), rtol=1e-10)
    assert_allclose(resolvent.kernel(t, 0.1), Z * np.exp(Z * (t - 0.1)), rtol=1e-10)


def test_the_resolvent_kernel_of_a_smooth_kernel_with_a_complex_multiplier():
    K = hs.KernelOperator(lambda y, x: np.exp(1j * y) * x, X)
    g = multiplication(lambda x: np.exp(1j * x))
    resolvent = (g - K).inv() - g.inv()
    assert_allclose(resolvent.kernel(0.3, POINTS), 2 * POINTS * np.exp(-1j * POINTS), atol=1e-12)


@pytest.mark.parametrize("coefficient", [0.5, 0.5j])
def test_nystroms_formula_follows_a_kink_in_complex_data(coefficient):
    def f(y):
        return (1 + 2j) * abs(y - 0.3) ** 5

    u = (Id - coefficient * hs.KernelOperator(1, X)).solve(f)
    constant = coefficient / (1 - coefficient) * (1 + 2j) * (0.3**6 + 0.7**6) / 6
    assert_allclose(u(POINTS), f(POINTS) + constant, atol=2e-8)


def test_a_system_with_a_complex_matrix_of_multipliers():
    V = split(volterra)
    S = hs.block([[1j * Id, Id - V], [Id, Z * Id]])

    # The solution is (1, |y - 0.5|^3), whose kink only Nyström's formula follows.
    def v(y):
        return abs(y - 0.5) ** 3

    def integral_of_v(y):
        return ((y - 0.5) * v(y) + 0.5**4) / 4

    u = S.solve((lambda y: 1j + v(y) - integral_of_v(y), lambda y: 1 + Z * v(y)))
    assert_allclose([part(POINTS) for part in u], [np.ones(5), v(POINTS)], atol=3e-6)


def test_an_abel_equation_with_a_complex_coefficient():
    A = hs.WeaklySingularOperator(lambda y, x: (x < y) / np.sqrt(np.pi * abs(y - x)), X)
    u = (Id - 1j * A).solve(1)
    assert_allclose(u(POINTS[1:]), scipy.special.wofz(np.sqrt(POINTS[1:])), rtol=1e-4)


def test_a_hermitian_kernel_has_real_values_and_complex_eigenfunctions():
    values, (u, _) = split(twisted_bridge, hs.L2(0, 1, 12)).eig(2)
    assert values.dtype == float
    assert_allclose(values, 1 / (np.pi * np.array([1, 2])) ** 2, rtol=1e-10)
    expected = np.exp(2j * (POINTS - 0.5)) * np.sin(np.pi * POINTS)
    assert_allclose(u(POINTS) / u(0.5), expected, atol=1e-8)


def test_tensor_products_of_complex_kernels():
    G, V = split(twisted_bridge, hs.L2(0, 1, 12)), split(volterra, hs.L2(0, 1, 12))
    points = np.column_stack([POINTS, POINTS[::-1]])
    (value,), (u,) = (Z * hs.kron(G, G)).eig(1, tol=1e-8)
    expected = np.prod(np.exp(2j * (points - 0.5)) * np.sin(np.pi * points), axis=1)
    assert_allclose([value, u.norm()], [Z / np.pi**4, 1])
    assert_allclose(u(points) / u([0.5, 0.5]), expected, atol=1e-8)

    T = hs.kron(Z * V, V)
    u = (hs.Identity(T.domain) - T).solve(1j)
    assert_allclose(u(points), 1j * scipy.special.hyp0f1(1, Z * points.prod(axis=1)))


def test_the_trace_and_the_norm_of_the_resolvent_of_a_tensor_product():
    K = hs.KernelOperator(lambda y, x: np.exp(1j * (y - x)), X)  # It is an orthogonal projection.
    Id = hs.Identity(hs.kron(K, K).domain)
    resolvent = (Id - Z * hs.kron(K, K)).inv() - Id
    assert_allclose([resolvent.trace(), resolvent.norm()], [Z / (1 - Z), abs(Z / (1 - Z))])


def test_an_equation_of_the_first_kind_with_exact_data():
    u = split(lambda y, x: (x < y) * np.exp(1j * x)).lstsq(lambda y: np.exp(Z * y) - 1)
    assert_allclose(u(POINTS), Z * np.exp((Z - 1j) * POINTS), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::hsops.ConvergenceWarning")
def test_the_truncation_of_an_ill_posed_problem_does_not_depend_on_the_phase_of_its_data():
    K = hs.KernelOperator(lambda y, x: np.exp(-((x - y) ** 2)), X)
    g = K @ np.ones(X.dim)
    assert_allclose(K.lstsq(1j * g), 1j * K.lstsq(g), atol=1e-8)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("frequency", [0, 2j], ids=["real kernel", "complex kernel"])
def test_a_penalty_on_a_derivative_agrees_with_a_stacked_matrix(frequency, order):
    K = hs.KernelOperator(lambda y, x: np.exp(frequency * x * y - 3 * (x - y) ** 2 + x), X)
    g, roots = X.element(lambda y: np.exp(Z * y)), np.sqrt(X.weights)[:, None]
    basis = [np.polynomial.Legendre.basis(k, [0, 1]) for k in range(X.dim)]
    P, D = (np.transpose([p.deriv(m)(X.nodes) for p in basis]) for m in (0, order))
    stacked = np.vstack([roots * (K @ P), 0.01 * roots * D])
    data = np.append(roots[:, 0] * g.values, np.zeros(X.dim))
    expected = P @ np.linalg.lstsq(stacked, data)[0]
    assert_allclose(K.lstsq(g, damp=0.01, order=order).values, expected, rtol=1e-7)
    noise = (K @ X.element(expected) - g).norm()
    assert_allclose(K.lstsq(g, noise=noise, order=order).values, expected, rtol=1e-6)


def test_least_squares_tell_a_complex_null_vector_from_growth():
    # The null vector has the square exp(4 pi i y), whose integral is zero.
    K = hs.KernelOperator(lambda y, x: np.exp(2j * np.pi * (y - x)), X)
    assert_allclose((Id - K).lstsq(lambda y: 1 + np.exp(2j * np.pi * y))(POINTS), 1)


@pytest.mark.parametrize("space", [X, hs.L2.laguerre(24)], ids=["interval", "half-line"])
def test_a_complex_multiplier_must_not_vanish_between_the_nodes(space):
    with pytest.raises(hs.SingularError, match=r"vanishes near 0\.37\b"):
        multiplication(lambda x: (x - 0.37) * (1j + x), space).solve(1)


@pytest.mark.filterwarnings("ignore:The nodes of")
def test_a_complex_multiplier_may_pass_close_to_zero_or_jump_across_it():
    g = multiplication(lambda x: x - 0.37 + 1e-3j)
    assert_allclose(g.solve(1)(POINTS), 1 / (POINTS - 0.37 + 1e-3j))
    step = multiplication(lambda x: 1j * np.sign(x - 0.4), hs.L2(0, 1, 4, breaks=[0.4]))
    assert_allclose(step.solve(1)([0.2, 0.6]), [1j, -1j])


def circle():
    return multiplication(lambda x: np.exp(3j * x) * (1 + x))


ESSENTIAL = {
    "curve": lambda K: circle() + K,
    "real multiplier": lambda K: multiplication(lambda x: x * (1 - x)) - (1 + 1j) * K,
    "Hermitian": lambda K: multiplication(lambda x: x + 0j) - K,
    "system": lambda K: hs.block([[K, circle()], [Id, K]]),
    "real system": lambda K: hs.block([[K, multiplication(lambda x: -1 - x)], [Id, K]]),
}


@pytest.mark.parametrize("name", ESSENTIAL)
def test_a_value_in_the_essential_spectrum_warns(name):
    with pytest.warns(hs.ConvergenceWarning, match="may be no eigenvalue"):
        ESSENTIAL[name](hs.KernelOperator(0.01, X)).eig(1)


def test_a_value_away_from_the_essential_spectrum_does_not_warn():
    # It solves the equation: integral of 1 / (value - i x) dx = 1 / Z.
    values, _ = (multiplication(lambda x: 1j * x) + Z * hs.KernelOperator(1, X)).eig(1)
    assert_allclose(values, 1j / (1 - np.exp(-1j / Z)))


def test_a_complex_inverse_can_be_pickled():
    inverse = (Id - Z * split(twisted_bridge)).inv()
    assert_allclose(pickle.loads(pickle.dumps(inverse)) @ X.nodes, inverse @ X.nodes)
