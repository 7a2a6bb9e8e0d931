"""The likelihood at one place, with what is known of its derivatives."""

import math
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.recursion import Recursion

# How well a point's curvature is known: by estimate at most, by one-sided differences, or closely.
GRADIENT, FORWARD, CENTRAL = range(3)
_SOUND_ERROR = 3.0  # log units


class Point(NamedTuple):
    """The likelihood near ``theta``. Derivatives are with respect to ``z / scale``."""

    theta: Array
    z: Array
    scale: Array
    loglik: float
    loglik_variance: float  # from Monte Carlo
    gradient: Array
    curvature: Array
    outer: Array  # the sum of the scores' squares
    variance: Array  # of the gradient, from the data
    noise: Array  # of the gradient, from Monte Carlo
    highest_term: float  # of any one observation
    warnings: dict[str, Warning]
    order: int = CENTRAL
    hint: Any = None  # the scorer's
    is_scored: bool = False  # whether it came from a scorer, and not from a bank
    is_rough: bool = False

    @property
    def assured(self) -> float:
        """The log-likelihood, marked down if its Monte Carlo error is large.

        Where the smaller of two particle filters collapses, their extrapolation is far too high.
        """
        return self.loglik - 3.0 * max(math.sqrt(self.loglik_variance) - _SOUND_ERROR, 0.0)


def point_of(engine: Engine | None, state: Recursion) -> Point:
    """Return what a recursion has summed so far, sharing no memory with it."""
    total, outer, noise, excess = state.sums[:4]
    noise = noise + np.outer(total.disagreement, total.disagreement)
    return Point(
        state.bank[0].copy(),
        state.z.copy(),
        state.scale.copy(),
        float(total.values[0]),
        float(noise[0, 0]),
        total.values[1:].copy(),
        total.curvature.copy(),
        outer.copy(),
        total.curvature - excess,
        noise[1:, 1:],
        float(state.scalars[0]["highest_term"]),
        {} if engine is None else dict(engine.warnings(state.engine)),
    )


def height_of(point: Point | None, ceiling: float = np.inf) -> float:
    """Return the assured log-likelihood; ``-inf`` if it is unsound or a term passes ``ceiling``."""
    if point is None or "unresolved" in point.warnings or point.highest_term > ceiling:
        return -np.inf
    return point.assured
