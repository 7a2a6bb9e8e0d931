"""Exact statistics of a linear-Gaussian model, by forward smoothing.

Given the present state ``x``, the expected sum of past statistics is a quadratic ``T(x)``. It is
carried forward through its values at just enough points to determine it, so the model's own
statistics serve, whatever their layout. At each observation:

1. Take the Kalman step, and place the points about the filtered mean, along a root of its
   covariance. They then keep to where the state can be, however singular that covariance is.
2. Give each point ``2 d`` predecessors, with the mean and covariance of ``x[t-1]`` given ``x[t]``.
3. At each point, average the old ``T`` plus the transition's statistics over its predecessors, and
   add the observation's statistics. Solve for the new ``T``.
4. Return the mean of ``T`` under the filter, and subtract it, so that the next mean is a change.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators.em.paris import near_observation, new_gap
from thetastream.estimators.em.parts import READY, FilteredSource
from thetastream.filters.kalman import diffuse, gaussian, smoother
from thetastream.filters.kalman.filter import NO_DENSITY, explain_no_density, step_for
from thetastream.filters.kalman.laws import KalmanLaw, write_belief
from thetastream.filters.kalman.system import checked_matrices, transform_of
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.probing import Probe
from thetastream.models.protocols import IsLinearGaussian, Step, function, require, varies
from thetastream.models.statistics import OBSERVATION, TRANSITION, Layout
from thetastream.models.step import arriving, departing
from thetastream.models.varying import equations_of, explain_fault, fault_in
from thetastream.numerics.arrays import add_to, as_rows, assign, is_missing
from thetastream.numerics.linalg import multiply, multiply_into, square_root, triangularize
from thetastream.numerics.state import Record
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK

short_loops(__name__)


class ForwardState(NamedTuple):
    belief: gaussian.Belief
    workspace: gaussian.Evidence
    # Each statistic's quadratic in ``e``, where the state is its filtered mean plus ``root @ e``.
    coefficients: Array
    root: Array
    design: Array  # (d, number of coefficients): the points' ``e``
    solver: Array  # from values at the points to coefficients
    # Shaped like particles: the points, and the moves that end at them.
    points: Array
    ends: Array
    starts: Array
    scalars: Record
    start: diffuse.Start
    loglik: Array  # of one element


class ForwardKalman(FilteredSource):
    """The statistics of :class:`Paris`, without Monte Carlo error."""

    functions = ("sample_transition",)

    def __init__(self, model: Model, longest_gap: int) -> None:
        require(model, IsLinearGaussian, 'smoother="kalman"', "The particle smoothers need none.")
        self.model, self.longest_gap = model, whole_number("lag", longest_gap, 0)

    def init(self, probe: Probe, opening: Batch) -> ForwardState:
        system = checked_matrices(self.model, probe.p, opening)
        m, d = matrices.observation_equation(system).matrix.shape
        _check_quadratic(probe, d)
        axes = np.eye(d)
        pairs = [a + b for a, b in itertools.combinations(axes, 2)]
        design = np.array([np.zeros(d), *axes, *-axes, *pairs]).T.copy()
        n, (_, n_transition, n_observation) = design.shape[1], probe.layout()
        return ForwardState(
            gaussian.new_belief(matrices.initial_law(system)),
            gaussian.new_evidence(m, d),
            np.zeros((n_transition + n_observation, n)),
            np.zeros((d, d)),
            design,
            np.ascontiguousarray(np.linalg.inv(_monomials(design))),
            np.zeros((*probe.state_shape, n)),
            np.zeros((*probe.state_shape, 2 * d * n)),
            np.zeros((*probe.state_shape, 2 * d * n)),
            new_gap(self.longest_gap),
            diffuse.start_of(self.model, system, wide=False),
            np.zeros(1),
        )

    def kernel(self, layout: Layout) -> Kernel:
        equations, is_varying = equations_of(self.model), varies(self.model)
        transform, predict_and_observe = transform_of(self.model), step_for(self.model)
        transition_statistics = function(self.model, "transition_statistics")
        observation_statistics = function(self.model, "observation_statistics")
        n_transition = layout.transition

        def collect(
            state: ForwardState, y: Numeric, p: Params, step: Step, rng: Rng, flat: Array
        ) -> int:
            (transition, observation), belief = equations(p, step), state.belief
            if is_varying:
                fault: int = fault_in(transition, observation, len(belief.cov), y, step)
                if fault:
                    return fault
            has_past = step.t > 0 and not state.start.counts[diffuse.OPEN]
            before = _last_law(state)
            log_density, log_jacobian = predict_and_observe(
                belief,
                state.start,
                transition,
                observation,
                y,
                step,
                step.t == 0,
                state.workspace,
            )
            if np.isnan(log_density):
                return NO_DENSITY
            state.loglik[0] += log_density + log_jacobian
            if state.start.counts[diffuse.OPEN]:
                return OK
            used, values = near_observation(state.scalars, y), np.zeros(state.coefficients.shape)
            if not has_past:
                _place_points(state, square_root(belief.cov))
            else:
                d = len(before)
                frame = np.zeros((2 * d, 1 + 2 * d))
                noise = square_root(transition.cov)
                smoother.predict(frame, before, transition, noise, departing(step).u)
                if not is_missing(y):
                    z = transform(y)[0]
                    gaussian.fill_evidence(state.workspace, observation, z, arriving(step).u)
                    errors, work = np.empty((1, len(observation.matrix))), np.empty((2, 1 + 2 * d))
                    smoother.condition(frame, state.workspace, errors, work)
                triangularize(frame[:, 1:])
                _place_points(state, frame[:d, 1 : 1 + d])
                scaled = _place_moves(state, frame[d:], before)
                sums = multiply(state.coefficients, _monomials(scaled))
                if used:
                    moves = transition_statistics(state.ends, state.starts, p, step)
                    for j in range(n_transition):
                        add_to(sums[j], moves[j])
                    flat[TRANSITION] = 1.0
                _average_groups(sums, values)
            if not is_missing(y):
                seen = observation_statistics(y, state.points, p, step)
                for j in range(len(seen)):
                    add_to(values[n_transition + j], seen[j])
                flat[OBSERVATION] = 1.0
            assign(state.coefficients, multiply(values, state.solver))
            _take_means(state, flat[len(flat) - len(values) :])
            return READY if used else OK

        return collect

    def law(self, state: ForwardState, theta: Array) -> StateLaw:
        return KalmanLaw(theta, state.belief, state.start, state.points.shape[:-1])

    def loglik(self, state: ForwardState) -> float:
        return float(state.loglik[0])

    def reporter(self) -> Kernel:
        def report(state: ForwardState, out: Array) -> None:
            write_belief(state.belief, out)

        return report

    def numpy_seconds(self, state: ForwardState) -> float:
        return 3e-4 + 2e-6 * state.starts.size

    def explain(self, state: ForwardState, status: int, parameters: str) -> str:
        return explain_fault(status, parameters) or explain_no_density(parameters)


def _monomials(u: Array) -> Array:
    """Return 1, each component, and each product of two, for every column of ``u``."""
    d = len(u)
    out, row = np.ones(((d + 1) * (d + 2) // 2, u.shape[1])), 1 + d
    for i in range(d):
        assign(out[1 + i], u[i])
        for j in range(i + 1):
            assign(out[row], u[i] * u[j])
            row += 1
    return out


def _last_law(state: ForwardState) -> Array:
    """Return ``[m, L, 0]``, as the smoother's step takes it."""
    d = len(state.root)
    law = np.zeros((d, 1 + 2 * d))
    for i in range(d):
        law[i, 0] = state.belief.mean[i, 0]
        assign(law[i, 1 : 1 + d], state.root[i])
    return law


