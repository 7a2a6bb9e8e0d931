"""One step of SMC², with the state that it works on.

Each of ``N`` weighted particles holds parameters and a filter at those parameters. At each
observation:

1. Take every filter past the observation, which gives its density ``l`` for each particle.
2. Multiply the weights by ``l``. If that would leave too few particles with weight, multiply by a
   power of ``l`` that does not, and come back for the rest after 4. The evidence is the product of
   the weights' sums.
3. If the effective sample size is above the threshold, the step is done. If not, resample.
4. Make Metropolis moves. A proposal is judged by a new filter, run over all the data so far.

Before 4, the noise of particle filters is measured. If it is too large they get more particles, and
the sampler goes through the data again from the prior. That is exact, and unlike the paper's
exchange of the old filters for new ones, it puts no noise into the weights.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Numeric, Rng
from thetastream.data.batch import Batch, deepened
from thetastream.estimators.bayes import history
from thetastream.estimators.bayes.lineage import LEAST_DIVERSITY
from thetastream.estimators.bayes.priors import Laws
from thetastream.estimators.bayes.smc2 import noise
from thetastream.estimators.bayes.smc2.engines import Engine, Filters, take
from thetastream.estimators.bayes.smc2.moves import move
from thetastream.estimators.bayes.smc2.target import Target, ruled_out
from thetastream.estimators.bayes.starting import SeriesStart, series_start
from thetastream.filters.particle.parameter_particles import (
    ParameterParticles,
    new_parameter_particles,
)
from thetastream.filters.particle.step import IMPOSSIBLE, equalize, reweight
from thetastream.filters.particle.swarm import Swarm, new_swarm, note_dropped
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import as_rows, reorder
from thetastream.numerics.resampling import systematic
from thetastream.numerics.state import Record, record
from thetastream.numerics.weights import normalize, weighted_mean
from thetastream.streaming.loop import OK, Chunk, new_chunk

FULL = 2  # a status: there is no room for another row
_GROWN = -1  # another: the filters have more particles, and must start again
# Tempering keeps the effective sample size above this share of the threshold.
_FLOOR = 0.7
_MOST_STAGES, _MOST_NOISY_STAGES = 300, 5
# Moves that work keep the diversity above this share of the particles.
_LEAST_SHARE = 0.05


class Growing(NamedTuple):
    """The parts of the state whose sizes change. A step replaces them, and overwrites nothing."""

    data: Chunk  # every row so far, and spare room
    filters: Filters


class SMC2State(NamedTuple):
    swarm: Swarm  # the particles' weights; ``x`` is the mean of each one's filter
    particle_params: ParameterParticles
    moments: history.ParameterMoments
    series: SeriesStart
    present: Array  # the state's means, and then its variances
    scalars: Record
    # One reference to a ``Growing``. The shell's copy of it is all that a roll-back needs.
    growing: Any


def hold(growing: Growing) -> Any:
    """Return the array that refers to the growing parts."""
    cell = np.empty(1, dtype=object)
    cell[0] = growing
    return cell


def new_state(
    prior: Laws,
    theta: Array,
    shape: tuple[int, ...],
    opening: Batch,
    levels: tuple[float, ...],
    resample_threshold: float,
    rng: Rng,
) -> SMC2State:
    """Return particles at the draws ``theta``, which have no filters yet."""
    n = theta.shape[1]
    swarm = new_swarm(shape, n, resample_threshold)
    swarm.scalars[0]["age"], swarm.scalars[0]["collapse_ess"] = 1, 0.0  # diversity judges collapse
    particle_params = new_parameter_particles(prior.space, theta, prior.fixed, n)
    scalars = record(
        size=0,  # the particles in each filter; 0 for an exact one
        is_tuned=False,
        grown_at=0,
        next_search=0,  # the step before which no larger size is tried
        n_moves=0,  # after each resampling; 0 for as many as are needed
        jump_share=0.9,
        walk_scale=2.0 / math.sqrt(max(len(prior.chart.names), 1)),
        worth=1.0,  # the diversity as a share of the effective sample size
        first_collapse=-1,
        collapsed_to=0.0,
        is_noisy=False,  # then there is a warning, and little time is spent on moves
        first_noisy=-1,
        noise=0.0,
        noisy_size=0,
        was_capped=False,
        seed=int(rng.integers(2**62)),  # of the states in a result's sample
    )
    return SMC2State(
        swarm,
        particle_params,
        history.new_parameter_moments(swarm, particle_params, levels),
        series_start(None, opening, uneven=False),
        np.zeros(2 * math.prod(shape)),
        scalars,
        hold(Growing(with_room(new_chunk(opening, 0, np.nan, False, 0), 0), None)),
    )


def with_room(data: Chunk, n_rows: int) -> Chunk:
    """Return a copy of the data's first rows, in arrays of ``n_rows``."""
    copy = Chunk(*(np.zeros((n_rows, *array.shape[1:])) for array in data))
    for new, old in zip(copy, data):
        new[: len(old)] = old[:n_rows]
    return copy


