"""The time loop that drives every algorithm's step over a chunk of data."""

from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Backend, Kernel, Rng
from thetastream.backend.selection import Executable, prepare
from thetastream.data.batch import Batch, clock
from thetastream.models.protocols import Step

# A step returns OK, or a positive code of its own that says why it failed.
OK = 0
# Compiled code cannot be interrupted, so one call of the loop is sized to take about this long.
CHUNK_SECONDS = 0.1


class Chunk(NamedTuple):
    """Data as the loop takes them, and room for the row that each step writes."""

    y: Array
    covariates: Array
    clock: Array  # each row's time, and the time since the row before
    rows: Array


def new_chunk(batch: Batch, first: int, previous_time: float, uneven: bool, width: int) -> Chunk:
    """Return contiguous copies, always of the same types, of a batch from position ``first``."""
    return Chunk(
        np.array(batch.y, order="C"),
        np.array(batch.covariates, order="C"),
        clock(batch.times, first, batch.size, previous_time, uneven),
        np.empty((batch.size, width)),
    )


def time_loop(
    advance: Kernel, examples: tuple[Any, Rng, Chunk], backend: Backend, label: str, cost: float
) -> Executable:
    """Return the loop over ``advance(state, y, step, rng, row) -> status``, ready to run.

    The loop takes ``(state, rng, chunk, first, start, stop)``, the first three like ``examples``,
    and goes over the rows from ``start`` to ``stop`` of a chunk that begins at position ``first``.
    It returns the row that it reached, and the status of the last step tried. ``cost`` is the
    whole job's, in seconds on NumPy.
    """

    def loop(
        state: Any, rng: Rng, chunk: Chunk, first: int, start: int, stop: int
    ) -> tuple[int, int]:
        y, covariates, times, rows = chunk
        for i in range(start, stop):
            step = Step(first + i, times[i, 1], covariates[i], times[i, 0])
            status = advance(state, y[i], step, rng, rows[i])
            if status != OK:
                return i, status
        return stop, OK

    arguments = (*examples, 0, 0, 0)
    return prepare(loop, arguments, backend, label=label, numpy_seconds=cost, tables=(0, 2))


def next_size(size: int, seconds: float) -> int:
    """Return how many rows to give the loop next, if ``size`` of them took ``seconds``."""
    return max(1, int(size * min(CHUNK_SECONDS / max(seconds, 1e-9), 8.0)))
