"""A new estimator from the public parts: online EM whose steps shrink only when it turns round.

This is Kesten's rule. It gets streaming, `fixed`, checkpoints and compilation for nothing.
"""

from typing import NamedTuple

import numpy as np

import thetastream as ts


class State(NamedTuple):
    average: np.ndarray
    direction: np.ndarray  # of the latest update
    step_sizes: np.ndarray
    scalars: np.ndarray


class Kesten(ts.parts.Averaging):
    def init(self, theta, size):
        k = len(theta)
        return State(np.zeros(size), np.zeros(k), np.ones(k), ts.parts.record(count=0, turns=1))

    def kernel(self, maximize):
        def absorb(state, statistics, theta, constraints):
            s = state.scalars[0]
            s["count"] += 1
            step_size = 1.0 / s["count"] if s["count"] <= 50 else (700.0 + s["turns"]) ** -0.6
            state.average[:] += step_size * (statistics - state.average)
            state.step_sizes[:] = step_size
            if s["count"] <= 50:
                return False
            best = maximize(state.average, theta, constraints)
            s["turns"] += ((best - theta) * state.direction).sum() < 0.0
            state.direction[:], theta[:] = best - theta, best
            return True

        return absorb

    def delay(self):
        return "the first 50 are only averaged"


class KestenEM(ts.parts.StreamingEM):
    def __init__(self, model, start=None, *, n_particles=200, **options):
        source = ts.parts.smoother(model, n_particles=n_particles)
        super().__init__(model, start, source=source, averaging=Kesten(), **options)


if __name__ == "__main__":
    model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.9, "sigma_x": 1.0, "sigma_y": 2.0}
    y = model.simulate(truth, 100_000, seed=1).y
    start = {"phi": 0.3, "sigma_x": 3.0, "sigma_y": 1.0}
    print(KestenEM(model, start, average_from=50_000, seed=0).fit(y).summary())
    print(f"\nThe truth is {truth}.")
