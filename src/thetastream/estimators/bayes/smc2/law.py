"""The law of the present state under SMC²: a mixture of its particles' filters."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from thetastream._types import Array
from thetastream.estimators.bayes.smc2.engines import Engine
from thetastream.estimators.bayes.smc2.sampler import SMC2State
from thetastream.filters.kalman.bank import belief_of, start_of
from thetastream.filters.kalman.diffuse import closed_start
from thetastream.filters.kalman.laws import KalmanLaw
from thetastream.numerics.resampling import systematic
from thetastream.streaming.laws import Ahead, Request, State, StateLaw, Unknown, Weighted


def posterior_law(state: SMC2State, engine: Engine) -> StateLaw:
    """Return the mixture, or the one normal law that exact filters share if nothing is free."""
    theta, filters = state.particle_params.theta, state.growing[0].filters
    if engine.name != "kalman" or len(state.particle_params.z):
        return FilterMixture(theta, state, engine)
    belief = belief_of(filters.belief, 0)
    start = start_of(filters.start, 0) if filters.start.cov.size else closed_start(len(belief.cov))
    return KalmanLaw(theta[:, 0], belief, start, state.swarm.x.shape[:-1])


@dataclass
class FilterMixture(StateLaw):
    """Its forecasts are simulated, each path with the parameters of the filter that it left."""

    theta: Array
    state: SMC2State
    engine: Engine

    def moments(self) -> State:
        return State(*self.state.present.reshape(2, *self.state.swarm.x.shape[:-1]).copy())

    def mean_theta(self) -> Array:
        return Weighted(self.theta, self.state.swarm.x, self.state.swarm.weights).mean_theta()

    def ahead(self, request: Request) -> Iterable[Ahead]:
        if np.isnan(self.state.present).any():
            return Unknown(self.theta, self.shape).ahead(request)
        weights, rng = self.state.swarm.weights, request.rng()
        n = max(request.n_draws, len(weights))
        systematic(weights, rng, chosen := np.empty(n, dtype=np.int64))
        with np.errstate(all="ignore"):
            x = self.engine.draw_states(self.state.growing[0].filters, chosen, rng)
        draws = Weighted(self.theta[:, chosen], x.T.reshape(*self.shape, n), np.full(n, 1.0 / n))
        return draws.ahead(request._replace(rng=lambda: rng))
