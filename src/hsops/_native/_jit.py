"""How loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector instructions. The flags that assume finite
# values stay off: a NaN in the input must reach the margins, where we look for it.
_REORDER = {"reassoc", "contract"}


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:  # Compiled arithmetic gives NaN and infinity without a warning.
        return np.errstate(all="ignore")(function)
    # Serial loops that release the GIL; see _threads for the reason.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder can be written, so compile anew in each process.
        return cast(Function, numba.njit(**options)(function))


def jit(function: Function) -> Function:
    """Compile a loop whose sums may be taken in any order."""
    return _compile(function, fastmath=_REORDER)


def jit_exact(function: Function) -> Function:
    """Compile a loop that does its arithmetic exactly as written."""
    return _compile(function, fastmath=False)


def inline_exact(function: Function) -> Function:
    """Do as ``inline``, with the arithmetic exactly as written."""
    return _compile(function, fastmath=False, forceinline=True, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a loop or helper that is inlined into its callers, and makes no array of its own."""
    # Without the runtime it counts no references, which would be an atomic step for each argument.
    return _compile(function, fastmath=_REORDER, forceinline=True, _nrt=False)
