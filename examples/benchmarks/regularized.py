"""Time the compiled regularized auxiliary filter against the bootstrap filter."""

import warnings

from scipy import stats
from timing import Turns, hardware, print_table, timed

import thetastream as ts

LENGTH = 500
SD = stats.lognorm(0.7)
CASES = [
    (
        ts.models.StochasticVolatility(form="intercept"),
        {"alpha": 0.0, "phi": 0.9, "sigma": 0.3},
        {"alpha": stats.norm(0, 0.1), "phi": stats.beta(9, 1), "sigma": stats.halfnorm(0, 0.5)},
    ),
    (
        ts.models.LinearGaussianAR1(),
        {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0},
        {"phi": stats.uniform(-1, 2), "sigma_x": SD, "sigma_y": SD},
    ),
]


def cost(model, truth, prior, n, threshold):
    y = model.simulate(truth, LENGTH, seed=0).y
    options = {"n_particles": n, "resample_threshold": threshold, "backend": "numba", "seed": 0}
    plain = ts.filters.Bootstrap(model, truth, **options)
    regularized = ts.filters.RegularizedAPF(model, prior, **options)
    turns = Turns({0: timed(lambda _: plain.run(y)), 1: timed(lambda _: regularized.run(y))}, 11)
    return turns.ratio(1, 0)


def main():
    warnings.simplefilter("ignore", ts.errors.ParticleWarning)
    rows = [
        [type(case[0]).__name__, f"{n:,}", cost(*case, n, 0.5), cost(*case, n, 1)]
        for case in CASES
        for n in (1000, 10_000)
    ]
    print(hardware(), end="\n\n")
    print_table(["Model", "Particles", "Adaptive resampling", "Resampling at every step"], rows)


if __name__ == "__main__":
    main()
