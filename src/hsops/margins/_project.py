"""The projection, for whatever container it is given."""

from importlib import import_module
from typing import Any

from hsops.containers._table import Table, open_table
from hsops.containers._targets import Arguments, read_targets
from hsops.margins import _on_arrays
from hsops.margins._constraint import Constraint

_ENGINES = {
    "array": "_on_arrays",
    "operator": "_on_operators",
    "foreign": "_on_foreign",
    "lazy": "_on_dask",
}


def project(
    T: Any,
    /,
    *,
    rows: Any = None,
    cols: Any = None,
    e: Any = None,
    f: Any = None,
    inconsistent: str = "warn",
    out: Any = None,
) -> Any:
    """Return the nearest matrix or operator with ``T @ e == rows`` and ``T.H @ f == cols``.

    The answer is ``T - A†(A T - (rows, cols))``, in closed form. Its entries may take any sign; for
    bounds, or to move large cells more than small ones, see `nearest`.

    Parameters
    ----------
    T : array, DataFrame, DataArray, sparse matrix or operator
        Leading axes are a stack of problems. The result is of the same kind, except that a sparse
        matrix or a PyLops operator gives an `HSOperator`.
    rows, cols : array, Series, dict, scalar or callable, optional
        The targets. A missing one leaves that side free. Labels are matched to those of ``T``.
    e, f : array, Series, dict, scalar or callable, optional
        The weights in the sums; ones by default.
    inconsistent : {"warn", "raise", "reconcile"}
        What to do when the targets cannot both hold. Unless refused, they are replaced by the
        nearest that can.
    out : array, optional
        Where to write the result, for a NumPy ``T``. It may be ``T`` itself.

    Examples
    --------
    >>> hs.project([[1, 2], [3, 8]], rows=[4, 8], cols=[5, 7])
    array([[2.5, 1.5],
           [2.5, 5.5]])
    """
    table = open_table(T)
    C = Constraint(read_targets(Arguments(rows, cols, e, f), table.layout, table.space))
    C.report_conflict(inconsistent, table)
    if out is None:
        return table.rebuild(engine(C, table).project(C, table, 1.0))
    if engine(C, table) is not _on_arrays or table.layout.relabel:
        raise TypeError(f"out is for NumPy arrays, but T is a {type(T).__name__}. Leave it out.")
    _on_arrays.project(C, table, 1.0, out)
    return out


def engine(C: Constraint, table: Table) -> Any:
    """Return the module that has ``project``, ``distance`` and ``size`` for this kind of table."""
    kind = table.kind
    if C.targets.arguments.live:
        table.require_gradients()
        kind = "foreign"
    return import_module(f"{__package__}.{_ENGINES[kind]}")
