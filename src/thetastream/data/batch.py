"""A checked stretch of data, and the position that a stream has reached."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Flags


class Batch(NamedTuple):
    """Consecutive rows of data. The arrays may be the user's own, so nothing writes to them."""

    y: Array  # (n,) for scalar observations, else (n, m)
    covariates: Array  # (n, k)
    times: Array | None
    labels: Any  # a pandas index, or None

    @property
    def size(self) -> int:
        return len(self.y)

    def rows(self, start: int, stop: int | None = None) -> "Batch":
        """Return a view of some rows."""
        if start == 0 and (stop is None or stop >= self.size):
            return self
        part = slice(start, stop)
        return Batch(
            self.y[part],
            self.covariates[part],
            None if self.times is None else self.times[part],
            None if self.labels is None else self.labels[part],
        )

    def observed(self) -> Flags:
        """Return which rows have at least one component that is not missing."""
        present: Flags = ~np.isnan(self.y)
        return present if present.ndim == 1 else np.asarray(present.any(axis=1))


def join(batches: Sequence[Batch]) -> Batch:
    """Return a copy of consecutive batches as one."""
    times = [batch.times for batch in batches if batch.times is not None]
    labels = [batch.labels for batch in batches]
    labelled = all(part is not None for part in labels)
    return Batch(
        np.concatenate([batch.y for batch in batches]),
        np.concatenate([batch.covariates for batch in batches]),
        np.concatenate(times) if times else None,
        labels[0].append(labels[1:]) if labelled else None,
    )


class Cursor(NamedTuple):
    """What must be remembered of the rows so far, to check the next ones and judge the whole."""

    n_rows: int = 0
    n_observed: int = 0
    shape: tuple[int, ...] | None = None  # of one observation
    n_covariates: int | None = None
    last_time: float = np.nan  # NaN if the stream has no times
    spacing: float = np.nan
    last_label: Any = None
    lowest: Any = np.nan  # of each component
    highest: Any = np.nan

    @property
    def varies(self) -> bool:
        """Whether some component has taken two different values."""
        return bool(np.any(self.highest > self.lowest))

    def after(self, batch: Batch) -> "Cursor":
        """Return the cursor once a batch that is not empty has been taken in."""
        last_time, spacing = self.last_time, self.spacing
        if batch.times is not None:
            if np.isnan(spacing):
                gaps = np.diff(batch.times[:2], prepend=last_time)
                spacing = next((float(gap) for gap in gaps if gap == gap), np.nan)
            last_time = float(batch.times[-1])
        return Cursor(
            self.n_rows + batch.size,
            self.n_observed + int(np.count_nonzero(batch.observed())),
            batch.y.shape[1:],
            batch.covariates.shape[1],
            last_time,
            spacing,
            self.last_label if batch.labels is None else batch.labels[-1:].copy(deep=True),
            np.fmin(self.lowest, np.fmin.reduce(batch.y)),
            np.fmax(self.highest, np.fmax.reduce(batch.y)),
        )


def clock(times: Array | None, first: int, n: int, previous: float, uneven: bool) -> Array:
    """Return the ``(n, 2)`` array of each step's time and ``dt``.

    Without ``times``, the time is the row's position. ``dt`` is 1 unless the model takes
    ``uneven`` times; then it is the time since ``previous``, and 0 where that is NaN.
    """
    table = np.ones((n, 2))
    table[:, 0] = np.arange(first, first + n) if times is None else times
    if uneven:
        table[:, 1] = np.nan_to_num(np.diff(table[:, 0], prepend=previous))
    return table
