"""Checks on arguments, so that the same mistake gets the same error everywhere."""

import importlib
import math
import numbers
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

import numpy as np

from hsops._arrays import Array, DType, Shape, all_finite, first

Locator: TypeAlias = Callable[[Shape], str]

_SLAB = 2**20


def position(index: Shape) -> str:
    """Put the place of an entry into words."""
    return f"position {index[0] if len(index) == 1 else index}"


def _at(index: Shape, locate: Locator) -> str:
    return f" at {locate(index)}" if index else ""


def dimensions(shape: Shape) -> str:
    """Write a shape as ``2 x 3``."""
    return " x ".join(map(str, shape)) or "a scalar"


def listing(items: Sequence[object], most: int = 5, show: Callable[[object], str] = repr) -> str:
    """Write the first few items as ``'a', 'b' and 'c'``."""
    words = [show(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def as_numbers(
    value: object, name: str, *, allow_complex: bool = False, locate: Locator = position
) -> Array:
    """Return ``value`` as a numeric array of its own dtype, without a copy where possible."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if isinstance(value, list | tuple) and any(hasattr(item, "_mask") for item in value):
        value = np.ma.array(value)
    if hasattr(value, "_mask") and isinstance(value, np.ma.MaskedArray) and value.mask.any():
        place = _at(first(np.ma.getmaskarray(value)), locate)
        raise _missing(name, f"a masked entry{place}; every entry must be a number. Fill it first.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; all its rows must have one length.") from error
    if array.dtype.kind in "mM":  # As objects, nanoseconds would pass for integers.
        raise TypeError(
            f"{name} holds {array.dtype} times, but must hold numbers. Divide durations by a unit, "
            "such as np.timedelta64(1, 's')."
        )
    if array.dtype.kind not in "biufc":
        array = _from_objects(np.asarray(value, dtype=object), name, locate)
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(
            f"{name} is complex, but the spaces are real. Treat its real and imaginary parts apart."
        )
    return array


def unmasked(value: object) -> object:
    """Put NaN for the masked entries of an array, and for None in a list."""
    if isinstance(value, list | tuple) and any(hasattr(item, "_mask") for item in value):
        value = np.ma.array(value)
    if hasattr(value, "_mask") and isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data)
    if isinstance(value, list | tuple):
        return [np.nan if item is None else unmasked(item) for item in value]
    return value


def _from_objects(array: Array, name: str, locate: Locator) -> Array:
    dtype: type = float
    for index, item in np.ndenumerate(array):
        if item is None and index:
            raise ValueError(f"{name} has no value{_at(index, locate)}; it must be a number.")
        if isinstance(item, np.timedelta64) or not isinstance(item, numbers.Number | np.bool_):
            found = f"the text {item!r}" if isinstance(item, str) else f"a {type(item).__name__}"
            raise TypeError(f"{name} holds {found}{_at(index, locate)}, but must hold numbers.")
        if isinstance(item, complex | np.complexfloating):
            dtype = complex
    return array.astype(dtype)


def require_finite(
    array: Array, name: str, locate: Locator = position, *, allow_infinite: bool = False
) -> None:
    """Refuse the first NaN or infinity."""
    if array.dtype.kind in "biu" or (array.size <= _SLAB and all_finite(array)):
        return
    # In slabs, so that a memory map needs no mask of its own size.
    slabs = np.atleast_1d(array)
    step = max(1, _SLAB * len(slabs) // max(1, slabs.size))
    for start in range(0, len(slabs), step):
        slab = slabs[start : start + step]
        good = ~np.isnan(slab) if allow_infinite else np.isfinite(slab)
        if not good.all():
            row, *rest = first(~good)
            index = (start + row, *rest)[: array.ndim]
            wanted = "a number" if allow_infinite else "a finite number"
            where = f"{_at(index, locate)}; it must be {wanted}."
            if np.isnan(array[index]):
                raise _missing(name, f"NaN{where}")
            raise ValueError(f"{name} has an infinity ({array[index]}){where}")


def _missing(name: str, finding: str) -> ValueError:
    """Return the error for a missing value. It is marked, so that tracebacks show no new class."""
    error = ValueError(f"{name} has {finding}")
    vars(error)["missing_from"] = name
    return error


def missing_from(error: ValueError) -> str | None:
    """Name the argument, if the error refuses a missing value in one."""
    return vars(error).get("missing_from")


def overflow(dtype: DType) -> ValueError:
    """Return the error for a problem whose numbers leave the float range."""
    mend = "Pass T as float64." if np.finfo(dtype).bits < 64 else "Scale the data down."
    return ValueError(f"The margins or the projection of T overflow {dtype}. {mend}")


def as_real(value: object, name: str, locate: Locator = position) -> Array:
    """Return ``value`` as a finite float64 array, without a copy where possible."""
    array = as_numbers(value, name, locate=locate).astype(np.float64, copy=False)
    require_finite(array, name, locate)
    return array


def as_scalar(value: object, name: str, *, least: float = -math.inf) -> float:
    """Return ``value`` as one finite float."""
    array = as_real(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    if array < least:
        raise ValueError(f"{name} is {value}, but must be at least {least:g}.")
    return float(array)


def as_count(value: object, name: str, *, limit: int, least: int = 1, mend: str = "") -> int:
    """Return ``value`` as an integer from ``least`` to ``limit``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}, but must be an integer.")
    count = int(value)
    if count < least:
        raise ValueError(f"{name} is {count}, but must be at least {least}.")
    if count > limit:
        raise ValueError(f"{name} is {count:,}, above the limit of {limit:,}. {mend}".strip())
    return count


def require_choice(value: object, name: str, choices: Sequence[str | None]) -> None:
    """Refuse an option that is not among ``choices``."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {listing(choices)}.")


def _available_memory() -> float:
    """Return how many more bytes this process can hold, as far as the system tells."""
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


def require_memory(shape: Shape, instead: str, itemsize: int = 8) -> None:
    """Refuse a dense array that the machine cannot hold, before the system starts to swap."""
    size = math.prod(shape) * itemsize
    if size > 2**27 and size > (available := _available_memory()):
        raise MemoryError(
            f"A dense {dimensions(shape)} array needs {size / 1e9:,.1f} GB, but this machine has "
            f"{available / 1e9:,.1f} GB free. {instead}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. It comes with the "
            f"extra hsops[{extra}]: in a clone of hsops, run  pip install '.[{extra}]'"
        ) from error
