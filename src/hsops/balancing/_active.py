"""The active set: which bounds hold with equality at the answer of `nearest`.

The backward pass needs it, and cannot read it off the answer. Rounding to the user's dtype and
units can put a free cell on its bound, and take a total off the bound that holds it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hsops._arrays import Array


def sides(values: Array, lower: Array, upper: Array) -> Array:
    """Return -1 where a solver has clipped to ``lower``, 1 where to ``upper``, and otherwise 0.

    All three must be the solver's own numbers. Where the bounds are equal, either sign may come.
    """
    side = np.asarray(values <= lower).view(np.int8)
    side *= -1  # In place, this is several times quicker than np.where.
    side |= np.asarray(values >= upper).view(np.int8)
    return side


class ActiveSet(NamedTuple):
    """Arrays of zeros, in which a solver writes the `sides` of whatever has bounds."""

    cells: Array
    #: For the rows and then the columns. It is empty with ``margins``.
    totals: Array
