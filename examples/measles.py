"""Measles in an English town, 1950 to 1963: the model of He, Ionides and King (2010).

It shows whole-number moves between compartments, school terms, births from a table of covariates
and rounded reports. The published log-likelihood of London's 730 weekly reports is -3804.9.

    python measles.py [FOLDER] [--town NAME] [--particles N] [--filters N] [--backend numba]

The data are not shipped. They come with R's spatPomp package, and the estimates with the paper.
FOLDER, or else THETASTREAM_REFERENCE_DATA, names a folder with ``measles_cases.csv`` (date, and a
column for each town), ``measles_demography.csv`` (town, year, pop, births) and ``measles_mle.csv``
(town, and a column for each parameter). Reading them needs pandas. Without a folder, the reports of
a town like London are simulated.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.special import logsumexp

import thetastream as ts

DAY = 1 / 365.25
LOG_FLOOR = np.log(1e-18)  # no week is impossible
IN_TERM = 0.7589  # the share of the year
SCHOOL_ENTRY = 251 / 365
BIRTH_DELAY = 4  # years, until a child is exposed


class Measles(ts.Model):
    """Susceptible, exposed and infectious people, and the week's recoveries. Time is in years."""

    parameters = {
        "R0": ts.Positive(),
        "amplitude": ts.Interval(0, 1),  # the fall of transmission in the holidays
        "alpha": ts.Positive(),  # the exponent of mixing
        "iota": ts.Positive(),  # infectious visitors
        "sigma": ts.Positive(),  # the end of latency
        "gamma": ts.Positive(),  # recovery
        "mu": ts.Positive(),  # death
        "cohort": ts.Interval(0, 1),  # the share of children who arrive on the first day of school
        "sigmaSE": ts.Positive(),  # noise in transmission
        "rho": ts.Interval(0, 1),  # the share of cases that are reported
        "psi": ts.Positive(),  # the overdispersion of reports
        "shares": ts.Simplex(4),  # of S, E, I and the recovered at the start
    }
    state_names = ("S", "E", "I", "cases")
    accumulators = ("cases",)
    n_covariates = 2  # the population, and the yearly births of four years before
    euler_step = DAY
    lead_time = 7 * DAY

    @staticmethod
    def sample_initial(n, p, step, rng):
        x = np.zeros((4, n))
        for i in range(3):
            x[i] = np.round(step.u[0] * p.shares[i])
        return x

    @staticmethod
    def sample_transition(x, p, step, rng):
        S, E, I, cases = x  # noqa: E741
        population, births = step.u
        n, h = len(S), step.dt
        season = (step.time - h) % 1  # step.time is the end of the step
        day = season / DAY

        if 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356:
            contact = 1 + p.amplitude * (1 - IN_TERM) / IN_TERM
        else:
            contact = 1 - p.amplitude
        beta = p.R0 * contact * (1 - np.exp(-(p.gamma + p.mu) * h)) / h
        noise = ts.draws.gamma_noise(p.sigmaSE, h, n, rng) / h
        force = beta * (I + p.iota) ** p.alpha / population * noise

        is_entry = abs(season - SCHOOL_ENTRY) < h / 2
        entrants = ts.draws.poisson(births * ((1 - p.cohort) * h + p.cohort * is_entry), n, rng)
        infected, dead_S = ts.draws.euler_multinomial(S, (force, p.mu), h, rng)
        infectious, dead_E = ts.draws.euler_multinomial(E, (p.sigma, p.mu), h, rng)
        recovered, dead_I = ts.draws.euler_multinomial(I, (p.gamma, p.mu), h, rng)
        return np.array(
            [
                S + entrants - infected - dead_S,
                E + infected - infectious - dead_E,
                I + infectious - recovered - dead_I,
                cases + recovered,
            ]
        )

    @staticmethod
    def log_observation(y, x, p, step):
        mean, sd = reports(x[3], p)
        return np.logaddexp(ts.densities.rounded_normal(y, mean, sd), LOG_FLOOR)

    @staticmethod
    def sample_observation(x, p, step, rng):
        mean, sd = reports(x[3], p)
        return ts.draws.rounded_normal(mean, sd, x.shape[1], rng)


