"""Run independent tasks here, on local cores or on an executor, so that none can spoil another."""

import contextlib
import importlib.util
import multiprocessing
import pickle
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

Tasks = Mapping[int, tuple[Any, ...]]


class Report(NamedTuple):
    """What came of one task."""

    value: Any = None
    error: str | None = None
    traceback: str = ""
    warnings: tuple[str, ...] = ()


def run_here(function: Callable[..., Any], tasks: Tasks) -> Iterator[tuple[int, Report]]:
    """Yield each task's report, from this process."""
    for number, arguments in tasks.items():
        yield number, _attempt(function, arguments, record=True)


def run_on(
    executor: Executor, function: Callable[..., Any], tasks: Tasks
) -> Iterator[tuple[int, Report]]:
    """Yield reports as a user's executor finishes them. The executor is left running."""
    job = _Portable(function)
    yield from _collect({executor.submit(_remote, job, a): n for n, a in tasks.items()})


def run_on_cores(
    n_jobs: int, function: Callable[..., Any], tasks: Tasks
) -> Iterator[tuple[int, Report]]:
    """Yield reports from local processes.

    A process that dies breaks its whole pool. The first tasks left, which include all that were
    running, are then tried alone to find the culprit, and the rest get a new pool.
    """
    left = dict(tasks)
    while left:
        for number, report in _pool(n_jobs, function, dict(left)):
            if not (report.error or "").startswith(BrokenProcessPool.__name__):
                del left[number]
                yield number, report
        for number in list(left)[:n_jobs]:
            yield from _pool(1, function, {number: left.pop(number)})


def _pool(n_jobs: int, function: Callable[..., Any], tasks: Tasks) -> Iterator[tuple[int, Report]]:
    # A forked worker inherits closures, notebook definitions and compiled kernels. Only Linux
    # forks safely.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    job = _Portable(function)
    pool = ProcessPoolExecutor(min(n_jobs, len(tasks)), context, _install, (job, tasks))
    futures: dict[Future[Any], int] = {}
    try:
        with contextlib.suppress(BrokenProcessPool):  # the tasks not submitted stay to be done
            for number in tasks:
                futures[pool.submit(_installed, number)] = number
        yield from _collect(futures)
    finally:
        pool.shutdown(wait=all(future.done() for future in futures), cancel_futures=True)


def _collect(futures: dict[Future[Any], int]) -> Iterator[tuple[int, Report]]:
    try:
        for future in as_completed(futures):
            try:
                report = future.result()
            except Exception as error:
                report = _failure(error)
            yield futures[future], report
    finally:
        for future in futures:
            future.cancel()


class _Portable:
    """A function that travels by cloudpickle, if installed, which lambdas and notebooks need."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        has_cloud = importlib.util.find_spec("cloudpickle") is not None
        dumps = importlib.import_module("cloudpickle").dumps if has_cloud else pickle.dumps
        return _arrive, (dumps(self.function),)


def _arrive(payload: bytes) -> _Portable:
    return _Portable(pickle.loads(payload))


_WORK: list[Any] = []


def _install(job: _Portable, tasks: Tasks) -> None:
    _WORK[:] = job, tasks


def _installed(number: int) -> Report:
    job, tasks = _WORK
    return _attempt(job.function, tasks[number], record=True)


def _remote(job: _Portable, arguments: tuple[Any, ...]) -> Report:
    # An executor may use threads, and catching warnings is not safe between threads.
    return _attempt(job.function, arguments, record=False)


def _attempt(function: Callable[..., Any], arguments: tuple[Any, ...], record: bool) -> Report:
    with warnings.catch_warnings(record=True) if record else contextlib.nullcontext([]) as caught:
        if record:
            warnings.simplefilter("always", UserWarning)
        try:
            report = Report(function(*arguments))
        except Exception as error:
            report = _failure(error)
    return report._replace(warnings=tuple(str(warning.message) for warning in caught))


def _failure(error: Exception) -> Report:
    text = "".join(traceback.format_exception(error))
    return Report(error=f"{type(error).__name__}: {error}", traceback=text)
