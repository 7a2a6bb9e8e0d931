"""Introspective online EM (Henderson and Lunter, Algorithm 4).

Each free parameter ``j`` has its own average ``S[j]`` and step size ``g[j]``. At observation ``t``:

1. Take a particle step at the current ``theta``. Let ``s`` be the weighted mean, over the
   particles' paths, of the statistics of step ``t - lag`` (``fixed_lag.py``, or another source).
2. For each ``j``, and the ``k``-th such statistic:

   a. From the line fitted in d, with slope ``b`` and present level ``a``, propose the step size
      ``(|b| + se(b)) / (alpha se(a))``. Keep it between ``g[j] / (1 + g[j])`` and ``k**-0.501``.
   b. Set ``S[j] = (1 - g[j]) S[j] + g[j] s``.
   c. The new estimate is component ``j`` of ``Λ(S[j])``.
   d. Undo the smoothing, ``u = old + (new - old) / g[j]``, and add ``u`` to a weighted regression
      on time, in which each point has the weight that its statistic has in ``S[j]``.

3. After the burn-in, set ``theta`` to the estimates, unless they are implausible together.

``Introspective`` does 2 and 3. The condition in 3 is not in the paper.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Kernel, Seed
from thetastream.backend.forms import short_loops
from thetastream.estimators.em import smoothers
from thetastream.estimators.em.averaging import blend
from thetastream.estimators.em.base import EM_ARGUMENTS, StreamingEM
from thetastream.estimators.em.parts import Averaging
from thetastream.estimators.em.smoothers import FilterName, SmootherName
from thetastream.models.base import Model
from thetastream.models.charts import Constraints
from thetastream.models.maximization import Maximizer
from thetastream.numerics.arrays import assign
from thetastream.numerics.coupling import admit
from thetastream.numerics.state import Record, record
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.stream import MaxRows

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
    """Return the step size of statistic number ``count``: step 2a, or equations 9 and 10."""
    if count <= 3:  # a line fits two points exactly, so there is no error to go by
        return cap
    slope, slope_error, level_error = slope_and_errors(fit)
    if not level_error > 0.0:
        return cap
    proposed = (abs(slope) + slope_error) / (alpha * level_error)
    return min(cap, max(proposed, previous / (1.0 + previous)))


@documented(EM_ARGUMENTS)
class Introspective(Averaging):
    """Give each parameter its own average of the statistics, with a step size set by its trend.

    Parameters
    ----------
    alpha
        Larger values give longer memories, and less reaction to drift or misfit.
    """

    def __init__(self, alpha: float, burn_in: int) -> None:
        self.alpha = real_number("alpha", alpha, 0.0)
        self.burn_in = whole_number("burn_in", burn_in, 0)

    def init(self, theta: Array, size: int) -> IntrospectiveState:
        k = len(theta)
        return IntrospectiveState(
            np.zeros((k, size)),
            np.zeros((k, FIT_SIZE)),
            theta.copy(),
            np.full(k, np.nan),
            record(count=0, burn_in=self.burn_in, alpha=self.alpha),
        )

    def kernel(self, maximize: Maximizer) -> Kernel:
        objective = maximize.objective

        def shortfall(
            average: Array, best: Array, state: IntrospectiveState, constraints: Constraints
        ) -> float:
            gap: float = objective(average, best, constraints)
            return gap - float(objective(average, state.estimates, constraints))

        def is_coherent(state: IntrospectiveState, theta: Array, constraints: Constraints) -> bool:
            # Estimates from different averages can be absurd together, such as a mean that is huge
            # only because its own phi is near 1. So under at least one average, their Q must be
            # near its maximum.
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
            count, alpha = int(s["count"]), float(s["alpha"])
            best, average, cap = theta, flat, count**-CAP_EXPONENT
            for j in range(len(theta)):
                if not constraints.free[j]:
                    continue
                fit, average, previous = state.fits[j], state.averages[j], state.estimates[j]
                step_size = next_step_size(fit, state.step_sizes[j], count, cap, alpha)
                blend(average, flat, step_size)  # 2b
                best = maximize(average, theta, constraints)  # 2c
                estimate = best[j]
                # 2d. Undo the smoothing, so that the regression sees nearly independent updates.
                add_point(fit, previous + (estimate - previous) / step_size, step_size)
                state.estimates[j], state.step_sizes[j] = estimate, step_size
            admit(constraints.blocks, state.estimates, best)
            if count <= s["burn_in"]:
                return False
            # 3. The last average is tried first, since its maximum is already known.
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


@documented(EM_ARGUMENTS)
class IOEM(StreamingEM):
    """Introspective online EM, which needs no schedule.

    A weighted line is fitted to each parameter's unsmoothed updates. Its next step size is
    ``(|slope| + se(slope)) / (alpha se(level))``, kept between the steps of a plain mean and
    ``k ** -0.501``: long steps while the parameter drifts, and short ones once it has settled.
    The result has each parameter's ``step_size`` and ``memory_length``.

    Parameters
    ----------
    alpha
        Larger values give longer memories, and less reaction to drift or misfit.

    References
    ----------
    Henderson, D. and Lunter, G. Efficient inference in state-space models through adaptive learning
    in online Monte Carlo expectation maximization. doi:10.1007/s00180-019-00937-4.

    Olsson, J., Cappé, O., Douc, R. and Moulines, É. (2008). Sequential Monte Carlo smoothing with
    application to parameter estimation in nonlinear state space models. Bernoulli 14, 155-179.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LinearGaussianAR1()
    >>> y = model.simulate({"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}, 3000, seed=1).y
    >>> estimator = ts.estimators.IOEM(model, seed=0)
    >>> estimator.update(y[0])
    >>> estimator.extend(y[1:])
    >>> 0.8 < estimator.params["phi"] < 1.0
    True
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        alpha: float = 1.0,
        average_from: int | None = None,
        burn_in: int = 60,
        smoother: SmootherName = "fixed_lag",
        n_particles: int = 200,
        lag: int = 20,
        filter: FilterName = "bootstrap",
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        debias: bool = True,
        check_bias: bool = True,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(
            model,
            start,
            source=smoothers.smoother(
                model,
                smoother,
                n_particles,
                lag,
                filter,
                resampling,
                resample_threshold,
                max_memory,
                debias=debias,
            ),
            averaging=Introspective(alpha, burn_in),
            average_from=average_from,
            check_bias=check_bias,
            fixed=fixed,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )


# The regression of step 2d (the paper's section 7.2), in constant time and memory. A point's weight
# is eta and its abscissa is minus its age. Sums are kept about the weighted mean, so no digits are
# lost however long the stream is.
#
# A fit is a vector: the weighted means, the weighted second moments about them, and the sums of
# eta**2 times the powers 0, 1 and 2 of the centred abscissa.
MEAN_X, MEAN_Y, XX, XY, YY, W0, W1, W2 = range(8)
FIT_SIZE = 8


def add_point(fit: Array, y: float, step_size: float) -> None:
    """Age the points by one step, scale their weights by ``1 - step_size``, and add ``y``."""
    keep = 1.0 - step_size
    dx, dy = 1.0 - fit[MEAN_X], y - fit[MEAN_Y]
    fit[MEAN_X] = -keep * dx
    fit[MEAN_Y] += step_size * dy
    fit[XX] = keep * (fit[XX] + step_size * dx * dx)
    fit[XY] = keep * (fit[XY] + step_size * dx * dy)
    fit[YY] = keep * (fit[YY] + step_size * dy * dy)
    # The centre has moved by `shift`, and the new point lies `offset` beyond it.
    shift, offset, old, new = step_size * dx, keep * dx, keep * keep, step_size * step_size
    w0, w1, w2 = fit[W0], fit[W1], fit[W2]
    fit[W0] = old * w0 + new
    fit[W1] = old * (w1 - shift * w0) + new * offset
    fit[W2] = old * (w2 - shift * (2.0 * w1 - shift * w0)) + new * offset * offset


def slope_and_errors(fit: Array) -> tuple[float, float, float]:
    """Return the slope, its standard error, and the standard error of the line's present value."""
    slope, lever = fit[XY] / fit[XX], fit[MEAN_X] / fit[XX]
    noise = max(fit[YY] - slope * fit[XY], 0.0)
    level_variance = noise * (fit[W0] - lever * (2.0 * fit[W1] - lever * fit[W2]))
    return slope, math.sqrt(noise * fit[W2]) / fit[XX], math.sqrt(max(level_variance, 0.0))
