"""Time the compiled regularized auxiliary filter against the bootstrap filter."""

import time
import warnings

from scipy import stats

import thetastream as ts

LENGTH, REPEATS = 500, 7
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


def seconds(online, y):
    began = time.process_time()
    online.run(y)
    return time.process_time() - began


def main():
    warnings.simplefilter("ignore", ts.errors.ParticleWarning)
    print("model, particles, resampling threshold: ns per particle and step, and the ratio")
    for model, truth, prior in CASES:
        y = model.simulate(truth, LENGTH, seed=0).y
        for n, threshold in [(1000, 0.5), (1000, 1), (10_000, 0.5), (10_000, 1)]:
            options = {"n_particles": n, "resample_threshold": threshold, "backend": "numba"}
            pair = (
                ts.filters.Bootstrap(model, truth, seed=0, **options),
                ts.filters.RegularizedAPF(model, prior, seed=0, **options),
            )
            # In turns, so that both meet the same load. The best run leaves compiling out.
            times = [[seconds(online, y) for online in pair] for _ in range(REPEATS)]
            plain, regularized = (1e9 * min(column) / (n * LENGTH) for column in zip(*times))
            print(
                f"{type(model).__name__}, {n}, {threshold}: Bootstrap {plain:.1f}, "
                f"RegularizedAPF {regularized:.1f}, ratio {regularized / plain:.2f}"
            )


if __name__ == "__main__":
    main()
