"""Take frames, Series and named rows apart into values and labels, and match columns by name."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.errors import DataError, DataWarning, warn

Names = tuple[str, ...] | None


class Table(NamedTuple):
    """Values that are not checked yet, time first, with whatever labels came with them."""

    values: Any
    columns: Names = None
    index: Any = None  # a pandas index
    loosely_named: bool = False  # by the labels of a Series, which need not be those of columns


def as_table(data: Any, what: str) -> Table:
    """Return the parts of a series of rows; ``what`` names them in messages."""
    if isinstance(data, Table):
        return data
    if data is None or type(data) is np.ndarray:
        return Table(data)
    if is_instance(data, "xarray", "DataArray") and data.ndim in (1, 2):
        data = data.to_pandas()
    if is_instance(data, "pandas", "DataFrame"):
        return Table(data, tuple(map(str, data.columns)), data.index)
    if is_instance(data, "polars", "DataFrame"):
        # To give NumPy one type, polars would turn dates into numbers and numbers into text.
        is_numeric = all(dtype.is_numeric() for dtype in data.dtypes)
        values = data if is_numeric else np.array(data.rows(), dtype=object)
        return Table(values, tuple(data.columns))
    if is_instance(data, "pandas", "Series") or is_instance(data, "polars", "Series"):
        is_named = data.name and isinstance(data.name, str)
        return Table(data, (data.name,) if is_named else None, getattr(data, "index", None), True)
    if isinstance(data, list | tuple) and data and as_row(data[0]).columns:
        return _stacked([as_row(item) for item in data], what)
    return Table(data)


def as_row(value: Any) -> Table:
    """Return the table of one row: a number, a vector, a mapping, a Series or a frame."""
    if isinstance(value, Table):
        return value
    if isinstance(value, float | np.ndarray):
        return Table([value])
    if isinstance(value, Mapping):
        return Table([list(value.values())], tuple(map(str, value)))
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return Table([tuple(value)], value._fields, None, True)
    if hasattr(value, "columns") and len(value) == 1:
        return as_table(value, "row")._replace(index=None)
    if not is_instance(value, "pandas", "Series"):
        return Table([value])
    if len(value) == 1 and not isinstance(value.index[0], str):  # a slice of a series
        return Table([value])
    is_text = value.index.inferred_type == "string"
    return Table([value], tuple(map(str, value.index)), None, not is_text)


def row_labels(rows: Sequence[Any]) -> Any:
    """Return the index of rows that were taken from a pandas frame or Series, or else None."""
    labels = [_label(row) for row in rows]
    is_labelled = labels and all(label is not None for label in labels)
    return sys.modules["pandas"].Index(labels) if is_labelled else None


def _label(row: Any) -> Any:
    if is_instance(row, "pandas", "DataFrame"):
        return row.index[0]
    if not is_instance(row, "pandas", "Series"):
        return None
    is_slice = row.index.inferred_type != "integer" or isinstance(row.name, str | None)
    return row.index[0] if is_slice and as_row(row).columns is None else row.name


def is_instance(value: Any, package: str, kind: str) -> bool:
    """Tell whether a value has a class of an optional package, without importing that."""
    return isinstance(value, getattr(sys.modules.get(package), kind, ()))


def match_columns(values: Array, table: Table, earlier: Names, what: str) -> tuple[Array, Names]:
    """Return a table's values in the order of the ``earlier`` columns, and the names to keep."""
    order = _column_order(table, earlier, what)
    names = table.columns if _are_numbered(earlier) and order is None else earlier
    return values if order is None else values[:, order], names or earlier


def _column_order(table: Table, earlier: Names, what: str) -> list[int] | None:
    names = table.columns
    if not names or not earlier or names == earlier:
        return None
    if sorted(names) == sorted(set(earlier)):
        return [names.index(name) for name in earlier]
    if _are_numbered(names) or _are_numbered(earlier):
        return None
    problem = f"These {what}s are named {list(names)}, but the earlier ones {list(earlier)}."
    if not table.loosely_named:
        raise DataError(f"{problem} Give the same columns, or an array to go by position.")
    warn(DataWarning(f"{problem} They are taken by position."))
    return None


def _are_numbered(names: Names) -> bool:
    """Tell whether columns have no names, or those that pandas and polars give by default."""
    return all(name.removeprefix("column_") == str(i) for i, name in enumerate(names or ()))


def _stacked(rows: list[Table], what: str) -> Table:
    values = []
    for row in rows:
        order = _column_order(row, rows[0].columns, what)
        values.append(row.values[0] if order is None else np.array(row.values[0], object)[order])
    return rows[0]._replace(values=values)
