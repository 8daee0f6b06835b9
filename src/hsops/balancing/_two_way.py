"""`nearest` and `rescale` for the rows and columns of a dense table, a sparse one or a kernel.

The table is read as cells, `_flow_reduction` solves for them, and the margins of the result are
summed again to decide whether it has converged.

The optimality conditions give the solution of `nearest` in terms of the duals ``a`` and ``b``:

    result = clip(T + variance * (a ⊗ e + f ⊗ b), lower, upper).

In L2 the problem is solved at the quadrature nodes, and this formula then defines the result at
every other point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, Pair, SparseArray, is_sparse
from hsops._bounds import active_bounds, require_clippable
from hsops._solution import Diagnostics, Solution, diagnostics
from hsops.algebra._entries import kernel_at_nodes
from hsops.algebra._stored import Dense, Factors
from hsops.balancing._cells import DenseCells, SparseCells
from hsops.balancing._flow_reduction import Setting, solve_as_flow
from hsops.balancing._problem import Conditions, Request, check_margins
from hsops.balancing._totals import Ranges
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._align import read_cells
from hsops.containers._dense import _products
from hsops.containers._layout import Layout
from hsops.containers._open import open_table
from hsops.containers._table import Table
from hsops.containers._targets._two_way import Targets
from hsops.kernels._evaluation import kernel
from hsops.kernels._sampled import Sampled
from hsops.margins._consistency import report, zero_vector_conflict
from hsops.operators._operator import HSOperator, form_of, require_like, with_recipe, wrap_hs
from hsops.spaces._sampling import Points, sample
from hsops.spaces._space import is_plain, rule_of


# An infinite cell, or the distance to a far bound, overflows without harm.
@np.errstate(all="ignore")
def solve_two_way(
    table: Table,
    targets: Targets,
    ranges: Ranges | None,
    request: Request,
    report_steps: Callable[[int], object] = lambda _: None,
) -> Solution:
    """Solve for ``rows`` and ``cols``. ``report_steps`` advances a progress bar."""
    X, Y = targets.X, targets.Y
    plain = is_plain(X, Y)
    if not plain or table.space is not None:
        require_clippable(X, Y, operator=table.data if isinstance(table, OperatorTable) else None)
    if request.method == "rescale" and not plain:
        raise TypeError(
            "rescale needs a plain table, but a target is a Vector in a weighted space."
        )
    # An entry of a matrix is a cell times the weight of its column.
    column_weights = None if plain or is_plain(X) else np.asarray(X.gram_diagonal)

    source: DenseCells | SparseCells
    if request.keeps_sparse(table.original):
        source = SparseCells(table.original, column_weights, request, targets.layout)
    elif isinstance(table, OperatorTable):
        return _solve_kernel(table, targets, ranges, request, report_steps)
    else:
        T = table.in_numpy(request.method)
        source = DenseCells(T, column_weights, request.conditions, request, targets.layout)
    setting = Setting.of(targets, request, table.dtype, source.eps, report_steps)
    result = _solve_cells(setting, source, ranges)
    x = result.x if isinstance(source, SparseCells) else table.rebuild(result.x)
    return result.as_solution(x, targets)


class _UnlabelledSolution(NamedTuple):
    """A solution without labels. The duals and targets are those of the rows and the columns."""

    x: Array | SparseArray
    diagnostics: Diagnostics
    duals: Pair
    targets: Pair

    def as_solution(self, x: object, targets: Targets) -> Solution:
        """Return it in the user's terms, with ``x`` in place of the bare table."""
        fields = targets.solution_fields(self.duals, self.targets)
        return Solution(x=x, **self.diagnostics, **fields)


