"""One unit's part in a panel's likelihood: at the top of its own parameters, given the shared.

With the unit's curvature ``[[A, B], [B', D]]`` in the shared coordinates and its own, and the
gradient ``(g, h)``, the likelihood maximised over its own has the gradient ``g - B inverse(D) h``
and the curvature ``A - B inverse(D) B'``: a Schur complement.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from thetastream._types import Array, Backend, Flags, Seed
from thetastream.backend.selection import WORTH_COMPILING_SECONDS
from thetastream.data.batch import Batch
from thetastream.errors import NotEnoughDataError
from thetastream.estimators.mle import batch, recursion
from thetastream.estimators.mle.climb import Optimum, climb
from thetastream.estimators.mle.curvature import calibrated, first_scale, rescaled
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.point import CENTRAL, FORWARD, Point
from thetastream.estimators.mle.runaway import RISE
from thetastream.estimators.mle.surface import PASSES_PER_SEARCH, Surface
from thetastream.estimators.mle.uncertainty import (
    FLAT,
    IdentifiabilityFlags,
    identifiability_flags,
    vague_at,
)
from thetastream.estimators.rescaling import to_scale, unless_invalid
from thetastream.filters.score import Refusal, Scorer
from thetastream.numerics.newton import newton_step
from thetastream.streaming.passes import Sweep

# In log units: where a unit's last search stops, and its earlier ones. A gain that is near, by a
# step that is short in standard errors of one observation, needs no search.
_TOLERANCE, _ROUGH, _NEAR, _SHORT_STEP = 1e-6, 1e-4, 0.05, 0.2
# A smaller curvature than this is lost in the error of its differences.
_LEAST_CURVATURE = 1e-4
MATRICES = ("curvature", "outer", "variance", "noise")


@dataclass(frozen=True)
class Series:
    """A unit's data, with the scorer that all the searches in a process share."""

    label: Hashable
    data: Batch
    engine: Engine
    theta: Array  # where the model is valid
    compiles: bool

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "scorer"}

    @functools.cached_property
    def scorer(self) -> Scorer | None:
        scorer = self.engine.scorer(self.data, self.theta)
        if scorer is not None and self.compiles:
            scorer.compile(self.theta)
        return scorer


@dataclass(frozen=True)
class Banks:
    """The engine, whose bank is compiled once for all units, if ``n_searches`` of one repay it."""

    engine: Engine
    backend: Backend
    n_searches: float
    n_refinements: int = 0
    _sweeps: dict[bool, Sweep] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Banks, (self.engine, self.backend, self.n_searches, self.n_refinements)

    def finer(self) -> "Banks | None":
        """Return the banks with twice the resolution, if the engine has a resolution."""
        if (engine := self.engine.finer()) is None:
            return None
        return dataclasses.replace(self, engine=engine, n_refinements=self.n_refinements + 1)

    def sweep(self, data: Batch, state: recursion.Recursion) -> Sweep:
        """Return the loop over one unit's rows."""
        seconds = data.size * self.engine.numpy_seconds(state.engine)
        is_long = self.n_searches * PASSES_PER_SEARCH * seconds >= WORTH_COMPILING_SECONDS
        if is_long not in self._sweeps:
            model, kernel = self.engine.model, recursion.recursion_kernel(self.engine)
            label = f"the {self.engine.name} score of {type(model).__name__}"
            cost = math.inf if is_long else 0.0
            self._sweeps[is_long] = Sweep(model, data, kernel, self.backend, label, cost)
        return self._sweeps[is_long].over(data)


class _UnitSurface(Surface):
    """A surface that has nothing of its own to compile, and is made anew for each task."""

    def __init__(self, banks: Banks, unit: "Unit", theta: Array, held: Iterable[str]) -> None:
        scorer = unit.series.scorer
        for _ in range(banks.n_refinements):
            scorer = scorer and scorer.finer()
        super().__init__(banks.engine, unit.series.data, theta, held, unit.seed, "numpy", scorer)
        self._banks = banks

    def _run(self, state: recursion.Recursion) -> Point:
        self._sweep = self._banks.sweep(self.data, state)
        return super()._run(state)


class Unit(NamedTuple):
    """A unit in a search. Its points are over the shared coordinates and its ``own``."""

    series: Series
    held: tuple[str, ...]
    own: Flags
    seed: Seed
    theta: Array  # its start
    point: Point | None = None  # its latest, if that has derivatives
    is_top: bool = True  # whether the latest search of its own coordinates converged
    is_compiled: bool = False

    @property
    def latest(self) -> Array:
        """All its parameters."""
        return self.theta if self.point is None else self.point.theta


