"""Lindström's constant mean: how fast IF1, IF2 and EIF approach the sample mean."""

import functools
import math

import matplotlib.pyplot as plt
import numpy as np
from iterates import plot_errors, rms
from study import Study

import thetastream as ts
from thetastream.estimators import EIF, IF1, IF2


class Constant(ts.Model):
    parameters = {"mu": ts.Real()}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return np.zeros(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x + p.mu, 1.0)


SLIDES = {
    "perturbation": 1.0,
    "spread": lambda m: m**-0.5,
    "cooling": lambda m: m**-0.55,
    "n_particles": lambda m: 500 * math.exp(-m) + 100 + m**0.6,
}
QUIET = {**SLIDES, "cooling": lambda m: 0.1 / m}
PANELS = {
    "The slides' schedules": {
        "IF1": (IF1, {**SLIDES, "gain": lambda m: 1 / m}),
        "IF2": (IF2, SLIDES),
        "EIF": (EIF, SLIDES),
    },
    "Default schedules, J = 200": {m.__name__: (m, {"n_particles": 200}) for m in (IF1, IF2, EIF)},
    "EIF with small steps": {
        "J = 200": (EIF, {**QUIET, "n_particles": 200}),
        "J = 20 + 5m": (EIF, {**QUIET, "n_particles": lambda m: 20 + 5 * m}),
    },
}


def run(seed, **shared):
    y, errors = 1.0 + np.random.default_rng(seed).standard_normal(50), {}
    for title, cases in PANELS.items():
        for label, (method, options) in cases.items():
            estimator = method(
                Constant(), {"mu": 0}, n_evaluations=0, seed=seed, **shared, **options
            )
            result = estimator.fit(y)
            errors[title, label] = result.trace["mu"] - y.mean(), result.params["mu"] - y.mean()
    return errors


if __name__ == "__main__":
    study = Study("iterated_constant", "Iterated filtering: a constant mean")
    n_series, passes = study.size(quick=3, full=100), study.size(quick=20, full=100)
    task = functools.partial(run, n_iterations=passes, backend="numba" if study.full else "numpy")
    runs = study.replicate(task, n_series).results
    study.text(
        f"{n_series} series of 50 values from N(1, 1), {passes} passes from mu = 0, J particles. "
        "The slides' schedules are a = 1/m, τ² = 1/m, σ² = m^-1.1 and "
        "J = 500 exp(-m) + 100 + m^0.6. They give none for their comparison of particle counts; "
        "here it has τ² = 1/m and σ = 0.1/m. The table gives RMS distances from the sample mean, "
        "whose own standard error is 0.141."
    )
    figure, panels = plt.subplots(1, 3, figsize=(13, 4), sharey=True)
    rows = []
    for axes, (title, cases) in zip(panels, PANELS.items()):
        traces = {label: np.array([r[title, label][0] for r in runs]) for label in cases}
        plot_errors(axes, traces, title)
        for label, trace in traces.items():
            rows.append([title, label, rms(trace[:, -1]), rms([r[title, label][1] for r in runs])])
    study.table(["Setting", "Method", "Last iterate", "Averaged estimate"], rows)
    study.figure(figure, "Distance of each iterate from the sample mean")
