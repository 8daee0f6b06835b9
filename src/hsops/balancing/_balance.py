"""The steps that `nearest` and `rescale` share: open the table, choose a method, and warn."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hsops._arrays import working_dtype
from hsops._checks import missing_from, overflow, unmasked
from hsops._solution import Solution, progress_counter, warn_if_not_converged
from hsops.balancing._autodiff._call import Call, library_of, operands
from hsops.balancing._iterative_refinement import solve_in_closed_form
from hsops.balancing._problem import Request, with_scaled_cols
from hsops.balancing._totals import read_totals
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._adapters._long import LongTable, is_long
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._array_libraries import outside_torch_compile
from hsops.containers._open import open_table
from hsops.containers._table import Table

#: What to add to the error for a NaN in each argument. Only these two functions can offer it.
_HINTS_FOR_NAN = {
    "T": "To leave such cells out, pass skipna=True.",
    "rows": "If that total is unknown, pass rows=hs.Totals(rows) to nearest.",
    "cols": "If that total is unknown, pass cols=hs.Totals(cols) to nearest.",
}
_CANCELLATION = (
    "The entries of T are much larger than those of the result, so digits were lost to "
    "cancellation. Raise the tolerance."
)


@outside_torch_compile
def balance(T: object, request: Request) -> Solution:
    """Solve for any container. JAX and PyTorch call back the NumPy solver, and add gradients."""
    arguments = request.arguments
    if arguments.e is not None or arguments.f is not None:
        arguments.warn_of_unused_weights()
    library = library_of(T, request)
    if library == "jax":
        from hsops.balancing._autodiff import _jax

        return _jax.solve(Call(T, request, _solve_in_numpy), *operands(T, request).values())
    if library == "torch":
        from hsops.balancing._autodiff import _torch

        return _torch.solve(Call(T, request, _solve_in_numpy), *operands(T, request).values())
    return _solve_in_numpy(T, request)


def _solve_in_numpy(T: object, request: Request) -> Solution:
    try:
        table = _open(unmasked(T) if request.skipna else T, request)
        solution = _solve(table, request)
    except ValueError as error:
        if (name := missing_from(error)) in _HINTS_FOR_NAN:
            raise ValueError(f"{error} {_HINTS_FOR_NAN[name]}") from None
        raise
    if request.skipna and isinstance(T, np.ma.MaskedArray):
        np.copyto(solution.x, T.data, where=T.mask)
        return replace(solution, x=np.ma.array(solution.x, mask=T.mask.copy()))
    return solution


def _open(T: object, request: Request) -> Table:
    """Return the adapter of a table. An operator is made dense unless the method can take it."""
    conditions, is_k_way = request.conditions, request.margins is not None
    stays_sparse = request.keeps_sparse(T)
    # With a bound, an infinity can mark a forbidden cell. `_cells` checks such a table, and also a
    # table that stays sparse.
    must_be_finite = not stays_sparse and conditions.lower is None and conditions.upper is None
    table = open_table(T, least_axes=1 if is_k_way else 2, finite=must_be_finite)
    table.require_real(request.method)
    if not is_k_way and isinstance(table, OperatorTable):
        if request.skipna and not stays_sparse:
            raise TypeError("skipna needs a dense T, or a sparse T with a sparse variance.")
        if stays_sparse or request.method == "nearest":
            return table
    if is_k_way and 0 in table.layout.shape:
        raise ValueError(f"T has shape {table.layout.shape}, but must have some entries.")
    caller = f"{request.method} with margins" if is_k_way else request.method
    table = ArrayTable(table.in_numpy(caller), table.layout, table.name, T)
    zero = -np.inf if request.log else 0
    if request.margins is not None and is_long(T, request.margins):
        return LongTable(table, zero)
    if is_k_way or table.layout.relabel:
        table.layout = table.target_layout(zero)
    return table


def _solve(table: Table, request: Request) -> Solution:
    """Take the closed form if it applies. The other methods are imported only if they are used."""
    if request.margins is None:
        targets, ranges = read_totals(request.arguments, table.layout, table.space)
        if request.inconsistent == "scale":
            targets = with_scaled_cols(targets, ranges)
        if ranges is None and _has_closed_form(table, request):
            solution = solve_in_closed_form(table, targets, request)
            if solution is not None:
                warn_if_not_converged(solution, request.method, _CANCELLATION)
                return solution
    with progress_counter(request.progress, None, "step") as report_steps:
        if request.margins is None:
            from hsops.balancing._two_way import solve_two_way

            solution = solve_two_way(table, targets, ranges, request, report_steps)
        else:
            from hsops.balancing._k_way import solve_k_way

            solution = solve_k_way(table, request, report_steps)
    if request.method == "rescale" and not np.isfinite(solution.residual).all():
        raise overflow(working_dtype(table.dtype))
    if solution.converged is not True:
        warn_if_not_converged(solution, request.method, _advice(solution, request, table))
    return solution


def _has_closed_form(table: Table, request: Request) -> bool:
    """Tell whether the cost is the plain distance, and every cell is free to take any value."""
    if request.method != "nearest" or request.integer:
        return False
    for condition in request.conditions:
        if condition is not None:
            return False
    return not (request.skipna and np.isnan(table.in_numpy("nearest")).any())


def _advice(solution: Solution, request: Request, table: Table) -> str:
    """Say why an iterative method stopped short of its tolerance, and what to do about it."""
    if np.any(np.greater_equal(solution.iterations, request.max_iter)):
        return "Raise max_iter or the tolerance."
    default = replace(request, rtol=None).stopping(table.dtype).rtol
    if request.stopping(table.dtype).rtol < default:
        return f"It has stalled at the limits of rounding. Raise rtol; the default is {default:g}."
    return (
        "It has stalled, which happens when cells, variances or totals span very many orders of "
        "magnitude. If the residual is acceptable, set atol to twice that residual."
    )
