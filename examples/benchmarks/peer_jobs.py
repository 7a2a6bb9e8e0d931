"""Run a peer in an environment of its own, which the first use installs from PyPI."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

REQUIREMENTS = {"particles": ["particles==0.4", "numpy<2"], "pypomp": ["pypomp==1.1.*"]}


@contextlib.contextmanager
def peer_job(folder, peer, task, y, params, n, **more):
    """Give a job that a peer runs and times, in a process in its own environment."""
    python = folder / peer / ("Scripts" if os.name == "nt" else "bin") / "python"
    ready = folder / peer / "installed"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / peer], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *REQUIREMENTS[peer]], check=True)
        ready.touch()
    command = [python, Path(__file__).with_name(f"peer_{peer}.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as it:

        def job(seed):
            print(seed, file=it.stdin, flush=True)
            return json.loads(it.stdout.readline())

        work = {"task": task, "y": y.tolist(), "params": params, "n": n, **more}
        print(json.dumps(work), file=it.stdin)
        yield job


def check_agreement(what, ours, theirs):
    """Stop unless two sets of log-likelihoods have the same mean, up to Monte Carlo error."""
    error = np.sqrt((np.var(ours, ddof=1) + np.var(theirs, ddof=1)) / len(ours))
    if not abs(np.mean(ours) - np.mean(theirs)) <= 5 * error + 1e-9 * abs(np.mean(ours)):
        raise SystemExit(f"{what}: log-likelihoods disagree: {ours} against {theirs}")
