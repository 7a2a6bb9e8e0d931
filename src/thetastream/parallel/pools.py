"""Pools of local processes that neither hang nor run the user's script a second time."""

import contextlib
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from types import ModuleType
from typing import Any

from thetastream._optional import first_installed
from thetastream._origins import is_library, namespace

_IDLE_SECONDS = 60
# A kernel's compilation grows a worker by more than loky takes for a leak, and warns of.
_NO_LEAK_CHECK = {"LOKY_MAX_MEMORY_LEAK_SIZE": str(10**15)}


def loky() -> Any:
    """Return loky, or joblib's copy of it, or None."""
    return first_installed("loky", "joblib.externals.loky")


class StandardPool:
    """The standard library's pool, for where loky is missing or cannot be sent the work."""

    def __init__(self, size: int, method: str, *initializer: Any) -> None:
        self._spawns = method == "spawn"
        self._pool = ProcessPoolExecutor(size, multiprocessing.get_context(method), *initializer)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a call."""
        main = sys.modules["__main__"]
        try:
            if self._spawns:  # a new worker would run the main script, which may have no guard
                sys.modules["__main__"] = ModuleType("__main__")
            return self._pool.submit(function, *arguments)
        finally:
            sys.modules["__main__"] = main

    def close(self, kill: bool) -> None:
        """End the workers."""
        for process in list(self._pool._processes.values()) if kill else ():
            process.kill()
        self._pool.shutdown()


class LokyPool:
    """loky's pool. Its workers are slow to start, so they wait a while for more work.

    They are ours alone: loky's reusable executor is also joblib's, which sets it up otherwise.
    """

    _idle: list["LokyPool"] = []

    def __init__(self, size: int) -> None:
        self._size, self._setting, self._imports = size, _setting(), _imports()
        self._owner = os.getpid()
        self._pool = loky().ProcessPoolExecutor(size, timeout=_IDLE_SECONDS, env=_NO_LEAK_CHECK)

    @classmethod
    def get(cls, size: int) -> "LokyPool":
        """Return the idle pool if it is as good as a new one, or else a new one."""
        pool = cls._take()
        if pool is not None:
            imports = _imports()
            reloaded = (n for n, spec in pool._imports.items() if imports.get(n) is not spec)
            is_stale = pool._setting != _setting() or any(map(is_library, reloaded))
            if pool._size >= size and not is_stale:
                with contextlib.suppress(BrokenProcessPool):  # Ctrl-C ends idle workers
                    pool.submit(int).result()
                    pool._imports = imports
                    return pool
            pool.close(kill=True)
        return cls(size)

    @classmethod
    def dismiss(cls) -> None:
        """End the idle workers."""
        while (pool := cls._take()) is not None:
            pool._pool.shutdown()

    @classmethod
    def _take(cls) -> "LokyPool | None":
        try:
            pool = cls._idle.pop()
        except IndexError:
            return None
        return pool if pool._owner == os.getpid() else None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a call."""
        future: Future[Any] = self._pool.submit(function, *arguments)
        return future

    def close(self, kill: bool) -> None:
        """End the workers, or leave them idle."""
        if kill or multiprocessing.parent_process() is not None:  # a worker's exit would wait
            self._pool.shutdown(kill_workers=kill)
        else:
            self._idle.append(self)


def _setting() -> tuple[Any, ...]:
    """Return what a worker takes over when it starts, such as the limits on threads."""
    return dict(os.environ), os.getcwd(), list(sys.path)


def _imports() -> dict[str, Any]:
    """Return for each module an object that reloading replaces."""
    return {name: namespace(m).get("__spec__") for name, m in sys.modules.copy().items()}


def can_fork() -> bool:
    """Tell whether a forked copy of this process is sure to work.

    A copy has none of the other threads, and would wait for ever for their work or their locks.
    """
    if sys.platform != "linux":
        return False
    LokyPool.dismiss()
    # tqdm leaves a thread that sleeps, and workers draw no bar.
    threads = [t for t in threading.enumerate() if not type(t).__module__.startswith("tqdm.")]
    if len(threads) > 1:
        return False
    try:
        if names := _native_threads():
            # OpenBLAS's threads have no name of their own, and it ends them before any fork.
            if names != {Path("/proc/thread-self/comm").read_text()}:
                return False
            _fork_once()
        for _ in range(50):  # a thread that has ended is listed a little longer
            if not _native_threads():
                return True
            time.sleep(0.002)
    except OSError:
        pass
    return False


def _native_threads() -> set[str]:
    """Return the names of the threads that are not Python's, but for jemalloc's, which is safe."""
    known, names = {str(thread.native_id) for thread in threading.enumerate()}, set()
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if task.name not in known:
                names.add((task / "comm").read_text())
    return {name for name in names if not name.startswith("jemalloc")}


def _fork_once() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        child = os.fork()
    if child == 0:
        os._exit(0)
    os.waitpid(child, 0)
