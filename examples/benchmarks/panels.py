"""Time and memory of a panel's filter, exact fit and iterated filtering, from 100 to 1,000 units.

``--accuracy`` instead compares iterated filtering, at its defaults, with the exact maximum.
"""

import json
import resource
import sys
import tempfile
import time
import warnings

from timing import hardware, in_new_process, print_table, use_one_core

ROWS = 25
SIZES = (100, 300, 1000)
JOBS = {
    "Kalman": "`Kalman.run`",
    "Bootstrap": "`Bootstrap.run`, 1,000 particles",
    "fit": "`ts.fit`",
    "IF2": "`IF2.fit`, 10 passes of 1,000 particles",
}


def simulated(n_units: int, n_rows: int, seed: int):
    """Return the model, and series that share all but a sigma_y between 0.4 and 1.5."""
    import numpy as np

    import thetastream as ts

    model, rng = ts.models.LinearGaussianAR1(), np.random.default_rng(seed)
    units = {}
    for unit in range(n_units):
        params = {"phi": 0.8, "sigma_x": 1.0, "sigma_y": rng.uniform(0.4, 1.5)}
        units[unit] = model.simulate(params, n_rows, seed=rng, backend="numpy").y
    return model, ts.Panel(units)


def measure(job: str, n_units: int) -> list[float]:
    """Return the CPU seconds of a job, and the megabytes by which it raises the process's peak."""
    import thetastream as ts

    model, panel = simulated(n_units, ROWS, 0)
    params, own = {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0}, ["sigma_y"]
    compiled = {"seed": 0, "backend": "numba"}
    run = {
        "Kalman": ts.filters.Kalman(model, params, backend="numba").run,
        "Bootstrap": ts.filters.Bootstrap(model, params, **compiled).run,
        "fit": lambda data: ts.fit(model, data, specific=own, backend="numpy"),
        "IF2": ts.estimators.IF2(model, specific=own, n_iterations=10, **compiled).fit,
    }[job]
    run(simulated(2, ROWS, 0)[1])  # which compiles
    began, before = time.process_time(), peak()
    run(panel)
    return [time.process_time() - began, peak() - before]


def peak() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def scaling() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for job, label in JOBS.items():
            in_new_process(__file__, job, "2", cache=cache)  # compiling would hide the peak
            found = [in_new_process(__file__, job, str(n), cache=cache) for n in SIZES]
            rows.append([label, *(f"{seconds:.3g} s, {size:.0f} MB" for seconds, size in found)])
    print_table([f"Units of {ROWS} rows", *(f"{n:,}" for n in SIZES)], rows)


def accuracy() -> None:
    import thetastream as ts

    rows = []
    for n_units, n_rows in ((5, 100), (20, 40), (50, 25)):
        losses = {True: [], False: []}
        for seed in range(3):
            model, panel = simulated(n_units, n_rows, seed)
            top = ts.fit(model, panel, specific=["sigma_y"]).loglik
            for guided, found in losses.items():
                options = {"guided": guided, "n_evaluations": 0, "seed": seed}
                params = ts.estimators.IF2(model, specific=["sigma_y"], **options).fit(panel).params
                found.append(f"{top - ts.filters.Kalman(model, params).run(panel).loglik:.2f}")
        rows.append([f"{n_units} of {n_rows} rows", *map(", ".join, losses.values())])
    print_table(["Units", "With the model's proposal", "`guided=False`"], rows)


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore")
    if len(sys.argv) == 3:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        print(hardware(), end="\n\n")
        accuracy() if "--accuracy" in sys.argv else scaling()
