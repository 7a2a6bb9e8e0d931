"""The row that a Bayesian filter adds to its trace at each step, and how to read the rows back."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import real_number
from thetastream._types import Array
from thetastream.filters.particle.parameter_particles import (
    ParameterParticles,
    write_covariance,
    write_mean,
)
from thetastream.filters.particle.swarm import Swarm, write_moments
from thetastream.numerics.arrays import assign, fill
from thetastream.numerics.coupling import HELD, LOWER, ROLE, UPPER, Blocks
from thetastream.numerics.quantiles import binned_quantiles
from thetastream.numerics.transforms import from_unconstrained, to_unconstrained
from thetastream.numerics.weights import weighted_mean, weighted_variance

DEFAULT_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


class ParameterMoments(NamedTuple):
    """The weighted moments of the free parameters, on the unconstrained scale."""

    centre: Array
    cov: Array
    levels: Array  # of the quantiles to record


def check_levels(levels: Iterable[float]) -> tuple[float, ...]:
    """Return the levels of the quantiles, in order."""
    if not isinstance(levels, Iterable) or not (given := list(levels)):
        raise ValueError(f"levels must be one or more probabilities, not {levels!r}.")
    return tuple(sorted({real_number("Each of levels", q, 0.001, 0.999, "[]") for q in given}))


def new_parameter_moments(
    swarm: Swarm, particle_params: ParameterParticles, levels: tuple[float, ...]
) -> ParameterMoments:
    """Return the moments of the first particles."""
    f = len(particle_params.z)
    moments = ParameterMoments(np.zeros(f), np.zeros((f, f)), np.array(levels))
    measure(moments, particle_params, swarm.weights)
    return moments


def measure(moments: ParameterMoments, particle_params: ParameterParticles, weights: Array) -> None:
    """Bring the moments up to date."""
    write_mean(weights, particle_params.z, moments.centre)
    write_covariance(weights, particle_params.z, moments.centre, moments.cov)


def row_width(swarm: Swarm, particle_params: ParameterParticles, moments: ParameterMoments) -> int:
    """Return the length of a row."""
    d = swarm.x.size // len(swarm.weights)
    return len(particle_params.theta) * (2 + len(moments.levels)) + 2 + 2 * d


def write_row(
    swarm: Swarm,
    particle_params: ParameterParticles,
    moments: ParameterMoments,
    diversity: float,
    row: Array,
) -> None:
    """Write each parameter's mean, sd and quantiles; the ESS and diversity; the state's moments."""
    weights, width = swarm.weights, 2 + len(moments.levels)
    for i in range(len(particle_params.theta)):
        fill(row[i * width : (i + 1) * width], particle_params.theta[i, 0])
        row[i * width + 1] = 0.0
    for j in range(len(particle_params.z)):
        i = particle_params.free[j]
        out = row[i * width : (i + 1) * width]
        out[0] = weighted_mean(weights, particle_params.theta[i])
        out[1] = math.sqrt(weighted_variance(weights, particle_params.theta[i], out[0]))
        z = binned_quantiles(
            particle_params.z[j], weights, moments.centre[j], moments.cov[j, j], moments.levels
        )
        assign(out[2:], from_unconstrained(z, particle_params.lower[j], particle_params.upper[j]))
    _write_coupled(particle_params.blocks, particle_params.theta, weights, moments.levels, row)
    rest = row[len(particle_params.theta) * width :]
    rest[0], rest[1] = swarm.scalars[0]["ess"], diversity
    write_moments(swarm, rest[2:])


def _write_coupled(blocks: Blocks, theta: Array, weights: Array, levels: Array, row: Array) -> None:
    """Write anew the elements whose quantiles do not follow from those of a coordinate."""
    if len(blocks) == 0:
        return
    width = 2 + len(levels)
    for block in blocks:
        for i in range(len(theta)):
            if block[ROLE, i] <= HELD:
                continue
            out, lower, upper = row[i * width : (i + 1) * width], block[LOWER, i], block[UPPER, i]
            out[0] = weighted_mean(weights, theta[i])
            out[1] = math.sqrt(weighted_variance(weights, theta[i], out[0]))
            z = to_unconstrained(theta[i], lower, upper)
            centre = weighted_mean(weights, z)
            z = binned_quantiles(z, weights, centre, weighted_variance(weights, z, centre), levels)
            assign(out[2:], from_unconstrained(z, lower, upper))


def read_rows(
    rows: Array, names: tuple[str, ...], levels: tuple[float, ...], shape: tuple[int, ...]
) -> dict[str, Any]:
    """Return the fields of a result that the rows hold; ``shape`` is that of one state."""
    width, d = 2 + len(levels), math.prod(shape)
    parts = {name: rows[:, i * width : (i + 1) * width] for i, name in enumerate(names)}
    rest = rows[:, len(names) * width :]
    return {
        "params": {name: float(part[-1, 0]) for name, part in parts.items()},
        "trace": {name: part[:, 0] for name, part in parts.items()},
        "stderr_trace": {name: part[:, 1] for name, part in parts.items()},
        "quantiles": {name: part[:, 2:] for name, part in parts.items()},
        "levels": levels,
        "ess": rest[:, 0],
        "diversity": rest[:, 1],
        "mean": rest[:, 2 : 2 + d].reshape(-1, *shape),
        "var": rest[:, 2 + d : 2 + 2 * d].reshape(-1, *shape),
    }
