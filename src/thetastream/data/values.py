"""Convert arrays, sequences and data frames to floats, with NaN for what is missing."""

import decimal
import numbers
import sys
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.errors import DataError

# Long arrays are checked in slices of this many rows, so that checking needs no memory to speak of.
SLICE = 16_384


def to_floats(data: Any, what: str = "observation", first: int = 0) -> Array:
    """Return ``data`` as float64 of the same shape, without a copy where none is needed.

    ``what`` names a row in messages, and ``first`` is the position of the first one.
    """
    array = _as_array(data)
    if array.dtype.kind in "fiub":
        floats = array.astype(np.float64, copy=False)
    else:
        floats = np.empty(array.shape)
        for position in np.ndindex(array.shape):
            floats[position] = _to_float(array[position], what, first + sum(position[:1]))
    rows = np.atleast_1d(floats)
    for start in range(0, len(rows), SLICE):
        infinite = np.isinf(rows[start : start + SLICE])
        if infinite.any():
            row = start + int(np.argwhere(infinite)[0, 0])
            raise DataError(
                f"The {what} at position {first + row} is {rows[row]}; values must be finite."
                + (" Write a missing value as NaN." if what == "observation" else "")
            )
    return floats


def _as_array(data: Any) -> np.ndarray[Any, Any]:
    if isinstance(data, np.ma.MaskedArray):
        kind = np.float64 if data.dtype.kind in "fiub" else object
        return np.where(np.ma.getmaskarray(data), np.nan, np.asarray(data).astype(kind))
    if isinstance(data, list | tuple):
        # NumPy would turn [1.0, "a"] into text and hide which value is the culprit.
        if all(type(item) in (float, int, np.float64) for item in data):
            return np.array(data, dtype=np.float64)
        items = [_as_array(item) for item in data]
        shapes = [item.shape for item in items]
        if len(set(shapes)) > 1:
            row = next(i for i, shape in enumerate(shapes) if shape != shapes[0])
            raise DataError(
                f"The row at position {row} has shape {shapes[row]}, but the first has "
                f"{shapes[0]}. Write a missing component as NaN."
            )
        if any(item.dtype.kind not in "fiub" for item in items):
            items = [item.astype(str if item.dtype.kind in "mM" else object) for item in items]
            items = [item.astype(object) for item in items]
        return np.stack(items)
    return np.asarray(data)


def _to_float(value: Any, what: str, position: int) -> float:
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    is_number = isinstance(value, numbers.Real | decimal.Decimal | np.bool_)
    if is_number and not isinstance(value, np.timedelta64):
        return float(value)
    shown = value.item() if isinstance(value, np.str_ | np.complexfloating) else value
    raise DataError(
        f"The {what} at position {position} is {shown!r}, which is not a real number. "
        "Convert text to numbers first, and keep dates in the index."
    )
