"""The time loop that drives every algorithm's step over a chunk of data."""

from typing import Any

import numpy as np

from thetastream._types import Array, Kernel, Rng
from thetastream.data.batch import Batch, clock
from thetastream.models.protocols import Step
from thetastream.numerics.state import borrowed

# A step returns OK, or a positive code of its own that says why it failed.
OK = 0


def time_loop(advance: Kernel) -> Kernel:
    """Return the loop over ``advance(state, y, step, rng, row) -> status``.

    The loop takes ``(state, rng, rows, *loop_data(...))`` and returns how many steps succeeded,
    and the status of the last one tried.
    """

    def loop(
        state: Any, rng: Rng, rows: Array, first: int, y: Array, covariates: Array, table: Array
    ) -> tuple[int, int]:
        state, rows, y, covariates = borrowed((state, rows, y, covariates))
        for i in range(len(y)):
            step = Step(first + i, table[i, 1], covariates[i], table[i, 0])
            status = advance(state, y[i], step, rng, rows[i])
            if status != OK:
                return i, status
        return len(y), OK

    return loop


def loop_data(
    batch: Batch, first: int, previous_time: float, uneven: bool
) -> tuple[int, Array, Array, Array]:
    """Return a batch as the loop's last arguments: contiguous copies, always of the same types."""
    return (
        first,
        np.array(batch.y, order="C"),
        np.array(batch.covariates, order="C"),
        clock(batch.times, first, batch.size, previous_time, uneven),
    )
