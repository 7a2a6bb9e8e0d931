"""Check the times, dates and covariates that go with observations."""

import datetime
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.data.values import pandas_index, to_floats
from thetastream.errors import DataError


def read_times(times: Any, n: int, first: int) -> Array:
    """Return ``n`` times as floats. Dates become days since 1970."""
    given = np.asarray(times)
    if given.dtype == object and given.size and isinstance(given.flat[0], datetime.date):
        given = np.array([np.datetime64(_naive(value), "us") for value in given.flat])
    if given.dtype.kind == "M":
        times = (given - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    elif given.dtype.kind == "m":
        times = given / np.timedelta64(1, "D")
    values = np.atleast_1d(to_floats(times, "time", first))
    if values.shape != (n,):
        raise DataError(f"times must have shape ({n},), one for each row, not {values.shape}.")
    _refuse_missing(values, "time", first)
    return values


def _naive(value: Any) -> Any:
    if getattr(value, "tzinfo", None) is None:
        return value
    return value.astimezone(datetime.UTC).replace(tzinfo=None)


def check_spacing(times: Array, previous: float, spacing: float | None, first: int) -> None:
    """Refuse times that do not increase, or that break a fixed ``spacing``.

    ``previous`` is the time before these, or NaN. A ``spacing`` of None allows uneven times, and
    NaN means that the first gap sets it.
    """
    gaps = np.diff(times, prepend=previous)
    if (gaps <= 0).any():
        i = int(np.argmax(gaps <= 0))
        raise DataError(
            f"The time at position {first + i} ({times[i]:.10g}) is not after the one before it "
            f"({times[i] - gaps[i]:.10g}). Sort the data by time and merge repeated rows."
        )
    known = gaps[~np.isnan(gaps)]
    if spacing is None or not len(known):
        return
    expected = known[0] if np.isnan(spacing) else spacing
    uneven = np.abs(gaps - expected) > 1e-6 * expected + 4 * np.spacing(np.abs(times))
    if uneven.any():
        i = int(np.argmax(uneven))
        raise DataError(
            f"This model moves in fixed steps, so times must be evenly spaced, {expected:g} "
            f"apart; the gap before position {first + i} is {gaps[i]:g}. Add a NaN observation "
            "for each skipped step, or leave times out to count every row as one step."
        )


def check_dates(index: Any, previous: Any, first: int) -> None:
    """Refuse a pandas index of dates that runs backwards or repeats.

    ``previous`` is the one-row index of the observation before these, or None.
    """
    if index is None or not len(index) or not _holds_dates(index):
        return
    if previous is not None and previous.inferred_type == index.inferred_type:
        index, first = previous.append(index), first - 1
    later = np.asarray(index[1:] > index[:-1])
    if not later.all():
        i = int(np.argmin(later)) + 1
        raise DataError(
            f"The date at position {first + i} ({index[i]}) is not after the one before it "
            f"({index[i - 1]}). Sort the data by date and merge repeated rows."
        )


def _holds_dates(index: Any) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64")


def read_covariates(covariates: Any, n: int, width: int | None, first: int, index: Any) -> Array:
    """Return covariates as an ``(n, width)`` array; a ``width`` of None takes any."""
    if covariates is None:
        if width:
            raise DataError(f"This run needs covariates of shape ({n}, {width}); none were given.")
        return np.empty((n, 0))
    values = to_floats(covariates, "covariate", first)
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
    own = pandas_index(covariates)
    dated = own is not None and index is not None and _holds_dates(own) and _holds_dates(index)
    if dated and not own.equals(index):
        raise DataError("The covariates' dates differ from the observations'. Align them first.")
    _refuse_missing(values, "covariate", first)
    return values


def _refuse_missing(values: Array, what: str, first: int) -> None:
    if np.isnan(values).any():
        row = int(np.argwhere(np.isnan(values))[0, 0])
        raise DataError(
            f"The {what} at position {first + row} is missing. Only observations may be."
        )
