"""Map values between an open interval and the whole real line.

The map is the identity, a logarithm or a logit, as none, one or both bounds are finite. Values
may be floats or arrays; bounds are floats.
"""

import numpy as np

from thetastream._types import Numeric

# Beyond these, exp overflows when squared and the logistic function rounds to its bounds.
_LOG_LIMIT = 300.0
_LOGIT_LIMIT = 36.0
_EPSILON = float(np.finfo(np.float64).eps)


def to_unconstrained(value: Numeric, lower: float, upper: float) -> Numeric:
    """Map a value in ``(lower, upper)`` to the real line."""
    if lower == -np.inf:
        return value * 1.0 if upper == np.inf else -np.log(upper - value)
    if upper == np.inf:
        return np.log(value - lower)
    return np.log((value - lower) / (upper - value))


def from_unconstrained(z: Numeric, lower: float, upper: float) -> Numeric:
    """Map a real number strictly inside ``(lower, upper)``, however large it is."""
    if lower == -np.inf and upper == np.inf:
        return z * 1.0
    if lower == -np.inf:
        return upper - np.maximum(np.exp(_limit(-z, _LOG_LIMIT)), _EPSILON * abs(upper))
    if upper == np.inf:
        return lower + np.maximum(np.exp(_limit(z, _LOG_LIMIT)), _EPSILON * abs(lower))
    value = lower + (upper - lower) / (1.0 + np.exp(-_limit(z, _LOGIT_LIMIT)))
    inner_lower, inner_upper = lower + _EPSILON * abs(lower), upper - _EPSILON * abs(upper)
    if upper == 0.0:
        inner_upper = _EPSILON * lower
    return np.minimum(np.maximum(value, inner_lower), inner_upper)


def log_jacobian(value: Numeric, lower: float, upper: float) -> Numeric:
    """Return ``log |d value / d z|`` at a constrained value."""
    if lower == -np.inf:
        return value * 0.0 if upper == np.inf else np.log(upper - value)
    if upper == np.inf:
        return np.log(value - lower)
    return np.log((value - lower) * (upper - value) / (upper - lower))


def _limit(z: Numeric, size: float) -> Numeric:
    return np.minimum(np.maximum(z, -size), size)
