"""Models as users write them: plain NumPy, with no decorator but staticmethod."""

import numpy as np

import thetastream as ts

COUNTS = {"phi": 0.7, "sigma": 0.4, "rate": 5.0}


def stationary_sd(p):
    return p.sigma / np.sqrt(1 - p.phi**2)


class Minimal(ts.Model):
    """Only the three functions that every model needs."""

    parameters = {"phi": ts.Interval(-1, 1), "sigma": ts.Positive(), "rate": ts.Positive()}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return stationary_sd(p) * rng.standard_normal(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return rng.normal(p.phi * x, p.sigma)

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.poisson(y, p.rate * np.exp(x))


class Counts(Minimal):
    """With densities and statistics, but no closed-form maximiser."""

    support = "whole numbers from 0"

    @staticmethod
    def in_support(y):
        return (y >= 0) & (y == np.floor(y))

    @staticmethod
    def sample_observation(x, p, step, rng):
        return rng.poisson(p.rate * np.exp(x))

    @staticmethod
    def log_initial(x, p, step):
        return ts.densities.normal(x, 0.0, stationary_sd(p))

    @staticmethod
    def log_transition(x_next, x, p, step):
        return ts.densities.normal(x_next, p.phi * x, p.sigma)

    @staticmethod
    def initial_statistics(x, p, step):
        return (x**2,)

    @staticmethod
    def transition_statistics(x_next, x, p, step):
        return x**2, x * x_next, x_next**2

    @staticmethod
    def observation_statistics(y, x, p, step):
        return np.full(x.shape, y), np.exp(x)

    @staticmethod
    def expected_loglik(s, p):
        old, product, new = s.transition
        first = -s.n_initial * np.log(stationary_sd(p)) - s.initial[0] / (2 * stationary_sd(p) ** 2)
        squares = new - 2 * p.phi * product + p.phi**2 * old
        moves = -s.n_transition * np.log(p.sigma) - squares / (2 * p.sigma**2)
        return first + moves + s.observation[0] * np.log(p.rate) - p.rate * s.observation[1]
