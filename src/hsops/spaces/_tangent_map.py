"""The change of variable that turns a half-line or the whole line into a bounded interval.

It is the identity on a *core* ``[c, d]``, which reaches from the first finite edge of a space to
the last, and may be a single point. In a *tail*, such as ``x > d``, it is::

    x = d + L tan((z - d) / L),      dx/dz = 1 + ((x - d) / L)^2

So infinity lies at ``z = d + L pi / 2``. A function that decays like a whole power of ``x`` is
analytic there, and one that decays exponentially has derivatives of all orders.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hsops._arrays import Array


@dataclass(frozen=True)
class TangentMap:
    """The map from the reference variable ``z`` to ``x``."""

    core: tuple[float, float]
    #: The length ``L``. Half of the nodes in a tail lie within this distance of the core.
    length: float
    #: The direction of each tail: -1 for the left one, and 1 for the right.
    directions: tuple[int, ...]

    def __call__(self, z: Array) -> Array:
        """Return ``x``. At an infinite end, the result is huge but finite."""
        in_core = self.nearest_in_core(z)
        angle = np.clip((z - in_core) / self.length, -np.pi / 2, np.pi / 2)
        return np.asarray(in_core + self.length * np.tan(angle))

    def inverse(self, x: Array) -> Array:
        """Return ``z``, also for an infinite ``x``."""
        return np.asarray(self.nearest_in_core(x) + self.length * np.arctan(self.depth(x)))

    def derivative(self, x: Array) -> Array:
        """Return ``dx/dz`` as a function of ``x``."""
        return np.asarray(1 + self.depth(x) ** 2)

    def envelope(self, x: Array) -> Array:
        """Return ``(dx/dz)^(-1/2)``, which is 1 in the core and falls like ``1 / |x|``."""
        return np.asarray(1 / np.hypot(1, self.depth(x)))

    def nearest_in_core(self, x: Array) -> Array:
        """Return the point of the core that is nearest to ``x``."""
        return np.asarray(np.clip(x, *self.core))

    def depth(self, x: Array) -> Array:
        """Return the signed distance of ``x`` from the core, in units of ``length``."""
        return np.asarray((x - self.nearest_in_core(x)) / self.length)

    def at_depth(self, depth: Array) -> Array:
        """Return the points of the tails that have these signed depths."""
        return np.asarray(np.where(depth < 0, *self.core) + self.length * depth)
