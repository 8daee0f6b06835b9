"""The nearest K-way array with given margins."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from hsops._arrays import Array, first, largest, working_dtype
from hsops._checks import as_numbers, require_memory
from hsops.containers._foreign import Library, is_foreign, is_live, is_traced
from hsops.containers._layout import Layout
from hsops.containers._table import Table, open_table
from hsops.containers._tensor_targets import TensorTarget, read_tensor_targets
from hsops.margins._consistency import report, require_policy, rounding_level, two_numbers
from hsops.margins._constraint import overflow
from hsops.margins._products import LARGE
from hsops.margins._romero import Kept, corrections, summed, terms


def project_tensor(T: Any, /, margins: Mapping[Any, Any], inconsistent: str = "warn") -> Any:
    """Return the K-way array nearest to ``T`` that has the given margins, in closed form (Romero).

    Parameters
    ----------
    T : array, DataFrame or DataArray
    margins : dict
        A key lists the axes that a margin keeps, by number or by xarray dimension name, and ``()``
        is the grand total. Its value has those axes in that order, or is labelled, or is a scalar.
    inconsistent : {"warn", "raise", "reconcile"}
        What to do when margins disagree where they overlap. Unless refused, they are reconciled by
        least squares.

    Examples
    --------
    >>> X = hs.project_tensor(np.zeros((2, 2, 2)), {0: [4, 12], (1, 2): [[2, 2], [4, 8]]})
    >>> X.sum(axis=0)
    array([[2., 2.],
           [4., 8.]])
    """
    require_policy(inconsistent)
    table = open_table(T, least_axes=1)
    if table.kind == "operator":
        raise TypeError(f"T is a {type(T).__name__}, but project_tensor takes arrays. Use project.")
    if 0 in table.layout.shape:
        raise ValueError(f"T has shape {table.layout.shape}, but must have some entries.")
    as_numbers(np.zeros(0, table.dtype), "T")
    targets = read_tensor_targets(margins, table.layout)
    if inconsistent != "reconcile" and (finding := _conflict(targets, table)):
        report(finding, inconsistent)
    engine = {"array": _in_numpy, "foreign": _in_its_library, "lazy": _lazily}[table.kind]
    if any(is_live(target.given) for target in targets):
        table.require_gradients()
        engine = _in_its_library
    return table.rebuild(engine(table, targets))


def _conflict(targets: list[TensorTarget], table: Table) -> str | None:
    """Describe the worst disagreement. Margins can all hold exactly when each two of them can."""
    layout, shape, worst, finding = table.layout, table.layout.shape, 0.0, None
    for pair in itertools.combinations([t for t in targets if not is_traced(t.given)], 2):
        shared = frozenset(pair[0].axes) & frozenset(pair[1].axes)
        full = [target.in_place(target.values, layout) for target in pair]
        a, b = (own.sum(axis=summed(shared, shape)) for own in full)
        size = sum(np.abs(own).sum(axis=summed(shared, shape)) for own in full)
        eps, gap = max(target.eps for target in pair), np.abs(a - b)
        level = rounding_level(eps, *(own.size // a.size for own in full))
        gap = np.where(gap > level * size, gap, 0)
        if gap.any():
            noise = 8 * table.noise(eps, len(shape)) * terms(shared, shape) ** 0.5
            gap = np.where(gap <= level * size + noise, 0, gap)
        if gap.max() > worst:
            worst, k = gap.max(), first(gap == gap.max())
            place = f"at {layout.locator(sorted(shared))(k)} " if shared else ""
            totals = two_numbers(a[k], b[k])
            finding = (
                f"The margins {pair[0].key!r} and {pair[1].key!r} disagree: {place}they add up to "
                f"{totals[0]} and {totals[1]}, a gap of {worst:.3g}."
            )
    return finding


def _kept(targets: list[TensorTarget]) -> list[Kept]:
    return [frozenset(target.axes) for target in targets]


def _residuals(sums: Any, targets: list[TensorTarget], layout: Layout) -> list[Any]:
    return [own - t.in_place(t.values, layout) for own, t in zip(sums, targets, strict=False)]


def _in_numpy(table: Table, targets: list[TensorTarget]) -> Array:
    dtype, shape = working_dtype(table.dtype), table.layout.shape
    require_memory(shape, "Use Dask.", dtype.itemsize)
    # The compiled passes walk the array in the order of its memory.
    order = np.argsort(-np.abs(table.data.strides), kind="stable")
    back, T = np.argsort(order), np.require(table.data.transpose(order), dtype, ["C", "A"])
    margins = _kept(targets) or [frozenset()]  # Some sum is needed in any case, to show a NaN.
    if large := T.size >= LARGE:
        from hsops.margins._dense import _k_way as _tensor

        shapes = [tuple(shape[k] if k in kept else 1 for k in order) for kept in margins]
        sums = [own.transpose(back) for own in _tensor.margins(T, shapes)]
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            sums = [table.data.sum(summed(kept, shape), float, keepdims=True) for kept in margins]
    if not np.isfinite(sums[0]).all():
        table.require_finite()
        overflow(np.dtype(np.float64))
    changes = corrections(_kept(targets), _residuals(sums, targets, table.layout), shape, np)
    if not sum(map(largest, changes)) < float(np.finfo(dtype).max) / 2:
        overflow(dtype)
    if not (large and changes):
        return np.asarray(table.data - sum(changes, np.float64(0)), dtype)
    out = np.empty_like(T)
    _tensor.subtract(T, [change.transpose(order) for change in changes], out)
    return out.transpose(back)


def _in_its_library(table: Table, targets: list[TensorTarget]) -> Any:
    like = (
        table.data if is_foreign(table.data) else next(t.given for t in targets if is_live(t.given))
    )
    library, layout = Library(like), table.layout
    xp, T, margins = library.xp, library.wide(table.data), _kept(targets)
    residuals = [
        xp.sum(T, axis=summed(kept, layout.shape), keepdims=True)
        - target.in_place(library.adopt(target.given, target.values), layout, xp)
        for kept, target in zip(margins, targets, strict=True)
    ]
    result = library.narrow(T - sum(corrections(margins, residuals, layout.shape, xp)), table.data)
    if not library.is_finite(result):
        table.require_finite()
        overflow(working_dtype(table.dtype))
    return result


def _lazily(table: Table, targets: list[TensorTarget]) -> Any:
    import dask.array as da

    from hsops.margins._on_dask import checked
    from hsops.margins._reread import read_again

    T, layout, margins = checked(table), table.layout, _kept(targets)
    sums = (T.sum(summed(kept, T.shape), np.float64, keepdims=True) for kept in margins)
    changes = corrections(margins, _residuals(sums, targets, layout), T.shape, da)
    result = read_again(table.data, changes) if changes else T
    for change in changes:
        result = result - change
    return result.astype(working_dtype(T.dtype)).rechunk(T.chunks)
