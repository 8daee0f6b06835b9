"""The kernel of a tensor product, and the integrals of sums of such kernels.

The kernel of ``A (x) B`` is ``a(y1, x1) b(y2, x2)``. So the inner product of two such kernels is
the product of those of their factors, which are integrals in two variables only.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import product

import numpy as np

from hsops._arrays import Array
from hsops.algebra._form import Form
from hsops.algebra._kronecker import Kronecker, SeparableTerm
from hsops.algebra._norms import hs_norm, inner
from hsops.algebra._rules import combine
from hsops.algebra._separable_sums import split_separable
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._evaluation import MAX_EVALUATIONS, kernel, multiply_values, split_product_kernel
from hsops.kernels._galerkin import can_split, double_integral, split_rules
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of, with_rule
from hsops.spaces._tensor import cut_through
from hsops.spaces._tensor_rule import TensorRule, distinct_points, split_points

_PRODUCT_RTOL = 1e-6  # For the change on coarser nodes, which is far larger than the error.


@kernel.register
def _(T: Kronecker, y: Points, x: Points) -> Array:
    if T.multiplier_unknown:
        raise TypeError(f"{T!r} has a factor that is not compact, so it has no kernel.")
    ys = split_points(y, [rule_of(A.codomain) for A in T.parts])
    xs = split_points(x, [rule_of(A.domain) for A in T.parts])
    with np.errstate(invalid="ignore"):  # One factor may have a pole where another is zero.
        return reduce(multiply_values, map(_kernel_of_factor, T.parts, ys, xs))


def _kernel_of_factor(A: Form, y: Points, x: Points) -> Array:
    if not A.nesting or y.vector or x.vector:
        return kernel(A, y, x)
    # Each value takes an integral, and on a grid the same pairs of coordinates recur many times.
    shape = np.broadcast_shapes(y.shape, x.shape)
    pairs, positions = distinct_points(np.column_stack([y.flat(shape), x.flat(shape)]))
    ys, xs = pairs[:, 0].astype(y.array.dtype), pairs[:, 1].astype(x.array.dtype)
    return kernel(A, Points(ys), Points(xs))[positions].reshape(shape)


@split_product_kernel.register
def _(middle: TensorRule, T: Form, L: Form, R: Form, y: Points, x: Points) -> Array:
    # Kinks and jumps lie on the planes through y and x, so each value gets a rule cut there.
    shape = np.broadcast_shapes(y.shape, x.shape)
    count = math.prod(shape)
    if count * len(middle.weights) * 3 ** len(middle.factors) * 100**T.nesting > MAX_EVALUATIONS:
        raise ValueError(
            f"{count:,} values of this product need an integral in several variables each, beyond "
            f"the limit of {MAX_EVALUATIONS:.0e} evaluations. Apply it with @ instead."
        )

    def integral(Z: HilbertSpace, y: Points, x: Points) -> tuple[complex, float]:
        z = rule_of(Z).at_nodes()
        terms = kernel(L, y, z) * Z.riesz(kernel(R, z, x))
        return terms.sum(), np.abs(terms).sum()

    values: list[complex] = []
    errors, scales = np.empty((2, count))
    for k, pair in enumerate(zip(y.flat(shape), x.flat(shape), strict=True)):
        one_y, one_x = Points(np.asarray(pair[0]), y.vector), Points(np.asarray(pair[1]), x.vector)
        ends = (one_y, L), (one_x, R)
        singular = [p for p, S in ends if S.split and p.array.size == middle.nodes[0].size]
        Z = cut_through(L.domain, singular)
        value, scales[k] = integral(Z, one_y, one_x)
        coarse_value, _ = integral(with_rule(Z, rule_of(Z).coarser()), one_y, one_x)
        values.append(value)
        errors[k] = abs(value - coarse_value)
    if not np.all(errors <= _PRODUCT_RTOL * scales.max(initial=0)):
        _warn(
            f"The values of this product may be off by {errors.max():.0e}: a factor is "
            "unbounded on its diagonal, or has too few nodes. Applying it with @ is not affected.",
            ConvergenceWarning,
        )
    return np.reshape(values, shape)


def missed_inner_product(A: Form, B: Form) -> complex:
    """Return the integral of ``conj(A) B`` for two split kernels, less `inner` of their matrices.

    It is 0 where the integral would cost too much, as for the kernel of a product. That kernel is
    smoother than its factors, so its matrix misses less.
    """
    if not (A.split and B.split):
        return 0.0
    (left, _), (right, _) = split_separable(A), split_separable(B)
    if left and right:
        return _missed_by_sums(left, right) if left[0].is_like(right[0]) else 0.0
    if A.nesting or B.nesting or not can_split(A.codomain, A.domain):
        return 0.0

    def integrand(y: Array, x: Array) -> Array:
        return np.asarray(kernel(A, Points(y), Points(x)).conj() * kernel(B, Points(y), Points(x)))

    return double_integral(integrand, *split_rules(A.codomain, A.domain)) - inner(A, B)


def _missed_by_sums(left: Sequence[SeparableTerm], right: Sequence[SeparableTerm]) -> complex:
    @cache
    def inner_products(A: Form, B: Form) -> tuple[complex, complex]:
        """Return those of the matrices and of the kernels, for the factors at norm 1."""
        A, B = (combine([(1 / (norm_of(S) or 1.0), S)]) for S in (A, B))
        of_matrices = inner(A, B)
        return of_matrices, of_matrices + missed_inner_product(A, B)

    norm_of, total = cache(hs_norm), 0.0
    for S, T in product(left, right):
        of_matrices, of_kernels = np.prod(list(map(inner_products, S.factors, T.factors)), axis=0)
        scale = S.product_of(norm_of).conjugate() * T.product_of(norm_of)
        total += scale * (of_kernels - of_matrices)
    return total