class Visit:
    """The work on one unit at the shared coordinates ``z``, whose units are ``scale``."""

    def __init__(self, banks: Banks, z: Array, scale: Array, ceiling: float, unit: Unit) -> None:
        self.banks, self.unit, self.own, self.ceiling = banks, unit, unit.own, ceiling
        self.whole = _UnitSurface(banks, unit, unit.latest, unit.held)
        self.whole.anchor = last = unit.point
        self.z = self.whole.unconstrained(unit.latest) if last is None else last.z.copy()
        self.scale = first_scale(self.whole, self.z) if last is None else rescaled(self.whole, last)
        self.z[~self.own] = z
        if len(scale):
            self.scale[~self.own] = scale

    def value(self) -> Point:
        """Return the likelihood alone, with the unit's own parameters where they were."""
        return self.whole.value(self.z)

    def probe(self) -> Point | None:
        """Return that at a place that may be far out, as ``Surface.probe`` does."""
        return self.whole.probe(self.z)

    def solve(self, order: int, must_score: bool) -> Unit | Refusal:
        """Return the unit at its top, or a Newton step from it, which the next visit takes.

        With ``must_score``, a scorer's refusal is final.
        """
        order = max(order, FORWARD) if self.own.any() else order
        if self.own.any() and self.unit.point is None:
            return self._at(self._first_optimum(), order)
        point = self._evaluated(order, must_score)
        if isinstance(point, Refusal):
            return point
        part, bounded = part_of(point, self.own), self.whole.bounded[self.own]
        # A standard deviation near zero has no effect. If the likelihood is convex in its
        # logarithm there, it is higher further in, however little a step would gain.
        bends = np.diag(part.curvature)[bounded]
        if self.banks.engine.exact and ((bends < 0.0) & (bends > -FLAT)).any():
            return self._at(self._maximum(point.theta, _ROUGH), order)
        move, gain = newton_step(part.gradient, part.curvature, 1.0)
        if gain < (_NEAR if np.abs(move).max(initial=0.0) < _SHORT_STEP else _ROUGH):
            return self._with(point)
        optimum = climb(self._alone(point.theta), part, _ROUGH, self._ceiling_from(part))
        if np.array_equal(optimum.point.z, part.z) and not optimum.runaway:
            return self._with(point, optimum.converged)
        return self._at(optimum, order)

    def search(self, starts: Sequence[Array]) -> Unit:
        """Return the unit at the best of its tops, from where it is and from other ``starts``."""
        if self.own.any() and self.unit.point is None:
            self._move_to(self._first_optimum())
        point = cast(Point, self._evaluated(CENTRAL, False))
        part = part_of(point, self.own)
        gap = newton_step(part.gradient, part.curvature, 1.0)[1]
        best = here = Optimum(part, point.theta[None], gap, True)
        if not self.own.any():
            return self._with(point)
        if gap > _TOLERANCE or vague_at(part, self.whole.bounded[self.own]).any():
            best = self._maximum(point.theta, _TOLERANCE)
        for start in starts if self.banks.engine.exact else ():
            z = np.where(self.own, self.whole.unconstrained(start), self.z)
            task = functools.partial(self._maximum, self.whole.constrained(z), _TOLERANCE, best)
            other = unless_invalid(task)
            if other and other.converged and other.point.loglik > best.point.loglik + FLAT:
                best = other
        return self._with(point) if best is here else self._at(best, CENTRAL)

    def _evaluated(self, order: int, must_score: bool) -> Point | Refusal:
        """Evaluate the unit where its top is predicted, or failing that where it was."""
        last, point = self.unit.point, None
        must_score &= last is not None and last.is_scored
        method = self.whole.scored if must_score else self.whole.evaluate
        if self.own.any() and last is not None:
            point = unless_invalid(lambda: method(self._predicted(last), self.scale, order, False))
        return point if isinstance(point, Point) else method(self.z, self.scale, order, False)

    def _maximum(self, theta: Array, tolerance: float, known: Optimum | None = None) -> Optimum:
        known = known if known is not None and known.converged else None
        return batch.maximize(self._alone(theta), theta, tolerance, in_scale=True, known=known)

    def flags(self) -> IdentifiabilityFlags:
        """Return which of its own coordinates have no standard error, were the shared known."""
        point = self.unit.point
        if point is None or not self.own.any():
            return IdentifiabilityFlags(*np.zeros((2, self.own.sum()), bool))
        alone = self._alone(point.theta)
        alone.anchor = part_of(point, self.own)
        return identifiability_flags(alone, alone.anchor)

    def _alone(self, theta: Array) -> Surface:
        """Return the likelihood in the unit's own coordinates."""
        mine = {name.partition("[")[0] for name in np.array(self.whole.free)[self.own]}
        others = [name for name in self.whole.space.names if name.partition("[")[0] not in mine]
        return _UnitSurface(self.banks, self.unit, theta, [*self.unit.held, *others])

    def _first_optimum(self) -> Optimum:
        """Climb from the start. One that is invalid or far off is first brought to scale."""
        theta = self.whole.constrained(self.z)
        alone = self._alone(theta)
        point = unless_invalid(lambda: calibrated(alone, self.z[self.own], FORWARD))
        if point and newton_step(point.gradient, point.curvature, 1.0)[1] < 0.5 * alone.n_observed:
            return climb(alone, point, _ROUGH, self._ceiling_from(point))
        level = alone.height(z := self.z[self.own], ceiling := self._ceiling_from(point))
        loglik = functools.partial(alone.height, ceiling=ceiling)
        z = to_scale(loglik, z, level, alone.domains, alone.n_observed)
        point = calibrated(alone, z, FORWARD)
        return climb(alone, point, _ROUGH, self._ceiling_from(point))

    def _ceiling_from(self, start: Point | None) -> float:
        """Return ``spike_level``, for the resolution of the whole panel's data."""
        if self.banks.engine.name == "kalman":
            return self.ceiling
        return math.inf if start is None else max(self.ceiling, start.highest_term + RISE)

    def _predicted(self, last: Point) -> Array:
        """Return where the quadratic at the ``last`` point puts the unit's top."""
        own, z = self.own, self.z.copy()
        change = (self.z - last.z) / last.scale
        slope = (last.gradient - last.curvature @ change)[own]
        move = _inverse(last.curvature[np.ix_(own, own)]) @ slope * last.scale[own]
        z[own] += move / max(1.0, np.abs(move[self.whole.bounded[own]]).max(initial=0.0))
        return z

    def _at(self, optimum: Optimum, order: int) -> Unit:
        self._move_to(optimum)
        return self._with(self.whole.evaluate(self.z, self.scale, order), optimum.converged)

    def _move_to(self, optimum: Optimum) -> None:
        top = optimum.point
        if optimum.runaway:
            names = ", ".join(np.array(self.whole.free)[self.own])
            raise NotEnoughDataError(
                f"The likelihood has no maximum: with its own {names}, the model can predict some "
                "of this unit's values exactly. Share or fix such a parameter, or leave the unit "
                "out."
            )
        self.z[self.own], self.scale[self.own], self.whole.anchor = top.z, top.scale, top

    def _with(self, point: Point, is_top: bool = True) -> Unit:
        # The rows' scores sum to zero at a top, so a few rows cannot show their variance.
        if self.own.any() and self.whole.n_observed < self.own.sum() + 3:
            point = point._replace(outer=point.variance)
        is_compiled = self.unit.is_compiled or self.whole.is_compiled
        return self.unit._replace(point=point, is_top=is_top, is_compiled=is_compiled)


