"""A forecast of the observations beyond the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream import plots
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Rng
from thetastream.data.batch import Batch, Cursor
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.state_names import state_names
from thetastream.streaming.future import steps_ahead
from thetastream.streaming.laws import Ahead, Request, StateLaw
from thetastream.streaming.results import Result

FORECAST_STREAM = 8  # of random numbers, apart from the filter's

FORECAST_ARGUMENTS = """
Parameters
----------
horizon
    How many observations to forecast.
future_times, future_covariates
    One row for each step ahead. The times are needed only by a model with uneven ones, unless
    it took them from a regular index. Covariates are matched by their names and dates.
    By default, an ``Interpolated`` table that came with the data serves the forecast too.
"""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Result):
    """The law of each future observation, at the given parameters.

    Attributes
    ----------
    mean, var, lower, upper : ndarray
        Its moments, and its central interval at ``level``: ``(horizon,)`` or ``(horizon, m)``.
    state_mean, state_var : ndarray
        The moments of the hidden state.
    """

    level: float
    mean: Array
    var: Array
    lower: Array
    upper: Array
    state_mean: Array
    state_var: Array

    plot = plots.forecast

    def _columns(self) -> Mapping[str, Any]:
        own = {name: getattr(self, name) for name in ("mean", "var", "lower", "upper")}
        return own | self._state_columns(state_mean=self.state_mean, state_var=self.state_var)

    def _rows(self) -> list[list[str]]:
        tail = 50 * (1 - self.level)
        rows = [["ahead", "mean", f"{tail:g}%", f"{100 - tail:g}%"]]
        for ahead, figures in enumerate(zip(self.mean, self.lower, self.upper), 1):
            rows.append(
                [str(ahead), *(", ".join(f"{v:.5g}" for v in np.ravel(f)) for f in figures)]
            )
        return rows if len(rows) <= 13 else [*rows[:11], ["..."] * 4, rows[-1]]


def forecast_from(
    law: StateLaw,
    model: Model,
    cursor: Cursor,
    future: Batch,
    level: float,
    n_draws: int,
    rng: Callable[[], Rng],
    backend: Backend,
) -> Forecast:
    """Return the forecast of the ``future`` rows, given the state's law at a cursor."""
    request = Request(
        model,
        *steps_ahead(model, cursor, future),
        future.y.shape[1:],
        real_number("level", level, 0.0, 1.0),
        whole_number("n_draws", n_draws),
        rng,
    )
    ahead = Ahead(*(np.array(column, dtype=float) for column in zip(*law.ahead(request))))
    return Forecast(
        method=law.kind(request),
        model=repr(model),
        params=ParameterSpace(model).grouped(law.mean_theta()),
        n_observations=cursor.n_rows,
        backend=backend,
        steps=cursor.n_rows + np.arange(future.size),
        index=future.labels,
        state_names=state_names(model, ahead.state_mean.shape[1:]),
        level=request.level,
        **ahead._asdict(),
    )
