"""The public splitting methods, which find a point in the intersection of two sets.

The recurrences are in `_methods`. This module checks the arguments, and chooses how to run one:

- A `Vector` or an operator is stepped as it is, with the ``project`` of each set.
- Any other start becomes a bare array, and gets its labels back at the end.
- For such an array, a `Box` followed by a `MarginSet` takes the compiled step of `_fused`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypedDict, TypeVar, Unpack, overload

import numpy as np

from hsops._arrays import Array, DType, default_rtol, working_dtype
from hsops._native._build import COMPILED, warn_if_uncompiled
from hsops._solution import NumPyInput, Solution, Stopping, TableT, warn_if_not_converged
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._open import open_table
from hsops.containers._table import Table
from hsops.errors import ConvergenceWarning, _warn
from hsops.margins._affine import AffineSet
from hsops.margins._set import MarginSet
from hsops.operators._hs_space import HSSpace
from hsops.operators._operator import HSOperator
from hsops.spaces._vector import Vector
from hsops.splitting import _fused, _methods
from hsops.splitting._driver import GeneralRun, Options, drive
from hsops.splitting._methods import Iterates, Method
from hsops.splitting._sets import Box, Geometry, Set, acts_as, array_projection, bounds_of

Element = TypeVar("Element", Vector, HSOperator)

_SLOW_UNCOMPILED_FROM = 100_000  # Cells. Without the fused loops, a run then loses seconds.


class Keywords(TypedDict, total=False):
    """The keywords of the three methods, for their overloads."""

    max_iter: int
    atol: float
    rtol: float | None
    history: bool
    callback: Callable[[Solution], object] | None
    progress: bool


class UncheckedOptions(NamedTuple):
    """The keywords as the user gave them. Their check needs the dtype of the start."""

    max_iter: int
    atol: float
    rtol: float | None
    history: bool
    callback: Callable[[Solution], object] | None
    progress: bool

    def checked(self, dtype: DType) -> Options:
        """Check the keywords, and choose the default ``rtol`` for this dtype."""
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback is a {type(self.callback).__name__}, but must be a function."
            )
        stopping = Stopping.checked(self.max_iter, self.atol, self.rtol, default_rtol(dtype))
        return Options(stopping, self.history, self.callback, self.progress)


@overload
def douglas_rachford(
    first: Set, second: Set, T0: HSOperator, **options: Unpack[Keywords]
) -> Solution[HSOperator]: ...
@overload
def douglas_rachford(
    first: Set, second: Set, T0: NumPyInput, **options: Unpack[Keywords]
) -> Solution[Array]: ...
@overload
def douglas_rachford(
    first: Set, second: Set, T0: TableT, **options: Unpack[Keywords]
) -> Solution[TableT]: ...
def douglas_rachford(
    first: Set,
    second: Set,
    T0: object,
    *,
    max_iter: int = 10_000,
    atol: float = 0,
    rtol: float | None = None,
    history: bool = False,
    callback: Callable[[Solution], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Find a point in the intersection of two sets by the Douglas-Rachford method.

    It usually takes the fewest steps of the three splitting methods, and it often succeeds even if
    a set is not convex. The point that it finds need not be near the start.

    Parameters
    ----------
    first, second : Box, MarginSet, AffineSet, or any object with a ``project`` method
        The two sets. The answer lies in the first, and the residual is its distance from the
        second. A `Box` followed by a `MarginSet` runs in compiled loops. A set of your own receives
        one problem of a stack at a time.
    T0 : array, DataFrame, DataArray, Vector or HSOperator
        The start. Any axes before the last two are a stack of problems.
    max_iter : int, default 10000
        The largest number of steps.
    atol : float, default 0
        The absolute tolerance. A problem has converged when ``residual <= atol + rtol * norm(x)``.
    rtol : float, optional
        The relative tolerance. By default it is 1e-10, or 1e-5 for float32 entries that need not be
        whole numbers. If zero lies in both sets, ``norm(x)`` counts as at least a millionth of the
        norm of the first point.
    history : bool, default False
        If true, keep the residual of every step.
    callback : callable, optional
        A function that receives the current `Solution`, at the start and after every step. It turns
        off the compiled loops.
    progress : bool, default False
        If true, show a progress bar. This needs tqdm.

    Returns
    -------
    Solution
        ``x`` is the last point, of the same kind as ``T0``. For a stack, ``converged``,
        ``iterations`` and ``residual`` have an entry for each problem.

    Raises
    ------
    TypeError
        If a set has no ``project`` method, or if an array ``T0`` or the targets of a `MarginSet`
        are complex.
    ValueError
        If ``T0`` is not finite or does not fit the sets, or if a tolerance is negative.

    Warns
    -----
    ConvergenceWarning
        If any problem has not converged after ``max_iter`` steps, as happens when the sets do not
        intersect. There is one warning for the whole stack.

    See Also
    --------
    alternating_projections : Project onto each set in turn.
    dykstra : Find the point of the intersection that is nearest to the start.

    Notes
    -----
    With ``PA`` and ``PB`` for the projections onto the first set and the second, a step is::

        x = PA(T)
        T = T - x + PB(2 * x - T)

    The method is due to Lions and Mercier, "Splitting algorithms for the sum of two nonlinear
    operators" (1979).

    Examples
    --------
    Find a matrix of zeros and ones with given row and column sums:

    >>> box, C = hs.Box(0, 1, integer=True), hs.MarginSet(rows=[2, 1], cols=[2, 1])
    >>> hs.douglas_rachford(box, C, np.zeros((2, 2))).x
    array([[1., 1.],
           [1., 0.]])
    """
    options = UncheckedOptions(max_iter, atol, rtol, history, callback, progress)
    return _solve("douglas_rachford", first, second, T0, options)


