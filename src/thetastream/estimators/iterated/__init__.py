"""Iterated filtering, and parameters as extra states."""

from thetastream.estimators.iterated.augmented import AugmentedKalman
from thetastream.estimators.iterated.eif import EIF
from thetastream.estimators.iterated.if1 import IF1
from thetastream.estimators.iterated.if2 import IF2
from thetastream.estimators.iterated.online import OnlineEIF

__all__ = ["EIF", "IF1", "IF2", "AugmentedKalman", "OnlineEIF"]
