"""Leading singular triplets, and the tools that they share with the other iterative methods.

The problem is to find the ``k`` largest ``s``, with unit vectors ``u`` and ``v``, for which

    T v = s u,    T* u = s v.

A small operator goes to LAPACK. A large one goes to ARPACK's implicitly restarted Lanczos method
[1], followed by two steps of subspace iteration, and by deflation to find repeated values. Low-rank
and diagonal operators have direct formulas. All vectors here are rows of orthonormal coordinates.

References
----------
[1] R. B. Lehoucq, D. C. Sorensen and C. Yang, "ARPACK Users' Guide", 1998.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial, singledispatch
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from hsops._arrays import EPS, Array, largest, norm, norms
from hsops.algebra._compound import Adjoint, terms_of
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._multipliers import apply_multiplier, multiplier_of_product, solve_shifted
from hsops.algebra._scalars import phases
from hsops.algebra._stored import Diagonal, Factors, inner_products
from hsops.spaces._space import HilbertSpace

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

#: A linear map on orthonormal coordinates, which lie along the last axis.
Map: TypeAlias = Callable[[Array], Array]

Result = TypeVar("Result")

#: The most restarts that ARPACK may take.
RESTARTS = 1000
_DENSE_DIRECT = 500  # Up to this size, LAPACK is as fast as ARPACK on a dense operator.
_DENSE_FALLBACK = 2000  # Up to this size, any operator goes to LAPACK if ARPACK fails.
_KRYLOV_SIZE = 20  # ARPACK stores at least this many vectors, so a thinner matrix costs no more.

_TINY_WEIGHT = 1e-10  # Relative to the largest weight. A value there has lost five digits or more.
_FIXED_POINT_STEPS = 8  # Each step gains up to 16 digits, and the least weights are near 1e-200.


# The leading singular triplets.


class Triplets(NamedTuple):
    """Singular values in decreasing order, with the coordinates of each vector as a row."""

    left: Array
    values: Array
    right: Array

    def first(self, k: int) -> Triplets:
        """Return the first ``k`` triplets."""
        return Triplets(self.left[:k], self.values[:k], self.right[:k])

    def above(self, cutoff: float) -> Triplets:
        """Return the triplets whose values exceed ``cutoff``."""
        return self.first(int(np.count_nonzero(self.values > cutoff)))

    def span(self, count: int) -> Array:
        """Return the first ``count`` right singular vectors."""
        return self.right[:count]

    def along_left(self, b: Array) -> Array:
        """Return the inner product of each left vector with each row of ``b``."""
        return inner_products(self.left, b)

    def sum_of_right(self, coefficients: Array) -> Array:
        """Return the linear combination of the right vectors, for each row of coefficients."""
        return np.asarray(coefficients @ self.right)

    def normal_diagonal(self) -> Array:
        """Return the diagonal of ``T* T``, for the operator ``T`` that these triplets make up."""
        return np.asarray(np.sum((self.values[:, None] * np.abs(self.right)) ** 2, axis=0))

    def as_factors(self, X: HilbertSpace, Y: HilbertSpace) -> Factors:
        """Return the truncated SVD as a low-rank operator from ``X`` to ``Y``."""
        V = Y.unwhitened(self.values[:, None] * self.left)
        U = np.array(X.unwhitened(self.right))
        return Factors(V, U, X, Y).as_compressed()


def leading_triplets(T: Form, k: int) -> Triplets:
    """Return the ``k`` leading singular triplets."""
    return _accurate_at_tiny_weights(T, discrete_triplets(T, k))


@singledispatch
def discrete_triplets(T: Form, k: int) -> Triplets:
    """Return the triplets to an accuracy in norm. A form with a direct formula registers it."""
    return triplets_from_action(T, k)


def triplets_from_action(T: Form, k: int) -> Triplets:
    """Return the triplets by LAPACK or ARPACK, which make no use of any structure."""
    if not prefers_lapack(min(T.shape), k, T.dense):
        with suppress(NotSeparated):
            return _triplets_by_arpack(T, k)
    U, values, Vh = np.linalg.svd(new_coords(T), full_matrices=False)
    return Triplets(U.T[:k], values[:k], Vh[:k].conj())


@discrete_triplets.register
def _(T: Factors, k: int) -> Triplets:
    # If k exceeds the rank, pad with zero terms. QR then completes the orthonormal bases.
    padding = ((0, max(0, k - T.rank)), (0, 0))
    left, right = (np.linalg.qr(np.pad(factor, padding).T) for factor in T.whitened())
    U, values, Vh = np.linalg.svd(left.R @ right.R.conj().T, full_matrices=False)
    return Triplets((left.Q @ U[:, :k]).T, values[:k], Vh[:k].conj() @ right.Q.T)


@discrete_triplets.register
def _(T: Diagonal, k: int) -> Triplets:
    g = np.broadcast_to(T.g, T.shape[0])
    indices = np.argsort(-np.abs(g), kind="stable")[:k]
    units = np.zeros((k, len(g)))
    units[np.arange(k), indices] = 1
    return Triplets(phases(g[indices])[:, None] * units, np.abs(g[indices]), units)


def _triplets_by_arpack(T: Form, k: int) -> Triplets:
    n = T.shape[1]
    rng = np.random.default_rng(0)
    random_vectors = rng.standard_normal((k + 4, n))
    extract = partial(_subspace_iteration, T, k)
    scale = estimate_scale(T.on_coords, n)
    if scale == 0:  # ARPACK fails on the zero operator, for which any vectors will do.
        return extract(random_vectors)

    def apply_deflated(x: Array, known: Array) -> Array:
        return T.on_coords(project_out(x, known))

    def largest_remaining(known: Array) -> tuple[float, Array]:
        vector = project_out(_lanczos(T, 1, scale, known, rng), known)
        return norm(T.on_coords(vector)), vector

    lanczos_vectors = _lanczos(T, k, scale, np.empty((0, n)), rng)
    triplets = extract(np.vstack([lanczos_vectors, random_vectors[k:]]))  # Oversample by four.
    return complete_by_deflation(triplets, apply_deflated, largest_remaining, extract)


def _lanczos(T: Form, k: int, scale: float, known: Array, rng: np.random.Generator) -> Array:
    """Return the ``k`` leading right singular vectors that are orthogonal to the ``known`` ones."""
    from scipy.sparse.linalg import svds

    deflated = scaled_operator(
        lambda x: T.on_coords(project_out(x, known)),
        lambda y: project_out(T.adjoint_on_coords(y), known),
        T.shape,
        scale,
        T.dtype,
    )
    solver = partial(svds, deflated, k, v0=rng.standard_normal(min(T.shape)))
    _, _, Vh = run_arpack(solver, T, "singular values")
    return np.asarray(Vh).conj()


def _subspace_iteration(T: Form, k: int, start: Array) -> Triplets:
    """Take two steps of subspace iteration, from approximate right singular vectors.

    Lanczos works with ``T* T``, and so loses the singular values below 1e-8 of the largest. These
    steps apply ``T`` and ``T*`` separately, and recover them.
    """
    right = start
    for _ in range(2):
        Q = np.linalg.qr(T.on_coords(right).T).Q
        U, values, Vh = np.linalg.svd(T.adjoint_on_coords(Q.T).conj(), full_matrices=False)  # Q* T
        right = Vh[:k].conj()
    return Triplets((Q @ U).T[:k], values[:k], right)


# Cheap estimates from random vectors. The seeds are fixed, so every run gives the same result.


def estimate_scale(forward: Map, n: int) -> float:
    """Return ``|A x| / |x|`` for a random ``x``, which is a lower bound on the norm of the map."""
    x = np.random.default_rng(1).standard_normal(n)
    return norm(forward(x)) / norm(x)


def estimate_norm(T: Form) -> float:
    """Estimate the operator norm from below, by two steps of the power method."""
    if isinstance(T, Diagonal):
        return largest(T.g)
    m, n = T.shape
    image = T.on_coords(np.random.default_rng(1).standard_normal(n))
    # Use the adjoint only if the shape requires it, since a matrix-free operator may have none.
    second_step = T.on_coords if m == n else T.adjoint_on_coords
    image_norm = norm(image)
    return max(image_norm / n**0.5, norm(second_step(image / (image_norm or 1.0))))


def norm_of_terms(S: Form) -> float:
    """Estimate the sum of the norms of an operator's terms, which scales its rounding errors."""
    return sum(abs(coefficient) * estimate_norm(term) for coefficient, term in terms_of(S))


