"""Parameters that constrain one another: the shares of a simplex, and a stable autoregression.

Each element that moves has a coordinate in an interval, whatever the others are. ``couple`` takes
those to values, so the map from the real line is the usual one of each element, and then this.

- A share's coordinate is its fraction of what the earlier shares leave. The last takes the rest.
- A coefficient's is its partial autocorrelation (Barndorff-Nielsen and Schou, 1973), times the
  largest size that the coefficient can have.
- Holding an inner coefficient leaves a set that no such box covers. The others then vary freely,
  and an unstable point is drawn in towards a stable anchor.

``blocks`` is ``(b, 4, k)``: for each of ``b`` vectors, a column for every parameter of the model.
For a model with no such vector it is ``()``, and nothing here is compiled.

The arithmetic is on elements of ``theta``. NumPy runs it on whole rows of particles, and compiled
code on one particle at a time.
"""

from typing import Any, TypeAlias

import numpy as np

from thetastream._types import Array, Flags, Numeric
from thetastream.backend.forms import loop_form, ranked_form, short_loops

short_loops(__name__)

Blocks: TypeAlias = Any

# The rows of a block, and the roles in the first. A parameter outside the vector has the role 0.
ROLE, LOWER, UPPER, ANCHOR = range(4)
HELD, SHARE, PARTIAL, COEFFICIENT = 1.0, 2.0, 3.0, 4.0

_PULL, _MOST_PULLS = 0.1, 400
_INSIDE = 1.0 - 2.0**-52
_TINY = 1e-300


def couple(blocks: Blocks, theta: Array) -> None:
    """Turn coordinates into values, in a ``theta`` of shape ``(k,)`` or ``(k, n)``."""
    if len(blocks) == 0:
        return
    for b in range(len(blocks)):
        _couple_block(theta, blocks[b], _layout(blocks[b]))


def _couple_block(theta: Array, block: Array, layout: tuple[int, int, float]) -> None:
    _couple_point(theta, block, layout)


def _couple_point(theta: Array, block: Array, layout: tuple[int, int, float]) -> None:
    first, stop, kind = layout
    if kind == SHARE:
        _break_stick(theta, block, first, stop)
    elif kind == PARTIAL:
        _from_partials(theta, block, first, stop)
    else:
        _pull_in(theta, block, first, stop)


def _couple_columns(theta: Array, block: Array, layout: tuple[int, int, float]) -> None:
    first, stop, kind = layout
    if kind == SHARE:
        return _break_stick(theta, block, first, stop)
    for column in range(theta.shape[1]):
        _couple_point(theta[:, column], block, layout)


ranked_form(_couple_block, {1: _couple_point, 2: _couple_columns})


def uncouple(blocks: Blocks, theta: Array) -> None:
    """Undo ``couple``. Compiled code does so for one point only."""
    if len(blocks) == 0:
        return
    for b in range(len(blocks)):
        block, (first, stop, kind) = blocks[b], _layout(blocks[b])
        partials, total = _partials(theta[first:stop]), 0.0
        for i in range(stop - 1, first - 1, -1):
            if block[ROLE, i] == HELD:
                continue
            if kind == SHARE:
                total = total + theta[i]
                fraction = np.maximum(theta[i] / total, _TINY)
            else:
                fraction = partials[i - first] if kind == PARTIAL else np.tanh(theta[i])
            theta[i] = block[UPPER, i] * np.maximum(np.minimum(fraction, _INSIDE), -_INSIDE)


def admit(blocks: Blocks, theta: Array, fallback: Array) -> None:
    """Mend a vector whose elements were chosen one by one, each within its own bounds.

    Shares are scaled to their sum. Unstable coefficients give way to those of ``fallback``.
    """
    if len(blocks) == 0:
        return
    for b in range(len(blocks)):
        block, (first, stop, kind) = blocks[b], _layout(blocks[b])
        if kind == SHARE:
            factor = (1.0 - _total(theta, block, HELD)) / _total(theta, block, SHARE)
            for i in range(first, stop):
                theta[i] *= factor if block[ROLE, i] == SHARE else 1.0
        elif not is_stable(theta[first:stop]):
            for i in range(first, stop):
                theta[i] = fallback[i]


def coordinates(blocks: Blocks, free: Flags) -> Flags:
    """Return which parameters have a coordinate: the ``free``, but each simplex's last of those."""
    if len(blocks) == 0:
        return free
    flags = free.copy()
    for b in range(len(blocks)):
        _, stop, kind = _layout(blocks[b])
        if kind == SHARE:
            flags[_last_share(blocks[b], stop)] = False
    return flags


