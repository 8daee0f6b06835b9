"""What an equation needs to know of a tensor product, beyond the solver of its linear system.

For Nyström's formula, ``((A (x) B) u)(y1, y2)`` is ``sum(a_i(y1) b_j(y2) u[i, j])``. Here ``a_i``
is the image of basis function ``i`` under ``A``, so only integrals in one variable are needed.
The trace of a resolvent is the sum of its eigenvalues. If the factors are self-adjoint, those give
its norm and its singular values too.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import Form
from hsops.algebra._kronecker import Kronecker, as_shifted_separable
from hsops.algebra._norms import orthogonal_eigenvalues, trace_of_term
from hsops.algebra._scalars import phases
from hsops.algebra._spectral import Triplets, discrete_triplets, triplets_from_action
from hsops.equations._inverse import Inverse
from hsops.equations._invertibility import require_bounded_inverse
from hsops.equations._kronecker_solvers import InSchurBases
from hsops.equations._nystrom import integral_at
from hsops.errors import SingularError
from hsops.spaces._sampling import Points
from hsops.spaces._space import rule_of
from hsops.spaces._tensor_rule import AxisMap, RowsAt, apply_by_axes, evaluate_by_axes, split_points

_MAX_BASIS_SIZE = 4096  # The images under a factor with more nodes than this are interpolated.


@require_bounded_inverse.register
def _(S: Kronecker) -> None:
    for A in S.parts:
        try:
            require_bounded_inverse(A)
        except SingularError as error:
            raise SingularError(f"A factor of the tensor product has no inverse: {error}") from None


def _schur_solver(T: Inverse) -> InSchurBases | None:
    solver = T.solver if as_shifted_separable(T.S) else None
    return solver if isinstance(solver, InSchurBases) else None


@trace_of_term.register
def _(T: Inverse) -> complex:
    solver = _schur_solver(T)
    if solver is None:
        return trace_of_term.dispatch(Form)(T)
    trace = complex(np.sum(1 / solver.eigenvalues()))
    return trace if T.is_complex else trace.real


@orthogonal_eigenvalues.register
def _(T: Inverse) -> Array | None:
    solver = _schur_solver(T)
    return 1 / solver.eigenvalues() if solver and solver.is_diagonal else None


@discrete_triplets.register
def _(T: Inverse, k: int) -> Triplets:
    # The largest values may cluster at the reciprocal of the shift, where ARPACK is slow.
    values, solver = orthogonal_eigenvalues(T), _schur_solver(T)
    if values is None or solver is None:
        return triplets_from_action(T, k)
    positions = np.argsort(-np.abs(values), kind="stable")[:k]
    values, right = values[positions], solver.schur_vectors(positions)
    return Triplets(phases(values)[:, None] * right, np.abs(values), right)


@integral_at.register
def _(T: Kronecker, u: Array, y: Points) -> Array:
    # A factor either takes part in the evaluation, or is applied first and then interpolated.
    maps: list[AxisMap] = []
    rows_at: list[RowsAt] = []
    shapes = []
    for A in T.parts:
        if A.approximate and A.domain.dim <= _MAX_BASIS_SIZE:
            maps.append(np.asarray)
            shapes.append((A.domain.dim, A.domain.dim))
            rows_at.append(partial(_images_of_basis, A))
        else:
            maps.append(A.apply)
            shapes.append(A.shape)
            rows_at.append(rule_of(A.codomain).basis)
    values = apply_by_axes(maps, shapes, u)
    coordinates = split_points(y, [rule_of(A.codomain) for A in T.parts])
    sizes = [size for size, _ in shapes]
    return evaluate_by_axes(rows_at, sizes, values, [points.array for points in coordinates])


def _images_of_basis(A: Form, points: Array) -> Array:
    """Return the image of each basis function, with a row for each point."""
    return integral_at(A, np.eye(A.domain.dim), rule_of(A.codomain).points(points)).T
