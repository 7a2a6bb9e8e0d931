"""Forms of ``np.exp`` and ``np.log`` that vectorise in compiled code, users' models included.

Numba calls the C library once for each element, which stops a loop from vectorising. These have no
call and no branch. They are within two units in the last place, and treat NaN, infinity, zero and
subnormal numbers as NumPy does. ``expm1`` and ``log1p`` are built on them, to within four units.
"""

import math

import numpy as np

from thetastream._types import Array, Kernel
from thetastream.backend.forms import inlined, ranked_form

# log 2 in two parts; the first has so few digits that its multiples are exact.
_LN2_HIGH = math.floor(math.log(2.0) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1.0 / math.log(2.0)
# Adding this rounds a number to an integer, and leaves that integer in the low bits.
_SHIFT = 1.5 * 2.0**52
_SHIFT_BITS = int(np.float64(_SHIFT).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_E = tuple(1.0 / math.factorial(k) for k in range(14))
ROUGHNESS = 1e-3
_TINY = float(np.finfo(np.float64).tiny)


@inlined
def exp(value: float) -> float:
    """Return ``2**k exp(r)``, where ``|r| <= log(2) / 2`` and ``exp(r)`` is a Taylor sum."""
    x = float(value)
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * _LOG2_E + _SHIFT
    whole = shifted - _SHIFT
    r = (x - whole * _LN2_HIGH) - whole * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (_E[2] + r * _E[3]) + r2 * (_E[4] + r * _E[5])
    middle = (_E[6] + r * _E[7]) + r2 * (_E[8] + r * _E[9])
    high = (_E[10] + r * _E[11]) + r2 * (_E[12] + r * _E[13])
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    # 2**k in two halves, each of which is a normal number even when the result is not.
    biased = np.float64(shifted).view(np.uint64) - np.uint64(_SHIFT_BITS - 2046)
    half = biased >> np.uint64(1)
    first = np.uint64(half << np.uint64(52)).view(np.float64)
    second = np.uint64((biased - half) << np.uint64(52)).view(np.float64)
    return float(series * first * second)


@inlined
def log(value: float) -> float:
    """Return ``k log 2 + 2 artanh(s)``, where the value is ``2**k m`` and ``s = (m-1)/(m+1)``."""
    x = float(value)
    small = x < _TINY
    bits = np.float64(x * (2.0**54 if small else 1.0)).view(np.uint64)
    biased = (bits + np.uint64((1023 << 52) - _ROOT_HALF_BITS)) >> np.uint64(52)
    m = np.uint64(bits - ((biased - np.uint64(1023)) << np.uint64(52))).view(np.float64)
    k = np.uint64(biased + np.uint64(_SHIFT_BITS)).view(np.float64) - _SHIFT
    k -= 1077.0 if small else 1023.0
    f = m - 1.0
    s = f / (m + 1.0)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = (2 / 3 + z * (2 / 5)) + z2 * (2 / 7 + z * (2 / 9))
    middle = (2 / 11 + z * (2 / 13)) + z2 * (2 / 15 + z * (2 / 17))
    tail = z * (low + z4 * (middle + z4 * (2 / 19 + z * (2 / 21))))
    result: float = k * _LN2_HIGH + (f - (s * (f - tail) - k * _LN2_LOW))
    result = result if x < np.inf else x
    result = np.nan if x < 0.0 else result
    return float(-np.inf if x == 0.0 else result)


@inlined
def expm1(x: float) -> float:
    """Return ``exp(x) - 1``. Kahan's factor ``x / log(u)`` undoes the rounding of ``u``."""
    u = exp(x)
    result = (u - 1.0) * (x / log(u)) if abs(x) < 1.0 else u - 1.0
    return x if u == 1.0 else result


@inlined
def log1p(x: float) -> float:
    """Return ``log(1 + x)``. Goldberg's factor ``x / (u - 1)`` undoes the rounding of ``u``."""
    u = 1.0 + x
    return x if (u == 1.0) | (u == np.inf) else log(u) * (x / (u - 1.0))


@inlined
def rough_log(x: float) -> float:
    """Return a positive normal number's logarithm to within ``ROUGHNESS``, and quickly."""
    bits = np.float64(x).view(np.int64)
    fraction = np.int64(bits & (2**52 - 1) | 1023 << 52).view(np.float64) - 1.0
    bend = fraction * (1.0 - fraction) * (0.29316 - 0.10831 * fraction)
    return float((np.int32(bits >> 52) - 1023.0 + fraction) * math.log(2.0) + bend)


def vectorise(original: Kernel, scalar: Kernel) -> None:
    """Compile a function of one real number or array as a loop over ``scalar``."""

    # Each gets a loop of its own. Fused into a larger array expression, it would not vectorise.
    def of_scalar(x: float) -> float:
        result: float = scalar(x)
        return result

    def of_array(x: Array) -> Array:
        out = np.empty(x.shape)
        source, target = x.ravel(), out.ravel()
        for i in range(len(target)):
            target[i] = scalar(source[i])
        return out

    ranked_form(original, {0: of_scalar, 1: of_array, 2: of_array, 3: of_array})


vectorise(np.exp, exp)
vectorise(np.log, log)
