"""Figures of functions, operators and their convergence. They need the extra ``hsops[plot]``.

Each takes a matplotlib ``ax`` or figure to draw on, makes one if given none, and returns it.
"""

from hsops.plot._curves import convergence, function, spectrum
from hsops.plot._margins import margins

__all__ = ["convergence", "function", "margins", "spectrum"]
