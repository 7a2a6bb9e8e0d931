"""Measure the bias that the particles leave in online EM, by a twin with another number of them.

EM multiplies a small bias of the statistics by a factor that is not known, and is large where EM
is slow. So the twin is a whole estimator, which settles at its own biased parameters.

1. The twin has the same data, start and averaging rule, and a quarter of the particles. It draws
   from a stream of its own, so the estimate is the same without it.
2. The difference between the two iterates is summed in blocks, which merge in pairs as they fill.
   Each swarm's strain, one over its effective sample size, is summed too.
3. The bias is taken to grow as a power of the strain. That turns the mean difference over the last
   three quarters of the run into a bias, which gets a note if it is neither noise nor slight.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Rng
from thetastream.backend.forms import short_loops
from thetastream.estimators.em.parts import READY, ParticleSource
from thetastream.filters.particle.debiased import DebiasedSpec
from thetastream.filters.particle.step import SwarmSpec
from thetastream.models.domains import Interval
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import add_to, assign, fill, is_missing
from thetastream.numerics.rng_state import branched, get_rng_state, set_rng_state
from thetastream.numerics.state import Record, record
from thetastream.streaming.loop import OK

short_loops(__name__)

_N_BLOCKS, _FEWEST_BLOCKS = 64, 12
# The powers of step 3, for a plain and a debiased filter, as measured against exact answers.
_PLAIN_POWER, _DEBIASED_POWER = 0.85, 1.5
# A difference counts from this many standard errors, and a bias from this share of its scale.
_N_ERRORS, _SLIGHT = 3.0, 0.03
# Where EM is slow, early noise leaves a lasting difference that looks like bias. Over T steps the
# bias adds up as T times the strain and the noise as sqrt(T), so their ratio must reach this.
_LEAST_SIGNAL = 1.5


class Twin(NamedTuple):
    theta: Array
    source: Any
    averaging: Any
    blocks: Array  # sums of the twin's iterate less the main one, ``width`` updates to a row
    strains: Array  # the twin's sum and the main one's
    scalars: Record


def twin_size(n_particles: int) -> int:
    """Return the twin's number of particles. A quarter of a small swarm would say little."""
    return n_particles // 4 if n_particles >= 100 else 200


def twin_source(source: ParticleSource) -> ParticleSource:
    """Return the twin's source. It can share the main one's kernel, which holds no sizes."""
    n = twin_size(source.spec.n_particles)
    return source.with_spec(dataclasses.replace(source.spec, n_particles=n))


def new_twin(theta: Array, source: Any, averaging: Any) -> Twin:
    """Return the twin before the first observation, from its parts' states."""
    blocks, scalars = np.zeros((_N_BLOCKS, len(theta))), record(count=0, width=1, failed_at=-1)
    return Twin(theta.copy(), source, averaging, blocks, np.zeros(2), scalars)


def with_twin(iterate: Kernel, kind: ParticleSource) -> Kernel:
    """Return the kernel that runs ``iterate`` for the twin and then for the estimator."""
    swarm_of, latest_ess = kind.swarm_getter(), kind.spec.latest_ess()

    def update(state: Any, y: Numeric, step: Step, rng: Rng) -> int:
        twin, status, observed = state.twin, OK, not is_missing(y)
        s, main_stream = twin.scalars[0], get_rng_state(rng)
        set_rng_state(rng, branched(main_stream))
        for is_main in range(0 if s["failed_at"] < 0 else 1, 2):  # a loop compiles it only once
            if is_main:
                set_rng_state(rng, main_stream)
            source = state.source if is_main else twin.source
            averaging = state.averaging if is_main else twin.averaging
            theta = state.theta if is_main else twin.theta
            status = iterate(source, averaging, theta, state, y, step, rng)
            if status <= OK and observed:
                twin.strains[is_main] += 1.0 / latest_ess(swarm_of(source))
            elif status > OK and not is_main:
                s["failed_at"] = step.t
        if status == READY:
            add_difference(twin.blocks, twin.scalars, twin.theta - state.theta)
        return status

    return update


