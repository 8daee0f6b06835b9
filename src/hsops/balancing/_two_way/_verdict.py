"""Whether an answer of `nearest` meets each target, to the size of that line in the answer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hsops._arrays import Array, Pair
from hsops.balancing._solution import Stopping


def verdict(
    stopping: Stopping, margins: Pair, targets: Pair, magnitudes: Callable[[], Pair]
) -> Pair:
    """Return ``converged`` and ``residual`` for each problem, whatever its solver believed.

    ``magnitudes`` sums those of the terms in each margin. It is called only where sums cancel.
    """
    errors = [np.abs(own - target) for own, target in zip(margins, targets, strict=True)]

    def within(sizes: Pair) -> Array:
        y, x = (
            stopping.accepts(error, np.maximum(np.abs(target), size)).all(axis=-1)
            for error, target, size in zip(errors, targets, sizes, strict=True)
        )
        return np.asarray(y & x)

    converged = within(margins)
    if not converged.all():
        converged = within(magnitudes())
    return converged, np.maximum(errors[0].max(axis=-1), errors[1].max(axis=-1))
