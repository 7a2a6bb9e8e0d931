"""Small models of a user's own, whose perturbed filters have exact answers."""

import numpy as np

import thetastream as ts


class Mean(ts.Model):
    """Independent normal values of unknown mean."""

    parameters = {"mu": ts.Real()}

    def __init__(self, sd=1.0):
        self.constants = {"sd": sd}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return np.zeros(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x + p.mu, p.sd)

    @staticmethod
    def initial_moments(p, step):
        return 0.0, 0.0

    @staticmethod
    def transition_moments(x, p, step):
        return x, 0.0

    @staticmethod
    def observation_moments(x, p, step):
        return p.mu, p.sd**2


class Decay(ts.Model):
    """``y[t] = first / 2**t + slope u[t] + noise``: a regression, with one initial value."""

    parameters = {"first": ts.Real(), "slope": ts.Real()}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return np.zeros(n) + p.first

    @staticmethod
    def sample_transition(x, p, step, rng):
        return 0.5 * x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x + p.slope * step.u[0], 1.0)
