"""Values of the kernel of an inverse."""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array, largest
from hsops.algebra._compound import Adjoint
from hsops.algebra._form import Form
from hsops.equations._inverse import Inverse
from hsops.errors import ConvergenceWarning, _warn
from hsops.kernels._expansion import Expansion, Multiply, added, expanded, product, scaled
from hsops.kernels._galerkin import interval_of
from hsops.kernels._resample import resampled
from hsops.kernels._values import kernel, multiplier_at
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of, with_rule

_MOST_COLUMNS, _KEPT = 2000, 256


@kernel.register
def _(T: Inverse, y: Points, x: Points) -> Array:
    # With S = g + H, and h the kernel of H, that of S^-1 - 1 / g is
    # (H S^-1 h(., x) - h(., x)) / (g(y) g(x)).
    S = T.S
    if S.multiplier is None or S.opaque:
        return kernel.dispatch(Form)(T, y, x)
    if S.split:
        iterated = _by_columns(T, y, x)
    else:
        z = rule_of(S.domain).at_nodes()
        solved = S.domain.riesz(T.apply(kernel(S, z, x.new_axis())))
        iterated = np.einsum("...z,...z", kernel(S, y.new_axis(), z), solved, optimize=True)
    return np.asarray((iterated - kernel(S, y, x)) / (multiplier_at(S, y) * multiplier_at(S, x)))


def _by_columns(T: Inverse, y: Points, x: Points) -> Array:
    shape = np.broadcast_shapes(y.shape, x.shape)
    transposed = len(np.unique(y.array)) < len(np.unique(x.array))
    along, across = (p.flat(shape) for p in ((x, y) if transposed else (y, x)))
    if len(columns := np.unique(across)) > _MOST_COLUMNS:
        raise ValueError(
            f"These values of the resolvent of a split kernel need {len(columns):,} equations "
            f"solved; the limit is {_MOST_COLUMNS:,}. Ask for a grid, or apply it with @."
        )
    result = np.empty(len(across))
    for point in columns.tolist():
        if len(T.columns) > _KEPT:
            T.columns.clear()
        if (found := T.columns.get((point, transposed))) is None:
            S = Adjoint(T.S) if transposed else T.S
            found = T.columns[point, transposed] = _column(S, point)
        space, values = found
        result[across == point] = rule_of(space).interpolate(values, Points(along[across == point]))
    return result.reshape(shape)


def _column(S: Form, x: float) -> tuple[HilbertSpace, Array]:
    """Return ``H S^-1 h(., x)``, on a space with a break at ``x``, where ``h`` is not smooth."""
    X = S.domain
    cut = interval_of(X).cut_at([x])
    samples = [kernel(S, rule.at_nodes(), Points(np.array(x))) for rule in (cut, cut.finer())]
    rough = largest(cut.transfer(samples[0], cut.finer()) - samples[1]) > 1e-9 * largest(samples[1])
    if rough:
        _warn(
            "The kernel is singular, or not resolved, on a side of its diagonal. The values of its "
            "resolvent may have no more than six digits; applying it with @ is not affected.",
            ConvergenceWarning,
        )
        layers = np.ptp(cut.edges) * 4.0 ** -np.arange(1, 15)
        cut = cut.with_order(min(cut.n, 16)).cut_at(x + np.append(-layers, layers))
    S = resampled(S, lambda space: with_rule(X, cut) if space == X else space)
    inverse = Inverse(S).on_panels
    S = inverse.S
    w = inverse.apply(kernel(S, rule_of(S.domain).at_nodes(), Points(np.array(x))))
    return S.domain, S.apply(w) - np.asarray(S.multiplier) * w


@expanded.register
def _(T: Inverse, parts: list[Expansion], multiply: Multiply) -> Expansion:
    # The Neumann series: (g + H)^-1 = h - h H h + h H h H h - ..., where h is 1 / g.
    (S,) = parts
    if S.multiplier is None:
        return Expansion(None, {}, {}, complete=False)
    h = Expansion(1 / S.multiplier, {}, {}, complete=True)
    step = product(h, S._replace(multiplier=None), multiply)
    second = added(product(step, step, multiply).second, scaled(-1, step.second))
    series = Expansion(np.array(1.0), scaled(-1, step.first), second, complete=False)
    return product(series, h, multiply)
