"""The rows that a forecast is for: their labels, times and covariates."""

import datetime
import importlib.util
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from thetastream._optional import optional_import
from thetastream.data.batch import Batch, Cursor, clock, join
from thetastream.data.calendars import ELAPSED
from thetastream.data.indexes import (
    check_index,
    holds_dates,
    holds_numbers,
    is_default,
    row_order,
    time_level,
)
from thetastream.data.interpolated import from_knots
from thetastream.data.onward import is_regular, onward
from thetastream.data.tables import as_table, is_instance
from thetastream.data.timing import days, read_times
from thetastream.errors import DataError
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.protocols import Step
from thetastream.models.series import assemble
from thetastream.models.uneven import odd_gaps

_LONGEST_HOLIDAY = 14.0  # days
_RECENT = 64  # rows: enough to show a calendar


class History(NamedTuple):
    """What the rows ahead must follow."""

    model: Model
    use: Use
    cursor: Cursor
    data: Batch  # the last rows, or all of them
    times: Any = None  # as they were given, with their labels
    covariates: Any = None


def recent_rows(recent: Batch | None, chunk: Batch) -> Batch | None:
    """Return the last rows of a stream once it has taken a chunk, if they have labels or dates."""
    if chunk.labels is None and chunk.local_times is None:
        return None
    last = chunk.rows(-_RECENT)
    goes_on = recent is not None and (recent.labels is None) == (chunk.labels is None)
    return join([recent, last] if recent and goes_on else [last]).rows(-_RECENT)


def stream_history(model: Model, use: Use, cursor: Cursor, recent: Batch | None) -> History:
    """Return the history of a stream, which has kept only its ``recent_rows``."""
    if recent is None:
        times = None if np.isnan(cursor.last_time) else np.array([cursor.last_time])
        recent = Batch(np.empty((1, *(cursor.shape or ()))), np.empty((1, 0)), times, None)
    return History(model, use, cursor, recent, _dates(recent))


def _dates(rows: Batch) -> Any:
    """Return the dates that gave some rows their times, in the last one's offset from UTC."""
    if rows.times is None or rows.local_times is None:
        return None
    index = _as_index(np.round(rows.local_times * 86_400e6).astype("datetime64[us]"))
    offset = datetime.timedelta(minutes=round(1440 * (rows.local_times[-1] - rows.times[-1])))
    return index.tz_localize(datetime.timezone(offset)) if offset and index is not None else index


def future_rows(history: History, horizon: int, times: Any, covariates: Any) -> Batch:
    """Return ``horizon`` rows without observations to follow the data, labelled if they can be."""
    model, data = history.model, history.data
    cursor = history.cursor._replace(last_label=None)
    if covariates is None and cursor.table is not None:
        covariates = from_knots(cursor.table, not np.isnan(cursor.last_local_time))
    if covariates is None and cursor.n_covariates:
        raise DataError(f"Give future_covariates, of shape ({horizon}, {cursor.n_covariates}).")
    times, covariates = (list(v) if isinstance(v, Iterator) else v for v in (times, covariates))
    table, past = as_table(covariates, "covariate"), _past_labels(history)
    labels, are_given = onward(past, horizon), times is not None
    if times is None:
        if _may_label(history, table.index, past, labels, horizon):
            labels = table.index
        times = _times_ahead(history, cursor, labels, labels is table.index, horizon)
    else:
        labels = _labels_of(history, times, past, labels, horizon)
        if data.times is None and model.uneven_times:
            cursor = cursor._replace(last_time=cursor.n_rows - 1.0)
        elif data.times is None:
            times = None
    order = _row_order(table.index, past, labels)
    if order is None and not _are_alike(table.index, labels):
        order = row_order(table.index, as_table(times, "time").index, "future covariates")
    if order is not None:
        table = table._replace(values=table.values.iloc[order])
    missing = np.full((horizon, *data.y.shape[1:]), np.nan)
    use = history.use._replace(draws=True)
    future = assemble(model, missing, None, times, table._replace(index=None), cursor, use)
    is_dated = holds_dates(labels) and (are_given or data.labels is None)
    if past is not data.labels and not is_dated:
        labels = onward(data.labels, horizon)
    return future._replace(labels=labels)


def _past_labels(history: History) -> Any:
    """Return the data's index; failing that, the dates among the times or the covariates' index."""
    data = history.data
    if not is_default(data.labels):
        return data.labels
    if data.local_times is not None and history.times is not None:
        return _as_index(history.times)
    index = as_table(history.covariates, "covariate").index
    return index if index is not None and len(index) == data.size else data.labels


def _as_index(times: Any) -> Any:
    if importlib.util.find_spec("pandas") is None:
        return None
    values = times.to_list() if is_instance(times, "polars", "Series") else times
    return optional_import("pandas", "examples").Index(values)


