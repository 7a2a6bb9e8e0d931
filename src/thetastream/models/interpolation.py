"""Read a table of covariates at the times at which a model's functions will stand.

Each row of data gets a matrix, which ``step.arriving`` describes. So the rows need the table no
more: they can be held, joined, replayed and saved like any others, and no kernel interpolates.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from thetastream._types import Array, Indices
from thetastream.data.batch import Batch, Cursor
from thetastream.data.interpolated import Interpolated, interpolate, parts_of, shown
from thetastream.data.tables import match_columns
from thetastream.errors import DataError
from thetastream.models.missing_covariates import Use
from thetastream.models.substeps import count_substeps, stepping

if TYPE_CHECKING:
    from thetastream.models.base import Model

_MOST_BYTES = 4e9
_BLOCK = 1 << 18  # values interpolated at once


def with_table(
    model: "Model", batch: Batch, table: Interpolated, cursor: Cursor, use: Use
) -> Batch:
    """Return the rows that follow ``cursor``, with their covariates from a table."""
    times, named, is_dated = parts_of(table)
    width = cursor.n_covariates if cursor.n_rows else model.n_covariates
    if width == 0:
        raise DataError("Covariates were given, but this model or run takes none.")
    if width not in (None, named.values.shape[1]):
        raise DataError(f"The table must have {width} columns, not {named.values.shape[1]}.")
    values, names = match_columns(named.values, named, cursor.covariate_columns, "covariate")
    _check_units(batch, cursor, is_dated)

    starts, ends, durations = _spans(model, batch, cursor, use)
    lead_time = stepping(model).lead_time if not cursor.n_rows + use.offset else 0.0
    _check_cover(times, is_dated, batch, starts[0], ends, lead_time)
    counts = _counts(model, durations, ends)
    _check_size(counts, values.shape[1], cursor.n_rows)

    covariates = np.empty((batch.size, 1 + counts.max(), values.shape[1]))
    size, substeps = max(1, _BLOCK // covariates[0].size), np.arange(counts.max())
    for first in range(0, batch.size, size):
        start, end, count = (v[first : first + size, None] for v in (starts, ends, counts))
        at = start + np.minimum(substeps, count - 1) * ((end - start) / count)
        covariates[first : first + size] = interpolate((times, values), np.hstack([end, at]))
    rest = slice(max(int(times.searchsorted(ends[-1], "right")) - 1, 0), None)
    return batch._replace(
        covariates=covariates, covariate_columns=names, table=(times[rest], values[rest])
    )


def _check_units(batch: Batch, cursor: Cursor, is_dated: bool) -> None:
    has_dates = batch.local_times is not None or not np.isnan(cursor.last_local_time)
    if is_dated and not has_dates:
        raise DataError(
            "The table's times are dates, and the data have none. Give the data's dates as times, "
            "or the table numbers in the data's units."
        )
    if has_dates and not is_dated:
        raise DataError(
            "The data have dates, and the table's times are numbers. Give the table dates, or pass "
            "times= as numbers in the table's units."
        )


def _spans(model: "Model", batch: Batch, cursor: Cursor, use: Use) -> tuple[Array, Array, Array]:
    """Return when the way to each row starts and ends, and how long the model takes it to be."""
    first, plan = use.offset + cursor.n_rows, stepping(model)
    ends = first + np.arange(float(batch.size)) if batch.times is None else batch.times
    previous = cursor.last_time if cursor.n_rows else use.last_time
    if not first:
        previous = ends[0] - plan.lead_time
    elif batch.times is None or (np.isnan(previous) and ends[0] == first):
        previous = first - 1.0
    elif np.isnan(previous):
        raise DataError("Give times with both the prior's observations and these, or with neither.")
    starts = np.concatenate([[previous], ends[:-1]])
    durations = ends - starts if model.uneven_times else np.ones(batch.size)
    if not first:
        durations[0] = plan.lead_time

    owner = type(model).__name__
    if plan.lead_time and not np.allclose(ends - starts, durations, 1e-4):
        raise DataError(
            f"{owner} moves in fixed steps and these times are not 1 apart, so its lead_time has "
            "no place in the table. Set uneven_times = True, with lead_time in the units of the "
            "times, or number the data's rows and the table's times by step."
        )
    if use.starts_anywhere and plan.lead_time and not np.allclose(durations, plan.lead_time, 1e-4):
        raise DataError(
            f"A composite likelihood starts {owner} afresh at any row, so with an Interpolated "
            "table its lead_time must be the time between two observations."
        )
    if use.starts_anywhere and plan.longest < math.inf and cursor.n_rows:
        raise DataError(
            f"A composite likelihood of {owner}, which has an euler_step, takes an Interpolated "
            "table only with all the observations at once. Pass them as one array."
        )
    return starts, ends, durations


def _counts(model: "Model", durations: Array, ends: Array) -> Indices:
    """Return how many times a table is read on the way to each row; at least once."""
    longest = stepping(model).longest
    if longest == math.inf:
        return np.ones(len(ends), np.int64)
    spans = zip(durations.tolist(), ends.tolist())
    return np.array([max(1, count_substeps(duration, longest, end)) for duration, end in spans])


def _check_size(counts: Indices, k: int, first: int) -> None:
    needed = 8.0 * len(counts) * (1 + counts.max()) * k
    if needed > _MOST_BYTES:
        raise DataError(
            f"The covariates of {len(counts)} rows would need {needed / 1e9:.3g} GB, since the gap "
            f"before position {first + counts.argmax()} has {counts.max()} sub-steps. Put NaN "
            "observations into the longest gaps, or pass the data to extend in parts."
        )


def _check_cover(
    times: Array, is_dated: bool, batch: Batch, start: float, ends: Array, lead_time: float
) -> None:
    """Refuse a table that misses the time from ``start`` to the last of ``ends``."""
    written = ends[0] if lead_time else start
    early = start < times[0] and times[0] - start > _slack(times[:2], written)
    late = ends[-1] > times[-1] and ends[-1] - times[-1] > _slack(times[:-3:-1], ends[-1])
    if not (early or late):
        return
    first, last, since, until = (shown(t, is_dated) for t in (*times[[0, -1]], start, ends[-1]))
    why = ""
    if early and lead_time:
        why = f" That includes the lead_time of {lead_time:g}."
    elif early and start < ends[0]:
        why = " The first transition starts at the observation before these."
    if batch.times is None:
        why += " Without times=, the rows stand at 0, 1, 2, ..."
    elif batch.timed_by_index:
        why += " Without times=, the data's index gives the times."
    raise DataError(
        f"The table of covariates {f'begins at {first}' if early else f'ends at {last}'}, so it "
        f"does not cover the time from {since} to {until}.{why} Extend the table; it is never "
        "extrapolated."
    )


def _slack(edge: Array, time: float) -> float:
    """Return how far past the knot ``edge[0]``, the last of a table, rounding can put a time."""
    size, interval = max(*np.abs(edge), abs(time)), abs(edge[-1] - edge[0])
    rounding = 1e-11 * size + _last_digit(edge[0]) + _last_digit(time)
    return float(1e-15 * size + min(rounding, interval / 16.0))


def _last_digit(time: float) -> float:
    """Return the rounding of a time that has three to eight decimals, or is a float32."""
    decimals = next((d for d in range(9) if round(float(time), d) == time), None)
    if decimals is not None and decimals < 3:
        return 0.0
    is_single = abs(time) < 1e38 and float(np.float32(time)) == time
    return max(0.0 if decimals is None else 0.5 * 10.0**-decimals, 1.2e-7 * abs(time) * is_single)
