"""The time loop that drives every algorithm's step over a chunk of data."""

from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Backend, Kernel, Rng
from thetastream.backend.executable import Executable
from thetastream.backend.selection import prepare
from thetastream.data.batch import Batch, clock
from thetastream.models.base import Model
from thetastream.models.comparison import Comparison
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step
from thetastream.numerics.state import leaves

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
    advance: Kernel,
    examples: tuple[Any, Rng, Chunk],
    backend: Backend,
    label: str,
    cost: float,
    model: Model,
    data: Batch,
) -> Executable:
    """Return the loop over ``advance(state, y, step, rng, row) -> status``, ready to run.

    The loop takes ``(state, rng, chunk, first, start, stop)``, the first three like ``examples``,
    and goes over the rows from ``start`` to ``stop`` of a chunk that begins at position ``first``.
    It returns the row that it reached, and the status of the last step tried. ``cost`` is the
    whole job's, in seconds on NumPy. A ``model`` that is new to the compiler is tried on ``data``.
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
    trial = Comparison(model, _parameters_in(examples[0], model), data)
    return prepare(
        loop, arguments, backend, label=label, numpy_seconds=cost, tables=(0, 2), trial=trial
    )


def _parameters_in(state: Any, model: Model) -> Array:
    """Return a state's ``theta``, which may be each particle's, or the first of its bank."""
    space, found = ParameterSpace(model), []
    for path, array in leaves(state):
        field = path.rpartition(".")[2]
        theta = array[0] if field in ("thetas", "bank") and array.ndim == 2 else array
        if field in ("theta", "thetas", "bank") and theta.shape[:1] == (len(space.names),):
            found.append(theta)
    return max(found, key=np.ndim) if found else space.centre()


def next_size(size: int, seconds: float) -> int:
    """Return how many rows to give the loop next, if ``size`` of them took ``seconds``."""
    return max(1, int(size * min(CHUNK_SECONDS / max(seconds, 1e-9), 8.0)))
