"""Every result, of every kind of operator, in every kind of space, is right or warns.

And if the nodes resolve the problem, it is right and does not warn. The witness is Nyström's method
in plain NumPy, on far more nodes. To test a new method, operator or space, add it to its table.
"""

import functools
import warnings
import zlib
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import aslinearoperator

import hsops as hs

from zoo import UserOperator


def composite_gauss(count, order=12):
    t, w = np.polynomial.legendre.leggauss(order)
    nodes = (np.arange(count)[:, None] + (t + 1) / 2) / count
    return nodes.ravel(), np.tile(w / 2 / count, count)


def weighted_rule(density, a, b, count=16):
    t, w = composite_gauss(count)
    return a + (b - a) * t, (b - a) * w * density(a + (b - a) * t)


def half_line():
    t, w = composite_gauss(16)
    return t / (1 - t), w / (1 - t) ** 2


def square():
    t, w = composite_gauss(1, 15)
    return np.stack(np.meshgrid(t, t), axis=-1).reshape(-1, 2), np.outer(w, w).ravel()


class Setting(NamedTuple):
    """A space with enough nodes and with too few, and the witness's own rule for its measure."""

    many: hs.HilbertSpace
    few: hs.HilbertSpace
    rule: tuple
    variable: object = lambda x: x  # One number of order 1 for each point.
    envelope: object = lambda x: 1  # Makes functions square-summable.


SPACES = {
    "interval": Setting(hs.L2(0, 1, 32), hs.L2(0, 1, 5), composite_gauss(25)),
    "breaks": Setting(
        hs.L2(0, 1, 20, breaks=[0.3]), hs.L2(0, 1, 3, breaks=[0.3]), composite_gauss(25)
    ),
    "weight": Setting(
        hs.L2(0, 1, 32, weight=np.exp),
        hs.L2(0, 1, 4, weight=np.exp),
        weighted_rule(np.exp, 0, 1, 25),
    ),
    "hermite": Setting(
        hs.L2.hermite(40),
        hs.L2.hermite(4),
        weighted_rule(lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi), -9, 9),
        lambda x: x / 6,
    ),
    "laguerre": Setting(
        hs.L2.laguerre(40),
        hs.L2.laguerre(4),
        weighted_rule(lambda x: np.exp(-x), 0, 40),
        lambda x: x / 12,
    ),
    "half-line": Setting(
        hs.L2(0, np.inf, 32, scale=1 / 4),
        hs.L2(0, np.inf, 5, scale=1 / 4),
        half_line(),
        lambda x: np.arctan(x) / 1.6,
        lambda x: 0.8 / np.hypot(1, x),
    ),
    "square": Setting(
        hs.L2.tensor(hs.L2(0, 1, 10), hs.L2(0, 1, 10)),
        hs.L2.tensor(hs.L2(0, 1, 2), hs.L2(0, 1, 3)),
        square(),
        lambda p: (p[..., 0] + p[..., 1]) / 3,
    ),
    "sequences": Setting(
        hs.Sequences(64),
        hs.Sequences(5),
        (np.arange(120.0), np.ones(120)),
        lambda i: i / 9,
        lambda i: 0.6 ** (i + 1),
    ),
}


class Case:
    """Some functions with random frequencies, on a space and at the nodes of the witness.

    If they are complex, they are the real ones times phases that vary from point to point.
    """

    def __init__(self, setting, resolved, rng, dtype):
        self.X, (self.x, self.w) = setting.many if resolved else setting.few, setting.rule
        t, size = setting.variable, setting.envelope
        a, b, c = rng.uniform(2, 4, 3) * (1 if resolved else rng.uniform(1, 4))
        self.i = i = 1j if dtype is complex else 0
        self.t, self.f = t, lambda x: size(x) * (1.5 + np.sin(c * t(x))) * np.exp(i * t(x))
        self.k = lambda y, x: (
            size(y)
            * size(x)
            * np.exp(i * (1 + t(y) - t(x) / 2))
            * (np.cos(a * (t(y) - t(x))) + np.sin(b * t(y)) * np.cos(t(x)) / 2)
            / 3
        )
        self.K, self.cells = hs.KernelOperator(self.k, self.X), self.at_nodes(self.k)
        # Stored values count as exact, so they are those of a function that any nodes resolve.
        is_sequence = isinstance(self.X, hs.Sequences)
        if is_sequence:
            self.line = lambda j: (1.0 + i * j) * (j < 2)
        else:
            self.line = lambda x: size(x) * (1 + (1 - i) * t(x))
        self.v = self.X.element(self.line)

    def at_nodes(self, k):
        return k(self.x[:, None], self.x[None])

    def rank_one(self):
        return np.outer(self.line(self.x), self.line(self.x).conj()) / 9

    def plus_matrix(self, convert):
        matrix = hs.RankOne(self.v, self.v / 9).to_matrix()
        return self.K + convert(matrix), self.cells + self.rank_one()


def projected(case):
    T = hs.project(case.K, rows=0, e=case.f)
    e = case.f(case.x)
    return T, case.cells - np.outer(case.cells @ (case.w * e), e.conj()) / (case.w @ abs(e) ** 2)


