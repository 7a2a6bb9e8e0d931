"""Run a fit's independent searches, some of which may begin where the model is invalid."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from thetastream._types import Seed
from thetastream.backend.selection import FALLING_BACK
from thetastream.errors import BackendWarning, FilterError, warn
from thetastream.estimators.rescaling import is_invalid_point
from thetastream.parallel.units import caught
from thetastream.parallel.workers import Workers
from thetastream.workflow.replication import replicate

T = TypeVar("T")


def run_all(
    task: Callable[[Any, Seed], T], cases: Sequence[Any], seed: Seed, workers: Workers
) -> list[T | Exception]:
    """Return each case's result, or the error that shows its parameters to be invalid."""
    if not cases:
        return []
    runs = replicate(
        functools.partial(caught, task),
        cases,
        seed=seed,
        n_jobs=workers.n_jobs,
        executor=workers.executor,
    )
    if runs.failures:
        raise RuntimeError(f"A worker failed: {next(iter(runs.tracebacks.values()))}")
    for message in {text for texts in runs.warnings.values() for text in texts}:
        if message.endswith(FALLING_BACK):
            warn(BackendWarning(message))
    for result in runs.results:
        if isinstance(result, Exception) and not is_invalid_point(result):
            raise result
    return list(runs.results)


def run_searches(
    task: Callable[..., T], cases: Sequence[Any], seed: Seed, workers: Workers
) -> list[T | Exception]:
    """Do as ``run_all`` does, but hand the ``workers`` on to a search that is the only one."""
    outer, inner = (Workers(), workers) if len(cases) == 1 else (workers, Workers())
    return run_all(functools.partial(task, workers=inner), cases, seed, outer)


def followed(results: Sequence[T | Exception]) -> tuple[list[T], str]:
    """Return the results of the starts that could be followed, and a remark on any others."""
    found = [result for result in results if not isinstance(result, Exception)]
    if not found and isinstance(results[0], Exception):
        if isinstance(results[0], FilterError):
            results[0].add_note(
                f"All {len(results)} starts failed. Pass a start= that suits the data."
            )
        raise results[0]
    n_skipped = len(results) - len(found)
    return found, f" The likelihood could not be evaluated at {n_skipped}." * bool(n_skipped)
