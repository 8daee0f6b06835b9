"""The tables of polars and pyarrow. Their columns have names, and their rows go by position."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from hsops._arrays import Array, is_a
from hsops._checks import as_numbers
from hsops.containers._layout import Axis, Labelled, Layout

if TYPE_CHECKING:
    import polars
    import pyarrow

Columnar: TypeAlias = "polars.DataFrame | pyarrow.Table | pyarrow.RecordBatch"
Column: TypeAlias = "polars.Series | pyarrow.ChunkedArray | pyarrow.Array"


def is_columnar(value: object) -> TypeGuard[Columnar]:
    """Tell whether ``value`` is a polars DataFrame, or a Table or RecordBatch of pyarrow."""
    arrow = is_a(value, "pyarrow", "Table") or is_a(value, "pyarrow", "RecordBatch")
    return arrow or _is_polars(value)


def _is_polars(frame: object) -> bool:
    return is_a(frame, "polars", "DataFrame")


def layout_of(frame: Columnar) -> Layout:
    """Return the layout. A margin of such a table is a plain array, in the table's order."""
    names = _names(frame)
    return Layout((Axis(len(frame)), Axis(len(names), names)), _unlabelled)


def _unlabelled(values: Array, axes: Sequence[Axis]) -> Array:
    return values


def entries_of(frame: Columnar, name: str) -> Array:
    """Return the cells as a matrix, with NaN for a null."""
    _refuse_stored_index(frame, name)
    columns = list(map(_values, _columns(frame)))
    for k, label in enumerate(_names(frame)):
        if columns[k].ndim > 1:
            raise TypeError(f"The column {label!r} of {name} holds arrays, but must hold numbers.")
        try:
            columns[k] = as_numbers(columns[k], f"The column {label!r} of {name}")
        except TypeError as error:
            raise TypeError(
                f"{error} If it holds the labels of the rows, drop it, or pass "
                f".to_pandas().set_index({label!r})."
            ) from None
    return np.stack(columns).T if columns else np.empty((len(frame), 0))


def _refuse_stored_index(frame: Columnar, name: str) -> None:
    """Refuse the index of a pandas frame that Arrow keeps as a column. It would pass for cells."""
    metadata = {} if _is_polars(frame) else frame.schema.pandas_metadata or {}
    if stored := [label for label in metadata.get("index_columns", ()) if label in _names(frame)]:
        raise TypeError(
            f"The column {stored[0]!r} of {name} is the index of a pandas DataFrame, and not a "
            "part of the table. Pass .to_pandas()."
        )


def taken_apart(frame: Columnar, name: str) -> Labelled:
    """Return the cells with their labels."""
    return Labelled(entries_of(frame, name), layout_of(frame))


def rebuilt(frame: Columnar, values: Array) -> Columnar:
    """Return new values under the same names. A null that was skipped stays a null."""
    if values.dtype.kind == "c":
        raise TypeError("The result is complex, which polars and pyarrow cannot hold.")
    nulls = [np.asarray(column.is_null()) for column in _columns(frame)]
    pairs = [(own, null & np.isnan(own)) for own, null in zip(values.T, nulls, strict=True)]
    if _is_polars(frame):
        library = sys.modules["polars"]
        columns = [library.Series(own).set(library.Series(null), None) for own, null in pairs]
        return library.DataFrame(dict(zip(_names(frame), columns, strict=True)))
    columns = [sys.modules["pyarrow"].array(own, mask=null) for own, null in pairs]
    return type(frame).from_arrays(columns, names=_names(frame))


def _names(frame: Columnar) -> list[Hashable]:
    return list(frame.columns if _is_polars(frame) else frame.column_names)


def _columns(frame: Columnar) -> list[Column]:
    return list(frame.get_columns() if _is_polars(frame) else frame.columns)


def _values(column: Column) -> Array:
    null = np.asarray(column.is_null())
    if not null.any():
        return np.asarray(column)
    # Each library and type converts a null in its own way, and some to a valid number.
    valid = np.asarray(column.filter((~null).tolist()))
    if valid.dtype.kind in "mM":
        return valid
    values = np.full(len(null), np.nan, float if valid.dtype.kind in "biu" else valid.dtype)
    values[~null] = valid
    return values
