"""The regularized particle filters of Casarin and Marin, with Liu and West's kernel.

Each particle has a state and unconstrained parameters ``z``, drawn from the prior. With ``m`` and
``V`` the weighted mean and covariance of ``z``, at each observation:

1. Resample if the weights call for it. R-APF does so by weight times look-ahead, and R-SIS never.
2. After resampling, or in R-SIS always, redraw ``z`` from ``N(a z + (1 - a) m, (1 - a²) V)``.
   This is skipped at the first observation, and at a missing one.
3. Move and weight each particle under its own parameters.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from thetastream._docstrings import documented
from thetastream._options import real_number
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.estimators.bayes.base import BayesianFilter, BayesState
from thetastream.estimators.bayes.history import DEFAULT_LEVELS, ParameterMoments
from thetastream.estimators.bayes.posterior import Posterior
from thetastream.estimators.bayes.sample import WeightedSample
from thetastream.filters.particle.auxiliary import AuxiliarySpec
from thetastream.filters.particle.parameter_particles import ParameterParticles, constrain, jitter
from thetastream.models.base import Model
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import assign, is_missing, reorder
from thetastream.numerics.linalg import ridge_cholesky
from thetastream.numerics.state import Record, record
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.stream import MaxRows


def default_shrinkage(n_particles: int, n_free: int) -> float:
    """Return ``sqrt(1 - h**2)`` for Silverman's bandwidth ``h`` of a Gaussian kernel."""
    bandwidth = (4.0 / (n_particles * (n_free + 2.0))) ** (1.0 / (n_free + 4.0))
    return math.sqrt(max(1.0 - bandwidth**2, 0.0))


def regularize(
    particle_params: ParameterParticles, moments: ParameterMoments, shrinkage: float, rng: Rng
) -> None:
    """Draw each particle from ``N(a z + (1 - a) centre, (1 - a**2) cov)``."""
    for j in range(len(particle_params.z)):
        assign(
            particle_params.z[j],
            shrinkage * particle_params.z[j] + (1.0 - shrinkage) * moments.centre[j],
        )
    jitter(
        particle_params.z, math.sqrt(1.0 - shrinkage * shrinkage) * ridge_cholesky(moments.cov), rng
    )


class RegularizedFilter(BayesianFilter):
    """What the three regularized filters share.

    Parameters
    ----------
    model
        Any model whose functions accept one value of each parameter for each particle.
    shrinkage
        The factor ``a`` of Liu and West's kernel; 1 means no jitter. The default is
        ``sqrt(1 - h**2)``, with the bandwidth ``h = (4 / (N (k + 2)))**(1 / (k + 4))`` for ``k``
        free parameters.
    """

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any] | WeightedSample | Posterior,
        *,
        shrinkage: float | None = None,
        n_particles: int = 10_000,
        fixed: Mapping[str, float] | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        levels: Iterable[float] = DEFAULT_LEVELS,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(
            model,
            prior,
            n_particles=n_particles,
            fixed=fixed,
            resampling=resampling,
            resample_threshold=resample_threshold,
            levels=levels,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
            max_memory=max_memory,
        )
        if shrinkage is None:
            shrinkage = default_shrinkage(self._spec.n_particles, len(self._prior.free))
        self.shrinkage = real_number("shrinkage", shrinkage, 0.0, 1.0, "[]")

    def _moves_to_renew(self) -> float:
        return 1.0 / (1.0 - self.shrinkage**2) if self.shrinkage < 1.0 else math.inf

    def _own_state(self) -> Record:
        return record(shrinkage=self.shrinkage, never_resamples=self._spec.resample_threshold == 0)

    def _filter_step(self) -> Kernel:
        resample, propagate = self._spec.kernels()
        unpack = self._space.unpack

        def filter_step(state: BayesState, y: Numeric, step: Step, rng: Rng, extra: Array) -> int:
            swarm, particle_params = state.swarm, state.particle_params
            p = unpack(particle_params.theta, particle_params.constants)
            s = state.own[0]
            resampled = resample(swarm, y, p, step, rng)
            if resampled:
                if len(particle_params.z) > 0:
                    reorder(particle_params.z, swarm.ancestors)
                reorder(state.lineage.families, swarm.ancestors)
            # The kernel biases the posterior towards a normal law. So it is applied only when
            # resampling has made duplicates, and not where the observation is missing.
            if resampled or (s["never_resamples"] and swarm.scalars[0]["age"] > 0):
                if not is_missing(y):
                    regularize(particle_params, state.moments, s["shrinkage"], rng)
                    state.lineage.scalars[0]["n_moves"] += 1
                constrain(particle_params)
            status: int = propagate(swarm, y, p, step, rng)
            return status

        return filter_step


