"""Panel iterated filtering (Bretó, Ionides and King, 2020), in its marginalised form.

There is one swarm of the shared parameters, and one of each unit's own. A pass takes the units in
turn, and for each:

1. Pairs the shared particles at random with the unit's own, and scatters them.
2. Runs IF2's perturbed filter over the unit (``iterated/perturbed.py``), from a new first state.
3. Resamples both. The other units' swarms are left alone, so they lose no diversity, and a pass
   costs time in proportion to the number of units.

An iterate is the filtered mean of a parameter, averaged over the observations that it has met.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thetastream._types import Array, Flags, Indices, Rng
from thetastream.data.batch import Cursor
from thetastream.data.panel import in_unit, listed
from thetastream.errors import NotEnoughDataError
from thetastream.estimators import diagnostics
from thetastream.estimators.iterated.perturbed import Perturbed, new_filter
from thetastream.estimators.iterated.random_walk import (
    RandomWalk,
    WalkSetup,
    first_observed,
    step_factor,
)
from thetastream.estimators.iterated.result import pooled_loglik
from thetastream.estimators.iterated.sizes import UNIT_PARTICLES, UNIT_PASSES, UNIT_ROWS, units
from thetastream.estimators.panel.result import IteratedPanelEstimate
from thetastream.estimators.panel.start import PanelStart
from thetastream.estimators.starting import Start
from thetastream.filters.particle.parameter_particles import new_parameter_particles
from thetastream.filters.particle.swarm import swarm_warnings
from thetastream.models.uneven import check_gaps
from thetastream.numerics.linalg import ridge_cholesky
from thetastream.numerics.resampling import SCHEMES
from thetastream.numerics.seeding import generator
from thetastream.numerics.state import Record
from thetastream.streaming.memory import check_memory
from thetastream.streaming.passes import PassState, Sweep
from thetastream.streaming.units import Units, gathered

if TYPE_CHECKING:
    from thetastream.estimators.iterated.if2 import IF2

# The unit of a shared real parameter is measured on this many of the panel's series.
_MEASURED_UNITS = 5
# The end of a specific parameter's further cooling is the lesser of the first, and the second over
# the root of the number of units.
_COOLED, _COOLED_MANY = 0.6, 3.0


class PanelState(NamedTuple):
    """What is kept between passes. The ``p`` coordinates are the shared, and then each unit's."""

    sizes: Array  # the standard deviations of a step of the first pass
    iterates: Array  # (passes + 1, p), from the start on
    logliks: Array  # of the perturbed filters, summed over the units
    z: Array  # (p, n), equally weighted
    scalars: Record  # of each unit's latest swarm


class _Kind(NamedTuple):
    """What is common to the units that hold the same parameters."""

    walk: RandomWalk
    setup: WalkSetup
    walks: Flags
    scatter: Array  # the factors of the correlations of the scatter and of a step
    step: Array


