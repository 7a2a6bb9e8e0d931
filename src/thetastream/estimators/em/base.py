"""Online EM from any source of statistics and any averaging rule.

At each observation:

1. E-step. The source takes it in under the current ``theta``, and may give statistics ``s``.
2. M-step. The rule takes ``s`` into its average ``S``, and may set ``theta = Λ(S)``.
3. The estimate is ``theta``, or the mean of its values since ``average_from``.

A twin with another number of particles may take steps 1 and 2 as well; see ``bias_check.py``.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import one_of, whole_number
from thetastream._types import Array, Backend, Indices, Kernel, Numeric, Rng, Seed
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.estimators import diagnostics
from thetastream.estimators.base import OnlineEstimator
from thetastream.estimators.em import bias_check
from thetastream.estimators.em.averaging import MAX_CHUNK, record_iterate
from thetastream.estimators.em.parts import READY, Averaging, FilteredSource, ParticleSource, Source
from thetastream.estimators.result import Estimate
from thetastream.filters.particle.debiased import DebiasedSpec
from thetastream.models.base import Model
from thetastream.models.charts import Constraints
from thetastream.models.maximization import check_maximizer, maximizer
from thetastream.models.parameters import format_values
from thetastream.models.probing import probe
from thetastream.models.protocols import HasMaximizer, HasStatistics, Step, has, require
from thetastream.models.statistics import Layout
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import assign, fill
from thetastream.numerics.state import Record, record
from thetastream.numerics.weights import total_of
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows

short_loops(__name__)

NOT_FINITE = 100


EM_ARGUMENTS = """
Parameters
----------
model
    A model with sufficient statistics.
average_from
    Report the Polyak-Ruppert mean of the iterates from this observation on, or with None the last
    iterate. The filter goes on using the iterates themselves.
burn_in
    How many statistics to gather before the parameters first move.
smoother, kind
    The source of statistics. ``"fixed_lag"`` is Henderson and Lunter's. ``"paris"`` has no lag and
    less noise, and needs ``log_transition``. ``"kalman"`` is exact, for a linear-Gaussian model.
n_particles
    The number of particles in the smoother. Too few bias the estimate, however long the series.
lag
    How many later observations a fixed-lag statistic sees. With any smoother, no more than this
    many steps of a gap give statistics.
filter
    ``"bootstrap"`` resamples by weight alone, and ``"auxiliary"`` uses the model's look-ahead and
    proposals.
debias
    Remove most of the particles' bias: correct the weights for their normalisation, move by the
    model's ``propose`` if it has one, and draw more particles at a surprising observation. False
    gives the plain filter, as in Henderson and Lunter.
check_bias
    Run a twin with another number of particles, and warn if it shows that the estimate is biased.
    It changes no estimate. False saves the time of the twin, which on NumPy is about half.
