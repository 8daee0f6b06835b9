"""The exact projection under bounds, variances, fixed cells and integrality."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hsops._arrays import EPS, precision, working_dtype
from hsops.balancing._bounds import require_clippable
from hsops.balancing._solution import Solution, Stopping, report_unfinished
from hsops.balancing._two_way._free import solve_free
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._open import open_table
from hsops.containers._table import Table
from hsops.containers._targets import Arguments, read_targets
from hsops.margins._consistency import Policy, require_policy
from hsops.margins._constraint import Constraint
from hsops.operators._kinds import MatrixOperator

_MOST_CELLS = 2**24  # A larger operator is not made dense unasked.


def nearest(
    T: Any,
    /,
    *,
    rows: Any = None,
    cols: Any = None,
    e: Any = None,
    f: Any = None,
    lower: Any = None,
    upper: Any = None,
    variance: Any = None,
    fixed: Any = None,
    integer: bool = False,
    inconsistent: Policy = "warn",
    atol: float = 0,
    rtol: float | None = None,
    max_iter: int = 10_000,
) -> Solution:
    """Return the nearest matrix or kernel with the given margins, within bounds.

    It is the exact minimiser of ``sum((X - T)**2 / variance)``. In weighted and L2 spaces a cell is
    a value of the kernel, and each term carries its two weights.

    Parameters
    ----------
    T : array, DataFrame, DataArray, sparse matrix or operator
        Leading axes are a stack of problems. To bar a cell, put it far beyond its bound: with a
        finite bound on that side, it may be infinite.
    rows, cols, e, f, inconsistent
        As for `project`. Totals are reconciled in each block that fixed cells leave connected,
        within what each line can reach.
    lower, upper : scalar, array or table, optional
        Bounds on the cells. For an operator in L2, these and the next two may be functions of
        ``(y, x)``.
    variance : scalar, array or table, optional
        How readily each cell moves; 0 fixes it. For counts or money, pass ``abs(T)``. If it and
        ``T`` are sparse, the cells that it does not store are fixed, and the answer is sparse.
    fixed : mask, optional
        True for cells that keep their values.
    integer : bool
        Whether to find the nearest matrix of whole numbers. It needs plain or signed sums.
    atol, rtol : float
        Each margin may be off by ``atol + rtol * size``, where ``size`` sums the magnitudes
        in that line of the answer. ``rtol`` is 1e-12 by default, or 1e-6 for float32.
    max_iter : int
        The most Newton steps to take.

    Returns
    -------
    Solution
        With ``duals``, and with ``rows`` and ``cols``, the targets that were met.

    Raises
    ------
    InfeasibleError
        If no matrix within the bounds has the margins. It names lines that conflict.

    Examples
    --------
    >>> hs.nearest([[1, 2], [3, 8]], rows=[0, 10], cols=[4, 6], lower=0).x.round(9)
    array([[0., 0.],
           [4., 6.]])
    """
    table = open_table(T, finite=lower is None and upper is None)
    if not isinstance(table, OperatorTable):
        table = ArrayTable(table.in_numpy("nearest"), table.layout, table.name, T)
    require_policy(inconsistent)
    single = precision(working_dtype(table.dtype)) > EPS
    stopping = Stopping.checked(max_iter, atol, rtol, 1e-6 if single else 1e-12)
    C = Constraint(read_targets(Arguments(rows, cols, e, f), table.layout, table.space))
    if C.s.dtype.kind == "c" or C.targets.live:
        raise TypeError("nearest needs real targets that carry no gradients. project takes others.")
    conditions = lower, upper, variance, fixed
    if not integer and all(c is None for c in conditions):
        solution = solve_free(C, table, stopping)
        if np.all(solution.converged) or not _needs_cells(C, table):
            by_cells = isinstance(table, ArrayTable) or isinstance(solution.x, MatrixOperator)
            C.report_conflict(inconsistent, open_table(solution.x) if by_cells else table)
            advice = "T is too large beside the answer. Raise the tolerance."
            report_unfinished(solution, "nearest", advice)
            return solution

    from hsops.balancing._cells import Conditions
    from hsops.balancing._two_way._stack import Request, solve_bounded

    request = Request(Conditions(*conditions), bool(integer), inconsistent, stopping)
    solution = solve_bounded(C, table, request)
    report_unfinished(solution, "nearest", "Raise max_iter or the tolerance.")
    return solution


def _needs_cells(C: Constraint, table: Table) -> bool:
    """Tell whether an operator that is lost in the rounding of its terms can be solved by cells."""
    if not isinstance(table, OperatorTable) or math.prod(table.layout.shape) > _MOST_CELLS:
        return False
    try:
        require_clippable(C.A.X, C.A.Y, operator=table.data)
    except ValueError:
        return False
    return True
