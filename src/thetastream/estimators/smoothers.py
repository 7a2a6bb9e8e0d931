"""Build a source of statistics by the name of its smoother."""

from typing import Literal

from thetastream._options import one_of
from thetastream.estimators.fixed_lag import FixedLag
from thetastream.estimators.forward_kalman import ForwardKalman
from thetastream.estimators.paris import Paris
from thetastream.estimators.parts import Source
from thetastream.filters.swarm import SwarmSpec
from thetastream.models.base import Model, check_is_model
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY

FilterName = Literal["bootstrap", "auxiliary"]
SmootherName = Literal["fixed_lag", "paris", "kalman"]


def smoother(
    model: Model,
    kind: SmootherName = "fixed_lag",
    n_particles: int = 200,
    lag: int = 20,
    filter: FilterName = "bootstrap",
    resampling: str = "systematic",
    resample_threshold: float = 0.5,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> Source:
    """Return a source of statistics. The options are those of ``OnlineEM``."""
    if one_of("smoother", kind, ("fixed_lag", "paris", "kalman")) == "kalman":
        return ForwardKalman(check_is_model(model), lag)
    auxiliary = one_of("filter", filter, ("bootstrap", "auxiliary")) == "auxiliary"
    spec = SwarmSpec(check_is_model(model), n_particles, resampling, resample_threshold, auxiliary)
    return (Paris if kind == "paris" else FixedLag)(spec, lag, max_memory)
