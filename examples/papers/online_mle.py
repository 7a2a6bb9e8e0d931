"""OnlineMLE against the exact MLE: its error, its intervals' coverage, and its first steps."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from batch_mle import SETTINGS, exact_mle, rmse_ratios
from study import Study

import thetastream as ts

BAD_START = {"phi": 0.8, "sigma_x": 3.0, "sigma_y": 1.0}
OPTIONS = {
    "default": {},
    "particles": {"engine": "particles"},
    "default, bad start": {"start": BAD_START},
    "particles, bad start": {"engine": "particles", "start": BAD_START},
}


def estimate(setting, labels, n, with_exact, seed):
    model, truth = SETTINGS[setting]
    y = model.simulate(truth, n, seed=seed).y
    shared = {"seed": seed, "max_rows": 500, "backend": "numba"}
    fits = {
        label: ts.estimators.OnlineMLE(model, **shared, **OPTIONS[label]).fit(y) for label in labels
    }
    return {**fits, "exact": exact_mle(model, y, fits["default"])} if with_exact else fits


def accuracy(study, plan):
    n, n_series = study.size(quick=6000, full=100_000), study.size(quick=4, full=30)
    study.text(
        f"## Error\n\n{n_series} series of {n:,} observations. Each cell is the RMSE over the "
        "exact MLE's on the same series, with its bootstrap standard error. The default engine is "
        "Kalman for AR(1) and the grid for volatility; the particle engine has its default of "
        "1,000 particles. The start is the model's guess, or the bad start (0.8, 3, 1)."
    )
    figure, axes = plt.subplots(len(plan), 3, figsize=(11, 3.4 * len(plan)), squeeze=False)
    for row, (setting, labels) in zip(axes, plan.items()):
        truth = SETTINGS[setting][1]
        runs = study.replicate(partial(estimate, setting, labels, n, True), n_series, truth=truth)
        rows = [["exact MLE's RMSE", *runs.rmse("exact").values(), ""]]
        for label in labels:
            cells = [f"{r:.3f} ± {e:.3f}" for r, e in rmse_ratios(runs, label).values()]
            rows.append([label, *cells, sum(bool(fits[label].notes) for fits in runs.results)])
        study.table([f"{setting} {tuple(truth.values())}", *truth, "runs with a caution"], rows)
        for ax, name in zip(row, truth):
            exact = runs.estimates("exact")[name]
            ax.axline((truth[name], truth[name]), slope=1, color="0.7", linewidth=1)
            for label, marker in zip(labels[:2], ".x"):
                ax.plot(exact, runs.estimates(label)[name], marker, label=label)
            ax.set(title=f"{setting}: {name}", xlabel="exact MLE", ylabel="OnlineMLE")
            ax.locator_params(nbins=4)
    axes[0, 0].legend()
    figure.tight_layout()
    study.figure(figure, "One-pass estimates against the exact MLE of the same series")


def coverage(study, plan):
    n, n_series = study.size(quick=4000, full=10_000), study.size(quick=10, full=1000)
    n_dear = study.size(quick=10, full=700)
    errors = 100 * np.sqrt(0.95 * 0.05 / np.array([n_series, n_dear]))
    study.text(
        f"## Coverage\n\nThe share of {n_series:,} series of {n:,} observations whose nominal 95% "
        "interval holds the truth, and in brackets the mean standard error over the RMSE. Sampling "
        f"alone gives a share a standard error of {errors[0]:.1f} points. The particle engine has "
        f"{n_dear} series, for {errors[1]:.1f} points."
    )
    rows = []
    for setting, label in plan:
        truth, cells = SETTINGS[setting][1], []
        task = partial(estimate, setting, [label], n, False)
        runs = study.replicate(
            task, n_dear if label == "particles" else n_series, truth=truth, seed=1
        )
        fits = [result[label] for result in runs.results]
        for name, true in truth.items():
            low, high = np.transpose([fit.conf_int()[name] for fit in fits])
            ratio = np.nanmean([fit.stderr[name] for fit in fits]) / runs.rmse(label)[name]
            cells.append(f"{np.mean((low < true) & (true < high)):.1%} ({ratio:.2f})")
        rows.append([f"{setting}, {label}", *cells, sum(bool(fit.notes) for fit in fits)])
    study.table(["", "phi", "sigma_x or sigma", "sigma_y or beta", "runs with a caution"], rows)


def follow(setting, label, counts, seed):
    """Return the live estimate's distances from the exact MLE, and how often forecasts held."""
    model, truth = SETTINGS[setting]
    y = model.simulate(truth, counts[-1] + 1, seed=seed).y
    estimator = ts.estimators.OnlineMLE(model, seed=seed, backend="numba", **OPTIONS[label])
    distances, held = [], []
    for n in range(1, len(y)):
        estimator.update(y[n - 1])
        if n >= 200:
            ahead = estimator.predict(level=0.9, n_draws=1000)
            held.append(ahead.lower[0] <= y[n] <= ahead.upper[0])
        if n in counts:
            exact = ts.fit(model, y[:n])
            live = estimator.params
            distances.append([abs(live[k] - exact.params[k]) / e for k, e in exact.stderr.items()])
    return distances, np.mean(held)


def live(study, plan):
    counts = (210, 320, 490, 740, 1490, 2900)[: study.size(quick=2, full=6)]
    n_series = study.size(quick=2, full=30)
    study.text(
        f"## From the first observations\n\n{n_series} series. Each cell is the median distance of "
        "`params` from the exact MLE of the data so far, in standard errors, for the parameter "
        "where it is largest. All but the first are shortly before a refit. The last column is the "
        "share of 90% one-step intervals, from observation 200 on, that held the next value."
    )
    rows = []
    for setting, label in plan:
        runs = study.replicate(partial(follow, setting, label, counts), n_series, seed=2)
        distances, held = zip(*runs.results)
        cells = [f"{d:.2f}" for d in np.nanmedian(distances, axis=0).max(axis=1)]
        rows.append([f"{setting}, {label}", *cells, f"{np.mean(held):.1%}"])
    study.table(["Observations", *map(str, counts), "90% intervals"], rows)


def main():
    study = Study("online_mle", "OnlineMLE against the exact MLE")
    plan = {"AR(1)": list(OPTIONS), "Volatility": list(OPTIONS)[:2]}
    covered = [("AR(1)", "default"), ("Volatility", "default"), ("AR(1)", "particles")]
    if not study.full:  # each engine and model is a compilation
        plan, covered = {"AR(1)": ["default", "default, bad start"]}, covered[:1]
    accuracy(study, plan)
    coverage(study, covered)
    live(study, covered)


if __name__ == "__main__":
    main()
