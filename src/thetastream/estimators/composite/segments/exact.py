"""Condition a linear-Gaussian model on one segment, by the Kalman filter and smoother."""

import math
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Params, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators.composite.segments.initial_law import (
    FixedInitialLaw,
    is_given,
    is_normal,
    new_fixed_law,
)
from thetastream.estimators.composite.segments.smoother import Smoother, row_adder, term_of
from thetastream.estimators.composite.segments.window import Segment, step_at
from thetastream.filters.kalman import diffuse, gaussian, smoother
from thetastream.filters.kalman.filter import kalman_step
from thetastream.filters.kalman.system import checked_matrices, transform_of
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.moments import state_shape
from thetastream.models.protocols import IsLinearGaussian, function, require, varies
from thetastream.models.statistics import Layout
from thetastream.numerics.arrays import as_rows, assign
from thetastream.numerics.linalg import multiply, square_root
from thetastream.streaming.reader import example

short_loops(__name__)


class StateMoments(NamedTuple):
    """One row for each state: filtered at first, and then smoothed."""

    mean: Array
    cov: Array
    diffuse: Array
    lag_one: Array


class ExactState(NamedTuple):
    fixed_law: FixedInitialLaw
    moments: StateMoments
    workspace: gaussian.Evidence
    # Equally weighted points with the mean and covariance of a state and the one before it.
    x: Array
    before: Array
    weights: Array


class Exact(Smoother):
    """Exact moments. Gaussian statistics are quadratic, so ``4 d`` points give their means."""

    name = "exact"

    def __init__(self, model: Model, initial_law: Any, user: str, otherwise: str) -> None:
        require(model, IsLinearGaussian, user, otherwise)
        if varies(model):
            raise ModelError(
                f"{user} needs matrices that are the same at every step, since each block or pair "
                f"starts from one law, and {type(model).__name__} has matrices(p, step). ts.fit "
                "and ts.filters.Kalman give its whole likelihood exactly."
            )
        if not is_normal(initial_law):
            raise ValueError(f"{user} needs a normal initial_law or a point mass. {otherwise}")
        super().__init__(model, initial_law)
        self._may_open = initial_law is None and diffuse.may_open(model)

    def init(self, p: Params, opening: Batch, n_states: int) -> ExactState:
        system = checked_matrices(self.model, p, opening)
        diffuse.start_of(self.model, system)  # for its check
        m, d = matrices.observation_equation(system).matrix.shape
        shape = (d, 4 * d) if state_shape(self.model, p, *example(opening)) else (4,)
        return ExactState(
            new_fixed_law(self.initial_law, d),
            StateMoments(*(np.zeros((n_states, d, width)) for width in (1, d, d, d))),
            gaussian.new_evidence(m, d),
            np.zeros(shape),
            np.zeros(shape),
            np.full(4 * d, 0.25 / d),
        )

    def forward(self) -> Kernel:
        system_at = function(self.model, "matrices")
        predict_and_observe = kalman_step(transform_of(self.model), self._may_open)
        start_from = diffuse.new_start if self._may_open else _no_start

        def log_density_of(
            state: ExactState, segment: Segment, n: int, p: Params, rng: Rng
        ) -> float:
            law, transition, observation = _parts(system_at(p), state.fixed_law)
            belief, moments, total = gaussian.new_belief(law), state.moments, 0.0
            start = start_from(law, transition, observation, True)
            for i in range(n):
                y, step = segment.y[i], step_at(segment.steps, i)
                log_density, log_jacobian = predict_and_observe(
                    belief, start, transition, observation, y, step, i == 0, state.workspace
                )
                total += log_density + log_jacobian
                assign(moments.mean[i], belief.mean)
                assign(moments.cov[i], belief.cov)
                assign(moments.diffuse[i], belief.diffuse)
            return total

        return log_density_of

    def smoothing(self) -> Kernel:
        """Return the kernel that smooths filtered moments, unless some state is still unknown."""
        system_at = function(self.model, "matrices")
        forward, may_open = smoother.forward_pass(transform_of(self.model)), self._may_open

        def smooth(state: ExactState, segment: Segment, n: int, p: Params) -> bool:
            mean, cov, unknown, lag_one = state.moments
            if gaussian.is_diffuse(unknown[n - 1]):
                return False
            law, transition, observation = _parts(system_at(p), state.fixed_law)
            m = len(observation.matrix)
            if may_open:
                natural = diffuse.natural_variances(transition, observation)
                sweep = smoother.sweep_from(law, natural, np.diag(law.diffuse), n, m)
            else:
                sweep = smoother.new_sweep(law.mean, law.cov, n, m)
            forward(0, n, sweep, transition, observation, segment.y, segment.steps.u)
            if may_open:
                smoother.resolve(sweep)
            smoother.backward(0, n, sweep, mean, cov, lag_one)
            return bool(np.isfinite(cov[0].sum()))

        return smooth

    def backward(self, layout: Layout) -> Kernel:
        smooth, add_row = self.smoothing(), row_adder(self.model, layout)

        def add_statistics(
            state: ExactState, segment: Segment, n: int, p: Params, flat: Array, count: float
        ) -> None:
            if not smooth(state, segment, n, p):
                return
            x, before, weights = state.x, state.before, state.weights
            for i in range(n):
                _place_points(state.moments, i, as_rows(x), as_rows(before))
                kind, step = term_of(i, is_given(state.fixed_law)), step_at(segment.steps, i)
                add_row(flat, kind, segment.y[i], x, before, weights, p, step, count)

        return add_statistics

    def numpy_seconds(self, state: ExactState) -> float:
        m, d = state.workspace.matrix.shape
        return float(1.5e-4 + 1e-5 * (m + d) * d * d)

    def explain(self, state: ExactState, parameters: str) -> str:
        return (
            f"it has no density under {parameters}. Check its size, and that the model gives it "
            "some noise."
        )


def _no_start(law: Any, transition: Any, observation: Any, wide: bool) -> None:
    return None


def _parts(
    system: matrices.Matrices, fixed_law: FixedInitialLaw
) -> tuple[matrices.InitialLaw, matrices.Equation, matrices.Equation]:
    points, factor = fixed_law
    if is_given(fixed_law):
        cov = multiply(factor, factor.T.copy())
        law = matrices.InitialLaw(points, cov, np.zeros(cov.shape))
    else:
        law = matrices.initial_law(system)
    return law, matrices.transition_equation(system), matrices.observation_equation(system)


def _place_points(moments: StateMoments, i: int, x: Array, before: Array) -> None:
    """Put two points on each axis of the joint law of states ``i`` and ``i - 1``."""
    d, previous = len(x), max(i - 1, 0)
    joint = np.zeros((2 * d, 2 * d))
    for a in range(d):
        for b in range(d):
            joint[d + a, d + b] = moments.cov[i, a, b]
            if i > 0:
                joint[a, b] = moments.cov[previous, a, b]
                joint[d + a, b] = joint[b, d + a] = moments.lag_one[previous, a, b]
    factor, reach = square_root(joint), math.sqrt(2.0 * d)
    for a in range(d):
        for k in range(4 * d):
            side = reach if k % 2 else -reach
            before[a, k] = moments.mean[previous, a, 0] + side * factor[a, k // 2]
            x[a, k] = moments.mean[i, a, 0] + side * factor[d + a, k // 2]
