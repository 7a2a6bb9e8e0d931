"""Many particle filters, each with its own parameters, that take their steps together.

The filters lie end to end along the particle axis, so one call of a model function moves them all.
Each is normalised and resampled apart from the others, and gives its own unbiased likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices, Kernel, Numeric, Rng
from thetastream.backend.forms import loop_form
from thetastream.filters.particle.step import propagator
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import add_to, as_rows, fill, reorder
from thetastream.numerics.resampling import invert_comb
from thetastream.numerics.state import Record, record
from thetastream.numerics.weights import normalize
from thetastream.streaming.loop import OK

_RESAMPLE_THRESHOLD = 0.5 * (1.0 - 1e-9)  # the margin keeps rounding from deciding a tie


class ParticleBank(NamedTuple):
    """``b`` filters of ``n`` particles. A filter whose particles have all died has -inf terms."""

    theta: Array  # (k, b n)
    constants: Array
    x: Array  # (b n,) or (d, b n)
    log_weights: Array  # (b n,)
    weights: Array  # (b, n)
    ess: Array  # (b,); zero for a filter that has dropped a particle
    past: Array  # the log-likelihood before the latest step
    terms: Array  # and that step's part
    n_invalid: Array  # particles dropped in the latest step
    scalars: Record


def new_bank(
    theta: Array, constants: Array, x: Array, log_weights: Array, age: int
) -> ParticleBank:
    """Return a bank with copies of ``x``, ``(b, n)`` or ``(b, d, n)``, and its ``log_weights``."""
    b, n = log_weights.shape
    return ParticleBank(
        np.repeat(theta, n, axis=1),
        constants,
        np.array(np.moveaxis(x, 0, -2), order="C").reshape(*x.shape[1:-1], b * n),
        log_weights.flatten(),
        np.empty((b, n)),
        np.zeros(b),
        np.zeros(b),
        np.zeros(b),
        np.zeros(b),
        record(age=age, loglik_term=0.0),
    )


def bank_step(model: Model, guided: bool, guided_start: bool) -> Kernel:
    """Return the kernel that takes every filter past one observation. It never fails."""
    propagate = propagator(model, guided, guided_start, _reweight)
    unpack = ParameterSpace(model).unpack

    def advance(bank: ParticleBank, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        add_to(bank.past, bank.terms)
        fill(bank.terms, 0.0)
        fill(bank.n_invalid, 0.0)
        fill(bank.ess, np.inf)
        propagate(bank, y, unpack(bank.theta, bank.constants), step, rng)
        log_weights = bank.log_weights.reshape(bank.weights.shape)
        offsets = rng.random(len(bank.ess))
        resample_each(as_rows(bank.x), log_weights, bank.weights, bank.ess, offsets)
        return OK

    return advance


def _reweight(bank: ParticleBank, t: int) -> int:
    log_weights = bank.log_weights.reshape(bank.weights.shape)
    normalize_each(log_weights, bank.weights, bank.terms, bank.ess, bank.n_invalid)
    return OK


def normalize_each(
    log_weights: Array, weights: Array, totals: Array, ess: Array, n_invalid: Array
) -> None:
    """Do as ``normalize`` does to each row, but leave ``weights`` in any scale.

    A row with no weight left gets equal ones, and a total of -inf.
    """
    peaks = log_weights.max(axis=1)
    odd = np.flatnonzero(~np.isfinite(peaks))
    saved = log_weights[odd]
    log_weights -= peaks[:, None]
    np.exp(log_weights, out=weights)
    sums = np.einsum("ij->i", weights)
    ess[:] = sums * sums / np.einsum("ij,ij->i", weights, weights)
    np.log(sums, out=sums)
    log_weights -= sums[:, None]
    totals[:] = peaks + sums
    log_weights[odd] = saved
    for b in odd:
        totals[b], ess[b], n_invalid[b] = _normalize_one(log_weights[b], weights[b])


@loop_form(normalize_each)
def _normalize_each(
    log_weights: Array, weights: Array, totals: Array, ess: Array, n_invalid: Array
) -> None:
    for b in range(len(totals)):
        totals[b], ess[b], n_invalid[b] = _normalize_one(log_weights[b], weights[b])


def _normalize_one(log_weights: Array, weights: Array) -> tuple[float, float, int]:
    total, ess, n_invalid = normalize(log_weights, weights)
    if total == -np.inf:
        fill(weights, 1.0)
    return total, 0.0 if n_invalid > 0 else ess, n_invalid


def resample_each(x: Array, log_weights: Array, weights: Array, ess: Array, offsets: Array) -> None:
    """Resample systematically each filter whose ``ess`` is too low. ``x`` is ``(d, b n)``."""
    n = weights.shape[1]
    due = np.flatnonzero(ess < _RESAMPLE_THRESHOLD * n)
    if len(due):
        ends = weights[due].cumsum(axis=1)
        ends /= ends[:, -1:]
        copies = np.diff(np.ceil(n * ends - offsets[due, None]).astype(np.int64), prepend=0)
        places: Indices = (n * due[:, None] + np.arange(n)).ravel()
        x[:, places] = x[:, np.repeat(places, copies.ravel())]
        log_weights[due] = -math.log(n)


@loop_form(resample_each)
def _resample_each(
    x: Array, log_weights: Array, weights: Array, ess: Array, offsets: Array
) -> None:
    n = weights.shape[1]
    ancestors = np.empty(n, np.int64)
    for b in range(len(ess)):
        if ess[b] < _RESAMPLE_THRESHOLD * n:
            invert_comb(weights[b], offsets[b], ancestors)
            for j in range(len(x)):
                reorder(x[j][b * n : (b + 1) * n], ancestors)
            fill(log_weights[b], -math.log(n))
