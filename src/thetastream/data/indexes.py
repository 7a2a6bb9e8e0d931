"""Check the pandas index of a series, and align other rows with it by label."""

import calendar
import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from thetastream._types import Indices
from thetastream.data.timing import days
from thetastream.errors import DataError, DataWarning, warn

_DATES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_TIME_UNIT = re.compile(
    r"(?<![a-z])(year|yr|half|semester|season|quarter|qtr|month|week|weekday|day|doy|date|hour"
    r"|minute|second|time|period|step|t)(s|of.*)?(?![a-z])"
)
_UNIT_NAME = re.compile(
    r"(?<![a-z])(id|unit|individual|person|subject|patient|firm|site|station|town)s?(?![a-z])"
)
_PARTS_OF_YEAR = {name.lower() for name in (*calendar.month_name, *calendar.month_abbr)}
_PARTS_OF_YEAR |= {"q1", "q2", "q3", "q4"}
_CYCLES = (4, 12, 23, 24, 52, 53, 365, 366)


def holds_dates(index: Any) -> bool:
    """Tell whether labels are dates, periods or durations."""
    return index is not None and index.inferred_type in _DATES


def holds_numbers(index: Any) -> bool:
    """Tell whether labels are numbers."""
    return index is not None and index.inferred_type in _NUMBERS


def is_default(index: Any) -> bool:
    """Tell whether there are no labels, or just the 0, 1, 2, ... that pandas gives by itself."""
    return index is None or (
        index.name is None
        and index.inferred_type == "integer"
        and index.equals(sys.modules["pandas"].RangeIndex(len(index)))
    )


def appended(parts: Sequence[Any]) -> Any:
    """Return consecutive indexes as one, of the type that they have."""
    whole = parts[0].append(list(parts[1:]))
    are_objects = all(part.nlevels == 1 and part.dtype == object for part in parts)
    return whole.astype(object) if are_objects else whole


def levels(index: Any) -> list[Any]:
    """Return each level of an index, or each place of its tuples, as an index of its own."""
    if index.nlevels == 1 and index.dtype == object and _are_tuples(index):
        index = sys.modules["pandas"].MultiIndex.from_tuples(index)
    found = [index] if index.nlevels == 1 else map(index.get_level_values, range(index.nlevels))
    return [v.astype(v.categories.dtype) if _are_categories(v) else v for v in found]


def time_level(index: Any) -> Any:
    """Return the labels that tell one row from the next, or None if that takes several levels."""
    if index is None:
        return None
    *outer, inner = found = levels(index)
    dated = [level for level in found if holds_dates(level)]
    varying = [level for level in found if outer and level.nunique() > 1]
    if len(varying) > 1:
        return next((level for level in reversed(dated) if level.is_unique), None)
    return (varying or dated or [inner])[-1]


def check_index(index: Any, previous: Any, first: int, may_repeat: bool) -> None:
    """Refuse the index of several series, and dates that go back.

    ``previous`` is the one-row index of the observation before these, or None.
    """
    if index is None:
        return
    found, earlier = levels(index), [] if previous is None else levels(previous)
    if len(found) > 1:
        if len(earlier) == len(found):
            found, first = [_continued(*pair) for pair in zip(earlier, found)], first - 1
        _check_one_series(found)
        dates = time_level(sys.modules["pandas"].MultiIndex.from_arrays(found))
    else:
        dates, last = found[0], time_level(previous)
        are_dates = holds_dates(dates) and holds_dates(last)
        if are_dates and (_type_of(dates) != _type_of(last) or not dates[0] > last[0]):
            dates, first = _continued(last, dates), first - 1
    if holds_dates(dates) and len(dates) > 1:
        _check_dates(dates, first, may_repeat)


def row_order(own: Any, wanted: Any, what: str) -> Indices | None:
    """Return which rows labelled ``own`` have the labels ``wanted``; None means as they stand.

    Labels of different kinds cannot be compared, and pandas' default ones say little, so such rows
    go by position.
    """
    if own is None or wanted is None or (own.dtype == wanted.dtype and own.equals(wanted)):
        return None
    remedy = f"Align them first, or pass the {what} as an array to go by position."
    if holds_dates(own) and holds_dates(wanted):
        own, wanted, kind = _instants(own), _instants(wanted), "dates"
    elif _kind(own) == _kind(wanted):
        kind = "labels"
    else:
        return None
    if is_default(own) or is_default(wanted):
        shared = own.isin(wanted)
        if len(own) == len(wanted) and shared.all():
            raise DataError(f"The {what}' rows are in another order than the data's. {remedy}")
        if len(own) == len(wanted) and shared.any():
            warn(DataWarning(f"The {what}' index is shifted against the data's. {remedy}"))
        return None
    if own.equals(wanted) or (kind == "labels" and _go_by_position(own, wanted)):
        return None
    order: Indices = own.get_indexer(wanted) if own.is_unique else np.full(len(wanted), -1)
    if (order < 0).any():
        raise DataError(
            f"The {what}' {kind} differ from the observations': there is no single row for "
            f"observation {int(np.argmin(order))} of these. {remedy}"
        )
    return order


