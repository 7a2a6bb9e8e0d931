"""The four simulation studies of Henderson and Lunter's IOEM paper (their Figures 1 to 4)."""

import functools
import math
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from study import PLAIN_EM, Study

import thetastream as ts


class Setting(NamedTuple):
    title: str
    model: ts.Model
    truth: dict[str, float]
    start: dict[str, float]  # the parameters that it leaves out are held at the truth
    shown: str


SETTINGS = [
    Setting(
        "Figure 1: AR(1), one unknown",
        ts.models.LinearGaussianAR1(),
        {"phi": 0.95, "sigma_x": 1.0, "sigma_y": math.sqrt(30)},
        {"sigma_y": math.sqrt(20)},
        "sigma_y",
    ),
    Setting(
        "Figure 2: AR(1), from a bad start",
        ts.models.LinearGaussianAR1(),
        {"phi": 0.95, "sigma_x": 1.0, "sigma_y": 5.5},
        {"phi": 0.8, "sigma_x": 3.0, "sigma_y": 1.0},
        "phi",
    ),
    Setting(
        "Figure 3: two chains, one started well",
        ts.models.ParallelAR1(2),
        {"phi_1": 0.95, "sigma_x_1": 1.0, "phi_2": 0.95, "sigma_x_2": 1.0, "sigma_y": 5.5},
        {"phi_1": 0.95, "sigma_x_1": 1.0, "phi_2": 0.95, "sigma_x_2": 3.0, "sigma_y": 3.0},
        "sigma_y",
    ),
    Setting(
        "Figure 4: stochastic volatility",
        ts.models.StochasticVolatility(),
        {"phi": 0.1, "sigma": math.sqrt(2), "beta": 1.0},
        {"phi": 0.5, "sigma": 1.0, "beta": math.sqrt(2)},
        "phi",
    ),
]


def estimators(length):
    """Return the paper's methods. Batches and the burn-in shrink with a shorter series."""
    burn_in = min(500, length // 20)
    online = functools.partial(ts.estimators.OnlineEM, burn_in=burn_in)
    batches = [max(length // share, 10) for share in (1000, 100, 10)]
    return {
        **{f"BEM {b}": functools.partial(ts.estimators.BatchEM, batch_size=b) for b in batches},
        **{
            f"OEM {c}": functools.partial(online, schedule=ts.schedules.Power(c))
            for c in (0.6, 0.75, 0.9)
        },
        "AVG": functools.partial(online, average_from=length // 2),
        "IOEM": functools.partial(ts.estimators.IOEM, burn_in=burn_in),
    }


def one_series(setting, length, backend, seed):
    _, model, truth, start, _ = setting
    y = model.simulate(truth, length, seed=seed, backend=backend).y
    shared = {"fixed": {n: v for n, v in truth.items() if n not in start}, "backend": backend}
    swarm = {"n_particles": 100, "lag": 20, **PLAIN_EM}
    found = {
        label: kind(model, start, seed=seed, **swarm, **shared).fit(y).params
        for label, kind in estimators(length).items()
    }
    found["MLE"] = ts.fit(model, y, truth, method="direct", n_starts=1, **shared).params
    return found


def main():
    study = Study("introspective_em", "Batch, online and introspective EM")
    length, n_runs = study.size(quick=300, full=100_000), study.size(quick=2, full=50)
    study.text(
        f"Each study has {n_runs} series of {length:,} observations, a bootstrap filter of 100 "
        "particles and a lag of 20. BEM is `BatchEM` with that batch size. OEM is `OnlineEM` with "
        "steps `k**-c`, and AVG averages OEM 0.6 over the second half. MLE is the exact maximum, "
        "by the Kalman or grid filter. Each cell is the RMSE, with the bias in brackets."
    )
    figure, axes = plt.subplots(2, 2, figsize=(12, 7.5), layout="constrained")
    for seed, (setting, ax) in enumerate(zip(SETTINGS, axes.flat)):
        run = functools.partial(one_series, setting, length, "numba" if study.full else "auto")
        runs = study.replicate(run, n_runs, truth=setting.truth, seed=seed)
        study.text(f"## {setting.title}")
        header = [f"{n} = {setting.truth[n]:.3g}, from {v:.3g}" for n, v in setting.start.items()]
        rows = [
            [m, *(f"{runs.rmse(m)[n]:.4f} ({runs.bias(m)[n]:+.4f})" for n in setting.start)]
            for m in runs.methods
        ]
        study.table(["Method", *header], rows)
        values = [runs.estimates(method)[setting.shown] for method in runs.methods]
        ax.boxplot(values, medianprops={"color": "C0"})
        ax.set_xticks(1 + np.arange(len(values)), [m.replace(" ", "\n") for m in runs.methods])
        ax.axhline(setting.truth[setting.shown], color="C3", linestyle="--", linewidth=1)
        ax.set(title=setting.title, ylabel=setting.shown)
    study.text("## The final estimates")
    study.figure(figure, "Box plots of the final estimates, with the truth dashed")


if __name__ == "__main__":
    main()
