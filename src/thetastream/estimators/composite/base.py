"""The step of split-data and pairwise EM, whose segments are blocks or pairs.

Whenever a row completes a batch of segments, do this ``n_iterations`` times at one step size ``g``:

1. E-step: ``s`` is the mean of the segments' expected statistics, each given its own data alone.
2. ``S = (1 - g) S + g s``.
3. M-step, after the first ``burn_in`` statistics: ``theta = Λ(S)``.

Then take ``theta`` into the reported mean of the iterates.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.estimators import diagnostics
from thetastream.estimators.composite.identification import check_identified
from thetastream.estimators.composite.invariance import has_settled
from thetastream.estimators.composite.segments.window import step_at
from thetastream.estimators.composite.source import Segments
from thetastream.estimators.em.averaging import blend
from thetastream.estimators.em.base import NOT_FINITE, EMEstimate, EMState, StreamingEM
from thetastream.estimators.em.online_em import Scheduled
from thetastream.estimators.em.parts import READY
from thetastream.estimators.starting import Start
from thetastream.models.maximization import maximizer
from thetastream.models.missing_covariates import Use
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import Probe
from thetastream.models.protocols import Step
from thetastream.models.statistics import Layout
from thetastream.numerics.arrays import assign, fill
from thetastream.numerics.state import Record, record
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.loop import OK
from thetastream.streaming.stream import MaxRows

short_loops(__name__)

AverageFrom = int | Literal["auto"] | None
# "auto" weights iterate k by about k ** _EMPHASIS. A stream's length is not known in advance, and
# this leaves an eighth of the weight on its first half, however long it turns out to be.
_EMPHASIS = 2.0
# A run that burn-in has slowed to the progress of fewer batch iterations than this earns a note.
_FEWEST_ITERATIONS = 30.0


SEGMENT_ARGUMENTS = """
Parameters
----------
model
    A model with a stationary state, and with sufficient statistics if it is to be estimated.
block_length
    The number of rows in a block. It should span the state's memory.
max_lag
    The longest distance within a pair. The cost grows with its square.
e_step, method
    ``"exact"`` needs ``matrices``. ``"importance"`` draws from the model's ``propose_block``, or
    else from a particle filter that never resamples. ``"smc"`` runs a particle filter in each
    block or pair. ``"auto"`` is exact if it can be, then ``propose_block``, then ``"smc"``.
n_particles
    The number of paths drawn for each block or pair, unless the method is exact.
initial_law
    A law to start each block or pair from, in place of the model's: a number or vector for a
    point mass, or a frozen ``scipy.stats`` law.
z
    The number of unobserved burn-in transitions before each block or pair. They remove the bias
    of a start that is not the invariant law.
allow_impossible
    Give -inf for an impossible block or pair, and not an error.
average_from
    ``"auto"`` reports a mean of the iterates with weights that grow as ``k ** 2``. A number
    reports their plain mean from that observation on, and None the last iterate.
burn_in
    How many statistics to gather before the parameters first move.
