"""The results of Bayesian methods."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream import plots
from thetastream._docstrings import documented
from thetastream._optional import optional_import
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Seed
from thetastream.estimators.bayes.sample import WeightedSample
from thetastream.models.naming import Named, flattened
from thetastream.models.parameters import format_values
from thetastream.numerics.quantiles import weighted_quantile
from thetastream.numerics.resampling import systematic
from thetastream.numerics.seeding import generator
from thetastream.streaming.results import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """A posterior over the parameters. It can be the ``prior`` of a filter that goes on from it.

    Attributes
    ----------
    params, stderr : mapping
        The posterior mean of each parameter, and the standard deviation of each free one.
    sample : WeightedSample
        The draws, with their weights and the last hidden state of each.
    trace : mapping
        Each parameter at every one of ``steps``.
    fixed : tuple of str
        The parameters that were held.
    notes : tuple of str
        Reasons for caution. Each was also issued as a warning.
    """

    stderr: Mapping[str, Any]
    sample: WeightedSample
    trace: Mapping[str, Array]
    fixed: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<{self.method} for {self.model}: posterior mean {format_values(self.params)} "
            f"from {self.n_observations} observations>"
        )

    def quantile(self, level: float) -> dict[str, float]:
        """Return each parameter's posterior quantile.

        Parameters
        ----------
        level
            The probability below the quantile, from 0 to 1.
        """
        level, weights = real_number("level", level, 0.0, 1.0, "[]"), self.sample.weights
        draws = self.sample.draws
        return Named({n: float(weighted_quantile(draws[n], weights, level)) for n in draws})

    @documented()
    def conf_int(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Return each free parameter's equal-tailed credible interval."""
        tail = 0.5 * (1.0 - real_number("level", level, 0.0, 1.0))
        lower, upper = self.quantile(tail), self.quantile(1.0 - tail)
        return Named({name: (lower[name], upper[name]) for name in flattened(self.stderr)})

    def _rows(self) -> list[list[str]]:
        intervals, rows = self.conf_int(), [["parameter", "mean", "sd", "2.5%", "97.5%"]]
        for name, mean in flattened(self.params).items():
            rest = ["fixed", "", ""]
            if name not in self.fixed:
                rest = [f"{value:.4g}" for value in (self.stderr[name], *intervals[name])]
            rows.append([name, f"{mean:.4g}", *rest])
        return rows

    def _remarks(self) -> list[str]:
        return [self._diagnosis(), *self.notes]

    def _diagnosis(self) -> str:
        """Return one line on how good the sample is."""
        raise NotImplementedError

    def _columns(self) -> Mapping[str, Any]:
        return self.trace

    def _inference_data(self, draws: Mapping[str, Array], **groups: Mapping[str, Array]) -> Any:
        """Hand ArviZ the free parameters' ``(chains, draws)`` arrays, with each vector whole."""
        arviz = optional_import("arviz", "arviz")
        named = Named(draws)
        free = {name: np.array(named[name]) for name in self.stderr}
        if not free:
            raise ValueError("Every parameter is fixed, so there is no posterior to convert.")
        groups = {"posterior": free, **groups}
        if "posterior" in inspect.signature(arviz.from_dict).parameters:  # before ArviZ 1.0
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilteredPosterior(Posterior):
    """A posterior, with its history. Every array has one row for each of ``steps``.

    Attributes
    ----------
    trace, stderr_trace : mapping
        Each parameter's posterior mean and standard deviation.
    quantiles : mapping
        Each parameter's posterior quantiles, with one column for each of ``levels``.
    ess : ndarray
        The effective sample size of the weights.
    diversity : ndarray
        How many independent draws of the parameters the particles are worth, from their ancestry.
        The Monte Carlo error of a posterior mean is at least about ``stderr / sqrt(diversity)``.
    collapsed : bool
        Whether the particles have ever been too alike for the posterior to be trusted.
    mean, var : ndarray
        The moments of the hidden state, averaged over the parameters: ``(T,)`` or ``(T, d)``.
    log_evidence : float
        The log marginal likelihood of the data that this filter took in.
    """

    stderr_trace: Mapping[str, Array]
    quantiles: Mapping[str, Array]
    levels: tuple[float, ...]
    ess: Array
    diversity: Array
    collapsed: bool
    mean: Array
    var: Array
    log_evidence: float

    plot = plots.posterior

    @property
    def predictive_loglik(self) -> float:
        """The sum of ``log p(y[t] | y[:t])``, which for a posterior is ``log_evidence``."""
        return self.log_evidence

    @documented()
    def to_arviz(self, n_draws: int | None = None, *, seed: Seed = 0) -> Any:
        """Return equally weighted draws as one chain of ArviZ data.

        ArviZ's ESS and R-hat mean nothing for resampled particles; use ``diversity``.

        Parameters
        ----------
        n_draws
            How many to draw. None is one for each particle.
        """
        weights, rng = self.sample.weights, generator(seed)
        n = len(weights) if n_draws is None else whole_number("n_draws", n_draws)
        chosen = np.empty(n, dtype=np.int64)
        systematic(weights, rng, chosen)
        rng.shuffle(chosen)
        return self._inference_data({n: v[None, chosen] for n, v in self.sample.draws.items()})

    def _diagnosis(self) -> str:
        return (
            f"{len(self.sample.weights)} particles, ESS {self.ess[-1]:.0f}, diversity "
            f"{self.diversity[-1]:.1f}, log evidence {self.log_evidence:.6g}"
        )

    def _columns(self) -> Mapping[str, Any]:
        columns = dict(self.trace)
        for name, table in self.quantiles.items():
            columns[f"{name}_sd"] = self.stderr_trace[name]
            columns.update({f"{name}_{100 * q:g}%": c for q, c in zip(self.levels, table.T)})
        rest = self._state_columns(state_mean=self.mean, state_var=self.var)
        return {**rest, "ess": self.ess, "diversity": self.diversity, **columns}
