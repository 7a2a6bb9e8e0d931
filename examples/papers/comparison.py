"""Every estimator on the same series: its error beside the exact MLE's, and its CPU time."""

import platform
import time
from functools import partial

import numpy as np
from batch_mle import SETTINGS, exact_mle, rmse_ratios
from scipy import stats
from study import PLAIN_EM, Study

import thetastream as ts

E = ts.estimators
PASSES = {"n_particles": 200, "n_iterations": 10, "n_evaluations": 0}


def estimator(kind, **options):
    return lambda model, y, seed: kind(model, seed=seed, backend="numba", **options).fit(y)


def averaged(**options):
    options |= PLAIN_EM
    return lambda model, y, seed: estimator(E.OnlineEM, average_from=len(y) // 2, **options)(
        model, y, seed
    )


def posterior(kind):
    def run(model, y, seed):
        prior = {name: stats.lognorm(1.5) for name in model.parameters}
        prior["phi"] = stats.uniform(-1, 2)
        return kind(model, prior, n_particles=1000, seed=seed, backend="numba").run(y)

    return run


BOTH = {
    "`ts.fit`": lambda model, y, seed: ts.fit(model, y, seed=seed, backend="numba"),
    "`OnlineMLE`": estimator(E.OnlineMLE),
    "`OnlineMLE`, particles": estimator(E.OnlineMLE, engine="particles"),
    "`IOEM`": estimator(E.IOEM, **PLAIN_EM),
    "`OnlineEM`": estimator(E.OnlineEM, **PLAIN_EM),
    "`OnlineEM`, averaged": averaged(),
    "`SplitDataEM`": estimator(E.SplitDataEM),
    "`RegularizedAPF`": posterior(ts.filters.RegularizedAPF),
}
AR1_ONLY = {
    "`OnlineEM`, averaged, PaRIS": averaged(smoother="paris"),
    "`OnlineEM`, averaged, Kalman": averaged(smoother="kalman"),
    "`BatchEM`": estimator(E.BatchEM, **PLAIN_EM),
    "`PairwiseEM`": estimator(E.PairwiseEM),
    "`IndirectInference`": estimator(E.IndirectInference),
    "`OnlineEIF`": estimator(E.OnlineEIF),
    "`IF1`": estimator(E.IF1, **PASSES),
    "`IF2`": estimator(E.IF2, **PASSES),
    "`EIF`": estimator(E.EIF, **PASSES),
    "`RegularizedSIR`": posterior(ts.filters.RegularizedSIR),
    "`RegularizedSIS`": posterior(ts.filters.RegularizedSIS),
    "`Storvik`": posterior(ts.filters.Storvik),
}
METHODS = {**BOTH, **AR1_ONLY}


def compare(setting, labels, n, seed):
    model, truth = SETTINGS[setting]
    y = model.simulate(truth, n, seed=seed).y
    found, seconds, cautions = {}, {}, {}
    for label in labels:
        began = time.process_time()
        result = METHODS[label](model, y, seed)
        seconds[label], cautions[label] = time.process_time() - began, bool(result.notes)
        found[label] = dict(result.params)
        if label == "`ts.fit`":
            found["exact"] = exact_mle(model, y, result)
    return {**found, "seconds": seconds, "cautions": cautions}


def main():
    study = Study("comparison", "The estimators side by side")
    n, n_series = study.size(quick=3000, full=20_000), study.size(quick=3, full=16)
    plan = {"AR(1)": list(METHODS), "Volatility": list(BOTH)}
    if not study.full:  # each estimator is a compilation
        plan = {"AR(1)": ["`ts.fit`", "`OnlineMLE`", "`IOEM`"]}
    study.text(
        f"{n_series} series of {n:,} observations, the same for every estimator. A cell is the "
        "RMSE over the exact MLE's, with its bootstrap standard error. Time is the median CPU time "
        f"for one series, compiled, on one {platform.machine()} core. The last column "
        "counts the results that carried a caution, such as a drifting estimate.\n\n"
        "Each estimator has its defaults and starts from the model's guess, with these exceptions. "
        "`IOEM`, `OnlineEM` and `BatchEM` are the paper's, with `debias=False` and "
        "`check_bias=False`. "
        "Averaging covers the second half. The iterated filters make 10 passes with 200 particles, "
        "a fiftieth of their default work. The Bayesian filters have 1,000 particles, a uniform "
        "prior on phi and log-normal priors (0, 1.5) on the rest."
    )
    for setting, labels in plan.items():
        truth, rows = SETTINGS[setting][1], []
        runs = study.replicate(partial(compare, setting, labels, n), n_series, truth=truth, seed=2)
        for label in labels:
            cells = [f"{r:.2f} ± {e:.2f}" for r, e in rmse_ratios(runs, label).values()]
            seconds = float(np.median(runs.estimates("seconds")[label]))
            rows.append(
                [label, *cells, f"{seconds:.2g}", int(runs.estimates("cautions")[label].sum())]
            )
        study.text(f"## {setting} {tuple(truth.values())}")
        study.table(["Estimator", *truth, "seconds", "cautions"], rows)


if __name__ == "__main__":
    main()