def part_of(point: Point, kept: Flags) -> Point:
    """Return a point in some of its coordinates, with the others held."""
    block = np.ix_(kept, kept)
    matrices = {name: getattr(point, name)[block] for name in MATRICES}
    return point._replace(
        z=point.z[kept], scale=point.scale[kept], gradient=point.gradient[kept], **matrices
    )


def profiled(point: Point, own: Flags) -> Point:
    """Return a point's derivatives in the shared coordinates, as its ``own`` follow their top."""
    if not own.any():
        return point
    inverse, turn = _inverse(point.curvature[np.ix_(own, own)]), np.eye(len(own))[~own]
    turn[:, own] = -point.curvature[np.ix_(~own, own)] @ inverse
    matrices = {name: turn @ getattr(point, name) @ turn.T for name in MATRICES}
    return point._replace(
        z=point.z[~own],
        scale=point.scale[~own],
        gradient=turn @ point.gradient,
        **matrices,
    )


def _inverse(curvature: Array) -> Array:
    """Return an inverse that holds the directions in which the likelihood is not clearly curved."""
    values, vectors = np.linalg.eigh(curvature)
    kept = values > _LEAST_CURVATURE + 1e-6 * values[-1]
    return np.asarray(vectors[:, kept] / values[kept] @ vectors[:, kept].T)
