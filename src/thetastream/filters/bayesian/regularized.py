"""The regularized particle filters of Casarin and Marin, with Liu and West's kernel."""

import math
from collections.abc import Mapping
from typing import Any

from thetastream._options import real_number
from thetastream._types import Array, Kernel, Numeric, Rng
from thetastream.filters.bayesian.base import BayesianFilter, BayesState
from thetastream.filters.bayesian.history import Cloud
from thetastream.filters.bayesian.posterior import Posterior
from thetastream.filters.bayesian.sample import WeightedSample
from thetastream.filters.carrying import Carried, constrain, jitter, spread_factor
from thetastream.models.base import Model
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import assign, is_missing, reorder
from thetastream.numerics.state import Record, record


def default_shrinkage(n_particles: int, n_free: int) -> float:
    """Return ``sqrt(1 - h**2)`` for Silverman's bandwidth ``h`` of a Gaussian kernel."""
    bandwidth = (4.0 / (n_particles * (n_free + 2.0))) ** (1.0 / (n_free + 4.0))
    return math.sqrt(max(1.0 - bandwidth**2, 0.0))


def regularize(carried: Carried, cloud: Cloud, shrinkage: float, rng: Rng) -> None:
    """Draw each particle from ``N(a z + (1 - a) centre, (1 - a**2) cov)``."""
    for j in range(len(carried.z)):
        assign(carried.z[j], shrinkage * carried.z[j] + (1.0 - shrinkage) * cloud.centre[j])
    jitter(carried.z, math.sqrt(1.0 - shrinkage * shrinkage) * spread_factor(cloud.cov), rng)


class RegularizedFilter(BayesianFilter):
    """What the three regularized filters share."""

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any] | WeightedSample | Posterior,
        *,
        shrinkage: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, prior, **options)
        if shrinkage is None:
            shrinkage = default_shrinkage(self._spec.n_particles, len(self._prior.free))
        self.shrinkage = real_number("shrinkage", shrinkage, 0.0, 1.0, "[]")

    def _memory(self) -> float:
        return 1.0 / (1.0 - self.shrinkage**2) if self.shrinkage < 1.0 else math.inf

    def _own_state(self) -> Record:
        return record(shrinkage=self.shrinkage, never_resamples=self._spec.resample_threshold == 0)

    def _propagator(self) -> Kernel:
        select, move = self._spec.kernels()
        unpack = self._space.unpack

        def propagate(state: BayesState, y: Numeric, step: Step, rng: Rng, extra: Array) -> int:
            swarm, carried = state.swarm, state.carried
            p = unpack(carried.theta, carried.constants)
            s = state.own[0]
            resampled = select(swarm, y, p, step, rng)
            if resampled:
                if len(carried.z) > 0:
                    reorder(carried.z, swarm.ancestors)
                reorder(state.lineage.families, swarm.ancestors)
            # Each jitter bends the posterior towards a normal law. So it waits for copies that
            # need parting, and for data.
            if resampled or (s["never_resamples"] and swarm.scalars[0]["age"] > 0):
                if not is_missing(y):
                    regularize(carried, state.cloud, s["shrinkage"], rng)
                    state.lineage.scalars[0]["n_moves"] += 1
                constrain(carried)
            status: int = move(swarm, y, p, step, rng)
            return status

        return propagate


class RegularizedSIR(RegularizedFilter):
    """A posterior over the parameters that is updated with each observation (R-SIR).

    Each particle holds a state and its own parameters ``z``, on an unconstrained scale. If the
    weights call for it, a step resamples and redraws ``z`` from
    ``N(a z + (1 - a) m, (1 - a**2) V)``, which keeps the particles' weighted mean ``m`` and
    covariance ``V``. It then moves the state and weights by the observation. With
    ``resample_threshold=1`` this is Algorithm 2 of Casarin and Marin (2007).

    Parameters
    ----------
    model
        Any model whose functions accept one value of each parameter for each particle.
    prior
        A mapping from names to frozen ``scipy.stats`` laws; a :class:`WeightedSample`; or the
        result of ``gibbs_start``, ``PMMH`` or a Bayesian filter, to go on with the observations
        that follow those it has seen.
    n_particles
        The number of particles, 10,000 by default. It must grow in step with the series.
    fixed
        Values that are held.
    shrinkage
        The factor ``a``; 1 means no jitter. The default is ``sqrt(1 - h**2)``, with the bandwidth
        ``h = (4 / (N (k + 2)))**(1 / (k + 4))`` for ``k`` free parameters.
    levels
        The probabilities whose quantiles are recorded at each step.
    resampling, resample_threshold, seed, backend, max_memory
        As in :class:`Bootstrap`.
    max_rows
        The most rows of history that the result keeps: 10,000 by default, or None for all.

    Examples
    --------
    >>> import thetastream as ts
    >>> from scipy import stats
    >>> model, known = ts.models.LinearGaussianAR1(), {"sigma_x": 1.0, "sigma_y": 0.5}
    >>> y = model.simulate({"phi": 0.7, **known}, 100, seed=1).y
    >>> prior = {"phi": stats.uniform(-1, 2)}
    >>> result = ts.filters.RegularizedSIR(model, prior, fixed=known, seed=0).run(y)
    >>> abs(result.params["phi"] - 0.7) < 3 * result.stderr["phi"], result.collapsed
    (True, False)
    """


class RegularizedAPF(RegularizedFilter):
    """The regularized auxiliary particle filter (R-APF) of Liu and West.

    It is :class:`RegularizedSIR`, with the same parameters, but resamples by weight times the
    model's ``log_lookahead`` and moves states by its ``propose``, where the model has them. With
    ``resample_threshold=1`` this is Algorithm 3 of Casarin and Marin (2007).

    Examples
    --------
    >>> import thetastream as ts
    >>> from scipy import stats
    >>> model = ts.models.StochasticVolatility()
    >>> y = model.simulate({"phi": 0.9, "sigma": 0.3, "beta": 1.0}, 50, seed=1).y
    >>> prior = {"phi": stats.beta(9, 1), "sigma": stats.halfnorm(0, 0.5), "beta": stats.lognorm(1)}
    >>> online = ts.filters.RegularizedAPF(model, prior, n_particles=2000, seed=0)
    >>> for value in y:
    ...     online.update(value)
    >>> online.result().quantiles["phi"].shape
    (50, 5)
    """

    _auxiliary = True


class RegularizedSIS(RegularizedFilter):
    """Regularized sequential importance sampling (R-SIS): a baseline that soon collapses.

    It never resamples, and redraws the parameters at every observation. Its other options are
    those of :class:`RegularizedSIR`. This is Algorithm 1 of Casarin and Marin (2007).

    Examples
    --------
    >>> import thetastream as ts
    >>> from scipy import stats
    >>> prior = {"sigma_x": stats.lognorm(0.5), "sigma_y": stats.lognorm(0.5)}
    >>> result = ts.filters.RegularizedSIS(ts.models.LocalLevel(), prior, seed=0).run([0, 1, 3, 2])
    >>> bool(result.ess[-1] < result.ess[1])
    True
    """

    _remedy = "Without resampling that is bound to happen; use ts.filters.RegularizedAPF."

    def __init__(
        self, model: Model, prior: Mapping[str, Any] | WeightedSample | Posterior, **options: Any
    ) -> None:
        if options.setdefault("resample_threshold", 0.0) != 0.0:
            raise ValueError(
                "RegularizedSIS never resamples, so its resample_threshold is 0. Use "
                "ts.filters.RegularizedSIR for another."
            )
        super().__init__(model, prior, **options)