"""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EMEstimate(Estimate):
    """The result of an online EM estimator.

    Attributes
    ----------
    step_size : mapping
        For each free parameter, the weight of the latest statistic at every one of ``steps``. It
        is NaN before the first statistic.
    last_iterate : mapping
        The latest iterate. It differs from ``params`` once averaging has begun.
    n_updates, n_averaged : int
        How many updates were made, and how many of them ``params`` is the mean of.
    """

    step_size: Mapping[str, Array]
    last_iterate: Mapping[str, float]
    n_updates: int
    n_averaged: int

    @property
    def memory_length(self) -> dict[str, Array]:
        """One over the step size: about how many statistics each estimate rests on."""
        return {name: 1.0 / values for name, values in self.step_size.items()}

    def _columns(self) -> Mapping[str, Any]:
        steps = {f"step_size_{name}": values for name, values in self.step_size.items()}
        return {**super()._columns(), **steps}


class EMState(NamedTuple):
    theta: Array
    estimate: Array  # theta, or its Polyak-Ruppert mean
    start: Array
    constraints: Constraints
    layout: Indices
    flat: Array
    source: Any
    averaging: Any
    scalars: Record
    twin: Any = ()  # a bias_check.Twin, if there is one


@documented(EM_ARGUMENTS)
class StreamingEM(OnlineEstimator[EMEstimate]):
    """Online EM from parts: the recursion ``S = average(S, statistics)``, ``theta = Λ(S)``.

    Parameters
    ----------
    source
        A :class:`Source` of statistics, such as one from :func:`smoother`.
    averaging
        An :class:`Averaging` rule.

    References
    ----------
    Cappé, O. (2011). Online EM algorithm for hidden Markov models. Journal of Computational and
    Graphical Statistics 20, 728-749.

    Polyak, B. T. and Juditsky, A. B. (1992). Acceleration of stochastic approximation by averaging.
    SIAM Journal on Control and Optimization 30, 838-855.
    """

    _max_chunk = MAX_CHUNK
    _is_plain = False  # whether it goes on from a file that predates ``debias`` and ``check_bias``

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        source: Source,
        averaging: Averaging,
        average_from: int | None = None,
        check_bias: bool = True,
        fixed: Mapping[str, float] | None = None,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
    ) -> None:
        require(
            model,
            HasStatistics,
            type(self).__name__,
            "ts.filters.Bootstrap works without them.",
        )
        super().__init__(model, start, fixed=fixed, seed=seed, backend=backend, max_rows=max_rows)
        self._source, self._averaging = source, averaging
        self._twin_source = None
        is_wanted = one_of("check_bias", check_bias, (True, False)) and self._start.free
        if is_wanted and isinstance(source, ParticleSource):
            self._twin_source = bias_check.twin_source(source)
        self._average_from = np.inf
        if average_from is not None:
            self._average_from = float(whole_number("average_from", average_from, 0))

    def _init(self, opening: Batch, rng: Rng) -> EMState:
        theta = self._start.vector(opening.y)
        p = self._space.named(theta)
        shapes = probe(self.model, p, *example(opening), self._source.functions)
        layout = shapes.layout()
        check_gaps(self.model, p, opening, [*self._source.functions, "transition_statistics"])
        check_maximizer(self.model, shapes, theta, self._source.has_initial_term)
        twin: bias_check.Twin | tuple[()] = ()
        if self._twin_source is not None:
            parts = (
                self._twin_source.init(shapes, opening),
                self._averaging.init(theta, layout.size),
            )
            twin = bias_check.new_twin(theta, *parts)
        return EMState(
            theta,
            theta.copy(),
            theta.copy(),
            self._space.constraints(self._start.fixed),
            np.array(layout, dtype=np.int64),
            np.zeros(layout.size),
            self._source.init(shapes, opening),
            self._averaging.init(theta, layout.size),
            record(average_from=self._average_from, n_updates=0, n_averaged=0),
            twin,
        )

    def _kernel(self, opening: Batch, state: EMState) -> Kernel:
        layout, unpack = Layout(*state.layout.tolist()), self._space.unpack
        collect = self._source.kernel(layout)
        absorb = self._averaging.kernel(maximizer(self.model, layout))
        report = self._filter.reporter() if self._has_state() else _report_nothing

        def iterate(
            source: Any,
            averaging: Any,
            theta: Array,
            state: EMState,
            y: Numeric,
            step: Step,
            rng: Rng,
        ) -> int:
            flat, constraints = state.flat, state.constraints
            fill(flat, 0.0)
            status: int = collect(source, y, unpack(theta, constraints.constants), step, rng, flat)
            if status != READY:  # 1
                return status
            if not math.isfinite(total_of(flat)):
                return NOT_FINITE
            return READY if absorb(averaging, flat, theta, constraints) else OK  # 2

        def alone(state: EMState, y: Numeric, step: Step, rng: Rng) -> int:
            return iterate(state.source, state.averaging, state.theta, state, y, step, rng)

        twin = self._twin_source
        update = alone if twin is None else bias_check.with_twin(iterate, twin)

        def advance(state: EMState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            status: int = update(state, y, step, rng)
            if status == READY:
                record_iterate(state.theta, state.estimate, state.scalars, step.t)  # 3
                status = OK
            k = len(state.theta)
            assign(row[:k], state.estimate)
            assign(row[k : 2 * k], state.averaging.step_sizes)
            report(state.source, row[2 * k :])
            return status

        return advance

    def _prepare(self, state: EMState, n: int) -> None:
        self._averaging.prepare(state.averaging, n)
        if state.twin:
            self._averaging.prepare(state.twin.averaging, n)

    def _contents(self) -> dict[str, Any]:
        return {**super()._contents(), "is_plain": self._is_plain}

    def _resume(self, contents: Mapping[str, Any]) -> None:
        # The arguments cannot say so for a source that is passed again, or for a user's subclass.
        if contents["is_plain"]:
            self._is_plain, self._twin_source, source = True, None, self._source
            if isinstance(source, ParticleSource) and isinstance(source.spec, DebiasedSpec):
                self._source = source.with_spec(source.spec.plain())
        super()._resume(contents)

    def _row_width(self, state: EMState) -> int:
        return len(state.theta) + super()._row_width(state)

    def _has_state(self) -> bool:
        return isinstance(self._source, FilteredSource)

    @property
    def _filter(self) -> FilteredSource:
        return cast(FilteredSource, self._source)

    def _law(self, state: EMState) -> StateLaw:
        return self._filter.law(state.source, state.theta)

    def _predictive_loglik(self, state: EMState) -> float:
        return self._filter.loglik(state.source)

    def _numpy_seconds(self, state: EMState) -> float:
        n_free = len(self._start.free)
        maximization = 2e-5 if has(self.model, HasMaximizer) else 3e-4 * n_free**2
        updates = maximization * self._averaging.maximizations(n_free)
        runs = (state, state.twin) if state.twin else (state,)
        return sum(self._source.numpy_seconds(run.source) + updates for run in runs)

    def _explain(self, state: EMState, status: int) -> str:
        parameters = format_values(self._space.mapping(state.theta))
        if status == NOT_FINITE:
            return (
                f"the expected statistics are not finite under {parameters}. Check the model's "
                "statistics, and the size of this and the recent observations."
            )
        return self._source.explain(state.source, status, parameters)

    def _warnings(self, state: EMState) -> Iterable[tuple[str, Warning]]:
        return self._source.warnings(state.source)

    def _first_update(self) -> str:
        return f"{self._source.delay()}, and {self._averaging.delay()}."

    def _result(self, outcome: Outcome) -> EMEstimate:
        state, names = outcome.state, self._space.names
        steps = outcome.rows[:, len(names) :]
        fields = self._describe(outcome, state.start)
        if state.twin:
            spec, n = cast(ParticleSource, self._source).spec, outcome.cursor.n_observed
            notes = bias_check.bias_notes(state.twin, spec, n, fields["params"], fields["domains"])
            fields["notes"] += diagnostics.warn_of(notes)
        return EMEstimate(
            **fields,
            step_size={name: steps[:, names.index(name)].copy() for name in self._start.chart.free},
            last_iterate=self._space.mapping(state.theta),
            n_updates=int(state.scalars[0]["n_updates"]),
            n_averaged=int(state.scalars[0]["n_averaged"]),
        )


def _report_nothing(state: Any, out: Array) -> None:
    return
