"""Condition any model on one segment, by weighted paths."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Params, Rng
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators.composite.segments.initial_law import (
    FixedInitialLaw,
    draw,
    is_given,
    new_fixed_law,
)
from thetastream.estimators.composite.segments.smoother import Smoother, row_adder, term_of
from thetastream.estimators.composite.segments.window import Segment, step_at
from thetastream.filters.particle.step import SwarmSpec, reweight
from thetastream.filters.particle.swarm import Swarm, explain_impossible, swarm_warnings
from thetastream.models.block_proposal import HasBlockProposal, Steps
from thetastream.models.probing import Probe, probe
from thetastream.models.protocols import function, require
from thetastream.models.statistics import Layout
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import add_to, as_rows, assign, fill, is_missing, reorder, store
from thetastream.streaming.loop import OK
from thetastream.streaming.reader import example


class SampledState(NamedTuple):
    fixed_law: FixedInitialLaw
    swarm: Swarm
    paths: Array  # one row for each state, weighted by the swarm's weights


class Sequential(Smoother):
    """A particle filter that keeps its paths. It uses the model's proposals where it has them."""

    def __init__(self, spec: SwarmSpec, initial_law: Any) -> None:
        super().__init__(spec.model, initial_law)
        self.spec = spec
        self.name = "smc" if spec.resample_threshold > 0 else "importance"

    def check_memory(self, n_states: int, d: int = 1) -> None:
        """Refuse paths that would not fit."""
        self.spec.check_memory(d, float(n_states) * d, f" over {n_states} states")

    def init(self, p: Params, opening: Batch, n_states: int) -> SampledState:
        shape = probe(self.model, p, *example(opening), self.spec.functions).state_shape
        check_gaps(self.model, p, opening, self.spec.functions)
        d = math.prod(shape)
        self.check_memory(n_states, d)
        swarm = self.spec.init(shape)
        paths = np.zeros((n_states, *swarm.x.shape))
        return SampledState(new_fixed_law(self.initial_law, d), swarm, paths)

    def forward(self) -> Kernel:
        resample, propagate = self.spec.kernels()
        log_observation = function(self.model, "log_observation")

        def log_density_of(
            state: SampledState, segment: Segment, n: int, p: Params, rng: Rng
        ) -> float:
            fixed_law, swarm, paths = state.fixed_law, state.swarm, state.paths
            s = swarm.scalars[0]
            _restart(swarm)
            for i in range(n):
                y, step, status = segment.y[i], step_at(segment.steps, i), OK
                if i == 0 and is_given(fixed_law):
                    draw(fixed_law, rng, swarm.x)
                    s["age"] = 1
                    if not is_missing(y):
                        add_to(swarm.log_weights, log_observation(y, swarm.x, p, step))
                        status = reweight(swarm, step.t)
                else:
                    if resample(swarm, y, p, step, rng):
                        reorder(paths[:i], swarm.ancestors)
                    status = propagate(swarm, y, p, step, rng)
                if status != OK:
                    return -np.inf
                store(paths, i, swarm.x)
            return float(s["loglik"])

        return log_density_of

    def backward(self, layout: Layout) -> Kernel:
        add_row = row_adder(self.model, layout)

        def add_statistics(
            state: SampledState, segment: Segment, n: int, p: Params, flat: Array, count: float
        ) -> None:
            paths, weights = state.paths, state.swarm.weights
            for i in range(n):
                kind, step = term_of(i, is_given(state.fixed_law)), step_at(segment.steps, i)
                add_row(flat, kind, segment.y[i], paths[i], paths[i - 1], weights, p, step, count)

        return add_statistics

    def numpy_seconds(self, state: SampledState) -> float:
        return self.spec.numpy_seconds(state.swarm)

    def explain(self, state: SampledState, parameters: str) -> str:
        return explain_impossible(state.swarm, parameters)

    def warnings(self, state: SampledState) -> Iterable[tuple[str, Warning]]:
        return swarm_warnings(state.swarm)


class Proposed(Sequential):
    """Importance sampling of whole paths from the model's ``propose_block``."""

    def init(self, p: Params, opening: Batch, n_states: int) -> SampledState:
        require(self.model, HasBlockProposal, "Importance sampling")
        state = super().init(p, opening, n_states)
        _check_block_proposal(probe(self.model, p, *example(opening)))
        return state

    def forward(self) -> Kernel:
        propose_block = function(self.model, "propose_block")
        log_observation = function(self.model, "log_observation")

        def log_density_of(
            state: SampledState, segment: Segment, n: int, p: Params, rng: Rng
        ) -> float:
            swarm, paths, y, steps = state.swarm, state.paths, segment.y, segment.steps
            used = Steps(steps.t[:n], steps.dt[:n], steps.u[:n], steps.time[:n])
            _restart(swarm)
            proposed, log_ratio = propose_block(y[:n], len(swarm.weights), p, used, rng)
            assign(as_rows(paths[:n]), as_rows(np.ascontiguousarray(proposed)))
            add_to(swarm.log_weights, log_ratio)
            for i in range(n):
                if not is_missing(y[i]):
                    add_to(swarm.log_weights, log_observation(y[i], paths[i], p, step_at(steps, i)))
            reweight(swarm, steps.t[n - 1])
            return float(swarm.scalars[0]["loglik"])

        return log_density_of


def _restart(swarm: Swarm) -> None:
    """Make the swarm new again, except for its count of trouble."""
    s, n = swarm.scalars[0], len(swarm.weights)
    s["age"], s["loglik"], s["ess"], s["n_invalid"] = 0, 0.0, n, 0
    fill(swarm.weights, 1.0 / n)
    fill(swarm.log_weights, -math.log(n))


def _check_block_proposal(trial: Probe) -> None:
    y = np.array([trial.y, trial.y * np.nan, trial.y])
    steps = Steps(*(np.array([field] * len(y)) for field in trial.step))
    returned = trial.call("propose_block", y, trial.n, trial.p, steps, trial.rng)
    shapes = tuple(map(np.shape, returned)) if isinstance(returned, tuple) else np.shape(returned)
    expected = ((len(y), *trial.x.shape), (trial.n,))
    if shapes != expected:
        raise ModelError(
            f"{type(trial.model).__name__}.propose_block returned shapes {shapes} for {len(y)} "
            f"rows and {trial.n} particles; expected {expected}."
        )
