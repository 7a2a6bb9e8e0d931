"""The law that SMC²'s particles stand for while an observation is being taken in."""

from typing import NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.estimators.bayes.priors import Laws
from thetastream.estimators.bayes.smc2.engines import Engine, Filters, Sweep


class Target(NamedTuple):
    """``prior(theta) p(y[:t] | theta) p(y[t] | y[:t], theta) ** power``, as a law of ``z``."""

    prior: Laws
    engine: Engine
    sweep: Sweep
    t: int
    power: float

    def log_prior(self, z: Array, theta: Array) -> Array:
        """Return the prior's log density at each column of ``z``, whose values are ``theta``."""
        return ruled_out(self.prior.log_density(theta) + self.prior.chart.log_jacobian(z, theta))

    def filters(self, theta: Array, like: Filters, size: int) -> Filters:
        """Return a new filter at each column of ``theta``, run over all the data so far."""
        blank = self.engine.blank(like, theta.shape[1], size)
        return self.engine.run(self.sweep, theta, blank, 0, self.t + 1)

    def loglik(self, filters: Filters) -> Array:
        """Return the likelihood's part of the log density."""
        return ruled_out(filters.past + self.power * filters.terms)


def ruled_out(log_densities: Array) -> Array:
    """Return log densities with -inf in place of NaN and +inf."""
    return np.where(log_densities < np.inf, log_densities, -np.inf)
