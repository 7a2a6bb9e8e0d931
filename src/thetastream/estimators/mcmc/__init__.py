"""Markov chain Monte Carlo over the parameters."""

from thetastream.estimators.mcmc.pmmh import PMMH

__all__ = ["PMMH"]