def diversity(state: SMC2State) -> float:
    """Return how many independent draws the particles are worth."""
    return max(float(state.scalars[0]["worth"] * state.swarm.scalars[0]["ess"]), 1.0)


class Sampler(NamedTuple):
    """The algorithm, which runs in Python. ``loop`` is a bank's time loop, on either back end."""

    prior: Laws
    engine: Engine
    loop: Callable[..., Any]
    most_size: Callable[[Filters], int]
    most_rows: Callable[[Chunk], int]

    def advance(self, state: SMC2State, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        """Take in one observation, and fill its row of the trace."""
        data, filters = state.growing[0]
        if step.t >= self.most_rows(data):
            return FULL
        if step.t < len(state.series.head):
            state.series.head[step.t] = y
        if step.t >= len(data.y):
            data = with_room(data, min(2 * step.t + 64, self.most_rows(data)))
        if len(step.u) > data.covariates.shape[1]:  # a table's row, with the most sub-steps yet
            data = data._replace(covariates=deepened(data.covariates, len(step.u)))
        data.y[step.t], data.clock[step.t] = y, (step.time, step.dt)
        data.covariates[step.t, : len(step.u)] = step.u
        state.growing[0] = Growing(data, filters)

        def sweep(bank: Any, start: int, stop: int) -> None:
            for first in range(start, stop, 1024):  # Ctrl-C acts between two calls
                self.loop(bank, rng, data, 0, first, min(first + 1024, stop))

        t = step.t
        while t <= step.t:
            status = self._take_in(state, Target(self.prior, self.engine, sweep, t, 0.0), rng)
            if status == IMPOSSIBLE:
                return status
            t = self._restart(state, rng) if status == _GROWN else t + 1
        self._write_row(state, row)
        return OK

    def _take_in(self, state: SMC2State, target: Target, rng: Rng) -> int:
        swarm, s, t = state.swarm, state.scalars[0], target.t
        data, filters = state.growing[0]
        filters = self.engine.run(target.sweep, state.particle_params.theta, filters, t, t + 1)
        if n_dropped := int(self.engine.n_dropped(filters)[swarm.weights > 0.0].sum()):
            note_dropped(swarm, n_dropped, t)
        n, least_ess = len(swarm.weights), swarm.scalars[0]["least_ess"]
        for stage in range(1, _MOST_STAGES + 1):
            terms, rest = ruled_out(filters.terms), 1.0 - target.power
            is_last = stage >= (_MOST_NOISY_STAGES if s["is_noisy"] else _MOST_STAGES)
            may_temper = self.prior.free and not is_last and diversity(state) >= LEAST_DIVERSITY
            share = _share(swarm, rest * terms, _FLOOR * min(least_ess, n)) if may_temper else 1.0
            swarm.log_weights[:] += share * rest * terms
            if reweight(swarm, t) == IMPOSSIBLE:
                swarm.scalars[0]["n_invalid"] = n_dropped
                return IMPOSSIBLE
            target = target._replace(power=1.0 if share == 1.0 else target.power + share * rest)
            _note_diversity(state, t)
            if swarm.scalars[0]["ess"] < least_ess or share < 1.0:
                before = diversity(state)
                filters = _resampled(state, filters, rng)
                if self.prior.free:
                    if self._has_grown(state, target, filters):
                        return _GROWN
                    left = move(target, state.particle_params, filters, state.scalars, rng)
                    # Copies that have not parted keep their share of the earlier error.
                    s["worth"] = 1.0 / (1.0 + left * left * (n / before - 1.0))
            if share == 1.0:
                break
        state.growing[0] = Growing(data, filters)
        return OK

    def _has_grown(self, state: SMC2State, target: Target, filters: Filters) -> bool:
        """Choose a larger size if the filters need one and can have it, or else note the noise."""
        s, theta, t = state.scalars[0], state.particle_params.theta, target.t
        if not s["size"] or t < s["grown_at"]:
            return False
        most = min(self.most_size(filters), noise.LAST_SIZE) if s["is_tuned"] else s["size"]
        found = noise.variance(target, theta, filters, s["size"], roughly=not s["is_tuned"])
        if found > noise.TOLERATED and t >= s["next_search"]:
            size = noise.better_size(target, theta, filters, s["size"], found, most)
            if size > s["size"]:
                s["size"], s["grown_at"], s["is_noisy"] = size, t, False
                return True
            if found > noise.EXCESSIVE:
                s["next_search"] = t + 1 + t // 4
        s["is_noisy"] = found > noise.EXCESSIVE
        is_capped = s["is_tuned"] and s["size"] >= most and found > noise.TOLERATED
        if (s["is_noisy"] or is_capped) and s["first_noisy"] < 0:
            s["first_noisy"], s["noise"], s["noisy_size"] = t, found, s["size"]
            s["was_capped"] = is_capped
        return False

    def _restart(self, state: SMC2State, rng: Rng) -> int:
        """Go back to the prior, and return the step that comes next."""
        swarm, s, (data, filters) = state.swarm, state.scalars[0], state.growing[0]
        n = len(swarm.weights)
        drawn = new_parameter_particles(
            self.prior.space, self.prior.draw(n, rng), self.prior.fixed, n
        )
        state.particle_params.z[...], state.particle_params.theta[...] = drawn.z, drawn.theta
        swarm.scalars[0]["loglik"], swarm.scalars[0]["n_dropped"], s["worth"] = 0.0, 0, 1.0
        state.growing[0] = Growing(data, self.engine.blank(filters, n, s["size"]))
        return 0

    def _write_row(self, state: SMC2State, row: Array) -> None:
        swarm = state.swarm
        means, variances = self.engine.moments(state.growing[0].filters)
        as_rows(swarm.x)[...] = means.T
        history.measure(state.moments, state.particle_params, swarm.weights)
        history.write_row(swarm, state.particle_params, state.moments, diversity(state), row)
        for j, within in enumerate(variances.T, len(row) - means.shape[1]):
            row[j] = np.inf if np.isnan(row[j]) else row[j] + weighted_mean(swarm.weights, within)
        state.present[:] = row[-len(state.present) :]


def _share(swarm: Swarm, terms: Array, least_ess: float) -> float:
    """Return the share of the log densities that the weights can take and keep ``least_ess``."""
    weights = np.empty(len(terms))

    def is_bearable(share: float) -> bool:
        return normalize(swarm.log_weights + share * terms, weights)[1] >= least_ess

    if is_bearable(1.0) or terms.max() == -np.inf:
        return 1.0
    low, high = -700.0, 0.0  # logarithms: a vague prior can need a very small share
    for _ in range(20):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if is_bearable(math.exp(middle)) else (low, middle)
    return math.exp(low)


def _resampled(state: SMC2State, filters: Filters, rng: Rng) -> Filters:
    swarm = state.swarm
    systematic(swarm.weights, rng, swarm.ancestors)
    reorder(state.particle_params.z, swarm.ancestors)
    reorder(state.particle_params.theta, swarm.ancestors)
    equalize(swarm)
    return take(filters, swarm.ancestors)


def _note_diversity(state: SMC2State, t: int) -> None:
    s = state.scalars[0]
    least = max(LEAST_DIVERSITY, _LEAST_SHARE * len(state.swarm.weights))
    is_exact = not (s["size"] or len(state.particle_params.z))
    if diversity(state) < least and s["first_collapse"] < 0 and not is_exact:
        s["first_collapse"], s["collapsed_to"] = t, diversity(state)
