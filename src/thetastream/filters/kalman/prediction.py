"""Exact predictions of a linear-Gaussian model's observations, for residuals."""

from dataclasses import dataclass

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Rng
from thetastream.backend.forms import short_loops
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.filters.kalman.filter import Kalman, KalmanResult, KalmanState
from thetastream.models.protocols import varies
from thetastream.models.step import Step, arriving, departing
from thetastream.streaming.algorithm import Outcome

short_loops(__name__)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Predictions(KalmanResult):
    """A result with the ``(T, m)`` moments of each observation, given the rows before it.

    They are NaN and infinite for a component that those rows leave unknown.
    """

    predicted_mean: Array
    predicted_var: Array


class Predictor(Kalman):
    """A Kalman filter whose rows end with the moments that it predicted for the observation."""

    def _filter_step(self, state: KalmanState, has_predicted: bool = False) -> Kernel:
        observe, width = super()._filter_step(state, True), super()._row_width(state)
        is_varying = varies(self.model)

        def advance(state: KalmanState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            if state.start.counts[diffuse.OPEN]:
                diffuse.predict(state.start, state.transition, departing(step).u, step.t == 0)
            elif step.t > 0:
                gaussian.predict(state.belief, state.transition, departing(step).u)
            u = arriving(step).u
            diffuse.predictive_moments(
                state.start, state.belief, state.observation, u, is_varying, row[width:]
            )
            status: int = observe(state, y, step, rng, row)
            return status

        return advance

    def _row_width(self, state: KalmanState) -> int:
        return super()._row_width(state) + 2 * len(state.observation.matrix)

    def _result(self, outcome: Outcome) -> Predictions:
        mean, var = np.hsplit(outcome.rows[:, super()._row_width(outcome.state) :], 2)
        fields = vars(super()._result(outcome))
        return Predictions(**fields, predicted_mean=mean, predicted_var=var)
