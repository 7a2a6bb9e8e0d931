"""Lindström's option calibration: filters with Σ set by hand or tuned, and daily least squares."""

import functools
from types import SimpleNamespace

import bates_market as market
import matplotlib.pyplot as plt
import numpy as np
from bates_least_squares import LOWER, UPPER, fit_daily, fit_day, refit_variance
from bates_market import HELD_OUT, NAMES, NOISE, PANEL, QUOTED, natural, unconstrained
from bates_pricer import prices
from drift_tuning import SHRINKAGE, mean_squared_step, tune
from iterates import rms
from study import Study

import thetastream as ts

# The simulator's settings. Only the row "true Σ" is told any of them.
FIRST = np.array([0.04, 3.0, 0.04, 0.4, -0.7, 0.5, -0.1, 0.1])
STEPS, CORRELATION = np.array([0.01, 0.015, 0.01, 0.02, 0.03, 0.01, 0.005]), np.eye(7)
CORRELATION[[1, 2, 4, 5], [2, 1, 5, 4]] = 0.5, 0.5, -0.5, -0.5
DRIFT = CORRELATION * np.outer(STEPS, STEPS)

GUESS, SPREAD = np.array([0.03, 2.0, 0.05, 0.5, -0.5, 0.3, -0.05, 0.15]), 0.5
BY_HAND = (0.002, 0.01, 0.05)
DAILY, TUNED, ORACLE = "least squares", "EKF, tuned from 0.01", "EKF, true Σ"


def track(quotes, start, drift, backend, method=ts.filters.ExtendedKalman):
    """Filter the variance and the parameters; return the model and the filter's result."""
    model = market.DriftingBates(start, np.array([0.02] + [SPREAD] * len(drift)), drift)
    return model, method(model, {"noise_factor": 1.0}, backend=backend).run(quotes)


def tuned_drifts(quotes, start, passes, backend):
    """Return each tuned Σ by its label."""

    def e_step(drift):
        model, filtered = track(quotes, start, drift, backend)
        p = SimpleNamespace(**model.constants)
        return mean_squared_step(filtered, lambda x: model.transition_moments(x, p, None))

    found = {f"EKF, tuned from {sd}": tune(e_step, sd**2 * np.eye(7), passes) for sd in BY_HAND}
    found["EKF, normalised from 0.01"] = tune(e_step, 0.01**2 * np.eye(7), passes, normalized=True)
    return found


def price_errors(path, truth, quotes):
    """Return RMS errors in units of the noise. ``path`` starts a day before the other two."""
    today, yesterday = path[1:], path[:-1]
    forecast = [[market.variance_moments(values)[0], *values[1:]] for values in yesterday]

    def priced(rows, moneyness, refine=1):
        contracts = market.contracts(moneyness, refine)
        return np.array([prices(contracts, row) for row in rows]) / market.noise(moneyness)

    fitted, exact = priced(today, QUOTED), priced(truth, QUOTED, 2)
    held_out = priced(today, HELD_OUT) - priced(truth, HELD_OUT, 2)
    held_out = held_out.reshape(len(truth), -1, len(HELD_OUT))
    refitted = list(map(refit_variance, quotes, yesterday))
    return {
        "fit to the quotes": rms(fitted - quotes / NOISE),
        "quoted strikes": rms(fitted - exact),
        "strikes between": rms(held_out[..., 1:-1]),
        "strikes beyond": rms(held_out[..., [0, -1]]),
        "next day": rms(priced(forecast, QUOTED) - exact),
        "next day, V refitted": rms(priced(refitted, QUOTED) - exact),
    }


def run(seed, days, passes, backend):
    """Tune on the first ``days`` days of one panel, and score every method on as many more."""
    truth, quotes = market.simulate(FIRST, DRIFT, 2 * days, np.random.default_rng(seed))
    opening = fit_day(quotes[0], GUESS, SPREAD)
    start = unconstrained(opening)
    paths = {DAILY: fit_daily(quotes, opening)}
    paths |= {f"penalised, {sd}": fit_daily(quotes, opening, sd) for sd in BY_HAND[1:]}

    tuned = tuned_drifts(quotes[:days], start, passes, backend)
    drifts = {f"EKF, by hand {sd}": sd**2 * np.eye(7) for sd in BY_HAND} | tuned | {ORACLE: DRIFT}
    filtered = {label: track(quotes, start, drift, backend)[1] for label, drift in drifts.items()}
    unscented = track(quotes, start, tuned[TUNED], backend, ts.filters.UnscentedKalman)[1]
    filtered["UKF, Σ of the EKF tuned from 0.01"] = unscented

    states, covered = np.array([unconstrained(values) for values in truth]), {}
    for label, result in filtered.items():
        paths[label] = np.array([natural(x) for x in result.mean])
        covered[label] = np.mean((abs(result.mean - states) < 1.96 * result.var**0.5)[days:, 1:])

    daily, fine = paths[DAILY][days:], market.contracts(QUOTED, 2)
    truth, quotes = truth[days:], quotes[days:]
    misfits = [np.array([prices(PANEL, row) for row in rows]) - quotes for rows in (daily, truth)]
    costs = np.sum((np.array(misfits) / NOISE) ** 2, axis=2)
    margin = 1e-3 * (UPPER - LOWER)
    return {
        "truth": truth,
        "paths": {label: path[days:] for label, path in paths.items()},
        "prices": {k: price_errors(path[days - 1 :], truth, quotes) for k, path in paths.items()},
        "covered": covered,
        "tuned": tuned,
        "stuck": np.mean(costs[0] > costs[1]),
        "bounded": np.mean(((daily < LOWER + margin) | (daily > UPPER - margin)).any(axis=1)),
        "quadrature": rms([(prices(PANEL, row) - prices(fine, row)) / NOISE for row in daily]),
    }


