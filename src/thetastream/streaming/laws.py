"""The law of the present state, as any filter holds it, and the forecast that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from thetastream._optional import optional_import
from thetastream._types import Array, Numeric, Rng
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import SamplesObservations, Step, function, require
from thetastream.numerics.resampling import systematic


class _Moments(NamedTuple):
    mean: Numeric
    var: Numeric


class State(_Moments):
    """The present state, given the data so far. ``state["I"]`` is its component of that name.

    Attributes
    ----------
    mean, var : float or ndarray
        The moments of each component. One that is still unknown has NaN and infinity.
    state_names : tuple of str
        The model's names for the components, if it has them.
    """

    state_names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in self.state_names:
            raise KeyError(f"{key!r} is not among the model's state_names, {self.state_names}.")
        return State(*(np.ravel(moment)[self.state_names.index(key)] for moment in self))

    def __repr__(self) -> str:
        names = f", state_names={self.state_names}" if self.state_names else ""
        return f"State(mean={self.mean!r}, var={self.var!r}{names})"

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each component, labelled by its name."""
        pandas = optional_import("pandas", "examples")
        index = pandas.Index(self.state_names or range(np.size(self.mean)), name="state")
        return pandas.DataFrame({"mean": np.ravel(self.mean), "var": np.ravel(self.var)}, index)


def weighted_moments(x: Array, weights: Array) -> State:
    """Return the moments of particles with normalised weights."""
    if not weights.all():  # a dropped particle may be NaN
        x, weights = x[..., weights > 0.0], weights[weights > 0.0]
    mean = x @ weights
    return State(mean, (x - np.expand_dims(mean, -1)) ** 2 @ weights)


class Request(NamedTuple):
    """What is to be forecast, and how."""

    model: Model
    steps: Sequence[Step]
    is_even: bool  # whether each step is one unit of time
    shape: tuple[int, ...]  # of one observation
    level: float
    n_draws: int
    rng: Callable[[], Rng]  # made only if it is needed


class Ahead(NamedTuple):
    """The forecast of one step."""

    mean: Numeric
    var: Numeric
    lower: Numeric
    upper: Numeric
    state_mean: Numeric
    state_var: Numeric

    @classmethod
    def normal(cls, mean: Array, var: Array, state: State, request: Request) -> "Ahead":
        """Return the forecast of an observation with a normal law."""
        mean, var = mean.reshape(request.shape), var.reshape(request.shape)
        reach = ndtri(0.5 + 0.5 * request.level) * np.sqrt(var)
        return cls(mean, var, mean - reach, mean + reach, *state)


class StateLaw(ABC):
    """A view of a filter's state, which it never changes.

    Attributes
    ----------
    theta
        The parameters that the filter runs at: ``(k,)``, or ``(k, n)`` for each particle's own.
    """

    theta: Array

    @abstractmethod
    def moments(self) -> State:
        """Return the moments of the state, sharing no memory with it."""

    @abstractmethod
    def ahead(self, request: Request) -> Iterable[Ahead]:
        """Yield the forecast of each step."""

    def kind(self, request: Request) -> str:
        """Return the name of the method by which ``ahead`` forecasts."""
        return "ParticleForecast"

    def mean_theta(self) -> Array:
        """Return the parameters as one vector."""
        return self.theta

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the state."""
        return np.shape(self.moments().mean)


@dataclass
class Unknown(StateLaw):
    """The law of a state of which nothing is known yet."""

    theta: Array
    state_shape: tuple[int, ...]

    def moments(self) -> State:
        return State(np.full(self.state_shape, np.nan)[()], np.full(self.state_shape, np.inf)[()])

    def ahead(self, request: Request) -> Iterable[Ahead]:
        mean, var = np.full(request.shape, np.nan), np.full(request.shape, np.inf)
        return [Ahead.normal(mean, var, self.moments(), request)] * len(request.steps)


@dataclass
class Weighted(StateLaw):
    """Weighted particles, or the nodes of a grid. Its forecasts are simulated."""

    theta: Array
    x: Array
    weights: Array
    counted: Callable[[Step], Step] | None = None  # if the series began before the stream

    def moments(self) -> State:
        return weighted_moments(self.x, self.weights)

    def mean_theta(self) -> Array:
        if self.theta.ndim == 1:
            return self.theta
        first = self.theta[:, :1]  # about which a fixed parameter stays exact
        return np.asarray(first[:, 0] + (self.theta - first) @ self.weights)

    def ahead(self, request: Request) -> Iterable[Ahead]:
        model, rng = request.model, request.rng()
        require(model, SamplesObservations, "A simulated forecast")
        move, observe = (function(model, f"sample_{n}") for n in ("transition", "observation"))
        n = max(request.n_draws, len(self.weights))
        systematic(self.weights, rng, chosen := np.empty(n, dtype=np.int64))
        theta = self.theta if self.theta.ndim == 1 else self.theta.take(chosen, axis=1)
        x, p = self.x.take(chosen, axis=-1), ParameterSpace(model).named(theta)
        # The inverse of the empirical distribution function, so that counts get whole numbers.
        tails = np.array([0.5 - 0.5 * request.level, 0.5 + 0.5 * request.level])
        ranks = np.clip(np.ceil(n * tails - 1e-9).astype(int) - 1, 0, n - 1)
        for step in map(self.counted, request.steps) if self.counted else request.steps:
            x = np.array(move(x, p, step, rng), dtype=float)
            draws = np.reshape(observe(x, p, step, rng), (*request.shape, n))
            mean, var = draws.mean(-1), draws.var(-1)
            ends = np.where(np.isnan(mean), np.nan, np.sort(draws)[..., ranks].T)
            yield Ahead(mean, var, ends[0], ends[1], x.mean(-1), x.var(-1))
