"""Operators, sparse matrices and PyLops operators.

Their projection keeps their structure: it is the sum of the table and an operator of low rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, DType, Pair, is_sparse, norm
from hsops.algebra._entries import matrix
from hsops.algebra._rules import is_explicit
from hsops.algebra._stored import Dense, Factors, Matrix, matrix_form, read_sparse
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._array_libraries import dtype_of
from hsops.containers._layout import Layout
from hsops.containers._table import Table, Term, Weights, typical_cell
from hsops.containers._targets._two_way import Targets
from hsops.operators._hs_space import HSSpace, as_operator
from hsops.operators._kinds import KernelOperator
from hsops.operators._operator import HSOperator, Operator, form_of, with_recipe, wrap_hs
from hsops.spaces._kinds import Euclidean
from hsops.spaces._sampling import StoredFunction
from hsops.spaces._space import HilbertSpace


class OperatorTable(Table[HSOperator]):
    """An `HSOperator`, or a sparse or matrix-free matrix, which takes the spaces of the weights."""

    def __init__(self, T: object, name: str = "T", *, finite: bool = True) -> None:
        if is_sparse(T):
            operator = wrap_hs(matrix_form(read_sparse(T, name, allow_complex=True, finite=finite)))
        else:
            operator = as_operator(T, name)
        super().__init__(operator, Layout.of(operator.shape), name, T)
        self.space = HSSpace(T.domain, T.codomain) if isinstance(T, Operator) else None
        self._form = form = form_of(operator)
        #: The matrix that the operator wraps, if it does; and the same as a table, if it is dense.
        self._M = form.M if isinstance(form, Matrix) else None
        self._array = ArrayTable(form.M, self.layout) if isinstance(form, Dense) else None

    def between(self, X: HilbertSpace, Y: HilbertSpace) -> HSOperator:
        """Return the table as an operator, once its spaces are known."""
        if self.space or self._M is None:
            return self.data
        return wrap_hs(matrix_form(self._M, X, Y))

    def margins(self, e: Weights, f: Weights) -> Pair:
        if self._array:
            return self._array.margins(e, f)
        T = form_of(self.between(e.space, f.space))
        m, n = self.layout.shape
        # A free side has zero weights and needs no product. So if the columns are free, a
        # matrix-free T needs no adjoint.
        y = T.apply(e.vector) if e.vector.any() else np.zeros((len(e.vector), m))
        x = T.apply_adjoint(f.vector) if f.vector.any() else np.zeros((len(f.vector), n))
        return y, x

    def minus(self, term: Term) -> HSOperator:
        if self._array:
            return _stored_with_recipe(_dense_difference, self, term)
        T = self.between(term.e.space, term.f.space)
        return T + _stored_with_recipe(_negated_term_as_operator, self, term)

    def operator_of(self, term: Term) -> HSOperator:
        """Return a term that was made from this table as an operator, which can be refined."""
        return _stored_with_recipe(_term_as_operator, self, term)

    def target_layout(self, zero: float = 0) -> Layout:
        """Return the layout as it is. The cells are not at hand, so a target needs every label."""
        return self.layout

    def norms(self, space: HSSpace) -> Array:
        """Return the norm, or a random estimate if it would cost a product for each column."""
        T = self.between(space.domain, space.codomain)
        if self._form.dense or is_explicit(self._form):
            return np.asarray(T.norm())
        probe = T.domain.from_coords(np.random.default_rng(0).standard_normal(T.shape[1]))
        return np.asarray((T @ probe).norm())

    def in_numpy(self, caller: str) -> Array:
        raise TypeError(f"{self.name} is sparse or an operator, but {caller} needs a dense array.")

    @property
    def dtype(self) -> DType:
        dtype = dtype_of(self._M)
        return np.result_type(dtype, np.complex64) if self._form.is_complex else dtype

    def require_finite(self) -> None:
        """Do nothing, since an operator is checked when it is made."""

    def _typical_cell(self, axes: int) -> Array:
        T, M = self._form, self._M
        if T.dense:
            return typical_cell(matrix(T), axes)
        if is_sparse(M):
            frobenius_norm = norm(M.data)
        else:  # The product with a vector of random signs has about that norm.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], T.shape[1])
            frobenius_norm = norm(T.apply(signs))
        return np.asarray(frobenius_norm / math.prod(T.shape) ** 0.5)


def low_rank(term: Term) -> HSOperator:
    """Return a term as an operator, leaving out the products whose weights are zero."""
    e, f = term.e.vector, term.f.vector
    kept = np.concatenate([e.any(axis=1), f.any(axis=1)])
    left, right = np.concatenate([term.v, f]), np.concatenate([e, term.u])
    if not kept.all():
        left, right = left[kept], right[kept]
    return wrap_hs(Factors(left, right, term.e.space, term.f.space))


#: Turns a term into an operator whose values are stored, given the table that it was made from.
_Store: TypeAlias = Callable[[OperatorTable, Term], HSOperator]


def _dense_difference(table: OperatorTable, term: Term) -> HSOperator:
    M = ArrayTable(matrix(form_of(table.data)), table.layout).minus(term)
    return wrap_hs(Dense(M, term.e.space, term.f.space))


def _term_as_operator(table: OperatorTable, term: Term) -> HSOperator:
    return low_rank(term._replace(v=table.checked(term.v), u=table.checked(term.u)))


def _negated_term_as_operator(table: OperatorTable, term: Term) -> HSOperator:
    return _term_as_operator(table, term._replace(v=-term.v, u=-term.u))


def _stored_with_recipe(store: _Store, table: OperatorTable, term: Term) -> HSOperator:
    """Return ``store(table, term)``, with a recipe that computes it again on other spaces.

    The recipe is what lets ``error`` and ``refine`` work on the projection of a kernel.
    """
    if term.origin is None:
        return store(table, term)
    make_term, targets = term.origin
    T = table.between(targets.X, targets.Y)
    # A function among the targets may need as many nodes as the kernel does. It becomes an operand
    # of the recipe, as a kernel of one variable, so that refinement takes it into account.
    kernels = []
    for _, function, space in targets.functions():
        kernel = partial(_as_kernel, StoredFunction.of(function).unchecked())
        kernels.append(KernelOperator(kernel, Euclidean(1), space))
    recipe = partial(_recompute, store, make_term, targets)
    return with_recipe(store(table, term), recipe, T, *kernels)


def _recompute(
    store: _Store,
    make_term: Callable[[Targets, Table], Term],
    targets: Targets,
    T: HSOperator,
    *_kernels: HSOperator,
) -> HSOperator:
    """Compute the same result for ``T``, the table on other spaces."""
    table = OperatorTable(T)
    return _stored_with_recipe(store, table, make_term(targets.moved_to(T), table))


def _as_kernel(function: Callable[..., object], y: Array, _x: Array) -> object:
    return function(y)
