"""Forecasts of the observations beyond the data."""

from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Backend, Seed
from thetastream.data.batch import Cursor
from thetastream.errors import ModelError, NotEnoughDataError
from thetastream.filters.kalman.filter import Kalman
from thetastream.filters.particle.auxiliary import Auxiliary
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.protocols import (
    SamplesObservations,
    TransformsObservations,
    has,
    require,
)
from thetastream.models.uneven import check_unit_steps, suits_matrices
from thetastream.streaming.forecast import FORECAST_ARGUMENTS, FORECAST_STREAM, Forecast
from thetastream.streaming.future import History, future_rows
from thetastream.streaming.stream import Stream
from thetastream.workflow.postfit.inputs import POSTFIT_ARGUMENTS, Engine, Inputs, Values


@documented(POSTFIT_ARGUMENTS, FORECAST_ARGUMENTS)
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

    Examples
    --------
    >>> import thetastream as ts
    >>> ts.forecast(ts.models.LocalLevel(), {"sigma_x": 1, "sigma_y": 2}, [10], 2).var
    array([ 9., 10.])
    """
    inputs = Inputs(model, params, y, times, covariates, engine)
    level, data = real_number("level", level, 0.0, 1.0), inputs.data
    cursor = Cursor().after(data)
    history = History(model, Use(inputs.params), cursor, data, inputs.times, inputs.covariates)
    future = future_rows(history, whole_number("horizon", horizon), future_times, future_covariates)
    is_transformed = has(model, TransformsObservations)
    if engine == "kalman" and is_transformed:
        raise ModelError("The Kalman filter forecasts transformed data only. Leave engine out.")
    last_time = data.size - 1.0 if data.times is None else data.times[-1]
    is_exact = engine == "kalman" or (inputs.exact and suits_matrices(model, future, last_time))
    stream: Stream[Any]
    if is_exact and not is_transformed:
        check_unit_steps(model, future, last_time)
        stream = Kalman(model, inputs.params, backend=backend)
    else:
        require(model, SamplesObservations, "forecast")
        stream = Auxiliary(
            model, inputs.params, n_particles=n_particles, seed=seed, backend=backend
        )
    inputs.filtered(stream, 2)
    law = stream._present_law()
    ahead = stream._forecast(law, cursor, future, level, n_particles, FORECAST_STREAM)
    if np.isinf(ahead.var).all() and np.isnan(ahead.mean).all():
        raise NotEnoughDataError("The data do not pin down the diffuse state, so nothing follows.")
    return ahead
