"""The Kalman filter.

For ``x[t] = A x[t-1] + c + N(0, Q)`` and ``y[t] = H x[t] + d + N(0, R)``, the state given the data
so far is ``N(m, P)``. At each observation:

1. Predict, except at the first: ``m = A m + c`` and ``P = A P A' + Q``.
2. Form the innovation ``v = y - H m - d``, and its covariance ``F = H P H' + R``.
3. Update with the gain ``K = P H' inverse(F)``: ``m = m + K v`` and ``P = P - K F K'``.
4. Add ``log N(v; 0, F)`` to the log-likelihood, with the log Jacobian of any transform of ``y``.

``kalman_step`` does this for every method that runs a Kalman filter. ``gaussian.py`` has the
algebra, which takes 2 and 3 one component of ``y`` at a time, and ``diffuse.py`` the first steps
from a diffuse start. Matrices that vary are loaded anew before each step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Kernel, Numeric, Rng
from thetastream.data.batch import Batch
from thetastream.errors import NotEnoughDataError
from thetastream.filters.base import FILTER_ARGUMENTS, Filter, FilterResult
from thetastream.filters.kalman import diffuse, gaussian, smoother
from thetastream.filters.kalman.laws import KalmanLaw
from thetastream.filters.kalman.system import checked_matrices, loader, transform_of
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.moments import state_shape
from thetastream.models.parameters import format_values
from thetastream.models.protocols import IsLinearGaussian, Step, require, varies
from thetastream.models.step import arriving, departing
from thetastream.models.varying import explain_fault
from thetastream.numerics.arrays import is_missing
from thetastream.numerics.state import Record, record, shapes_of, with_shapes
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK
from thetastream.streaming.reader import example, read
from thetastream.streaming.stream import MaxRows

NO_DENSITY = 1


def kalman_step(transform: Kernel, may_open: bool, is_varying: bool = False) -> Kernel:
    """Return the kernel that takes a belief past one observation, given ``transform_of(model)``.

    It returns the log density of the transformed observation, or NaN if that has none, and the
    log Jacobian to add to it. Unless ``may_open``, it ignores ``start``, and compiles sooner.
    """

    def predict_and_observe(
        belief: gaussian.Belief,
        start: diffuse.Start,
        transition: matrices.Equation,
        observation: matrices.Equation,
        y: Numeric,
        step: Step,
        is_first: bool,
        workspace: gaussian.Evidence,
    ) -> tuple[float, float]:
        if may_open and start.counts[diffuse.OPEN]:
            log_density = log_jacobian = 0.0
            diffuse.predict(start, transition, departing(step).u, is_first)
            if not is_varying:
                diffuse.note_peak(start)
            if not is_missing(y):
                if is_varying and step.t > 0:
                    diffuse.note_natural(start, transition, observation)
                z, log_jacobian = transform(y)
                log_density = diffuse.observe(start, observation, z, arriving(step).u, is_varying)
            diffuse.report(start, belief)
            # The likelihood is conditional on a value that only pins down a diffuse state.
            return log_density, 0.0 if log_density == 0.0 else log_jacobian
        if not is_first:
            gaussian.predict(belief, transition, departing(step).u)
        if is_missing(y):
            return 0.0, 0.0
        z, log_jacobian = transform(y)
        gaussian.fill_evidence(workspace, observation, z, arriving(step).u)
        return gaussian.condition(belief, workspace), log_jacobian

    return predict_and_observe


def step_for(model: Model) -> Kernel:
    """Return the ``kalman_step`` of a model's own filter."""
    return kalman_step(transform_of(model), diffuse.may_open(model), varies(model))


def step_seconds(workspace: gaussian.Evidence, is_varying: bool) -> float:
    """Return a rough cost of a step on NumPy."""
    m, d = workspace.matrix.shape
    return float(2e-5 + 5e-5 * is_varying + 1e-5 * m + 4e-7 * m * m + 1.5e-6 * (m + 1) * d * d)


