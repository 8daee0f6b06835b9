"""Arrays of libraries other than NumPy: recognising them, reading them, and computing with them.

Four words describe such an array here.

- It is *foreign* if it belongs to JAX, PyTorch or a library that follows the array API standard.
- It is *tracked* if autograd or a transform follows it, so that results must stay in its library.
- It is *traced* if it has a shape but no values yet, as under ``jax.jit``. It is then tracked too.
- It is *lazy* if it belongs to Dask.

Foreign arrays are annotated as NumPy arrays, since the standard is a subset of NumPy's interface.
"""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial, wraps
from types import ModuleType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeGuard, TypeVar, cast

import numpy as np

from hsops._arrays import Array, DType, is_a, precision, product
from hsops.containers._labelled import BARE
from hsops.spaces._sampling import StoredFunction
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    import dask.array
    import torch

P = ParamSpec("P")
R = TypeVar("R")

#: A dtype whose name ends in one of these gives results in single precision. So does bfloat16.
_AT_MOST_SINGLE = "float16", "float32", "complex64"
_BFLOAT16_EPS = 2.0**-7


def _is_torch(value: object) -> TypeGuard[torch.Tensor]:
    return is_a(value, "torch", "Tensor")


def is_foreign(value: object) -> TypeGuard[Array]:
    """Tell whether ``value`` is an eager or traced array of a library other than NumPy."""
    if isinstance(value, np.ndarray | np.generic):
        return False
    return hasattr(type(value), "__array_namespace__") or _is_torch(value)


def is_lazy(value: object) -> TypeGuard[dask.array.Array]:
    """Tell whether ``value`` is a Dask array."""
    return is_a(value, "dask.array", "Array")


def is_traced(value: object) -> bool:
    """Tell whether ``value`` stands for numbers that are not known here."""
    if _is_torch(value):
        from hsops.containers import _torch

        return _torch.is_traced(value)
    return is_a(value, "jax.core", "Tracer")


def is_tracked(value: object) -> bool:
    """Tell whether autograd or a transform follows ``value``."""
    if type(value) in BARE:
        return False
    if _is_torch(value):
        from hsops.containers import _torch

        return _torch.is_tracked(value)
    return is_traced(value)


class BFloat16(np.ndarray):
    """An array of float32 that came as bfloat16, which NumPy lacks, and so is that imprecise."""


def _is_bfloat16(value: object) -> bool:
    if isinstance(value, np.ndarray):  # Turning its dtype into text would take microseconds.
        return isinstance(value, BFloat16)
    return hasattr(type(value), "dtype") and str(cast(Array, value).dtype).endswith("bfloat16")


def dtype_of(value: object) -> DType:
    """Return the NumPy dtype nearest to that of an array of any library; float64 if it has none."""
    dtype = getattr(value, "dtype", np.dtype(float))
    if isinstance(dtype, np.dtype) and dtype.kind != "V":
        return dtype
    return np.dtype(np.float32 if str(dtype).endswith(_AT_MOST_SINGLE) else float)


def precision_of(value: object, dtype: DType) -> float:
    """Return the machine epsilon of an argument that was read as an array of ``dtype``."""
    if dtype.type is np.float32 and _is_bfloat16(value):
        return _BFLOAT16_EPS
    return precision(dtype)


def on_host(value: object, name: str, *, may_trace: bool = False) -> object:
    """Return a foreign array as a NumPy array, and anything else as it is.

    A traced array is refused, unless ``may_trace`` is true. It then becomes an array of ones, so
    that at least its shape can be checked.
    """
    # A long list is not searched, since that would be slow.
    if isinstance(value, list | tuple) and len(value) < 1000 and any(map(is_tracked, value)):
        raise TypeError(f"{name} is a list of values with gradients. Stack them into one array.")
    if not is_foreign(value):
        return value
    if is_traced(value):
        if not may_trace:
            raise TypeError(f"{name} is being traced, but its values are needed here.")
        return np.ones(value.shape, dtype_of(value))
    array = _to_numpy(value)
    return array.astype(np.float32, copy=False).view(BFloat16) if _is_bfloat16(value) else array


def _to_numpy(array: Array) -> Array:
    if _is_torch(array):
        from hsops.containers import _torch

        return _torch.to_numpy(array)
    try:
        return np.asarray(array)
    except (TypeError, RuntimeError, ValueError):  # It lives on another device.
        return np.from_dlpack(array, device="cpu")


