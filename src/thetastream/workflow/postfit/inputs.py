"""The arguments that smoothing, forecasts and residuals share."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

from thetastream._options import one_of
from thetastream.data.batch import Batch
from thetastream.errors import NotEnoughDataError
from thetastream.models.base import Model, check_is_model
from thetastream.models.missing_covariates import Use
from thetastream.models.parameters import ParameterSpace
from thetastream.models.uneven import suits_matrices
from thetastream.streaming.reader import read
from thetastream.streaming.results import Result
from thetastream.streaming.stream import Stream

Engine = Literal["auto", "kalman", "particles"]
Values = Mapping[str, float] | Result


class Inputs:
    """A model at checked parameters, with its data and the choice of engine."""

    def __init__(
        self, model: Model, params: Values, y: Any, times: Any, covariates: Any, engine: Engine
    ) -> None:
        self.model, self.space = check_is_model(model), ParameterSpace(model)
        theta = self.space.vector(params.params if isinstance(params, Result) else params)
        self.params, self.p = self.space.mapping(theta), self.space.named(theta)
        times, covariates = (list(v) if isinstance(v, Iterator) else v for v in (times, covariates))
        self.times, self.covariates = times, covariates  # as they were given, with their labels
        self.data: Batch = read(model, y, times, covariates, use=Use(self.params))
        if not self.data.size:
            raise NotEnoughDataError("The data are empty.")
        one_of("engine", engine, ("auto", "kalman", "particles"))
        self.exact = engine == "kalman" or (engine == "auto" and suits_matrices(model, self.data))

    def filtered(self, stream: Stream[Any], max_rows: int | None = None) -> Any:
        """Return a new filter's result for the data."""
        stream._take(self.data, max_rows)
        return stream.result()

    def fields(self, result: Result, method: str) -> dict[str, Any]:
        """Return the fields that every result has, from the filter that was run."""
        names = ("model", "n_observations", "backend", "steps", "index", "state_names")
        shared = {name: getattr(result, name) for name in names}
        return {"method": method, "params": self.space.group(self.params), **shared}


POSTFIT_ARGUMENTS = """
Parameters
----------
params
    A mapping with a value for each parameter, or the result of a fit.
engine
    ``"kalman"``, ``"particles"``, or ``"auto"`` for the first that suits.
"""