def _are_alike(own: Any, past: Any) -> bool:
    own, past = time_level(own), time_level(past)
    return (holds_dates(own) and holds_dates(past)) or (holds_numbers(own) and holds_numbers(past))


def _may_label(history: History, own: Any, past: Any, expected: Any, horizon: int) -> bool:
    """Tell whether the user's labels for the future are to replace the ``expected`` ones."""
    if is_default(own) or len(own) != horizon or not _are_alike(own, past):
        return False
    level, ahead = time_level(past), days(time_level(own))
    gaps = np.diff(ahead, prepend=days(level[-1:]))
    if (gaps < 0.0).any() or (expected is not None and (days(time_level(expected)) == ahead).all()):
        return False
    if history.model.uneven_times:
        is_dated = holds_dates(level) and history.data.local_times is not None
        return is_dated or history.data.timed_by_index
    if expected is None:
        return bool(gaps.all()) and holds_dates(level)
    # Nothing in the data foretells the holidays among working days.
    return _are_working_days(level) and bool(gaps.all() and gaps.max() <= _LONGEST_HOLIDAY)


def _are_working_days(index: Any) -> bool:
    local = read_times(index, len(index), 0).local
    if local is None or len(local) < 2 or round(np.diff(local).min()) != 1:
        return False
    return bool(np.is_busday(np.floor(local).astype("datetime64[D]")).all())


def _labels_of(history: History, times: Any, past: Any, expected: Any, horizon: int) -> Any:
    """Check that ``future_times`` suit the data, and return the labels that they give."""
    data, uneven = history.data, history.model.uneven_times
    is_dated = read_times(times, horizon, history.cursor.n_rows).local is not None
    own, level = _as_index(times), time_level(past)
    if data.times is None and not uneven:
        is_expected = _are_alike(own, expected) and (days(own) == days(time_level(expected))).all()
        if not (is_expected or _may_label(history, own, past, expected, horizon)):
            raise DataError(
                "This model moves in fixed steps, and future_times are not the next ones of the "
                "data's index. Leave them out, or give times too."
            )
    elif is_dated and data.local_times is None:
        raise DataError("future_times are dates, so the data need dates too. Give them as times.")
    if past is None:
        return None
    is_clock = holds_dates(level) or data.times is None or np.array_equal(level, data.times)
    if not (is_clock and _are_alike(own, past)):
        return own if uneven and not is_default(past) else expected
    if getattr(level, "tz", None) and getattr(own, "tz", None):
        own = own.tz_convert(level.tz)
    return own.rename(level.name)


def _times_ahead(
    history: History, cursor: Cursor, labels: Any, are_given: bool, horizon: int
) -> Any:
    """Return the times of the rows ahead, when the user has given none."""
    if history.data.times is None:
        return None
    if history.model.uneven_times:
        goes_on = cursor.timed_by_index and is_regular(time_level(_past_labels(history)))
        if labels is None or not (are_given or goes_on):
            raise DataError("This model takes uneven times, so give future_times.")
        return time_level(labels)
    if cursor.timed_by_index and labels is not None:
        return time_level(labels)
    step = 1.0 if cursor.calendars is None else cursor.calendars.get(ELAPSED)
    if step is not None:
        return cursor.last_time + step * np.arange(1, horizon + 1)
    times = None if history.times is None else onward(_as_index(history.times), horizon)
    if times is None:
        raise DataError("The times follow a calendar that cannot be continued. Give future_times.")
    return times


def _row_order(own: Any, past: Any, labels: Any) -> Any:
    """Return which of the future covariates go with the labels, or None for all as they stand."""
    if is_default(own):
        return None
    if labels is None or not _are_alike(own, labels):
        last = past[-1:] if past is not None and _are_alike(own, past) else None
        check_index(own, last, int(last is not None), may_repeat=True)
        return None
    if holds_numbers(own) and not (own.isin(labels).any() or own.isin(past).any()):
        return None  # they are numbered in some other way
    return row_order(own, labels, "future covariates")


def steps_ahead(model: Model, cursor: Cursor, future: Batch) -> tuple[list[Step], bool]:
    """Return the steps of the rows that follow a cursor, and whether each is one unit of time."""
    last_time = cursor.n_rows - 1.0 if np.isnan(cursor.last_time) else cursor.last_time
    table = clock(future.times, cursor.n_rows, future.size, last_time, model.uneven_times)
    rows = enumerate(zip(table, future.covariates), cursor.n_rows)
    steps = [Step(t, dt, np.array(u), time) for t, ((time, dt), u) in rows]
    return steps, not odd_gaps(model, future, last_time)
