"""The shell of estimators that pass over one series many times."""

import copy
import time
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Generic, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Backend, Kernel, Rng, Seed
from thetastream.backend.executable import Executable
from thetastream.backend.selection import check_backend
from thetastream.data.batch import Batch, join
from thetastream.errors import FilterError, NotEnoughDataError, warn
from thetastream.models.base import Model, check_is_model
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.seeding import check_seed, generator
from thetastream.streaming.algorithm import R
from thetastream.streaming.checkpoint.saving import Saveable, rebuilt_state, state_contents
from thetastream.streaming.loop import OK, new_chunk, next_size, time_loop
from thetastream.streaming.progress import Progress, pulse
from thetastream.streaming.reader import read, review
from thetastream.streaming.results import with_vectors


class PassState(NamedTuple):
    """All that is kept between passes. One assignment replaces it, so Ctrl-C leaves it whole."""

    data: Batch
    state: Any  # a tree of arrays, whose shapes may change from pass to pass
    rng_state: Any  # of an SFC64 bit generator
    n_passes: int
    n_planned: int
    backend: Backend  # what ran; "auto" before anything has
    warned: frozenset[str] = frozenset()
    shares_stream: bool = False  # whether filters that are independent draw from one generator

    def rng(self) -> Rng:
        """Return a new generator that stands where the last whole pass left off."""
        rng = generator(0)
        rng.bit_generator.state = self.rng_state
        return rng


class Sweep:
    """Drive ``advance(work, y, step, rng, row)`` over a whole series, in short chunks."""

    def __init__(
        self, model: Model, data: Batch, advance: Kernel, backend: Backend, label: str, cost: float
    ) -> None:
        self.model, self.data, self._backend = model, data, backend
        self._advance, self._job = advance, (backend, label, cost, model, data)
        self._chunk = new_chunk(data, 0, np.nan, model.uneven_times, 0)
        self._loops: list[Executable] = []  # one, from the first call of this or a sweep ``over``
        self._stride = 4

    @property
    def backend(self) -> Backend:
        """What has run, or before that what was asked for."""
        return self._loops[0].backend if self._loops else self._backend

    def over(self, data: Batch) -> "Sweep":
        """Return the same loop over another series with the same columns."""
        other = copy.copy(self)
        other.data, other._chunk = data, new_chunk(data, 0, np.nan, self.model.uneven_times, 0)
        return other

    def __call__(self, work: Any, rng: Rng) -> tuple[int, int]:
        """Return how many steps succeeded, and the status of the last one tried."""
        arguments, done = (work, rng, self._chunk), 0
        if not self._loops:
            self._loops.append(time_loop(self._advance, arguments, *self._job))
        while (start := done) < self.data.size:
            began = time.perf_counter()
            done, status = self._loops[0](
                *arguments, 0, start, min(start + self._stride, self.data.size)
            )
            if status != OK:
                return done, status
            pulse()
            self._stride = next_size(done - start, time.perf_counter() - began)
        return done, OK


