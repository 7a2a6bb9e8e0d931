"""Tell whether times are evenly spaced, in elapsed time or on a calendar.

A stream remembers the calendars that its times have kept to so far, each with its step. So the
answer is the same whether the rows come one at a time or all at once.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.data.timing import Times, days, gaps_of

ELAPSED = "elapsed time"
_INSTANT = 1e-10  # days: less than this is the rounding of a date


class Spacing(NamedTuple):
    """The calendars that some times keep to; if none, the first row that fits none of them."""

    calendars: Mapping[str, float] | None  # None until there are two times
    broken_at: int = -1


def spacing(
    times: Times, previous: float, previous_local: float, calendars: Mapping[str, float] | None
) -> Spacing:
    """Return the spacing once ``times`` have followed those that kept to ``calendars``.

    ``previous`` and ``previous_local`` are the last of those, or NaN if there were none.
    """
    skip = int(np.isnan(previous))
    gaps = gaps_of(times.values, previous)[skip:]
    if not len(gaps) or calendars == {}:
        return Spacing(calendars)
    steps = {ELAPSED: gaps}
    if times.local is not None:
        local = np.concatenate([[previous_local], times.local])[skip:]
        if not np.isnan(local[0]):
            tried = (name for name in _CALENDARS if calendars is None or name in calendars)
            steps |= {name: _CALENDARS[name](local) for name in tried}
        if times.dates is not None and (rule := times.dates.freq) is not None:
            goes_on = skip or abs(days([times.dates[0] - rule])[0] - previous) < _INSTANT
            steps[f"pandas {rule.freqstr}"] = np.full(len(gaps), 1.0 if goes_on else np.nan)
    kept, broken_at = {}, 0
    for name, found in steps.items():
        step = float(found[0]) if calendars is None else calendars.get(name, np.nan)
        fits = found == step
        if not fits.all():
            slack = _INSTANT if times.local is not None else _rounding(times.values[skip:], step)
            fits = np.abs(found - step) <= 1e-6 * step + slack
            broken_at = max(broken_at, skip + int(np.argmin(fits)))
        if step > 0.0 and fits.all():
            kept[name] = step
    return Spacing(kept, -1 if kept else broken_at)


def _rounding(times: Array, step: float) -> Array:
    """Return by how much gaps may differ if times were written to a few decimals, or as float32."""
    size = np.abs(times) + step
    with np.errstate(over="ignore", invalid="ignore"):
        single = np.where(times.astype(np.float32) == times, np.spacing(np.float32(size)), 0.0)
    rounded = np.maximum(min(1e-3, step / 16.0), np.minimum(2.0 * single, step / 4.0))
    return np.asarray(rounded + 4.0 * np.spacing(size))


def _business_days(local: Array) -> Array:
    day = np.floor(local).astype("datetime64[D]")
    valid = np.is_busday(day[:-1]) & np.is_busday(day[1:]) & (np.abs(np.diff(local % 1)) < _INSTANT)
    return np.where(valid, np.busday_count(day[:-1], day[1:]), np.nan)


def _in_month(local: Array) -> tuple[Array, Array, Array]:
    """Return each date's month, and how many days lie before it and after it in that month."""
    day = np.floor(local).astype("datetime64[D]")
    month = day.astype("datetime64[M]")
    return month.astype(float), (day - month).astype(float), (month + 1 - day).astype(float) - 1


def _months(local: Array) -> Array:
    """Count months between the same days, first or last working days, or n-th weekdays."""
    month, before, after = _in_month(local)
    starts, ends = before < 4, after < 4
    same_week = (np.diff(before // 7) == 0) | (np.maximum(after[1:], after[:-1]) < 7)
    same_weekday = same_week & (np.diff(np.floor(local)) % 7 == 0)
    same_day = (np.diff(before) == 0) | (starts[1:] & starts[:-1]) | (ends[1:] & ends[:-1])
    return np.where(same_day | same_weekday, np.diff(month), np.nan)


def _half_months(local: Array) -> Array:
    _, before, after = _in_month(local)
    anchored = np.isin(before, (0, 14, 15)) | (after == 0)
    valid = anchored[1:] & anchored[:-1] & (np.abs(np.diff(local) - 15) < 2.5)
    return np.where(valid, 1.0, np.nan)


# Each gives the number of its units from one local time to the next, or NaN if that has no meaning.
_CALENDARS: dict[str, Callable[[Array], Array]] = {
    "wall clock": lambda local: local[1:] - local[:-1],
    "business days": _business_days,
    "months": _months,
    "half months": _half_months,
}
