"""Online estimation of the static parameters of state-space models."""

from thetastream import filters  # before estimators, some of whose classes it exports

# isort: split
from thetastream import (
    _moved,
    densities,
    draws,
    errors,
    estimators,
    models,
    parts,
    plots,
    schedules,
)
from thetastream.data.interpolated import Interpolated
from thetastream.data.panel import Panel
from thetastream.models.base import Model
from thetastream.models.domains import Interval, Positive, Real, Simplex, Stationary
from thetastream.workflow.checking.report import check_model
from thetastream.workflow.fitting import fit, profile
from thetastream.workflow.loading import load
from thetastream.workflow.postfit.forecasting import forecast
from thetastream.workflow.postfit.residuals import residuals
from thetastream.workflow.postfit.smoothing import smooth
from thetastream.workflow.replication import replicate

_moved.restore_paths()

__version__ = "0.1.0"

__all__ = [
    "Interpolated",
    "Interval",
    "Model",
    "Panel",
    "Positive",
    "Real",
    "Simplex",
    "Stationary",
    "check_model",
    "densities",
    "draws",
    "errors",
    "estimators",
    "filters",
    "fit",
    "forecast",
    "load",
    "models",
    "parts",
    "plots",
    "profile",
    "replicate",
    "residuals",
    "schedules",
    "smooth",
]
