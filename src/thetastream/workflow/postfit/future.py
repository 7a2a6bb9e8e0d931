"""The rows that a forecast is for: their labels, times and covariates."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np

from thetastream._optional import optional_import
from thetastream.data.batch import Batch, Cursor
from thetastream.data.calendars import ELAPSED
from thetastream.data.indexes import (
    check_index,
    holds_dates,
    holds_numbers,
    is_default,
    row_order,
    time_level,
)
from thetastream.data.onward import is_regular, onward
from thetastream.data.tables import as_table, is_instance
from thetastream.data.timing import days, read_times
from thetastream.errors import DataError
from thetastream.models.missing_covariates import Use
from thetastream.models.series import assemble
from thetastream.workflow.postfit.inputs import Inputs

_LONGEST_HOLIDAY = 14.0  # days


def future_rows(inputs: Inputs, horizon: int, times: Any, covariates: Any) -> Batch:
    """Return ``horizon`` rows without observations to follow the data, labelled if they can be."""
    model, data = inputs.model, inputs.data
    cursor = Cursor().after(data)._replace(last_label=None)
    if covariates is None and cursor.n_covariates:
        raise DataError(f"Give future_covariates, of shape ({horizon}, {cursor.n_covariates}).")
    times, covariates = (list(v) if isinstance(v, Iterator) else v for v in (times, covariates))
    table, past = as_table(covariates, "covariate"), _past_labels(inputs)
    labels, are_given = onward(past, horizon), times is not None
    if times is None:
        if _may_label(inputs, table.index, past, labels, horizon):
            labels = table.index
        times = _times_ahead(inputs, cursor, labels, labels is table.index, horizon)
    else:
        labels = _labels_of(inputs, times, past, labels, horizon)
        if data.times is None and model.uneven_times:
            cursor = cursor._replace(last_time=data.size - 1.0)
        elif data.times is None:
            times = None
    order = _row_order(table.index, past, labels)
    if order is None and not _are_alike(table.index, labels):
        order = row_order(table.index, as_table(times, "time").index, "future covariates")
    if order is not None:
        table = table._replace(values=table.values.iloc[order])
    missing = np.full((horizon, *data.y.shape[1:]), np.nan)
    use = Use(inputs.params, draws=True)
    future = assemble(model, missing, None, times, table._replace(index=None), cursor, use)
    is_dated = holds_dates(labels) and (are_given or data.labels is None)
    if past is not data.labels and not is_dated:
        labels = onward(data.labels, horizon)
    return future._replace(labels=labels)


def _past_labels(inputs: Inputs) -> Any:
    """Return the data's index; failing that, the dates among the times or the covariates' index."""
    data = inputs.data
    if not is_default(data.labels):
        return data.labels
    if data.local_times is not None and inputs.times is not None:
        return _as_index(inputs.times)
    index = as_table(inputs.covariates, "covariate").index
    return index if index is not None and len(index) == data.size else data.labels


def _as_index(times: Any) -> Any:
    if importlib.util.find_spec("pandas") is None:
        return None
    values = times.to_list() if is_instance(times, "polars", "Series") else times
    return optional_import("pandas", "examples").Index(values)


def _are_alike(own: Any, past: Any) -> bool:
    own, past = time_level(own), time_level(past)
    return (holds_dates(own) and holds_dates(past)) or (holds_numbers(own) and holds_numbers(past))


def _may_label(inputs: Inputs, own: Any, past: Any, expected: Any, horizon: int) -> bool:
    """Tell whether the user's labels for the future are to replace the ``expected`` ones."""
    if is_default(own) or len(own) != horizon or not _are_alike(own, past):
        return False
    level, ahead = time_level(past), days(time_level(own))
    gaps = np.diff(ahead, prepend=days(level[-1:]))
    if (gaps < 0.0).any() or (expected is not None and (days(time_level(expected)) == ahead).all()):
        return False
    if inputs.model.uneven_times:
        is_dated = holds_dates(level) and inputs.data.local_times is not None
        return is_dated or inputs.data.timed_by_index
    if expected is None:
        return bool(gaps.all()) and holds_dates(level)
    # Nothing in the data foretells the holidays among working days.
    return _are_working_days(level) and bool(gaps.all() and gaps.max() <= _LONGEST_HOLIDAY)


def _are_working_days(index: Any) -> bool:
    local = read_times(index, len(index), 0).local
    if local is None or len(local) < 2 or round(np.diff(local).min()) != 1:
        return False
    return bool(np.is_busday(np.floor(local).astype("datetime64[D]")).all())


def _labels_of(inputs: Inputs, times: Any, past: Any, expected: Any, horizon: int) -> Any:
    """Check that ``future_times`` suit the data, and return the labels that they give."""
    data, uneven = inputs.data, inputs.model.uneven_times
    is_dated = read_times(times, horizon, data.size).local is not None
    own, level = _as_index(times), time_level(past)
    if data.times is None and not uneven:
        is_expected = _are_alike(own, expected) and (days(own) == days(time_level(expected))).all()
        if not (is_expected or _may_label(inputs, own, past, expected, horizon)):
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


def _times_ahead(inputs: Inputs, cursor: Cursor, labels: Any, are_given: bool, horizon: int) -> Any:
    """Return the times of the rows ahead, when the user has given none."""
    if inputs.data.times is None:
        return None
    if inputs.model.uneven_times:
        goes_on = cursor.timed_by_index and is_regular(time_level(_past_labels(inputs)))
        if labels is None or not (are_given or goes_on):
            raise DataError("This model takes uneven times, so give future_times.")
        return time_level(labels)
    step = 1.0 if cursor.calendars is None else cursor.calendars.get(ELAPSED)
    if step is not None:
        return cursor.last_time + step * np.arange(1, horizon + 1)
    times = onward(_as_index(inputs.times), horizon)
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
