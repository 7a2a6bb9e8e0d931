"""One draw from each law with parameters, as ``numpy.random.Generator`` makes it.

Each refuses what NumPy refuses. The methods of Numba's own generator, ``rng.plain``, are used only
where they follow NumPy's stream.
"""

import math
from typing import Any, TypeVar

import numpy as np

from thetastream._types import Array, Kernel
from thetastream.backend import exponential as vectorised
from thetastream.backend.binomial import binomial
from thetastream.backend.exponential import ROUGHNESS
from thetastream.backend.helpers import choice, compiled, jitable

F = TypeVar("F", bound=Kernel)

LAWS: list[Kernel] = [binomial]
_exp, _log, _rough_log = map(compiled, (vectorised.exp, vectorised.log, vectorised.rough_log))
_LARGEST_MEAN = 2.0**63 - 10.0 * 2.0**31.5


def _law(function: F) -> F:
    LAWS.append(jitable(function))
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
def chisquare(rng: Any, df: float) -> float:
    if df <= 0.0:
        raise ValueError("Degrees of freedom must be positive.")
    return 2.0 * _gamma(rng, df / 2.0)


@_law
def exponential(rng: Any, scale: float = 1.0) -> float:
    return float(rng.plain.exponential(_spread(scale)))


@_law
def f(rng: Any, dfnum: float, dfden: float) -> float:
    return chisquare(rng, dfnum) * dfden / (chisquare(rng, dfden) * dfnum)


@_law
def gamma(rng: Any, shape: float, scale: float = 1.0) -> float:
    return _spread(scale) * _gamma(rng, shape)


@jitable
def gammas(rng: Any, shape: Array, scale: Array, out: Array) -> None:
    """Fill a vector with ``gamma``'s draws, and leave the powers of small shapes to one loop."""
    shapes, n_small = np.zeros(len(out)), 0  # of the draws that still lack their power
    for i in range(len(out)):
        if 0.01 < shape[i] < 1.0 and scale[i] >= 0.0:
            out[i], shapes[i] = _root_of_gamma(rng, shape[i]), shape[i]
            n_small += 1
        else:
            out[i] = gamma(rng, shape[i], scale[i])
    for i in range(len(out) if n_small else 0):
        out[i] = choice(shapes[i] > 0.0, scale[i] * _exp(_log(out[i]) / shapes[i]), out[i])


@jitable
def _root_of_gamma(rng: Any, shape: float) -> Any:
    """Return a draw to the power ``shape``, which is below 1, by NumPy's rejection."""
    while True:
        root, bound = rng.random(), rng.plain.standard_exponential()
        if root > 1.0 - shape:
            excess = -math.log((1.0 - root) / shape)
            root, bound = 1.0 - shape + shape * excess, bound + excess
        margin = shape * _rough_log(bound) - _rough_log(root)
        is_clear = abs(margin) > 2.0 * ROUGHNESS and root > 0.0 and bound > 0.0
        if margin > 0.0 if is_clear else math.pow(root, 1.0 / shape) <= bound:
            return root


@_law
def geometric(rng: Any, p: float) -> int:
    if not 0.0 < p <= 1.0:
        raise ValueError("rng.geometric needs 0 < p <= 1.")
    if p >= 1.0 / 3.0:
        return int(rng.plain.geometric(p))
    count = np.ceil(-rng.plain.standard_exponential() / math.log1p(-p))
    return int(count) if count < 2.0**63 else 2**63 - 1


