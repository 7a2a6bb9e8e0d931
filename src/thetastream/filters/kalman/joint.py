"""The step of the extended and unscented filters, over the state and any free parameters together.

With the law ``N(m, L L')``, and ``e`` standard normal:

1. Linearise the transition about that law, as ``a + B e + N(0, Q)``, by ``linearization.py``.
2. Predict: the new law is ``N(a, B B' + Q)``.
3. Linearise the observation about the new law in the same way.
4. Condition ``e`` on ``y`` as the Kalman filter would, and map the result back through ``L``.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices, Kernel, Numeric, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.filters.kalman.filter import kalman_step
from thetastream.filters.kalman.laws import KalmanLaw, NormalLaw
from thetastream.filters.kalman.linearization import Linear, linearizer
from thetastream.filters.kalman.system import checked_matrices, transform_of
from thetastream.filters.particle.parameter_particles import (
    ParameterParticles,
    constrain,
    new_parameter_particles,
    write_point,
)
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.moments import HasMoments, check_moments, moments_of, state_shape
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step, has, varies
from thetastream.models.substeps import before_lead, count_substeps, stepping, substep
from thetastream.models.uneven import check_gaps
from thetastream.models.varying import checked_step, equations_of, explain_fault, fault_in
from thetastream.numerics.arrays import assign, element, is_missing
from thetastream.numerics.linalg import multiply, ridge_cholesky
from thetastream.numerics.state import Record, copied, record
from thetastream.streaming.laws import Ahead, Request, State
from thetastream.streaming.loop import OK
from thetastream.streaming.reader import example

short_loops(__name__)

DIVERGED = 1
_ROUNDING = 1e-14


class Joint(NamedTuple):
    """A normal law of ``d`` states followed by ``f`` unconstrained parameters."""

    mean: Array
    cov: Array
    particle_params: ParameterParticles  # of one particle, for the map to the model's parameters
    drift: Array  # (f, f): the covariance of the parameters' random walk
    opening: gaussian.Belief  # the exact law of the state, for as long as ``start`` is open
    accumulators: Indices
    rule: Record
    scalars: Record
    start: diffuse.Start


def new_joint(
    model: Model, theta: Array, fixed: Iterable[str], data: Batch, rule: Callable[[int], Record]
) -> Joint:
    """Check the model and return the law before any data, with the parameters known exactly.

    ``rule`` gives the sigma points' rule for a number of dimensions.
    """
    space, plan = ParameterSpace(model), stepping(model)
    p, particle_params = space.named(theta), new_parameter_particles(space, theta, fixed, 1)
    f = len(particle_params.z)
    if has(model, HasMoments):
        if model.diffuse:
            raise ModelError(f"{space.owner} is diffuse, so it needs matrices in place of moments.")
        shape = check_moments(model, p, example(data)[1], data.y[0].size)
        check_gaps(model, p, data, ["transition_moments"])
        d, scalar = int(np.prod(shape)), shape == ()
        law = matrices.InitialLaw(np.zeros((d, 1)), np.zeros((d, d)), np.zeros((d, d)))
        start = diffuse.closed_start(d)
    else:
        system = checked_matrices(model, p, data)
        # Free parameters learn nothing while the start is open, and a wide one may never close.
        law = matrices.initial_law(system)
        start = diffuse.start_of(model, system, wide=not f)
        d, scalar = len(law.cov), state_shape(model, p, *example(data)) == ()
    if not all(-d <= row < d for row in plan.accumulators):
        raise ModelError(f"{space.owner}.accumulators names a row beyond its {d} states.")
    return Joint(
        np.concatenate([np.zeros(d), particle_params.z[:, 0]]),
        np.zeros((d + f, d + f)),
        particle_params,
        np.zeros((f, f)),
        gaussian.new_belief(law),
        np.array(plan.accumulators, dtype=np.int64) % d,
        rule(d + f),
        record(
            loglik=0.0,
            loglik_term=0.0,
            inflation=0.0,
            longest=plan.longest,
            lead_time=plan.lead_time,
            scalar_state=scalar,
        ),
        start,
    )


def joint_step(model: Model, state: Joint) -> Kernel:
    """Return the kernel ``advance(joint, y, step, rng, row)``, which leaves ``row`` alone."""
    space = ParameterSpace(model)
    own = moments_of(model, bool(state.scalars[0]["scalar_state"]))
    start, move, observe = (_linearized(moments, space.unpack) for moments in own)
    transform = transform_of(model)
    # A start that has closed never opens again, and the exact step is never called.
    exact = _exact(model, space.unpack) if state.start.counts[diffuse.OPEN] else _unused
    is_varying = varies(model) and not has(model, HasMoments)
    find_fault = _fault_finder(model, space.unpack) if is_varying else _unused

    def advance(joint: Joint, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        s, observed = joint.scalars[0], not is_missing(y)
        term = 0.0
        if is_varying:
            fault: int = find_fault(joint, y, step)
            if fault:
                return fault
        if joint.start.counts[diffuse.OPEN]:
            term = exact(joint, y, step)
        else:
            duration = step.dt
            if step.t == 0:
                duration = s["lead_time"]
                _predict(joint, *start(joint, before_lead(step, duration)))
            elif observed:  # in a gap, no new information would offset the forgetting
                _forget(joint)
            if step.t > 0 or duration > 0.0:
                _reset(joint)
                count = count_substeps(duration, s["longest"], step.time)
                for i in range(count):
                    _predict(joint, *move(joint, substep(step, duration, i, count)))
            if observed:
                z, log_jacobian = transform(y)
                term = _condition(joint, z, *observe(joint, step)) + log_jacobian
        s["loglik_term"] = term
        s["loglik"] += term
        return OK if np.isfinite(term + joint.mean.sum() + joint.cov.sum()) else DIVERGED

    return advance


def write_state(joint: Joint, out: Array) -> None:
    """Write the ``d`` means of the state, and then its ``d`` variances."""
    d = len(joint.opening.cov)
    for i in range(d):
        is_known = not joint.opening.diffuse[i, i] > 0.0
        out[i] = joint.mean[i] if is_known else np.nan
        out[d + i] = joint.cov[i, i] if is_known else np.inf


@dataclass
class JointLaw(NormalLaw):
    """The law of a ``Joint``'s state. Its forecasts allow for the spread of any free parameters."""

    joint: Joint

    def __post_init__(self) -> None:
        self.theta = parameters_at(self.joint.mean, self.joint.particle_params)

    def moments(self) -> State:
        d = len(self.joint.opening.cov)
        write_state(self.joint, out := np.empty(2 * d))
        return State(*(out if self.joint.scalars[0]["scalar_state"] else out.reshape(2, d)))

    def _stays_normal(self, request: Request) -> bool:
        follows_time = request.is_even or has(request.model, HasMoments)
        return super()._stays_normal(request._replace(is_even=follows_time))

    def _normal_ahead(self, request: Request) -> Iterator[Ahead]:
        model, joint = request.model, copied(self.joint)
        if joint.start.counts[diffuse.OPEN]:
            yield from KalmanLaw(self.theta, joint.opening, joint.start, self.shape).ahead(request)
            return
        advance, own = joint_step(model, joint), moments_of(model, self.shape == ())
        observe = _linearized(own.observation, ParameterSpace(model).unpack)
        p, sizes = (
            ParameterSpace(model).named(self.theta),
            (len(joint.opening.cov), math.prod(request.shape)),
        )
        for step in request.steps:
            if varies(model) and not has(model, HasMoments):
                checked_step(model, p, step, True, sizes)
            _forget(joint)
            advance(joint, np.nan, step, None, np.empty(0))
            mean, slopes, cov = observe(joint, step)[1]
            var = (slopes**2).sum(axis=1) + np.diag(cov)
            yield Ahead.normal(mean, var, JointLaw(joint).moments(), request)

    def _sample(self, rng: Rng, n: int) -> tuple[Array, Array]:
        joint, d = self.joint, len(self.joint.opening.cov)
        noise = ridge_cholesky(joint.cov) @ rng.standard_normal((len(joint.mean), n))
        points = joint.mean[:, None] + noise
        if not len(joint.drift):
            return self.theta, points
        theta = np.repeat(self.theta[:, None], n, axis=1)
        constrain(joint.particle_params._replace(z=points[d:], theta=theta))
        return theta, points[:d]


