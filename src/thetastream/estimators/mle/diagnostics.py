"""Diagnostics of a one-pass estimate, which cannot look at its data again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._types import Array, Flags, Indices
from thetastream.estimators import diagnostics
from thetastream.estimators.mle import uncertainty
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.point import Point, point_of
from thetastream.estimators.mle.recursion import Recursion
from thetastream.models.charts import Chart

# Over the second half of a run, a sound estimate moves by about one standard error.
_DRIFT_ERRORS = 4.0
# If se(log sigma) = 0.25, then se(sigma**2) = sigma**2 / 2, and zero is two standard errors away.
# The information then changes so much as the estimate moves that earlier quadratics mislead.
_LARGEST_PILOT_ERROR = 0.25


def diagnose_recursion(
    engine: Engine,
    state: Recursion,
    trace: Mapping[str, Array],
    errors: Mapping[str, Array],
    steps: Indices,
    chart: Chart,
) -> dict[str, Any]:
    """Return a result's estimates, uncertainty and verdict, and issue the warnings."""
    s, point = state.scalars[0], point_of(engine, state)
    limits = uncertainty.error_limits(chart, _LARGEST_PILOT_ERROR)
    identifiability = _identifiability(state, point, limits < np.inf)
    fields, notes = uncertainty.uncertainty_fields(point, identifiability, chart)
    troubles, drifting = [], list[str]()
    if not state.pilot.scalars[0]["converged"]:
        troubles.append(
            "The pilot fit did not converge. Try another start, or a larger pilot_size."
        )
    if s["retention"] < 1.0:
        fields.update(loglik=None, loglik_stderr=None, robust_stderr=None)
    elif s["count"] > s["hold"] + s["block_size"]:
        half, robust = int(np.searchsorted(steps, steps[-1] / 2)), fields["robust_stderr"] or {}
        for name, error in fields["stderr"].items():
            # Much less may have been known half-way, or nothing, which gives NaN.
            usual = np.max([error, robust.get(name, 0.0), errors[name][half] / np.sqrt(2.0)])
            if abs(trace[name][-1] - trace[name][half]) > _DRIFT_ERRORS * usual:
                drifting.append(name)
        troubles += diagnostics.drift_notes(drifting, trace, steps)
        stale = ~(state.pilot.errors < limits) & ~np.any(identifiability, axis=0)
        if stale.any():
            stale = uncertainty.affected(chart, point, stale)
            names = [name for name, flag in zip(chart.free, stale) if flag]
            for given in (fields["stderr"], robust):
                given.update({name: np.nan for name in names if name in given})
            fields["cov"][stale, :] = fields["cov"][:, stale] = np.nan
            troubles.append(
                f"The pilot left {', '.join(names)} too uncertain for one pass to be trusted, as "
                "happens near a boundary. Raise pilot_size, or give the whole series to ts.fit."
            )
    if s["n_tempered"]:
        fields.update(loglik=None, loglik_stderr=None)
        notes.append(
            f"{s['n_tempered']} observations, the first at step {s['first_tempered']}, were so "
            "extreme that their influence was limited. The likelihood's exact maximum follows them "
            "further; ts.fit on the whole series finds it."
        )
    return {
        **fields,
        "drifting": tuple(drifting),
        "converged": not troubles,
        "notes": diagnostics.warn_of(notes + troubles),
    }


def _identifiability(
    state: Recursion, point: Point, bounded: Flags
) -> uncertainty.IdentifiabilityFlags:
    """Return the pilot's flags, less any boundary that has since been left, and any new ones."""
    boundary, unidentified = state.pilot.identifiability
    errors = uncertainty.errors_of(point, np.zeros_like(boundary))
    boundary = boundary & ~(errors < uncertainty.SUSPECT)
    vague = uncertainty.undetermined(point, bounded, boundary)
    return uncertainty.IdentifiabilityFlags(boundary, unidentified | vague)
