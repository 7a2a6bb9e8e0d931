"""Hold the latest rows of a stream, and cut blocks and pairs out of them.

Both are segments. A pair is one whose inner observations are missing, and ``z`` burn-in
transitions are ``z`` missing observations in front.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Numeric
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.models.block_proposal import Steps
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import is_missing, store
from thetastream.numerics.state import Record, record

short_loops(__name__)


class Segment(NamedTuple):
    """Room for the longest segment; a shorter one fills the first rows."""

    y: Array
    steps: Steps


class Window(NamedTuple):
    # Ring buffers, in which row t is at t modulo their length.
    y: Array
    covariates: Array
    clock: Array
    segment: Segment
    scalars: Record


@dataclass(frozen=True)
class Splitting:
    """A segment of each length from ``shortest`` to ``longest`` ends at every ``stride``-th row.

    ``option`` names the argument that set the lengths, for messages.
    """

    shortest: int
    longest: int
    stride: int
    ends_only: bool
    option: str

    def setting(self, longest: int) -> str:
        """Return the option as a user would write it to get segments this long."""
        return f"{self.option}={longest - self.ends_only}"

    def states_per_row(self, z: int) -> float:
        """Return how many hidden states the segments have, for each row of the data."""
        n_lengths = self.longest - self.shortest + 1
        return n_lengths * (z + 0.5 * (self.shortest + self.longest)) / self.stride

    def n_rows(self, z: int, n_blocks: int) -> int:
        """Return how far back the segments of ``n_blocks`` consecutive ends reach."""
        return z + self.longest + (n_blocks - 1) * self.stride

    def window(self, opening: Batch, z: int, n_blocks: int, diffuse: bool) -> Window:
        """Return an empty window. With a ``diffuse`` start, leading gaps are cut off."""
        size, n = self.n_rows(z, n_blocks), z + self.longest
        shape, k = opening.y.shape[1:], opening.covariates.shape[1:]
        steps = Steps(np.zeros(n, dtype=np.int64), np.ones(n), np.zeros((n, *k)), np.zeros(n))
        return Window(
            np.full((size, *shape), np.nan),
            np.zeros((size, *k)),
            np.zeros((size, 2)),
            Segment(np.zeros((n, *shape)), steps),
            record(
                shortest=self.shortest,
                longest=self.longest,
                stride=self.stride,
                ends_only=self.ends_only,
                z=z,
                n_blocks=n_blocks,
                diffuse=bool(diffuse),
                n_written=0,  # rows of the latest segment, those after its last value included
                n_linked=0,  # segments cut so far that held two or more observations
            ),
        )


def checked_length(name: str, value: int, least: int) -> int:
    """Return an option that sets the segments' length, unless it is too short."""
    if isinstance(value, int | np.integer) and value == least - 1:
        raise ValueError(
            f"{name}={value} is too short to identify the model: single observations say nothing "
            f"of how the state moves. Use at least {least}."
        )
    return whole_number(name, value, least)


def push(window: Window, y: Numeric, step: Step) -> bool:
    """Take in a row, and tell whether it completes a batch of segments."""
    s, slot = window.scalars[0], step.t % len(window.y)
    store(window.y, slot, y)
    store(window.covariates, slot, step.u)
    window.clock[slot, 0], window.clock[slot, 1] = step.time, step.dt
    return bool((step.t + 1) % (s["stride"] * s["n_blocks"]) == 0)


def cut(window: Window, ring: Array, end: int, length: int) -> int:
    """Copy out the segment that ends at row ``end``, with observations from ``ring``.

    Returns its number of states, or 0 if it has no observation. States after the last observation
    are left out: they do not change the likelihood, and would only slow EM down.
    """
    s, size = window.scalars[0], len(ring)
    y, steps = window.segment.y, window.segment.steps
    first = end - length + 1
    n, n_kept, n_observed = 0, 0, 0
    for t in range(first - s["z"], end + 1):
        # Burn-in from before the data repeats their first covariates and their first time step.
        slot = max(t, 0) % size
        wanted = t in (first, end) or (t > first and not s["ends_only"])
        if wanted and not is_missing(ring[slot]):
            store(y, n, ring[slot])
            n_kept, n_observed = n + 1, n_observed + 1
        elif s["diffuse"] and n == 0:
            continue
        else:
            store(y, n, ring[slot] * np.nan)
        dt = window.clock[max(t, 1) % size, 1]
        steps.t[n], steps.dt[n] = max(t, 0), dt
        steps.time[n] = window.clock[slot, 0] + min(t, 0) * dt
        store(steps.u, n, window.covariates[slot])
        n += 1
    s["n_written"] = n
    if n_observed > 1:
        s["n_linked"] += 1
    return n_kept


def step_at(steps: Steps, i: int) -> Step:
    """Return the step of a segment's row ``i``."""
    return Step(steps.t[i], steps.dt[i], steps.u[i], steps.time[i])
