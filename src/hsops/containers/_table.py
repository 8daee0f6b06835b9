"""`Table`, the interface through which the closed forms use any container.

Vectors lie along the last axis of an array. The axis before it, the vector axis, indexes the one or
more vectors on one side of the table. Any axes before that index a stack of problems.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol

import numpy as np
from typing_extensions import TypeVar

from hsops._arrays import Array, DType, Pair, Shape, all_finite
from hsops._checks import overflow, require_finite
from hsops.containers._array_libraries import (
    NUMPY,
    Library,
    dtype_of,
    is_lazy,
    is_traced,
    on_host,
    precision_of,
)
from hsops.containers._labelled import rebuild
from hsops.containers._layout import Layout

if TYPE_CHECKING:
    from hsops.containers._targets._two_way import Targets
    from hsops.operators._hs_space import HSSpace
    from hsops.spaces._space import HilbertSpace

Data = TypeVar("Data", covariant=True, default=object)
Result = TypeVar("Result", Pair, Array)

#: The most positions along each axis at which `typical_cell` looks.
_SAMPLES_PER_AXIS = 33


class Weights(Protocol):
    """The weights ``e`` or ``f`` in the sums on one side.

    ``dual`` is the conjugate of ``space.riesz(vector)``, so that ``<vector, x>`` is ``dual @ x``.
    """

    space: HilbertSpace
    library: Library
    vector: Array
    dual: Array


class Term(NamedTuple):
    """The operator ``v (x) e + f (x) u`` of low rank, summed over the vectors of each side."""

    v: Array
    e: Weights
    f: Weights
    u: Array
    #: The pair ``(make, targets)`` if this term is ``make(targets, table)``. The projection of a
    #: kernel uses it to compute the term again on finer spaces.
    origin: tuple[Callable[[Targets, Table], Term], Targets] | None = None

    def factors(self) -> tuple[Array, Array, Array, Array]:
        """Return ``(v, e, f, u)`` such that its matrix is ``v.T @ e + f.T @ u``."""
        u = self.e.library.conj(self.e.space.riesz(self.u))
        return self.v, self.e.dual, self.f.vector, u

    @property
    def is_complex(self) -> bool:
        """Whether any of its factors is complex. They must be NumPy or Dask arrays."""
        factors = self.v, self.e.vector, self.f.vector, self.u
        return "c" in [factor.dtype.kind for factor in factors]


class Table(ABC, Generic[Data]):
    """A user's container, taken apart into bare ``data`` and a ``layout`` of labels.

    ``name`` is what error messages call it, and ``original`` is the container itself.

    A subclass must implement `margins` and `minus`, which are enough for `project`. It adds `norms`
    for ``contains``, `sums` and `minus_all` for `project_tensor`, and `in_numpy` for the iterative
    solvers.
    """

    #: The array library in which `margins` returns its results.
    library: Library = NUMPY
    #: The space of an operator. It is None for a matrix, which takes its spaces from the arguments.
    space: HSSpace | None = None

    def __init__(
        self, data: Data, layout: Layout, name: str = "T", original: object = None
    ) -> None:
        self.data, self.layout, self.name, self.original = data, layout, name, original

    @abstractmethod
    def margins(self, e: Weights, f: Weights) -> Pair:
        """Return ``T e`` and ``T* f``."""

    @abstractmethod
    def minus(self, term: Term) -> Data:
        """Return ``T - term`` without labels. If it is not finite, raise `nonfinite_error`."""

    def rebuild(self, result: object) -> object:
        """Put a bare result into the kind of container that came in."""
        return result if self.layout.relabel is None else rebuild(self.original, result)

    def target_layout(self, zero: float = 0) -> Layout:
        """Return the layout for reading targets, which may leave out the totals of empty cells.

        A cell is empty if it is NaN or equals ``zero``, which for logarithms is minus infinity.
        """
        return replace(self.layout, occupied=partial(_occupied, self.data, self.name, zero))

    def map_margins(
        self, function: Callable[[Array, Array], Result], pair: Pair, gives: str
    ) -> Result:
        """Apply a function to a pair of margins, lazily if they are lazy.

        ``gives`` describes the axes of its results, as in the signature of a generalised ufunc
        whose inputs are ``(k,m),(l,n)``.
        """
        return function(*pair)

    def norms(self, space: HSSpace) -> Array:
        """Return the Hilbert-Schmidt norm of each problem."""
        raise self._unsupported("contains")

    def sums(self, summed: Sequence[Shape]) -> list[Array]:
        """Return the sum over each tuple of axes in ``summed``, as with ``keepdims=True``."""
        raise self._unsupported("project_tensor")

    def minus_all(self, changes: Sequence[Array]) -> Data:
        """Return ``T - sum(changes)``, for arrays that broadcast to ``T``."""
        raise self._unsupported("project_tensor")

    def in_numpy(self, caller: str) -> Array:
        """Return the entries as a real NumPy array. An error names the function ``caller``."""
        raise TypeError(
            f"{self.name} is {self.describe()}, but {caller} iterates in NumPy, and can be neither "
            f"traced nor distributed. Pass np.asarray({self.name})."
        )

    def require_real(self, caller: str) -> None:
        """Refuse a complex table. An error names the function ``caller``."""
        if self.dtype.kind == "c":
            raise TypeError(f"{self.name} is complex, but {caller} works with real numbers only.")

    def writing_to(self, out: object) -> Table[Array]:
        """Return a table with the same entries, whose `minus` writes its result to ``out``."""
        raise TypeError(
            f"out is for NumPy arrays, but T is a {type(self.original).__name__}. Leave it out."
        )

    def tracking(self, tracked: object) -> Table:
        """Return a table that computes in the library of ``tracked``, to keep its gradients."""
        raise TypeError(f"The targets carry gradients, so {self.name} must be a bare array.")

    @property
    def dtype(self) -> DType:
        """The NumPy dtype nearest to that of the entries."""
        return dtype_of(self.data)

    def describe(self) -> str:
        """Say what kind of container it is, for an error message."""
        return f"a {type(self.data).__name__}"

    def require_finite(self) -> None:
        """Refuse the first NaN or infinity, and name its place by label if there are labels."""
        require_finite(np.asarray(on_host(self.data, self.name)), self.name, self.layout.locator())

    def nonfinite_error(self, dtype: DType) -> ValueError:
        """Explain a result that is not finite: raise if the table is not, or else blame overflow.

        The table is searched for NaN only here, so that a valid one costs no extra pass.
        """
        self.require_finite()
        return overflow(dtype)

    def checked(self, result: Array) -> Array:
        """Return a result that was computed from the table, or raise if it is not finite."""
        if not all_finite(result):
            raise self.nonfinite_error(result.dtype)
        return result

    def noise(self, eps: float, axes: int = 2) -> Array:
        """Return the rounding error that a typical cell of each problem adds to a sum.

        ``eps`` is the machine epsilon of the sums, and the last ``axes`` axes make one problem. The
        sums of a centred table consist of such errors alone. For an operator this costs a product,
        and for a lazy table a few chunks, so call it only when a cheaper test has failed.
        """
        eps = min(eps, precision_of(self.data, self.dtype))
        return np.asarray(eps * self._typical_cell(axes))

    def _typical_cell(self, axes: int) -> Array:
        return typical_cell(np.asarray(self.data), axes)

    def _unsupported(self, caller: str) -> TypeError:
        kind = type(self.original).__name__
        return TypeError(f"{self.name} is a {kind}, but {caller} takes arrays. Use project.")


def _occupied(data: object, name: str, zero: float, axes: Sequence[int]) -> Array:
    """Return a mask over ``axes``, in that order, of the places with a cell that is not empty."""
    if is_traced(data):
        raise TypeError(
            f"A target leaves out some labels, but {name} is being traced, so nothing shows that "
            "their cells are zero. Give them a total of 0."
        )
    T = data if is_lazy(data) else np.asarray(on_host(data, name))
    kept = [k % T.ndim for k in axes]
    summed = tuple(k for k in range(T.ndim) if k not in kept)
    is_occupied = np.not_equal(T, zero) & ~np.isnan(T)
    mask = np.asarray(is_occupied.any(axis=summed))
    return mask.transpose([sorted(kept).index(k) for k in kept])


def typical_cell(T: Array, axes: int) -> Array:
    """Return the mean magnitude of a sample of cells, spread over the last ``axes`` axes."""
    steps = [1] * (T.ndim - axes) + [1 + size // _SAMPLES_PER_AXIS for size in T.shape[-axes:]]
    sample = T[tuple(slice(None, None, step) for step in steps)]
    magnitudes = np.abs(np.asarray(on_host(sample, "T"), np.complex128))
    return np.asarray(magnitudes.mean(axis=tuple(range(-axes, 0))))
