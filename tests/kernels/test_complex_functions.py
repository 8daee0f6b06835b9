"""Users' functions with complex values, however they are written."""

import cmath
import math
import pickle
import tracemalloc

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hsops as hs

X = hs.L2(0, 1, 12)
Y, Z = X.nodes[:, None], X.nodes


def wave(y, x):
    return np.exp(3j * y - 2j * x)


@pytest.mark.parametrize(
    ("k", "vectorized", "values"),
    [
        (wave, None, wave(Y, Z)),
        (wave, True, wave(Y, Z)),
        (wave, False, wave(Y, Z)),
        (lambda y, x: cmath.exp(complex(0, 3 * y - 2 * x)), None, wave(Y, Z)),
        (lambda y, x: mpmath.expj(3 * y - 2 * x), None, wave(Y, Z)),
        (lambda y, x: np.complex64(1 + 2j), None, 1 + 2j),
        (lambda y, x: 1e-300j * x + 1, None, 1e-300j * Z + 1),
        (lambda y, x: 1j if x > y else 2, None, np.where(Z > Y, 1j, 2)),
        (2 - 1j, None, 2 - 1j),
    ],
)
def test_complex_kernels_as_people_write_them(k, vectorized, values):
    K = hs.KernelOperator(k, X, vectorized=vectorized)
    for result in K.kernel(Y, Z), K.to_matrix() / X.weights:
        assert_allclose(result.real, np.real(values) + 0 * Y * Z, atol=1e-14)
        assert_allclose(result.imag, np.imag(values) + 0 * Y * Z, rtol=1e-12)


def test_a_complex_function_of_arrays_is_not_looped_over():
    calls = []
    hs.KernelOperator(lambda y, x: calls.append(0) or wave(y, x), hs.L2(0, 1, 100))
    assert len(calls) < 200


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x + 1j * (np.linalg.norm(x - 0.5) < 0.01),
        lambda x: 1 + 1j * (np.linalg.norm(np.asarray(x) - 0.5) < 0.01),
        lambda x: x + complex(np.sum(1j * (abs(x - 0.5) < 0.01))),
    ],
)
def test_a_function_of_one_point_is_detected_by_its_imaginary_part(f):
    space = hs.L2(0, 1, 201)
    assert_allclose(space.element(f).values.imag, abs(space.nodes - 0.5) < 0.01)


def test_a_kernel_that_is_real_in_its_first_block_of_rows():
    space = hs.L2(0, 1, 30, breaks=np.linspace(0.1, 0.9, 9))
    K = hs.KernelOperator(lambda y, x: x * np.emath.sqrt(0.9 - y), space)
    exact = np.sqrt(0.9 - space.nodes + 0j) / 2
    assert_allclose((K @ space.element(1)).values, exact, atol=1e-14)
    assert np.iscomplexobj(K.kernel(np.array([0.1]), 0.2))


