"""Weighted quantiles: exact ones, and ones that a kernel can afford at every step."""

import math

import numpy as np

from thetastream._types import Array, Numeric
from thetastream.backend.forms import loop_form

N_BINS = 512


def weighted_quantile(values: Array, weights: Array, levels: Numeric) -> Numeric:
    """Return the least values at which the weights' distribution function reaches ``levels``."""
    alive = weights > 0.0
    order = np.argsort(values[alive])
    cumulative = np.cumsum(weights[alive][order])
    return values[alive][order][np.searchsorted(cumulative, np.multiply(levels, cumulative[-1]))]


def tally(bins: Array, weights: Array, size: int) -> Array:
    """Sum the weights by the whole part of ``bins``, which must lie in ``[0, size)``."""
    return np.asarray(np.bincount(bins.astype(np.int64), weights, size), dtype=np.float64)


@loop_form(tally)
def _tally(bins: Array, weights: Array, size: int) -> Array:
    totals = np.zeros(size)
    for i in range(len(bins)):
        totals[np.uint64(np.int64(bins[i]))] += weights[i]
    return totals


def binned_quantiles(
    values: Array, weights: Array, mean: float, variance: float, levels: Array
) -> Array:
    """Return quantiles at increasing ``levels``, each to within one of ``N_BINS`` bins.

    The weights sum to one. By Cantelli's inequality the quantile at ``q`` lies within
    ``1 / sqrt(min(q, 1 - q))`` standard deviations of the mean, so the bins need cover no more.
    """
    quantiles = np.full(len(levels), mean)
    reach = 1.01 * math.sqrt(variance / min(levels[0], 1.0 - levels[-1]))
    if not 0.0 < reach < np.inf:
        return quantiles
    width = 2.0 * reach / N_BINS
    bins = np.minimum(np.maximum((values - mean) * (1.0 / width) + N_BINS / 2, 0.0), N_BINS - 1.0)
    mass = tally(bins, weights, N_BINS)
    cumulative = mass.cumsum()
    for j in range(len(levels)):
        level = levels[j] * (1.0 - 1e-9)  # so that rounding does not decide a tie
        b = np.searchsorted(cumulative, level)
        quantiles[j] += width * (b + 1.0 - (cumulative[b] - level) / mass[b]) - reach
    return quantiles
