"""IF1: stochastic approximation with a score from the perturbed filter's moments."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array
from thetastream.data.batch import join
from thetastream.errors import warn
from thetastream.estimators.iterated.base import IteratedFilter, Passes
from thetastream.estimators.iterated.perturbed import Perturbed, information, new_filter
from thetastream.estimators.iterated.walk import Schedule, scheduled
from thetastream.filters.swarm import swarm_warnings
from thetastream.models.base import Model
from thetastream.numerics.seeding import generator
from thetastream.numerics.transforms import log_jacobian
from thetastream.streaming.reader import read

# The first gain is about 1.5 Newton steps, because Monte Carlo noise inflates the information.
_GAIN, _GAIN_OFFSET, _GAIN_EXPONENT = 7.0, 10.0, 0.6


@dataclass(frozen=True)
class Score:
    """The gradient of the log-likelihood in each free parameter, and its Monte Carlo error."""

    gradient: Mapping[str, float]
    stderr: Mapping[str, float]


class IF1(IteratedFilter):
    """Maximum likelihood by IF1 (Ionides, Bhadra, Atchadé and King, 2011).

    Each pass scatters the particles around the current iterate and estimates the score as the sum
    of ``inverse(V) (filtered mean - predicted mean)``, where ``V`` is the parameters' prediction
    variance. The iterate then moves by a gain times that score.

    Parameters
    ----------
    gain
        A function of the pass ``m``, which multiplies the score on the unconstrained scale. The
        default is ``7 / (11 + m)**0.6`` over the information that the score's terms imply.
    model, start, **options
        As in :class:`IF2`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0}
    >>> y = model.simulate(truth, 50, seed=1).y
    >>> if1 = ts.estimators.IF1(model, {**truth, "sigma_x": 3.0}, n_iterations=5, seed=0)
    >>> if1.score(y).gradient["sigma_x"] < 0
    True
    """

    _scores = True
    _reach = 0.5

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        gain: Schedule | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, start, **options)
        if not (gain is None or callable(gain)):
            raise ValueError(f"gain must be a function of the pass number, not {gain!r}.")
        self._gain = gain

    def score(
        self,
        y: Any,
        *,
        times: Any = None,
        covariates: Any = None,
        spread: float | None = None,
        n_repeats: int = 10,
    ) -> Score:
        """Estimate the gradient of the log-likelihood at ``start``. Any run is left as it was.

        The particles are scattered by ``spread`` on the unconstrained scale (by default
        ``0.5 / sqrt(T)``), and take steps of ``spread**2``. The bias falls with ``spread``, and the
        Monte Carlo error of the mean of ``n_repeats`` filters grows.
        """
        data, rng = join([read(self.model, y, times, covariates)]), generator(self.seed)
        repeats, origin = whole_number("n_repeats", n_repeats, 2), self._init(data, rng).origin
        default = 0.5 / math.sqrt(max(1, int(data.observed().sum())))
        tau = default if spread is None else real_number("spread", spread, 0.0, 1.0)
        walk, n, sweep = self._walk, self._count(1), self._sweep(data, repeats)
        factor, scores = walk.step_factor(np.diag(origin.units**2)), []
        for _ in range(repeats):
            carried = walk.carried(self._space, origin, n)
            carried.z[...] += tau * origin.units[:, None] * rng.standard_normal(carried.z.shape)
            swarm, lag = walk.swarm(origin.state, n), walk.initial_lag
            work = new_filter(swarm, carried, factor, tau**2, initial_lag=lag, scores=True)
            centre = work.mean.copy()
            self._filter(work, sweep, rng, "")
            early = (work.early_mean - centre) / (tau * origin.units) ** 2
            scores.append(np.where(walk.walks, work.scoring.total, early))
        for _, warning in swarm_warnings(swarm):
            warn(warning)
        bounds = zip(origin.theta[carried.free], carried.lower, carried.upper)
        natural = np.array(scores) / np.exp([log_jacobian(*values) for values in bounds])
        moments = natural.mean(axis=0), natural.std(axis=0, ddof=1) / math.sqrt(repeats)
        return Score(*(dict(zip(self._start.free, values.tolist())) for values in moments))

    def _default_sizes(self, number: int) -> tuple[float, float]:
        return number**-0.3, 0.5 * number**-0.25

    def _merits(self, logliks: Array) -> Array:
        return np.ones(len(logliks))  # a pass filters at the iterate before its own

    def _iterate(self, state: Passes, work: Perturbed, number: int) -> Array:
        score, walks = work.scoring.total, self._walk.walks
        if self._gain is not None:
            move = scheduled("gain", self._gain, number) * score
        else:
            known = state.information if number > 1 else information(work)
            unit = state.origin.units
            scaled = known * np.outer(unit, unit) + np.eye(len(unit))
            gain = _GAIN / (1.0 + _GAIN_OFFSET + number) ** _GAIN_EXPONENT
            move = gain * np.linalg.solve(scaled, score * unit)
            # Far from the maximum the information says little of how far to go.
            move *= unit / max(1.0, np.abs(move).max(initial=0.0))
        return np.where(walks, state.iterates[-1] + move, work.early_mean)
