"""Lindström's tuning study: EIF with a fixed, a tuned and a tuned and normalised Σ."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from iterates import kalman_maximum, plot_errors, rms
from study import Study

import thetastream as ts

MODEL, TRUTH = ts.models.LinearGaussianAR1(), {"phi": 0.7, "sigma_x": 2.0, "sigma_y": 1.0}
START = {"phi": 0.3, "sigma_x": 1.0}
FORMS = {"fixed": None, "plain": "plain", "normalized": "normalized"}
SLIDES = {"perturbation": np.eye(2), "spread": lambda m: m**-0.5, "cooling": lambda m: m**-0.65}


def run(seed, passes, backend):
    y, found = MODEL.simulate(TRUTH, 200, seed=seed).y, {}
    best = kalman_maximum(MODEL, y, TRUTH, START, backend)
    options = {"n_particles": 200, "n_iterations": passes, "n_evaluations": 0, "backend": backend}
    for label, form in FORMS.items():
        result = ts.estimators.EIF(
            MODEL, START, fixed={"sigma_y": 1.0}, tune=form, seed=seed, **SLIDES, **options
        ).fit(y)
        found[label] = {name: result.trace[name] - best[name] for name in START}
        found[label]["variances"] = np.diag(result.perturbation)
    return found


if __name__ == "__main__":
    study = Study("iterated_tuning", "Iterated filtering: tuning Σ")
    n_series, passes = study.size(quick=2, full=25), study.size(quick=15, full=200)
    task = functools.partial(run, passes=passes, backend="numba" if study.full else "numpy")
    runs = study.replicate(task, n_series).results
    study.text(
        f"{n_series} series of length 200 from an AR(1) state with phi = 0.7 and sigma_x = 2, seen "
        f"through unit noise. EIF makes {passes} passes with the slides' τ² = 1/m, σ² = m^-1.3 and "
        "Σ = I, here on the unconstrained scale, with 200 particles, from (0.3, 1). The table "
        "gives the last iterate's RMS distance from the exact MLE, and the median of the final Σ."
    )
    rows = [
        [
            label,
            *(rms([r[label][name][-1] for r in runs]) for name in START),
            *np.median([r[label]["variances"] for r in runs], axis=0).tolist(),
        ]
        for label in FORMS
    ]
    study.table(["Σ", "phi", "sigma_x", "Σ for phi", "Σ for sigma_x"], rows)
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for axes, name in zip(panels, START):
        plot_errors(axes, {label: [r[label][name] for r in runs] for label in FORMS}, name)
    study.figure(figure, "Distance of each iterate from the MLE")
