"""Time a live loop: OnlineMLE's first observations against later ones, and each reading."""

import time
import warnings
from statistics import median

from timing import hardware, print_table, use_one_core

import thetastream as ts

AR1 = ts.models.LinearGaussianAR1(), {"phi": 0.95, "sigma_x": 1.0, "sigma_y": 5.5}
VOLATILITY = ts.models.StochasticVolatility(), {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
CHAINS = ts.models.ParallelAR1(5)
CASES = {
    "AR(1), Kalman": (*AR1, {}),
    "Volatility, grid": (*VOLATILITY, {}),
    "AR(1), particles": (*AR1, {"engine": "particles"}),
    "Five chains, 11 parameters": (CHAINS, dict.fromkeys(CHAINS.parameters, 0.8), {}),
}


def each(function, values):
    """Return the CPU microseconds for each of the calls."""
    began = time.process_time()
    for value in values:
        function(value)
    return 1e6 * (time.process_time() - began) / len(values)


def loop(model, truth, options, backend, seed):
    """Return the microseconds for a step of the first 3,000 and of the next, and the estimator."""
    y = model.simulate(truth, 6000, seed=seed).y
    estimator = ts.estimators.OnlineMLE(model, seed=seed, backend=backend, **options)

    def step(value):
        estimator.update(value)
        return estimator.params

    return each(step, y[:3000]), each(step, y[3000:]), estimator


def readings(estimator):
    return [each(read, [estimator] * 200) for read in (lambda e: e.state, lambda e: e.predict())]


def main():
    use_one_core()
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    print(hardware(), end="\n\n")
    rows = []
    for name, case in CASES.items():
        loop(*case, "numba", 0)  # compiles
        row = [name]
        for backend, n_series in (("numpy", 1), ("numba", 9)):
            runs = [loop(*case, backend, seed) for seed in range(n_series)]
            row += [median(run[1] for run in runs), median(run[0] / run[1] for run in runs)]
        rows.append(row + readings(runs[-1][2]))
    header = ["NumPy, µs", "First / later", "Compiled, µs", "First / later"]
    print_table(["Model and engine", *header, "`state`, µs", "`predict`, µs"], rows)


if __name__ == "__main__":
    main()
