"""The result of maximum likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from thetastream._types import Array
from thetastream.estimators.result import Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodEstimate(Estimate):
    """An estimate with standard errors from the curvature of the log-likelihood.

    Attributes
    ----------
    cov : ndarray
        The covariance of the free parameters, in the order of ``stderr``, less any held elements of
        a vector. With particles it includes the Monte Carlo error.
    robust_stderr : mapping or None
        Sandwich standard errors, which allow for noise with other tails than the model's. None
        with particles or forgetting.
    stderr_trace : mapping or None
        The free parameters' standard errors at every one of ``steps``; None for a direct fit.
    engine : str
        What gave the score: ``"kalman"``, ``"grid"`` or ``"particles"``.
    """

    cov: Array
    robust_stderr: Mapping[str, float] | None
    engine: str
    stderr_trace: Mapping[str, Array] | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectEstimate(LikelihoodEstimate):
    """A maximum found on the whole series. ``steps`` number the steps of the search."""

    step_name = "iteration"


def ending_at(traces: Mapping[str, Array], stderr: Mapping[str, float]) -> dict[str, Array]:
    """Return running standard errors that end at ``stderr``, or are all NaN where that is."""
    return {n: np.append(traces[n][:-1], error) + 0.0 * error for n, error in stderr.items()}
