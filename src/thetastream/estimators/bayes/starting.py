"""The first particles of a Bayesian filter, from laws or from an earlier posterior."""

import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Rng
from thetastream.data.batch import Batch
from thetastream.errors import DataError, ParameterError
from thetastream.estimators.bayes.lineage import Lineage, new_lineage
from thetastream.estimators.bayes.priors import Draws, Laws
from thetastream.estimators.bayes.sample import HEAD_SIZE, WeightedSample
from thetastream.filters.particle.parameter_particles import (
    ParameterParticles,
    new_parameter_particles,
    probe_parameter_particles,
)
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm
from thetastream.models.protocols import Step
from thetastream.models.uneven import check_gaps
from thetastream.numerics.resampling import systematic
from thetastream.numerics.state import Record, record
from thetastream.streaming.reader import example


class SeriesStart(NamedTuple):
    """Where the series began, which may be before this filter's first observation."""

    head: Array  # the series' first observations
    scalars: Record


def check_particle_memory(spec: SwarmSpec, prior: Laws | Draws, shape: tuple[int, ...]) -> None:
    """Refuse more particles than there is memory for, with room for a method's own arrays."""
    spec.check_memory(math.prod(shape), 11.0 + 2 * len(prior.space.names))


def earlier_run(prior: Laws | Draws) -> WeightedSample | None:
    """Return the posterior whose series a filter goes on with, if its prior is one."""
    return None if isinstance(prior, Laws) or prior.sample.states is None else prior.sample


def first_particles(
    spec: SwarmSpec, prior: Laws | Draws, opening: Batch, memory: float, rng: Rng
) -> tuple[Swarm, ParameterParticles, Lineage, SeriesStart]:
    """Return equally weighted particles; ``memory`` is the length of the lineage's eras."""
    n, sample, chosen = spec.n_particles, None, np.arange(spec.n_particles)
    if isinstance(prior, Laws):
        theta, families = prior.draw(n, rng), chosen
    else:
        sample = prior.sample
        systematic(sample.weights, rng, chosen)
        theta = prior.theta[:, chosen]
        families = np.unique(theta, axis=1, return_inverse=True)[1].ravel()
    shape = probe_parameter_particles(
        spec.model, prior.space.median(theta), *example(opening), spec.functions
    )
    check_gaps(spec.model, prior.space.named(prior.space.median(theta)), opening, spec.functions)
    check_particle_memory(spec, prior, shape)
    swarm = spec.init(shape)
    earlier = earlier_run(prior)
    if earlier is not None:
        if earlier.states.shape[:-1] != shape:
            raise ParameterError(
                f"The prior's states have shape {earlier.states.shape}, but {prior.space.owner} "
                f"needs {(*shape, len(earlier.weights))}. Was the sample made for another model?"
            )
        swarm.x[...] = earlier.states[..., chosen]
        swarm.scalars[0]["age"] = max(earlier.n_observations, 1)
    n_seen, size = (sample.n_observations, sample.effective_size) if sample else (0, None)
    lineage = new_lineage(families.astype(np.float64), memory, n_seen, size or np.inf)
    series = series_start(earlier, opening, spec.model.uneven_times)
    return swarm, new_parameter_particles(prior.space, theta, prior.fixed, n), lineage, series


def series_start(earlier: WeightedSample | None, opening: Batch, uneven: bool) -> SeriesStart:
    """Return where the series began: with these data, or with those of an earlier posterior."""
    head = np.full((HEAD_SIZE, opening.y[0].size), np.nan)
    if earlier is None:
        return SeriesStart(head, record(offset=0, time_offset=0.0, first_dt=0.0 if uneven else 1.0))
    offset, first_dt = earlier.n_observations, 1.0
    if earlier.head is not None and earlier.head.shape == head.shape:
        head[...] = earlier.head
        _refuse_repeat(head[:offset], opening, offset)
    last_time = earlier.last_time
    if last_time is None and opening.timed_by_index and opening.local_times is None:
        last_time = offset - 1.0  # the index goes on counting the rows
    if last_time is not None and opening.times is not None:
        gap = float(opening.times[0]) - last_time
        if gap <= 0.0:
            raise DataError(
                f"The prior is a posterior at time {last_time:g}, but the data begin at "
                f"{opening.times[0]:g}. Pass only the observations that come after it."
            )
        first_dt = gap if uneven else 1.0
    elif uneven and (last_time is None) != (opening.times is None):
        raise DataError("Give times with both the prior's observations and these, or with neither.")
    time_offset = float(offset) if opening.times is None else 0.0
    return SeriesStart(head, record(offset=offset, time_offset=time_offset, first_dt=first_dt))


def _refuse_repeat(head: Array, opening: Batch, offset: int) -> None:
    # Counts can repeat by chance, so a match must involve several different values.
    telling = len(np.unique(head[~np.isnan(head)])) >= 5
    if telling and np.array_equal(opening.y[: len(head)].ravel(), head.ravel(), equal_nan=True):
        raise DataError(
            f"The prior is a posterior after {offset} observations, and these data begin with the "
            f"same values, which would count twice. Pass y[{offset}:]."
        )


def in_series(series: SeriesStart, step: Step) -> Step:
    """Return a step as counted from the start of the series."""
    s = series.scalars[0]
    dt = s["first_dt"] if step.t == 0 else step.dt
    return Step(step.t + s["offset"], dt, step.u, step.time + s["time_offset"])
