"""A model with every kind of vector parameter, and its exact likelihood by dense algebra."""

import numpy as np
from scipy import linalg, signal, stats

import thetastream as ts

DOMAINS = {
    "ar": ts.Stationary(2),
    "b": ts.Real(size=2),
    "shares": ts.Simplex(3),
    "sd": ts.Positive(size=2),
}
TRUTH = {"ar": [1.1, -0.5], "b": [2.0, -1.0], "shares": [0.5, 0.3, 0.2], "sd": [0.8, 0.5]}


def matrices(p):
    """An AR(2) state, seen with noise, two coefficients, and a weighted mean of three inputs."""
    return ts.models.Matrices(
        transition=np.array([[p.ar[0], p.ar[1]], [1.0, 0.0]]),
        transition_cov=np.array([[p.sd[0] ** 2, 0.0], [0.0, 0.0]]),
        observation=np.array([[1.0, 0.0]]),
        observation_cov=p.sd[1] ** 2,
        observation_input=np.concatenate((p.b, p.shares)),
    )


def exact_model():
    return ts.models.LinearGaussian(matrices, DOMAINS)


class Inputs(ts.Model):
    """An AR(1) state, with lagged inputs in place of its second lag, which suits every method."""

    parameters = DOMAINS
    n_covariates = 5

    @staticmethod
    def sample_initial(n, p, step, rng):
        return p.sd[0] * rng.standard_normal(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return 0.6 * x + step.u[3:] @ p.ar + p.sd[0] * rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x + step.u[:2] @ p.b + step.u[2:] @ p.shares, p.sd[1])


def inputs_matrices(p):
    """The same model as ``Inputs``."""
    return ts.models.Matrices(
        0.6,
        p.sd[0] ** 2,
        1.0,
        p.sd[1] ** 2,
        transition_input=np.concatenate((np.zeros(3), p.ar)),
        observation_input=np.concatenate((p.b, p.shares)),
        initial_cov=p.sd[0] ** 2,
    )


def inputs_model():
    return ts.models.LinearGaussian(inputs_matrices, DOMAINS)


def data(model, n, seed=0, truth=TRUTH):
    u = np.random.default_rng(seed).standard_normal((n, 5))
    y = model.simulate(truth, n, covariates=u, seed=seed).y.copy()
    y[7:10] = np.nan
    return y, u


def autocovariances(ar, n):
    """Return those of an autoregression with unit noise, from its moving-average weights."""
    weights = signal.lfilter([1.0], [1.0, *-np.asarray(ar)], np.arange(n + 2000) == 0)
    return np.array([weights[: len(weights) - lag] @ weights[lag:] for lag in range(n)])


def dense_loglik(y, u, ar, b, shares, sd):
    """Return the log-likelihood of ``exact_model``."""
    cov = sd[0] ** 2 * linalg.toeplitz(autocovariances(ar, len(y))) + sd[1] ** 2 * np.eye(len(y))
    seen = ~np.isnan(y)
    errors = (y - u @ np.concatenate([b, shares]))[seen]
    factor = linalg.cholesky(cov[np.ix_(seen, seen)], lower=True)
    z = linalg.solve_triangular(factor, errors, lower=True)
    return stats.norm.logpdf(z).sum() - np.log(np.diag(factor)).sum()


PRIOR = {
    "ar": stats.norm(TRUTH["ar"], 0.2),
    "b": stats.multivariate_normal(TRUTH["b"], [[0.04, 0.01], [0.01, 0.04]]),
    "shares": stats.dirichlet([10.0, 6.0, 4.0]),
    "sd": stats.lognorm(0.2, scale=0.6),
}


class Mixture(ts.Model):
    """Independent draws from three normal laws, which has a closed-form M-step."""

    parameters = {"shares": ts.Simplex(3), "means": ts.Real(size=3), "sd": ts.Positive()}

    @staticmethod
    def sample_initial(n, p, step, rng):
        u = rng.random(n)
        return 1.0 * (u > p.shares[0]) + (u > p.shares[0] + p.shares[1])

    @staticmethod
    def sample_transition(x, p, step, rng):
        u = rng.random(len(x))
        return 1.0 * (u > p.shares[0]) + (u > p.shares[0] + p.shares[1])

    @staticmethod
    def log_observation(y, x, p, step):
        mean = np.where(x == 0, p.means[0], np.where(x == 1, p.means[1], p.means[2]))
        return ts.densities.normal(y, mean, p.sd)

    @staticmethod
    def initial_statistics(x, p, step):
        return (0.0 * x,)

    @staticmethod
    def transition_statistics(x_next, x, p, step):
        return (0.0 * x,)

    @staticmethod
    def observation_statistics(y, x, p, step):
        a, b, c = 1.0 * (x == 0), 1.0 * (x == 1), 1.0 * (x == 2)
        return a, b, c, a * y, b * y, c * y, y * y + 0.0 * x

    @staticmethod
    def expected_loglik(s, p):
        counts, sums = s.observation[:3], s.observation[3:6]
        squares = s.observation[6] + (p.means * (counts * p.means - 2.0 * sums)).sum()
        shares = (counts * np.log(p.shares)).sum()
        return shares - s.n_observation * np.log(p.sd) - 0.5 * squares / p.sd**2

    @staticmethod
    def maximize(s, p, free):
        counts, sums = s.observation[:3], s.observation[3:6]
        means = np.where(free.means, sums / counts, p.means)
        squares = s.observation[6] + (means * (counts * means - 2.0 * sums)).sum()
        return counts / s.n_observation, means, np.sqrt(squares / s.n_observation)
