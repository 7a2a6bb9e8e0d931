"""The bias that particles give online EM, with the paper's filter and with the default one."""

import functools
import math
import time
import warnings
from typing import NamedTuple

import numpy as np
from study import PLAIN_EM, Study

import thetastream as ts

E = ts.estimators
AR1, VOLATILITY = ts.models.LinearGaussianAR1(), ts.models.StochasticVolatility()
HARD = (-0.8, 1.5, 1.0)


class Simulator(ts.models.LinearGaussianAR1):
    """The AR(1) model with no proposal, look-ahead or transition density."""

    propose = propose_initial = log_lookahead = log_transition = None


class NoProposal(ts.models.LinearGaussianAR1):
    """The same with its transition density, which PaRIS needs."""

    propose = propose_initial = log_lookahead = None


def with_gaps(y, rng):
    return np.where(rng.random(len(y)) < 0.3, np.nan, y)


def with_outliers(y, rng):
    return y + np.where(rng.random(len(y)) < 0.002, rng.choice([-8.0, 8.0], len(y)), 0.0)


class Setting(NamedTuple):
    title: str
    model: ts.Model
    truth: tuple[float, ...]
    options: dict = {}
    kind: type = E.IOEM
    damage: object = None
    share: float = 1.0  # of the usual length


BLIND = Simulator()
HEADLINE = [Setting("AR(1)", AR1, HARD), Setting("No proposal or density", BLIND, HARD)]
OTHERS = [
    Setting("`OnlineEM`*", BLIND, HARD, kind=E.OnlineEM),
    Setting("`BatchEM`*", BLIND, HARD, kind=E.BatchEM),
    Setting("PaRIS*", NoProposal(), HARD, {"smoother": "paris"}),
    Setting("Auxiliary filter", AR1, HARD, {"filter": "auxiliary"}),
    Setting("20 particles*", BLIND, HARD, {"n_particles": 20}),
    Setting("30% missing*", BLIND, HARD, damage=with_gaps),
    Setting("0.2% outliers of 8", AR1, HARD, damage=with_outliers),
    Setting("0.2% outliers of 8*", BLIND, HARD, damage=with_outliers),
    Setting("Large noise", AR1, (0.95, 1.0, 5.5)),
    Setting("Small noise", AR1, (0.9, 1.0, 0.4)),
    Setting("Small noise*", BLIND, (0.9, 1.0, 0.4)),
    Setting("Tiny noise*", BLIND, (0.9, 1.0, 0.05)),
    Setting("Volatility", VOLATILITY, (0.1, math.sqrt(2), 1.0)),
    Setting("Volatility", VOLATILITY, (0.95, 0.25, 1.0)),
    Setting("Five chains, each", ts.models.ParallelAR1(5), (0.8, 1.0) * 5 + (1.5,), share=0.3),
]


def one_series(setting, length, averaged, backend, seed):
    """Return each filter's errors from the exact maximum, whether it warned, and its CPU time."""
    model, truth = setting.model, dict(zip(setting.model.parameters, setting.truth))
    y = model.simulate(truth, length, seed=seed, backend=backend).y
    y = setting.damage(y, np.random.default_rng(seed)) if setting.damage else y
    options = {**setting.options, "seed": seed, "backend": backend}
    with warnings.catch_warnings(action="ignore", category=ts.errors.ThetastreamWarning):
        best = ts.fit(model, y, truth, method="direct", n_starts=1).params
        options |= {"start": truth, "average_from": length // 4} if averaged else {}
        found = {}
        for label, chosen in (("plain", {"debias": False}), ("default", {})):
            result = setting.kind(model, **options, **chosen).fit(y)
            found[label] = {name: result.params[name] - best[name] for name in truth}
            found[label]["noted"] = float(any("biased" in note for note in result.notes))
    return found


def table(study, settings, length, n_series, averaged, summary):
    rows = []
    for setting in settings:
        backend = "numba" if study.full else "numpy"
        run = functools.partial(one_series, setting, int(setting.share * length), averaged, backend)
        runs, names = study.replicate(run, n_series), list(setting.model.parameters)[-3:]
        for label in ("plain", "default"):
            errors = runs.estimates(label)
            title = f"{setting.title} ({', '.join(f'{v:.3g}' for v in setting.truth[-3:])})"
            cells = [summary(errors[name]) for name in names]
            rows.append([title * (label == "plain"), label, *cells, int(errors["noted"].sum())])
    study.table(["Setting", "Filter", "phi", "Second", "Third", "Notes"], rows)


def mean(errors):
    return f"{errors.mean():+.3f} ± {errors.std(ddof=1) / math.sqrt(len(errors)):.3f}"


def rmse(errors):
    return f"{math.sqrt(np.mean(errors**2)):.3f}"


def cost(model, backend, length, rounds):
    """Return the median of the default's CPU time over the paper's, the two taken in turn."""
    y, times = model.simulate(dict(zip(model.parameters, HARD)), length, seed=0).y, []
    for options in [PLAIN_EM, {}] * (rounds + 1):
        estimator, began = E.IOEM(model, seed=0, backend=backend, **options), time.process_time()
        estimator.extend(y)
        times.append(time.process_time() - began)
    return float(np.median(np.divide(times[3::2], times[2::2])))


def main():
    study = Study("particle_bias", "Particle bias in online EM")
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    length, n_series = study.size(quick=300, full=200_000), study.size(quick=2, full=12)
    study.text(
        "Each cell is an error from the exact maximum on the same series, by the Kalman or grid "
        "filter. The parameters are `phi`, `sigma_x` and `sigma_y`, or `phi`, `sigma` and `beta`. "
        "The plain filter has `debias=False`. Notes counts the results that reported a bias. A * "
        "marks the AR(1) model written with no proposal."
    )
    study.text(f"## IOEM's defaults\n\nThe mean over {n_series} series of {length:,} points.")
    table(study, HEADLINE, length, n_series, False, mean)
    if not study.full:
        return
    study.text(
        "## Other settings\n\nThe mean over 4 series of 100,000 points, or 30,000 for five chains. "
        "To leave only the bias, each run starts at the truth and averages its last three quarters."
    )
    table(study, OTHERS, 100_000, 4, True, mean)
    study.text("## Short series\n\nThe RMSE over 60 series of 1,000 points, with IOEM's defaults.")
    table(study, [*HEADLINE, OTHERS[8], OTHERS[13]], 1000, 60, False, rmse)
    study.text("## Cost\n\nIOEM's CPU time with its defaults, over that with the paper's options.")
    rows = [
        [
            setting.title,
            cost(setting.model, "numpy", 1000, 9),
            cost(setting.model, "numba", 30_000, 9),
        ]
        for setting in HEADLINE
    ]
    study.table(["Model", "NumPy", "Compiled"], rows)


if __name__ == "__main__":
    main()