def _solve_cells(
    setting: Setting,
    source: DenseCells | SparseCells,
    ranges: Ranges | None,
    is_kernel: bool = False,
) -> _UnlabelledSolution:
    """Solve and check each problem.

    If ``is_kernel``, the table and the result hold the values of a kernel at the nodes. Otherwise
    they hold the entries of a matrix, which are those values times the weights of their columns.
    """
    targets, request, lines = setting.targets, setting.request, setting.lines
    totals = np.empty((*targets.layout.shape[:-2], len(lines.nonzero_direction)))
    rows, cols = lines.split(totals)
    rows[...], cols[...] = targets.rows, targets.cols
    if lines.twinned and (conflict := zero_vector_conflict(targets)):
        # A zero vector can only give zero margins, so those take the place of its targets.
        report(conflict, request.policy)
        rows *= targets.e.any()
        cols *= targets.f.any()

    solved = solve_as_flow(setting, source.cells(), totals, ranges)
    if solved.conflicts:
        conflict, *others = solved.conflicts
        if others:
            problems = "problems" if len(others) > 1 else "problem"
            conflict += f" The targets also disagree in {len(others)} more {problems}."
        report(conflict, request.policy, request.advice(targets))
    if request.active:
        cells = source.data
        request.active.cells[...] = active_bounds(solved.values, cells.lower, cells.upper)

    x = source.matrix(solved.values)
    converged, residual = _check(setting, x, solved.targets, is_kernel)
    return _UnlabelledSolution(
        source.with_missing(x),
        diagnostics(converged, solved.steps, residual),
        lines.split(solved.duals),
        lines.split(solved.targets),
    )


def _check(setting: Setting, x: Array | SparseArray, targets: Array, is_kernel: bool) -> Pair:
    """Return ``converged`` and ``residual``, from the result in the dtype that the user gets."""
    lines = setting.lines
    f, e = lines.split(lines.weighted_direction)
    column_weights = None
    if lines.weighted and not is_kernel:  # A matrix includes the weights of its columns.
        _, e = lines.split(lines.direction)
        _, column_weights = lines.split(lines.weights)

    def margins(M: Array | SparseArray, e: Array, f: Array) -> Array:
        if isinstance(M, np.ndarray):
            rows, cols = _products.margins(M, e[None], f[None])
        else:
            rows, cols = (M @ e)[None], (f @ M)[None]
        if column_weights is not None:
            cols = cols / column_weights
        return lines.unscaled(np.concatenate([rows, cols], axis=-1)[..., 0, :])

    def magnitudes() -> Array:
        return margins(abs(x), np.abs(e), np.abs(f))

    return check_margins(setting.stopping, margins(x, e, f), targets, magnitudes, x.dtype)


def _solve_kernel(
    table: OperatorTable,
    targets: Targets,
    ranges: Ranges | None,
    request: Request,
    report_steps: Callable[[int], object],
) -> Solution:
    """Solve for the values of an operator's kernel at its nodes, and return an operator."""
    X, Y = targets.X, targets.Y
    T = table.between(X, Y)
    conditions = KernelConditions(request.conditions, T)
    cells = kernel_at_nodes(form_of(T))
    source = DenseCells(cells, None, conditions.at_nodes, request, targets.layout)
    setting = Setting.of(targets, request, table.dtype, source.eps, report_steps)
    result = _solve_cells(setting, source, ranges, is_kernel=True)
    if rule_of(X).exact and rule_of(Y).exact:  # There are no points between the nodes.
        return result.as_solution(wrap_hs(Dense.from_kernel(result.x, X, Y)), targets)

    def solve_again(finer: HSOperator) -> HSOperator:
        silent = replace(request, conditions=conditions.functions, inconsistent="reconcile")
        solution: Solution[HSOperator] = solve_two_way(
            open_table(finer), targets.moved_to(finer), None, silent
        )
        return solution.x

    x = wrap_hs(ClippedKernel(result.x, T, conditions, result.duals, targets))
    return result.as_solution(with_recipe(x, solve_again, T, at_nodes=True), targets)


