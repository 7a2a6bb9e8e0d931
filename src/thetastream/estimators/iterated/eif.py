"""EIF: efficient iterated filtering (Lindström and others, 2012).

From the unconstrained iterate ``z``, pass ``m`` is:

1. Draw each particle's parameters from ``N(z, τ(m)² Σ)``.
2. Filter the series, with steps of ``N(0, σ(m)² Σ)`` in the parameters (``perturbed.py``).
3. The new ``z`` is their filtered mean after the last observation. For an initial value it is that
   after ``initial_lag`` observations.

Σ, σ and τ are the options ``perturbation``, ``cooling`` and ``spread``.
The estimate is a mean of the later iterates, weighted as in IF2. ``online_eif.py`` has the form
that makes a single pass.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Kernel, Rng
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators.iterated.base import IteratedFilter, IteratedState
from thetastream.estimators.iterated.online_eif import OnlineEIF
from thetastream.streaming.forecast import Forecast
from thetastream.streaming.laws import State
from thetastream.streaming.passes import Sweep
from thetastream.streaming.stream import ONE_OBSERVATION


@documented(IteratedFilter)
class EIF(IteratedFilter):
    """Efficient iterated filtering, in many passes or in one.

    The filtered mean of the parameters is the estimate, so their prediction variance is the gain
    and there is none to choose. Each pass restarts around it with a smaller spread.

    A single pass is an online estimator. ``update``, ``extend``, and ``fit`` with
    ``n_iterations=1`` run :class:`OnlineEIF` with this estimator's options, and ``params`` and
    ``result`` follow whichever form was used last. In that form ``n_particles``, ``cooling``,
    ``spread`` and ``average`` have the meanings that :class:`OnlineEIF` gives them.

    References
    ----------
    Lindström, E. Lecture slides on iterated filtering. They present EIF from Lindström et al.
    (2012), and the tuning of Σ from Lindström (2013).

    Ionides, E. L., Bhadra, A., Atchadé, Y. and King, A. A. (2011). Iterated filtering. Annals of
    Statistics 39, 1776-1802.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0}
    >>> y = model.simulate(truth, 50, seed=1).y
    >>> ts.estimators.EIF(model, n_iterations=5, seed=0).fit(y).trace["phi"].shape
    (6,)
    >>> online = ts.estimators.EIF(model, truth, seed=0)
    >>> online.update(y[0]); online.extend(y[1:])
    >>> online.n_observations
    50
    """

    _walk_sd = 0.3
    _stream: OnlineEIF | None = None

    def _pass(self, state: IteratedState, number: int, sweep: Sweep, rng: Rng) -> IteratedState:
        work = self._scatter(state, state.iterates[-1][:, None], number, sweep.data, rng)  # 1
        self._filter(work, sweep, rng, number)  # 2
        return self._record(state, work, np.where(state.setup.walks, work.mean, work.early_mean))

    def _default_sizes(self, number: int) -> tuple[float, float]:
        return number**-0.3, number**-0.25

    @property
    def params(self) -> dict[str, Any]:
        """The estimate so far; before there is one, the start, or NaN if there is none yet."""
        stream = self._active_stream()
        return super().params if stream is None else stream.params

    @property
    def n_observations(self) -> int:
        """How many observations have been taken in, missing ones included."""
        if self._pass_state is not None:
            return self._pass_state.data.size
        return 0 if self._stream is None else self._stream.n_observations

    @property
    def state(self) -> State:
        """The ``mean`` and ``var`` of the present state, in the single online pass."""
        return self._filtering().state

    @property
    def predictive_loglik(self) -> float | None:
        """The single online pass's sum of ``log p(y[t] | y[:t])``."""
        return self._filtering().predictive_loglik

    @documented(OnlineEIF.predict)
    def predict(
        self,
        horizon: int = 1,
        *,
        level: float = 0.95,
        future_times: Any = None,
        future_covariates: Any = None,
        n_draws: int = 10_000,
    ) -> Forecast:
        """Forecast the next observations of the single online pass."""
        future = {"future_times": future_times, "future_covariates": future_covariates}
        return self._filtering().predict(horizon, level=level, n_draws=n_draws, **future)

    @documented(ONE_OBSERVATION)
    def update(self, y: Any, *, time: Any = None, covariates: Any = None) -> None:
        """Take in one observation of the single online pass."""
        self._online().update(y, time=time, covariates=covariates)
        self._save_if_due()

    @documented()
    def extend(self, y: Any, *, times: Any = None, covariates: Any = None) -> None:
        """Continue the single online pass with an array, a Series or any iterable."""
        self._online().extend(y, times=times, covariates=covariates)

    @documented()
    def fit(self, y: Any, *, times: Any = None, covariates: Any = None) -> Any:
        """Start afresh, make ``n_iterations`` passes over ``y`` and return the result."""
        if self._arguments[1].get("n_iterations") == 1:
            return self._online().fit(y, times=times, covariates=covariates)
        return super().fit(y, times=times, covariates=covariates)

    @documented(IteratedFilter.resume)
    def resume(self, n_iterations: int | None = None) -> Any:
        """Make ``n_iterations`` more passes, or those that an unfinished run still lacks."""
        if self._active_stream() is not None:
            raise ValueError("An online pass keeps no data to pass over again. Use extend(y).")
        return super().resume(n_iterations)

    def result(self) -> Any:
        """Return the result so far. The run can go on."""
        stream = self._active_stream()
        return super().result() if stream is None else stream.result()

    def _active_stream(self) -> OnlineEIF | None:
        return self._stream if self._pass_state is None else None

    def _filtering(self) -> OnlineEIF:
        if self._pass_state is not None:
            raise ModelError(
                "This EIF has made whole passes, so it has no present state. Give its result to "
                "ts.forecast or ts.smooth, or stream into a new EIF."
            )
        return self._online()

    def _online(self) -> OnlineEIF:
        if self._pass_state is not None:
            raise ValueError(
                "This EIF has made whole passes, which new observations cannot continue. Fit the "
                "longer series, or stream into a new EIF that starts from this one's params."
            )
        if self._stream is None:
            args, kwargs = self._arguments
            given = {name: value for name, value in kwargs.items() if value is not None}
            if "tune" in given:
                raise ValueError("Σ is tuned between passes, so a single pass cannot take tune.")
            accepted = inspect.signature(OnlineEIF).parameters
            options = {name: value for name, value in given.items() if name in accepted}
            self._stream = OnlineEIF(*args, **options)._saved_with(self)
        self._stream.progress = self.progress
        return self._stream

    def _contents(self) -> dict[str, Any]:
        stream = self._active_stream()
        return super()._contents() if stream is None else {"online": stream._contents()}

    def _resume(self, contents: Mapping[str, Any]) -> None:
        if "online" in contents:
            self._online()._resume(contents["online"])
        else:
            super()._resume(contents)

    def _some_data(self) -> Batch | None:
        stream = self._active_stream()
        return super()._some_data() if stream is None else stream._some_data()

    def _current_kernel(self, start: bool = False) -> Kernel | None:
        stream = self._active_stream()
        return super()._current_kernel(start) if stream is None else stream._current_kernel(start)

    def _work_done(self) -> int:
        return self.n_observations if self._pass_state is None else self.n_passes