def parameters_at(point: Array, particle_params: ParameterParticles) -> Array:
    """Return all the model's parameters at a point of the joint space."""
    theta = np.empty(len(particle_params.theta))
    write_point(particle_params, point[len(point) - len(particle_params.z) :], theta)
    return theta


def _linearized(moments: Kernel, unpack: Kernel) -> Kernel:
    def at(point: Array, particle_params: ParameterParticles, step: Step) -> Numeric:
        p = unpack(parameters_at(point, particle_params), particle_params.constants)
        return moments(point[: len(point) - len(particle_params.z)], p, step)

    linearize = linearizer(at)

    def run(joint: Joint, step: Step) -> tuple[Array, Linear]:
        factor = ridge_cholesky(joint.cov)
        return factor, linearize(joint.mean, factor, joint.rule, joint.particle_params, step)

    return run


def _predict(joint: Joint, factor: Array, linear: Linear) -> None:
    """Replace the states by their successors; the parameters stay as they are."""
    d = len(linear.mean)
    assign(joint.mean[:d], linear.mean)
    assign(factor[:d], linear.slopes)
    assign(joint.cov, multiply(factor, factor.T.copy()))
    for i in range(d):
        for j in range(d):
            joint.cov[i, j] += linear.cov[i, j]


def _condition(joint: Joint, y: Numeric, factor: Array, linear: Linear) -> float:
    """Condition the standard normal vector behind the law on ``y``, and map the result back."""
    n, data = len(factor), np.empty((len(linear.mean), 1))
    for i in range(len(data)):
        data[i, 0] = element(y, i) - linear.mean[i]
    if not np.isfinite(linear.mean.sum()):
        return np.nan  # conditioning would take a NaN innovation for a missing value
    belief = gaussian.Belief(np.zeros((n, 1)), np.eye(n), np.zeros((n, n)), np.zeros((n + 2, n)))
    log_density = gaussian.condition(belief, gaussian.Evidence(data, linear.slopes, linear.cov))
    change = multiply(factor, belief.mean)
    for i in range(n):
        joint.mean[i] += change[i, 0]
        belief.cov[i, i] += _ROUNDING * (n - 1)
    root = multiply(factor, ridge_cholesky(belief.cov))
    assign(joint.cov, multiply(root, root.T.copy()))
    return log_density