def add_difference(blocks: Array, scalars: Record, difference: Array) -> None:
    """Add a difference to the block in hand, first making room if all are full."""
    s = scalars[0]
    if s["count"] == s["width"] * _N_BLOCKS:
        s["width"] *= 2
        for i in range(_N_BLOCKS):
            if 2 * i < _N_BLOCKS:
                assign(blocks[i], blocks[2 * i] + blocks[2 * i + 1])
            else:
                fill(blocks[i], 0.0)
    add_to(blocks[s["count"] // s["width"]], difference)
    s["count"] += 1


def measured_bias(twin: Twin, spec: SwarmSpec, n_observed: int) -> Array:
    """Return each parameter's bias by step 3, or zero where it cannot be told from noise."""
    s = twin.scalars[0]
    n_full = s["count"] // s["width"]
    if n_full < _FEWEST_BLOCKS or twin.strains[1] < _LEAST_SIGNAL * math.sqrt(n_observed):
        return np.zeros(len(twin.theta))
    mean, error = _mean_and_error(twin.blocks[n_full // 4 : n_full] / s["width"])
    power = _DEBIASED_POWER if isinstance(spec, DebiasedSpec) else _PLAIN_POWER
    ratio = (twin.strains[0] / twin.strains[1]) ** power
    # Two swarms that both collapse are about equally strained, and then give only a lower bound.
    is_smaller = twin_size(spec.n_particles) < spec.n_particles
    ratio = max(ratio, 1.5) if is_smaller else min(ratio, 1.0 / 1.5)
    return np.where(np.abs(mean) > _N_ERRORS * error, mean / (ratio - 1.0), 0.0)


def _mean_and_error(values: Array) -> tuple[Array, Array]:
    """Return the mean of each column, and its standard error if the column is an AR(1) series."""
    n, mean = len(values), values.mean(axis=0)
    size = np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    deviations = (values - mean) / size
    squares, products = (deviations**2).sum(axis=0), (deviations[1:] * deviations[:-1]).sum(axis=0)
    rho = np.maximum(products, 0.0) / np.maximum(squares, np.finfo(float).tiny)
    rho = np.minimum(rho + (1.0 + 3.0 * rho) / n, 0.99)  # a short series understates it
    return mean, size * np.sqrt(squares / (n * (n - 1)) * (1.0 + rho) / (1.0 - rho))


def _scale(value: float, domain: Interval) -> float:
    """Return the size beside which a bias is slight or not: sqrt(1 - phi**2) or sigma, say."""
    rooms = [room for room in (value - domain.lower, domain.upper - value) if room < np.inf]
    return math.prod(rooms) ** (1.0 / len(rooms)) if rooms else min(abs(value), 1.0)


def bias_notes(
    twin: Twin,
    spec: SwarmSpec,
    n_observed: int,
    params: Mapping[str, float],
    domains: Mapping[str, Interval],
) -> list[str]:
    """Return one note for all the parameters that the particles bias, or none."""
    n, failed_at = spec.n_particles, twin.scalars[0]["failed_at"]
    remedy = "Use more particles" + ("." if isinstance(spec, DebiasedSpec) else ", or debias=True.")
    if failed_at >= 0:
        return [
            f"The estimate may be biased by having only {n} particles: the run with "
            f"{twin_size(n)} that measures this could not get past step {failed_at}. {remedy}"
        ]
    sizes = [
        f"{name} is about {abs(bias):.2g} too {'high' if bias > 0.0 else 'low'}"
        for (name, value), bias in zip(params.items(), measured_bias(twin, spec, n_observed))
        if abs(bias) > _SLIGHT * _scale(value, domains[name])
    ]
    note = (
        f"The estimate is biased by having only {n} particles, which more data will not mend: "
        f"{', '.join(sizes)}. That is judged from a run with {twin_size(n)}, and can be out by a "
        f"factor of 2 or 3. {remedy}"
    )
    return [note] if sizes else []