@overload
def alternating_projections(
    first: Set, second: Set, T0: HSOperator, **options: Unpack[Keywords]
) -> Solution[HSOperator]: ...
@overload
def alternating_projections(
    first: Set, second: Set, T0: NumPyInput, **options: Unpack[Keywords]
) -> Solution[Array]: ...
@overload
def alternating_projections(
    first: Set, second: Set, T0: TableT, **options: Unpack[Keywords]
) -> Solution[TableT]: ...
def alternating_projections(
    first: Set,
    second: Set,
    T0: object,
    *,
    max_iter: int = 10_000,
    atol: float = 0,
    rtol: float | None = None,
    history: bool = False,
    callback: Callable[[Solution], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Find a point in the intersection of two sets by projecting onto each in turn.

    For convex sets that intersect, it converges to a common point, though not in general to the one
    nearest to the start. If a set is not convex, it often stalls.

    Parameters
    ----------
    first, second : Box, MarginSet, AffineSet, or any object with a ``project`` method
        The two sets. The answer lies in the first, and the residual is its distance from the
        second. A `Box` followed by a `MarginSet` runs in compiled loops. A set of your own receives
        one problem of a stack at a time.
    T0 : array, DataFrame, DataArray, Vector or HSOperator
        The start. Any axes before the last two are a stack of problems.
    max_iter : int, default 10000
        The largest number of steps.
    atol : float, default 0
        The absolute tolerance. A problem has converged when ``residual <= atol + rtol * norm(x)``.
    rtol : float, optional
        The relative tolerance. By default it is 1e-10, or 1e-5 for float32 entries that need not be
        whole numbers. If zero lies in both sets, ``norm(x)`` counts as at least a millionth of the
        norm of the first point.
    history : bool, default False
        If true, keep the residual of every step.
    callback : callable, optional
        A function that receives the current `Solution`, at the start and after every step. It turns
        off the compiled loops.
    progress : bool, default False
        If true, show a progress bar. This needs tqdm.

    Returns
    -------
    Solution
        ``x`` is the last point, of the same kind as ``T0``. For a stack, ``converged``,
        ``iterations`` and ``residual`` have an entry for each problem.

    Raises
    ------
    TypeError
        If a set has no ``project`` method, or if an array ``T0`` or the targets of a `MarginSet`
        are complex.
    ValueError
        If ``T0`` is not finite or does not fit the sets, or if a tolerance is negative.

    Warns
    -----
    ConvergenceWarning
        If any problem has not converged after ``max_iter`` steps, as happens when the sets do not
        intersect. There is one warning for the whole stack.

    See Also
    --------
    douglas_rachford : Find a point of the intersection, usually in fewer steps.
    dykstra : Find the point of the intersection that is nearest to the start.

    Notes
    -----
    With ``PA`` and ``PB`` for the projections onto the first set and the second, a step is::

        x = PA(T)
        T = PB(x)

    Examples
    --------
    Find a doubly stochastic matrix:

    >>> box, C = hs.Box(lower=0), hs.MarginSet.bistochastic(2)
    >>> solution = hs.alternating_projections(box, C, [[1.0, -1.0], [0.0, 0.0]])
    >>> solution.x
    array([[0.75, 0.25],
           [0.25, 0.75]])
    >>> solution.converged
    True
    """
    options = UncheckedOptions(max_iter, atol, rtol, history, callback, progress)
    return _solve("alternating_projections", first, second, T0, options)


@overload
def dykstra(
    first: Set, second: Set, T0: HSOperator, **options: Unpack[Keywords]
) -> Solution[HSOperator]: ...
@overload
def dykstra(
    first: Set, second: Set, T0: NumPyInput, **options: Unpack[Keywords]
) -> Solution[Array]: ...
@overload
def dykstra(
    first: Set, second: Set, T0: TableT, **options: Unpack[Keywords]
) -> Solution[TableT]: ...
def dykstra(
    first: Set,
    second: Set,
    T0: object,
    *,
    max_iter: int = 10_000,
    atol: float = 0,
    rtol: float | None = None,
    history: bool = False,
    callback: Callable[[Solution], object] | None = None,
    progress: bool = False,
) -> Solution:
    """Project a point onto the intersection of two convex sets, by Dykstra's method.

    Unlike the other two splitting methods, it finds the common point that is nearest to ``T0``.

    Parameters
    ----------
    first, second : Box, MarginSet, AffineSet, or any object with a ``project`` method
        The two sets. The answer lies in the first, and the residual is its distance from the
        second. A `Box` followed by a `MarginSet` runs in compiled loops. A set of your own receives
        one problem of a stack at a time.
    T0 : array, DataFrame, DataArray, Vector or HSOperator
        The point to project. Any axes before the last two are a stack of problems.
    max_iter : int, default 10000
        The largest number of steps.
    atol : float, default 0
        The absolute tolerance. A problem has converged when ``residual <= atol + rtol * norm(x)``.
        Unless the second set is a `MarginSet` or an `AffineSet`, the changes in both corrections
        must be as small too.
    rtol : float, optional
        The relative tolerance. By default it is 1e-10, or 1e-5 for float32 entries that need not be
        whole numbers. If zero lies in both sets, ``norm(x)`` counts as at least a millionth of the
        norm of the first point.
    history : bool, default False
        If true, keep the residual of every step.
    callback : callable, optional
        A function that receives the current `Solution`, at the start and after every step. It turns
        off the compiled loops.
    progress : bool, default False
        If true, show a progress bar. This needs tqdm.

    Returns
    -------
    Solution
        ``x`` is the last point, of the same kind as ``T0``. For a stack, ``converged``,
        ``iterations`` and ``residual`` have an entry for each problem.

    Raises
    ------
    TypeError
        If a set has no ``project`` method, or if an array ``T0`` or the targets of a `MarginSet`
        are complex.
    ValueError
        If ``T0`` is not finite or does not fit the sets, or if a tolerance is negative.

    Warns
    -----
    ConvergenceWarning
        If any problem has not converged after ``max_iter`` steps, as happens when the sets do not
        intersect. There is one warning for the whole stack. There is another if ``T0`` is an array
        and the two sets have different inner products, since "nearest" is then ambiguous.

    See Also
    --------
    nearest : A faster solver for the projection onto bounds and margins.
    douglas_rachford : Find a point of the intersection, usually in fewer steps.
    alternating_projections : Project onto each set in turn.

    Notes
    -----
    With ``PA`` and ``PB`` for the projections onto the first set and the second, and corrections
    ``R`` and ``Q`` that start at zero, a step is::

        x = PA(T + R)
        R = T + R - x
        T = PB(x + Q)
        Q = x + Q - T

    An affine second set needs no correction ``Q``. See Boyle and Dykstra, "A method for finding
    projections onto the intersection of convex sets in Hilbert spaces" (1986).

    Examples
    --------
    Find the nearest doubly stochastic matrix:

    >>> box, C = hs.Box(lower=0), hs.MarginSet.bistochastic(2)
    >>> hs.dykstra(box, C, [[1.0, -1.0], [0.0, 0.0]]).x.round(6)
    array([[1., 0.],
           [0., 1.]])
    """
    options = UncheckedOptions(max_iter, atol, rtol, history, callback, progress)
    return _solve("dykstra", first, second, T0, options)


def _solve(
    method: Method, first: Set, second: Set, T0: object, unchecked: UncheckedOptions
) -> Solution:
    _check_set(first, "first", method)
    _check_set(second, "second", method)
    table = open_table(T0.values if isinstance(T0, Vector) else T0, "T0", least_axes=1)
    table.require_real(method)
    # Whole numbers are exact in float32 too, so their gap must not be put down to rounding.
    is_integer = isinstance(first, Box) and first.integer
    options = unchecked.checked(np.dtype(np.float64) if is_integer else table.dtype)
    if isinstance(T0, Vector):
        solution = _solve_in_space(method, first, second, T0, options)
    elif isinstance(table, OperatorTable):
        start = table.data
        if start is not T0:  # A sparse matrix or a PyLops operator takes the spaces of the sets.
            space = Geometry((first, second), table).space
            if isinstance(space, HSSpace):
                start = table.between(space.domain, space.codomain)
        solution = _solve_in_space(method, first, second, start, options)
    else:
        solution = _solve_on_arrays(method, first, second, table, options)
    warn_if_not_converged(solution, method, "Raise max_iter, or check that the two sets meet.")
    return solution


def _check_set(C: Set, name: str, method: Method) -> None:
    if not callable(getattr(C, "project", None)):
        raise TypeError(f"{name} is a {type(C).__name__}, but must have a project method.")
    if isinstance(C, AffineSet) and (C._form.is_complex or np.iscomplexobj(C._b)):
        raise TypeError(f"{name} is a complex AffineSet, but {method} needs a real one.")
    if isinstance(C, MarginSet):
        targets = C._constraint.targets
        if targets.is_complex:
            raise TypeError(f"{name} is a complex MarginSet, but {method} needs a real one.")
        if targets.tracked:
            raise TypeError(f"{method} needs targets and weights that carry no gradients.")


def _recurrence(method: Method, second: Set) -> Callable[..., Iterates[Any]]:
    """Return the function of `_methods` that takes the steps."""
    if method == "douglas_rachford":
        return _methods.douglas_rachford
    if method == "alternating_projections":
        return _methods.alternating_projections
    is_affine = acts_as(second, MarginSet) or acts_as(second, AffineSet)
    return _methods.dykstra_affine if is_affine else _methods.dykstra


def _solve_in_space(
    method: Method, first: Set, second: Set, start: Element, options: Options
) -> Solution:
    """Run a method from a vector or an operator, which knows its own norm."""
    iterates = partial(_recurrence(method, second), first.project, second.project)
    return drive(GeneralRun(iterates, start, norm=lambda x: x.norm(), rebuild=lambda x: x), options)


def _solve_on_arrays(
    method: Method, first: Set, second: Set, table: Table, options: Options
) -> Solution:
    """Run a method on the bare entries of a table."""
    T = table.in_numpy(method).astype(working_dtype(table.dtype), copy=False)
    table.require_finite()
    table = ArrayTable(T, table.layout, table.name, table.original)
    if T.ndim < 2 and any(isinstance(C, MarginSet) for C in (first, second)):
        raise ValueError(f"T0 has shape {T.shape}, but a MarginSet holds matrices.")
    geometry = Geometry((first, second), table)
    if geometry.is_mixed and method == "dykstra":
        _warn(
            "The two sets measure distance in different spaces, so the answer may be the nearest "
            "in neither. Give both the same space.",
            ConvergenceWarning,
        )
    if options.callback is None and acts_as(first, Box) and acts_as(second, MarginSet):
        bounds = bounds_of(first, geometry.layout, T.dtype)
        constraint = second._constraint_for(table)
        if _fused.applies(bounds, constraint, T):
            if COMPILED:
                return _fused.solve(method, bounds, constraint, table, options)
            warn_if_uncompiled(T.size >= _SLOW_UNCOMPILED_FROM)
    PA = array_projection(first, "first", table, geometry)
    PB = array_projection(second, "second", table, geometry)
    iterates = partial(_recurrence(method, second), PA, PB)
    # A callback may change the point that it receives, so it gets a copy.
    run = GeneralRun(iterates, T, norm=geometry.norm, rebuild=lambda x: table.rebuild(x.copy()))
    return drive(run, options)
