"""Independent checks of a pseudoinverse.

`compare_solvers` solves a least-squares problem by the pseudoinverse and by three Krylov methods,
all of which converge to the minimum-norm solution. `check_pinv` tests the four conditions that
characterise the pseudoinverse ``P`` of ``A``::

    A P A = A,      P A P = P,      (A P)* = A P,      (P A)* = P A

Source: R. Penrose, "A generalized inverse for matrices", 1955.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pylops
from pylops.optimization.basic import cgls
from scipy.sparse.linalg import lsmr, lsqr

from hsops._arrays import Array, default_rtol, is_sparse, norm, working_dtype
from hsops._checks import as_count, as_numbers, as_scalar
from hsops.algebra._matrix_free import (
    MatrixAction,
    MatrixFree,
    adjoint_mismatch,
    dtypes_within,
    is_matrix_free,
    random_vector,
)
from hsops.algebra._spectral import estimate_scale, scaled_operator
from hsops.algebra._stored import MatrixLike, read_sparse
from hsops.errors import _without_warnings
from hsops.margins._affine import is_closed_form, right_hand_side
from hsops.operators._operator import Operator, form_of
from hsops.spaces._vector import VectorLike

_KRYLOV_TOL = 1e-14
_PROBE_COUNT = 3
_CONDITIONS = (
    "A.H is the adjoint of A",
    "P.H is the adjoint of P",
    "A P A = A",
    "P A P = P",
    "A P is self-adjoint",
    "P A is self-adjoint",
)


@dataclass(frozen=True)
class SolverRun:
    """The result of one solver in `compare_solvers`.

    Attributes
    ----------
    x : ndarray
        The solution, in orthonormal coordinates.
    difference : float
        Its relative distance from the solution in closed form.
    iterations : int
        The number of iterations, which is 0 for the closed form.
    seconds : float
        The wall-clock time of one solve.
    """

    x: Array = field(repr=False)
    difference: float
    iterations: int
    seconds: float


@dataclass(frozen=True)
class SolverComparison:
    """The result of `compare_solvers`. It prints as a table.

    Attributes
    ----------
    closed_form, lsqr, lsmr, cgls : SolverRun
        The result of each solver.
    """

    closed_form: SolverRun
    lsqr: SolverRun
    lsmr: SolverRun
    cgls: SolverRun

    def __str__(self) -> str:
        runs = {
            "closed form": self.closed_form,
            "LSQR": self.lsqr,
            "LSMR": self.lsmr,
            "CGLS": self.cgls,
        }
        lines = [f"{'solver':<12}{'difference':>12}{'iterations':>12}{'time (ms)':>12}"]
        for name, run in runs.items():
            figures = f"{run.difference:>12.1e}{run.iterations:>12}{1e3 * run.seconds:>12.3f}"
            lines.append(f"{name:<12}{figures}")
        return "\n".join(lines)


def compare_solvers(
    A: pylops.LinearOperator | Operator, b: VectorLike, *, max_iter: int = 100
) -> SolverComparison:
    """Solve ``A x = b`` in the least-squares sense, in closed form and by LSQR, LSMR and CGLS.

    The closed form is ``A.pinv()``. LSQR and LSMR are SciPy's, and CGLS is that of PyLops. All
    start from zero, so they converge to the same minimum-norm solution.

    Parameters
    ----------
    A : MarginOperator or Operator
        The operator. For an `Operator`, the solvers are compared on its discretisation.
    b : pair, Vector, callable or array
        An element of ``A.codomain``, which need not lie in the range of ``A``. For a
        `MarginOperator`, a flat array holds its orthonormal coordinates.
    max_iter : int, default 100
        The most iterations that each solver may take. A solver that stops there gives no warning,
        and its ``difference`` shows how far it got.

    Returns
    -------
    SolverComparison
        It prints as a table. Its attributes ``closed_form``, ``lsqr``, ``lsmr`` and ``cgls`` each
        hold the solution ``x`` in orthonormal coordinates, its relative ``difference`` from the
        closed form, the number of ``iterations``, and the time in ``seconds``. The time of the
        closed form is that of applying ``A.pinv()``, and not of building it.

    Raises
    ------
    TypeError
        If ``A`` is neither a `MarginOperator` nor an `Operator`.
    ValueError
        If ``b`` has the wrong shape, or ``max_iter`` is less than 1.

    See Also
    --------
    check_pinv : Test the Penrose conditions.
    MarginOperator.pinv : The closed form.

    Notes
    -----
    With the closed form ``x0``, the difference is ``|x - x0| / max(|x0|, |b| / |A|)``.

    A `MarginOperator` with one vector on each side has at most three distinct non-zero singular
    values, so the iterations end in about three steps. The closed form takes fewer passes over the
    data, and less memory.

    Examples
    --------
    >>> A = hs.MarginOperator([1, 2, 3], [1, -1])
    >>> comparison = hs.compare_solvers(A, ([1, 2], [3, 4, 5]))
    >>> comparison.lsqr.difference < 1e-12
    True
    >>> comparison.lsqr.iterations <= 4
    True
    """
    max_iter = as_count(max_iter, "max_iter", limit=10**6)
    if isinstance(A, Operator):
        b_coords, Op = right_hand_side(form_of(A), b), A.to_pylops()
        with _without_warnings():  # The discretisation error does not matter here.
            apply_pinv, A_norm = form_of(A.pinv()).on_coords, A.opnorm()
    elif is_closed_form(A):
        b_coords, Op = right_hand_side(A, b), A
        apply_pinv = A.pinv().matvec
        A_norm = A.opnorm() if hasattr(A, "opnorm") else estimate_scale(Op.matvec, Op.shape[1])
    else:
        raise TypeError(f"A is a {type(A).__name__}, but must be a MarginOperator or an Operator.")

    # Scale A and b to norm 1, because the tolerance of CGLS is absolute. Declare double precision,
    # because PyLops would otherwise iterate in the dtype of A.
    A_norm, b_norm = A_norm or 1.0, norm(b_coords) or 1.0
    dtype = np.result_type(Op.dtype, b_coords, np.float64)
    unit_A = scaled_operator(Op.matvec, Op.rmatvec, Op.shape, A_norm, dtype)
    unit_b = (b_coords / b_norm).astype(dtype)
    pylops_A = pylops.FunctionOperator(unit_A.matvec, unit_A.rmatvec, *Op.shape, dtype=dtype)
    exact = apply_pinv(unit_b) * A_norm
    Op.matvec(exact)  # So that no solver's time includes the cost of a first call.

    def timed(solve: Callable[[], tuple[Array, object, int]]) -> SolverRun:
        """Run a solver that returns its solution, a status and a number of iterations."""
        start = time.perf_counter()
        x, _, iterations = solve()
        seconds = time.perf_counter() - start
        difference = norm(x - exact) / max(norm(exact), 1.0)
        return SolverRun(x * (b_norm / A_norm), difference, int(iterations), seconds)

    tolerances = {"atol": _KRYLOV_TOL, "btol": _KRYLOV_TOL, "conlim": 0}
    return SolverComparison(
        closed_form=timed(lambda: (apply_pinv(unit_b * A_norm), None, 0)),
        lsqr=timed(lambda: lsqr(unit_A, unit_b, iter_lim=max_iter, **tolerances)[:3]),
        lsmr=timed(lambda: lsmr(unit_A, unit_b, maxiter=max_iter, **tolerances)[:3]),
        cgls=timed(lambda: cgls(pylops_A, unit_b, niter=max_iter, tol=_KRYLOV_TOL**2)[:3]),
    )


@dataclass(frozen=True)
class PinvCheck:
    """The result of `check_pinv`. It prints as a table, and is true if every condition holds.

    Attributes
    ----------
    adjoint : tuple of float
        The relative errors in the adjoints of ``A`` and of ``P``.
    penrose : tuple of float
        The relative errors in ``A P A = A``, ``P A P = P``, ``(A P)* = A P`` and ``(P A)* = P A``.
    rtol : float
        The largest error that passes.
    """

    adjoint: tuple[float, ...]
    penrose: tuple[float, ...]
    rtol: float

    @property
    def passed(self) -> bool:
        """Whether every error is at most ``rtol``."""
        return all(error <= self.rtol for error in self.adjoint + self.penrose)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"{'condition':<26}{'error':>9}"]
        for name, error in zip(_CONDITIONS, self.adjoint + self.penrose, strict=True):
            verdict = "ok" if error <= self.rtol else "FAILED"
            lines.append(f"{name:<26}{error:>9.1e}  {verdict}")
        return "\n".join(lines)


def check_pinv(
    A: Operator | MatrixLike, P: Operator | MatrixLike, *, rtol: float | None = None
) -> PinvCheck:
    """Test whether ``P`` is the Moore-Penrose pseudoinverse of ``A``.

    The adjoints of both operators are tested too. Each condition is tried on three random vectors,
    which are the same on every run, so neither operator is made dense.

    Parameters
    ----------
    A : Operator, matrix, or PyLops or SciPy operator
        The operator. A matrix may be dense or sparse, and real or complex.
    P : Operator, matrix, or PyLops or SciPy operator
        The supposed pseudoinverse. An `Operator` is taken in orthonormal coordinates, here and as
        ``A``.
    rtol : float, optional
        The largest relative error that passes. By default it is 1e-10, or 1e-5 if either operator
        is in single precision.

    Returns
    -------
    PinvCheck
        It prints as a table, and is true if every condition holds, as is its attribute ``passed``.
        ``adjoint`` holds the relative errors of the two adjoints, and ``penrose`` those of the four
        conditions in the order below.

    Raises
    ------
    ValueError
        If the shape of ``P`` is not that of the transpose of ``A``, or ``rtol`` is negative.

    See Also
    --------
    compare_solvers : Compare a pseudoinverse with iterative solvers.
    MarginOperator.pinv, Operator.pinv

    Notes
    -----
    The pseudoinverse is the only operator that satisfies the four Penrose conditions::

        A P A = A,      P A P = P,      (A P)* = A P,      (P A)* = P A

    An adjoint is tested by comparing ``<y, A x>`` with ``<A* y, x>``.

    Examples
    --------
    >>> A = hs.MarginOperator([1, 2, 3], [1, -1])
    >>> hs.check_pinv(A, A.pinv()).passed
    True

    This ``P`` is a left inverse of ``A``, but ``A P`` is not self-adjoint.

    >>> check = hs.check_pinv([[1], [1]], [[1, 0]])
    >>> [error <= check.rtol for error in check.penrose]
    [True, True, False, True]
    """
    A, P = _as_linear_operator(A, "A"), _as_linear_operator(P, "P")
    if P.shape != A.shape[::-1]:
        raise ValueError(f"P has shape {P.shape}, but A has {A.shape}, so P needs {A.shape[::-1]}.")
    dtypes = dtypes_within(A) | dtypes_within(P)
    rtol = max(map(default_rtol, dtypes)) if rtol is None else as_scalar(rtol, "rtol", least=0)
    is_complex = any(dtype.kind == "c" for dtype in dtypes)
    rng = np.random.default_rng(0)

    adjoint_errors, penrose_errors = [], []
    for _ in range(_PROBE_COUNT):
        x, y = (random_vector(rng, size, is_complex) for size in A.shape[::-1])
        of_A, of_P = _condition_errors(A, P, x, y), _condition_errors(P, A, y, x)
        adjoint_errors.append([of_A.adjoint, of_P.adjoint])
        penrose_errors.append([of_A.product, of_P.product, of_A.symmetry, of_P.symmetry])
    return PinvCheck(
        adjoint=tuple(np.max(adjoint_errors, axis=0).tolist()),
        penrose=tuple(np.max(penrose_errors, axis=0).tolist()),
        rtol=rtol,
    )


class _ConditionErrors(NamedTuple):
    """The errors in three conditions. Exchanging ``A`` and ``P`` gives the other three."""

    adjoint: float  #: In ``<y, A x> = <A* y, x>``.
    product: float  #: In ``A P A = A``.
    symmetry: float  #: In ``(A P)* = A P``.


def _condition_errors(A: MatrixFree, P: MatrixFree, x: Array, y: Array) -> _ConditionErrors:
    image, adjoint_image = A.matvec(x), A.rmatvec(y)
    return _ConditionErrors(
        adjoint=adjoint_mismatch(x, y, image, adjoint_image),
        product=_relative_difference(A.matvec(P.matvec(image)), image),
        symmetry=_relative_difference(A.matvec(P.matvec(y)), P.rmatvec(adjoint_image)),
    )


def _relative_difference(a: Array, b: Array) -> float:
    return norm(a - b) / (max(norm(a), norm(b)) or 1.0)


def _as_linear_operator(Op: Operator | MatrixLike, name: str) -> pylops.LinearOperator:
    """Return any matrix or operator as an object with ``matvec`` and ``rmatvec``."""
    if isinstance(Op, Operator):
        return Op.to_pylops()
    if is_matrix_free(Op):
        if np.dtype(Op.dtype).kind != "c":
            action = MatrixAction(Op, name)
            action.require_floats()
            action.T.require_floats()
        return Op
    read = read_sparse if is_sparse(Op) else as_numbers
    matrix = read(Op, name, allow_complex=True)
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a matrix or an operator.")
    return pylops.MatrixMult(matrix, dtype=working_dtype(matrix.dtype))
