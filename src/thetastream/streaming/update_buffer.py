"""The fast path for a loop that calls ``update`` with one observation after another.

Validating a batch, copying the state for roll-back and extending the trace cost many times a
compiled step. So a buffer takes one copy of the state when it opens, collects the rows of up to
4,096 updates, and adds them to the trace when it is flushed. Each update is still computed at once,
so an error comes at once too.
"""

import math
from typing import Any

import numpy as np

from thetastream.data.batch import Batch
from thetastream.streaming.loop import OK
from thetastream.streaming.run import Run

_FIRST_SIZE, _LARGEST_SIZE = 64, 4096
_NUMBERS = (float, int, np.floating, np.integer)


def is_plain(y: Any) -> bool:
    """Tell whether an observation is of a kind that a buffer may take."""
    return isinstance(y, _NUMBERS) or (type(y) is np.ndarray and y.ndim == 1 and y.size > 1)


class UpdateBuffer:
    """Updates that a run has made and that its trace and cursor do not show yet."""

    def __init__(self, run: Run, shape: tuple[int, ...], earlier: int, room: float) -> None:
        """Open a buffer for at most ``room`` observations, after one that took ``earlier``."""
        algorithm = run.algorithm
        self.run, self.shape, self.first, self.count = run, shape, run.trace.n_seen, 0
        # A failed update is undone by replaying the buffer, so that is kept under 0.25 s.
        most = min(_LARGEST_SIZE, room, max(4.0, 0.25 / run.numpy_seconds))
        self.size = run.bounded(min(max(_FIRST_SIZE, 8 * earlier), most))
        blank = Batch(np.empty((self.size, *shape)), np.empty((self.size, 0)), None, None)
        self.y, self.covariates, self.clock, self.rows = chunk = run.next_chunk(blank)
        self._in_support = getattr(algorithm.model, "in_support", None)
        self._executable = run.current_loop()
        self._loop = self._executable.bound(run.state, run.rng, chunk, self.first)
        algorithm._prepare(run.state, self.size)
        self._opened = run.snapshot()

    def add(self, y: Any) -> bool:
        """Make one update. On False nothing has changed, and the general path must do it."""
        i = self.count
        if self.shape:
            fits = type(y) is np.ndarray and y.dtype == np.float64 and y.shape == self.shape
            if not fits or np.isinf(y).any():
                return False
        elif not isinstance(y, _NUMBERS) or math.isinf(y):
            return False
        if i == self.size or (self._executable.checks and not self._executable.is_current()):
            return False
        self.y[i] = y
        if self._in_support is not None:
            row = self.y[i : i + 1]
            if not (self._in_support(row) | np.isnan(row)).all():
                return False
        try:
            if self._loop(i, i + 1)[1] == OK:
                self.count = i + 1
                return True
        except BaseException:
            self._rewind()
            raise
        self._rewind()
        return False

    def flush(self, max_rows: int | None) -> Batch:
        """Bring the run's trace up to date, and return the observations taken in."""
        n = self.count
        taken = Batch(self.y[:n], self.covariates[:n], None, None)
        if n:
            self.run.stretches = self._opened.stretches
            self.run.remember(taken)
            self.run.trace = self._opened.trace.extended(self.rows[:n], None, max_rows)
            self.run.last_time = self.clock[n - 1, 0]
        return taken

    def _rewind(self) -> None:
        self.run.restore(self._opened)
        self._loop(0, self.count)
