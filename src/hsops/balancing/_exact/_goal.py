"""What a solver of networks is asked for, and what it gives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsops._arrays import EPS, Array

_TINY = 1e-321  # A few of the least floats.


@dataclass
class Goal:
    """When to stop, and how many steps have been taken."""

    atol: Array  #: For each node.
    rtol: float
    level: float  #: The relative size of rounding errors in the data.
    max_iter: int
    steps: int = 0

    def tolerance(self, size: Array) -> Array:
        """Return how far each node may be from balance, given its own supply and traffic."""
        return np.asarray(np.maximum(self.atol + self.rtol * size, 2 * EPS * size + _TINY))


class Answer(NamedTuple):
    """Flows in the shape of the network's edges, the potentials, and the supplies met."""

    flow: Array
    p: Array
    supply: Array
    #: The flows before clipping, if they have digits that ``p`` cannot give.
    z: Array | None = None
