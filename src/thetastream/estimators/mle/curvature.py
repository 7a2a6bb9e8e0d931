"""Measure a likelihood's curvature in the parameters' own units, or estimate it from gradients."""

import functools
import math

import numpy as np

from thetastream._types import Array, Flags
from thetastream.estimators.mle.point import CENTRAL, GRADIENT, Point
from thetastream.estimators.mle.surface import Surface
from thetastream.estimators.rescaling import unless_invalid
from thetastream.numerics.newton import updated_curvature


def first_scale(surface: Surface, z: Array) -> Array:
    """Return the units of ``z`` before anything has been measured."""
    return np.where(surface.bounded | (z == 0.0), 1.0, np.abs(z))


def calibrated(surface: Surface, z: Array, order: int = CENTRAL, rough: bool = False) -> Point:
    """Evaluate ``z``, with differences sized to the parameters' units."""
    scale = first_scale(surface, z)
    for _ in range(9):
        point = _within_reach(surface, z, scale, order, rough)
        scale = rescaled(surface, point, 1e3)
        if (np.abs(np.log(scale / point.scale)) < math.log(30.0)).all():
            break
    return point


def _within_reach(surface: Surface, z: Array, scale: Array, order: int, rough: bool) -> Point:
    """Evaluate ``z``, with shorter differences if they reach an invalid place."""
    for factor in 0.01 ** np.arange(8):
        evaluate = functools.partial(surface.evaluate, z, factor * scale, order, rough)
        if (point := unless_invalid(evaluate)) is not None:
            return point
        if factor == 1.0:
            surface.value(z)  # raises if the fault is in the point itself
    return evaluate()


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


def measured(surface: Surface, point: Point, order: int) -> Point:
    """Measure the curvature anew."""
    rough = point.is_rough and order < CENTRAL
    return _within_reach(surface, point.z, rescaled(surface, point), order, rough)


def refined(surface: Surface, point: Point) -> Point:
    """Evaluate a rough point closely. Unless that pass gives a curvature, keep the rough one."""
    fine = surface.evaluate(point.z, point.scale, GRADIENT)
    if fine.order > GRADIENT:
        return fine
    return fine._replace(curvature=point.curvature, outer=point.outer)


def updated(point: Point, old: Point, new: Point) -> Point:
    """Return one of two points with the ``old`` one's curvature, mended to fit their gradients."""
    ratios = [point.scale / one.scale for one in (old, new)]
    both, fall = ratios[0][:, None] * ratios[0], old.gradient * ratios[0] - new.gradient * ratios[1]
    curvature = updated_curvature(old.curvature * both, (new.z - old.z) / point.scale, fall)
    return point._replace(curvature=curvature, outer=old.outer * both, order=GRADIENT)
