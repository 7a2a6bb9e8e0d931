"""The bootstrap particle filter.

At the first observation, draw N particles ``x[i]`` from the initial law, with weights
``w[i] = 1 / N``, and go to 3. At each later one:

1. If ``1 / sum(w**2)`` is below the threshold, resample the particles and set ``w[i] = 1 / N``.
2. Move each particle by the transition.
3. Multiply ``w[i]`` by ``g(y | x[i])``, add ``log(sum(w))`` to the log-likelihood, and normalise.
4. Report the weighted mean and variance of ``x``.

``advance`` below does this. Its ``resample`` and ``propagate`` are in ``step.py``.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.filters.base import FILTER_ARGUMENTS, Filter, FilterResult
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import (
    Swarm,
    explain_impossible,
    swarm_law,
    swarm_loglik,
    swarm_warnings,
    write_moments,
)
from thetastream.models.base import Model
from thetastream.models.parameters import format_values
from thetastream.models.probing import probe
from thetastream.models.protocols import Step
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import fill
from thetastream.numerics.state import Record, record
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParticleResult(FilterResult):
    """A filter's result; ``exp(loglik)`` is an unbiased estimate of the likelihood.

    Attributes
    ----------
    ess : ndarray
        The effective sample size at each row, before resampling.
    particles, weights : ndarray
        The weighted sample of the last state.
    """

    ess: Array
    particles: Array
    weights: Array

    def _columns(self) -> Mapping[str, Any]:
        return {**super()._columns(), "ess": self.ess}


class ParticleState(NamedTuple):
    theta: Array
    constants: Array
    swarm: Swarm
    options: Record


class ParticleFilter(Filter[ParticleResult]):
    """What the bootstrap and auxiliary filters share."""

    _spec_type = SwarmSpec

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        *,
        n_particles: int = 1000,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        allow_impossible: bool = False,
        moments: bool = True,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(model, params, seed=seed, backend=backend, max_rows=max_rows)
        self._spec = self._spec_type(model, n_particles, resampling, resample_threshold, max_memory)
        self._spec.check_memory()
        self._allow_impossible = bool(allow_impossible)
        self._moments = bool(moments)

    def _init(self, opening: Batch, rng: Rng) -> ParticleState:
        p = self._space.named(self._theta)
        shape = probe(self.model, p, *example(opening), self._spec.functions).state_shape
        check_gaps(self.model, p, opening, self._spec.functions)
        return ParticleState(
            self._theta.copy(),
            self._space.constants.copy(),
            self._spec.init(shape),
            record(allow_impossible=self._allow_impossible),
        )

    def _kernel(self, opening: Batch, state: ParticleState) -> Kernel:
        resample, propagate = self._spec.kernels()
        unpack = self._space.unpack

        def advance(state: ParticleState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            swarm = state.swarm
            s = swarm.scalars[0]
            status: int = OK
            if s["loglik"] > -np.inf:  # it stays at -inf after an impossible value
                p = unpack(state.theta, state.constants)
                resample(swarm, y, p, step, rng)  # 1
                status = propagate(swarm, y, p, step, rng)  # 2, 3
                if len(row) > 2:
                    write_moments(swarm, row[2:])  # 4
            if s["loglik"] == -np.inf:
                fill(row, np.nan)
            row[0], row[1] = s["loglik_term"], s["ess"]
            return OK if state.options[0]["allow_impossible"] else status

        return advance

    def _law(self, state: ParticleState) -> StateLaw:
        return swarm_law(state.swarm, state.theta)

    def _predictive_loglik(self, state: ParticleState) -> float:
        return swarm_loglik(state.swarm)

    def _row_width(self, state: ParticleState) -> int:
        return 2 + 2 * self._moments * int(np.prod(state.swarm.x.shape[:-1]))

    def _kernel_size(self) -> float:
        return 0.75

    def _numpy_seconds(self, state: ParticleState) -> float:
        return self._spec.numpy_seconds(state.swarm)

    def _explain(self, state: ParticleState, status: int) -> str:
        cause = explain_impossible(state.swarm, format_values(self.params))
        return f"{cause} With allow_impossible=True the log-likelihood is -inf instead."

    def _warnings(self, state: ParticleState) -> Iterable[tuple[str, Warning]]:
        return swarm_warnings(state.swarm)

    def _result(self, outcome: Outcome) -> ParticleResult:
        swarm, rows = outcome.state.swarm, outcome.rows
        loglik = swarm_loglik(swarm)
        shape = (len(rows), 2, *swarm.x.shape[:-1])
        moments = rows[:, 2:].reshape(shape) if self._moments else np.full(shape, np.nan)
        return ParticleResult(
            **self._describe(outcome),
            loglik=loglik,
            loglik_terms=rows[:, 0],
            ess=rows[:, 1],
            mean=moments[:, 0],
            var=moments[:, 1],
            particles=swarm.x.copy(),
            weights=swarm.weights * (loglik > -np.inf),
        )


@documented(FILTER_ARGUMENTS)
class Bootstrap(ParticleFilter):
    """The bootstrap filter: move particles by the transition, weight them by the observation.

    Parameters
    ----------
    allow_impossible
        If no particle can explain an observation, give a log-likelihood of -inf, as optimisers
        and MCMC want, instead of an error.
    moments
        False saves the time of the filtered ``mean`` and ``var``, which are then NaN, when only
        the likelihood is wanted.

    References
    ----------
    Gordon, N. J., Salmond, D. J. and Smith, A. F. M. (1993). Novel approach to
    nonlinear/non-Gaussian Bayesian state estimation. IEE Proceedings F 140, 107-113.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, params = ts.models.LinearGaussianAR1(), {"phi": 0.9, "sigma_x": 1, "sigma_y": 2}
    >>> y = model.simulate(params, 50, seed=1).y
    >>> estimate = ts.filters.Bootstrap(model, params, n_particles=10_000, seed=0).run(y).loglik
    >>> abs(estimate - ts.filters.Kalman(model, params).run(y).loglik) < 0.5
    True
    """
