"""The special functions that densities and draws need, with their compiled forms.

The few of SciPy's that have a form here are quicker so than through SciPy's compiled routines.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaln, expit, gammaln, log_ndtr, xlog1py, xlogy

from thetastream._types import Array, Numeric
from thetastream.backend import exponential
from thetastream.backend.forms import FORMS, NativeForm, elementwise_form, loop_form
from thetastream.numerics.arrays import assign, fill

__all__ = [
    "betaln",
    "exit_shares",
    "expit",
    "gammaln",
    "log_gamma_ratio",
    "log_ndtr",
    "log_normal_mass",
    "where",
    "xlog1py",
    "xlogy",
]

_STIRLING_FROM = 1e4


@elementwise_form(gammaln)
def _gammaln(x: float) -> float:
    return math.lgamma(x)


@elementwise_form(xlogy)
def _xlogy(x: float, y: float) -> float:
    return 0.0 if x == 0 and not np.isnan(y) else x * math.log(y)


@elementwise_form(xlog1py)
def _xlog1py(x: float, y: float) -> float:
    return 0.0 if x == 0 and not np.isnan(y) else x * math.log1p(y)


@elementwise_form(expit)
def _expit(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


def where(condition: Numeric, yes: Numeric, no: Numeric) -> Numeric:
    """Choose as ``np.where`` does, but give a float for floats."""
    chosen: Numeric = np.where(condition, yes, no)
    return chosen[()]


@elementwise_form(where)
def _where(condition: bool, yes: float, no: float) -> float:
    return yes if condition else no


def log_gamma_ratio(k: Numeric, y: Numeric) -> Numeric:
    """Return ``log(Γ(k + y) / (Γ(k) k**y))``, which keeps its digits however large ``k`` is."""
    size = np.minimum(k, 1e100)
    direct = gammaln(size + y) - gammaln(size) - y * np.log(size)
    stirling = (size + y - 0.5) * np.log1p(y / size) - y - y / (12.0 * size * (size + y))
    return where(size < _STIRLING_FROM, direct, stirling)


def log_normal_mass(low: Numeric, high: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
    """Return ``log P(low <= Z < high)`` for a normal ``Z``, with its digits in both far tails."""
    scale = where(sd > 0.0, sd, np.nan)
    # Mirrored if need be, so that the interval's middle is below the mean.
    near = np.minimum(high - mean, mean - low) / scale
    far = np.minimum(low - mean, mean - high) / scale
    width, middle, below = (high - low) / scale, 0.5 * (near + far), log_ndtr(near)
    # The logarithm falls by more than width * |middle|, which serves where the two ends merge.
    wide = below + np.log(-np.expm1(np.fmin(log_ndtr(far) - below, width * middle)))
    bend = width * width * (middle * middle - 1.0) / 24.0
    narrow = np.log(width) + bend - 0.5 * (middle * middle + math.log(2.0 * math.pi))
    certain = where((low <= mean) & (mean < high), 0.0, where(mean == mean, -np.inf, np.nan))
    return where(sd == 0.0, certain, where(width * (1.0 - middle) < 1e-2, narrow, wide))


elementwise_form(log_normal_mass)(log_normal_mass)


def stacked(values: Sequence[Numeric], n: int) -> Array:
    """Return a tuple of floats and ``(n,)`` arrays as the rows of a matrix."""
    out = np.empty((len(values), n))
    for row, value in zip(out, values):
        row[...] = value
    return out


FORMS[stacked] = NativeForm("thetastream.backend.unrolling")


def _expm1(x: Array) -> Array:
    return np.expm1(x)


exponential.vectorise(_expm1, exponential.expm1)


def exit_shares(rates: Sequence[Numeric], dt: float, n: int) -> Array:
    """Return, for competing exits, the chance of each among those who took no earlier one."""
    shares = stacked(rates, n)
    if n == 0 or _columns_differ(shares):
        return _to_shares(shares, dt)
    common = _to_shares(shares[:, :1].copy(), dt)  # as when the rates are parameters
    for j in range(len(shares)):
        fill(shares[j], common[j, 0])
    return shares


def _columns_differ(rows: Array) -> bool:
    return bool((rows != rows[:, :1]).any())


@loop_form(_columns_differ)
def _columns_differ_loop(rows: Array) -> bool:
    differ = False
    for j in range(len(rows)):
        for i in range(rows.shape[1]):
            differ |= rows[j, i] != rows[j, 0]
    return differ


def _to_shares(shares: Array, dt: float) -> Array:
    total = np.zeros(shares.shape[1])
    for j in range(len(shares)):
        total += where(shares[j] >= 0.0, shares[j], np.nan)
    # Summed from the last exit back, so that no small chance is a difference of large ones.
    leaves, rest = -_expm1(-total * dt), np.exp(-total * dt)
    for j in range(len(shares) - 1, -1, -1):
        chance = leaves * shares[j] / where(total == 0.0, 1.0, total)
        rest += chance
        assign(shares[j], chance / where(rest == 0.0, 1.0, rest))
    return shares
