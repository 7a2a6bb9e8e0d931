"""Standard errors from the curvature, and the parameters that must not have one."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Flags
from thetastream.estimators import diagnostics
from thetastream.estimators.mle.point import Point
from thetastream.estimators.mle.surface import Surface
from thetastream.models.charts import Chart
from thetastream.numerics.coupling import ROLE, SHARE

# Standard errors on a log or logit scale: one that calls for a look at the boundary, and one
# whose interval is the whole domain for any practical purpose.
SUSPECT, _UNBOUNDED = 1.0, 10.0
_NEAR_END = 4.0  # on the logit scale
FLAT = 1e-3  # log units
_SINGULAR = 1e-9
_FAR = 10.0  # on the logit scale


class IdentifiabilityFlags(NamedTuple):
    """Which free parameters are on the boundary, and which the data do not determine."""

    boundary: Flags
    unidentified: Flags


def identifiability_flags(surface: Surface, point: Point) -> IdentifiabilityFlags:
    """Examine a maximum. A parameter is on the boundary if pushing it there loses nothing."""
    boundary, flat = np.zeros((2, len(point.z)), bool)
    for j in np.flatnonzero(
        surface.bounded & vague_at(point, surface.bounded) & surface.engine.exact
    ):
        for reach in (6.0, 60.0):  # the second tells which end a long plateau runs to
            push = reach * np.eye(len(point.z))[j]
            level = [_is_level(surface, point, s * push, reach == 6.0) for s in (-1, 1)]
            if not all(level):
                break
        domain = surface.domains[j]
        midway = domain.upper - domain.lower < math.inf and abs(point.z[j]) < _NEAR_END
        boundary[j], flat[j] = level[0] != level[1] and not midway, any(level) or reach > 6.0
    return IdentifiabilityFlags(
        boundary, (flat | undetermined(point, surface.bounded, boundary)) & ~boundary
    )


def _is_level(surface: Surface, point: Point, push: Array, may_shorten: bool) -> bool:
    """Tell whether a push loses nothing. A grid may manage only a shorter one."""
    for share in (1.0, 0.25, 0.1) if may_shorten and surface.engine.name == "grid" else (1.0,):
        if (height := surface.height(point.z + share * push)) > -math.inf:
            break
    return height > point.loglik - FLAT


def undetermined(point: Point, bounded: Flags, held: Flags) -> Flags:
    """Return which parameters share in a direction without information, given those ``held``."""
    inside = np.ix_(~held, ~held)
    found = np.zeros(len(held), bool)
    found[~held] = _spectrum(point.outer[inside])[1]
    errors = errors_of(point, held)
    vague: Flags = ~held & ~(errors < np.where(bounded, _UNBOUNDED, np.inf))
    return found | vague


def _spectrum(matrix: Array, rank: int | None = None) -> tuple[Array, Flags, int]:
    """Return a generalised inverse, the parameters in the directions it leaves out, and its rank.

    It uses the largest ``rank`` directions at most, and none that is not clearly positive.
    """
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0.0, size, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    kept = values > _SINGULAR
    kept[: 0 if rank is None else len(kept) - rank] = False
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / np.outer(size, size)
    return inverse, (vectors[:, ~kept] ** 2).sum(axis=1) > 1e-4, int(kept.sum())


def covariance(point: Point, held: Flags) -> Array:
    """Return the covariance of ``z`` with the ``held`` parameters known; NaN where there is none.

    On a ridge the Hessian is singular only at the very top, but the scores' squares are so
    everywhere. They decide the rank.
    """
    inside = np.ix_(~held, ~held)
    _, on_ridge, rank = _spectrum(point.outer[inside])
    inverse, lost, used = _spectrum(point.curvature[inside], rank)
    part = inverse @ (point.variance + point.noise)[inside] @ inverse
    lost = (on_ridge if used == rank else lost) | ~(np.diag(part) > 0.0)
    part[lost, :] = part[:, lost] = np.nan
    cov = np.full_like(point.curvature, np.nan)
    cov[inside] = part
    return cov * np.outer(point.scale, point.scale)


def errors_of(point: Point, held: Flags) -> Array:
    """Return the standard errors of ``z``."""
    errors: Array = np.sqrt(np.diag(covariance(point, held)))
    return errors


def error_limits(chart: Chart, on_log_scale: float) -> Array:
    """Return a limit for each free parameter's standard error in ``z``; a real one has none.

    A logit behaves like the logarithm of a variance, so its limit is twice that of a scale.
    """
    n_bounds = np.array([np.isfinite([d.lower, d.upper]).sum() for d in chart.domains])
    return np.where(n_bounds > 0, on_log_scale * n_bounds, np.inf)


def vague_at(point: Point, bounded: Flags) -> Flags:
    """Return which parameters have no standard error, or one that suggests a boundary."""
    return ~(errors_of(point, np.zeros_like(bounded)) < np.where(bounded, SUSPECT, np.inf))


def affected(chart: Chart, point: Point, flags: Flags) -> Flags:
    """Return which free parameters depend on the flagged coordinates."""
    slopes = chart.jacobian(point.z, point.theta)
    found = np.asarray((slopes[:, flags] != 0.0).any(axis=1))
    found[chart.rows[flags]] = True
    return np.asarray(found[chart.constraints.free])


def _on_boundary(chart: Chart, point: Point, flags: Flags) -> Flags:
    """Return which free parameters the flagged coordinates take to the edge of their domain."""
    found = affected(chart, point, flags)
    for block in chart.blocks:
        # A share's coordinate empties either that share or all the later ones.
        shares = (block[ROLE] == SHARE)[chart.constraints.free]
        pushed = point.z + _FAR * np.sign(point.z) * flags
        emptied = chart.from_unconstrained(pushed, point.theta) < 0.5 * point.theta
        found[shares] = emptied[chart.constraints.free][shares]
    return found


def natural_covariance(chart: Chart, point: Point, flags: IdentifiabilityFlags) -> Array:
    """Return the covariance of the free parameters themselves; NaN where there is none."""
    cov, slopes = covariance(point, flags.boundary), chart.jacobian(point.z, point.theta)
    unknown = (np.isnan(np.diag(cov)) | flags.unidentified) & ~flags.boundary
    slopes = slopes[chart.constraints.free]
    lost = _on_boundary(chart, point, flags.boundary) | affected(chart, point, unknown)
    natural: Array = slopes @ np.where(np.isnan(cov), 0.0, cov) @ slopes.T
    natural[lost, :] = natural[:, lost] = np.nan
    return natural


def uncertainty_fields(
    point: Point, identifiability: IdentifiabilityFlags, chart: Chart
) -> tuple[dict[str, Any], list[str]]:
    """Return a result's fields for the uncertainty at a maximum, and the notes that they need."""
    domains, free = chart.all_domains, chart.free
    params = dict(zip(domains, point.theta.tolist()))
    cov = natural_covariance(chart, point, identifiability)
    sandwich = natural_covariance(chart, point._replace(variance=point.outer), identifiability)
    robust = dict(zip(free, np.sqrt(np.diag(sandwich)).tolist()))
    at_edge = _on_boundary(chart, point, identifiability.boundary)
    vague = affected(chart, point, identifiability.unidentified) & ~at_edge
    boundary, unidentified = (tuple(itertools.compress(free, flags)) for flags in (at_edge, vague))
    notes = diagnostics.boundary_notes(boundary, domains)
    if boundary:
        notes[-1] += " It has no standard error, and the others' take it as known; see ts.profile."
    if unidentified:
        notes.append(
            f"The data do not identify {', '.join(unidentified)}: other values fit as well, so "
            "these are arbitrary and have no standard errors. Fix a parameter, or add data."
        )
    fields = {
        "params": params,
        "stderr": dict(zip(free, np.sqrt(np.diag(cov)).tolist())),
        "cov": cov,
        "robust_stderr": None if point.noise.any() else robust,
        "loglik": point.loglik,
        "loglik_stderr": math.sqrt(point.loglik_variance) or None,
        "fixed": tuple(name for name in domains if name not in free),
        "boundary": boundary,
        "unidentified": unidentified,
        "domains": domains,
    }
    return fields, notes
