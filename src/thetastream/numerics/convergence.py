"""Diagnostics of Markov chains, on ranks and split halves (Vehtari and others, 2021).

Each takes ``(draws, chains)`` values of one quantity.
"""

import numpy as np
from scipy.special import ndtri

from thetastream._types import Array


def r_hat(values: Array) -> float:
    """Return how much wider all the chains are than each: near 1 if they agree.

    It is the larger of the figures for the values and for their distances from the median.
    """
    halves = _halves(values)
    ratios = []
    for part in (halves, np.abs(halves - np.median(halves))):
        within, total = _variances(_normal_scores(part))
        ratios.append(np.sqrt(total / within) if within > 1e-20 else np.inf)
    return float(max(ratios))


def effective_size(values: Array) -> float:
    """Return how many independent draws the chains are worth, for the bulk of the law."""
    scores = _normal_scores(_halves(values))
    n, (within, total) = len(scores), _variances(scores)
    if not within > 1e-20:
        return 1.0
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=0), 2 * n, axis=0)) ** 2
    autocovariance = np.fft.irfft(spectrum, axis=0)[:n].mean(axis=1) / n
    correlation = 1.0 - (within - autocovariance) / total
    correlation[0] = 1.0
    # Geyer's rule: the sums of neighbouring lags are positive and decreasing, until noise wins.
    pairs = np.minimum.accumulate(correlation[: n - n % 2].reshape(-1, 2).sum(axis=1))
    time = 2.0 * pairs[pairs > 0.0].sum() - 1.0
    return float(scores.size / max(time, 1.0 / np.log10(scores.size)))


def _halves(values: Array) -> Array:
    n = len(values) // 2
    return np.hstack([values[:n], values[len(values) - n :]])


def _normal_scores(values: Array) -> Array:
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - 0.5 * (counts - 1))[position.reshape(values.shape)]
    scores: Array = ndtri((ranks - 0.375) / (values.size + 0.25))
    return scores


def _variances(values: Array) -> tuple[float, float]:
    within = float(values.var(axis=0, ddof=1).mean())
    return within, within * (1.0 - 1.0 / len(values)) + float(values.mean(axis=0).var(ddof=1))
