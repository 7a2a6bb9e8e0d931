"""The filters that give each particle of the parameters its likelihood: Kalman's, or particles.

An engine's *filters* are a nested tuple of arrays with one row for each particle. Among them are
``terms``, the log density of the latest observation, and ``past``, that of all before it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Indices, Kernel, Rng
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.filters.kalman import bank as kalman
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.filters.kalman.system import checked_matrices
from thetastream.filters.particle import bank as particle
from thetastream.filters.particle.auxiliary import AuxiliarySpec
from thetastream.filters.particle.parameter_particles import probe_parameter_particles
from thetastream.filters.particle.step import SwarmSpec, has_own_proposal
from thetastream.models.base import Model
from thetastream.models.moments import state_shape
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import IsLinearGaussian, require
from thetastream.models.uneven import check_gaps
from thetastream.numerics.state import leaves
from thetastream.streaming.reader import example

Filters = Any
# ``sweep(bank, start, stop)`` takes a bank through those rows of the data.
Sweep = Callable[[Any, int, int], None]

_BLOCK_VALUES = 1 << 14  # so many states and their temporaries stay in the processor's cache
_MOST_TRIALS = 100


def each_array(change: Callable[..., Any], *filters: Filters) -> Filters:
    """Return the filters whose arrays are ``change`` of the matching ones of these."""
    if isinstance(filters[0], np.ndarray):
        return change(*filters)
    return type(filters[0])(*(each_array(change, *parts) for parts in zip(*filters)))


def take(filters: Filters, chosen: Indices) -> Filters:
    """Return a copy of the chosen filters."""
    return each_array(lambda array: array[chosen], filters)


def put(filters: Filters, places: Any, others: Filters) -> None:
    """Overwrite the filters at ``places``."""
    each_array(lambda array, other: array.__setitem__(places, other), filters, others)


class Engine(ABC):
    """One kind of filter for one model. A ``size`` is a filter's particles, or 0 if it is exact."""

    name: str

    def __init__(self, model: Model) -> None:
        self.model, self.space = model, ParameterSpace(model)

    @abstractmethod
    def check(self, theta: Array, data: Batch) -> tuple[tuple[int, ...], Filters]:
        """Try the model at draws ``theta``. Return the shape of a state, and one blank filter."""

    @abstractmethod
    def kernel(self) -> Kernel:
        """Return the step of a bank."""

    @abstractmethod
    def bank(self, theta: Array, filters: Filters) -> Any:
        """Return what the kernel works on, with a copy of these filters."""

    @abstractmethod
    def blank(self, like: Filters, n: int, size: int) -> Filters:
        """Return ``n`` filters that have seen no data."""

    @abstractmethod
    def run(self, sweep: Sweep, theta: Array, filters: Filters, start: int, stop: int) -> Filters:
        """Return the filters after the rows from ``start`` to ``stop``; those given are kept."""

    @abstractmethod
    def moments(self, filters: Filters) -> tuple[Array, Array]:
        """Return each filter's means and variances, ``(n, d)``; NaN for an unknown state."""

    @abstractmethod
    def draw_states(self, filters: Filters, chosen: Indices, rng: Rng) -> Array:
        """Return a state from each of the ``chosen`` filters, ``(n, d)``."""

    @abstractmethod
    def n_dropped(self, filters: Filters) -> Array:
        """Return how many particles each filter lost to NaN in the latest step."""

    def values_per_filter(self, like: Filters, size: int) -> int:
        """Return how many numbers a filter of that size holds."""
        blank = self.blank(like, 0, size)
        return sum(math.prod(array.shape[1:]) for _, array in leaves(blank))


class KalmanEngine(Engine):
    """The exact likelihood of a model with linear-Gaussian matrices."""

    name = "kalman"

    def __init__(self, model: Model) -> None:
        require(model, IsLinearGaussian, 'engine="kalman"', 'Use engine="particles".')
        super().__init__(model)

    def check(self, theta: Array, data: Batch) -> tuple[tuple[int, ...], Filters]:
        # Part of a prior may have no valid matrices, as where an autoregression is not stable.
        errors = []
        for column in (self.space.median(theta), *theta.T[:_MOST_TRIALS]):
            p = self.space.named(column)
            try:
                system = checked_matrices(self.model, p, data)
            except ModelError as error:
                errors.append(error)
                continue
            diffuse.start_of(self.model, system)  # refuses a start that is diffuse only at times
            shape = state_shape(self.model, p, *example(data))
            return shape, kalman.blank_members(system, 1, diffuse.may_open(self.model))
        raise errors[0]

    def kernel(self) -> Kernel:
        return kalman.bank_step(self.model)

    def bank(self, theta: Array, filters: Filters) -> kalman.KalmanBank:
        workspace = gaussian.new_evidence(*filters.observation.matrix.shape[1:])
        members = each_array(np.copy, filters)
        return kalman.KalmanBank(theta.T.copy(), self.space.constants, members, workspace)

    def blank(self, like: Filters, n: int, size: int) -> Filters:
        return each_array(lambda array: np.zeros((n, *array.shape[1:]), array.dtype), like)

    def run(self, sweep: Sweep, theta: Array, filters: Filters, start: int, stop: int) -> Filters:
        bank = self.bank(theta, filters)
        sweep(bank, start, stop)
        return bank.members

    def moments(self, filters: Filters) -> tuple[Array, Array]:
        mean, cov, unknown, _ = filters.belief
        mean, cov = diffuse.with_unknown(mean[..., 0], cov, unknown)
        return mean, np.maximum(np.einsum("bii->bi", cov), 0.0)

    def draw_states(self, filters: Filters, chosen: Indices, rng: Rng) -> Array:
        mean, variances = self.moments(filters)
        sd = np.sqrt(np.where(variances > 0.0, variances, 1.0))
        scaled = np.nan_to_num(filters.belief.cov / (sd[:, :, None] * sd[:, None]), posinf=0.0)
        sizes, axes = np.linalg.eigh(scaled)
        # The symmetric root, unlike the axes themselves, moves only a little with rounding.
        roots = (axes * np.sqrt(sizes.clip(0.0))[:, None]) @ axes.swapaxes(1, 2)
        noise = rng.standard_normal((len(chosen), mean.shape[1], 1))
        return np.asarray(mean[chosen] + sd[chosen] * (roots[chosen] @ noise)[..., 0])

    def n_dropped(self, filters: Filters) -> Array:
        return np.where(filters.terms < np.inf, 0.0, 1.0)


