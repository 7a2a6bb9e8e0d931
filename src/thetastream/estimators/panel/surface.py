"""A panel's likelihood in its shared parameters, maximised over each unit's own.

That is a sum over the units (``unit.py``), so its time and memory are linear in their number. It is
a ``Surface`` like any other, and is climbed and examined by the same code as one series.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from thetastream._types import Array, Seed
from thetastream.data.batch import Batch
from thetastream.data.panel import in_unit
from thetastream.estimators.mle.curvature import first_scale
from thetastream.estimators.mle.point import CENTRAL, GRADIENT, Point, height_of
from thetastream.estimators.mle.runaway import spike_level
from thetastream.estimators.mle.surface import Surface
from thetastream.estimators.mle.uncertainty import IdentifiabilityFlags
from thetastream.estimators.panel.start import PanelStart
from thetastream.estimators.panel.unit import MATRICES, Banks, Series, Unit, Visit, profiled
from thetastream.estimators.rescaling import unless_invalid
from thetastream.filters.score import Refusal
from thetastream.parallel.units import map_units
from thetastream.parallel.workers import Workers
from thetastream.streaming.progress import pulse
from thetastream.streaming.units import gathered

T = TypeVar("T")

# A shared parameter is lost in the specific ones if they leave less than this of its information.
_ABSORBED = 1e-9


class PanelSurface(Surface):
    """The surface of some units from their ``thetas``. Its ``data`` are theirs, end to end.

    A point's ``hint`` is its units. Each starts from where it is at the ``anchor``. ``value`` and
    ``probe`` leave them there, and so give a lower bound that is exact at the anchor.
    """

    def __init__(
        self,
        banks: Banks,
        series: Sequence[Series],
        start: PanelStart,
        seed: Seed,
        workers: Workers,
        thetas: Array,
    ) -> None:
        y = np.concatenate([one.data.y for one in series])
        pooled = Batch(y, np.empty((len(y), 0)), None, None)
        super().__init__(banks.engine, pooled, thetas[0], start.unshared, seed, banks.backend)
        self.banks, self.workers = banks, workers
        held = (tuple(unit.fixed) for unit in start.units)
        seeds = [0] * len(series) if banks.engine.exact else self.seed.spawn(len(series))
        self._units = list(map(Unit, series, held, start.own, seeds, thetas))
        self._ceiling = spike_level(self, None)

    @property
    def is_compiled(self) -> bool:
        return any(unit.is_compiled for unit in self._units)

    def finer(self) -> "PanelSurface | None":
        if (banks := self.banks.finer()) is None:
            return None
        other = copy.copy(self)
        other.banks, other.engine = banks, banks.engine
        return other

    def of_units(self, positions: Sequence[int]) -> "PanelSurface":
        """Return the surface of some of the units alone."""
        other = copy.copy(self)
        other._units = [self._units[i] for i in positions]
        other.n_observed = sum(int(unit.series.data.observed().sum()) for unit in other._units)
        return other

    def evaluate(self, z: Array, scale: Array, order: int = CENTRAL, rough: bool = False) -> Point:
        return self._total(z, scale, self._visit(Visit.solve, z, scale, order, False))

    def scored(
        self, z: Array, scale: Array, order: int, rough: bool, like: Point | None = None
    ) -> Point | Refusal:
        units = self._visit(Visit.solve, z, scale, order, True)
        refusal = next((unit for unit in units if isinstance(unit, Refusal)), None)
        return refusal or self._total(z, scale, units)

    def value(self, z: Array) -> Point:
        return self._sum(z, np.empty(0), self._visit(Visit.value, z, np.empty(0)))

    def probe(self, z: Array, rough: bool = False) -> Point | None:
        points = unless_invalid(lambda: self._visit(Visit.probe, z, np.empty(0)))
        return self._sum(z, np.empty(0), points) if points and all(points) else None

    def unit_height(self, i: int, theta: Array) -> float:
        """Return the ``height`` of one unit alone, at all its parameters."""
        unit, z = self._units[i]._replace(theta=theta, point=None), self.unconstrained(theta)
        point = Visit(self.banks, z, np.empty(0), self._ceiling, unit).probe()
        return height_of(point, self._ceiling if self.engine.name == "kalman" else math.inf)

    def searched(self, point: Point, starts: Array) -> Point:
        """Return a point once each unit has searched from its ``starts``, ``(units, n, k)``."""
        self.anchor = point
        scale = point.scale if len(point.scale) else first_scale(self, point.z)
        return self._total(point.z, scale, self._visit(Visit.search, point.z, scale, each=starts))

    def unit_flags(self, point: Point) -> list[IdentifiabilityFlags]:
        """Return which of each unit's own coordinates have no standard error at a maximum."""
        self.anchor = point
        return self._visit(Visit.flags, point.z, point.scale)

    def _visit(
        self, method: Callable[..., Any], z: Array, scale: Array, *options: Any, each: Any = None
    ) -> list[Any]:
        """Call a method of ``Visit`` for every unit, with ``options`` or its row of ``each``."""
        units = self.anchor.hint if self.anchor and self.anchor.hint else self._units
        arguments = [options] * len(units) if each is None else [(row,) for row in each]
        visit = functools.partial(Visit, self.banks, z, scale, self._ceiling)
        task = functools.partial(_visit_each, visit, method)
        found = map_units(task, list(zip(units, arguments)), self.workers)
        # A worker's copy of a series would come back without its scorer.
        pairs = zip(found, self._units)
        return [a._replace(series=b.series) if isinstance(a, Unit) else a for a, b in pairs]

    def _total(self, z: Array, scale: Array, units: list[Unit]) -> Point:
        self._units, points = units, [(unit.point, unit.own) for unit in units if unit.point]
        total = self._sum(z, scale, [profiled(*pair) for pair in points])
        before = sum(np.diag(point.outer)[~own] for point, own in points)
        is_kept = ~(np.diag(total.outer) < _ABSORBED * before)
        matrices = {name: getattr(total, name) * np.outer(is_kept, is_kept) for name in MATRICES}
        return total._replace(gradient=total.gradient * is_kept, hint=units, **matrices)

    def _sum(self, z: Array, scale: Array, points: list[Point]) -> Point:
        names = ("gradient", *MATRICES)
        sums: dict[str, Any] = {name: sum(getattr(p, name) for p in points) for name in names}
        labelled = list(zip((unit.series.label for unit in self._units), points))
        cautions = [(u, *item) for u, point in labelled for item in point.warnings.items()]
        return Point(
            theta=self.constrained(z),
            z=z,
            scale=scale,
            loglik=math.fsum(point.loglik for point in points),
            loglik_variance=sum(point.loglik_variance for point in points),
            highest_term=max(point.highest_term for point in points),
            warnings=gathered(cautions),
            order=min(point.order for point in points) if len(scale) else GRADIENT,
            is_scored=self.engine.exact,
            **sums,
        )


def _visit_each(
    visit: Callable[[Unit], Visit], method: Callable[..., T], cases: Sequence[tuple[Unit, Any]]
) -> list[T]:
    found = []
    for unit, arguments in cases:
        with in_unit(unit.series.label):
            found.append(method(visit(unit), *arguments))
        pulse()
    return found
