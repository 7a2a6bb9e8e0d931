"""Put observations together with the times and covariates that a model is to see with them."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch, Cursor
from thetastream.data.calendars import ELAPSED, spacing
from thetastream.data.indexes import (
    check_index,
    holds_dates,
    holds_numbers,
    is_default,
    row_order,
    time_level,
)
from thetastream.data.interpolated import Interpolated
from thetastream.data.tables import as_table, match_columns
from thetastream.data.timing import Times, check_order, days, gaps_of, read_covariates, read_times
from thetastream.errors import DataError, DataWarning, warn
from thetastream.models.interpolation import with_table
from thetastream.models.missing_covariates import Use, filled

if TYPE_CHECKING:
    from thetastream.models.base import Model

_DATE_AS_TEXT = re.compile(r"\d{4}[-/]\d\d|\d\d?[-/.]\w+[-/.]\d\d")
_GIVE_TIMES = "Pass times=, in the model's unit of time."


def assemble(
    model: "Model", y: Array, labels: Any, times: Any, covariates: Any, cursor: Cursor, use: Use
) -> Batch:
    """Return the checked rows that follow ``cursor``, of which ``y`` has at least one."""
    n, first, uneven = len(y), cursor.n_rows, model.uneven_times
    times, covariates = (list(v) if isinstance(v, Iterator) else v for v in (times, covariates))
    inputs = as_table(covariates, "covariate")
    check_index(labels, cursor.last_label, first, uneven)
    is_table = isinstance(inputs.values, Interpolated)
    if cursor.n_covariates and is_table != (cursor.table is not None):
        raise DataError(
            "This run has had its covariates row by row, so it cannot go on with a table."
            if is_table
            else "This run takes its covariates from an Interpolated table. Pass one each time."
        )

    rows, found, by_index = labels, None, cursor.timed_by_index
    if times is not None:
        if first and np.isnan(cursor.last_time):
            raise DataError("Give times with every observation of a stream, or with none.")
        found, rows = _given_times(times, labels, n, first)
    elif uneven or is_table:
        is_dated = is_default(labels) and holds_dates(inputs.index) and len(inputs.index) == n
        found, cursor = _index_times(model, inputs.index if is_dated else labels, n, cursor)
        by_index = by_index or found is not None
    if found is None and not np.isnan(cursor.last_time):
        raise DataError("Give times with every observation of a stream, or with none.")

    batch = Batch(y, np.empty((n, 0)), None, labels)
    if found is not None:
        batch = batch._replace(
            times=found.values,
            local_times=found.local,
            calendars=_checked_spacing(model, y, found, cursor, by_index),
            timed_by_index=by_index,
        )
    if is_table:
        return with_table(model, batch, inputs.values, cursor, use)

    width = cursor.n_covariates if first else model.n_covariates
    order = row_order(inputs.index, labels, "covariates")
    if order is None and rows is not labels:
        order = row_order(inputs.index, rows, "covariates")
    u = read_covariates(inputs.values, n, width, first, order)
    u, names = match_columns(u, inputs, cursor.covariate_columns, "covariate")
    batch = batch._replace(covariates=u, covariate_columns=names)
    return batch._replace(covariates=filled(model, batch, cursor, use))


def _given_times(times: Any, labels: Any, n: int, first: int) -> tuple[Times, Any]:
    """Return the times in the order of the observations, and the labels that name those rows."""
    table = as_table(times, "time")
    order = row_order(table.index, labels, "times")
    found = read_times(table.values if order is None else table.values.iloc[order], n, first)
    if not is_default(labels):
        return found, labels
    return found, found.dates if is_default(table.index) else table.index


def _index_times(model: "Model", index: Any, n: int, cursor: Cursor) -> tuple[Times | None, Cursor]:
    """Return the times that an index gives, for a ``dt`` or a table; None counts the rows."""
    first, is_timed = cursor.n_rows, not np.isnan(cursor.last_time)
    labels = None if is_default(index) else _time_labels(model, index)
    if labels is None:
        if cursor.timed_by_index and _is_in_steps_of_one(cursor):
            ahead = np.arange(1.0, n + 1.0)
            local = None if np.isnan(cursor.last_local_time) else cursor.last_local_time + ahead
            return Times(cursor.last_time + ahead, local), cursor
        return None, cursor
    found = read_times(labels, n, first)
    if is_timed:
        is_dated = found.local is not None
        if is_dated == np.isnan(cursor.last_local_time) or not (is_dated or cursor.timed_by_index):
            return None, cursor  # the times so far may be in another unit
    elif first:
        last = time_level(cursor.last_label)
        if np.array_equal(found.values, first + np.arange(n)):
            return None, cursor
        if not (holds_numbers(labels) and holds_numbers(last) and last[0] == first - 1):
            before = days(last)[0] if holds_dates(last) or holds_numbers(last) else np.nan
            _warn_of_unused_times(model, gaps_of(found.values, before))
            return None, cursor
        cursor = cursor._replace(last_time=first - 1.0, calendars={ELAPSED: 1.0})
    if holds_numbers(labels) and (gaps_of(found.values, cursor.last_time) < 0).any():
        raise DataError(
            f"{_needs_times(model)}, and the index goes back, so it cannot "
            f"give them. Sort the data by it, or else: {_GIVE_TIMES}"
        )
    return found, cursor


def _time_labels(model: "Model", index: Any) -> Any:
    labels = time_level(index)
    if holds_dates(labels) or holds_numbers(labels):
        return labels
    if labels is None or _DATE_AS_TEXT.match(str(labels[0])):
        raise DataError(
            f"{_needs_times(model)}, and labels such as {index[0]!r} do not "
            f"give them. Convert the index to dates, or else: {_GIVE_TIMES}"
        )
    return None


def _needs_times(model: "Model") -> str:
    if model.uneven_times:
        return f"{type(model).__name__} takes uneven times"
    return "An Interpolated table needs the data's times"


def _is_in_steps_of_one(cursor: Cursor) -> bool:
    if cursor.calendars is None:  # after a single date, the next may be any time off
        return bool(np.isnan(cursor.last_local_time))
    return cursor.calendars.get(ELAPSED) == 1.0


def _warn_of_unused_times(model: "Model", gaps: Array) -> None:
    if (np.abs(gaps - 1.0) > 1e-6).any():
        message = (
            f"This run of {type(model).__name__} began without times, so it goes on counting each "
            "row as one unit of time, whatever the index says. To use the index, start afresh."
        )
        warn(DataWarning(message))


def _checked_spacing(model: "Model", y: Array, times: Times, cursor: Cursor, by_index: bool) -> Any:
    """Refuse times that the model cannot take, and return the calendars that they keep to."""
    first, previous = cursor.n_rows, cursor.last_time
    check_order(times.values, previous, first, model.uneven_times)
    calendars, i = spacing(times, previous, cursor.last_local_time, cursor.calendars)
    if i >= 0 and not (model.uneven_times or by_index):  # an index may skip holidays
        gaps = gaps_of(times.values, previous)
        step = (cursor.calendars or {}).get(ELAPSED, gaps[0 if first else 1])
        is_plain = times.local is None
        raise DataError(
            "This model moves in fixed steps, so times must be evenly spaced, "
            + (f"{step:g} apart" if is_plain else "in elapsed time or on a calendar")
            + f"; the gap before position {first + i} is {gaps[i]:g}{'' if is_plain else ' days'}. "
            "Add a NaN observation for each skipped step, or leave times out to count every row "
            "as one step."
        )
    if model.accumulators:
        _warn_of_empty_counts(model, y, gaps_of(times.values, previous), first)
    return calendars


def _warn_of_empty_counts(model: "Model", y: Array, gaps: Array, first: int) -> None:
    counted = (gaps == 0.0) & (np.abs(y.reshape(len(y), -1)) > 0.0).any(axis=1)
    if counted.any():
        message = (
            f"The time at position {first + int(np.argmax(counted))} repeats, so the accumulators "
            f"of {type(model).__name__} count nothing there. If both rows measure one count, make "
            "them the components of one observation."
        )
        warn(DataWarning(message))
