"""Estimators from short blocks and pairs of observations."""

from thetastream.estimators.composite.em import PairwiseEM, SplitDataEM
from thetastream.estimators.composite.indirect import IndirectInference
from thetastream.estimators.composite.likelihood import pairwise_loglik, split_data_loglik

__all__ = ["IndirectInference", "PairwiseEM", "SplitDataEM", "pairwise_loglik", "split_data_loglik"]
