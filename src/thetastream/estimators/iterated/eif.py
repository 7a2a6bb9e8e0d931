"""EIF: the filtered parameter mean as the estimate, in many passes or in one."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch
from thetastream.estimators.iterated.base import IteratedFilter, Passes
from thetastream.estimators.iterated.online import OnlineEIF
from thetastream.estimators.iterated.perturbed import Perturbed


class EIF(IteratedFilter):
    """Efficient iterated filtering (Lindström, Ionides, Frydendall and Madsen, 2012).

    The filtered mean of the parameters is the estimate, so their prediction variance is the gain
    and there is none to choose. Each pass restarts around it with a smaller spread. The
    parameters are those of :class:`IF2`.

    A single pass is an online estimator. ``update``, ``extend``, and ``fit`` with
    ``n_iterations=1`` run :class:`OnlineEIF` with this estimator's options, and ``params`` and
    ``result`` follow whichever form was used last.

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

    _reach = 0.3
    _stream: OnlineEIF | None = None

    @property
    def params(self) -> dict[str, float]:
        """The estimate so far; before there is one, the start, or NaN if there is none yet."""
        stream = self._active_stream()
        return super().params if stream is None else stream.params

    @property
    def n_observations(self) -> int:
        """How many observations have been taken in, missing ones included."""
        if self._standing is not None:
            return self._standing.data.size
        return 0 if self._stream is None else self._stream.n_observations

    def update(self, y: Any, *, time: Any = None, covariates: Any = None) -> None:
        """Take in one observation of the single online pass."""
        self._online().update(y, time=time, covariates=covariates)
        self._save_if_due()

    def extend(self, y: Any, *, times: Any = None, covariates: Any = None) -> None:
        """Continue the single online pass with an array, a Series or any iterable."""
        self._online().extend(y, times=times, covariates=covariates)

    def fit(self, y: Any, *, times: Any = None, covariates: Any = None) -> Any:
        """Start afresh, make ``n_iterations`` passes over ``y`` and return the result."""
        if self._arguments[1].get("n_iterations") == 1:
            return self._online().fit(y, times=times, covariates=covariates)
        return super().fit(y, times=times, covariates=covariates)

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
        return self._stream if self._standing is None else None

    def _online(self) -> OnlineEIF:
        if self._standing is not None:
            raise ValueError(
                "This EIF has made whole passes, which new observations cannot continue. Fit the "
                "longer series, or stream into a new EIF that starts from this one's params."
            )
        if self._stream is None:
            args, kwargs = self._arguments
            accepted = inspect.signature(OnlineEIF.__init__).parameters
            given = {name: value for name, value in kwargs.items() if value is not None}
            if "tune" in given:
                raise ValueError("Σ is tuned between passes, so a single pass cannot take tune.")
            self._stream = OnlineEIF(*args, **{k: v for k, v in given.items() if k in accepted})
            vars(self._stream)["_save_if_due"] = self._save_if_due  # one checkpoint, of this class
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

    def _work_done(self) -> int:
        return self.n_observations if self._standing is None else self.n_passes

    def _default_sizes(self, number: int) -> tuple[float, float]:
        return number**-0.3, number**-0.25

    def _iterate(self, state: Passes, work: Perturbed, number: int) -> Array:
        return np.where(self._walk.walks, work.mean, work.early_mean)
