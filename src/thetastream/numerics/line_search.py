"""Searches along a line, from values alone, that reach across many orders of magnitude.

The function is a log-likelihood, and is ``-inf`` wherever it cannot be evaluated.
"""

import functools
import math
from collections.abc import Callable

from thetastream._types import Array

Line = Callable[[float], float]

# Steps on a log or logit scale. The last takes a variance of 1 past 1e50.
_LOG_STEPS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0)
# Steps of a quantity whose unit is not known.
_PLAIN_STEPS = (0.1, 1.0, 10.0, 1e3, 1e6, 1e12, 1e24)
_FINEST = 0.25


def line(function: Callable[[Array], float], z: Array, direction: Array) -> Line:
    """Return a function of a vector as one of the distance from ``z`` along a direction."""
    return lambda t: function(z + t * direction)


def highest(f: Line, level: float, is_exact: bool = False) -> tuple[float, float]:
    """Return the top of a hill on a log scale, and its height, from ``level = f(0)``.

    Unless ``is_exact``, a top within one step of zero is left there.
    """
    best, height, f = 0.0, level, functools.cache(f)
    for far in range(4, 100, 4):
        if height > -math.inf:
            break
        height, best = max((f(side * far), side * far) for side in (1.0, -1.0))
    origin, reach = best, 0.0
    for side in (1.0, -1.0) if height > -math.inf else ():
        for step in _LOG_STEPS:
            if not (value := f(origin + side * step)) > height:
                break
            best, height, reach = origin + side * step, value, step
        if reach:
            break
    reach = max(reach, is_exact)
    while (reach := reach / 2.0) >= _FINEST:
        for t in (best - reach, best + reach):
            if (value := f(t)) > height:
                best, height = t, value
                break
    for reach in (_FINEST, _FINEST / 8.0) if is_exact else ():  # to the top of a parabola
        below, above = height - f(best - reach), height - f(best + reach)
        if 0.0 < below + above < math.inf:
            t = best + reach * min(max(0.5 * (below - above) / (below + above), -1.0), 1.0)
            height, best = max((height, best), (f(t), t))
    return best, height


def end_of_plateau(
    f: Line, level: float, tolerance: float, is_log: bool, furthest: float = math.inf
) -> tuple[float, float]:
    """Follow ``t > 0`` until ``f`` leaves ``level``, and return that place and its height.

    If it falls, the edge is found by bisection, because a hill that was stepped over lies just
    before it. Then a place on the hill is returned, or else the last one that was level.
    ``furthest`` limits the steps.
    """
    low, high = 0.0, math.inf
    for t in [step for step in (_LOG_STEPS if is_log else _PLAIN_STEPS) if step <= furthest]:
        if (value := f(t)) > level + tolerance:
            return t, value
        if value < level - tolerance:
            high = t
            break
        low = t
    else:
        return math.inf, level
    if not is_log and low == 0.0 and value < level - 1.0:
        low = 1e-24  # the first step was far too long
    while low > 0.0 and (high - low > _FINEST if is_log else high > 1.001 * low):
        t = math.sqrt(low * high)
        if (value := f(t)) > level + tolerance:
            return t, value
        low, high = (low, t) if value < level - tolerance else (t, high)
    return low, level


def nearest_edge(
    function: Callable[[Array], float],
    z: Array,
    axis: Array,
    level: float,
    tolerance: float,
    is_log: bool,
) -> Array | None:
    """Return the change that takes ``z`` to the nearer end of a plateau; None if it has no end."""
    reach, side = min(
        (end_of_plateau(line(function, z, side * axis), level, tolerance, is_log)[0], side)
        for side in (1.0, -1.0)
    )
    return None if reach == math.inf else side * reach * axis
