"""Diagnostics that all estimators share: uninformative data, boundaries and drift."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from thetastream._types import Array, Indices
from thetastream.data.batch import Cursor
from thetastream.errors import EstimateWarning, NotEnoughDataError, warn
from thetastream.models.domains import Interval

# Drift is |sum(d)| > 3 sqrt(sum(d**2)) over 16 increments d. A random walk shows that about once
# in 2,000 runs.
_N_INCREMENTS, _DRIFT_RATIO = 16, 3.0
# A smaller move than this share of the value, or of its distance from a bound, is of no account.
_SLIGHT = 0.01


def check_informative(cursor: Cursor) -> None:
    """Refuse data from which nothing can be estimated."""
    if cursor.n_rows == 0:
        cause = "the data are empty"
    elif cursor.n_observed == 0:
        cause = f"all {cursor.n_rows} observations are missing"
    elif cursor.n_observed == 1:
        cause = "one observation is too little"
    elif not cursor.varies:
        cause = f"the data are constant at {cursor.lowest}, so they show no noise or dynamics"
    else:
        return
    raise NotEnoughDataError(f"Nothing can be estimated: {cause}.")


def on_boundary(
    domains: Mapping[str, Interval], trace: Mapping[str, Array], names: Iterable[str]
) -> tuple[str, ...]:
    """Return those of ``names`` whose trace ends at the edge of the domain.

    Close means within 1e-5 of an interval's width. A half-line has no scale of its own, so there
    it means a millionth of the furthest that the trace has been from the bound. A share can be
    tiny in its own right, so near a bound of 0 it must also have fallen a thousandfold.
    """
    found = []
    for name in names:
        lower, upper = domains[name].lower, domains[name].upper
        distance = np.minimum(trace[name] - lower, upper - trace[name])
        margin = 1e-5 * (upper - lower) if upper - lower < np.inf else 1e-6 * np.nanmax(distance)
        if lower == 0.0 and trace[name][-1] < margin:
            margin = min(margin, 1e-3 * np.nanmax(distance))
        if distance[-1] < margin:
            found.append(name)
    return tuple(found)


def boundary_notes(names: Iterable[str], domains: Mapping[str, Interval]) -> list[str]:
    """Return a note for each parameter on its boundary."""
    return [
        f"{name} ended on the boundary of {domains[name]}; the model may not suit the data."
        for name in names
    ]


def still_drifting(
    domains: Mapping[str, Interval],
    trace: Mapping[str, Array],
    steps: Indices,
    names: Iterable[str],
) -> tuple[str, ...]:
    """Return those of ``names`` that moved steadily one way over the second half of the run.

    The net move is compared with the root sum of squares of its parts, so no step size or noise
    level need be known. A drift that is hidden by the estimator's own noise is not found.
    """
    marks = np.searchsorted(steps, np.linspace(steps[-1] / 2, steps[-1], _N_INCREMENTS + 1))
    found = []
    for name in names:
        values, domain = trace[name][marks], domains[name]
        moves, last = np.diff(values), values[-1]
        room = min(last - domain.lower, domain.upper - last)
        slight = _SLIGHT * (room if room < np.inf else abs(last))
        if abs(moves.sum()) > max(_DRIFT_RATIO * np.sqrt(moves @ moves), slight):
            found.append(name)
    return tuple(found)


def drift_notes(names: Iterable[str], trace: Mapping[str, Array], steps: Indices) -> list[str]:
    """Return one note for all the parameters that are drifting, or none."""
    half = int(np.searchsorted(steps, steps[-1] / 2))
    moves = [f"{name} went from {trace[name][half]:.4g} to {trace[name][-1]:.4g}" for name in names]
    note = (
        f"The estimate is still drifting: over the second half of the run {', and '.join(moves)}. "
        "Run on, start nearer, or use ts.fit; or the parameters may change over time."
    )
    return [note] if moves else []


def diagnose_trace(
    domains: Mapping[str, Interval], trace: Mapping[str, Array], steps: Indices, free: Iterable[str]
) -> dict[str, Any]:
    """Return the fields of an ``Estimate`` that its trace decides, and issue their warnings."""
    free = tuple(free)
    boundary = on_boundary(domains, trace, free)
    drifting = still_drifting(domains, trace, steps, (n for n in free if n not in boundary))
    return {
        "domains": domains,
        "boundary": boundary,
        "drifting": drifting,
        "converged": False if drifting else None,
        "notes": warn_of(boundary_notes(boundary, domains) + drift_notes(drifting, trace, steps)),
    }


def warn_of(notes: Iterable[str]) -> tuple[str, ...]:
    """Issue each note as a warning, and return them all."""
    notes = tuple(notes)
    for note in notes:
        warn(EstimateWarning(note))
    return notes
