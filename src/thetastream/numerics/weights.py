"""Normalise log weights and average under them."""

import math

import numpy as np

from thetastream._types import Array
from thetastream.backend.forms import loop_form


def normalize(log_weights: Array, weights: Array) -> tuple[float, float, int]:
    """Normalise ``log_weights`` in place and write their exponentials to ``weights``.

    A log weight of NaN or +inf becomes -inf, and is counted.

    Returns
    -------
    log_total : float
        The log of the sum before normalising. If it is -inf, ``weights`` is left as it was.
    ess : float
        The effective sample size, ``1 / sum(weights**2)``.
    n_invalid : int
    """
    n_invalid = 0
    peak = float(log_weights[log_weights.argmax()])  # faster than max, and it finds NaN too
    if not peak < np.inf:
        invalid = ~(log_weights < np.inf)
        n_invalid = int(invalid.sum())
        log_weights[invalid] = -np.inf
        peak = float(log_weights.max())
    if peak == -np.inf:
        return -np.inf, 0.0, n_invalid
    # A peak near zero cannot overflow or underflow, and costs no digits, so a pass is saved.
    if abs(peak) < 50.0:
        peak = 0.0
    else:
        log_weights -= peak
    np.exp(log_weights, out=weights)
    total = float(np.add.reduce(weights))
    weights *= 1.0 / total
    log_weights -= math.log(total)
    return peak + math.log(total), 1.0 / float(weights.dot(weights)), n_invalid


@loop_form(normalize)
def _normalize(log_weights: Array, weights: Array) -> tuple[float, float, int]:
    # One job to a loop, so that each of them vectorises.
    n = len(weights)
    n_invalid = 0
    for i in range(n):
        valid = log_weights[i] < np.inf
        n_invalid += 0 if valid else 1
        log_weights[i] = log_weights[i] if valid else -np.inf
    peak = largest(log_weights)
    if peak == -np.inf:
        return -np.inf, 0.0, n_invalid
    for i in range(n):
        weights[i] = np.exp(log_weights[i] - peak)
    total = total_of(weights)
    scale, log_total = 1.0 / total, math.log(total)
    for i in range(n):
        weights[i] *= scale
        log_weights[i] = (log_weights[i] - peak) - log_total
    return peak + log_total, 1.0 / weighted_mean(weights, weights), n_invalid


def largest(values: Array) -> float:
    """Return the maximum of a vector that has no NaN."""
    return float(values.max())


@loop_form(largest, reorder=True, no_nan=True)
def _largest(values: Array) -> float:
    peak = -np.inf
    for i in range(len(values)):
        peak = values[i] if values[i] > peak else peak
    return peak


def total_of(values: Array) -> float:
    """Return the sum of a vector."""
    return float(values.sum())


@loop_form(total_of, reorder=True)
def _total_of(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


def weighted_mean(weights: Array, values: Array) -> float:
    """Return ``sum(weights * values)``. A particle without weight may hold NaN or infinity."""
    mean = float(weights.dot(values))
    if mean != mean:
        alive = weights > 0.0
        mean = float(weights[alive] @ values[alive])
    return mean


@loop_form(weighted_mean, reorder=True)
def _weighted_mean(weights: Array, values: Array) -> float:
    mean = 0.0
    for i in range(len(weights)):
        term = weights[i] * values[i]
        mean += term if weights[i] > 0.0 else 0.0
    return mean


def weighted_variance(weights: Array, values: Array, mean: float) -> float:
    """Return the weighted mean of ``(values - mean)**2``."""
    deviations = values - mean
    deviations *= deviations
    return weighted_mean(weights, deviations)


@loop_form(weighted_variance, reorder=True)
def _weighted_variance(weights: Array, values: Array, mean: float) -> float:
    variance = 0.0
    for i in range(len(weights)):
        term = weights[i] * (values[i] - mean) ** 2
        variance += term if weights[i] > 0.0 else 0.0
    return variance
