"""Time independent work on one core and on two. Both must be free."""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

from case_studies import Case
from scipy import stats
from timing import Turns, hardware, print_table

import thetastream as ts

MODEL, TRUTH = ts.models.StochasticVolatility(), {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
PRIOR = {"phi": stats.uniform(-1, 2), "sigma": stats.expon(), "beta": stats.expon()}


def run(seed):
    y = MODEL.simulate(TRUTH, 100_000, seed=seed, backend="numba").y
    return ts.estimators.IOEM(MODEL, TRUTH, n_particles=100, seed=seed, backend="numba").fit(y)


def study(**where):
    return [result.params for result in ts.replicate(run, 24, seed=0, **where).results]


def volatility_chains(n_iterations, backend):
    y = MODEL.simulate(TRUTH, 1000, seed=1).y
    options = {"n_iterations": n_iterations, "n_particles": 500, "seed": 0, "backend": backend}
    return lambda **where: ts.estimators.PMMH(MODEL, PRIOR, **options, **where).fit(y).params


def cholera_chains(case):
    prior = {"gamma": stats.uniform(10, 30), "sd_beta": stats.uniform(1, 4), "tau": stats.uniform()}
    start = {name: case.params[name] for name in prior}
    options = {"n_iterations": 30, "n_particles": 1000, "seed": 0, "backend": "numba"}
    options["fixed"] = {name: value for name, value in case.params.items() if name not in prior}

    def fit(**where):
        method = ts.estimators.PMMH(case.model, prior, start=start, **options, **where)
        return method.fit(case.y, **case.inputs).loglik_trace.tolist()

    return fit


def cholera_filters(case):
    """Return what times the ten filters of an IF2 result, apart from its pass."""

    def loglik(**where):
        key = repr(where)
        if key not in fitted:
            options = {"n_particles": 5000, "n_iterations": 1, "seed": 0, "backend": "numba"}
            fitted[key] = ts.estimators.IF2(case.model, fixed=case.params, **options, **where)
            fitted[key].fit(case.y, **case.inputs)
        return fitted[key].result().loglik

    fitted = {}
    return loglik


def row(title, work, **where):
    def job(**options):
        def timed(seed):
            began, value = time.perf_counter(), work(**options)
            return time.perf_counter() - began, value

        return timed

    turns = Turns({1: job(), 2: job(**where)}, 3)
    if turns.values[1] != turns.values[2]:
        raise SystemExit(f"{title}: two cores gave other numbers.")
    return [title, turns.seconds(1), turns.seconds(2), turns.ratio(1, 2)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    cholera = Case("cholera", os.environ.get("THETASTREAM_REFERENCE_DATA"))
    with ThreadPoolExecutor(2) as threads:
        rows = [
            row("`ts.replicate`, 24 IOEM runs", study, n_jobs=2),
            row("PMMH, cholera, N = 1,000", cholera_chains(cholera), n_jobs=2),
            row("PMMH, volatility, N = 500", volatility_chains(400, "numba"), n_jobs=2),
            row("The same on NumPy", volatility_chains(60, "numpy"), n_jobs=2),
            row("Ten filters, cholera, N = 5,000", cholera_filters(cholera), n_jobs=2),
            row("The same on an executor of threads", cholera_filters(cholera), executor=threads),
        ]
    print(hardware(), end="\n\n")
    print_table(["Work", "one core, s", "two", "speed-up"], rows)
