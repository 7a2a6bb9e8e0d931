"""The matrices of a linear-Gaussian model: as users write them, and as kernels use them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Numeric
from thetastream.backend.forms import ranked_form, short_loops
from thetastream.errors import ModelError
from thetastream.numerics.linalg import stationary_moments

short_loops(__name__)


class Matrices(NamedTuple):
    """A linear-Gaussian system with ``d`` states, ``m`` observed components and ``k`` inputs::

        x[t] = transition @ x[t-1] + transition_offset + transition_input @ u[t] + noise
        y[t] = observation @ x[t] + observation_offset + observation_input @ u[t] + noise

    A float stands for a 1 by 1 matrix, and a vector for a matrix of one row. Offsets and inputs
    that are left out are zero. These are one step's matrices: ``matrices(p, step)`` lets them vary.

    Attributes
    ----------
    transition, transition_cov : (d, d)
        The state equation's matrix, and the covariance of its noise.
    observation, observation_cov : (m, d), (m, m)
        The observation equation's matrix, and the covariance of its noise.
    transition_offset, observation_offset : (d,), (m,)
        Each equation's constant.
    transition_input, observation_input : (d, k), (m, k)
        Each equation's coefficients of the covariates.
    initial_mean, initial_cov : (d,), (d, d)
        The law of the state at the first observation. Without ``initial_cov`` it is the stationary
        law of that step's transition, at zero input; with it, the mean defaults to zero.
    diffuse : (d,)
        True for each state whose start is wholly unknown. The others start as above.
    """

    transition: Any
    transition_cov: Any
    observation: Any
    observation_cov: Any
    transition_offset: Any = None
    observation_offset: Any = None
    transition_input: Any = None
    observation_input: Any = None
    initial_mean: Any = None
    initial_cov: Any = None
    diffuse: Any = None


class Equation(NamedTuple):
    """``target = matrix @ source + offset + input @ u + noise``; every field is a matrix."""

    matrix: Array
    offset: Array  # one column
    input: Array  # no columns if the equation has no inputs
    cov: Array


class InitialLaw(NamedTuple):
    """A normal law whose covariance is ``cov`` plus an infinite multiple of ``diffuse``."""

    mean: Array  # one column
    cov: Array
    diffuse: Array


def transition_equation(m: Matrices) -> Equation:
    """Return the state equation with nothing left out."""
    return _equation(m.transition, m.transition_offset, m.transition_input, m.transition_cov)


def observation_equation(m: Matrices) -> Equation:
    """Return the observation equation with nothing left out."""
    return _equation(m.observation, m.observation_offset, m.observation_input, m.observation_cov)


def initial_law(m: Matrices) -> InitialLaw:
    """Return the law of the first state. It holds NaN if it should be stationary and cannot be."""
    matrix, offset, _, noise = transition_equation(m)
    d = len(matrix)
    unknown = _column(m.diffuse, np.zeros((d, 1)))
    diffuse = np.zeros((d, d))
    for i in range(d):
        if unknown[i, 0] != 0.0:
            diffuse[i, i], offset[i, 0] = 1.0, 0.0
            for j in range(d):
                matrix[i, j] = matrix[j, i] = noise[i, j] = noise[j, i] = 0.0
    mean, cov = np.zeros((d, 1)), noise
    if _is_none(m.initial_cov):
        mean, cov = stationary_moments(matrix, offset, noise)
    return InitialLaw(_column(m.initial_mean, mean), _matrix(m.initial_cov, cov), diffuse)


def stationary_states(m: Matrices) -> Array:
    """Return 1 for each state that starts from its stationary law, and 0 for the others."""
    flags = np.zeros(len(as_matrix(m.transition)))
    unknown = _column(m.diffuse, np.zeros((len(flags), 1)))
    for i in range(len(flags)):
        flags[i] = _is_none(m.initial_cov) and unknown[i, 0] == 0.0
    return flags


def shift(equation: Equation, u: Array, i: int) -> float:
    """Return the part of component ``i`` that depends on neither the state nor the noise."""
    total: float = equation.offset[i, 0]
    for j in range(equation.input.shape[1]):
        total += equation.input[i, j] * u[j]
    return total


def check_shapes(m: Matrices, owner: str, where: str = "") -> tuple[int, int, int]:
    """Refuse matrices that do not fit together; return the sizes ``(d, m, k)``."""
    if not isinstance(m, Matrices):
        raise ModelError(
            f"{owner}'s matrices must be a ts.models.Matrices, not {type(m).__name__}."
        )
    given = {n: as_matrix(value).shape for n, value in m._asdict().items() if value is not None}
    for name, shape in given.items():
        if len(shape) > 2:
            raise ModelError(
                f"{owner}'s {name} has shape {shape}{where}, but Matrices describe one step. For "
                "matrices that vary, write matrices(p, step) and return those of that step, from "
                "its covariates step.u, its position step.t or its gap step.dt."
            )
    d, width = given["transition"][0], given["observation"][0]
    k = given.get("transition_input", given.get("observation_input", (0, 0)))[1]
    expected = Matrices(
        (d, d), (d, d), (width, d), (width, width), (d,), (width,), (d, k), (width, k),
        (d,), (d, d), (d,),
    )  # fmt: skip
    for name, shape in given.items():
        right = getattr(expected, name)
        if shape != right and (len(right) == 2 or shape not in ((1, *right), (*right, 1))):
            raise ModelError(
                f"{owner}'s {name} has shape {np.shape(getattr(m, name))}{where}, but {d} states "
                f"and {width} observed components need {right}."
            )
    return d, width, k


def check_values(m: Matrices, owner: str) -> None:
    """Refuse matrices that describe no probability law."""
    check_entries(m, owner, m._fields)
    check_start(m, owner)


def check_entries(m: Matrices, owner: str, names: Iterable[str], where: str = "") -> None:
    """Refuse any of the named matrices that is not finite, or should be a covariance and is not."""
    for name in names:
        if (value := getattr(m, name)) is None:
            continue
        matrix = as_matrix(value)
        if not np.isfinite(matrix).all():
            raise ModelError(f"{owner}'s {name} is not finite at these parameters{where}.")
        if name.endswith("_cov") and not (matrix.size == 1 and matrix[0, 0] >= 0.0):
            sd = np.sqrt(np.abs(np.diag(matrix)))
            scaled = matrix / np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)
            if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < -1e-10:
                raise ModelError(
                    f"{owner}'s {name} is not symmetric and positive semi-definite at these "
                    f"parameters{where}: {matrix.tolist()}."
                )


def check_start(m: Matrices, owner: str) -> None:
    """Refuse a start that should be stationary and cannot be."""
    with np.errstate(all="ignore"):
        if not np.isfinite(initial_law(m).cov).all():
            raise ModelError(
                f"{owner}'s transition is not stable at these parameters, so it has no stationary "
                "start. Give initial_cov, or mark the non-stationary states as diffuse."
            )


def as_matrix(value: Numeric) -> Array:
    """Return a new float matrix from a float, a vector (as one row) or a matrix."""
    return np.array(value, dtype=np.float64, ndmin=2, order="C")


def _matrix_of_scalar(value: Numeric) -> Array:
    out = np.empty((1, 1))
    out[0, 0] = value
    return out


def _matrix_of_vector(value: Numeric) -> Array:
    out = np.empty((1, len(value)))
    for j in range(len(value)):
        out[0, j] = value[j]
    return out


def _matrix_of_rows(value: Numeric) -> Array:
    out = np.empty((len(value), len(value[0])))
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = value[i][j]
    return out


ranked_form(as_matrix, {0: _matrix_of_scalar, 1: _matrix_of_vector, 2: _matrix_of_rows})


def _is_none(value: Numeric) -> bool:
    return value is None


def _matrix(value: Numeric, default: Array) -> Array:
    if value is None:
        return default
    return as_matrix(value)


def _column(value: Numeric, default: Array) -> Array:
    matrix = _matrix(value, default)
    return matrix.reshape((matrix.size, 1))


def _equation(matrix: Numeric, offset: Numeric, inputs: Numeric, cov: Numeric) -> Equation:
    full = as_matrix(matrix)
    rows = len(full)
    return Equation(
        full,
        _column(offset, np.zeros((rows, 1))),
        _matrix(inputs, np.zeros((rows, 0))),
        as_matrix(cov),
    )