def multiplied(case):
    if isinstance(case.X, hs.Sequences):
        pytest.skip("A multiplier is not known beyond the truncation.")
    return hs.Multiplication(case.v / 2) @ case.K, case.line(case.x)[:, None] / 2 * case.cells


def resolvent(case):
    Id = hs.Identity(case.X)
    with warnings.catch_warnings(action="ignore"):  # Whatever uses it must warn again.
        T = (Id - case.K).inv() - Id
    return T, np.linalg.solve(np.eye(len(case.w)) - case.cells * case.w, case.cells)


def split(case):
    if case.X not in (SPACES["interval"].many, SPACES["interval"].few):
        pytest.skip("One interval is enough for these expensive kernels.")

    def k(y, x):
        return case.k(y, x) * (1 + abs(y - x) ** 3)

    return hs.KernelOperator(k, case.X, singular="diagonal"), case.at_nodes(k)


def corner_of_system(case):
    Id, K = hs.Identity(case.X), case.K
    with warnings.catch_warnings(action="ignore"):  # Whatever uses it must warn again.
        inverse = hs.block([[-K, Id], [Id, -K]]).inv()
    T = hs.block([[Id, 0 * K]]) @ inverse @ hs.block([[Id], [0 * K]])
    M = case.cells * case.w
    return T, np.linalg.solve(np.eye(len(M)) - M @ M, case.cells)


def weakly_singular(case):
    """Return a Hilbert-Schmidt product, whose first factor keeps smooth functions smooth."""
    if case.X not in (SPACES["interval"].many, SPACES["interval"].few):
        pytest.skip("One interval is enough for these expensive kernels.")
    A = hs.WeaklySingularOperator(lambda y, x: (x < y) * np.sqrt(y / abs(y - x)), case.X)
    # (A u)(y) is y times the integral of u(y s) / sqrt(1 - s), which takes a Gauss-Jacobi rule.
    t, w = scipy.special.roots_jacobi(24, -0.5, 0)
    y = case.x[:, None]
    cells = sum(v * y * case.k(y * s, case.x) for s, v in zip((t + 1) / 2, w / 2**0.5, strict=True))
    return A @ case.K, cells


def tensor_product(case):
    if case.X not in (SPACES["square"].many, SPACES["square"].few):
        pytest.skip("Its spaces are tensor products.")

    def k(y, x):
        return np.cos(2 * y - x) * np.exp(case.i * y - y * x)

    orders = [len(np.unique(coordinate)) for coordinate in case.X.nodes.T]
    A, B = (hs.KernelOperator(k, hs.L2(0, 1, n)) for n in orders)
    cells = case.at_nodes(lambda y, x: k(y[..., 0], x[..., 0]) * k(x[..., 1], y[..., 1]).conj())
    return hs.kron(A, B.H), cells


# Each gives an operator, and its kernel at the nodes of the witness.
OPERATORS = {
    "kernel": lambda case: (case.K, case.cells),
    "adjoint": lambda case: (-case.K.H, -case.cells.conj().T),
    "product": lambda case: (case.K @ case.K.H, case.cells * case.w @ case.cells.conj().T),
    "low rank": lambda case: (
        case.K @ hs.RankOne(case.v, case.v / 9),
        case.cells * case.w @ case.rank_one(),
    ),
    "dense": lambda case: case.plus_matrix(lambda M: hs.MatrixOperator(M, case.X, case.X)),
    "sparse": lambda case: case.plus_matrix(
        lambda M: hs.MatrixOperator(scipy.sparse.csr_array(M), case.X, case.X)
    ),
    "matrix-free": lambda case: case.plus_matrix(
        lambda M: hs.MatrixOperator(aslinearoperator(M), case.X, case.X)
    ),
    "subclass": lambda case: case.plus_matrix(lambda M: UserOperator(M, case.X, case.X)),
    "projected": projected,
    "multiplied": multiplied,
    "resolvent": resolvent,
    "system": corner_of_system,
    "split": split,
    "tensor product": tensor_product,
    "weakly singular": weakly_singular,
}


class Witness:
    """The matrix of an operator, and two functions, in orthonormal coordinates."""

    def __init__(self, case, cells):
        roots = np.sqrt(case.w)
        self.M, self.Id = roots[:, None] * cells * roots, np.eye(len(roots))
        self.f, self.v = roots * case.f(case.x), roots * case.line(case.x)
        self.U, self.s, self.Vh = np.linalg.svd(self.M)

    def summarise(self, u):
        return [np.linalg.norm(u), np.vdot(u, self.v) / np.linalg.norm(self.v)]

    def filtered(self, factors, b):
        return (b @ self.U.conj() * factors) @ self.Vh.conj()

    @functools.cached_property
    def cutoff(self):
        """A relative size in the gap after the first singular value."""
        return np.sqrt(max(self.s[1] / self.s[0], 1e-3))


def summarise(case, u):
    """Return the norm of a function, and its component along case.v."""
    return [u.norm(), u.inner(u.space.element(case.line)) / case.v.norm()]


