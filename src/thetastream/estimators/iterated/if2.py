"""IF2: iterated, perturbed Bayes maps (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle has its own unconstrained parameters ``z``, at first the start. Pass ``m`` is:

1. Resample the ``z`` that ended the last pass.
2. Scatter them: ``z += N(0, τ(m)² Σ)``.
3. Filter the series. At each observation, resample if the weights call for it, step
   ``z += N(0, σ(m)² Σ)``, and move and weight each particle under its own ``z`` (``perturbed.py``).
4. The iterate is the filtered mean of ``z``, averaged over the observations.

Σ, σ and τ are the options ``perturbation``, ``cooling`` and ``spread``.
The estimate is a mean of the later iterates, weighted by the cube of their passes' ranks in
log-likelihood.
"""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.data.panel import Panel
from thetastream.estimators.iterated.base import IteratedFilter
from thetastream.estimators.iterated.perturbed import GuidedSpec
from thetastream.estimators.iterated.random_walk import RandomWalk, Schedule
from thetastream.estimators.iterated.result import IteratedEstimate
from thetastream.estimators.iterated.sizes import Sizes
from thetastream.estimators.panel.iterated import PanelPasses, PanelState
from thetastream.estimators.panel.start import (
    SPECIFIC,
    PanelStart,
    check_one_series,
    checked_specific,
    of_some_unit,
)
from thetastream.estimators.starting import Start
from thetastream.models.base import Model, check_is_model
from thetastream.models.missing_covariates import Use
from thetastream.numerics.resampling import SCHEMES
from thetastream.numerics.seeding import generator
from thetastream.streaming.checkpoint.saving import rebuilt_state
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.passes import PassState, Sweep
from thetastream.streaming.units import Units, read_units, units_contents, units_from


