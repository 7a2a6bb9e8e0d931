"""Statistics from PaRIS, a forward smoother whose cost is linear in the number of particles.

Each particle holds ``T[i]``, the expected sum of all statistics so far given its state. At each
observation:

1. Take the step in ``filters/particle/paris.py``, which carries ``T`` to the new particles.
2. Add this step's statistics to ``T[i]``; the transition's are averaged over two predecessors.
3. Return the weighted mean of ``T``, and subtract it, so that the next mean is again a change.
"""

import math
from typing import NamedTuple

from thetastream._options import whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.data.batch import Batch
from thetastream.estimators.em.parts import READY, ParticleSource
from thetastream.filters.particle.paris import (
    ParisParticles,
    backward_average,
    new_paris_particles,
    paris_extra,
    paris_step,
    remove_mean,
)
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm
from thetastream.models.probing import Probe
from thetastream.models.protocols import HasTransitionDensity, Step, function, require
from thetastream.models.statistics import OBSERVATION, TRANSITION, Layout
from thetastream.numerics.arrays import add_to, is_missing
from thetastream.numerics.state import Record, record
from thetastream.streaming.loop import OK


class ParisState(NamedTuple):
    linked: ParisParticles
    scalars: Record


def new_gap(longest_gap: int) -> Record:
    """Return the scalars that ``near_observation`` needs."""
    return record(gap=longest_gap + 1, longest_gap=longest_gap)


def near_observation(scalars: Record, y: Numeric) -> bool:
    """Count one more step, and tell whether it is close enough to an observation to use.

    Deep in a gap the statistics only repeat the current parameters, and would push real
    information out of the average.
    """
    s = scalars[0]
    s["gap"] = s["gap"] + 1 if is_missing(y) else 0
    return bool(s["gap"] <= s["longest_gap"])


class Paris(ParticleSource):
    """At each step, the change in the smoothed sum of all statistics so far.

    That is the new step's statistics plus the revision of every earlier one, so there is no lag
    to bias it. Steps more than ``longest_gap`` after an observation are left out.
    """

    def __init__(self, spec: SwarmSpec, longest_gap: int) -> None:
        require(spec.model, HasTransitionDensity, "PaRIS", 'smoother="fixed_lag" works without it.')
        self.spec, self.functions = spec, [*spec.functions, "log_transition"]
        self.longest_gap = whole_number("lag", longest_gap, 0)
        spec.check_memory(1, paris_extra(1, 1))

    def with_spec(self, spec: SwarmSpec) -> "Paris":
        return Paris(spec, self.longest_gap)

    def init(self, probe: Probe, opening: Batch) -> ParisState:
        _, n_transition, n_observation = probe.layout()
        d, n_sums = math.prod(probe.state_shape), n_transition + n_observation
        self.spec.check_memory(d, paris_extra(d, n_sums))
        linked = new_paris_particles(self.spec, probe.state_shape, n_sums)
        return ParisState(linked, new_gap(self.longest_gap))

    def kernel(self, layout: Layout) -> Kernel:
        paris = paris_step(self.spec)
        transition_statistics = function(self.spec.model, "transition_statistics")
        observation_statistics = function(self.spec.model, "observation_statistics")
        n_transition = layout.transition

        def collect(
            state: ParisState, y: Numeric, p: Params, step: Step, rng: Rng, flat: Array
        ) -> int:
            linked = state.linked
            swarm, sums = linked.swarm, linked.sums
            status: int = paris(linked, y, p, step, rng)
            if status != OK or not near_observation(state.scalars, y):
                return status
            if swarm.scalars[0]["age"] > 1 and step.dt > 0.0:
                own = transition_statistics(swarm.x, linked.parent_x, p, step)
                other = transition_statistics(swarm.x, linked.rival_x, p, step)
                for j in range(n_transition):
                    add_to(sums[j], backward_average(own[j], other[j], linked.shares))
                flat[TRANSITION] = 1.0
            if not is_missing(y):
                seen = observation_statistics(y, swarm.x, p, step)
                for j in range(len(seen)):
                    add_to(sums[n_transition + j], seen[j])
                flat[OBSERVATION] = 1.0
            for j in range(len(sums)):
                flat[len(flat) - len(sums) + j] = remove_mean(sums[j], swarm.weights)
            return READY

        return collect

    def swarm_getter(self) -> Kernel:
        return _swarm_of

    def numpy_seconds(self, state: ParisState) -> float:
        n_sums = len(state.linked.sums)
        return (2.0 + 0.3 * n_sums) * self.spec.numpy_seconds(state.linked.swarm)


def _swarm_of(state: ParisState) -> Swarm:
    return state.linked.swarm
