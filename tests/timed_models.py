"""Small models that read the time or the covariates, with their exact likelihoods."""

import numpy as np
from scipy import stats

import thetastream as ts

OU = {"phi": 0.8, "sigma_x": 0.7, "sigma_y": 1.1}
SLOPES = {"a": 3.0, "b": -1.0}


def _spread(p, dt):
    return p.sigma_x * np.sqrt((1 - p.phi ** (2 * dt)) / (1 - p.phi**2))


class Reverting(ts.Model):
    """An Ornstein-Uhlenbeck process, which is AR(1) at gaps of 1."""

    parameters = {"phi": ts.Interval(0, 1), "sigma_x": ts.Positive(), "sigma_y": ts.Positive()}
    uneven_times = True

    @staticmethod
    def sample_initial(n, p, step, rng):
        return p.sigma_x / np.sqrt(1 - p.phi**2) * rng.standard_normal(n)

    @staticmethod
    def log_initial(x, p, step):
        return ts.densities.normal(x, 0.0, p.sigma_x / np.sqrt(1 - p.phi**2))

    @staticmethod
    def sample_transition(x, p, step, rng):
        return p.phi**step.dt * x + _spread(p, step.dt) * rng.standard_normal(x.shape)

    @staticmethod
    def log_transition(x_next, x, p, step):
        sd = _spread(p, step.dt)
        return -0.5 * ((x_next - p.phi**step.dt * x) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x, p.sigma_y)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return x + p.sigma_y * rng.standard_normal(x.shape)

    @staticmethod
    def matrices(p):
        return ts.models.Matrices(p.phi, p.sigma_x**2, 1.0, p.sigma_y**2)


def reverting_cov(times, phi, sigma_x, sigma_y=None):
    """Return the covariance of the states, or with ``sigma_y`` of the observations."""
    states = sigma_x**2 / (1 - phi**2) * phi ** np.abs(np.subtract.outer(times, times))
    return states + (sigma_y or 0.0) ** 2 * np.eye(len(times))


def reverting_loglik(y, times, **params):
    return stats.multivariate_normal(cov=reverting_cov(times, **params)).logpdf(y)


class Stopwatch(ts.Model):
    """Its state is the time that has passed."""

    parameters, uneven_times = {"a": ts.Real()}, True
    sample_initial = staticmethod(lambda n, p, step, rng: np.zeros(n))
    sample_transition = staticmethod(lambda x, p, step, rng: x + step.dt)
    log_observation = staticmethod(lambda y, x, p, step: np.zeros(x.shape))
    sample_observation = staticmethod(lambda x, p, step, rng: x)


def stopwatch(model=None):
    return ts.filters.Bootstrap(model or Stopwatch(), {"a": 0.0}, n_particles=1, backend="numpy")


def _two_regressions(p):
    slopes = np.array([[p.a, p.b], [0.0, p.a]])
    return ts.models.Matrices(0.0, 1.0, np.zeros((2, 1)), np.eye(2), observation_input=slopes)


def regression():
    """Return the model ``y = [[a, b], [0, a]] @ u + standard normal noise``."""
    return ts.models.LinearGaussian(_two_regressions, {"a": ts.Real(), "b": ts.Real()})


def regression_mean(u, a=SLOPES["a"], b=SLOPES["b"]):
    return np.asarray(u) @ np.array([[a, b], [0.0, a]]).T


def regression_loglik(y, u):
    return np.nansum(stats.norm.logpdf(np.asarray(y), regression_mean(u)))
