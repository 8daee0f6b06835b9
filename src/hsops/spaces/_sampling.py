"""Evaluation of users' functions, whether they were written for arrays or for single points.

`sample` is the entry point. An `Evaluator` first tries to call the function on whole arrays. It
keeps the result only if that agrees with calls on single points, and otherwise it loops over the
points. A `StoredFunction` also detects a function whose values change after it was given.

The values are float64, or complex128 if the function returned a complex number at any of the
points. So the dtype may differ between two samples of one function, such as ``np.emath.sqrt``.
"""

from __future__ import annotations

import contextlib
import math
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from hsops._arrays import Array, Shape, as_double, first
from hsops._checks import as_numbers, require_memory
from hsops.spaces._tracing import Verdict, trace

Function: TypeAlias = Callable[..., object]

# The number of values in one call on arrays, so that the function's temporaries stay small.
_BLOCK_SIZE = 2**16
# The number of points in one call of a function that takes only flat lists of points.
_FLAT_BLOCK_SIZE = 2**12

# How many values from a call on arrays are compared with calls on single points:
_SPOT_CHECKS = 5  # always;
_SPOT_CHECKS_UNTRACED = 64  # if the trace of the function was inconclusive;
_SPOT_CHECKS_CONSTANT = 2**14  # if in addition all the values are equal.
# A function with an elementwise trace is no longer checked once this many calls have passed.
_CHECKED_CALLS = 5


class Points(NamedTuple):
    """An array of points. If ``vector`` is true, its last axis holds their coordinates."""

    array: Array
    vector: bool = False

    @property
    def shape(self) -> Shape:
        """The shape of the array, without the axis of the coordinates."""
        return self.array.shape[:-1] if self.vector else self.array.shape

    @property
    def _point_shape(self) -> Shape:
        return self.array.shape[-1:] if self.vector else ()

    def new_axis(self) -> Points:
        """Append an axis of length 1, against which a list of other points can broadcast."""
        return Points(np.expand_dims(self.array, len(self.shape)), self.vector)

    def broadcast_to(self, shape: Shape) -> Array:
        """Broadcast to one point for each index of ``shape``."""
        return np.broadcast_to(self.array, shape + self._point_shape)

    def flat(self, shape: Shape) -> Array:
        """Broadcast to ``shape``, and return a flat list of the points."""
        return self.broadcast_to(shape).reshape(-1, *self._point_shape)

    def rows(self, shape: Shape, which: slice) -> Points:
        """Return the points that broadcast to a slice of the first axis of ``shape``."""
        varies_by_row = len(self.shape) == len(shape) > 0 and self.shape[0] > 1
        return Points(self.array[which], self.vector) if varies_by_row else self

    def pick(self, shape: Shape, positions: Array) -> Points:
        """Return a copy of the points at some positions in ``flat(shape)``."""
        shape = shape or (1,)
        return Points(self.broadcast_to(shape)[np.unravel_index(positions, shape)], self.vector)


def sample(
    function: Function,
    name: str,
    *arguments: Points,
    allow_infinite: bool = False,
    real: bool = False,
) -> Array:
    """Evaluate ``function`` on the broadcast points. An error says where a value is not finite.

    With ``real``, complex values raise a TypeError.
    """

    def is_invalid(a: Array) -> Array:
        return is_undefined(a) if allow_infinite else np.asarray(~np.isfinite(a))

    values = sample_unchecked(function, name, *arguments)
    if real and np.iscomplexobj(values):
        raise TypeError(f"{name} is complex, but must be real.")
    # The minimum and maximum reveal any NaN or infinity, without a mask as large as the values.
    floats = values.reshape(-1).view(np.float64)
    extremes = np.array([floats.min(initial=0), floats.max(initial=0)])
    if is_invalid(extremes).any() and is_invalid(values).any():
        index = first(is_invalid(values))
        problem = "NaN" if is_undefined(values)[index] else "infinite"
        point = [points.broadcast_to(values.shape)[index] for points in arguments]
        raise ValueError(f"{name} is {problem} {describe_location(point)}")
    return values


