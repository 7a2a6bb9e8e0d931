"""The perturbed filter: the particle step, with a random walk in every particle's parameters.

At each observation:

1. Resample if the weights call for it, the parameters ``z`` with the states.
2. Step ``z += N(0, size² Σ)``, unless the observation is missing.
3. Move and weight each particle under its own parameters.
4. Gather the filtered mean of ``z``, and if wanted IF1's score and the steps that tune Σ.

One kernel serves IF1, IF2 and EIF, and at no free parameters it is a plain particle filter. What it
gathers is switched by the state, so a model is compiled once for all.
"""

from typing import NamedTuple

import numpy as np

from thetastream._options import one_of
from thetastream._types import Array, Flags, Kernel, Numeric, Rng
from thetastream.estimators.iterated.tuning import Increments, new_increments, remember
from thetastream.filters.particle.parameter_particles import (
    ParameterParticles,
    add_product,
    constrain,
    write_covariance,
    write_mean,
)
from thetastream.filters.particle.step import SwarmSpec, has_own_proposal
from thetastream.filters.particle.swarm import Swarm
from thetastream.models.base import Model
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import add_to, assign, fill, is_missing, reorder
from thetastream.numerics.linalg import ridge_cholesky
from thetastream.numerics.state import Record, record
from thetastream.streaming.loop import OK


class Scoring(NamedTuple):
    """IF1's sum of ``inverse(V) (filtered mean - predicted mean)`` over the walking parameters."""

    walks: Flags
    predicted: Array
    cov: Array
    total: Array
    squares: Array  # the sum of the terms' outer products


class Perturbed(NamedTuple):
    """A perturbed filter within one pass. Vectors have one element for each free parameter."""

    swarm: Swarm
    particle_params: ParameterParticles
    factor: Array  # of Σ, with zero rows for the parameters that do not walk
    mean: Array  # filtered
    mean_total: Array  # summed over the observed steps
    early_mean: Array  # after initial_lag observed steps
    scoring: Scoring
    increments: Increments
    scalars: Record


class GuidedSpec(SwarmSpec):
    """A filter that moves its particles by the model's ``propose``, and needs no look-ahead."""

    @property
    def functions(self) -> list[str]:
        return [*super().functions, "propose"]


def swarm_spec(
    model: Model, n: int, resampling: str, threshold: float, guided: bool, max_memory: float
) -> SwarmSpec:
    """Return a guided filter's options if that is wanted and possible, else a bootstrap one's."""
    one_of("guided", guided, (True, False))
    usable = guided and has_own_proposal(model, "sample_transition")
    return (GuidedSpec if usable else SwarmSpec)(model, n, resampling, threshold, max_memory)


def new_filter(
    swarm: Swarm,
    particle_params: ParameterParticles,
    factor: Array,
    size: float,
    *,
    initial_lag: int = 0,
    scores: bool = False,
    increments: Increments | None = None,
) -> Perturbed:
    """Return a filter whose parameter steps have covariance ``size**2 factor @ factor.T``."""
    f = len(particle_params.z)
    with np.errstate(all="ignore"):
        constrain(particle_params)
    mean = particle_params.z.mean(axis=1)
    return Perturbed(
        swarm,
        particle_params,
        np.array(factor, order="C"),
        mean,
        np.zeros(f),
        mean.copy(),
        Scoring(np.diag(factor) > 0, np.zeros(f), np.zeros((f, f)), np.zeros(f), np.zeros((f, f))),
        increments or new_increments(np.zeros((f, 1)), None, 1.0),
        record(size=float(size), n_observed=0, initial_lag=initial_lag, scores=scores),
    )


def perturbed_step(spec: SwarmSpec, unpack: Kernel) -> Kernel:
    """Return the kernel ``advance(state, y, step, rng, row)``, which leaves ``row`` alone."""
    resample, propagate = spec.kernels()

    def advance(state: Perturbed, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        swarm, particle_params, ring = state.swarm, state.particle_params, state.increments.ring
        s, z = state.scalars[0], particle_params.z
        p = unpack(particle_params.theta, particle_params.constants)
        # In a gap the parameters stand still: with no weights, their variance would only grow.
        learns = len(z) > 0 and not is_missing(y)
        resampled = resample(swarm, y, p, step, rng)
        if resampled:
            reorder(z, swarm.ancestors)
            if len(ring) > 0:
                reorder(ring, swarm.ancestors)
        if learns:
            _walk(state, rng)
        if learns or resampled:
            constrain(particle_params)
        if learns and s["scores"]:
            write_mean(swarm.weights, z, state.scoring.predicted)
            write_covariance(swarm.weights, z, state.scoring.predicted, state.scoring.cov)
        status: int = propagate(swarm, y, p, step, rng)
        if learns and status == OK:
            write_mean(swarm.weights, z, state.mean)
            add_to(state.mean_total, state.mean)
            s["n_observed"] += 1
            if s["n_observed"] <= s["initial_lag"]:
                assign(state.early_mean, state.mean)
            if s["scores"]:
                _add_score(state.scoring, state.mean)
            if len(ring) > 0:
                remember(state.increments, swarm.weights, s["n_observed"])
        return status

    return advance


def information(state: Perturbed) -> Array:
    """Return the information that a pass's score terms imply: their centred sum of squares."""
    total, squares = state.scoring.total, state.scoring.squares
    centred: Array = squares - np.outer(total, total) / state.scalars[0]["n_observed"].clip(1)
    return centred


def _walk(state: Perturbed, rng: Rng) -> None:
    s, z, ring = state.scalars[0], state.particle_params.z, state.increments.ring
    normal = rng.standard_normal(z.shape)
    add_product(z, s["size"] * state.factor, normal)
    if len(ring) > 0:
        slot = ring[s["n_observed"] % len(ring)]
        if s["n_observed"] > 0:
            fill(slot.reshape(slot.size), 0.0)
        share = 1.0 if s["n_observed"] > 0 else state.increments.scalars[0]["first_share"]
        add_product(slot, share * state.factor, normal)


def _add_score(scoring: Scoring, filtered: Array) -> None:
    """Add ``solve(V, filtered - predicted)``, by Cholesky. A direction without spread adds 0."""
    cov, term, f = scoring.cov, np.zeros(len(filtered)), len(filtered)
    for j in range(f):
        if not scoring.walks[j]:
            for k in range(f):
                cov[j, k] = cov[k, j] = 0.0
    factor = ridge_cholesky(cov)
    for j in range(f):
        rest = filtered[j] - scoring.predicted[j]
        for k in range(j):
            rest -= factor[j, k] * term[k]
        term[j] = rest / factor[j, j] if factor[j, j] > 0.0 else 0.0
    for j in range(f - 1, -1, -1):
        rest = term[j]
        for k in range(j + 1, f):
            rest -= factor[k, j] * term[k]
        term[j] = rest / factor[j, j] if factor[j, j] > 0.0 else 0.0
    for j in range(f):
        scoring.total[j] += term[j]
        for k in range(f):
            scoring.squares[j, k] += term[j] * term[k]
