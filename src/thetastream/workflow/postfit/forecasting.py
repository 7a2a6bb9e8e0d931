"""Forecasts of the observations beyond the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from thetastream import plots
from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Rng, Seed
from thetastream.data.batch import Batch, clock
from thetastream.errors import ModelError, NotEnoughDataError
from thetastream.filters.kalman.prediction import Predictor
from thetastream.filters.particle.auxiliary import Auxiliary
from thetastream.filters.particle.bootstrap import ParticleResult
from thetastream.models.base import Model
from thetastream.models.protocols import (
    SamplesObservations,
    Step,
    TransformsObservations,
    function,
    has,
    require,
)
from thetastream.models.uneven import suits_matrices
from thetastream.numerics.resampling import systematic
from thetastream.numerics.seeding import generator, seed_sequence
from thetastream.streaming.results import Result
from thetastream.workflow.postfit.future import future_rows
from thetastream.workflow.postfit.inputs import POSTFIT_ARGUMENTS, Engine, Inputs, Values

_FORECAST_STREAM = 8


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
        names = ("mean", "var", "lower", "upper", "state_mean", "state_var")
        return {name: getattr(self, name) for name in names}

    def _rows(self) -> list[list[str]]:
        tail = 50 * (1 - self.level)
        rows = [["ahead", "mean", f"{tail:g}%", f"{100 - tail:g}%"]]
        for ahead, figures in enumerate(zip(self.mean, self.lower, self.upper), 1):
            rows.append(
                [str(ahead), *(", ".join(f"{v:.5g}" for v in np.ravel(f)) for f in figures)]
            )
        return rows if len(rows) <= 13 else [*rows[:11], ["..."] * 4, rows[-1]]


@documented(POSTFIT_ARGUMENTS)
def forecast(
    model: Model,
    params: Values,
    y: Any,
    horizon: int,
    *,
    level: float = 0.95,
    times: Any = None,
    covariates: Any = None,
    future_times: Any = None,
    future_covariates: Any = None,
    engine: Engine = "auto",
    n_particles: int = 10_000,
    seed: Seed = None,
    backend: Backend = "auto",
) -> Forecast:
    """Forecast the next ``horizon`` observations, with intervals.

    They are exact for a linear-Gaussian model of the data's own scale, and simulated otherwise.
    The intervals leave out the uncertainty of ``params``. Regular dates are carried forward.

    Parameters
    ----------
    horizon
        How many observations to forecast.
    future_times, future_covariates
        One row for each step ahead. The times are needed only by a model with uneven ones, unless
        it took them from a regular index. Covariates are matched by their names and dates.

    Examples
    --------
    >>> import thetastream as ts
    >>> ts.forecast(ts.models.LocalLevel(), {"sigma_x": 1, "sigma_y": 2}, [10], 2).var
    array([ 9., 10.])
    """
    inputs = Inputs(model, params, y, times, covariates, engine)
    level, data = real_number("level", level, 0.0, 1.0), inputs.data
    future = future_rows(inputs, whole_number("horizon", horizon), future_times, future_covariates)
    is_transformed = has(model, TransformsObservations)
    if engine == "kalman" and is_transformed:
        raise ModelError("The Kalman filter forecasts transformed data only. Leave engine out.")
    last_time = data.size - 1.0 if data.times is None else data.times[-1]
    is_exact = engine == "kalman" or (inputs.exact and suits_matrices(model, future, last_time))
    if is_exact and not is_transformed:
        past = inputs.filtered(kalman := Predictor(model, inputs.params, backend=backend))
        kalman._take(future._replace(labels=None), None)
        method, laws = "KalmanForecast", _exact(future, kalman.result(), level)
        is_unknown = np.isinf(laws["var"]).all()
    else:
        require(model, SamplesObservations, "forecast")
        entropy = seed_sequence(seed)
        options: Mapping[str, Any] = {"n_particles": n_particles, "backend": backend}
        past = inputs.filtered(Auxiliary(model, inputs.params, seed=entropy, **options), 2)
        rng = generator(entropy, _FORECAST_STREAM)
        method, laws = "ParticleForecast", _simulated(inputs, future, last_time, past, level, rng)
        is_unknown = np.isinf(past.var[-1]).any()
    if is_unknown:
        raise NotEnoughDataError("The data do not pin down the diffuse state, so nothing follows.")
    fields = inputs.fields(past, method)
    fields.update(steps=data.size + np.arange(future.size), index=future.labels)
    fields.update(laws)
    return Forecast(**fields, level=level)


def _exact(future: Batch, filtered: Any, level: float) -> dict[str, Array]:
    ahead = slice(-future.size, None)
    predicted = filtered.predicted_mean, filtered.predicted_var
    mean, var = (moment[ahead].reshape(future.y.shape) for moment in predicted)
    reach = ndtri(0.5 + 0.5 * level) * np.sqrt(var)
    states = {"state_mean": filtered.mean[ahead], "state_var": filtered.var[ahead]}
    return {"mean": mean, "var": var, "lower": mean - reach, "upper": mean + reach, **states}


def _simulated(
    inputs: Inputs, future: Batch, last_time: float, past: ParticleResult, level: float, rng: Rng
) -> dict[str, Array]:
    model, data = inputs.model, inputs.data
    table = clock(future.times, data.size, future.size, last_time, model.uneven_times)
    chosen = np.empty(len(past.weights), dtype=np.int64)
    systematic(past.weights, rng, chosen)
    x, rows, tails = past.particles[..., chosen].copy(), [], [0.5 - 0.5 * level, 0.5 + 0.5 * level]
    for i, (time, dt) in enumerate(table):
        step = Step(data.size + i, dt, np.array(future.covariates[i]), time)
        x = np.array(function(model, "sample_transition")(x, inputs.p, step, rng), dtype=float)
        draws = function(model, "sample_observation")(x, inputs.p, step, rng)
        draws = draws.reshape(*future.y.shape[1:], len(chosen))
        ends = np.quantile(draws, tails, axis=-1, method="inverted_cdf")
        rows.append((draws.mean(-1), draws.var(-1), *ends, x.mean(-1), x.var(-1)))
    names = ("mean", "var", "lower", "upper", "state_mean", "state_var")
    return {name: np.array(column, dtype=float) for name, column in zip(names, zip(*rows))}
