"""Read users' data for one model into checked batches."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch, Cursor
from thetastream.data.interpolated import Interpolated
from thetastream.data.tables import as_row, as_table, match_columns, row_labels
from thetastream.data.values import SLICE, to_floats
from thetastream.errors import DataError, DataWarning
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.protocols import Step
from thetastream.models.series import assemble

# How many of the first rows a model gets to review.
REVIEWED_ROWS = 100


def is_array(data: Any) -> bool:
    """Tell whether data are all in memory, and not an iterable to be drawn from."""
    if isinstance(data, str | bytes | Mapping | Set):
        raise DataError(
            f"Observations must be an array, a Series or an iterable of numbers, not a "
            f"{type(data).__name__}. Read files with numpy or pandas first."
        )
    return (
        isinstance(data, list | tuple | range)
        or hasattr(data, "__array__")
        or not isinstance(data, Iterable)
    )


def read(
    model: Model,
    y: Any,
    times: Any = None,
    covariates: Any = None,
    cursor: Cursor | None = None,
    use: Use | None = None,
) -> Batch:
    """Check the rows that follow ``cursor``, or a whole series if there is none.

    A ``Batch`` has been read already, and is returned as it is.
    """
    if isinstance(y, Batch):
        return y
    cursor = cursor or Cursor()
    y = y if is_array(y) else list(y)
    table = as_table(y, "observation")
    if isinstance(y, list) and _reads_index(model, times, covariates):
        table = table._replace(index=row_labels(y))
    values = _shaped(model, to_floats(table.values, "observation", cursor.n_rows), cursor)
    if not len(values):
        return Batch(values, np.empty((0, 0)), None, None)
    if table.loosely_named and values.ndim == 1:  # a series may go on under another name
        table = table._replace(columns=None)
    values, columns = match_columns(values, table, cursor.columns, "observation")
    _check_support(model, values, cursor.n_rows)
    batch = assemble(model, values, table.index, times, covariates, cursor, use or Use())
    return batch._replace(columns=columns)


def read_one(model: Model, y: Any, time: Any, covariates: Any, cursor: Cursor, use: Use) -> Batch:
    """Check a single observation, with its time and covariates."""
    row = as_row(y)
    value = to_floats(row.values, "observation", cursor.n_rows)
    expected = _expected_shape(model, cursor)
    if value.shape == (1,) and np.isnan(value[0]) and expected:
        value = np.full((1, *expected), np.nan)
    elif value.ndim > 2 or (expected is not None and value.size != np.prod(expected)):
        raise DataError(
            f"The observation at position {cursor.n_rows} has shape {value.shape[1:]}; expected "
            f"{expected or 'a number'}. update takes one observation, and extend takes many."
        )
    index = row_labels([y]) if _reads_index(model, time, covariates) else None
    times = None if time is None else [time]
    inputs = covariates if isinstance(covariates, Interpolated | None) else as_row(covariates)
    return read(model, row._replace(values=value, index=index), times, inputs, cursor, use)


def review(model: Model, y: Array) -> DataWarning | None:
    """Return the model's warning about the first observations, if it has one."""
    review_data = getattr(model, "review_data", None)
    message = review_data and len(y) and review_data(y[:REVIEWED_ROWS].copy())
    return DataWarning(message) if message else None


def example(batch: Batch) -> tuple[Any, Step]:
    """Return an observation and a step like this batch's, to probe a model's functions with."""
    t = int(np.argmax(batch.observed()))
    y = np.where(np.isnan(batch.y[t]), 1.0, batch.y[t])[()]
    time = float(t if batch.times is None else batch.times[t])
    return y, Step(t, 1.0, batch.covariates[t].copy(), time)


def _reads_index(model: Model, times: Any, covariates: Any) -> bool:
    return times is None and (model.uneven_times or isinstance(covariates, Interpolated))


def _expected_shape(model: Model, cursor: Cursor) -> tuple[int, ...] | None:
    size = model.observation_size
    return cursor.shape if size is None else () if size == 1 else (size,)


def _shaped(model: Model, values: Array, cursor: Cursor) -> Array:
    given, expected = values.shape, _expected_shape(model, cursor)
    if values.ndim == 0:
        raise DataError("Expected a series of observations. Pass a single one to update.")
    if len(values) == 0:
        return values
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim > 2 or values.size == 0 or expected not in (None, values.shape[1:]):
        wanted = "(T,) or (T, m)" if expected is None else "(T,)"
        wanted = f"(T, {expected[0]})" if expected else wanted
        turned = len(given) == 2 and expected is not None and given[0] == np.prod(expected)
        raise DataError(
            f"{type(model).__name__} takes data of shape {wanted}, time first, not {given}."
            + (" Transpose it." if turned else "")
        )
    return values


def _check_support(model: Model, values: Array, first: int) -> None:
    in_support = getattr(model, "in_support", None)
    for start in range(0, len(values) if in_support else 0, SLICE):
        part = values[start : start + SLICE]
        outside = ~(np.isnan(part) | in_support(part))  # type: ignore[misc]
        if outside.any():
            row = start + int(np.argwhere(outside)[0, 0])
            accepted = getattr(model, "support", "other values")
            raise DataError(
                f"The observation at position {first + row} is {values[row]}, but "
                f"{type(model).__name__} accepts only {accepted}. Write a missing value as NaN."
            )
