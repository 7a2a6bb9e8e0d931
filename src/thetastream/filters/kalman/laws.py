"""The normal laws that the Kalman filters hold, and their forecasts."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from thetastream._types import Array, Rng
from thetastream.backend.forms import short_loops
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import TransformsObservations, has, varies
from thetastream.models.step import arriving, departing
from thetastream.models.varying import checked_step, equations_of
from thetastream.numerics.linalg import square_root
from thetastream.numerics.state import copied
from thetastream.streaming.laws import Ahead, Request, State, StateLaw, Unknown, Weighted

short_loops(__name__)


def write_belief(belief: gaussian.Belief, out: Array) -> None:
    """Write the ``d`` means of a belief, and then its ``d`` variances."""
    d = len(belief.cov)
    for i in range(d):
        is_known = not belief.diffuse[i, i] > 0.0
        out[i] = belief.mean[i, 0] if is_known else np.nan
        out[d + i] = max(belief.cov[i, i], 0.0) if is_known else np.inf


def belief_moments(belief: gaussian.Belief, shape: tuple[int, ...]) -> State:
    """Return the moments of a belief about a state of this shape."""
    write_belief(belief, out := np.empty(2 * len(belief.cov)))
    return State(*out.reshape(2, *shape))


class NormalLaw(StateLaw):
    """A normal law. Forecasts are simulated for transformed data, and gaps it cannot follow."""

    @abstractmethod
    def _normal_ahead(self, request: Request) -> Iterable[Ahead]:
        """Yield the normal laws that the filter itself predicts."""

    @abstractmethod
    def _sample(self, rng: Rng, n: int) -> tuple[Array, Array]:
        """Return parameters, and ``(d, n)`` draws of the state that go with them."""

    def _stays_normal(self, request: Request) -> bool:
        follows_time = request.is_even or varies(request.model)
        return follows_time and not has(request.model, TransformsObservations)

    def kind(self, request: Request) -> str:
        return "KalmanForecast" if self._stays_normal(request) else super().kind(request)

    def ahead(self, request: Request) -> Iterable[Ahead]:
        if self._stays_normal(request):
            return self._normal_ahead(request)
        if np.isinf(self.moments().var).any():
            return Unknown(self.theta, self.shape).ahead(request)
        rng, n = request.rng(), request.n_draws
        theta, x = self._sample(rng, n)
        draws = Weighted(theta, x.reshape(*self.shape, n), np.full(n, 1.0 / n))
        return draws.ahead(request._replace(rng=lambda: rng))


@dataclass
class KalmanLaw(NormalLaw):
    """The exact law of a linear-Gaussian model's state."""

    theta: Array
    belief: gaussian.Belief
    start: diffuse.Start
    state_shape: tuple[int, ...]

    def moments(self) -> State:
        return belief_moments(self.belief, self.state_shape)

    def _normal_ahead(self, request: Request) -> Iterable[Ahead]:
        model, (belief, start) = request.model, copied((self.belief, self.start))
        p, equations = ParameterSpace(model).named(self.theta), equations_of(model)
        is_varying, m = varies(model), math.prod(request.shape)
        for i, step in enumerate(request.steps):
            if is_varying:
                checked_step(model, p, step, True, (len(belief.cov), m))
            if is_varying or i == 0:
                transition, observation = equations(p, step)
            if start.counts[diffuse.OPEN]:
                diffuse.predict(start, transition, departing(step).u, False)
                diffuse.report(start, belief)
            else:
                gaussian.predict(belief, transition, departing(step).u)
            u, out = arriving(step).u, np.empty((2, m))
            diffuse.predictive_moments(start, belief, observation, u, is_varying, out.ravel())
            yield Ahead.normal(out[0], out[1], belief_moments(belief, self.state_shape), request)

    def _sample(self, rng: Rng, n: int) -> tuple[Array, Array]:
        mean, cov = self.belief[:2]
        return self.theta, mean + square_root(cov) @ rng.standard_normal((len(cov), n))