@_law
def gumbel(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    spread, u = _spread(scale), 0.0
    while u == 0.0:
        u = rng.random()
    return loc - spread * math.log(-math.log(1.0 - u))


@_law
def laplace(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    return float(rng.plain.laplace(loc, _spread(scale)))


@_law
def logistic(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    return float(rng.plain.logistic(loc, _spread(scale)))


@_law
def lognormal(rng: Any, mean: float = 0.0, sigma: float = 1.0) -> float:
    return float(rng.plain.lognormal(mean, _spread(sigma)))


@_law
def logseries(rng: Any, p: float) -> int:
    if not 0.0 <= p < 1.0:
        raise ValueError("rng.logseries needs 0 <= p < 1.")
    return int(rng.plain.logseries(p))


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
        return chisquare(rng, df - 1.0) + float(rng.plain.standard_normal() + math.sqrt(nonc)) ** 2
    return chisquare(rng, df + 2.0 * poisson(rng, nonc / 2.0))


@_law
def noncentral_f(rng: Any, dfnum: float, dfden: float, nonc: float) -> float:
    return noncentral_chisquare(rng, dfnum, nonc) * dfden / (chisquare(rng, dfden) * dfnum)


@_law
def pareto(rng: Any, a: float) -> float:
    if a <= 0.0:
        raise ValueError("rng.pareto needs a > 0.")
    return float(rng.plain.pareto(a))


@_law
def poisson(rng: Any, lam: float = 1.0) -> int:
    # Hörmann's transformed rejection. Numba's own truncates where it should take the floor, which
    # about doubles the chance of a zero for a mean of 10 or more.
    if not 0.0 <= lam <= _LARGEST_MEAN:
        raise ValueError("The mean of a Poisson draw is negative, NaN or too large.")
    if lam < 10.0:  # Knuth's product of uniforms
        count, least, product = 0, math.exp(-lam), rng.random() if lam else 0.0
        while product > least:
            count, product = count + 1, product * rng.random()
        return count
    width = 0.931 + 2.53 * math.sqrt(lam)
    tail, squeeze = -0.059 + 0.02483 * width, 0.9277 - 3.6224 / (width - 2.0)
    while True:
        u, v = rng.random() - 0.5, rng.random()
        edge = 0.5 - abs(u)
        k = math.floor((2.0 * tail / edge + width) * u + lam + 0.43)
        if edge >= 0.07 and v <= squeeze:
            return int(k)
        if k >= 0 and (edge >= 0.013 or v <= edge):
            area = 1.1239 + 1.1328 / (width - 3.4)
            log_height = math.log(v * area / (tail / (edge * edge) + width))
            if log_height <= k * math.log(lam) - lam - math.lgamma(k + 1.0):
                return int(k)


@_law
def power(rng: Any, a: float) -> float:
    if a <= 0.0:
        raise ValueError("rng.power needs a > 0.")
    return float(rng.plain.power(a))


@_law
def rayleigh(rng: Any, scale: float = 1.0) -> float:
    return float(rng.plain.rayleigh(_spread(scale)))


@_law
def standard_t(rng: Any, df: float) -> float:
    numerator: float = rng.plain.standard_normal()
    return math.sqrt(df / 2.0) * numerator / math.sqrt(chisquare(rng, df) / 2.0)


@_law
def triangular(rng: Any, left: float, mode: float, right: float) -> float:
    if left > mode or mode > right or left == right:
        raise ValueError("rng.triangular needs left <= mode <= right and left < right.")
    return float(rng.plain.triangular(left, mode, right))


@_law
def uniform(rng: Any, low: float = 0.0, high: float = 1.0) -> float:
    if not 0.0 <= high - low < np.inf:
        raise ValueError("rng.uniform needs finite bounds with low <= high.")
    return float(rng.plain.uniform(low, high))


@_law
def vonmises(rng: Any, mu: float, kappa: float) -> float:
    if kappa < 0.0:
        raise ValueError("rng.vonmises needs kappa >= 0.")
    if np.isnan(kappa):
        return np.nan
    if kappa < 1e-8:
        return math.pi * (2.0 * float(rng.random()) - 1.0)
    if kappa > 1e6:  # the law is normal, and NumPy wraps it only once
        angle = mu + float(rng.plain.standard_normal()) / math.sqrt(kappa)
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
    ratio = mean * float(rng.plain.standard_normal()) ** 2 / (4.0 * scale)
    root = mean / (math.sqrt(ratio) + math.sqrt(ratio + 1.0)) ** 2
    return root if rng.random() <= mean / (mean + root) else mean * mean / root


@_law
def weibull(rng: Any, a: float) -> float:
    if a < 0.0:
        raise ValueError("rng.weibull needs a >= 0.")
    return float(rng.plain.weibull(a))


@_law
def zipf(rng: Any, a: float) -> int:
    if not a > 1.0:
        raise ValueError("rng.zipf needs a > 1.")
    return int(rng.plain.zipf(a)) if a < 1025.0 else 1  # from there, 2 ** (a - 1) overflows


def _gamma(rng: Any, shape: float) -> float:
    if shape < 0.0:
        raise ValueError("The shape of a gamma draw must not be negative.")
    if not np.isnan(shape):
        return float(rng.plain.standard_gamma(shape))
    # Numba's sampler would never return. NumPy's ends at the first pair that passes its squeeze.
    while True:
        x = rng.plain.standard_normal()
        if rng.random() < 1.0 - 0.0331 * (x * x) * (x * x):
            return np.nan


def _spread(scale: float) -> float:
    if scale < 0.0:
        raise ValueError("The scale of a random draw must not be negative.")
    return scale


for _helper in (_gamma, _spread):
    jitable(_helper)
