"""A quick estimate of how well the nodes resolve the functions that went into an operator.

A kernel that its nodes interpolate to a relative error ``d`` gives a matrix within about ``d`` of
the true operator, in norm. So ``d`` times the condition number of a result bounds its error. The
bound is often far too large: it can clear a result, but only a comparison can fault one.

As in Chebfun, ``d`` is read from the last coefficients in the orthogonal polynomials of the rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from hsops._arrays import Array, norm, norms
from hsops.algebra._compound import leaves
from hsops.algebra._form import Form
from hsops.algebra._graph import fold
from hsops.algebra._recipe import Recipe
from hsops.algebra._stored import Diagonal
from hsops.kernels._sampled import Sampled
from hsops.spaces._space import rule_of

Node: TypeAlias = Recipe | Form

# A product with a multiplier has a higher degree than its factors, and the reciprocal of one may
# be far rougher than itself. So even a resolved multiplier is not trusted beyond this.
_MULTIPLIER_ERROR = 1e-6


class Resolution(NamedTuple):
    """The largest relative errors among some functions. Values that the user gave have none."""

    error: float = 0.0  #: The ``d`` above.
    quadrature_error: float = 0.0  #: The part of it that shows in their integrals.
    multiplier_error: float = 0.0  #: That of multipliers, which no comparison can show.


#: Estimates are kept, so that a check at each step of an iteration looks only at the new step.
_known: WeakKeyDictionary[Node, Resolution] = WeakKeyDictionary()


def resolution(*forms: Form) -> Resolution:
    """Return how well the nodes resolve all the functions that went into some operators."""
    parts: list[Node] = [S for T in forms if T.approximate for S in leaves(T) if S.approximate]
    return _worst([fold(S, _new_inputs, _estimate) for S in parts])


def _worst(estimates: list[Resolution]) -> Resolution:
    return Resolution(*map(max, zip(*estimates, strict=True)))


def _new_inputs(node: Node) -> Sequence[Node]:
    if node in _known:
        return ()
    if isinstance(node, Recipe):
        return node.inputs
    return [node.recipe] if node.recipe else ()


def _estimate(node: Node, of_inputs: list[Resolution]) -> Resolution:
    if node not in _known:
        _known[node] = _worst([*of_inputs, _own_estimate(node)])
    return _known[node]


def _own_estimate(node: Node) -> Resolution:
    if isinstance(node, Recipe):  # One with no inputs has forgotten them.
        return Resolution(0.0 if node.inputs else np.inf)
    if not node.approximate:
        return Resolution()
    if isinstance(node, Sampled):  # Finer nodes may show what lies wholly between ours.
        return Resolution(max(tail(node), node.quadrature_error), node.quadrature_error)
    if not isinstance(node, Diagonal):
        return Resolution(tail(node))
    # A sequence need not decay, and a multiplier that was computed is compared like any result.
    share, is_given = tail(node), rule_of(node.domain).box() is not None and not node.recipe
    return Resolution(max(share, _MULTIPLIER_ERROR), 0.0, share if is_given else 0.0)


def tail(T: Form) -> float:
    """Return the share of an operator with no parts that lies in its spaces' highest modes."""
    in_x, in_y = (rule_of(space).highest_modes() for space in (T.domain, T.codomain))
    if not (len(in_x) or len(in_y)):
        return 0.0
    if isinstance(T, Diagonal):
        if not T.g.ndim:
            return 0.0
        g = T.domain.whitened(T.g)
        return _largest_norm(in_x @ g[:, None]) / (norm(g) or 1.0)
    # One step of the power method rides along with the two products, and estimates the norm.
    images = T.on_coords(np.vstack([in_x, np.random.default_rng(0).standard_normal(T.shape[1])]))
    roughest = _largest_norm(images[:-1])
    images = T.adjoint_on_coords(np.vstack([in_y, images[-1] / (norm(images[-1]) or 1.0)]))
    roughest = max(roughest, _largest_norm(images[:-1]))
    return roughest and roughest / max(norm(images[-1]), roughest)


def _largest_norm(rows: Array) -> float:
    return float(norms(rows).max(initial=0))
