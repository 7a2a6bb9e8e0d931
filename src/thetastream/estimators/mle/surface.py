"""The likelihood surface: the log-likelihood of a series held in memory, with its derivatives.

An exact engine's scorer gives them (``scored.py``). Where there is none, or it refuses, the
engine's bank goes over the series row by row.
"""

import copy
from collections.abc import Iterable

import numpy as np

from thetastream._types import Array, Backend, Seed
from thetastream.backend.selection import WORTH_COMPILING_SECONDS
from thetastream.data.batch import Batch
from thetastream.errors import FilterError
from thetastream.estimators.mle import recursion
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.engines.finite_differences import MOST_PAIRED
from thetastream.estimators.mle.point import CENTRAL, GRADIENT, Point, height_of, point_of
from thetastream.estimators.mle.recursion import Recursion
from thetastream.estimators.mle.scored import Passes
from thetastream.estimators.rescaling import unless_invalid
from thetastream.filters.score import Refusal, Scorer, failure_at
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.seeding import generator, seed_sequence
from thetastream.streaming.passes import Sweep

# About how many passes of a bank a maximisation takes, for choosing a back end.
PASSES_PER_SEARCH = 12
# After this many refusals in a row a scorer is asked less and less often, as asking costs passes.
_REFUSALS = 8


