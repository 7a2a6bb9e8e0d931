"""Timing and table printing for the benchmarks. It needs only the standard library."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

# IOEM with the plain particle filter and no twin, which is the work that the peers do.
PLAIN_EM = {"debias": False, "check_bias": False}


def use_one_core() -> None:
    """Confine this process and its children to one core, so that no library can use a second."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", THETASTREAM_QUIET="1")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(function):
    """Return a job that gives the CPU time of ``function(seed)`` and its value."""

    def job(seed):
        began = time.process_time()
        value = function(seed)
        return time.process_time() - began, value

    return job


def serve(function) -> None:
    """Time ``function`` for another process, once for each seed that it sends."""
    for line in sys.stdin:
        print(json.dumps(timed(function)(int(line))), flush=True)


class Turns:
    """Run some jobs in turn, round after round, so that a busy spell slows them all alike.

    A job takes a seed, and returns seconds and a value. An untimed round leaves compiling out.
    """

    def __init__(self, jobs: dict, rounds: int = 21) -> None:
        done = [{name: job(seed) for name, job in jobs.items()} for seed in range(rounds + 1)]
        self.times = {name: [one[name][0] for one in done[1:]] for name in jobs}
        self.values = {name: [one[name][1] for one in done] for name in jobs}

    def seconds(self, name) -> float:
        """Return a job's median time."""
        return median(self.times[name])

    def ratio(self, above, below) -> float:
        """Return the median, over the rounds, of one job's time divided by another's."""
        return median(a / b for a, b in zip(self.times[above], self.times[below]))


def hardware() -> str:
    """Describe the processor and Python."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, Python {platform.python_version()}"


def print_table(header: list[str], rows: list[list]) -> None:
    """Print Markdown; floats get three significant digits."""
    cells = [
        [f"{float(f'{c:.3g}'):,g}" if isinstance(c, float) else c for c in row] for row in rows
    ]
    for line in [header, ["---"] * len(header), *cells]:
        print(f"| {' | '.join(line)} |")
    print(flush=True)


def in_new_process(script: str, *arguments: str, cache: str | None = None, **environment: str):
    """Return the JSON that a script prints last. The kernel cache is empty unless one is given."""
    with tempfile.TemporaryDirectory() as scratch:
        environment = {**os.environ, "THETASTREAM_CACHE_DIR": cache or scratch, **environment}
        command = [sys.executable, str(Path(script).resolve()), *arguments]
        printed = subprocess.check_output(command, env=environment, cwd=scratch)
    return json.loads(printed.splitlines()[-1])
