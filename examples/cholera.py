"""Cholera in Dhaka, 1891 to 1940: the model of King, Ionides, Pascual and Bouma (2008).

It shows vectors of parameters, shares that sum to one, values on the edge of a domain, named states
and a table of covariates. The published log-likelihood of the 600 monthly death counts is -3748.6.

    python cholera.py [FOLDER] [--particles N] [--filters N] [--backend numba]

The data are not shipped. They come with R's pomp package, as ``dacca()``, and are due to M. J.
Bouma. FOLDER, or else THETASTREAM_REFERENCE_DATA, names a folder with ``cholera_deaths.csv`` (year,
month, deaths) and ``cholera_census.csv`` (year, population). Without one, deaths are simulated.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

import thetastream as ts

LOG_FLOOR = np.log(1e-18)  # no month is impossible


class Cholera(ts.Model):
    """Severe and silent infections, and three stages of immunity. Time is in years."""

    parameters = {
        "gamma": ts.Positive(),  # recovery
        "eps": ts.Positive(),  # loss of immunity after a severe infection
        "rho": ts.Positive(),  # loss of immunity after a silent one
        "delta": ts.Positive(),  # death from other causes
        "deltaI": ts.Positive(),  # death from cholera
        "clin": ts.Interval(0, 1),  # the share of infections that are severe
        "alpha": ts.Positive(),  # the exponent of mixing
        "beta_trend": ts.Real(),
        "logbeta": ts.Real(size=6),  # transmission between people, by season
        "logomega": ts.Real(size=6),  # infection from the environment, by season
        "sd_beta": ts.Positive(),
        "tau": ts.Positive(),  # the relative error of a count
        "shares": ts.Simplex(6),  # of S, I, Y, R1, R2 and R3 at the start
    }
    state_names = ("S", "I", "Y", "R1", "R2", "R3", "deaths", "overshoots")
    accumulators = ("deaths", "overshoots")
    n_covariates = 9  # the population, its slope, the trend and six seasons
    euler_step = 1 / 240
    lead_time = 1 / 12

    @staticmethod
    def sample_initial(n, p, step, rng):
        x = np.zeros((8, n))
        for i in range(6):
            x[i] = np.round(step.u[0] * p.shares[i])
        return x

    @staticmethod
    def sample_transition(x, p, step, rng):
        S, I, Y, R1, R2, R3, deaths, overshoots = x  # noqa: E741
        population, growth, trend = step.u[:3]
        seasons = step.u[3:]

        beta = np.exp(p.beta_trend * trend + seasons @ p.logbeta)
        omega = np.exp(seasons @ p.logomega)
        noise = p.sd_beta * rng.standard_normal(len(S)) / np.sqrt(step.dt)
        infections = (omega + (beta + noise) * (I / population) ** p.alpha) * S
        k = 3 * p.eps

        dS = growth + p.delta * (population - S) - infections + k * R3 + p.rho * Y
        dI = p.clin * infections - (p.gamma + p.delta + p.deltaI) * I
        dY = (1 - p.clin) * infections - (p.delta + p.rho) * Y
        dR1 = p.gamma * I - (k + p.delta) * R1
        dR2 = k * R1 - (k + p.delta) * R2
        dR3 = k * R2 - (k + p.delta) * R3
        deaths += p.deltaI * I * step.dt
        x[:6] += np.array([dS, dI, dY, dR1, dR2, dR3]) * step.dt

        overshoots += np.any(x < 0, axis=0)
        x[x < 0] = 0
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        deaths, overshoots = x[6], x[7]
        density = ts.densities.normal(y, deaths, p.tau * deaths + 1e-18)
        return np.where(overshoots > 0, LOG_FLOOR, np.logaddexp(density, LOG_FLOOR))

    @staticmethod
    def sample_observation(x, p, step, rng):
        return ts.draws.normal(x[6], p.tau * x[6], x.shape[1], rng)


_SHARES = np.array([0.621, 0.378, 0.0, 8.43e-4, 9.72e-4, 1.16e-7])
PUBLISHED = {
    "gamma": 20.8,
    "eps": 19.1,
    "rho": 0.0,
    "delta": 0.02,
    "deltaI": 0.06,
    "clin": 1.0,
    "alpha": 1.0,
    "beta_trend": -0.00498,
    "logbeta": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "logomega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    "sd_beta": 3.13,
    "tau": 0.23,
    "shares": _SHARES / _SHARES.sum(),
}
# What a search holds, as ``fixed=HELD``: every infection is severe, so Y stays empty.
HELD = {"rho": 0.0, "delta": 0.02, "clin": 1.0, "alpha": 1.0, "shares[2]": 0.0}


def covariates(years, population):
    """Return the table of the population, its slope, the trend and a periodic B-spline basis."""
    t = np.linspace(1891, 1941, 50 * 240 + 1)
    census = CubicSpline(years, population, bc_type="natural")
    d = np.abs((6 * (t[:, None] - 1 / 12) - np.arange(6) + 3) % 6 - 3)
    seasons = np.where(d < 1, 2 / 3 - d**2 + d**3 / 2, np.maximum(2 - d, 0) ** 3 / 6)
    return ts.Interpolated(t, np.column_stack([census(t), census(t, 1), t - 1916.08, seasons]))


def load(folder=None):
    """Return the deaths, and their ``times`` and ``covariates`` as keywords."""
    if folder is None:
        times = 1891 + np.arange(1, 121) / 12
        inputs = {"times": times, "covariates": covariates([1891, 1941], [2.4e6, 4.2e6])}
        return Cholera().simulate(PUBLISHED, len(times), seed=1, **inputs).y, inputs
    (year, month, deaths), census = (
        np.loadtxt(Path(folder, f"cholera_{name}.csv"), delimiter=",", skiprows=1, unpack=True)
        for name in ("deaths", "census")
    )
    return deaths, {"times": year + month / 12, "covariates": covariates(*census)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default=os.environ.get("THETASTREAM_REFERENCE_DATA"))
    parser.add_argument("--particles", type=int, help="2000 for the data, 300 for a simulation")
    parser.add_argument("--filters", type=int, default=1)
    parser.add_argument("--backend", default="auto")
    options = parser.parse_args()
    n_particles = options.particles or (2000 if options.folder else 300)

    deaths, inputs = load(options.folder or None)
    print(f"{len(deaths)} months of {'recorded' if options.folder else 'simulated'} deaths")
    settings = {"resample_threshold": 1, "backend": options.backend}  # pomp always resamples
    logliks = []
    for seed in range(options.filters):
        bootstrap = ts.filters.Bootstrap(
            Cholera(), PUBLISHED, n_particles=n_particles, seed=seed, **settings
        )
        logliks.append(bootstrap.run(deaths, **inputs).loglik)
        print(f"filter {seed + 1}: {logliks[-1]:.1f}")
    print(
        f"log-likelihood at the published estimates: {logsumexp(logliks, b=1 / len(logliks)):.1f}"
    )


if __name__ == "__main__":
    main()