@documented(RegularizedFilter, BayesianFilter)
class RegularizedSIR(RegularizedFilter):
    """A posterior over the parameters that is updated with each observation (R-SIR).

    Each particle holds a state and its own parameters ``z``, on an unconstrained scale. If the
    weights call for it, a step resamples and redraws ``z`` from
    ``N(a z + (1 - a) m, (1 - a**2) V)``, which keeps the particles' weighted mean ``m`` and
    covariance ``V``. It then moves the state and weights by the observation. With
    ``resample_threshold=1`` this is Algorithm 2 of Casarin and Marin (2007). The kernel biases the
    posterior; :class:`SMC2` has no such bias.

    References
    ----------
    Casarin, R. and Marin, J.-M. (2007). Online data processing: comparison of Bayesian regularized
    particle filters. INRIA Research Report RR-6153.

    Liu, J. and West, M. (2001). Combined parameter and state estimation in simulation-based
    filtering. In Sequential Monte Carlo Methods in Practice, Springer, 197-223.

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


@documented(RegularizedFilter, BayesianFilter)
class RegularizedAPF(RegularizedFilter):
    """The regularized auxiliary particle filter (R-APF) of Liu and West.

    It is :class:`RegularizedSIR`, but resamples by weight times the
    model's ``log_lookahead`` and moves states by its ``propose``, where the model has them. With
    ``resample_threshold=1`` this is Algorithm 3 of Casarin and Marin (2007).

    Its kernel can leave the posterior several standard deviations out, with no warning, as it does
    for persistent volatility. :class:`SMC2` has no such bias, and its result can start this filter.

    References
    ----------
    Casarin, R. and Marin, J.-M. (2007). Online data processing: comparison of Bayesian regularized
    particle filters. INRIA Research Report RR-6153.

    Liu, J. and West, M. (2001). Combined parameter and state estimation in simulation-based
    filtering. In Sequential Monte Carlo Methods in Practice, Springer, 197-223.

    Pitt, M. K. and Shephard, N. (1999). Filtering via simulation: auxiliary particle filters.
    Journal of the American Statistical Association 94, 590-599.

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

    _spec_type = AuxiliarySpec


@documented(RegularizedFilter, BayesianFilter)
class RegularizedSIS(RegularizedFilter):
    """Regularized sequential importance sampling (R-SIS): a baseline that soon collapses.

    It is :class:`RegularizedSIR` without resampling, and redraws the parameters at every
    observation. This is Algorithm 1 of Casarin and Marin (2007).

    Parameters
    ----------
    resample_threshold
        It must be 0, which never resamples.
    resampling
        Unused, since nothing is resampled.

    References
    ----------
    Casarin, R. and Marin, J.-M. (2007). Online data processing: comparison of Bayesian regularized
    particle filters. INRIA Research Report RR-6153.

    Liu, J. and West, M. (2001). Combined parameter and state estimation in simulation-based
    filtering. In Sequential Monte Carlo Methods in Practice, Springer, 197-223.

    Examples
    --------
    >>> import thetastream as ts
    >>> from scipy import stats
    >>> prior = {"sigma_x": stats.lognorm(0.5), "sigma_y": stats.lognorm(0.5)}
    >>> result = ts.filters.RegularizedSIS(ts.models.LocalLevel(), prior, seed=0).run([0, 1, 3, 2])
    >>> bool(result.ess[-1] < result.ess[1])
    True
    """

    _remedy = "Without resampling that is bound to happen; use ts.filters.RegularizedAPF or SMC2."

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any] | WeightedSample | Posterior,
        *,
        shrinkage: float | None = None,
        n_particles: int = 10_000,
        fixed: Mapping[str, float] | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 0.0,
        levels: Iterable[float] = DEFAULT_LEVELS,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        if resample_threshold != 0.0:
            raise ValueError(
                "RegularizedSIS never resamples, so its resample_threshold is 0. Use "
                "ts.filters.RegularizedSIR for another."
            )
        super().__init__(
            model,
            prior,
            shrinkage=shrinkage,
            n_particles=n_particles,
            fixed=fixed,
            resampling=resampling,
            resample_threshold=resample_threshold,
            levels=levels,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
            max_memory=max_memory,
        )
