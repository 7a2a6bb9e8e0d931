"""Recursive maximum likelihood, in one pass.

With ``z`` the unconstrained parameters:

1. Keep the first ``pilot_size`` observations, and maximise their likelihood (``batch.py``).
2. Run a filter with derivatives at ``z`` (``engines/``). Add each observation's score to ``g``, and
   its curvature to ``H``.
3. After each block beyond the pilot, find the Newton step ``d = solve(H, g)``, damped to at most
   0.3 standard errors of one observation. Set ``z += d``, and keep the rest: ``g -= H d``.

The covariance of ``z`` is ``inverse(H) V inverse(H)``. ``V`` is the covariance of the summed score,
which is ``H`` unless there is Monte Carlo error or forgetting.

Steps 2 and 3 are the kernel in ``recursion.py``.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Backend, Kernel, Rng, Seed
from thetastream.data.batch import Batch, Cursor
from thetastream.errors import NotEnoughDataError
from thetastream.estimators import diagnostics
from thetastream.estimators.base import OnlineEstimator
from thetastream.estimators.mle import batch, recursion, uncertainty
from thetastream.estimators.mle.curvature import rescaled
from thetastream.estimators.mle.diagnostics import diagnose_recursion
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.engines.finite_differences import MOST_PAIRED, has_pairs
from thetastream.estimators.mle.engines.selection import EngineName, candidates, first_suitable
from thetastream.estimators.mle.point import Point
from thetastream.estimators.mle.recursion import Recursion
from thetastream.estimators.mle.result import LikelihoodEstimate, ending_at
from thetastream.estimators.mle.surface import PASSES_PER_SEARCH, Surface
from thetastream.estimators.rescaling import unless_invalid
from thetastream.estimators.starting import Start
from thetastream.models.base import Model
from thetastream.models.moments import state_shape
from thetastream.models.protocols import HasGuess, has
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows

_BLOCK_SIZE = 100
# The precision of a normal prior about the pilot's estimate, on the log or logit scale. It keeps a
# parameter on its boundary from running to infinity there, where later data could not move it.
_PRIOR, _TRACKING_PRIOR = 1e-4, 0.25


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
    only as their number does. Until the pilot stretch is complete, each call of ``result`` or
    ``params`` fits all that has come so far.

    Parameters
    ----------
    model
        A model with linear-Gaussian matrices, or with a transition density.
    start
        Where the pilot fit starts. None is the model's guess from the pilot's observations.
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
        self._memory = np.inf if forgetting == 1.0 else 1.0 / (1.0 - self._forgetting)
        default = round(min(_BLOCK_SIZE, self._memory / 10))
        self._block_size = whole_number("block_size", default if block_size is None else block_size)
        if self._block_size > self._memory:
            raise ValueError(
                f"block_size={block_size} is longer than the memory of {self._memory:.0f} "
                "observations. Shorten it, or bring forgetting closer to 1."
            )
        pilot_size = whole_number("pilot_size", pilot_size, 10)
        self._opening_size = pilot_size if self._start.free else 0

    def _init(self, opening: Batch, rng: Rng) -> Recursion:
        if self._start.free:
            check_enough(opening, self._start.free)
        theta = self._start.vector(opening.y)
        engine = first_suitable(self._engines, self._space.named(theta), opening)
        self._state_shape = state_shape(self.model, self._space.named(theta), *example(opening))
        scorer = engine.scorer(opening, theta)
        surface = Surface(engine, opening, theta, self._start.fixed, rng, self.backend, scorer)
        optimum, identifiability = self._pilot(surface)
        point, paired = optimum.point, self._keeps_pairs or len(surface.free) <= MOST_PAIRED
        state = surface.state(point.z, rescaled(surface, point), paired)
        s = state.scalars[0]
        s["hold"], s["block_size"] = self._hold(), self._block_size
        s["retention"] = self._forgetting**self._block_size
        s["squares"] = engine.exact and self._forgetting < 1.0
        prior = _PRIOR if self._forgetting == 1.0 else _TRACKING_PRIOR
        state.pilot.prior_precision[...] = prior * state.scale**2 * surface.bounded
        state.sums.total.curvature[...] = np.diag(state.pilot.prior_precision)
        if engine.exact and not paired and self._forgetting == 1.0:
            _start_from(point, surface, state)
        state.pilot.identifiability[...] = identifiability
        state.pilot.errors[...] = uncertainty.errors_of(optimum.point, identifiability.boundary)
        recursion.set_stderr(state, state.pilot.errors)
        state.pilot.scalars[0] = self._engines.index(engine), optimum.converged
        return state

    def _resume(self, contents: Mapping[str, Any]) -> None:
        # Up to format version 3 every bank had pairs, and such a run goes on as it began.
        if contents["run"]:
            self._keeps_pairs = has_pairs(*np.shape(contents["run"]["state"]["offsets"]))
        super()._resume(contents)

    def _hold(self) -> float:
        """Return the number of the first observation that may move the estimate."""
        return min(self._opening_size + 1.0, self._memory) if self._start.free else np.inf

    def _pilot(self, surface: Surface) -> tuple[batch.Optimum, uncertainty.IdentifiabilityFlags]:
        """Fit the opening from the start, and from the model's guess too if that ends badly."""
        optimum = batch.maximize(surface, surface.theta)
        identifiability = batch.flags_of(surface, optimum)
        trouble = not optimum.converged or np.any(identifiability)
        if trouble and not self._start.needs_data and has(self.model, HasGuess):
            other = self._from_guess(surface)
            if other and (optimum.runaway or other.point.assured > optimum.point.assured):
                return other, batch.flags_of(surface, other)
        if optimum.runaway:
            diagnostics.warn_of([optimum.runaway])
        return optimum, identifiability

    def _from_guess(self, surface: Surface) -> batch.Optimum | None:
        guess = functools.partial(Start, self.model, None, self._start.fixed)
        optimum = unless_invalid(lambda: batch.maximize(surface, guess().vector(surface.data.y)))
        return None if optimum is None or optimum.runaway else optimum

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
        fields = diagnose_recursion(engine, outcome.state, trace, outcome.steps, domains)
        errors = dict(zip(domains, outcome.rows[:, len(domains) :].T))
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


def _start_from(pilot: Point, surface: Surface, state: Recursion) -> None:
    """Give a bank without pairs the pilot's own Hessian, and axes that suit it."""
    ratio, n = state.scale / pilot.scale, surface.n_observed
    curvature, outer = (ratio[:, None] * ratio * m for m in (pilot.curvature, pilot.outer))
    state.sums.total.curvature[...] += curvature
    state.scalars[0]["n_measured"] = n
    surface.engine.orient(state.engine, state.offsets, curvature / n, outer / n)
    recursion.fill_bank(state.z, state.scale, state.offsets, state.constraints, state.bank)


def check_enough(data: Batch, free: tuple[str, ...]) -> None:
    """Refuse data that cannot determine the ``free`` parameters, whatever the model."""
    diagnostics.check_informative(Cursor().after(data) if data.size else Cursor())
    n_values = int(np.count_nonzero(~np.isnan(data.y)))
    if n_values <= len(free):
        raise NotEnoughDataError(
            f"Nothing can be estimated: {n_values} observed values are too few for the "
            f"{len(free)} parameters {', '.join(free)}."
        )
