"""A checked stretch of data, and the position that a stream has reached."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Flags
from thetastream.data.indexes import appended
from thetastream.data.interpolated import Knots
from thetastream.data.tables import Names
from thetastream.data.timing import gaps_of


class Batch(NamedTuple):
    """Consecutive rows of data. The arrays may be the user's own, so nothing writes to them."""

    y: Array  # (n,) for scalar observations, else (n, m)
    covariates: Array  # (n, k); from a table (n, r, k), as ``models.step.arriving`` describes
    times: Array | None
    labels: Any  # a pandas index, or None
    local_times: Array | None = None  # the wall clock's, if the times are dates
    # What holds for the whole series up to the end of these rows, as in ``Cursor``.
    columns: Names = None
    covariate_columns: Names = None
    calendars: Mapping[str, float] | None = None
    timed_by_index: bool = False
    table: Knots | None = None

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def arrivals(self) -> Array:
        """The ``(n, k)`` covariates that the observations see."""
        return self.covariates if self.covariates.ndim == 2 else self.covariates[:, 0]

    @property
    def departures(self) -> Array:
        """The ``(n, k)`` covariates that the transitions to them see."""
        return self.covariates if self.covariates.ndim == 2 else self.covariates[:, 1]

    def rows(self, start: int, stop: int | None = None) -> "Batch":
        """Return a view of some rows."""
        if start == 0 and (stop is None or stop >= self.size):
            return self
        part = slice(start, stop)
        return self._replace(
            y=self.y[part],
            covariates=self.covariates[part],
            times=None if self.times is None else self.times[part],
            labels=None if self.labels is None else self.labels[part],
            local_times=None if self.local_times is None else self.local_times[part],
        )

    def observed(self) -> Flags:
        """Return which rows have at least one component that is not missing."""
        present: Flags = ~np.isnan(self.y)
        return present if present.ndim == 1 else np.asarray(present.any(axis=1))


def join(batches: Sequence[Batch]) -> Batch:
    """Return a copy of consecutive batches as one.

    If only the later ones have times, the others open the series and count their rows.
    """
    y = np.concatenate([batch.y for batch in batches])
    times = [batch.times for batch in batches if batch.times is not None]
    counted = np.arange(len(y) - sum(map(len, times)) if times else 0.0)
    inputs = [batch.covariates for batch in batches]
    if inputs[0].ndim == 3:
        depth = max(part.shape[1] for part in inputs)
        inputs = [deepened(part, depth) for part in inputs]
    local = [batch.local_times for batch in batches if batch.local_times is not None]
    labels = [batch.labels for batch in batches if batch.labels is not None]
    return batches[-1]._replace(
        y=y,
        covariates=np.concatenate(inputs),
        times=np.concatenate([counted, *times]) if times else None,
        labels=appended(labels) if len(labels) == len(batches) else None,
        local_times=np.concatenate(local) if len(local) == len(batches) else None,
        columns=next((batch.columns for batch in reversed(batches) if batch.columns), None),
    )


def deepened(covariates: Array, depth: int) -> Array:
    """Return covariates from a table with at least ``depth`` entries a row; the last repeats."""
    have = covariates.shape[1]
    return covariates if have >= depth else covariates.take(np.arange(depth), 1, mode="clip")


class Cursor(NamedTuple):
    """What must be remembered of the rows so far, to check the next ones and judge the whole."""

    n_rows: int = 0
    n_observed: int = 0
    shape: tuple[int, ...] | None = None  # of one observation
    n_covariates: int | None = None
    last_time: float = np.nan  # NaN if the stream has no times
    last_label: Any = None
    lowest: Any = np.nan  # of each component
    highest: Any = np.nan
    last_local_time: float = np.nan  # NaN unless the times are dates
    columns: Names = None
    covariate_columns: Names = None
    calendars: Mapping[str, float] | None = None  # those on which the times are evenly spaced
    timed_by_index: bool = False
    table: Knots | None = None  # what is left of the latest table of covariates, for forecasts

    @property
    def varies(self) -> bool:
        """Whether some component has taken two different values."""
        return bool(np.any(self.highest > self.lowest))

    def after(self, batch: Batch) -> "Cursor":
        """Return the cursor once a batch that is not empty has been taken in."""
        return Cursor(
            self.n_rows + batch.size,
            self.n_observed + int(np.count_nonzero(batch.observed())),
            batch.y.shape[1:],
            batch.covariates.shape[-1],
            np.nan if batch.times is None else float(batch.times[-1]),
            self.last_label if batch.labels is None else batch.labels[-1:].copy(deep=True),
            np.fmin(self.lowest, np.fmin.reduce(batch.y)),
            np.fmax(self.highest, np.fmax.reduce(batch.y)),
            np.nan if batch.local_times is None else float(batch.local_times[-1]),
            batch.columns or self.columns,
            batch.covariate_columns,
            batch.calendars,
            batch.timed_by_index,
            batch.table,
        )


def clock(times: Array | None, first: int, n: int, previous: float, uneven: bool) -> Array:
    """Return the ``(n, 2)`` array of each step's time and ``dt``.

    Without ``times``, the time is the row's position. ``dt`` is 1 unless the model takes
    ``uneven`` times; then it is the time since ``previous``, and 0 where that is NaN.
    """
    table = np.ones((n, 2))
    table[:, 0] = np.arange(first, first + n) if times is None else times
    if uneven:
        table[:, 1] = np.nan_to_num(gaps_of(table[:, 0], previous))
    return table
