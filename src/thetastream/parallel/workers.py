"""Run independent tasks here, on local cores or on an executor, so that none can spoil another."""

import contextlib
import functools
import importlib
import multiprocessing
import os
import pickle
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, as_completed, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import whole_number
from thetastream._origins import package_of
from thetastream.errors import ThetastreamWarning, warn
from thetastream.parallel import parcels
from thetastream.parallel.pools import LokyPool, StandardPool, can_fork, loky
from thetastream.streaming.progress import Progress

Tasks = Mapping[int, tuple[Any, ...]]


class Report(NamedTuple):
    """What came of one task."""

    value: Any = None
    error: str | None = None
    traceback: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Workers:
    """Where independent tasks run. An ``n_jobs`` of -1 becomes the number of cores."""

    n_jobs: int = 1
    executor: Executor | None = None

    def __post_init__(self) -> None:
        n_jobs = _cores() if self.n_jobs == -1 else whole_number("n_jobs", self.n_jobs)
        if self.executor is not None and n_jobs != 1:
            raise ValueError("Give n_jobs or executor, not both.")
        object.__setattr__(self, "n_jobs", n_jobs)

    def run(
        self, function: Callable[..., Any], tasks: Tasks
    ) -> Generator[tuple[int, Report], None, None]:
        """Yield each task's report as it finishes. Closing this stops the others."""
        if self.executor is not None:
            yield from run_on(self.executor, function, tasks)
        elif self.n_jobs > 1:
            yield from run_on_cores(self.n_jobs, function, tasks)
        else:
            yield from run_here(function, tasks)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_here(function: Callable[..., Any], tasks: Tasks) -> Iterator[tuple[int, Report]]:
    """Yield each task's report, from this process."""
    for number, arguments in tasks.items():
        yield number, _attempt(function, arguments, record=True)


def run_on(
    executor: Executor, function: Callable[..., Any], tasks: Tasks
) -> Iterator[tuple[int, Report]]:
    """Yield reports as a user's executor finishes them. The executor is left running."""
    # Dask must see the arguments, to put the data in place of its futures. It pickles them well.
    is_dask = package_of(type(executor).__module__) == "distributed"
    futures = {}
    try:
        for number, arguments in tasks.items():
            call = _Portable(function, () if is_dask else arguments)
            futures[executor.submit(_remote, call, arguments if is_dask else ())] = number, call
        for future in as_completed(futures):
            number, call = futures[future]
            yield number, _received(future, call.code)
    finally:
        for future in futures:
            future.cancel()


def run_on_cores(
    n_jobs: int, function: Callable[..., Any], tasks: Tasks
) -> Iterator[tuple[int, Report]]:
    """Yield reports from local processes, or from this one if no other can be given the work."""
    size = min(n_jobs, len(tasks))
    with contextlib.ExitStack() as stack:
        try:
            crew = _hire(size, function, tasks, stack)
        except _NoWorkersError as error:
            warn(ThetastreamWarning(f"n_jobs={n_jobs} runs on one core, because {error}"))
            crew = None
        if crew is None:
            yield from run_here(function, tasks)
            return
        waiting = list(tasks)[::-1]
        while waiting:
            # A process that dies breaks its whole pool. The tasks that were running are then
            # tried alone, to find the culprit.
            lost: list[int] = []
            yield from crew.work(waiting, size, lost)
            for number in sorted(lost):
                yield from crew.work([number], 1, None)


class _NoWorkersError(Exception):
    """Other processes cannot do the work."""


