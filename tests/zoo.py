"""One of every kind of space and operator. A new kind is tested by adding it here."""

import warnings

import numpy as np
import pylops
import scipy.linalg
import scipy.sparse
from hypothesis import strategies as st
from numpy.linalg import inv, matrix_power
from scipy.sparse.linalg import aslinearoperator

import hsops as hs


class Differences(hs.HilbertSpace):
    """A user's space, with the norm of the first value and the successive differences."""

    def __init__(self, dim):
        self.dim = dim

    def to_coords(self, x):
        return np.diff(self.element(x).values, prepend=0)

    def from_coords(self, c):
        return self.element(np.cumsum(c))


class UserOperator(hs.HSOperator):
    """A user's operator."""

    def __init__(self, M, X, Y):
        super().__init__(X, Y)
        self.M = M

    def apply(self, x):
        return x @ self.M.T

    def apply_adjoint(self, y):
        return self.domain.riesz_inverse(self.codomain.riesz(y) @ self.M.conj())


def mass_matrix(n):
    return scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / (6 * n)


def _difference_gram(n):
    D = np.eye(n) - np.eye(n, k=-1)
    return D.T @ D


def _gauss_weights(n, length):
    return np.polynomial.legendre.leggauss(n)[1] * length / 2


def _product_gram(n):
    return scipy.linalg.block_diag(mass_matrix(n).toarray(), np.diag([2.0]))


# Each kind returns a space together with its Gram matrix, computed without hsops.
KINDS = {
    "plain": lambda n: (hs.Euclidean(n), np.eye(n)),
    "weighted": lambda n: (
        hs.Euclidean(n, weights=np.arange(n) + 0.5),
        np.diag(np.arange(n) + 0.5),
    ),
    "gram": lambda n: (hs.Euclidean(n, gram=mass_matrix(n)), mass_matrix(n).toarray()),
    "L2": lambda n: (hs.L2(-1, 2, n), np.diag(_gauss_weights(n, 3))),
    "subclass": lambda n: (Differences(n), _difference_gram(n)),
    "product": lambda n: (
        hs.ProductSpace(hs.Euclidean(n, gram=mass_matrix(n)), hs.Euclidean(1, weights=[2])),
        _product_gram(n),
    ),
}

SPACES = {
    **{name: make(5)[0] for name, make in KINDS.items()},
    "sparse gram": hs.Euclidean(300, gram=mass_matrix(300)),
    "breaks": hs.L2(0, 1, 3, breaks=[0.3]),
    "weight": hs.L2(0, 1, 4, weight=np.sqrt),
    "rule": hs.L2.from_rule([[0, 1], [1, 2], [3, 1]], [1, 2, 3]),
    "hermite": hs.L2.hermite(6),
    "laguerre": hs.L2.laguerre(6),
    "half-line": hs.L2(0, np.inf, 3, breaks=[1], scale=2),
    "line": hs.L2(-np.inf, np.inf, 5),
    "tensor": hs.L2.tensor(hs.L2(0, 1, 2), hs.L2.hermite(3)),
    "sequences": hs.Sequences(4),
    "mixed tensor": hs.kron(hs.Identity(KINDS["gram"](2)[0]), hs.Identity(hs.L2(0, 1, 3))).domain,
    "operators": hs.HSSpace(KINDS["gram"](3)[0], hs.L2(0, 1, 2)),
    "operators and vectors": hs.ProductSpace(
        hs.HSSpace(hs.L2(0, 1, 2), hs.L2(0, 1, 3)), hs.L2(0, 1, 2)
    ),
}


def draw(rng, shape, dtype=float):
    """Return a standard normal array, which is real or complex."""
    if dtype is float:
        return rng.standard_normal(shape)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def random_element(X, rng, dtype=float):
    return X.from_coords(draw(np.random.default_rng(rng), X.dim, dtype))


