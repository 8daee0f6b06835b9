"""Arrays of other libraries: JAX, PyTorch, Dask, and all that follow the array API standard."""

import copy
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from hsops.containers._labelled import is_a


def is_foreign(value: Any) -> bool:
    """Tell whether ``value`` is an eager or traced array of a library other than NumPy."""
    if isinstance(value, np.ndarray | np.generic):
        return False
    return hasattr(type(value), "__array_namespace__") or is_a(value, "torch", "Tensor")


def is_lazy(value: Any) -> bool:
    """Tell whether ``value`` is a Dask array."""
    return is_a(value, "dask.array", "Array")


def is_traced(value: Any) -> bool:
    """Tell whether ``value`` stands for numbers that are not known yet."""
    return is_a(value, "jax.core", "Tracer")


def is_live(value: Any) -> bool:
    """Tell whether gradients may flow through ``value``, so that it must stay in its library."""
    if is_a(value, "torch", "Tensor"):  # In forward mode, a tensor has a tangent instead.
        dual = sys.modules["torch"].autograd.forward_ad.unpack_dual(value)
        return bool(value.requires_grad) or dual.tangent is not None
    return is_traced(value)


def dtype_of(value: object) -> np.dtype[Any]:
    """Return the NumPy dtype nearest to that of an array of any library; float64 if it has none."""
    dtype = getattr(value, "dtype", np.dtype(float))
    if isinstance(dtype, np.dtype):
        return dtype
    return np.dtype(np.float32 if str(dtype).endswith(("float32", "complex64")) else float)


def on_host(value: Any, name: str, *, may_trace: bool = False) -> Any:
    """Return a foreign array in NumPy. For a traced one, ones stand in, so its shape is checked."""
    if isinstance(value, list | tuple) and len(value) < 1000 and any(map(is_live, value)):
        raise TypeError(f"{name} is a list of values with gradients. Stack them into one array.")
    if not is_foreign(value):
        return value
    if is_traced(value) and not may_trace:
        raise TypeError(f"{name} is being traced, but its values are needed here.")
    if is_traced(value):
        return np.ones(value.shape, value.dtype)
    if is_a(value, "torch", "Tensor"):
        return (value.float() if "bfloat" in str(value.dtype) else value).numpy(force=True)
    try:
        return np.asarray(value)
    except (TypeError, RuntimeError, ValueError):  # It lives on another device.
        return np.from_dlpack(value, device="cpu")


def computed(values: Sequence[object]) -> Sequence[Any]:
    """Compute whichever are lazy, in one go: a task may give other numbers when it is run again."""
    lazy = {id(value): value for value in values if _is_pending(value)}
    if not lazy:
        return values
    (done,) = sys.modules["dask"].compute(lazy)
    return [done.get(id(value), value) for value in values]


def _is_pending(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__") and value.__dask_graph__() is not None


def snapshots(**arguments: object) -> list[Any]:
    """Copy the arguments of a set, which must not follow later changes to them."""
    values = computed(tuple(arguments.values()))
    return [_snapshot(value, name) for name, value in zip(arguments, values, strict=True)]


def _snapshot(value: Any, name: str) -> Any:
    if callable(value) or is_traced(value):
        return value
    if is_live(value):
        return value.clone()
    # Even a JAX array can change: it may share its memory with a NumPy array, or be donated.
    return copy.deepcopy(on_host(value, name))


class Library:
    """The namespace, device and dtypes in which to compute with a foreign array."""

    def __init__(self, like: Any) -> None:
        import array_api_compat

        self.xp = xp = array_api_compat.array_namespace(like)
        self._is_torch = is_a(like, "torch", "Tensor")
        self._device = None if is_traced(like) or is_a(like, "jax", "Array") else like.device
        known = xp.__array_namespace_info__().dtypes(device=self._device)
        # Sums are taken in float64 wherever the library and the device have it.
        self._real = known.get("float64", xp.float32)
        self._complex = known.get("complex128", known.get("complex64"))

    def wide(self, value: Any) -> Any:
        """Return an array of this library or of NumPy in the dtype that sums are taken in."""
        xp = self.xp
        if is_foreign(value) and is_a(value, "torch", "Tensor") != self._is_torch:
            raise TypeError("The arguments with gradients, and T, must be of one array library.")
        if not is_foreign(value):
            dtype = self._complex if np.iscomplexobj(value) else self._real
            return xp.asarray(np.array(value), dtype=dtype, device=self._device)
        wide = self._complex if xp.isdtype(value.dtype, "complex floating") else self._real
        return xp.astype(value, wide, copy=False)

    def adopt(self, given: Any, checked: Any) -> Any:
        """Return an argument in the shape of its checked form, keeping its gradients."""
        if not is_live(given):
            return self.wide(checked)
        shape = self.xp.reshape if given.ndim else self.xp.broadcast_to
        return shape(self.wide(given), checked.shape)

    def narrow(self, result: Any, like: Any) -> Any:
        """Return to single precision if the input had it."""
        xp = self.xp
        if not is_foreign(like) or like.dtype not in (xp.float32, xp.complex64):
            return result
        is_complex = xp.isdtype(result.dtype, "complex floating")
        return xp.astype(result, xp.complex64 if is_complex else xp.float32, copy=False)

    def is_finite(self, value: Any) -> bool:
        """Tell whether an array is finite, or cannot be looked at."""
        verdict = self.xp.all(self.xp.isfinite(value))
        try:
            return is_traced(verdict) or bool(verdict)
        except RuntimeError:  # PyTorch, under vmap.
            return True
