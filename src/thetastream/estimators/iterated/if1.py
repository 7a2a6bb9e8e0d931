"""IF1: stochastic approximation with a score from the perturbed filter (Ionides and others, 2011).

From the unconstrained iterate ``z``, pass ``m`` is:

1. Draw each particle's parameters from ``N(z, τ(m)² Σ)``.
2. Filter the series, with steps of ``N(0, σ(m)² Σ)`` in the parameters (``perturbed.py``). Let
   ``P[t]`` and ``V[t]`` be their predicted mean and covariance, and ``F[t]`` their filtered mean.
3. Estimate the score as ``sum(solve(V[t], F[t] - P[t]))``.
4. Move ``z`` by a gain times the score. An initial value becomes its ``F[initial_lag]``.

Σ, σ and τ are the options ``perturbation``, ``cooling`` and ``spread``.
The estimate is the mean of the later iterates.
"""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Rng, Seed
from thetastream.data.batch import join
from thetastream.errors import warn
from thetastream.estimators.iterated.base import IteratedFilter, IteratedState
from thetastream.estimators.iterated.perturbed import information, new_filter
from thetastream.estimators.iterated.random_walk import Schedule, scheduled, step_factor
from thetastream.estimators.iterated.sizes import Sizes
from thetastream.filters.particle.swarm import swarm_warnings
from thetastream.models.base import Model
from thetastream.numerics.seeding import generator
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.passes import Sweep
from thetastream.streaming.reader import read

# The first gain is about 1.5 Newton steps, because Monte Carlo noise inflates the information.
_GAIN, _GAIN_OFFSET, _GAIN_EXPONENT = 7.0, 10.0, 0.6
# The weight that earlier passes keep in the exponential mean of the information.
_INFORMATION_MEMORY = 0.7


@dataclass(frozen=True)
class Score:
    """The gradient of the log-likelihood in each free parameter, and its Monte Carlo error.

    A simplex's last free share makes up for a change in any other, and has no gradient of its own.
    """

    gradient: Mapping[str, Any]
    stderr: Mapping[str, Any]


