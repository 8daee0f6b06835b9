"""What the iterative methods share."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import numpy as np

from hsops._arrays import EPS, Array, largest, norm
from hsops.algebra._compound import terms_of
from hsops.algebra._form import Form
from hsops.algebra._stored import Diagonal

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

#: A linear map on orthonormal coordinates, which lie along the last axis.
Map: TypeAlias = Callable[[Array], Array]

Result = TypeVar("Result")

RESTARTS = 1000
_DIRECT = 500  # Up to this size LAPACK is as quick as ARPACK on a dense operator.
_DENSE_FALLBACK = 2000  # Up to this size any operator goes to LAPACK, if ARPACK fails.
_KEPT = 20  # ARPACK keeps this many vectors, so a thinner operator may as well be dense.


def gauge(forward: Map, n: int) -> float:
    """Return by how much a map stretches a random vector, which is the same on every run."""
    x = np.random.default_rng(1).standard_normal(n)
    return norm(forward(x)) / norm(x)


def rough_norm(T: Form) -> float:
    """Estimate the norm of an operator from below, by two steps of the power method."""
    if isinstance(T, Diagonal):
        return largest(T.g)
    x = T.on_coords(np.random.default_rng(1).standard_normal(T.shape[1]))
    again = T.on_coords if T.shape[0] == T.shape[1] else T.adjoint_on_coords  # It may have none.
    return max(norm(x) / T.shape[1] ** 0.5, norm(again(x / (norm(x) or 1.0))))


def norm_of_terms(S: Form) -> float:
    """Estimate the sum of the norms of an operator's terms, which scales its rounding errors."""
    return sum(abs(factor) * rough_norm(term) for factor, term in terms_of(S))


def cancellation_noise(T: Form) -> float:
    """Return the size below which a sum is zero, to the rounding and quadrature of its terms."""
    return (1e-12 if T.split else 32 * EPS) * norm_of_terms(T) if len(terms_of(T)) > 1 else 0.0


def scaled(
    forward: Map, backward: Map | None, shape: tuple[int, int], size: float
) -> LinearOperator:
    """Return a map over its ``size``, for SciPy, whose solvers square norms without care."""
    from scipy.sparse.linalg import LinearOperator

    def over_size(linear: Map) -> Map:
        return lambda x: linear(np.asarray(x, dtype=np.float64).ravel()) / size

    return LinearOperator(
        shape, over_size(forward), backward and over_size(backward), dtype=np.float64
    )


def is_symmetric(forward: Map, n: int) -> bool:
    """Tell whether a map is its own transpose, to rounding."""
    x = np.random.default_rng(1).standard_normal((3, n))
    images = forward(x)
    images = images / (norm(images) or 1.0)
    return norm(images @ x.T - x @ images.T) <= 1e-13


class NotSeparated(np.linalg.LinAlgError):
    """ARPACK could not tell some values apart, in an operator that is small enough for LAPACK."""


def can_be_dense(T: Form) -> bool:
    """Tell whether the dense matrix is small, or no larger than what the operator holds."""
    return T.dense or T.shape[0] * T.shape[1] <= _DENSE_FALLBACK**2


def run_arpack(run: Callable[..., Result], T: Form, what: str) -> Result:
    """Call ARPACK. If it cannot tell some values apart, settle for a residual that will show."""
    from scipy.sparse.linalg import ArpackError

    with suppress(ArpackError):
        return run(maxiter=min(RESTARTS, min(T.shape) // 10) if can_be_dense(T) else RESTARTS)
    if can_be_dense(T):
        raise NotSeparated
    try:
        return run(tol=1e-2, maxiter=max(RESTARTS, 1000))
    except ArpackError:
        raise np.linalg.LinAlgError(
            f"ARPACK could not find the leading {what} of {T!r}, as too many are equally large. "
            "If the operator fits in memory, ask for all of them."
        ) from None


def is_small(n: int, k: int, dense: bool) -> bool:
    """Tell whether ``k`` terms of a spectrum of ``n`` are best taken from the whole of it."""
    return n <= (max(_DIRECT, 10 * k) if dense else max(_KEPT, 2 * k + 3))


def without(x: Array, known: Array) -> Array:
    """Remove from ``x`` what lies in the span of some orthonormal rows."""
    return np.asarray(x - x @ known.T @ known) if len(known) else x


class Spectrum(Protocol):
    """Leading values, by falling modulus."""

    @property
    def values(self) -> Array: ...

    def span(self, count: int) -> Array:
        """Return an orthonormal basis for the vectors of the first few."""


Found = TypeVar("Found", bound=Spectrum)


def with_copies(
    found: Found,
    beside: Callable[[Array, Array], Array],
    search: Callable[[Array], tuple[float, Array]],
    extract: Callable[[Array], Found],
) -> Found:
    """Complete a spectrum from ARPACK, whose one vector sees a repeated value only once.

    Set aside the ``known`` vectors of all values above the last: nothing larger than the last may
    then remain. ``beside(x, known)`` applies what remains, ``search(known)`` gives its largest
    value and vectors, and ``extract`` gives the leading terms within a span.
    """
    rng, rounding = np.random.default_rng(2), 1e-13 * abs(found.values[0])
    for _ in found.values:
        sizes = np.abs(found.values)
        known = found.span(int(np.sum(sizes > sizes[-1] + rounding)))
        probe = rng.standard_normal((1, known.shape[1]))
        if not len(known) or norm(beside(probe, known)) <= rounding:
            break
        size, extra = search(known)
        if size <= sizes[-1] + rounding:
            break
        found = extract(np.vstack([found.span(len(sizes)), extra]))
    return found
