"""Exact answers for linear-Gaussian models, from the joint normal law of a whole short series."""

import numpy as np
from scipy import stats

import thetastream as ts

AR1 = {"phi": 0.8, "sigma_x": 0.7, "sigma_y": 1.1}


def coupled_matrices(p):
    return ts.models.Matrices(
        transition=np.array([[p.a, 0.2], [-0.1, 0.5]]),
        transition_cov=np.array([[p.q**2, 0.3 * p.q], [0.3 * p.q, 1.0]]),
        observation=np.array([[1.0, 0.0], [0.5, 1.0], [0.0, -1.0]]),
        observation_cov=p.r**2 * np.array([[1.0, 0.4, 0.1], [0.4, 2.0, -0.3], [0.1, -0.3, 1.5]]),
        transition_offset=np.array([0.3, -0.2]),
        observation_offset=np.array([1.0, 0.0, 0.5]),
        transition_input=np.array([[p.b], [0.0]]),
        observation_input=np.array([[0.0], [0.7], [0.0]]),
    )


def coupled_model():
    """Two states and three observed components, with correlated noises, offsets and an input."""
    domains = {"a": ts.Interval(-0.9, 0.9), "q": ts.Positive(), "r": ts.Positive(), "b": ts.Real()}
    return ts.models.LinearGaussian(coupled_matrices, domains)


COUPLED = {"a": 0.6, "q": 0.8, "r": 0.9, "b": 1.5}


def coupled_data(n, seed=0):
    u = np.sin(np.arange(n))[:, None]
    y = coupled_model().simulate(COUPLED, n, seed=seed, covariates=u).y.copy()
    y[0, 0] = y[2] = y[3, 1] = y[5, :2] = np.nan
    return y, u


def coupled_exact(y, u, params=COUPLED):
    m = coupled_matrices(type("P", (), params))
    a, q, d = m.transition, m.transition_cov, 2
    cov = np.linalg.solve(np.eye(d * d) - np.kron(a, a), q.ravel()).reshape(d, d)
    mean = np.linalg.solve(np.eye(d) - a, m.transition_offset)
    drift = m.transition_offset + u @ m.transition_input.T
    shift = m.observation_offset + u @ m.observation_input.T
    return condition(y - shift, a, q, m.observation, m.observation_cov, mean, cov, drift)


def ar1_exact(y, phi, sigma_x, sigma_y):
    a, q, c, r = (np.array([[v]]) for v in (phi, sigma_x**2, 1.0, sigma_y**2))
    return condition(np.reshape(y, (-1, 1)), a, q, c, r, np.zeros(1), q / (1 - phi**2))


def condition(y, a, q, c, r, mean, cov, drift=None):
    """Return the log-likelihood, and the states' mean (T, d) and covariance (T, d, T, d)."""
    n, d = len(y), len(a)
    drift = np.zeros((n, d)) if drift is None else drift
    # The states solve a block-bidiagonal system whose right-hand sides are independent.
    solve = np.linalg.inv(np.eye(n * d) - np.kron(np.eye(n, k=-1), a))
    noise = np.kron(np.eye(n), q)
    noise[:d, :d] = cov
    x_mean, x_cov = solve @ np.concatenate([mean, drift[1:].ravel()]), solve @ noise @ solve.T
    seen = ~np.isnan(y.ravel())
    design = np.kron(np.eye(n), c)[seen]
    y_cov = design @ x_cov @ design.T + np.kron(np.eye(n), r)[np.ix_(seen, seen)]
    error = y.ravel()[seen] - design @ x_mean
    gain = np.linalg.solve(y_cov, design @ x_cov).T
    loglik = stats.multivariate_normal(cov=y_cov).logpdf(error)
    spread = x_cov - gain @ design @ x_cov
    return loglik, (x_mean + gain @ error).reshape(n, d), spread.reshape(n, d, n, d)
