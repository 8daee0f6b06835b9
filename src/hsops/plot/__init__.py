"""Figures of functions, operators and their convergence. They need the extra ``hsops[plot]``.

Each function takes matplotlib axes or a figure to draw on, and makes a figure if it is given none.
matplotlib is imported only then.
"""

from hsops.plot._curves import convergence, function, spectrum
from hsops.plot._margins import margins

__all__ = ["convergence", "function", "margins", "spectrum"]
