"""A daily panel of calls under drifting Bates parameters: its simulator, and a filter's model.

The state is the variance, followed by the seven parameters on an unconstrained scale, where they
take a random walk with covariance Σ. Every day quotes the same maturities and the same strikes
relative to the spot, so the spot's own path is not needed.
"""

import numpy as np
from bates_pricer import SPOT, calls, prices

import thetastream as ts

NAMES = ("V", "kappa", "xi", "sigma", "rho", "intensity", "jump_mean", "jump_sd")
DAY, RATE, MATURITIES = 1 / 252, 0.02, np.array([1, 3, 6, 12]) / 12
# Log strikes, in standard deviations of the return at a volatility of 20%.
QUOTED, HELD_OUT = np.arange(-2.0, 1.1, 0.5), np.arange(-2.25, 1.3, 0.5)


def contracts(moneyness, refine=1):
    strikes = SPOT * np.exp(0.2 * np.outer(np.sqrt(MATURITIES), moneyness))
    return calls(MATURITIES, strikes, RATE, refine)


def noise(moneyness):
    """Return each quote's standard deviation: a quarter of a volatility point at the money."""
    return np.repeat(0.1 * np.sqrt(MATURITIES), len(moneyness))


PANEL, NOISE = contracts(QUOTED), noise(QUOTED)


def natural(x):
    """Map a state to the pricer's values. rho lies within ±1, and jump_mean within ±0.5."""
    values = np.exp(x)
    values[0], values[4], values[6] = x[0], np.tanh(x[4] / 2), np.tanh(x[6] / 2) / 2
    return values


def unconstrained(values):
    """Map the pricer's values to a state."""
    variance, kappa, xi, sigma, rho, intensity, jump_mean, jump_sd = values
    x = np.log([1.0, kappa, xi, sigma, 1.0, intensity, 1.0, jump_sd])
    x[0], x[4], x[6] = variance, 2 * np.arctanh(rho), 2 * np.arctanh(2 * jump_mean)
    return x


def variance_moments(values):
    """Return the exact mean and variance of tomorrow's V. A filter's V can be below zero."""
    variance, kappa, xi, sigma = values[:4]
    pull = -np.expm1(-kappa * DAY)
    spread = sigma**2 * pull / kappa * (max(variance, 0.0) * (1 - pull) + 0.5 * xi * pull)
    return variance + pull * (xi - variance), spread


def draw_variance(values, rng):
    """Draw tomorrow's V from its exact law, a scaled noncentral chi-square."""
    variance, kappa, xi, sigma = values[:4]
    decay = np.exp(-kappa * DAY)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    return scale * rng.noncentral_chisquare(4 * kappa * xi / sigma**2, variance * decay / scale)


def simulate(first, drift, days, rng):
    """Return each day's true values and its quotes, which are priced by a finer rule."""
    x, values, fine = unconstrained(first), np.empty((days, len(NAMES))), contracts(QUOTED, 3)
    for day in range(days):
        values[day] = natural(x)
        x[0] = draw_variance(values[day], rng)
        x[1:] += np.linalg.cholesky(drift) @ rng.standard_normal(len(drift))
    exact = np.array([prices(fine, row) for row in values])
    return values, exact + NOISE * rng.standard_normal(exact.shape)


class DriftingBates(ts.Model):
    """The slides' equations 33 to 35. The parameters are states, so a filter reports their law.

    The first state has mean ``start`` and standard deviations ``spread``. ``drift`` is Σ.
    """

    parameters = {"noise_factor": ts.Positive()}

    def __init__(self, start, spread, drift):
        self.constants = {"start": start, "spread": spread, "drift": drift}

    @staticmethod
    def initial_moments(p, step):
        return p.start, p.spread**2

    @staticmethod
    def transition_moments(x, p, step):
        mean, cov = x.copy(), np.zeros((len(x), len(x)))
        mean[0], cov[0, 0] = variance_moments(natural(x))
        cov[1:, 1:] = p.drift
        return mean, cov

    @staticmethod
    def observation_moments(x, p, step):
        return prices(PANEL, natural(x)), (p.noise_factor * NOISE) ** 2
