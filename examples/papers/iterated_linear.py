"""Lindström's linear model: an iterated augmented UKF, EIF and IF1 against the exact MLE."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from iterates import kalman_maximum, plot_errors, rms
from study import Study

import thetastream as ts
from thetastream.estimators import EIF, IF1, AugmentedKalman

MODEL, NOISE = ts.models.LinearGaussianAR1(), {"sigma_x": 1.0, "sigma_y": 1.0}
TRUTH, START = {"phi": 0.7, **NOISE}, {"phi": 0.2}


def step_size(m):
    return 0.1 / m


def spread(m):
    return m**-0.5


def run(seed, passes, backend):
    y = MODEL.simulate(TRUTH, 200, seed=seed).y
    best = kalman_maximum(MODEL, y, TRUTH, ["phi"], backend)["phi"]
    shared = {"fixed": NOISE, "backend": backend, "seed": seed}
    traces = {"UKF": [START["phi"]]}
    for m in range(1, passes + 1):
        sizes = {"spread": spread(m), "perturbation": step_size(m)}
        ukf = AugmentedKalman(MODEL, {"phi": traces["UKF"][-1]}, **sizes, **shared)
        traces["UKF"].append(ukf.fit(y).params["phi"])
    shared |= {"perturbation": 1.0, "cooling": step_size, "spread": spread, "n_evaluations": 0}
    for method, extra in ((EIF, {}), (IF1, {"gain": lambda m: 0.1 / m})):
        result = method(MODEL, START, n_iterations=passes, **shared, **extra).fit(y)
        traces[method.__name__] = result.trace["phi"]
    return {label: np.array(trace) - best for label, trace in traces.items()}


if __name__ == "__main__":
    study = Study("iterated_linear", "Iterated filtering: a linear model")
    n_series, passes = study.size(quick=2, full=50), study.size(quick=5, full=30)
    task = functools.partial(run, passes=passes, backend="numba" if study.full else "numpy")
    runs = study.replicate(task, n_series).results
    errors = {label: np.array([r[label] for r in runs]) for label in runs[0]}
    study.text(
        f"{n_series} series of an AR(1) state seen through noise, both variances 1 and known. The "
        "parameter's steps have the slides' variance 0.01/m², on its logit scale. The slides leave "
        "the rest open; here phi = 0.7, T = 200, the start is 0.2, each pass restarts with "
        "variance 1/m, IF1's gain is 0.1/m, and there are 1,000 particles. The table gives the "
        f"error of iterate {passes} from the exact MLE."
    )
    rows = [[label, float(e[:, -1].mean()), rms(e[:, -1])] for label, e in errors.items()]
    study.table(["Method", "Mean", "RMS"], rows)
    figure, panels = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
    for axes, (label, values) in zip(panels, errors.items()):
        axes.plot(np.arange(1, passes + 1), values[:, 1:].T, color="C0", alpha=0.25, linewidth=0.7)
        axes.set(title=label, xlabel="pass", ylabel="phi - MLE")
    plot_errors(panels[-1], errors, "All three")
    study.figure(figure, "Each series' iterates, and their RMS distance from the MLE")
