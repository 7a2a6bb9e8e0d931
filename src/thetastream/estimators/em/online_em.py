"""Online EM with a schedule of step sizes (Henderson and Lunter, Algorithm 2).

At observation ``t``:

1. Take a particle step at the current ``theta``. Let ``s`` be the weighted mean, over the
   particles' paths, of the statistics of step ``t - lag`` (``fixed_lag.py``, or another source).
2. For the ``k``-th such statistic, set ``S = (1 - g) S + g s`` with ``g = schedule(k)``.
3. After the burn-in, set ``theta = Λ(S)``, the maximiser of the expected log-likelihood Q.

``Scheduled`` does 2 and 3.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Seed
from thetastream.backend.forms import short_loops
from thetastream.estimators.em import smoothers
from thetastream.estimators.em.averaging import MAX_CHUNK, blend
from thetastream.estimators.em.base import EM_ARGUMENTS, StreamingEM
from thetastream.estimators.em.parts import Averaging
from thetastream.estimators.em.smoothers import FilterName, SmootherName
from thetastream.models.base import Model
from thetastream.models.charts import Constraints
from thetastream.models.maximization import Maximizer
from thetastream.numerics.arrays import assign, fill
from thetastream.numerics.state import Record, record
from thetastream.schedules import Power, step_sizes
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.stream import MaxRows

short_loops(__name__)

_DEFAULT_SCHEDULE = Power(0.6)


class ScheduledState(NamedTuple):
    average: Array
    step_sizes: Array
    upcoming: Array  # the schedule from statistic number first + 1 on
    scalars: Record


@documented(EM_ARGUMENTS)
class Scheduled(Averaging):
    """Blend statistic ``k`` in with weight ``schedule(k)``, and apply Λ after ``burn_in`` of them.

    The schedule is evaluated in Python, so it may be any function and is never compiled.

    Parameters
    ----------
    schedule
        Any function from ``k = 1, 2, ...`` to a step size in (0, 1].
    """

    def __init__(self, schedule: Callable[[int], float], burn_in: int) -> None:
        step_sizes(schedule, 1, 1)
        self.schedule = schedule
        self.burn_in = whole_number("burn_in", burn_in, 0)

    def init(self, theta: Array, size: int) -> ScheduledState:
        return ScheduledState(
            np.zeros(size),
            np.full(len(theta), np.nan),
            np.zeros(MAX_CHUNK),
            record(count=0, first=0, burn_in=self.burn_in),
        )

    def prepare(self, state: ScheduledState, n: int) -> None:
        s = state.scalars[0]
        s["first"] = s["count"]
        state.upcoming[:n] = step_sizes(self.schedule, int(s["count"]) + 1, n)

    def kernel(self, maximize: Maximizer) -> Kernel:
        def absorb(
            state: ScheduledState, flat: Array, theta: Array, constraints: Constraints
        ) -> bool:
            s = state.scalars[0]
            step_size = state.upcoming[s["count"] - s["first"]]
            s["count"] += 1
            blend(state.average, flat, step_size)
            fill(state.step_sizes, step_size)
            if s["count"] <= s["burn_in"]:
                return False
            assign(theta, maximize(state.average, theta, constraints))
            return True

        return absorb

    def delay(self) -> str:
        return f"the parameters are held for the first burn_in={self.burn_in} of them"


@documented(EM_ARGUMENTS)
class OnlineEM(StreamingEM):
    """Online EM with a schedule of step sizes, and optional averaging.

    Statistic ``k`` updates ``S = (1 - g) S + g s`` with ``g = schedule(k)``, and then
    ``theta = Λ(S)``.

    Parameters
    ----------
    schedule
        Any function from ``k = 1, 2, ...`` to a step size; the default is ``k ** -0.6``.

    References
    ----------
    Henderson, D. and Lunter, G. Efficient inference in state-space models through adaptive learning
    in online Monte Carlo expectation maximization. doi:10.1007/s00180-019-00937-4.

    Cappé, O. (2011). Online EM algorithm for hidden Markov models. Journal of Computational and
    Graphical Statistics 20, 728-749.

    Olsson, J., Cappé, O., Douc, R. and Moulines, É. (2008). Sequential Monte Carlo smoothing with
    application to parameter estimation in nonlinear state space models. Bernoulli 14, 155-179.

    Olsson, J. and Westerborn, J. (2017). Efficient particle-based online smoothing in general
    hidden Markov models: the PaRIS algorithm. Bernoulli.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LinearGaussianAR1()
    >>> y = model.simulate({"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}, 3000, seed=1).y
    >>> result = ts.estimators.OnlineEM(model, seed=0).fit(y)
    >>> 0.8 < result.params["phi"] < 1.0
    True
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        schedule: Callable[[int], float] = _DEFAULT_SCHEDULE,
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
            averaging=Scheduled(schedule, burn_in),
            average_from=average_from,
            check_bias=check_bias,
            fixed=fixed,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )
