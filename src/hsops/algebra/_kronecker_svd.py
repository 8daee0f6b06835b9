"""The singular value decomposition of a tensor product, from those of its factors.

If ``A v = s u`` and ``B w = t z``, then ``(A (x) B)(v (x) w) = s t (u (x) z)``. So the ``k``
leading triplets are among the products of the ``k`` leading triplets of each factor.

Source: C. F. Van Loan, "The ubiquitous Kronecker product", 2000.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsops._arrays import Array, largest
from hsops.algebra._compound import Sum
from hsops.algebra._form import Form
from hsops.algebra._kronecker import Kronecker, SeparableTerm, as_separable, scaled_product
from hsops.algebra._scalars import number, phases
from hsops.algebra._spectral import (
    Triplets,
    discrete_triplets,
    leading_triplets,
    project_out,
    triplets_from_action,
)
from hsops.spaces._tensor_rule import apply_matrices_by_axes, outer_product


def all_products(coefficient: complex, spectra: Sequence[Array]) -> Array:
    """Return a coefficient times each product of one value from each spectrum, in a flat array."""
    # Scale each spectrum, since a partial product may be beyond the range of floats.
    scales = [largest(values) or 1.0 for values in spectra]
    scaled = [values / scale for values, scale in zip(spectra, scales, strict=True)]
    return scaled_product([coefficient, *scales]) * outer_product(scaled)


class KroneckerTriplets(NamedTuple):
    """Singular triplets of a tensor product, whose vectors are kept as those of the factors."""

    factors: Sequence[Triplets]
    #: The sign or the phase of the coefficient, which the left vectors take.
    phase: complex
    #: The singular values in decreasing order, and the position of each among `all_products`.
    values: Array
    positions: Array

    @classmethod
    def of(cls, term: SeparableTerm, k: int) -> KroneckerTriplets:
        """Return the ``k`` leading triplets, or all products if there are fewer of those."""
        of_distinct = {A: leading_triplets(A, min(k, *A.shape)) for A in set(term.factors)}
        factors = [of_distinct[A] for A in term.factors]
        values = all_products(abs(term.coefficient), [factor.values for factor in factors])
        positions = np.argsort(-values, kind="stable")[:k]
        return cls(factors, number(phases(term.coefficient)), values[positions], positions)

    def first(self, k: int) -> KroneckerTriplets:
        """Return the first ``k`` triplets."""
        return self._replace(values=self.values[:k], positions=self.positions[:k])

    def above(self, cutoff: float) -> KroneckerTriplets:
        """Return the triplets whose values exceed ``cutoff``."""
        return self.first(int(np.count_nonzero(self.values > cutoff)))

    def along_left(self, b: Array) -> Array:
        """Return the inner product of each left vector with each row of ``b``."""
        products = apply_matrices_by_axes([factor.left.conj() for factor in self.factors], b)
        return self.phase.conjugate() * products[..., self.positions]

    def sum_of_right(self, coefficients: Array) -> Array:
        """Return the linear combination of the right vectors, for each row of coefficients."""
        return self._combine([factor.right for factor in self.factors], coefficients)

    def normal_diagonal(self) -> Array:
        """Return the diagonal of ``T* T``, for the operator ``T`` that these triplets make up."""
        return self._combine([np.abs(factor.right) ** 2 for factor in self.factors], self.values**2)

    def _combine(self, rows_of_factors: Sequence[Array], coefficients: Array) -> Array:
        count = np.prod([len(rows) for rows in rows_of_factors])
        of_all_products = np.zeros((*coefficients.shape[:-1], count), coefficients.dtype)
        of_all_products[..., self.positions] = coefficients
        return apply_matrices_by_axes([rows.T for rows in rows_of_factors], of_all_products)

    def expanded(self, k: int) -> Triplets:
        """Return ``k`` triplets with their vectors in full. Any beyond these have the value 0."""
        indices = np.unravel_index(self.positions, [len(factor.values) for factor in self.factors])
        pairs = list(zip(self.factors, indices, strict=True))
        first, *others = (factor.left[index] for factor, index in pairs)
        left = outer_product([self.phase * first, *others])
        right = outer_product([factor.right[index] for factor, index in pairs])
        values = np.pad(self.values, (0, k - len(self.values)))
        return Triplets(_completed(left, k), values, _completed(right, k))


def _completed(rows: Array, count: int) -> Array:
    """Extend orthonormal rows to ``count`` of them.

    The product of a wide and a tall factor has more singular values than the factors' products.
    """
    if len(rows) == count:
        return rows
    others = np.random.default_rng(0).standard_normal((count - len(rows), rows.shape[1]))
    for _ in range(2):  # The second pass removes what rounding has left of the given rows.
        others = np.linalg.qr(project_out(others, rows).T).Q.T
    return np.vstack([rows, others])


@discrete_triplets.register(Kronecker)
@discrete_triplets.register(Sum)
def _(T: Form, k: int) -> Triplets:
    term = as_separable(T)
    return triplets_from_action(T, k) if term is None else KroneckerTriplets.of(term, k).expanded(k)