def log_jacobian(blocks: Blocks, points: Array) -> Array:
    """Return ``log |det|`` of ``couple`` at columns of coordinates, up to a constant.

    It is ``-inf`` at a point that would be drawn in, so that a law has no mass there.
    """
    total = np.zeros(points.shape[1])
    for block in blocks:
        first, stop, kind = _layout(block)
        moving = np.flatnonzero(block[ROLE] == kind)
        fractions = points[moving] / block[UPPER, moving, None]
        if kind == SHARE:
            total += np.arange(len(moving) - 2, 0, -1) @ np.log1p(-fractions[:-2])
        elif kind == PARTIAL:
            lags = np.arange(1, len(moving) + 1)
            total += lags // 2 @ np.log1p(-fractions) + (lags - 1) // 2 @ np.log1p(fractions)
        else:
            values = points.copy()
            values[moving] = np.arctanh(fractions)
            total -= np.where(
                is_stable(values[first:stop]), np.log1p(-(fractions**2)).sum(0), np.inf
            )
    return total


def is_stable(coefficients: Array) -> Numeric:
    """Tell whether an autoregression is stable, or which columns of them are."""
    partials, largest = _partials(coefficients), 0.0
    for j in range(len(partials)):
        largest = np.maximum(largest, np.abs(partials[j]))
    return largest < 1.0


def _layout(block: Array) -> tuple[int, int, float]:
    """Return where a vector starts and stops, and the role of the elements that move."""
    first, stop, kind = block.shape[1], 0, 0.0
    for i in range(block.shape[1]):
        if block[ROLE, i] > 0.0:
            first, stop, kind = min(first, i), i + 1, max(kind, block[ROLE, i])
    return first, stop, kind


def _last_share(block: Array, stop: int) -> int:
    while block[ROLE, stop - 1] != SHARE:
        stop -= 1
    return stop - 1


def _total(theta: Array, block: Array, role: float) -> Numeric:
    total = 0.0
    for i in range(block.shape[1]):
        if block[ROLE, i] == role:
            total = total + theta[i]
    return total


def _break_stick(theta: Array, block: Array, first: int, stop: int) -> None:
    last = _last_share(block, stop)
    theta[last] = 1.0
    left = 1.0 * theta[last]  # a number, or one for each column
    for i in range(first, stop):
        if block[ROLE, i] == HELD:
            left = left - theta[i]
    for i in range(first, stop):
        if block[ROLE, i] == SHARE:
            share, left = left * theta[i], left * (1.0 - theta[i])
            theta[i] = np.minimum(np.maximum(share, _TINY), _INSIDE)


def _from_partials(theta: Array, block: Array, first: int, stop: int) -> None:
    """Run the Durbin-Levinson recursion. A held coefficient is its own partial autocorrelation."""
    for i in range(first, stop):
        if block[ROLE, i] == PARTIAL:
            theta[i] = theta[i] / block[UPPER, i]
        for lag in range((i - first + 1) // 2):
            a, b = first + lag, i - 1 - lag
            theta[a], theta[b] = theta[a] - theta[i] * theta[b], theta[b] - theta[i] * theta[a]


def _partials(coefficients: Array) -> Array:
    """Run that recursion backwards. Beyond a partial autocorrelation of size 1, it is void."""
    v = coefficients.copy()
    for j in range(len(v) - 1, 0, -1):
        partial = v[j] * (np.abs(v[j]) < 1.0)
        room = (1.0 - partial) * (1.0 + partial)
        for a in range((j + 1) // 2):
            b = j - 1 - a
            v[a], v[b] = (v[a] + partial * v[b]) / room, (v[b] + partial * v[a]) / room
    return v


def _pull_in(theta: Array, block: Array, first: int, stop: int) -> None:
    for i in range(first, stop):
        if block[ROLE, i] == COEFFICIENT:
            theta[i] = np.arctanh(theta[i] / block[UPPER, i])
    for _ in range(_MOST_PULLS):
        stable = is_stable(theta[first:stop])
        if _all(stable):
            return
        for i in range(first, stop):
            if block[ROLE, i] == COEFFICIENT:
                theta[i] += (1.0 - stable) * _PULL * (block[ANCHOR, i] - theta[i])


def _all(flags: Numeric) -> bool:
    return bool(np.all(flags))


@loop_form(_all)
def _all_of_one(flags: Numeric) -> bool:
    return bool(flags)
