"""Log densities for model functions, on both back ends.

Every argument may be a float or an array over particles. A missing ``y`` (NaN) has log density
zero, so a sum over the components of an observation uses just the ones that were observed. An
impossible ``y`` gives -inf, and an invalid parameter gives NaN.

>>> import thetastream as ts
>>> round(float(ts.densities.poisson(2.0, 3.0)), 4)
-1.4959
"""

from collections.abc import Sequence

import numpy as np

from thetastream._docstrings import LAWS, documented
from thetastream._types import Array, Numeric
from thetastream.backend.forms import elementwise_form
from thetastream.numerics.linalg import LOG_2PI
from thetastream.numerics.special import (
    exit_shares,
    gammaln,
    log_gamma_ratio,
    log_normal_mass,
    where,
    xlog1py,
    xlogy,
)

__all__ = [
    "binomial",
    "euler_multinomial",
    "gamma_noise",
    "lognormal",
    "negative_binomial",
    "normal",
    "poisson",
    "rounded_normal",
    "student_t",
]


@documented(LAWS)
def normal(y: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
    """Return the log density at ``y`` of a normal law with standard deviation ``sd``."""
    return _if_observed(y, -0.5 * ((y - mean) * (1.0 / sd)) ** 2 - (np.log(sd) + 0.5 * LOG_2PI))


@documented(LAWS)
def lognormal(y: Numeric, log_mean: Numeric, log_sd: Numeric) -> Numeric:
    """Return the log density at ``y`` of ``exp(Z)``, where ``Z ~ N(log_mean, log_sd**2)``."""
    log_y = np.log(where(y <= 0.0, 1.0, y))
    inside = normal(log_y, log_mean, log_sd) - log_y
    return _if_observed(y, where(y <= 0.0, -np.inf, inside))


@documented(LAWS)
def rounded_normal(y: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
    """Return the log probability that a normal variable rounds to the count ``y``.

    All the mass below 0.5 is at zero. With ``sd = 0`` the rounded mean is certain.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation before rounding.
    """
    return _of_count(y, log_normal_mass(where(y == 0, -np.inf, y - 0.5), y + 0.5, mean, sd))


@documented(LAWS)
def student_t(y: Numeric, centre: Numeric, scale: Numeric, df: Numeric) -> Numeric:
    """Return the log density at ``y`` of ``centre + scale * T``, for ``df`` degrees of freedom."""
    constant = log_gamma_ratio(0.5 * df, 0.5) - np.log(scale) - 0.5 * LOG_2PI
    tail = 0.5 * (df + 1.0) * np.log1p(((y - centre) / scale) ** 2 / df)
    return _if_observed(y, constant - tail)


@documented(LAWS)
def poisson(y: Numeric, mean: Numeric) -> Numeric:
    """Return the log probability of the count ``y``. A mean of zero gives zero for certain."""
    return _of_count(y, where(mean < 0.0, np.nan, xlogy(y, mean) - mean - gammaln(y + 1.0)))


@documented(LAWS)
def binomial(y: Numeric, trials: Numeric, probability: Numeric) -> Numeric:
    """Return the log probability of ``y`` successes in a whole number of ``trials``."""
    ways = gammaln(trials + 1.0) - gammaln(y + 1.0) - gammaln(trials - y + 1.0)
    inside = ways + xlogy(1.0 * y, probability) + xlog1py(1.0 * (trials - y), -probability)
    valid = (probability >= 0.0) & (probability <= 1.0) & (trials >= 0) & (trials % 1 == 0)
    return _of_count(y, where(valid, where(y > trials, -np.inf, inside), np.nan))


@documented(LAWS)
def negative_binomial(y: Numeric, mean: Numeric, shape: Numeric) -> Numeric:
    """Return the log probability of a count ``y`` whose variance is ``mean + mean**2 / shape``."""
    inside = log_gamma_ratio(shape, y) + xlogy(y, mean) - gammaln(y + 1.0)
    return _of_count(y, where(mean < 0.0, np.nan, inside - (shape + y) * np.log1p(mean / shape)))


@documented(LAWS)
def gamma_noise(y: Numeric, sigma: Numeric, dt: float) -> Numeric:
    """Return the log density of a gamma increment with mean ``dt``, variance ``sigma**2 dt``."""
    scale = sigma * sigma
    inside = xlogy(dt / scale - 1.0, y / scale) - y / scale - gammaln(dt / scale) - np.log(scale)
    return _if_observed(y, where(y < 0.0, -np.inf, inside))


@documented(LAWS)
def euler_multinomial(y: Array, counts: Array, rates: Sequence[Numeric], dt: float) -> Array:
    """Return the log probability that ``y[j]`` of ``counts`` leave by exit ``j`` within ``dt``.

    ``counts`` is ``(n,)``, ``rates`` is a tuple with one rate for each of ``k`` exits, and ``y`` is
    ``(k,)`` or ``(k, n)``. Those who take an exit whose ``y`` is NaN count among those who stay.

    Parameters
    ----------
    y
        How many leave by each exit. NaN is an exit that was not observed.
    """
    n = len(counts)
    shares = exit_shares(rates, dt, n)
    total, left, unseen, reach = np.zeros(n), 1.0 * counts, np.zeros(n), np.ones(n)
    for j in range(len(shares)):
        chance, among = reach * shares[j], reach + unseen
        term = binomial(y[j], left, chance / where(among == 0.0, 1.0, among))
        total += where(total == -np.inf, 0.0, term)
        left = left - where(np.isnan(y[j]), 0.0, y[j])
        unseen += where(np.isnan(y[j]), chance, 0.0)
        reach *= 1.0 - shares[j]
    return total


def _of_count(y: Numeric, log_probability: Numeric) -> Numeric:
    return _if_observed(y, where((y < 0.0) | (y != np.floor(y)), -np.inf, log_probability))


def _if_observed(y: Numeric, log_density: Numeric) -> Numeric:
    if isinstance(y, float) and y == y:
        return log_density
    return where(np.isnan(y), 0.0, log_density)


@elementwise_form(_if_observed)
def _if_observed_element(y: float, log_density: float) -> float:
    return log_density if y == y else 0.0
