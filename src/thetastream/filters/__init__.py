"""Filters: the likelihood and the hidden state."""

from thetastream.filters.bayesian import (
    RegularizedAPF,
    RegularizedSIR,
    RegularizedSIS,
    Storvik,
    WeightedSample,
    gibbs_start,
)
from thetastream.filters.kalman import Kalman
from thetastream.filters.nonlinear import ExtendedKalman, UnscentedKalman
from thetastream.filters.pairwise import PairwiseKalman
from thetastream.filters.particle import Auxiliary, Bootstrap
from thetastream.filters.quadrature import Grid

__all__ = [
    "Auxiliary",
    "Bootstrap",
    "ExtendedKalman",
    "Grid",
    "Kalman",
    "PairwiseKalman",
    "RegularizedAPF",
    "RegularizedSIR",
    "RegularizedSIS",
    "Storvik",
    "UnscentedKalman",
    "WeightedSample",
    "gibbs_start",
]
