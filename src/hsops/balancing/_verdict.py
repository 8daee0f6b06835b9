"""Whether an answer of `nearest` meets each target, to the size of that line in the answer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hsops._arrays import Array, Pair
from hsops.balancing._solution import Stopping


def verdict(
    stopping: Stopping, margins: Array, targets: Array, magnitudes: Callable[[], Array]
) -> Pair:
    """Return ``converged`` and ``residual`` for each problem, whatever its solver believed.

    All lines lie along the last axis. ``magnitudes`` sums those of the terms in each margin, and is
    called only where sums cancel.
    """
    errors, least = np.abs(margins - targets), np.abs(targets)
    residual = np.maximum.reduce(errors, axis=-1)
    if np.count_nonzero(met := stopping.accepts(errors, least)) == met.size:
        return met[..., 0], residual
    met = stopping.accepts(errors, np.maximum(least, magnitudes()))
    return np.asarray(met.all(axis=-1)), residual
