"""Tell when a likelihood has no maximum, and say why.

A density can grow without limit at a value that the data repeat exactly, or that the model can
predict exactly. A search then gains for ever by shrinking the noise there.
"""

import numpy as np

from thetastream._types import Array
from thetastream.estimators.mle.point import Point
from thetastream.estimators.mle.surface import Surface

_MARGIN, RISE = 2.0, 8.0  # log units


def spike_level(surface: Surface, start: Point | None) -> float:
    """Return a log density beyond which a row is predicted more finely than it was recorded.

    A model's own density may lack its constant, so then the level is also well above every term at
    the ``start`` of the search.
    """
    y, levels = surface.data.y, []
    if not surface.engine.exact and _pile(y) is None:
        return np.inf  # collapsed particles give spikes of their own
    for column in y.reshape(len(y), -1).T:
        values = np.sort(column[~np.isnan(column)])
        gaps = np.diff(values)
        if gaps.any():
            rounding = 1e-12 * float(np.abs(values).max())
            least = rounding if gaps.all() else max(float(gaps[gaps > 0].min()), rounding)
            levels.append(-np.log(least))
    # A row's term may cover only some of its components.
    total = _MARGIN + (sum(max(level, 0.0) for level in levels) or max(levels, default=np.inf))
    if start is None or surface.engine.name == "kalman":
        return float(total)
    return max(float(total), start.highest_term + RISE)


def has_no_top(point: Point, move: Array) -> bool:
    """Tell whether the likelihood would go on rising for ten more such moves."""
    return float(point.gradient @ move) > max(10.0 * float(move @ point.curvature @ move), 0.0)


def runaway_note(surface: Surface, point: Point, move: Array) -> str:
    """Return the note for a search that is running away from ``point`` by ``move``."""
    y, j = surface.data.y, int((move * point.gradient).argmax())
    name, bound = (
        surface.free[j],
        (surface.domains[j].lower, surface.domains[j].upper)[int(move[j] > 0)],
    )
    cause = (
        "The model can predict some values exactly. Look for a constant stretch, for values that "
        "were filled in, and for a column that repeats or sums others."
    )
    if (value := _pile(y)) is not None:
        cause = (
            f"{np.sum(y == value)} of the {np.sum(y == y)} values are exactly "
            f"{f'{value:g}' if value else 'zero'}, which a continuous law cannot explain. "
            "If they stand for no observation, as on weekends, write them as NaN."
        )
    return (
        f"The likelihood has no maximum: it keeps rising as {name} heads for {bound:g}, so the "
        f"search was stopped. {cause}"
    )


def _pile(y: Array) -> float | None:
    """Return the value that the data repeat far more often than any other, if there is one."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    is_pile = counts.max(initial=0) > 3 * np.sort(counts)[:-1].max(initial=0)
    return float(values[counts.argmax()]) if is_pile else None