def explain_no_density(parameters: str) -> str:
    """Say why a Kalman step has failed."""
    return (
        f"its predictive variance is zero or infinite under {parameters}, so it has no density. "
        "Give the observation some noise, or check the transition."
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KalmanResult(FilterResult):
    """A filter's result, which is exact.

    Attributes
    ----------
    cov : ndarray
        The state's covariance at each row: ``(T, d, d)``, or ``(T,)`` for a scalar state.
    """

    cov: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmootherResult(KalmanResult):
    """A result whose ``mean``, ``var`` and ``cov`` are given all the data.

    Attributes
    ----------
    lag_one_cov : ndarray
        Row ``t`` is ``Cov(x[t + 1], x[t])``: ``(T - 1, d, d)``, or ``(T - 1,)`` for a scalar state.
    """

    lag_one_cov: Array


class KalmanState(NamedTuple):
    transition: matrices.Equation
    observation: matrices.Equation
    belief: gaussian.Belief
    workspace: gaussian.Evidence
    scalars: Record
    start: diffuse.Start


class VaryingState(NamedTuple):
    """A ``KalmanState``, and what its equations are loaded from."""

    transition: matrices.Equation
    observation: matrices.Equation
    belief: gaussian.Belief
    workspace: gaussian.Evidence
    scalars: Record
    start: diffuse.Start
    theta: Array
    constants: Array


@documented(FILTER_ARGUMENTS)
class Kalman(Filter[KalmanResult]):
    """The exact filter and smoother of a model that has linear-Gaussian ``matrices``.

    The observed components of a partly missing row are used. With diffuse states, the likelihood
    is conditional on the first observed values that pin them down. A state that the data leave
    unknown has a mean of NaN and an infinite variance. If the model transforms its
    observations, as ``Gompertz`` does, the likelihood includes the Jacobian. The matrices may
    vary from row to row, as ``matrices(p, step)``.

    References
    ----------
    Kalman, R. E. (1960). A new approach to linear filtering and prediction problems. Journal of
    Basic Engineering 82, 35-45.

    Rauch, H. E., Tung, F. and Striebel, C. T. (1965). Maximum likelihood estimates of linear
    dynamic systems. AIAA Journal 3, 1445-1450.

    de Jong, P. (1991). The diffuse Kalman filter. Annals of Statistics 19, 1073-1083.

    Koopman, S. J. and Durbin, J. (2000). Fast filtering and smoothing for multivariate state space
    models. Journal of Time Series Analysis 21, 281-296.

    Examples
    --------
    >>> import thetastream as ts
    >>> kalman = ts.filters.Kalman(ts.models.LocalLevel(), {"sigma_x": 1.0, "sigma_y": 1.0})
    >>> kalman.smooth([10.0, None, 14.0]).mean
    array([11., 12., 13.])
    """

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        *,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
    ) -> None:
        super().__init__(model, params, seed=0, backend=backend, max_rows=max_rows)
        require(model, IsLinearGaussian, "Kalman", "ts.filters.Bootstrap works without it.")
        if not varies(model):
            checked_matrices(model, self._space.named(self._theta))

    @documented()
    def smooth(self, y: Any, *, times: Any = None, covariates: Any = None) -> SmootherResult:
        """Return the moments of every state given all of ``y``. The stream is left as it was."""
        return self._smooth(read(self.model, y, times, covariates, use=self._use()))

    def _smooth(self, data: Batch) -> SmootherResult:
        forward = Kalman(self.model, self.params, backend=self.backend, max_rows=None)
        forward._take(data, None)
        run = forward._current_run()
        if np.diag(run.state.belief.diffuse).all():
            raise NotEnoughDataError(
                "The data do not pin down any diffuse state, so there is no smoothed law. Give "
                "more observations, or a proper initial law."
            )
        p, unseen = self._space.named(self._theta), diffuse.unseen(run.state.start)
        mean, cov, lag_one = smoother.smooth_series(self.model, p, data, unseen, run.backend)
        outcome = Outcome(run.state, *run.trace.table(), forward._position.cursor, run.backend)
        fields = self._fields(outcome, mean, cov)
        return SmootherResult(**fields, lag_one_cov=lag_one.reshape(-1, *fields["cov"].shape[1:]))

    def _init(self, opening: Batch, rng: Rng) -> KalmanState | VaryingState:
        p = self._space.named(self._theta)
        system = checked_matrices(self.model, p, opening)
        observation = matrices.observation_equation(system)
        state = KalmanState(
            matrices.transition_equation(system),
            observation,
            gaussian.new_belief(matrices.initial_law(system)),
            gaussian.new_evidence(*observation.matrix.shape),
            record(loglik=0.0, scalar_state=state_shape(self.model, p, *example(opening)) == ()),
            diffuse.start_of(self.model, system),
        )
        if varies(self.model):
            return VaryingState(*state, self._theta.copy(), self._space.constants.copy())
        return state

    def _kernel(self, opening: Batch, state: KalmanState) -> Kernel:
        filter_step = self._filter_step(state)
        if not varies(self.model):
            return filter_step
        load, unpack = loader(self.model), self._space.unpack

        def advance(state: VaryingState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            p = unpack(state.theta, state.constants)
            status: int = load(state.transition, state.observation, p, y, step)
            if status == OK:
                status = filter_step(state, y, step, rng, row)
            return status

        return advance

    def _filter_step(self, state: KalmanState, has_predicted: bool = False) -> Kernel:
        """Return the kernel for a state that holds this step's equations."""
        predict_and_observe, shapes = step_for(self.model), shapes_of(state)

        def advance(state: KalmanState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            s, stays = with_shapes(state, shapes), has_predicted or step.t == 0
            belief = s.belief
            log_density, log_jacobian = predict_and_observe(
                belief, s.start, s.transition, s.observation, y, step, stays, s.workspace
            )
            term = log_density + log_jacobian
            s.scalars[0]["loglik"] += term
            d = len(belief.cov)
            row[0] = term
            for i in range(d):
                row[1 + i] = belief.mean[i, 0]
                for j in range(d):
                    row[1 + d + i * d + j] = belief.cov[i, j]
                    row[1 + d + (d + i) * d + j] = belief.diffuse[i, j]
            return NO_DENSITY if np.isnan(term) else OK

        return advance

    def _law(self, state: KalmanState) -> StateLaw:
        shape = () if state.scalars[0]["scalar_state"] else (len(state.belief.cov),)
        return KalmanLaw(self._theta, state.belief, state.start, shape)

    def _predictive_loglik(self, state: KalmanState) -> float:
        return float(state.scalars[0]["loglik"])

    def _row_width(self, state: KalmanState) -> int:
        d = len(state.belief.cov)
        return 1 + d + 2 * d * d

    def _kernel_size(self) -> float:
        return (0.8 if diffuse.may_open(self.model) else 0.33) + 0.3 * varies(self.model)

    def _numpy_seconds(self, state: KalmanState) -> float:
        return step_seconds(state.workspace, varies(self.model))

    def _explain(self, state: KalmanState, status: int) -> str:
        parameters = format_values(self.params)
        return explain_fault(status, parameters) or explain_no_density(parameters)

    def _result(self, outcome: Outcome) -> KalmanResult:
        d = len(outcome.state.belief.cov)
        both = outcome.rows[:, 1 + d : 1 + d + 2 * d * d].reshape(-1, 2, d, d)
        moments = diffuse.with_unknown(outcome.rows[:, 1 : 1 + d], both[:, 0], both[:, 1])
        return KalmanResult(**self._fields(outcome, *moments))

    def _fields(self, outcome: Outcome, mean: Array, cov: Array) -> dict[str, Any]:
        s = outcome.state.scalars[0]
        var = np.einsum("tii->ti", cov)
        np.maximum(var, 0.0, out=var)  # a variance of zero may have been rounded below it
        moments = {"mean": mean, "var": var.copy(), "cov": cov}
        return {
            **self._describe(outcome),
            **{name: m.reshape(-1) if s["scalar_state"] else m for name, m in moments.items()},
            "loglik": float(s["loglik"]),
            "loglik_terms": outcome.rows[:, 0].copy(),
        }
