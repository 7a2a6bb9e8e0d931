"""Indirect inference on two time scales (Andrieu, Doucet and Tadić, section III-C).

The proxy is the block model of split-data EM, whose initial law may be wrong.

1. At each row, simulate one more observation at ``theta``. On the same random numbers, do so in
   one more copy for each free parameter, with that parameter moved by ``difference``.
2. After each block, take one step of split-data EM for the real data, giving the proxy's fit
   ``xi*``, and one for each simulation. That at ``theta`` gives ``xi``, and the copies'
   differences from it give the tangent ``d xi / d theta``.
3. ``theta -= slow_schedule(k) * tangent @ weighting @ (xi - xi*)``, which ``matching.py`` does.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import one_of, real_number, whole_number
from thetastream._types import Array, Backend, Indices, Kernel, Numeric, Rng, Seed
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators import diagnostics
from thetastream.estimators.base import OnlineEstimator
from thetastream.estimators.composite import matching
from thetastream.estimators.composite.base import (
    SEGMENT_ARGUMENTS,
    AverageFrom,
    check_before_data,
    mean_options,
    report_iterate,
)
from thetastream.estimators.composite.identification import check_identified
from thetastream.estimators.composite.segments.choice import choose_smoother
from thetastream.estimators.composite.segments.smoother import row_adder
from thetastream.estimators.composite.source import Segments, SegmentsState
from thetastream.estimators.composite.split_data import BLOCK_SCHEDULE, block_splitting
from thetastream.estimators.em.averaging import MAX_CHUNK, blend
from thetastream.estimators.em.parts import READY
from thetastream.estimators.result import Estimate
from thetastream.models.base import Model
from thetastream.models.charts import Constraints
from thetastream.models.maximization import check_maximizer, maximizer
from thetastream.models.missing_covariates import Use
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.probing import Probe, probe
from thetastream.models.protocols import HasStatistics, SamplesObservations, Step, function, require
from thetastream.models.statistics import TRANSITION, Layout, statistics_view
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import as_rows, assign, element, fill
from thetastream.numerics.rng_state import get_rng_state, set_rng_state
from thetastream.numerics.state import Record, record
from thetastream.schedules import Power, step_sizes
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows

_SLOW_SCHEDULE = Power(0.7, scale=0.5, offset=400.0)


short_loops(__name__)

DIVERGED = 101


class IndirectState(NamedTuple):
    theta: Array
    estimate: Array
    start: Array
    constraints: Constraints
    layout: Indices
    source: SegmentsState
    matching: matching.Matching
    chains: Array  # each copy's hidden state, as one particle
    rings: Array  # each copy's simulated observations, laid out like the window's
    flats: Array  # the latest block's statistics, in the rows of the matching
    upcoming: Array  # the fast and the slow schedule, from block number first + 1 on
    scalars: Record


def two_scale_kernel(source: Segments, layout: Layout) -> Kernel:
    """Return the shell's ``advance``."""
    model, (take, gather) = source.model, source.kernels(layout)
    unpack, maximize = ParameterSpace(model).unpack, maximizer(model, layout)
    simulate = _simulator(model)

    def fit_proxies(state: IndirectState, t: int, rng: Rng) -> bool:
        # Every fit gets the same draws and the same blocks, so that all share any Monte Carlo bias.
        proxies, averages, s = state.matching.proxies, state.matching.averages, state.scalars[0]
        rng_state = get_rng_state(rng)
        for fit in range(len(proxies)):
            set_rng_state(rng, rng_state)
            flat = state.flats[fit]
            fill(flat, 0.0)
            ring = state.rings[fit] if fit < len(state.rings) else state.source.window.y
            p = unpack(proxies[fit], state.constraints.constants)
            if not gather(state.source, ring, t, p, rng, flat) or not np.isfinite(flat.sum()):
                return False
        step_size = state.upcoming[0, s["count"] - s["first"]]
        s["count"] += 1
        for fit in range(len(proxies)):
            blend(averages[fit], state.flats[fit], step_size)
            if s["count"] > s["burn_in"]:
                assign(proxies[fit], maximize(averages[fit], proxies[fit], state.constraints))
        return bool(s["count"] > s["burn_in"])

    def advance(state: IndirectState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        s, p = state.scalars[0], unpack(state.matching.proxies[-1], state.constraints.constants)
        status: int = take(state.source, y, p, step, rng)
        if status <= OK and not simulate(state, y, step, rng):  # 1
            return DIVERGED
        if status == READY and fit_proxies(state, step.t, rng):  # 2
            step_size = state.upcoming[1, s["count"] - 1 - s["first"]]
            matching.match(state.matching, state.theta, state.constraints, step_size)  # 3
            report_iterate(state.theta, state.estimate, state.scalars, step.t)
        assign(row, state.estimate)
        return OK if status == READY else status

    return advance


def _simulator(model: Model) -> Kernel:
    """Return the kernel that takes each copy one step on, and tells whether all stay finite."""
    sample_initial = function(model, "sample_initial")
    sample_transition = function(model, "sample_transition")
    sample_observation = function(model, "sample_observation")
    unpack = ParameterSpace(model).unpack

    def simulate(state: IndirectState, y: Numeric, step: Step, rng: Rng) -> bool:
        rng_state, total = get_rng_state(rng), 0.0
        n_copies, n_rows = state.rings.shape[:2]
        rings = state.rings.reshape((n_copies, n_rows, -1))
        for copy in range(n_copies):
            set_rng_state(rng, rng_state)
            x = state.chains[copy]
            p = unpack(state.matching.thetas[copy], state.constraints.constants)
            if step.t == 0:
                assign(x, sample_initial(1, p, step, rng))
            else:
                assign(x, sample_transition(x, p, step, rng))
            drawn = sample_observation(x, p, step, rng).ravel()
            total += as_rows(x).sum() + drawn.sum()
            for i in range(len(drawn)):  # missing wherever the real data are
                rings[copy, step.t % n_rows, i] = np.nan if np.isnan(element(y, i)) else drawn[i]
        return bool(np.isfinite(total))

    return simulate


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


@documented(SEGMENT_ARGUMENTS)
class IndirectInference(OnlineEstimator[IndirectEstimate]):
    """Estimate a model whose invariant law is unknown, by matching two fits of a proxy.

    The proxy is the block model of :class:`SplitDataEM`, whose blocks may start from the wrong
    law. Online EM fits it to the data, giving ``xi*``, and to one long series simulated at the
    current parameters, giving ``xi``. On a slower time scale,
    ``theta -= slow_schedule(k) * tangent @ weighting @ (xi - xi*)``. Both fits have the same bias,
    so it cancels. The model needs statistics and ``sample_observation``, and no derivatives.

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

    References
    ----------
    Andrieu, C., Doucet, A. and Tadić, V. B. (2005). On-line parameter estimation in general
    state-space models.

    Gouriéroux, C., Monfort, A. and Renault, E. (1993). Indirect inference. Journal of Applied
    Econometrics 8, S85-S118.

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
        blocks = block_splitting(block_length)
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

    def _use(self) -> Use:
        return super()._use()._replace(burns_in=self._source.z != 0, starts_anywhere=True)

    def _init(self, opening: Batch, rng: Rng) -> IndirectState:
        space, source, theta = self._space, self._source, self._start.vector(opening.y)
        shapes = probe(self.model, space.named(theta), *example(opening), source.functions)
        if np.prod(drawn := shapes.observation_shape()) != opening.y[0].size:
            raise ModelError(
                f"{space.owner}.sample_observation draws observations of shape {drawn}, but the "
                f"data's have shape {opening.y.shape[1:]}."
            )
        layout, constraints = shapes.layout(), space.constraints(self._start.fixed)
        check_gaps(self.model, shapes.p, opening, ["transition_statistics"])
        check_maximizer(self.model, shapes, theta, source.has_initial_term)
        check_identified(self.model, source.splitting, theta, self._start)
        positions = self._start.chart.rows.copy()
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

    def _kernel_size(self) -> float:
        return 2.3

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
        if notes := diagnostics.warn_of(matching.matching_notes(fits, self._start.free)):
            fields |= {"notes": fields["notes"] + notes, "converged": False}
        return IndirectEstimate(
            **fields,
            proxy_params=mapping(fits.proxies[-1]),
            simulated_proxy_params=mapping(fits.proxies[0]),
            tangent=gaps[:-1] / fits.offsets[:, None],
            last_iterate=mapping(state.theta),
            n_updates=int(state.scalars[0]["n_updates"]),
        )
