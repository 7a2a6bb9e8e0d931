"""Time thetastream and its peers in one run: the same data, one core, float64, compiling apart.

The first run installs `particles` and `pypomp` from PyPI into environments of their own.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from timing import best, hardware, print_table, use_one_core

import thetastream as ts

REQUIREMENTS = {"particles": ["particles==0.4", "numpy<2"], "pypomp": ["pypomp==1.1.*"]}
VOLATILITY = {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
AR1 = {"phi": 0.95, "sigma_x": 1.0, "sigma_y": 5.5}
GOMPERTZ = {"K": 2.0, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}
REPEATS = 7


def time_peer(folder, peer, task, y, params, n, **more):
    """Return a peer's best time and its results, from a process in its own environment."""
    python = folder / peer / ("Scripts" if os.name == "nt" else "bin") / "python"
    ready = folder / peer / "installed"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / peer], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *REQUIREMENTS[peer]], check=True)
        ready.touch()
    job = {"task": task, "y": y.tolist(), "params": params, "n": n, "repeats": REPEATS, **more}
    script = Path(__file__).with_name(f"peer_{peer}.py")
    return json.loads(subprocess.check_output([python, script], input=json.dumps(job), text=True))


def check_agreement(what, ours, theirs):
    """Stop unless two sets of log-likelihoods have the same mean, up to Monte Carlo error."""
    error = np.sqrt((np.var(ours, ddof=1) + np.var(theirs, ddof=1)) / len(ours))
    if not abs(np.mean(ours) - np.mean(theirs)) <= 5 * error + 1e-9 * abs(np.mean(ours)):
        raise SystemExit(f"{what}: log-likelihoods disagree: {ours} against {theirs}")


def bootstrap_rows(folder):
    model = ts.models.StochasticVolatility()
    for n, length, target in ((100, 20_000, 10), (1000, 2000, 6), (10_000, 500, 3)):
        y, times, logliks = model.simulate(VOLATILITY, length, seed=1).y, {}, {}
        for backend in ("numba", "numpy"):
            options = {
                "n_particles": n,
                "resample_threshold": 1,
                "moments": False,
                "backend": backend,
            }
            times[backend], logliks[backend] = best(
                lambda seed, y=y, options=options: (
                    ts.filters.Bootstrap(model, VOLATILITY, seed=seed, **options).run(y).loglik
                ),
                REPEATS,
            )
        for peer in REQUIREMENTS:
            times[peer], logliks[peer] = time_peer(folder, peer, "filter", y, VOLATILITY, n)
            check_agreement(peer, logliks["numba"], logliks[peer])
        ns = {name: seconds / (n * length) * 1e9 for name, seconds in times.items()}
        lead = min(ns["particles"], ns["pypomp"]) / ns["numba"]
        yield [f"{n:,}", *ns.values(), lead, str(target), ns["particles"] / ns["numpy"]]


def iterated_row(folder):
    model, passes = ts.models.Gompertz(), 20
    y = model.simulate(GOMPERTZ, 250, seed=1).y
    options = {"perturbation": 0.02, "cooling": 0.5, "spread": 1, "average": 0, "n_evaluations": 0}
    options |= {
        "n_iterations": passes,
        "resample_threshold": 1,
        "guided": False,
        "backend": "numba",
    }
    ours, found = best(
        lambda seed: ts.estimators.IF2(model, GOMPERTZ, seed=seed, **options).fit(y).params, REPEATS
    )
    theirs, reached = time_peer(folder, "pypomp", "if2", y, GOMPERTZ, 1000, passes=passes)
    exact = [[ts.filters.Kalman(model, p).run(y).loglik for p in ends] for ends in (found, reached)]
    check_agreement("IF2", *exact)
    return row("IF2, Gompertz, T = 250, N = 1,000", "pypomp", ours, theirs, passes * 250, 5)


def smoother_row(folder):
    model = ts.models.LinearGaussianAR1()
    y, options = model.simulate(AR1, 40_000, seed=1).y, {"n_particles": 100, "backend": "numba"}
    ours, _ = best(
        lambda seed: ts.estimators.IOEM(model, AR1, seed=seed, **options).fit(y), REPEATS
    )
    theirs, logliks = time_peer(folder, "particles", "smoother", y, AR1, 100)
    same_filter = [ts.filters.Bootstrap(model, AR1, seed=s, **options) for s in range(REPEATS + 1)]
    check_agreement("smoother", [one.run(y).loglik for one in same_filter], logliks)
    return row("IOEM, AR(1), N = 100, lag 20", "particles", ours, theirs, len(y), 60)


def kalman_row():
    model = ts.models.LinearGaussianAR1()
    y = model.simulate(AR1, 100_000, seed=1).y
    peer = MLEModel(y, k_states=1, initialization="stationary")
    peer["design"] = peer["selection"] = peer["state_cov"] = np.eye(1)
    peer["transition"], peer["obs_cov"] = [[AR1["phi"]]], [[AR1["sigma_y"] ** 2]]
    theirs, expected = best(lambda _: peer.ssm.loglike(), REPEATS)
    ours, found = best(
        lambda _: ts.filters.Kalman(model, AR1, backend="numba", max_rows=2).run(y).loglik, REPEATS
    )
    check_agreement("Kalman", found, expected)
    return row("Kalman log-likelihood, T = 100,000", "statsmodels", ours, theirs, len(y), 10)


def row(work, peer, ours, theirs, steps, target):
    return [work, peer, ours / steps * 1e6, theirs / steps * 1e6, theirs / ours, str(target)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=Path, default=Path("output/peers"))
    folder = parser.parse_args().environments
    use_one_core()
    warnings.simplefilter("ignore", ts.errors.ParticleWarning)
    print(hardware(), end="\n\nBootstrap filter, ns per particle and step:\n\n")
    header = ["N", "compiled", "NumPy", "particles", "pypomp", "compiled lead", "target"]
    print_table([*header, "NumPy lead over particles"], list(bootstrap_rows(folder)))
    rows = [iterated_row(folder), smoother_row(folder), kalman_row()]
    print_table(["Work", "Peer", "ours, µs a step", "theirs", "lead", "target"], rows)


if __name__ == "__main__":
    main()
