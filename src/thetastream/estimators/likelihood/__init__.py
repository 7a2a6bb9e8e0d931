"""Maximum likelihood with standard errors."""

from thetastream.estimators.likelihood.online_mle import OnlineMLE

__all__ = ["OnlineMLE"]