def _place_points(state: ForwardState, root: Array) -> None:
    points = as_rows(state.points)
    assign(state.root, root)
    multiply_into(state.root, state.design, points)
    for i in range(len(points)):
        for j in range(points.shape[1]):
            points[i, j] += state.belief.mean[i, 0]


def _place_moves(state: ForwardState, back: Array, before: Array) -> Array:
    """Give each point ``2 d`` predecessors with the law ``[μ, J, B]``, and return their ``e``."""
    points, ends, starts = as_rows(state.points), as_rows(state.ends), as_rows(state.starts)
    d, scaled = len(before), np.empty(starts.shape)
    for column in range(starts.shape[1]):
        point, arm = divmod(column, 2 * d)
        reach = math.sqrt(d) if arm < d else -math.sqrt(d)
        for i in range(d):
            value = back[i, 0] + reach * back[i, 1 + d + arm % d]
            for j in range(d):
                value += back[i, 1 + j] * state.design[j, point]
            scaled[i, column], ends[i, column] = value, points[i, point]
        for i in range(d):
            starts[i, column] = before[i, 0]
            for j in range(d):
                starts[i, column] += before[i, 1 + j] * scaled[j, column]
    return scaled


def _average_groups(values: Array, out: Array) -> None:
    size = values.shape[1] // out.shape[1]
    for j in range(len(out)):
        for arm in range(size):
            for point in range(out.shape[1]):
                out[j, point] += values[j, point * size + arm] / size


def _take_means(state: ForwardState, out: Array) -> None:
    """Move each quadratic's mean under the filter from its constant to ``out``."""
    d = len(state.root)
    for k in range(len(out)):
        curved = 0.0
        for i in range(1, d + 1):
            curved += state.coefficients[k, d + i * (i + 1) // 2]
        out[k], state.coefficients[k, 0] = state.coefficients[k, 0] + curved, -curved


def _check_quadratic(probe: Probe, d: int) -> None:
    """Refuse statistics with a third difference along a line of states."""
    owner, x, p, step = type(probe.model).__name__, probe.x, probe.p, probe.step
    if np.prod(probe.state_shape) != d:
        raise ModelError(
            f"{owner}'s matrices have {d} states, but its samplers have another number."
        )
    a = probe.call("sample_transition", x, p, step, probe.rng) - x
    b = np.roll(a, 1, axis=-1)
    values = np.array(
        [
            [
                *probe.call("transition_statistics", x + k * a, x + k * b, p, step),
                *probe.call("observation_statistics", probe.y, x + k * a, p, step),
            ]
            for k in range(4)
        ]
    )
    if (np.abs(np.diff(values, 3, axis=0)) > 1e-8 * np.abs(values).max(axis=0)).any():
        raise ModelError(
            f'smoother="kalman" needs statistics that are quadratic in the states, and {owner}\'s '
            'are not. Use smoother="paris".'
        )