class PanelPasses:
    """IF2's passes over one panel. ``new_walk`` gives the owner's random walk for a start."""

    def __init__(
        self, owner: "IF2", start: PanelStart, data: Units, new_walk: Callable[[Start], RandomWalk]
    ) -> None:
        self.owner, self.start, self.data, self.space = owner, start, data, start.space
        if start.free:
            diagnostics.check_informative(Cursor().after(data.pooled()))
        self.thetas, self.typical = start.thetas(data), start.typical(data)
        self.counts = data.counts
        kinds: dict[tuple[str, ...], _Kind] = {}
        for i in np.argsort(-self.counts, kind="stable"):
            theta, unit, series = self.thetas[i], start.units[i], data.series[i]
            with in_unit(data.labels[i]):
                if unit.free not in kinds:
                    walk = new_walk(Start(start.model, self.space.mapping(theta), unit.fixed))
                    kinds[unit.free] = _kind(walk, walk.setup(self.space, series, owner._walk_sd))
                functions = kinds[unit.free].walk.spec.functions
                check_gaps(start.model, self.space.named(theta), series, functions)
        self.kinds = [kinds[unit.free] for unit in start.units]
        pairs = zip(self.thetas, start.units)
        self._particles = [new_parameter_particles(self.space, t, u.fixed, 1) for t, u in pairs]
        self.size = len(start.shared.names)
        self.places: list[Indices] = []  # of each unit's coordinates among the panel's
        for own in start.own:
            self.places.append(np.where(own, self.size + own.cumsum(), (~own).cumsum()) - 1)
            self.size += int(own.sum())
        self._least_cooling = min(_COOLED, _COOLED_MANY / math.sqrt(max(sum(self.counts > 0), 1)))
        self._check_memory(owner._count(1))

    def init(self) -> PanelState:
        """Return the state before the first pass."""
        z, sizes = np.empty((2, self.size))
        for i, (kind, places) in enumerate(zip(self.kinds, self.places)):
            z[places] = self.start.units[i].chart.to_unconstrained(self.thetas[i])
            sizes[places] = np.sqrt(np.diag(kind.setup.cov))
        blank = self.kinds[0].walk.swarm(self.kinds[0].setup.state, 1).scalars
        scalars = blank.repeat(len(self.kinds))
        return PanelState(sizes, z[None], np.full(1, np.nan), z[:, None].copy(), scalars)

    def advance(self, state: PanelState, number: int, sweep: Sweep, rng: Rng) -> PanelState:
        """Return the state after pass ``number``."""
        owner, n = self.owner, self.owner._count(number)
        self._check_memory(n)
        sizes = self._default_sizes(state, sweep) if number in UNIT_PASSES else state.sizes
        z = state.z.take(np.arange(n) * state.z.shape[1] // n, axis=1)
        totals, met = np.zeros((2, self.size))
        scalars, ancestors = state.scalars.copy(), np.empty(n, np.int64)
        for position, i in enumerate(np.flatnonzero(self.counts).tolist()):
            places = self.places[i]
            work = self._scattered(i, z[places], sizes[places], number, position == 0, rng)  # 1
            for name in ("n_dropped", "first_drop"):
                work.swarm.scalars[name] = scalars[i][name]
            with in_unit(self.data.labels[i]):
                owner._filter(work, sweep.over(self.data.series[i]), rng, number)  # 2
            SCHEMES[self.kinds[i].walk.spec.resampling](work.swarm.weights, rng, ancestors)  # 3
            z[places], scalars[i] = work.particle_params.z[:, ancestors], work.swarm.scalars[0]
            totals[places] += work.mean_total
            met[places] += self.counts[i]
        iterate = np.where(met > 0, totals / met.clip(1.0), state.iterates[-1])
        logliks = np.append(state.logliks, scalars["loglik"].sum())
        return PanelState(sizes, np.vstack([state.iterates, iterate]), logliks, z, scalars)

    def _scattered(
        self, i: int, z: Array, sizes: Array, number: int, is_first: bool, rng: Rng
    ) -> Perturbed:
        """Return a unit's filter. A shared parameter that walks is scattered once in a pass."""
        kind, own, n = self.kinds[i], self.start.own[i], z.shape[1]
        if own.any():
            z[own] = z[own][:, rng.permutation(n)]
            sizes = np.where(own, sizes * self._further_cooling(number), sizes)
        sigma, tau = self.owner._sizes(number, self.counts[i])
        scales = np.where(kind.walks, tau, tau / self.owner._sizes(1, self.counts[i])[1])
        scales *= sizes * (own | ~kind.walks | is_first)
        if scales.any():
            z += scales[:, None] * (kind.scatter @ rng.standard_normal(z.shape))
        one = self._particles[i]
        particles = one._replace(z=z, theta=one.theta.repeat(n, axis=1))
        swarm = kind.walk.swarm(kind.setup.state, n)
        return new_filter(swarm, particles, sizes[:, None] * kind.step, sigma)

    def _further_cooling(self, number: int) -> float:
        """Return the multiple of a specific parameter's perturbation, beside a shared one's.

        Each unit's walk biases its estimate, and costs likelihood in proportion to the walk's
        variance. So by default that is brought down to where all the units cost as much as a few.
        Any lower, and the swarms would mix too slowly for the mean of the iterates to settle.
        """
        if self.owner._cooling is not None:
            return 1.0
        return max(1.0 / math.sqrt(number), self._least_cooling)

    def _default_sizes(self, state: PanelState, sweep: Sweep) -> Array:
        """Return the sizes, with the defaults in the units that they have at the latest iterate.

        A parameter walks as far in a pass as it would over one series, whatever rows it meets.
        """
        thetas, sizes = self.thetas_at(state.iterates[-1]), state.sizes.copy()
        fullest = np.argsort(-self.counts, kind="stable")[:_MEASURED_UNITS].tolist()
        tasks = [(~self.start.own[fullest[0]], fullest, np.flatnonzero(self.counts).tolist())]
        tasks += [(own, [i], [i]) for i, own in enumerate(self.start.own) if self.counts[i]]
        for wanted, sample, met in tasks:
            kind = self.kinds[sample[0]]
            wanted = wanted & kind.walk._sizes.unset
            unit = self._units(thetas, sample, wanted, sweep)
            n_steps = np.where(kind.walks, self.counts[met].sum(), len(met))
            default = np.sqrt(np.diag(kind.setup.cov) / n_steps) * unit
            sizes[self.places[sample[0]][wanted]] = default[wanted]
        return sizes

    def _units(self, thetas: Array, sample: Sequence[int], wanted: Flags, sweep: Sweep) -> Array:
        """Return ``sizes.units`` for the first of some units, from the opening rows of them all."""
        first, kind = sample[0], self.kinds[sample[0]]
        rows = [first_observed(self.data.series[i], UNIT_ROWS) for i in sample]

        def mean_loglik(theta: Array) -> float:
            total, rng = 0.0, generator(0)
            for i, data in zip(sample, rows):
                moved = thetas[i] + (theta - thetas[first])
                swarm = kind.walk.swarm(kind.setup.state, UNIT_PARTICLES)
                total += kind.walk.loglik(self.space, moved, swarm, sweep.over(data), rng)
            return total / max(1, sum(int(data.observed().sum()) for data in rows))

        return units(self.space, thetas[first], self.start.units[first].free, wanted, mean_loglik)

    def _check_memory(self, n: int) -> None:
        walk = self.kinds[0].walk
        walk.check_memory(n, max(self.kinds[0].setup.state.size, 1))
        what = f"{n} particles for each of {len(self.kinds)} units"
        check_memory(2.0 * n * self.size, walk.spec.max_memory, what)

    def warnings(self, state: PanelState) -> Iterator[tuple[str, Warning]]:
        """Yield the particles' warnings, each once for all the units that it concerns."""
        swarm = self.kinds[0].walk.swarm(self.kinds[0].setup.state, state.z.shape[1])
        yield from gathered(
            (label, *warning)
            for i, label in enumerate(self.data.labels)
            for warning in swarm_warnings(swarm._replace(scalars=state.scalars[i : i + 1]))
        ).items()

    def thetas_at(self, z: Array) -> Array:
        """Return each unit's parameters at a point, ``(units, k)``, or at each column of points."""
        parts = zip(self.start.units, self.places, self.thetas)
        return np.array([unit.chart.from_unconstrained(z[at], theta) for unit, at, theta in parts])

    def result(self, current: PassState, sweep: Sweep) -> IteratedPanelEstimate:
        """Return the estimate, with its log-likelihood from unperturbed filters."""
        state, start = current.state, self.start
        z, steps = self.owner._averaged(state), np.arange(current.n_passes + 1)
        if self.size and np.array_equal(z, state.iterates[0]):
            raise NotEnoughDataError("IF2 has made no update. Use a larger perturbation.")
        fields = start.described(self.thetas_at(z))
        trace, swarm = self._by_element(state.iterates.T), self._by_element(state.z)
        verdict = diagnostics.diagnose_trace(fields["domains"], trace, steps, start.shared.free)
        doubts, notes = list[str](), []
        if self.owner._n_evaluations:
            fields |= self._evaluated(z, current, sweep, doubts)
        if doubts:
            verdict["converged"] = False
        unseen = [
            [name for name in unit.chart.free if name in start.unshared and not count]
            for unit, count in zip(start.units, self.counts)
        ]
        if labels := [label for label, names in zip(start.labels, unseen) if names]:
            notes.append(
                f"Nothing is observed in {listed(labels)}, so the specific parameters are still at "
                "their start there."
            )
        verdict["notes"] += diagnostics.warn_of(doubts + notes)
        sizes = [dict(zip(u.free, state.sizes[at])) for u, at in zip(start.units, self.places)]
        return IteratedPanelEstimate(
            method=type(self.owner).__name__,
            n_observations=self.data.size,
            backend=current.backend,
            steps=steps,
            trace=trace,
            unidentified=start.names(unseen),
            **(fields | verdict),
            last=start.described(self.thetas_at(state.iterates[-1]))["params"],
            swarm=swarm,
            weights=np.full(state.z.shape[1], 1.0 / state.z.shape[1]),
            perturbed_loglik=state.logliks.copy(),
            perturbation=np.array(list(start.gathered(sizes).values())),
            n_iterations=current.n_passes,
        )

    def _by_element(self, z: Array) -> dict[str, Array]:
        """Return the values of every element at the columns of ``z``."""
        by_unit: list[dict[str, Array]] = []
        for unit, places, theta in zip(self.start.units, self.places, self.thetas):
            rows = zip(self.space.names, unit.chart.from_unconstrained(z[places], theta))
            wanted = self.start.unshared if by_unit else self.space.domains
            by_unit.append({name: row.copy() for name, row in rows if name in wanted})
        return self.start.gathered(by_unit)

    def _evaluated(
        self, z: Array, current: PassState, sweep: Sweep, doubts: list[str]
    ) -> dict[str, Any]:
        """Return the fields of the log-likelihood, and add any doubt about the estimate.

        Each unit's likelihood is averaged over its own filters. That has far less bias and noise
        than the average of their product.
        """
        last, streams = current.state.iterates[-1], self.owner._streams(current.rng())

        def logliks(point: int, at: Array, count: int) -> Array:
            found, thetas = np.zeros((len(self.kinds), count)), self.thetas_at(at)
            seen = np.flatnonzero(self.counts).tolist()
            filters = [(i, thetas[i], (point, j)) for i in seen for j in range(count)]
            found[seen] = self.owner._logliks(filters, streams, sweep).reshape(-1, count)
            return found

        here = logliks(0, z, self.owner._n_evaluations)
        pooled, errors = np.array([pooled_loglik(row) for row in here]).T
        if dead := [label for label, value in zip(self.data.labels, pooled) if value == -np.inf]:
            doubts.append(f"No unperturbed filter survives at the estimate, in {listed(dead)}.")
        elif np.isfinite(here).all() and not np.array_equal(z, last):
            there = logliks(1, last, max(2, here.shape[1] // 3))
            gain = float(there.mean(axis=1).sum() - here.mean(axis=1).sum())
            variance = here.var(axis=1, ddof=1).sum() * (1 / here.shape[1] + 1 / there.shape[1])
            if gain > 1.0 + 4.0 * math.sqrt(variance):
                doubts.append(
                    f"The last iterate is about {gain:.3g} log units better than the average, so "
                    "the run has not settled. Call resume(), or start again from result.last."
                )
        return {
            "loglik": float(pooled.sum()),
            "loglik_stderr": math.sqrt(errors @ errors),
            "unit_loglik": dict(zip(self.data.labels, pooled.tolist())),
        }


def _kind(walk: RandomWalk, setup: WalkSetup) -> _Kind:
    sd = np.sqrt(np.diag(setup.cov))
    correlation = setup.cov / np.outer(sd, sd)
    factors = ridge_cholesky(correlation), step_factor(correlation, setup.walks)
    return _Kind(walk, setup, setup.walks, *factors)
