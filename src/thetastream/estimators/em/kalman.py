"""Exact statistics of a linear-Gaussian model, by forward smoothing.

Given the present state ``x``, the expected sum of past statistics is a quadratic ``T(x)``. It is
carried forward through its values at just enough points to determine it, so the model's own
statistics serve, whatever their layout. At each observation:

1. Take the Kalman step, and place the points about the filtered mean.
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
from thetastream.estimators.em.parts import READY, Source
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.filters.kalman.filter import NO_DENSITY, explain_no_density, kalman_step
from thetastream.filters.kalman.system import checked_matrices, transform_of
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.probing import Probe
from thetastream.models.protocols import IsLinearGaussian, Step, function, require
from thetastream.models.statistics import OBSERVATION, TRANSITION, Layout
from thetastream.numerics.arrays import add_to, as_rows, assign, is_missing
from thetastream.numerics.linalg import multiply, square_root
from thetastream.numerics.state import Record
from thetastream.streaming.loop import OK

short_loops(__name__)


class ForwardState(NamedTuple):
    belief: gaussian.Belief
    workspace: gaussian.Evidence
    # Each statistic's quadratic, in the state less its filtered mean and over ``widths``.
    coefficients: Array
    widths: Array
    design: Array  # (d, number of coefficients): the points, in those units
    solver: Array  # from values at the points to coefficients
    # Shaped like particles: the points, and the moves that end at them.
    points: Array
    ends: Array
    starts: Array
    scalars: Record
    start: diffuse.Start


class ForwardKalman(Source):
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
            np.ones(d),
            design,
            np.ascontiguousarray(np.linalg.inv(_monomials(design))),
            np.zeros((*probe.state_shape, n)),
            np.zeros((*probe.state_shape, 2 * d * n)),
            np.zeros((*probe.state_shape, 2 * d * n)),
            new_gap(self.longest_gap),
            diffuse.start_of(system, diffuse.may_open(self.model), wide=False),
        )

    def kernel(self, layout: Layout) -> Kernel:
        system_at = function(self.model, "matrices")
        predict_and_observe = kalman_step(transform_of(self.model), diffuse.may_open(self.model))
        transition_statistics = function(self.model, "transition_statistics")
        observation_statistics = function(self.model, "observation_statistics")
        n_transition = layout.transition

        def collect(
            state: ForwardState, y: Numeric, p: Params, step: Step, rng: Rng, flat: Array
        ) -> int:
            system, belief = system_at(p), state.belief
            transition = matrices.transition_equation(system)
            has_past = step.t > 0 and not state.start.counts[diffuse.OPEN]
            mean, cov, widths = belief.mean.copy(), belief.cov.copy(), state.widths.copy()
            observation = matrices.observation_equation(system)
            log_density, _ = predict_and_observe(
                belief,
                state.start,
                transition,
                observation,
                y,
                step.u,
                step.t == 0,
                state.workspace,
            )
            if np.isnan(log_density):
                return NO_DENSITY
            if state.start.counts[diffuse.OPEN]:
                return OK
            used, values = near_observation(state.scalars, y), np.zeros(state.coefficients.shape)
            _place_points(state)
            if has_past:
                scaled = _place_moves(state, transition, mean, cov, step.u, widths)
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

    def numpy_seconds(self, state: ForwardState) -> float:
        return 3e-4 + 2e-6 * state.starts.size

    def explain(self, state: ForwardState, status: int, parameters: str) -> str:
        return explain_no_density(parameters)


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


def _place_points(state: ForwardState) -> None:
    points = as_rows(state.points)
    for i in range(len(points)):
        if state.belief.cov[i, i] > 0.0:
            state.widths[i] = math.sqrt(state.belief.cov[i, i])
        assign(points[i], state.belief.mean[i, 0] + state.widths[i] * state.design[i])


def _place_moves(
    state: ForwardState,
    transition: matrices.Equation,
    mean: Array,
    cov: Array,
    u: Array,
    widths: Array,
) -> Array:
    """Give each point ``2 d`` predecessors with the backward kernel's mean and covariance.

    Returns them in the units of the previous step's quadratic.
    """
    gain, spread, _, _ = gaussian.backward_kernel(cov, transition)
    points, ends, starts = as_rows(state.points), as_rows(state.ends), as_rows(state.starts)
    d, root, scaled = len(cov), square_root(spread), np.empty(starts.shape)
    predicted = multiply(transition.matrix, mean)
    for i in range(d):
        predicted[i, 0] += matrices.shift(transition, u, i)
    for column in range(starts.shape[1]):
        point, arm = divmod(column, 2 * d)
        for i in range(d):
            shift = math.sqrt(d) * (root[i, arm] if arm < d else -root[i, arm - d])
            for j in range(d):
                shift += gain[i, j] * (points[j, point] - predicted[j, 0])
            ends[i, column], starts[i, column] = points[i, point], mean[i, 0] + shift
            scaled[i, column] = shift / widths[i]
    return scaled


def _average_groups(values: Array, out: Array) -> None:
    size = values.shape[1] // out.shape[1]
    for j in range(len(out)):
        for arm in range(size):
            for point in range(out.shape[1]):
                out[j, point] += values[j, point * size + arm] / size


def _take_means(state: ForwardState, out: Array) -> None:
    """Move each quadratic's mean under the filter from its constant to ``out``."""
    d, cov, widths = len(state.widths), state.belief.cov, state.widths
    for k in range(len(out)):
        curved, row = 0.0, 1 + d
        for i in range(d):
            for j in range(i + 1):
                curved += state.coefficients[k, row] * cov[i, j] / (widths[i] * widths[j])
                row += 1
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
