"""Filters: the likelihood and the hidden state.

The Bayesian filters and ``PairwiseKalman`` are public here, and written with their families in
``estimators``. So this package must be imported before that one.
"""

from thetastream.estimators.bayes.gibbs import gibbs_start
from thetastream.estimators.bayes.regularized import RegularizedAPF, RegularizedSIR, RegularizedSIS
from thetastream.estimators.bayes.sample import WeightedSample
from thetastream.estimators.bayes.smc2.filter import SMC2
from thetastream.estimators.bayes.storvik import Storvik
from thetastream.estimators.composite.pairwise_kalman import PairwiseKalman
from thetastream.filters.grid.filter import Grid
from thetastream.filters.kalman.extended import ExtendedKalman
from thetastream.filters.kalman.filter import Kalman
from thetastream.filters.kalman.unscented import UnscentedKalman
from thetastream.filters.particle.auxiliary import Auxiliary
from thetastream.filters.particle.bootstrap import Bootstrap

__all__ = [
    "SMC2",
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
