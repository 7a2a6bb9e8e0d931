"""Batch, online and introspective EM (Henderson and Lunter)."""

from collections.abc import Callable, Mapping

from thetastream._types import Backend, Seed
from thetastream.estimators import smoothers
from thetastream.estimators.averaging import Batches, Scheduled
from thetastream.estimators.em import StreamingEM
from thetastream.estimators.introspection import Introspective
from thetastream.estimators.smoothers import FilterName, SmootherName
from thetastream.models.base import Model
from thetastream.schedules import Power
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.stream import MaxRows

_DEFAULT_SCHEDULE = Power(0.6)


class OnlineEM(StreamingEM):
    """Online EM with a schedule of step sizes (Algorithm 2), and optional averaging.

    Statistic ``k`` updates ``S = (1 - g) S + g s`` with ``g = schedule(k)``, and then
    ``theta = Λ(S)``.

    Parameters
    ----------
    model
        A model with sufficient statistics.
    start
        A value for each free parameter. None lets the model guess from the first 200 observations.
    fixed
        Parameters to hold, with their values.
    schedule
        Any function from ``k = 1, 2, ...`` to a step size; the default is ``k ** -0.6``.
    average_from
        Report the Polyak-Ruppert mean of the iterates from this observation on. The filter goes on
        using the iterates themselves.
    burn_in
        How many statistics to gather before the parameters first move.
    smoother
        The source of statistics. ``"fixed_lag"`` is the paper's. ``"paris"`` has no lag and less
        noise, and needs ``log_transition``. ``"kalman"`` is exact, for a linear-Gaussian model.
    n_particles, lag
        The size of the particle smoother, and how many later observations a fixed-lag statistic
        sees. With any smoother, no more than ``lag`` steps of a gap give statistics.
    filter
        ``"bootstrap"`` or ``"auxiliary"``.
    max_rows
        The most rows that the trace keeps, or None for all; ``"auto"`` is 10,000.
    resampling, resample_threshold, seed, backend, max_memory
        As in :class:`thetastream.filters.Bootstrap`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LinearGaussianAR1()
    >>> y = model.simulate({"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}, 3000, seed=1).y
    >>> result = ts.estimators.OnlineEM(model, seed=0).fit(y)
    >>> round(result.params["phi"], 1)
    0.9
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
            ),
            averaging=Scheduled(schedule, burn_in),
            average_from=average_from,
            fixed=fixed,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )


class BatchEM(StreamingEM):
    """EM that applies Λ to the mean of each batch of statistics (section 2.1).

    Parameters
    ----------
    batch_size
        The number of statistics in a batch. Small batches converge soon and stay noisy. Statistics
        in an unfinished batch are not used.

    The other parameters are those of :class:`OnlineEM`.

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
            ),
            averaging=Batches(batch_size),
            average_from=average_from,
            fixed=fixed,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )


class IOEM(StreamingEM):
    """Introspective online EM (Algorithm 4), which needs no schedule.

    A weighted line is fitted to each parameter's unsmoothed updates. Its next step size is
    ``(|slope| + se(slope)) / (alpha se(level))``, kept between the steps of a plain mean and
    ``k ** -0.501``: long steps while the parameter drifts, and short ones once it has settled.
    The result has each parameter's ``step_size`` and ``memory_length``.

    Parameters
    ----------
    alpha
        Larger values give longer memories, and less reaction to drift or misfit.

    The other parameters are those of :class:`OnlineEM`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LinearGaussianAR1()
    >>> y = model.simulate({"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}, 3000, seed=1).y
    >>> estimator = ts.estimators.IOEM(model, seed=0)
    >>> estimator.update(y[0])
    >>> estimator.extend(y[1:])
    >>> round(estimator.params["phi"], 1)
    0.9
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
            ),
            averaging=Introspective(alpha, burn_in),
            average_from=average_from,
            fixed=fixed,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )
