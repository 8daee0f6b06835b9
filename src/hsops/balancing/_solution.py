"""What an iterative method returns, and when it stops."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hsops._arrays import Array
from hsops._checks import as_count, as_scalar
from hsops.errors import ConvergenceWarning, _warn


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The result of a splitting method or of `nearest`.

    For a stack of problems, ``converged``, ``iterations`` and ``residual`` are arrays.

    Attributes
    ----------
    x
        The answer, in the kind of container that came in.
    converged : bool
        Whether ``x``, as it is returned, meets the tolerance.
    iterations : int
        The number of steps taken.
    residual : float
        For a splitting method, the distance of ``x`` from the second set. For `nearest`, the
        largest error in a margin.
    history : array or None
        On request, ``history[k]`` is the residual after ``k`` steps. A problem that has finished
        holds its last value.
    duals : pair or None
        From `nearest`: ``a`` and ``b``, with ``x = clip(T + variance * (a (x) e + f (x) b))``.
    rows, cols
        From `nearest`: the targets that were met, after reconciling. None for a free side.
    """

    x: Any = field(repr=False)
    converged: Any
    iterations: Any
    residual: Any
    history: Any = field(default=None, repr=False)
    duals: Any = field(default=None, repr=False)
    rows: Any = field(default=None, repr=False)
    cols: Any = field(default=None, repr=False)


def figures(converged: Any, iterations: Any, residual: Any) -> dict[str, Any]:
    """Return the three figures of a Solution: plain numbers for one problem, arrays for a stack."""
    named = {"converged": converged, "iterations": iterations, "residual": residual}
    return {k: np.array(v) if np.ndim(v) else np.asarray(v).item() for k, v in named.items()}


@dataclass(frozen=True)
class Stopping:
    """Stop at ``residual <= atol + rtol * size``, or after ``max_iter`` steps."""

    max_iter: int
    atol: float
    rtol: float

    @classmethod
    def checked(cls, max_iter: int, atol: float, rtol: float | None, default: float) -> "Stopping":
        """Check a user's settings."""
        return cls(
            as_count(max_iter, "max_iter", least=0, limit=10**15),
            as_scalar(atol, "atol", least=0),
            default if rtol is None else as_scalar(rtol, "rtol", least=0),
        )

    def accepts(self, error: Array, size: Array) -> Array:
        """Tell whether errors are small beside an answer's sizes. This decides ``converged``."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.isfinite(size) & (error <= self.atol + self.rtol * size))


def report_unfinished(solution: Solution, method: str, advice: str) -> Solution:
    """Warn once if any problem did not converge, and hand the solution on."""
    unfinished = ~np.asarray(solution.converged)
    if unfinished.any():
        which = f" for {unfinished.sum()} of {unfinished.size} problems" if unfinished.ndim else ""
        steps, residual = (
            np.max(np.asarray(v)[unfinished]) for v in (solution.iterations, solution.residual)
        )
        _warn(
            f"{method} did not converge in {steps} iterations{which}; the largest residual is "
            f"{residual:.2e}. {advice}",
            ConvergenceWarning,
        )
    return solution
