"""Panels of noisy AR(1) series, and their exact maximum by dense algebra."""

import numpy as np
from scipy import linalg, optimize

import thetastream as ts

AR1 = ts.models.LinearGaussianAR1()


def ar1_units(lengths, seed, noise=(0.6, 1.5)):
    """Return series that share phi = 0.8 and sigma_x = 1, each with its own sigma_y."""
    rng, units = np.random.default_rng(seed), {}
    for i, n in enumerate(lengths):
        params = {"phi": 0.8, "sigma_x": 1.0, "sigma_y": rng.uniform(*noise)}
        units[f"u{i}"] = AR1.simulate(params, n, seed=rng, backend="numpy").y.copy()
    return units


def _spectrum(y, phi, sigma_x):
    """Return the variances of the states' principal components, and the squares of y's."""
    t = np.flatnonzero(~np.isnan(y))
    values, vectors = linalg.eigh(sigma_x**2 / (1 - phi**2) * phi ** np.abs(t[:, None] - t))
    return values, (y[t] @ vectors) ** 2


def _loglik(sigma_y, values, squares):
    variances = values + np.square(sigma_y)
    return -0.5 * (np.log(2 * np.pi * variances) + squares / variances).sum(axis=-1)


def dense_loglik(units, params):
    """Return the log-likelihood at parameters that are named as a panel's are."""
    total = 0.0
    for label, y in units.items():
        phi, sigma_x, sigma_y = (params.get(f"{n}[{label}]", params.get(n)) for n in AR1.parameters)
        total += _loglik(sigma_y, *_spectrum(y, phi, sigma_x)) if (y == y).any() else 0.0
    return total


def dense_maximum(units, **held):
    """Return the highest log-likelihood with a specific sigma_y, which may be zero."""
    grid = np.linspace(0.0, 10.0, 201)

    def best(label, spectrum):
        if (value := held.get(f"sigma_y[{label}]")) is not None:
            return _loglik(value, *spectrum)
        i = _loglik(grid[:, None], *spectrum).argmax()
        ends = grid[max(i - 1, 0)], grid[i + 1]
        top = optimize.minimize_scalar(lambda sd: -_loglik(sd, *spectrum), bounds=ends)
        return max(-top.fun, _loglik(0.0, *spectrum))

    def loss(z):
        phi, sigma_x = held.get("phi", np.tanh(z[0])), np.exp(z[1])
        seen = {label: y for label, y in units.items() if (y == y).any()}
        return -sum(best(label, _spectrum(y, phi, sigma_x)) for label, y in seen.items())

    return -optimize.minimize(loss, [1.0, 0.0], options={"eps": 1e-6, "gtol": 1e-4}).fun