def _forget(joint: Joint) -> None:
    """Inflate the parameters' covariance: ``P = P / forgetting + drift``."""
    f = len(joint.drift)
    d = len(joint.cov) - f
    for i in range(f):
        for j in range(f):
            lost = joint.scalars[0]["inflation"] * joint.cov[d + i, d + j]
            joint.cov[d + i, d + j] += lost + joint.drift[i, j]


def _reset(joint: Joint) -> None:
    """Set the accumulators to zero, with no variance."""
    for row in joint.accumulators:
        joint.mean[row] = 0.0
        for j in range(len(joint.mean)):
            joint.cov[row, j] = joint.cov[j, row] = 0.0


def _exact(model: Model, unpack: Kernel) -> Kernel:
    """Return Kalman's own step, at the parameters' mean: no points can span a diffuse law."""
    equations = equations_of(model)
    predict_and_observe = kalman_step(transform_of(model), True, varies(model))

    def exact(joint: Joint, y: Numeric, step: Step) -> float:
        belief, d = joint.opening, len(joint.opening.cov)
        theta = parameters_at(joint.mean, joint.particle_params)
        transition, observation = equations(unpack(theta, joint.particle_params.constants), step)
        workspace = gaussian.new_evidence(len(observation.matrix), d)
        log_density, log_jacobian = predict_and_observe(
            belief, joint.start, transition, observation, y, step, step.t == 0, workspace
        )
        for i in range(d):
            joint.mean[i] = belief.mean[i, 0]
            assign(joint.cov[i][:d], belief.cov[i])
        return float(log_density + log_jacobian)

    return exact


def _fault_finder(model: Model, unpack: Kernel) -> Kernel:
    equations = equations_of(model)

    def find_fault(joint: Joint, y: Numeric, step: Step) -> int:
        theta = parameters_at(joint.mean, joint.particle_params)
        transition, observation = equations(unpack(theta, joint.particle_params.constants), step)
        return fault_in(transition, observation, len(joint.opening.cov), y, step)

    return find_fault


def _unused(joint: Joint, y: Numeric, step: Step) -> int:
    return 0


def numpy_seconds(joint: Joint) -> float:
    """Return a rough cost of one step on NumPy."""
    return 1e-4 * (1 + len(joint.mean)) * (1 + len(joint.drift))


def explain_failure(status: int, parameters: str) -> str:
    """Say why a step has failed."""
    return explain_fault(status, parameters) or (
        f"its mean or variance is no longer finite, or its predictive variance is not positive, "
        f"under {parameters}. A Gaussian approximation can diverge: check that observation and "
        "the model's moments, or use a particle method."
    )
