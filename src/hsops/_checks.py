"""Validation of arguments, so that the same mistake gets the same error message everywhere."""

import importlib
import math
import numbers
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from hsops._arrays import Array, DType, Shape, all_finite, as_double, first, is_a

if TYPE_CHECKING:
    import torch

#: Describes where an entry is, by position or by label, for an error message.
Locator: TypeAlias = Callable[[Shape], str]

_BLOCK_SIZE = 2**20  # The number of entries of a large array that are validated at once.


def position(index: Shape) -> str:
    """Describe an entry by its position."""
    return f"position {index[0] if len(index) == 1 else index}"


def _at(index: Shape, locate: Locator) -> str:
    """Say where an entry is, or nothing for a scalar."""
    return f" at {locate(index)}" if index else ""


def dimensions(shape: Shape) -> str:
    """Format a shape as ``2 x 3``."""
    return " x ".join(map(str, shape)) or "a scalar"


def listing(items: Sequence[object], most: int = 5, show: Callable[[object], str] = repr) -> str:
    """Format up to ``most`` items as ``'a', 'b' and 'c'``, and count the rest."""
    words = [show(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most} more")
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def as_numbers(
    value: object, name: str, *, allow_complex: bool = False, locate: Locator = position
) -> Array:
    """Return ``value`` as a numeric array. Its dtype is kept, and it is copied only if need be."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    masked = _as_masked_array(value)
    if masked is not None:
        if masked.mask.any():
            place = _at(first(np.ma.getmaskarray(masked)), locate)
            problem = f"a masked entry{place}; every entry must be a number. Fill it first."
            raise _missing_value_error(name, problem)
        value = masked
    if is_a(value, "torch", "Tensor"):  # NumPy cannot read a lazy conjugate or negation.
        value = cast("torch.Tensor", value).resolve_conj().resolve_neg()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; all its rows must have one length.") from error
    if array.dtype.kind in "mM":  # Converted to objects, nanoseconds would look like integers.
        raise TypeError(
            f"{name} holds {array.dtype} times, but must hold numbers. Divide durations by a unit, "
            "such as np.timedelta64(1, 's')."
        )
    if array.dtype.kind not in "biufc":
        array = _from_objects(np.asarray(value, dtype=object), name, locate)
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} is complex, but must be real.")
    return array


def unmasked(value: object) -> object:
    """Replace the masked entries of an array, and None in a list, by NaN."""
    masked = _as_masked_array(value)
    if masked is not None:
        return np.where(masked.mask, np.nan, masked.data)
    if isinstance(value, list | tuple):
        return [np.nan if item is None else unmasked(item) for item in value]
    return value


def _as_masked_array(value: object) -> "np.ma.MaskedArray[Shape, DType] | None":
    """Return a masked array, or a list that contains some, as one. Otherwise return None."""
    # Look for the attribute first, because NumPy imports np.ma only when it is used.
    if isinstance(value, list | tuple) and any(hasattr(item, "_mask") for item in value):
        value = np.ma.array(value)
    return value if hasattr(value, "_mask") and isinstance(value, np.ma.MaskedArray) else None


def _from_objects(array: Array, name: str, locate: Locator) -> Array:
    """Convert an array of objects to numbers, or name the first entry that is not a number."""
    dtype: type = float
    for index, item in np.ndenumerate(array):
        if item is None and index:
            raise ValueError(f"{name} has no value{_at(index, locate)}; it must be a number.")
        if isinstance(item, np.timedelta64) or not isinstance(item, numbers.Number | np.bool_):
            what = f"the text {item!r}" if isinstance(item, str) else f"a {type(item).__name__}"
            raise TypeError(f"{name} holds {what}{_at(index, locate)}, but must hold numbers.")
        if isinstance(item, numbers.Complex) and not isinstance(item, numbers.Real):
            dtype = complex
    return array.astype(dtype)


def require_finite(
    array: Array, name: str, locate: Locator = position, *, allow_infinite: bool = False
) -> None:
    """Raise a ValueError that locates the first NaN or infinity, if there is one."""
    if array.dtype.kind in "biu" or (array.size <= _BLOCK_SIZE and all_finite(array)):
        return
    # Work in blocks of rows, so that a memory-mapped array needs no mask as large as itself.
    rows = np.atleast_1d(array)
    step = max(1, _BLOCK_SIZE * len(rows) // max(1, rows.size))
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        valid = ~np.isnan(block) if allow_infinite else np.isfinite(block)
        if not valid.all():
            row, *rest = first(~valid)
            index = (start + row, *rest) if array.ndim else ()
            expected = "a number" if allow_infinite else "a finite number"
            where = f"{_at(index, locate)}; it must be {expected}."
            if np.isnan(array[index]):
                raise _missing_value_error(name, f"NaN{where}")
            raise ValueError(f"{name} has an infinity ({array[index]}){where}")


def _missing_value_error(name: str, problem: str) -> ValueError:
    """Return the error for a missing value, marked so that `missing_from` recognises it."""
    # An attribute serves in place of a subclass, whose private name would show in tracebacks.
    error = ValueError(f"{name} has {problem}")
    vars(error)["missing_from"] = name
    return error


def missing_from(error: ValueError) -> str | None:
    """Return the name of the argument that has a missing value, if that caused the error."""
    return vars(error).get("missing_from")


def overflow(dtype: DType) -> ValueError:
    """Return the error for a problem whose numbers overflow ``dtype``."""
    hint = "Pass T as float64." if np.finfo(dtype).bits < 64 else "Scale the data down."
    return ValueError(f"The margins or the projection of T overflow {dtype}. {hint}")


def as_real(value: object, name: str, locate: Locator = position) -> Array:
    """Return ``value`` as a finite float64 array, without a copy where possible."""
    array = as_numbers(value, name, locate=locate).astype(np.float64, copy=False)
    require_finite(array, name, locate)
    return array


def as_values(value: object, name: str, locate: Locator = position) -> Array:
    """Do as `as_real`, but return complex numbers as complex128."""
    array = as_double(as_numbers(value, name, allow_complex=True, locate=locate))
    require_finite(array, name, locate)
    return array


def as_number(value: object, name: str) -> complex:
    """Return ``value`` as one finite number, which is a float unless it was given as complex."""
    array = as_values(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return cast(complex, array.item())


def as_scalar(value: object, name: str, *, least: float = -math.inf) -> float:
    """Return ``value`` as one finite float that is at least ``least``."""
    number = as_number(as_numbers(value, name), name).real
    if number < least:
        raise ValueError(f"{name} is {value}, but must be at least {least:g}.")
    return number


def as_count(value: object, name: str, *, limit: int, least: int = 1, hint: str = "") -> int:
    """Return ``value`` as an integer from ``least`` to ``limit``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}, but must be an integer.")
    count = int(value)
    if count < least:
        raise ValueError(f"{name} is {count}, but must be at least {least}.")
    if count > limit:
        raise ValueError(f"{name} is {count:,}, above the limit of {limit:,}. {hint}".strip())
    return count


