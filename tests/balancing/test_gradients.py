"""`nearest` and `rescale` in JAX and PyTorch, against finite differences in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy import nan
from numpy.testing import assert_allclose

import hsops as hs

from zoo import seeds

T = np.array([[0.5, 0.3, -2], [0.2, 0.4, 0.5], [0.1, 0.3, 0.6]])
SLOPES = np.array([[2, -2, 0], [-1, 1, 0], [-1, 1, 0]]) / 6
QUIET = {"inconsistent": "reconcile"}
FIXED = np.arange(12).reshape(3, 4) == 5
HOLE = np.where(FIXED, nan, 1)

#: Each takes positive arrays of shapes (3, 4), (3, 4), (3,) and (4,).
CALLS = {
    "closed form": lambda T, V, s, r: hs.nearest(T, rows=s, cols=r, **QUIET),
    "bounds": lambda T, V, s, r: hs.nearest(
        4 * T, rows=s + 3, cols=r + 2, lower=V[0] / 4, upper=V + 1, variance=V, **QUIET
    ),
    "weights": lambda T, V, s, r: hs.nearest(
        T, rows=s, cols=r, e=[1, -2, 0, 3], f=[0.5, 0, 1], variance=T, fixed=FIXED, **QUIET
    ),
    "one side": lambda T, V, s, r: hs.nearest(4 * T, rows=s[0], lower=0),
    "totals": lambda T, V, s, r: hs.nearest(
        T,
        rows=hs.Totals(s * np.array([1, nan, 1]), variance=V[:, 0] * np.array([0, 1, 1]) + 1e-3),
        cols=hs.Totals(lower=r, upper=r + V[1]),
    ),
    "missing": lambda T, V, s, r: hs.nearest(T * HOLE, rows=s, cols=r, skipna=True, **QUIET),
    "stack": lambda T, V, s, r: hs.rescale(T * V[:2, :1, None], rows=s[:, None], cols=r, **QUIET),
    "signs": lambda T, V, s, r: hs.rescale(
        T * np.array([1, 1, -1, 1]) * (1 - np.eye(3, 4)),
        rows=s + 3,
        cols=r + np.array([4, 4, -6, 4]),
        fixed=FIXED,
        **QUIET,
    ),
    "logarithms": lambda T, V, s, r: hs.rescale(3 * T, rows=s, cols=r, log=True, **QUIET),
    "K-way nearest": lambda T, V, s, r: hs.nearest(
        4 * T.reshape(3, 2, 2),
        margins={(1, 0): V[:2, :3] + 1, (1, 2): r.reshape(2, 2) + 2},
        lower=0,
        **QUIET,
    ),
    "K-way rescale": lambda T, V, s, r: hs.rescale(
        T.reshape(3, 2, 2),
        margins={0: s + 2, (2, 1): r.reshape(2, 2) + 2, (): 10 + V[0, 0]},
        **QUIET,
    ),
}


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=4)
@given(seed=seeds)
def test_gradients_against_finite_differences(name, seed):
    rng = np.random.default_rng(seed)
    point = [rng.uniform(0.5, 1.5, shape) for shape in ((3, 4), (3, 4), 3, 4)]
    weights = rng.normal(size=CALLS[name](*point).x.shape)

    def loss(xp, *arrays):
        found = CALLS[name](*arrays)
        return xp.nansum(weights * found.x) + (0 if found.rows is None else found.rows.ravel()[1])

    gradients = jax.grad(loss, range(1, 5))(jnp, *point)
    for k, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        ahead, behind = (loss(np, *point[:k], point[k] + h, *point[k + 1 :]) for h in (step, -step))
        # A NaN in the test's own product comes back through the chain rule.
        assert np.nansum(gradient * step) == pytest.approx((ahead - behind) / 2, abs=2e-11)


def corner(T, rows=1.0):
    return hs.nearest(T, rows=rows, cols=1, lower=0).x[0, 0]


def test_under_jit_and_vmap():
    assert_allclose(jax.grad(corner)(T), SLOPES, atol=1e-12)
    assert_allclose(
        jax.jit(jax.vmap(jax.grad(corner)))(np.stack([T, T + 1])), [SLOPES] * 2, atol=1e-12
    )
    found = jax.jit(lambda T: hs.rescale(T, rows=1, cols=1, log=True))(T.astype("f4"))
    assert isinstance(found.x, jax.Array)
    assert (found.x.dtype, bool(found.converged)) == (np.float32, True)
    assert_allclose(found.x, hs.rescale(T, rows=1, cols=1, log=True).x, rtol=1e-5)


def test_an_infeasible_problem_raises_or_under_jit_gives_nan():
    rows = jnp.array([4.0, 0, -1])
    with pytest.raises(hs.InfeasibleError):
        jax.grad(corner)(T, rows)
    with pytest.warns(hs.ConvergenceWarning, match="row 2 needs -1.*NaN"):
        value, gradient = jax.block_until_ready(jax.jit(jax.value_and_grad(corner))(T, rows))
    assert np.isnan(value)
    assert np.isnan(gradient).all()


def test_what_has_no_gradient_says_so():
    with pytest.raises(TypeError, match="no gradients for e and f"):
        jax.grad(lambda e: hs.nearest(T, rows=1, e=e).x.sum())(np.ones(3))
    with pytest.raises(TypeError, match="duals have no gradients"):
        jax.grad(lambda T: hs.rescale(T, rows=1, log=True).duals[0][0])(T)
    with pytest.raises(TypeError, match="step function"):
        jax.grad(lambda T: hs.nearest(T, rows=1, integer=True).x.sum())(T)


def test_a_missing_cell_has_a_gradient_of_zero():
    for method in hs.nearest, hs.rescale:
        gradient = jax.grad(lambda T, f=method: f(T, rows=1, skipna=True).x[1, 0])(HOLE)
        assert np.isfinite(gradient).all()
        assert gradient[1, 1] == 0


def test_a_callback_keeps_the_smallest_floats():
    tiny = jax.jit(lambda T: hs.rescale(T, rows=1, cols=1).x)(np.full((2, 2), 1e-310))
    assert_allclose(tiny, 0.5)


def test_pytorch():
    torch = pytest.importorskip("torch")
    assert_allclose(
        torch.func.vmap(torch.func.grad(corner))(torch.tensor(np.stack([T, T]))),
        [SLOPES] * 2,
        atol=1e-12,
    )
    point = [torch.tensor(a, requires_grad=True) for a in (T, np.ones(3))]
    assert torch.autograd.gradcheck(
        lambda T, s: hs.rescale(T, rows=s, cols=1, log=True, **QUIET).x, point
    )
    assert hs.nearest(torch.ones(2, 2), rows=1).x.dtype == torch.float32
