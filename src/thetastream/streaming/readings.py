"""What can be read from a running stream beside its parameters: the state, and predictions."""

import functools
from abc import abstractmethod
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array
from thetastream.data.batch import Batch, Cursor
from thetastream.errors import ModelError, NotEnoughDataError
from thetastream.models.missing_covariates import Use
from thetastream.models.moments import state_shape
from thetastream.models.parameters import ParameterSpace
from thetastream.models.state_names import state_names
from thetastream.numerics.seeding import generator
from thetastream.streaming.algorithm import Algorithm, R
from thetastream.streaming.forecast import (
    FORECAST_ARGUMENTS,
    FORECAST_STREAM,
    Forecast,
    forecast_from,
)
from thetastream.streaming.future import future_rows, stream_history
from thetastream.streaming.laws import State, StateLaw, Unknown
from thetastream.streaming.opening import Draft
from thetastream.streaming.position import Position
from thetastream.streaming.reader import example
from thetastream.streaming.run import Run


class Readings(Algorithm[R]):
    """The part of a stream that looks at its run, and never changes it."""

    _space: ParameterSpace
    _settled: Position  # which lags behind any buffered updates
    _draft: Draft | None = None

    @property
    @abstractmethod
    def n_observations(self) -> int:
        """How many observations have been taken in, missing ones included."""

    @abstractmethod
    def _current_run(self) -> Run:
        """Return the run, or raise ``NotEnoughDataError``."""

    @abstractmethod
    def _some_data(self) -> Batch | None:
        """Return rows that the model has been given, if there are any."""

    def _use(self) -> Use:
        """Say what the method does with the rows, which decides the covariates that it needs."""
        return Use()

    @property
    def state(self) -> State:
        """The ``mean`` and ``var`` of the present state, given the data so far."""
        state = self._present_law().moments()
        if names := state_names(self.model, getattr(state.mean, "shape", ())):
            state.state_names = names
        return state

    @property
    def predictive_loglik(self) -> float | None:
        """The sum of ``log p(y[t] | y[:t])``, each term at the parameters held before ``y[t]``.

        It is None if that is not known, as after a checkpoint that did not keep it.
        """
        run = self._filtering_run()
        total = 0.0 if run is None else self._predictive_loglik(run.state)
        return None if np.isnan(total) else total

    @documented(FORECAST_ARGUMENTS)
    def predict(
        self,
        horizon: int = 1,
        *,
        level: float = 0.95,
        future_times: Any = None,
        future_covariates: Any = None,
        n_draws: int = 10_000,
    ) -> Forecast:
        """Forecast the next observations from the present state. The run is not disturbed.

        A Kalman filter gives its own normal laws, and the other filters simulate. While the state
        is unknown, the mean is NaN and the variance is infinite.

        Parameters
        ----------
        n_draws
            How many paths a simulated forecast has; never fewer than there are particles.
        """
        law, horizon = self._present_law(), whole_number("horizon", horizon)
        cursor = self._settled.cursor._replace(n_rows=self.n_observations)
        history = stream_history(self.model, self._use(), cursor, self._settled.recent)
        future = future_rows(history, horizon, future_times, future_covariates)
        # New draws at each position, so that their errors average out over a loop.
        return self._forecast(law, cursor, future, level, n_draws, FORECAST_STREAM + cursor.n_rows)

    def _filtering_run(self) -> Run | None:
        """Return the run that holds the present state, or None if it cannot start yet."""
        if not self._has_state():
            raise ModelError(
                f"{type(self).__name__} runs no filter over the whole series, so it has no present "
                "state, forecast or predictive_loglik. Use OnlineMLE, OnlineEM or IOEM, or give "
                "its params to a filter such as ts.filters.Kalman or Bootstrap, or to ts.forecast."
            )
        try:
            return self._current_run()
        except NotEnoughDataError:
            return None

    def _present_law(self) -> StateLaw:
        if (run := self._filtering_run()) is not None:
            return self._law(run.state)
        if (data := self._some_data()) is None:
            raise NotEnoughDataError(f"{type(self).__name__} has no state: the data are empty.")
        theta = self._first_theta()
        p = self._space.named(np.where(np.isnan(theta), self._space.centre(), theta))
        return Unknown(theta, state_shape(self.model, p, *example(data)))

    def _state_names(self, state: Any) -> tuple[str, ...]:
        """Return the names for a result's states."""
        if (names := state_names(self.model)) and self._has_state():
            return state_names(self.model, self._law(state).shape)
        return names

    def _first_theta(self) -> Array:
        """Return the parameters before a run can start, with NaN for those that are not known."""
        return np.full(len(self._space.names), np.nan)

    def _forecast(
        self, law: StateLaw, cursor: Cursor, future: Batch, level: float, n_draws: int, stream: int
    ) -> Forecast:
        run = self._settled.run or (self._draft and self._draft.run)
        backend = "numpy" if run is None else run.backend
        rng = functools.partial(generator, self._settled.entropy, stream)
        return forecast_from(law, self.model, cursor, future, level, n_draws, rng, backend)
