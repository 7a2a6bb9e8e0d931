"""Exact maxima and standard errors, by SciPy and plain differences on a filter's likelihood."""

import math

import numpy as np
from scipy import optimize

import thetastream as ts


def ar1_loglik(y, phi, sigma_x, sigma_y):
    """The scalar Kalman recursion, written out."""
    phi, sigma_x, sigma_y = float(phi), float(sigma_x), float(sigma_y)
    mean, var, total = 0.0, sigma_x**2 / (1 - phi**2), 0.0
    for value in np.asarray(y).tolist():
        if value == value:
            spread, error = var + sigma_y**2, value - mean
            total -= 0.5 * (math.log(2 * math.pi * spread) + error**2 / spread)
            mean, var = mean + var / spread * error, var * sigma_y**2 / spread
        mean, var = phi * mean, phi**2 * var + sigma_x**2
    return total


def filter_loglik(kind, model, y, fixed=None, **data):
    """Return the log-likelihood as a function of the free parameters, in order."""
    free = [name for name in model.parameters if name not in (fixed or {})]

    def loglik(*values):
        params = {**dict(zip(free, values)), **(fixed or {})}
        return kind(model, params).run(y, **data).loglik

    return loglik


def derivatives(loglik, at, steps):
    """Return the gradient and minus the Hessian, by central differences."""
    at, moves = np.array(at, float), np.diag(steps)
    gradient = [(loglik(*at + a) - loglik(*at - a)) / (2 * a.sum()) for a in moves]
    curvature = np.zeros(moves.shape)
    for i, j in zip(*np.triu_indices(len(at))):
        a, b = moves[i], moves[j]
        mixed = (
            loglik(*at + a - b) + loglik(*at - a + b) - loglik(*at + a + b) - loglik(*at - a - b)
        )
        curvature[i, j] = curvature[j, i] = mixed / (4 * a.sum() * b.sum())
    return np.array(gradient), curvature


def assert_is_maximum(result, loglik):
    """Check a result's log-likelihood, its gap to the top, and its standard errors."""
    at, errors = [result.params[name] for name in result.stderr], [*result.stderr.values()]
    gradient, curvature = derivatives(loglik, at, 0.01 * np.array(errors))
    cov = np.linalg.inv(curvature)
    assert result.converged
    assert abs(result.loglik - loglik(*at)) < 1e-5
    assert 0.0 <= 0.5 * gradient @ cov @ gradient < 2e-3
    np.testing.assert_allclose(errors, np.sqrt(np.diag(cov)), rtol=0.02)


def ar1_mle(y, start, **fixed):
    """Return the maximising free parameters of the noisy AR(1) model, and the maximum."""
    domains = {n: d for n, d in ts.models.LinearGaussianAR1().parameters.items() if n not in fixed}

    def params(z):
        return {n: float(d.from_unconstrained(v)) for (n, d), v in zip(domains.items(), z)}

    first = [domain.to_unconstrained(start[name]) for name, domain in domains.items()]
    found = optimize.minimize(lambda z: -ar1_loglik(y, **params(z), **fixed), first, tol=1e-3)
    return params(found.x), -found.fun
