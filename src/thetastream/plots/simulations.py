"""The plot of simulated series, with data laid over them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import real_number
from thetastream._types import Array
from thetastream.plots import canvas

_MOST_LINES, _EXAMPLES, _MOST_MARKERS = 20, 3, 120


class Rows(NamedTuple):
    """Where some rows lie in time, as a result tells it."""

    steps: Any
    index: Any
    step_name: str = "observation"


class Track(NamedTuple):
    """What one panel shows."""

    name: str
    simulated: Array  # one series after another
    data: Array | None = None


def draw(tracks: Sequence[Track], rows: Rows, data_rows: Rows, level: float, ax: Any) -> Any:
    """Draw a panel for each track, and return the axes."""
    level, axes = real_number("level", level, 0.0, 1.0), canvas.panels(ax, len(tracks))
    data_x, x = canvas.abscissa(data_rows, axes), canvas.abscissa(rows, axes)
    for track, panel in zip(tracks, axes):
        values = track.simulated.reshape(-1, len(x)).T
        if values.shape[1] > _MOST_LINES:
            _draw_bands(panel, x, values, level)
        else:
            _draw_lines(panel, x, values, "simulated", alpha=values.shape[1] ** -0.35, linewidth=1)
        if track.data is not None:
            _draw_data(panel, data_x, track.data)
        panel.set_ylabel(track.name)
    canvas.legend(max(axes, key=lambda panel: len(panel.lines)))
    return canvas.returned(axes)


def _draw_lines(panel: Any, x: Any, values: Array, label: str, **style: Any) -> None:
    (first,) = panel.plot(x, values[:, 0], label=label, **style)
    for other in values.T[1:]:
        panel.plot(x, other, **{**style, "color": first.get_color()})


def _draw_bands(panel: Any, x: Any, values: Array, level: float) -> None:
    """Draw quantiles at each time, and a few series, which quantiles do not look like."""
    seen = ~np.isnan(values).all(axis=1)  # a model may simulate missing values
    ends = np.full((5, len(values)), np.nan)
    ends[:, seen] = np.nanquantile(
        values[seen], [0.5, 0.25, 0.75, 0.5 - 0.5 * level, 0.5 + 0.5 * level], axis=1
    )
    (line,) = panel.plot(x, ends[0], linewidth=1.5, label=f"median of {values.shape[1]}")
    canvas.band(panel, x, ends[1], ends[2], line)
    canvas.band(panel, x, ends[3], ends[4], line, f"50% and {100 * level:g}% of them")
    style = {"color": line.get_color(), "alpha": 0.6, "linewidth": 0.5}
    _draw_lines(panel, x, values[:, :_EXAMPLES], f"{_EXAMPLES} of them", **style)


def _draw_data(panel: Any, x: Any, values: Array) -> None:
    gaps = np.pad(np.isnan(values), 1, constant_values=True)
    marked = gaps[:-2] & gaps[2:] | (len(values) <= _MOST_MARKERS)  # a lone value makes no line
    style = {"color": "black", "linewidth": 0.8, "marker": ".", "markersize": 4, "zorder": 3}
    panel.plot(x, values, markevery=marked, label="data", **style)
