"""Build a source of statistics by the name of its smoother."""

from typing import Literal

from thetastream._docstrings import documented
from thetastream._options import one_of
from thetastream.estimators.em.base import EM_ARGUMENTS
from thetastream.estimators.em.fixed_lag import FixedLag
from thetastream.estimators.em.kalman import ForwardKalman
from thetastream.estimators.em.paris import Paris
from thetastream.estimators.em.parts import Source
from thetastream.filters.particle.auxiliary import AuxiliarySpec
from thetastream.filters.particle.debiased import DebiasedAuxiliarySpec, DebiasedSpec
from thetastream.filters.particle.step import SwarmSpec
from thetastream.models.base import Model, check_is_model
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY

FilterName = Literal["bootstrap", "auxiliary"]
SmootherName = Literal["fixed_lag", "paris", "kalman"]


@documented(EM_ARGUMENTS)
def smoother(
    model: Model,
    kind: SmootherName = "fixed_lag",
    n_particles: int = 200,
    lag: int = 20,
    filter: FilterName = "bootstrap",
    resampling: str = "systematic",
    resample_threshold: float = 0.5,
    max_memory: float = DEFAULT_MAX_MEMORY,
    *,
    debias: bool = True,
) -> Source:
    """Return one of the built-in sources of statistics."""
    if one_of("smoother", kind, ("fixed_lag", "paris", "kalman")) == "kalman":
        return ForwardKalman(check_is_model(model), lag)
    one_of("filter", filter, ("bootstrap", "auxiliary"))
    spec_type = AuxiliarySpec if filter == "auxiliary" else SwarmSpec
    if one_of("debias", debias, (True, False)):
        spec_type = DebiasedAuxiliarySpec if filter == "auxiliary" else DebiasedSpec
    spec = spec_type(check_is_model(model), n_particles, resampling, resample_threshold, max_memory)
    return (Paris if kind == "paris" else FixedLag)(spec, lag)
