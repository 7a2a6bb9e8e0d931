"""The sum of the log densities of a series' segments, as a stream."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.filters.base import Filter
from thetastream.filters.segments.smoother import NO_DENSITY, Smoother
from thetastream.filters.segments.window import Splitting, Window, cut, push
from thetastream.models.parameters import format_values
from thetastream.models.protocols import Step
from thetastream.numerics.state import Record, record
from thetastream.streaming.algorithm import R
from thetastream.streaming.loop import OK
from thetastream.streaming.stream import MaxRows


class LikelihoodState(NamedTuple):
    theta: Array
    constants: Array
    window: Window
    smoother: Any
    scalars: Record


class SegmentLikelihood(Filter[R]):
    """A filter whose rows begin with the log density of the segments that end there."""

    def __init__(
        self,
        smoother: Smoother,
        params: Mapping[str, float],
        splitting: Splitting,
        z: int,
        *,
        allow_impossible: bool = False,
        seed: Seed,
        backend: Backend,
        max_rows: MaxRows = 2,
    ) -> None:
        super().__init__(smoother.model, params, seed=seed, backend=backend, max_rows=max_rows)
        self._smoother, self._splitting, self._z = smoother, splitting, whole_number("z", z, 0)
        self._allow_impossible = bool(allow_impossible)

    def _init(self, opening: Batch, rng: Rng) -> LikelihoodState:
        p, n_states = self._space.named(self._theta), self._z + self._splitting.longest
        smoother = self._smoother.init(p, opening, n_states)
        return LikelihoodState(
            self._theta.copy(),
            self._space.constants.copy(),
            self._splitting.window(opening, self._z, 1, self._smoother.diffuse),
            smoother,
            record(loglik=0.0, allow_impossible=self._allow_impossible),
        )

    def _kernel(self, opening: Batch, state: LikelihoodState) -> Kernel:
        weigh, unpack = self._smoother.forward(), self._space.unpack

        def advance(state: LikelihoodState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            window, s, term = state.window, state.scalars[0], 0.0
            if push(window, y, step):
                p, w = unpack(state.theta, state.constants), window.scalars[0]
                for length in range(w["shortest"], min(w["longest"], step.t + 1) + 1):
                    n = cut(window, window.y, step.t, length)
                    if n > 0:
                        term += weigh(state.smoother, window.segment, n, p, rng)
            row[0] = term if np.isfinite(term) else -np.inf
            s["loglik"] += row[0]
            return OK if np.isfinite(term) or s["allow_impossible"] else NO_DENSITY

        return advance

    def _row_width(self, state: LikelihoodState) -> int:
        return 1

    def _numpy_seconds(self, state: LikelihoodState) -> float:
        n_states = self._splitting.states_per_row(self._z)
        return 0.4 * n_states * self._smoother.numpy_seconds(state.smoother)

    def _explain(self, state: LikelihoodState, status: int) -> str:
        cause = self._smoother.explain(state.smoother, format_values(self.params))
        return f"in a {'pair' if self._splitting.ends_only else 'block'} that ends there, {cause}"

    def _warnings(self, state: LikelihoodState) -> Iterable[tuple[str, Warning]]:
        return self._smoother.warnings(state.smoother)
