"""Many Kalman filters, each with its own parameters, that take their steps together.

Every member takes ``kalman_step``. On NumPy a loop over thousands of members would be too slow, so
once no start is open, ``ordinary_steps`` does the same algebra with the members along an axis.
"""

from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Rng
from thetastream.backend.forms import hot_loop, loop_form, short_loops
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.filters.kalman.filter import kalman_step, step_for
from thetastream.filters.kalman.system import equation_of, loader, transform_of, untransformed
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.matrices import Equation, Matrices
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import varies
from thetastream.models.step import Step, arriving, departing
from thetastream.models.varying import first_system_of
from thetastream.numerics.arrays import add_to, assign, is_missing, store
from thetastream.numerics.linalg import LOG_2PI
from thetastream.streaming.loop import OK

short_loops(__name__)

# Past this ratio of an innovation's variance to the noise's, an update needs ``condition``'s care.
_STEEP = 1e7


class Members(NamedTuple):
    """The parts of a Kalman filter, each stacked along a first axis."""

    transition: Equation
    observation: Equation
    belief: gaussian.Belief
    start: diffuse.Start
    past: Array  # the log-likelihood before the latest step
    terms: Array  # and that step's part; NaN for a member that has no density


class KalmanBank(NamedTuple):
    thetas: Array  # (b, k)
    constants: Array
    members: Members
    workspace: gaussian.Evidence


def blank_members(system: Matrices, b: int, may_open: bool) -> Members:
    """Return room for ``b`` filters of systems like this one. The first step fills it."""
    belief = gaussian.new_belief(matrices.initial_law(system))
    parts: tuple[Any, ...] = (
        matrices.transition_equation(system),
        matrices.observation_equation(system),
        belief,
        diffuse.closed_start(len(belief.cov) if may_open else 0),
    )
    stacks = [type(p)(*(np.zeros((b, *a.shape), a.dtype) for a in p)) for p in parts]
    return Members._make([*stacks, np.zeros(b), np.zeros(b)])


