"""The sum of the log densities of a series' segments, as a stream."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.errors import NotEnoughDataError
from thetastream.estimators.composite.segments.choice import EStep, choose_smoother
from thetastream.estimators.composite.segments.smoother import NO_DENSITY, Smoother
from thetastream.estimators.composite.segments.window import Splitting, Window, cut, push
from thetastream.filters.base import Filter
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.parameters import format_values
from thetastream.models.protocols import Step
from thetastream.numerics.state import Record, record
from thetastream.streaming.algorithm import Outcome, R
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

    def _use(self) -> Use:
        return super()._use()._replace(burns_in=self._z != 0, starts_anywhere=True)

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
        log_density_of, unpack = self._smoother.forward(), self._space.unpack

        def advance(state: LikelihoodState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            window, s, term = state.window, state.scalars[0], 0.0
            if push(window, y, step):
                p, w = unpack(state.theta, state.constants), window.scalars[0]
                for length in range(w["shortest"], min(w["longest"], step.t + 1) + 1):
                    n = cut(window, window.y, step.t, length)
                    if n > 0:
                        term += log_density_of(state.smoother, window.segment, n, p, rng)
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


class CompositeLikelihood(SegmentLikelihood[float]):
    """A filter whose result is the composite log-likelihood alone."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        splitting: Splitting,
        initial_law: Any,
        z: int,
        method: EStep,
        n_particles: int,
        allow_impossible: bool,
        seed: Seed,
        backend: Backend,
        max_memory: float,
    ) -> None:
        n_states = whole_number("z", z, 0) + splitting.longest
        smoother = choose_smoother(model, method, initial_law, n_states, n_particles, max_memory)
        super().__init__(
            smoother,
            params,
            splitting,
            z,
            allow_impossible=allow_impossible,
            seed=seed,
            backend=backend,
        )

    def _result(self, outcome: Outcome) -> float:
        splitting, n_rows = self._splitting, outcome.cursor.n_rows
        if n_rows < splitting.shortest:
            raise NotEnoughDataError(
                f"With {splitting.setting(splitting.longest)} the likelihood needs at least "
                f"{splitting.shortest} rows, but the data have {n_rows}."
            )
        return float(outcome.state.scalars[0]["loglik"])