def operators(X, Y, GX, rng, dtype=float):
    """Return operators of every kind from X to Y, each paired with its matrix.

    With ``dtype=complex``, the entries, the kernel, the multiplier and the scalars are complex.
    """
    i = 1j if dtype is complex else 0
    M, N = draw(rng, (2, Y.dim, X.dim), dtype)
    M[np.abs(M) < 0.4] = 0
    B = draw(rng, (X.dim, X.dim), dtype)
    v, w, u, t = (random_element(S, rng, dtype) for S in (Y, Y, X, X))
    y, x = (getattr(S, "nodes", np.arange(S.dim)) for S in (Y, X))
    K = hs.KernelOperator(lambda y, x: np.sin(y + 2 * x) + i * np.cos(3 * y - x), X, Y)
    K_matrix = (np.sin(y[:, None] + 2 * x) + i * np.cos(3 * y[:, None] - x)) @ GX
    R = hs.RankOne(v, u)
    R_matrix = np.outer(v, GX @ u.values.conj())
    sparse = hs.MatrixOperator(scipy.sparse.csr_array(M), X, Y)
    matrix_free = hs.MatrixOperator(pylops.MatrixMult(N, dtype=N.dtype), X, Y)
    Id, square = hs.Identity(X), hs.MatrixOperator(B / 9, X, X)
    g = np.arange(X.dim) + 2.0 + i if X.gram_diagonal is not None else np.ones(X.dim)
    multiplication = hs.Multiplication(X.element(g)) if X.gram_diagonal is not None else Id
    with warnings.catch_warnings(action="ignore", category=hs.ConvergenceWarning):
        inverse = (multiplication + square).inv()  # The nodes do not resolve a random matrix.
        block_inverse = hs.block([[Id, square], [None, Id]]).inv()
    # Two copies of a vector go through a tensor product, and the results are added.
    tensor = hs.kron(K, hs.MatrixOperator([[1, 2], [0, -1]]))
    copies = hs.MatrixOperator(np.kron(np.eye(X.dim), [[1], [1]]), X, tensor.domain)
    total = hs.MatrixOperator(np.kron(np.eye(Y.dim), [1, 1]), tensor.codomain, Y)
    return {
        "subclass": (UserOperator(N, X, Y), N),
        "kernel @ multiplication": (K @ multiplication, K_matrix * g),
        "kernel @ power": (
            K @ ((2 + i) * Id - square) ** 2,
            K_matrix @ matrix_power((2 + i) * np.eye(X.dim) - B / 9, 2),
        ),
        "sparse @ inverse": (sparse @ inverse, M @ inv(np.diag(g) + B / 9)),
        "dense": (hs.MatrixOperator(M, X, Y), M),
        "sparse": (sparse, M),
        "pylops": (matrix_free, N),
        "scipy": (hs.MatrixOperator(aslinearoperator(N), X, Y), N),
        "kernel": (K, K_matrix),
        "rank one": (R, R_matrix),
        "low rank": (hs.LowRank([v, w], [u, t]), R_matrix + np.outer(w, GX @ t.values.conj())),
        "sparse + rank one": ((2 - i) * sparse - R, (2 - i) * M - R_matrix),
        "kernel + free": (K + matrix_free / (4 + i), K_matrix + N / (4 + i)),
        "sparse @ sparse": (sparse @ hs.MatrixOperator(scipy.sparse.coo_array(B), X, X), M @ B),
        "sum @ dense": ((K + R) @ hs.MatrixOperator(B, X, X), (K_matrix + R_matrix) @ B),
        "blocks": (
            hs.block([[K, sparse]]) @ block_inverse @ hs.block([[Id], [Id]]),
            K_matrix @ (np.eye(X.dim) - B / 9) + M,
        ),
        "tensor product": (total @ tensor @ copies, 2 * K_matrix),
        "zero": (K - K, 0 * M),
    }


def square_operators(X, GX, rng, dtype=float):
    """Return invertible operators of every kind on X, each paired with its matrix."""
    i = 1j if dtype is complex else 0
    Id, eye = hs.Identity(X), np.eye(X.dim)
    examples = {"identity": (Id, eye), "scalar": ((i - 3) * Id, (i - 3) * eye)}
    for name, (T, M) in operators(X, X, GX, rng, dtype).items():
        c = (0.4 + 0.1 * i) / (np.linalg.norm(T.to_pylops().todense(), 2) or 1)
        examples[f"identity - {name}"] = Id - c * T, eye - c * M
    (S, M), (T, N) = examples["identity - sparse"], examples["identity - pylops"]
    examples["product"] = S @ T, M @ N
    examples["inverse"] = S.inv(), inv(M)
    examples["power"] = T**-2, inv(N @ N)
    if X.gram_diagonal is not None:
        g = 2 + np.cos(np.linspace(0, 1, X.dim)) + i * np.linspace(1, 0, X.dim)
        multiplication = hs.Multiplication(X.element(g))
        S, M = examples["identity - low rank"]
        examples["multiplication"] = multiplication, np.diag(g)
        examples["mixed"] = multiplication + S, np.diag(g) + M
    return examples


seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
