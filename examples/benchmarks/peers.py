"""Time thetastream and its peers in one run: the same data, one core, float64, compiling apart.

The first run installs `particles` and `pypomp` from PyPI into environments of their own.
`--data` names the folder that the cholera and measles examples read; without it they simulate.
"""

import argparse
import contextlib
import os
import warnings
from pathlib import Path

import case_studies
import numpy as np
from peer_jobs import REQUIREMENTS, check_agreement, peer_job
from statsmodels.tsa.statespace.mlemodel import MLEModel
from timing import PLAIN_EM, Turns, hardware, print_table, timed, use_one_core

import thetastream as ts
from thetastream.estimators import IF2, IOEM
from thetastream.filters import Bootstrap, Kalman

VOLATILITY = {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
AR1 = {"phi": 0.95, "sigma_x": 1.0, "sigma_y": 5.5}
GOMPERTZ = {"K": 2.0, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}


def bootstrap_row(folder, n, length):
    model = ts.models.StochasticVolatility()
    y = model.simulate(VOLATILITY, length, seed=1).y

    def ours(backend):
        options = {"n_particles": n, "resample_threshold": 1, "moments": False, "backend": backend}
        return timed(lambda s: Bootstrap(model, VOLATILITY, seed=s, **options).run(y).loglik)

    with contextlib.ExitStack() as stack:
        jobs = {"numba": ours("numba"), "numpy": ours("numpy")}
        for peer in REQUIREMENTS:
            jobs[peer] = stack.enter_context(peer_job(folder, peer, "filter", y, VOLATILITY, n))
        turns = Turns(jobs, 15)
    for peer in REQUIREMENTS:
        check_agreement(peer, turns.values["numba"], turns.values[peer])
    ns = [turns.seconds(name) / (n * length) * 1e9 for name in jobs]
    lead = min(turns.ratio(peer, "numba") for peer in REQUIREMENTS)
    return [f"{n:,}", *ns, lead, turns.ratio("particles", "numpy")]


def iterated_row(folder):
    model, passes = ts.models.Gompertz(), 10
    y = model.simulate(GOMPERTZ, 250, seed=1).y
    options = {"perturbation": 0.02, "cooling": 0.5, "spread": 1, "average": 0, "n_evaluations": 0}
    options |= {"n_iterations": passes, "resample_threshold": 1, "guided": False}
    ours = timed(lambda s: IF2(model, GOMPERTZ, seed=s, backend="numba", **options).fit(y).params)
    with peer_job(folder, "pypomp", "if2", y, GOMPERTZ, 1000, passes=passes) as theirs:
        turns = Turns({"ours": ours, "theirs": theirs}, 15)
    exact = [[Kalman(model, p).run(y).loglik for p in ends] for ends in turns.values.values()]
    check_agreement("IF2", *exact)
    return row("IF2, Gompertz, T = 250, N = 1,000", "pypomp", turns, passes * 250)


def smoother_row(folder):
    model = ts.models.LinearGaussianAR1()
    y, options = model.simulate(AR1, 20_000, seed=1).y, {"n_particles": 100, "backend": "numba"}
    ours = timed(lambda s: IOEM(model, AR1, seed=s, **options, **PLAIN_EM).fit(y))
    with peer_job(folder, "particles", "smoother", y, AR1, 100) as theirs:
        turns = Turns({"ours": ours, "theirs": theirs}, 9)
    logliks = turns.values["theirs"]
    same = [Bootstrap(model, AR1, seed=s, **options).run(y).loglik for s in range(len(logliks))]
    check_agreement("smoother", same, logliks)
    return row("IOEM, AR(1), N = 100, lag 20", "particles", turns, len(y))


def kalman_row():
    model = ts.models.LinearGaussianAR1()
    y = model.simulate(AR1, 100_000, seed=1).y
    peer = MLEModel(y, k_states=1, initialization="stationary")
    peer["design"] = peer["selection"] = peer["state_cov"] = np.eye(1)
    peer["transition"], peer["obs_cov"] = [[AR1["phi"]]], [[AR1["sigma_y"] ** 2]]
    ours = timed(lambda _: Kalman(model, AR1, backend="numba", max_rows=2).run(y).loglik)
    turns = Turns({"ours": ours, "theirs": timed(lambda _: peer.ssm.loglike())})
    check_agreement("Kalman", *turns.values.values())
    return row("Kalman log-likelihood, T = 100,000", "statsmodels", turns, len(y))


def row(work, peer, turns, steps):
    each = [turns.seconds(name) / steps * 1e6 for name in ("ours", "theirs")]
    return [work, peer, *each, turns.ratio("theirs", "ours")]


def textbook_models(folder):
    print("Bootstrap filter, ns per particle and step:\n")
    header = ["N", "compiled", "NumPy", "particles", "pypomp", "compiled lead"]
    sizes = ((100, 20_000), (1000, 2000), (10_000, 500))
    rows = [bootstrap_row(folder, *size) for size in sizes]
    print_table([*header, "NumPy lead over particles"], rows)
    rows = [iterated_row(folder), smoother_row(folder), kalman_row()]
    print_table(["Work", "Peer", "ours, µs a step", "theirs", "lead"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=Path, default=Path("output/peers"))
    parser.add_argument("--data", default=os.environ.get("THETASTREAM_REFERENCE_DATA"))
    parser.add_argument("--only", choices=["textbook", "cases", "compiling"])
    options = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    print(hardware(), end="\n\n")
    if options.only in (None, "textbook"):
        textbook_models(options.environments)
    if options.only in (None, "cases"):
        case_studies.running(options.environments, options.data)
    if options.only in (None, "compiling"):
        case_studies.compiling(options.environments, options.data)


if __name__ == "__main__":
    main()
