"""Small helpers on NumPy arrays that every layer uses."""

import string
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import DTypeLike, NDArray

if TYPE_CHECKING:
    import scipy.sparse

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
SparseArray: TypeAlias = "scipy.sparse.sparray"
Shape: TypeAlias = tuple[int, ...]
#: An array for the rows of a table, and an array for its columns.
Pair: TypeAlias = tuple[Array, Array]

EPS = float(np.finfo(np.float64).eps)
# BLAS has the least overhead for each call. But above this size it starts its threads, which then
# busy-wait and compete with ours for the cores.
_SERIAL_BLAS_SIZE = 10_000


def is_a(value: object, module: str, kind: str) -> bool:
    """Tell whether ``value`` is an instance of ``module.kind``, without importing the module."""
    # If nobody has imported the module, no value can be of its type.
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def is_sparse(M: object) -> TypeGuard[SparseArray]:
    """Tell whether ``M`` is a SciPy sparse array or matrix, without importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(M))


def frozen(a: Array) -> Array:
    """Return a read-only view."""
    view = a.view()
    view.flags.writeable = False
    return view


def native(a: Array, dtype: DTypeLike = np.float64) -> Array:
    """Return ``a`` as compiled loops read it. It is read-only, since it may be no copy."""
    a = np.asarray(a, dtype, order="C")
    return frozen(a if a.flags.aligned else a.copy())


def as_double(a: Array, *, copy: bool = False) -> Array:
    """Return ``a`` in double precision: as complex128 if it is complex, and else as float64."""
    return a.astype(np.complex128 if a.dtype.kind == "c" else np.float64, copy=copy)


@cache
def working_dtype(dtype: DType) -> DType:
    """Return the dtype of a result: single precision is kept, and all else becomes double."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if (dtype.kind, dtype.itemsize) == ("f", 4) else np.float64)


def in_precision_of(dtype: DType, result: Array) -> Array:
    """Return a result in the `working_dtype` of its input, or the complex one of that precision."""
    wanted = working_dtype(dtype)
    if result.dtype.kind == "c":
        wanted = np.result_type(wanted, np.complex64)
    return result.astype(wanted, copy=False)


@cache
def precision(dtype: DType) -> float:
    """Return the machine epsilon of ``dtype``, or that of float64 if it is larger."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind in "fc" else EPS


def default_rtol(dtype: DType) -> float:
    """Return the default relative tolerance for membership of a set."""
    return 1e-5 if precision(working_dtype(dtype)) > EPS else 1e-10


def all_finite(a: Array) -> bool:
    """Tell whether no entry is NaN or infinite."""
    finite = np.isfinite(a)
    if a.size <= 10_000:  # Searching the bytes avoids the microseconds that all() takes to set up.
        return 0 not in finite.tobytes()
    return bool(finite.all())


def product(a: Array, B: Array) -> Array:
    """Return ``a @ B`` for a matrix ``B``, without starting BLAS threads if ``B`` is thin."""
    result: Array
    if a.ndim == 2 and a.size * B.shape[1] <= _SERIAL_BLAS_SIZE:
        result = a.dot(B)
    elif len(B) == 1:
        result = a * B
    elif min(B.shape) > 4:
        result = a @ B
    else:
        result = np.einsum("...j,jk->...k", a, B)
    return result


def squares(a: Array) -> float:
    """Return the sum of the squared magnitudes, which may overflow."""
    if a.size <= _SERIAL_BLAS_SIZE:
        return float(np.vdot(a, a).real)
    if a.size <= 2 * _SERIAL_BLAS_SIZE:
        flat = a.ravel("K")
        return squares(flat[:_SERIAL_BLAS_SIZE]) + squares(flat[_SERIAL_BLAS_SIZE:])
    if a.dtype.kind == "c":
        return squares(a.real) + squares(a.imag)
    axes = list(range(a.ndim))
    return float(np.einsum(a, axes, a, axes, []))


def largest(a: Array) -> float:
    """Return the largest magnitude in an array. A real one needs no temporary."""
    if a.dtype.kind == "c":
        return float(np.abs(a).max(initial=0))
    return max(float(a.max(initial=0)), -float(a.min(initial=0)))


def norms(a: Array, axes: int = 1) -> Array:
    """Return Euclidean norms over the last ``axes`` axes, free of overflow and underflow."""
    if a.dtype.kind == "c":
        return np.asarray(np.hypot(norms(a.real, axes), norms(a.imag, axes)))
    summed = string.ascii_letters[:axes]
    dot = partial(np.einsum, f"...{summed},...{summed}->...", dtype=np.float64)
    result = np.asarray(np.sqrt(dot(a, a)))
    if not np.all((result > 1e-140) & (result < 1e140)):
        # The squares may have left the range of floats, so scale each vector and try again.
        scale = np.abs(a).max(axis=tuple(range(a.ndim - axes, a.ndim)), keepdims=True, initial=0)
        a = a / np.where((scale > 0) & (scale < np.inf), scale, 1)
        result = np.asarray(np.sqrt(dot(a, a)) * scale.reshape(result.shape))
    return result


def norm(a: Array) -> float:
    """Return the Euclidean norm of all entries."""
    return float(norms(a, a.ndim))


def first(mask: Array) -> Shape:
    """Return the index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def apply_to_real_and_imag(linear: Callable[[Array], Array], a: Array) -> Array:
    """Apply a real linear map to an array that may be complex."""
    return linear(a.real) + 1j * linear(a.imag) if a.dtype.kind == "c" else linear(a)
