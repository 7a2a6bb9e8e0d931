"""What IF1, IF2 and EIF share: passes of the perturbed filter, and the estimate made from them."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Kernel, Rng, Seed
from thetastream.data.batch import Batch, Cursor
from thetastream.errors import FilterError, NotEnoughDataError
from thetastream.estimators import verdicts
from thetastream.estimators.iterated.perturbed import Perturbed, information, new_filter, swarm_spec
from thetastream.estimators.iterated.result import IteratedEstimate, pooled_loglik
from thetastream.estimators.iterated.sizes import Sizes
from thetastream.estimators.iterated.tuning import Tuning, new_increments
from thetastream.estimators.iterated.walk import Origin, Schedule, Walk, scheduled
from thetastream.estimators.starting import Start
from thetastream.filters.carrying import constrain, spread_factor
from thetastream.filters.swarm import Swarm, swarm_warnings
from thetastream.models.base import Model
from thetastream.models.substeps import count_substeps, stepping
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.passes import MultiPass, Standing, Sweep

# A number given as ``cooling`` is the share of the perturbation left after this many passes.
_COOLING_PASSES = 50
# Units that were measured at a poor start are measured again before these passes.
_REMEASURED = (4, 12)


class Passes(NamedTuple):
    """What is kept between passes. Free parameters are on the unconstrained scale."""

    origin: Origin
    iterates: Array  # (passes + 1, f), from the start on
    logliks: Array  # of the perturbed filters
    cov: Array  # Σ
    information: Array  # for IF1's gain, averaged over recent passes
    z: Array  # the last pass's particles
    swarm: Swarm


class IteratedFilter(MultiPass[IteratedEstimate]):
    """The base of iterated filters. :class:`IF2` describes the options."""

    _scores = False
    # The default standard deviation of the walk over the whole first pass, in parameter units.
    _reach: float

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
    ) -> None:
        super().__init__(model, n_iterations=n_iterations, seed=seed, backend=backend)
        self._start, self._n_particles = Start(model, start, fixed), n_particles
        spec = swarm_spec(model, self._count(1), resampling, resample_threshold, guided)
        self._walk = Walk(spec, self._start, perturbation, initial_values, initial_lag, max_memory)
        self._tuning = Tuning(tune, tune_lag, tune_shrinkage)
        self._tunes = tune is not None and bool(self._walk.walks.any())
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
    def params(self) -> dict[str, float]:
        """The estimate so far; before the first pass, the start, or NaN if there is none yet."""
        if self._standing is None:
            return {name: self._start.given.get(name, np.nan) for name in self._space.names}
        state = self._standing.state
        return self._space.mapping(self._point(state, self._averaged(state)))

    @abstractmethod
    def _default_sizes(self, number: int) -> tuple[float, float]:
        """Return the default cooling, and the default spread relative to a whole pass's walk."""

    @abstractmethod
    def _iterate(self, state: Passes, work: Perturbed, number: int) -> Array:
        """Return the iterate after a finished pass."""

    def _centres(self, state: Passes, n: int, rng: Rng) -> Array:
        """Return the values that a pass's ``n`` particles are scattered around."""
        centre: Array = state.iterates[-1]
        return centre[:, None]

    def _count(self, number: int) -> int:
        given = self._n_particles
        n = round(scheduled("n_particles", given, number)) if callable(given) else given
        return whole_number("n_particles", n, 2 if self._start.free else 1)

    def _sizes(self, number: int, n_observed: int) -> tuple[float, float]:
        """Return the multiples of Σ's root for each step of a pass, and for its start."""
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

    def _init(self, data: Batch, rng: Rng) -> Passes:
        cursor = Cursor().after(data) if data.size else Cursor()
        if self._start.free or not data.size:
            verdicts.check_informative(cursor)
        step_size = self._reach / math.sqrt(max(cursor.n_observed, 1))
        origin = self._walk.origin(self._space, data, step_size)
        self._check_memory(self._count(1), max(origin.state.size, 1))
        z = self._walk.carried(self._space, origin, 1).z
        swarm, zeros = self._walk.swarm(origin.state, 1), np.zeros_like(origin.cov)
        return Passes(origin, z.T.copy(), np.full(1, np.nan), origin.cov, zeros, z, swarm)

    def _kernel(self) -> Kernel:
        return self._walk.kernel(self._space)

    def _numpy_seconds(self, n_passes: int) -> float:
        per_step = 1e-4 + 1.5e-7 * self._count(n_passes)
        times = None if self._standing is None else self._standing.data.times
        gap = 1.0 if times is None or len(times) < 2 else float(np.diff(times).mean())
        per_step *= count_substeps(gap, stepping(self.model).longest)
        return (n_passes + self._n_evaluations) * per_step * (1 + self._scores + self._tunes)

    def _pass(self, state: Passes, number: int, sweep: Sweep, rng: Rng) -> Passes:
        if number in _REMEASURED:
            state = self._remeasured(state, sweep.data)
        walk, origin, n = self._walk, state.origin, self._count(number)
        self._check_memory(n, max(origin.state.size, 1))
        n_observed = int(np.count_nonzero(sweep.data.observed()))
        size, spread = self._sizes(number, n_observed)
        scales = np.where(walk.walks, spread, spread / self._sizes(1, n_observed)[1])
        carried = walk.carried(self._space, origin, n)
        carried.z[...] = self._centres(state, n, rng)
        scatter = scales[:, None] * (
            spread_factor(state.cov) @ rng.standard_normal(carried.z.shape)
        )
        carried.z[...] += scatter
        both, lag = math.hypot(size, spread), self._tuning.lag
        work = new_filter(
            walk.swarm(origin.state, n),
            carried,
            walk.step_factor(state.cov),
            size,
            initial_lag=walk.initial_lag,
            scores=self._scores,
            increments=new_increments(scatter / both, lag, size / both) if self._tunes else None,
        )
        # Dropped particles are counted over the whole run, but only the last pass's collapses
        # matter: a poor start is bound to have some.
        for name in ("n_dropped", "first_drop"):
            work.swarm.scalars[name] = state.swarm.scalars[name]
        self._filter(work, sweep, rng, f" of pass {number}")
        cov = state.cov
        if self._tunes:
            weights = work.swarm.weights
            cov = self._tuning.update(work.increments, weights, n_observed, origin.cov, walk.walks)
        memory = 0.7 if number > 1 else 0.0
        return Passes(
            origin,
            np.vstack([state.iterates, self._iterate(state, work, number)]),
            np.append(state.logliks, work.swarm.scalars[0]["loglik"]),
            cov,
            memory * state.information + (1.0 - memory) * information(work),
            carried.z,
            work.swarm,
        )

    def _remeasured(self, state: Passes, data: Batch) -> Passes:
        """Rescale Σ to the real parameters' units at the latest iterate."""
        origin, theta = state.origin, self._point(state, state.iterates[-1])
        units = self._walk.units(self._space, theta, origin.state, data)
        ratios = np.outer(units / origin.units, units / origin.units)
        origin = origin._replace(units=units, cov=origin.cov * ratios)
        return state._replace(origin=origin, cov=state.cov * ratios)

    def _filter(self, work: Perturbed, sweep: Sweep, rng: Rng, where: str) -> None:
        done, status = sweep(work, rng)
        if status != OK:
            raise FilterError(
                f"{type(self).__name__} cannot get past step {done}{where}, where y = "
                f"{sweep.data.y[done]}: {self._walk.explain(self._space, work)}",
                done,
            )

    def _warnings(self, state: Passes) -> Iterable[tuple[str, Warning]]:
        return swarm_warnings(state.swarm)

    def _point(self, state: Passes, z: Array) -> Array:
        return self._walk.point(self._space, state.origin, z)

    def _averaged(self, state: Passes) -> Array:
        count = max(1, math.ceil(self._average * (len(state.iterates) - 1)))
        mean: Array = np.average(state.iterates[-count:], 0, self._merits(state.logliks[-count:]))
        return mean

    def _merits(self, logliks: Array) -> Array:
        """Return the weights of the averaged passes, from their perturbed log-likelihoods."""
        # A swarm that drifts off for some passes filters worse there. Ranks need no scale.
        return np.asarray((np.argsort(np.argsort(logliks)) + 0.5) ** 3, dtype=np.float64)

    def _evaluate(self, standing: Standing, sweep: Sweep) -> tuple[float, float, list[str]]:
        """Return the log-likelihood at the estimate, its error, and any doubt about it."""
        state, walk, n = standing.state, self._walk, self._count(standing.n_passes)
        rng = standing.rng()  # a copy, so that asking for a result does not change the run

        def logliks(z: Array, count: int) -> Array:
            theta = self._point(state, z)
            swarms = (walk.swarm(state.origin.state, n) for _ in range(count))
            return np.array([walk.loglik(self._space, theta, s, sweep, rng) for s in swarms])

        z = self._averaged(state)
        own = logliks(z, self._n_evaluations)
        loglik, stderr = pooled_loglik(own)
        if loglik == -np.inf:
            return loglik, stderr, ["No unperturbed filter survives at the estimate."]
        if (z == state.iterates[-1]).all() or not np.isfinite(own).all():
            return loglik, stderr, []
        rival = logliks(state.iterates[-1], max(2, len(own) // 3))
        gain = rival.mean() - own.mean()
        if not gain > 1.0 + 4.0 * own.std(ddof=1) * math.sqrt(1 / len(own) + 1 / len(rival)):
            return loglik, stderr, []
        note = (
            f"The last iterate is about {gain:.3g} log units better than the average, so the run "
            "has not settled. Call resume() with more passes, or start again from result.last."
        )
        return loglik, stderr, [note]

    def _result(self, standing: Standing, sweep: Sweep) -> IteratedEstimate:
        state, space, free = standing.state, self._space, self._start.free
        z = self._averaged(state)
        unmoved = [name for j, name in enumerate(free) if not abs(z - state.iterates[0])[j] > 0]
        if unmoved:
            raise NotEnoughDataError(
                f"{type(self).__name__} has made no update to {', '.join(unmoved)}. Use a larger "
                "perturbation or more particles."
            )
        loglik, stderr, notes = None, None, list[str]()
        if self._n_evaluations:
            loglik, stderr, notes = self._evaluate(standing, sweep)
        trace, swarm = (self._named(state, values) for values in (state.iterates.T, state.z))
        steps = np.arange(standing.n_passes + 1)
        verdict = verdicts.judge(space.domains, trace, steps, free)
        if notes:
            verdict.update(converged=False, notes=verdict["notes"] + verdicts.issue(notes))
        return IteratedEstimate(
            method=type(self).__name__,
            model=repr(self.model),
            params=space.mapping(self._point(state, z)),
            n_observations=standing.data.size,
            backend=standing.backend,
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
            n_iterations=standing.n_passes,
        )

    def _named(self, state: Passes, z: Array) -> dict[str, Array]:
        carried = self._walk.carried(self._space, state.origin, z.shape[1])
        carried.z[...] = z
        constrain(carried)
        return dict(zip(self._space.names, carried.theta))
