"""Plots of the hidden state, the particles, forecasts and residuals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Array
from thetastream.plots import canvas

_BINS = 10

Components = int | str | Sequence[int | str] | None


def _columns(values: Any) -> Array:
    """Return ``(T,)`` or ``(T, d)`` values as one row for each component."""
    array = np.asarray(values, dtype=np.float64)
    return array.reshape(len(array), -1).T


def _components(count: int, component: Components, names: Sequence[str] = ()) -> list[int]:
    wanted = range(count) if component is None else canvas.listed(component)
    if not wanted or any(one not in (*range(count), *names) for one in wanted):
        by_name = f" or among the states {', '.join(names)}" if names else ""
        raise ValueError(f"component must be from 0 to {count - 1}{by_name}, not {component!r}.")
    return [names.index(one) if isinstance(one, str) else int(one) for one in wanted]


@documented(canvas.ARGUMENTS)
def state(
    result: Any,
    component: Components = None,
    *,
    truth: Any = None,
    transform: Callable[[Array], Array] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot the filtered, smoothed or forecast state, with a normal band from its variance.

    Parameters
    ----------
    truth
        The whole true path, to draw beside it.
    transform
        A monotone function to apply to all that is drawn, such as
        ``lambda x: beta * np.exp(x / 2)`` for volatility.
    """
    fields = ("state_mean", "state_var") if hasattr(result, "state_mean") else ("mean", "var")
    means, variances = (_columns(canvas.field(result, name, "state")) for name in fields)
    names, n_collapsed = getattr(result, "state_names", ()), getattr(result, "n_collapsed", 0)
    shown, reach = _components(len(means), component, names), canvas.normal_quantile(level)
    axes, scale = canvas.panels(ax, len(shown)), transform or np.asarray
    x = canvas.abscissa(result, axes)
    for i, panel in zip(shown, axes):
        (line,) = panel.plot(x, scale(means[i]), linewidth=1, label=result.method)
        spread = reach * np.sqrt(np.maximum(variances[i], 0.0))
        lower, upper = scale(means[i] - spread), scale(means[i] + spread)
        canvas.band(panel, x, lower, upper, line, f"{100 * level:g}% band")
        if truth is not None:
            path = scale(_columns(truth)[i, result.steps])
            panel.plot(x, path, color="black", linewidth=0.6, label="truth")
        if n_collapsed:
            style = {"color": "grey", "alpha": 0.15, "linewidth": 0, "zorder": 0}
            panel.axvspan(x[0], x[min(n_collapsed, len(x) - 1)], label="collapsed paths", **style)
        panel.set_ylabel(names[i] if names else "state" if len(means) == 1 else f"state {i}")
    canvas.legend(axes[0])
    return canvas.returned(axes)


@documented(canvas.ARGUMENTS)
def ess(result: Any, *, ax: Any = None) -> Any:
    """Plot the effective sample size and, for a posterior, the diversity of its parameters."""
    sizes = canvas.field(result, "ess", "ess")
    if np.shape(sizes) != np.shape(result.steps):
        raise ValueError(f"ts.plots.ess needs a filter's result, not {result.method}'s.")
    (panel,) = canvas.panels(ax, 1)
    x = canvas.abscissa(result, [panel])
    panel.plot(x, sizes, linewidth=0.7, label="weights")
    if hasattr(result, "diversity"):
        panel.plot(x, result.diversity, linewidth=1, label="diversity")
    panel.set(yscale="log", ylabel="effective sample size")
    canvas.legend(panel)
    return panel


@documented(canvas.ARGUMENTS)
def forecast(result: Any, component: Components = None, *, ax: Any = None) -> Any:
    """Plot a forecast of the observations with its interval, or of the states that are named."""
    lower, upper, mean = (
        _columns(canvas.field(result, name, "forecast")) for name in ("lower", "upper", "mean")
    )
    wanted = [] if component is None else canvas.listed(component)
    if wanted and all(isinstance(one, str) for one in wanted):
        return state(result, wanted, level=result.level, ax=ax)
    shown = _components(len(mean), component)
    axes = canvas.panels(ax, len(shown))
    x = canvas.abscissa(result, axes)
    for i, panel in zip(shown, axes):
        (line,) = panel.plot(x, mean[i], marker="." if len(x) < 30 else None, label="forecast")
        canvas.band(panel, x, lower[i], upper[i], line, f"{100 * result.level:g}% interval")
        panel.set_ylabel("y" if len(mean) == 1 else f"y {i}")
    canvas.legend(axes[0])
    return canvas.returned(axes)


@documented(canvas.ARGUMENTS)
def residuals(result: Any, component: Components = None, *, ax: Any = None) -> Any:
    """Plot a histogram of PIT values. If the model is right, 95% of bars end in the grey band."""
    pits = _columns(canvas.field(result, "pit", "residuals"))
    shown = _components(len(pits), component)
    axes = canvas.panels(ax, len(shown))
    for i, panel in zip(shown, axes):
        values = pits[i][~np.isnan(pits[i])]
        panel.hist(values, np.linspace(0, 1, _BINS + 1), edgecolor="white", alpha=0.7)
        expected = len(values) / _BINS
        reach = canvas.normal_quantile(0.95) * np.sqrt(expected * (1 - 1 / _BINS))
        panel.axhspan(expected - reach, expected + reach, color="grey", alpha=0.4, zorder=0)
        panel.set(ylabel="count" if len(pits) == 1 else f"count, y {i}", xlim=(0, 1))
    axes[-1].set_xlabel("probability integral transform")
    return canvas.returned(axes)