def summary(values):
    """Return each column's mean over the panels, with its standard error to two digits."""
    values = np.array(values).reshape(len(values), -1)
    errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    digits = [max(0, 1 - int(np.floor(np.log10(error)))) if error > 1e-9 else 3 for error in errors]
    return [f"{m:.{d}f} ± {e:.{d}f}" for m, e, d in zip(values.mean(axis=0), errors, digits)]


def report_tracking(study, runs):
    study.text(
        "## The variance and the parameters\n\nRMS errors; those of V and xi are multiplied by "
        "1,000. The last column is how often a parameter lies in the filter's 95% interval."
    )
    rows, units = [], np.array([1000, 1, 1000, 1, 1, 1, 1, 1])
    for label in runs[0]["paths"]:
        errors = [np.mean((r["paths"][label] - r["truth"]) ** 2, axis=0) ** 0.5 for r in runs]
        covered = [r["covered"][label] for r in runs if label in r["covered"]]
        rows.append([label, *summary(units * errors), *(summary(covered) if covered else [""])])
    study.table(["Method", *NAMES, "coverage"], rows)

    figure, panels = plt.subplots(4, 2, figsize=(10, 9), sharex=True, layout="constrained")
    colours = {DAILY: "0.75", "EKF, by hand 0.05": "C1", TUNED: "C0"}
    for i, (axes, name) in enumerate(zip(panels.flat, NAMES)):
        for label, colour in colours.items():
            axes.plot(runs[0]["paths"][label][:, i], color=colour, linewidth=1, label=label)
        axes.plot(runs[0]["truth"][:, i], "k--", linewidth=1, label="truth")
        axes.set_title(name)
    figure.supxlabel("scored day", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    study.figure(figure, "The estimates and the truth on the first panel")


def report_prices(study, runs):
    study.text(
        "## Prices\n\nRMS errors, in standard deviations of a quote's noise. The first column is "
        "against the quotes, and the others against the true prices. The held-out strikes lie "
        "halfway between the quoted ones, and half a step beyond each end. The next day's prices "
        "are for its quoted strikes, with V either forecast or refitted to that day's quotes. The "
        "last column divides the error between strikes by that of the true Σ on the same panel."
    )
    rows, column = [], "strikes between"
    for label in runs[0]["prices"]:
        errors = [list(r["prices"][label].values()) for r in runs]
        ratios = [r["prices"][label][column] / r["prices"][ORACLE][column] for r in runs]
        rows.append([label, *summary(errors), *summary(ratios)])
    study.table(["Method", *runs[0]["prices"][DAILY], "ratio"], rows)
    stuck, bounded, quadrature = ([r[k] for r in runs] for k in ("stuck", "bounded", "quadrature"))
    study.text(
        f"Least squares ends with a worse fit than the truth's on {np.mean(stuck):.1%} of the "
        f"days, and at a bound on {np.mean(bounded):.0%}. At its estimates, a finer quadrature "
        f"moves the prices by an RMS of {rms(quadrature):.1g} in these units."
    )


def report_tuning(study, runs):
    study.text(
        "## The tuned Σ\n\nStandard deviations of the daily steps, multiplied by 1,000, and the "
        "two correlations that are not truly zero."
    )

    def entries(drift):
        sd = np.sqrt(np.diag(drift))
        return [*1000 * sd, *(drift / np.outer(sd, sd))[[1, 4], [2, 5]]]

    rows = [[k, *summary([entries(r["tuned"][k]) for r in runs])] for k in runs[0]["tuned"]]
    header = ["Σ", *NAMES[1:], "xi with sigma", "intensity with jump_mean"]
    study.table(header, [["truth", *entries(DRIFT)], *rows])


if __name__ == "__main__":
    study = Study("option_calibration", "Option calibration: tracking the Bates model")
    n_panels, days = study.size(quick=2, full=10), study.size(quick=4, full=250)
    passes, backend = study.size(quick=2, full=20), "numba" if study.full else "numpy"
    task = functools.partial(run, days=days, passes=passes, backend=backend)
    runs = study.replicate(task, n_panels).results
    first = ", ".join(f"{name} = {value:g}" for name, value in zip(NAMES, FIRST))
    study.text(
        f"{n_panels} simulated panels of {2 * days} days. Each day quotes {len(NOISE)} calls on a "
        "spot of 100: maturities T of 1, 3, 6 and 12 months, with log strikes from -2 to 1 times "
        "0.2 √T in steps of a half. A quote's noise is normal, with a standard deviation of 0.1 √T "
        f"that every method knows. The truth starts at {first}. V follows its square-root process, "
        "and the parameters take a random walk with covariance Σ on the log or logit scale."
    )
    study.text(
        "- **Least squares** fits all eight values to each day's quotes, weighted by their noise, "
        "within bounds and from the day before's fit. **Penalised** adds the squares of the "
        "parameters' steps, in units of the given size.\n"
        "- **EKF** and **UKF** are `ExtendedKalman` and `UnscentedKalman`, with the parameters as "
        "states. They start from a fit to the first day. **By hand**, Σ is the square of the "
        "given size times the identity.\n"
        f"- **Tuned** and **normalised** make {passes} passes of the slides' equations 39 and 40, "
        f"with ε = {SHRINKAGE}, over the quotes of the first {days} days. The **true Σ** is a "
        "yardstick that no user has."
    )
    study.text(
        f"All are scored on the last {days} days. An entry is the mean over the panels, with its "
        "standard error. [What the figures show](../methods/iterated-filtering.md#tracking-drift)."
    )
    report_tracking(study, runs)
    report_prices(study, runs)
    report_tuning(study, runs)
