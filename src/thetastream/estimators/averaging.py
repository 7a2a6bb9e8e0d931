"""Average statistics in batches, or by a schedule of step sizes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Kernel
from thetastream.backend.forms import loop_form, short_loops
from thetastream.estimators.parts import Averaging
from thetastream.models.parameters import Constraints
from thetastream.numerics.arrays import add_to, assign, fill
from thetastream.numerics.state import Record, record
from thetastream.schedules import step_sizes

short_loops(__name__)

# The most statistics that one chunk of data may bring.
MAX_CHUNK = 2048


def blend(average: Array, new: Array, step_size: float) -> None:
    """Move a running average towards a new vector: ``(1 - step_size) average + step_size new``."""
    average *= 1.0 - step_size
    average += step_size * new


@loop_form(blend)
def _blend(average: Array, new: Array, step_size: float) -> None:
    for i in range(len(average)):
        average[i] = average[i] * (1.0 - step_size) + step_size * new[i]


class BatchState(NamedTuple):
    total: Array
    step_sizes: Array
    scalars: Record


class Batches(Averaging):
    """Apply Λ to the mean of each ``batch_size`` statistics, and then forget them."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size = whole_number("batch_size", batch_size, 2)

    def init(self, theta: Array, size: int) -> BatchState:
        steps = np.full(len(theta), 1.0 / self.batch_size)
        return BatchState(np.zeros(size), steps, record(count=0, batch_size=self.batch_size))

    def kernel(self, maximize: Kernel) -> Kernel:
        def absorb(state: BatchState, flat: Array, theta: Array, constraints: Constraints) -> bool:
            s = state.scalars[0]
            add_to(state.total, flat)
            s["count"] += 1
            if s["count"] % s["batch_size"] != 0:
                return False
            assign(theta, maximize(state.total / s["batch_size"], theta, constraints))
            fill(state.total, 0.0)
            return True

        return absorb

    def delay(self) -> str:
        return f"an update takes batch_size={self.batch_size} of them"

    def maximizations(self, n_free: int) -> float:
        return 1.0 / self.batch_size


class ScheduledState(NamedTuple):
    average: Array
    step_sizes: Array
    upcoming: Array  # the schedule from statistic number first + 1 on
    scalars: Record


class Scheduled(Averaging):
    """Blend statistic ``k`` in with weight ``schedule(k)``, and apply Λ after ``burn_in`` of them.

    The schedule is evaluated in Python, so it may be any function and is never compiled.
    """

    def __init__(self, schedule: Callable[[int], float], burn_in: int) -> None:
        step_sizes(schedule, 1, 1)
        self.schedule = schedule
        self.burn_in = whole_number("burn_in", burn_in, 0)

    def init(self, theta: Array, size: int) -> ScheduledState:
        return ScheduledState(
            np.zeros(size),
            np.full(len(theta), np.nan),
            np.zeros(MAX_CHUNK),
            record(count=0, first=0, burn_in=self.burn_in),
        )

    def prepare(self, state: ScheduledState, n: int) -> None:
        s = state.scalars[0]
        s["first"] = s["count"]
        state.upcoming[:n] = step_sizes(self.schedule, int(s["count"]) + 1, n)

    def kernel(self, maximize: Kernel) -> Kernel:
        def absorb(
            state: ScheduledState, flat: Array, theta: Array, constraints: Constraints
        ) -> bool:
            s = state.scalars[0]
            step_size = state.upcoming[s["count"] - s["first"]]
            s["count"] += 1
            blend(state.average, flat, step_size)
            fill(state.step_sizes, step_size)
            if s["count"] <= s["burn_in"]:
                return False
            assign(theta, maximize(state.average, theta, constraints))
            return True

        return absorb

    def delay(self) -> str:
        return f"the parameters are held for the first burn_in={self.burn_in} of them"
