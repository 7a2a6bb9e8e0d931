"""A regression with noisy AR(1) errors, in large and mixed units, and its exact posterior.

The nine slopes are integrated out by algebra, and the three other parameters on a grid.
"""

import numpy as np
from grid_posterior import Exact
from scipy import stats
from scipy.special import logsumexp

import thetastream as ts

UNIT = 1e6
SIZES = 10.0 ** np.arange(-4, 5)  # of the covariates
SLOPES = [f"b{j}" for j in range(9)]
ERRORS = {
    "phi": stats.uniform(-1, 2),
    "sigma_x": stats.lognorm(1, scale=UNIT),
    "sigma_y": stats.lognorm(1, scale=UNIT),
}
SLOPE_SDS = 100 * UNIT / SIZES
PRIOR = ERRORS | {name: stats.norm(0, sd) for name, sd in zip(SLOPES, SLOPE_SDS)}
TRUTH = {"phi": 0.8, "sigma_x": UNIT, "sigma_y": UNIT} | dict(zip(SLOPES, UNIT / SIZES))


def _matrices(p):
    slopes = np.array([p.b0, p.b1, p.b2, p.b3, p.b4, p.b5, p.b6, p.b7, p.b8])
    return ts.models.Matrices(p.phi, p.sigma_x**2, 1.0, p.sigma_y**2, observation_input=slopes)


DOMAINS = {"phi": ts.Interval(-1, 1), "sigma_x": ts.Positive(), "sigma_y": ts.Positive()}
MODEL = ts.models.LinearGaussian(_matrices, DOMAINS | dict.fromkeys(SLOPES, ts.Real()))


def regression_data(n, seed):
    """Return observations with a long gap and many short ones, and correlated covariates."""
    rng = np.random.default_rng(seed)
    u = (rng.standard_normal((n, 9)) + rng.standard_normal((n, 1))) * SIZES
    y = MODEL.simulate(TRUTH, n, covariates=u, seed=seed).y.ravel().copy()
    y[rng.random(n) < 0.1] = y[n // 2 : n // 2 + 20] = np.nan
    return y, u


def _given_errors(y, u, phi, sigma_x, sigma_y):
    """Return the log-likelihood without the slopes, and the slopes' means and variances."""
    columns = np.column_stack([u * SLOPE_SDS, y])
    mean, var = np.zeros((len(phi), 10)), sigma_x**2 / (1 - phi**2)
    products, log_sizes = np.zeros((len(phi), 10, 10)), 0.0
    for row in columns:
        if not np.isnan(row[-1]):
            total, errors = var + sigma_y**2, row - mean
            products += errors[:, None] * (errors / total[:, None])[..., None]
            log_sizes += np.log(2 * np.pi * total)
            mean, var = mean + (var / total)[:, None] * errors, var * sigma_y**2 / total
        mean, var = phi[:, None] * mean, phi**2 * var + sigma_x**2
    cov, pull = np.linalg.inv(products[:, :9, :9] + np.eye(9)), products[:, 9, :9]
    slopes = np.einsum("nij,nj->ni", cov, pull)
    misfit = products[:, 9, 9] - (slopes * pull).sum(axis=1) - np.linalg.slogdet(cov)[1]
    return -0.5 * (log_sizes + misfit), slopes * SLOPE_SDS, np.einsum("nii->ni", cov) * SLOPE_SDS**2


def regression_posterior(y, u):
    box = [(-1.0, 1.0), (0.0, 4 * UNIT), (0.0, 4 * UNIT)]
    for n in (16, 24):
        edges = [np.linspace(*ends, n + 1) for ends in box]
        nodes = np.reshape(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges]), (3, -1))
        log_joint, slopes, variances = _given_errors(y, u, *nodes)
        log_joint += sum(law.logpdf(row) for law, row in zip(ERRORS.values(), nodes))
        mass, widths = np.exp(log_joint - logsumexp(log_joint)), [e[1] - e[0] for e in edges]
        live = nodes[:, mass > 1e-8]
        box = [(row.min() - w / 2, row.max() + w / 2) for row, w in zip(live, widths)]
    values = np.column_stack([nodes.T, slopes])
    mean = mass @ values
    sd = np.sqrt(mass @ (values - mean) ** 2 + np.append(np.zeros(3), mass @ variances))
    log_evidence = logsumexp(log_joint) + np.log(widths).sum()
    return Exact(dict(zip(PRIOR, mean)), dict(zip(PRIOR, sd)), log_evidence, np.nan, {})
