"""Where a stream stands, and that position as a checkpoint's contents."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream.data.batch import Batch, Cursor, join
from thetastream.data.calendars import ELAPSED
from thetastream.errors import FilterError
from thetastream.numerics.seeding import generator
from thetastream.numerics.state import copied
from thetastream.streaming.algorithm import Algorithm
from thetastream.streaming.checkpoint.saving import fill_state, state_contents
from thetastream.streaming.future import recent_rows
from thetastream.streaming.lookback import Stretch
from thetastream.streaming.reader import REVIEWED_ROWS
from thetastream.streaming.run import Run
from thetastream.streaming.trace import Trace


class Position(NamedTuple):
    """Where a stream stands. One assignment replaces it, so Ctrl-C leaves it whole."""

    cursor: Cursor = Cursor()
    run: Run | None = None
    held: tuple[Batch, ...] | None = ()  # every row so far, while a replay may yet be needed
    unreviewed: Any = ()  # the first observations, until the model has looked at enough of them
    entropy: np.random.SeedSequence | None = None
    warned: frozenset[str] = frozenset()
    recent: Batch | None = None  # the last rows, if they show how to label a forecast
    has_stages: bool = True  # False for a checkpoint from before there were drafts

    def after(self, chunk: Batch) -> "Position":
        """Return the position once it has recorded a chunk, which no run has been given."""
        cursor, _, held, unreviewed = self[:4]
        if cursor.n_rows < REVIEWED_ROWS:
            unreviewed = (*unreviewed, chunk.y[: REVIEWED_ROWS - cursor.n_rows].copy())
        if held is not None:
            held = (*held, join([chunk])) if len(held) < 256 else (join([*held, chunk]),)
        recent = recent_rows(self.recent, chunk)
        return self._replace(
            cursor=cursor.after(chunk), held=held, unreviewed=unreviewed, recent=recent
        )


def with_failed_row_missing(position: Position, error: FilterError) -> Position:
    """Return the position with the held row that a late start failed on marked as missing.

    That row was accepted by an earlier call. Left as it is, it would fail every later one.
    """
    cursor, _, held = position[:3]
    if not held or error.step is None or error.step >= cursor.n_rows:
        return position
    rows = join(held)
    rows.y[error.step] = np.nan
    error.add_note(
        f"Observation {error.step} had been held until the run could start. It now counts as "
        "missing; pass this call's data again."
    )
    return position._replace(cursor=Cursor().after(rows), held=(rows,))


def to_contents(position: Position) -> dict[str, Any]:
    """Return a position as plain values."""
    cursor, run, held = position[:3]
    return {
        **position._asdict(),
        "cursor": cursor._asdict(),
        "held": held and (join(held)._asdict(),),
        "unreviewed": position.unreviewed and (np.concatenate(position.unreviewed),),
        "run": run and _run_contents(run),
        "recent": position.recent and position.recent._asdict(),
    }


def from_contents(contents: Mapping[str, Any], algorithm: Algorithm[Any]) -> Position:
    """Return the position that ``to_contents`` described."""
    held, run = contents["held"], contents["run"]
    return Position(
        _cursor(**contents["cursor"]),
        run and _resumed_run(run, algorithm, contents["entropy"]),
        held and tuple(Batch(**batch) for batch in held),
        contents["unreviewed"],
        contents["entropy"],
        contents["warned"],
        contents["recent"] and Batch(**contents["recent"]),
        contents["has_stages"],
    )


def _cursor(spacing: float = np.nan, **fields: Any) -> Cursor:
    # Format versions 1 and 2 knew one kind of even spacing.
    return Cursor(**fields) if np.isnan(spacing) else Cursor(**fields, calendars={ELAPSED: spacing})


def _run_contents(run: Run) -> dict[str, Any]:
    return {
        "opening": run.opening._asdict(),
        "state": state_contents(run.state),
        "generator": run.rng,
        "backend": run.backend,
        "last_time": run.last_time,
        "stretches": [
            (state_contents(state), first, last_time, [join(rows)._asdict()] if rows else [])
            for state, first, last_time, rows in run.stretches
        ],
        "trace": run.trace._replace(buffer=run.trace.buffer[: run.trace.n_kept])._asdict(),
    }


def _resumed_run(contents: Mapping[str, Any], algorithm: Algorithm[Any], entropy: Any) -> Run:
    opening, rng = Batch(**contents["opening"]), generator(entropy)
    run = Run(algorithm, opening, rng, algorithm._init(opening, rng))
    fill_state(run.state, contents["state"])
    run.rng.bit_generator.state = contents["generator"].bit_generator.state
    run.backend = contents["backend"] if algorithm.backend == "auto" else algorithm.backend
    trace = Trace(**contents["trace"])
    if contents.get("lacks_state"):  # an estimator's rows did not yet end with it
        trace = trace.widened(len(run.trace.latest))
    if trace.buffer.shape != (trace.n_kept, len(run.trace.latest)):
        raise ValueError(f"the trace has shape {trace.buffer.shape}")
    run.trace, run.last_time = trace, contents["last_time"]
    for saved, first, last_time, rows in contents["stretches"]:
        fill_state(state := copied(run.state), saved)
        run.stretches += (Stretch(state, first, last_time, tuple(Batch(**part) for part in rows)),)
    return run