def cancellation_noise(T: Form) -> float:
    """Return the norm below which a sum is zero, given the rounding and quadrature of its terms."""
    if len(terms_of(T)) <= 1:
        return 0.0
    relative_error = 1e-12 if T.split else 32 * EPS
    return relative_error * norm_of_terms(T)


def is_hermitian(forward: Map, n: int) -> bool:
    """Tell whether a map is symmetric, or Hermitian if complex, by a test on random vectors."""
    x = np.random.default_rng(1).standard_normal((3, n))
    images = forward(x)
    images = images / (norm(images) or 1.0)
    return norm(images @ x.T - x @ images.conj().T) <= 1e-13


# Calling ARPACK, for singular values or for eigenvalues.


class NotSeparated(np.linalg.LinAlgError):
    """ARPACK did not converge on clustered values, and the operator is small enough for LAPACK."""


def prefers_lapack(n: int, k: int, dense: bool) -> bool:
    """Tell whether ``k`` values out of ``n`` are best taken from a full decomposition."""
    if dense:
        return n <= max(_DENSE_DIRECT, 10 * k)
    return n <= max(_KRYLOV_SIZE, 2 * k + 3)


def can_be_dense(T: Form) -> bool:
    """Tell whether the dense matrix is small, or no larger than what the operator holds."""
    return T.dense or T.shape[0] * T.shape[1] <= _DENSE_FALLBACK**2


