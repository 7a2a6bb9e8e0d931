"""Run a function over a panel's units, a stretch of them to each task."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

from thetastream.parallel.workers import Workers
from thetastream.streaming.progress import pulse

C = TypeVar("C")
T = TypeVar("T")

# A task sets up its kernels once for all its units, so there are few: enough to even out the load.
_TASKS_PER_JOB, _TASKS_ON_EXECUTOR = 2, 32


def map_units(
    function: Callable[[Sequence[C]], list[T]], cases: Sequence[C], workers: Workers
) -> list[T]:
    """Return ``function(cases)``, whose results must not depend on how the cases are cut up.

    The error that is raised is the first in their order, as it would be in one process.
    """
    n = _TASKS_PER_JOB * workers.n_jobs if workers.executor is None else _TASKS_ON_EXECUTOR
    n = min(n, len(cases))
    if n < 2 or workers == Workers():
        return function(cases)
    tasks = {i: (cases[i * len(cases) // n : (i + 1) * len(cases) // n],) for i in range(n)}
    parts: dict[int, list[T] | Exception] = {}
    with contextlib.closing(workers.run(functools.partial(caught, function), tasks)) as reports:
        for number, report in reports:
            if report.error:
                raise RuntimeError(f"A worker failed: {report.traceback}")
            parts[number] = report.value
            pulse()
    results = []
    for number in tasks:
        if isinstance(part := parts[number], Exception):
            raise part
        results += part
    return results


def caught(function: Callable[..., T], *arguments: object) -> T | Exception:
    """Return a call's result, or its error, which can then come back from a worker whole."""
    try:
        return function(*arguments)
    except Exception as error:
        return error
