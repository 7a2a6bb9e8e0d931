"""The options that all forms of iterated filtering share, and the filters made from them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Kernel, Rng
from thetastream.data.batch import Batch
from thetastream.estimators.iterated.perturbed import Perturbed, new_filter, perturbed_step
from thetastream.estimators.iterated.sizes import UNIT_ROWS, Covariance, Sizes, units
from thetastream.estimators.starting import GUESS_SIZE, Start
from thetastream.filters.carrying import Carried, carry, probe_carried, spread_factor, write_point
from thetastream.filters.swarm import Swarm, SwarmSpec, explain_impossible
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.numerics.seeding import generator
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import check_memory
from thetastream.streaming.passes import Sweep
from thetastream.streaming.reader import example

Schedule: TypeAlias = Callable[[int], float]

_INITIAL_VALUE_SIZE = 0.3
_UNIT_PARTICLES = 200


class Origin(NamedTuple):
    """What is settled when the data are first seen."""

    theta: Array  # the start, with the fixed values
    units: Array
    cov: Array  # Σ, before any tuning
    state: Array  # one particle's state, for its shape


class Walk:
    """Which parameters move and how far, and the particle filter that they move in."""

    def __init__(
        self,
        spec: SwarmSpec,
        start: Start,
        perturbation: Sizes,
        initial_values: Iterable[str],
        initial_lag: int,
        max_memory: float,
    ) -> None:
        self.spec, self.start = spec, start
        space = ParameterSpace(spec.model)
        names = [initial_values] if isinstance(initial_values, str) else initial_values
        if not isinstance(names, Iterable) or isinstance(names, Mapping):
            raise ValueError(
                f"initial_values must list the names of parameters, not {names!r}. Their starting "
                "values go in start."
            )
        names = list(names)
        space.check_names(names, "initial_values")
        self.walks = np.array([name not in names for name in start.free], dtype=bool)
        self.initial_lag = whole_number("initial_lag", initial_lag)
        self.max_memory = real_number("max_memory", max_memory, 0.0, ends="(]")
        self._sizes = Covariance("perturbation", perturbation, space, start.free)

    def check_memory(self, n: int, state_size: int = 1, n_steps_kept: int = 0) -> None:
        """Refuse ``n`` particles if they would not fit."""
        f, k = len(self.start.free), len(self.spec.model.parameters)
        what = f"{n} particles" + f" with a lag of {n_steps_kept - 1}" * bool(n_steps_kept)
        check_memory(n * (3.0 + state_size + k + f * (2 + n_steps_kept)), self.max_memory, what)

    def origin(self, space: ParameterSpace, data: Batch, step_size: float) -> Origin:
        """Settle the start and Σ. ``step_size`` is the default perturbation, in units."""
        theta = self.start.vector(_first_observed(data, GUESS_SIZE).y)
        shape = probe_carried(self.spec.model, theta, *example(data), self.spec.functions)
        state = np.zeros(shape or 0)
        unit = self.units(space, theta, state, data)
        cov = self._sizes.matrix(unit * np.where(self.walks, step_size, _INITIAL_VALUE_SIZE))
        return Origin(theta, unit, cov, state)

    def units(self, space: ParameterSpace, theta: Array, state: Array, data: Batch) -> Array:
        """Return the units at ``theta`` of the parameters whose perturbation is a default."""
        opening = _first_observed(data, UNIT_ROWS)
        sweep = Sweep(self.spec.model, opening, self.kernel(space), "numpy", "", 0.0)

        def mean_loglik(theta: Array) -> float:
            total = self.loglik(
                space, theta, self.swarm(state, _UNIT_PARTICLES), sweep, generator(0)
            )
            return total / max(1, int(opening.observed().sum()))

        return units(space, theta, self.start.free, self._sizes.unset, mean_loglik)

    def kernel(self, space: ParameterSpace) -> Kernel:
        """Return the perturbed filter's step."""
        return perturbed_step(self.spec, space.unpack)

    def swarm(self, state: Array, n: int) -> Swarm:
        """Return ``n`` particles for a state like ``Origin.state``."""
        return dataclasses.replace(self.spec, n_particles=n).init(state.shape if state.size else ())

    def carried(self, space: ParameterSpace, origin: Origin, n: int) -> Carried:
        """Return ``n`` particles' parameters, all at the start."""
        return carry(space, origin.theta, self.start.fixed, n)

    def step_factor(self, cov: Array) -> Array:
        """Return the factor of Σ for steps within a pass, where initial values stand still."""
        return spread_factor(cov * np.outer(self.walks, self.walks))

    def point(self, space: ParameterSpace, origin: Origin, z: Array) -> Array:
        """Return all the parameters for one unconstrained vector."""
        theta = origin.theta.copy()
        write_point(self.carried(space, origin, 1), z, theta)
        return theta

    def loglik(
        self, space: ParameterSpace, theta: Array, swarm: Swarm, sweep: Sweep, rng: Rng
    ) -> float:
        """Return one unperturbed filter's log-likelihood, which is -inf if every particle dies."""
        held = carry(space, theta, space.names, len(swarm.weights))
        _, status = sweep(new_filter(swarm, held, np.zeros((0, 0)), 0.0), rng)
        return float(swarm.scalars[0]["loglik"]) if status == OK else -np.inf

    def explain(self, space: ParameterSpace, work: Perturbed) -> str:
        """Say why a perturbed filter has no particle left."""
        theta = np.empty(len(space.names))
        write_point(work.carried, work.mean, theta)
        around = f"parameters around {format_values(space.mapping(theta))}"
        return explain_impossible(work.swarm, around)


def _first_observed(data: Batch, n: int) -> Batch:
    return data.rows(0, int(np.searchsorted(np.cumsum(data.observed()), n)) + 1)


def scheduled(name: str, schedule: Schedule, number: int) -> float:
    """Return a user's schedule at pass ``number``, if it is a positive number."""
    value = schedule(number)
    value = value[()] if isinstance(value, np.ndarray) else value
    return real_number(f"{name}({number})", value, 0.0)
