"""Feed an algorithm one observation, one array or one iterable at a time.

The numbers after ``t`` observations depend on those observations and the seed alone. Two things
would break that if they were decided from whatever chunk came first: a start guessed from the
data, and the choice of ``backend="auto"``. So the shell holds a bounded opening stretch, and
replays it once the guess can be made (``opening.py``), and again if the stream grows long enough
to compile.
"""

import contextlib
import functools
import math
from collections.abc import Mapping
from time import perf_counter
from typing import Any, Literal

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Seed
from thetastream.backend.selection import check_backend
from thetastream.data.batch import Batch, join
from thetastream.errors import FilterError, NotEnoughDataError, warn
from thetastream.models.base import Model, check_is_model
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.seeding import check_seed, seed_sequence
from thetastream.streaming.algorithm import Outcome, R
from thetastream.streaming.checkpoint.saving import Saveable
from thetastream.streaming.iterables import read_iterable
from thetastream.streaming.opening import LONGEST_WAIT, Replay
from thetastream.streaming.position import (
    Position,
    from_contents,
    to_contents,
    with_failed_row_missing,
)
from thetastream.streaming.progress import Progress
from thetastream.streaming.reader import REVIEWED_ROWS, is_array, read, read_one, review
from thetastream.streaming.readings import Readings
from thetastream.streaming.results import with_vectors
from thetastream.streaming.run import Run, Snapshot
from thetastream.streaming.update_buffer import UpdateBuffer, is_plain

MaxRows = int | Literal["auto"] | None

DEFAULT_MAX_ROWS = 10_000


ONE_OBSERVATION = """
Parameters
----------
y
    A number, a vector ``(m,)``, or NaN if the observation is missing. The components of a mapping
    or a Series are matched by name.
time
    Its time. Give one with every observation of a stream, or with none.
covariates
    Its covariates, a number, ``(k,)``, a mapping, a Series or an ``Interpolated`` table.
"""


