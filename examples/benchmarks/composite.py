"""The cost of the compiled composite estimators, in bootstrap filters of the same N and T."""

import warnings

from timing import Turns, hardware, print_table, timed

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
    turns = Turns({name: timed(lambda _, job=job: job[0](job[1])) for name, job in jobs.items()}, 7)
    rows = [
        [
            name,
            1e6 * turns.seconds(name) / len(data),
            turns.ratio(name, "Bootstrap") * len(y) / len(data),
        ]
        for name, (_, data) in jobs.items()
    ]
    print(hardware(), end="\n\n")
    print_table(["Method", "µs per observation", "Bootstrap filters"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    main()
