"""The sufficient statistics and Q of ``LinearGaussian``.

Each equation is a regression, whose statistics are the second moments of its two sides. Matrices
that vary have such statistics only if all that varies is known, as regressors are: no entry may
depend on both the step and the parameters, and no covariance on the step. The known entries' part
of the mean is then taken off the left-hand side, and what remains is the same at every step.
"""

import functools
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params
from thetastream.models.algebra import gaussian_terms as terms
from thetastream.models.base import Model
from thetastream.models.builtin.linear_needs import trial_steps, trial_values
from thetastream.models.examples import attempt
from thetastream.models.matrices import (
    Equation,
    Matrices,
    observation_equation,
    transition_equation,
)
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step, varies
from thetastream.models.statistics import Statistics
from thetastream.models.varying import first_system_of, system_of

NO_STATISTICS = (
    "Matrices that vary have sufficient statistics only if no entry depends on both the step and "
    "the parameters, no covariance depends on the step, and n_covariates is known. ts.fit and "
    "OnlineMLE need none."
)


class _Regression(NamedTuple):
    """Kernels for one equation."""

    left: Kernel  # (target, source, p, step) -> the target less its known part
    right: Kernel  # (system) -> the equation without its known entries


def statistics_of(model: Model, m: int) -> list[Kernel]:
    """Return a model's three statistics and its Q, or nothing if it has no such statistics."""
    system, k, diffuse = system_of(model), model.n_covariates, model.diffuse
    parts = (terms.first_equation, transition_equation, observation_equation)
    found = [_Regression(_whole, part) for part in parts]
    if varies(model):
        tried = attempt(lambda: [_separated(model, part) for part in parts])
        if tried is None or k is None:
            return []
        found = tried
    (first_left, first), (move_left, move), (seen_left, seen) = found
    usual = _usual(model)

    def initial_statistics(x: Array, p: Params, step: Step) -> Array:
        target = x if diffuse else first_left(x, x[:0], p, step)
        return terms.second_moments(target, np.zeros((len(x), len(x))), x[:0], step.u[:0])

    def transition_statistics(x_next: Array, x: Array, p: Params, step: Step) -> Array:
        target = move_left(x_next, x, p, step)
        return terms.second_moments(target, np.zeros((len(x), len(x))), x, step.u)

    def observation_statistics(y: Numeric, x: Array, p: Params, step: Step) -> Array:
        # Missing components join the hidden data, so their moments are taken at the current p.
        target = terms.repeated(y, m, x.shape[1])
        _, mean, cov = terms.condition(observation_equation(system(p, step)), target, x, step.u)
        return terms.second_moments(seen_left(mean, x, p, step), cov, x, step.u)

    def expected_loglik(s: Statistics, p: Params) -> float:
        matrices = usual(p)
        total = terms.expected_loglik(move(matrices), s.transition, s.n_transition)
        total += terms.expected_loglik(seen(matrices), s.observation, s.n_observation)
        if s.n_initial > 0.0 and not diffuse:
            total += terms.expected_loglik(first(matrices), s.initial, s.n_initial)
        return total

    return [initial_statistics, transition_statistics, observation_statistics, expected_loglik]


def _whole(target: Array, source: Array, p: Params, step: Step) -> Array:
    return target


def _usual(model: Model) -> Kernel:
    """Return the kernel from ``p`` to the matrices of any one step."""
    own, k = vars(model)["matrices"], model.n_covariates or 0

    def at_a_step(p: Params) -> Matrices:
        system: Matrices = own(p, Step(1, 1.0, np.ones(k), 1.0))
        return system

    return at_a_step if varies(model) else own


def _separated(model: Model, equation_of: Kernel) -> _Regression:
    """Find an equation's known entries by trial. Raise if it cannot be split so."""
    is_first, space = equation_of is terms.first_equation, ParameterSpace(model)
    system, usual = (first_system_of if is_first else system_of)(model), _usual(model)
    theta, other = trial_values(space), trial_values(space, -1.5)
    unpack, constants = space.unpack, space.constants

    def at_both(step: Step) -> list[Equation]:
        return [equation_of(system(space.named(values), step)) for values in (theta, other)]

    first, *later = trial_steps(model.n_covariates or 0)
    steps = [first] if is_first else [s for s in later if attempt(functools.partial(at_both, s))]
    pairs = list(map(at_both, steps))
    known = Equation._make(1.0 * np.all([a[i] == b[i] for a, b in pairs], axis=0) for i in range(4))

    def left(target: Array, source: Array, p: Params, step: Step) -> Array:
        own = equation_of(system(p, step))
        elsewhere = equation_of(system(unpack(theta.copy(), constants.copy()), step))
        at_any_step = equation_of(usual(p))
        # The trial saw a few steps only, so each one is checked.
        if not (
            _is_mix(own.matrix, known.matrix, elsewhere.matrix, at_any_step.matrix)
            and _is_mix(own.offset, known.offset, elsewhere.offset, at_any_step.offset)
            and _is_mix(own.input, known.input, elsewhere.input, at_any_step.input)
            and _is_mix(own.cov, np.zeros(own.cov.shape), elsewhere.cov, at_any_step.cov)
        ):
            raise ValueError(NO_STATISTICS)
        return target - terms.predict(_kept(own, known, 1.0), source, step.u)

    def right(matrices: Matrices) -> Equation:
        return _kept(equation_of(matrices), known, 0.0)

    for step, (equation, _) in zip(steps, pairs) if not (is_first and model.diffuse) else ():
        rows, d = equation.matrix.shape
        left(np.zeros((rows, 1)), np.zeros((d, 1)), space.named(other), step)
    return _Regression(left, right)


def _is_mix(values: Array, mask: Array, chosen: Array, others: Array) -> bool:
    """Tell whether a matrix equals ``chosen`` where the mask is 1, and ``others`` elsewhere."""
    if not values.shape == mask.shape == chosen.shape == others.shape:
        return False
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            right = chosen[i, j] if mask[i, j] else others[i, j]
            if not abs(values[i, j] - right) <= 1e-9 * abs(right):
                return False
    return True


def _kept(equation: Equation, known: Equation, flag: float) -> Equation:
    """Zero, in place, the entries of the mean whose flag in ``known`` is not ``flag``."""
    _keep(equation.matrix, known.matrix, flag)
    _keep(equation.offset, known.offset, flag)
    _keep(equation.input, known.input, flag)
    return equation


def _keep(values: Array, mask: Array, flag: float) -> None:
    for i in range(mask.shape[0]):
        for j in range(mask.shape[1]):
            values[i, j] = values[i, j] if mask[i, j] == flag else 0.0