def require_choice(value: object, name: str, choices: Sequence[str | None]) -> None:
    """Raise a ValueError unless ``value`` is one of ``choices``."""
    is_comparable = value is None or isinstance(value, str)  # An array would compare entrywise.
    if not (is_comparable and value in choices):
        raise ValueError(f"{name} is {value!r}, but must be one of {listing(choices)}.")


def _available_memory() -> float:
    """Return how many more bytes this process can allocate, as far as the system reports it."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf  # Windows does not overcommit, so NumPy fails at once by itself.
    with suppress(OSError, ValueError, IndexError):
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        memory = min(memory, 1024 * int(kilobytes))
    with suppress(OSError, ValueError):  # The limit of a container.
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def require_memory(shape: Shape, hint: str, itemsize: int = 8) -> None:
    """Raise a MemoryError if a dense array would not fit, before the system starts to swap."""
    size = math.prod(shape) * itemsize
    if size <= 2**27:  # Small arrays are not worth the system calls.
        return
    available = _available_memory()
    if size > available:
        raise MemoryError(
            f"A dense {dimensions(shape)} array needs {size / 1e9:,.1f} GB, but this machine has "
            f"{available / 1e9:,.1f} GB free. {hint}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. It comes with the "
            f"extra hsops[{extra}]: in a clone of hsops, run  pip install '.[{extra}]'"
        ) from error
