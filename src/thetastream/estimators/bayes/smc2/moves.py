"""Metropolis moves that part the copies which resampling has made, and leave the target as it is.

A particle is offered a draw from a mixture, which crosses the posterior in one step where it fits,
or a step of a random walk, which needs no fit. Whichever has lately moved the particles further is
offered more often. Each half of the particles gets the mixture that was fitted to the other half,
because one fitted to the particle itself would bias the move. The fit takes in the places that
those particles have passed through, so a long run of moves can bear more components.
"""

import math
from collections import deque

import numpy as np

from thetastream._types import Array, Flags, Rng
from thetastream.estimators.bayes.smc2.engines import Filters, put, take
from thetastream.estimators.bayes.smc2.mixture import Mixture, fit_mixture
from thetastream.estimators.bayes.smc2.target import Target
from thetastream.filters.particle.parameter_particles import ParameterParticles
from thetastream.numerics.linalg import ridge_cholesky
from thetastream.numerics.state import Record

_MOST_MOVES, _MOST_NOISY_MOVES = 60, 10
# The correlation with the particles' first places at which the moves end. Exact moves cost less.
_ENOUGH, _ENOUGH_IF_EXACT = 0.3, 0.1
_REFITS = frozenset({1, 2, 3, 5, 8, 12, 17, 23, 30, 40, 50})  # the moves that get new mixtures
_PLACES_KEPT = 6
_HOPELESS = 0.005  # the share of particles that leave in each move, below which moves are given up
_WALK_RATE = 0.15  # below an exact likelihood's 0.23, as no step size regains what noise costs
# A model may fail at absurd values. So none is tried where the prior's log density is this far
# below that of every particle.
_ABSURD = 30.0


def move(
    target: Target, particles: ParameterParticles, filters: Filters, tuning: Record, rng: Rng
) -> float:
    """Move equally weighted particles and their filters in place, until they have mixed.

    Return the correlation that is left between their first and last places.
    """
    first, s = particles.z.copy(), tuning[0]
    n, places = first.shape[1], deque[Array](maxlen=_PLACES_KEPT)
    # The second term is a correlation's standard error.
    enough = (_ENOUGH if s["size"] else _ENOUGH_IF_EXACT) + 1.0 / math.sqrt(n)
    most = s["n_moves"] or (_MOST_NOISY_MOVES if s["is_noisy"] else _MOST_MOVES)
    for count in range(1, most + 1):
        if count in _REFITS:
            places.append(particles.z.copy())
            mixtures = [
                fit_mixture(np.hstack([z[:, ~half] for z in places])) for half in _halves(n)
            ]
        _metropolis(target, particles, filters, mixtures, tuning, rng)
        left = _correlation(first, particles.z)
        # Not by the correlation, which one straggler far from the rest can hold near 1.
        is_stuck = count >= 3 and np.mean(first[0] != particles.z[0]) < _HOPELESS * count
        if not s["n_moves"] and (left <= enough or is_stuck):
            break
    return left


def _halves(n: int) -> tuple[Flags, Flags]:
    is_first = np.arange(n) < n // 2  # copies are neighbours, so the halves share few
    return is_first, ~is_first


def _metropolis(
    target: Target,
    particles: ParameterParticles,
    filters: Filters,
    mixtures: list[Mixture | None],
    tuning: Record,
    rng: Rng,
) -> None:
    z, s = particles.z, tuning[0]
    offered, log_ratio, jumps = _propose(z, mixtures, s["jump_share"], s["walk_scale"], rng)
    theta = target.prior.constrained(offered)
    old_prior = target.log_prior(particles.z, particles.theta)
    new_prior = target.log_prior(offered, theta)
    tried = np.flatnonzero(new_prior > old_prior.min() - _ABSURD)
    if not len(tried):
        return
    others = target.filters(theta[:, tried], filters, s["size"])
    log_ratio += new_prior - old_prior - target.loglik(filters)
    passed = np.log(rng.random(len(tried))) < log_ratio[tried] + target.loglik(others)
    moved, distances = tried[passed], np.zeros(len(jumps))
    distances[moved] = (((offered - z) / z.std(axis=1, keepdims=True))[:, moved] ** 2).sum(axis=0)
    z[:, moved], particles.theta[:, moved] = offered[:, moved], theta[:, moved]
    put(filters, moved, take(others, np.flatnonzero(passed)))
    _adapt(tuning, jumps, np.nan_to_num(distances, posinf=0.0))


def _propose(
    z: Array, mixtures: list[Mixture | None], jump_share: float, scale: float, rng: Rng
) -> tuple[Array, Array, Flags]:
    """Return new points, ``log q(old | new) - log q(new | old)``, and which are from a mixture."""
    f, n = z.shape
    factor = ridge_cholesky(np.atleast_2d(np.cov(z, bias=True)))
    offered = z + scale * factor @ rng.standard_normal((f, n))
    log_ratio, jumps = np.zeros(n), np.asarray(rng.random(n) < jump_share)
    for half, mixture in zip(_halves(n), mixtures):
        chosen = half & jumps
        if mixture is None:
            jumps &= ~half
            continue
        offered[:, chosen] = drawn = mixture.draw(int(chosen.sum()), rng)
        log_ratio[chosen] = mixture.log_density(z[:, chosen]) - mixture.log_density(drawn)
    return offered, log_ratio, jumps


def _adapt(tuning: Record, jumps: Flags, distances: Array) -> None:
    """Learn from the squared distance that each particle has just moved."""
    s, walked = tuning[0], distances[~jumps]
    if len(walked):
        s["walk_scale"] *= math.exp(np.mean(walked > 0.0) - _WALK_RATE)
        s["walk_scale"] = min(max(s["walk_scale"], 0.1), 2.4)
    if len(walked) and jumps.any() and distances.any():
        jumped = distances[jumps].mean()
        s["jump_share"] = min(max(1.2 * jumped / (jumped + walked.mean()), 0.2), 0.9)


def _correlation(first: Array, last: Array) -> float:
    """Return the largest correlation of a parameter, or of its distance from the median."""
    middle = np.median(first, axis=1, keepdims=True)
    a, b = (np.vstack([z - middle, np.abs(z - middle)]) for z in (first, last))
    a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
    each = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
    return float(np.nan_to_num(each, nan=1.0).max().clip(0.0, 1.0))
