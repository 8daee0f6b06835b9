"""What the iterative methods share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import numpy as np

from hsops._arrays import Array, norm
from hsops.errors import ConvergenceWarning, _warn

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

#: A linear map on orthonormal coordinates, which lie along the last axis.
Map: TypeAlias = Callable[[Array], Array]

Result = TypeVar("Result")

RESTARTS = 1000
_DIRECT = 500  # Up to this size LAPACK is as quick as ARPACK on a dense operator.
_KEPT = 20  # ARPACK keeps this many vectors, so a thinner operator may as well be dense.


def gauge(forward: Map, n: int) -> float:
    """Return by how much a map stretches a random vector, which is the same on every run."""
    x = np.random.default_rng(1).standard_normal(n)
    return norm(forward(x)) / norm(x)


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


def patiently(run: Callable[..., Result], what: str) -> Result:
    """Call ARPACK, and if it cannot tell some values apart, warn and settle for less."""
    from scipy.sparse.linalg import ArpackNoConvergence

    try:
        return run(maxiter=RESTARTS)
    except ArpackNoConvergence:
        _warn(
            f"The leading {what} lie so close together that ARPACK found them only to about "
            "1e-4, and their vectors are mixtures.",
            ConvergenceWarning,
        )
    try:
        return run(tol=1e-2, maxiter=10 * max(RESTARTS, 100))
    except ArpackNoConvergence:
        raise np.linalg.LinAlgError(f"ARPACK could not find the leading {what}.") from None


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
