"""Standard errors at a panel's maximum, one unit at a time.

Add to a unit's curvature, in the shared coordinates, the Schur complements of all the other units.
The inverse of that small matrix is the unit's block of the inverse of the whole.
"""

import math
from typing import Any

import numpy as np

from thetastream._types import Flags
from thetastream.data.panel import listed
from thetastream.estimators.mle.point import Point
from thetastream.estimators.mle.uncertainty import (
    IdentifiabilityFlags,
    uncertainty_fields,
    undetermined,
)
from thetastream.estimators.panel.start import PanelStart
from thetastream.estimators.panel.surface import PanelSurface
from thetastream.estimators.panel.unit import MATRICES, profiled
from thetastream.models.unit_values import unit_name


def panel_fields(
    surface: PanelSurface, start: PanelStart, top: Point, flags: IdentifiabilityFlags
) -> tuple[dict[str, Any], list[str]]:
    """Return a result's fields and notes. ``flags`` are those of the shared coordinates."""
    shared, notes = uncertainty_fields(top, flags, surface.chart)
    units, space, parts = top.hint, start.space, []
    for unit, one, own_flags in zip(units, start.units, surface.unit_flags(top)):
        point, both = _with_others(unit.point, unit.own, top), np.zeros((2, len(unit.own)), bool)
        both[:, ~unit.own], both[:, unit.own] = flags, own_flags
        both[1] |= unit.own & undetermined(point, ~one.chart.is_real, both[0])
        part = uncertainty_fields(point, IdentifiabilityFlags(*both), one.chart)[0]
        parts.append(_with_shared(part, shared, start))
    fields = {
        **start.described(np.array([unit.latest for unit in units])),
        "loglik": math.fsum(unit.point.loglik for unit in units),
        "loglik_stderr": shared["loglik_stderr"],
        "unit_loglik": {unit.series.label: unit.point.loglik for unit in units},
        "robust_stderr": None,
    }
    is_exact = surface.engine.exact
    for name in ("stderr", "robust_stderr") if is_exact else ("stderr",):
        fields[name] = start.gathered([space.group(part[name]) for part in parts])
    for name in ("boundary", "unidentified"):
        fields[name] = start.names(part[name] for part in parts)
    fields["_blocks"] = _blocks(start, shared, parts)
    return fields, notes + _notes(start, parts)


def _with_others(point: Point, own: Flags, total: Point) -> Point:
    """Return a unit's point with what the other units tell of the shared coordinates."""
    mine, block, matrices = profiled(point, own), np.ix_(~own, ~own), {}
    for name in MATRICES:
        matrices[name] = matrix = getattr(point, name).copy()
        matrix[block] += getattr(total, name) - getattr(mine, name)
    return point._replace(**matrices)


def _with_shared(part: dict[str, Any], shared: dict[str, Any], start: PanelStart) -> dict[str, Any]:
    """Return a unit's fields with the panel's for the shared parameters. They agree to rounding."""
    is_shared = np.array([name in shared["stderr"] for name in part["stderr"]], bool)
    order = np.argsort(~is_shared, kind="stable")
    cov, s = part["cov"][np.ix_(order, order)], is_shared.sum()
    cov[:s, :s] = shared["cov"]
    merged: dict[str, Any] = {"cov": cov}
    for name in ("stderr", "robust_stderr"):
        merged[name] = (part[name] or {}) | (shared[name] or {})
    for name in ("boundary", "unidentified"):
        merged[name] = (*shared[name], *(n for n in part[name] if n in start.unshared))
    return merged


def _blocks(start: PanelStart, shared: dict[str, Any], parts: list[dict[str, Any]]) -> Any:
    place = {name: i for i, name in enumerate(start.names(part["stderr"] for part in parts))}
    common, blocks = np.array([place[name] for name in shared["stderr"]], np.int64), []
    for label, part in zip(start.labels, parts):
        own = [place[unit_name(name, label)] for name in part["stderr"] if name in start.unshared]
        blocks.append((common, np.array(own, np.int64), part["cov"]))
    return tuple(blocks)


def _notes(start: PanelStart, parts: list[dict[str, Any]]) -> list[str]:
    """Return one note for each specific parameter and kind of trouble, however many units."""
    notes = []
    for name in start.space.expand(start.specific, "specific"):
        at_edge, vague = (
            [label for label, part in zip(start.labels, parts) if name in part[kind]]
            for kind in ("boundary", "unidentified")
        )
        if at_edge:
            notes.append(
                f"{name} ended on the boundary of {start.space.domains[name]} in {listed(at_edge)}."
                " It has no standard error there, and the others' take it as known; see ts.profile."
            )
        if vague:
            notes.append(
                f"The data do not identify {name} in {listed(vague)}: other values fit as well, so "
                "it is arbitrary there and has no standard error. Share it, fix it, or add data."
            )
    return notes
