"""Indirect inference with split-data EM as its proxy."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from thetastream._options import one_of, real_number, whole_number
from thetastream._types import Array, Backend, Kernel, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators import verdicts
from thetastream.estimators.averaging import MAX_CHUNK
from thetastream.estimators.base import OnlineEstimator
from thetastream.estimators.composite import matching
from thetastream.estimators.composite.base import AverageFrom, check_before_data, mean_options
from thetastream.estimators.composite.em import BLOCK_SCHEDULE
from thetastream.estimators.composite.identification import check_identified
from thetastream.estimators.composite.source import Segments
from thetastream.estimators.composite.two_scales import DIVERGED, IndirectState, two_scale_kernel
from thetastream.estimators.result import Estimate
from thetastream.filters.segments.choice import choose_smoother
from thetastream.filters.segments.smoother import row_adder
from thetastream.filters.segments.window import Splitting
from thetastream.models.base import Model
from thetastream.models.maximization import check_maximizer
from thetastream.models.parameters import format_values
from thetastream.models.probing import Probe, probe
from thetastream.models.protocols import HasStatistics, SamplesObservations, function, require
from thetastream.models.statistics import TRANSITION, Layout, statistics_view
from thetastream.numerics.state import record
from thetastream.schedules import Power, step_sizes
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows

_SLOW_SCHEDULE = Power(0.7, scale=0.5, offset=400.0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IndirectEstimate(Estimate):
    """The result of indirect inference.

    Attributes
    ----------
    proxy_params, simulated_proxy_params : mapping
        The latest fits of the proxy to the real and the simulated data. They should differ by
        noise alone.
    tangent : ndarray
        Entry ``(i, j)`` is the derivative of the simulated fit's free parameter ``j`` in free
        parameter ``i`` of the model, both on the unconstrained scale.
    last_iterate : mapping
        The latest iterate, before averaging.
    n_updates : int
        How many slow steps were taken.
    """

    proxy_params: Mapping[str, float]
    simulated_proxy_params: Mapping[str, float]
    tangent: Array
    last_iterate: Mapping[str, float]
    n_updates: int


class IndirectInference(OnlineEstimator[IndirectEstimate]):
    """Estimate a model whose invariant law is unknown, by matching two fits of a proxy.

    The proxy is the block model of :class:`SplitDataEM`, whose blocks may start from the wrong
    law. Online EM fits it to the data, giving ``xi*``, and to one long series simulated at the
    current parameters, giving ``xi``. On a slower time scale,
    ``theta -= slow_schedule(k) * tangent @ weighting @ (xi - xi*)``. Both fits have the same bias,
    so it cancels. The model needs statistics and ``sample_observation``, and no derivatives. This
    is section III-C of Andrieu, Doucet and Tadić (2005).

    Parameters
    ----------
    initial_law
        The proxy's law for a block's first state. None is the model's ``sample_initial``, which
        need not be invariant. The nearer it is, the smaller the estimate's variance.
    weighting
        A positive definite matrix over the free parameters, on the unconstrained scale. None gives
        damped Gauss-Newton steps. It changes the path, and not the limit.
    schedule, slow_schedule
        The step sizes of the proxy's statistics and of the parameters. The defaults are
        ``4 / sqrt(k + 400)`` and ``0.5 * (k + 400) ** -0.7``.
    e_step
        ``"exact"`` or ``"importance"``; ``"auto"`` is the first that applies. Tangents cannot pass
        through resampling.
    difference
        How far apart the simulations that give the tangents are, on the unconstrained scale.

    The other parameters are those of :class:`SplitDataEM`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.7, "sigma_x": 1, "sigma_y": 1}
    >>> estimator = ts.estimators.IndirectInference(model, initial_law=0.0, seed=0)
    >>> estimator.extend(model.simulate(truth, 1000, seed=1).y)
    >>> round(estimator.params["sigma_y"])
    1
    """

    _max_chunk = MAX_CHUNK

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        block_length: int = 10,
        initial_law: Any = None,
        z: int = 0,
        weighting: Any = None,
        schedule: Callable[[int], float] = BLOCK_SCHEDULE,
        slow_schedule: Callable[[int], float] = _SLOW_SCHEDULE,
        e_step: Literal["auto", "exact", "importance"] = "auto",
        n_particles: int = 100,
        difference: float = 0.2,
        average_from: AverageFrom = "auto",
        burn_in: int = 4,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(model, start, fixed=fixed, seed=seed, backend=backend, max_rows=max_rows)
        require(model, HasStatistics, "IndirectInference", "IF2 works without them.")
        require(model, SamplesObservations, "IndirectInference", "SplitDataEM works without it.")
        one_of("e_step", e_step, ("auto", "exact", "importance"))
        blocks = Splitting.blocks(block_length)
        smoother = choose_smoother(
            model, e_step, initial_law, blocks.longest, n_particles, max_memory, "systematic", 0.0
        )
        self._source = Segments(blocks, smoother, whole_number("z", z, 0), max_memory=max_memory)
        matching.check_time_scales(schedule, slow_schedule)
        self._schedules = (schedule, slow_schedule)
        self._weighting = matching.checked_weighting(weighting, self._start.free)
        self._difference = real_number("difference", difference, 0.0, 1.0)
        self._burn_in = whole_number("burn_in", burn_in, 0)
        self._mean_options = mean_options(average_from)
        check_before_data(self._source, self._start)

    def _init(self, opening: Batch, rng: Rng) -> IndirectState:
        space, source, theta = self._space, self._source, self._start.vector(opening.y)
        shapes = probe(self.model, space.named(theta), *example(opening), source.functions)
        if np.prod(drawn := shapes.observation_shape()) != opening.y[0].size:
            raise ModelError(
                f"{space.owner}.sample_observation draws observations of shape {drawn}, but the "
                f"data's have shape {opening.y.shape[1:]}."
            )
        layout, constraints = shapes.layout(), space.constraints(self._start.fixed)
        check_maximizer(self.model, shapes, theta, source.has_initial_term)
        check_identified(self.model, source.splitting, theta, self._start.free)
        positions = np.flatnonzero(constraints.free).astype(np.int64)
        k, segments = len(positions), source.init(shapes, opening)
        units = self._units(shapes, layout, theta)[positions]
        fits = matching.Matching(
            positions,
            units,
            self._difference * units,
            self._weighting.copy(),
            np.zeros((k + 1, len(theta))),
            np.tile(theta, (k + 2, 1)),
            np.zeros((k + 2, layout.size)),
            np.eye(k),  # the tangent of a proxy without bias
            np.zeros((k, layout.size)),
            np.zeros(k),
        )
        matching.spread(fits, theta, constraints)
        return IndirectState(
            theta,
            theta.copy(),
            theta.copy(),
            constraints,
            np.array(layout, dtype=np.int64),
            segments,
            fits,
            np.zeros((k + 1, *shapes.state_shape, 1)),
            np.full((k + 1, *segments.window.y.shape), np.nan),
            np.zeros((k + 2, layout.size)),
            np.zeros((2, MAX_CHUNK)),
            record(count=0, first=0, burn_in=self._burn_in, **self._mean_options),
        )

    def _units(self, shapes: Probe, layout: Layout, theta: Array) -> Array:
        """Measure the parameters by Q for one step, from the probe's few particles."""
        flat, x, p, step = np.zeros(layout.size), shapes.x, shapes.p, shapes.step
        moved = shapes.call("sample_transition", x, p, step, shapes.rng).astype(np.float64)
        weights, q = np.full(shapes.n, 1.0 / shapes.n), function(self.model, "expected_loglik")
        with np.errstate(all="ignore"):
            row_adder(self.model, layout)(flat, TRANSITION, shapes.y, moved, x, weights, p, step, 1)
            statistics, named = statistics_view(layout)(flat), self._space.named
            return matching.parameter_units(self._space, theta, lambda v: q(statistics, named(v)))

    def _kernel(self, opening: Batch, state: IndirectState) -> Kernel:
        return two_scale_kernel(self._source, Layout(*state.layout.tolist()))

    def _prepare(self, state: IndirectState, n: int) -> None:
        s, n_blocks = state.scalars[0], n // self._source.splitting.stride + 1
        s["first"] = s["count"]
        for upcoming, schedule in zip(state.upcoming, self._schedules):
            upcoming[:n_blocks] = step_sizes(schedule, int(s["count"]) + 1, n_blocks)

    def _row_width(self, state: IndirectState) -> int:
        return len(state.theta)

    def _numpy_seconds(self, state: IndirectState) -> float:
        return len(state.flats) * (4e-5 + self._source.numpy_seconds(state.source))

    def _explain(self, state: IndirectState, status: int) -> str:
        if status == DIVERGED:
            return (
                "the simulated series is not finite under "
                f"{format_values(self._space.mapping(state.theta))}. Narrow the parameters' "
                "domains to where the state is stable, or use a smaller slow_schedule."
            )
        proxy = format_values(self._space.mapping(state.matching.proxies[-1]))
        return self._source.explain(state.source, status, proxy)

    def _warnings(self, state: IndirectState) -> Iterable[tuple[str, Warning]]:
        # Uneven weights bias both fits alike, so here they only cost variance.
        return (pair for pair in self._source.warnings(state.source) if pair[0] != "collapsed")

    def _first_update(self) -> str:
        return f"{self._source.delay()}, and the first burn_in={self._burn_in} make no update."

    def _result(self, outcome: Outcome) -> IndirectEstimate:
        state, mapping = outcome.state, self._space.mapping
        fits = state.matching
        gaps = matching.differences(fits, state.constraints)
        fields = self._describe(outcome, state.start)
        if notes := verdicts.issue(matching.matching_notes(fits, self._start.free)):
            fields |= {"notes": fields["notes"] + notes, "converged": False}
        return IndirectEstimate(
            **fields,
            proxy_params=mapping(fits.proxies[-1]),
            simulated_proxy_params=mapping(fits.proxies[0]),
            tangent=gaps[:-1] / fits.offsets[:, None],
            last_iterate=mapping(state.theta),
            n_updates=int(state.scalars[0]["n_updates"]),
        )
