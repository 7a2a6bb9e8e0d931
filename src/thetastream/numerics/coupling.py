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
"""

from typing import Any, TypeAlias

import numpy as np

from thetastream._types import Array, Flags, Indices
from thetastream.numerics.arrays import assign, fill

Blocks: TypeAlias = Any

# The rows of a block, and the roles in the first. A parameter outside the vector has the role 0.
ROLE, LOWER, UPPER, ANCHOR = range(4)
HELD, SHARE, PARTIAL, COEFFICIENT = 1.0, 2.0, 3.0, 4.0

_PULL, _MOST_PULLS = 0.9, 400
_INSIDE = 1.0 - 2.0**-52
_TINY = 1e-300


def couple(blocks: Blocks, theta: Array) -> None:
    """Turn coordinates into values, in a contiguous ``theta`` of shape ``(k,)`` or ``(k, n)``."""
    if len(blocks) == 0:
        return
    points = theta.reshape((len(theta), -1))
    for block in blocks:
        rows, kind = _members(block), block[ROLE].max()
        if kind == SHARE:
            _break_stick(block, rows, points)
        elif kind == PARTIAL:
            _from_partials(block, rows, points)
        else:
            _pull_in(block, rows, points)


def uncouple(blocks: Blocks, theta: Array) -> None:
    """Undo ``couple``."""
    if len(blocks) == 0:
        return
    points = theta.reshape((len(theta), -1))
    for block in blocks:
        rows, kind = _members(block), block[ROLE].max()
        partials, total = _partials(rows, points), np.zeros(points.shape[1])
        for j in range(len(rows) - 1, -1, -1):
            i = rows[j]
            if block[ROLE, i] == HELD:
                continue
            total += points[i]
            if kind == SHARE:
                fraction = np.maximum(points[i] / total, _TINY)
            else:
                fraction = partials[j] if kind == PARTIAL else np.tanh(points[i])
            assign(points[i], block[UPPER, i] * np.maximum(np.minimum(fraction, _INSIDE), -_INSIDE))


def admit(blocks: Blocks, theta: Array, fallback: Array) -> None:
    """Mend a vector whose elements were chosen one by one, each within its own bounds.

    Shares are scaled to their sum. Unstable coefficients give way to those of ``fallback``.
    """
    if len(blocks) == 0:
        return
    points = theta.reshape((len(theta), -1))
    for block in blocks:
        rows, total = _members(block), 0.0
        if block[ROLE].max() == SHARE:
            for i in rows:
                total += theta[i] * (block[ROLE, i] == SHARE)
            factor = _unheld(block, rows, points)[0] / total
            for i in rows:
                theta[i] *= factor if block[ROLE, i] == SHARE else 1.0
        elif not is_stable(rows, points)[0]:
            for i in rows:
                theta[i] = fallback[i]


def coordinates(blocks: Blocks, free: Flags) -> Flags:
    """Return which parameters have a coordinate: the ``free``, but each simplex's last of those."""
    if len(blocks) == 0:
        return free
    flags = free.copy()
    for block in blocks:
        if block[ROLE].max() == SHARE:
            flags[_last_share(block)] = False
    return flags


def log_jacobian(blocks: Blocks, points: Array) -> Array:
    """Return ``log |det|`` of ``couple`` at columns of coordinates, up to a constant.

    It is ``-inf`` at a point that would be drawn in, so that a law has no mass there.
    """
    total = np.zeros(points.shape[1])
    for block in blocks:
        rows, kind = _members(block), block[ROLE].max()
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
            total -= np.where(is_stable(rows, values), np.log1p(-(fractions**2)).sum(0), np.inf)
    return total


def is_stable(rows: Indices, points: Array) -> Flags:
    """Tell for each column whether these rows are the coefficients of a stable autoregression."""
    partials, stable = _partials(rows, points), np.ones(points.shape[1], np.bool_)
    for j in range(len(rows)):
        stable &= np.abs(partials[j]) < 1.0
    return stable


def _members(block: Array) -> Indices:
    return np.nonzero(block[ROLE])[0]


def _last_share(block: Array) -> int:
    i = block.shape[1] - 1
    while block[ROLE, i] != SHARE:
        i -= 1
    return int(i)


def _unheld(block: Array, rows: Indices, points: Array) -> Array:
    left = np.ones(points.shape[1])
    for i in rows:
        if block[ROLE, i] == HELD:
            left -= points[i]
    return left


def _break_stick(block: Array, rows: Indices, points: Array) -> None:
    left, last = _unheld(block, rows, points), _last_share(block)
    fill(points[last], 1.0)
    for i in rows:
        if block[ROLE, i] == SHARE:
            rest = left * (1.0 - points[i])
            assign(points[i], np.minimum(np.maximum(left * points[i], _TINY), _INSIDE))
            left = rest


def _from_partials(block: Array, rows: Indices, points: Array) -> None:
    """Run the Durbin-Levinson recursion. A held coefficient is its own partial autocorrelation."""
    for j, i in enumerate(rows):
        if block[ROLE, i] == PARTIAL:
            assign(points[i], points[i] / block[UPPER, i])
        for a in range((j + 1) // 2):
            first, second = points[rows[a]].copy(), points[rows[j - 1 - a]].copy()
            assign(points[rows[a]], first - points[i] * second)
            assign(points[rows[j - 1 - a]], second - points[i] * first)


def _partials(rows: Indices, points: Array) -> Array:
    """Run that recursion backwards. Beyond a partial autocorrelation of size 1, it is void."""
    values = np.empty((len(rows), points.shape[1]))
    for j, i in enumerate(rows):
        assign(values[j], points[i])
    for j in range(len(rows) - 1, 0, -1):
        partial = np.where(np.abs(values[j]) < 1.0, values[j], 0.0)
        room = (1.0 - partial) * (1.0 + partial)
        for a in range((j + 1) // 2):
            first, second = values[a].copy(), values[j - 1 - a].copy()
            assign(values[a], (first + partial * second) / room)
            assign(values[j - 1 - a], (second + partial * first) / room)
    return values


def _pull_in(block: Array, rows: Indices, points: Array) -> None:
    for i in rows:
        if block[ROLE, i] == COEFFICIENT:
            assign(points[i], np.arctanh(points[i] / block[UPPER, i]))
    for _ in range(_MOST_PULLS):
        stable = is_stable(rows, points)
        if stable.all():
            return
        for i in rows:
            nearer = block[ANCHOR, i] + _PULL * (points[i] - block[ANCHOR, i])
            if block[ROLE, i] == COEFFICIENT:
                assign(points[i], np.where(stable, points[i], nearer))
