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
from thetastream.numerics.covariances import (
    as_columns,
    as_stack,
    contiguous,
    like,
    regressions,
    subtract_later,
)
from thetastream.numerics.linalg import LOG_2PI
from thetastream.numerics.special import (
    betaln,
    exit_shares,
    gammaln,
    log_gamma_ratio,
    log_ndtr,
    log_normal_mass,
    where,
    xlog1py,
    xlogy,
)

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
def censored_normal(y: Numeric, mean: Numeric, sd: Numeric, low: Numeric, high: Numeric) -> Numeric:
    """Return the log density of a normal variable that is recorded as ``low`` or ``high`` beyond.

    At a limit this is the log probability of all that lies beyond it, as in the Tobit model.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation before censoring.
    low, high
        The limits. Give ``-np.inf`` or ``np.inf`` for a side that is not censored.
    """
    return _if_observed(y, _censored_normal(y, mean, sd, low, high))


def _censored_normal(
    y: Numeric, mean: Numeric, sd: Numeric, low: Numeric, high: Numeric
) -> Numeric:
    scale, gap = where(sd > 0.0, sd, np.nan), where(y == low, low - mean, mean - high)
    beyond = where(sd > 0.0, log_ndtr(gap / scale), where(gap >= 0.0, 0.0, -np.inf))
    between = where(sd > 0.0, normal(y, mean, scale), _of_point_mass(y, mean))
    inside = where(
        (low < y) & (y < high), between, where((y == low) | (y == high), beyond, -np.inf)
    )
    return where((sd >= 0.0) & (low < high) & (mean == mean), inside, np.nan)


elementwise_form(_censored_normal)(_censored_normal)


@documented(LAWS)
def multivariate_normal(y: Array, mean: Numeric, cov: Array) -> Numeric:
    """Return the log density at ``y`` of a normal law of ``d`` components.

    Parameters
    ----------
    y
        ``(d,)``, or ``(d, n)`` if each particle has its own. The density is that of the components
        which are not NaN.
    mean
        ``(d,)`` or ``(d, n)``.
    cov
        The covariance, ``(d, d)`` or ``(d, d, n)``. That of the observed components must be
        positive definite.
    """
    ys, means = contiguous(y, np.float64), contiguous(mean, np.float64)
    covs = contiguous(cov, np.float64)
    particles = np.empty((ys.shape[1:] + means.shape[1:] + covs.shape[2:])[:1])
    stack, d = as_stack(covs), len(covs)
    values = as_columns(ys.reshape((*ys.shape, 1)[:2]), d)
    is_missing = np.isnan(values)
    is_skipped = is_missing if is_missing.any() else np.zeros((d, 1), np.bool_)
    variances, slopes = regressions(stack, is_skipped)
    errors = where(is_missing, np.zeros(variances.shape), values - as_columns(means, d))
    total = np.zeros(errors.shape[1])
    for j in range(d):
        sd = np.sqrt(where(variances[j] > 0.0, variances[j], np.nan))
        total += where(is_missing[j], 0.0, -0.5 * ((errors[j] / sd) ** 2 + LOG_2PI) - np.log(sd))
        subtract_later(errors.reshape((d, 1, -1)), slopes[j], j)
    return like(particles, total)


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
def gamma(y: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    """Return the log density at ``y`` of the gamma law with mean ``shape * scale``.

    Parameters
    ----------
    shape, scale
        The variance is ``shape * scale**2``. If either is zero, so is the variable.
    """
    return _if_observed(y, _gamma(y, shape, scale))


def _gamma(y: Numeric, shape: Numeric, scale: Numeric) -> Numeric:
    unit = where(scale > 0.0, scale, np.nan)
    inside = xlogy(shape - 1.0, y / unit) - y / unit - gammaln(1.0 * shape) - np.log(unit)
    spread = where((y < 0.0) | (y == np.inf), -np.inf, inside)
    valid = where((shape == 0.0) | (scale == 0.0), _of_point_mass(y, 0.0), spread)
    return where((shape >= 0.0) & (scale >= 0.0), valid, np.nan)


elementwise_form(_gamma)(_gamma)


@documented(LAWS)
def beta(y: Numeric, a: Numeric, b: Numeric) -> Numeric:
    """Return the log density at ``y`` of the beta law with mean ``a / (a + b)``.

    Parameters
    ----------
    a, b
        The two shapes, which are positive.
    """
    inside = xlogy(a - 1.0, 1.0 * y) + xlog1py(b - 1.0, -1.0 * y) - betaln(a, b)
    supported = where((y < 0.0) | (y > 1.0), -np.inf, inside)
    return _if_observed(y, where((a > 0.0) & (b > 0.0), supported, np.nan))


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
    return gamma(y, dt / (sigma * sigma), sigma * sigma)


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


def _of_point_mass(y: Numeric, at: Numeric) -> Numeric:
    return where(y == at, np.inf, -np.inf)


def _of_count(y: Numeric, log_probability: Numeric) -> Numeric:
    return _if_observed(y, where((y < 0.0) | (y != np.floor(y)), -np.inf, log_probability))


def _if_observed(y: Numeric, log_density: Numeric) -> Numeric:
    if isinstance(y, float) and y == y:
        return log_density
    return where(np.isnan(y), 0.0, log_density)


@elementwise_form(_if_observed)
def _if_observed_element(y: float, log_density: float) -> float:
    return log_density if y == y else 0.0
