"""Random draws for model functions, the same on both back ends.

Each parameter may be a float or an array over particles. ``size`` is the number of particles or
the shape of the result, such as ``x.shape``; it is never left out, because particles that share
their parameters must not share one draw. Counts come back as floats. An invalid parameter gives
NaN, so that a filter drops that particle and goes on.

>>> import numpy as np
>>> import thetastream as ts
>>> ts.draws.binomial(np.array([0.0, 5.0, -1.0]), 1.0, 3, np.random.default_rng(0))
array([ 0.,  5., nan])
"""

from collections.abc import Sequence

import numpy as np

from thetastream import densities
from thetastream._docstrings import LAWS, documented
from thetastream._types import Array, Numeric, Rng
from thetastream.numerics.arrays import assign
from thetastream.numerics.covariances import (
    as_columns,
    as_stack,
    contiguous,
    regressions,
    subtract_later,
)
from thetastream.numerics.special import exit_shares, where

__all__ = [
    "beta",
    "binomial",
    "censored_normal",
    "euler_multinomial",
    "gamma",
    "gamma_noise",
    "lognormal",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "poisson",
    "rounded_normal",
    "student_t",
]

Size = int | tuple[int, ...]

_LARGEST_COUNT = 1e18  # NumPy draws counts as 64-bit integers


@documented(LAWS)
def normal(mean: Numeric, sd: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw from a normal law with standard deviation ``sd``."""
    return mean + where(sd < 0.0, np.nan, sd) * rng.standard_normal(size)


@documented(LAWS)
def lognormal(log_mean: Numeric, log_sd: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw ``exp(Z)``, where ``Z ~ N(log_mean, log_sd**2)``."""
    return np.exp(normal(log_mean, log_sd, size, rng))


@documented(LAWS, densities.censored_normal)
def censored_normal(
    mean: Numeric, sd: Numeric, low: Numeric, high: Numeric, size: Size, rng: Rng
) -> Numeric:
    """Draw from a normal law, and record all that is beyond ``low`` or ``high`` as that limit."""
    clipped = np.minimum(np.maximum(normal(mean, sd, size, rng), low), high)
    return where(low < high, clipped, np.nan)


@documented(LAWS)
def multivariate_normal(mean: Numeric, cov: Array, size: Size, rng: Rng) -> Array:
    """Draw from a normal law of ``d`` components. The result is ``(d, n)``.

    Parameters
    ----------
    mean
        ``(d,)`` or ``(d, n)``.
    cov
        The covariance, ``(d, d)`` or ``(d, d, n)``. It may be singular.
    size
        The number of particles, ``n``, or a shape that ends with it, such as ``x.shape``.
    """
    stack = as_stack(contiguous(cov, np.float64))
    d, n = len(stack), np.empty(size).shape[-1]
    variances, slopes = regressions(stack, np.zeros((d, 1), np.bool_))
    noise = np.sqrt(variances) * rng.standard_normal((d, n))
    for j in range(d - 2, -1, -1):
        subtract_later(noise.reshape((d, 1, n)), -slopes[j], j)
    return as_columns(contiguous(mean, np.float64), d) + noise


@documented(LAWS, densities.rounded_normal)
def rounded_normal(mean: Numeric, sd: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw from a normal law and round to a count, which is zero for all below 0.5."""
    return np.maximum(np.floor(normal(mean, sd, size, rng) + 0.5), 0.0)


@documented(LAWS)
def student_t(centre: Numeric, scale: Numeric, df: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw ``centre + scale * T``, for ``df`` degrees of freedom."""
    return normal(centre, scale / np.sqrt(_unit_gamma(0.5 * df, size, rng)), size, rng)


@documented(LAWS, densities.gamma)
def gamma(shape: Numeric, scale: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw from the gamma law with mean ``shape * scale``."""
    shapes = np.zeros(size) + shape
    valid = (shapes >= 0.0) & (shapes < np.inf) & (scale >= 0.0)
    return where(valid, scale * rng.gamma(where(valid, np.abs(shapes), 1.0)), np.nan)


@documented(LAWS, densities.beta)
def beta(a: Numeric, b: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw from the beta law with mean ``a / (a + b)``."""
    valid = (np.zeros(size) + a > 0.0) & (b > 0.0) & (a + b < np.inf)
    return where(valid, rng.beta(where(valid, 1.0 * a, 1.0), where(valid, 1.0 * b, 1.0)), np.nan)


@documented(LAWS)
def poisson(mean: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw Poisson counts."""
    means = np.zeros(size) + mean
    valid = (means >= 0.0) & (means < _LARGEST_COUNT)
    return where(valid, 1.0 * rng.poisson(where(valid, means, 0.0)), np.nan)


@documented(LAWS)
def binomial(trials: Numeric, probability: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw the successes in a whole number of ``trials``."""
    zeros = np.zeros(size)
    return _binomial((zeros + trials).ravel(), (zeros + probability).ravel(), rng).reshape(size)


@documented(LAWS)
def negative_binomial(mean: Numeric, shape: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw counts whose variance is ``mean + mean**2 / shape``."""
    return poisson(mean * _unit_gamma(shape, size, rng), size, rng)


@documented(LAWS)
def gamma_noise(sigma: Numeric, dt: float, size: Size, rng: Rng) -> Numeric:
    """Draw a gamma process's increments over ``dt``: mean ``dt``, variance ``sigma**2 dt``.

    Multiply a rate by ``gamma_noise(...) / dt`` to give it white noise that keeps it positive.
    """
    return dt * _unit_gamma(dt / np.maximum(sigma * sigma, 1e-100), size, rng)


@documented(LAWS)
def euler_multinomial(counts: Array, rates: Sequence[Numeric], dt: float, rng: Rng) -> Array:
    """Draw how many of ``counts`` leave a compartment by each exit within ``dt``.

    ``counts`` is ``(n,)``, and ``rates`` is a tuple with one rate for each of ``k`` exits. Each
    member leaves with probability ``1 - exp(-sum(rates) dt)``, by an exit chosen in proportion to
    its rate. The result is ``(k, n)``.
    """
    exits, left = exit_shares(rates, dt, len(counts)), 1.0 * counts
    for j in range(len(exits)):
        assign(exits[j], _binomial(left, exits[j], rng))
        left -= exits[j]
    return exits


def _unit_gamma(shape: Numeric, size: Size, rng: Rng) -> Numeric:
    """Draw from the gamma law of mean one."""
    shapes = np.minimum(np.zeros(size) + shape, 1e100)
    valid = shapes > 0.0
    return where(valid, rng.gamma(where(valid, shapes, 1.0)), np.nan) / shapes


def _binomial(trials: Array, probability: Array, rng: Rng) -> Numeric:
    is_count = (trials >= 0.0) & (trials < _LARGEST_COUNT) & (trials == np.floor(trials))
    valid = is_count & (probability >= 0.0) & (probability <= 1.0)
    whole = where(valid, trials, 0.0).astype(np.int64)
    return where(valid, 1.0 * rng.binomial(whole, where(valid, probability, 0.0)), np.nan)
