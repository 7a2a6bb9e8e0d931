"""Carry a pandas index forward, to label what follows it."""

import sys
import warnings
from typing import Any

import numpy as np

from thetastream.data.calendars import spacing
from thetastream.data.indexes import holds_numbers, levels, time_level
from thetastream.data.timing import Times, read_times

# A step that this share of the gaps take is the series' own; the longer gaps are holes in it.
_USUAL = 0.75
_RECENT = 1000  # rows
_MONTHLY = ("MonthBegin", "MonthEnd", "BMonthBegin", "BMonthEnd")


def is_regular(index: Any) -> bool:
    """Tell whether dates or numbers are evenly spaced, without holes."""
    return spacing(read_times(index, len(index), 0), np.nan, np.nan, None).calendars != {}


def onward(index: Any, n: int) -> Any:
    """Return the ``n`` labels that follow an index, or None if it shows no step."""
    if index is None:
        return None
    if len(found := levels(index)) > 1:
        return _onward_levels(index, found, n)
    index, kind = found[0][-_RECENT:], found[0].inferred_type
    pandas, ahead = sys.modules["pandas"], np.arange(1, n + 1)
    if index.hasnans:
        return None
    if kind == "period" and index.freqstr == "D" and _trading_days(index.to_timestamp()):
        return onward(index.to_timestamp(), n).to_period("D")
    if kind in ("datetime64", "datetime", "date"):
        is_zoned = getattr(index[-1], "tzinfo", None) is not None
        is_mixed = is_zoned and kind == "datetime"
        dates = _onward_dates(pandas.to_datetime(index, utc=is_mixed), n)
        if dates is None or kind != "date":
            return dates.tz_convert(index[-1].tzinfo) if is_mixed and dates is not None else dates
        return pandas.Index(dates.date, name=index.name)
    if kind == "period":
        step = _usual_step(np.diff(index.asi8)) if len(index) > 1 else index.freq.n
        if step is None:
            return None
        labels = pandas.arrays.PeriodArray(index.asi8[-1] + step * ahead, dtype=index.dtype)
    elif kind in ("integer", "timedelta64"):
        values = np.asarray(index, dtype=np.int64 if kind == "integer" else None)
        step = _usual_step(np.diff(values)) if len(index) > 1 else getattr(index, "step", None)
        if step is None:
            return None
        labels = values[-1] + step * ahead
    elif holds_numbers(index):
        labels = _onward_floats(index, ahead)
    else:
        return None
    return None if labels is None else pandas.Index(labels, name=index.name)


def _usual_step(gaps: Any) -> Any:
    """Return the shortest gap, if nearly all are that and the others are multiples of it."""
    step = gaps[np.argmin(np.abs(gaps))]
    return step if step and np.mean(gaps == step) >= _USUAL and not (gaps % step).any() else None


def _onward_floats(index: Any, ahead: Any) -> Any:
    values = np.asarray(index, dtype=np.float64)
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    gaps = np.diff(values)
    if spacing(Times(values * np.sign(gaps[0])), np.nan, np.nan, None).calendars:
        step = gaps.mean()
    elif not gaps.all() or _usual_step(np.round(gaps / np.abs(gaps).min(), 6)) is None:
        return None
    else:
        step = np.median(gaps)
    labels, slack = values[-1] + step * ahead, 1e-7 if index.dtype == np.float32 else 1e-15
    for decimals in range(9):  # as many as the labels so far have
        if np.allclose(np.round(values, decimals), values, slack, 0.0):
            return np.round(labels, decimals)
    return labels


