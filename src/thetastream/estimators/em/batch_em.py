"""Batch EM on a stream (Henderson and Lunter, section 2.1).

At observation ``t``:

1. Take a particle step at the current ``theta``. Let ``s`` be the weighted mean, over the
   particles' paths, of the statistics of step ``t - lag`` (``fixed_lag.py``, or another source).
2. Add ``s`` to the sum ``S``.
3. After every ``batch_size`` statistics, set ``theta = Λ(S / batch_size)`` and ``S = 0``.

``Batches`` does 2 and 3.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Seed
from thetastream.backend.forms import short_loops
from thetastream.estimators.em import smoothers
from thetastream.estimators.em.base import EM_ARGUMENTS, StreamingEM
from thetastream.estimators.em.parts import Averaging
from thetastream.estimators.em.smoothers import FilterName, SmootherName
from thetastream.models.base import Model
from thetastream.models.charts import Constraints
from thetastream.models.maximization import Maximizer
from thetastream.numerics.arrays import add_to, assign, fill
from thetastream.numerics.state import Record, record
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.stream import MaxRows

short_loops(__name__)


class BatchState(NamedTuple):
    total: Array
    step_sizes: Array
    scalars: Record


class Batches(Averaging):
    """Apply Λ to the mean of each ``batch_size`` statistics, and then forget them.

    Parameters
    ----------
    batch_size
        The number of statistics in a batch.
    """

    def __init__(self, batch_size: int) -> None:
        self.batch_size = whole_number("batch_size", batch_size, 2)

    def init(self, theta: Array, size: int) -> BatchState:
        steps = np.full(len(theta), 1.0 / self.batch_size)
        return BatchState(np.zeros(size), steps, record(count=0, batch_size=self.batch_size))

    def kernel(self, maximize: Maximizer) -> Kernel:
        def absorb(state: BatchState, flat: Array, theta: Array, constraints: Constraints) -> bool:
            s = state.scalars[0]
            add_to(state.total, flat)
            s["count"] += 1
            if s["count"] % s["batch_size"] != 0:
                return False
            assign(theta, maximize(state.total / s["batch_size"], theta, constraints))
            fill(state.total, 0.0)
            return True

        return absorb

    def delay(self) -> str:
        return f"an update takes batch_size={self.batch_size} of them"

    def maximizations(self, n_free: int) -> float:
        return 1.0 / self.batch_size


@documented(EM_ARGUMENTS)
class BatchEM(StreamingEM):
    """EM that applies Λ to the mean of each batch of statistics.

    Parameters
    ----------
    batch_size
        The number of statistics in a batch. Small batches converge soon and stay noisy. Statistics
        in an unfinished batch are not used.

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
    >>> y = model.simulate({"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}, 1020, seed=1).y
    >>> ts.estimators.BatchEM(model, batch_size=250, seed=0).fit(y).n_updates
    4
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        batch_size: int = 200,
        average_from: int | None = None,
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
            averaging=Batches(batch_size),
            average_from=average_from,
            check_bias=check_bias,
            fixed=fixed,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )
