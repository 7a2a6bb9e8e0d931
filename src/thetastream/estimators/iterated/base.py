"""What IF1, IF2 and EIF share: passes of the perturbed filter, and the estimate made from them."""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Kernel, Rng, Seed
from thetastream.data.batch import Batch, Cursor
from thetastream.errors import FilterError, NotEnoughDataError
from thetastream.estimators import diagnostics
from thetastream.estimators.iterated.perturbed import Perturbed, new_filter, swarm_spec
from thetastream.estimators.iterated.random_walk import (
    RandomWalk,
    Schedule,
    WalkSetup,
    scheduled,
    step_factor,
)
from thetastream.estimators.iterated.result import IteratedEstimate, pooled_loglik
from thetastream.estimators.iterated.sizes import UNIT_PASSES, Sizes
from thetastream.estimators.iterated.tuning import Tuning, new_increments
from thetastream.estimators.starting import Start
from thetastream.filters.particle.parameter_particles import constrain
from thetastream.filters.particle.swarm import Swarm, swarm_warnings
from thetastream.models.base import Model
from thetastream.models.substeps import count_substeps, stepping
from thetastream.numerics.linalg import ridge_cholesky
from thetastream.parallel.sweeps import SharedPasses, Streams
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.passes import PassState, Sweep

# A number given as ``cooling`` is the share of the perturbation left after this many passes.
_COOLING_PASSES = 50

# An unperturbed filter: the number of a panel's unit, the parameters and its generator's label.
Replicate: TypeAlias = tuple[int, Array, tuple[int, int]]


class IteratedState(NamedTuple):
    """What is kept between passes. Free parameters are on the unconstrained scale."""

    setup: WalkSetup
    iterates: Array  # (passes + 1, f), from the start on
    logliks: Array  # of the perturbed filters
    cov: Array  # Σ
    information: Array  # for IF1's gain, averaged over recent passes
    z: Array  # the last pass's particles
    swarm: Swarm


