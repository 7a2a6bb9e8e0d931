"""Estimators of a model's static parameters."""

from thetastream.estimators.composite import (
    IndirectInference,
    PairwiseEM,
    SplitDataEM,
    pairwise_loglik,
    split_data_loglik,
)
from thetastream.estimators.iterated import EIF, IF1, IF2, AugmentedKalman, OnlineEIF
from thetastream.estimators.likelihood import OnlineMLE
from thetastream.estimators.mcmc import PMMH
from thetastream.estimators.online_em import IOEM, BatchEM, OnlineEM

__all__ = [
    "EIF",
    "IF1",
    "IF2",
    "IOEM",
    "PMMH",
    "AugmentedKalman",
    "BatchEM",
    "IndirectInference",
    "OnlineEIF",
    "OnlineEM",
    "OnlineMLE",
    "PairwiseEM",
    "SplitDataEM",
    "pairwise_loglik",
    "split_data_loglik",
]
