"""Time ``ts.fit`` with default options, in new processes with an empty cache, against statsmodels.

``--against COMMIT`` compares the volatility fit with an earlier commit instead.
"""

import argparse
import json
import resource
import subprocess
import tempfile
import warnings
from pathlib import Path
from statistics import geometric_mean, median

from timing import hardware, in_new_process, print_table, timed, use_one_core

ROOT = Path(__file__).resolve().parents[2]
LINEAR = {
    "Nile, local level": ("nile",),
    "AR(1), 1,000 points": ("ar1",),
    "Monthly CO2, 13 states": ("co2",),
    "One factor, 6 series, 13 parameters": ("factor",),
    "One factor, 30 series, 61 parameters": ("factor", "30"),
    "Drifting regression, 1,000 points": ("drifting",),
    "Ornstein-Uhlenbeck, 1,000 uneven times": ("uneven",),
}


def fit(library, case, *sizes):
    """Return two calls' seconds, the peak memory in MB, and the last fit's figures."""
    import fit_cases

    import thetastream as ts

    model, y, theirs, *inputs = getattr(fit_cases, case)(*map(int, sizes))
    warnings.simplefilter("ignore")  # after the imports, one of which resets the filters
    if library == "statsmodels":
        job = timed(lambda _: {"loglik": theirs().llf})
    else:
        job = timed(lambda _: vars(ts.fit(model, y, **dict(*inputs))))
    (first, _), (later, result) = job(0), job(0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    figures = {name: result.get(name) for name in ("loglik", "stderr")}
    return {"first": first, "later": later, "peak": peak, **figures}


def growth():
    """Return the cost of a score, and of an online observation, as more parameters are freed."""
    import fit_cases
    import numpy as np

    import thetastream as ts
    from thetastream.filters.kalman.score import KalmanScorer
    from thetastream.streaming.reader import read

    model, y, _ = fit_cases.factor(30, 19_000)
    params = ts.fit(model, y[:1000], n_starts=1).params
    theta, scorer, rows = (
        np.array([*params.values()]),
        KalmanScorer(model, read(model, y[:500])),
        [],
    )
    for k in (0, 7, 15, 30, 61):
        thetas = theta + 1e-6 * np.eye(k + 1, 61, -1)
        score = median(timed(lambda _, at=thetas: scorer.score(at))(0)[0] for _ in range(201))
        fixed = dict(list(params.items())[k:])
        stream = ts.estimators.OnlineMLE(
            model, params, fixed=fixed, pilot_size=1000, backend="numba"
        )
        stream.extend(y[:1000])
        online = median(timed(stream.extend)(part)[0] / 2000 for part in np.split(y[1000:], 9))
        rows.append([str(k), 1e3 * score, 1e6 * online])
    return rows


def against_statsmodels():
    rows = []
    for name, case in LINEAR.items():
        rounds = [
            [in_new_process(__file__, "fit", library, *case) for library in ("ours", "statsmodels")]
            for _ in range(1 if "30" in case else 7)
        ]
        times = [
            median(one[i][call] for one in rounds)
            for i, call in ((0, "first"), (0, "later"), (1, "first"))
        ]
        ratio = median(ours["first"] / theirs["first"] for ours, theirs in rounds)
        logliks = [f"{one['loglik']:.3f}" for one in rounds[0]]
        rows.append([name, *times, ratio, rounds[0][0]["peak"], *logliks])
    header = ["Fit", "First call, s", "Later call", "statsmodels", "Ratio", "Peak, MB"]
    print_table([*header, "Log-likelihood", "statsmodels'"], rows)
    print(f"Geometric mean of the first four: {geometric_mean(row[4] for row in rows[:4]):.2f}\n")
    header = ["Free parameters", "A pass with its score, ms", "OnlineMLE, µs an observation"]
    print_table(header, in_new_process(__file__, "growth"))


def against_commit(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        roots = ROOT, Path(folder)

        def both(*arguments):
            return [in_new_process(__file__, *arguments, PYTHONPATH=str(r / "src")) for r in roots]

        fits = [both("fit", "ours", "sp500") for _ in range(3)]
    pairs = {
        "S&P 500 volatility, first call": [[one["first"] for one in pair] for pair in fits],
        "The same, later call": [[one["later"] for one in pair] for pair in fits],
    }
    rows = [
        [name, *map(median, zip(*times)), median(old / new for new, old in times)]
        for name, times in pairs.items()
    ]
    print_table(["Work", "Now, s", commit, "Times as fast"], rows)
    for one in fits[0]:
        print(f"Log-likelihood {one['loglik']:.6f}, standard errors {one['stderr']}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("child", nargs="*", help=argparse.SUPPRESS)
    options = parser.parse_args()
    use_one_core()
    if options.child:
        print(json.dumps(globals()[options.child[0]](*options.child[1:])))
    else:
        print(hardware(), end="\n\n")
        against_commit(options.against) if options.against else against_statsmodels()
