"""Filters whose particles carry a posterior over the parameters."""

from thetastream.filters.bayesian.gibbs import gibbs_start
from thetastream.filters.bayesian.regularized import RegularizedAPF, RegularizedSIR, RegularizedSIS
from thetastream.filters.bayesian.sample import WeightedSample
from thetastream.filters.bayesian.storvik import Storvik

__all__ = [
    "RegularizedAPF",
    "RegularizedSIR",
    "RegularizedSIS",
    "Storvik",
    "WeightedSample",
    "gibbs_start",
]
