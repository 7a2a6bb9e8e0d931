"""Matplotlib plots of results. Each takes ``ax=`` and returns the axes that it drew on.

A plot with a panel for each parameter takes and returns an array of axes; name one parameter to
take and return a single one. ``result.plot()`` picks the plot that suits the result.
"""

from thetastream.plots.parameters import convergence, memory, posterior, profile, step_size, trace
from thetastream.plots.states import ess, forecast, residuals, state

__all__ = [
    "convergence",
    "ess",
    "forecast",
    "memory",
    "posterior",
    "profile",
    "residuals",
    "state",
    "step_size",
    "trace",
]