def is_undefined(values: Array) -> Array:
    """Tell which values are NaN. A complex one with an infinite part, like ``1j / 0``, is not."""
    return np.asarray(np.isnan(values) & ~np.isinf(values))


def widened(array: Array, values: Array) -> Array:
    """Return ``array``, or a complex copy of it if that is needed to store ``values`` in it."""
    return array.astype(np.result_type(array, values), copy=False)


def sample_unchecked(function: Function, name: str, *arguments: Points) -> Array:
    """Evaluate ``function`` on the broadcast points, and allow NaN and infinite values."""
    if not isinstance(function, StoredFunction | Evaluator):
        function = Evaluator(function)
    with np.errstate(all="ignore"):
        return function.evaluate(name, arguments)


def called_as(function: Function, vectorized: bool | None) -> Function:
    """Wrap a function so that `sample` follows the user's ``vectorized`` argument."""
    if vectorized is None:
        return function
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"vectorized is {vectorized!r}, but must be True, False or None.")
    return Evaluator(function, bool(vectorized))


def try_to_pickle(value: object) -> bytes | None:
    """Pickle something that holds users' functions, or return None if they cannot be pickled."""
    for pickler in pickle, sys.modules.get("cloudpickle"):
        if pickler is not None:
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                return bytes(pickler.dumps(value))
    return None


class StoredFunction:
    """A user's function that is kept for later use, and so must keep giving the same values.

    Pass it to `sample` in place of the function. The first call records some of the values. Each
    later call raises a ValueError if they have changed, as when a closure reads a loop variable.
    """

    def __init__(self, function: Function) -> None:
        self._function = function
        self._evaluator = function if isinstance(function, Evaluator) else Evaluator(function)
        self.__name__ = getattr(function, "__name__", "")
        #: Some points, and the values that the function first gave at them.
        self._record: tuple[list[Points], Array] | None = None

    @classmethod
    def of(cls, function: Function) -> StoredFunction:
        """Wrap a function, unless it is wrapped already."""
        return function if isinstance(function, StoredFunction) else cls(function)

    def __call__(self, *point: object) -> object:
        self.require_unchanged("The function")
        return self._function(*point)

    def unchecked(self) -> Function:
        """Return the function without the check, for many samples that directly follow a check."""
        return self._evaluator

    def evaluate(self, name: str, arguments: Sequence[Points]) -> Array:
        """Return the values on the broadcast points."""
        self.require_unchanged(name)
        values = self._evaluator.evaluate(name, arguments)
        if self._record is None and values.size:
            count = 256 if self._evaluator.takes_arrays else 24
            positions = np.append(scattered_positions(values.size, count), _argmin_argmax(values))
            recorded = [points.pick(values.shape, positions) for points in arguments]
            # Evaluate again, exactly as the later checks will, so that the rounding is the same.
            self._record = recorded, self._evaluator.evaluate(name, recorded)
        return values

    def require_unchanged(self, name: str) -> None:
        """Raise a ValueError if the function gives other values than the recorded ones."""
        if self._record is None:
            return
        arguments, old_values = self._record
        with np.errstate(all="ignore"):
            new_values = self._evaluator.evaluate(name, arguments)
            unchanged = _agree(new_values, old_values, rtol=1e-12)
        if not unchanged.all():
            (k,) = first(~unchanged)
            point = _format_arguments([points.array[k] for points in arguments])
            raise ValueError(
                f"{name} has changed since it was given: it was {old_values[k]} and is now "
                f"{new_values[k]} at {point}. If it reads a variable that has changed, as in a "
                "loop, bind the value (lambda ..., a=a: ...). To use the new values, build the "
                "space or operator again."
            )


