"""The short way for a loop that calls ``update`` with one number after another.

Checking, snapshotting and tracing cost many times a compiled step. A tab does them once for
several hundred updates. Each update is still computed at once, so an error comes at once too.
"""

import math

import numpy as np

from thetastream.data.batch import Batch
from thetastream.streaming.loop import OK, loop_data
from thetastream.streaming.run import Run

_SIZE = 512


class Tab:
    """Updates that a run has made and that its trace and cursor do not show yet."""

    def __init__(self, run: Run) -> None:
        algorithm = run.algorithm
        self.run, self.count = run, 0
        # A failed update is undone by repeating the tab, which must not take long.
        self.size = max(4, min(_SIZE, algorithm._max_chunk, int(0.25 / run.numpy_seconds)))
        self.rows = np.empty((self.size, len(run.trace.latest)))
        blank = Batch(np.empty(self.size), np.empty((self.size, 0)), None, None)
        self.first, self.y, self.covariates, self.table = loop_data(
            blank, run.trace.n_seen, run.last_time, algorithm.model.uneven_times
        )
        self._in_support = getattr(algorithm.model, "in_support", None)
        self._executable = run.current_loop()
        self._loop = self._executable.bound(run.state, run.rng)
        algorithm._prepare(run.state, self.size)
        self._opened = run.snapshot()
        positions = range(self.first, self.first + self.size)
        parts = (self.y[:, None], self.covariates[:, None], self.table[:, None])
        self._steps = list(zip(self.rows[:, None], positions, *parts))

    def add(self, y: float) -> bool:
        """Make one update. If that returns False nothing changed, and the long way will say why."""
        i = self.count
        if i == self.size or math.isinf(y):
            return False
        if self._executable.checks and not self._executable.is_current():
            return False
        self.y[i] = y
        if self._in_support is not None and y == y and not self._in_support(self.y[i : i + 1])[0]:
            return False
        try:
            if self._loop(*self._steps[i])[1] == OK:
                self.count = i + 1
                return True
        except BaseException:
            self._rewind()
            raise
        self._rewind()
        return False

    def close(self, max_rows: int | None) -> Batch:
        """Bring the run's trace up to date, and return the observations taken in."""
        n = self.count
        if n:
            self.run.trace = self._opened.trace.extended(self.rows[:n], None, max_rows)
            self.run.last_time = self.table[n - 1, 0]
        return Batch(self.y[:n], self.covariates[:n], None, None)

    def _rewind(self) -> None:
        self.run.restore(self._opened)
        for arguments in self._steps[: self.count]:
            self._loop(*arguments)
