"""Binomial draws on NumPy's stream: inversion up to a mean of 30, and BTPE beyond.

One at a time, a draw spends its time on setting up and on branches that cannot be predicted. So an
array's draws take the same uniforms in the same order, but are worked out in loops that vectorise.
Inside, ``p`` is at most 1/2 and counts are floats.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from thetastream._types import Array
from thetastream.backend import exponential
from thetastream.backend.exponential import ROUGHNESS
from thetastream.backend.helpers import choice, compiled, inlined, jitable
from thetastream.backend.sfc64 import fill_uniform

Hat: TypeAlias = tuple[float, ...]

# NumPy 2.5 corrected the terms of Stirling's series in its binomial sampler.
_IS_CORRECTED = np.lib.NumpyVersion(np.__version__) >= "2.5.0"
_STIRLING_LEAD, _STIRLING_SIGN = (13860.0, -1.0) if _IS_CORRECTED else (13680.0, 1.0)
_LARGEST_INVERTED = 30.0
_BLOCK, _WINDOW = 256, 8  # draws whose values fit the nearest cache, and one vector
_ACCEPTED, _UNDECIDED, _REJECTED = 1 << 30, 0, 1
_exp, _log, _log1p = map(compiled, (exponential.exp, exponential.log, exponential.log1p))
_rough_log = compiled(exponential.rough_log)


@jitable
def binomial(rng: Any, n: float, p: float) -> int:
    """Return one draw."""
    _check(_is_valid(n, p))
    trials, rarer, count = np.floor(float(n)), _rarer(p), 0.0
    if trials * rarer > _LARGEST_INVERTED:
        count = _btpe(rng, trials, rarer)
    elif trials > 0.0 and p > 0.0:
        count = _inversion(rng, trials, rarer)
    return int(n) - int(count) if p > 0.5 else int(count)


@jitable
def binomials(rng: Any, n: Array, p: Array, out: Any) -> None:
    """Fill a vector with a draw for each ``n[i]`` and ``p[i]``."""
    n_valid = 0
    for i in range(len(out)):
        n_valid += _is_valid(n[i], p[i])
    _check(n_valid == len(out))
    work = np.zeros((16, min(len(out), _BLOCK) + _WINDOW))
    for start in range(0, len(out), _BLOCK):
        stop = start + _BLOCK
        _draw_block(rng, n[start:stop], p[start:stop], out[start:stop], work)


@jitable
def _draw_block(rng: Any, n: Array, p: Array, out: Any, work: Array) -> None:
    trials, rarer, counts, uniforms, size = work[0], work[1], work[2], work[3], len(out)
    n_large = n_drawn = 0
    for i in range(size):
        trials[i], rarer[i] = np.floor(n[i]), _rarer(p[i])
        n_large += trials[i] * rarer[i] > _LARGEST_INVERTED
        n_drawn += (trials[i] > 0.0) & (p[i] > 0.0)
    for i in range(size):
        counts[i] = uniforms[i] = 0.0
    hats = work[4], work[5], work[6], work[7], work[8], work[9]
    if n_large:
        _write_hats(trials, rarer, hats, size)
    start = 0
    if n_large == 0 and n_drawn == size:
        fill_uniform(rng.words, uniforms, size)
        start = size
    while start < size:  # over runs of one method
        stop = size
        for i in range(start, size):
            a = np.uint64(i)  # unsigned: no wrap-around test
            if trials[a] * rarer[a] > _LARGEST_INVERTED:
                stop = i
                break
            if (trials[a] > 0.0) & (p[a] > 0.0):
                uniforms[a] = rng.random()
        start, stop = stop, size if n_large == size else stop
        while stop < size and trials[stop] * rarer[stop] > _LARGEST_INVERTED:
            stop += 1
        while start < stop:
            start = _try_each(rng, trials, rarer, hats, start, stop, counts, work[10:])
    if n_large < size:
        _invert(rng, trials, rarer, uniforms, size, counts, work[10:])
    for i in range(size):
        out[i] = int(trials[i]) - int(counts[i]) if p[i] > 0.5 else int(counts[i])


@inlined
def _is_valid(n: float, p: float) -> bool:
    return (n >= 0) & (p >= 0.0) & (p <= 1.0)


@inlined
def _check(is_valid: bool) -> None:
    if not is_valid:
        raise ValueError("rng.binomial needs n >= 0 and 0 <= p <= 1.")


@inlined
def _rarer(p: float) -> float:
    return 1.0 - p if p > 0.5 else 1.0 * p


@inlined
def _most(n: float, p: float) -> float:
    """Return the count beyond which only rounding can take an inversion, which then starts anew."""
    return min(n, n * p + 10.0 * math.sqrt(n * p * (1.0 - p) + 1.0))


@jitable
def _inversion(rng: Any, n: float, p: float) -> float:
    of_none, odds, most = math.exp(n * math.log1p(-p)), p / (1.0 - p), _most(n, p)
    while True:
        k, chance, u = 0.0, of_none, rng.random()
        while u > chance and k <= most:
            k, u, chance = k + 1.0, u - chance, chance * ((n - k) * odds / (k + 1.0))
        if k <= most:
            return k


@jitable
def _invert(rng: Any, n: Array, p: Array, u: Array, size: int, counts: Array, work: Array) -> None:
    """Do as ``_inversion`` does wherever ``u`` is not zero, one count at a time for all."""
    chances, odds = work[0], work[1]
    for i in range(size):
        chances[i], odds[i] = _exp(n[i] * _log1p(-p[i])), p[i] / (1.0 - p[i])
    for k in range(100):  # more than any mean that is inverted allows
        n_going, share = 0, 1.0 / (k + 1.0)
        for i in range(size):
            goes_on = u[i] > chances[i]
            u[i] -= chances[i]
            chances[i] *= (n[i] - k) * odds[i] * share * goes_on
            counts[i] += goes_on
            n_going += goes_on
        if n_going == 0:
            return
    for i in range(size):
        if u[i] > 0.0:
            counts[i] = _inversion(rng, n[i], p[i])


@inlined
def _hat(n: float, p: float) -> Hat:
    """Return Kachitvichyanukul and Schmeiser's hat.

    It has a triangle, two parallelograms and two exponential tails. These are the triangle's half
    width, the parallelograms' height, the tails' rates, and the areas without the right tail and
    with it.
    """
    q, peak = 1.0 - p, n * p + p
    mode, half = np.floor(peak), np.floor(2.195 * math.sqrt(n * p * q) - 4.6 * q) + 0.5
    left, right, height = mode + 0.5 - half, mode + 0.5 + half, 0.134 + 20.5 / (15.3 + mode)
    fall, rise = (right - peak) / (right * q), (peak - left) / (peak - left * p)
    fall, rise = fall * (1.0 + fall / 2.0), rise * (1.0 + rise / 2.0)
    with_left = half * (1.0 + 2.0 * height) + height / rise
    return half, height, rise, fall, with_left, with_left + height / fall


@jitable
def _write_hats(n: Array, p: Array, hats: Any, size: int) -> None:
    halves, heights, rises, falls, lefts, areas = hats
    for i in range(size):
        halves[i], heights[i], rises[i], falls[i], lefts[i], areas[i] = _hat(n[i], p[i])


@inlined
def _hat_at(hats: Any, i: Any) -> Hat:
    return hats[0][i], hats[1][i], hats[2][i], hats[3][i], hats[4][i], hats[5][i]


@inlined
def _proposal(n: float, p: float, hat: Hat, u: float, v: float, log_v: float) -> tuple[Any, Any]:
    """Return the count that two uniforms give, and the height that its probability must reach.

    That is a share of the mode's probability, and zero in the triangle, where every count passes.
    """
    half, height, rise, fall, with_left, area = hat
    centre, middle, at = np.floor(n * p + p) + 0.5, half * (1.0 + 2.0 * height), u * area
    is_central, is_right = at <= middle, at > with_left
    rate = choice(is_right, fall, rise)
    inward = choice(is_central, at - half, log_v) / choice(is_central, height, rate)
    x = choice(is_right, centre + half - inward, centre - half + inward)
    in_tail = v * (at - choice(is_right, with_left, middle)) * rate
    level = choice(is_central, v * height + 1.0 - abs(centre - x) * (1.0 / half), in_tail)
    return np.floor(choice(at <= half, centre - half * v + at, x)), choice(at <= half, 0.0, level)


@inlined
def _squeeze(n: float, p: float, k: float, level: float) -> Any:
    """Judge a proposal by a cubic in ``k`` for its log probability, if that is close enough.

    ``log(P(i) / P(i - 1))`` is ``log(1 - p d) - log(1 + q d)``, for ``d = (i - (n + 1) p) / s`` and
    ``s = (n + 1) p q``. Two terms of its series are within ``2 |d|**3 / 3`` while ``|d| <= 1/2``,
    and are summed from the mode. ``1 / s`` more covers the error of NumPy's own test.
    """
    peak = n * p + p
    precision = 1.0 / (peak * (1.0 - p))
    z, at_mode = k - peak + 0.5, np.floor(peak) - peak + 0.5
    skew = (1.0 - 2.0 * p) * precision * precision * (1.0 / 6.0)
    here = z * (z * (skew * z - 0.5 * precision) - 0.25 * skew)
    there = at_mode * (at_mode * (skew * at_mode - 0.5 * precision) - 0.25 * skew)
    excess, is_near = _rough_log(level) - (here - there), abs(z) * precision <= 0.5
    bound = (z * z * precision) ** 2 * (precision * (1.0 / 6.0)) + (precision + ROUGHNESS)
    is_out = (level > 1.0) | (k < 0.0) | (k > n) | (is_near & (excess > bound))
    is_in = (level == 0.0) | (is_near & (excess < -bound))
    return choice(is_out, _REJECTED, choice(is_in, _ACCEPTED, _UNDECIDED))


@jitable
def _btpe(rng: Any, n: float, p: float) -> Any:
    # Numba's own has a mistyped constant in some releases.
    hat = _hat(n, p)
    while True:
        u, v = rng.random(), rng.random()
        k, level = _proposal(n, p, hat, u, v, _log(v))
        verdict = _squeeze(n, p, k, level) if level else _ACCEPTED
        if verdict == _ACCEPTED or (verdict == _UNDECIDED and _reaches(n, p, k, level)):
            return k


@jitable
def _try_each(
    rng: Any, n: Array, p: Array, hats: Any, start: int, stop: int, counts: Array, work: Array
) -> int:
    """Make as many of BTPE's tries as there are counts to draw, and return the first that is left.

    A rejection passes the next uniforms to the same count. So a window of tries is judged as if
    there were none, and the next window starts after the first try that was not accepted.
    """
    us, vs, logs, pairs, n_tries = work[0], work[1], work[2], work[3], stop - start
    both = work[4:].ravel()
    fill_uniform(rng.words, both, 2 * n_tries)
    for j in range(n_tries):
        us[j], vs[j] = both[2 * j], both[2 * j + 1]
    for j in range(n_tries):
        logs[j] = _log(vs[j])
    done, tried = start, 0
    while tried < n_tries:
        first = 2 * _WINDOW  # twice the place of that try, plus its verdict
        for place in range(_WINDOW):
            a, b = np.uint64(done + place), np.uint64(tried + place)
            k, level = _proposal(n[a], p[a], _hat_at(hats, a), us[b], vs[b], logs[b])
            first = min(first, 2 * place + _squeeze(n[a], p[a], k, level))
        for place in range(_WINDOW):
            pairs[np.uint64(done + place)] = tried + place
        n_accepted = min(first >> 1, n_tries - tried)
        done, tried = done + n_accepted, tried + n_accepted
        if n_accepted < _WINDOW and tried < n_tries:
            if first & 1 == _UNDECIDED:
                hat = _hat_at(hats, done)
                k, level = _proposal(n[done], p[done], hat, us[tried], vs[tried], logs[tried])
                done += _reaches(n[done], p[done], k, level)
            tried += 1
    for j in range(done - start):  # keep the tries that were accepted
        b = np.uint64(pairs[np.uint64(start + j)])
        us[j], vs[j], logs[j] = us[b], vs[b], logs[b]
    for j in range(done - start):
        a = np.uint64(start + j)
        counts[a] = _proposal(n[a], p[a], _hat_at(hats, a), us[j], vs[j], logs[j])[0]
    return done


@jitable
def _reaches(n: float, p: float, k: float, v: float) -> Any:
    """Tell whether the probability of ``k``, over that of the mode, is at least ``v``."""
    q, mode = 1.0 - p, np.floor(n * p + p)
    gap, variance = abs(k - mode), n * p * q
    if gap <= 20.0 or gap >= variance / 2.0 - 1.0:
        ratio, i = 1.0, min(k, mode)
        for _ in range(int(gap)):
            i += 1.0
            ratio *= p / q * ((n + 1.0) / i - 1.0)
        return v <= ratio if k > mode else v * ratio <= 1.0
    excess = math.log(v) + gap * gap / (2.0 * variance)
    if abs(excess) > gap / variance * ((gap * (gap / 3.0 + 0.625) + 1.0 / 6.0) / variance + 0.5):
        return excess < 0.0
    a, b, c, d = mode + 1.0, n + 1.0 - mode, k + 1.0, n + 1.0 - k
    log_ratio = (mode + 0.5) * math.log(a / c) + (b - 0.5) * math.log(b / d)
    log_ratio += (k - mode) * math.log(d * p / (c * q)) + _stirling(a) + _stirling(b)
    return math.log(v) <= log_ratio + _STIRLING_SIGN * (_stirling(c) + _stirling(d))


@jitable
def _stirling(x: float) -> float:
    s = 1.0 / (x * x)
    return (_STIRLING_LEAD - (462.0 - (132.0 - (99.0 - 140.0 * s) * s) * s) * s) / (166320.0 * x)
