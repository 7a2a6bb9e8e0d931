"""Factor a covariance that the particles share, or one for each of them.

The last axis of every array here is the particles', and has length 1 where they share it.
"""

from typing import Any

import numpy as np

from thetastream._types import Array, Numeric
from thetastream.backend.forms import (
    FORMS,
    NativeForm,
    elementwise_form,
    loop_form,
    ranked_form,
    short_loops,
)
from thetastream.numerics.arrays import assign
from thetastream.numerics.special import where

short_loops(__name__)  # even the one over particles: vectors would gain it little

_ROUNDING = 1e-8  # how far from symmetric and semi-definite a covariance may be, relatively
_SINGULAR = 1e-13  # the share of its variance below which a component is fixed by the others


def contiguous(a: Any, dtype: Any) -> Array:
    """Return a number, an array or nested tuples of them as a contiguous array."""
    return np.asarray(a, dtype, order="C")


FORMS[contiguous] = NativeForm("thetastream.backend.substitutes.joining")


def as_columns(vector: Array, d: int) -> Array:
    """Return ``(d,)`` or ``(d, n)`` values as a matrix. One number stands for all ``d``."""
    if vector.ndim == 0:
        return np.zeros((d, 1)) + vector
    if vector.ndim > 2 or len(vector) != d:
        raise ValueError("With a d by d covariance, a vector must have the shape (d,) or (d, n).")
    return vector.reshape((d, -1))


def as_stack(cov: Array) -> Array:
    """Return a ``(d, d)`` or ``(d, d, n)`` covariance with three axes."""
    if not 2 <= cov.ndim <= 3 or cov.shape[0] != cov.shape[1]:
        raise ValueError("A covariance must have the shape (d, d) or (d, d, n).")
    return cov.reshape((len(cov), len(cov), -1))


def like(witness: Array, values: Array) -> Numeric:
    """Return a vector, or its one value if ``witness`` has no axis."""
    return values if witness.ndim else values[0]


def _like_number(witness: Array, values: Array) -> Numeric:
    return values[0]


def _like_vector(witness: Array, values: Array) -> Numeric:
    return values


ranked_form(like, {0: _like_number, 1: _like_vector})


def regressions(cov: Array, is_skipped: Any) -> tuple[Array, Array]:
    """Return each component's variance given those before it, and the later ones' slopes on it.

    These are the factors of ``L D L'``; ``slopes[j]`` is column ``j`` of ``L``. A component that
    ``is_skipped`` conditions nothing. A matrix that is no covariance gives NaN.
    """
    d, n = len(cov), max(cov.shape[2], is_skipped.shape[1])
    rest, slopes = np.zeros((d, d, n)) + cov, np.empty((d, d, n))
    own, variances = np.empty((d, n)), np.empty((d, n))
    for j in range(d):
        assign(own[j], rest[j, j])
    for j in range(d):
        assign(variances[j], _variance(rest[j, j], own[j]))
        skew = cov[j] - cov[:, j]
        assign(slopes[j], _slope(rest[j], variances[j], skew, own, own[j], is_skipped[j]))
        subtract_later(rest, slopes[j], j)
    return variances, slopes


def _variance(left: Numeric, own: Numeric) -> Numeric:
    return where(left > _SINGULAR * own, left, where(left >= -_ROUNDING * own, 0.0, np.nan))


def _slope(
    left: Numeric, variance: Numeric, skew: Numeric, own: Numeric, other: Numeric, skip: Numeric
) -> Numeric:
    size = np.sqrt(np.abs(own)) * np.sqrt(np.abs(other))
    is_valid = (np.abs(skew) <= _ROUNDING * size) & (
        (variance > 0.0) | (np.abs(left) <= _ROUNDING**0.5 * size)
    )
    slope = where(variance > 0.0, left, 0.0) / where(variance > 0.0, variance, 1.0)
    return where(skip, 0.0, where(is_valid, slope, np.nan))


elementwise_form(_variance)(_variance)
elementwise_form(_slope)(_slope)


def subtract_later(rows: Array, slopes: Array, j: int) -> None:
    """Take ``slopes[i] * rows[j]`` from each later ``rows[i]``, which is a matrix."""
    rows[j + 1 :] -= slopes[j + 1 :, None] * rows[j]


@loop_form(subtract_later)
def _subtract_later(rows: Array, slopes: Array, j: int) -> None:
    d, width, n = rows.shape
    is_own = slopes.shape[1] > 1
    if is_own and slopes.shape[1] != n:
        raise ValueError("A covariance is not for as many particles as there are.")
    for i in range(j + 1, d):
        for k in range(width):
            for c in range(n):
                rows[i, k, c] -= (slopes[i, c] if is_own else slopes[i, 0]) * rows[j, k, c]
