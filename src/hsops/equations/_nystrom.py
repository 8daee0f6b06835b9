"""A solution between the nodes, from its own equation: Nyström's formula."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from hsops._arrays import Array, by_parts, largest
from hsops.algebra._form import Form
from hsops.kernels._images import image_at
from hsops.kernels._sampled import Sampled
from hsops.kernels._values import kernel, multiplier_at
from hsops.spaces._interval import Piecewise
from hsops.spaces._sampling import Points
from hsops.spaces._space import rule_of

SAME = 1e-13  # The gap below which the interpolant is as good, and cheaper.


@dataclass
class Nystrom:
    """For ``S = g + H`` and ``(S - shift) u = f``, the real part of ``(f - H u) / (g - shift)``."""

    S: Form
    u: Array
    f: Form | None = None  #: A column.
    shift: complex = 0.0

    def __call__(self, points: Points) -> Array:
        interpolated = not (self.f is None or isinstance(self.f, Sampled))
        if interpolated or varies(self.S):
            rule_of(self.S.domain).warn_if_far_out(points)
        return self.at(points)

    def at(self, points: Points) -> Array:
        """Return the values, with no warning about points far out in a tail."""
        return self.complex_at(points).real

    def complex_at(self, points: Points) -> Array:
        """Do the same, with the imaginary part that an eigenvector may have."""
        y = Points(points.flat(points.shape), points.vector)
        if not len(y.array):
            return np.empty(points.shape)
        f = 0 if self.f is None else kernel(self.f, y, Points(np.zeros((), np.intp)))
        image = by_parts(partial(image_at, self.S, y=y), self.u)
        values: Array = (f - image) / (multiplier_at(self.S, y) - self.shift)
        return values.reshape(points.shape)

    def gap(self, values: Array) -> float:
        """Return how far the interpolant of ``values`` is from us at a few points, relatively."""
        rule = rule_of(self.S.domain)
        finer = rule.finer()
        count = 2 * len(rule.edges) + 6 if isinstance(rule, Piecewise) else 64
        picks = np.unique(np.linspace(0, len(finer.nodes) - 1, count).astype(int))
        points = rule.points(finer.nodes[picks])
        return largest(self.at(points) - rule.interpolate(values, points)) / (largest(values) or 1)


def varies(S: Form) -> bool:
    """Tell whether the multiplier is a function, which only its values at the nodes give."""
    return S.multiplier is not None and S.multiplier.ndim > 0


def has_formula(S: Form) -> bool:
    """Tell whether an operator's equations say anything of the points between the nodes."""
    rule = rule_of(S.domain)
    return S.domain == S.codomain and rule.refinable and not S.opaque
