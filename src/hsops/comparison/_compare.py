"""The closed form beside iterative least squares."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import pylops
from pylops.optimization.basic import cgls
from scipy.sparse.linalg import lsmr, lsqr

from hsops._arrays import Array, norm
from hsops._checks import as_count
from hsops.algebra._krylov import gauge, scaled
from hsops.errors import _without_warnings
from hsops.margins._affine import is_closed_form, right_hand_side
from hsops.operators._operator import Operator, form_of
from hsops.spaces._vector import VectorLike

_TOL = 1e-14


@dataclass(frozen=True)
class SolverRun:
    """One solver's answer ``x``, and its relative ``difference`` from the closed form."""

    x: Array = field(repr=False)
    difference: float
    iterations: int
    seconds: float


@dataclass(frozen=True)
class SolverComparison:
    """The result of `compare_solvers`. It prints as a table."""

    closed_form: SolverRun
    lsqr: SolverRun
    lsmr: SolverRun
    cgls: SolverRun

    def __str__(self) -> str:
        lines = [f"{'solver':<12}{'difference':>12}{'iterations':>12}{'time (ms)':>12}"]
        for name, run in zip(
            ["closed form", "LSQR", "LSMR", "CGLS"], vars(self).values(), strict=True
        ):
            figures = f"{run.difference:>12.1e}{run.iterations:>12}{1e3 * run.seconds:>12.3f}"
            lines.append(f"{name:<12}{figures}")
        return "\n".join(lines)


def compare_solvers(
    A: pylops.LinearOperator | Operator, b: VectorLike, *, max_iter: int = 100
) -> SolverComparison:
    """Solve ``A x = b`` in the least-squares sense, in closed form and by LSQR, LSMR and CGLS.

    A `MarginOperator` with one vector on each side has at most three distinct singular values
    beside zero, so the iterations end in about three steps. The closed form wins on passes over
    the data, and on memory. For any other operator, the closed form is its ``pinv()``.

    Parameters
    ----------
    A : MarginOperator or Operator
    b : pair, Vector or array
        An element of ``A.codomain``; for a `MarginOperator`, an array holds its orthonormal
        coordinates. It need not be consistent.
    max_iter : int
        The most steps that each iterative solver may take.

    Returns
    -------
    SolverComparison
        Its attributes ``closed_form``, ``lsqr``, ``lsmr`` and ``cgls`` each have the answer ``x``
        in coordinates, its relative ``difference`` from the closed form, ``iterations`` and
        ``seconds``.

    Examples
    --------
    >>> A = hs.MarginOperator([1, 2, 3], [1, -1])
    >>> hs.compare_solvers(A, ([1, 2], [3, 4, 5])).lsqr.difference < 1e-12
    True
    """
    steps = as_count(max_iter, "max_iter", limit=10**6)
    if isinstance(A, Operator):
        b, Op = right_hand_side(form_of(A), b), A.to_pylops()
        with _without_warnings():  # The solvers are compared on the discretised operator.
            pinv, gain = form_of(A.pinv()).on_coords, A.opnorm()
    elif is_closed_form(A):
        b, Op, pinv = right_hand_side(A, b), A, A.pinv().matvec
        gain = A.opnorm() if hasattr(A, "opnorm") else gauge(Op.matvec, Op.shape[1])
    else:
        raise TypeError(f"A is a {type(A).__name__}, but must be a MarginOperator or an Operator.")
    # The tolerance of CGLS is absolute, and PyLops would iterate in the dtype of A.
    gain, size = gain or 1.0, norm(b) or 1.0
    unit, c = scaled(Op.matvec, Op.rmatvec, Op.shape, gain), b / size
    for_pylops = pylops.FunctionOperator(unit.matvec, unit.rmatvec, *Op.shape, dtype="float64")
    exact = pinv(c) * gain
    Op.matvec(exact)  # So that no solver pays for compilation.
    solvers: list[Callable[[], tuple[Array, object, int]]] = [
        lambda: (pinv(c * gain), None, 0),
        lambda: lsqr(unit, c, atol=_TOL, btol=_TOL, conlim=0, iter_lim=steps)[:3],
        lambda: lsmr(unit, c, atol=_TOL, btol=_TOL, conlim=0, maxiter=steps)[:3],
        lambda: cgls(for_pylops, c, niter=steps, tol=_TOL**2)[:3],
    ]
    runs = []
    for solve in solvers:
        start = time.perf_counter()
        x, _, iterations = solve()
        seconds = time.perf_counter() - start
        difference = norm(x - exact) / max(norm(exact), 1.0)
        runs.append(SolverRun(x * (size / gain), difference, int(iterations), seconds))
    return SolverComparison(*runs)