@documented(IteratedFilter)
class IF1(IteratedFilter):
    """Maximum likelihood by IF1: the original iterated filter.

    Each pass scatters the particles around the current iterate and estimates the score as the sum
    of ``inverse(V) (filtered mean - predicted mean)``, where ``V`` is the parameters' prediction
    variance. The iterate then moves by a gain times that score.

    Parameters
    ----------
    gain
        A function of the pass ``m``, which multiplies the score on the unconstrained scale. The
        default is ``7 / (11 + m)**0.6`` over the information that the score's terms imply.

    References
    ----------
    Ionides, E. L., Bretó, C. and King, A. A. (2006). Inference for nonlinear dynamical systems.
    Proceedings of the National Academy of Sciences 103, 18438-18443.

    Ionides, E. L., Bhadra, A., Atchadé, Y. and King, A. A. (2011). Iterated filtering. Annals of
    Statistics 39, 1776-1802.

    Lindström, E. Lecture slides on iterated filtering. They present EIF from Lindström et al.
    (2012), and the tuning of Σ from Lindström (2013).

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0}
    >>> y = model.simulate(truth, 50, seed=1).y
    >>> if1 = ts.estimators.IF1(model, {**truth, "sigma_x": 3.0}, n_iterations=5, seed=0)
    >>> if1.score(y).gradient["sigma_x"] < 0
    True
    """

    _scores = True
    _walk_sd = 0.5

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        gain: Schedule | None = None,
        fixed: Mapping[str, float] | None = None,
        n_particles: int | Schedule = 1000,
        n_iterations: int = 100,
        perturbation: Sizes = None,
        cooling: float | Schedule | None = None,
        spread: float | Schedule | None = None,
        initial_values: Iterable[str] = (),
        initial_lag: int = 20,
        average: float = 0.8,
        tune: str | None = None,
        tune_lag: int = 10,
        tune_shrinkage: float = 0.05,
        n_evaluations: int = 10,
        guided: bool = True,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        seed: Seed = None,
        backend: Backend = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
        n_jobs: int = 1,
        executor: Executor | None = None,
    ) -> None:
        super().__init__(
            model,
            start,
            fixed=fixed,
            n_particles=n_particles,
            n_iterations=n_iterations,
            perturbation=perturbation,
            cooling=cooling,
            spread=spread,
            initial_values=initial_values,
            initial_lag=initial_lag,
            average=average,
            tune=tune,
            tune_lag=tune_lag,
            tune_shrinkage=tune_shrinkage,
            n_evaluations=n_evaluations,
            guided=guided,
            resampling=resampling,
            resample_threshold=resample_threshold,
            seed=seed,
            backend=backend,
            max_memory=max_memory,
            n_jobs=n_jobs,
            executor=executor,
        )
        if not (gain is None or callable(gain)):
            raise ValueError(f"gain must be a function of the pass number, not {gain!r}.")
        self._gain = gain

    def _pass(self, state: IteratedState, number: int, sweep: Sweep, rng: Rng) -> IteratedState:
        z = state.iterates[-1]
        work = self._scatter(state, z[:, None], number, sweep.data, rng)  # 1
        self._filter(work, sweep, rng, number)  # 2
        score, latest = work.scoring.total, information(work)  # 3
        known = state.information if number > 1 else latest
        moved = z + self._step(score, known, state.setup.units, number)  # 4
        state = self._record(state, work, np.where(state.setup.walks, moved, work.early_mean))
        memory = _INFORMATION_MEMORY if number > 1 else 0.0
        return state._replace(information=memory * known + (1.0 - memory) * latest)

    def _step(self, score: Array, information: Array, units: Array, number: int) -> Array:
        """Return the user's gain times the score, or by default a damped Newton step."""
        if self._gain is not None:
            return scheduled("gain", self._gain, number) * score
        scaled = information * np.outer(units, units) + np.eye(len(units))
        gain = _GAIN / (1.0 + _GAIN_OFFSET + number) ** _GAIN_EXPONENT
        move = gain * np.linalg.solve(scaled, score * units)
        # At most one unit: far from the maximum, the information says little of how far to go.
        step: Array = move * (units / max(1.0, np.abs(move).max(initial=0.0)))
        return step

    @documented()
    def score(
        self,
        y: Any,
        *,
        times: Any = None,
        covariates: Any = None,
        spread: float | None = None,
        n_repeats: int = 10,
    ) -> Score:
        """Estimate the gradient of the log-likelihood at ``start``. Any run is left as it was.

        Parameters
        ----------
        spread
            How far the particles are scattered on the unconstrained scale; by default
            ``0.5 / sqrt(T)``. They then take steps of ``spread**2``. A smaller one has less bias,
            and more Monte Carlo error.
        n_repeats
            The number of filters whose scores are averaged.
        """
        data, rng = join([read(self.model, y, times, covariates)]), generator(self.seed)
        repeats, setup = whole_number("n_repeats", n_repeats, 2), self._init(data, rng).setup
        default = 0.5 / math.sqrt(max(1, int(data.observed().sum())))
        tau = default if spread is None else real_number("spread", spread, 0.0, 1.0)
        walk, n, sweep = self._walk, self._count(1), self._sweep(data, repeats)
        factor, scores = step_factor(np.diag(setup.units**2), setup.walks), []
        for _ in range(repeats):
            particle_params = walk.particle_params(self._space, setup, n)
            particle_params.z[...] += (
                tau * setup.units[:, None] * rng.standard_normal(particle_params.z.shape)
            )
            swarm, lag = walk.swarm(setup.state, n), walk.initial_lag
            work = new_filter(swarm, particle_params, factor, tau**2, initial_lag=lag, scores=True)
            centre = work.mean.copy()
            self._filter(work, sweep, rng, None)
            early = (work.early_mean - centre) / (tau * setup.units) ** 2
            scores.append(np.where(setup.walks, work.scoring.total, early))
        for _, warning in swarm_warnings(swarm):
            warn(warning)
        chart = self._start.chart
        slopes = chart.jacobian(chart.to_unconstrained(setup.theta), setup.theta)[chart.rows]
        natural = np.linalg.solve(slopes.T, np.transpose(scores)).T
        moments = natural.mean(axis=0), natural.std(axis=0, ddof=1) / math.sqrt(repeats)
        return Score(*(self._space.group(dict(zip(chart.names, m.tolist()))) for m in moments))

    def _default_sizes(self, number: int) -> tuple[float, float]:
        return number**-0.3, 0.5 * number**-0.25

    def _pass_weights(self, logliks: Array) -> Array:
        return np.ones(len(logliks))  # a pass filters at the iterate before its own
