"""Statistics from a fixed-lag particle smoother (Henderson and Lunter, section 2).

Each particle keeps its last ``lag + 2`` states. At observation ``t``:

1. Take the particle step, and resample the paths with the particles.
2. For ``k = t - lag``, return the weighted mean over paths of the transition's statistics at
   ``(x[k - 1], x[k])``, and of the observation's at ``(y[k], x[k])``.
"""

import math
from typing import NamedTuple

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.data.batch import Batch
from thetastream.estimators.em.parts import READY, ParticleSource
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm
from thetastream.models.probing import Probe
from thetastream.models.protocols import Step, function
from thetastream.models.statistics import OBSERVATION, TRANSITION, Layout, statistics_adder
from thetastream.numerics.arrays import is_missing, part, reorder, store
from thetastream.numerics.state import Record, record
from thetastream.streaming.loop import OK

_BLOCK = 8192  # particles whose statistics stay in a core's cache until they are summed


class FixedLagState(NamedTuple):
    swarm: Swarm
    # Ring buffers over the last lag + 2 steps: each particle's own path, and the data.
    paths: Array
    y: Array
    covariates: Array
    clock: Array
    scalars: Record


class FixedLag(ParticleSource):
    """At step ``t``, the statistics of step ``t - lag`` under the current weighted particles.

    A longer lag has less bias, and more variance because the paths coalesce. A step with no
    observation between it and ``t`` gives no statistic: it would only repeat the current
    parameters, with noise, and push real information out of the average.
    """

    def __init__(self, spec: SwarmSpec, lag: int) -> None:
        self.spec, self.functions = spec, spec.functions
        self.lag = whole_number("lag", lag, 0)
        self._check_memory(1)

    def _check_memory(self, d: int) -> None:
        self.spec.check_memory(d, (self.lag + 2.0) * d, f" with a lag of {self.lag}")

    def with_spec(self, spec: SwarmSpec) -> "FixedLag":
        return FixedLag(spec, self.lag)

    def init(self, probe: Probe, opening: Batch) -> FixedLagState:
        self._check_memory(math.prod(probe.state_shape))
        swarm, size = self.spec.init(probe.state_shape), self.lag + 2
        return FixedLagState(
            swarm,
            np.zeros((size, *swarm.x.shape)),
            np.zeros((size, *opening.y.shape[1:])),
            np.zeros((size, *opening.covariates.shape[1:])),
            np.zeros((size, 2)),
            record(gap=size),  # steps since something was observed
        )

    def kernel(self, layout: Layout) -> Kernel:
        (resample, propagate), redrawn = self.spec.kernels(), self.spec.redrawn()
        transition_statistics = function(self.spec.model, "transition_statistics")
        observation_statistics = function(self.spec.model, "observation_statistics")
        add = statistics_adder(layout)

        def collect(
            state: FixedLagState, y: Numeric, p: Params, step: Step, rng: Rng, flat: Array
        ) -> int:
            swarm, paths, s = state.swarm, state.paths, state.scalars[0]
            if resample(swarm, y, p, step, rng):
                reorder(paths, swarm.ancestors)
            status: int = propagate(swarm, y, p, step, rng)
            if redrawn(swarm):
                reorder(paths, swarm.ancestors)
            now, size = swarm.scalars[0]["age"] - 1, len(paths)
            if status != OK or now < 0:
                return status
            slot, lag = now % size, size - 2
            store(paths, slot, swarm.x)
            store(state.y, slot, y)
            store(state.covariates, slot, step.u)
            state.clock[slot, 0], state.clock[slot, 1] = step.time, step.dt
            s["gap"] = s["gap"] + 1 if is_missing(y) else 0
            if now < lag or s["gap"] > lag:
                return OK

            slot = slot - lag if slot >= lag else slot + 2
            then = Step(
                step.t - lag, state.clock[slot, 1], state.covariates[slot], state.clock[slot, 0]
            )
            has_moved, was_seen = now > lag and then.dt > 0.0, not is_missing(state.y[slot])
            for start in range(0, len(swarm.weights), _BLOCK):
                x, weights = part(paths[slot], start, _BLOCK), part(swarm.weights, start, _BLOCK)
                if has_moved:
                    values = transition_statistics(x, part(paths[slot - 1], start, _BLOCK), p, then)
                    add(flat, TRANSITION, values, weights, 1.0)
                    flat[TRANSITION] -= start > 0  # the blocks are one term
                if was_seen:
                    seen = observation_statistics(state.y[slot], x, p, then)
                    add(flat, OBSERVATION, seen, weights, 1.0)
                    flat[OBSERVATION] -= start > 0
            return READY if has_moved or was_seen else OK

        return collect

    def swarm_getter(self) -> Kernel:
        return _swarm_of

    def numpy_seconds(self, state: FixedLagState) -> float:
        return 1.5 * self.spec.numpy_seconds(state.swarm) + 1e-9 * state.paths.size

    def delay(self) -> str:
        return f"Statistics start after lag={self.lag} observations"


def _swarm_of(state: FixedLagState) -> Swarm:
    return state.swarm