class MultiPass(Saveable, Generic[R]):
    """The base of estimators that keep their data and improve an estimate pass by pass."""

    progress = True

    def __init__(self, model: Model, *, n_iterations: int, seed: Seed, backend: Backend) -> None:
        self.model = check_is_model(model)
        self.n_iterations = whole_number("n_iterations", n_iterations)
        self.seed = check_seed(seed)
        self.backend = check_backend(backend)
        self._space = ParameterSpace(model)
        self._pass_state: PassState | None = None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.model!r} after {self.n_passes} passes>"

    @property
    def n_passes(self) -> int:
        """How many whole passes have been made."""
        return 0 if self._pass_state is None else self._pass_state.n_passes

    @documented()
    def fit(self, y: Any, *, times: Any = None, covariates: Any = None) -> R:
        """Start afresh, make ``n_iterations`` passes over ``y`` and return the result.

        Data that are refused change nothing. After a failed pass or Ctrl-C, the whole passes are
        kept: ``result`` reports them and ``resume`` goes on.
        """
        data, rng = join([read(self.model, y, times, covariates)]), generator(self.seed)
        self._space = ParameterSpace(self.model)
        state = self._init(data, rng)
        if warning := review(self.model, data.y):
            warn(warning)
        return self._make_passes(data, state, rng)

    def _make_passes(self, data: Batch, state: Any, rng: Rng) -> R:
        self._pass_state = PassState(
            data, state, rng.bit_generator.state, 0, self.n_iterations, "auto"
        )
        return self.resume()

    def resume(self, n_iterations: int | None = None) -> R:
        """Make ``n_iterations`` more passes, or those that an unfinished run still lacks.

        The numbers are those of one longer run.

        Parameters
        ----------
        n_iterations
            How many passes to add. None finishes those that were planned.
        """
        current = self._current()
        if n_iterations is not None:
            more = whole_number("n_iterations", n_iterations)
            self._pass_state = current = current._replace(n_planned=current.n_passes + more)
        sweep = self._sweep(current.data, current.n_planned, current.backend)
        try:
            with Progress(
                type(self).__name__, current.n_planned - current.n_passes, self.progress
            ) as bar:
                while self.n_passes < current.n_planned:
                    before = self.n_passes
                    self._advance(sweep)
                    self._save_if_due()
                    bar.advance(self.n_passes - before)
            return self._conclude(sweep)
        except (FilterError, KeyboardInterrupt) as error:
            error.add_note(
                f"{type(self).__name__} keeps the {self.n_passes} passes that it finished: "
                "result() reports them, and resume() goes on."
            )
            raise

    def result(self) -> R:
        """Return the result of the passes so far. The run can go on."""
        current = self._current()
        if not current.n_passes:
            raise NotEnoughDataError(f"{type(self).__name__} has not finished a pass.")
        return self._conclude(self._sweep(current.data, current.n_planned, current.backend))

    def _contents(self) -> dict[str, Any]:
        current = self._pass_state
        if current is None:
            return {}
        state = state_contents(current.state)
        return {**current._asdict(), "data": current.data._asdict(), "state": state}

    def _resume(self, contents: Mapping[str, Any]) -> None:
        if contents:
            data = Batch(**contents["data"])
            state = rebuilt_state(self._init(data, generator(0)), contents["state"])
            self._pass_state = PassState(**{**contents, "data": data, "state": state})

    def _some_data(self) -> Batch | None:
        return None if self._pass_state is None else self._pass_state.data

    def _current_kernel(self, start: bool = False) -> Kernel | None:
        return None if self._pass_state is None else self._kernel()

    def _work_done(self) -> int:
        return self.n_passes

    def _current(self) -> PassState:
        if self._pass_state is None:
            raise NotEnoughDataError(f"{type(self).__name__} has no data yet. Call fit(y) first.")
        return self._pass_state

    def _sweep(self, data: Batch, n_passes: int, ran: Backend = "auto") -> Sweep:
        """Return the loop for a job of ``n_passes``. One that has been compiled stays compiled."""
        label = f"{type(self).__name__} for {type(self.model).__name__}"
        cost = np.inf if ran == "numba" else data.size * self._numpy_seconds(n_passes)
        return Sweep(
            self.model, data, self._kernel(), self.backend, label, cost / self._kernel_size()
        )

    def _advance(self, sweep: Sweep) -> None:
        current = self._current()
        rng, number = current.rng(), current.n_passes + 1
        try:
            state, number = self._stretch(current.state, number, sweep, rng)
        except FilterError:
            # Otherwise another try would draw the same numbers, and fail in the same way.
            rng.random()
            self._pass_state = current._replace(rng_state=rng.bit_generator.state)
            raise
        self._pass_state = current._replace(
            state=state, rng_state=rng.bit_generator.state, n_passes=number, backend=sweep.backend
        )

    def _conclude(self, sweep: Sweep) -> R:
        current = self._current()
        for key, warning in self._warnings(current.state):
            if key not in current.warned:
                self._pass_state = current = current._replace(warned=current.warned | {key})
                warn(warning)
        return self._reported(current, sweep)

    def _reported(self, current: PassState, sweep: Sweep) -> R:
        return with_vectors(self._result(current, sweep), self._space)

    @abstractmethod
    def _init(self, data: Batch, rng: Rng) -> Any:
        """Check the data, which may be empty, and return the state before the first pass."""

    @abstractmethod
    def _kernel(self) -> Kernel:
        """Return the step that a ``Sweep`` drives."""

    @abstractmethod
    def _pass(self, state: Any, number: int, sweep: Sweep, rng: Rng) -> Any:
        """Return a new state after pass ``number``, from 1, and leave ``state`` as it was."""

    @abstractmethod
    def _result(self, current: PassState, sweep: Sweep) -> R:
        """Return the result, sharing no memory with the state."""

    def _stretch(self, state: Any, first: int, sweep: Sweep, rng: Rng) -> tuple[Any, int]:
        """Make one or more of the planned passes. Return the state, and the last one's number."""
        return self._pass(self._prepare(state, first, sweep), first, sweep, rng), first

    def _prepare(self, state: Any, number: int, sweep: Sweep) -> Any:
        """Return the state that pass ``number`` starts from, after any checks or rescaling."""
        return state

    def _numpy_seconds(self, n_passes: int) -> float:
        """Return a rough cost on NumPy of that many passes over one row, for ``backend="auto"``."""
        return 1e-4 * n_passes

    def _kernel_size(self) -> float:
        """Return how long the kernel takes to compile, beside a usual one such as online EM's."""
        return 1.0

    def _warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        """Yield the warnings that the state calls for. Each key is issued once in a run."""
        return ()
