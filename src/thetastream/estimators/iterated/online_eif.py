"""EIF in a single pass, as an online estimator.

Scatter the particles' unconstrained parameters about the start, by ``N(0, spread² Σ)``. Then at
observed value ``n``:

1. Take the step of ``perturbed.py``, in which the parameters move by ``N(0, cooling(n)² Σ)``.
2. Move the estimate towards their filtered mean, by the share ``r / (r + n - 1)``. The rate ``r``
   is 1 for the plain mean, and grows as ``average`` falls.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import real_number
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.estimators.base import OnlineEstimator
from thetastream.estimators.iterated.perturbed import Perturbed, new_filter, swarm_spec
from thetastream.estimators.iterated.random_walk import RandomWalk, Schedule, scheduled, step_factor
from thetastream.estimators.iterated.result import PerturbedEstimate
from thetastream.estimators.iterated.sizes import UNIT_ROWS, Sizes, is_real
from thetastream.filters.particle.parameter_particles import jitter, write_point
from thetastream.filters.particle.swarm import (
    swarm_law,
    swarm_loglik,
    swarm_warnings,
    write_moments,
)
from thetastream.models.base import Model
from thetastream.models.protocols import Step
from thetastream.numerics.linalg import ridge_cholesky
from thetastream.numerics.state import Record, record
from thetastream.schedules import Power
from thetastream.schedules import Schedule as ArraySchedule
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.passes import Sweep
from thetastream.streaming.stream import MaxRows

_STEP_SIZE = 0.05
_COOLING = Power(0.5, scale=10.0, offset=99.0)


class OnlineState(NamedTuple):
    filter: Perturbed
    start: Array
    estimate: Array  # unconstrained
    sizes: Array  # of the coming observed steps
    scalars: Record


@documented()
class OnlineEIF(OnlineEstimator[PerturbedEstimate]):
    """Efficient iterated filtering in one pass.

    The filtered mean of parameters whose random walk dies down is a recursive maximum-likelihood
    estimator, with the prediction variance as its gain. :class:`EIF` uses this class for
    ``update``, ``extend`` and ``n_iterations=1``. The data are not kept, so the result has no
    ``loglik``.

    Parameters
    ----------
    perturbation
        Σ, the covariance of the first step: a standard deviation, a mapping or a matrix.
    cooling
        The multiple of those standard deviations at observed value ``n = 1, 2, ...``. The default
        is ``(1 + (n - 1) / 100)**-0.5``; ``ts.schedules.Constant`` tracks drifting parameters.
    spread
        How many first steps the particles are scattered by at the start.
    average
        About what share of the latest steps the estimate averages; 0 gives the filtered mean.
    initial_values
        The names of parameters that only set the first state. They are scattered at the start, by
        their ``perturbation``, and take no steps.
    guided
        Move the states by the model's ``propose``, if it has one. False uses only the simulator.

    References
    ----------
    Lindström, E. Lecture slides on iterated filtering. They present EIF from Lindström et al.
    (2012), and the tuning of Σ from Lindström (2013).

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0}
    >>> online = ts.estimators.OnlineEIF(model, {**truth, "phi": 0.2}, seed=0)
    >>> online.extend(model.simulate(truth, 1000, seed=1).y)
    >>> abs(online.params["phi"] - 0.8) < 0.2
    True
    """

    _max_chunk = 2048

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        n_particles: int = 1000,
        perturbation: Sizes = None,
        cooling: Schedule | None = None,
        spread: float = 10.0,
        initial_values: Iterable[str] = (),
        average: float = 0.8,
        guided: bool = True,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(model, start, fixed=fixed, seed=seed, backend=backend, max_rows=max_rows)
        spec = swarm_spec(model, n_particles, resampling, resample_threshold, guided, max_memory)
        self._walk = RandomWalk(spec, self._start, perturbation, initial_values, 1)
        self._walk.check_memory(spec.n_particles)
        if not (cooling is None or callable(cooling)):
            raise ValueError(
                "In a single pass, cooling must be a function of the number of observations, such "
                f"as ts.schedules.Power(0.5), not {cooling!r}."
            )
        self._cooling = cooling or _COOLING
        self._spread = real_number("spread", spread, 0.0)
        self._average = real_number("average", average, 0.0, 1.0, "[]")
        if any(is_real(self._space, name) for name in self._start.free):
            self._opening_size = max(self._opening_size, UNIT_ROWS)

    def _init(self, opening: Batch, rng: Rng) -> OnlineState:
        walk, n = self._walk, self._walk.spec.n_particles
        sweep = Sweep(self.model, opening, walk.kernel(self._space), "numpy", "", 0.0)
        setup = walk.setup(self._space, opening, _STEP_SIZE, sweep)
        walk.check_memory(n, max(setup.state.size, 1))
        particle_params = walk.particle_params(self._space, setup, n)
        estimate = particle_params.z[:, 0].copy()
        scales = np.where(setup.walks, self._spread, 1.0)
        jitter(particle_params.z, scales[:, None] * ridge_cholesky(setup.cov), rng)
        work = new_filter(
            walk.swarm(setup.state, n), particle_params, step_factor(setup.cov, setup.walks), 0.0
        )
        # Weights that grow as n**(rate - 1) have the variance of a plain mean over this share.
        rate = (1 + math.sqrt(1 - self._average)) / self._average if self._average else math.inf
        sizes = np.zeros(self._max_chunk)
        return OnlineState(work, setup.theta, estimate, sizes, record(rate=float(rate)))

    def _prepare(self, state: OnlineState, n: int) -> None:
        numbers = state.filter.scalars[0]["n_observed"] + np.arange(n)
        if isinstance(self._cooling, ArraySchedule):
            sizes = self._cooling(numbers + 1)
        else:
            sizes = [scheduled("cooling", self._cooling, k + 1) for k in numbers.tolist()]
        state.sizes[numbers % len(state.sizes)] = sizes

    def _kernel(self, opening: Batch, state: OnlineState) -> Kernel:
        perturbed = self._walk.kernel(self._space)

        def advance(state: OnlineState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            work, estimate = state.filter, state.estimate
            s = work.scalars[0]
            n = s["n_observed"]
            s["size"] = state.sizes[n % len(state.sizes)]
            status: int = perturbed(work, y, step, rng, row)
            if s["n_observed"] > n:
                weight = 1.0 / (1.0 + n / state.scalars[0]["rate"])
                for j in range(len(estimate)):
                    estimate[j] += weight * (work.mean[j] - estimate[j])
            write_point(work.particle_params, estimate, row)
            write_moments(work.swarm, row[len(state.start) :])
            return status

        return advance

    def _law(self, state: OnlineState) -> StateLaw:
        return swarm_law(state.filter.swarm, state.filter.particle_params.theta)

    def _predictive_loglik(self, state: OnlineState) -> float:
        return swarm_loglik(state.filter.swarm)

    def _numpy_seconds(self, state: OnlineState) -> float:
        return 3.0 * self._walk.spec.numpy_seconds(state.filter.swarm)

    def _explain(self, state: OnlineState, status: int) -> str:
        return self._walk.explain(self._space, state.filter)

    def _warnings(self, state: OnlineState) -> Iterable[tuple[str, Warning]]:
        return swarm_warnings(state.filter.swarm)

    def _first_update(self) -> str:
        return "Use a larger perturbation or more particles."

    def _result(self, outcome: Outcome) -> PerturbedEstimate:
        work, last = outcome.state.filter, outcome.state.start.copy()
        write_point(work.particle_params, work.mean, last)
        return PerturbedEstimate(
            **self._describe(outcome, outcome.state.start),
            last=self._space.mapping(last),
            swarm=dict(zip(self._space.names, work.particle_params.theta.copy())),
            weights=work.swarm.weights.copy(),
        )
