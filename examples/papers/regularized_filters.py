"""Table 1 of Casarin and Marin (2007): three regularized filters on stochastic volatility.

For a posterior without these filters' bias, use ``ts.filters.SMC2``.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np
from study import Study

import thetastream as ts

MODEL = ts.models.StochasticVolatility(form="intercept")
SETTINGS = {
    "daily": {"alpha": 0.0, "phi": 0.99, "sigma": 0.01**0.5},
    "weekly": {"alpha": 0.0, "phi": 0.9, "sigma": 0.1**0.5},
}
N_START = 100
# The paper's mean squared errors of alpha, phi and sigma**2.
PUBLISHED = {
    ("daily", "R-SIS"): (0.00719, 0.66767, 0.89327),
    ("daily", "R-SIR"): (0.00885, 0.12433, 0.00676),
    ("daily", "R-APF"): (0.00065, 0.00855, 0.00506),
    ("weekly", "R-SIS"): (0.00534, 0.51290, 0.7054),
    ("weekly", "R-SIR"): (0.00318, 0.18422, 0.73326),
    ("weekly", "R-APF"): (0.00016, 0.00029, 8e-05),
}


class PaperLookahead(ts.models.StochasticVolatility):
    """The paper's first-stage weight: the density of the return at the predicted state."""

    @staticmethod
    def log_lookahead(y, x, p, step):
        predicted = p.alpha + p.phi * x
        return -0.5 * (predicted + y * y * np.exp(-predicted))


EVERY_STEP = {"resampling": "multinomial", "resample_threshold": 1}
FILTERS = {
    "R-SIS": (ts.filters.RegularizedSIS, MODEL, {"resampling": "multinomial"}),
    "R-SIR": (ts.filters.RegularizedSIR, MODEL, EVERY_STEP),
    "R-APF": (ts.filters.RegularizedAPF, PaperLookahead(form="intercept"), EVERY_STEP),
    "R-APF, defaults": (ts.filters.RegularizedAPF, MODEL, {}),
}


def one_series(truth, length, n_particles, backend, seed):
    """Return each filter's result, and the cumulative RMSE of its log variances."""
    data = MODEL.simulate(truth, length, seed=seed)
    for_start, for_filters = seed.spawn(2)
    start = ts.filters.gibbs_start(MODEL, data.y[:N_START], n_draws=n_particles, seed=for_start)
    found = {}
    for label, (method, model, options) in FILTERS.items():
        online = method(
            model, start, n_particles=n_particles, seed=for_filters, backend=backend, **options
        )
        result = online.run(data.y[N_START:])
        errors = (result.mean - data.x[N_START:]) ** 2
        found[label] = result, np.sqrt(np.cumsum(errors) / np.arange(1, len(errors) + 1))
    return found


def parameter_errors(result, truth):
    mean = result.params
    variance = mean["sigma"] ** 2 + result.stderr["sigma"] ** 2
    return (
        mean["alpha"] - truth["alpha"],
        mean["phi"] - truth["phi"],
        variance - truth["sigma"] ** 2,
    )


def phi_error(result, truth):
    return abs(result.params["phi"] - truth["phi"]) / max(result.stderr["phi"], 1e-16)


def tables(study, runs):
    errors, health = [], []
    for setting, truth in SETTINGS.items():
        for label in FILTERS:
            results, rmses = zip(*(run[label] for run in runs[setting]))
            mse = np.mean([np.square(parameter_errors(r, truth)) for r in results], axis=0)
            paper = [f" ({value:.1e})" for value in PUBLISHED.get((setting, label), ())]
            cells = [f"{ours:.1e}{theirs}" for ours, theirs in zip(mse, paper or [""] * 3)]
            errors.append([setting, label, *cells])
            miss = float(np.median([phi_error(r, truth) for r in results]))
            health.append(
                [
                    setting,
                    label,
                    float(np.mean([rmse[-1] for rmse in rmses])),
                    round(np.mean([r.ess.mean() for r in results])),
                    float(np.median([r.diversity[-1] for r in results])),
                    miss if miss <= 100 else "over 100",
                    f"{sum(bool(r.notes) for r in results)} of {len(results)}",
                ]
            )
    study.text("Mean squared errors of the last posterior means, with the paper's in brackets:")
    study.table(["data", "filter", "alpha", "phi", "sigma²"], errors)
    titles = [
        "RMSE of log variance",
        "mean ESS",
        "last diversity",
        "phi's error / its sd",
        "warned",
    ]
    study.text("Diversity and phi's error are medians; a calibrated posterior's error is near 0.7.")
    study.table(["data", "filter", *titles], health)


def histories(runs):
    figure, axes = plt.subplots(3, 2, figsize=(11, 8), sharex=True, layout="constrained")
    for column, setting in zip(axes.T, SETTINGS):
        for label in FILTERS:
            results, rmses = zip(*(run[label] for run in runs[setting]))
            steps = N_START + results[0].steps
            column[0].plot(steps, np.mean(rmses, axis=0), label=label)
            for ax, name in zip(column[1:], ("ess", "diversity")):
                values = np.array([getattr(result, name) for result in results])
                ax.plot(steps, values.mean(axis=0), linewidth=0.8)
                ax.fill_between(steps, values.min(axis=0), values.max(axis=0), alpha=0.2)
        column[0].set(title=setting, ylabel="cumulative RMSE of log variance")
        column[1].set(ylabel="ESS")
        column[2].set(ylabel="diversity", yscale="log", xlabel="observation")
    axes[0, 0].legend()
    return figure


def posteriors(run, truth):
    size = (12, 6.5)
    figure, axes = plt.subplots(3, 4, figsize=size, sharex=True, sharey="row", layout="constrained")
    for column, (label, (result, _)) in zip(axes.T, run.items()):
        steps = N_START + result.steps
        for ax, (name, value) in zip(column, truth.items()):
            low, _, median, _, high = result.quantiles[name].T
            ax.fill_between(steps, low, high, alpha=0.3)
            ax.plot(steps, median, linewidth=1)
            ax.axhline(value, color="black", linestyle=":")
        column[0].set_title(label)
        column[-1].set_xlabel("observation")
    for ax, name in zip(axes[:, 0], truth):
        ax.set_ylabel(name)
    axes[-1, 0].set_ylim(0.0, 1.2)
    return figure


def main():
    study = Study("regularized_filters", "Regularized particle filters")
    length, n_runs = study.size(quick=400, full=1500), study.size(quick=2, full=10)
    n_particles = study.size(quick=1000, full=10_000)
    study.text(
        f"Stochastic volatility with alpha = 0, and (phi, sigma²) = (0.99, 0.01) for daily data or "
        f"(0.9, 0.1) for weekly. Each of {n_runs} series has {length:,} returns; the paper does "
        f"not give its length. `gibbs_start` takes the first {N_START}, and each filter the rest, "
        f"with {n_particles:,} particles. R-SIR and R-APF follow the paper: multinomial resampling "
        "at every step, and its look-ahead. The last filter is `RegularizedAPF` with no options."
    )
    backend, runs = "auto" if study.full else "numpy", {}
    for seed, (setting, truth) in enumerate(SETTINGS.items()):
        task = functools.partial(one_series, truth, length, n_particles, backend)
        runs[setting] = study.replicate(task, n_runs, seed=seed).results
    tables(study, runs)
    study.figure(histories(runs), "RMSE, ESS and diversity: the mean over runs, and the range")
    caption = "The posterior median and 95% interval on the first weekly series"
    study.figure(posteriors(runs["weekly"][0], SETTINGS["weekly"]), caption, "posterior")


if __name__ == "__main__":
    main()
