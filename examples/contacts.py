"""A panel of 882 people, with the number of their sexual contacts in four half-years.

The data are those of Vittinghoff et al. (1999), and the model is that of Romero-Severson et al.
(2015). They are not shipped. Give the folder that holds ``contacts.csv`` as an argument or in
THETASTREAM_REFERENCE_DATA; without it, a smaller panel is simulated. On the real data the
log-likelihood at the published estimate is about -9556. ``--fit`` also runs iterated filtering.
"""

import argparse
import os
from pathlib import Path

import numpy as np

import thetastream as ts

MONTHS = [6.0, 12.0, 18.0, 24.0]
PUBLISHED = {
    "mu_X": 1.75,
    "sigma_X": 2.67,
    "mu_D": 3.81,
    "sigma_D": 4.42,
    "mu_R": 0.04,
    "alpha": 0.9,
}


def gamma(mean, sd, n, rng):
    return sd**2 / mean * rng.standard_gamma((mean / sd) ** 2, n)


class Contacts(ts.Model):
    """A contact rate X that is constant in episodes, and a person's own dispersion D."""

    parameters = {
        "mu_X": ts.Positive(),  # the mean and the spread of an episode's contacts a month
        "sigma_X": ts.Positive(),
        "mu_D": ts.Positive(),  # those of the dispersion, between people
        "sigma_D": ts.Positive(),
        "mu_R": ts.Positive(),  # new episodes a month
        "alpha": ts.Positive(),  # the decline from one half-year to the next
    }
    state_names = ("X", "D", "C")
    accumulators = ("C",)
    uneven_times = True
    lead_time = 6.0

    @staticmethod
    def sample_initial(n, p, step, rng):
        x = np.zeros((3, n))
        x[0] = gamma(p.mu_X, p.sigma_X, n, rng)
        x[1] = gamma(p.mu_D, p.sigma_D, n, rng)
        return x

    @staticmethod
    def sample_transition(x, p, step, rng):
        n = x.shape[1]
        left = np.full(n, step.dt)
        while left.max() > 0.0:
            episode = np.minimum(rng.standard_exponential(n) / p.mu_R, left)
            x[2] += p.alpha**step.t * x[0] * episode
            left -= episode
            x[0] = np.where(left > 0.0, gamma(p.mu_X, p.sigma_X, n, rng), x[0])
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.negative_binomial(y, x[2], x[1])

    @staticmethod
    def sample_observation(x, p, step, rng):
        return ts.draws.negative_binomial(x[2], x[1], x.shape[1], rng)


def read_panel(model, folder):
    if folder and (file := Path(folder, "contacts.csv")).exists():
        table = np.loadtxt(file, delimiter=",", skiprows=1)
        return ts.Panel({int(row[0]): row[1:] for row in table}, times=MONTHS)
    print("No contacts.csv was given, so the panel is simulated.")
    people = {i: model.simulate(PUBLISHED, 4, times=MONTHS, seed=i).y for i in range(100)}
    return ts.Panel(people, times=MONTHS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default=os.environ.get("THETASTREAM_REFERENCE_DATA"))
    parser.add_argument("--fit", action="store_true")
    options = parser.parse_args()
    model = Contacts()
    panel = read_panel(model, options.folder)

    print(panel)
    for seed in range(2):
        result = ts.filters.Bootstrap(model, PUBLISHED, n_particles=2000, seed=seed).run(panel)
        print(f"Filter {seed}: log-likelihood {result.loglik:.1f}")
    worst = min(panel.units, key=lambda person: result.units[person].loglik)
    print(f"The least likely reports are those of person {worst}: {panel[worst]}")

    if options.fit:
        start = {
            "mu_X": 1.0,
            "sigma_X": 1.0,
            "mu_D": 1.0,
            "sigma_D": 1.0,
            "mu_R": 0.2,
            "alpha": 1.0,
        }
        print(ts.estimators.IF2(model, start, n_iterations=20, seed=0).fit(panel).summary())


if __name__ == "__main__":
    main()
