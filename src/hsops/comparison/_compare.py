"""The closed form beside iterative least squares."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pylops import FunctionOperator
from pylops.optimization.basic import cgls
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr

from hsops._arrays import Array, norm
from hsops._checks import as_count
from hsops.margins._affine import right_hand_side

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


def compare_solvers(A: Any, b: Any, *, max_iter: int = 100) -> SolverComparison:
    """Solve ``A x = b`` in the least-squares sense, in closed form and by LSQR, LSMR and CGLS.

    ``A`` has at most three distinct singular values beside zero, so the iterations end in about
    three steps. The closed form wins on passes over the data, and on memory.

    Parameters
    ----------
    A : MarginOperator
    b : pair or array
        An element of ``A.codomain``, or its orthonormal coordinates. It need not be consistent.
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
    if not (hasattr(A, "pinv") and hasattr(A, "opnorm")):
        raise TypeError(f"A is a {type(A).__name__}, but must be a MarginOperator.")
    steps = as_count(max_iter, "max_iter", limit=10**6)
    b = right_hand_side(A, b)
    # The solvers square their norms, and the tolerance of CGLS is absolute: give them unit sizes.
    gain, size = A.opnorm() or 1.0, norm(b) or 1.0
    # PyLops would scale and iterate in the dtype of A, which may be float32.
    unit = FunctionOperator(A.matvec, A.rmatvec, *A.shape, dtype="float64") * (1 / gain)
    c, pinv = b / size, A.pinv()
    for_scipy = LinearOperator(A.shape, unit.matvec, unit.rmatvec, dtype=np.float64)
    exact = pinv @ c * gain
    A @ exact  # So that no solver pays for compilation.
    solvers: list[Callable[[], Any]] = [
        lambda: (pinv @ (c * gain), None, 0),
        lambda: lsqr(for_scipy, c, atol=_TOL, btol=_TOL, conlim=0, iter_lim=steps),
        lambda: lsmr(for_scipy, c, atol=_TOL, btol=_TOL, conlim=0, maxiter=steps),
        lambda: cgls(unit, c, niter=steps, tol=_TOL**2),
    ]
    runs = []
    for solve in solvers:
        start = time.perf_counter()
        x, _, iterations, *_ = solve()
        seconds = time.perf_counter() - start
        difference = norm(x - exact) / max(norm(exact), 1.0)
        runs.append(SolverRun(x * (size / gain), difference, int(iterations), seconds))
    return SolverComparison(*runs)
