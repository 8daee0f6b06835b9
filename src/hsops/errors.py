"""The errors and warnings of hsops."""

import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class SpaceMismatchError(ValueError):
    """Two things that must share a space do not."""


class InconsistentMarginsError(ValueError):
    """The targets cannot all hold, and ``inconsistent="raise"`` was given."""


class InfeasibleError(ValueError):
    """No matrix within the bounds has the margins.

    Attributes
    ----------
    rows, cols : list
        The lines that conflict: labels if the table has them, and positions otherwise.
    margins : dict
        For a K-way problem: the margins that conflict, each with a list of its entries that do.
    """

    def __init__(
        self,
        message: str,
        rows: Iterable[Hashable] = (),
        cols: Iterable[Hashable] = (),
        *,
        margins: Mapping[Hashable, Sequence[Hashable]] | None = None,
    ) -> None:
        super().__init__(message)
        self.rows = list(rows)
        self.cols = list(cols)
        self.margins = dict(margins or {})


class SingularError(np.linalg.LinAlgError):
    """An operator has no inverse. Its ``lstsq`` gives a least-squares solution."""


class InconsistentMarginsWarning(UserWarning):
    """The targets cannot all hold, and were replaced by the nearest that can."""


class ConvergenceWarning(UserWarning):
    """An answer may be far less accurate than usual, or than was asked."""


_muted = ContextVar("muted", default=False)


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Mute our own warnings in this thread, for work whose result the user never sees."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def _warn(message: str, category: type[Warning]) -> None:
    """Warn from the line of the user's program that called hsops, however deep we are."""
    if _muted.get():
        return
    # NumPy's frame lies between two of ours wherever errstate is a decorator.
    ours: tuple[str, ...]
    ours = os.path.dirname(__file__) + os.sep, np.errstate.__call__.__code__.co_filename
    # So do those of PyTorch and JAX, in their transforms.
    files = (getattr(sys.modules.get(name), "__file__", None) for name in ("torch", "jax"))
    ours += tuple(os.path.dirname(file) + os.sep for file in files if file)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
