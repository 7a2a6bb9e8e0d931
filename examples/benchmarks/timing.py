"""Timing and table printing for the benchmarks. It needs only the standard library."""

import os
import platform
import time
from pathlib import Path


def use_one_core() -> None:
    """Confine this process and its children to one core, so that no library can use a second."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", THETASTREAM_QUIET="1")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def best(function, repeats: int = 5):
    """Return the least CPU time of ``function(seed)`` over some seeds, and all that it returned.

    One untimed call comes first, so that compiling is left out.
    """
    values, times = [function(0)], []
    for seed in range(1, repeats + 1):
        began = time.process_time()
        values.append(function(seed))
        times.append(time.process_time() - began)
    return min(times), values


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