class IteratedFilter(SharedPasses[IteratedEstimate]):
    """The base of iterated filters. A subclass supplies ``_pass`` and its default sizes.

    Parameters
    ----------
    n_particles
        The number of particles, or a function that gives it for the pass ``m = 1, 2, ...``.
    n_iterations
        The number of passes that ``fit`` makes. ``resume`` adds more.
    perturbation
        Σ, the covariance of one step of the first pass: a standard deviation, a mapping from
        names to those, or a matrix. The default shrinks with the length of the series.
    cooling
        The multiple of those standard deviations in pass ``m``: a function of ``m``, or the share
        that geometric cooling leaves after 50 passes.
    spread
        The size of the extra perturbation that starts a pass: a multiple of that pass's step, or
        a function of ``m`` that gives a multiple of ``perturbation``.
    initial_values
        Parameters that only set the first state are found by probing. They are perturbed only at
        the start of a pass, by their ``perturbation``. Name any others that are to be treated so.
    initial_lag
        IF1 and EIF estimate those from this many observations.
    average
        The share of the passes, counted from the end, that the estimate averages; 0 gives the
        last iterate. In IF2 and EIF, passes whose filter fitted better count for more.
    tune, tune_lag, tune_shrinkage
        ``"plain"`` or ``"normalized"`` re-estimates Σ after each pass by EM, smoothing each
        step over ``tune_lag`` observations. It mixes in the share ``tune_shrinkage`` of the
        original Σ.
    n_evaluations
        The number of unperturbed filters behind the result's ``loglik``; 0 leaves it out.
    guided
        Move the states by the model's ``propose``, if it has one. False uses only the simulator.
    n_jobs
        How many cores share those unperturbed filters; -1 is all. No number depends on it.
    executor
        Any ``concurrent.futures.Executor`` to run them on. A checkpoint does not keep it.
    """

    _scores = False
    # The default standard deviation of the walk over the whole first pass, in parameter units.
    _walk_sd: float

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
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
        super().__init__(
            model,
            n_iterations=n_iterations,
            seed=seed,
            backend=backend,
            n_jobs=n_jobs,
            executor=executor,
        )
        self._start, self._n_particles = Start(model, start, fixed), n_particles
        spec = swarm_spec(model, self._count(1), resampling, resample_threshold, guided, max_memory)
        self._walk = RandomWalk(spec, self._start, perturbation, initial_values, initial_lag)
        self._tuning = Tuning(tune, tune_lag, tune_shrinkage)
        self._tunes = tune is not None and bool(self._walk.may_walk.any())
        if not (cooling is None or callable(cooling)):
            cooling = real_number("cooling", cooling, 0.0, 1.0, "(]")
        if not (spread is None or callable(spread)):
            spread = real_number("spread", spread, 0.0)
        self._cooling, self._spread = cooling, spread
        self._sizes(1, 1)
        self._average = real_number("average", average, 0.0, 1.0, "[]")
        self._n_evaluations = whole_number("n_evaluations", n_evaluations, 0)
        if self._n_evaluations == 1:
            raise ValueError("n_evaluations must be 0, or at least 2 to give a Monte Carlo error.")
        if not self._start.free:
            self.n_iterations = 1
        self._check_memory(max(self._count(1), self._count(self.n_iterations)), 1)

    @property
    def params(self) -> dict[str, Any]:
        """The estimate so far; before the first pass, the start, or NaN if there is none yet."""
        if self._pass_state is None:
            return self._space.grouped(self._space.row(self._start.given))
        state = self._pass_state.state
        return self._space.grouped(self._point(state, self._averaged(state)))

    @abstractmethod
    def _default_sizes(self, number: int) -> tuple[float, float]:
        """Return the default σ(m), and the default τ(m) over the root of the series' length."""

    def _count(self, number: int) -> int:
        given = self._n_particles
        n = round(scheduled("n_particles", given, number)) if callable(given) else given
        return whole_number("n_particles", n, 2 if self._start.free else 1)

    def _sizes(self, number: int, n_observed: int) -> tuple[float, float]:
        """Return σ(m) and τ(m): the multiples of Σ's root for a pass's steps, and its start."""
        cooling, spread = self._default_sizes(number)
        if callable(self._cooling):
            cooling = scheduled("cooling", self._cooling, number)
        elif self._cooling is not None:
            given = self._cooling ** ((number - 1) / _COOLING_PASSES)
            cooling, spread = given, spread * given / cooling
        if callable(self._spread):
            return cooling, scheduled("spread", self._spread, number)
        if self._spread is not None:
            return cooling, self._spread * cooling
        return cooling, max(cooling, spread * math.sqrt(n_observed))

    def _check_memory(self, n: int, state_size: int) -> None:
        self._walk.check_memory(n, state_size, (self._tuning.lag + 1) * self._tunes)

    def _init(self, data: Batch, rng: Rng) -> IteratedState:
        cursor = Cursor().after(data) if data.size else Cursor()
        if self._start.free or not data.size:
            diagnostics.check_informative(cursor)
        step_size = self._walk_sd / math.sqrt(max(cursor.n_observed, 1))
        setup = self._walk.setup(self._space, data, step_size)
        self._check_memory(self._count(1), max(setup.state.size, 1))
        z = self._walk.particle_params(self._space, setup, 1).z
        swarm, zeros = self._walk.swarm(setup.state, 1), np.zeros_like(setup.cov)
        return IteratedState(setup, z.T.copy(), np.full(1, np.nan), setup.cov, zeros, z, swarm)

    def _resume(self, contents: Mapping[str, Any]) -> None:
        # Up to format version 5 nothing was probed, and such a run goes on as it began.
        if "setup.cov" in contents.get("state", {}):
            state = {"setup.walks": self._walk.may_walk, **contents["state"]}
            contents = {**contents, "state": state}
        super()._resume(contents)

    def _kernel(self) -> Kernel:
        return self._walk.kernel(self._space)

    def _kernel_size(self) -> float:
        return 1.4

    def _numpy_seconds(self, n_passes: int) -> float:
        per_step = 1e-4 + 1.5e-7 * self._count(n_passes)
        times = None if self._pass_state is None else self._pass_state.data.times
        gap = 1.0 if times is None or len(times) < 2 else float(np.diff(times).mean())
        per_step *= count_substeps(gap, stepping(self.model).longest)
        return (n_passes + self._n_evaluations) * per_step * (1 + self._scores + self._tunes)

    def _prepare(self, state: IteratedState, number: int, sweep: Sweep) -> IteratedState:
        self._check_memory(self._count(number), max(state.setup.state.size, 1))
        return self._measured(state, number, sweep) if number in UNIT_PASSES else state

    def _scatter(
        self, state: IteratedState, centres: Array, number: int, data: Batch, rng: Rng
    ) -> Perturbed:
        """Return the filter of pass ``m``, its parameters drawn from ``N(centres, τ(m)² Σ)``.

        ``centres`` has one column for each particle, or one for all. An initial value takes no
        steps later, and is scattered by ``τ(m) / τ(1)`` in place of ``τ(m)``.
        """
        walk, n, n_observed = self._walk, self._count(number), int(data.observed().sum())
        sigma, tau = self._sizes(number, n_observed)
        scales = np.where(state.setup.walks, tau, tau / self._sizes(1, n_observed)[1])
        particle_params = walk.particle_params(self._space, state.setup, n)
        noise = rng.standard_normal(particle_params.z.shape)
        scatter = scales[:, None] * (ridge_cholesky(state.cov) @ noise)
        particle_params.z[...] = centres + scatter
        both, lag = math.hypot(sigma, tau), self._tuning.lag
        work = new_filter(
            walk.swarm(state.setup.state, n),
            particle_params,
            step_factor(state.cov, state.setup.walks),
            sigma,
            initial_lag=walk.initial_lag,
            scores=self._scores,
            increments=new_increments(scatter / both, lag, sigma / both) if self._tunes else None,
        )
        # Dropped particles are counted over the whole run, but only the last pass's collapses
        # matter: a poor start is bound to have some.
        for name in ("n_dropped", "first_drop"):
            work.swarm.scalars[name] = state.swarm.scalars[name]
        return work

    def _record(self, state: IteratedState, work: Perturbed, iterate: Array) -> IteratedState:
        """Return the state after a pass, with Σ tuned if that is wanted."""
        cov, walks = state.cov, state.setup.walks
        if self._tunes and walks.any():
            n_steps = int(work.scalars[0]["n_observed"])
            weights, original = work.swarm.weights, state.setup.cov
            cov = self._tuning.update(work.increments, weights, n_steps, original, walks)
        return state._replace(
            iterates=np.vstack([state.iterates, iterate]),
            logliks=np.append(state.logliks, work.swarm.scalars[0]["loglik"]),
            cov=cov,
            z=work.particle_params.z,
            swarm=work.swarm,
        )

    def _measured(self, state: IteratedState, number: int, sweep: Sweep) -> IteratedState:
        """Rescale Σ to the real parameters' units at the latest iterate."""
        setup, theta = state.setup, self._point(state, state.iterates[-1])
        near = setup.units if number > 1 else None
        units = self._walk.units(self._space, theta, setup.state, sweep, near)
        ratios = np.outer(units / setup.units, units / setup.units)
        setup = setup._replace(units=units, cov=setup.cov * ratios)
        return state._replace(setup=setup, cov=state.cov * ratios)

    def _filter(self, work: Perturbed, sweep: Sweep, rng: Rng, number: int | None) -> None:
        """Run the perturbed filter of pass ``number`` over the data, or raise ``FilterError``."""
        done, status = sweep(work, rng)
        if status != OK:
            where = "" if number is None else f" of pass {number}"
            raise FilterError(
                f"{type(self).__name__} cannot get past step {done}{where}, where y = "
                f"{sweep.data.y[done]}: {self._walk.explain(self._space, work)}",
                done,
            )

    def _warnings(self, state: IteratedState) -> Iterable[tuple[str, Warning]]:
        return swarm_warnings(state.swarm)

    def _point(self, state: IteratedState, z: Array) -> Array:
        return self._walk.point(self._space, state.setup, z)

    def _averaged(self, state: IteratedState) -> Array:
        count = max(1, math.ceil(self._average * (len(state.iterates) - 1)))
        mean: Array = np.average(
            state.iterates[-count:], 0, self._pass_weights(state.logliks[-count:])
        )
        return mean

    def _pass_weights(self, logliks: Array) -> Array:
        """Return the weights of the averaged passes, from their perturbed log-likelihoods."""
        # Weights of (rank - 1/2)**3 discount passes in which the swarm drifted off and fitted
        # worse. Ranks are the same in any units and for any length of series.
        return np.asarray((np.argsort(np.argsort(logliks)) + 0.5) ** 3, dtype=np.float64)

    def _evaluate(self, current: PassState, sweep: Sweep) -> tuple[float, float, list[str]]:
        """Return the log-likelihood at the estimate, its error, and any doubt about it."""
        state, streams = current.state, self._streams(current.rng())
        z = self._averaged(state)

        def logliks(point: int, z: Array, count: int) -> Array:
            theta = self._point(state, z)
            return self._logliks([(0, theta, (point, j)) for j in range(count)], streams, sweep)

        own = logliks(0, z, self._n_evaluations)
        loglik, stderr = pooled_loglik(own)
        if loglik == -np.inf:
            return loglik, stderr, ["No unperturbed filter survives at the estimate."]
        if (z == state.iterates[-1]).all() or not np.isfinite(own).all():
            return loglik, stderr, []
        at_last = logliks(1, state.iterates[-1], max(2, len(own) // 3))
        gain = at_last.mean() - own.mean()
        if not gain > 1.0 + 4.0 * own.std(ddof=1) * math.sqrt(1 / len(own) + 1 / len(at_last)):
            return loglik, stderr, []
        note = (
            f"The last iterate is about {gain:.3g} log units better than the average, so the run "
            "has not settled. Call resume() with more passes, or start again from result.last."
        )
        return loglik, stderr, [note]

    def _logliks(self, filters: Sequence[Replicate], streams: Streams, sweep: Sweep) -> Array:
        """Return the log-likelihoods of unperturbed filters. That does not change the run."""
        run = functools.partial(self._loglik, streams)
        return np.array(self._map(run, filters, sweep))

    def _loglik(self, streams: Streams, replicate: Replicate, sweep: Sweep) -> float:
        (unit, theta, label), n = replicate, self._count(self.n_passes)
        walk, state, own = self._series(unit, sweep)
        return walk.loglik(self._space, theta, walk.swarm(state, n), own, streams(unit, *label))

    def _series(self, unit: int, sweep: Sweep) -> tuple[RandomWalk, Array, Sweep]:
        """Return the walk, one particle's state and the sweep of a panel's unit, or of the data."""
        return self._walk, self._current().state.setup.state, sweep

    def _result(self, current: PassState, sweep: Sweep) -> IteratedEstimate:
        state, space, free = current.state, self._space, self._start.free
        z = self._averaged(state)
        unmoved = [name for j, name in enumerate(free) if not abs(z - state.iterates[0])[j] > 0]
        if unmoved:
            raise NotEnoughDataError(
                f"{type(self).__name__} has made no update to {', '.join(unmoved)}. Use a larger "
                "perturbation or more particles."
            )
        loglik, stderr, notes = None, None, list[str]()
        if self._n_evaluations:
            loglik, stderr, notes = self._evaluate(current, sweep)
        trace, swarm = (self._named(state, values) for values in (state.iterates.T, state.z))
        steps = np.arange(current.n_passes + 1)
        verdict = diagnostics.diagnose_trace(space.domains, trace, steps, self._start.chart.free)
        if notes:
            verdict.update(converged=False, notes=verdict["notes"] + diagnostics.warn_of(notes))
        return IteratedEstimate(
            method=type(self).__name__,
            model=repr(self.model),
            params=space.mapping(self._point(state, z)),
            n_observations=current.data.size,
            backend=current.backend,
            steps=steps,
            trace=trace,
            fixed=tuple(self._start.fixed),
            **verdict,
            loglik=loglik,
            last={name: float(values[-1]) for name, values in trace.items()},
            swarm=swarm,
            weights=state.swarm.weights.copy(),
            loglik_stderr=stderr,
            perturbed_loglik=state.logliks.copy(),
            perturbation=state.cov.copy(),
            n_iterations=current.n_passes,
        )

    def _named(self, state: IteratedState, z: Array) -> dict[str, Array]:
        particle_params = self._walk.particle_params(self._space, state.setup, z.shape[1])
        particle_params.z[...] = z
        constrain(particle_params)
        return dict(zip(self._space.names, particle_params.theta))
