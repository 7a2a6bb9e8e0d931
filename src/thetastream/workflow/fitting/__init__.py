"""Fit a model, and profile its likelihood, with no method to choose."""

from thetastream.workflow.fitting.fitting import fit
from thetastream.workflow.fitting.profiling import profile

__all__ = ["fit", "profile"]
