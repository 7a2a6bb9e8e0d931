"""The Kalman filter and smoother given two observations alone (Frigo and Andrieu, section 5).

At row ``t``, for each lag ``j`` up to ``max_lag``:

1. Start from the initial law, ``z`` transitions before row ``t - j``.
2. Run the Kalman filter to row ``t``, with all but ``y[t - j]`` and ``y[t]`` missing.
3. Add the pair's log density to the sum.

The moments that are reported are those of ``x[t]`` at the end of the longest lag.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Kernel, Numeric, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.errors import DataError, NotEnoughDataError
from thetastream.estimators.composite.base import SEGMENT_ARGUMENTS
from thetastream.estimators.composite.pairwise import pair_splitting
from thetastream.estimators.composite.segments.exact import Exact
from thetastream.estimators.composite.segments.likelihood import LikelihoodState, SegmentLikelihood
from thetastream.estimators.composite.segments.smoother import NO_DENSITY
from thetastream.estimators.composite.segments.window import cut, push
from thetastream.filters.base import FILTER_ARGUMENTS, FilterResult
from thetastream.filters.kalman.filter import SmootherResult
from thetastream.filters.kalman.system import checked_matrices
from thetastream.models.base import Model, check_is_model
from thetastream.models.protocols import Step
from thetastream.models.state_names import state_names
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.reader import read
from thetastream.streaming.stream import MaxRows

short_loops(__name__)


class PairwiseResult(FilterResult):
    """A result whose ``loglik`` is the pairwise one."""

    @property
    def predictive_loglik(self) -> None:
        """None, since a pair's term is no prediction from the whole past."""


@documented(FILTER_ARGUMENTS, SEGMENT_ARGUMENTS)
class PairwiseKalman(SegmentLikelihood[FilterResult]):
    """The exact pairwise likelihood of a model that has linear-Gaussian ``matrices``.

    ``loglik`` is the sum of ``log p(y[i], y[j])`` over ``0 < j - i <= max_lag``, and not the
    model's log-likelihood. Row ``t`` of ``loglik_terms`` sums the pairs that end at ``t``. Rows of
    ``mean`` and ``var`` describe ``x[t]`` given the widest of those pairs. A pair with one value
    missing contributes the density of the other.

    Parameters
    ----------
    model
        A model with linear-Gaussian ``matrices``.
    initial_law
        A law to start each pair from, in place of the model's: a number or vector for a point
        mass, or a frozen normal law from ``scipy.stats``.

    References
    ----------
    Frigo, N. and Andrieu, C. Pairwise likelihood inference in state space models with unknown
    stationary distribution. Working paper, Department of Statistical Sciences, University of Padua.

    Examples
    --------
    The value in the middle is ignored:

    >>> import thetastream as ts
    >>> params = {"sigma_x": 1.0, "sigma_y": 1.0}
    >>> ts.filters.PairwiseKalman(ts.models.LocalLevel(), params).smooth([10, 99, 14]).mean
    array([11., 12., 13.])
    """

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        *,
        max_lag: int = 4,
        initial_law: Any = None,
        z: int = 0,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
    ) -> None:
        otherwise = "ts.estimators.pairwise_loglik works without that."
        self._exact = exact = Exact(check_is_model(model), initial_law, "PairwiseKalman", otherwise)
        pairs = pair_splitting(max_lag)
        super().__init__(exact, params, pairs, z, seed=0, backend=backend, max_rows=max_rows)
        checked_matrices(model, self._space.named(self._theta))

    @documented()
    def smooth(self, y: Any, *, times: Any = None, covariates: Any = None) -> SmootherResult:
        """Return the moments of every state given the first and last rows of ``y`` alone.

        ``y`` may have any length from 2. The pair's log density is ``loglik``, and the last of
        ``loglik_terms``. The stream is left as it was.
        """
        data, z = read(self.model, y, times, covariates, use=self._use()), self._z
        if data.size < 2:
            raise NotEnoughDataError(f"A pair needs at least two rows, not {data.size}.")
        p, size = self._space.named(self._theta), data.size
        state = self._smoother.init(p, data, z + size)
        window = pair_splitting(size - 1).window(data, z, 1, diffuse=False)
        for t in range(size):
            push(window, data.y[t], Step(t, 1.0, data.covariates[t], float(t)))
        cut(window, window.y, size - 1, size)
        with np.errstate(all="ignore"):
            loglik = float(self._smoother.forward()(state, window.segment, z + size, p, None))
        if not np.isfinite(loglik):
            raise DataError(f"The pair {data.y[0]}, {data.y[-1]} has no density at {self.params}.")
        if not self._exact.smoothing()(state, window.segment, z + size, p):
            raise NotEnoughDataError(
                "The pair does not pin down the diffuse states. Give a proper initial_law."
            )
        mean, cov, _, lag_one = (part[z:] for part in state.moments)
        shape = state.x.shape[:-1]
        return SmootherResult(
            method=type(self).__name__,
            model=repr(self.model),
            params=self.params,
            n_observations=size,
            backend="numpy",
            steps=np.arange(size),
            index=data.labels,
            state_names=state_names(self.model, shape),
            loglik=loglik,
            loglik_terms=np.append(np.zeros(size - 1), loglik),
            mean=mean.reshape(-1, *shape),
            var=np.einsum("tii->ti", cov).reshape(-1, *shape),
            cov=cov.reshape(-1, *shape, *shape),
            lag_one_cov=lag_one[:-1].reshape(-1, *shape, *shape),
        )

    def _kernel(self, opening: Batch, state: LikelihoodState) -> Kernel:
        add_pairs = super()._kernel(opening, state)
        log_density_of, unpack = self._smoother.forward(), self._space.unpack

        def advance(state: LikelihoodState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            status: int = add_pairs(state, y, step, rng, row)
            window, w = state.window, state.window.scalars[0]
            length = min(w["longest"], step.t + 1)
            n = cut(window, window.y, step.t, length)
            if n < w["z"] + length or step.t == 0:  # the filter has not been taken as far as row t
                n, p = w["n_written"], unpack(state.theta, state.constants)
                if not np.isfinite(log_density_of(state.smoother, window.segment, n, p, rng)):
                    status = NO_DENSITY
            mean, cov, diffuse, _ = state.smoother.moments
            d = cov.shape[1]
            for i in range(d):
                unknown = n == 0 or diffuse[n - 1, i, i] > 0.0
                row[1 + i] = np.nan if unknown else mean[n - 1, i, 0]
                row[1 + d + i] = np.inf if unknown else cov[n - 1, i, i]
            return status

        return advance

    def _row_width(self, state: LikelihoodState) -> int:
        return 1 + 2 * len(state.smoother.fixed_law.factor)

    def _result(self, outcome: Outcome) -> FilterResult:
        shape = outcome.state.smoother.x.shape[:-1]
        mean, var = (part.reshape(-1, *shape) for part in np.hsplit(outcome.rows[:, 1:], 2))
        return PairwiseResult(
            **self._describe(outcome),
            loglik=float(outcome.state.scalars[0]["loglik"]),
            loglik_terms=outcome.rows[:, 0].copy(),
            mean=mean,
            var=var,
        )
