"""How loops are compiled."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import lower_builtin, register_jitable, type_callable

from hsops._native._patience import plain

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector instructions. The flags that assume finite
# values stay off: a NaN in the input must reach the margins, where we look for it.
_REORDER = {"reassoc", "contract"}
# Serial loops that release the GIL; see _threads for the reason. None is called from C.
_ALWAYS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Notice(event.Listener):  # type: ignore[misc]
    """Tell a user at a terminal, once, why nothing happens. A cached loop raises no event."""

    told = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("hsops.") and not self.told and _at_a_terminal():
            self.told = True
            print("hsops is compiling its loops. This takes a few seconds, once.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


def _at_a_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no such stream, or it has been closed.
        return False


event.register("numba:compile", _Notice())
type_callable(plain)(lambda _: lambda arrays: arrays)
lower_builtin(plain, numba.types.Any)(lambda context, builder, signature, values: values[0])


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:  # Compiled arithmetic gives NaN and infinity without a warning.
        return np.errstate(all="ignore")(function)
    options |= _ALWAYS
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder can be written, so compile anew in each process.
        return cast(Function, numba.njit(**options)(function))


def jit(function: Function) -> Function:
    """Compile a loop whose sums may be taken in any order."""
    return _compile(function, fastmath=_REORDER)


def jit_as(function: Function, *, any_order: bool) -> Function:
    """Compile a loop. Unless sums may go in ``any_order``, its arithmetic is exactly as written."""
    return _compile(function, fastmath=_REORDER if any_order else False, _nrt=False)


def is_cached(compiled: object) -> bool:
    """Tell whether an earlier process has compiled a loop. Numba has no call that says so."""
    folder = getattr(getattr(compiled, "stats", None), "cache_path", None)
    name = getattr(compiled, "__qualname__", "")
    return folder is not None and any(Path(folder).glob(f"*.{name}-*.nbi"))


def lend(function: Function) -> None:
    """Let compiled loops call a plain function, which makes no array."""
    register_jitable(fastmath=False, forceinline=True, _nrt=False, error_model="numpy")(function)


def inline_exact(function: Function) -> Function:
    """Do as ``inline``, with the arithmetic exactly as written."""
    return _compile(function, fastmath=False, forceinline=True, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a loop or helper that is inlined into its callers, and makes no array of its own."""
    # Without the runtime it counts no references, which would be an atomic step for each argument.
    return _compile(function, fastmath=_REORDER, forceinline=True, _nrt=False)