class Evaluator:
    """Calls a function on arrays if it is ``vectorized``, and otherwise on each point in turn.

    By default that is detected: a call on arrays is kept if it agrees with calls on single points.
    """

    def __init__(self, function: Function, vectorized: bool | None = None) -> None:
        self._function = function
        self._vectorized = vectorized
        self.__name__ = getattr(function, "__name__", "")
        #: Whether the latest evaluation called the function on arrays.
        self.takes_arrays = False

        is_internal = str(getattr(function, "__module__", "")).startswith("hsops.")
        #: The result of tracing the function, or None until it has been traced.
        self._verdict = Verdict.ELEMENTWISE if is_internal else None
        #: How many additional spot checks remain for a function whose trace was inconclusive.
        self._check_budget = _SPOT_CHECKS_CONSTANT
        self._elementwise_calls = 0

    def __call__(self, *point: object) -> object:
        return self._function(*point)

    def evaluate(self, name: str, arguments: Sequence[Points]) -> Array:
        """Return the values on the broadcast points, in a new array."""
        shape = np.broadcast_shapes(*(points.shape for points in arguments))
        if 0 in shape:
            return np.empty(shape)

        array_calls = [] if self._vectorized is False else _array_calls(arguments)
        accepts_numpy, first_error = False, None
        for call in array_calls:
            try:
                values, gave_scalar = _in_blocks(partial(call, self._function), arguments, shape)
            except MemoryError:
                raise
            except Exception as error:  # A real bug will raise again on single points.
                accepts_numpy |= isinstance(error, _NotNumbers)
                first_error = first_error or error
                continue
            accepts_numpy = True
            if self._vectorized or self._agrees_with_single_calls(arguments, values, gave_scalar):
                self.takes_arrays = True
                return values

        if self._vectorized and not accepts_numpy:
            raise ValueError(
                f"{name} fails on arrays of points ({first_error}), though vectorized is True. If "
                "it was written for single points, pass vectorized=False."
            ) from first_error
        self.takes_arrays = False
        call_on_each_point = partial(_call_on_each_point, self._function, name, accepts_numpy)
        return _in_blocks(call_on_each_point, arguments, shape)[0]

    def _agrees_with_single_calls(
        self, arguments: Sequence[Points], values: Array, gave_scalar: bool
    ) -> bool:
        """Tell whether ``values``, from a call on arrays, are what single calls would give.

        This catches a function such as ``norm(y - x)``, which accepts arrays but means one point.
        """
        has_vectors = any(points.vector for points in arguments)
        if self._verdict is Verdict.ELEMENTWISE and not has_vectors:
            self._elementwise_calls += 1
            if self._elementwise_calls > _CHECKED_CALLS:
                return True

        count, is_suspect, check_extremes = _SPOT_CHECKS, False, False
        if values.size > _SPOT_CHECKS:
            verdict = self._trace_once(arguments, values.shape)
            is_unknown = verdict is Verdict.UNKNOWN
            is_suspect = verdict is Verdict.MIXES_POINTS or (is_unknown and gave_scalar)
            check_extremes = verdict is not Verdict.ELEMENTWISE or has_vectors
            if is_unknown and not is_suspect and self._check_budget > 0:
                count = self._spend_check_budget(values)
        positions = scattered_positions(values.size, count)
        if check_extremes:
            positions = np.append(positions, _argmin_argmax(values))

        from_arrays = values.flat[positions]
        from_points = from_arrays.astype(np.complex128)
        columns = [points.pick(values.shape, positions).array for points in arguments]
        for k, point in enumerate(_each_point(columns, as_numpy=True)):
            try:
                from_points[k] = np.asarray(self._function(*point), dtype=np.complex128).item()
            except Exception:  # It was written for arrays only, so there is nothing to compare.
                continue
            if is_suspect:  # It works on single points, and those are the safe choice.
                return False
        return bool(_agree(from_points, from_arrays, rtol=1e-7).all())

    def _spend_check_budget(self, values: Array) -> int:
        """Return how many values to check, for a function whose trace was inconclusive."""
        if np.all(values == values.flat[0]):
            # A function of small support gives a constant if it tests all the points as one.
            self._check_budget -= min(values.size, _SPOT_CHECKS_CONSTANT)
            return _SPOT_CHECKS_CONSTANT
        self._check_budget = 0
        return _SPOT_CHECKS_UNTRACED

    def _trace_once(self, arguments: Sequence[Points], shape: Shape) -> Verdict:
        if self._verdict is None:
            # The number of points must differ from the number of coordinates in a point.
            count = 11 + max(points.array.shape[-1] if points.vector else 0 for points in arguments)
            positions = np.resize(scattered_positions(math.prod(shape), count), count)
            columns = [points.pick(shape, positions).array for points in arguments]
            self._verdict = trace(self._function, columns)
        return self._verdict


