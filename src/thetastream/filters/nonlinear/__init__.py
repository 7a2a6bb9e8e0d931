"""Gaussian approximations for nonlinear models."""

from thetastream.filters.nonlinear.filters import ExtendedKalman, UnscentedKalman

__all__ = ["ExtendedKalman", "UnscentedKalman"]
