"""The split-data and pairwise log-likelihoods, as functions."""

from collections.abc import Mapping
from typing import Any

from thetastream._options import whole_number
from thetastream._types import Backend, Seed
from thetastream.errors import NotEnoughDataError
from thetastream.filters.segments.choice import EStep, choose_smoother
from thetastream.filters.segments.likelihood import SegmentLikelihood
from thetastream.filters.segments.window import Splitting
from thetastream.models.base import Model
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY


class _CompositeLikelihood(SegmentLikelihood[float]):
    def _result(self, outcome: Outcome) -> float:
        splitting, n_rows = self._splitting, outcome.cursor.n_rows
        if n_rows < splitting.shortest:
            raise NotEnoughDataError(
                f"With {splitting.setting(splitting.longest)} the likelihood needs at least "
                f"{splitting.shortest} rows, but the data have {n_rows}."
            )
        return float(outcome.state.scalars[0]["loglik"])


def split_data_loglik(
    model: Model,
    params: Mapping[str, float],
    y: Any,
    *,
    block_length: int = 10,
    initial_law: Any = None,
    z: int = 0,
    method: EStep = "auto",
    n_particles: int = 1000,
    allow_impossible: bool = False,
    times: Any = None,
    covariates: Any = None,
    seed: Seed = None,
    backend: Backend = "auto",
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> float:
    """Return the sum of the log densities of consecutive blocks: what ``SplitDataEM`` maximises.

    Rows after the last whole block are left out. ``method`` takes the values of ``e_step``, and
    the other options are those of :class:`SplitDataEM`. The value is exact for a model with
    ``matrices``. Otherwise each block's density is an unbiased estimate, and for a given ``seed``
    importance sampling makes the sum a smooth function of ``params``. With ``allow_impossible``,
    an impossible block gives -inf and not an error.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, params = ts.models.LinearGaussianAR1(), {"phi": 0.7, "sigma_x": 1, "sigma_y": 1}
    >>> round(ts.estimators.split_data_loglik(model, params, [1, 2, 0, -1], block_length=2), 4)
    -6.4965
    """
    blocks, z = Splitting.blocks(block_length), whole_number("z", z, 0)
    n_states = z + blocks.longest
    smoother = choose_smoother(model, method, initial_law, n_states, n_particles, max_memory)
    stream = _CompositeLikelihood(
        smoother, params, blocks, z, allow_impossible=allow_impossible, seed=seed, backend=backend
    )
    return stream.run(y, times=times, covariates=covariates)


def pairwise_loglik(
    model: Model,
    params: Mapping[str, float],
    y: Any,
    *,
    max_lag: int = 4,
    initial_law: Any = None,
    z: int = 0,
    method: EStep = "auto",
    n_particles: int = 1000,
    allow_impossible: bool = False,
    times: Any = None,
    covariates: Any = None,
    seed: Seed = None,
    backend: Backend = "auto",
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> float:
    """Return the sum of ``log p(y[i], y[j])`` over ``0 < j - i <= max_lag``.

    This is what ``PairwiseEM`` maximises. The options are those of :func:`split_data_loglik`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, params = ts.models.LinearGaussianAR1(), {"phi": 0.7, "sigma_x": 1, "sigma_y": 1}
    >>> round(ts.estimators.pairwise_loglik(model, params, [1, 2, 0, -1], max_lag=1), 4)
    -10.1592
    """
    pairs, z = Splitting.pairs(max_lag), whole_number("z", z, 0)
    n_states = z + pairs.longest
    smoother = choose_smoother(model, method, initial_law, n_states, n_particles, max_memory)
    stream = _CompositeLikelihood(
        smoother, params, pairs, z, allow_impossible=allow_impossible, seed=seed, backend=backend
    )
    return stream.run(y, times=times, covariates=covariates)
