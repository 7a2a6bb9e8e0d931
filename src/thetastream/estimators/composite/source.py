"""Statistics from blocks or pairs, each conditioned on its own observations alone."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.data.batch import Batch
from thetastream.errors import ModelError, ParticleWarning
from thetastream.estimators.composite.invariance import DEFAULT_Z, starts_invariant
from thetastream.estimators.composite.segments.exact import Exact
from thetastream.estimators.composite.segments.smoother import NO_DENSITY, Smoother
from thetastream.estimators.composite.segments.window import Segment, Splitting, Window, cut, push
from thetastream.estimators.em.parts import READY, Source
from thetastream.models.matrices import initial_law
from thetastream.models.probing import Probe
from thetastream.models.protocols import IsLinearGaussian, Step, function, has
from thetastream.models.statistics import Layout
from thetastream.models.varying import first_system_of
from thetastream.numerics.arrays import is_missing
from thetastream.numerics.state import Record, record
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY, check_memory


class SegmentsState(NamedTuple):
    window: Window
    smoother: Any
    reference: Any  # the exact smoother's state, for the ratio correction
    trial_state: Array  # one state, under which each observation is tried as it arrives
    scalars: Record


class Segments(Source):
    """After every ``n_blocks`` ends of segments, the mean of those segments' statistics.

    ``z=None`` is 0 if the segments start from the invariant law, and ``DEFAULT_Z`` if not.
    """

    functions = ("sample_transition", "log_observation")

    def __init__(
        self,
        splitting: Splitting,
        smoother: Smoother,
        z: int | None = 0,
        n_blocks: int = 1,
        ratio_correction: bool = False,
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        self.splitting, self.smoother, self.model = splitting, smoother, smoother.model
        self.z = None if z is None else whole_number("z", z, 0)
        self.n_blocks = whole_number("blocks_per_update", n_blocks)
        self.max_memory = real_number("max_memory", max_memory, 0.0, ends="(]")
        self.has_initial_term = smoother.initial_law is None
        self.reference = None
        if ratio_correction:
            if isinstance(smoother, Exact):
                raise ValueError(
                    "ratio_correction removes a Monte Carlo bias, and the exact E-step has none. "
                    'Leave it out, or pass e_step="importance" or "smc".'
                )
            reason = "It divides by each segment's exact density; without that it is inconsistent."
            self.reference = Exact(self.model, smoother.initial_law, "ratio_correction", reason)
        self._check_memory(self.z or 0, 1, 1)

    def _check_memory(self, z: int, width: int, d: int) -> None:
        n_rows = self.splitting.n_rows(z, self.n_blocks)
        n_values = n_rows * (width + 2.0) + (z + self.splitting.longest) * (width + 4.0 * d * d)
        check_memory(n_values, self.max_memory, f"A window of {n_rows} rows")

    def init(self, probe: Probe, opening: Batch) -> SegmentsState:
        smoother, z = self.smoother, self.z
        if smoother.diffuse:
            self._check_wholly_diffuse(probe.p, probe.step)
        if z is None:
            invariant = self.has_initial_term and (smoother.diffuse or starts_invariant(probe))
            z = 0 if invariant else DEFAULT_Z
        width = opening.y[0].size + opening.covariates[0].size
        self._check_memory(z, width, math.prod(probe.state_shape))
        arguments = (probe.p, opening, z + self.splitting.longest)
        return SegmentsState(
            self.splitting.window(opening, z, self.n_blocks, smoother.diffuse),
            smoother.init(*arguments),
            () if self.reference is None else self.reference.init(*arguments),
            probe.x[..., :1].copy(),
            record(n_skipped=0, first_skipped=-1),
        )

    def _check_wholly_diffuse(self, p: Params, step: Step) -> None:
        if has(self.model, IsLinearGaussian):
            law = initial_law(first_system_of(self.model)(p, step))
            if not law.diffuse.diagonal().all():
                raise ModelError(
                    f"Only some states of {type(self.model).__name__} are diffuse, so its Q has no "
                    "term for the first state of a block or pair. Use ts.filters.Kalman."
                )

    def kernels(self, layout: Layout) -> tuple[Kernel, Kernel]:
        """Return the two halves of ``collect``, for estimators that go over a batch again.

        ``take(state, y, p, step, rng)`` returns ``READY`` if the row completes a batch, and
        ``gather(state, ring, t, p, rng, flat)`` tells whether that batch gave any statistics.
        """
        log_density_of, add_statistics = self.smoother.forward(), self.smoother.backward(layout)
        corrected = self.reference is not None
        exact_log_density = _unused if self.reference is None else self.reference.forward()
        log_observation = function(self.model, "log_observation")

        def take(state: SegmentsState, y: Numeric, p: Params, step: Step, rng: Rng) -> int:
            window = state.window
            complete = push(window, y, step)
            # An impossible value must be refused now: at the end of its block it is too late to
            # take it back. A finite density at one state shows it possible; failing that, filter.
            if not is_missing(y) and not np.isfinite(
                log_observation(y, state.trial_state, p, step)[0]
            ):
                w = window.scalars[0]
                length = min(2, step.t + 1) if w["ends_only"] else step.t % w["stride"] + 1
                n = cut(window, window.y, step.t, length)
                if not np.isfinite(log_density_of(state.smoother, window.segment, n, p, rng)):
                    return NO_DENSITY
            return READY if complete else OK

        def gather(
            state: SegmentsState, ring: Array, t: int, p: Params, rng: Rng, flat: Array
        ) -> bool:
            window, s = state.window, state.scalars[0]
            w, segment = window.scalars[0], window.segment
            share = 1.0 / (w["n_blocks"] * (w["longest"] - w["shortest"] + 1))
            for block in range(w["n_blocks"]):
                end = t - (w["n_blocks"] - 1 - block) * w["stride"]
                for length in range(w["shortest"], min(w["longest"], end + 1) + 1):
                    n = cut(window, ring, end, length)
                    if n == 0:
                        continue
                    log_density, count = log_density_of(state.smoother, segment, n, p, rng), share
                    if not np.isfinite(log_density):
                        s["first_skipped"] = s["first_skipped"] if s["n_skipped"] else end
                        s["n_skipped"] += 1
                        continue
                    if corrected:  # the counts are scaled too, so Λ sees the ratio F / N
                        exact = exact_log_density(state.reference, segment, n, p, rng)
                        count *= np.exp(log_density - exact)
                    add_statistics(state.smoother, segment, n, p, flat, count)
            return bool(flat[2] > 0.0 and w["n_linked"] > 0)

        return take, gather

    def kernel(self, layout: Layout) -> Kernel:
        take, gather = self.kernels(layout)

        def collect(
            state: SegmentsState, y: Numeric, p: Params, step: Step, rng: Rng, flat: Array
        ) -> int:
            status: int = take(state, y, p, step, rng)
            if status == READY and not gather(state, state.window.y, step.t, p, rng, flat):
                return OK
            return status

        return collect

    def numpy_seconds(self, state: SegmentsState) -> float:
        n_states = self.splitting.states_per_row(int(state.window.scalars[0]["z"]))
        return 2e-5 + n_states * self.smoother.numpy_seconds(state.smoother)

    def explain(self, state: SegmentsState, status: int, parameters: str) -> str:
        return self.smoother.explain(state.smoother, parameters)

    def delay(self) -> str:
        splitting = self.splitting
        return (
            f"With {splitting.setting(splitting.longest)}, a statistic takes "
            f"{splitting.stride * self.n_blocks} more rows, and the first needs two observed "
            f"values in one {'pair' if splitting.ends_only else 'block'}"
        )

    def warnings(self, state: SegmentsState) -> Iterable[tuple[str, Warning]]:
        yield from self.smoother.warnings(state.smoother)
        s = state.scalars[0]
        if s["n_skipped"]:
            message = (
                f"{s['n_skipped']} blocks or pairs were impossible and were left out, which biases "
                f"the estimate; the first ended at step {s['first_skipped']}. Look for an outlier "
                "or poor parameters, or use more particles."
            )
            yield "skipped", ParticleWarning(message)


def _unused(state: Any, segment: Segment, n: int, p: Params, rng: Rng) -> float:
    return 0.0
