"""The financial analysis of the IOEM paper, on the S&P 500 in place of its exchange rates."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500
from study import PLAIN_EM, Study

import thetastream as ts

MODELS = {"volatility": ts.models.StochasticVolatility(), "ar1": ts.models.LinearGaussianAR1()}


def one_run(model, returns, alpha, n_particles, seed):
    options = {"alpha": alpha, "burn_in": 100, "n_particles": n_particles, "seed": seed}
    return ts.estimators.IOEM(model, **options, **PLAIN_EM).fit(returns)


def main():
    study = Study("financial_series", "IOEM on daily returns")
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    returns = (returns - returns.mean()).iloc[: study.size(quick=400, full=len(returns))]
    n_particles, n_runs = study.size(quick=200, full=5000), study.size(quick=2, full=6)
    study.text(
        f"The data are {len(returns):,} daily log returns of the S&P 500, in per cent and less "
        f"their mean, from the `arch` package. There are {n_runs} runs of {n_particles:,} "
        "particles for each `alpha`, with a burn-in of 100. Cells give the mean over runs of the "
        "final estimate, and in brackets the median memory length in days."
    )
    for key, model in MODELS.items():
        names = list(model.parameters)
        best = ts.fit(model, returns, n_starts=1)
        rows = [["exact MLE", *best.params.values()]]
        figure, axes = plt.subplots(
            4, 2, sharex=True, sharey="row", figsize=(12, 8), layout="constrained"
        )
        for alpha, column in zip((1, 2), axes.T):
            task = functools.partial(one_run, model, returns, alpha, n_particles)
            runs = study.replicate(task, n_runs).results
            for run in runs:
                run.plot(ax=column[:3])
            if column[0].get_legend():
                column[0].get_legend().remove()
            ts.plots.memory(runs[0], ax=column[3])
            column[0].set_title(f"alpha = {alpha}")
            column[2].set_xlabel("")
            cells = [
                f"{np.mean([run.params[name] for run in runs]):.3g} "
                f"({np.nanmedian([run.memory_length[name] for run in runs]):.0f})"
                for name in names
            ]
            rows.append([f"IOEM, alpha = {alpha}", *cells])
        study.text(f"## {type(model).__name__}")
        study.table(["", *names], rows)
        if best.boundary:
            study.text(f"The maximum is on the boundary for {', '.join(best.boundary)}.")
        study.figure(figure, "Each run's estimates, and the first run's memory lengths", key)


if __name__ == "__main__":
    main()