def scaled_operator(
    forward: Map,
    backward: Map | None,
    shape: tuple[int, int],
    scale: float,
    dtype: DTypeLike,
) -> LinearOperator:
    """Return a map divided by ``scale``, as a SciPy operator. ``backward`` is its adjoint.

    SciPy's solvers square norms, and so overflow or underflow unless the operator is scaled.
    """
    from scipy.sparse.linalg import LinearOperator

    def scaled(linear: Map) -> Map:
        return lambda x: linear(np.asarray(x, np.result_type(x, dtype)).ravel()) / scale

    rmatvec = None if backward is None else scaled(backward)
    return LinearOperator(shape, scaled(forward), rmatvec, dtype=dtype)


def run_arpack(solver: Callable[..., Result], T: Form, what: str) -> Result:
    """Call an ARPACK solver for the values of ``T`` that ``what`` names.

    If it does not converge, raise `NotSeparated` where LAPACK can take over. Otherwise try again
    with a loose tolerance: the caller checks the residuals, and warns if they are large.
    """
    from scipy.sparse.linalg import ArpackError

    has_fallback = can_be_dense(T)
    with suppress(ArpackError):
        return solver(maxiter=min(RESTARTS, min(T.shape) // 10) if has_fallback else RESTARTS)
    if has_fallback:
        raise NotSeparated
    try:
        return solver(tol=1e-2, maxiter=max(RESTARTS, 1000))
    except ArpackError:
        raise np.linalg.LinAlgError(
            f"ARPACK could not find the leading {what} of {T!r}, as too many are equally large. "
            "If the operator fits in memory, ask for all of them."
        ) from None


def project_out(x: Array, known: Array) -> Array:
    """Project ``x`` onto the orthogonal complement of the orthonormal rows of ``known``."""
    return np.asarray(x - inner_products(known, x) @ known) if len(known) else x


class PartialSpectrum(Protocol):
    """Leading eigenvalues or singular values, in order of decreasing modulus."""

    @property
    def values(self) -> Array: ...

    def span(self, count: int) -> Array:
        """Return an orthonormal basis for the vectors of the first ``count`` values."""


Spectrum = TypeVar("Spectrum", bound=PartialSpectrum)


def complete_by_deflation(
    spectrum: Spectrum,
    apply_deflated: Callable[[Array, Array], Array],
    largest_remaining: Callable[[Array], tuple[float, Array]],
    extract: Callable[[Array], Spectrum],
) -> Spectrum:
    """Add the copies of repeated values that ARPACK has missed.

    A Krylov space from one starting vector contains only one vector for each distinct value. So
    deflate the vectors of all the values that exceed the last one. If the deflated operator still
    has a larger value than the last, that value was missed.

    Parameters
    ----------
    spectrum : PartialSpectrum
        The result of ARPACK.
    apply_deflated : callable
        ``apply_deflated(x, known)`` applies the operator with the rows of ``known`` deflated.
    largest_remaining : callable
        ``largest_remaining(known)`` gives the largest modulus of that operator, and its vectors.
    extract : callable
        ``extract(rows)`` gives the leading values and vectors within the span of some rows.
    """
    rng = np.random.default_rng(2)
    rounding = 1e-13 * abs(spectrum.values[0])
    for _ in range(len(spectrum.values)):
        moduli = np.abs(spectrum.values)
        threshold = moduli[-1] + rounding
        known = spectrum.span(int(np.sum(moduli > threshold)))
        random_vector = rng.standard_normal((1, known.shape[1]))
        if not len(known) or norm(apply_deflated(random_vector, known)) <= rounding:
            break
        modulus, vectors = largest_remaining(known)
        if modulus <= threshold:
            break
        spectrum = extract(np.vstack([spectrum.span(len(moduli)), vectors]))
    return spectrum


# Accuracy at nodes whose weights are tiny, such as the outer nodes of a Hermite rule.
#
# An orthogonal factorisation gives each coordinate with an error relative to the norm of the whole
# vector. A value is its coordinate divided by the square root of its weight, so at such a node it
# would consist of rounding error. But a product with the operator is accurate in each entry, and
# these nodes hardly affect the others. So their values are recomputed from the equation that the
# vector satisfies.


def tiny_weight_mask(space: HilbertSpace) -> Array | None:
    """Return a mask of the nodes with tiny weights, or None if the space has none."""
    weights = space.gram_diagonal
    # A stride of 0 means one weight for all nodes, and spares a pass over a huge space.
    if weights is None or weights.strides[0] == 0:
        return None
    mask = weights < _TINY_WEIGHT * weights.max()
    return mask if mask.any() else None


def recompute_at_tiny_weights(x: Array, mask: Array, equation: Callable[[Array], Array]) -> Array:
    """Improve the masked coordinates of some rows, by iterating ``x = equation(x)``.

    A change that exceeds the rounding error of its whole row is not a correction of rounding, and
    is rejected.
    """
    max_change = 1e-12 * norms(x)[:, None]
    with np.errstate(all="ignore"):
        for _ in range(_FIXED_POINT_STEPS):
            new = equation(x)
            x = np.where(mask & (np.abs(new - x) <= max_change), new, x)
    return x


def _accurate_at_tiny_weights(T: Form, triplets: Triplets) -> Triplets:
    left_mask, right_mask = tiny_weight_mask(T.codomain), tiny_weight_mask(T.domain)
    if (left_mask is None and right_mask is None) or T.multiplier_unknown:
        return triplets
    m, n = T.shape
    mask = np.zeros(m + n, bool)
    if left_mask is not None:
        mask[:m] = left_mask
    if right_mask is not None:
        mask[m:] = right_mask
    s, TH = triplets.values[:, None], Adjoint(T)
    g, gH = (partial(apply_multiplier, S.multiplier) for S in (T, TH))
    g_gH, gH_g = multiplier_of_product([T, TH]), multiplier_of_product([TH, T])

    def jacobi_step(pairs: Array) -> Array:
        """Solve ``T v = s u`` and ``T* u = s v`` at each node, with the other nodes held fixed."""
        u, v = pairs[:, :m], pairs[:, m:]
        Tv, Tu = T.on_coords(v), T.adjoint_on_coords(u)
        if T.multiplier is None:
            return np.hstack([Tv / s, Tu / s])
        # With T = g + H, each node has the small system s u - g v = H v, s v - g* u = H* u.
        Hv, Hu = Tv - g(v), Tu - gH(u)
        new_u = solve_shifted(g_gH, triplets.values**2, s * Hv + g(Hu))
        new_v = solve_shifted(gH_g, triplets.values**2, s * Hu + gH(Hv))
        return np.hstack([new_u, new_v])

    pairs = recompute_at_tiny_weights(np.hstack([triplets.left, triplets.right]), mask, jacobi_step)
    return Triplets(pairs[:, :m], triplets.values, pairs[:, m:])


def orthonormal_rows(F: Array) -> Array:
    """Return an orthonormal basis for the rows of ``F``, accurate in its tiny columns too."""
    gram = _gram_if_well_conditioned(F)
    if gram is not None:  # Cholesky QR is several times faster than Householder QR.
        return np.asarray(np.linalg.inv(np.linalg.cholesky(gram)) @ F)
    # Householder QR is as accurate in each column if the columns are sorted by decreasing size.
    order = np.argsort(-np.abs(F).max(axis=0, initial=0), kind="stable")
    Q = np.empty((min(F.shape), F.shape[1]), np.result_type(np.float64, F))
    Q[:, order] = np.linalg.qr(F[:, order].T).Q.T
    return Q


def _gram_if_well_conditioned(F: Array) -> Array | None:
    """Return ``F @ conj(F).T``, or None if the rows are badly scaled or far from orthogonal."""
    with np.errstate(all="ignore"):
        gram: Array = F @ F.conj().T
    lengths = np.sqrt(gram.diagonal().real)
    if not (len(F) and np.all((lengths > 1e-100) & (lengths < 1e100))):
        return None
    smallest_eigenvalue = np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0]
    return gram if smallest_eigenvalue > 0.1 else None
