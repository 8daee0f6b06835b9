"""The closed forms under the transforms of PyTorch, against a dense pseudoinverse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hsops as hs

from witnesses import dense_projection, several_projection

torch = pytest.importorskip("torch")
# The compiler gives that warning at any graph break.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The .grad attribute")

rng = np.random.default_rng(0)
(T, S), ROWS, COLS = rng.random((2, 3, 4)), np.array([1.0, 2, 3]), np.full(4, 1.5)
PROJECTIONS = {
    "project": lambda T, rows, cols: hs.project(T, rows=rows, cols=cols),
    "set": lambda T, rows, cols: hs.MarginSet(rows, cols).project(T),
    "tensor": lambda T, rows, cols: hs.project_tensor(T, {0: rows, 1: cols}),
}
each_projection = pytest.mark.parametrize("project", PROJECTIONS.values(), ids=PROJECTIONS)
POINT = T, ROWS, COLS


def tensors(*arrays):
    return [torch.tensor(a) for a in arrays]


def jacobian(k):
    """The projection is linear in its three arguments together."""
    units = np.eye(POINT[k].size).reshape(-1, *POINT[k].shape)
    zeros = [0 * a for a in POINT]
    columns = [dense_projection(*zeros[:k], unit, *zeros[k + 1 :]) for unit in units]
    return np.stack(columns, axis=-1).reshape(T.shape + POINT[k].shape)


@each_projection
@pytest.mark.parametrize("transform", ["jacrev", "jacfwd"])
def test_jacobians_for_each_argument_while_the_others_are_tensors(project, transform):
    point = tensors(*POINT)
    for k in range(3):

        def of_one(value, k=k):
            return project(*point[:k], value, *point[k + 1 :])

        assert_allclose(getattr(torch.func, transform)(of_one)(point[k]), jacobian(k), atol=1e-12)


@each_projection
def test_vmap_over_any_argument(project):
    rows = np.stack([ROWS, ROWS[::-1]])
    expected = [dense_projection(T, target, COLS) for target in rows]
    for table in T, torch.tensor(T):
        batched = torch.vmap(lambda r, table=table: project(table, r, torch.tensor(COLS)))
        assert_allclose(batched(torch.tensor(rows)), expected)
    tables, rows = tensors([T.tolist()] * 2, rows.T.copy())
    result = torch.vmap(project, (0, 1, None))(tables.double(), rows, torch.tensor(COLS))
    assert_allclose(result, expected, atol=1e-6)
    gradients = torch.vmap(torch.func.grad(lambda r: project(T, r, COLS)[0, 0]), 1)(rows)
    assert_allclose(gradients, [jacobian(1)[0, 0]] * 2, atol=1e-12)


def test_vmap_over_weights():
    e = rng.random((2, 4, 2))
    result = torch.vmap(lambda e: hs.project(torch.tensor(T), rows=1, e=e))(torch.tensor(e))
    assert_allclose(result.numpy() @ e, 1)
    result = torch.vmap(lambda e: hs.project(T, rows=1, e=e), 1)(torch.tensor(e[0]))
    assert_allclose(np.einsum("kij,jk->ki", result, e[0]), 1)


def test_values_are_checked_under_grad():
    table, rows = tensors(T, ROWS)
    with pytest.warns(hs.InconsistentMarginsWarning) as caught:
        torch.func.grad(lambda r: hs.project(table, rows=r, cols=1).sum())(rows)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match=r"T has NaN at position \(0, 0\)"):
        torch.func.grad(lambda T: hs.project(T * np.nan, rows=rows).sum())(table)


@each_projection
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_gives_a_result_in_single_precision(project, half):
    layer, rows, cols = torch.nn.Linear(4, 4), torch.full([3], 1 / 3), torch.full([4], 1 / 4)
    with torch.autocast("cpu", half):
        result = project(layer(torch.tensor(T).float()), rows.to(half), cols.to(half))
        layer(result).sum().backward()
    assert result.dtype == torch.float32
    assert_allclose(result.detach().sum(axis=1), 1 / 3, rtol=2e-3)
    assert layer.weight.grad.isfinite().all()
    with pytest.warns(hs.InconsistentMarginsWarning):
        project(result, 1.1 * rows.to(half), cols.to(half))


@each_projection
def test_compile(project):
    rows, cols = [0.1, 0.2, 0.7], [0.25] * 4
    compiled = torch.compile(lambda T: project(2 * T, rows, cols) + 1, backend="aot_eager")
    table = torch.tensor(T, requires_grad=True)
    (result := compiled(table))[0, 0].backward()
    assert_allclose(result.detach(), dense_projection(2 * T, rows, cols) + 1)
    assert_allclose(table.grad, 2 * jacobian(0)[0, 0], atol=1e-12)


def test_compile_with_several_vectors():
    e = rng.random((4, 2))
    given = {"rows": S @ e, "cols": S.sum(axis=0)[:, None], "e": e, "f": np.ones((3, 1))}
    compiled = torch.compile(lambda T: hs.project(T, **given), backend="eager")
    assert_allclose(compiled(torch.tensor(T)), several_projection(T, **given))


def test_fullgraph_is_refused_with_the_reason():
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match="Do not pass fullgraph=True"):
        torch.compile(lambda T: hs.project(T, rows=1), backend="eager", fullgraph=True)(
            torch.tensor(T)
        )


def test_an_export_follows_its_targets():
    class Layer(torch.nn.Module):
        def forward(self, T, rows):
            return hs.project(T, rows=rows, cols=1.5)

    exported = torch.export.export(Layer(), tuple(tensors(S, np.full(3, 2.0)))).module()
    assert_allclose(exported(*tensors(T, ROWS)), dense_projection(*POINT))


def test_operators_take_tensors_with_a_lazy_conjugate_or_negation():
    M = T + 1j * S
    (tensor,) = tensors(M)
    assert_allclose(hs.MatrixOperator(tensor.mH).to_matrix(), M.conj().T)
    assert_allclose(hs.MatrixOperator(tensor.conj().imag).to_matrix(), -S)
    assert_allclose(hs.MatrixOperator(M) @ tensor[0].conj(), M @ M[0].conj())