def _onward_dates(dates: Any, n: int) -> Any:
    pandas, local = sys.modules["pandas"], dates.tz_localize(None)
    # pandas warns that the text will become an offset, and either serves here.
    with warnings.catch_warnings(action="ignore"):
        rule = dates.freq or (dates.inferred_freq if len(dates) > 2 else None)
    if rule is None and len(dates) > 1:
        if (months := _in_months(local, n)) is not None:
            return _zoned(months, dates)
        rule = _trading_days(local) or _usual_offset(local)
        if not isinstance(rule, pandas.offsets.Day | pandas.offsets.BusinessDay):
            rule = _usual_offset(dates) or rule
    if rule is None:
        return None
    rule = pandas.tseries.frequencies.to_offset(rule)
    is_elapsed = isinstance(rule, pandas.offsets.Tick) and not isinstance(rule, pandas.offsets.Day)
    if dates.tz is None or (is_elapsed and (len(dates) < 2 or _usual_offset(dates) == rule)):
        return pandas.date_range(dates[-1] + rule, periods=n, freq=rule, name=dates.name)
    return _zoned(pandas.date_range(local[-1] + rule, periods=n, freq=rule), dates)


def _zoned(local: Any, like: Any) -> Any:
    earlier = np.ones(len(local), dtype=bool)  # of the two readings of a repeated hour
    zoned = local.tz_localize(like.tz, ambiguous=earlier, nonexistent="shift_forward")
    return zoned.rename(like.name)


def _usual_offset(dates: Any) -> Any:
    pandas, step = sys.modules["pandas"], _usual_step(np.asarray(dates[1:] - dates[:-1]))
    if step is None:
        return None
    days, rest = divmod(pandas.Timedelta(step), pandas.Timedelta(days=1))
    return pandas.tseries.frequencies.to_offset(pandas.Timedelta(step) if rest else f"{days}D")


def _trading_days(local: Any) -> Any:
    """Return the rule for weekdays, if the dates are those and skip weekends, holidays aside."""
    day = np.asarray(local).astype("datetime64[D]")
    if not np.is_busday(day).all() or not (np.diff(local.day_of_week) < 0).any():
        return None
    is_daily = _usual_step(np.busday_count(day[:-1], day[1:])) == 1
    return sys.modules["pandas"].offsets.BusinessDay() if is_daily else None


def _in_months(local: Any, n: int) -> Any:
    """Return the next dates of a series that has the same place in each of its months."""
    pandas = sys.modules["pandas"]
    step = _usual_step(np.diff(np.asarray(12 * local.year + local.month)))
    if step is None:
        return None
    for rule in (getattr(pandas.offsets, name)(int(step)) for name in _MONTHLY):
        if np.mean([rule.is_on_offset(date) for date in local]) >= _USUAL:
            last = local[-1].replace(day=1) - pandas.Timedelta(days=1) + rule.base
            return pandas.date_range(last + rule, periods=n, freq=rule)
    day = int(local.day.max())
    if (local.day != np.minimum(day, local.days_in_month)).any():
        return None
    shifts = (pandas.DateOffset(months=int(step) * k, day=day) for k in range(1, n + 1))
    return pandas.DatetimeIndex([local[-1] + shift for shift in shifts])


def _onward_levels(index: Any, found: list[Any], n: int) -> Any:
    """Continue the levels of one unit's series, or those of (year, month) and its likes."""
    varying = [i for i, level in enumerate(found) if level.nunique() > 1]
    ahead = [level[-1:].repeat(n) for level in found]
    if len(varying) == 1 and not all(map(holds_numbers, found)):
        ahead[varying[0]] = onward(time_level(index), n)
    elif len(found) == 2 and all(level.inferred_type == "integer" for level in found):
        years, parts = (np.asarray(level, dtype=np.int64) for level in found)
        first, cycle = parts.min(), np.ptp(parts) + 1
        count = years * cycle + parts - first
        if len(varying) < 2 or (np.diff(count) != 1).any():
            return None
        ahead = list(np.divmod(count[-1] + np.arange(1, n + 1), cycle))
        ahead[1] += first
    else:
        return None
    if any(level is None for level in ahead):
        return None
    return sys.modules["pandas"].MultiIndex.from_arrays(ahead, names=[v.name for v in found])
