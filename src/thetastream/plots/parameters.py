"""Plots of estimates as they evolve."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream.plots import canvas

Names = str | Iterable[str] | None
Truth = Mapping[str, float] | None


@documented(canvas.ARGUMENTS)
def trace(
    result: Any, names: Names = None, *, truth: Truth = None, level: float = 0.95, ax: Any = None
) -> Any:
    """Plot each estimate along the run, with its interval where the method has one.

    Running standard errors give a band. Otherwise the final interval is a bar at the end.
    """
    series = canvas.field(result, "trace", "trace")
    names, reach = canvas.chosen(result, series, names), canvas.normal_quantile(level)
    axes = canvas.panels(ax, len(names))
    x, errors = canvas.abscissa(result, axes), getattr(result, "stderr_trace", None) or {}
    label, intervals = f"{100 * level:g}% interval", result.conf_int(level) if result.stderr else {}
    for name, panel in zip(names, axes):
        values = series[name]
        marker = "." if len(x) < 30 else None
        line, *others = panel.plot(x, values, linewidth=1, marker=marker)
        line.set_label("chains" if others else result.method)
        if name in errors:
            spread = reach * errors[name]
            domain = getattr(result, "domains", {}).get(name)
            bounds = (-np.inf, np.inf) if domain is None else (domain.lower, domain.upper)
            lower, upper = np.clip([values - spread, values + spread], *bounds)
            canvas.band(panel, x, lower, upper, line, label)
            _frame_later_part(panel, lower, upper, canvas.true_value(truth, name))
        elif name in intervals:
            panel.plot(x[[-1, -1]], intervals[name], color="black", linewidth=3, label=label)
        canvas.mark_truth(panel, truth, name)
        panel.set_ylabel(name)
    canvas.legend(axes[0])
    return canvas.returned(axes)


def _frame_later_part(panel: Any, lower: Any, upper: Any, true: float) -> None:
    """Leave the first tenth of a band out of the vertical range, since it may be vast."""
    shown = np.append(np.array([lower, upper])[:, len(lower) // 10 :], true)
    shown = shown[np.isfinite(shown)]
    if len(shown) > 2 and (margin := 0.1 * np.ptp(shown)) > 0.0:
        panel.set_ylim(shown.min() - margin, shown.max() + margin)


@documented(canvas.ARGUMENTS)
def step_size(result: Any, names: Names = None, *, ax: Any = None) -> Any:
    """Plot an online EM estimator's step sizes, on a log scale."""
    return _rates(result, canvas.field(result, "step_size", "step_size"), names, "step size", ax)


@documented(canvas.ARGUMENTS)
def memory(result: Any, names: Names = None, *, ax: Any = None) -> Any:
    """Plot an online EM estimator's memory lengths, on a log scale."""
    return _rates(
        result, canvas.field(result, "memory_length", "memory"), names, "memory length", ax
    )


def _rates(result: Any, series: Mapping[str, Any], names: Names, label: str, ax: Any) -> Any:
    names = canvas.chosen(result, series, names)
    (panel,) = canvas.panels(ax, 1)
    x = canvas.abscissa(result, [panel])
    for name in names:
        panel.plot(x, series[name], linewidth=1, label=name)
    panel.set(yscale="log", ylabel=label)
    canvas.legend(panel)
    return panel


@documented(canvas.ARGUMENTS)
def convergence(results: Any, names: Names = None, *, truth: Truth = None, ax: Any = None) -> Any:
    """Plot iterated filtering pass by pass: the perturbed log-likelihood, then each parameter.

    Parameters
    ----------
    results
        One result, or several from different starts.
    """
    runs = list(results) if isinstance(results, Iterable) else [results]
    logliks = [canvas.field(run, "perturbed_loglik", "convergence") for run in runs]
    if not runs:
        raise ValueError("There are no results to plot.")
    names = canvas.chosen(runs[0], runs[0].trace, names)
    axes = canvas.panels(ax, 1 + len(names))
    for run, loglik in zip(runs, logliks):
        x = canvas.abscissa(run, axes)
        for panel, values in zip(axes, [loglik, *(run.trace[name] for name in names)]):
            panel.plot(x, values, linewidth=1)
    axes[0].set_ylabel("perturbed\nlog-likelihood")
    for name, panel in zip(names, axes[1:]):
        canvas.mark_truth(panel, truth, name)
        panel.set_ylabel(name)
    return canvas.returned(axes)


@documented(canvas.ARGUMENTS)
def posterior(result: Any, names: Names = None, *, truth: Truth = None, ax: Any = None) -> Any:
    """Plot each posterior mean along the run, with bands between its quantiles."""
    quantiles = canvas.field(result, "quantiles", "posterior")
    names, levels = canvas.chosen(result, quantiles, names), result.levels
    axes = canvas.panels(ax, len(names))
    x = canvas.abscissa(result, axes)
    for name, panel in zip(names, axes):
        (line,) = panel.plot(x, result.trace[name], linewidth=1, label="posterior mean")
        for i in range(len(levels) // 2):
            label = f"{100 * levels[i]:g}% to {100 * levels[-1 - i]:g}%"
            canvas.band(panel, x, quantiles[name][:, i], quantiles[name][:, -1 - i], line, label)
        canvas.mark_truth(panel, truth, name)
        panel.set_ylabel(name)
    canvas.legend(axes[0])
    return canvas.returned(axes)


@documented(canvas.ARGUMENTS)
def profile(result: Any, *, truth: Truth = None, ax: Any = None) -> Any:
    """Plot a profile likelihood, with its cut-off and its interval."""
    smoothed = canvas.field(result, "smoothed", "profile")
    (panel,) = canvas.panels(ax, 1)
    (line,) = panel.plot(result.values, smoothed, linewidth=1)
    panel.plot(
        result.values, result.loglik, "o", color=line.get_color(), markersize=4, label="fits"
    )
    panel.axhline(result.threshold, color="grey", linestyle=":", label="cut-off")
    ends = np.clip(result.interval, result.values[0], result.values[-1])
    label = f"{100 * result.level:g}% interval"
    panel.axvspan(*ends, color=line.get_color(), alpha=0.15, linewidth=0, label=label)
    if not np.isnan(true := canvas.true_value(truth, result.name)):
        panel.axvline(true, color="black", linestyle="--", linewidth=1, label="truth")
    panel.set(xlabel=result.name, ylabel="profile log-likelihood")
    panel.ticklabel_format(axis="y", useOffset=False)
    canvas.legend(panel)
    return panel
