"""The stochastic volatility study of Andrieu, Doucet and Tadić (2005, section IV)."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from study import Study

import thetastream as ts

MODEL = ts.models.StochasticVolatility()
TRUTH = {"phi": 0.8, "sigma²": 0.1, "beta²": 1.0}
FAR = {"phi": 0.5, "sigma²": 0.3, "beta²": 2.0}


def to_model(values):
    phi, variance, scale = values.values()
    return {"phi": phi, "sigma": variance**0.5, "beta": scale**0.5}


def to_paper(params):
    return dict(zip(TRUTH, (params["phi"], params["sigma"] ** 2, params["beta"] ** 2)))


def fits(size, seed):
    y = MODEL.simulate(to_model(TRUTH), size, seed=seed).y
    plain = {"schedule": ts.schedules.Power(0.5), "average_from": None}
    averaged = {**plain, "average_from": size // 2}
    settings = {
        "plain, from the truth": (TRUTH, plain),
        "averaged, from the truth": (TRUTH, averaged),
        "plain, from afar": (FAR, plain),
        "averaged, from afar": (FAR, averaged),
        "defaults, from afar": (FAR, {}),
    }
    sizes = {"block_length": 10, "n_particles": 100, "max_rows": 1000}
    return {
        label: ts.estimators.SplitDataEM(MODEL, to_model(start), seed=seed, **sizes, **more).fit(y)
        for label, (start, more) in settings.items()
    }


def main():
    study = Study("split_data_em", "Split-data EM on stochastic volatility")
    size, n_runs = study.size(quick=50_000, full=250_000), study.size(quick=2, full=20)
    runs = study.replicate(functools.partial(fits, size), n_runs).results
    study.text(
        f"{n_runs} series of {size:,} returns with (phi, sigma², beta²) = (0.8, 0.1, 1), in blocks "
        'of 10 with 100 Laplace draws each. "Plain" is the last iterate under steps `k ** -0.5`, '
        'and "averaged" its mean over the second half. "Afar" is (0.5, 0.3, 2).'
    )
    rows = []
    for label in runs[0]:
        estimates = np.array([list(to_paper(run[label].params).values()) for run in runs])
        errors = estimates - list(TRUTH.values())
        rmse, close = np.sqrt(np.mean(errors**2, axis=0)), (np.abs(errors) < 0.05).all(axis=1)
        rows.append([label, *estimates.mean(axis=0), *rmse, f"{close.sum()} of {n_runs}"])
    names = [f"{kind} {name}" for kind in ("mean", "RMSE") for name in TRUTH]
    study.table(["Setting", *names, "All within 0.05"], rows)

    figure, axes = plt.subplots(3, 1, figsize=(8, 7), sharex=True)
    for ax, (name, true), limits in zip(axes, TRUTH.items(), [(0.4, 0.9), (0, 0.4), (0.6, 1.4)]):
        for label, result in list(runs[0].items())[2:]:
            ax.plot(result.steps, to_paper(result.trace)[name], label=label, linewidth=1)
        ax.axhline(true, color="black", linestyle=":")
        ax.set(ylabel=name, ylim=limits)
    axes[0].legend(loc="lower right")
    axes[-1].set_xlabel("observations")
    study.figure(figure, "The estimates along the first series")


if __name__ == "__main__":
    main()