def applied(case, T):
    return summarise(case, T @ T.domain.element(case.line))


def second_kind(T):
    return hs.Identity(T.domain) - T


# Each is a call, and the same result from the witness.
RESULTS = {
    "solve": (
        lambda T, case, W, **tol: summarise(case, second_kind(T).solve(case.f, **tol)),
        lambda W: W.summarise(np.linalg.solve(W.Id - W.M, W.f)),
    ),
    "inv": (
        lambda T, case, W, **tol: applied(case, second_kind(T).inv(**tol)),
        lambda W: W.summarise(np.linalg.solve(W.Id - W.M, W.v)),
    ),
    "lstsq": (
        lambda T, case, W, **tol: summarise(case, T.lstsq(case.f, damp=0.05, **tol)),
        lambda W: W.summarise(W.filtered(W.s / (W.s**2 + 0.05**2), W.f)),
    ),
    "lstsq, second kind": (
        lambda T, case, W, **tol: summarise(case, second_kind(T).lstsq(case.f, **tol)),
        lambda W: W.summarise(np.linalg.solve(W.Id - W.M, W.f)),
    ),
    "pinv": (
        lambda T, case, W: T.pinv(W.cutoff).norm(),
        lambda W: 1 / W.s[0],
    ),
    "eig": (
        lambda T, case, W, **tol: abs(T.eig(1, **tol).values),
        lambda W: abs(np.linalg.eigvals(W.s[:40, None] * W.Vh[:40] @ W.U[:, :40])).max(),
    ),
    "svd": (lambda T, case, W, **tol: T.svd(2, **tol).values, lambda W: W.s[:2]),
    "opnorm": (lambda T, case, W, **tol: T.opnorm(**tol), lambda W: W.s[0]),
    "det": (
        lambda T, case, W, **tol: second_kind(T).det(**tol),
        lambda W: np.linalg.det(W.Id - W.M),
    ),
    "slogdet": (
        lambda T, case, W, **tol: second_kind(-T).slogdet(**tol),
        lambda W: np.linalg.slogdet(W.Id + W.M),
    ),
    "compress": (lambda T, case, W: T.compress(1e-4).norm(), lambda W: np.linalg.norm(W.s)),
    "kernel_trace": (lambda T, case, W: T.kernel_trace(), lambda W: np.trace(W.M)),
    "kernel_norm": (lambda T, case, W: T.kernel_norm(), lambda W: np.linalg.norm(W.s)),
}
WITHOUT_TOL = {"pinv", "compress", "kernel_trace", "kernel_norm"}


def failures_of(space, operator, resolved, seed=0, tol=None, dtype=float):
    """Return what goes wrong with each result for one operator."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{space} {operator}".encode())])
    case = Case(SPACES[space], resolved, rng, dtype)
    T, cells = OPERATORS[operator](case)
    W, failures = Witness(case, cells), []
    for name, (call, witness) in RESULTS.items():
        if tol and name in WITHOUT_TOL:
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = call(T, case, W, **({"tol": tol} if tol else {}))
        expected = np.array(witness(W))
        error = np.abs(result - expected).max() / np.abs(expected).max()
        allowed = 1e-6 if resolved or name.startswith("kernel") else 10 * tol if tol else 3e-3
        if caught and (resolved or tol):
            failures.append(f"{name} warns: {caught[0].message}")
        elif not caught and not error <= allowed:
            failures.append(f"{name} is off by {error:.0e} with no warning")
    return failures


@pytest.mark.parametrize("resolved", [True, False], ids=["resolved", "unresolved"])
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("space", SPACES)
def test_a_result_is_right_or_warns(space, operator, resolved):
    assert failures_of(space, operator, resolved) == []


@pytest.mark.parametrize(
    ("space", "operator"),
    [
        *((space, "kernel") for space in SPACES),
        *(("interval", T) for T in ("product", "projected", "resolvent", "split")),
        ("square", "tensor product"),
    ],
)
def test_tol_refines_a_mesh_with_too_few_nodes(space, operator):
    assert failures_of(space, operator, resolved=False, tol=1e-6) == []


# Complex data take the same paths, so each space is tried with only a few operators.
@pytest.mark.parametrize("resolved", [True, False], ids=["resolved", "unresolved"])
@pytest.mark.parametrize(
    ("space", "operator"),
    [
        ("interval", "split"),
        ("interval", "system"),
        ("breaks", "resolvent"),
        ("weight", "projected"),
        ("hermite", "adjoint"),
        ("hermite", "subclass"),
        ("laguerre", "product"),
        ("laguerre", "sparse"),
        ("half-line", "multiplied"),
        ("half-line", "dense"),
        ("square", "tensor product"),
        ("sequences", "low rank"),
        ("sequences", "matrix-free"),
    ],
)
def test_a_complex_result_is_right_or_warns(space, operator, resolved):
    assert failures_of(space, operator, resolved, dtype=complex) == []


def test_tol_refines_the_mesh_for_complex_data():
    assert failures_of("breaks", "kernel", resolved=False, tol=1e-6, dtype=complex) == []