class KernelConditions:
    """The conditions on the cells of a kernel, as ``functions`` of ``(y, x)`` and ``at_nodes``."""

    def __init__(self, given: Conditions, T: HSOperator) -> None:
        self.functions = Conditions._make(
            _as_function(value, name, T) for name, value in given._asdict().items()
        )
        x_rule, y_rule = rule_of(T.domain), rule_of(T.codomain)
        y, x = y_rule.points(y_rule.nodes).new_axis(), x_rule.points(x_rule.nodes[None])
        # An array holds the values at the nodes already.
        sampled = {
            name: sample(getattr(self.functions, name), name, y, x, allow_infinite=True, real=True)
            for name, value in given._asdict().items()
            if callable(value) or isinstance(value, HSOperator)
        }
        self.at_nodes = given._replace(**sampled)

    def at(self, y: Points, x: Points) -> Conditions:
        """Return the conditions at any points."""
        return Conditions._make(
            sample(value, name, y, x, allow_infinite=True, real=True) if callable(value) else value
            for name, value in self.functions._asdict().items()
        )


def _as_function(condition: object, name: str, T: HSOperator) -> object:
    """Return a condition as a function of ``(y, x)``, unless it is None or a scalar."""
    if isinstance(condition, HSOperator):
        require_like(T, condition, name)
        return condition.kernel
    if condition is None or callable(condition) or np.isscalar(condition):
        return condition
    if is_sparse(condition):
        condition = condition.toarray()
    cells = read_cells(condition, name, Layout.of(T.shape), allow_infinite=True)
    return _NearestNode(np.broadcast_to(cells, T.shape).astype(np.float64), T)


class _NearestNode:
    """Nearest-neighbour interpolation of a condition, which may well be discontinuous."""

    def __init__(self, cells: Array, T: HSOperator) -> None:
        self._cells = cells
        self._rules = rule_of(T.codomain), rule_of(T.domain)

    def __call__(self, y: Array, x: Array) -> Array:
        from scipy.spatial import KDTree

        indices = []
        for rule, points in zip(self._rules, (y, x), strict=True):
            tree = KDTree(rule.nodes.reshape(len(rule.nodes), -1))
            _, index = tree.query(points if rule.nodes.ndim == 2 else np.expand_dims(points, -1))
            indices.append(index)
        return np.asarray(self._cells[tuple(indices)])


class ClippedKernel(Sampled):
    """The kernel ``clip(T + variance * (a ⊗ e + f ⊗ b), lower, upper)``."""

    def __init__(
        self,
        cells: Array,
        T: HSOperator,
        conditions: KernelConditions,
        duals: Pair,
        targets: Targets,
    ) -> None:
        super().__init__(self._formula, cells, T.domain, T.codomain)
        self._source, self._conditions = form_of(T), conditions
        a, b = duals
        left, right = np.array([a, targets.f]), np.array([targets.e, b])
        self._shift = Factors(left, right, T.domain, T.codomain)

    def _formula(self, y: Array, x: Array) -> Array:
        return self.at(rule_of(self.codomain).read(y, "y"), rule_of(self.domain).read(x, "x"))

    def at(self, y: Points, x: Points) -> Array:
        given = self._conditions.at(y, x)
        lower = np.asarray(-np.inf if given.lower is None else given.lower)
        upper = np.asarray(np.inf if given.upper is None else given.upper)
        variance = np.asarray(1 if given.variance is None else given.variance)
        if given.fixed is not None:
            variance = np.where(np.asarray(given.fixed), 0, variance)
        values = kernel(self._source, y, x) + variance * kernel(self._shift, y, x)
        return np.asarray(np.clip(values, lower, upper))

    def needs_splitting(self) -> bool:
        return False  # Bounds do not apply to a split kernel, so that advice would not help.

    def __str__(self) -> str:
        return f"nearest to ({self._source})"


kernel.register(ClippedKernel, ClippedKernel.at)
