"""Fit the Bates model to one day's quotes at a time, by weighted least squares."""

import numpy as np
from bates_market import NOISE, PANEL, unconstrained
from bates_pricer import prices
from scipy import optimize

# One day's quotes leave some directions almost free, so a desk would bound them.
LOWER = np.array([0.0, 0.3, 0.005, 0.1, -0.98, 0.02, -0.4, 0.02])
UPPER = np.array([0.5, 10.0, 0.2, 1.2, 0.0, 3.0, 0.1, 0.3])


def misfit(values, quotes):
    """Return each quote's residual, in standard deviations of its noise."""
    return (prices(PANEL, values) - quotes) / NOISE


def fit_day(quotes, start, sd=np.inf):
    """Fit from ``start``. A finite ``sd`` penalises the unconstrained parameters' moves from it."""
    anchor = unconstrained(start)

    def residuals(values):
        return np.append(misfit(values, quotes), (unconstrained(values) - anchor)[1:] / sd)

    bounds, scale = (LOWER, UPPER), UPPER - LOWER
    return optimize.least_squares(residuals, start, bounds=bounds, x_scale=scale, ftol=1e-4).x


def fit_daily(panel, start, sd=np.inf):
    """Fit each day from the fit of the day before."""
    return np.array([start := fit_day(quotes, start, sd) for quotes in panel])


def refit_variance(quotes, values):
    """Return the values with only V fitted to the quotes. Prices are almost linear in it."""
    values, nudge = values.copy(), 1e-6 * np.eye(len(values))[0]
    for _ in range(2):
        residuals = misfit(values, quotes)
        slope = (misfit(values + nudge, quotes) - residuals) / nudge[0]
        values[0] = max(values[0] - slope @ residuals / (slope @ slope), 0.0)
    return values