def reports(cases, p):
    """Return the mean and the standard deviation of a report, before it is rounded."""
    mean = p.rho * cases
    return mean, np.sqrt(mean * (1 - p.rho + p.psi**2 * mean))


def with_shares(estimates):
    """Return a row of the paper's table as parameters. Its shares are rounded, so scale them."""
    shares = np.array([estimates[name] for name in ("S_0", "E_0", "I_0", "R_0")], float)
    scalars = {name: estimates[name] for name in Measles.parameters if name != "shares"}
    return {**scalars, "shares": shares / shares.sum()}


LONDON = with_shares(
    {"R0": 56.8, "amplitude": 0.554, "alpha": 0.976, "iota": 2.9, "sigma": 28.9, "gamma": 30.4}
    | {"mu": 0.02, "cohort": 0.557, "sigmaSE": 0.0878, "rho": 0.488, "psi": 0.116}
    | {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97}
)
# Reports that are taken for recording errors.
OUTLIERS = {"Liverpool": ["1955-11-18", "1959-05-01"], "Nottingham": ["1961-09-01"]}


def covariates(years, population, births):
    """Return a monthly table of the smoothed population, and of the births that now matter."""
    t = np.arange(12 * 1949, 12 * 1964 + 1) / 12
    population = make_smoothing_spline(years, population)(t)
    births = make_smoothing_spline(years + 0.5, births)(t - BIRTH_DELAY)
    return ts.Interpolated(t, np.column_stack([population, births]))


def load(folder=None, town="London"):
    """Return a town's estimates and reports, and the ``times`` and ``covariates`` as keywords."""
    if folder is None:
        times = 1950 + 7 * DAY * np.arange(1, 157)
        inputs = {"times": times, "covariates": ts.Interpolated([1950, 1954], [[3.3e6, 6e4]] * 2)}
        return LONDON, Measles().simulate(LONDON, len(times), seed=1, **inputs).y, inputs

    import pandas as pd

    cases = pd.read_csv(Path(folder, "measles_cases.csv"), index_col="date", parse_dates=True)[town]
    cases = cases.mask(cases.index.isin(pd.to_datetime(OUTLIERS.get(town, []))))
    census = pd.read_csv(Path(folder, "measles_demography.csv"), index_col="town").loc[town]
    estimates = pd.read_csv(Path(folder, "measles_mle.csv"), index_col="town").loc[town]
    times = 1950 + (cases.index - pd.Timestamp("1950-01-01")).days * DAY
    table = covariates(*census[["year", "pop", "births"]].to_numpy(float).T)
    return with_shares(estimates), cases, {"times": times, "covariates": table}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default=os.environ.get("THETASTREAM_REFERENCE_DATA"))
    parser.add_argument("--town", default="London")
    parser.add_argument("--particles", type=int, help="2000 for the data, 300 for a simulation")
    parser.add_argument("--filters", type=int, default=1)
    parser.add_argument("--backend", default="auto")
    options = parser.parse_args()
    n_particles = options.particles or (2000 if options.folder else 300)

    params, cases, inputs = load(options.folder or None, options.town)
    print(f"{len(cases)} weeks of reports, {options.town if options.folder else 'simulated'}")
    settings = {"resample_threshold": 1, "backend": options.backend}  # pomp always resamples
    logliks = []
    for seed in range(options.filters):
        bootstrap = ts.filters.Bootstrap(
            Measles(), params, n_particles=n_particles, seed=seed, **settings
        )
        logliks.append(bootstrap.run(cases, **inputs).loglik)
        print(f"filter {seed + 1}: {logliks[-1]:.1f}")
    print(
        f"log-likelihood at the published estimates: {logsumexp(logliks, b=1 / len(logliks)):.1f}"
    )


if __name__ == "__main__":
    main()
