"""Unbiased resampling schemes.

Each is ``scheme(weights, rng, ancestors)``: it fills ``ancestors`` so that particle ``i`` is
chosen ``len(ancestors) * weights[i] / sum(weights)`` times on average, and never if its weight
is zero.
"""

import math

import numpy as np

from thetastream._types import Array, Indices, Kernel, Rng
from thetastream.backend.forms import loop_form
from thetastream.numerics.weights import total_of


def systematic(weights: Array, rng: Rng, ancestors: Indices) -> None:
    """Choose by evenly spaced points with one random offset."""
    invert_comb(weights, rng.random(), ancestors)


def stratified(weights: Array, rng: Rng, ancestors: Indices) -> None:
    """Choose by one uniform point in each of ``n`` equal strata."""
    n = len(ancestors)
    invert_sorted(weights, (np.arange(n) + rng.random(n)) / n, ancestors)


def multinomial(weights: Array, rng: Rng, ancestors: Indices) -> None:
    """Choose independently, by uniform order statistics made from exponential spacings."""
    sums = np.cumsum(rng.standard_exponential(len(ancestors) + 1))
    invert_sorted(weights, sums[:-1] / sums[-1], ancestors)


def residual(weights: Array, rng: Rng, ancestors: Indices) -> None:
    """Keep the whole part of each expected count and choose the rest independently."""
    expected = weights * (len(ancestors) / weights.sum())
    # Equal weights put every count on a whole number, where rounding would decide the floor.
    copies = np.floor(expected + 1e-12)
    n_kept = int(copies.sum())
    if n_kept > 0:
        invert_comb(copies, 0.5, ancestors[:n_kept])
    if n_kept < len(ancestors):
        multinomial(np.maximum(expected - copies, 0.0), rng, ancestors[n_kept:])


SCHEMES: dict[str, Kernel] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}


def invert_comb(weights: Array, offset: float, ancestors: Indices) -> None:
    """Invert the weights' distribution function at the points ``(j + offset) / n``."""
    n = len(ancestors)
    bits, start, scale = _fixed_point(n, offset, total_of(weights))
    # Particle i's copies end before position ends[i]; the last live particle takes the rest.
    last = -1 if weights[-1] > 0.0 else np.flatnonzero(weights)[-1]
    ends = (weights[:last] * scale).astype(np.int64)
    if len(ends):
        ends[0] += start
    np.add.accumulate(ends, out=ends)
    ends >>= bits
    np.add.accumulate(np.bincount(ends, minlength=n)[:n], out=ancestors)


@loop_form(invert_comb)
def _invert_comb(weights: Array, offset: float, ancestors: Indices) -> None:
    # Mark where each particle's copies end, and count the marks passed: no branch to mispredict.
    n, last = len(ancestors), len(weights) - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    for j in range(n):
        ancestors[j] = 0
    bits, cumulative, scale = _fixed_point(n, offset, total_of(weights))
    units = np.empty(last, np.int64)
    for i in range(last):
        units[i] = weights[i] * scale
    for i in range(last):
        cumulative += units[i]
        end = np.uint64(cumulative >> bits)
        if end < np.uint64(n):
            ancestors[end] += 1
    passed = 0
    for j in range(n):
        passed += ancestors[j]
        ancestors[j] = passed


def _fixed_point(n: int, offset: float, total: float) -> tuple[int, int, float]:
    """Return how to count copies in integers, which are quicker to accumulate than floats.

    A copy is ``2**bits`` units, a weight is ``weight * scale`` units, and a count that begins at
    ``start`` and is truncated to whole copies gives ``ceil(copies - offset)``.
    """
    bits = 62 - math.frexp(float(n))[1]
    unit = 1 << bits
    return bits, unit - 1 - int(offset * unit), unit * (n / total)


def invert_sorted(weights: Array, points: Array, ancestors: Indices) -> None:
    """Invert the weights' distribution function at increasing points of [0, 1]."""
    cumulative = weights.cumsum()
    total = cumulative[-1]
    before_last = cumulative[: cumulative.searchsorted(total)]
    ancestors[:] = before_last.searchsorted(points * total, side="right")


@loop_form(invert_sorted)
def _invert_sorted(weights: Array, points: Array, ancestors: Indices) -> None:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    i, cumulative = 0, weights[0]
    for j in range(len(ancestors)):
        while cumulative <= points[j] * total and cumulative < total:
            i += 1
            cumulative += weights[i]
        ancestors[j] = i
