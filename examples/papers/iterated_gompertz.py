"""Lindström's Gompertz study: how close default settings come to the exact maximum."""

import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
from iterates import kalman_loglik, kalman_maximum, plot_errors
from study import Study

import thetastream as ts
from thetastream.estimators import EIF, IF1, IF2

MODEL, TRUTH = ts.models.Gompertz(), {"K": 2.0, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}
START = {"K": 1.0, "a": 0.5, "sigma_x": 1.0, "sigma_y": 0.5}


def run(seed, passes, backend):
    y, found = MODEL.simulate(TRUTH, 250, seed=seed).y, {}
    best = kalman_maximum(MODEL, y, TRUTH, TRUTH, backend)
    for guided, method in itertools.product((True, False), (IF2, IF1, EIF)):
        options = {"n_iterations": passes, "n_evaluations": 0, "seed": seed, "backend": backend}
        result = method(MODEL, START, guided=guided, **options).fit(y)
        top, *own = (
            kalman_loglik(MODEL, y, p, backend) for p in (best, result.params, result.last)
        )
        errors = {name: result.trace[name] - best[name] for name in TRUTH}
        found[method.__name__ + ("" if guided else ", simulator only")] = {
            "gaps": top - np.array(own),
            **errors,
        }
    return found


if __name__ == "__main__":
    study = Study("iterated_gompertz", "Iterated filtering: the Gompertz model")
    n_series, passes = study.size(quick=2, full=20), study.size(quick=15, full=100)
    task = functools.partial(run, passes=passes, backend="numba" if study.full else "numpy")
    runs = study.replicate(task, n_series).results
    study.text(
        f"{n_series} series of length 250 with (K, a, sigma_x, sigma_y) = (2, 0.8, 0.5, 0.25). "
        f"Each method makes {passes} passes with 1,000 particles from (1, 0.5, 1, 0.5): with its "
        "defaults, which use the model's proposal, and with `guided=False`, which uses only the "
        "simulator and the observation density. A gap is the exact log-likelihood's distance "
        "below its maximum, both from the Kalman filter of log y."
    )
    rows = []
    for label in runs[0]:
        gaps, last = np.array([r[label]["gaps"] for r in runs]).T
        mean = f"{gaps.mean():.2f} ± {gaps.std(ddof=1) / np.sqrt(n_series):.2f}"
        others = np.median(gaps), gaps.max(), last.mean()
        rows.append([label, mean, *(f"{value:.2f}" for value in others)])
    header = ["Method", "Mean gap ± s.e.", "Median", "Worst", "Last iterate"]
    study.table(header, rows)
    figure, panels = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
    for axes, name in zip(panels, TRUTH):
        plot_errors(axes, {label: [r[label][name] for r in runs] for label in runs[0]}, name)
    study.figure(figure, "Distance of each iterate, before averaging, from the MLE")
