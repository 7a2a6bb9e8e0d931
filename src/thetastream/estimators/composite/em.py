"""Split-data EM (Andrieu, Doucet and Tadić) and pairwise EM (Frigo and Andrieu)."""

from collections.abc import Callable, Mapping
from typing import Any

from thetastream._types import Backend, Seed
from thetastream.estimators.composite.base import AverageFrom, CompositeEM
from thetastream.estimators.composite.source import Segments
from thetastream.filters.segments.choice import EStep, choose_smoother
from thetastream.filters.segments.window import Splitting
from thetastream.models.base import Model
from thetastream.schedules import Power
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.stream import MaxRows

# EM moves about as far as the sum of its steps in batch iterations, and needs hundreds of those.
# So the steps are long, and the mean of the iterates removes their noise.
BLOCK_SCHEDULE = Power(0.5, scale=4.0, offset=400.0)
_PAIR_SCHEDULE = Power(0.5, scale=2.0, offset=1600.0)


class SplitDataEM(CompositeEM):
    """Online EM for the likelihood of consecutive blocks, taken as independent.

    Block ``k`` updates ``S = (1 - g) S + g E[s | block]`` with ``g = schedule(k)``, and then
    ``theta = Λ(S)``. No path is longer than a block, so paths do not degenerate. The state must be
    stationary. Rows of an unfinished block are not used. This is section III-B of Andrieu, Doucet
    and Tadić (2005).

    Parameters
    ----------
    block_length
        The number of rows in a block. It should span the state's memory.
    e_step
        ``"exact"`` needs ``matrices``. ``"importance"`` draws from the model's ``propose_block``,
        or else from a particle filter that never resamples. ``"smc"`` runs a particle filter in
        each block. ``"auto"`` is exact if it can be, then ``propose_block``, then ``"smc"``.
    initial_law
        A law to start each block from, in place of the model's: a number or vector for a point
        mass, or a frozen ``scipy.stats`` law.
    z
        The number of unobserved burn-in transitions before each block. They remove the bias of a
        start that is not the invariant law, and slow EM down. None is 0 if a simulation finds the
        model's initial law invariant, and 20 otherwise.
    ratio_correction
        Remove the bias of self-normalised weights. It needs a block's exact density, so it is for
        Monte Carlo E-steps on models with ``matrices``.
    blocks_per_update, n_iterations
        How many blocks make one statistic, and how many E- and M-steps it gets at its step size.
    schedule
        The step size of statistic ``k``; the default is ``4 / sqrt(k + 400)``.
    average_from
        ``"auto"`` reports a mean of the iterates with weights that grow as ``k ** 2``. A number
        reports their plain mean from that observation on, and None the last iterate.
    burn_in
        How many statistics to gather before the parameters first move.

    The other parameters are those of :class:`OnlineEM`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.StochasticVolatility()
    >>> y = model.simulate({"phi": 0.8, "sigma": 0.5, "beta": 1.0}, 2000, seed=1).y
    >>> result = ts.estimators.SplitDataEM(model, block_length=10, seed=0).fit(y)
    >>> result.e_step, round(result.params["beta"])
    ('importance', 1)
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        block_length: int = 10,
        e_step: EStep = "auto",
        n_particles: int = 100,
        initial_law: Any = None,
        z: int | None = None,
        ratio_correction: bool = False,
        blocks_per_update: int = 1,
        n_iterations: int = 1,
        schedule: Callable[[int], float] = BLOCK_SCHEDULE,
        average_from: AverageFrom = "auto",
        burn_in: int = 4,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        blocks = Splitting.blocks(block_length)
        sampling = (n_particles, max_memory, resampling, resample_threshold)
        smoother = choose_smoother(model, e_step, initial_law, blocks.longest, *sampling)
        super().__init__(
            Segments(blocks, smoother, z, blocks_per_update, ratio_correction, max_memory),
            start,
            fixed=fixed,
            schedule=schedule,
            average_from=average_from,
            burn_in=burn_in,
            n_iterations=n_iterations,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )


class PairwiseEM(CompositeEM):
    """Online EM for the likelihood of all pairs of observations at most ``max_lag`` apart.

    The statistic of row ``t`` is the mean over lags ``j`` of the expected statistics of the states
    from ``t - j`` to ``t``, given ``y[t - j]`` and ``y[t]`` alone (Frigo and Andrieu, section 4).

    Parameters
    ----------
    max_lag
        The longest distance within a pair. The cost grows with its square.
    blocks_per_update
        How many rows, each with the pairs that end there, make one statistic.
    schedule
        The step size of statistic ``k``; the default is ``2 / sqrt(k + 1600)``.

    The other parameters are those of :class:`SplitDataEM`, with pairs for blocks.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LinearGaussianAR1()
    >>> y = model.simulate({"phi": 0.7, "sigma_x": 1.0, "sigma_y": 1.0}, 200, seed=1).y
    >>> result = ts.estimators.PairwiseEM(model, max_lag=2).fit(y)
    >>> result.e_step, result.n_updates
    ('exact', 159)
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        max_lag: int = 4,
        e_step: EStep = "auto",
        n_particles: int = 100,
        initial_law: Any = None,
        z: int | None = None,
        ratio_correction: bool = False,
        blocks_per_update: int = 1,
        n_iterations: int = 1,
        schedule: Callable[[int], float] = _PAIR_SCHEDULE,
        average_from: AverageFrom = "auto",
        burn_in: int = 40,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        pairs = Splitting.pairs(max_lag)
        sampling = (n_particles, max_memory, resampling, resample_threshold)
        smoother = choose_smoother(model, e_step, initial_law, pairs.longest, *sampling)
        super().__init__(
            Segments(pairs, smoother, z, blocks_per_update, ratio_correction, max_memory),
            start,
            fixed=fixed,
            schedule=schedule,
            average_from=average_from,
            burn_in=burn_in,
            n_iterations=n_iterations,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )
