"""The Kalman filter and smoother."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Backend, Kernel, Numeric, Params, Rng
from thetastream.backend.selection import prepare
from thetastream.data.batch import Batch
from thetastream.errors import DataError, NotEnoughDataError
from thetastream.filters import gaussian
from thetastream.filters.base import Filter, FilterResult
from thetastream.filters.kalman_smoother import smooth_backward
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.parameters import format_values
from thetastream.models.probing import probe
from thetastream.models.protocols import Filterable, IsLinearGaussian, Step, function, has, require
from thetastream.numerics.arrays import is_missing
from thetastream.numerics.state import Record, record, shapes_of, with_shapes
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.loop import OK
from thetastream.streaming.reader import example, read
from thetastream.streaming.stream import MaxRows

NO_DENSITY = 1
_SMOOTHER_CHUNK = 16_384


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
    room: gaussian.Evidence
    scalars: Record


class Kalman(Filter[KalmanResult]):
    """The exact filter and smoother of a model that has linear-Gaussian ``matrices``.

    The observed components of a partly missing row are used. With diffuse states, the likelihood
    is conditional on the first observed values that pin them down. If the model transforms its
    observations, as ``Gompertz`` does, the likelihood includes the Jacobian.

    ``backend`` and ``max_rows`` are as in :class:`Bootstrap`.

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
        checked_matrices(model, self._space.named(self._theta))

    def smooth(self, y: Any, *, times: Any = None, covariates: Any = None) -> SmootherResult:
        """Return the moments of every state given all of ``y``. The stream is left as it was."""
        return self._smooth(read(self.model, y, times, covariates))

    def _smooth(self, data: Batch) -> SmootherResult:
        forward = Kalman(self.model, self.params, backend=self.backend, max_rows=None)
        forward._take(data, None)
        run = forward._current_run()
        steps, labels, rows = run.trace.table()
        mean, cov, diffuse = (np.array(part, order="C") for part in _split(rows, run.state))
        lag_one = np.zeros_like(cov)
        inputs = np.array(data.covariates, order="C")
        arguments = (run.state.transition, inputs, mean[:, :, None].copy(), cov, diffuse, lag_one)
        backward = prepare(smooth_backward, (0, 0, *arguments), run.backend, label="the smoother")
        unknown = data.size - 1 if gaussian.is_diffuse(diffuse[-1]) else -1
        for stop in range(data.size - 1, 0, -_SMOOTHER_CHUNK):
            if unknown < 0:
                unknown = backward(max(0, stop - _SMOOTHER_CHUNK), stop, *arguments)
        if unknown >= 0:
            raise NotEnoughDataError(
                f"The data do not pin down the diffuse state at step {unknown}, so it has no "
                "smoothed law. Give more observations, or a proper initial law."
            )
        outcome = Outcome(run.state, steps, labels, rows, forward._position.cursor, run.backend)
        fields = self._fields(outcome, arguments[2][:, :, 0], cov)
        return SmootherResult(
            **fields, lag_one_cov=lag_one[:-1].reshape(-1, *fields["cov"].shape[1:])
        )

    def _init(self, opening: Batch, rng: Rng) -> KalmanState:
        p = self._space.named(self._theta)
        system = checked_matrices(self.model, p, opening)
        observation = matrices.observation_equation(system)
        return KalmanState(
            matrices.transition_equation(system),
            observation,
            gaussian.new_belief(matrices.initial_law(system)),
            gaussian.new_evidence(*observation.matrix.shape),
            record(loglik=0.0, scalar_state=has_scalar_state(self.model, p, opening)),
        )

    def _kernel(self, opening: Batch, state: KalmanState) -> Kernel:
        transform = function(self.model, "transform_observation", untransformed)
        shapes = shapes_of(state)

        def advance(state: KalmanState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            transition, observation, belief, room, scalars = with_shapes(state, shapes)
            term = 0.0
            if step.t > 0:
                gaussian.predict(belief, transition, step.u)
            if not is_missing(y):
                z, log_jacobian = transform(y)
                was_diffuse = gaussian.is_diffuse(belief.diffuse)
                term = gaussian.observe(belief, observation, z, step.u, room)
                if not (was_diffuse and term == 0.0):  # a value conditioned on has no Jacobian
                    term += log_jacobian
            scalars[0]["loglik"] += term
            d = len(belief.cov)
            row[0] = term
            for i in range(d):
                row[1 + i] = belief.mean[i, 0]
                for j in range(d):
                    row[1 + d + i * d + j] = belief.cov[i, j]
                    row[1 + d + (d + i) * d + j] = belief.diffuse[i, j]
            return NO_DENSITY if np.isnan(term) else OK

        return advance

    def _row_width(self, state: KalmanState) -> int:
        d = len(state.belief.cov)
        return 1 + d + 2 * d * d

    def _numpy_seconds(self, state: KalmanState) -> float:
        m, d = state.room.matrix.shape
        return float(3e-5 + 2e-6 * (m + 1) * d * d)

    def _explain(self, state: KalmanState, status: int) -> str:
        return (
            f"its predictive variance is zero or infinite under {format_values(self.params)}, "
            "so it has no density. Give the observation some noise, or check the transition."
        )

    def _result(self, outcome: Outcome) -> KalmanResult:
        mean, cov, diffuse = _split(outcome.rows, outcome.state)
        unknown = np.einsum("tii->ti", diffuse) > 0
        mean = np.where(unknown, np.nan, mean)
        cov = np.where(diffuse != 0, np.copysign(np.inf, diffuse), cov)
        return KalmanResult(**self._fields(outcome, mean, cov))

    def _fields(self, outcome: Outcome, mean: Array, cov: Array) -> dict[str, Any]:
        s = outcome.state.scalars[0]
        moments = {"mean": mean, "var": np.einsum("tii->ti", cov).copy(), "cov": cov}
        return {
            **self._describe(outcome),
            **{name: m.reshape(-1) if s["scalar_state"] else m for name, m in moments.items()},
            "loglik": float(s["loglik"]),
            "loglik_terms": outcome.rows[:, 0].copy(),
        }


def untransformed(y: Numeric) -> tuple[Numeric, float]:
    """Stand in for the ``transform_observation`` of a model that has none."""
    return y, 0.0


def checked_matrices(model: Model, p: Params, data: Batch | None = None) -> matrices.Matrices:
    """Return a model's matrices at ``p``, if they are valid and fit the data."""
    owner = type(model).__name__
    with np.errstate(all="ignore"):
        system: matrices.Matrices = function(model, "matrices")(p)
    _, m, k = matrices.check_shapes(system, owner)
    matrices.check_values(system, owner)
    if data is not None and (data.y[0].size, data.covariates.shape[1]) != (m, k):
        raise DataError(
            f"{owner}'s matrices take data of shape (T, {m}) and {k} covariates, not "
            f"(T, {data.y[0].size}) and {data.covariates.shape[1]}."
        )
    return system


def has_scalar_state(model: Model, p: Params, opening: Batch) -> bool:
    """Tell whether the model's particles are ``(n,)``, so that all filters shape results alike."""
    if has(model, Filterable):
        return probe(model, p, *example(opening)).state_shape == ()
    return np.ndim(function(model, "matrices")(p).transition) == 0


def _split(rows: Array, state: KalmanState) -> tuple[Array, Array, Array]:
    d = len(state.belief.cov)
    both = rows[:, 1 + d :].reshape(-1, 2, d, d)
    return rows[:, 1 : 1 + d], both[:, 0], both[:, 1]
