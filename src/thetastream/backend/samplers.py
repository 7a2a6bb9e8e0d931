"""One draw from each law with parameters, as ``numpy.random.Generator`` makes it.

Each refuses what NumPy refuses, and takes Numba's own generator. Numba's methods are used only
where they follow NumPy's stream.
"""

import math
from typing import Any, TypeVar

import numpy as np
from numba.extending import register_jitable

from thetastream._types import Kernel
from thetastream.backend.toolchain import part_options

F = TypeVar("F", bound=Kernel)

LAWS: list[Kernel] = []
_LARGEST_MEAN = 2.0**63 - 10.0 * 2.0**31.5
# NumPy 2.5 corrected the terms of Stirling's series in its binomial sampler.
_IS_CORRECTED = np.lib.NumpyVersion(np.__version__) >= "2.5.0"
_STIRLING_LEAD, _STIRLING_SIGN = (13860.0, -1.0) if _IS_CORRECTED else (13680.0, 1.0)
_jitable = register_jitable(**part_options())


def _law(function: F) -> F:
    LAWS.append(_jitable(function))
    return function


@_law
def beta(rng: Any, a: float, b: float) -> float:
    if a <= 0.0 or b <= 0.0:
        raise ValueError("rng.beta needs a > 0 and b > 0.")
    if not (a <= 1.0 and b <= 1.0):
        first = _gamma(rng, a)
        return first / (first + _gamma(rng, b))
    # Jöhnk's method. Numba's rejects a pair of powers that underflow, which biases small shapes.
    while True:
        u, v = rng.random(), rng.random()
        x, y = math.pow(u, 1.0 / a), math.pow(v, 1.0 / b)
        if x + y <= 1.0 and u + v > 0.0:
            if x > 0.0 and y > 0.0:
                return x / (x + y)
            log_odds = math.log(u) / a - math.log(v) / b
            return math.exp(min(log_odds, 0.0)) / (1.0 + math.exp(-abs(log_odds)))


@_law
def binomial(rng: Any, n: float, p: float) -> int:
    if not (n >= 0 and 0.0 <= p <= 1.0):
        raise ValueError("rng.binomial needs n >= 0 and 0 <= p <= 1.")
    trials, rarer = int(n), min(p, 1.0 - p)
    if trials == 0 or p == 0.0:
        return 0
    is_small = trials * rarer <= 30.0
    count = _inversion(rng, trials, rarer) if is_small else _btpe(rng, float(trials), rarer)
    return trials - count if p > 0.5 else count


@_law
def chisquare(rng: Any, df: float) -> float:
    if df <= 0.0:
        raise ValueError("Degrees of freedom must be positive.")
    return 2.0 * _gamma(rng, df / 2.0)


@_law
def exponential(rng: Any, scale: float = 1.0) -> float:
    return float(rng.exponential(_spread(scale)))


@_law
def f(rng: Any, dfnum: float, dfden: float) -> float:
    return chisquare(rng, dfnum) * dfden / (chisquare(rng, dfden) * dfnum)


@_law
def gamma(rng: Any, shape: float, scale: float = 1.0) -> float:
    return _spread(scale) * _gamma(rng, shape)


@_law
def geometric(rng: Any, p: float) -> int:
    if not 0.0 < p <= 1.0:
        raise ValueError("rng.geometric needs 0 < p <= 1.")
    if p >= 1.0 / 3.0:
        return int(rng.geometric(p))
    count = np.ceil(-rng.standard_exponential() / math.log1p(-p))
    return int(count) if count < 2.0**63 else 2**63 - 1


