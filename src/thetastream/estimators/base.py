"""The base of online estimators."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Seed
from thetastream.errors import NotEnoughDataError
from thetastream.estimators import diagnostics
from thetastream.estimators.starting import GUESS_SIZE, Start
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.streaming.algorithm import Outcome, R
from thetastream.streaming.stream import MaxRows, Stream


class OnlineEstimator(Stream[R]):
    """A stream whose trace rows begin with the current estimate of every parameter.

    If it runs a filter, they end with the means of the state and then its variances.
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None,
        *,
        fixed: Mapping[str, float] | None,
        seed: Seed,
        backend: Backend,
        max_rows: MaxRows,
    ) -> None:
        super().__init__(model, seed=seed, backend=backend, max_rows=max_rows)
        self._start = Start(model, start, fixed)
        self._opening_size = GUESS_SIZE if self._start.needs_data else 0

    @property
    def params(self) -> dict[str, Any]:
        """The values that the estimator is working with now.

        Until its first update these are the start, or NaN if there is too little data to guess
        one. ``result`` refuses to report those as an estimate.
        """
        names = self._space.names
        try:
            return self._space.grouped(self._latest_row()[: len(names)])
        except NotEnoughDataError:
            return self._space.grouped(self._first_theta())

    @documented()
    def fit(self, y: Any, *, times: Any = None, covariates: Any = None) -> R:
        """Start afresh, make one pass over ``y`` and return the result. The stream can go on."""
        return self._start_afresh(y, times, covariates, self._max_rows)

    def result(self) -> R:
        """Return the result so far, or raise ``NotEnoughDataError``. The stream can go on."""
        if self._start.free:
            diagnostics.check_informative(self._position.cursor)
        return super().result()

    def _use(self) -> Use:
        return Use(self._start.fixed)

    def _row_width(self, state: Any) -> int:
        return len(self._space.names) + self._state_width(state)

    def _state_width(self, state: Any) -> int:
        """Return the length of the moments that end a row."""
        return 2 * math.prod(self._law(state).shape) if self._has_state() else 0

    def _filtered(self, outcome: Outcome) -> dict[str, Any]:
        """Return the fields that come from the estimator's filter."""
        if not self._has_state():
            return {}
        state, loglik = outcome.state, self._predictive_loglik(outcome.state)
        moments = outcome.rows[:, -self._state_width(state) :]
        mean, var = (m.reshape(-1, *self._law(state).shape).copy() for m in np.hsplit(moments, 2))
        return {
            "mean": mean,
            "var": var,
            "state_names": self._state_names(state),
            "predictive_loglik": None if np.isnan(loglik) else loglik,
        }

    def _first_theta(self) -> Array:
        return self._space.row(self._start.given)

    def _first_update(self) -> str:
        """Say how much data the first update takes, and which options decide that."""
        return "Give it more data."

    def _describe(self, outcome: Outcome, start: Array) -> dict[str, Any]:
        """Return the fields that all estimates share, unless one is still its ``start``."""
        names, domains = self._space.names, self._space.domains
        trace = {name: outcome.rows[:, i].copy() for i, name in enumerate(names)}
        unmoved = [n for n in self._start.free if trace[n][-1] == start[names.index(n)]]
        if unmoved:
            raise NotEnoughDataError(
                f"{type(self).__name__} has made no update to {', '.join(unmoved)}: "
                f"{outcome.cursor.n_observed} observed values are too few, or say nothing of it. "
                f"{self._first_update()}"
            )
        return {
            "method": type(self).__name__,
            "model": repr(self.model),
            "params": {name: float(values[-1]) for name, values in trace.items()},
            "n_observations": outcome.cursor.n_rows,
            "backend": outcome.backend,
            "steps": outcome.steps,
            "index": outcome.labels,
            "trace": trace,
            "fixed": tuple(self._start.fixed),
            **self._filtered(outcome),
            **diagnostics.diagnose_trace(domains, trace, outcome.steps, self._start.chart.free),
        }
