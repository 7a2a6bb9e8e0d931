"""Particles that each have their own parameters, beside the states of a ``Swarm``.

A method changes the unconstrained values ``z`` as it likes, and then calls ``constrain``::

    if resample(swarm, y, p, step, rng):
        reorder(particle_params.z, swarm.ancestors)
    jitter(particle_params.z, factor, rng)
    constrain(particle_params)
    status = propagate(swarm, y, p, step, rng)

Here ``p = unpack(particle_params.theta, particle_params.constants)``. Its fields are views of
``theta``, so they follow every call of ``constrain``.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices, Numeric, Rng
from thetastream.backend.forms import loop_form
from thetastream.errors import ModelError
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import PARTICLE_COUNTS, Probe, probe
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import aligned, assign
from thetastream.numerics.coupling import Blocks, couple
from thetastream.numerics.transforms import from_unconstrained
from thetastream.numerics.weights import weighted_mean

_PLAIN_RANGE = 30.0


class ParameterParticles(NamedTuple):
    """The parameters of ``n`` particles, of which ``f`` out of ``k`` are free."""

    z: Array  # (f, n): the free ones, on the unconstrained scale
    theta: Array  # (k, n): all of them, as the model reads them
    free: Indices  # the row of theta for each row of z
    lower: Array  # (f,)
    upper: Array
    constants: Array
    blocks: Blocks = ()


def new_parameter_particles(
    space: ParameterSpace, theta: Array, fixed: Iterable[str], n: int
) -> ParameterParticles:
    """Return ``n`` particles at ``theta``: one vector for all, or a ``(k, n)`` matrix."""
    chart, values = space.chart(fixed, theta), np.empty((len(space.names), n))
    values[...] = theta.reshape(len(values), -1)
    _, lower, upper, constants, blocks = chart.constraints
    z, free = chart.to_unconstrained(values), chart.rows
    z, values = aligned(z), aligned(values)
    return ParameterParticles(z, values, free, lower[free], upper[free], constants, blocks)


def constrain(particle_params: ParameterParticles) -> None:
    """Bring ``theta`` up to date with ``z``. Fixed parameters keep their exact values."""
    for j in range(len(particle_params.z)):
        _map_row(
            particle_params.z[j],
            particle_params.lower[j],
            particle_params.upper[j],
            particle_params.theta[particle_params.free[j]],
        )
    couple(particle_params.blocks, particle_params.theta)


def _map_row(z: Array, lower: float, upper: float, out: Array) -> None:
    out[...] = from_unconstrained(z, lower, upper)


@loop_form(_map_row)
def _map_row_loop(z: Array, lower: float, upper: float, out: Array) -> None:
    # The plain maps vectorise. The guards against overflow do not, and hardly ever act.
    if lower > -np.inf and upper < np.inf:
        for i in range(len(z)):
            out[i] = lower + (upper - lower) / (1.0 + np.exp(-z[i]))
    elif lower > -np.inf:
        for i in range(len(z)):
            out[i] = lower + np.exp(z[i])
    elif upper < np.inf:
        for i in range(len(z)):
            out[i] = upper - np.exp(-z[i])
    else:
        assign(out, z)
        return
    n_plain = 0
    for i in range(len(z)):
        n_plain += (abs(z[i]) < _PLAIN_RANGE) & (lower < out[i]) & (out[i] < upper)
    if n_plain < len(z):
        for i in range(len(z)):
            out[i] = from_unconstrained(z[i], lower, upper)


def write_point(particle_params: ParameterParticles, z: Array, out: Array) -> None:
    """Write all ``k`` parameters for one unconstrained point ``z``, such as the swarm's mean."""
    for row in range(len(particle_params.theta)):
        out[row] = particle_params.theta[row, 0]
    for j in range(len(z)):
        out[particle_params.free[j]] = from_unconstrained(
            z[j], particle_params.lower[j], particle_params.upper[j]
        )
    couple(particle_params.blocks, out)


def write_mean(weights: Array, values: Array, mean: Array) -> None:
    """Write the weighted mean of each row of ``values``."""
    for j in range(len(values)):
        mean[j] = weighted_mean(weights, values[j])


def write_covariance(weights: Array, values: Array, mean: Array, cov: Array) -> None:
    """Write the weighted covariance of the rows of ``values`` about ``mean``."""
    for j in range(len(values)):
        for k in range(j + 1):
            products = (values[j] - mean[j]) * (values[k] - mean[k])
            cov[j, k] = cov[k, j] = weighted_mean(weights, products)


def jitter(z: Array, factor: Array, rng: Rng) -> None:
    """Add normal noise of covariance ``factor @ factor.T`` to each particle."""
    add_product(z, factor, rng.standard_normal(z.shape))


def add_product(z: Array, factor: Array, noise: Array) -> None:
    """Add ``factor @ noise`` to ``z``."""
    z += factor @ noise


@loop_form(add_product)
def _add_product(z: Array, factor: Array, noise: Array) -> None:
    for j in range(len(z)):
        for k in range(len(noise)):
            size = factor[j, k]
            if size != 0.0:
                for i in range(z.shape[1]):
                    z[j, i] += size * noise[k, i]


def probe_parameter_particles(
    model: Model, theta: Array, y: Numeric, step: Step, names: Iterable[str]
) -> tuple[int, ...]:
    """Check the named functions with one value of each parameter for each particle.

    ``theta`` is any valid vector. Return the shape of one particle's state.
    """
    space, names = ParameterSpace(model), list(names)
    shape = probe(model, space.named(theta), y, step, names).state_shape
    for n in PARTICLE_COUNTS:
        values = np.repeat(theta[:, None], n, axis=1)
        try:
            own = Probe(model, space.named(values), y, step, n)
            own.check(names)
            if own.state_shape != shape:
                raise ModelError(f"{space.owner}.sample_initial returned shape {own.x.shape}.")
            if (values != theta[:, None]).any():
                raise ModelError(f"{space.owner} changes a parameter in place; copy it.")
        except ModelError as error:
            raise ModelError(
                f"{error} In this method every particle has its own parameters, so each field of "
                "p is an (n,) array, or (k, n) for a vector: use np.where in place of if, and "
                "np.exp in place of math.exp."
            ) from error
    if space.has_vectors:
        _check_unpooled(space, theta, own, {"sample_initial", *names})
    return shape


def _check_unpooled(space: ParameterSpace, theta: Array, trial: Probe, names: set[str]) -> None:
    """Refuse a function in which one particle feels the others' parameters."""
    values = np.repeat(space.shifted(theta, 1e-4, relative=True)[:, None], trial.n, axis=1)
    values[:, 0] = theta
    given = {
        "sample_initial": (trial.n,),
        "sample_transition": (trial.x,),
        "log_observation": (trial.y, trial.x),
    }
    for name in sorted(names & given.keys()):
        results, states = [], []
        for p in (space.named(theta), space.named(values)):
            rng = np.random.default_rng(0)
            arguments = (*given[name], p, trial.step, *[rng] * name.startswith("sample"))
            results.append(trial.call(name, *arguments)[..., 0])
            states.append(rng.bit_generator.state)
        alone, amid = results
        slack = 1e-10 * np.abs(alone[np.isfinite(alone)]).max(initial=0.0)
        # Draws can be compared only if both calls took the same random numbers.
        if states[0] == states[1] and not np.allclose(alone, amid, 1e-8, slack, equal_nan=True):
            raise ModelError(
                f"{space.owner}.{name} mixes the parameters of different particles. In this method "
                "a vector is (k, n), so reduce it along axis 0, as in p.b.sum(axis=0)."
            )
