"""The position in the series that model functions are told of."""

from typing import NamedTuple

from thetastream._types import Array


class Step(NamedTuple):
    """Where in the series a model function is being called.

    Attributes
    ----------
    t : int
        The position of the observation, from 0. A transition gets the position it arrives at.
    dt : float
        The time since the previous observation; 1 for a model with a fixed step. With
        ``euler_step``, a transition gets the length of its sub-step.
    u : ndarray
        This step's covariates, ``(k,)``.
    time : float
        This step's entry of ``times``, or ``t`` if there are none. A sub-step gets the time
        that it arrives at.
    """

    t: int
    dt: float
    u: Array
    time: float