@pytest.mark.parametrize("kind", ["split", "weakly singular", "at points"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_split_kernel_that_is_complex_only_on_a_part_of_the_square(kind, side):
    # The factor is 1 on one half of the interval and 1j on the other.
    def k(y, x):
        return (x < y) * np.emath.sqrt(side * np.sign(x - 0.5) * (x < y))

    space, t = hs.L2(0, 1, 6, breaks=[0.25, 0.5, 0.75]), np.array([0.2, 0.6, 0.9])
    if kind == "weakly singular":
        K = hs.WeaklySingularOperator(k, space)
    else:
        codomain = hs.L2.from_rule(t, 1) if kind == "at points" else space
        K = hs.KernelOperator(k, space, codomain, singular="diagonal")
    left, right = (1j, 1)[::side]
    exact = left * np.minimum(t, 0.5) + right * np.maximum(t - 0.5, 0)
    assert_allclose((K @ space.element(1))(t), exact, atol=1e-12)


def test_a_kernel_that_is_complex_only_between_its_first_nodes():
    def k(y, x):
        return np.real_if_close(1 + 1j * (x < 0.02))

    K = hs.KernelOperator(k, hs.L2(0, 1, 4, breaks=[0.5]))
    assert_allclose(K.kernel(0.3, 0.01), 1 + 1j)
    assert K.error() > 0.01


def test_a_complex_kernel_stays_complex_on_nodes_where_it_is_real():
    K = hs.KernelOperator(
        lambda y, x: np.real_if_close(np.exp(x) + 1e-9j * (x == 0.5)), hs.L2(0, 1, 3)
    )
    assert np.iscomplexobj(K.refine(1e-6).to_matrix())


def test_a_change_in_the_imaginary_part_is_detected():
    factor = [1 + 1j]
    K = hs.KernelOperator(lambda y, x: factor[0] * x, X)
    factor[0] = 1 + 2j
    with pytest.raises(ValueError, match="has changed"):
        K.kernel(0.5, 0.5)


def test_a_complex_kernel_can_be_pickled():
    K = pickle.loads(pickle.dumps(hs.KernelOperator(wave, X)))
    assert_allclose(K.H.kernel(0.2, 0.7), np.conj(wave(0.7, 0.2)))


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (complex(0, math.nan), "NaN"),
        (complex(0, math.inf), "infinite"),
        (1j * math.inf, "infinite"),
    ],
)
def test_an_imaginary_part_that_is_not_finite_is_located(bad, words):
    with pytest.raises(ValueError, match=rf"{words} at x = 0\.9"):
        X.element(lambda x: np.where(x > 0.9, bad, 1))


def test_a_weight_must_be_real():
    with pytest.raises(TypeError, match="weight is complex, but must be real"):
        hs.L2(0, 1, weight=lambda x: 1 + 1j * x)


def test_the_memory_for_a_complex_kernel_is_checked(monkeypatch):
    monkeypatch.setattr("hsops._checks._available_memory", lambda: 3e8)
    with pytest.raises(MemoryError, match=r"0\.4 GB"):
        hs.KernelOperator(wave, hs.Euclidean(5000))


def test_a_real_kernel_is_not_copied_for_a_complex_vector():
    space = hs.Euclidean(500)
    K, u = hs.KernelOperator(np.add, space), space.element(1j)
    tracemalloc.start()
    images = K @ u, K.H @ u
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 500**2 / 4
    assert_allclose([v.values[0] for v in images], 1j * 499 * 250)


def test_a_power_of_a_negative_float_is_nan_however_it_is_called():
    space = hs.L2(0, 1, 8)
    with pytest.raises(ValueError, match="is NaN at"):
        hs.KernelOperator(lambda y, x: (x - 2) ** 0.5 if x < y else 0, space)
    with pytest.raises(ValueError, match="is NaN at"):
        space.element(lambda x: (x - 0.1) ** 0.5, vectorized=False)
    assert space.element(lambda x: complex(x - 5) ** 0.5)(1) == pytest.approx(2j)


def test_a_sum_stays_complex_when_its_complex_terms_vanish():
    space = hs.L2(0, 1, 8)
    Id, V = hs.Identity(space), hs.KernelOperator(lambda y, x: x < y, space, singular="diagonal")
    for S in Id + 0j * V @ V, Id + 1j * V - 1j * V:
        assert isinstance(S.det(), complex)
        assert S.det() == pytest.approx(1)
    assert isinstance((Id + 0 * V @ V).det(), float)


@pytest.mark.parametrize("c", [1, 1j])
def test_the_determinant_of_two_copies_is_the_square(c):
    space = hs.L2(0, 1, 32)
    S = hs.Identity(space) + c * hs.KernelOperator(np.minimum, space, singular="diagonal")
    assert hs.kron(hs.Identity(hs.Euclidean(2)), S).det() == pytest.approx(np.cosh(c**0.5) ** 2)
