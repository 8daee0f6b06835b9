"""The projection onto the tables with given margins, for any kind of table.

`_closed_form` has the formula, ``T - A†(A T - (s, r))``. This module supplies it with its data:
`closed_form` builds ``A`` from a user's ``e`` and ``f``, a `Constraint` pairs ``A`` with the
targets, and `project` reads the arguments and returns the result in the container that came in.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, cast, overload

import numpy as np

from hsops._arrays import EPS, Array, DType, Pair, all_finite
from hsops._checks import overflow
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._array_libraries import NUMPY, Library, is_tracked, outside_torch_compile
from hsops.containers._dense._products import LARGE
from hsops.containers._open import Container, InNumPy, OperatorLike, open_table
from hsops.containers._table import Data, Table, Term
from hsops.containers._targets._arguments import Arguments, Line, Several, vectors_of
from hsops.containers._targets._two_way import Targets, plain_space, read_targets
from hsops.margins._closed_form import ClosedForm
from hsops.margins._consistency import Policy, report, require_policy, two_way_conflict
from hsops.margins._scaling import ScaledVectors
from hsops.margins._small import matrix_projector, project_stack
from hsops.spaces._space import HilbertSpace

if TYPE_CHECKING:
    from hsops.operators._operator import HSOperator

#: A decorator that silences NumPy's warnings of overflow. The result is checked instead, so that
#: the error can name the cause.
ignoring_overflow = np.errstate(over="ignore", invalid="ignore")
_scaled = ignoring_overflow(ClosedForm.scaled)
#: The most entries in ``e`` and ``f`` together for which their closed form is cached.
_CACHE_LIMIT = 2**14


@overload
def project(
    T: InNumPy, /, *, rows: Line | None = ..., cols: Line | None = ..., e: Line | None = ...,
    f: Line | None = ..., inconsistent: Policy = ..., out: Array | None = ...,
) -> Array: ...  # fmt: skip
@overload
def project(
    T: Container, /, *, rows: Line | None = ..., cols: Line | None = ..., e: Line | None = ...,
    f: Line | None = ..., inconsistent: Policy = ..., out: None = ...,
) -> Container: ...  # fmt: skip
@overload
def project(
    T: OperatorLike, /, *, rows: Line | None = ..., cols: Line | None = ..., e: Line | None = ...,
    f: Line | None = ..., inconsistent: Policy = ..., out: None = ...,
) -> HSOperator: ...  # fmt: skip
@outside_torch_compile
def project(
    T: object,
    /,
    *,
    rows: Line | None = None,
    cols: Line | None = None,
    e: Line | None = None,
    f: Line | None = None,
    inconsistent: Policy = "warn",
    out: Array | None = None,
) -> object:
    """Return the nearest matrix or operator with given row and column sums.

    The result ``X`` has ``X @ e == rows`` and ``X.T @ f.conj() == cols``, and is computed in closed
    form. Its entries may take any sign. For bounds, or to move large cells more than small ones,
    use `nearest`.

    Parameters
    ----------
    T : array, DataFrame, DataArray, sparse matrix or operator
        The table to project. Leading axes are a stack of problems. It may be an array of JAX,
        PyTorch or Dask, or a table of polars or pyarrow.
    rows, cols : array, Series, dict, scalar or callable, optional
        The targets for the row sums and the column sums. If one is left out, that side is
        unconstrained. Labels are matched to those of ``T``. A target may lack a label whose cells
        are all zero, and may have an extra label with a total of 0.
    e, f : array, Series, dict, scalar or callable, optional
        The weights in the row sums and the column sums; ones by default. For several vectors on a
        side, pass a matrix with one in each column, or a list of Vectors or functions. Give
        their targets in the same form, or one scalar for all of them. The vectors may be linearly
        dependent or zero.
    inconsistent : {"warn", "raise", "reconcile"}, default "warn"
        What to do if the targets cannot both hold. "warn" replaces them by the nearest that can,
        and warns. "reconcile" does the same silently, and "raise" refuses them.
    out : array, optional
        The array to write the result to, if ``T`` is a NumPy array. It may be ``T`` itself.

    Returns
    -------
    array, DataFrame, DataArray or HSOperator
        The projection, in the same kind of container as ``T``. A sparse matrix or a PyLops
        operator gives an `HSOperator`.

    Raises
    ------
    InconsistentMarginsError
        If the targets cannot both hold, and ``inconsistent="raise"``.
    ValueError
        If the shapes or labels of the arguments do not fit ``T``, or an entry is NaN or infinite.

    Warns
    -----
    InconsistentMarginsWarning
        If the targets cannot both hold, and ``inconsistent="warn"``.
    UserWarning
        If an argument has unsorted integer labels, but is read by position because ``T`` has none;
        or if ``e`` is given with only ``cols``, or ``f`` with only ``rows``, and so has no effect.

    See Also
    --------
    MarginSet : The same projection, with the arguments stored for use on many tables.
    project_tensor : The projection onto any margins of a K-way array.
    nearest : The projection with bounds, variances or integer cells.

    Notes
    -----
    With ``A T = (T e, T* f)``, the result is ``T - A†(A T - (rows, cols))``. This is Theorem 2.8 of
    Bauschke, Singh and Wang, "Projecting onto rectangular matrices with prescribed row and column
    sums" (2021). For ``y = T e - rows`` and ``x = T* f - cols``::

        X = T - v ⊗ e - f ⊗ u
        v = (y - <f, y> / (|e|² + |f|²) f) / |e|²
        u = (x - <e, x> / (|e|² + |f|²) e) / |f|²

    where ``v ⊗ e`` is the outer product. The targets can both hold when ``<f, rows> = <e, cols>``.

    For an operator between weighted or L2 spaces, the distance is the Hilbert-Schmidt norm, and
    the adjoint ``X.H`` takes the place of ``X.T``.

    Any argument may be complex. Then ``cols`` is the conjugate of ``T* f``, so that the result has
    ``f.conj() @ X == cols``. The formulas above hold with ``conj(cols)`` in place of ``cols``, and
    ``v ⊗ e`` is ``np.outer(v, e.conj())``.

    Examples
    --------
    >>> hs.project([[1, 2], [3, 8]], rows=[4, 8], cols=[5, 7])
    array([[2.5, 1.5],
           [2.5, 5.5]])

    The columns of a complex table add up to ``cols``, and not to its conjugate:

    >>> hs.project([[1j, 2], [3, 8]], cols=[4j, 6]).sum(axis=0)
    array([0.+4.j, 6.+0.j])
    """
    table = open_table(T)
    targets = read_targets(Arguments(rows, cols, e, f), table.layout, table.space)
    constraint = Constraint(targets)
    if e is not None or f is not None:
        targets.arguments.warn_of_unused_weights()
    constraint.report_conflict(inconsistent, table)
    if out is None:
        return table.rebuild(constraint.project(constraint.with_gradients(table)))
    constraint.project(constraint.with_gradients(table.writing_to(out)))
    return out


class Constraint:
    """The equation ``A T = b``, for tables of one shape and with one order of their labels.

    ``b`` is the pair of targets, scaled as `_scaling` describes.

    If the arguments carry gradients, pass each table through `with_gradients` first.
    """

    def __init__(self, targets: Targets) -> None:
        self.targets = targets
        self.A = closed_form(targets)
        self._b = targets.with_vector_axis(targets.rows, targets.cols)
        if targets.arguments.e is not None or targets.arguments.f is not None:
            self._b = _scaled(self.A, *self._b)
        elif targets.cols.dtype.kind == "c":  # The scale factors of plain sums are 1.
            self._b = self._b[0], self._b[1].conj()
        is_one_problem = len(targets.layout.axes) == 2 and not targets.tracked
        #: A faster `project` for a small NumPy matrix. It returns None if it does not apply.
        self.project_small = matrix_projector(self.A, self._b) if is_one_problem else None

    def project(self, T: Table[Data], step: float = 1.0) -> Data:
        """Return ``T - step * A†(A T - b)``, without labels."""
        result = None
        if type(T) is ArrayTable:
            if self.project_small and step == 1 and T.has_default_output:
                result = self.project_small(T.data)
            else:
                if T.data.size >= LARGE:  # Refuse before any time is spent on reading T.
                    T.require_memory_for_result()
                if T.data.ndim > 2:  # This gives None unless the matrices of the stack are small.
                    result = project_stack(self.A, self._b, T, step)
        return self._project_general(T, step) if result is None else cast(Data, result)

    @ignoring_overflow
    def _project_general(self, T: Table[Data], step: float) -> Data:
        A, (s, r) = self._in_library(T.library)
        origin = partial(_correction_again, step), self.targets
        return A.project(T, s, r, step, origin)

    def correction(self, T: Table, step: float = 1.0) -> Term:
        """Return ``step * A†(A T - b)``."""
        A, (s, r) = self._in_library(T.library)
        origin = partial(_correction_again, step), self.targets
        return A.correction(T, s, r, step, origin)

    @ignoring_overflow
    def distance(self, T: Table) -> Array:
        """Return the distance of each problem from the solutions, the norm of its correction."""
        A, (s, r) = self._in_library(T.library)
        term = A.correction(T, s, r)
        return T.checked(T.map_margins(A.adjoint_norm, (term.v, term.u), "()"))

    def with_gradients(self, T: Table) -> Table:
        """Return the table in a form that can carry the gradients of the arguments, if any."""
        tracked = self.targets.tracked
        return T.tracking(tracked[0]) if tracked else T

    def _in_library(self, library: Library) -> tuple[ClosedForm, Pair]:
        """Return ``A`` and ``b`` in an array library, with any gradients of the arguments."""
        if library is NUMPY:
            return self.A, self._b
        targets = self.targets
        e, f = self.A.e.moved_to(library), self.A.f.moved_to(library)
        if not targets.tracked:
            s, r = self._b
            return ClosedForm(e, f), (library.promote(s), library.promote(r))

        b, (e_values, f_values) = targets.in_library(library)
        e = _tracked_vectors(e_values, e, targets.arguments.e)
        f = _tracked_vectors(f_values, f, targets.arguments.f)
        if e.is_orthogonal_mixing and f.is_orthogonal_mixing:
            A = ClosedForm(e, f)
        else:
            from hsops.margins._orthogonalisation import SylvesterForm

            A = SylvesterForm(e, f)
        return A, A.scaled(*b)

    @cached_property
    @ignoring_overflow
    def reconciled(self) -> Pair:
        """The nearest scaled targets that can hold. These are the margins of every projection."""
        s, r = self.A.onto_range(*self._b)
        if not (all_finite(s) and all_finite(r)):
            raise overflow(np.dtype(np.float64))
        return s, r

    @property
    def s(self) -> Array:
        """The reconciled and scaled row targets, if ``A`` has one vector on each side."""
        return self.reconciled[0][..., 0, :]

    @property
    def r(self) -> Array:
        """The reconciled and scaled column targets, if ``A`` has one vector on each side."""
        return self.reconciled[1][..., 0, :]

    @ignoring_overflow
    def report_conflict(
        self,
        inconsistent: Policy,
        table: Table | None = None,
        advice: Callable[[], str] | None = None,
    ) -> bool:
        """Warn or raise if the targets conflict, and return whether a warning was given.

        ``advice`` returns a sentence to add to the message. It is called only for a conflict.
        """
        require_policy(inconsistent)
        if inconsistent == "reconcile" or self.targets.traced:
            return False
        conflict = two_way_conflict(self.A, self._b, self.targets, table)
        if conflict:
            report(conflict, inconsistent, advice() if advice else "")
        return bool(conflict)


def _correction_again(step: float, targets: Targets, T: Table) -> Term:
    """Compute the correction of a kernel again, after it has been sampled at other nodes."""
    return Constraint(targets).correction(T, step)


def closed_form(targets: Targets) -> ClosedForm:
    """Return ``A`` for the vectors of some targets.

    Building it costs more than a small projection does, so it is cached for short vectors.
    """
    rows, cols, e, f = targets.arguments
    X, Y = targets.X, targets.Y
    plain = X is plain_space(X.dim) and Y is plain_space(Y.dim)
    if plain and e is None and f is None and X.dim + Y.dim <= LARGE:
        return _cached_for_plain_sums(X.dim, Y.dim, rows is not None, cols is not None)
    e_eps = e.eps if type(e) is Several else EPS
    f_eps = f.eps if type(f) is Several else EPS
    if plain and targets.e.size + targets.f.size <= _CACHE_LIMIT:
        e_key = targets.e.tobytes(), targets.e.dtype
        f_key = targets.f.tobytes(), targets.f.dtype
        return _cached_for_weights(X.dim, Y.dim, e_key, f_key, e_eps, f_eps)
    return _build(X, Y, targets.e, targets.f, e_eps, f_eps)


@lru_cache(maxsize=16)
def _cached_for_plain_sums(n: int, m: int, has_rows: bool, has_cols: bool) -> ClosedForm:
    # A side without a target has a zero vector, which constrains nothing.
    e = np.ones(n) if has_rows else np.zeros(n)
    f = np.ones(m) if has_cols else np.zeros(m)
    return _build(plain_space(n), plain_space(m), e, f, EPS, EPS)


@lru_cache(maxsize=16)
def _cached_for_weights(
    n: int, m: int, e: tuple[bytes, DType], f: tuple[bytes, DType], e_eps: float, f_eps: float
) -> ClosedForm:
    return _build(
        plain_space(n), plain_space(m), np.frombuffer(*e), np.frombuffer(*f), e_eps, f_eps
    )


@ignoring_overflow
def _build(
    X: HilbertSpace, Y: HilbertSpace, e: Array, f: Array, e_eps: float, f_eps: float
) -> ClosedForm:
    return ClosedForm(_scaled_vectors(e, X, e_eps), _scaled_vectors(f, Y, f_eps))


def _scaled_vectors(values: Array, space: HilbertSpace, eps: float) -> ScaledVectors:
    """Return the vectors of one side, orthogonalised if there are several.

    ``eps`` is the precision in which they were given, and decides their numerical rank.
    """
    if values.size == space.dim:
        return ScaledVectors(values[None], space)
    from hsops._native._blas import one_thread
    from hsops.margins._orthogonalisation import SingularVectors

    with one_thread():
        return SingularVectors(values.reshape(-1, space.dim), space, eps)


def _tracked_vectors(values: Array, constant: ScaledVectors, argument: object) -> ScaledVectors:
    """Return the vectors of one side with their gradients, or ``constant`` if they have none."""
    if not any(map(is_tracked, vectors_of(argument))):
        return constant
    if type(argument) is Several and values.shape[0] > 1:
        from hsops.margins._orthogonalisation import GramSchmidtVectors

        return GramSchmidtVectors(values, constant.space, constant.library, argument.eps)
    return ScaledVectors(values, constant.space, constant.library)
