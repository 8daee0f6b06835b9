"""Matching an argument's labels to the table's."""

from collections import Counter
from typing import Any

import numpy as np

from hsops._arrays import Array
from hsops._checks import listing
from hsops.containers._layout import Axis, as_list


def match(labels: Any, axis: Axis, name: str, lines: str) -> Array | None:
    """Return where each of the table's labels stands in ``labels``; None if the order is the same.

    ``lines`` says what the axis holds, such as "rows".
    """
    if hasattr(labels, "equals") and labels.equals(axis.labels) and labels.is_unique:
        return None
    if hasattr(labels, "get_indexer") and labels.nlevels == 1 and labels.is_unique:
        # Only between equal dtypes: otherwise pandas would read text as dates, or as intervals.
        same_kind = (
            labels.dtype == getattr(axis.labels, "dtype", None) and labels.dtype != "interval"
        )
        if same_kind and len(labels) == axis.size and axis.labels.is_unique:
            order: Array = labels.get_indexer(axis.labels)
            if order.min() >= 0:
                return order
    levels = getattr(axis.labels, "names", [])
    if len(set(levels)) > 1 and set(levels) == set(getattr(labels, "names", [])):
        labels = labels.reorder_levels(levels)
    # NaN is not equal to itself, so it needs a stand-in to be found again.
    given, wanted = (
        [k if k is not np.nan else None for k in as_list(x)] for x in (labels, axis.labels)
    )
    for owner, found in (f"{name} has", given), (f"The {lines} of the table have", wanted):
        if repeated := [label for label, count in Counter(found).items() if count > 1]:
            raise ValueError(
                f"{owner} the repeated {_labels(repeated)}, so {name} cannot be matched by label."
            )
    where, known = {label: k for k, label in enumerate(given)}, set(wanted)
    missing = [label for label in wanted if label not in where]
    extra = [label for label in given if label not in known]
    if missing or extra:
        faults = [f"it lacks the {_labels(missing)}"] if missing else []
        faults += [f"it has the extra {_labels(extra)}"] if extra else []
        raise ValueError(
            f"{name} does not match the {lines} of the table: {', and '.join(faults)}."
            f"{_hint(missing, extra, axis, len(wanted))}"
        )
    return np.array([where[label] for label in wanted], dtype=np.intp)


def _labels(labels: list[Any]) -> str:
    return f"label{'s' * (len(labels) > 1)} {listing(labels)}"


def _loosely(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_loosely, label))
    return " ".join(str(label).split()).casefold().removesuffix(".0").lstrip("0\ufeff")


def _hint(missing: list[Any], extra: list[Any], axis: Axis, count: int) -> str:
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
