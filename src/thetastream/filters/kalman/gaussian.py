"""Predict and condition a Gaussian belief.

Conditioning takes one scalar at a time, as in Koopman and Durbin's univariate treatment, so
missing components and singular covariances need no matrix inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Numeric
from thetastream.backend.forms import short_loops
from thetastream.models.matrices import Equation, InitialLaw, shift
from thetastream.numerics.arrays import assign, element
from thetastream.numerics.linalg import LOG_2PI, multiply_into

short_loops(__name__)

# A difference that is this small beside its terms is rounding error, and is set to zero.
_ROUNDING = 1e-14
# An update that shrinks a variance by more than this factor is corrected for cancellation.
_STEEP = 1e4


class Belief(NamedTuple):
    """A normal law whose covariance is ``cov`` plus an infinite multiple of ``diffuse``.

    The functions here leave ``diffuse`` to ``diffuse.py``.
    """

    mean: Array  # (d, c): one column, or several that share the covariance
    cov: Array
    diffuse: Array
    scratch: Array  # (d + 2, max(d, c))


class Evidence(NamedTuple):
    """``data = matrix @ x + noise``, with NaN for what is missing.

    Conditioning leaves the innovations in ``data``, and their variances on the diagonal of ``cov``.
    """

    data: Array  # (m, c)
    matrix: Array
    cov: Array


def new_belief(law: InitialLaw) -> Belief:
    """Return a belief with its own copy of a law."""
    d, c = law.mean.shape
    return Belief(law.mean.copy(), law.cov.copy(), law.diffuse.copy(), np.zeros((d + 2, max(d, c))))


def new_evidence(m: int, d: int) -> Evidence:
    """Return a workspace for one observation of ``m`` components."""
    return Evidence(np.zeros((m, 1)), np.zeros((m, d)), np.zeros((m, m)))


def is_diffuse(diffuse: Array) -> bool:
    """Tell whether any direction is still wholly unknown."""
    trace = 0.0
    for i in range(len(diffuse)):
        trace += diffuse[i, i]
    return trace > 0.0


def predict(belief: Belief, transition: Equation, u: Array) -> None:
    """Move a belief through the state equation, whose shift goes to the mean's first column."""
    mean, cov, _, scratch = belief
    d, c = mean.shape
    multiply_into(transition.matrix, mean, scratch[:d, :c])
    for i in range(d):
        mean[i, 0] = scratch[i, 0] + shift(transition, u, i)
        for j in range(1, c):
            mean[i, j] = scratch[i, j]
    product = scratch[:d, :d]
    multiply_into(transition.matrix, cov, product)
    multiply_into(product, transition.matrix.T, cov)
    for i in range(d):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = cov[i, j] + transition.cov[i, j]


def fill_evidence(evidence: Evidence, observation: Equation, y: Numeric, u: Array) -> None:
    """Write one observation to the first data column, and zero to any others."""
    for i in range(len(evidence.data)):
        evidence.data[i, 0] = element(y, i) - shift(observation, u, i)
        for j in range(1, evidence.data.shape[1]):
            evidence.data[i, j] = 0.0
    assign(evidence.matrix, observation.matrix)
    assign(evidence.cov, observation.cov)


def condition(belief: Belief, evidence: Evidence) -> float:
    """Condition a belief on evidence, and return the log density of the first data column.

    A component with no variance left is skipped, and makes the density NaN.
    """
    mean, cov, _, scratch = belief
    data, matrix, noise = evidence
    d, m = len(cov), len(data)
    spread = scratch[d]
    log_density = 0.0
    for k in range(m):
        if np.isnan(data[k, 0]):
            continue
        own = decorrelate(evidence, k)
        variance, scale = _project(cov, matrix, k, spread)
        for c in range(data.shape[1]):
            for i in range(d):
                data[k, c] -= matrix[k, i] * mean[i, c]
        variance += own
        if not variance > 100.0 * _ROUNDING * scale:
            log_density, noise[k, k] = np.nan, 0.0
            continue
        inverse, noise[k, k] = 1.0 / variance, variance
        log_density -= 0.5 * (LOG_2PI + math.log(variance) + data[k, 0] * data[k, 0] * inverse)
        for c in range(data.shape[1]):
            for i in range(d):
                mean[i, c] += spread[i] * inverse * data[k, c]
        if d == 1:  # P R / F, which unlike P - K F K' has no cancellation
            cov[0, 0] *= own * inverse
            continue
        for i in range(d):
            for j in range(i + 1):
                cov[i, j] = cov[j, i] = _less(cov[i, j], spread[i] * inverse * spread[j])
        if variance > _STEEP * own > 0.0:
            _restore_noise(belief, matrix, k, inverse, own)
    return log_density


def _restore_noise(belief: Belief, matrix: Array, k: int, inverse: float, own: float) -> None:
    """Restore ``P h = K R`` after an update that lost ``R`` in rounding, as Joseph's form does."""
    _, cov, _, scratch = belief
    d = len(cov)
    spread, excess = scratch[d], scratch[d + 1]
    _project(cov, matrix, k, excess)
    along = 0.0
    for i in range(d):
        excess[i] -= spread[i] * inverse * own
        along += matrix[k, i] * excess[i] * inverse
    for i in range(d):
        for j in range(i + 1):
            change = (along * spread[i] - excess[i]) * spread[j] - spread[i] * excess[j]
            cov[i, j] = cov[j, i] = cov[i, j] + change * inverse


def _project(cov: Array, matrix: Array, k: int, out: Array) -> tuple[float, float]:
    """Write ``cov @ h`` for row ``k``; return ``h @ cov @ h`` and the size of its terms."""
    variance, scale = 0.0, 0.0
    for i in range(len(cov)):
        total = 0.0
        for j in range(len(cov)):
            total += cov[i, j] * matrix[k, j]
        out[i] = total
        variance += matrix[k, i] * total
        scale += matrix[k, i] * matrix[k, i] * abs(cov[i, i])
    return variance, scale


def decorrelate(evidence: Evidence, k: int) -> float:
    """Make the later components' noises independent of component ``k``'s; return its variance."""
    data, matrix, noise = evidence
    own: float = noise[k, k]
    if own <= 0.0:
        return 0.0
    for i in range(k + 1, len(data)):
        if noise[i, k] == 0.0:
            continue
        slope = noise[i, k] / own
        for c in range(data.shape[1]):
            data[i, c] -= slope * data[k, c]
        for j in range(matrix.shape[1]):
            matrix[i, j] = _less(matrix[i, j], slope * matrix[k, j])
        for j in range(k + 1, len(noise)):
            noise[i, j] = _less(noise[i, j], slope * noise[k, j])
    return own


def _less(a: float, b: float) -> float:
    return 0.0 if abs(a - b) <= _ROUNDING * abs(a) else a - b
