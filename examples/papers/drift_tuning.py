"""Tune the covariance Σ of drifting parameters by EM: equations 39 and 40 of Lindström's slides.

The model has conditional moments, and the last rows of its state take a random walk. The E-step
smooths the extended Kalman filter's output backwards (Rauch, Tung and Striebel), where the slides
use a fixed-lag particle smoother. The first state has its own prior, so only the steps count.
"""

import numpy as np

SHRINKAGE = 0.05  # ε in equation 40; the default of the iterated filters


def mean_squared_step(filtered, transition):
    """Return equation 39: the mean of the smoothed outer products of the state's steps.

    ``filtered`` is a Kalman filter's result, and ``transition(x)`` gives the next state's moments.
    """
    later_mean, later_cov = filtered.mean[-1], filtered.cov[-1]
    total, nudges = np.zeros_like(later_cov), 1e-6 * np.eye(len(later_cov))
    for mean, cov in zip(filtered.mean[-2::-1], filtered.cov[-2::-1]):
        ahead, noise = transition(mean)
        slope = np.array([transition(mean + h)[0] - transition(mean - h)[0] for h in nudges]).T
        slope /= 2 * nudges[0, 0]
        ahead_cov = slope @ cov @ slope.T + noise
        gain = np.linalg.solve(ahead_cov, slope @ cov).T
        mean = mean + gain @ (later_mean - ahead)
        cov = cov + gain @ (later_cov - ahead_cov) @ gain.T
        step, cross = later_mean - mean, gain @ later_cov
        total += np.outer(step, step) + later_cov + cov - cross - cross.T
        later_mean, later_cov = mean, cov
    return (total + total.T) / (2 * (len(filtered.mean) - 1))


def tune(e_step, first, passes, *, normalized=False, shrinkage=SHRINKAGE):
    """Return Σ after some passes from ``first``. ``e_step(Σ)`` gives ``mean_squared_step``."""
    drift, n = first, len(first)
    for _ in range(passes):
        drift = (1 - shrinkage) * e_step(drift)[-n:, -n:] + shrinkage * first
        if normalized:
            drift *= np.linalg.norm(first, 2) / np.linalg.norm(drift, 2)
    return drift
