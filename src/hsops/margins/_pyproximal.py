"""A `MarginSet` as PyProximal sees it."""

from typing import Any

import numpy as np
import pyproximal

from hsops._arrays import Array
from hsops.margins._constraint import Constraint


class Indicator(pyproximal.ProxOperator):  # type: ignore[misc]
    """The indicator function of the set, on flat orthonormal coordinates."""

    def __init__(self, C: Constraint) -> None:
        from hsops.margins._set import MarginSet

        super().__init__(None, False)
        A, (s, r) = C.A.on_coordinates(), C.A.unscaled(C.s, C.r)
        self._shape = (A.Y.dim, A.X.dim)
        self._set = MarginSet(
            rows=C.A.Y.whitened(s),
            cols=C.A.X.whitened(r),
            e=A.e.scale * A.e.vector,
            f=A.f.scale * A.f.vector,
            inconsistent="reconcile",
        )

    def _matrix(self, x: Any) -> Array:
        if np.size(x) != np.prod(self._shape):
            raise ValueError(f"x has shape {np.shape(x)}, but must hold a {self._shape} matrix.")
        return np.reshape(x, self._shape)

    def __call__(self, x: Array) -> bool:
        return bool(self._set.contains(self._matrix(x)))

    def prox(self, x: Array, tau: float = 1.0, **_: Any) -> Array:
        """Return the projection, which is the proximal point for every ``tau``."""
        return np.reshape(self._set.project(self._matrix(x)), np.shape(x))
