"""Tune the perturbations' covariance Σ by fixed-lag EM (Lindström, 2013)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._options import one_of, real_number, whole_number
from thetastream._types import Array, Flags
from thetastream.numerics.state import Record, record
from thetastream.numerics.weights import weighted_mean


class Increments(NamedTuple):
    """Each particle's latest parameter steps, divided by their size so that their prior is Σ."""

    ring: Array  # (lag + 1, f, n); it has no slots if Σ is not tuned
    squares: Array  # the sum of the smoothed outer products of the steps that have left the ring
    scalars: Record


def new_increments(first: Array, lag: int | None, first_share: float) -> Increments:
    """Return a ring whose first step is ``first`` plus ``first_share`` times an ordinary one."""
    ring = np.zeros((0 if lag is None else lag + 1, *first.shape))
    ring[:1] = first
    return Increments(ring, np.zeros((len(first),) * 2), record(first_share=float(first_share)))


def remember(increments: Increments, weights: Array, n_steps: int) -> None:
    """After ``n_steps`` steps, add the one that has now been followed by ``lag`` observations."""
    ring = increments.ring
    if n_steps >= len(ring):
        _add_squares(increments.squares, ring[n_steps % len(ring)], weights)


def _add_squares(squares: Array, steps: Array, weights: Array) -> None:
    for j in range(len(steps)):
        for k in range(j + 1):
            squares[j, k] += weighted_mean(weights, steps[j] * steps[k])
            squares[k, j] = squares[j, k]


@dataclass(frozen=True)
class Tuning:
    """The checked options of Σ tuning. A ``form`` of None leaves Σ as it is."""

    form: str | None
    lag: int
    shrinkage: float

    def __post_init__(self) -> None:
        one_of("tune", self.form, (None, "plain", "normalized"))
        object.__setattr__(self, "lag", whole_number("tune_lag", self.lag, 0))
        real_number("tune_shrinkage", self.shrinkage, 0.0, 1.0, "(]")

    def update(
        self, increments: Increments, weights: Array, n_steps: int, original: Array, walks: Flags
    ) -> Array:
        """Return the next Σ from a finished pass. Only the block of walking parameters changes."""
        ring, squares = increments.ring, increments.squares.copy()
        for number in range(max(0, n_steps - self.lag), n_steps):
            _add_squares(squares, ring[number % len(ring)], weights)
        block = np.ix_(walks, walks)
        tuned = (1.0 - self.shrinkage) * squares[block] / n_steps + self.shrinkage * original[block]
        if self.form == "normalized":
            tuned *= np.linalg.norm(original[block], 2) / np.linalg.norm(tuned, 2)
        cov: Array = original * np.outer(~walks, ~walks)
        cov[block] = tuned
        return cov