class Surface:
    """One series' log-likelihood over the parameters that are not ``fixed``.

    ``theta`` holds the values of those that are. Every evaluation uses the same random numbers.
    With ``backend="auto"``, the bank is compiled once that pays for ``n_searches`` such surfaces.

    Attributes
    ----------
    anchor
        Where the search stands. A scorer starts from its hint.
    rival
        A maximum that a scorer has served. Until the anchor is higher, a pass that would cost far
        more than one there is refused, and so is the bank.
    """

    def __init__(
        self,
        engine: Engine,
        data: Batch,
        theta: Array,
        fixed: Iterable[str],
        seed: Seed,
        backend: Backend,
        scorer: Scorer | None = None,
        n_searches: float = 1.0,
    ) -> None:
        self.engine, self.data, self.theta, self.seed = engine, data, theta, seed_sequence(seed)
        self.scorer, self.space = scorer, ParameterSpace(engine.model)
        self.chart = self.space.chart(fixed, theta)
        self.constraints, self.bounded = self.chart.constraints, ~self.chart.is_real
        self.free, self.domains = self.chart.names, self.chart.domains
        self.n_observed = max(1, int(data.observed().sum()))
        self.anchor: Point | None = None
        self.rival: Point | None = None
        self._backend, self._n_searches = backend, n_searches
        self._sweep: Sweep | None = None
        self._spent, self._n_refusals = 0.0, 0

    @property
    def is_compiled(self) -> bool:
        """Whether the bank has run as compiled code."""
        return self._sweep is not None and self._sweep.backend == "numba"

    @property
    def _is_behind(self) -> bool:
        return self.rival is not None and not height_of(self.anchor) > self.rival.loglik

    def finer(self) -> "Surface | None":
        """Return the surface with twice the resolution, if the engine has a resolution."""
        if (engine := self.engine.finer()) is None:
            return None
        other = copy.copy(self)
        other.engine, other.scorer, other._sweep = engine, self.scorer and self.scorer.finer(), None
        return other

    def unconstrained(self, theta: Array) -> Array:
        """Return ``z`` for a whole parameter vector."""
        return self.chart.to_unconstrained(theta)

    def constrained(self, z: Array) -> Array:
        """Return the whole parameter vector for ``z``, or for each of its rows."""
        return np.ascontiguousarray(self.chart.from_unconstrained(z.T, self.theta).T)

    def state(self, z: Array, scale: Array, paired: bool = True) -> Recursion:
        """Return a recursion that is held at ``z``, before the first observation."""
        return recursion.new_recursion(
            self.engine, self.theta, z, scale, self.constraints, self.data, paired
        )

    def evaluate(self, z: Array, scale: Array, order: int = CENTRAL, rough: bool = False) -> Point:
        """Return the point with a curvature of this ``order`` or more, or raise ``FilterError``."""
        if isinstance(point := self.scored(z, scale, order, rough), Point):
            return point
        paired = order > GRADIENT or len(z) <= MOST_PAIRED or not self.engine.exact
        return self._run(self.state(z, scale, paired))._replace(
            order=CENTRAL if paired else GRADIENT
        )

    def value(self, z: Array) -> Point:
        """Make one cheaper pass, for the log-likelihood alone."""
        point = self.scored(z, np.empty(0), GRADIENT, False)
        return point if isinstance(point, Point) else self._run_alone(z)

    def probe(self, z: Array, rough: bool = False) -> Point | None:
        """Return the ``value`` at a place that may be far out; None if the model is invalid there.

        A pass can be very slow at such a place. So it is None too if that would cost far more than
        at the anchor, or if there is no anchor yet and the data are all but impossible.
        """

        def find() -> Point | None:
            point = self.scored(z, np.empty(0), GRADIENT, rough, self.anchor)
            if isinstance(point, Point):
                self.anchor = self.anchor or point
                return point
            is_final = (
                point is Refusal.TOO_UNLIKELY if self.anchor is None else self.anchor.is_scored
            )
            return None if is_final else self._run_alone(z)

        return unless_invalid(find)

    def height(self, z: Array, ceiling: float = np.inf, rough: bool = False) -> float:
        """Return ``height_of`` a ``probe``."""
        return height_of(self.probe(z, rough), ceiling)

    def scored(
        self, z: Array, scale: Array, order: int, rough: bool, like: Point | None = None
    ) -> Point | Refusal:
        """Return ``evaluate``, if the scorer can give it at not far above the cost of ``like``."""
        anchor, n = self.anchor, self._n_refusals
        point: Point | Refusal = Refusal.TOO_LARGE
        if self.scorer is not None and (n < _REFUSALS or n.bit_count() == 1):
            passes, like = (
                Passes(self.scorer, self.constrained, rough),
                self.rival if self._is_behind else like,
            )
            point = passes.gradient(z, scale, anchor and anchor.hint, like and like.hint)
            if isinstance(point, Point) and order > GRADIENT and len(scale):
                point = passes.with_curvature(point, order)
        self._n_refusals = (
            n + 1 if point is Refusal.TOO_LARGE and not (anchor and anchor.is_scored) else 0
        )
        if isinstance(point, Point) and not np.isfinite(point.gradient + point.curvature).all():
            raise failure_at(self.data, 0, recursion.explain_not_finite(self.engine, point.theta))
        return point

    def _run_alone(self, z: Array) -> Point:
        none, held = np.empty(0), self.space.constraints(self.space.names)
        theta = self.constrained(z)
        return self._run(recursion.new_recursion(self.engine, theta, none, none, held, self.data))

    def _run(self, state: Recursion) -> Point:
        if self._is_behind:
            raise FilterError("A pass would be slow here, and there is a better place.")
        seconds = self.data.size * self.engine.numpy_seconds(state.engine)
        seconds *= 1.0 if self.scorer is None else 3.0  # where that refuses, a grid keeps moving
        self._spent += seconds
        # A pass for derivatives will not be the last.
        cost = self._n_searches * max(self._spent, PASSES_PER_SEARCH * seconds * bool(len(state.z)))
        is_due = self._backend == "auto" and cost >= WORTH_COMPILING_SECONDS
        if self._sweep is None or is_due:
            label = f"the {self.engine.name} score of {type(self.engine.model).__name__}"
            kernel = recursion.recursion_kernel(self.engine)
            self._sweep = Sweep(self.engine.model, self.data, kernel, self._backend, label, cost)
        done, status = self._sweep(state, generator(self.seed))
        self._backend = self._sweep.backend if is_due else self._backend
        if done < self.data.size:
            raise failure_at(self.data, done, recursion.explain_failure(self.engine, state, status))
        return point_of(self.engine, state)
