"""A record of one row per observation that thins itself to a bounded size."""

from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Indices
from thetastream.data.indexes import appended


class Trace(NamedTuple):
    """The rows at every ``stride``-th position, and the latest row.

    The stride is the smallest power of two that respects the bound, so what is kept depends on
    the number of rows alone and not on how they arrived. Appending returns a new trace and writes
    only beyond the old one's rows, so an old trace stays valid as a point to roll back to.
    """

    buffer: Array
    n_kept: int
    n_seen: int
    stride: int
    latest: Array
    labels: tuple[Any, ...] | None  # pandas indexes of the kept rows; None once a row had none
    latest_label: Any

    @classmethod
    def empty(cls, width: int) -> "Trace":
        return cls(np.empty((0, width)), 0, 0, 1, np.empty(width), (), None)

    def extended(self, rows: Array, index: Any, max_rows: int | None) -> "Trace":
        """Return the trace with more rows, keeping at most ``max_rows``."""
        buffer, n_kept, n_seen, stride, _, labels, _ = self
        total = n_seen + len(rows)
        while max_rows is not None and -(-total // stride) >= max_rows:
            stride *= 2
        if stride > self.stride:
            factor = stride // self.stride
            buffer = buffer[:n_kept:factor].copy()
            n_kept = len(buffer)
            labels = labels and (appended(labels)[::factor],)
        chosen = slice(-n_seen % stride, None, stride)
        new = rows[chosen]
        if n_kept + len(new) > len(buffer):
            capacity = max(2 * n_kept, n_kept + len(new), 16)
            grown = np.empty((min(capacity, max_rows or capacity), buffer.shape[1]))
            grown[:n_kept] = buffer[:n_kept]
            buffer = grown
        buffer[n_kept : n_kept + len(new)] = new
        if index is None or labels is None:
            labels = last_label = None
        else:
            if len(new):
                labels = (*labels, index[chosen].copy(deep=True))
            labels = (appended(labels),) if len(labels) > 64 else labels
            last_label = index[-1:].copy(deep=True)
        return Trace(buffer, n_kept + len(new), total, stride, rows[-1].copy(), labels, last_label)

    def ending_with(self, row: Array) -> "Trace":
        """Return the trace with another latest row."""
        buffer = self.buffer.copy()
        if (self.n_seen - 1) % self.stride == 0:
            buffer[self.n_kept - 1] = row
        return self._replace(buffer=buffer, latest=row)

    def widened(self, width: int) -> "Trace":
        """Return the trace with NaN in further columns."""
        more = (0, width - len(self.latest))
        buffer = np.pad(self.buffer, ((0, 0), more), constant_values=np.nan)
        return self._replace(
            buffer=buffer, latest=np.pad(self.latest, more, constant_values=np.nan)
        )

    def table(self) -> tuple[Indices, Any, Array]:
        """Return the positions of the rows, their labels or None, and a copy of the rows."""
        steps, rows = np.arange(self.n_kept) * self.stride, self.buffer[: self.n_kept]
        labels = self.labels
        if (self.n_seen - 1) % self.stride:
            steps, rows = np.append(steps, self.n_seen - 1), np.vstack([rows, self.latest])
            labels = labels and (*labels, self.latest_label)
        return steps, appended(labels) if labels else None, rows.copy()
