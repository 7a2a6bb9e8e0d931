"""The law that SMC²'s particles stand for while an observation is being taken in."""

from typing import NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.estimators.bayes.priors import Laws
from thetastream.estimators.bayes.smc2.engines import Engine, Filters, Sweep
from thetastream.numerics.transforms import from_unconstrained, log_jacobian


class Target(NamedTuple):
    """``prior(theta) p(y[:t] | theta) p(y[t] | y[:t], theta) ** power``, as a law of ``z``."""

    prior: Laws
    engine: Engine
    sweep: Sweep
    t: int
    power: float

    def constrained(self, z: Array) -> Array:
        """Return all the parameters at each column of ``z``."""
        values = [from_unconstrained(row, *ends) for row, ends in zip(z, self._bounds())]
        return self.prior.complete(np.array(values))

    def log_prior(self, theta: Array) -> Array:
        """Return the prior's log density on the unconstrained scale."""
        total = self.prior.log_density(theta)
        for row, ends in zip(theta[self.prior.rows], self._bounds()):
            total += log_jacobian(row, *ends)
        return ruled_out(total)

    def filters(self, theta: Array, like: Filters, size: int) -> Filters:
        """Return a new filter at each column of ``theta``, run over all the data so far."""
        blank = self.engine.blank(like, theta.shape[1], size)
        return self.engine.run(self.sweep, theta, blank, 0, self.t + 1)

    def loglik(self, filters: Filters) -> Array:
        """Return the likelihood's part of the log density."""
        return ruled_out(filters.past + self.power * filters.terms)

    def _bounds(self) -> list[tuple[float, float]]:
        space = self.prior.space
        return [(space.lower[row], space.upper[row]) for row in self.prior.rows]


def ruled_out(log_densities: Array) -> Array:
    """Return log densities with -inf in place of NaN and +inf."""
    return np.where(log_densities < np.inf, log_densities, -np.inf)
