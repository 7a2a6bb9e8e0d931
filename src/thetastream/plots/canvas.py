"""Axes, abscissas and bands, as all the plots make them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from thetastream._optional import optional_import
from thetastream._options import real_number


def panels(ax: Any, n: int) -> list[Any]:
    """Return ``n`` axes: the user's, or those of a new figure, one above another."""
    if ax is None:
        pyplot = optional_import("matplotlib.pyplot", "plot")
        size = 8.0, 1.2 + 1.7 * n
        _, ax = pyplot.subplots(n, sharex=True, figsize=size, layout="constrained")
    axes = list(np.ravel(ax))
    if len(axes) != n:
        raise ValueError(
            f"This plot has {n} panels, but ax holds {len(axes)}. Pass that many axes, or name "
            "what to show."
        )
    return axes


def returned(axes: list[Any]) -> Any:
    """Return axes as ``pyplot.subplots`` does: one by itself, and several as an array."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def field(result: Any, name: str, plot: str) -> Any:
    """Return an attribute that a plot needs."""
    value = getattr(result, name, None)
    if value is None:
        owner = getattr(result, "method", None) or type(result).__name__
        raise ValueError(f"ts.plots.{plot} needs a result with .{name}, and {owner}'s has none.")
    return value


def chosen(result: Any, series: Mapping[str, Any], names: str | Iterable[str] | None) -> list[str]:
    """Return the parameters to show; by default the free ones."""
    if names is None:
        return [name for name in series if name not in result.fixed] or list(series)
    names = listed(names)
    # A vector's name stands for its elements.
    names = [n for name in names for n in [n for n in series if n.startswith(f"{name}[")] or [name]]
    if not names or any(name not in series for name in names):
        raise ValueError(f"Choose parameters from {', '.join(series)}, not {names}.")
    return names


def listed(given: Any) -> list[Any]:
    """Return one name or number, or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def abscissa(result: Any, axes: list[Any]) -> Any:
    """Label the bottom axis, and return each row's place on it: its date if it has one."""
    index, label, places = result.index, result.step_name, result.steps
    if index is not None:
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        if index.inferred_type in ("datetime64", "date", "integer", "floating"):
            is_number = index.inferred_type in ("integer", "floating")
            places, label = index.to_numpy(), index.name or (label if is_number else "")
    if places.dtype.kind in "MO" and axes[-1].has_data() and not axes[-1].xaxis.have_units():
        places, label = result.steps, result.step_name  # to go with what is there already
    axes[-1].set_xlabel(label)
    dates, ticker = (optional_import(f"matplotlib.{name}", "plot") for name in ("dates", "ticker"))
    for ax in axes:
        if places.dtype.kind in "MO":
            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif places.dtype.kind in "iu" and ax.get_xscale() == "linear":
            ax.xaxis.set_major_locator(
                ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
            )
    return places


def normal_quantile(level: float) -> float:
    """Return how many standard deviations a central normal interval reaches."""
    return float(ndtri(0.5 + 0.5 * real_number("level", level, 0.0, 1.0)))


def band(ax: Any, x: Any, lower: Any, upper: Any, line: Any, label: str | None = None) -> None:
    """Shade an interval in the colour of its line."""
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0, label=label)


def mark_truth(ax: Any, truth: Mapping[str, float] | None, name: str) -> None:
    """Draw the true value, if there is one."""
    if not np.isnan(value := true_value(truth, name)):
        ax.axhline(value, color="black", linestyle="--", linewidth=1, label="truth")


def true_value(truth: Mapping[str, Any] | None, name: str) -> float:
    """Return the true value of a parameter or of a vector's element; NaN if there is none."""
    given, (vector, _, index) = dict({} if truth is None else truth), name[:-1].rpartition("[")
    if name not in given and np.ndim(given.get(vector, 0.0)) == 1:
        return float(given[vector][int(index)])
    return float(given.get(name, np.nan))


def legend(ax: Any) -> None:
    """Explain the lines, if there is more than one kind."""
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(loc="best", fontsize="small", ncols=3)


ARGUMENTS = """
Parameters
----------
result
    The result to draw.
names
    The parameters to draw: one name or several. None draws all that are free.
component
    The number of the component to draw, or the name of a state, or a list of those. None draws a
    panel for each.
truth
    A mapping with true values, to mark.
level
    The probability that the band covers.
ax
    The Matplotlib axes to draw on, one for each panel. None makes a figure.
"""