@_law
def gumbel(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    spread, u = _spread(scale), 0.0
    while u == 0.0:
        u = rng.random()
    return loc - spread * math.log(-math.log(1.0 - u))


@_law
def laplace(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    return float(rng.laplace(loc, _spread(scale)))


@_law
def logistic(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    return float(rng.logistic(loc, _spread(scale)))


@_law
def lognormal(rng: Any, mean: float = 0.0, sigma: float = 1.0) -> float:
    return float(rng.lognormal(mean, _spread(sigma)))


@_law
def logseries(rng: Any, p: float) -> int:
    if not 0.0 <= p < 1.0:
        raise ValueError("rng.logseries needs 0 <= p < 1.")
    return int(rng.logseries(p))


@_law
def negative_binomial(rng: Any, n: float, p: float) -> int:
    if not (n > 0.0 and 0.0 < p <= 1.0):
        raise ValueError("rng.negative_binomial needs n > 0 and 0 < p <= 1.")
    return poisson(rng, gamma(rng, n, (1.0 - p) / p))


@_law
def noncentral_chisquare(rng: Any, df: float, nonc: float) -> float:
    if df <= 0.0 or nonc < 0.0:
        raise ValueError("A noncentral law needs df > 0 and nonc >= 0.")
    if np.isnan(nonc):
        return np.nan
    if df > 1.0 and nonc > 0.0:
        return chisquare(rng, df - 1.0) + float(rng.standard_normal() + math.sqrt(nonc)) ** 2
    return chisquare(rng, df + 2.0 * poisson(rng, nonc / 2.0))


@_law
def noncentral_f(rng: Any, dfnum: float, dfden: float, nonc: float) -> float:
    return noncentral_chisquare(rng, dfnum, nonc) * dfden / (chisquare(rng, dfden) * dfnum)


@_law
def pareto(rng: Any, a: float) -> float:
    if a <= 0.0:
        raise ValueError("rng.pareto needs a > 0.")
    return float(rng.pareto(a))


@_law
def poisson(rng: Any, lam: float = 1.0) -> int:
    # Hörmann's transformed rejection. Numba's own truncates where it should take the floor, which
    # about doubles the chance of a zero for a mean of 10 or more.
    if not 0.0 <= lam <= _LARGEST_MEAN:
        raise ValueError("The mean of a Poisson draw is negative, NaN or too large.")
    if lam < 10.0:
        return int(rng.poisson(lam))
    width = 0.931 + 2.53 * math.sqrt(lam)
    tail, squeeze = -0.059 + 0.02483 * width, 0.9277 - 3.6224 / (width - 2.0)
    log_area = math.log(1.1239 + 1.1328 / (width - 3.4))
    while True:
        u, v = rng.random() - 0.5, rng.random()
        edge = 0.5 - abs(u)
        k = math.floor((2.0 * tail / edge + width) * u + lam + 0.43)
        if edge >= 0.07 and v <= squeeze:
            return int(k)
        if k >= 0 and (edge >= 0.013 or v <= edge):
            log_height = math.log(v) + log_area - math.log(tail / (edge * edge) + width)
            if log_height <= k * math.log(lam) - lam - math.lgamma(k + 1.0):
                return int(k)


@_law
def power(rng: Any, a: float) -> float:
    if a <= 0.0:
        raise ValueError("rng.power needs a > 0.")
    return float(rng.power(a))


@_law
def rayleigh(rng: Any, scale: float = 1.0) -> float:
    return float(rng.rayleigh(_spread(scale)))


@_law
def standard_t(rng: Any, df: float) -> float:
    numerator: float = rng.standard_normal()
    return math.sqrt(df / 2.0) * numerator / math.sqrt(chisquare(rng, df) / 2.0)


@_law
def triangular(rng: Any, left: float, mode: float, right: float) -> float:
    if left > mode or mode > right or left == right:
        raise ValueError("rng.triangular needs left <= mode <= right and left < right.")
    return float(rng.triangular(left, mode, right))


@_law
def uniform(rng: Any, low: float = 0.0, high: float = 1.0) -> float:
    if not 0.0 <= high - low < np.inf:
        raise ValueError("rng.uniform needs finite bounds with low <= high.")
    return float(rng.uniform(low, high))


@_law
def vonmises(rng: Any, mu: float, kappa: float) -> float:
    if kappa < 0.0:
        raise ValueError("rng.vonmises needs kappa >= 0.")
    if np.isnan(kappa):
        return np.nan
    if kappa < 1e-8:
        return math.pi * (2.0 * float(rng.random()) - 1.0)
    if kappa > 1e6:  # the law is normal, and NumPy wraps it only once
        angle = mu + float(rng.standard_normal()) / math.sqrt(kappa)
        return angle + 2.0 * math.pi * ((angle < -math.pi) - (angle > math.pi))
    # Best and Fisher's rejection from a wrapped Cauchy law.
    tau = 1.0 + math.sqrt(1.0 + 4.0 * kappa * kappa)
    rho = (tau - math.sqrt(2.0 * tau)) / (2.0 * kappa)
    r = 1.0 / kappa + kappa if kappa < 1e-5 else (1.0 + rho * rho) / (2.0 * rho)
    while True:
        z = math.cos(math.pi * rng.random())
        cosine = (1.0 + r * z) / (r + z)
        c, u = kappa * (r - cosine), rng.random()
        if c * (2.0 - c) >= u or math.log(c / u) + 1.0 >= c:
            angle = mu + math.acos(cosine) * (-1.0 if rng.random() < 0.5 else 1.0)
            wrapped = (abs(angle) + math.pi) % (2.0 * math.pi) - math.pi
            return -wrapped if angle < 0.0 else wrapped


@_law
def wald(rng: Any, mean: float, scale: float) -> float:
    if mean <= 0.0 or scale <= 0.0:
        raise ValueError("rng.wald needs mean > 0 and scale > 0.")
    # Michael, Schucany and Haas's smaller root, in a form that does not cancel as Numba's does.
    ratio = mean * float(rng.standard_normal()) ** 2 / (4.0 * scale)
    root = mean / (math.sqrt(ratio) + math.sqrt(ratio + 1.0)) ** 2
    return root if rng.random() <= mean / (mean + root) else mean * mean / root


@_law
def weibull(rng: Any, a: float) -> float:
    if a < 0.0:
        raise ValueError("rng.weibull needs a >= 0.")
    return float(rng.weibull(a))


@_law
def zipf(rng: Any, a: float) -> int:
    if not a > 1.0:
        raise ValueError("rng.zipf needs a > 1.")
    return int(rng.zipf(a)) if a < 1025.0 else 1  # from there, 2 ** (a - 1) overflows


def _gamma(rng: Any, shape: float) -> float:
    if shape < 0.0:
        raise ValueError("The shape of a gamma draw must not be negative.")
    if not np.isnan(shape):
        return float(rng.standard_gamma(shape))
    # Numba's sampler would never return. NumPy's ends at the first pair that passes its squeeze.
    while True:
        x = rng.standard_normal()
        if rng.random() < 1.0 - 0.0331 * (x * x) * (x * x):
            return np.nan


def _inversion(rng: Any, n: int, p: float) -> int:
    q = 1.0 - p
    of_none, most = math.exp(n * math.log1p(-p)), min(n, n * p + 10.0 * math.sqrt(n * p * q + 1.0))
    while True:
        k, chance, u = 0, of_none, rng.random()
        while u > chance and k <= most:
            k, u = k + 1, u - chance
            chance = (n - k + 1) * p * chance / (k * q)
        if k <= most:
            return k


def _btpe(rng: Any, n: float, p: float) -> int:
    # Kachitvichyanukul and Schmeiser's hat of a triangle, two parallelograms and two exponential
    # tails, for p <= 1/2. Numba's own has a mistyped constant in some releases.
    q, peak = 1.0 - p, n * p + p
    mode, half = np.floor(peak), np.floor(2.195 * math.sqrt(n * p * q) - 4.6 * q) + 0.5
    left, right, height = mode + 0.5 - half, mode + 0.5 + half, 0.134 + 20.5 / (15.3 + mode)
    fall, rise = (right - peak) / (right * q), (peak - left) / (peak - left * p)
    fall, rise = fall * (1.0 + fall / 2.0), rise * (1.0 + rise / 2.0)
    middle = half * (1.0 + 2.0 * height)
    with_left = middle + height / rise
    while True:
        u, v = rng.random() * (with_left + height / fall), rng.random()
        if u <= half:
            return int(np.floor(mode + 0.5 - half * v + u))
        if u <= middle:
            x = left + (u - half) / height
            v = v * height + 1.0 - abs(mode - x + 0.5) / half
        elif u <= with_left:
            x, v = left + math.log(v) / rise, v * (u - middle) * rise
        else:
            x, v = right - math.log(v) / fall, v * (u - with_left) * fall
        if v <= 1.0 and 0.0 <= x < n + 1.0 and _is_under_binomial(v, np.floor(x), mode, n, p):
            return int(x)


def _is_under_binomial(v: float, k: float, mode: float, n: float, p: float) -> bool:
    """Tell whether ``v`` is at most the probability of ``k`` over that of the mode."""
    q, gap = 1.0 - p, abs(k - mode)
    variance = n * p * q
    if gap <= 20.0 or gap >= variance / 2.0 - 1.0:
        ratio = 1.0
        for i in range(int(min(k, mode)) + 1, int(max(k, mode)) + 1):
            factor = p / q * ((n + 1.0) / i - 1.0)
            ratio = ratio * factor if k > mode else ratio / factor
        return v <= ratio
    excess = math.log(v) + gap * gap / (2.0 * variance)
    if abs(excess) > gap / variance * ((gap * (gap / 3.0 + 0.625) + 1.0 / 6.0) / variance + 0.5):
        return excess < 0.0
    a, b, c, d = mode + 1.0, n + 1.0 - mode, k + 1.0, n + 1.0 - k
    log_ratio = (mode + 0.5) * math.log(a / c) + (b - 0.5) * math.log(b / d)
    log_ratio += (k - mode) * math.log(d * p / (c * q)) + _stirling(a) + _stirling(b)
    return math.log(v) <= log_ratio + _STIRLING_SIGN * (_stirling(c) + _stirling(d))


def _stirling(x: float) -> float:
    s = 1.0 / (x * x)
    return (_STIRLING_LEAD - (462.0 - (132.0 - (99.0 - 140.0 * s) * s) * s) * s) / (166320.0 * x)


def _spread(scale: float) -> float:
    if scale < 0.0:
        raise ValueError("The scale of a random draw must not be negative.")
    return scale


for _helper in (_gamma, _inversion, _btpe, _is_under_binomial, _stirling, _spread):
    _jitable(_helper)
