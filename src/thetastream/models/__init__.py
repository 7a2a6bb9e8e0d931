"""Built-in state-space models, and the types that a model's author meets."""

from thetastream.models.ar1 import LinearGaussianAR1
from thetastream.models.gompertz import Gompertz
from thetastream.models.linear_gaussian import LinearGaussian
from thetastream.models.local_level import LocalLevel
from thetastream.models.matrices import Matrices
from thetastream.models.parallel_ar1 import ParallelAR1
from thetastream.models.protocols import Step
from thetastream.models.ricker import Ricker
from thetastream.models.statistics import Statistics
from thetastream.models.volatility import StochasticVolatility

__all__ = [
    "Gompertz",
    "LinearGaussian",
    "LinearGaussianAR1",
    "LocalLevel",
    "Matrices",
    "ParallelAR1",
    "Ricker",
    "Statistics",
    "Step",
    "StochasticVolatility",
]
