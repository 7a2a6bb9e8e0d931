"""Recursive maximum likelihood, in one pass.

With ``z`` the unconstrained parameters:

1. Keep the first ``pilot_size`` observations, and maximise their likelihood (``pilot.py``). Until
   they have all come, do the same with those so far, at growing intervals.
2. Run a filter with derivatives at ``z`` (``engines/``). Add each observation's score to ``g``, and
   its curvature to ``H``.
3. After each block beyond the pilot, find the Newton step ``d = solve(H, g)``, damped to at most
   0.3 standard errors of one observation. Set ``z += d``, and keep the rest: ``g -= H d``.

The covariance of ``z`` is ``inverse(H) V inverse(H)``. ``V`` is the covariance of the summed score,
which is ``H`` unless there is Monte Carlo error or forgetting.

Steps 2 and 3 are the kernel in ``recursion.py``. ``late.py`` fits what the pilot could not.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Kernel, Rng, Seed
from thetastream.data.batch import Batch, Cursor, join
from thetastream.errors import NotEnoughDataError
from thetastream.estimators import diagnostics
from thetastream.estimators.base import OnlineEstimator
from thetastream.estimators.mle import late, recursion
from thetastream.estimators.mle.diagnostics import diagnose_recursion
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.engines.finite_differences import MOST_PAIRED, has_pairs
from thetastream.estimators.mle.engines.selection import EngineName, candidates, first_suitable
from thetastream.estimators.mle.pilot import Starter, memory_of
from thetastream.estimators.mle.recursion import Recursion
from thetastream.estimators.mle.result import LikelihoodEstimate, ending_at
from thetastream.estimators.mle.surface import PASSES_PER_SEARCH, Surface
from thetastream.models.base import Model
from thetastream.models.moments import state_shape
from thetastream.streaming.algorithm import Outcome, growing
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.lookback import Keep, Lookback
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.reader import example
from thetastream.streaming.run import Run
from thetastream.streaming.stream import MaxRows

_BLOCK_SIZE = 100
# The rows from which a draft's start is guessed, and those at which it is refitted. The last
# goes on doubling. Early on the estimate moves far, and a quadratic holds for less long.
_FIRST_GUESS, _REFITS = 20, (75, 200, 325, 500, 750)
_ROWS_PER_PARAMETER = 3  # the fewest for a draft's fit


@documented()
class OnlineMLE(OnlineEstimator[LikelihoodEstimate]):
    """Recursive maximum likelihood, with standard errors, in constant memory.

    The first ``pilot_size`` observations are kept and fitted in several passes. After that, each
    block's score ``g`` and curvature ``h`` are evaluated once, at the current estimate::

        H += h
        z += solve(H, g)

    where ``z`` is the unconstrained parameter vector. The estimate is as efficient as the batch
    maximum for a long series, and its covariance is the inverse of ``H``, plus any Monte Carlo
    error. With more than four free parameters, ``h`` is an estimate of the Hessian whose cost grows
    only as their number does.

    It is live from the start. Within the pilot stretch it refits at growing intervals and takes
    such steps between, so ``params``, ``state`` and ``predict`` are cheap after every ``update``.
    There ``result`` goes further, and fits all that has come so far. A parameter that the pilot
    leaves unidentified is fitted when later data bear on it.

    Parameters
    ----------
    model
        A model with linear-Gaussian matrices, or with a transition density.
    start
        Where the fits start, and the estimate until the first of them. None is the model's guess.
    engine
        ``"kalman"``, ``"grid"`` (for a scalar state) or ``"particles"``. ``"auto"`` takes the
        first of those that suits the model.
    n_particles
        The particle engine's total over its two filters.
    pilot_size
        How many observed rows the pilot fit uses. They should determine every parameter roughly.
    block_size
        Observations between steps. The default is 100, or a tenth of the memory if that is less.
    forgetting
        The weight that an observation keeps at each later one. Below 1 the estimate tracks
        changing parameters with a memory of ``1 / (1 - forgetting)``, and has no ``loglik``.

    References
    ----------
    LeGland, F. and Mevel, L. (1997). Recursive estimation in hidden Markov models. Proceedings of
    the 36th IEEE Conference on Decision and Control, 3468-3473.

    Poyiadjis, G., Doucet, A. and Singh, S. S. (2011). Particle approximations of the score and
    observed information matrix in state space models with application to parameter estimation.
    Biometrika 98, 65-80.

    Olsson, J. and Westerborn, J. (2017). Efficient particle-based online smoothing in general
    hidden Markov models: the PaRIS algorithm. Bernoulli.

    Lindström, E. Lecture slides on iterated filtering. They present EIF from Lindström et al.
    (2012), and the tuning of Σ from Lindström (2013).

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LocalLevel()
    >>> y = model.simulate({"sigma_x": 1.0, "sigma_y": 2.0}, 1000, seed=1).y
    >>> estimator = ts.estimators.OnlineMLE(model, pilot_size=300, backend="numpy")
    >>> estimator.extend(y)
    >>> low, high = estimator.result().conf_int(0.99)["sigma_y"]
    >>> low < 2.0 < high
    True
    """

    _keeps_pairs = False
    _state_shape: tuple[int, ...] = ()

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        engine: EngineName = "auto",
        n_particles: int = 1000,
        pilot_size: int = 3000,
        block_size: int | None = None,
        forgetting: float = 1.0,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(model, start, fixed=fixed, seed=seed, backend=backend, max_rows=max_rows)
        self._engines = candidates(model, engine, n_particles, max_memory)
        self._forgetting = real_number("forgetting", forgetting, 0.9, 1.0, "[]")
        memory = memory_of(self._forgetting)
        default = round(min(_BLOCK_SIZE, memory / 10))
        self._block_size = whole_number("block_size", default if block_size is None else block_size)
        if self._block_size > memory:
            raise ValueError(
                f"block_size={block_size} is longer than the memory of {memory:.0f} "
                "observations. Shorten it, or bring forgetting closer to 1."
            )
        pilot_size = whole_number("pilot_size", pilot_size, 10)
        self._opening_size = pilot_size if self._start.free else 0
        self._kept_from = _FIRST_GUESS if self._start.needs_data else 0

    def _stages(self) -> Sequence[int]:
        guesses = [*growing(_FIRST_GUESS, 1.5), _FIRST_GUESS] if self._start.needs_data else [0]
        fits, end = list(_REFITS), self._opening_size
        while fits[-1] < end:
            fits.append(2 * fits[-1])
        least = _ROWS_PER_PARAMETER * len(self._start.free)
        return [n for n in guesses if n < end] + [n for n in fits if least <= n <= 0.8 * end]

    def _init(self, opening: Batch, rng: Rng) -> Recursion:
        return self._restart(opening, rng, None, True)

    def _restart(
        self, opening: Batch, rng: Rng, earlier: Recursion | None, is_final: bool
    ) -> Recursion:
        paired = self._keeps_pairs or len(self._start.free) <= MOST_PAIRED
        starter = Starter(self._start, self._block_size, self._forgetting, paired)
        n = int(opening.observed().sum())
        if is_final:
            goes_on = earlier is not None and n == self._opening_size
            state = starter.final(surface := self._surface(opening, rng, True), earlier, goes_on)
        else:
            # What troubles a few rows is no news; the final fit warns if it is still so.
            with warnings.catch_warnings(action="ignore"):
                will_fit = n > _FIRST_GUESS
                surface = self._surface(opening, rng, will_fit)
                state = starter.draft(surface, earlier) if will_fit else starter.unfitted(surface)
        if earlier is None and n > _REFITS[0]:
            state.scalars["predictive_loglik"] = np.nan  # its terms are fitted, and not predicted
        state.pilot.scalars["engine"] = self._engines.index(surface.engine)
        return state

    def _revise(self, state: Recursion, past: Lookback, rng: Rng, row: Array) -> Keep:
        def pilot() -> Surface:
            engine, theta, fixed = self._engine(state), state.bank[0].copy(), self._start.fixed
            scorer = engine.scorer(past.opening, theta)
            return Surface(engine, past.opening, theta, fixed, rng, self.backend, scorer)

        return late.revise(state, past, row, self._opening_size, pilot)

    def _inherit(self, state: Recursion, earlier: Recursion) -> None:
        state.scalars["predictive_loglik"] = earlier.scalars["predictive_loglik"]

    def _surface(self, opening: Batch, rng: Rng, will_fit: bool) -> Surface:
        if will_fit and self._start.free:
            check_enough(opening, self._start.free)
        theta = self._start.vector(opening.y)
        p = self._space.named(theta)
        engine = first_suitable(self._engines, p, opening)
        self._state_shape = state_shape(self.model, p, *example(opening))
        scorer = engine.scorer(opening, theta) if will_fit else None
        return Surface(engine, opening, theta, self._start.fixed, rng, self.backend, scorer)

    def _outcome(self) -> tuple[Run, Outcome]:
        run, outcome = super()._outcome()
        cursor, settled, held = self._position[:3]
        if settled is not None or self._draft is None or self._draft.run is not run:
            return run, outcome
        # The rows are still at hand, so a result ends at their exact maximum.
        run = self._replay(cursor.n_rows, self._max_rows).final(join(held or ()), self._draft)
        width = 2 * len(self._space.names)
        outcome.rows[-1, :width] = run.trace.latest[:width]
        return run, outcome._replace(state=run.state)

    def _resume(self, contents: Mapping[str, Any]) -> None:
        # Up to format version 3 every bank had pairs, and such a run goes on as it began.
        if contents["run"]:
            self._keeps_pairs = has_pairs(*np.shape(contents["run"]["state"]["offsets"]))
        super()._resume(contents)

    def _engine(self, state: Recursion) -> Engine:
        return self._engines[int(state.pilot.scalars[0]["engine"])]

    def _check_data(self, state: Recursion, data: Batch) -> None:
        self._engine(state).check(self._space.named(self._start.vector(data.y)), data)

    def _kernel(self, opening: Batch, state: Recursion) -> Kernel:
        return recursion.recursion_kernel(self._engine(state))

    def _row_width(self, state: Recursion) -> int:
        return len(self._space.names) + super()._row_width(state)

    def _law(self, state: Recursion) -> StateLaw:
        return self._engine(state).law(state.engine, state.bank[0], self._state_shape)

    def _predictive_loglik(self, state: Recursion) -> float:
        return float(state.scalars[0]["predictive_loglik"])

    def _numpy_seconds(self, state: Recursion) -> float:
        # A particle pilot's passes count, so that a run whose pilot was compiled stays compiled.
        engine = self._engine(state)
        passes = PASSES_PER_SEARCH if len(state.z) and not engine.exact else 1
        return passes * engine.numpy_seconds(state.engine)

    def _explain(self, state: Recursion, status: int) -> str:
        return recursion.explain_failure(self._engine(state), state, status)

    def _warnings(self, state: Recursion) -> Iterable[tuple[str, Warning]]:
        return self._engine(state).warnings(state.engine)

    def _first_update(self) -> str:
        return "The pilot fit needs more observed values than there are free parameters."

    def _result(self, outcome: Outcome) -> LikelihoodEstimate:
        domains, engine = self._space.domains, self._engine(outcome.state)
        trace = {name: outcome.rows[:, i].copy() for i, name in enumerate(domains)}
        errors = dict(zip(domains, outcome.rows[:, len(domains) :].T))
        chart = self._start.chart
        fields = diagnose_recursion(engine, outcome.state, trace, errors, outcome.steps, chart)
        return LikelihoodEstimate(
            method=type(self).__name__,
            model=repr(self.model),
            n_observations=outcome.cursor.n_rows,
            backend=outcome.backend,
            steps=outcome.steps,
            index=outcome.labels,
            trace=trace,
            engine=engine.name,
            stderr_trace=ending_at(errors, fields["stderr"]),
            **self._filtered(outcome),
            **fields,
        )


def check_enough(data: Batch, free: tuple[str, ...]) -> None:
    """Refuse data that cannot determine the ``free`` parameters, whatever the model."""
    diagnostics.check_informative(Cursor().after(data) if data.size else Cursor())
    n_values = int(np.count_nonzero(~np.isnan(data.y)))
    if n_values <= len(free):
        raise NotEnoughDataError(
            f"Nothing can be estimated: {n_values} observed values are too few for the "
            f"{len(free)} parameters {', '.join(free)}."
        )
