"""Unbiased estimates of the likelihood, from a particle filter whose size can be tuned."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Rng
from thetastream.errors import FilterError
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm, explain_impossible
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.protocols import Step
from thetastream.streaming.loop import OK
from thetastream.streaming.passes import Sweep

FEWEST_PARTICLES = 50
_N_REPEATS = 24
# Near the most efficient variance of the log-likelihood (Doucet and others, 2015).
_TARGET_VARIANCE = 1.0


class Work(NamedTuple):
    theta: Array
    constants: Array
    swarm: Swarm


def filter_step(spec: SwarmSpec, space: ParameterSpace) -> Kernel:
    """Return the step of a filter that records nothing but its likelihood."""
    resample, propagate = spec.kernels()
    unpack = space.unpack

    def advance(work: Work, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        p = unpack(work.theta, work.constants)
        resample(work.swarm, y, p, step, rng)
        status: int = propagate(work.swarm, y, p, step, rng)
        return status

    return advance


@dataclasses.dataclass
class Likelihood:
    """Runs of one filter over one series. ``shape`` is that of a particle's state."""

    spec: SwarmSpec
    space: ParameterSpace
    shape: tuple[int, ...]
    sweep: Sweep

    def run(self, theta: Array, rng: Rng) -> Swarm:
        """Return the last swarm, whose ``loglik`` is -inf if every particle died."""
        return self._run(theta, rng)[0]

    def loglik(self, theta: Array, rng: Rng) -> float:
        """Return one estimate."""
        return float(self.run(theta, rng).scalars[0]["loglik"])

    def failure(self, theta: Array, rng: Rng) -> FilterError:
        """Return the error for a chain that found no start, of which ``theta`` was one."""
        swarm, step, status = self._run(theta, rng)
        where = format_values(self.space.mapping(theta))
        if status == OK:
            return FilterError(
                f"PMMH found no start with a positive prior density and likelihood; it tried "
                f"{where} among others. Pass another start=, or more particles."
            )
        return FilterError(
            f"PMMH found no start that gets past the data. At step {step}, where y = "
            f"{self.sweep.data.y[step]}: {explain_impossible(swarm, where)}",
            step,
        )

    def variance(self, theta: Array, rng: Rng) -> float:
        """Return the variance of the estimates, over repeats at each column of ``theta``."""
        repeats = max(3, math.ceil(_N_REPEATS / theta.shape[1]))
        values = np.array(
            [[self.loglik(column, rng) for _ in range(repeats)] for column in theta.T]
        )
        return float(values.var(axis=1, ddof=1).mean()) if np.isfinite(values).all() else np.inf

    def tune(self, theta: Array, most: int, rng: Rng) -> None:
        """Change the number of particles, so as to bring the variance near its target."""
        growth = min(self.variance(theta, rng) / _TARGET_VARIANCE, 4.0)
        wanted = max(math.ceil(self.spec.n_particles * growth), FEWEST_PARTICLES)
        self.spec = dataclasses.replace(self.spec, n_particles=min(wanted, most))

    def _run(self, theta: Array, rng: Rng) -> tuple[Swarm, int, int]:
        swarm = self.spec.init(self.shape)
        return swarm, *self.sweep(Work(theta.copy(), self.space.constants.copy(), swarm), rng)