class _Crew:
    """Workers that all have the function and the tasks, in a pool that is replaced if it breaks."""

    def __init__(self, new_pool: Callable[[], Any], job: str | None, code: list[Any]) -> None:
        self._new_pool, self._job, self._code = new_pool, job, code
        self._pool: Any = None
        self._running: dict[Future[Any], int] = {}

    def work(
        self, waiting: list[int], width: int, lost: list[int] | None
    ) -> Iterator[tuple[int, Report]]:
        """Take tasks from the end of ``waiting``, ``width`` at a time, until the pool breaks.

        Those that break with it are added to ``lost``, or reported if that is None.
        """
        is_broken = False
        while self._running or (waiting and not is_broken):
            while waiting and not is_broken and len(self._running) < width:
                self._start(waiting.pop())
            for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                number, error = self._running.pop(future), future.exception()
                if not isinstance(error, BrokenProcessPool):
                    yield number, _received(future, self._code)
                    continue
                is_broken = True
                if lost is None:
                    yield number, _failure(BrokenProcessPool(*error.args))
                else:
                    lost.append(number)
        if is_broken:
            self.close(kill=True)

    def close(self, kill: bool = False) -> None:
        """Give the pool up. Tasks that are still running are stopped."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close(kill or bool(self._running))

    def _start(self, number: int) -> None:
        self._pool = self._pool or self._new_pool()
        try:
            future = self._pool.submit(_work, self._job, number)
        except BrokenProcessPool as error:
            future = Future()
            future.set_exception(error)
        self._running[future] = number


_TRIAL = -1  # the task that only loads the job


def _hire(
    size: int, function: Callable[..., Any], tasks: Tasks, stack: contextlib.ExitStack
) -> _Crew:
    """Return loky's workers if they can take the work, else forked ones, else spawned ones."""
    if multiprocessing.current_process().daemon:
        raise _NoWorkersError("this process is itself a worker, and may start no others.")
    job = _Job(function, tasks, list(warnings.filters), np.geterr(), _thread_limits())
    if loky() is not None:
        try:
            return _sent_to(functools.partial(LokyPool.get, size), job, stack)
        except _NoWorkersError as error:
            if not can_fork():
                raise _NoWorkersError(f"{error} Make that inside the function.") from error
    elif not can_fork():
        try:
            return _sent_to(functools.partial(StandardPool, size, "spawn"), job, stack)
        except _NoWorkersError as error:
            raise _NoWorkersError(
                f"this process cannot be forked safely, and {error} Install loky, or thetastream "
                'with its "parallel" extra.'
            ) from error
    crew = _Crew(functools.partial(StandardPool, size, "fork", _inherit, (job,)), None, [])
    stack.callback(crew.close)
    return crew


def _sent_to(new_pool: Callable[[], Any], job: "_Job", stack: contextlib.ExitStack) -> _Crew:
    """Return new processes that read the job from a file, each once for all of its tasks."""
    try:
        parcel = parcels.pack(job, self_contained=True)
        file = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="thetastream-")), "job")
        file.write_bytes(parcel.payload)
        crew = _Crew(new_pool, str(file), parcel.code)
        stack.callback(crew.close)
        ((_, report),) = crew.work([_TRIAL], 1, None)
        if report.error:
            crew.close()
    except Exception as error:  # pickling runs the objects' own code
        report = _failure(error)
    if report.error:
        raise _NoWorkersError(f"the work cannot be sent to a new process ({report.error}).")
    return crew


class _Job(NamedTuple):
    """The work, and the settings of this process that it is to run under."""

    function: Callable[..., Any]
    tasks: Tasks
    warning_filters: list[Any]
    numpy_errors: Any
    thread_limits: Any


def _thread_limits() -> Any:
    control = sys.modules.get("threadpoolctl")
    return control and control.threadpool_info()


# In a worker: the job in hand and its code, by its file, or by None if it came with a fork.
_IN_HAND: dict[str | None, tuple[_Job, list[Any]]] = {}
_STARTED_WITH = frozenset(sys.modules)


def _inherit(job: _Job) -> None:
    _IN_HAND[None] = job, []


def _work(file: str | None, number: int) -> Report | bytes:
    if file not in _IN_HAND:
        _IN_HAND.clear()
        # What earlier tasks imported for themselves may have been edited since.
        for name in parcels.users_modules().keys() - _STARTED_WITH:
            del sys.modules[name]
        importlib.invalidate_caches()
        _IN_HAND[file] = parcels.unpack(Path(str(file)).read_bytes())
        if limits := _IN_HAND[file][0].thread_limits:
            importlib.import_module("threadpoolctl").threadpool_limits(limits)
    job, code = _IN_HAND[file]
    if number == _TRIAL:
        return Report()
    # Only the outermost bar is drawn, so this one keeps the task's own off the terminal.
    with warnings.catch_warnings(), np.errstate(**job.numpy_errors), Progress("", None, False):
        warnings.filters[:] = job.warning_filters  # type: ignore[index]
        report = _attempt(job.function, job.tasks[number], record=True)
    return pickle.dumps(report) if file is None else parcels.pack_reply(report, code)


class _Portable:
    """A call that becomes a parcel if an executor pickles it."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.call = function, arguments
        self.code: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            payload, self.code = parcels.pack(self.call, self_contained=False)
        except (pickle.PicklingError, TypeError):  # the executor's own pickler may do better
            return _Portable, self.call
        return bytes, (payload,)


def _remote(call: _Portable | bytes, more: tuple[Any, ...]) -> Report | bytes:
    (function, arguments), code = (
        parcels.unpack(call) if isinstance(call, bytes) else (call.call, None)
    )
    # An executor may use threads, and catching warnings is not safe between threads.
    report = _attempt(function, (*arguments, *more), record=False)
    return report if code is None else parcels.pack_reply(report, code)


def _received(future: Future[Any], code: list[Any]) -> Report:
    try:
        reply = future.result()
        report: Report = parcels.unpack_reply(reply, code) if isinstance(reply, bytes) else reply
    except Exception as error:
        return _failure(error)
    return report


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
