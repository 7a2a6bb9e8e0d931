"""Time SMC2 against the SMC² of `particles`: the same data, prior and settings, on one core.

The first run installs `particles` from PyPI into an environment of its own.
"""

import argparse
import warnings
from pathlib import Path

from peers import VOLATILITY, check_agreement, peer_job
from scipy import stats
from timing import Turns, hardware, print_table, timed, use_one_core

import thetastream as ts

BOUNDS = {"phi": (0.0, 1.0), "sigma": (0.0, 1.0), "beta": (0.2, 3.0)}
SETTINGS = {"n_state_particles": 100, "n_moves": 3}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=Path, default=Path("output/peers"))
    parser.add_argument("--particles", type=int, default=1000, help="of the parameters")
    parser.add_argument("--length", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore", ts.errors.ParticleWarning)
    model, n = ts.models.StochasticVolatility(), options.particles
    y = model.simulate(VOLATILITY, options.length, seed=1).y
    prior = {name: stats.uniform(low, high - low) for name, (low, high) in BOUNDS.items()}

    def ours(backend):
        given = {"n_particles": n, "backend": backend, **SETTINGS}
        return timed(lambda s: ts.filters.SMC2(model, prior, seed=s, **given).run(y).log_evidence)

    with peer_job(options.environments, "particles", "smc2", y, BOUNDS, n, **SETTINGS) as theirs:
        jobs = {"particles": theirs, "compiled": ours("numba"), "NumPy": ours("numpy")}
        turns = Turns(jobs, options.rounds)
    check_agreement("SMC2", turns.values["compiled"], turns.values["particles"])
    print(hardware(), end="\n\n")
    rows = [[name, turns.seconds(name), turns.ratio("particles", name)] for name in jobs]
    print_table(["SMC²", "CPU seconds", "lead"], rows)


if __name__ == "__main__":
    main()
