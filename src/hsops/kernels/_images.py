"""The image of a function between the nodes, from the kernel and not by interpolation."""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array, largest
from hsops.algebra._compound import Adjoint, Product, Sum, only_multiplies
from hsops.algebra._form import Form
from hsops.algebra._rules import adjoint
from hsops.kernels._galerkin import interval_of
from hsops.kernels._sampled import Sampled
from hsops.kernels._split_product import split_product
from hsops.kernels._values import DEEP, kernel, multiplier_at
from hsops.spaces._quadrature import CELL_ORDER
from hsops.spaces._sampling import Points
from hsops.spaces._space import rule_of


def image_at(T: Form, u: Array, y: Points) -> Array:
    """Return the integral of ``kernel(y, x) u(x)`` at a list of points, without a multiplier."""
    total = np.zeros(y.shape)
    match T:
        case Sampled() | Adjoint(T=Sampled()):
            return _split(T, u, y) if T.split else _by_quadrature(T, u, y)
        case Adjoint(T=Product() as P):
            return image_at(Product(*map(adjoint, reversed(P.parts))), u, y)
        case Sum() if T.depth <= DEEP:
            terms = ((c, S) for c, S in T.terms if c and not only_multiplies(S))
            return sum((c * image_at(S, u, y) for c, S in terms), total)
        case Product() if T.depth <= DEEP and not any(S.opaque for S in T.parts):
            # To the right of the first Hilbert-Schmidt factor, values at the nodes will do.
            last = next((k for k, S in enumerate(T.parts) if S.multiplier is None), T.count)
            for k, S in reversed(list(enumerate(T.parts))):
                total = multiplier_at(S, y) * total + image_at(S, u, y) if k <= last else total
                u = S.apply(u)
            return total
    image = T.apply(u) - (0 if T.multiplier is None else T.multiplier * u)
    return rule_of(T.codomain).interpolate(image, y)


def _by_quadrature(T: Form, u: Array, y: Points) -> Array:
    nodes, dual = rule_of(T.domain).at_nodes(), T.domain.riesz(u)
    blocks = np.array_split(y.array, 1 + len(y.array) * len(u) // 2**20)
    return np.concatenate(
        [kernel(T, Points(own, y.vector).new_axis(), nodes) @ dual for own in blocks]
    )


def _split(T: Form, u: Array, y: Points) -> Array:
    X = interval_of(T.domain)
    cells = X.in_cells() if X.n > CELL_ORDER else X  # Low order is quicker to evaluate.
    values = X.transfer(u, cells)

    def integrand(row: Array, x: Array) -> Array:
        return np.asarray(
            kernel(T, Points(y.array[row]), Points(x)) * cells.interpolate(values, Points(x))
        )

    return split_product(integrand, y.array[:, None], X, 1, lambda: largest(T.apply(u)))
