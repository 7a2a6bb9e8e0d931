"""One algorithm in motion: its state, random stream, back end and trace."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Backend, Rng
from thetastream.backend.executable import Executable
from thetastream.backend.selection import WORTH_COMPILING_SECONDS, can_compile
from thetastream.data.batch import Batch, join
from thetastream.errors import FilterError
from thetastream.models.uneven import odd_gaps
from thetastream.numerics.state import copied, leaves, shapes_of
from thetastream.streaming.algorithm import Algorithm
from thetastream.streaming.lookback import PAUSE, Keep, Lookback, Stretch
from thetastream.streaming.loop import (
    CHUNK_SECONDS,
    OK,
    Chunk,
    new_chunk,
    next_size,
)
from thetastream.streaming.trace import Trace

_CHUNK_VALUES = 1 << 18


class Snapshot(NamedTuple):
    """A run as it stood between two observations."""

    arrays: list[Any]
    rng_state: Any
    trace: Trace
    last_time: float
    stretches: tuple[Stretch, ...]


class Run:
    """An algorithm started from the ``opening`` observations, with none of them processed yet."""

    def __init__(self, algorithm: Algorithm[Any], opening: Batch, rng: Rng, state: Any) -> None:
        self.algorithm, self.opening, self.rng, self.state = algorithm, opening, rng, state
        self.trace = Trace.empty(algorithm._row_width(self.state))
        self.numpy_seconds = algorithm._numpy_seconds(self.state)
        self.row_cost = self.numpy_seconds / algorithm._kernel_size()  # for backend="auto"
        self.last_time = np.nan
        self.stretches: tuple[Stretch, ...] = ()
        self.backend: Backend = "numpy"
        self.chunk_size = self.bounded(0.2 * CHUNK_SECONDS / self.numpy_seconds)
        self._arrays = [array for _, array in leaves(self.state)]
        self._loop: Executable | None = None
        self._gaps_tried: set[bool] = set()

    @property
    def short_rows(self) -> int:
        """The most rows for which ``backend="auto"`` stays on NumPy; 0 if there is no choice."""
        if self.algorithm.backend != "auto" or not can_compile():
            return 0
        return math.ceil(WORTH_COMPILING_SECONDS / self.row_cost) - 1

    @property
    def mark_seconds(self) -> float:
        """How much work a snapshot should stand for, if taking it is to cost only a few percent."""
        return min(2e-8 * sum(array.nbytes for array in self._arrays), 2.0)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loop": None}

    def choose_backend(
        self, backend: Backend, n_rows: float, sample: Batch | None = None
    ) -> Executable:
        """Make the loop ready for a stream that is known to reach ``n_rows``.

        A model that is compiled for the first time is tried on the ``sample`` of that stream.
        """
        algorithm = self.algorithm
        self._loop = algorithm._time_loop(
            algorithm._kernel(self.opening, self.state),
            (self.state, self.rng, new_chunk(self.opening.rows(0, 1), 0, np.nan, False, 0)),
            backend,
            f"{type(algorithm).__name__} for {type(algorithm.model).__name__}",
            n_rows * self.row_cost,
            algorithm.model,
            self.opening if sample is None else sample,
        )
        self.backend = self._loop.backend
        return self._loop

    def share_loop(self, other: "Run") -> bool:
        """Take the loop of the algorithm's other run, if their states are alike; tell if so."""
        if shapes_of(self.state) != shapes_of(other.state):
            return False
        self._loop, self.backend = other.current_loop(), other.backend
        return True

    def current_loop(self) -> Executable:
        """Return the loop, made anew after unpickling or if the user's code has changed."""
        if self._loop is not None and self._loop.is_current():
            return self._loop
        backend = "numpy" if self.backend == "numpy" else self.algorithm.backend
        return self.choose_backend(backend, np.inf)

    def next_chunk(self, batch: Batch) -> Chunk:
        """Return the rows that come next in the stream, as the loop takes them."""
        uneven, width = self.algorithm.model.uneven_times, len(self.trace.latest)
        return new_chunk(batch, self.trace.n_seen, self.last_time, uneven, width)

    def check_gaps(self, rows: Batch) -> None:
        """Have the method check the model for each kind of gap in time, when it first comes."""
        for i, gap in odd_gaps(self.algorithm.model, rows, self.last_time).items():
            if (gap == 0.0) not in self._gaps_tried:
                opening = self.opening
                last = opening.size - 1.0 if opening.times is None else opening.times[-1]
                row = rows.rows(i, i + 1)._replace(times=np.array([last + gap]), labels=None)
                data = join([opening, row._replace(y=row.y * np.nan)])
                self.algorithm._check_data(self.state, data)
                self._gaps_tried.add(gap == 0.0)

    def take(self, rows: Batch, max_rows: int | None) -> None:
        """Check and process the rows that come next. After an exception, restore the run."""
        self.check_gaps(rows)
        first = self.trace.n_seen
        while (done := self.trace.n_seen - first) < rows.size:
            self._advance(rows.rows(done, done + self.chunk_size), max_rows)

    def _advance(self, chunk: Batch, max_rows: int | None) -> None:
        """Process a chunk, or as much of it as comes before a pause."""
        first, loop, data = self.trace.n_seen, self.current_loop(), self.next_chunk(chunk)
        self.algorithm._prepare(self.state, chunk.size)
        began = time.perf_counter()
        done, status = loop(self.state, self.rng, data, first, 0, chunk.size)
        if status == PAUSE:
            done += 1
        elif status != OK:
            raise self._failure(self.state, status, first + done, chunk.y[done])
        elif done == self.chunk_size:
            self.chunk_size = self.bounded(next_size(done, time.perf_counter() - began))
        self.remember(chunk := chunk.rows(0, done))
        self.last_time = data.clock[done - 1, 0]
        if status == PAUSE:
            self._pause(first + done, data.rows[done - 1])
        self.trace = self.trace.extended(data.rows[:done], chunk.labels, max_rows)

    def _failure(self, state: Any, status: int, position: int, y: Any) -> FilterError:
        return FilterError(
            f"{type(self.algorithm).__name__} cannot get past step {position}, where y = {y}: "
            f"{self.algorithm._explain(state, status)}",
            position,
        )

    def remember(self, rows: Batch) -> None:
        """Keep rows that have been processed, if the algorithm may want to see them again."""
        if self.stretches:
            *earlier, last = self.stretches
            kept = join([Batch(rows.y, rows.covariates, rows.times, None)])
            self.stretches = (*earlier, last._replace(rows=(*last.rows, kept)))

    def _pause(self, position: int, row: Array) -> None:
        stretches, keep = self.stretches, Keep.NEW
        if stretches:
            rows = join([part for stretch in stretches for part in stretch.rows])
            _, first, last_time, _ = stretches[0]
            data = new_chunk(rows, first, last_time, self.algorithm.model.uneven_times, len(row))

            def sweep(state: Any, rng: Rng) -> Array:
                done, status = self.current_loop()(state, rng, data, first, 0, rows.size)
                if status != OK:
                    raise self._failure(state, status, first + done, rows.y[done])
                return np.array(data.rows[-1])

            past = Lookback([stretch.state for stretch in stretches], rows, sweep, self.opening)
            keep = self.algorithm._revise(self.state, past, self.rng, row)
        if keep is Keep.NONE:
            self.stretches = ()
        elif keep is not Keep.ALL:
            new = Stretch(copied(self.state), position, self.last_time)
            self.stretches = (stretches[-1], new) if keep is Keep.LATEST else (new,)

    def bounded(self, size: float) -> int:
        """Return ``size``, or the most rows that one chunk may hold."""
        most = min(self.algorithm._max_chunk, _CHUNK_VALUES // max(len(self.trace.latest), 1))
        return max(1, int(min(size, most)))

    def snapshot(self) -> Snapshot:
        """Return a copy of all that ``take`` changes."""
        arrays = [array.copy() for array in self._arrays]
        return Snapshot(
            arrays, self.rng.bit_generator.state, self.trace, self.last_time, self.stretches
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot."""
        for array, saved in zip(self._arrays, snapshot.arrays):
            array[...] = saved
        self.rng.bit_generator.state = snapshot.rng_state
        self.trace, self.last_time, self.stretches = snapshot[2:]
