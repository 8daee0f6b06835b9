"""The projection in another array library, from operations that it can trace and differentiate."""

from typing import Any

from hsops._arrays import working_dtype
from hsops.containers._foreign import Library, is_foreign, is_live
from hsops.containers._table import Table
from hsops.margins._closed_form import ClosedForm, Direction, delta
from hsops.margins._constraint import Constraint, overflow


def project(C: Constraint, table: Table, step: float) -> Any:
    """Return ``T - step * A†(A T - (s, r))``."""
    library, T, A, v, u = _correction(C, table)
    change = v[..., :, None] * A.e.vector + A.f.vector[:, None] * u[..., None, :]
    return _checked(library.narrow(T - step * change, table.data), library, table)


def distance(C: Constraint, table: Table) -> Any:
    """Return the distance of each matrix from the set."""
    library, _, A, v, u = _correction(C, table)
    return _checked(library.narrow(A.adjoint_norm(v, u), table.data), library, table)


def size(C: Constraint, table: Table) -> Any:
    """Return the norm of each matrix."""
    library, T, *_ = _correction(C, table)
    xp = library.xp
    # Normalise first: the squares leave the float range long before the cells do.
    largest = delta(xp.max(xp.abs(T), axis=(-2, -1), keepdims=True), xp)
    return largest[..., 0, 0] * xp.sqrt(xp.sum((xp.abs(T) / largest) ** 2, axis=(-2, -1)))


def _correction(C: Constraint, table: Table) -> tuple[Library, Any, ClosedForm, Any, Any]:
    if not C.A.plain:
        raise TypeError(
            f"T is a {type(table.data).__name__}, which is projected in plain Euclidean spaces "
            f"only, but the spaces are {C.A.X!r} and {C.A.Y!r}. Pass np.asarray(T)."
        )
    targets, given = C.targets, C.targets.arguments
    library = Library(table.data if is_foreign(table.data) else next(filter(is_live, given)))
    xp, T = library.xp, library.wide(table.data)
    e = library.adopt(None if given.rows is None else given.e, targets.e)
    f = library.adopt(None if given.cols is None else given.f, targets.f)
    A = ClosedForm(Direction(e, xp=xp), Direction(f, xp=xp))
    s, r = A.scaled(
        library.adopt(given.rows, targets.rows), library.adopt(given.cols, targets.cols)
    )
    # Sums, since on an accelerator a matrix product may drop to half precision.
    y, x = xp.sum(T * A.e.vector, axis=-1), xp.sum(A.f.vector[:, None] * T, axis=-2)
    return (library, T, A, *A.pinv(y - s, x - r))


def _checked(result: Any, library: Library, table: Table) -> Any:
    if not library.is_finite(result):
        table.require_finite()
        overflow(working_dtype(table.dtype))
    return result
