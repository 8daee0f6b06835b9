"""The nearest K-way array with given margins, by Romero's formula.

A margin ``M_k`` sums an array over the axes that it does not keep. The problem is to

    minimise |X - T|  subject to  M_k X = b_k  for each k,

and its solution is ``T - M†(M T - b)``. Averaging over an axis is an orthogonal projector, and the
projectors of different axes commute. So an array splits into orthogonal *effects*, one for each set
of axes, as in the analysis of variance, and a margin contains just the effects of the axes that it
keeps. The residual ``M_k T - b_k``, divided by the number ``c_k`` of cells in each of its sums, is
the change per cell that margin ``k`` asks for. Each effect of the correction is the mean of that
effect in these changes, with the weights ``c_k``, over the margins that contain it. The result
meets all the margins if they agree, and is the least-squares solution if they do not.

Effects that lie in the same margins are handled together. So there is one group of effects for each
set of axes that is an intersection of the margins' kept axes. The code serves any array library.

Source: D. Romero, "Easy transportation-like problems on K-dimensional arrays", 1990.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import TypeAlias, TypeVar, cast, overload

import numpy as np

from hsops._arrays import Array, Shape
from hsops._checks import as_count
from hsops.containers._array_libraries import is_traced, is_tracked, outside_torch_compile
from hsops.containers._layout import Layout
from hsops.containers._open import Container, InNumPy, open_table
from hsops.containers._table import Table
from hsops.containers._targets._arguments import Line
from hsops.containers._targets._k_way import TensorTarget, read_tensor_targets
from hsops.margins._consistency import (
    Overlap,
    Policy,
    k_way_conflict,
    report,
    require_policy,
)
from hsops.margins._project import ignoring_overflow

Key = TypeVar("Key")
#: The axes that a margin keeps.
Kept: TypeAlias = frozenset[int]

#: The number of intersections can grow exponentially with the number of margins.
_MAX_INTERSECTIONS = 4096


@overload
def project_tensor(
    T: InNumPy, /, margins: Mapping[Key, Line], inconsistent: Policy = ...
) -> Array: ...
@overload
def project_tensor(
    T: Container, /, margins: Mapping[Key, Line], inconsistent: Policy = ...
) -> Container: ...
@outside_torch_compile
def project_tensor(
    T: object, /, margins: Mapping[Key, Line], inconsistent: Policy = "warn"
) -> object:
    """Return the K-way array nearest to ``T`` that has the given margins.

    It is computed in closed form, and its entries may take any sign.

    Parameters
    ----------
    T : array, DataFrame or DataArray
        The table, with real entries and any number of axes. It may be an array of JAX, PyTorch or
        Dask.
    margins : dict
        The targets. Each key lists the axes that a margin keeps, and ``()`` is the grand total. An
        axis is given by its number, its xarray dimension or the name of its pandas index. Each
        value is an array with those axes in that order, a scalar, or a table with labels. A result
        of ``groupby`` may leave out combinations whose cells are all zero.
    inconsistent : {"warn", "raise", "reconcile"}, default "warn"
        What to do if two margins disagree where they overlap. "warn" reconciles them by least
        squares, and warns. "reconcile" does the same silently, and "raise" refuses them.

    Returns
    -------
    array, DataFrame or DataArray
        The projection, in the same kind of container as ``T``.

    Raises
    ------
    InconsistentMarginsError
        If two margins disagree, and ``inconsistent="raise"``.
    ValueError
        If a key or a margin does not fit the axes of ``T``, or an entry is NaN or infinite.
    TypeError
        If ``T`` or a margin is complex. Project the real and imaginary parts in separate calls.

    Warns
    -----
    InconsistentMarginsWarning
        If two margins disagree, and ``inconsistent="warn"``.

    See Also
    --------
    project : The projection of a matrix, with weighted sums.
    nearest : With ``margins``, the projection within bounds.
    rescale : With ``margins``, the scaling that keeps zeros and signs.

    Notes
    -----
    If ``M`` maps an array to its margins and ``b`` holds their targets, the result is
    ``T - M†(M T - b)``. The pseudoinverse needs only means over axes. It generalises the formula in
    Romero, "Easy transportation-like problems on K-dimensional arrays" (1990), to any set of
    margins.

    Examples
    --------
    >>> X = hs.project_tensor(np.zeros((2, 2, 2)), {0: [4, 12], (1, 2): [[2, 2], [4, 8]]})
    >>> X.sum(axis=0)
    array([[2., 2.],
           [4., 8.]])
    >>> X.sum(axis=(1, 2))
    array([ 4., 12.])
    """
    require_policy(inconsistent)
    table = open_table(T, least_axes=1)
    if 0 in table.layout.shape:
        raise ValueError(f"T has shape {table.layout.shape}, but must have some entries.")
    table.require_real("project_tensor")
    targets, _ = read_tensor_targets(margins, table.target_layout())
    if inconsistent != "reconcile":
        known = [target for target in targets if not is_traced(target.given)]
        overlaps = (_overlap(a, b, table.layout) for a, b in itertools.combinations(known, 2))
        if conflict := k_way_conflict(overlaps, table):
            report(conflict, inconsistent)
    if tracked := [target.given for target in targets if is_tracked(target.given)]:
        table = table.tracking(tracked[0])
    return table.rebuild(_project(table, targets))


@ignoring_overflow
def _project(T: Table, targets: list[TensorTarget]) -> object:
    """Return ``T - M†(M T - b)``, without labels."""
    shape, library = T.layout.shape, T.library
    kept_axes = [frozenset(target.axes) for target in targets]
    # Without any target, the grand total is still taken, because it shows a NaN in T.
    table_sums = T.sums([_summed_axes(kept, shape) for kept in kept_axes or [frozenset()]])
    residuals = []
    for sums, target in zip(table_sums, targets, strict=False):
        values = library.convert_argument(target.given, target.values)
        residuals.append(sums - target.with_table_axes(values, T.layout, library.xp))
    return T.minus_all(_pinv(kept_axes, residuals, shape, library.xp))


def _pinv(
    kept_axes: Sequence[Kept], residuals: Sequence[Array], shape: Shape, xp: ModuleType
) -> list[Array]:
    """Return ``M†`` of the residuals, as a few small arrays that broadcast and add up to it.

    ``residuals[k]`` is ``M_k T - b_k``, for the margin that keeps the axes ``kept_axes[k]``. It has
    the length 1 along each of the other axes.
    """

    def mean(array: Array, kept: Kept) -> Array:
        return cast(Array, xp.mean(array, axis=_summed_axes(kept, shape), keepdims=True))

    parts: dict[int, Array] = {}
    for axes in _intersections(kept_axes):
        containing = [k for k, kept in enumerate(kept_axes) if axes <= kept]
        # The mean of residuals[k] / c_k with the weights c_k is sum(residuals[k]) / sum(c_k).
        means = [mean(residuals[k], axes) for k in containing]
        cell_count = sum(_cells_per_sum(kept_axes[k], shape) for k in containing)
        effect = sum(means[1:], means[0]) / cell_count
        # Remove the effects that belong to smaller intersections.
        for smaller in {axes & kept for kept in kept_axes} - {axes}:
            effect = effect - mean(effect, smaller)
        # Collect the effects in few arrays, since each array is subtracted from all of T.
        widest = max(containing, key=lambda k: len(kept_axes[k]))
        parts[widest] = parts.get(widest, 0) + effect
    return list(parts.values())


def _intersections(kept_axes: Sequence[Kept]) -> list[Kept]:
    """Return every intersection of one or more of these sets of axes."""
    intersections: set[Kept] = set()
    for kept in kept_axes:
        intersections |= {kept} | {kept & other for other in intersections}
        name = "The number of ways that the margins overlap"
        as_count(len(intersections), name, limit=_MAX_INTERSECTIONS)
    return sorted(intersections, key=sorted)


def _summed_axes(kept: Kept, shape: Shape) -> tuple[int, ...]:
    return tuple(axis for axis in range(len(shape)) if axis not in kept)


def _cells_per_sum(kept: Kept, shape: Shape) -> int:
    return math.prod(shape[axis] for axis in _summed_axes(kept, shape))


def _overlap(first: TensorTarget, second: TensorTarget, layout: Layout) -> Overlap:
    """Sum two targets down to the axes that both keep."""
    shared = frozenset(first.axes) & frozenset(second.axes)
    summed = _summed_axes(shared, layout.shape)
    a = first.with_table_axes(first.values, layout)
    b = second.with_table_axes(second.values, layout)
    size = np.ravel(np.abs(a).sum(axis=summed) + np.abs(b).sum(axis=summed))
    return Overlap(
        keys=(first.key, second.key),
        sums=(a.sum(axis=summed).ravel(), b.sum(axis=summed).ravel()),
        size=size,
        terms=(a.size // size.size, b.size // size.size),
        eps=max(first.eps, second.eps),
        locate=partial(_locate, layout, sorted(shared)),
    )


def _locate(layout: Layout, axes: list[int], flat_index: int) -> str:
    """Return the labels of an entry of the margin that keeps these axes."""
    if not axes:
        return ""
    index = np.unravel_index(flat_index, [layout.shape[axis] for axis in axes])
    return layout.locator(axes)(tuple(map(int, index)))
