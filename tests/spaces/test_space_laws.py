import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import hsops as hs

from zoo import KINDS, SPACES, Differences, draw, mass_matrix, random_element

every_space = pytest.mark.parametrize("X", SPACES.values(), ids=SPACES)


@every_space
def test_coordinates_are_a_linear_isometry(X):
    x, y = X.random(1), X.random(2)
    c, d = X.to_coords(x), X.to_coords(y)
    assert c.shape == (X.dim,)
    assert X.inner(x, y) == pytest.approx(c @ d)
    assert x.norm() == pytest.approx(np.linalg.norm(c))
    assert_allclose(X.to_coords(np.float64(2) * x - y / 4), 2 * c - d / 4, atol=1e-12)
    assert (X.from_coords(c) - x).norm() < 1e-12
    assert X.zero().norm() == 0


@every_space
def test_complex_elements_have_a_hermitian_inner_product(X):
    c, d = draw(np.random.default_rng(0), (2, X.dim), complex)
    x, y, real = X.from_coords(c), X.from_coords(d), X.random(1)
    assert X.inner(x, y) == pytest.approx(np.vdot(c, d))
    assert (2j * x).inner(real) == pytest.approx(-2j * np.vdot(c, X.to_coords(real)))
    assert x.norm() == pytest.approx(np.linalg.norm(c))
    assert_allclose(X.to_coords(np.complex128(2j) * x - y / 4j), 2j * c - d / 4j, atol=1e-12)
    assert_allclose(X.riesz_inverse(X.riesz(c)), c)
    assert (type(real.inner(real)), type(x.inner(x)), type(x.norm())) == (float, complex, float)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_inner_product_is_that_of_the_gram_matrix(kind, dtype):
    X, G = KINDS[kind](6)
    a, b = draw(np.random.default_rng(0), (2, X.dim), dtype)
    assert X.inner(a, b) == pytest.approx(a.conj() @ G @ b)


@pytest.mark.parametrize("count", [3, 1000])  # Many points are interpolated in another way.
@pytest.mark.parametrize("name", ["breaks", "hermite", "half-line", "tensor"])
def test_a_complex_function_is_interpolated_by_parts(name, count):
    X = SPACES[name]
    z = random_element(X, 0, complex)
    points = np.random.default_rng(1).random((count, *X.nodes.shape[1:]))
    real, imag = X.element(np.real(z)), X.element(np.imag(z))
    assert_allclose(z(points), real(points) + 1j * imag(points))
    assert type(z(points[0])) is complex


def test_pointwise_operations_take_complex_numbers():
    X = hs.L2(0, np.pi, 24)
    wave = X.element(lambda x: np.exp(1j * x))
    assert X.inner(1, wave) == pytest.approx(2j)
    assert (wave**2 * wave + 1j)(0.5) == pytest.approx(np.exp(1.5j) + 1j)
    assert (1j / wave - X.element(np.conj(wave)) * 1j).norm() < 1e-14
    assert (X.element(np.exp) ** 1j - wave).norm() < 1e-14
    assert abs(wave).values.dtype == float


def test_a_large_sparse_gram_matrix_gives_true_adjoints():
    G = scipy.sparse.kron(mass_matrix(20), mass_matrix(20))
    X, rng = hs.Euclidean(400, gram=G), np.random.default_rng(0)
    M, a = rng.standard_normal((400, 400)), rng.standard_normal(400)
    assert X.norm(a) ** 2 == pytest.approx(a @ G @ a)
    assert_allclose(G @ (hs.MatrixOperator(M, X, X).H @ a), M.T @ (G @ a), atol=1e-12)
    assert_allclose(X.to_coords(a), hs.Euclidean(400, gram=G.toarray()).to_coords(a))


@every_space
def test_spaces_compare_by_value_and_survive_pickling(X):
    X.random(0).norm()
    for twin in pickle.loads(pickle.dumps(X)), copy.deepcopy(X):
        assert twin == X
        assert hash(twin) == hash(X)
    assert sum(other == X for other in SPACES.values()) == 1
    assert len(repr(X)) < 100


def test_spaces_with_the_same_inner_product_are_equal():
    assert hs.Euclidean(2) == hs.Euclidean(2, weights=[1, 1]) == hs.Euclidean(2, gram=np.eye(2))
    assert hs.Euclidean(2, weights=[1, 2]) == hs.Euclidean(2, gram=np.diag([1, 2]))
    assert hs.Euclidean(2, weights=[1, 2]) != hs.Euclidean(2, weights=[1, 3])
    assert Differences(3) == Differences(3) != Differences(4)


