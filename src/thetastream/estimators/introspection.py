"""Step sizes that adapt to each parameter's own drift (Henderson and Lunter, Algorithm 4)."""

from typing import NamedTuple

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Kernel
from thetastream.backend.forms import short_loops
from thetastream.estimators import trend
from thetastream.estimators.averaging import blend
from thetastream.estimators.parts import Averaging
from thetastream.models.parameters import Constraints
from thetastream.numerics.arrays import assign
from thetastream.numerics.state import Record, record

short_loops(__name__)

# Equation 10 asks for an exponent just above one half.
CAP_EXPONENT = 0.501
# The most by which the assembled estimates may fall short of Q's maximum, in log units per term.
_LARGEST_SHORTFALL = 0.5


class IntrospectiveState(NamedTuple):
    # One row for each parameter.
    averages: Array
    fits: Array
    estimates: Array  # Λ of the averages, which is followed during the burn-in too
    step_sizes: Array
    scalars: Record


def next_step_size(fit: Array, previous: float, count: int, cap: float, alpha: float) -> float:
    """Return the step size of statistic number ``count``, by equations 9 and 10."""
    if count <= 3:  # a line fits two points exactly, so there is no error to go by
        return cap
    slope, slope_error, level_error = trend.slope_and_errors(fit)
    if not level_error > 0.0:
        return cap
    proposed = (abs(slope) + slope_error) / (alpha * level_error)
    return min(cap, max(proposed, previous / (1.0 + previous)))


class Introspective(Averaging):
    """Give each parameter its own average of the statistics, with a step size set by its trend."""

    def __init__(self, alpha: float, burn_in: int) -> None:
        self.alpha = real_number("alpha", alpha, 0.0)
        self.burn_in = whole_number("burn_in", burn_in, 0)

    def init(self, theta: Array, size: int) -> IntrospectiveState:
        k = len(theta)
        return IntrospectiveState(
            np.zeros((k, size)),
            np.zeros((k, trend.SIZE)),
            theta.copy(),
            np.full(k, np.nan),
            record(count=0, burn_in=self.burn_in, alpha=self.alpha),
        )

    def kernel(self, maximize: Kernel) -> Kernel:
        objective = maximize.objective  # type: ignore[attr-defined]

        def shortfall(
            average: Array, best: Array, state: IntrospectiveState, constraints: Constraints
        ) -> float:
            gap: float = objective(average, best, constraints)
            return gap - float(objective(average, state.estimates, constraints))

        def is_coherent(state: IntrospectiveState, theta: Array, constraints: Constraints) -> bool:
            # Estimates from different averages can be absurd together, such as a mean that is huge
            # only because its own phi is near 1. Some average must find the assembly plausible.
            for j in range(len(theta)):
                if constraints.free[j]:
                    best = maximize(state.averages[j], theta, constraints)
                    if shortfall(state.averages[j], best, state, constraints) < _LARGEST_SHORTFALL:
                        return True
            return False

        def absorb(
            state: IntrospectiveState, flat: Array, theta: Array, constraints: Constraints
        ) -> bool:
            s = state.scalars[0]
            s["count"] += 1
            best, average, cap = theta, flat, s["count"] ** -CAP_EXPONENT
            for j in range(len(theta)):
                if not constraints.free[j]:
                    continue
                fit, average, previous = state.fits[j], state.averages[j], state.estimates[j]
                step_size = next_step_size(fit, state.step_sizes[j], s["count"], cap, s["alpha"])
                blend(average, flat, step_size)
                best = maximize(average, theta, constraints)
                estimate = best[j]
                # Undo the smoothing, so that the regression sees nearly independent updates.
                trend.add_point(fit, previous + (estimate - previous) / step_size, step_size)
                state.estimates[j], state.step_sizes[j] = estimate, step_size
            if s["count"] <= s["burn_in"]:
                return False
            # The last average's maximum is at hand, and nearly always settles the question.
            plausible = shortfall(average, best, state, constraints) < _LARGEST_SHORTFALL
            if not (plausible or is_coherent(state, theta, constraints)):
                return False
            assign(theta, state.estimates)
            return True

        return absorb

    def delay(self) -> str:
        return f"the parameters are held for the first burn_in={self.burn_in} of them"

    def maximizations(self, n_free: int) -> float:
        return 1.5 * n_free + 1.0
