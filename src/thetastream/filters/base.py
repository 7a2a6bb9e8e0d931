"""The base of filters, which track the state at given parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, cast

from thetastream import plots
from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Seed
from thetastream.data.panel import Panel
from thetastream.filters.panel import run_panel
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.parameters import format_values
from thetastream.models.unit_values import UnitValues, names_units
from thetastream.parallel.workers import Workers
from thetastream.streaming.algorithm import Outcome, R
from thetastream.streaming.results import Result
from thetastream.streaming.stream import MaxRows, Stream

FILTER_ARGUMENTS = """
Parameters
----------
params
    A mapping with a value for each of the model's parameters. For a ``ts.Panel``, a name such as
    ``"rho[Hull]"`` gives one unit a value of its own.
max_rows
    The most rows that the result keeps, or None for all; a longer trace is thinned evenly.
    ``"auto"`` is all in ``run``, and 10,000 in ``update`` and ``extend``.
"""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilterResult(Result):
    """The likelihood and the filtered state.

    Attributes
    ----------
    loglik : float
        The log-likelihood of all the data.
    loglik_terms : ndarray
        Each row's own term, ``log p(y[t] | y[:t])``; zero where ``y[t]`` is missing.
    mean, var : ndarray
        The moments of each state component given the data up to that row, ``(T,)`` or ``(T, d)``.
        A state that is still diffuse has mean NaN and infinite variance.
    """

    loglik: float
    loglik_terms: Array
    mean: Array
    var: Array

    plot = plots.state

    @property
    def predictive_loglik(self) -> float | None:
        """The sum of ``log p(y[t] | y[:t])``, which for a filter is ``loglik``."""
        return self.loglik

    def _remarks(self) -> list[str]:
        return [f"Log-likelihood {self.loglik:.3f}"]

    def __repr__(self) -> str:
        return (
            f"<{self.method} for {self.model}: loglik={self.loglik:.6g} over "
            f"{self.n_observations} observations at {format_values(self.params)}>"
        )

    def _columns(self) -> Mapping[str, Any]:
        return {
            **self._state_columns(mean=self.mean, var=self.var),
            "loglik_term": self.loglik_terms,
        }


class Filter(Stream[R]):
    """A stream at fixed parameters."""

    _unit_values: UnitValues | None = None  # if some are those of a panel's units

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        *,
        seed: Seed = None,
        backend: Backend,
        max_rows: MaxRows,
    ) -> None:
        super().__init__(model, seed=seed, backend=backend, max_rows=max_rows)
        if names_units(self._space, params):
            self._unit_values = values = UnitValues(self._space, params, "params")
            params = values.of(next(iter(values.own))) or {}
        self._theta = self._space.vector(params)

    @property
    def params(self) -> dict[str, Any]:
        """The parameter values."""
        if self._unit_values is not None:
            return self._unit_values.shown(self._space)
        return self._space.grouped(self._theta)

    @documented()
    def run(
        self,
        y: Any,
        *,
        times: Any = None,
        covariates: Any = None,
        n_jobs: int = 1,
        executor: Executor | None = None,
    ) -> R:
        """Filter ``y`` from the start. Every row is kept unless ``max_rows`` is a number.

        Each unit of a ``ts.Panel`` is filtered apart, on ``n_jobs`` cores or the ``executor``. The
        result's ``loglik`` is their sum, and ``units`` has their own results.
        """
        max_rows = None if self.max_rows == "auto" else self._max_rows
        if isinstance(y, Panel):
            workers = Workers(n_jobs, executor)
            return cast(R, run_panel(self, y, times, covariates, max_rows, workers))
        if n_jobs != 1 or executor is not None:
            raise ValueError(
                "n_jobs and executor share out the units of a ts.Panel, and this is one series. "
                "To run several filters over it at once, use ts.replicate."
            )
        return self._start_afresh(y, times, covariates, max_rows)

    def _use(self) -> Use:
        if self._unit_values is not None:
            self._unit_values.check_one_series()
        return Use(self._space.mapping(self._theta))

    def _describe(self, outcome: Outcome) -> dict[str, Any]:
        """Return the fields that all results share."""
        return {
            "method": type(self).__name__,
            "model": repr(self.model),
            "params": self.params,
            "n_observations": outcome.cursor.n_rows,
            "backend": outcome.backend,
            "steps": outcome.steps,
            "index": outcome.labels,
            "state_names": self._state_names(outcome.state),
        }
