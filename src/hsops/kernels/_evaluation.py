"""The kernel of an operator at any points, and not only at the nodes.

An operator is ``T = g + H``, where ``g`` is its multiplier and ``H`` is compact. Its kernel
is that of ``H``. The kernel of an adjoint is ``conj(H(x, y))``, and that of a product is::

    (g + L)(h + R):   g(y) R(y, x) + L(y, x) h(x) + integral of L(y, z) R(z, x) dz

The integral uses the Gauss rule of the space in the middle. If a factor is split, each point gets
a rule of its own, on a mesh graded towards ``z = y`` or ``z = x``. An operator that is known only
by its action is interpolated between the nodes.

Source, for graded meshes: K. E. Atkinson, The Numerical Solution of Integral Equations of the
Second Kind, 1997.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, singledispatch

import numpy as np

from hsops._arrays import Array
from hsops._checks import require_memory
from hsops._native._blas import one_thread
from hsops.algebra._block import Entry
from hsops.algebra._compound import Adjoint, Product, Sum, leaves, only_multiplies, terms_of
from hsops.algebra._form import Form
from hsops.algebra._multipliers import apply_multiplier, diagonal_of
from hsops.algebra._norms import hs_norm
from hsops.algebra._rules import without_multiplier
from hsops.algebra._separable_sums import multiplied_out
from hsops.algebra._stored import Factors
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._galerkin import interval_rule, is_at_points
from hsops.kernels._interpolation_error import relative_tail
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._quadrature import QUADRATURE_RTOL, integrate_singular
from hsops.spaces._rule import Rule
from hsops.spaces._sampling import Points, widened
from hsops.spaces._space import HilbertSpace, rule_of

#: An expression that nests more deeply is treated as if only its action were known.
MAX_DEPTH = 48
MAX_EVALUATIONS = 10**10
_EVALUATIONS_PER_INTEGRAL = 3000  # About how many nodes a graded rule has.


@singledispatch
def kernel(T: Form, y: Points, x: Points) -> Array:
    """Return the kernel of ``T`` at the points ``y`` and ``x``, which broadcast together."""
    return interpolated_kernel(T, y, x)


def interpolated_kernel(T: Form, y: Points, x: Points) -> Array:
    """Return the kernel of any operator from its action, by interpolation between the nodes."""
    basis = rule_of(T.domain).basis(x.flat(x.shape))
    require_memory((basis.shape[0], sum(T.shape)), "Ask for fewer points at a time.")
    _warn_unless_resolved(T)
    # The inner product with one of these evaluates a function at x, so its image is k(., x).
    deltas = T.domain.riesz_inverse(basis.toarray())
    return _interpolate_columns(apply_kernel_part(T, deltas), T.codomain, y, x)


def _warn_unless_resolved(T: Form) -> None:
    """Warn if a split factor has left the kernel of ``T`` too rough to be interpolated."""
    if any(S.split for S in leaves(T)) and relative_tail(without_multiplier(T)) > QUADRATURE_RTOL:
        _warn(
            f"The kernel of {T!r} is interpolated between the nodes, which do not resolve it: a "
            "factor is singular on its diagonal. The values may be inaccurate, most of all near "
            "the ends. Apply the operator with @ instead.",
            ConvergenceWarning,
        )


def apply_kernel_part(T: Form, u: Array) -> Array:
    """Return ``H u`` at the nodes, for ``T = g + H``."""
    image = T.apply(u)
    return image if T.multiplier is None else image - apply_multiplier(T.multiplier, u)


def _interpolate_columns(columns: Array, Y: HilbertSpace, y: Points, x: Points) -> Array:
    """Interpolate at ``y`` the functions in ``columns``, which has one for each point of ``x``."""
    shape = np.broadcast_shapes(y.shape, x.shape)
    column = np.broadcast_to(np.arange(len(columns)).reshape(x.shape), shape)
    nodes, basis_values = rule_of(Y).local_basis(y.flat(y.shape))
    values = np.zeros(shape, np.result_type(columns, np.float64))
    for node, basis_value in zip(nodes.T, basis_values.T, strict=True):
        values += basis_value.reshape(y.shape) * columns[column, node.reshape(y.shape)]
    return values


def multiplier_at(T: Form, points: Points) -> Array:
    """Return the multiplier of an operator at any points, or 0 if it has none."""
    g = diagonal_of(T.multiplier)
    return rule_of(T.domain).interpolate_bounded(g, points) if g.ndim else g


def multiply_values(a: Array | complex, b: Array) -> Array:
    """Multiply values of kernels, so that a pole stays infinite.

    Complex multiplication turns ``inf + nan j``, which is what ``1 / 0j`` gives, into plain NaN.
    """
    if not (np.iscomplexobj(a) or np.iscomplexobj(b)):
        return np.asarray(a * b)
    with np.errstate(invalid="ignore"):
        is_pole = (np.isinf(a) & (np.abs(b) > 0)) | (np.isinf(b) & (np.abs(a) > 0))
        return np.where(is_pole, complex(np.inf, np.nan), a * b)


@kernel.register
def _(T: Factors, y: Points, x: Points) -> Array:
    v, u = rule_of(T.codomain).interpolate(T.V, y), rule_of(T.domain).interpolate(T.U, x)
    return np.asarray(np.einsum("k...,k...", v, u.conj()))


@kernel.register
def _(T: Adjoint, y: Points, x: Points) -> Array:
    return np.asarray(kernel(T.T, x, y).conj())


@kernel.register
def _(T: Entry, y: Points, x: Points) -> Array:
    if T.split:
        raise ValueError(
            f"The kernel of {T!r} is not smooth on the diagonal, and only its action is known, so "
            "it cannot be evaluated. Apply it with @ instead."
        )
    return interpolated_kernel(T, y, x)


@kernel.register
def _(T: Sum, y: Points, x: Points) -> Array:
    total = np.zeros(np.broadcast_shapes(y.shape, x.shape))
    for coefficient, term in T.terms:
        if coefficient and not only_multiplies(term):
            total = total + multiply_values(coefficient, kernel(term, y, x))
    return np.asarray(total)


@kernel.register
def _(T: Product, y: Points, x: Points) -> Array:
    expanded = multiplied_out(T)  # Tensor products are multiplied in one variable at a time.
    if not any(isinstance(term, Product) for _, term in terms_of(expanded)):
        return kernel(expanded, y, x)
    if (T.depth > MAX_DEPTH and not T.split) or any(part.multiplier_unknown for part in T.parts):
        return interpolated_kernel(T, y, x)
    # Halving the product keeps the recursion shallow.
    half = T.count // 2
    L, R = _product_of(T.parts[:half]), _product_of(T.parts[half:])
    total = np.zeros(np.broadcast_shapes(y.shape, x.shape))
    if L.multiplier is not None and not only_multiplies(R):
        total = total + multiply_values(multiplier_at(L, y), kernel(R, y, x))
    if R.multiplier is not None and not only_multiplies(L):
        total = total + multiply_values(kernel(L, y, x), multiplier_at(R, x))
    if only_multiplies(L) or only_multiplies(R):
        return np.asarray(total)
    if (L.split or R.split) and not is_at_points(L.domain):
        return total + split_product_kernel(rule_of(L.domain), T, L, R, y, x)
    z = rule_of(L.domain).at_nodes()
    left = kernel(L, y.new_axis(), z)
    weighted_right = L.domain.riesz(kernel(R, z, x.new_axis()))
    return np.asarray(total + np.einsum("...z,...z", left, weighted_right, optimize=True))


def _product_of(factors: tuple[Form, ...]) -> Form:
    return Product(*factors) if len(factors) > 1 else factors[0]


@singledispatch
def split_product_kernel(middle: Rule, T: Form, L: Form, R: Form, y: Points, x: Points) -> Array:
    """Integrate ``L(y, z) R(z, x)`` over ``z``, for ``T = L R`` with a split factor.

    The method depends on ``middle``, the rule of the space in which ``z`` lies.
    """
    shape = np.broadcast_shapes(y.shape, x.shape)
    ys, xs = y.flat(shape), x.flat(shape)
    singularities = np.transpose([points for points, S in ((ys, L), (xs, R)) if S.split])

    def integrand(row: Array, z: Array) -> Array:
        left = kernel(L, Points(ys[row], y.vector), Points(z))
        right = kernel(R, Points(z), Points(xs[row], x.vector))
        return np.asarray(left * right)

    def root_mean_square() -> float:
        x_norm, y_norm = (X.norm(rule_of(X).probe()) for X in (T.domain, T.codomain))
        return hs_norm(without_multiplier(T)) / x_norm / y_norm

    rule = interval_rule(L.domain)
    values = split_integrals(integrand, singularities, rule, T.nesting, root_mean_square)
    return values.reshape(shape)


@one_thread()
def split_integrals(
    integrand: Callable[[Array, Array], Array],
    singularities: Array,
    rule: IntervalRule,
    nesting: int,
    typical_value: Callable[[], float],
) -> Array:
    """Integrate ``integrand(row, z)`` over ``z``, once for each row of ``singularities``.

    Parameters
    ----------
    integrand : callable
        Takes indices of rows and points ``z``, which broadcast together.
    singularities : array
        Each row holds the points at which that integrand is not smooth.
    rule : IntervalRule
        Gives the interval, its breaks and its weight function.
    nesting : int
        How many such integrals lie inside one another, with this one. It predicts the cost.
    typical_value : callable
        Returns the size of a typical integral. The error of one that is nearly 0 is measured
        relative to that.
    """
    count = len(singularities)
    if count * _EVALUATIONS_PER_INTEGRAL ** min(nesting, 9) > MAX_EVALUATIONS:
        raise ValueError(
            f"{count:,} values of this product need {nesting} nested integrals each, "
            f"beyond the limit of {MAX_EVALUATIONS:.0e} evaluations. Apply it with @ instead."
        )
    mesh = rule.mesh()
    edges = rule.edges.clip(mesh[0], mesh[-1])
    has_singular_weight = rule.singular_pieces()
    singular_edges = np.union1d(edges[:-1][has_singular_weight], edges[1:][has_singular_weight])
    points = np.hstack([singularities, np.tile(singular_edges, (count, 1))])

    def weighted_integrand(first_row: int, row: Array, z: Array) -> Array:
        return integrand(first_row + row, z) * rule.density(z)

    values, errors, scales = np.empty((3, count))
    batch_size = 32 if nesting == 1 else 1
    for start in range(0, count, batch_size):
        batch = slice(start, start + batch_size)
        integrals, errors[batch], scales[batch] = integrate_singular(
            partial(weighted_integrand, start), points[batch], mesh, jumps=edges
        )
        values = widened(values, integrals)
        values[batch] = integrals[:, 0]

    errors[errors <= QUADRATURE_RTOL * scales] = 0
    if errors.any() and errors.max() > QUADRATURE_RTOL * typical_value():
        worst = errors.argmax()
        places = " and ".join(map(str, singularities[worst]))
        _warn(
            f"An integral of the kernel, which is {values[worst]:.10g}, is uncertain by "
            f"{errors[worst]:.0e} or more: its integrand is too singular at {places}, or floats "
            "are too sparse there to resolve it.",
            ConvergenceWarning,
        )
    return values
