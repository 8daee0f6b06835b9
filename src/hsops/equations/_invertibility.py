"""The test of whether an operator has a bounded inverse, before it is discretised.

Let ``S = g + H``, where ``g`` is a multiplier and ``H`` is compact. A compact term does not change
the essential spectrum, which is the range of ``g``. So if ``g`` vanishes anywhere, ``S`` has no
bounded inverse, though its matrix may well have one. In a system of equations, ``g`` is a matrix of
functions, and its determinant must not vanish.
"""

from __future__ import annotations

from functools import singledispatch

import numpy as np

from hsops._arrays import EPS, Array, largest, norms
from hsops.algebra._compound import leaves
from hsops.algebra._form import Form
from hsops.algebra._multipliers import (
    MultiplierMatrix,
    groups_of,
)
from hsops.algebra._stored import Diagonal, Factors
from hsops.errors import SingularError
from hsops.kernels._sampled import Sampled
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._rule import Indices, Rule, UserRule
from hsops.spaces._sampling import Points
from hsops.spaces._space import HilbertSpace, rule_of

USE_LSTSQ = "Use lstsq for the minimum-norm least-squares solution."


@singledispatch
def require_bounded_inverse(S: Form) -> None:
    """Raise SingularError for an operator that has no inverse, however fine its spaces are."""
    if S.shape[0] != S.shape[1]:
        raise SingularError(f"{S!r} has shape {S.shape}, so it has no inverse. {USE_LSTSQ}")
    if S.multiplier is None:
        if S.approximate and not (_holds_matrix(S) or is_finite_system(S)):
            raise SingularError(
                f"{S!r} is compact, so it has no bounded inverse: the equation is of the first "
                "kind. Use lstsq, with damp or noise if the data are noisy."
            )
    elif isinstance(S.multiplier, MultiplierMatrix):
        cause = None if _holds_matrix(S) else _why_singular(S.multiplier)
        if cause is not None:
            raise SingularError(
                f"{S!r} has no bounded inverse: {cause}. Use lstsq, with damp or noise if the "
                "data are noisy."
            )
    elif not S.multiplier_unknown:
        place = _find_zero(S.multiplier, S.domain)
        if place is not None:
            raise SingularError(
                f"The Multiplication in {S!r} vanishes near {place}, so there is no bounded "
                f"inverse. {USE_LSTSQ}"
            )


def is_finite_system(S: Form) -> bool:
    """Tell whether both spaces are only their nodes, as those of ``L2.from_rule`` are."""
    return not (rule_of(S.domain).refinable or rule_of(S.codomain).refinable)


def _holds_matrix(S: Form) -> bool:
    """Tell whether ``S`` holds a user's matrix, which may be invertible on its own nodes."""
    return not all(isinstance(T, Sampled | Factors | Diagonal) for T in leaves(S))


def _why_singular(g: MultiplierMatrix) -> str | None:
    """Say where a matrix of functions has no inverse, or return None if it has one everywhere."""
    for space, rows, columns, matrices in groups_of(g):
        subject = f"the matrix of its Identity and Multiplication terms on {space!r}"
        if len(rows) != len(columns):
            return f"{subject} is not square"
        row_norms = norms(matrices).max(axis=0)
        determinants = np.linalg.det(matrices / np.where(row_norms > 0, row_norms, 1)[:, None])
        if largest(determinants) <= 8 * EPS:
            return f"{subject} is singular, so some of the system is of the first kind"
        place = _find_zero(determinants, space) if len(matrices) > 1 else None
        if place is not None:
            return f"the determinant of {subject} vanishes near {place}"
    return None


def _find_zero(g: Array, space: HilbertSpace) -> str | None:
    """Return, as text, a point near which a function vanishes, or None if there is none."""
    rule = rule_of(space)
    if not g.all():
        return f"{rule.nodes[np.abs(g).argmin()]}"
    if not g.ndim or isinstance(rule, Indices | UserRule):  # It has no values between the nodes.
        return None
    if rule.nodes.ndim > 1:  # A change of sign may be a jump at a break, and not a zero.
        return None
    is_real = np.isrealobj(g)
    if not is_real and len(zeros := _zeros_of_complex(g, rule)):
        return f"{zeros[0]:.4g}"
    if not isinstance(rule, IntervalRule):
        if is_real and g.min() < 0 < g.max():
            sign_changes = np.flatnonzero(np.diff(np.sign(g)))
            return f"{rule.nodes[sign_changes[0]]:.4g}"
        return None
    for k, values in enumerate(g.reshape(-1, rule.n)):
        if is_real and values.min() < 0 < values.max():
            return f"{rule.nodes[k * rule.n + np.abs(values).argmin()]:.4g}"
        at_ends = np.abs(rule.basis_on_piece(k, np.array([0.0, 1.0])) @ values)
        if at_ends.min() < 64 * EPS * largest(values):
            return f"{rule.edges[k + at_ends.argmin()]:.4g}"
    return None


def _zeros_of_complex(g: Array, rule: Rule) -> Array:
    """Return the points between the nodes at which a complex function of one variable vanishes.

    At a simple zero its phase turns by about pi. But so it does where it only passes close to zero,
    or jumps across it. So each such turn is located by bisection, and the value there decides.
    """
    phases = np.sign(g)
    turns = np.flatnonzero((phases[1:] / phases[:-1]).real < 0)
    if not len(turns):
        return turns
    left, right, chords = rule.nodes[turns], rule.nodes[turns + 1], g[turns + 1] - g[turns]
    for _ in range(40):
        middle = (left + right) / 2
        along_chords = rule.interpolate_bounded(g, Points(middle)) / chords
        is_before = along_chords.real < 0
        left, right = np.where(is_before, middle, left), np.where(is_before, right, middle)
    return np.asarray(middle[np.abs(along_chords) < 1e-8])
