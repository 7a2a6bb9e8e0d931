"""Batch maximum likelihood, by Newton steps within a trust region.

With ``z`` the unconstrained parameters, first bring a start in the wrong units to scale. Then:

1. Pass over the series for the log-likelihood, its gradient ``g`` and its curvature ``H``.
2. Find the step ``solve(H + c I, g)``, with ``c`` doubled until it lies within the trust radius.
3. Take the step if the likelihood rises, or falls by under three Monte Carlo standard errors. Else
   shrink the radius. Widen it if the rise is over half of that predicted.
4. Repeat, until the gain that the quadratic predicts is below the tolerance or is Monte Carlo
   noise, or until the search is seen to run away.
5. Follow each flat direction to its end. If the likelihood rises, start again (``flats.py``).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Flags
from thetastream.errors import FilterError
from thetastream.estimators.mle.flats import beyond_flats
from thetastream.estimators.mle.recursion import newton_step
from thetastream.estimators.mle.runaway import has_no_top, runaway_note, spike_level
from thetastream.estimators.mle.surface import Point, Surface, height_of
from thetastream.estimators.mle.uncertainty import FLAT, IdentifiabilityFlags, identifiability_flags
from thetastream.estimators.rescaling import to_scale

_MAX_PASSES = 150
# In log units: the predicted gain at which to stop, and the most that still counts as converged.
TOLERANCE, _CLOSE_ENOUGH = 1e-5, 0.01
# The longest step of a bounded parameter, on the unconstrained scale.
_LONGEST_STEP = 2.0


class Optimum(NamedTuple):
    """Where a maximisation ended."""

    point: Point
    path: Array  # the parameter vectors on the way, from the start
    gap: float  # the predicted gain that is left, in log units
    converged: bool
    runaway: str | None = None  # the note, if the likelihood has no maximum


def maximize(surface: Surface, theta: Array, tolerance: float = TOLERANCE) -> Optimum:
    """Search from ``theta``. With particles, stop where the gain is lost in Monte Carlo noise."""
    given = surface.unconstrained(theta)
    first = surface.attempt(given) if len(given) else None
    ceiling = spike_level(surface, first)
    loglik = functools.partial(surface.height, ceiling=ceiling)
    z = to_scale(loglik, given, height_of(first), surface.domains, surface.n_observed)
    path = [] if z is given else [theta]
    best = _climb(surface, z, tolerance, ceiling)
    path.extend(best.path)
    for _ in range(2 + 2 * len(z)):
        least = max(FLAT, 10.0 * tolerance) + 4.0 * math.sqrt(best.point.loglik_variance)
        other = None if best.runaway else _escape(surface, best.point, tolerance, least)
        if other is None or not other.point.assured > best.point.assured + 0.5 * least:
            return best._replace(path=np.array(path))
        best = other
        path.extend(best.path)
    return best._replace(path=np.array(path), converged=False)


def flags_of(surface: Surface, optimum: Optimum) -> IdentifiabilityFlags:
    """Return which parameters have no standard error. Without a maximum, that is all of them."""
    if optimum.runaway:
        return IdentifiabilityFlags(*np.repeat([[False], [True]], len(optimum.point.z), axis=1))
    return identifiability_flags(surface, optimum.point)


def _escape(surface: Surface, point: Point, tolerance: float, least: float) -> Optimum | None:
    """Search anew from beyond the flat directions at a maximum, if they leave room for a higher."""
    ceiling = spike_level(surface, point)
    z = beyond_flats(
        functools.partial(surface.height, ceiling=ceiling),
        point,
        surface.domains,
        least,
        surface.engine,
    )
    try:
        return None if z is None else _climb(surface, z, tolerance, ceiling)
    except FilterError:
        return None


def _climb(surface: Surface, z: Array, tolerance: float, ceiling: float) -> Optimum:
    """Take Newton steps to the top, or until a term passes ``ceiling`` with no top in sight."""
    point = calibrated(surface, z)
    path, radius = [point.theta], 1.0
    for _ in range(_MAX_PASSES):
        move, gain = _step(point, radius)
        if gain < tolerance + _noise_gain(point):
            break
        longest = np.abs(move * point.scale)[surface.bounded].max(initial=0.0)
        if longest > _LONGEST_STEP:
            radius = 0.7 * float(np.linalg.norm(move))
            continue
        limit = ceiling if has_no_top(point, move) else math.inf
        better = _try(surface, point, point.z + point.scale * move, limit)
        if better is None:
            radius = 0.3 * float(np.linalg.norm(move))
            continue
        if better.highest_term > limit:
            note = runaway_note(surface, point, move)
            return Optimum(point, np.array(path), math.inf, False, note)
        if better.loglik - point.loglik > 0.5 * gain:
            radius = max(radius, 3.0 * float(np.linalg.norm(move)))
        point = better
        path.append(point.theta)
    gap = _step(point, 1.0)[1]
    converged = gap < max(_CLOSE_ENOUGH, tolerance) + 2.0 * _noise_gain(point)
    return Optimum(point, np.array(path), gap, bool(converged))


def _step(point: Point, radius: float) -> tuple[Array, float]:
    with np.errstate(all="ignore"):
        return newton_step(point.gradient, point.curvature, radius)


def _noise_gain(point: Point) -> float:
    """Return the gain that Monte Carlo error in two successive gradients predicts by itself."""
    if not point.noise.any():
        return 0.0
    # The sum over eigenvectors of noise / curvature, each term capped at one.
    values, vectors = np.linalg.eigh(point.curvature)
    noise = np.einsum("ij,ik,kj->j", vectors, point.noise, vectors)
    return float(np.sum(noise / (np.abs(values) + noise + 1e-300)))


def _try(surface: Surface, point: Point, z: Array, ceiling: float) -> Point | None:
    """Return the point at ``z``, unless it is worse or cannot be trusted.

    One with a term above ``ceiling`` may come without derivatives, which are dear there.
    """
    if surface.engine.exact:
        trial = surface.attempt(z)
        if trial is None or not trial.loglik > point.loglik:
            return None
        if "unresolved" in trial.warnings and "unresolved" not in point.warnings:
            return None
        if trial.highest_term > ceiling:
            return trial
    trial = surface.attempt(z, rescaled(surface, point))
    if trial is None:
        return None
    slack = 3.0 * math.sqrt(2.0 * min(point.loglik_variance, trial.loglik_variance))
    is_higher = trial.loglik > point.loglik - slack and trial.assured > point.assured - 2.0 * slack
    return trial if surface.engine.exact or is_higher else None


def calibrated(surface: Surface, z: Array) -> Point:
    """Evaluate ``z``, with differences sized to the parameters' units."""
    scale = np.where(surface.bounded | (z == 0.0), 1.0, np.abs(z))
    for attempts_left in range(8, -1, -1):
        try:
            point = surface.evaluate(z, scale)
        except FilterError:
            surface.value(z)  # raises if the fault is in the point itself, not in the differences
            if not attempts_left:
                raise
            scale = scale * 1e-2
            continue
        wanted = rescaled(surface, point, 1e3)
        if not attempts_left or (np.abs(np.log(wanted / scale)) < math.log(30.0)).all():
            break
        scale = wanted
    return point


def rescaled(surface: Surface, point: Point, most: float = 10.0) -> Array:
    """Return each parameter's standard error from one observation, were the others known."""
    information = np.abs(np.diag(point.curvature)) / surface.n_observed
    # Far from the maximum the terms are huge, and rounding would swamp small differences.
    information /= max(1.0, 0.01 * abs(point.loglik) / surface.n_observed)
    factor = np.clip(1.0 / np.sqrt(information + 1e-300), 1.0 / most, most)
    ceiling = np.where(surface.bounded, 1.0, 1e100)
    unused: Flags = np.diag(point.outer) == 0.0
    scale: Array = np.minimum(point.scale * np.where(unused, 1.0, factor), ceiling)
    return scale
