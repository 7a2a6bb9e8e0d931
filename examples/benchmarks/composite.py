"""The cost of the compiled composite estimators, in bootstrap filters of the same N and T."""

import time
import warnings

import thetastream as ts

MODEL = ts.models.StochasticVolatility()
TRUTH = {"phi": 0.8, "sigma": 0.1**0.5, "beta": 1.0}
OPTIONS = {"n_particles": 100, "seed": 0, "backend": "numba", "max_rows": 10_000}


def main():
    y = MODEL.simulate(TRUTH, 250_000, seed=1).y
    jobs = {
        "Bootstrap": (ts.filters.Bootstrap(MODEL, TRUTH, **OPTIONS).run, y),
        "SplitDataEM": (ts.estimators.SplitDataEM(MODEL, TRUTH, **OPTIONS).fit, y),
        "IndirectInference": (
            ts.estimators.IndirectInference(MODEL, TRUTH, **OPTIONS).fit,
            y[:50_000],
        ),
        "PairwiseEM": (ts.estimators.PairwiseEM(MODEL, TRUTH, **OPTIONS).fit, y[:25_000]),
    }
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(6):  # in turn, so that a busy spell slows all alike; the first round compiles
        for name, (job, data) in jobs.items():
            began = time.process_time()
            job(data)
            best[name] = min(best[name], (time.process_time() - began) / len(data))
    for name, seconds in best.items():
        ratio = seconds / best["Bootstrap"]
        print(f"{name:18} {1e6 * seconds:6.2f} µs per observation {ratio:6.2f} bootstrap filters")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    main()
