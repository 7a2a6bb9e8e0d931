"""A multivariate linear-Gaussian model, built from a user's function of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from thetastream._options import one_of, whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.errors import ModelError
from thetastream.models.algebra import gaussian_terms as terms
from thetastream.models.base import Model
from thetastream.models.builtin.linear_needs import needs_of
from thetastream.models.builtin.linear_statistics import NO_STATISTICS, statistics_of
from thetastream.models.domains import Domain
from thetastream.models.matrices import (
    Equation,
    Matrices,
    as_matrix,
    observation_equation,
    transition_equation,
)
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step, varies
from thetastream.models.varying import MISSHAPEN, fault_of, first_system_of, system_of
from thetastream.numerics.arrays import assign


class LinearGaussian(Model):
    """Any linear-Gaussian model, with optional inputs, and with matrices that may vary.

    States are always vectors, so filtered means are ``(T, d)``. Inputs are passed with the data
    as ``covariates``. Q has no closed-form maximiser here, so EM maximises it numerically, and
    needs both noise covariances to be positive definite. It takes matrices that vary only if what
    varies is free of the parameters, as regressors are. A model with diffuse states has no
    particle methods.

    Parameters
    ----------
    matrices
        A function from ``p``, whose fields are floats, to :class:`Matrices`. If it takes ``(p,
        step)``, it gives the transition into that :class:`Step`, and its observation.
    parameters
        Each parameter's name and domain.
    constants
        Known numbers or arrays to put on ``p``.
    state_names
        A name for each component of the state, for frames and plots.
    uneven_times
        Whether ``times`` may be unevenly spaced. None means that they may if ``matrices`` reads
        ``step.dt``.
    n_covariates
        The length of ``step.u``. None finds it by trying ``matrices``, or takes it from the data
        if several lengths make sense.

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

    A regression whose coefficient drifts:

    >>> def drifting(p, step):
    ...     return ts.models.Matrices(1.0, p.sigma**2, step.u[0], 1.0, diffuse=True)
    >>> model = ts.models.LinearGaussian(drifting, {"sigma": ts.Positive()})
    >>> ts.filters.Kalman(model, {"sigma": 0.1}).run([0, 6, 3], covariates=[0, 2, 1]).mean.ravel()
    array([nan,  3.,  3.])
    """

    _reasons: ClassVar = {"expected_loglik": NO_STATISTICS}

    def __init__(
        self,
        matrices: Callable[..., Matrices],
        parameters: Mapping[str, Domain],
        *,
        constants: Mapping[str, Numeric] | None = None,
        state_names: Sequence[str] | None = None,
        uneven_times: bool | None = None,
        n_covariates: int | None = None,
    ) -> None:
        if not callable(matrices):
            raise ModelError(
                "matrices must be a function from p, or p and step, to ts.models.Matrices."
            )
        self.matrices, self.parameters, self.constants = matrices, parameters, constants or {}
        if state_names is not None:
            self.state_names = state_names
        space = ParameterSpace(self)
        if n_covariates is not None:
            n_covariates = whole_number("n_covariates", n_covariates, 0)
        one_of("uneven_times", uneven_times, (None, True, False))
        found = needs_of(self, n_covariates)
        self.n_covariates, self.diffuse = found.n_covariates, found.is_diffuse
        self.observation_size = m = found.m
        self.uneven_times = found.reads_dt if uneven_times is None else uneven_times
        vars(self).update(_samplers(self, space, found.d, m))
        vars(self).update(_densities(self, space, m))
        vars(self).update(_named(*statistics_of(self, m)))

    def __reduce__(self) -> tuple[Any, ...]:
        # The generated functions are closures, which cannot be pickled but can be rebuilt.
        return _rebuild, (type(self), *self._arguments)


def _rebuild(cls: type[Model], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
    return cls(*args, **kwargs)


def _by_particle(model: Model, space: ParameterSpace, equation_of: Kernel, apply: Kernel) -> Kernel:
    """Return a kernel that applies an equation to all particles, or to each with its own ``p``."""
    system = (first_system_of if equation_of is terms.first_equation else system_of)(model)
    select, count, is_varying = space.select, space.count, varies(model)
    moves = equation_of is transition_equation

    def run(source: Array, other: Array, p: Params, step: Step, rows: int) -> Array:
        n, n_groups = other.shape[1], count(p)
        width = n // n_groups
        out = np.empty((rows, n))
        for group in range(n_groups):
            a, b = group * width, (group + 1) * width
            equation = equation_of(system(select(p, group), step))
            if is_varying:
                _spoil_if_invalid(equation, len(other), len(source), len(step.u), moves)
            part = apply(equation, source[:, a:b].copy(), step.u, other[:, a:b].copy())
            for i in range(rows):
                assign(out[i][a:b], part[i])
        return out

    return run


def _spoil_if_invalid(equation: Equation, rows: int, d: int, k: int, moves: bool) -> None:
    """Make an equation that describes no law give NaN, so that its particles are dropped."""
    fault = fault_of(equation, rows, d, k, moves)
    if fault == MISSHAPEN:
        raise ValueError("matrices(p, step) must have the same shapes at every step.")
    for i in range(rows if fault else 0):
        equation.offset[i, 0] = np.nan


def _samplers(model: Model, space: ParameterSpace, d: int | None, m: int) -> dict[str, Kernel]:
    first = _by_particle(model, space, terms.first_equation, terms.sample)
    move = _by_particle(model, space, transition_equation, terms.sample)
    observe = _by_particle(model, space, observation_equation, terms.sample)
    system, select = system_of(model), space.select

    def known_size(p: Params, step: Step) -> int | None:
        return d

    def size_by_covariates(p: Params, step: Step) -> int:
        return len(as_matrix(system(select(p, 0), step).transition))

    n_states: Kernel = size_by_covariates if d is None else known_size

    def sample_initial(n: int, p: Params, step: Step, rng: Rng) -> Numeric:
        size = n_states(p, step)
        return first(np.empty((0, n)), rng.standard_normal((size, n)), p, step, size)

    def sample_transition(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
        return move(x, rng.standard_normal(x.shape), p, step, len(x))

    def sample_observation(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
        return observe(x, rng.standard_normal((m, x.shape[1])), p, step, m)

    return _named(sample_initial, sample_transition, sample_observation)


def _log_density(equation: Equation, source: Array, u: Array, target: Array) -> Array:
    return terms.condition(equation, target, source, u)[0].reshape((1, target.shape[1]))


def _densities(model: Model, space: ParameterSpace, m: int) -> dict[str, Kernel]:
    first = _by_particle(model, space, terms.first_equation, _log_density)
    move = _by_particle(model, space, transition_equation, _log_density)
    observe = _by_particle(model, space, observation_equation, _log_density)

    def log_initial(x: Array, p: Params, step: Step) -> Numeric:
        return first(x[:0], x, p, step, 1)[0]

    def log_transition(x_next: Array, x: Array, p: Params, step: Step) -> Numeric:
        return move(x, x_next, p, step, 1)[0]

    def log_observation(y: Numeric, x: Array, p: Params, step: Step) -> Numeric:
        return observe(x, terms.repeated(y, m, x.shape[1]), p, step, 1)[0]

    return _named(log_initial, log_transition, log_observation)


def _named(*functions: Kernel) -> dict[str, Kernel]:
    return {function.__name__: function for function in functions}
