"""Look along the directions in which a maximum is flat, for a higher one.

A standard deviation that has become far too small has no effect, so the likelihood is level in it
and Newton's method rests. The same goes for a saddle, such as loadings that are all zero.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from thetastream._types import Array
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.point import Point
from thetastream.estimators.mle.uncertainty import vague_at
from thetastream.models.domains import Interval
from thetastream.numerics.line_search import end_of_plateau, line, nearest_edge

# How far particles are trusted on a log scale. A noise that rounding swallows leaves errors of
# exactly zero, whose density is then far too high.
_NEAR = 16.0
# How far a ridge across several axes is followed. Further out their effects cancel with too few
# digits left, and rounding passes for a gain.
_ALONG_RIDGE = 1e6


def beyond_flats(
    loglik: Callable[[Array], float],
    point: Point,
    domains: Sequence[Interval],
    least: float,
    engine: Engine,
) -> Array | None:
    """Return where to search again: a place that is higher by ``least``, or a promising one."""
    n_bounds = np.array([np.isfinite([d.lower, d.upper]).sum() for d in domains])
    bounded = n_bounds > 0
    vague = vague_at(point, bounded)
    axes = np.diag(np.where(bounded, 1.0, point.scale))
    reach = np.where(bounded & (not engine.exact), _NEAR, math.inf)
    directions = [(axes[j], bool(bounded[j]), reach[j]) for j in np.flatnonzero(vague)]
    is_joint = engine.exact and vague.sum() > 1  # Monte Carlo error would hide the small gains
    # A ridge or a saddle may run across several axes. A grid is too slow at the far ends of those.
    if is_joint and engine.name == "kalman":
        values, vectors = np.linalg.eigh(point.curvature)
        across = vectors.T[(values < 1.0) & (np.abs(vectors).max(axis=0) < 0.99)]
        directions += [
            (v * point.scale, bool(bounded[np.abs(v) > 0.1].all()), _ALONG_RIDGE) for v in across
        ]
    is_endless = []
    for direction, is_log, furthest in directions:
        is_endless.append(True)
        for way in (direction, -direction):
            along = line(loglik, point.z, way)
            t, height = end_of_plateau(along, point.assured, least, is_log, furthest)
            if height > point.assured:
                return np.asarray(point.z + t * way)
            is_endless[-1] &= t == math.inf
    idle = np.zeros_like(vague)
    idle[vague] = is_endless[: vague.sum()]
    idle |= vague & (n_bounds == 2)
    # Variances of zero are common, and independent. But one parameter may have switched another
    # off, as such a variance does its state's persistence, and only together can they do better.
    if not is_joint or not (idle | (vague & ~bounded)).any():
        return None
    z = np.where(idle, 0.0, point.z)
    for j in np.flatnonzero(vague & ~idle):
        change = nearest_edge(loglik, z, axes[j], loglik(z), 1.0, bool(bounded[j]))
        z = z if change is None else z + change
    return z
