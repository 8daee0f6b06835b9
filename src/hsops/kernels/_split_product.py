"""Values of the product of two kernels, of which one or both are singular on the diagonal."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hsops._arrays import Array
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._blas import one_thread
from hsops.spaces._graded import TOLERANCE, integrate
from hsops.spaces._interval import Piecewise
from hsops.spaces._quadrature import cell_edges

MAX_EVALUATIONS = 10**10
_PER_INTEGRAL = 3000  # About how many evaluations a graded rule takes.


@one_thread()
def split_product(
    integrand: Callable[[Array, Array], Array],
    cuts: Array,
    middle: Piecewise,
    nesting: int,
    typical: Callable[[], float],
) -> Array:
    """Integrate ``integrand(row, z)`` over ``middle``, split at the points in each row of ``cuts``.

    ``nesting`` counts the integrals that lie inside one another. ``typical()`` is the size of the
    product's values, beside which the error of one that is nearly 0 is judged.
    """
    if len(cuts) * _PER_INTEGRAL ** min(nesting, 9) > MAX_EVALUATIONS:
        raise ValueError(
            f"{len(cuts):,} values of this product need {nesting} nested integrals each, "
            f"beyond the limit of {MAX_EVALUATIONS:.0e} evaluations. Apply it with @ instead."
        )
    edges = middle.edges
    mesh = np.unique([cell_edges(a, b, middle.n) for a, b in pairwise(edges)])
    rough = middle.rough_pieces()
    singular = np.union1d(edges[:-1][rough], edges[1:][rough])
    points = np.hstack([cuts, np.tile(singular, (len(cuts), 1))])
    values, errors, sizes = np.empty((3, len(cuts)))
    for start in range(0, len(cuts), step := 32 if nesting == 1 else 1):

        def weighted(row: Array, z: Array, start: int = start) -> Array:
            return integrand(start + row, z) * middle.density(z)

        k = slice(start, start + step)
        integrals, errors[k], sizes[k] = integrate(weighted, points[k], mesh, jumps=edges)
        values[k] = integrals[:, 0]
    errors[errors <= TOLERANCE * sizes] = 0
    if errors.any() and errors.max() > TOLERANCE * typical():
        worst = errors.argmax()
        _warn(
            f"The value {values[worst]:.10g} of this product is uncertain by {errors[worst]:.0e} "
            f"or more: its integral is too singular at {' and '.join(map(str, cuts[worst]))}, or "
            "floats are too sparse there to follow it.",
            ConvergenceWarning,
        )
    return values
