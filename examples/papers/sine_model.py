"""A nonlinear autoregression whose invariant law has no closed form, written as a user would."""

import numpy as np

import thetastream as ts


class SineAutoregression(ts.Model):
    """``x' = a sin(x) + sigma_x e``, ``y = x + sigma_y v``; for a > 1 the state has two modes."""

    parameters = {"a": ts.Real(), "sigma_x": ts.Positive(), "sigma_y": ts.Positive()}

    @staticmethod
    def sample_initial(n, p, step, rng):  # any law will do; this is not the invariant one
        return rng.standard_normal(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return p.a * np.sin(x) + p.sigma_x * rng.standard_normal(x.shape)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return x + p.sigma_y * rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x, p.sigma_y)

    @staticmethod
    def initial_statistics(x, p, step):  # the initial law has no parameters
        return np.empty((0, len(x)))

    @staticmethod
    def transition_statistics(x_next, x, p, step):
        sine = np.sin(x)
        return sine * sine, sine * x_next, x_next * x_next

    @staticmethod
    def observation_statistics(y, x, p, step):
        return ((y - x) ** 2,)

    @staticmethod
    def expected_loglik(s, p):
        state = -s.n_transition * np.log(p.sigma_x) - 0.5 * _squares(s, p.a) / p.sigma_x**2
        return state - s.n_observation * np.log(p.sigma_y) - 0.5 * s.observation[0] / p.sigma_y**2

    @staticmethod
    def maximize(s, p, free):
        a = s.transition[1] / s.transition[0] if free.a else p.a
        sigma_x = np.sqrt(_squares(s, a) / s.n_transition)
        return a, sigma_x, np.sqrt(s.observation[0] / s.n_observation)


def _squares(s, a):
    return a * a * s.transition[0] - 2.0 * a * s.transition[1] + s.transition[2]