class Swarms(NamedTuple):
    """Particle filters, between two steps."""

    x: Array  # (n, size) or (n, d, size)
    log_weights: Array
    past: Array
    terms: Array
    n_invalid: Array
    age: Indices


class ParticleEngine(Engine):
    """An unbiased estimate of any model's likelihood, with the model's proposals if it has them."""

    name = "particles"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        spec = AuxiliarySpec if has_own_proposal(model, "sample_transition") else SwarmSpec
        self.functions = [name for name in spec(model, 1).functions if name != "log_lookahead"]

    def check(self, theta: Array, data: Batch) -> tuple[tuple[int, ...], Filters]:
        middle = self.space.median(theta)
        shape = probe_parameter_particles(self.model, middle, *example(data), self.functions)
        check_gaps(self.model, self.space.named(middle), data, self.functions)
        return shape, _new_swarms(shape, 1, 1)

    def kernel(self) -> Kernel:
        names = self.functions
        return particle.bank_step(self.model, "propose" in names, "propose_initial" in names)

    def bank(self, theta: Array, filters: Filters) -> particle.ParticleBank:
        x, log_weights, age = filters.x, filters.log_weights, int(filters.age[0])
        bank = particle.new_bank(theta, self.space.constants, x, log_weights, age)
        bank.past[:], bank.terms[:] = filters.past, filters.terms
        return bank

    def blank(self, like: Filters, n: int, size: int) -> Filters:
        return _new_swarms(like.x.shape[1:-1], n, size)

    def run(self, sweep: Sweep, theta: Array, filters: Filters, start: int, stop: int) -> Filters:
        after: Swarms = each_array(np.empty_like, filters)
        n_blocks = math.ceil(filters.x.size / _BLOCK_VALUES)
        width = math.ceil(len(filters.x) / n_blocks)
        for first in range(0, len(filters.x), width):
            block = slice(first, first + width)
            bank = self.bank(theta[:, block], Swarms(*(array[block] for array in filters)))
            sweep(bank, start, stop)
            x = bank.x.reshape(*bank.x.shape[:-1], *bank.weights.shape).swapaxes(0, -2)
            log_weights = bank.log_weights.reshape(bank.weights.shape)
            done = (x, log_weights, bank.past, bank.terms, bank.n_invalid, bank.scalars["age"])
            put(after, block, done)
        return after

    def moments(self, filters: Filters) -> tuple[Array, Array]:
        x, weights = _by_component(filters), np.exp(filters.log_weights)[..., None]
        if not np.isfinite(x.sum()):  # a particle without weight may hold anything
            x = np.where(weights.swapaxes(1, 2) > 0.0, x, 0.0)
        mean = x @ weights
        deviations = x - mean
        deviations *= deviations
        return np.where(filters.age[0] > 0, mean[..., 0], np.nan), (deviations @ weights)[..., 0]

    def draw_states(self, filters: Filters, chosen: Indices, rng: Rng) -> Array:
        x, ends = _by_component(filters), np.exp(filters.log_weights).cumsum(axis=1)
        ends = ends / ends[:, -1:] + np.arange(len(x))[:, None]  # filter i covers [i, i + 1)
        places = np.searchsorted(ends.ravel(), chosen + rng.random(len(chosen)), side="right")
        return np.where(filters.age[0] > 0, x[chosen, :, places % x.shape[2]], np.nan)

    def n_dropped(self, filters: Filters) -> Array:
        return np.asarray(filters.n_invalid)


def _new_swarms(shape: tuple[int, ...], n: int, size: int) -> Swarms:
    x, log_weights = np.zeros((n, *shape, size)), np.full((n, size), -math.log(size))
    return Swarms(x, log_weights, np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n, np.int64))


def _by_component(swarms: Swarms) -> Array:
    return swarms.x.reshape(len(swarms.x), -1, swarms.x.shape[-1])
