"""The exact projection under bounds, variances, fixed cells and integrality."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hsops._arrays import EPS, precision, working_dtype
from hsops.containers._table import Table, open_table
from hsops.containers._targets import Arguments, read_targets
from hsops.margins._consistency import require_policy
from hsops.margins._constraint import Constraint
from hsops.margins._project import engine
from hsops.solvers._solution import Solution, Stopping, figures, report_unfinished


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
    inconsistent: str = "warn",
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
        Leading axes are a stack of problems.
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
        Stop when no margin is off by more than ``atol + rtol * scale``. The scale is the largest
        target, or sum of magnitudes in a line. ``rtol`` is 1e-12 by default, or 1e-6 for float32.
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
    table = open_table(T)
    if table.kind != "operator":
        table = replace(table, data=table.in_numpy("nearest"), spare=False)
    require_policy(inconsistent)
    single = precision(working_dtype(table.dtype)) > EPS
    stopping = Stopping.checked(max_iter, atol, rtol, 1e-6 if single else 1e-12)
    C = Constraint(read_targets(Arguments(rows, cols, e, f), table.layout, table.space))
    if C.s.dtype.kind == "c" or C.targets.arguments.live:
        raise TypeError("nearest needs real targets that carry no gradients. project takes others.")
    if not integer and all(c is None for c in (lower, upper, variance, fixed)):
        return _closed_form(C, table, inconsistent)

    from hsops.solvers._bounded import Request, solve_bounded
    from hsops.solvers._conditions import Conditions

    request = Request(
        Conditions(lower, upper, variance, fixed), bool(integer), inconsistent, stopping
    )
    solution = solve_bounded(C, table, request)
    return report_unfinished(solution, "nearest", "Raise max_iter or the tolerance.")


def _closed_form(C: Constraint, table: Table, inconsistent: str) -> Solution:
    C.report_conflict(inconsistent, table)
    A, X = C.A, engine(C, table).project(C, table, 1.0)

    def margins(S: Any) -> Any:
        return A.of_operator(S) if table.kind == "operator" else A.of_matrix(S)

    v, u = C.correction(
        *margins(table.between(A.X, A.Y) if table.kind == "operator" else table.data)
    )
    y, x = margins(X)
    errors = A.unscaled(y - C.s, x - C.r)
    residual = np.maximum(*(np.abs(error).max(axis=-1) for error in errors))
    return Solution(
        x=table.rebuild(X),
        **figures(np.ones(residual.shape, bool), np.zeros(residual.shape, int), residual),
        **C.targets.report(A.scaled(-v, -u), A.unscaled(C.s, C.r)),
    )
