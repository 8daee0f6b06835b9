"""Romero's projection for K-way arrays, for any set of margins and any array library.

Averaging over an axis is an orthogonal projector, and those of different axes commute. So an array
splits into orthogonal effects, as in the analysis of variance, and a margin sees just the effects
of the axes that it keeps. Each effect of the correction is the weighted mean of that effect in the
margins that see it, which is exact if they agree and least squares if they do not. Effects that the
same margins see are handled together: there is one group for each intersection of margins.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias, cast

from hsops._arrays import Array, Shape
from hsops._checks import as_count

Kept: TypeAlias = frozenset[int]

MAX_OVERLAPS = 4096


def summed(kept: Kept, shape: Shape) -> tuple[int, ...]:
    """Return the axes that a margin sums over."""
    return tuple(k for k in range(len(shape)) if k not in kept)


def terms(kept: Kept, shape: Shape) -> int:
    """Return the number of cells in each sum of a margin."""
    return math.prod(shape[k] for k in summed(kept, shape))


def corrections(
    margins: Sequence[Kept], residuals: Sequence[Array], shape: Shape, xp: ModuleType
) -> list[Array]:
    """Return arrays whose broadcast sum is the pseudoinverse of the residuals.

    ``residuals[k]`` is the margin ``margins[k]`` less its target, with every axis in place.
    """

    def mean(array: Array, kept: Kept) -> Array:
        return cast(Array, xp.mean(array, axis=summed(kept, shape), keepdims=True))

    overlaps, parts = _intersections(margins), dict[int, Array]()
    for overlap in overlaps:
        seeing = [k for k, kept in enumerate(margins) if overlap <= kept]
        first, *others = (mean(residuals[k], overlap) for k in seeing)
        effect = sum(others, first) / sum(terms(margins[k], shape) for k in seeing)
        for smaller in {overlap & kept for kept in margins} - {overlap}:
            effect = effect - mean(effect, smaller)
        home = max(seeing, key=lambda k: len(margins[k]))
        parts[home] = parts.get(home, 0) + effect
    return list(parts.values())


def _intersections(margins: Sequence[Kept]) -> list[Kept]:
    found: set[Kept] = set()
    for kept in margins:
        found |= {kept} | {kept & other for other in found}
        as_count(len(found), "The number of ways that the margins overlap", limit=MAX_OVERLAPS)
    return sorted(found, key=sorted)