def outside_torch_compile(function: Callable[P, R]) -> Callable[P, R]:
    """Keep ``torch.compile`` out of a function, whose NumPy calls it would turn into PyTorch's."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # Asking is_compiling() is not enough: the compiler may skip this frame and enter the next.
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        from hsops.containers import _torch_compile

        return cast(R, _torch_compile.call_eagerly(function, *args, **kwargs))

    return wrapper


def computed(values: Sequence[object]) -> Sequence[object]:
    """Return the values with any that Dask holds computed.

    They are computed together, since a task that they share may give other numbers when run again.
    """
    lazy = {id(value): value for value in values if _has_dask_graph(value)}
    if not lazy:
        return values
    (results,) = sys.modules["dask"].compute(lazy)
    return [results.get(id(value), value) for value in values]


def _has_dask_graph(value: object) -> bool:
    graph = getattr(type(value), "__dask_graph__", None)
    return graph is not None and graph(value) is not None


def snapshots(**arguments: object) -> list[Any]:
    """Copy the arguments of a set, which must not follow later changes to them."""
    values = computed(tuple(arguments.values()))
    return list(map(_snapshot, values, arguments))


def _snapshot(value: object, name: str) -> object:
    if _is_torch(value) and is_tracked(value):
        return value.clone()
    if isinstance(value, Vector) or is_traced(value):
        return value
    if callable(value):
        return StoredFunction.of(value)
    if isinstance(value, list | tuple) and any(map(callable, value)):
        items = [_snapshot(item, name) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    # Even a JAX array can change: it may share its memory with a NumPy array, or be donated.
    return copy.deepcopy(on_host(value, name))


class Library:
    """The operations that differ between array libraries. This base class is for NumPy."""

    xp: ModuleType = np
    product = staticmethod(product)
    matmul: Callable[[Array, Array], Array] = np.matmul

    def conj(self, value: Array) -> Array:
        """Return the complex conjugate. A real array is returned as it is, at no cost."""
        return value.conj()

    def real(self, value: Array) -> Array:
        """Return the real part."""
        return value.real

    def promote(self, value: Array) -> Array:
        """Return an array of this library or of NumPy in the dtype that sums are taken in."""
        return value

    def convert_argument(self, given: object, checked: Array) -> Array:
        """Return an argument in this library, given the NumPy array that it was read as.

        If it is tracked, the result is the argument itself in the shape of that array, so that it
        keeps its gradients.
        """
        if not (is_foreign(given) and is_tracked(given)):
            return self.promote(checked)
        if math.prod(given.shape) == checked.size:
            return cast(Array, self.xp.reshape(self.promote(given), checked.shape))
        return cast(Array, self.xp.broadcast_to(self.promote(given), checked.shape))

    def delta(self, xi: Array) -> Array:
        """Return the paper's ``delta``: ``xi``, or 1 where that is zero, so that it can divide."""
        return cast(Array, self.xp.where(xi == 0, self.xp.ones_like(xi), xi))

    def is_nonzero(self, magnitude: Array) -> Array:
        """Return 1 where a magnitude is positive and 0 where it is zero, in its dtype."""
        return np.sign(magnitude)

    def power_of_two(self, magnitude: Array) -> Array:
        """Return a power of two near a magnitude. It divides exactly, and has a zero gradient."""
        return cast(Array, 2.0 ** self.xp.floor(self.xp.log2(self.delta(magnitude))))

    def safe_sqrt(self, square: Array) -> Array:
        """Return the square root, whose gradient at zero is taken as zero and not as infinite."""
        positive = self.is_nonzero(square)
        return cast(Array, positive * self.xp.sqrt(square + (1 - positive)))

    def __reduce__(self) -> str:
        return "NUMPY"  # A copy or a pickle is the same object, which ``is NUMPY`` relies on.


NUMPY = Library()


class ForeignLibrary(Library):
    """The namespace, device and dtypes in which to compute with a foreign array."""

    def __init__(self, like: object) -> None:
        import array_api_compat

        self.xp = xp = array_api_compat.array_namespace(like)
        self._is_torch = _is_torch(like)
        is_jax = is_a(like, "jax", "Array")
        self._device = None if is_jax else array_api_compat.device(like)
        # On an accelerator, JAX would otherwise multiply matrices in half precision.
        self.product = partial(xp.matmul, precision="highest") if is_jax else xp.matmul
        self.matmul = self.product
        dtypes = xp.__array_namespace_info__().dtypes(device=self._device)
        # Sums are taken in float64 wherever the library and the device have it.
        self._real = dtypes.get("float64", xp.float32)
        self._complex = dtypes.get("complex128", dtypes.get("complex64"))

    def promote(self, value: Array) -> Array:
        xp = self.xp
        if not is_foreign(value):
            dtype = self._complex if np.iscomplexobj(value) else self._real
            return cast(Array, xp.asarray(np.array(value), dtype=dtype, device=self._device))
        if _is_torch(value) != self._is_torch:
            raise TypeError("The arguments with gradients, and T, must be of one array library.")
        dtype = self._complex if xp.isdtype(value.dtype, "complex floating") else self._real
        return cast(Array, xp.astype(value, dtype, copy=False))

    def conj(self, value: Array) -> Array:
        is_complex = self.xp.isdtype(value.dtype, "complex floating")
        return cast(Array, self.xp.conj(value)) if is_complex else value

    def real(self, value: Array) -> Array:
        is_complex = self.xp.isdtype(value.dtype, "complex floating")
        return cast(Array, self.xp.real(value)) if is_complex else value

    def is_nonzero(self, magnitude: Array) -> Array:
        # PyTorch's vmap refuses the function sign.
        return cast(Array, self.xp.astype(magnitude != 0, magnitude.dtype))

    def demote(self, result: Array, like: Array) -> Array:
        """Round a result to single precision if the input ``like`` had single or half precision.

        It is never rounded to half precision, in which the table would miss its totals.
        """
        xp = self.xp
        if not is_foreign(like) or not str(like.dtype).endswith(_AT_MOST_SINGLE):
            return result
        single = xp.complex64 if xp.isdtype(result.dtype, "complex floating") else xp.float32
        return cast(Array, xp.astype(result, single, copy=False))

    def is_finite(self, value: Array) -> bool:
        """Tell whether an array is finite. A traced one is assumed to be."""
        finite = self.xp.all(self.xp.isfinite(value))
        return is_traced(finite) or bool(finite)
