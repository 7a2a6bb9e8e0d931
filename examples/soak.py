"""Stream messy data through IOEM and OnlineMLE, kill them on the way, and resume them.

The resumed run must end on the very same numbers as an unbroken one, near the truth, and in flat
memory. It streams 200,000 observations, or 10**7 with --full. It needs Linux.
"""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import thetastream as ts

MODEL, TRUTH = ts.models.LinearGaussianAR1(), {"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.5}
PIECE, N_KILLS = 20_000, 3


def piece(number):
    """Return one piece of the stream: 2% missing, a gap of 500, and a rare 10-sigma outlier."""
    y, rng = (
        MODEL.simulate(TRUTH, PIECE, seed=number, backend="numba").y,
        np.random.default_rng(number),
    )
    y[rng.random(PIECE) < 0.02] = np.nan
    gap = rng.integers(PIECE - 500)
    y[gap : gap + 500] = np.nan
    y[rng.integers(PIECE)] = 10 * np.nanstd(y)
    return y


def resident_megabytes():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) / 1024


def work(name, length, path):
    """Take up the stream wherever the checkpoint left it, and print how it ended."""
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    options = {"debias": False, "check_bias": False} if name == "IOEM" else {}
    kind = functools.partial(getattr(ts.estimators, name), n_particles=1000, **options)
    estimator = ts.load(path) if path.exists() else kind(MODEL, seed=0, backend="numba")
    estimator.autosave(path, every=length // 50)
    memory = []
    while (done := estimator.n_observations) < length:
        estimator.extend(piece(done // PIECE)[done % PIECE :])
        memory.append(resident_megabytes())
    result = estimator.result()
    trace = [values.tolist() for values in result.trace.values()]
    print(json.dumps({"params": result.params, "trace": trace, "memory": memory}))


def soak(name, length, folder):
    def command(file):
        return [sys.executable, __file__, "--work", name, str(length), str(folder / file)]

    unbroken, stops = json.loads(subprocess.check_output(command("unbroken.npz"))), []
    path = folder / "broken.npz"
    for kill in range(1, N_KILLS + 1):
        with subprocess.Popen(command(path.name), stdout=subprocess.DEVNULL) as worker:
            goal = kill * length // (N_KILLS + 2)
            while worker.poll() is None and not (
                path.exists() and ts.load(path).n_observations > goal
            ):
                time.sleep(length * 5e-8)
            worker.kill()
        stops.append(ts.load(path).n_observations)
    resumed = json.loads(subprocess.check_output(command(path.name)))
    memory = unbroken["memory"][len(unbroken["memory"]) // 5 :]
    errors = {n: value - TRUTH[n] for n, value in resumed["params"].items()}
    print(f"{name}, {length:,} observations, killed and resumed at {stops}")
    print(f"  the same trace as the unbroken run: {resumed['trace'] == unbroken['trace']}")
    print("  errors:", ", ".join(f"{n} {error:+.4f}" for n, error in errors.items()))
    print(f"  memory after the first fifth: {min(memory):.0f} to {max(memory):.0f} MB", flush=True)
    is_near = max(map(abs, errors.values())) < 0.06
    return resumed["trace"] == unbroken["trace"] and is_near and max(memory) < 1.05 * memory[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        work(options.work[0], int(options.work[1]), Path(options.work[2]))
        return
    for name in ("IOEM", "OnlineMLE"):
        with tempfile.TemporaryDirectory() as folder:
            if not soak(name, 10**7 if options.full else 200_000, Path(folder)):
                raise SystemExit(f"{name} failed the soak test.")


if __name__ == "__main__":
    main()
