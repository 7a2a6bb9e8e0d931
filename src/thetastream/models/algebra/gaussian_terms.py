"""Draws, densities and statistics of one linear-Gaussian equation, over particles."""

import numpy as np

from thetastream._types import Array, Numeric
from thetastream.models.matrices import Equation, InitialLaw, Matrices, initial_law, shift
from thetastream.numerics.arrays import add_to, assign, element, fill
from thetastream.numerics.linalg import LOG_2PI, cholesky, cholesky_solve, multiply, square_root


def as_equation(law: InitialLaw) -> Equation:
    """Write the first state's law as an equation with nothing on its right-hand side."""
    nothing = np.zeros((len(law.mean), 0))
    return Equation(nothing, law.mean, nothing, law.cov)


def first_equation(m: Matrices) -> Equation:
    """Return the initial law of a model's matrices, as such an equation."""
    return as_equation(initial_law(m))


def predict(equation: Equation, source: Array, u: Array) -> Array:
    """Return the mean of the target for each particle."""
    mean = multiply(equation.matrix, source)
    for i in range(len(mean)):
        assign(mean[i], mean[i] + shift(equation, u, i))
    return mean


def sample(equation: Equation, source: Array, u: Array, noise: Array) -> Array:
    """Return draws of the target, given standard normal ``noise`` of its shape."""
    return predict(equation, source, u) + multiply(square_root(equation.cov), noise)


def repeated(y: Numeric, m: int, n: int) -> Array:
    """Return one observation as an ``(m, n)`` target."""
    target = np.empty((m, n))
    for i in range(m):
        fill(target[i], element(y, i))
    return target


def condition(
    equation: Equation, target: Array, source: Array, u: Array
) -> tuple[Array, Array, Array]:
    """Condition the noise on the rows of ``target`` that are not NaN, one row at a time.

    Returns their log density, and the mean and covariance of the whole target given them.
    """
    mean, cov = predict(equation, source, u), equation.cov.copy()
    log_density = np.zeros(target.shape[1])
    for j in range(len(target)):
        if np.isnan(target[j]).all():
            continue
        error, variance, column = target[j] - mean[j], cov[j, j], cov[j].copy()
        add_to(log_density, -0.5 * (error * error / variance + (np.log(variance) + LOG_2PI)))
        for i in range(len(target)):
            gain = column[i] / variance
            add_to(mean[i], gain * error)
            add_to(cov[i], -gain * column)
    return log_density, mean, cov


def second_moments(target: Array, target_cov: Array, source: Array, u: Array) -> Array:
    """Return ``E[z z']``, flattened, for each particle, where ``z = (target, source, 1, u)``."""
    m, d, n = len(target), len(source), target.shape[1]
    size = m + d + 1 + len(u)
    z = np.ones((size, n))
    assign(z[:m], target)
    assign(z[m : m + d], source)
    for j in range(len(u)):
        fill(z[m + d + 1 + j], u[j])
    moments = np.empty((size * size, n))
    for i in range(size):
        for j in range(size):
            spread = target_cov[i, j] if i < m and j < m else 0.0
            assign(moments[i * size + j], z[i] * z[j] + spread)
    return moments


def expected_loglik(equation: Equation, moments: Array, count: float) -> float:
    """Return the equation's part of Q from summed ``second_moments``; NaN if it has no density."""
    m, d = equation.matrix.shape
    size = round(np.sqrt(len(moments)))
    to_error = np.zeros((m, size))
    for i in range(m):
        to_error[i, i], to_error[i, m + d] = 1.0, -equation.offset[i, 0]
        for j in range(d):
            to_error[i, m + j] = -equation.matrix[i, j]
        for j in range(equation.input.shape[1]):
            to_error[i, m + d + 1 + j] = -equation.input[i, j]
    errors = multiply(multiply(to_error, moments.reshape((size, size))), to_error.T.copy())
    factor = cholesky(equation.cov)
    scaled = cholesky_solve(factor, errors)
    total = 0.0
    for i in range(m):
        total -= count * (np.log(factor[i, i]) + 0.5 * LOG_2PI) + 0.5 * scaled[i, i]
    return total
