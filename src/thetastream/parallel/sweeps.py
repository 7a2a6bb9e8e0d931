"""Share out an estimator's independent filters over its series: chains, or replicates."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from thetastream._types import Backend, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.models.base import Model
from thetastream.parallel.units import map_units
from thetastream.parallel.workers import Workers
from thetastream.streaming.algorithm import R
from thetastream.streaming.passes import MultiPass, Sweep

C = TypeVar("C")
T = TypeVar("T")


class Streams:
    """Generators that depend on a label, and not on who else draws or in what order.

    They follow from where ``rng`` stands. If it is ``shared``, as in the runs of checkpoints up to
    format version 6, each of them is ``rng`` itself, and its users must take turns.
    """

    def __init__(self, rng: Rng, shared: bool) -> None:
        self.shared = rng if shared else None
        self._entropy = rng.bit_generator.state["state"]["state"].tolist()

    def __call__(self, *label: int) -> Rng:
        if self.shared is not None:
            return self.shared
        seed = np.random.SeedSequence(self._entropy, spawn_key=label)
        return np.random.Generator(np.random.SFC64(seed))


class SharedPasses(MultiPass[R]):
    """The base of estimators whose independent filters can run on ``n_jobs`` or an ``executor``."""

    _workers = Workers()

    def __init__(
        self,
        model: Model,
        *,
        n_iterations: int,
        seed: Seed,
        backend: Backend,
        n_jobs: int,
        executor: Executor | None,
    ) -> None:
        super().__init__(model, n_iterations=n_iterations, seed=seed, backend=backend)
        self._workers = Workers(n_jobs, executor)

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot be sent to a worker, which has no use for it.
        (args, kwargs), workers = self._arguments, Workers(self._workers.n_jobs)
        kept = {k: v for k, v in kwargs.items() if v is None or v is not self._workers.executor}
        return {**super().__getstate__(), "_workers": workers, "_arguments": (args, kept)}

    def _stored_arguments(self) -> dict[str, Any]:
        executor = self._workers.executor
        return {k: None if v is executor else v for k, v in super()._stored_arguments().items()}

    def _is_parallel(self) -> bool:
        return self._workers != Workers() and not self._current().shares_stream

    def _streams(self, rng: Rng) -> Streams:
        return Streams(rng, self._current().shares_stream)

    def _map(self, function: Callable[[C, Sweep], T], cases: Sequence[C], sweep: Sweep) -> list[T]:
        """Return ``function(case, sweep)`` for each case."""
        if not self._is_parallel():
            return _each(function, sweep, cases)
        backend = self._current().backend if sweep.backend == "auto" else sweep.backend
        if backend != "numba" or self._workers.executor is not None:
            task = functools.partial(self._elsewhere, function, sweep.data, backend)
            return map_units(task, cases, self._workers)
        # Compiled code lets go of Python's lock, and a thread has nothing to import or to load.
        threads = ThreadPoolExecutor(self._workers.n_jobs)
        try:
            task = functools.partial(_each, function, sweep)
            results = map_units(task, cases, Workers(executor=threads))
        except BaseException:
            threads.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C is heard at once
            raise
        threads.shutdown()
        return results

    def _elsewhere(
        self, function: Callable[[C, Sweep], T], data: Batch, backend: Backend, cases: Sequence[C]
    ) -> list[T]:
        return _each(function, Sweep(self.model, data, self._kernel(), backend, "", np.inf), cases)


def _each(function: Callable[[C, Sweep], T], sweep: Sweep, cases: Sequence[C]) -> list[T]:
    return [function(case, sweep) for case in cases]