@documented(IteratedFilter, SPECIFIC)
class IF2(IteratedFilter):
    """Maximum likelihood by IF2: iterated, perturbed Bayes maps.

    Each particle carries parameters that take a random walk on the unconstrained scale, and the
    swarm that ends one pass starts the next, with smaller steps. A pass's iterate is the swarm's
    mean, averaged over the series. The model needs only a simulator and an observation density.

    On a ``ts.Panel`` this is panel iterated filtering. The shared parameters pass through the units
    in turn, and each unit has a swarm of its own ``specific`` ones.

    References
    ----------
    Ionides, E. L., Nguyen, D., Atchadé, Y., Stoev, S. and King, A. A. (2015). Inference for dynamic
    and latent variable models via iterated, perturbed Bayes maps. Proceedings of the National
    Academy of Sciences 112, 719-724.

    Bretó, C., Ionides, E. L. and King, A. A. (2020). Panel data analysis via mechanistic models.
    doi:10.1080/01621459.2019.1604367.

    Lindström, E. Lecture slides on iterated filtering. They present EIF from Lindström et al.
    (2012), and the tuning of Σ from Lindström (2013).

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.Gompertz(), {"K": 2, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}
    >>> y = model.simulate(truth, 50, seed=1).y
    >>> if2 = ts.estimators.IF2(model, n_particles=300, n_iterations=10, seed=0)
    >>> if2.fit(y).n_iterations, if2.resume(5).n_iterations
    (10, 15)
    """

    _walk_sd = 0.6
    _panel: PanelPasses  # if the state is a panel's

    def __init__(
        self,
        model: Model,
        start: Mapping[str, Any] | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        specific: Iterable[str] = (),
        n_particles: int | Schedule = 1000,
        n_iterations: int = 100,
        perturbation: Sizes = None,
        cooling: float | Schedule | None = None,
        spread: float | Schedule | None = None,
        initial_values: Iterable[str] = (),
        initial_lag: int = 20,
        average: float = 0.8,
        tune: str | None = None,
        tune_lag: int = 10,
        tune_shrinkage: float = 0.05,
        n_evaluations: int = 10,
        guided: bool = True,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        seed: Seed = None,
        backend: Backend = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
        n_jobs: int = 1,
        executor: Executor | None = None,
    ) -> None:
        if isinstance(initial_values, Iterator):  # each kind of unit reads them again
            initial_values = list(initial_values)
        own_start, own_fixed = of_some_unit(check_is_model(model), start, fixed)
        super().__init__(
            model,
            own_start,
            fixed=own_fixed,
            n_particles=n_particles,
            n_iterations=n_iterations,
            perturbation=perturbation,
            cooling=cooling,
            spread=spread,
            initial_values=initial_values,
            initial_lag=initial_lag,
            average=average,
            tune=tune,
            tune_lag=tune_lag,
            tune_shrinkage=tune_shrinkage,
            n_evaluations=n_evaluations,
            guided=guided,
            resampling=resampling,
            resample_threshold=resample_threshold,
            seed=seed,
            backend=backend,
            max_memory=max_memory,
            n_jobs=n_jobs,
            executor=executor,
        )
        start_copy, fixed_copy = (None if part is None else dict(part) for part in (start, fixed))
        self._sharing = (start_copy, fixed_copy, checked_specific(self._space, specific))
        self._walk_options = perturbation, initial_values, initial_lag
        if own_fixed is not fixed:  # another unit may hold less
            self.n_iterations = n_iterations

    @property
    def params(self) -> dict[str, Any]:
        """The estimate so far; before the first pass, the start, or NaN if there is none yet."""
        if not self._has_panel():
            return super().params
        thetas = self._panel.thetas_at(self._averaged(self._current().state))
        return dict(self._panel.start.described(thetas)["params"])

    @documented()
    def fit(self, y: Any, *, times: Any = None, covariates: Any = None) -> IteratedEstimate:
        """Start afresh, make ``n_iterations`` passes over ``y`` and return the result.

        ``y`` may be a ``ts.Panel``. Data that are refused change nothing. After a failed pass or
        Ctrl-C, the whole passes are kept: ``result`` reports them and ``resume`` goes on.
        """
        if isinstance(y, Panel):
            y = read_units(self.model, y, times, covariates, lambda label: Use())
        if not isinstance(y, Units):
            check_one_series(self.model, *self._sharing)
            return super().fit(y, times=times, covariates=covariates)
        data = self._open_panel(y)
        return self._make_passes(data, self._panel.init(), generator(self.seed))

    def _open_panel(self, units: Units) -> Batch:
        """Make ready for passes over a panel, and return the rows that stand for it."""
        if self._tuning.form is not None:
            raise ValueError("tune is for one series, and not for a Panel. Leave it out.")
        start = PanelStart(self.model, units.labels, *self._sharing)
        self._panel = PanelPasses(self, start, units, self._walk_from)
        self._space, self.n_iterations = start.space, self.n_iterations if start.free else 1
        return self._panel.data.series[self._panel.typical]

    def _walk_from(self, start: Start) -> RandomWalk:
        return RandomWalk(self._walk.spec, start, *self._walk_options)

    def _has_panel(self) -> bool:
        return self._pass_state is not None and isinstance(self._pass_state.state, PanelState)

    def _contents(self) -> dict[str, Any]:
        panel = {"units": units_contents(self._panel.data)} if self._has_panel() else {}
        return super()._contents() | panel

    def _resume(self, contents: Mapping[str, Any]) -> None:
        if "units" not in contents:
            return super()._resume(contents)
        fields = dict(contents)
        data = self._open_panel(units_from(fields.pop("units")))
        state = rebuilt_state(self._panel.init(), fields["state"])
        self._pass_state = PassState(**{**fields, "data": data, "state": state})

    def _numpy_seconds(self, n_passes: int) -> float:
        rows = self._panel.data.size / self._current().data.size if self._has_panel() else 1.0
        return rows * super()._numpy_seconds(n_passes)

    def _prepare(self, state: Any, number: int, sweep: Sweep) -> Any:
        return state if self._has_panel() else super()._prepare(state, number, sweep)

    def _series(self, unit: int, sweep: Sweep) -> tuple[RandomWalk, Array, Sweep]:
        if not self._has_panel():
            return super()._series(unit, sweep)
        kind = self._panel.kinds[unit]
        return kind.walk, kind.setup.state, sweep.over(self._panel.data.series[unit])

    def _warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        return self._panel.warnings(state) if self._has_panel() else super()._warnings(state)

    def _reported(self, current: PassState, sweep: Sweep) -> IteratedEstimate:
        return (self._panel.result if self._has_panel() else super()._reported)(current, sweep)

    def _pass(self, state: Any, number: int, sweep: Sweep, rng: Rng) -> Any:
        if self._has_panel():
            return self._panel.advance(state, number, sweep, rng)
        ancestors = np.empty(self._count(number), dtype=np.int64)
        SCHEMES[self._walk.spec.resampling](state.swarm.weights, rng, ancestors)  # 1
        work = self._scatter(state, state.z[:, ancestors], number, sweep.data, rng)  # 2
        self._filter(work, sweep, rng, number)  # 3
        # 4. The last filtered mean alone would lean towards the last observations.
        return self._record(state, work, work.mean_total / work.scalars[0]["n_observed"])

    def _default_sizes(self, number: int) -> tuple[float, float]:
        # Faster cooling has less bias, but needs more distinct ancestors than a bootstrap filter
        # keeps. A spread of 0 leaves τ(m) at its least, which is σ(m).
        return number ** (-0.4 if isinstance(self._walk.spec, GuidedSpec) else -0.25), 0.0
