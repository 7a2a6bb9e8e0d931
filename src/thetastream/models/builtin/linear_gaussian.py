"""A multivariate linear-Gaussian model, built from a user's function of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.errors import ModelError
from thetastream.models.algebra import gaussian_terms as terms
from thetastream.models.base import Model
from thetastream.models.domains import Interval
from thetastream.models.matrices import (
    Equation,
    Matrices,
    check_shapes,
    initial_law,
    observation_equation,
    transition_equation,
)
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step
from thetastream.models.statistics import Statistics
from thetastream.numerics.arrays import assign, length


class LinearGaussian(Model):
    """Any time-invariant linear-Gaussian model, with optional inputs.

    States are always vectors, so filtered means are ``(T, d)``. Inputs are passed with the data
    as ``covariates``. Q has no closed-form maximiser here, so EM maximises it numerically, and
    needs both noise covariances to be positive definite. A model with diffuse states is for the
    Kalman filter only.

    Parameters
    ----------
    matrices
        A function from ``p``, whose fields are floats, to :class:`Matrices`.
    parameters
        Each parameter's name and domain.
    constants
        Known numbers or arrays to put on ``p``.
    state_names
        A name for each component of the state, for frames and plots.

    Examples
    --------
    >>> import numpy as np
    >>> import thetastream as ts
    >>> def trend(p):
    ...     return ts.models.Matrices(
    ...         transition=np.array([[1.0, 1.0], [0.0, 1.0]]),
    ...         transition_cov=np.diag(np.array([0.0, p.sigma_slope**2])),
    ...         observation=np.array([[1.0, 0.0]]),
    ...         observation_cov=p.sigma_y**2,
    ...         diffuse=np.array([True, True]),
    ...     )
    >>> domains = {"sigma_slope": ts.Positive(), "sigma_y": ts.Positive()}
    >>> model = ts.models.LinearGaussian(trend, domains)
    >>> ts.filters.Kalman(model, {"sigma_slope": 0.1, "sigma_y": 1.0}).run([1, 3, 5]).mean[-1]
    array([5., 2.])
    """

    def __init__(
        self,
        matrices: Callable[[Params], Matrices],
        parameters: Mapping[str, Interval],
        *,
        constants: Mapping[str, Numeric] | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(matrices):
            raise ModelError("matrices must be a function from p to ts.models.Matrices.")
        self.matrices, self.parameters, self.constants = matrices, parameters, constants or {}
        if state_names is not None:
            self.state_names = state_names
        space = ParameterSpace(self)
        with np.errstate(all="ignore"):
            example = matrices(space.named(space.centre()))
        d, self.observation_size, self.n_covariates = check_shapes(example, "LinearGaussian")
        self.diffuse = bool(np.any(example.diffuse))
        vars(self).update(_samplers(matrices, space.select, d, self.observation_size))
        vars(self).update(_densities(matrices, space.select, self.observation_size))
        vars(self).update(_statistics(matrices, self.observation_size, self.diffuse))

    def __reduce__(self) -> tuple[Any, ...]:
        # The generated functions are closures, which cannot be pickled but can be rebuilt.
        return _rebuild, (type(self), *self._arguments)


def _rebuild(cls: type[Model], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
    return cls(*args, **kwargs)


def _first_equation(m: Matrices) -> Equation:
    return terms.as_equation(initial_law(m))


def _by_particle(matrices: Kernel, select: Kernel, equation_of: Kernel, apply: Kernel) -> Kernel:
    """Return a kernel that applies an equation to all particles, or to each with its own ``p``."""

    def run(source: Array, other: Array, p: Params, u: Array, rows: int) -> Array:
        n, n_groups = other.shape[1], length(p[0])
        width = n // n_groups
        out = np.empty((rows, n))
        for group in range(n_groups):
            a, b = group * width, (group + 1) * width
            equation = equation_of(matrices(select(p, group)))
            part = apply(equation, source[:, a:b].copy(), u, other[:, a:b].copy())
            for i in range(rows):
                assign(out[i][a:b], part[i])
        return out

    return run


def _samplers(matrices: Kernel, select: Kernel, d: int, m: int) -> dict[str, Kernel]:
    first = _by_particle(matrices, select, _first_equation, terms.sample)
    move = _by_particle(matrices, select, transition_equation, terms.sample)
    observe = _by_particle(matrices, select, observation_equation, terms.sample)

    def sample_initial(n: int, p: Params, step: Step, rng: Rng) -> Numeric:
        return first(np.empty((0, n)), rng.standard_normal((d, n)), p, step.u, d)

    def sample_transition(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
        return move(x, rng.standard_normal(x.shape), p, step.u, d)

    def sample_observation(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
        return observe(x, rng.standard_normal((m, x.shape[1])), p, step.u, m)

    return _named(sample_initial, sample_transition, sample_observation)


def _log_density(equation: Equation, source: Array, u: Array, target: Array) -> Array:
    return terms.condition(equation, target, source, u)[0].reshape((1, target.shape[1]))


def _densities(matrices: Kernel, select: Kernel, m: int) -> dict[str, Kernel]:
    first = _by_particle(matrices, select, _first_equation, _log_density)
    move = _by_particle(matrices, select, transition_equation, _log_density)
    observe = _by_particle(matrices, select, observation_equation, _log_density)

    def log_initial(x: Array, p: Params, step: Step) -> Numeric:
        return first(x[:0], x, p, step.u, 1)[0]

    def log_transition(x_next: Array, x: Array, p: Params, step: Step) -> Numeric:
        return move(x, x_next, p, step.u, 1)[0]

    def log_observation(y: Numeric, x: Array, p: Params, step: Step) -> Numeric:
        return observe(x, terms.repeated(y, m, x.shape[1]), p, step.u, 1)[0]

    return _named(log_initial, log_transition, log_observation)


def _statistics(matrices: Kernel, m: int, diffuse: bool) -> dict[str, Kernel]:
    def initial_statistics(x: Array, p: Params, step: Step) -> Array:
        return terms.second_moments(x, np.zeros((len(x), len(x))), x[:0], step.u[:0])

    def transition_statistics(x_next: Array, x: Array, p: Params, step: Step) -> Array:
        return terms.second_moments(x_next, np.zeros((len(x), len(x))), x, step.u)

    def observation_statistics(y: Numeric, x: Array, p: Params, step: Step) -> Array:
        # Missing components join the hidden data, so their moments are taken at the current p.
        target = terms.repeated(y, m, x.shape[1])
        _, mean, cov = terms.condition(observation_equation(matrices(p)), target, x, step.u)
        return terms.second_moments(mean, cov, x, step.u)

    def expected_loglik(s: Statistics, p: Params) -> float:
        system = matrices(p)
        total = terms.expected_loglik(transition_equation(system), s.transition, s.n_transition)
        total += terms.expected_loglik(observation_equation(system), s.observation, s.n_observation)
        if s.n_initial > 0.0 and not diffuse:
            total += terms.expected_loglik(_first_equation(system), s.initial, s.n_initial)
        return total

    return _named(
        initial_statistics, transition_statistics, observation_statistics, expected_loglik
    )


def _named(*functions: Kernel) -> dict[str, Kernel]:
    return {function.__name__: function for function in functions}
