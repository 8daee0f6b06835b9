"""A test of whether one operator is the pseudoinverse of another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pylops

from hsops._arrays import Array, default_rtol, is_sparse, norm, working_dtype
from hsops._checks import as_numbers, as_scalar
from hsops.algebra._reading import (
    Action,
    MatrixFree,
    MatrixLike,
    dtypes_within,
    is_matrix_free,
    read_sparse,
)
from hsops.operators._operator import Operator

_PROBES = 3
_CONDITIONS = (
    "A.H is the adjoint of A",
    "P.H is the adjoint of P",
    "A P A = A",
    "P A P = P",
    "A P is self-adjoint",
    "P A is self-adjoint",
)


@dataclass(frozen=True)
class PinvCheck:
    """The result of `check_pinv`. It prints as a table, and is true if every condition holds."""

    adjoint: tuple[float, ...]
    penrose: tuple[float, ...]
    rtol: float

    @property
    def passed(self) -> bool:
        """Whether every error is within ``rtol``."""
        return all(error <= self.rtol for error in self.adjoint + self.penrose)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"{'condition':<26}{'error':>9}"]
        for name, error in zip(_CONDITIONS, self.adjoint + self.penrose, strict=True):
            lines.append(f"{name:<26}{error:>9.1e}  {'ok' if error <= self.rtol else 'FAILED'}")
        return "\n".join(lines)


def check_pinv(
    A: Operator | MatrixLike, P: Operator | MatrixLike, *, rtol: float | None = None
) -> PinvCheck:
    """Test the two adjoints, and the four Penrose conditions for ``P`` to be ``A``'s pseudoinverse.

    Each is tried on a few random vectors, the same on every run, so nothing is made dense.

    Parameters
    ----------
    A, P : PyLops or SciPy operator, matrix or Operator
    rtol : float, optional
        The relative error that passes: 1e-10 by default, or 1e-5 in single precision.

    Returns
    -------
    PinvCheck
        ``adjoint`` holds the relative errors of the two adjoint tests, ``penrose`` those of the
        four conditions, and ``passed`` the verdict.

    Examples
    --------
    >>> A = hs.MarginOperator([1, 2, 3], [1, -1])
    >>> hs.check_pinv(A, A.pinv()).passed, hs.check_pinv(A, A.H).passed
    (True, False)
    """
    A, P = as_pylops(A, "A"), as_pylops(P, "P")
    if P.shape != A.shape[::-1]:
        raise ValueError(f"P has shape {P.shape}, but A has {A.shape}, so P needs {A.shape[::-1]}.")
    dtypes = dtypes_within(A) | dtypes_within(P)
    rtol = max(map(default_rtol, dtypes)) if rtol is None else as_scalar(rtol, "rtol", least=0)
    rng = np.random.default_rng(0)

    def random(size: int) -> Array:
        x = rng.standard_normal(size)
        return x + 1j * rng.standard_normal(size) if any(d.kind == "c" for d in dtypes) else x

    trials = []
    for _ in range(_PROBES):
        x, y = random(A.shape[1]), random(A.shape[0])
        trials.append(np.transpose([_errors(A, P, x, y), _errors(P, A, y, x)]).ravel())
    worst = np.max(trials, axis=0).tolist()
    return PinvCheck(tuple(worst[:2]), tuple(worst[2:]), rtol)


def _errors(A: MatrixFree, P: MatrixFree, x: Array, y: Array) -> list[float]:
    """Return the errors in three conditions. With ``A`` and ``P`` exchanged, they are the rest."""
    Ax, Ay = A.matvec(x), A.rmatvec(y)
    # The size that an inner product with a random vector has.
    typical = max(norm(Ax), norm(Ay))
    adjoint = abs(y.conj() @ Ax - Ay.conj() @ x) / typical if typical else 0.0
    return [
        adjoint,
        _difference(A.matvec(P.matvec(Ax)), Ax),
        _difference(A.matvec(P.matvec(y)), P.rmatvec(Ay)),
    ]


def _difference(a: Array, b: Array) -> float:
    return norm(a - b) / (max(norm(a), norm(b)) or 1.0)


def as_pylops(Op: Operator | MatrixLike, name: str) -> pylops.LinearOperator:
    """Return any matrix or operator as something with ``matvec`` and ``rmatvec``."""
    if isinstance(Op, Operator):
        return Op.to_pylops()
    if is_matrix_free(Op):
        if np.dtype(Op.dtype).kind != "c":
            for way in (action := Action(Op, name)), action.T:
                way.require_floats()
        return Op
    matrix = (read_sparse if is_sparse(Op) else as_numbers)(Op, name, allow_complex=True)
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}, but must be a matrix or an operator.")
    return pylops.MatrixMult(matrix, dtype=working_dtype(matrix.dtype))