def bank_step(model: Model) -> Kernel:
    """Return the kernel that takes every member past one observation. It never fails."""
    first_system, unpack = first_system_of(model), ParameterSpace(model).unpack
    transform, may_open, is_varying = transform_of(model), diffuse.may_open(model), varies(model)
    any_step, new_start, load = step_for(model), diffuse.starter(model), loader(model)

    def advance(bank: KalmanBank, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        members, is_first = bank.members, step.t == 0
        terms = members.terms
        add_to(members.past, terms)
        for b in range(len(terms) if is_first or is_varying else 0):
            p = unpack(bank.thetas[b], bank.constants)
            transition = equation_of(members.transition, b)
            observation = equation_of(members.observation, b)
            if load(transition, observation, p, y, step) != OK:
                members.past[b] = np.nan
            if is_first:
                law = matrices.initial_law(first_system(p, step))
                store(members.belief.mean, b, law.mean)
                store(members.belief.cov, b, law.cov)
                if may_open:
                    _store_start(members.start, b, new_start(law, transition, observation, True))
        if may_open and members.start.counts[:, diffuse.OPEN].sum() > 0:
            for b in range(len(terms)):
                log_density, log_jacobian = any_step(
                    belief_of(members.belief, b),
                    start_of(members.start, b),
                    equation_of(members.transition, b),
                    equation_of(members.observation, b),
                    y,
                    step,
                    is_first,
                    bank.workspace,
                )
                terms[b] = log_density + log_jacobian
        elif is_missing(y):
            ordinary_steps(members, y, 0.0, step, bank.workspace)
        else:
            z, log_jacobian = transform(y)
            ordinary_steps(members, z, log_jacobian, step, bank.workspace)
        for b in range(len(terms) if is_varying else 0):
            if np.isnan(members.past[b]):  # its matrices have been invalid
                terms[b] = np.nan
        return OK

    return advance


_plain_step = kalman_step(untransformed, False)


def ordinary_steps(
    members: Members,
    z: Numeric,
    log_jacobian: float,
    step: Step,
    workspace: gaussian.Evidence,
) -> None:
    """Take members whose starts are closed past the transformed observation ``z``."""
    transition, observation, belief = members[:3]
    mean, cov, z = belief.mean, belief.cov, np.atleast_1d(z)
    times = np.multiply if cov.shape[1] == 1 else np.matmul
    if step.t > 0:
        mean = times(transition.matrix, mean) + _shifts(transition, departing(step).u)
        turned = np.ascontiguousarray(transition.matrix.transpose(0, 2, 1))
        cov = times(times(transition.matrix, cov), turned) + transition.cov
        if cov.shape[1] > 1:
            cov = 0.5 * (cov + cov.transpose(0, 2, 1))
    terms, is_plain = np.full(len(cov), log_jacobian), np.ones(len(cov), bool)
    errors = z[:, None] - _shifts(observation, arriving(step).u)
    rows, noise = observation.matrix, observation.cov
    for k in np.flatnonzero(z == z):
        row, own = rows[:, k : k + 1], noise[:, k : k + 1, k : k + 1]
        spread = times(row, cov)
        variance = np.einsum("bij,bij->b", spread, row)[:, None, None] + own
        error = errors[:, k : k + 1] - times(row, mean)
        gain = spread.transpose(0, 2, 1) / variance
        terms -= 0.5 * (LOG_2PI + np.log(variance) + error * error / variance)[:, 0, 0]
        if cov.shape[1] == 1:
            mean, cov = mean + gain * error, cov * (own / variance)
            is_plain &= (variance > 0.0)[:, 0, 0]
        else:
            after = cov - gain * spread
            # A noiseless component is no trouble while its variance is far above rounding.
            size = np.einsum("bi,bi,bii->b", row[:, 0], row[:, 0], cov)[:, None, None]
            is_plain &= (size < _STEEP * np.where(own == 0.0, variance, own))[:, 0, 0]
            mean, cov = mean + gain * error, after
        if noise[:, k + 1 :, k].any():
            slopes = np.where(own > 0.0, noise[:, :, k : k + 1] / own, 0.0)
            errors, rows = errors - slopes * errors[:, k : k + 1], rows - slopes * row
            noise = noise - slopes * noise[:, k : k + 1]
    for b in np.flatnonzero(~is_plain & (terms == terms)).tolist():
        terms[b] = _ordinary_step(members, b, z, step, workspace) + log_jacobian
        mean[b], cov[b] = belief.mean[b], belief.cov[b]
    belief.mean[...], belief.cov[...], members.terms[...] = mean, cov, terms


@loop_form(ordinary_steps)
@hot_loop
def _ordinary_steps(
    members: Members,
    z: Numeric,
    log_jacobian: float,
    step: Step,
    workspace: gaussian.Evidence,
) -> None:
    for b in range(len(members.terms)):
        members.terms[b] = _ordinary_step(members, b, z, step, workspace) + log_jacobian


def _ordinary_step(
    members: Members, b: int, z: Numeric, step: Step, workspace: gaussian.Evidence
) -> float:
    transition, observation = (
        equation_of(members.transition, b),
        equation_of(members.observation, b),
    )
    belief, first = belief_of(members.belief, b), step.t == 0
    term: float = _plain_step(belief, None, transition, observation, z, step, first, workspace)[0]
    return term


def _shifts(stack: Equation, u: Array) -> Array:
    k = stack.input.shape[2]
    return stack.offset + np.einsum("bik,k->bi", stack.input, u)[..., None] if k else stack.offset


def belief_of(stack: gaussian.Belief, b: int) -> gaussian.Belief:
    """Return a view of one member's belief."""
    return gaussian.Belief(stack.mean[b], stack.cov[b], stack.diffuse[b], stack.scratch[b])


def start_of(stack: diffuse.Start, b: int) -> diffuse.Start:
    """Return a view of one member's start."""
    mean, cov, peak, triangle, variances, directions, counts = stack
    return diffuse.Start(
        mean[b], cov[b], peak[b], triangle[b], variances[b], directions[b], counts[b]
    )


def _store_start(stack: diffuse.Start, b: int, start: diffuse.Start) -> None:
    """Store a new start, whose peaks and triangle are still zero."""
    store(stack.mean, b, start.mean)
    store(stack.cov, b, start.cov)
    store(stack.variances, b, start.variances)
    store(stack.directions, b, start.directions)
    assign(stack.counts[b], start.counts)
