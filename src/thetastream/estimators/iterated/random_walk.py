"""The options that all forms of iterated filtering share, and the filters made from them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Flags, Kernel, Rng
from thetastream.data.batch import Batch
from thetastream.estimators.iterated.perturbed import Perturbed, new_filter, perturbed_step
from thetastream.estimators.iterated.sizes import (
    UNIT_PARTICLES,
    UNIT_ROWS,
    Covariance,
    Sizes,
    units,
)
from thetastream.estimators.starting import GUESS_SIZE, Start
from thetastream.filters.particle.parameter_particles import (
    ParameterParticles,
    new_parameter_particles,
    probe_parameter_particles,
    write_point,
)
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm, explain_impossible, new_swarm
from thetastream.models.initial_values import only_set_first_state
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.uneven import check_gaps
from thetastream.numerics.linalg import ridge_cholesky
from thetastream.numerics.seeding import generator
from thetastream.streaming.loop import OK
from thetastream.streaming.passes import Sweep
from thetastream.streaming.reader import example

Schedule: TypeAlias = Callable[[int], float]

_INITIAL_VALUE_SIZE = 0.3


class WalkSetup(NamedTuple):
    """What is settled when the data are first seen."""

    theta: Array  # the start, with the fixed values
    units: Array
    cov: Array  # Σ, before any tuning
    state: Array  # one particle's state, for its shape
    walks: Flags  # False for an initial value


class RandomWalk:
    """Which parameters move and how far, and the particle filter that they move in."""

    def __init__(
        self,
        spec: SwarmSpec,
        start: Start,
        perturbation: Sizes,
        initial_values: Iterable[str],
        initial_lag: int,
    ) -> None:
        self.spec, self.start = spec, start
        space = ParameterSpace(spec.model)
        names = [initial_values] if isinstance(initial_values, str) else initial_values
        if not isinstance(names, Iterable) or isinstance(names, Mapping):
            raise ValueError(
                f"initial_values must list the names of parameters, not {names!r}. Their starting "
                "values go in start."
            )
        names = space.expand(names, "initial_values")
        self.may_walk = np.array([name not in names for name in start.free], dtype=bool)
        self.initial_lag = whole_number("initial_lag", initial_lag)
        self._sizes = Covariance("perturbation", perturbation, space, start.free)

    def check_memory(self, n: int, state_size: int = 1, n_steps_kept: int = 0) -> None:
        """Refuse ``n`` particles if they would not fit."""
        f, k = len(self.start.free), len(self.start.chart.all_domains)
        detail = f" with a lag of {n_steps_kept - 1}" * bool(n_steps_kept)
        sized = dataclasses.replace(self.spec, n_particles=n)
        sized.check_memory(state_size, k + f * (2 + n_steps_kept), detail)

    def setup(
        self, space: ParameterSpace, data: Batch, step_size: float, sweep: Sweep | None = None
    ) -> WalkSetup:
        """Settle the start and Σ. ``step_size`` is the default perturbation, in units.

        Those are 1 for now, unless there is a ``sweep`` to measure them with.
        """
        theta = self.start.vector(first_observed(data, GUESS_SIZE).y)
        shape = probe_parameter_particles(
            self.spec.model, theta, *example(data), self.spec.functions
        )
        check_gaps(self.spec.model, space.named(theta), data, self.spec.functions)
        state = np.zeros(shape or 0)
        unit = self.units(space, theta, state, sweep) if sweep else np.ones(len(self.start.free))
        walks = self.may_walk & ~only_set_first_state(
            self.spec.model, theta, self.start.fixed, data
        )
        cov = self._sizes.matrix(unit * np.where(walks, step_size, _INITIAL_VALUE_SIZE))
        return WalkSetup(theta, unit, cov, state, walks)

    def units(
        self,
        space: ParameterSpace,
        theta: Array,
        state: Array,
        sweep: Sweep,
        near: Array | None = None,
    ) -> Array:
        """Return the units at ``theta`` of the parameters whose perturbation is a default."""
        opening = first_observed(sweep.data, UNIT_ROWS)
        sweep = sweep.over(opening)

        def mean_loglik(theta: Array) -> float:
            total = self.loglik(
                space, theta, self.swarm(state, UNIT_PARTICLES), sweep, generator(0)
            )
            return total / max(1, int(opening.observed().sum()))

        return units(space, theta, self.start.free, self._sizes.unset, mean_loglik, near=near)

    def kernel(self, space: ParameterSpace) -> Kernel:
        """Return the perturbed filter's step."""
        return perturbed_step(self.spec, space.unpack)

    def swarm(self, state: Array, n: int) -> Swarm:
        """Return ``n`` particles for a state like ``WalkSetup.state``."""
        return new_swarm(state.shape if state.size else (), n, self.spec.resample_threshold)

    def particle_params(
        self, space: ParameterSpace, setup: WalkSetup, n: int
    ) -> ParameterParticles:
        """Return ``n`` particles' parameters, all at the start."""
        return new_parameter_particles(space, setup.theta, self.start.fixed, n)

    def point(self, space: ParameterSpace, setup: WalkSetup, z: Array) -> Array:
        """Return all the parameters for one unconstrained vector."""
        theta = setup.theta.copy()
        write_point(self.particle_params(space, setup, 1), z, theta)
        return theta

    def loglik(
        self, space: ParameterSpace, theta: Array, swarm: Swarm, sweep: Sweep, rng: Rng
    ) -> float:
        """Return one unperturbed filter's log-likelihood, which is -inf if every particle dies."""
        held = new_parameter_particles(space, theta, space.names, len(swarm.weights))
        _, status = sweep(new_filter(swarm, held, np.zeros((0, 0)), 0.0), rng)
        return float(swarm.scalars[0]["loglik"]) if status == OK else -np.inf

    def explain(self, space: ParameterSpace, work: Perturbed) -> str:
        """Say why a perturbed filter has no particle left."""
        theta = np.empty(len(space.names))
        write_point(work.particle_params, work.mean, theta)
        around = f"parameters around {format_values(space.mapping(theta))}"
        return explain_impossible(work.swarm, around)


def step_factor(cov: Array, walks: Flags) -> Array:
    """Return the factor of Σ for steps within a pass, where initial values stand still."""
    return ridge_cholesky(cov * np.outer(walks, walks))


def first_observed(data: Batch, n: int) -> Batch:
    """Return the rows up to the ``n``-th observed one."""
    return data.rows(0, int(np.searchsorted(np.cumsum(data.observed()), n)) + 1)


def scheduled(name: str, schedule: Schedule, number: int) -> float:
    """Return a user's schedule at pass ``number``, if it is a positive number."""
    value = schedule(number)
    value = value[()] if isinstance(value, np.ndarray) else value
    return real_number(f"{name}({number})", value, 0.0)