class _NotNumbers(TypeError):
    """A function returned an array of something other than numbers."""


def _in_blocks(
    call: Callable[[Sequence[Points], Shape], object], arguments: Sequence[Points], shape: Shape
) -> tuple[Array, bool]:
    """Compute values in blocks of rows. Also tell whether a call gave a scalar for many points."""
    rows: Array = np.empty(shape or (1,))
    step = max(1, _BLOCK_SIZE * len(rows) // rows.size)
    gave_scalar = False
    for start in range(0, len(rows), step):
        which = slice(start, start + step)
        block_shape = rows[which].shape if shape else ()
        result = np.asarray(call([points.rows(shape, which) for points in arguments], block_shape))
        block = np.broadcast_to(result, block_shape)
        if result.dtype.kind not in "biufc":
            raise _NotNumbers
        if result.dtype.kind == "c" and rows.dtype.kind != "c":
            require_memory(shape, "The values are complex. Use fewer nodes or points.", itemsize=16)
            # Keep only the rows that are done, so that both arrays need not be held in full.
            real_rows = rows[:start].copy()
            del rows
            rows = np.empty(shape or (1,), np.complex128)
            rows[:start] = real_rows
        rows[which] = block
        gave_scalar |= result.size == 1 and block.size > 1
    return rows.reshape(shape), gave_scalar


# The ways to call a function. Each passes copies, because the function may work in place.


def _array_calls(
    arguments: Sequence[Points],
) -> list[Callable[[Function, Sequence[Points], Shape], object]]:
    """Return the ways to call a function on arrays, in the order in which to try them."""
    if any(points.array.dtype.kind == "i" for points in arguments):
        # Try indices as floats first, because 3**i overflows silently for an array of integers.
        return [_call_on_floats, _call_on_integers, _call_on_flat_lists]
    return [_call_on_floats, _call_on_flat_lists]


def _call_on_floats(function: Function, arguments: Sequence[Points], shape: Shape) -> object:
    return function(*(points.array.astype(np.float64) for points in arguments))


def _call_on_integers(function: Function, arguments: Sequence[Points], shape: Shape) -> object:
    return function(*(points.array.copy() for points in arguments))


def _call_on_flat_lists(function: Function, arguments: Sequence[Points], shape: Shape) -> Array:
    columns = [points.flat(shape) for points in arguments]
    results = []
    for start in range(0, math.prod(shape), _FLAT_BLOCK_SIZE):
        block = slice(start, start + _FLAT_BLOCK_SIZE)
        results.append(np.asarray(function(*(column[block].copy() for column in columns))))
    return np.concatenate(results).reshape(shape)


def _call_on_each_point(
    function: Function, name: str, as_numpy: bool, arguments: Sequence[Points], shape: Shape
) -> Array:
    columns = [points.flat(shape) for points in arguments]
    results = []
    for point in _each_point(columns, as_numpy):
        try:
            results.append(function(*point))
        except (ArithmeticError, ValueError) as error:
            raise ValueError(f"{name} fails ({error}) {describe_location(point)}") from error
        except TypeError as error:
            raise TypeError(
                f"{name} fails ({error}). It must take {len(point)} argument(s), either single "
                "points or arrays of them that broadcast, and work entry by entry."
            ) from error

    def locate(index: Shape) -> str:
        return str([column[index[0]].tolist() for column in columns])

    values = as_numbers(results, name, allow_complex=True, locate=locate)
    if values.size != len(results):
        raise ValueError(f"{name} gives shape {values.shape[1:]} for one point, not one number.")
    values = as_double(values).ravel()
    if np.iscomplexobj(values) and not as_numpy and _is_nan_in_numpy(function, columns, values):
        return _call_on_each_point(function, name, True, arguments, shape)
    return values.reshape(shape)


def _is_nan_in_numpy(function: Function, columns: Sequence[Array], values: Array) -> bool:
    """Tell whether some values are complex only because the arguments were Python floats.

    A fractional power of a negative float is complex in Python, but NaN in NumPy. It is more likely
    a mistake than not, and its meaning must not depend on how the function is called.
    """
    positions = np.flatnonzero(values.imag)
    positions = positions[scattered_positions(len(positions), _SPOT_CHECKS_UNTRACED)]
    for point in _each_point([column[positions] for column in columns], as_numpy=True):
        with contextlib.suppress(Exception):  # It may take Python floats only.
            if np.isnan(np.asarray(function(*point), dtype=np.complex128)).any():
                return True
    return False


def _each_point(columns: Sequence[Array], as_numpy: bool) -> Iterator[tuple[Array, ...]]:
    """Yield the arguments of each single call, from one flat list of points for each argument.

    With ``as_numpy``, floats are NumPy scalars, for which a sum of comparisons means what it does
    for arrays. Indices are always Python integers, which cannot overflow.
    """
    lists = []
    for column in columns:
        stays_numpy = column.ndim == 2 or (as_numpy and column.dtype.kind == "f")
        lists.append(column.copy() if stays_numpy else column.tolist())
    return zip(*lists, strict=True)


def scattered_positions(size: int, count: int) -> Array:
    """Return up to ``count`` indices below ``size``, spaced by the golden ratio to avoid grids."""
    if size <= count:
        return np.arange(size)
    fractions = (np.arange(count) * (math.sqrt(5) - 1) / 2) % 1
    return np.asarray(fractions * size, dtype=np.intp)


def _argmin_argmax(values: Array) -> list[np.intp]:
    """Return the flat positions of the least and greatest value; of a subsample if it is large.

    Complex values give those of their real and of their imaginary parts.
    """
    stride = (values.size // 2**18) | 1  # An odd stride does not keep to the same few columns.
    subsample = values.reshape(-1)[::stride]
    parts = [subsample.real, subsample.imag] if np.iscomplexobj(values) else [subsample]
    return [position * stride for part in parts for position in (part.argmin(), part.argmax())]


def _agree(values: Array, reference: Array, rtol: float) -> Array:
    """Tell which values are close to the reference. Equal infinities agree, and so do two NaN."""
    sizes = np.where(np.isfinite(reference), np.abs(reference), 0)
    close = np.abs(values - reference) <= rtol * sizes + 1e-14 * sizes.max()
    return np.asarray(close | (values == reference) | (np.isnan(values) & np.isnan(reference)))


def _format_arguments(point: Sequence[Array]) -> str:
    return f"x = {point[0]}" if len(point) == 1 else f"(y, x) = ({point[0]}, {point[1]})"


def describe_location(point: Sequence[Array]) -> str:
    """Return the end of an error message about the value of a function at ``point``."""
    on_diagonal = len(point) == 2 and isinstance(point[0], float) and np.array_equal(*point)
    if on_diagonal:
        return (
            f"at {_format_arguments(point)}, on the diagonal. A kernel that is singular there "
            'needs singular="diagonal".'
        )
    return f"at {_format_arguments(point)}."
