"""Start a run from the rows that a stream has held, and keep a draft of it until then.

A method may want to see an opening stretch before it starts, to guess or fit its parameters. A
reader does not wait for that. A *draft* run starts anew at each of the method's stages, from the
rows so far, and takes plain steps between them. The stages grow geometrically, so a row costs the
same on average. A draft is a function of the rows and the seed, made only when it is wanted, and
is never saved.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream.data.batch import Batch, join
from thetastream.errors import CompilationError
from thetastream.numerics.seeding import generator
from thetastream.streaming.algorithm import Algorithm
from thetastream.streaming.run import Run

LONGEST_WAIT = 100_000  # rows, however many of them are missing


class Draft(NamedTuple):
    """A run that stands in while the opening is incomplete."""

    run: Run | None  # None if it has failed since the last stage
    until: float  # the number of observed rows at the next stage
    horizon: int  # for which its back end was chosen


@dataclass(frozen=True)
class Replay:
    """The making of runs from held rows, in a stream that is known to reach ``horizon`` rows."""

    algorithm: Algorithm[Any]
    stages: Sequence[int]
    entropy: np.random.SeedSequence
    horizon: int
    max_rows: int | None
    coming: Batch | None = None  # may show the compiler more rows than are held

    def draft(self, held: Sequence[Batch], n_observed: int, earlier: Draft | None) -> Draft:
        """Return the draft after the ``held`` rows. An ``earlier`` one is used up."""
        reached = [size for size in self.stages if size <= n_observed]
        fresh = max((size for size in reached if size <= self.algorithm._kept_from), default=0)
        if earlier is None or earlier.until <= fresh or not self._suits(earlier):
            earlier = Draft(None, fresh, self.horizon)
        run = earlier.run
        if due := [size for size in reached if size >= earlier.until]:
            held = (data := join(held),)
            for size in due:
                rows = _through(data, size)
                run = self._continued(run, (rows,))
                run = _unless_failing(self._started, rows, run, False) or run
        until = min(
            (s for s in self.stages if s > n_observed), default=self.algorithm._opening_size
        )
        return Draft(self._continued(run, held), until, self.horizon)

    def final(self, data: Batch, draft: Draft | None = None) -> Run:
        """Return the run that starts from the whole opening, or all there is, after ``data``."""
        opening, earlier = _through(data, self.algorithm._opening_size), None
        if self.stages and self.algorithm._kept_from < math.inf:
            earlier = self.draft((opening,), int(opening.observed().sum()), draft).run
        run = self._started(opening, earlier, True, data)
        run.take(data.rows(opening.size), self.max_rows)
        return run

    def _suits(self, draft: Draft) -> bool:
        """Tell whether a draft ran on the back end that would be chosen now."""
        run = draft.run
        return run is None or (self.horizon <= run.short_rows) == (draft.horizon <= run.short_rows)

    def _started(
        self, rows: Batch, earlier: Run | None, is_final: bool, data: Batch | None = None
    ) -> Run:
        """Start a run and bring it to the end of ``rows``. It keeps an ``earlier`` run's record."""
        algorithm, opening, rng = self.algorithm, join([rows]), generator(self.entropy)
        state = algorithm._restart(opening, rng, earlier and earlier.state, is_final)
        run, data = Run(algorithm, opening, rng, state), data or opening
        run.check_gaps(data)
        if earlier is None or not run.share_loop(earlier):
            is_longer = self.coming is not None and self.coming.size >= data.size
            run.choose_backend(algorithm.backend, self.horizon, self.coming if is_longer else data)
        run.take(opening, self.max_rows)
        if earlier is not None:
            algorithm._inherit(run.state, earlier.state)
            run.trace = earlier.trace.ending_with(run.trace.latest)
        return run

    def _continued(self, run: Run | None, held: Sequence[Batch]) -> Run | None:
        """Return a run after those of the ``held`` rows that it lacks, or None if it fails."""

        def go_on(run: Run) -> Run:
            n_new, parts = sum(len(batch.y) for batch in held) - run.trace.n_seen, []
            for batch in reversed(held):
                if n_new <= 0:
                    break
                parts.append(batch.rows(max(batch.size - n_new, 0)))
                n_new -= batch.size
            if parts:
                run.take(parts[0] if len(parts) == 1 else join(parts[::-1]), self.max_rows)
            return run

        return run and _unless_failing(go_on, run)


def _through(data: Batch, n_observed: int) -> Batch:
    """Return the rows up to the one that brings this many observed ones, and at least one."""
    end = int(np.searchsorted(np.cumsum(data.observed()), n_observed)) + 1
    return data.rows(0, min(end, LONGEST_WAIT))


def _unless_failing(make: Callable[..., Run], *arguments: Any) -> Run | None:
    """Return a draft run, or None. A few rows may defeat a model that the whole opening suits.

    A fault that is not of this kind comes again when the run starts from all the rows.
    """
    try:
        return make(*arguments)
    except CompilationError:
        raise
    except Exception:
        return None
