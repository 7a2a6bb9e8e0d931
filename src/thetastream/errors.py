"""The exceptions and warnings that thetastream raises."""

import os
import sys
import warnings
from types import FrameType

__all__ = [
    "BackendWarning",
    "CheckpointError",
    "CompilationError",
    "DataError",
    "DataWarning",
    "EstimateWarning",
    "FilterError",
    "ModelError",
    "NotEnoughDataError",
    "ParameterError",
    "ParticleWarning",
    "ThetastreamWarning",
]

_PACKAGE = os.path.dirname(__file__) + os.sep


class ParameterError(ValueError):
    """A parameter is unknown, missing or outside its domain."""


class DataError(ValueError):
    """Observations, times or covariates cannot be used."""


class NotEnoughDataError(DataError):
    """The data so far say nothing about some parameter."""


class ModelError(ValueError):
    """A model lacks a function, or one of its functions misbehaves."""


class FilterError(ValueError):
    """A filter cannot get past an observation, whose position is ``step``."""

    def __init__(self, message: str, step: int | None = None) -> None:
        super().__init__(message)
        self.step = step


class CheckpointError(ValueError):
    """A checkpoint is cut short, corrupt, too new, or for another model."""


class CompilationError(ValueError):
    """The Numba back end was asked for and cannot be used."""


class ThetastreamWarning(UserWarning):
    """The base of every warning of this package."""


class BackendWarning(ThetastreamWarning):
    """``backend="auto"`` could not compile and runs on NumPy."""


class DataWarning(ThetastreamWarning):
    """The data are valid, but do not look like what the model describes."""


class ParticleWarning(ThetastreamWarning):
    """The particles collapsed, or some had to be dropped."""


class EstimateWarning(ThetastreamWarning):
    """An estimate should not be taken at face value."""


def warn(warning: Warning) -> None:
    """Issue a warning at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
