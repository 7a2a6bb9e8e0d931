"""The Kalman filter for pairs of observations."""

from thetastream.filters.pairwise.kalman import PairwiseKalman

__all__ = ["PairwiseKalman"]
