"""The test of whether a computed eigenvalue lies in the essential spectrum.

For ``T = g + H`` with a compact ``H``, the essential spectrum is the range of the multiplier ``g``,
by Weyl's theorem. A discretisation replaces it with eigenvalues that ``T`` need not have. In a
system of equations, the eigenvalues of the matrix ``g(x)`` take the place of the values of ``g``.

On the real line, the range is an interval. In the plane it is a curve or a region, which the false
eigenvalues miss by about the spacing of the nodes. So there a value ``z`` is tested by the integral
of ``1 / |z - g|^2``, which diverges on the range, and is resolved by the nodes only away from it.
"""

from __future__ import annotations

import numpy as np

from hsops._arrays import Array, largest
from hsops.algebra._form import Form
from hsops.algebra._multipliers import (
    MultiplierMatrix,
    continuous_spectrum,
    entries_of,
    groups_of,
    is_variable,
)
from hsops.kernels._accuracy import DEFAULT_RTOL
from hsops.spaces._rule import Indices, Rule
from hsops.spaces._space import rule_of

# A value this close to the multiplier at a node lies in its range, however small the weight there.
_MIN_DISTANCE = 1e-8


def in_essential_spectrum(T: Form, values: Array) -> Array:
    """Tell for each value whether it lies in the range of a multiplier that is a function."""
    in_range = np.zeros(len(values), bool)
    if not is_variable(T.multiplier):
        return in_range
    in_plane = T.is_complex | (values.imag != 0)
    if not T.is_complex:
        for low, high in continuous_spectrum(T):
            in_range |= ~in_plane & (values.real >= low) & (values.real <= high)
    if in_plane.any():
        g = MultiplierMatrix(entries_of(T.multiplier, T.domain), T.domain, T.codomain)
        for space, _, _, matrices in groups_of(g):
            if len(matrices) > 1 and not isinstance(rule_of(space), Indices):
                in_range[in_plane] |= _is_near_range(values[in_plane], matrices, rule_of(space))
    return in_range


def _is_near_range(values: Array, matrices: Array, rule: Rule) -> Array:
    """Tell which values the nodes cannot separate from a multiplier, given its matrix at each."""
    finer, scale = rule.finer(), largest(matrices)
    on_finer = rule.interpolate_bounded(matrices.T, finer.at_nodes()).T
    coarse_range, fine_range = (np.linalg.eigvals(g / scale) for g in (matrices, on_finer))

    def is_near(z: complex) -> bool:
        coarse, fine = (np.abs(z - points).min(axis=1) for points in (coarse_range, fine_range))
        if min(coarse.min(), fine.min()) <= _MIN_DISTANCE:
            return True
        return abs(_mean(coarse**-2, rule) / _mean(fine**-2, finer) - 1) > DEFAULT_RTOL

    return np.array([is_near(z) for z in values / scale])


def _mean(values: Array, rule: Rule) -> float:
    """Return the mean of a bounded function, in a measure that is finite even on a half-line."""
    return float(np.average(values, weights=rule.weights * rule.envelope(rule.nodes) ** 2))