def _go_by_position(own: Any, wanted: Any) -> bool:
    """Tell whether numbers differ only by rounding, or are a slice's row numbers beside years."""
    if not (holds_numbers(own) and holds_numbers(wanted) and len(own) == len(wanted)):
        return False
    if (own.name is None) != (wanted.name is None) and not own.isin(wanted).any():
        return True
    is_float = "floating" in (own.inferred_type, wanted.inferred_type)
    return is_float and np.allclose(days(own), days(wanted), 1e-13, 0.0)


def _are_tuples(index: Any) -> bool:
    return all(type(label) is tuple and len(label) == len(index[0]) > 1 for label in index)


def _are_categories(level: Any) -> bool:
    return level.inferred_type == "categorical" and not level.hasnans


def _kind(index: Any) -> list[str]:
    return [
        "dates" if holds_dates(level) else "numbers" if holds_numbers(level) else "others"
        for level in levels(index)
    ]


def _instants(dates: Any) -> Any:
    """Return dates of any type, unit and time zone as labels that compare with one another."""
    return sys.modules["pandas"].Index(days(dates))


def _type_of(dates: Any) -> tuple[Any, ...]:
    return dates.dtype, dates.inferred_type, getattr(dates[0], "tzinfo", None) is None


def _continued(last: Any, level: Any) -> Any:
    if holds_dates(last) and holds_dates(level) and _type_of(last) != _type_of(level):
        origin = sys.modules["pandas"].Timestamp(0)
        last, level = (origin + _instants(v) * np.timedelta64(1, "D") for v in (last, level))
    return last.append(level).rename(level.name)


def _check_dates(dates: Any, first: int, may_repeat: bool) -> None:
    later = np.asarray(dates[1:] >= dates[:-1] if may_repeat else dates[1:] > dates[:-1])
    if not later.all():
        i = int(np.argmin(later)) + 1
        raise DataError(
            f"The date at position {first + i} ({dates[i]}) is not after the one before it "
            f"({dates[i - 1]}). Sort the data by date"
            + ("." if may_repeat else " and merge repeated rows.")
        )


def _check_one_series(found: list[Any]) -> None:
    """Refuse levels unless those that tell rows apart are all times, as in (year, month)."""
    varies = [level.nunique() > 1 for level in found]
    start = next((i for i, v in enumerate(found) if varies[i] or is_time(v)), len(found) - 1)
    outer, inner = found[start], [v for i, v in enumerate(found) if i > start and varies[i]]
    if not inner or (holds_dates(outer) and outer.is_unique):
        return
    is_year = holds_numbers(outer) and outer.min() >= 1500 and outer.max() <= 2500
    is_year = is_year and not _UNIT_NAME.search(str(outer.name).lower())
    # Dates that repeat are those of several units, but a year or a week has parts of any kind.
    may_be_part = [
        is_time(v) or (not holds_dates(outer) and (v.name is None or _is_cycle(v, varies[start])))
        for v in inner
    ]
    if (is_year or is_time(outer)) and all(may_be_part):
        return
    names = ", ".join(str(level.name or level.inferred_type) for level in found)
    raise DataError(
        f"An index of ({names}) holds several series, and they cannot be read as one. Pass "
        "ts.Panel(data) for independent units, or one unit's rows, or unstack the units into the "
        "columns of a vector observation. If this is one series, give it a plain index."
    )


def is_time(level: Any) -> bool:
    """Tell whether a level of an index holds times, by its type, its name or its labels."""
    if holds_dates(level) or level.inferred_type == "time":
        return True
    if _TIME_UNIT.search(str(level.name).lower()):
        return True
    return all(str(label).lower() in _PARTS_OF_YEAR for label in level.unique())


def _is_cycle(level: Any, is_whole: bool) -> bool:
    """Tell whether a level may count the quarters, months, hours or such of a longer span."""
    return holds_numbers(level) and (not is_whole or level.max() in _CYCLES)
