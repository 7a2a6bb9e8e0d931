"""Measure the noise of the filters' log-likelihoods, and find how many particles would tame it."""

import numpy as np

from thetastream._types import Array
from thetastream.estimators.bayes.smc2.engines import Filters
from thetastream.estimators.bayes.smc2.target import Target

FIRST_SIZE = 50
# Moves are most efficient near a variance of 1 (Doucet and others, 2015). Filters grow when it is
# above the first of these. Above the second, moves stick.
TOLERATED, EXCESSIVE = 2.0, 5.0
_GROWTH = 3  # each one costs a new pass over the data, so they are large and few
# Some likelihoods are tamed by no size, and a search that only memory ended would take days.
LAST_SIZE = FIRST_SIZE * _GROWTH**4
_N_PAIRS = 96
_FEW_PAIRS = 24  # enough to tell an excessive variance
_LARGEST_SHARE = 15.0  # of one pair, so that a few wild filters do not decide the size of all
_MEDIAN_SQUARE = 0.455  # of a standard normal value


def variance(
    target: Target, theta: Array, like: Filters, size: int, roughly: bool = False
) -> float:
    """Return the log-likelihood's variance, from pairs of filters at equally weighted draws."""
    n, n_pairs = theta.shape[1], _FEW_PAIRS if roughly else _N_PAIRS
    pairs = np.repeat(theta[:, np.arange(n_pairs) * n // n_pairs], 2, axis=1)
    # No more filters are held at once than the sampler has room for.
    parts = np.array_split(pairs, -(-2 * n_pairs // n), axis=1)
    values = np.concatenate([target.loglik(target.filters(p, like, size)) for p in parts])
    halves = np.nan_to_num(0.5 * (values[::2] - values[1::2]) ** 2, nan=np.inf, posinf=np.inf)
    mean = float(halves.clip(max=_LARGEST_SHARE).mean())
    # The median is the less precise, but it has no ceiling.
    return max(mean, float(np.median(halves)) / _MEDIAN_SQUARE) if mean > EXCESSIVE else mean


def better_size(
    target: Target, theta: Array, like: Filters, size: int, noise: float, most: int
) -> int:
    """Return the size that brings a variance of ``noise`` down, or the last that helps.

    The variance should fall as ``1 / size``. After an outlier it hardly falls at all, and larger
    filters would only cost time.
    """
    while noise > TOLERATED and size < most:
        larger = min(_GROWTH * size, most)
        less = variance(target, theta, like, larger)
        if not less <= noise * (size / larger) ** 0.25:
            break
        size, noise = larger, less
    return size