class Stream(Readings[R], Saveable):
    """The base of every online filter and estimator.

    Attributes
    ----------
    progress : bool
        Set it to False for no progress bar. One is shown only in a terminal or notebook.
    """

    progress = True
    _buffer: UpdateBuffer | None = None
    _n_plain: int | None = None  # if the last update could be buffered, the last buffer's count

    def __init__(self, model: Model, *, seed: Seed, backend: Backend, max_rows: MaxRows) -> None:
        self.model = check_is_model(model)
        self.seed = check_seed(seed)
        self.backend = check_backend(backend)
        self.max_rows = max_rows
        if max_rows is not None:
            given = DEFAULT_MAX_ROWS if max_rows == "auto" else max_rows
            max_rows = whole_number("max_rows", given, 2)
        self._max_rows: int | None = max_rows
        self._space = ParameterSpace(model)
        self._position = Position()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} for {self.model!r} after {self.n_observations} observations>"
        )

    @property
    def n_observations(self) -> int:
        """How many observations have been taken in, missing ones included."""
        buffer = self._buffer
        return self._settled.cursor.n_rows if buffer is None else buffer.first + buffer.count

    @documented(ONE_OBSERVATION)
    def update(self, y: Any, *, time: Any = None, covariates: Any = None) -> None:
        """Take in one observation."""
        buffer, is_alone = self._buffer, time is None and covariates is None
        if buffer is not None and is_alone and buffer.add(y):
            # Checking for warnings costs as much as a small step, so it is done every 32 updates.
            if (
                not buffer.count % 32
                and not self._settled.warned
                and self._settled.run is not None
                and any(self._warnings(buffer.run.state))
            ):
                self._report(buffer.run)
            if self._autosave is not None:
                self._save_if_due()
            return
        batch = read_one(self.model, y, time, covariates, self._position.cursor, self._use())
        self._take(batch, self._max_rows)
        if is_alone and batch.times is None and is_plain(y):
            self._n_plain = 0 if buffer is None else buffer.count
            self._open_buffer(self._position.run, math.inf)

    @documented()
    def extend(self, y: Any, *, times: Any = None, covariates: Any = None) -> None:
        """Continue the stream with an array, a Series or any iterable.

        An array that is refused changes nothing. An iterable cannot be rewound, so all before its
        bad value is kept. After any error or Ctrl-C, ``n_observations`` says where the stream is.
        """
        self._feed(y, times, covariates, self._max_rows)

    def result(self) -> R:
        """Return the result so far. The stream can go on."""
        run, outcome = self._outcome()
        self._report(run, final=True)
        return with_vectors(self._result(outcome), self._space)

    def _outcome(self) -> tuple[Run, Outcome]:
        """Return the run that a result describes, and what the result is made from."""
        cursor, run = self._position.cursor, self._current_run()
        return run, Outcome(run.state, *run.trace.table(), cursor, run.backend)

    def __getstate__(self) -> dict[str, Any]:
        position = self._position
        return {**super().__getstate__(), "_settled": position}

    @property
    def _position(self) -> Position:
        """Where the stream stands, with any buffered updates flushed."""
        buffer = self._buffer
        if buffer is not None:
            if buffer.count and self._settled.cursor.n_rows == buffer.first:
                self._settled = self._settled.after(buffer.flush(self._max_rows))
            self._buffer = None
        return self._settled

    @_position.setter
    def _position(self, position: Position) -> None:
        self._settled, self._buffer, self._n_plain = position, None, None

    def _open_buffer(self, run: Run | None, room: float) -> None:
        """Let the next updates go straight to a run, up to where the shell must act."""
        cursor, _, held, unreviewed = self._settled[:4]
        if run is None or self._n_plain is None:
            return
        if held is not None and cursor.n_rows <= run.short_rows:
            room = min(room, run.short_rows - cursor.n_rows)
        if unreviewed:
            room = min(room, REVIEWED_ROWS - cursor.n_rows - 1)
        # A user's schedule may have no values that far ahead; then updates stay unbuffered.
        with contextlib.suppress(LookupError, ValueError):
            if room >= 1:
                self._buffer = UpdateBuffer(run, cursor.shape or (), self._n_plain, room)

    def _latest_row(self) -> Array:
        """Return the trace's latest row, cheaply enough to be read after every update."""
        buffer = self._buffer
        if buffer is not None and buffer.count:
            return np.asarray(buffer.rows[buffer.count - 1])
        return self._current_run().trace.latest

    def _contents(self) -> dict[str, Any]:
        return to_contents(self._position)

    def _resume(self, contents: Mapping[str, Any]) -> None:
        self._position, self._draft = from_contents(contents, self), None

    def _some_data(self) -> Batch | None:
        run, held = self._position[1:3]
        return run.opening if run is not None else join(held) if held else None

    def _current_kernel(self, start: bool = False) -> Kernel | None:
        run = self._current_run() if start else self._position.run
        return None if run is None else self._kernel(run.opening, run.state)

    def _work_done(self) -> int:
        return self.n_observations

    def _start_afresh(self, y: Any, times: Any, covariates: Any, max_rows: int | None) -> R:
        """Forget the stream so far, unless ``y`` is refused, and return the result for ``y``."""
        earlier, in_memory = self._position, is_array(y)
        self._space, self._position, self._draft = ParameterSpace(self.model), Position(), None
        try:
            self._feed(y, times, covariates, max_rows)
            return self.result()
        except Exception:
            if in_memory or not self.n_observations:
                self._position, self._draft = earlier, None
            raise

    def _current_run(self) -> Run:
        """Return the run; while the opening is incomplete, a draft over what there is."""
        if self._buffer is not None:
            return self._buffer.run
        cursor, run, held = self._settled[:3]
        if run is not None:
            return run
        if not held:
            raise NotEnoughDataError(f"{type(self).__name__} has no result: the data are empty.")
        replay = self._replay(cursor.n_rows, self._max_rows)
        earlier, self._draft = self._draft, None
        draft = self._draft = replay.draft(held, cursor.n_observed, earlier)
        room = min(draft.until - cursor.n_observed, LONGEST_WAIT - cursor.n_rows) - 1
        self._open_buffer(draft.run, room)
        return draft.run or replay.final(join(held), draft)

    def _replay(self, horizon: int, max_rows: int | None, coming: Batch | None = None) -> Replay:
        entropy = self._settled.entropy or seed_sequence(self.seed)
        self._settled = self._settled._replace(entropy=entropy)
        stages = self._stages() if self._settled.has_stages else ()
        return Replay(self, stages, entropy, horizon, max_rows, coming)

    def _feed(self, y: Any, times: Any, covariates: Any, max_rows: int | None) -> None:
        cursor = self._position.cursor
        try:
            with Progress(type(self).__name__, None, self.progress) as bar:
                if is_array(y):
                    batch = read(self.model, y, times, covariates, cursor, self._use())
                    bar.total = batch.size
                    self._take(batch, max_rows, bar)
                else:
                    take = functools.partial(self._take_drawn, max_rows=max_rows, bar=bar)
                    read_iterable(self.model, y, times, covariates, cursor, self._use(), take)
        except BaseException as error:
            if isinstance(error, FilterError | KeyboardInterrupt) or not is_array(y):
                error.add_note(
                    f"{type(self).__name__} stands after {self.n_observations} observations, "
                    "and can go on from there."
                )
            raise

    def _take_drawn(self, batch: Batch, max_rows: int | None, bar: Progress) -> None:
        """Take in rows that the user cannot get again; an error carries those that are left."""
        first = self.n_observations
        try:
            try:
                self._take(batch, max_rows, bar)
            except FilterError as error:
                if error.step is not None and error.step > first:
                    self._take(batch.rows(0, error.step - first), max_rows)
                raise
        except BaseException as error:
            left = batch.y[self.n_observations - first :]
            error.unprocessed = left  # type: ignore[attr-defined]
            error.add_note(f"error.unprocessed holds {len(left)} values drawn but not taken in.")
            raise

    def _take(self, batch: Batch, max_rows: int | None, bar: Progress | None = None) -> None:
        """Take in a checked batch. An error undoes all of it, and Ctrl-C only the latest rows."""
        horizon = self.n_observations + batch.size
        mark = before = self._mark()
        try:
            done, marked = 0, perf_counter()
            while done < batch.size:
                run = self._position.run
                if done and perf_counter() - marked >= (run.mark_seconds if run else 0.0):
                    mark, marked = self._mark(), perf_counter()
                chunk = batch.rows(done, done + self._chunk_size())
                self._advance(chunk, batch, horizon, max_rows)
                done += chunk.size
                if bar is not None:
                    bar.advance(chunk.size)
                self._save_if_due()
        except BaseException as error:
            self._position, snapshot = before if isinstance(error, Exception) else mark
            self._draft = None
            if self._position.run is not None and snapshot is not None:
                self._position.run.restore(snapshot)
            elif isinstance(error, FilterError):
                self._position = with_failed_row_missing(self._position, error)
            raise
        self._report(self._position.run)

    def _mark(self) -> tuple[Position, Snapshot | None]:
        run = self._position.run
        return self._position, None if run is None else run.snapshot()

    def _chunk_size(self) -> int:
        cursor, run = self._position[:2]
        return max(1, self._opening_size - cursor.n_observed) if run is None else run.chunk_size

    def _advance(self, chunk: Batch, batch: Batch, horizon: int, max_rows: int | None) -> None:
        """Take in one chunk of a batch, in a stream that is known to reach ``horizon`` rows."""
        position = self._position.after(chunk)
        cursor, run, held = position[:3]
        if run is not None and (held is None or horizon <= run.short_rows):
            run.take(chunk, max_rows)
        elif held and (cursor.n_observed >= self._opening_size or cursor.n_rows >= LONGEST_WAIT):
            replay = self._replay(horizon, max_rows, batch)
            run, self._draft = replay.final(join(held), self._draft), None
            held = held if horizon <= run.short_rows else None
            position = position._replace(run=run, held=held, entropy=replay.entropy)
        self._position = position

    def _report(self, run: Run | None, final: bool = False) -> None:
        """Issue the warnings that this stream has not issued yet."""
        due = [] if run is None else list(self._warnings(run.state))
        unreviewed, enough = self._position.unreviewed, self.n_observations >= REVIEWED_ROWS
        if unreviewed and (final or enough):
            if caution := review(self.model, np.concatenate(unreviewed)):
                due.append(("review", caution))
            self._position = self._position._replace(unreviewed=None if enough else unreviewed)
        for key, warning in due:
            if key not in self._position.warned:
                self._position = self._position._replace(warned=self._position.warned | {key})
                warn(warning)
