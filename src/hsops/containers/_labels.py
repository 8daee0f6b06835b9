"""Matching an argument's labels to the table's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hsops._arrays import Array
from hsops._checks import listing
from hsops.containers._layout import Axis, as_list
from hsops.containers._names import fill, pair_off

if TYPE_CHECKING:
    import pandas


def match(given: Axis, axis: Axis, name: str, lines: str, partial: bool = False) -> Array | None:
    """Return where each of the table's labels stands in ``given``; None if the order is the same.

    ``lines`` says what the axis holds, such as "rows". If ``partial``, an absent one has -1.
    """
    mine, theirs = (own.indexes or {_key(own): own.labels} for own in (given, axis))
    shared = [key for key in theirs if key in mine]
    pairs = [(mine[key], theirs[key]) for key in shared] or [(given.labels, axis.labels)]
    first, *others = (_order(a, Axis(axis.size, b), name, lines, partial) for a, b in pairs)
    if any(_listed(order, axis) != _listed(first, axis) for order in others):
        raise ValueError(
            f"The indexes {listing(shared)} of {name} match the {lines} of the table in different "
            "orders. Drop the one that is not meant."
        )
    return first


def _listed(order: Array | None, axis: Axis) -> list[int]:
    return list(range(axis.size) if order is None else order)


def _key(axis: Axis) -> object:
    return getattr(axis.labels, "name", None)


def _order(labels: pandas.Index, axis: Axis, name: str, lines: str, partial: bool) -> Array | None:
    if getattr(labels, "nlevels", 1) == getattr(axis.labels, "nlevels", 1) > 1:
        labels = _with_levels_of(labels, axis.labels)  # First, since equals ignores their names.
    if hasattr(labels, "equals") and labels.equals(axis.labels) and labels.is_unique:
        return None
    if hasattr(labels, "get_indexer") and labels.nlevels == 1 and labels.is_unique:
        # Only between equal dtypes: otherwise pandas would read text as dates, or as intervals.
        same_kind = (
            labels.dtype == getattr(axis.labels, "dtype", None) and labels.dtype != "interval"
        )
        if same_kind and len(labels) == axis.size and getattr(axis.labels, "is_unique", False):
            order: Array = labels.get_indexer(axis.labels)
            if order.min() >= 0:
                return order
    given, wanted = (list(map(_findable, as_list(own))) for own in (labels, axis.labels))
    for owner, found in (f"{name} has", given), (f"The {lines} of the table have", wanted):
        if repeated := [label for label, count in Counter(found).items() if count > 1]:
            raise ValueError(
                f"{owner} the repeated {_labels(repeated)}, so {name} cannot be matched by label."
            )
    where, known = {label: k for k, label in enumerate(given)}, set(wanted)
    missing = [label for label in wanted if label not in where]
    extra = [label for label in given if label not in known]
    if extra or (missing and not partial):
        faults = [f"it lacks the {_labels(missing)}"] if missing and not partial else []
        faults += [f"it has the extra {_labels(extra)}"] if extra else []
        raise ValueError(
            f"{name} does not match the {lines} of the table: {', and '.join(faults)}."
            f"{_hint(missing, extra, axis, len(wanted))}"
        )
    return np.array([where.get(label, -1) for label in wanted], dtype=np.intp)


def _with_levels_of(labels: pandas.MultiIndex, wanted: pandas.MultiIndex) -> pandas.MultiIndex:
    names = ([{name} - {None} for name in own.names] for own in (wanted, labels))
    order = fill(pair_off(*names), labels.nlevels)
    # Not reorder_levels, which would take a position for a name if the names are numbers.
    return type(labels)([labels.levels[k] for k in order], [labels.codes[k] for k in order])


def _findable(label: object) -> object:
    """Put None for a missing label: NaN, NaT and NA are not equal even to themselves."""
    if isinstance(label, tuple):
        return tuple(map(_findable, label))
    same: object = label == label
    return label if isinstance(same, bool | np.bool_) and same else None


def _labels(labels: Sequence[object]) -> str:
    return f"label{'s' * (len(labels) > 1)} {listing(labels)}"


def _loosely(label: object) -> object:
    if isinstance(label, tuple):
        return tuple(map(_loosely, label))
    return " ".join(str(label).split()).casefold().removesuffix(".0").lstrip("0\ufeff")


def _hint(missing: Sequence[object], extra: Sequence[object], axis: Axis, count: int) -> str:
    near = {_loosely(label): label for label in extra}
    for label in missing:
        if _loosely(label) in near:
            return (
                f" Did you mean {label!r} for {near[_loosely(label)]!r}? They differ only in type, "
                "case or spacing."
            )
    if len(missing) == count:
        return (
            " No label is shared. Are rows and cols swapped, or are the labels still in a column?"
        )
    in_target = Axis(len(extra), extra).total_hint().replace("the table", "the argument")
    return Axis(len(missing), missing).total_hint() or in_target
