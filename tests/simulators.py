"""Linear-Gaussian models given only as simulators, each with a twin for the Kalman filter."""

import numpy as np

import thetastream as ts


class Simulated(ts.models.LinearGaussianAR1):
    """The built-in AR(1), with all but its samplers and its observation density switched off."""

    matrices = log_transition = log_lookahead = propose = propose_initial = None


class Flow(ts.Model):
    """A rate that reverts to zero in Euler sub-steps, and its integral since the last row."""

    parameters = {"pull": ts.Positive(), "sigma": ts.Positive(), "noise": ts.Positive()}
    state_names = ("rate", "total")
    accumulators = ("total",)
    euler_step = 0.25

    @staticmethod
    def sample_initial(n, p, step, rng):
        return rng.standard_normal((2, n))

    @staticmethod
    def sample_transition(x, p, step, rng):
        x[0] += -p.pull * x[0] * step.dt + p.sigma * np.sqrt(step.dt) * rng.standard_normal(
            len(x[0])
        )
        x[1] += x[0] * step.dt
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x[1], p.noise)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return x[1] + p.noise * rng.standard_normal(len(x[1]))


FLOW = {"pull": 0.5, "sigma": 0.8, "noise": 1.0}


def flow_matrices(p):
    """Compose the four sub-steps of one unit of time, after the reset."""
    kept, loading = 1 - p.pull / 4, p.sigma / 2 * np.array([1.0, 0.25])
    one = np.array([[kept, 0.0], [kept / 4, 1.0]])
    whole, cov = np.diag([1.0, p.carried]), np.zeros((2, 2))
    for _ in range(4):
        whole, cov = one @ whole, one @ cov @ one.T + np.outer(loading, loading)
    return ts.models.Matrices(whole, cov, np.array([[0.0, 1.0]]), p.noise**2, initial_cov=np.eye(2))


def exact_flow(resets=True, **options):
    constants = {"carried": float(not resets)}
    return ts.models.LinearGaussian(flow_matrices, Flow.parameters, constants=constants, **options)