def test_spaces_and_vectors_are_immutable():
    w = np.ones(2) * 2
    X = hs.Euclidean(2, weights=w)
    x = X.element(w)
    w[:] = 7
    assert x.norm() == pytest.approx(4)
    with pytest.raises(AttributeError, match="immutable"):
        X.dim = 3
    with pytest.raises(ValueError, match="read-only"):
        x.values[0] = 1


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_norms_neither_overflow_nor_underflow(size):
    assert hs.Euclidean(2).norm([3 * size, 4 * size]) / size == pytest.approx(5)


def test_a_product_unpacks_like_a_tuple():
    Y, X = hs.L2(0, 1, 3), hs.Euclidean(2)
    pair = hs.ProductSpace(Y, X).element((lambda t: t, [1, 2]))
    y, x = pair
    assert (len(pair), y.space, x.space, pair[1].space) == (2, Y, X, X)
    assert pair.norm() ** 2 == pytest.approx(1 / 3 + 5)


class WrongInverse(Differences):
    def from_coords(self, c):
        return self.element(c)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: hs.Euclidean(0), ValueError, "at least 1"),
        (lambda: hs.Euclidean(2.5), TypeError, "integer"),
        (lambda: hs.Euclidean(2, weights=[1, 0]), ValueError, "position 1.*positive"),
        (lambda: hs.Euclidean(2, weights=[1, 2, 3]), ValueError, r"\(3,\).*\(2,\)"),
        (lambda: hs.Euclidean(2, weights=1, gram=np.eye(2)), ValueError, "not both"),
        (lambda: hs.Euclidean(2, gram=[[2, 1], [0, 2]]), ValueError, "not symmetric"),
        (lambda: hs.Euclidean(2, gram=[[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: hs.Euclidean(2, gram=np.ones((2, 2))), ValueError, "positive definite"),
        (
            lambda: hs.Euclidean(400, gram=mass_matrix(400) - scipy.sparse.eye_array(400) / 800),
            ValueError,
            "positive definite",
        ),
        (lambda: hs.Euclidean(2).element([1, np.nan]), ValueError, "NaN at position 1"),
        (lambda: hs.Euclidean(2, weights=[1, 1j]), TypeError, "weights is complex"),
        (lambda: hs.Euclidean(2, gram=[[2, 1j], [-1j, 2]]), TypeError, "gram is complex"),
        (lambda: hs.L2(0, 1, weight=lambda x: x + 1j), TypeError, "weight is complex"),
        (lambda: hs.L2(0, 1).zero()(0.5j), TypeError, "points is complex"),
        (lambda: hs.Euclidean(2).element(["1", "2"]), TypeError, "text '1'"),
        (lambda: hs.Euclidean(2).from_coords([1]), ValueError, r"\(1,\).*\(2,\)"),
        (lambda: hs.Euclidean(10**13).zero(), MemoryError, "GB"),
        (lambda: hs.Euclidean(2).zero() + hs.L2(0, 1, 2).zero(), hs.SpaceMismatchError, "L2.*Eucl"),
        (lambda: hs.ProductSpace(hs.Euclidean(2), 3), TypeError, "must be a space"),
        (lambda: WrongInverse(3).inner(1, 1), ValueError, "its inverse"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@dataclass(frozen=True)
class Scaled(hs.HilbertSpace):
    roots: np.ndarray
    dim: int = 2

    def to_coords(self, x):
        return np.diag(self.roots) @ (np.ones(2) * x)

    def from_coords(self, c):
        return c / self.roots


class Slotted(Scaled):
    __slots__ = ("roots",)
    __eq__ = hs.HilbertSpace.__eq__


@pytest.mark.parametrize("kind", [Scaled, Slotted])
def test_a_users_space_may_treat_its_elements_as_arrays(kind):
    X, twin, other = (kind(np.array(roots)) for roots in ([3.0, 2], [3.0, 2], [3.0, 1]))
    assert X.element([1, 2]).inner(twin.element([1, 2])) == pytest.approx(25)
    with pytest.raises(hs.SpaceMismatchError):
        X.zero() + other.zero()


def test_input_that_would_be_silently_ignored_raises():
    with pytest.raises(TypeError, match="subclass HilbertSpace"):
        type("Mine", (hs.Euclidean,), {"to_coords": None})
    with pytest.raises(TypeError, match="no points"):
        hs.ProductSpace(hs.L2(0, 1), hs.L2(0, 1)).element(np.sin)
