"""Read the times, dates and covariates that go with observations."""

import datetime
import sys
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.data.tables import as_table, is_instance
from thetastream.data.values import to_floats
from thetastream.errors import DataError

_EPOCH, _DAY = np.datetime64(0, "D"), np.timedelta64(1, "D")


class Times(NamedTuple):
    """Times as floats. Dates are days since 1970, and a period stands for its start."""

    values: Array
    local: Array | None = None  # for dates alone: the same, as the wall clock shows them
    dates: Any = None  # their pandas index, if they came as one


def read_times(times: Any, n: int, first: int) -> Times:
    """Return ``n`` checked times, the first of which is at position ``first``."""
    given, local, dates = _in_days(times)
    values = np.atleast_1d(to_floats(given, "time", first))
    if values.shape != (n,):
        raise DataError(f"times must have shape ({n},), one for each row, not {values.shape}.")
    if np.isnan(values).any():
        raise DataError(
            f"The time at position {first + int(np.argmax(np.isnan(values)))} is missing. Give "
            "it, or drop that row."
        )
    return Times(values, None if local is None else np.atleast_1d(local), dates)


def days(dates: Any) -> Array:
    """Return dates or durations in days, with NaN for one that is missing."""
    return np.asarray(_in_days(dates)[0], dtype=np.float64)


def gaps_of(times: Array, previous: float) -> Array:
    """Return the time before each of ``times``, the first of which follows ``previous``."""
    gaps = times - previous
    gaps[1:] = times[1:] - times[:-1]
    return gaps


def check_order(times: Array, previous: float, first: int, may_repeat: bool) -> None:
    """Refuse times that go back. ``previous`` is the time before these, or NaN."""
    gaps = gaps_of(times, previous)
    wrong = gaps < 0 if may_repeat else gaps <= 0
    if wrong.any():
        i = int(np.argmax(wrong))
        raise DataError(
            f"The time at position {first + i} ({times[i]:.10g}) is not after the one before it "
            f"({times[i] - gaps[i]:.10g}). Sort the data by time"
            + ("." if may_repeat else " and merge repeated rows.")
        )


def read_covariates(covariates: Any, n: int, width: int | None, first: int, order: Any) -> Array:
    """Return covariates as an ``(n, width)`` array; a ``width`` of None takes any.

    ``order`` gives the rows to take from a pandas object, or is None for all as they stand.
    """
    if covariates is None:
        if width:
            raise DataError(f"This run needs covariates of shape ({n}, {width}); none were given.")
        return np.empty((n, 0))
    table = as_table(covariates if order is None else covariates.iloc[order], "covariate")
    values = to_floats(table.values, "covariate", first)
    given = values.shape
    if values.ndim == 1:
        values = values[:, None]
    if width == 0:
        raise DataError("Covariates were given, but this model or run takes none.")
    if values.ndim != 2 or len(values) != n or width not in (None, values.shape[1]):
        raise DataError(
            f"covariates must have shape ({n}, {width or 'k'}), one row for each observation, "
            f"not {given}."
        )
    return values


def _in_days(times: Any) -> Times:
    """Turn dates and durations into days, and leave all else as it is."""
    if is_instance(times, "polars", "Series") and getattr(times.dtype, "time_zone", None):
        return Times(_counted(times), _counted(times.dt.replace_time_zone(None)))
    if is_instance(times, "pandas", "Series") or is_instance(times, "pandas", "Index"):
        index = sys.modules["pandas"].Index(times)
        index = index.to_timestamp() if is_instance(index, "pandas", "PeriodIndex") else index
        if is_instance(index, "pandas", "DatetimeIndex"):
            local = _counted(index.tz_localize(None))
            return Times(_counted(index.tz_convert(None)) if index.tz else local, local, index)
    given = np.asarray(times)
    if given.dtype == object and any(map(_is_date, given.flat)):
        both = np.array([_utc_and_local(value) for value in given.flat], "datetime64[us]")
        return Times(*_counted(both.T).reshape(2, *given.shape))
    if given.dtype == object and given.size and isinstance(given.flat[0], datetime.timedelta):
        given = given.astype("timedelta64[us]")
    if given.dtype.kind == "M":
        return Times(_counted(given), _counted(given))
    return Times(given / _DAY if given.dtype.kind == "m" else times)


def _counted(dates: Any) -> Array:
    return np.asarray((np.asarray(dates) - _EPOCH) / _DAY)


def _is_date(value: Any) -> bool:
    is_date = isinstance(value, datetime.date | np.datetime64)
    return is_date or is_instance(value, "pandas", "Period")


def _utc_and_local(value: Any) -> tuple[Any, Any]:
    if value is None or value is getattr(sys.modules.get("pandas"), "NaT", None):
        return None, None
    if not _is_date(value):
        raise DataError(f"times mixes dates with {value!r}. Give dates alone, or numbers alone.")
    value = getattr(value, "start_time", value)
    if getattr(value, "tzinfo", None) is None:
        return value, value
    return value.astimezone(datetime.UTC).replace(tzinfo=None), value.replace(tzinfo=None)
