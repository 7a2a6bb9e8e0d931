"""The prior of a Markov chain on the unconstrained scale, and the points that it may start from."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from thetastream._types import Array, Rng
from thetastream.errors import ParameterError
from thetastream.estimators.bayes.priors import Laws, Prior
from thetastream.estimators.starting import GUESS_SIZE, Start
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.protocols import HasGuess, has

LogPrior = Callable[[dict[str, Any]], float]

_N_FROM_PRIOR = 16
_N_NEAR_START = 4


class Density(Prior):
    """A user's log density of the parameters, which need not be proper."""

    def __init__(
        self, space: ParameterSpace, function: LogPrior, fixed: Mapping[str, float] | None
    ) -> None:
        super().__init__(space, fixed)
        self.function = function

    def log_density(self, theta: Array) -> Array:
        """Return the log density at each column of ``theta``."""
        return np.array([self._at(self.space.grouped(column)) for column in theta.T])

    def _at(self, params: dict[str, Any]) -> float:
        with np.errstate(all="ignore"):
            value: Any = self.function(params)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not value < math.inf:
            raise ParameterError(
                f"prior returned {value!r} at {format_values(params)}. It must return a log "
                "density: one number, or -inf where the parameters are ruled out."
            )
        return float(value)


class Target:
    """A checked prior and start. Points ``z`` hold the free parameters, ``(f, n)``."""

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any] | LogPrior,
        start: Mapping[str, float] | None,
        fixed: Mapping[str, float] | None,
    ) -> None:
        space = ParameterSpace(model)
        self.prior: Laws | Density
        if callable(prior) and not hasattr(prior, "rvs"):
            self.prior = Density(space, prior, fixed)
        else:
            self.prior = Laws(space, prior, fixed, " A function for its log density also serves.")
        self._given = start is not None
        self._start = None
        if self._given or has(model, HasGuess) or isinstance(self.prior, Density):
            self._start = Start(model, start, fixed)
        if self._start is not None and self._given:
            self.prior.space.start(self._start.given, self.prior.fixed, "For this prior, start")
        self._unconstrained = self.prior.chart.to_unconstrained

    def theta(self, z: Array) -> Array:
        """Return all the parameters, ``(k, n)``."""
        return self.prior.constrained(z)

    def log_prior(self, z: Array) -> Array:
        """Return the log prior density of ``z``, Jacobian included."""
        theta = self.theta(z)
        jacobian = self.prior.chart.log_jacobian(z, theta)
        # Far out, the map to theta saturates, which would give the target an improper flat tail.
        back = self._unconstrained(theta)
        saturated = (np.abs(back - z) > 1.0 + 1e-9 * np.abs(z)).any(axis=0)
        return np.where(saturated, -np.inf, self.prior.log_density(theta) + jacobian)

    def candidates(self, y: Array, n_chains: int, rng: Rng) -> tuple[Array, Array]:
        """Return ``(chains, f, n)`` points to choose each chain's start from, and step sizes."""
        unbounded, pools = self.prior.chart.is_real, []
        f = len(unbounded)
        centre = self._centre(y)
        scales = np.full(f, 0.2)
        if isinstance(self.prior, Laws):
            quartiles = np.quantile(self._unconstrained(self.prior.draw(200, rng)), [0.25, 0.75], 1)
            spread = 0.2 * (quartiles[1] - quartiles[0])
            scales = np.where(unbounded | ((spread < scales) & (spread > 0.0)), spread, scales)
            if not self._given:
                pools.append(self._unconstrained(self.prior.draw(n_chains * _N_FROM_PRIOR, rng)))
        elif centre is not None:
            scales *= np.where(unbounded & (centre[:, 0] != 0.0), np.abs(centre[:, 0]), 1.0)
        if centre is not None:
            noise = rng.standard_normal((f, n_chains, _N_NEAR_START))
            noise[:, :, 0] *= 1e-3  # one candidate stays at the start, in case no other is possible
            pools.append(centre + scales[:, None] * noise.reshape(f, n_chains * _N_NEAR_START))
        points = np.concatenate([np.array(np.split(pool, n_chains, 1)) for pool in pools], axis=2)
        return points, scales

    def _centre(self, y: Array) -> Array | None:
        """Return the start or the model's guess, if the prior allows it."""
        if self._start is None:
            return None
        optional = isinstance(self.prior, Laws) and not self._given
        with contextlib.suppress(*[ValueError] * optional):
            observed = np.cumsum(~np.isnan(y.reshape(len(y), -1)).all(axis=1))
            theta = self._start.vector(y[observed <= GUESS_SIZE])
            self.prior.space.start(self.prior.space.mapping(theta), self.prior.fixed, "")
            return self._unconstrained(theta[:, None])
        return None
