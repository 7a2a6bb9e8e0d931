"""The curved ridge of Ionides and others (2015), on which only a product is well determined."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from study import Study

import thetastream as ts
from thetastream.estimators import EIF, IF1, IF2


class Ridge(ts.Model):
    parameters = {"theta1": ts.Real(), "theta2": ts.Real()}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return np.zeros(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        level = np.exp(p.theta1) + x
        product = p.theta2 * level
        return ts.densities.normal(y[0], level, 10.0) + ts.densities.normal(y[1], product, 1.0)


Y = np.e + np.random.default_rng(0).standard_normal((100, 2)) * [10.0, 1.0]
SETTINGS = {
    "steps from 0.1 to 0.01": {"perturbation": 0.1, "cooling": 0.1**0.5, "n_particles": 100},
    "defaults": {},
}


def gap(theta1, theta2):
    """Return the exact distance below the maximum log-likelihood."""
    level, (first, second) = np.exp(theta1), Y.mean(axis=0)
    return len(Y) / 2 * ((level - first) ** 2 / 100 + (theta2 * level - second) ** 2)


def run(seed, passes, backend):
    start = dict(zip(Ridge.parameters, np.random.default_rng(seed).uniform([-2, 0], [2, 10])))
    shared = {"n_iterations": passes, "seed": seed, "backend": backend}
    return {
        (setting, method.__name__): method(Ridge(), start, **shared, **options).fit(Y)
        for setting, options in SETTINGS.items()
        for method in (IF1, IF2, EIF)
    }


if __name__ == "__main__":
    study = Study("iterated_ridge", "Iterated filtering: a curved ridge")
    n_starts, passes = study.size(quick=2, full=20), study.size(quick=20, full=100)
    task = functools.partial(run, passes=passes, backend="numba" if study.full else "numpy")
    runs = study.replicate(task, n_starts).results
    study.text(
        "One series of 100 pairs with means exp(theta1) and theta2 exp(theta1), standard "
        f"deviations 10 and 1, and theta = (1, 1). Each method makes {passes} passes from "
        f"{n_starts} starts, uniform on (-2, 2) by (0, 10): with geometric cooling and 100 "
        "particles, and with its defaults. Gaps are exact log units below the maximum. A run is "
        "flagged if its result has `converged=False`."
    )
    figure, panels = plt.subplots(2, 3, figsize=(12, 7), sharex=True, sharey=True)
    grid, rows = np.meshgrid(np.linspace(-2, 2.5, 500), np.linspace(0, 10, 500)), []
    for axes, key in zip(panels.flat, runs[0]):
        results = [r[key] for r in runs]
        gaps = np.array([[gap(**r.params), gap(**r.last)] for r in results])
        far, flagged = gaps[:, 0] > 3, np.array([r.converged is False for r in results])
        counts = [int(far.sum()), int((far & flagged).sum())]
        rows.append([*key, *np.median(gaps, axis=0).tolist(), *counts])
        axes.contourf(*grid, gap(*grid), [0, 3, 10, 100], colors=["0.55", "0.75", "0.9"])
        axes.plot(*np.array([list(r.params.values()) for r in results]).T, "C3.")
        axes.set(title=f"{key[1]}, {key[0]}", xlabel="theta1", ylabel="theta2", ylim=(0, 10))
        axes.label_outer()
    header = [
        "Setting",
        "Method",
        "Median gap",
        "Of last iterate",
        "Gaps over 3",
        "Of those, flagged",
    ]
    study.table(header, rows)
    study.figure(figure, "Estimates, over regions within 3, 10 and 100 log units of the maximum")
