"""A model's conditional means and covariances, for the extended and unscented Kalman filters."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params
from thetastream.backend.forms import ranked_form
from thetastream.errors import ModelError
from thetastream.models import matrices
from thetastream.models.matrices import Equation, as_matrix
from thetastream.models.probing import probe
from thetastream.models.protocols import Filterable, IsLinearGaussian, Step, function, has, require
from thetastream.models.state_names import check_state_names
from thetastream.models.step import arriving, departing
from thetastream.models.varying import first_system_of, system_of

if TYPE_CHECKING:
    from thetastream.models.base import Model


@runtime_checkable
class HasMoments(Protocol):
    """Needed by the extended and unscented filters, unless the model has ``matrices``.

    These take one state at a time: ``x`` is a float or ``(d,)``, and the fields of ``p`` are
    floats. Each returns a mean, and a variance, a vector of variances or a covariance matrix.
    """

    @staticmethod
    def initial_moments(p: Params, step: Step) -> tuple[Numeric, Numeric]:
        """Return the moments of the state that ``sample_initial`` would draw."""

    @staticmethod
    def transition_moments(x: Numeric, p: Params, step: Step) -> tuple[Numeric, Numeric]:
        """Return the moments of the state that ``sample_transition`` would draw."""

    @staticmethod
    def observation_moments(x: Numeric, p: Params, step: Step) -> tuple[Numeric, Numeric]:
        """Return the moments of the observation, after any ``transform_observation``."""


class MomentFunctions(NamedTuple):
    """Three kernels from ``(x, p, step)``, with ``x`` a vector, to a vector and a matrix."""

    initial: Kernel
    transition: Kernel
    observation: Kernel


def require_moments(model: object, user: str) -> None:
    """Refuse a model that has neither moments nor matrices."""
    if has(model, HasMoments) or not has(model, IsLinearGaussian):
        require(model, HasMoments, user, "Particle filters and IF2 work without them.")
    else:
        require(model, IsLinearGaussian, user)


def moments_of(model: object, scalar_state: bool) -> MomentFunctions:
    """Return a model's own moments, or else those that its matrices imply."""
    if not has(model, HasMoments):
        return _linear(system_of(model), first_system_of(model))
    first, point = function(model, "initial_moments"), _scalar if scalar_state else _vector

    def initial(x: Array, p: Params, step: Step) -> tuple[Array, Array]:
        mean, cov = first(p, step)
        return as_matrix(mean)[0], as_covariance(cov)

    def given_state(own: Kernel) -> Kernel:
        def moments(x: Array, p: Params, step: Step) -> tuple[Array, Array]:
            mean, cov = own(point(x), p, step)
            return as_matrix(mean)[0], as_covariance(cov)

        return moments

    names = ("transition_moments", "observation_moments")
    return MomentFunctions(initial, *(given_state(function(model, name)) for name in names))


def check_moments(model: object, p: Params, step: Step, m: int) -> tuple[int, ...]:
    """Check a model's own moments for ``m`` observed components; return the state's shape."""
    mean, _ = _called(model, "initial_moments", None, p, step)
    for name, size in (("transition_moments", mean.size), ("observation_moments", m)):
        _called(model, name, size, mean.copy()[()], p, step)
    return mean.shape


def _called(model: object, name: str, size: int | None, *arguments: Any) -> tuple[Array, Array]:
    where = f"{type(model).__name__}.{name}"
    try:
        with np.errstate(all="ignore"):
            mean, cov = (np.array(part, float) for part in function(model, name)(*arguments))
    except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise ModelError(f"{where} must return a mean and a covariance: {error}") from error
    size = size or mean.size
    if mean.ndim > 1 or mean.size != size or as_covariance(cov).shape != (size, size):
        raise ModelError(
            f"{where} returned shapes {mean.shape} and {cov.shape}; expected a mean of shape "
            f"({size},), and variances of that shape or a ({size}, {size}) covariance."
        )
    system = matrices.Matrices(np.zeros((size, size)), as_covariance(cov), mean, 0.0)
    try:
        matrices.check_values(system, where)
    except ModelError:
        raise ModelError(
            f"{where} must return a finite mean and a symmetric, positive semi-definite "
            f"covariance, not {mean.tolist()} and {cov.tolist()}."
        ) from None
    return mean, cov


def as_covariance(value: Numeric) -> Array:
    """Return a new matrix from a variance, a vector of variances or a matrix."""
    return _diagonal(value) if np.ndim(value) == 1 else as_matrix(value)


def _diagonal(value: Numeric) -> Array:
    out = np.zeros((len(value), len(value)))
    for i in range(len(value)):
        out[i, i] = value[i]
    return out


def _full(value: Numeric) -> Array:
    return as_matrix(value)


ranked_form(as_covariance, {0: _full, 1: _diagonal, 2: _full})


def _scalar(x: Array) -> Numeric:
    return x[0]


def _vector(x: Array) -> Numeric:
    return x.copy()


def _linear(system: Kernel, first_system: Kernel) -> MomentFunctions:
    def initial(x: Array, p: Params, step: Step) -> tuple[Array, Array]:
        law = matrices.initial_law(first_system(p, step))
        return law.mean.reshape(len(law.mean)), law.cov

    def transition(x: Array, p: Params, step: Step) -> tuple[Array, Array]:
        before = departing(step)
        return _applied(matrices.transition_equation(system(p, before)), x, before.u)

    def observation(x: Array, p: Params, step: Step) -> tuple[Array, Array]:
        now = arriving(step)
        return _applied(matrices.observation_equation(system(p, now)), x, now.u)

    return MomentFunctions(initial, transition, observation)


def _applied(equation: Equation, x: Array, u: Array) -> tuple[Array, Array]:
    mean = np.empty(len(equation.matrix))
    for i in range(len(mean)):
        mean[i] = matrices.shift(equation, u, i)
        for j in range(len(x)):
            mean[i] += equation.matrix[i, j] * x[j]
    return mean, equation.cov


def state_shape(model: "Model", p: Params, y: Numeric, step: Step) -> tuple[int, ...]:
    """Return ``()`` or ``(d,)``, as the model's particles have it if it has any."""
    if has(model, Filterable):
        return probe(model, p, y, step).state_shape
    if has(model, IsLinearGaussian):
        with np.errstate(all="ignore"):
            shape = tuple(np.shape(system_of(model)(p, arriving(step)).transition)[:1])
    else:
        shape = tuple(_called(model, "initial_moments", None, p, step)[0].shape)
    check_state_names(model, shape)
    return shape