"""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CompositeEstimate(EMEstimate):
    """The result of split-data or pairwise EM.

    Attributes
    ----------
    e_step : str
        What ran: ``"exact"``, ``"importance"`` or ``"smc"``.
    z : int
        The number of burn-in transitions before each block or pair.
    """

    e_step: str
    z: int


class CompositeEM(StreamingEM):
    """What split-data and pairwise EM share.

    Parameters
    ----------
    z
        The number of unobserved burn-in transitions before each block or pair. They remove the
        bias of a start that is not the invariant law, and slow EM down. None is 0 if a simulation
        finds the model's initial law invariant, and 20 otherwise.
    ratio_correction
        Remove the bias of self-normalised weights. It needs the exact density of a block or pair,
        so it is for Monte Carlo E-steps on models with ``matrices``.
    n_iterations
        How many E- and M-steps each statistic gets, all at its step size.
    """

    _source: Segments

    def __init__(
        self,
        source: Segments,
        start: Mapping[str, float] | None,
        *,
        fixed: Mapping[str, float] | None,
        schedule: Callable[[int], float],
        average_from: AverageFrom,
        burn_in: int,
        n_iterations: int,
        seed: Seed,
        backend: Backend,
        max_rows: MaxRows,
    ) -> None:
        super().__init__(
            source.model,
            start,
            source=source,
            averaging=Scheduled(schedule, burn_in),
            fixed=fixed,
            seed=seed,
            backend=backend,
            max_rows=max_rows,
        )
        self._n_iterations = whole_number("n_iterations", n_iterations)
        self._mean_options = mean_options(average_from)
        check_before_data(source, self._start)

    def _use(self) -> Use:
        return super()._use()._replace(burns_in=self._source.z != 0, starts_anywhere=True)

    def _init(self, opening: Batch, rng: Rng) -> EMState:
        state = super()._init(opening, rng)
        check_identified(self.model, self._source.splitting, state.theta, self._start)
        inherited = dict(zip(state.scalars.dtype.names, state.scalars[0].item()))
        fields = {**inherited, **self._mean_options, "n_iterations": self._n_iterations}
        return state._replace(scalars=record(**fields, total_step=0.0))

    def _kernel(self, opening: Batch, state: EMState) -> Kernel:
        layout, unpack = Layout(*state.layout.tolist()), self._space.unpack
        take, gather = self._source.kernels(layout)
        maximize = maximizer(self.model, layout)
        absorb = self._averaging.kernel(maximize)

        def update(state: EMState, t: int, rng: Rng) -> int:
            theta, flat, constraints = state.theta, state.flat, state.constraints
            source, averaging = state.source, state.averaging
            for iteration in range(state.scalars[0]["n_iterations"]):
                fill(flat, 0.0)
                p = unpack(theta, constraints.constants)
                if not gather(source, source.window.y, t, p, rng, flat):
                    return OK
                if not np.isfinite(flat.sum()):
                    return NOT_FINITE
                if iteration > 0:  # with the step size of the first
                    blend(averaging.average, flat, averaging.step_sizes[0])
                    assign(theta, maximize(averaging.average, theta, constraints))
                elif not absorb(averaging, flat, theta, constraints):
                    return OK
                state.scalars[0]["total_step"] += averaging.step_sizes[0]
            report_iterate(theta, state.estimate, state.scalars, t)
            return OK

        def advance(state: EMState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            k = len(state.theta)
            p = unpack(state.theta, state.constraints.constants)
            status: int = take(state.source, y, p, step, rng)
            if status == READY:
                status = update(state, step.t, rng)
            assign(row[:k], state.estimate)
            assign(row[k:], state.averaging.step_sizes)
            return status

        return advance

    def _kernel_size(self) -> float:
        return 1.3

    def _numpy_seconds(self, state: EMState) -> float:
        return self._n_iterations * super()._numpy_seconds(state)

    def _result(self, outcome: Outcome) -> CompositeEstimate:
        shared, state = super()._result(outcome), outcome.state
        fields = {f.name: getattr(shared, f.name) for f in dataclasses.fields(shared)}
        z, smoother = int(state.source.window.scalars[0]["z"]), self._source.smoother
        if self._start.free and not smoother.diffuse:
            stalled = diagnostics.warn_of(self._stall_notes(state, z))
            fields["notes"] += stalled + diagnostics.warn_of(self._bias_notes(state, z))
            fields["converged"] = False if stalled else shared.converged
        return CompositeEstimate(**fields, e_step=smoother.name, z=z)

    def _stall_notes(self, state: EMState, z: int) -> list[str]:
        """Flag EM that burn-in has made too slow even to show a drift."""
        states = self._source.splitting.states_per_row
        iterations = state.scalars[0]["total_step"] * states(0) / states(z)
        if z == 0 or iterations >= _FEWEST_ITERATIONS:
            return []
        return [
            f"The estimate is still drifting, or has hardly left its start: with z={z} burn-in "
            f"transitions, this run makes the progress of about {iterations:.2g} batch iterations "
            "of EM, which often needs hundreds. Lower z, raise n_iterations, or use more data."
        ]

    def _bias_notes(self, state: EMState, z: int) -> list[str]:
        """Check the burn-in that the user left to the library again, at the estimate."""
        window, p = state.source.window, self._space.named(state.estimate)
        if self._source.z is not None:
            return []
        trial = Probe(self.model, p, window.y[0], step_at(window.segment.steps, 0), 2)
        if has_settled(trial, state.source.smoother.fixed_law, z):
            return []
        return [
            f"At the estimate, z={z} burn-in transitions do not bring the state to its invariant "
            "law, so the estimate is biased. Raise z, or use IndirectInference."
        ]


def check_before_data(source: Segments, start: Start) -> None:
    """Check identification now, unless that needs a guess in the units of fixed values."""
    space = ParameterSpace(source.model)
    if not start.needs_data or not start.fixed:
        theta = space.start(space.mapping(space.centre()) | start.given, start.fixed, "start")
        check_identified(source.model, source.splitting, theta, start)


def mean_options(average_from: AverageFrom) -> dict[str, float]:
    """Return the scalars that ``report_iterate`` needs."""
    first = np.inf
    if average_from is not None:
        first = 0 if average_from == "auto" else whole_number("average_from", average_from, 0)
    emphasis = _EMPHASIS if average_from == "auto" else 0.0
    return {"average_from": float(first), "emphasis": emphasis, "n_updates": 0, "n_averaged": 0}


def report_iterate(theta: Array, estimate: Array, scalars: Record, t: int) -> None:
    """Take a new iterate into ``estimate``: the iterate itself, or a weighted mean of them."""
    s = scalars[0]
    s["n_updates"] += 1
    s["n_averaged"] += t + 1 >= s["average_from"]
    weight = (1.0 + s["emphasis"]) / (max(s["n_averaged"], 1) + s["emphasis"])
    for i in range(len(theta)):
        estimate[i] = theta[i] if weight == 1.0 else estimate[i] + weight * (theta[i] - estimate[i])
